"""The mass matrix, held as a linear map from unit momenta to velocities."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_subset.kernels.target import Array, Target

FEW_COORDINATES = 8
"""The most whose covariance a level's seeds can tell."""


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


def choose_metric(target: Target, population: Array, mass_matrix: str | Array = "auto") -> Metric:
    """The metric that the user set, or one fitted to draws from the target."""
    if not isinstance(mass_matrix, str):
        return _from_mass_matrix(mass_matrix, target)
    if target.is_standard_normal:
        return Metric()
    return fit_metric(population, target.informed_columns, mass_matrix, target.normal_prior)


def robust_spread(draws: Array) -> Array:
    """Each column's standard deviation, from quantiles, so that one draw from a heavy tail cannot set it. Never 0."""
    low, middle, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=0)
    scale = np.where(high > low, (high - low) / 2.563, draws.std(axis=0))
    return np.where(scale > 0, scale, 1e-3 * np.maximum(np.abs(middle), 1e-3))


class MetricFollower:
    """Fits the metric anew to each level's seeds, since a tail can have quite another shape than the bulk."""

    def __init__(self, target: Target, population: Array, kind: str) -> None:
        self._kind, self._normal_prior = kind, target.normal_prior and target.density_gradient is None
        takes_all = target.density_gradient is not None and target.dim <= FEW_COORDINATES
        self._block = np.arange(target.dim) if takes_all else target.informed_columns
        self._shape = population[:: max(1, len(population) // 1000)]

    def refit(self, seeds: Array, rng: np.random.Generator) -> Metric | None:
        """The metric for these seeds, or None if the last one will do."""
        block, last = self._block, self._shape - np.median(self._shape, axis=0)
        if len(seeds) < 20 or not len(block):
            return None
        if len(block) <= min(FEW_COORDINATES, len(seeds) / 10):
            # A part of the last shape stays, or seeds with few ancestors would shrink the moves that spread them.
            self._shape = seeds[np.arange(len(last)) * len(seeds) // len(last)] + 0.3 * rng.permutation(last)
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
