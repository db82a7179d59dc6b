"""A reaction coordinate made of the limit state's tangent planes."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.estimate import RareEvent
from pymc_subset.estimation.proposals.subspace import gradient_span
from pymc_subset.kernels.target import Array, Target
from pymc_subset.kernels.whitening import Whitening
from pymc_subset.numerics.rows import log_sum_exp

_PLANES = 80
# The coordinate is the planes' soft maximum. Any softer, and it would rise where they crowd and not where failure is.
_SHARPNESS = 25
_MOST_TERMS = 250


@dataclass(frozen=True)
class SoftMaximum:
    """``log(sum(exp(slope @ (x - centre) + offset)))``, which rises towards any of several failure regions."""

    centre: Array
    slope: Array
    offset: Array

    def __call__(self, rows: Array) -> Array:
        return log_sum_exp(self._terms(rows))

    def with_gradient(self, rows: Array) -> tuple[Array, Array]:
        terms = self._terms(rows)
        value = log_sum_exp(terms)
        return value, np.exp(terms - value).T @ self.slope

    def _terms(self, rows: Array) -> Array:
        return self.slope @ (rows - self.centre).T + self.offset[:, None]


def tangent_coordinate(
    event: RareEvent, whitening: Whitening, regions: Sequence[Draws], near: Draws, rng: np.random.Generator
) -> SoftMaximum:
    """About the log-probability of failure given the informed coordinates, if its regions were half-spaces.

    They are the limit state's tangent planes at some failures of each region. Without a gradient there is one, by
    regression on the ``near`` points. All points have the original coordinates.
    """
    target, block = event.target, event.target.informed_columns
    planes = []
    if target.limit_gradient is not None:
        for index, region in enumerate(regions):
            distinct = region[np.unique(region.position[:, block[0]], return_index=True)[1]]
            points = distinct.at_most(_PLANES // (4 if index else 1), rng)
            gradient = whitening.pull_back(target.limit_gradient(points.position))
            planes.append(_tangents(gradient, whitening.whiten(points.position), points.value - event.threshold))
    if not any(len(depth) for _, depth in planes):
        centres = np.array([whitening.whiten(region.position).mean(axis=0) for region in regions])
        gradient = np.vstack([_regression(whitening.whiten(near.position), near.value), -centres[1:]])
        planes = [_tangents(gradient, centres, np.zeros(len(centres)))]
    normal, depth = (np.concatenate(part) for part in zip(*planes, strict=True))
    if not len(depth):
        normal, depth = np.zeros((1, target.dim)), np.ones(1)
    # The exponential that best bounds a half-space has a rate equal to its depth.
    rate = float(np.clip(np.median(depth), 1, 8))
    if target.discrete is not None:
        # A gradient is blind to steps. Smaller shifts than a standard deviation are mostly the chains' noise.
        seen = whitening.whiten(regions[0].position).mean(axis=0)[target.discrete]
        normal[:, target.discrete] = np.where(np.abs(seen) > 1, seen / rate, 0)
    informed = target.embed(normal[:, block])
    offset = _SHARPNESS * (rate * np.square(normal - informed).sum(axis=1) / 2 - depth)
    return SoftMaximum(whitening.centre[block], whitening.metric.gradient(_SHARPNESS * informed)[:, block], offset)


def polynomial_ranking(
    coordinate: SoftMaximum, target: Target, whitening: Whitening, near: Draws
) -> Callable[[Array], Array] | None:
    """A closer fit to rank draws by, where no uninformed input blurs the boundary of failure.

    If the limit state varies in a few informed directions alone, that is a polynomial in them, fitted to the ``near``
    points. It is kept close to the coordinate, so that it cannot run wild far from those.
    """
    block = target.informed_columns
    slope = whitening.pull_back(target.embed(coordinate.slope))[:, block] / _SHARPNESS
    span, is_complete = gradient_span(slope)
    if not is_complete or (np.linalg.norm(slope, axis=1) < 0.98).any() or len(near) < 3 * _MOST_TERMS:
        return None
    rank, across = span.shape[1], whitening.metric.gradient(target.embed(span.T))[:, block].T
    degree = max(each for each in range(1, 5) if math.comb(rank + each, each) <= _MOST_TERMS)
    factors = np.array(list(itertools.combinations_with_replacement(range(rank + 1), degree)))
    rows = near.position[:, block]
    middle = rows.mean(axis=0)

    def terms(rows: Array) -> Array:
        inside = np.vstack([np.ones(len(rows)), ((rows - middle) @ across).T])
        return functools.reduce(np.multiply, (inside[each] for each in factors.T)).T

    # The limit state is put on the coordinate's scale by matching their quantiles.
    scaled = np.sort(coordinate(rows))[(-near.value).argsort().argsort()]
    fit = np.linalg.lstsq(terms(rows), scaled, rcond=1e-9)[0]
    if np.std(terms(rows) @ fit - scaled) > np.std(coordinate(rows) - scaled):
        return None

    def fitted(rows: Array) -> Array:
        rough = coordinate(rows)
        return np.clip(terms(rows) @ fit, rough - _SHARPNESS / 4, rough + _SHARPNESS * 0.7)

    return fitted


def _tangents(gradient: Array, white: Array, margin: Array) -> tuple[Array, Array]:
    """The half-spaces ``normal @ z >= depth`` in which the linearised margins fail, where they have a slope."""
    with np.errstate(all="ignore"):
        slope = np.linalg.norm(gradient, axis=1)
        normal = -gradient / slope[:, None]
        depth = np.einsum("ij,ij->i", normal, white) + margin / slope
    return normal[np.isfinite(depth)], depth[np.isfinite(depth)]


def _regression(white: Array, value: Array) -> Array:
    """The slope of the values' ranks, without the coordinates whose own is not significant."""
    rank = value.argsort().argsort() / len(value) - 0.5
    centred = white - white.mean(axis=0)
    inverse = np.linalg.inv(centred.T @ centred + np.eye(white.shape[1]))
    slope = inverse @ centred.T @ rank
    error = np.std(rank - centred @ slope) * np.sqrt(np.diag(inverse))
    # Draws of chains are related, which about doubles the error.
    return slope * np.maximum(1 - (4 * error / (np.abs(slope) + 1e-300)) ** 2, 0)
