"""The mass matrix, held as a linear map from unit momenta to velocities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_subset.kernels.target import Array, Target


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
        if self.block is None:
            return momentum
        part = momentum[:, self.block] * self.spread
        return self._with_block(momentum, part if self.basis is None else part @ self.basis.T)

    def force(self, gradient: Array) -> Array:
        """A gradient with respect to position, in the units of momentum."""
        if self.block is None:
            return gradient
        part = gradient[:, self.block]
        return self._with_block(gradient, (part if self.basis is None else part @ self.basis) * self.spread)

    def _with_block(self, whole: Array, part: Array) -> Array:
        if part.shape == whole.shape:
            return part
        whole = whole.copy()
        whole[:, self.block] = part
        return whole


def choose_metric(target: Target, population: Array, mass_matrix: str | Array = "auto") -> Metric:
    """The metric that the user set, or one fitted to draws from the target."""
    if not isinstance(mass_matrix, str):
        return _from_mass_matrix(mass_matrix, target)
    if target.is_standard_normal:
        return Metric()
    block = np.arange(target.dim) if target.informed is None else target.informed
    return fit_metric(population, block, mass_matrix, target.normal_prior)


def fit_metric(population: Array, block: Array, kind: str, normal_prior: bool) -> Metric:
    """Match the metric to the spread of ``population``; ``kind`` is "auto", "diag" or "dense"."""
    if not len(block):
        return Metric()
    draws = population[:, block]
    count, dim = draws.shape
    low, middle, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=0)
    # Quantiles and clipping keep one draw from a heavy tail from setting a scale or a correlation.
    scale = np.where(high > low, (high - low) / 2.563, draws.std(axis=0))
    scale = np.where(scale > 0, scale, 1e-3 * np.maximum(np.abs(middle), 1e-3))
    if kind == "diag" or dim == 1 or (kind == "auto" and count < 3 * dim):
        return Metric(block, scale)

    standard = (draws - middle) / scale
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
