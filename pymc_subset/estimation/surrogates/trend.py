"""Regression in many inputs, from values alone: a trend in all of them, and a nonlinear part in a few directions.

The trend is linear in the inputs, in their squares and in a coarse model's output, with a prior scale for each input
(automatic relevance determination). A column that keeps its sign is fitted as a logarithm if that fits better.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_subset.estimation.surrogates.network import Network, train
from pymc_subset.estimation.surrogates.ridge import Ridge
from pymc_subset.kernels.target import Array

# The prior scales are tuned in so many rounds at the first fit and at later ones, on this many of the columns.
_FIRST_ROUNDS, _LATER_ROUNDS, _TUNED_COLUMNS = 4, 2, 32
# Beforehand, a square's coefficient has this share of the variance of its input's.
_FIRST_SQUARES = 0.01
# Rows are weighted as if their errors were Student's t, so that a few far from the rest do not set the fit.
_DOF = 4
# An error under this share of a column's spread leaves nothing to learn.
_EXACT = 1e-4
# The network needs this many rows, learns so many principal components of the errors, and must lower them by that.
_NETWORK_ROWS, _COMPONENTS, _WORTHWHILE = 120, 12, 0.85
# The error is that of the latest rows, which lie nearest to where it matters: this share, and at least so many.
_LATEST_SHARE, _LEAST_LATEST = 0.35, 40


class Link(NamedTuple):
    """For each column, zero for the identity, or the sign of values whose logarithm is taken."""

    sign: Array

    @staticmethod
    def logarithmic(*values: Array) -> Link:
        """Wherever the columns of all these values keep one sign."""
        rows = np.vstack(values)
        return Link((rows > 0).all(axis=0).astype(float) - (rows < 0).all(axis=0))

    def warp(self, values: Array) -> Array:
        if not self.sign.any():
            return values
        return np.where(self.sign, np.log(np.maximum(self.sign * values, 1e-300)), values)

    def unwarp(self, warped: Array) -> Array:
        return np.where(self.sign, self.sign * np.exp(np.minimum(warped, 300)), warped) if self.sign.any() else warped


class _Fit(NamedTuple):
    link: Link
    usual_coarse: Array
    of_coarse: Array
    of_inputs: Array
    of_squares: Array | None
    intercepts: Array
    network: Network | None
    error: Array
    unexplained: float


class TrendRegression:
    most_points = 4000

    def __init__(self, dim: int) -> None:
        self._relevance, self._squares, self._weight = np.ones(dim), _FIRST_SQUARES, np.empty(0)

    @property
    def noise(self) -> Array:
        """All of its error counts as that, since it does not tell one place from another."""
        return self._fit.error

    @property
    def unexplained(self) -> float:
        """The share of a typical column's variance that is left as error."""
        return self._fit.unexplained

    def fit(self, inputs: Array, values: Array, coarse: Array | None, tune: bool) -> None:
        rounds = _LATER_ROUNDS if len(self._weight) else _FIRST_ROUNDS
        self._weight = np.r_[self._weight, np.ones(len(inputs))][: len(inputs)]
        usual = np.zeros(values.shape[1]) if coarse is None else np.nan_to_num(np.nanmedian(coarse, axis=0))
        coarse = None if coarse is None else np.where(np.isfinite(coarse), coarse, usual)
        dim, features = inputs.shape[1], np.hstack([inputs, _squares(inputs)])
        # With few rows to spare, the squares would hide that a response is exactly linear.
        ridge, prior = Ridge(inputs, self._relevance, self._weight), self._relevance
        for done in range(rounds + 1):
            link, of_coarse, left, signal = _best_link(ridge, values, coarse)
            errors, spread = ridge.left_out(left, signal), link.warp(values).std(axis=0) + 1e-300
            size = np.sqrt(np.average(np.square(errors), axis=0, weights=self._weight)) + _EXACT**2 * spread
            if (is_exact := bool((size < _EXACT * spread).all())) or done == rounds:
                break
            prior = self._tuned(ridge, _some(left), signal, np.square(errors / size).mean(axis=1))
            ridge = Ridge(features, prior, self._weight)
        network, gain = None, np.ones(len(size))
        if not is_exact and len(inputs) >= _NETWORK_ROWS:
            scaled = errors / size * np.sqrt(self._weight)[:, None]
            axes = np.linalg.svd(scaled[-_COMPONENTS * _LEAST_LATEST :], full_matrices=False)[2][:_COMPONENTS]
            unit = math.sqrt(np.square(scaled @ axes.T).mean())
            found, factor = train(inputs, features, left / size @ axes.T / unit, self._weight, prior, signal)
            if factor < _WORTHWHILE:
                network, signal = found._replace(effects=unit * found.effects @ axes * size), signal / factor
                left = left - network(inputs)
                gain = factor + (1 - factor) * np.square(scaled - scaled @ axes.T @ axes).mean(axis=0)
        slopes, intercepts = ridge.coefficients(left, signal)
        latest = errors[-max(round(_LATEST_SHARE * len(errors)), _LEAST_LATEST) :]
        error = np.sqrt(gain * np.square(latest).mean(axis=0)) + _EXACT**2 * spread
        of_squares, unexplained = slopes[dim:] if len(slopes) > dim else None, float(np.median(error / spread) ** 2)
        self._fit = _Fit(link, usual, of_coarse, slopes[:dim], of_squares, intercepts, network, error, unexplained)

    def _tuned(self, ridge: Ridge, values: Array, signal: float, squared_errors: Array) -> Array:
        """Take a step of MacKay's updates, and return the prior variances of the inputs and their squares."""
        self._weight = (_DOF + 1) / (_DOF + squared_errors)
        squares, dof = (each.reshape(-1, len(self._relevance)) for each in ridge.evidence(values, signal))
        overall = (squares / self._relevance).sum(axis=1) / np.maximum(dof.sum(axis=1), 1e-12) + 1e-300
        if len(overall) > 1:
            self._squares = float(np.clip(overall[1] / overall[0], 1e-8, 1e4))
            squares[1] /= self._squares
        # One coefficient says little of its variance, so each is drawn towards the typical one.
        trust = values.shape[1] ** -0.5
        typical = overall[0] * math.exp(np.log(self._relevance).mean())
        relevance = (squares.sum(axis=0) + trust * typical) / (dof.sum(axis=0) + trust)
        self._relevance = np.maximum(relevance / relevance.mean(), 1e-8)
        return np.r_[self._relevance, self._squares * self._relevance]

    def unwarp(self, warped: Array) -> Array:
        return self._fit.link.unwarp(warped)

    def mean(self, inputs: Array, coarse: Array | None) -> Array:
        fit = self._fit
        mean = inputs @ fit.of_inputs
        mean += fit.intercepts
        if coarse is not None:
            is_usable = np.isfinite(coarse) & ((fit.link.sign * coarse > 0) | (fit.link.sign == 0))
            mean += fit.of_coarse * fit.link.warp(np.where(is_usable, coarse, fit.usual_coarse))
        if fit.of_squares is not None:
            mean += _squares(inputs) @ fit.of_squares
        return np.asarray(mean if fit.network is None else mean + fit.network(inputs))

    def predict(self, inputs: Array, coarse: Array | None) -> tuple[Array, Array]:
        return self.mean(inputs, coarse), self._fit.error[None]

    def pull_back(self, inputs: Array, values: Array, weights: Array) -> Array:
        """The gradient of each row's weighted sum of the unwarped means, which are ``values``. No coarse model."""
        fit = self._fit
        weights = np.where(fit.link.sign, values * weights, weights)
        gradient = weights @ fit.of_inputs.T
        if fit.of_squares is not None:
            gradient += math.sqrt(2) * inputs * (weights @ fit.of_squares.T)
        return np.asarray(gradient if fit.network is None else gradient + fit.network.pull_back(inputs, weights))


