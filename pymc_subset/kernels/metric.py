"""The mass matrix, held as a linear map from unit momenta to velocities."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_subset.kernels.target import Array, Target

FEW_COORDINATES = 8
"""The most whose covariance a level's seeds can tell."""
# The fit's cost grows with the cube of the draws, where there are more coordinates than that.
_FISHER_DRAWS = 400
# This share of the last level's shape stays, or seeds with few ancestors would shrink the moves that spread them.
_KEPT_SHAPE = 0.3


@dataclass(frozen=True)
class Metric:
    """The factor ``basis @ diag(spread)`` of the inverse mass matrix, on some coordinates.

    Momenta are always standard normal, so no kernel needs to know the scales of a problem. The other
    coordinates have unit mass. ``basis`` is None for a diagonal matrix, and is orthogonal whenever the prior
    is normal, which lets the exact rotation run along its columns.
    """

    block: Array | None = None
    spread: Array | None = None
    basis: Array | None = None

    def velocity(self, momentum: Array) -> Array:
        return momentum if self.block is None else self._apply(momentum, self._factor.T)

    def force(self, gradient: Array) -> Array:
        """A gradient with respect to position, in the units of momentum."""
        return gradient if self.block is None else self._apply(gradient, self._factor)

    @cached_property
    def _factor(self) -> Array:
        assert self.spread is not None
        return self.spread if self.basis is None else self.basis * self.spread

    def _apply(self, rows: Array, factor: Array) -> Array:
        multiply = np.multiply if factor.ndim == 1 else np.dot
        if len(factor) == rows.shape[1]:
            return multiply(rows, factor)
        rows = rows.copy()
        rows[:, self.block] = multiply(rows[:, self.block], factor)
        return rows


@dataclass(frozen=True, kw_only=True)
class LowRankMetric(Metric):
    """The factor ``diag(spread) @ (I + basis @ diag(stretch - 1) @ basis.T)``, for leapfrog and for whitening.

    The columns of ``basis`` are orthonormal and may be few, which keeps thousands of coordinates cheap.
    """

    block: Array
    spread: Array
    basis: Array
    stretch: Array

    @classmethod
    def of_covariance(cls, block: Array, covariance: Array) -> LowRankMetric:
        spread = np.sqrt(np.diag(covariance))
        variance, basis = np.linalg.eigh(covariance / np.outer(spread, spread))
        return cls(block=block, spread=spread, basis=basis, stretch=np.sqrt(np.maximum(variance, 1e-15)))

    def velocity(self, momentum: Array) -> Array:
        return self._on_block(momentum, lambda part: self._stretched(part, self.stretch) * self.spread)

    def force(self, gradient: Array) -> Array:
        return self._on_block(gradient, lambda part: self._stretched(part * self.spread, self.stretch))

    def momentum(self, velocity: Array) -> Array:
        """The inverse of `velocity`."""
        return self._on_block(velocity, lambda part: self._stretched(part / self.spread, 1 / self.stretch))

    def gradient(self, force: Array) -> Array:
        """The inverse of `force`."""
        return self._on_block(force, lambda part: self._stretched(part, 1 / self.stretch) / self.spread)

    def _stretched(self, part: Array, stretch: Array) -> Array:
        return part + (part @ self.basis * (stretch - 1)) @ self.basis.T if len(stretch) else part

    def _on_block(self, rows: Array, function: Callable[[Array], Array]) -> Array:
        if len(self.block) == rows.shape[1]:
            return function(rows)
        rows = rows.copy()
        rows[:, self.block] = function(rows[:, self.block])
        return rows


def fisher_metric(position: Array, gradient: Array, block: Array) -> LowRankMetric:
    """The metric under which draws and the log-density's gradients at them have the same covariance.

    It minimises the Fisher divergence from a standard normal (as nutpie's low-rank
    adaptation does). A normal density's covariance comes out right in every direction that the draws span, however few
    and however related they are. Columns without a gradient are only scaled.
    """
    rows = np.isfinite(gradient).all(axis=1)
    x, g = (each[rows][:, block] if rows.sum() > 2 else each[:, block] for each in (position, np.nan_to_num(gradient)))
    spread, pull = robust_spread(x), np.subtract(*np.quantile(g, [0.9, 0.1], axis=0)) / 2.563
    is_smooth = pull > 0
    spread[is_smooth] = np.sqrt(spread[is_smooth] / pull[is_smooth])
    step = -(-len(x) // _FISHER_DRAWS)
    x, g = (_tamed(each[::step][:, is_smooth]) for each in (x / spread, g * spread))
    span = np.linalg.qr(np.vstack([x, g]).T)[0]
    # Where the draws are too few to span all directions, the ridge leaves the rest as they are.
    ridge = (1e-6 if len(x) > 3 * x.shape[1] else 1e-2) * np.eye(span.shape[1])
    of_x, of_g = ((each @ span).T @ (each @ span) / len(each) + ridge for each in (x, g))
    inverse_root = _power(of_g, -0.5)
    root = inverse_root @ of_g
    variance, axes = np.linalg.eigh(inverse_root @ _power(root @ of_x @ root, 0.5) @ inverse_root)
    # With few draws for the coordinates, chance alone stretches some directions.
    kept = np.abs(np.log(np.maximum(variance, 1e-12))) > min(2 * x.shape[1] / len(x), 1.0)
    basis = np.zeros((len(block), np.count_nonzero(kept)))
    basis[is_smooth] = span @ axes[:, kept]
    return LowRankMetric(block=block, spread=spread, basis=basis, stretch=np.sqrt(np.maximum(variance[kept], 1e-12)))


def _tamed(rows: Array) -> Array:
    """Centred rows, of which none is more than three times as long as is usual, so that none sets a direction."""
    rows = rows - np.median(rows, axis=0)
    length = np.linalg.norm(rows, axis=1, keepdims=True)
    rows *= np.minimum(3 * np.quantile(length, 0.75) / np.maximum(length, 1e-300), 1)
    return rows - rows.mean(axis=0)


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14) ** exponent @ vectors.T


