"""A failure probability to a given precision. The stages are levels, search, importance sampling and pooling."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_subset.estimation.budget import LearningBudget, OutOfBudget
from pymc_subset.estimation.estimate import Estimate, Progress, RareEvent, Stages, as_part
from pymc_subset.estimation.importance.adaptation import AdaptiveProposal
from pymc_subset.estimation.importance.measurement import Checks, learn_and_measure
from pymc_subset.estimation.importance.pilots import LEAST_EFFECTIVE
from pymc_subset.estimation.importance.verdict import excess, importance_estimate, misses_a_region, with_missed_region
from pymc_subset.estimation.lookout import Lookout
from pymc_subset.estimation.points import Points, early_points, failure_points
from pymc_subset.estimation.pooling import Pool
from pymc_subset.estimation.proposals.subspace import FULL_RANK
from pymc_subset.estimation.search.exploration import USUAL_TARGET, Search
from pymc_subset.estimation.search.regions import FailureRegions
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.subset import SubsetSettings, run_subset

# Fewer calls than this are better spent on more draws of the levels than on a proposal.
_LEAST_CALLS = 300
# From this probability up, plain Monte Carlo reaches 5% in the calls that a search would take.
_COMMON = 0.05
# Pooling may be needed after all, so learning gets a share of its cost, but at least the calls below. In few
# dimensions pooling is rarely needed, and learning may take longer.
_LEARNING_SHARE = 0.1
_LEARNING_IN_FEW_DIMS, _LEARNING_IN_MANY_DIMS = 16_000, 6000
# Importance sampling may take this share of pooling's calls, or the second if the levels are seen to be too low.
_SHARE_OF_POOLING, _SHARE_OF_LOW_POOLING = 0.7, 3


def run_to_precision(
    event: RareEvent, settings: SubsetSettings, target_cov: float, rng: np.random.Generator
) -> Stages[Estimate]:
    """Estimate the probability to a coefficient of variation of ``target_cov``, or say why that was not done.

    Raises :class:`OutOfBudget` only if not even level 0 can be paid for.
    """
    budget = event.budget
    start = settings.first_start(event, rng)
    before = budget.spent()
    first = yield from as_part(run_subset(event, settings, rng, start), 0.0, 0.4)
    event, settings = replace(event, threshold=first.threshold), replace(settings, down_to=None)
    if not np.isfinite(first.threshold) or (not first.converged and budget.left() < _LEAST_CALLS):
        return first
    yield Progress(0.4, "searching for other failure regions", lambda: first)
    pool = None if first.probability.misses else Pool(event, settings, first, start, budget.spent() - before, rng)
    return (yield from as_part(_refine(event, first, pool, target_cov, rng), 0.4, 1.0))


def _refine(
    event: RareEvent, first: Estimate, pool: Pool | None, target_cov: float, rng: np.random.Generator
) -> Stages[Estimate]:
    is_common = first.converged and len(first.runs[0]) == 1 and first.probability.value >= _COMMON
    if pool is not None and (is_common or event.budget.left() < _LEAST_CALLS):
        return (yield from pool.finish(target_cov))
    if not event.target.is_standard_normal:
        return first if pool is None else (yield from _pool_alone(pool, target_cov))
    try:
        return (yield from _search_and_measure(event, first, pool, target_cov, rng))
    except OutOfBudget:
        return first if pool is None else (yield from pool.finish(target_cov))


def _search_and_measure(
    event: RareEvent, first: Estimate, pool: Pool | None, target_cov: float, rng: np.random.Generator
) -> Stages[Estimate]:
    cov = min(target_cov, USUAL_TARGET)
    pooling_cost = 1000 / cov**2 if pool is None else pool.cost(cov)
    least = _LEARNING_IN_FEW_DIMS if event.target.dim <= FULL_RANK else _LEARNING_IN_MANY_DIMS
    regions = FailureRegions(event, LearningBudget(event.budget, max(_LEARNING_SHARE * pooling_cost, least)), rng)
    known = None if pool is None else failure_points(first.runs[0])
    if known is not None:
        regions.add(known, first.probability.value)
    has_searched = Search(regions, cov, early_points(first.runs[0], rng)).run()
    if regions.is_empty:
        return first.stopped_by(Status.NOTHING_FOUND)
    proposal = AdaptiveProposal(regions)

    def failures_to_reach() -> Points | None:
        """A fit in many directions may have memorised the failures that it was made from, so it meets new ones."""
        nonlocal known
        if pool is not None and not regions.is_simple and event.budget.left() > 4 * pool.run_cost:
            levels = pool.add_run(pool.settings.draws)
            known = known if levels is None or levels[-1].probability == 0 else failure_points(levels)
        return known

    def most_draws() -> float:
        best = proposal.best_sample()
        are_low = pool is None or (best is not None and excess(best.probability(), pool.probability()) > 1)
        return pooling_cost * (_SHARE_OF_LOW_POOLING if are_low else _SHARE_OF_POOLING)

    doubt = yield from learn_and_measure(proposal, Checks(failures_to_reach, most_draws), target_cov)
    estimate = yield from _conclude(proposal, doubt, first, pool, target_cov)
    if not regions.learning.is_cut or (has_searched and estimate.converged) or Status.MAX_EVALS in estimate.obstacles:
        return estimate
    return estimate.stopped_by(Status.MAX_EVALS_IN_LEARNING if has_searched else Status.MAX_EVALS_IN_SEARCH)


def _conclude(
    proposal: AdaptiveProposal, doubt: Status | None, first: Estimate, pool: Pool | None, target_cov: float
) -> Stages[Estimate]:
    """The importance estimate, or that of pooled runs if there is a ``doubt`` about it."""
    best = proposal.samples[-1] if doubt is None else proposal.best_sample()

    def measured() -> Estimate:
        assert best is not None
        estimate = importance_estimate(best, proposal, first, first.probability if pool is None else pool.probability())
        return estimate if doubt is None else estimate.stopped_by(doubt)

    if doubt is None or (doubt is Status.MAX_EVALS and best is not None and best.effective_size >= LEAST_EFFECTIVE):
        return measured()
    if pool is None:
        if best is None:
            return first.stopped_by(Status.NOT_MEASURED)
        return measured().stopped_by(Status.NO_LEVELS_TO_COMPARE)
    pooled = replace((yield from pool.finish(target_cov)), abandoned=doubt)
    if best is None or not misses_a_region(pooled, best, proposal, target_cov):
        return pooled
    return with_missed_region(
        measured() if best.value > pooled.probability.value else pooled,
        f"The levels give pf = {pooled.probability.value:.3g} but miss failures that the search found, and importance "
        f"sampling gives {best.value:.3g} but could not be made reliable. pf may be higher than both.",
    )


def _pool_alone(pool: Pool, target_cov: float) -> Stages[Estimate]:
    lookout = Lookout(pool.event, pool.first, pool.cost(USUAL_TARGET) / 10, pool.rng)
    estimate = replace((yield from pool.finish(target_cov)), abandoned=Status.NO_STANDARD_SPACE)
    if (missed := lookout.missed_share(estimate.failure_position)) < target_cov:
        return estimate
    return with_missed_region(
        estimate,
        f"A wider search found failures that the levels miss, so pf is too low: they hold roughly {missed:.0%} of "
        "the whole probability.",
    )
