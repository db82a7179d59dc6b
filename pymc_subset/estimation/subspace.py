"""The few directions in which failures differ from standard normals."""

from __future__ import annotations

import math

import numpy as np

from pymc_subset.estimation.draws import Draws
from pymc_subset.kernels.target import Array

FULL_RANK = 20
"""Up to this many dimensions, a few hundred draws can fit a Gaussian in all of them."""

_MAX_FROM_DRAWS = 12


def gradient_span(normals: Array) -> tuple[Array, bool]:
    """Orthonormal columns for the main directions of these unit rows, and whether they leave nothing out."""
    if not len(normals):
        return normals.T, False
    strength, vectors = np.linalg.eigh(normals @ normals.T)
    kept = strength > 1e-3
    complete = np.count_nonzero(kept) <= min(FULL_RANK, len(normals) / 2)
    if np.count_nonzero(kept) > FULL_RANK:
        kept &= strength > max(1.5, 4 * float(np.median(strength[kept])))
        kept[:-FULL_RANK] = False
    return normals.T @ (vectors[:, kept] / np.sqrt(strength[kept])), bool(complete)


def extend_span(basis: Array, draws: Draws, rng: np.random.Generator) -> Array:
    """Add the directions in which the draws are clearly not standard normal.

    Gradients are blind to steps, such as those of a discrete variable, and there may be no gradients at all.
    """
    weight, size = draws.weight / draws.weight.sum(), max(draws.effective_size, 1.0)
    residual = draws.position - draws.position @ basis @ basis.T
    chance = math.sqrt(2 * math.log(len(basis))) + 1.5
    surprise = np.maximum(np.abs(weight @ residual), (weight @ residual**2 - 1) / 2) * math.sqrt(size)
    notable = np.argsort(-surprise)[: min(np.count_nonzero(surprise > chance), _MAX_FROM_DRAWS)]
    if len(notable):
        axes = np.zeros((len(basis), len(notable)))
        axes[notable, np.arange(len(notable))] = 1
        basis = _join(basis, axes)
        residual = draws.position - draws.position @ basis @ basis.T

    # In many dimensions any sample has wide directions of its own. Real ones are wide in another sample too.
    half = (rng.permutation(int(draws.family.max()) + 1) % 2 == 0)[draws.family]
    if half.all() or not half.any():
        return basis
    scaled = residual * np.sqrt(weight)[:, None]
    ordinary = float(np.vdot(scaled, scaled)) / max(len(basis) - basis.shape[1], 1)
    held_out = np.sum((scaled[~half] @ _widest(scaled[half], _MAX_FROM_DRAWS, rng)) ** 2, axis=0)
    count = int(np.sum(held_out > weight[~half].sum() * ordinary * (1.3 + 8 / math.sqrt(size))))
    return _join(basis, _widest(scaled, count + 4, rng)[:, :count]) if count else basis


def _widest(rows: Array, count: int, rng: np.random.Generator) -> Array:
    """The leading right singular vectors, by subspace iteration."""
    vectors = rng.standard_normal((rows.shape[1], min(count, *rows.shape)))
    for _ in range(3):
        vectors = rows.T @ (rows @ vectors)
    vectors = np.linalg.qr(vectors)[0]
    along = rows @ vectors
    return vectors @ np.linalg.eigh(along.T @ along)[1][:, ::-1]


def _join(basis: Array, more: Array) -> Array:
    vectors, strength, _ = np.linalg.svd(more - basis @ (basis.T @ more), full_matrices=False)
    return np.hstack([basis, vectors[:, strength > 0.01]])
