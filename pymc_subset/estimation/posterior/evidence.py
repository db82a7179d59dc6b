"""The normalising constant of a whitened density, by adaptive importance sampling. It calls no limit state."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_subset.estimation.importance.pareto import is_heavy_tailed
from pymc_subset.estimation.modes.optimise import Height
from pymc_subset.estimation.proposals.student import MOST_FITTED, StudentMixture, combined, fit_student
from pymc_subset.estimation.variance import effective_size
from pymc_subset.kernels.target import Array

_PILOTS = (400, 2000, 4000, 4000)
# At this share of effective draws, refitting has nothing to gain.
_GOOD = 0.5
_BATCH = 20_000
_CHECKED_DRAWS = 300


class Evidence(NamedTuple):
    """The logarithm of the density's integral, and that integral's c.o.v."""

    log_mass: float
    cov: float


def measure_evidence(
    density: Height, draws: Array, modes: StudentMixture | None, cov: float, least: float, rng: np.random.Generator
) -> Evidence | None:
    """None if no mixture reaches the ``least`` share of effective draws.

    ``draws`` come from the density, and ``modes`` approximates it. The importance draws are independent, so the
    answer does not depend on how well the chains behind ``draws`` mixed.
    """
    if (proposal := _learn(density, draws, modes, least, rng)) is None:
        return None
    log_weight, wanted = np.empty(0), _PILOTS[0]
    while len(log_weight) < wanted:
        rows = proposal.draw(min(wanted - len(log_weight), _BATCH), rng)
        log_weight = np.r_[log_weight, density(rows) - proposal.log_density(rows)]
        weight = np.exp(log_weight - log_weight.max())
        efficiency = effective_size(weight) / len(weight)
        wanted = math.ceil((1 / max(efficiency, 1e-9) - 1) / cov**2)
        if is_heavy_tailed(weight, cov):
            wanted = max(wanted, 2 * len(weight))
        # One heavy weight makes a small sample look worse than the proposal is.
        if min(wanted, 4 * len(weight)) > 2 / (least * cov**2):
            return None
        wanted = min(wanted, 4 * len(weight))
    # Draws of the density itself show, by their weights, a part of it that the proposal is too thin to have met.
    draws = draws[:: -(-len(draws) // _CHECKED_DRAWS)]
    if np.mean(density(draws) - proposal.log_density(draws) > log_weight.max() + 1) > max(cov, 0.01):
        return None
    log_mass = float(special.logsumexp(log_weight)) - math.log(len(log_weight))
    return Evidence(log_mass, math.sqrt((1 / efficiency - 1) / len(log_weight)))


def _learn(
    density: Height, draws: Array, modes: StudentMixture | None, least: float, rng: np.random.Generator
) -> StudentMixture | None:
    def fitted(rows: Array, weight: Array, worth: float) -> StudentMixture:
        mixture = fit_student(rows, weight, worth, rng)
        return mixture if modes is None else combined([(0.85, mixture), (0.15, modes)])

    can_fit = draws.shape[1] <= MOST_FITTED
    if (proposal := fitted(draws, np.ones(len(draws)), 0.5) if can_fit else modes) is None:
        return None
    for size in _PILOTS:
        rows = proposal.draw(size, rng)
        log_weight = density(rows) - proposal.log_density(rows)
        if not np.isfinite(log_weight.max()):
            return None
        weight = special.softmax(log_weight)
        efficiency = effective_size(weight) / size
        if efficiency > _GOOD or not can_fit or (size > _PILOTS[0] and efficiency < least / 3):
            break
        # The density's own draws keep the fit steady while the weighted ones are few.
        weight = np.minimum(weight, 1 / math.sqrt(size))
        share = effective_size(weight) / (effective_size(weight) + len(draws) / 2)
        both = np.r_[weight * share / weight.sum(), np.full(len(draws), (1 - share) / len(draws))]
        proposal = fitted(np.vstack([rows, draws]), both, 0.7)
    return proposal if efficiency > (least if can_fit else _GOOD / 2) else None
