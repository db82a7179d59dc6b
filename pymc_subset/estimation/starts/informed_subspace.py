"""The few directions in which data move a standard normal prior: the likelihood-informed subspace.

It is spanned by the likelihood's gradients (Cui, Law and Marzouk 2016). A covariance of related draws in many
coordinates is too narrow in most directions, and moves that are fitted to it never widen the draws again. Fitted in
this subspace alone, with the prior in the rest, they do not degrade with the number of coordinates.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_subset.estimation.laplace import Mode, find_modes
from pymc_subset.estimation.proposals.student import StudentMixture
from pymc_subset.estimation.proposals.subspace import FULL_RANK
from pymc_subset.kernels.metric import FEW_COORDINATES
from pymc_subset.kernels.target import Array, Target, measure
from pymc_subset.numerics.differences import Differences
from pymc_subset.numerics.optimise import Height
from pymc_subset.numerics.rows import thinned

# The gradients that each update adds, and those that are remembered.
_NEW_GRADIENTS, _KEPT_GRADIENTS = 8, 48
# Along a direction with a smaller mean square of the gradient, the posterior's variance is within 3% of the prior's.
_LEAST_INFORMATION = 0.03
# The search for modes starts from so many draws of the prior, in few coordinates and in more. Every other one is
# widened by this factor. No point beyond the last distance is tried, as a solver may break down there.
_STARTS, _STARTS_IN_MANY, _WIDENING, _FARTHEST = 24, 6, 2.0, 7.0


class InformedSubspace:
    """``basis`` has orthonormal columns. It is None until a gradient has been seen, and in few coordinates."""

    def __init__(self, log_likelihood: Height, dim: int) -> None:
        self._differences, self._gradients = Differences(log_likelihood, are_rough=True), np.empty((0, dim))
        self.basis: Array | None = None

    def update(self, position: Array, log_likelihood: Array) -> None:
        """Take gradients at some of these draws."""
        if position.shape[1] <= FEW_COORDINATES:
            return
        rows = thinned(np.unique(log_likelihood, return_index=True)[1], _NEW_GRADIENTS)
        new = self._differences.slopes(position[rows], log_likelihood[rows])
        if not len(new := new[np.isfinite(new).all(axis=1) & new.any(axis=1)]):
            return
        # Earlier draws were farther from the data, so their gradients are steeper than those that matter now.
        gradients, usual = np.vstack([new, self._gradients])[:_KEPT_GRADIENTS], np.median(np.linalg.norm(new, axis=1))
        self._gradients = gradients * np.minimum(usual / np.linalg.norm(gradients, axis=1, keepdims=True), 1)
        _, sizes, directions = np.linalg.svd(self._gradients, full_matrices=False)
        rank = np.count_nonzero(sizes**2 > _LEAST_INFORMATION * len(gradients))
        self.basis = directions[: min(max(rank, 1), FULL_RANK)].T


def modes_without_gradient(target: Target, known: Array, rng: np.random.Generator) -> tuple[Mode, ...]:
    """The modes of a posterior in standard normal space, from the ``known`` draws and from all over the prior.

    In more than a few coordinates they are sought only in the target's subspace.
    """
    alone, known = target.informed_alone(), known[:, target.informed_columns]
    density = alone.log_density
    assert density is not None
    if target.has_jumps or (target.subspace is None and alone.dim > FEW_COORDINATES):
        return ()
    basis = np.eye(alone.dim) if target.subspace is None else target.subspace
    rank, rest = basis.shape[1], np.eye(alone.dim) - basis @ basis.T

    def height(inside: Array) -> Array:
        depth = Target(alone.dim, lambda rows: -density(rows))
        return -measure(depth, position := inside @ basis.T, np.asarray(np.abs(position).max(axis=1) < _FARTHEST))

    def embedded(mode: Mode) -> Mode:
        laplace = StudentMixture(np.ones(1), mode.laplace.mean @ basis.T, basis @ mode.laplace.factor @ basis.T + rest)
        return replace(mode, laplace=laplace, log_mass=mode.log_mass + (alone.dim - rank) * np.log(2 * np.pi) / 2)

    count = _STARTS if rank <= FEW_COORDINATES else _STARTS_IN_MANY
    wide = np.resize([1.0, _WIDENING], count)[:, None] * rng.standard_normal((count, rank))
    reduced = Target(rank, alone.limit_state, log_density=height)
    return tuple(
        map(embedded, find_modes(reduced, np.vstack([thinned(known, 2) @ basis, wide]), np.empty(0, int), rng))
    )
