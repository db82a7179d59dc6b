"""The few directions in which failures differ from standard normals."""

from __future__ import annotations

import math

import numpy as np

from pymc_subset.estimation.draws import Draws
from pymc_subset.kernels.target import Array, Target

FULL_RANK = 20
"""Up to this many dimensions, a few hundred draws can fit a Gaussian in all of them."""

_MAX_FROM_DRAWS = 12
# A direction counts if the gradients' squares along it sum to this. Among too many, only those count that have this
# sum and that multiple of the median.
_SPANNED, _STRONG, _STRONGER_THAN_USUAL = 1e-3, 1.5, 4
# An input is notable this many standard errors beyond the largest that chance gives, and a direction is real at that.
_NOTABLE, _REAL = 1.3, 4
# The standard deviation of a normal over its median absolute deviation.
_MAD = 1.48


def gradient_span(normals: Array) -> tuple[Array, bool]:
    """Orthonormal columns for the main directions of these unit rows, and whether they leave nothing out."""
    if not len(normals):
        return normals.T, False
    strength, vectors = np.linalg.eigh(normals @ normals.T)
    kept = strength > _SPANNED
    complete = np.count_nonzero(kept) <= min(FULL_RANK, len(normals) / 2, normals.shape[1] / 2)
    if np.count_nonzero(kept) > FULL_RANK:
        kept &= strength > max(_STRONG, _STRONGER_THAN_USUAL * float(np.median(strength[kept])))
        kept[:-FULL_RANK] = False
    return normals.T @ (vectors[:, kept] / np.sqrt(strength[kept])), bool(complete)


def extend_span(basis: Array, draws: Draws, rng: np.random.Generator) -> Array:
    """Add the directions in which the draws are clearly not standard normal.

    Gradients are blind to steps, such as those of a discrete variable, and there may be no gradients at all.
    """
    weight, size = draws.weight / draws.mass, max(draws.effective_size, 1.0)
    residual = draws.position - draws.position @ basis @ basis.T
    free = 1 - np.einsum("ij,ij->i", basis, basis)
    inputs = np.flatnonzero(free > 0.05)
    if not len(inputs):
        return basis
    # Each input's mean, and its mean square on a scale that is about normal (Wilson and Hilferty).
    mean = (weight @ residual)[inputs] / np.sqrt(free[inputs])
    square = np.cbrt((weight @ residual**2)[inputs] / free[inputs])
    surprise = np.maximum(_standardised(mean, size), _standardised(2.12 * (square - np.median(square)), size))
    chance = math.sqrt(2 * math.log(len(basis))) + _NOTABLE
    notable = inputs[np.argsort(-surprise)[: min(int(np.sum(surprise > chance)), _MAX_FROM_DRAWS)]]
    if len(notable):
        basis = with_axes(basis, notable)
        residual = draws.position - draws.position @ basis @ basis.T

    # In many dimensions any sample has wide directions of its own. Real ones are wide in another sample too.
    half = (rng.permutation(int(draws.family.max()) + 1) % 2 == 0)[draws.family]
    if half.all() or not half.any():
        return basis
    scaled = residual * np.sqrt(weight)[:, None]
    candidates, held_out = _widest(scaled[half], _MAX_FROM_DRAWS, rng), scaled[~half]
    # The held-out draws' width along the inputs shows what chance gives along any direction.
    usual = np.cbrt(np.einsum("ij,ij->j", held_out, held_out)[inputs] / free[inputs])
    typical = float(np.median(usual))
    scatter = max(_MAD * float(np.median(np.abs(usual - typical))), typical * 0.67 / math.sqrt(size))
    real = np.cbrt(np.sum((held_out @ candidates) ** 2, axis=0)) > 1.05 * typical + _REAL * scatter
    if not real.any():
        return basis
    return joined(basis, np.linalg.qr(scaled.T @ (scaled @ candidates[:, real]))[0])


def denoised(centre: Array) -> Array:
    """A mean of related draws without the many small coordinates, whose noise would add up to a direction."""
    return centre * (np.abs(centre) > 4 * np.median(np.abs(centre))) if len(centre) > FULL_RANK / 2 else centre


def unit_axes(dim: int, columns: Array) -> Array:
    return (np.arange(dim)[:, None] == columns).astype(float)


def with_axes(basis: Array, columns: Array) -> Array:
    """The basis, extended to span these coordinates."""
    return joined(basis, unit_axes(len(basis), columns)) if len(columns) else basis


def non_normal_directions(target: Target) -> Array:
    """Orthonormal columns, outside which the target's density is about standard normal."""
    axes = unit_axes(target.dim, target.non_normal_columns)
    return axes if target.subspace is None else axes @ target.subspace


def _standardised(deviation: Array, size: float) -> Array:
    """In standard errors. Most inputs do not matter, so their scatter shows what correlated draws are worth."""
    return np.abs(deviation) / max(size**-0.5, _MAD * float(np.median(np.abs(deviation))))


def _widest(rows: Array, count: int, rng: np.random.Generator) -> Array:
    """The leading right singular vectors, by subspace iteration."""
    vectors = rng.standard_normal((rows.shape[1], min(count, *rows.shape)))
    for _ in range(3):
        vectors = rows.T @ (rows @ vectors)
    vectors = np.linalg.qr(vectors)[0]
    along = rows @ vectors
    return vectors @ np.linalg.eigh(along.T @ along)[1][:, ::-1]


def joined(basis: Array, more: Array) -> Array:
    """The basis, extended to span these directions."""
    vectors, strength, _ = np.linalg.svd(more - basis @ (basis.T @ more), full_matrices=False)
    return np.hstack([basis, vectors[:, strength > 0.01]])