def choose_metric(target: Target, population: Array, mass_matrix: str | Array = "auto") -> Metric:
    """The metric that the user set, or one fitted to draws from the target."""
    if not isinstance(mass_matrix, str):
        return _from_mass_matrix(mass_matrix, target)
    if target.is_standard_normal:
        return Metric()
    if mass_matrix == "auto" and target.subspace is not None:
        return _subspace_metric(target, population)
    return fit_metric(population, target.continuous_columns, mass_matrix, target.normal_prior)


def _subspace_metric(target: Target, population: Array) -> Metric:
    """That of the draws in the target's subspace, and the prior's in the rest."""
    assert target.subspace is not None
    spread, axes = axes_within(population[:, target.informed_columns], target.subspace)
    basis = np.hstack([axes, np.linalg.qr(axes, mode="complete")[0][:, len(spread) :]])
    return Metric(target.informed_columns, np.r_[spread, np.ones(len(basis) - len(spread))], basis)


def axes_within(draws: Array, subspace: Array) -> tuple[Array, Array]:
    """The standard deviations of the draws along their principal axes in the subspace, and those axes as columns."""
    variance, turn = np.linalg.eigh(np.atleast_2d(np.cov(draws @ subspace, rowvar=False)))
    return np.sqrt(np.maximum(variance, 1e-12)), subspace @ turn


def robust_spread(draws: Array) -> Array:
    """Each column's standard deviation, from quantiles, so that one draw from a heavy tail cannot set it. Never 0."""
    low, middle, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=0)
    scale = np.where(high > low, (high - low) / 2.563, draws.std(axis=0))
    return np.where(scale > 0, scale, 1e-3 * np.maximum(np.abs(middle), 1e-3))


class MetricFollower:
    """Fits the metric anew to each level's seeds, since a tail can have quite another shape than the bulk."""

    def __init__(self, target: Target, population: Array, kind: str) -> None:
        self._target = target
        self._kind, self._normal_prior = kind, target.normal_prior and target.density_gradient is None
        takes_all = target.density_gradient is not None and target.dim <= FEW_COORDINATES
        self._block = np.arange(target.dim) if takes_all and target.discrete is None else target.continuous_columns
        self._shape = population[:: max(1, len(population) // 1000)]

    def refit(self, seeds: Array, rng: np.random.Generator) -> Metric | None:
        """The metric for these seeds, or None if the last one will do."""
        block, last = self._block, self._shape - np.median(self._shape, axis=0)
        if len(seeds) < 20 or not len(block):
            return None
        has_subspace = self._kind == "auto" and self._target.subspace is not None
        if has_subspace or len(block) <= min(FEW_COORDINATES, len(seeds) / 10):
            self._shape = seeds[np.arange(len(last)) * len(seeds) // len(last)] + _KEPT_SHAPE * rng.permutation(last)
            if has_subspace:
                return _subspace_metric(self._target, self._shape)
        else:
            growth = robust_spread(seeds) / robust_spread(last)
            if not (growth[block] > 1.7).any():
                return None
            self._shape = last * np.where(growth > 1.7, growth, 1.0)
        return fit_metric(self._shape, block, self._kind, self._normal_prior)


def fit_metric(population: Array, block: Array, kind: str, normal_prior: bool) -> Metric:
    """Match the metric to the spread of ``population``; ``kind`` is "auto", "diag" or "dense"."""
    if not len(block):
        return Metric()
    draws = population[:, block]
    count, dim = draws.shape
    scale = robust_spread(draws)
    if kind == "diag" or dim == 1 or (kind == "auto" and count < 3 * dim):
        return Metric(block, scale)

    # Clipping keeps one draw from a heavy tail from setting a correlation.
    standard = (draws - np.median(draws, axis=0)) / scale
    reach = np.sqrt((standard**2).mean(axis=1, keepdims=True))
    standard *= 4 / np.maximum(reach, 4)
    covariance = np.cov(standard, rowvar=False) + (1e-12 if count > dim + 1 else 0.1) * np.eye(dim)
    deviation = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviation, deviation)
    eigenvalues, basis = np.linalg.eigh(correlation)
    # Uncorrelated draws give eigenvalues up to these edges (Marchenko and Pastur) by chance alone.
    noise = min(1.3 * np.sqrt(dim / count), 1.0)
    if kind == "auto" and eigenvalues[0] > 0.8 * (1 - noise) ** 2 and eigenvalues[-1] < 1.2 * (1 + noise) ** 2:
        return Metric(block, scale)
    if normal_prior:
        eigenvalues, basis = np.linalg.eigh(correlation * np.outer(scale, scale))
    else:
        basis = scale[:, None] * basis
    return Metric(block, np.sqrt(np.maximum(eigenvalues, 1e-15 * eigenvalues[-1])), basis)


def _from_mass_matrix(mass: Array, target: Target) -> Metric:
    if len(mass) != target.dim:
        raise ValueError(
            f"mass_matrix has {len(mass)} rows, but the model has {target.dim} unconstrained values. "
            "Give one row for each, in the order of model.free_RVs."
        )
    block = np.arange(target.dim)
    if mass.ndim == 1:
        return Metric(block, mass**-0.5)
    scale = np.ones(target.dim) if target.normal_prior else np.diag(mass) ** -0.5
    eigenvalues, basis = np.linalg.eigh(mass * np.outer(scale, scale))
    return Metric(block, eigenvalues**-0.5, scale[:, None] * basis)