def _squares(inputs: Array) -> Array:
    """With zero mean and unit variance for a standard normal."""
    return (np.square(inputs) - 1) / math.sqrt(2)


def _some(values: Array) -> Array:
    """A few of the columns that vary, which stand for all."""
    varying = values[:, np.ptp(values, axis=0) > 0]
    return (varying if varying.size else values)[:, :: -(-max(varying.shape[1], 1) // _TUNED_COLUMNS)]


def _best_link(ridge: Ridge, values: Array, coarse: Array | None) -> tuple[Link, Array, Array, float]:
    """The link, the coefficients of the coarse outputs, the warped values less their part, and the ridge's signal."""

    def with_link(link: Link) -> tuple[Link, Array, Array, float]:
        left = warped = link.warp(values)
        of_coarse, signal = np.zeros(values.shape[1]), 0.0
        for _ in range(0 if coarse is None else 2):
            assert coarse is not None
            own = ridge.residuals(line := link.warp(coarse), signal) * ridge.weight[:, None]
            is_new = (own * line).sum(axis=0) > 1e-12 * (np.abs(own) * np.abs(line)).sum(axis=0) + 1e-300
            of_coarse = np.divide((own * warped).sum(axis=0), (own * line).sum(axis=0), 0 * of_coarse, where=is_new)
            signal = ridge.best_signal(_some(left := warped - of_coarse * line))
        return link, of_coarse, left, signal or ridge.best_signal(_some(left))

    plain = with_link(Link(np.zeros(values.shape[1])))
    if not (link := Link.logarithmic(values, values if coarse is None else coarse)).sign.any():
        return plain
    logged = with_link(link)
    errors = [ridge.weight @ np.square(ridge.left_out(*each[2:])) for each in (plain, logged)]
    # An error in a logarithm is a relative one.
    is_better = errors[1] * np.exp(2 * np.where(link.sign, link.warp(values), 0).mean(axis=0)) < errors[0]
    return with_link(Link(link.sign * is_better))
