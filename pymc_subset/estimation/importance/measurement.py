"""Measuring with a fixed proposal, and the checks that say whether its weights can be trusted."""

from __future__ import annotations

import math

import numpy as np

from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.estimate import Stages
from pymc_subset.estimation.importance.adaptation import AdaptiveProposal
from pymc_subset.estimation.importance.loop import PILOT_SIZES, draw_to_target
from pymc_subset.estimation.status import Status

# The first batch falls a little short of what the pilot predicts, as the refit has made the proposal better.
_FIRST_BATCH = 0.8
# A sample that turns out to need this many times the draws predicted has met weights that the pilots did not.
_SURPRISE = 2.5
# The share of the target c.o.v. that failures too rare for the proposal to draw may make up.
_UNSEEN_SHARE = 0.4


def checked_measurement(
    proposal: AdaptiveProposal, failures: Draws | None, least: float, most: float, target_cov: float, cov: float
) -> Stages[Status | None]:
    """Draw a new sample of ``least`` to ``most`` draws to the target, or say what went wrong.

    The proposal must reach the ``failures``, which come from a subset run and are weighted by its estimate. The
    checks are sized for ``cov``, so that a coarse target does not make them less careful.
    """
    regions = proposal.regions
    pilot = next(sample.sums for sample in reversed(proposal.samples) if sample.sums.effective_size)
    if pilot.relative_variance / cov**2 > most or pilot.effective_size < 5:
        regions.learning.close()
        return Status.UNEVEN_WEIGHTS
    if failures is not None:
        usual, (to_reach, unreached) = (
            max(pilot.relative_variance / cov**2, least),
            _draws_to_reach(failures, proposal, cov),
        )
        if (least := max(least, to_reach)) > min(most, 5 * usual):
            regions.explore(unreached)
            if least > most or regions.learning.left() >= PILOT_SIZES[0]:
                return Status.UNCOVERED_FAILURES
    least = max(least, _FIRST_BATCH * proposal.recalled_variance() / target_cov**2)
    if least > most:
        return Status.UNEVEN_WEIGHTS
    first, sample = max(least, _FIRST_BATCH * pilot.relative_variance / target_cov**2), proposal.new_sample()
    can_learn = regions.learning.left() - first >= 4 * PILOT_SIZES[0]
    most = min(1.5 * most, _SURPRISE * first if can_learn else math.inf)
    obstacle = yield from draw_to_target(sample, target_cov, regions.event.budget, first, least, most)
    if obstacle is Status.UNEVEN_WEIGHTS:
        regions.explore(sample.heavy(target_cov))
    return obstacle


def _draws_to_reach(failures: Draws, proposal: AdaptiveProposal, cov: float) -> tuple[float, Draws]:
    """The draws that it takes to see nearly all of these failures three times, and those hardest to see.

    Weights can look fine while a part of the failures is never drawn. Failures from a subset run show that
    part by their huge weights, provided that the proposal was not just fitted to these very points.
    """
    mass = proposal.regions.mass
    rarity = failures.log_ratio - proposal.density().log_ratio(failures.position) - math.log(mass)
    order = np.argsort(-rarity)
    share = np.cumsum(failures.weight[order]) / max(mass, failures.mass)
    spared = np.count_nonzero(share <= _UNSEEN_SHARE * cov)
    least = 3 * math.exp(min(rarity[order[spared]], 100)) if spared < len(order) else 0.0
    return least, failures[rarity > min(math.log(100), rarity[order[0]] - 1e-9)]
