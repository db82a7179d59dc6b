"""Measuring with a fixed proposal, and the checks that say whether its weights can be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_subset.estimation.budget import OUT_OF_REACH
from pymc_subset.estimation.estimate import Progress, Stages
from pymc_subset.estimation.importance.adaptation import AdaptiveProposal
from pymc_subset.estimation.importance.pareto import is_heavy_tailed
from pymc_subset.estimation.importance.pilots import PILOT_SIZES, run_pilots
from pymc_subset.estimation.search.exploration import USUAL_TARGET
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.weighted_points import Points

_ATTEMPTS = 4
# However even the weights look, fewer draws could miss a part of the failures that matters at the usual target.
_LEAST_DRAWS = 900
# A posterior's weights are skewed, so that a smaller sample tends to lack the heavy ones, and to err low.
_LEAST_DRAWS_OF_A_POSTERIOR = 2500
# With fewer degrees of freedom, three or four weights make up the variance.
_LEAST_DOF = 6.0
# The first batch falls a little short of what the pilot predicts, as the refit has made the proposal better.
_FIRST_BATCH = 0.8
# A sample that turns out to need this many times the draws predicted has met weights that the pilots did not.
_SURPRISE = 2.5
# The share of the target c.o.v. that failures too rare for the proposal to draw may make up.
_UNSEEN_SHARE = 0.4


class Checks(NamedTuple):
    """What the measurement is judged against.

    Attributes
    ----------
    failures
        Gives failures of a subset run, weighted by its estimate, or None. The proposal must reach them.
    most_draws
        Gives the draws beyond which pooling is the cheaper way.
    """

    failures: Callable[[], Points | None]
    most_draws: Callable[[], float]


def learn_and_measure(
    proposal: AdaptiveProposal, checks: Checks, target_cov: float, sample_cov: float
) -> Stages[Status | None]:
    """Returns what went wrong. If nothing did, the last sample has ``sample_cov``, its part of the target."""
    regions = proposal.regions
    doubt: Status | None = Status.NO_PILOT
    for _ in range(_ATTEMPTS):
        if not (yield from run_pilots(proposal, min(target_cov, USUAL_TARGET))):
            break
        doubt = yield from _measure(proposal, checks, min(target_cov, USUAL_TARGET), sample_cov)
        if doubt in (None, Status.OUT_OF_REACH) or regions.learning.left() < PILOT_SIZES[0]:
            break
    return doubt


def _measure(proposal: AdaptiveProposal, checks: Checks, cov: float, target_cov: float) -> Stages[Status | None]:
    """The checks are sized for ``cov``, so that a coarse target does not make them less careful."""
    regions, most = proposal.regions, checks.most_draws()
    pilot = next(sample for sample in reversed(proposal.samples) if sample.effective_size)
    if pilot.relative_variance / cov**2 > most or pilot.effective_size < 5:
        regions.learning.close()
        return Status.UNEVEN_WEIGHTS
    least = 0.0
    if (failures := checks.failures()) is not None:
        least, unreached = _draws_to_reach(failures, proposal, cov)
        if least > most or least > 5 * max(pilot.relative_variance / cov**2, _LEAST_DRAWS):
            regions.explore(unreached)
            if least > most or regions.learning.left() >= PILOT_SIZES[0]:
                return Status.UNCOVERED_FAILURES
    least = max(least, _LEAST_DRAWS if regions.is_normal else _LEAST_DRAWS_OF_A_POSTERIOR)
    least = max(least, _FIRST_BATCH * proposal.recalled_variance() / target_cov**2)
    if least > most:
        return Status.UNEVEN_WEIGHTS
    # The first batch is sized from the pilot, so that stopping seldom depends on the draws themselves.
    first = max(least, _FIRST_BATCH * pilot.relative_variance / target_cov**2)
    return (yield from _draw_to_target(proposal, target_cov, first, least, most))


def _draw_to_target(
    proposal: AdaptiveProposal, target_cov: float, wanted: float, least: float, most: float
) -> Stages[Status | None]:
    regions, sample = proposal.regions, proposal.new_sample()
    while count := min(math.ceil(wanted - sample.count), sample.batch_limit, regions.event.budget.left()):
        sample.extend(count, regions.rng)
        if not sample.effective_size:
            return Status.NO_HITS
        probability = sample.probability()
        yield Progress(min(target_cov / probability.cov, 1) ** 2, f"c.o.v. {probability.cov:.3f}")
        needed = max(least, sample.count * (probability.cov / target_cov) ** 2)
        rests_on_few = probability.dof < _LEAST_DOF and probability.cov > target_cov / 2
        if rests_on_few or is_heavy_tailed(sample.failures().weight, min(target_cov, USUAL_TARGET) / 2):
            needed = max(needed, 1.3 * sample.count)
        if sample.count >= needed:
            return None
        if needed > OUT_OF_REACH and not regions.event.budget.is_limited:
            return Status.OUT_OF_REACH
        if needed > _SURPRISE * wanted and regions.learning.left() >= 4 * PILOT_SIZES[0]:
            regions.explore(sample.heavy(target_cov))
            return Status.UNEVEN_WEIGHTS
        if needed > 1.5 * most and sample.count > most / 10:
            return Status.UNEVEN_WEIGHTS
        wanted = max(min(1.1 * needed, 2 * max(sample.count, wanted)), sample.count + 100)
    return Status.MAX_EVALS


def _draws_to_reach(failures: Points, proposal: AdaptiveProposal, cov: float) -> tuple[float, Points]:
    """The draws that it takes to see nearly all of these failures three times, and those hardest to see.

    Weights can look fine while a part of the failures is never drawn. Failures from a subset run show that
    part by their huge weights, provided that the proposal was not just fitted to these very points.
    """
    mass = proposal.regions.mass
    rarity = failures.log_ratio - proposal.density().log_ratio(failures.position) - math.log(mass)
    order = np.argsort(-rarity)
    share = np.cumsum(failures.weight[order]) / max(mass, failures.weight.sum())
    spared = np.count_nonzero(share <= _UNSEEN_SHARE * cov)
    least = 3 * math.exp(min(rarity[order[spared]], 100)) if spared < len(order) else 0.0
    return least, failures.take(np.flatnonzero(rarity > min(math.log(100), rarity[order[0]] - 1e-9)))
