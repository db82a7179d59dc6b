"""A failure probability to a given precision.

The stages are the levels, a search for what they missed, and importance sampling. A posterior is first put in standard
coordinates: whitened if its evidence can be measured, and ranked otherwise. Pooled runs are the last resort.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_subset.estimation.budget import OutOfBudget
from pymc_subset.estimation.estimate import Estimate, Progress, RareEvent, Stages, as_part
from pymc_subset.estimation.importance.sampler import ImportanceSampler
from pymc_subset.estimation.importance.verdict import excess, with_missed_region
from pymc_subset.estimation.levels import Start
from pymc_subset.estimation.pooling import Pool
from pymc_subset.estimation.posterior.far_modes import checked_for_far_modes, failures_in, unvisited
from pymc_subset.estimation.posterior.modes import has_several
from pymc_subset.estimation.posterior.ranked import RankedSpace
from pymc_subset.estimation.posterior.reaction import confirmed_regions, reaction_coordinates
from pymc_subset.estimation.posterior.umbrella import UmbrellaSampler
from pymc_subset.estimation.posterior.whitened import WhitenedSpace, whitened_space
from pymc_subset.estimation.spaces import StandardSpace
from pymc_subset.estimation.starts.mcmc import divergence_warnings
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.subset import SubsetSettings, run_subset
from pymc_subset.estimation.weighted_points import Points, early_points, failure_points

# Fewer calls than this are better spent on more draws of the levels than on a proposal.
_LEAST_CALLS = 300
# From this probability up, plain Monte Carlo reaches 5% in the calls that a search would take.
_COMMON = 0.05
# Each time that the umbrella's draws turn out too few, they are made more and the importance sample is drawn anew.
_UMBRELLA_ROUNDS = 4
# A reaction coordinate is tried on draws good for this c.o.v., and taken if the weights' relative variance is lower.
_ROUGH_COV, _GOOD_COORDINATE = 0.3, 12
# What a missed mode may add to a plain run, whose own c.o.v. is about this.
_PLAIN_TOLERANCE = 0.3


def estimate_probability(
    event: RareEvent, settings: SubsetSettings, target_cov: float | None, rng: np.random.Generator
) -> Stages[Estimate]:
    """One plain run, or an answer to ``target_cov``."""
    if target_cov is not None:
        return (yield from run_to_precision(event, settings, target_cov, rng))
    estimate = yield from run_subset(event, settings, rng)
    yield Progress(1.0, "checking other modes", lambda: estimate)
    return checked_for_far_modes(estimate, replace(event, threshold=estimate.threshold), _PLAIN_TOLERANCE, rng)


def run_to_precision(
    event: RareEvent, settings: SubsetSettings, target_cov: float, rng: np.random.Generator
) -> Stages[Estimate]:
    """Estimate the probability to a coefficient of variation of ``target_cov``, or say why that was not done.

    Raises :class:`OutOfBudget` only if not even level 0 can be paid for.
    """
    budget = event.budget
    yield Progress(0.0, "level 0")
    start = settings.first_start(event, rng)
    before = budget.spent()
    # These levels only show the way, so they need not keep up with a posterior's tail.
    first = yield from as_part(run_subset(event, replace(settings, most_moves=1), rng, start), 0.0, 0.4)
    event, settings = replace(event, threshold=first.threshold), replace(settings, down_to=None)
    if not np.isfinite(first.threshold) or (not first.converged and budget.left() < _LEAST_CALLS):
        return first
    yield Progress(0.4, "searching for other failure regions", lambda: first)
    pool = None if first.probability.misses else Pool(event, settings, first, start, budget.spent() - before, rng)
    is_common = first.converged and len(first.runs[0]) == 1 and first.probability.value >= _COMMON
    if pool is None or not (is_common or budget.left() < _LEAST_CALLS):
        try:
            return (yield from as_part(_sample(event, settings, start, first, pool, target_cov, rng), 0.4, 1.0))
        except OutOfBudget:
            if pool is None:
                return first
    pooled = yield from as_part(pool.finish(target_cov), 0.4, 1.0)
    return checked_for_far_modes(pooled, event, target_cov, rng)


def _sample(
    event: RareEvent,
    settings: SubsetSettings,
    start: Start,
    first: Estimate,
    pool: Pool | None,
    target_cov: float,
    rng: np.random.Generator,
) -> Stages[Estimate]:
    """Search, and measure in the first space whose weights can be trusted."""
    space = StandardSpace(event)
    far = unvisited(event.target, event.modes, start.rows)
    in_far_modes = failures_in(event, far, 0.0 if pool is None else first.probability.value, rng)
    # Chains in windows need a gradient, and cannot cross to another mode.
    has_umbrella = event.target.density_gradient is not None and not has_several(event.modes)
    has_umbrella &= in_far_modes.weight.sum() <= target_cov * first.probability.value / 3
    if not event.target.is_standard_normal:
        yield Progress(0.0, "measuring the evidence")
        space = whitened_space(event, start.rows, settings.whitening, target_cov, has_umbrella, rng)
    yield Progress(0.0, "searching for other failure regions")
    sampler = ImportanceSampler(space, first, pool, target_cov, rng, start.warnings)
    if pool is not None:
        sampler.add_known(failure_points(first.runs[0]))
    sampler.search(early_points(first.runs[0], rng), in_far_modes)
    if sampler.regions.is_empty:
        return first.stopped_by(Status.NOTHING_FOUND)

    doubt = (yield from sampler.measure()) if space.is_normalised else Status.NO_EVIDENCE
    if sampler.is_final(doubt):
        return sampler.estimate(doubt)
    if isinstance(space, WhitenedSpace) and has_umbrella:
        ranked = yield from _by_umbrella(event, space, start, sampler, settings.chains)
        if isinstance(ranked, Estimate):
            return ranked
        doubt = ranked
    assert doubt is not None
    estimate = yield from _by_pooling(sampler, doubt)
    return sampler.with_budget_note(checked_for_far_modes(estimate, event, target_cov, rng))


def _by_umbrella(
    event: RareEvent, space: WhitenedSpace, start: Start, searched: ImportanceSampler, chains: int
) -> Stages[Estimate | Status]:
    """Measure on the ranks of umbrella draws, towards the regions that were found. Or say why not."""
    target, first, target_cov, rng = event.target, searched.first, searched.target_cov, searched.regions.rng
    regions = [space.restored(region.draws) for region in searched.regions.found]
    if not regions:
        return Status.NOT_MEASURED
    yield Progress(0.1, "umbrella sampling of the posterior's tail")
    if not space.is_normalised:
        regions[1:] = confirmed_regions(event, space.whitening, regions, chains, rng)
    rows = start.rows[np.linspace(0, len(start.rows) - 1, chains).astype(int)][:, target.informed_columns]
    failures = replace(regions[0], weight=regions[0].weight / regions[0].weight.sum() * searched.regions.mass)
    trials = []
    for coordinate in reaction_coordinates(event, space.whitening, regions, first.runs[0], rng):
        umbrella = UmbrellaSampler(target.informed_alone(), coordinate, rows, space.informed_metric(), rng)
        ranked = RankedSpace(event, umbrella, space.whitening)
        # A rough cover is enough to try the coordinate, and to learn where on it the failures really lie.
        if not ranked.cover(failures, _ROUGH_COV):
            continue
        sampler = ImportanceSampler(ranked, first, searched.pool, target_cov, rng, start.warnings)
        sampler.add_known(failures)
        for region in regions[1:]:
            sampler.regions.add(ranked.points(region))
        sampler.has_searched = searched.has_searched
        if (yield from sampler.learn(pilots=2)):
            trials.append((sampler.proposal.recalled_variance(), sampler, ranked))
            if trials[-1][0] < _GOOD_COORDINATE:
                break
    if not trials:
        return Status.SLOW_CHAINS
    _, sampler, ranked = min(trials, key=lambda trial: trial[0])
    return (yield from _refine_umbrella(sampler, ranked, failures))


def _refine_umbrella(sampler: ImportanceSampler, ranked: RankedSpace, failures: Points) -> Stages[Estimate | Status]:
    target_cov, umbrella, growth = sampler.target_cov, ranked.sampler, 1.0
    for _ in range(_UMBRELLA_ROUNDS):
        yield Progress(0.3, "umbrella sampling of the posterior's tail")
        failures = sampler.failures_so_far() or failures
        is_covered = ranked.cover(failures, target_cov, growth)
        doubt = yield from sampler.measure(afresh=True)
        if not sampler.is_final(doubt):
            return doubt or Status.SLOW_CHAINS
        estimate = sampler.estimate(doubt)
        estimate = replace(estimate, warnings=(*estimate.warnings, *divergence_warnings(umbrella.divergent_share)))
        if doubt is not None or (is_covered and estimate.probability.cov <= target_cov):
            return estimate
        if not is_covered:
            break
        of_draws = estimate.probability.cov**2 - ranked.sample_cov(target_cov) ** 2
        growth = float(np.clip(1.3 * of_draws / (target_cov**2 - ranked.sample_cov(target_cov) ** 2), 1.5, 5))
    return estimate.stopped_by(Status.SLOW_CHAINS)


def _by_pooling(sampler: ImportanceSampler, doubt: Status) -> Stages[Estimate]:
    """Pooled runs, checked against what the search and the importance draws did find."""
    pool, target_cov = sampler.pool, sampler.target_cov
    if pool is None:
        if sampler.best is None:
            return sampler.first.stopped_by(Status.NOT_MEASURED)
        return sampler.estimate(doubt).stopped_by(Status.NO_LEVELS_TO_COMPARE)
    found = sampler.rough_failures()
    pooled = replace((yield from pool.finish(target_cov)), abandoned=doubt)
    if found is None:
        return pooled
    share = sampler.regions.missed_share(found, sampler.space.standardise(pooled.failure_position))
    if (best := sampler.best) is None:
        if share < target_cov:
            return pooled
        return with_missed_region(
            pooled,
            f"A wider search found failures that the levels miss, so pf is too low: they hold roughly {share:.0%} of "
            "the whole probability.",
        )
    pf = pooled.probability.value
    if best.value * share <= target_cov * pf and excess(best.probability(), pooled.probability) <= 1:
        return pooled
    return with_missed_region(
        sampler.estimate(doubt) if best.value > pf else pooled,
        f"The levels give pf = {pf:.3g} but miss failures that the search found, and importance sampling gives "
        f"{best.value:.3g} but could not be made reliable. pf may be higher than both.",
    )
