"""The normalising constant of a whitened density, by adaptive importance sampling. It calls no limit state."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.estimate import RareEvent, complete
from pymc_subset.estimation.importance.loop import adapt, draw_to_target
from pymc_subset.estimation.importance.sample import ImportanceSample
from pymc_subset.estimation.proposals.blend import Density
from pymc_subset.estimation.proposals.student import MOST_FITTED, OnSubspace, StudentMixture, combined, fit_student
from pymc_subset.kernels.target import Array, Target
from pymc_subset.numerics.rows import effective_size, thinned, truncated

# The draws of the density are checked at so many, and count for this much beside independent ones.
_CHECKED_DRAWS, _EFFICIENCY = 300, 0.5
# Without a mixture to refit, Laplace's approximation must reach this share of effective draws.
_LEAST_OF_LAPLACE = 0.25
# The modes' own approximations keep this share of a proposal, for those that the draws never visit.
_LAPLACE_SHARE = 0.15
# More pilots than this seldom save a mixture that does not fit.
_PILOTS = (400, 2000, 4000, 4000)


class Evidence(NamedTuple):
    """The logarithm of the density's integral, less that of the standard normal's, and the integral's c.o.v."""

    log_mass: float
    cov: float


def measure_evidence(
    target: Target, draws: Array, modes: StudentMixture | None, cov: float, least: float, rng: np.random.Generator
) -> Evidence | None:
    """None if no mixture reaches the ``least`` share of effective draws.

    ``draws`` come from the target, and ``modes`` approximates it. The importance draws are independent, so the
    answer does not depend on how well the chains behind ``draws`` mixed.
    """

    basis = np.eye(target.dim) if target.subspace is None else target.subspace
    if modes is not None and target.subspace is not None:
        factor = basis.T @ modes.factor
        modes = StudentMixture(modes.share, modes.mean @ basis, np.linalg.cholesky(factor @ factor.swapaxes(1, 2)))

    def fitted(rows: Array, weight: Array) -> Density:
        mixture = fit_student(rows @ basis, weight, _EFFICIENCY, rng)
        return OnSubspace(
            mixture if modes is None else combined([(1 - _LAPLACE_SHARE, mixture), (_LAPLACE_SHARE, modes)]), basis
        )

    if can_fit := basis.shape[1] <= MOST_FITTED:
        proposal = fitted(draws, np.ones(len(draws)))
    elif modes is None:
        return None
    else:
        proposal, least = OnSubspace(modes, basis), _LEAST_OF_LAPLACE
    checked = thinned(draws, _CHECKED_DRAWS)
    log_ratio = target.log_ratio(checked)
    rough = float(np.median(log_ratio - proposal.log_ratio(checked)))
    # The evidence is the probability of the certain event, under a density that is only roughly normalised.
    certain = RareEvent(target.without_wall().less(rough), 0.0, Budget())
    pilots: list[ImportanceSample] = []

    def pilot(size: int) -> float:
        nonlocal proposal
        if pilots:
            # The density's own draws keep the fit steady while the weighted ones are few.
            last = pilots[-1].draws()
            weight = truncated(last.weight)
            weight *= effective_size(weight) / weight.sum()
            proposal = fitted(np.vstack([last.position, draws]), np.r_[weight, np.full(len(draws), _EFFICIENCY)])
        pilots.append(ImportanceSample(certain, proposal, 1.0, rng))
        pilots[-1].extend(size)
        return pilots[-1].sums.relative_variance

    def has_hope(size: int) -> bool:
        fit = 1 / (1 + pilots[-1].sums.relative_variance) if pilots else 1.0
        return not pilots or (can_fit and fit > (least / 3 if len(pilots) > 1 else 0))

    variance = complete(adapt(pilot, itertools.takewhile(has_hope, _PILOTS), cov))
    if 1 / (1 + variance) <= least:
        return None
    sample, most = ImportanceSample(certain, proposal, 1.0, rng), 2 / (least * cov**2)
    if complete(draw_to_target(sample, cov, certain.budget, min(variance / cov**2, most), _PILOTS[0], most)):
        return None
    # Draws of the density itself show, by their weights, a part of it that the proposal is too thin to have met.
    heaviest = math.log(sample.heavy(0).weight.max() * sample.count)
    if np.mean(log_ratio - rough - proposal.log_ratio(checked) > heaviest + 1) > max(cov, 0.01):
        return None
    return Evidence(rough + math.log(sample.sums.mean), sample.sums.probability().cov)
