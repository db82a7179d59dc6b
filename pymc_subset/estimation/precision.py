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
from pymc_subset.estimation.importance.spaces import StandardSpace
from pymc_subset.estimation.importance.verdict import excess, with_missed_region
from pymc_subset.estimation.levels import Start
from pymc_subset.estimation.messages import given_up, outcome
from pymc_subset.estimation.pooling import Pool
from pymc_subset.estimation.posterior.separate_modes import MOST_SEPARATE, SeparateModes, failures_in_unvisited
from pymc_subset.estimation.posterior.tail_sampling import by_umbrella
from pymc_subset.estimation.posterior.whitened import WhitenedSpace, whitened_space
from pymc_subset.estimation.starts.far_modes import checked_for_far_modes, failures_in, unvisited
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.subset import SubsetSettings, run_subset
from pymc_subset.estimation.weighted_points import early_points, failure_points

# Fewer calls than this are better spent on more draws of the levels than on a proposal.
_LEAST_CALLS = 300
# From this probability up, plain Monte Carlo reaches 5% in the calls that a search would take.
_COMMON = 0.05
# What a missed mode may add to a plain run, whose own c.o.v. is about this.
_PLAIN_TOLERANCE = 0.3
_LEVELS = "subset simulation"


def estimate_probability(
    event: RareEvent, settings: SubsetSettings, target_cov: float | None, rng: np.random.Generator
) -> Stages[Estimate]:
    """One plain run, or an answer to ``target_cov``."""
    if target_cov is not None:
        return (yield from run_to_precision(event, settings, target_cov, rng))
    event.budget.steps.begin(_LEVELS)
    estimate = _noted((yield from run_subset(event, settings, rng)), event)
    yield Progress(1.0, "checking other modes", lambda: estimate)
    return checked_for_far_modes(estimate, replace(event, threshold=estimate.threshold), _PLAIN_TOLERANCE, rng)


def run_to_precision(
    event: RareEvent, settings: SubsetSettings, target_cov: float, rng: np.random.Generator
) -> Stages[Estimate]:
    """Estimate the probability to a coefficient of variation of ``target_cov``, or say why that was not done.

    Raises :class:`OutOfBudget` only if not even level 0 can be paid for.
    """
    budget = event.budget
    budget.steps.begin(_LEVELS)
    yield Progress(0.0, "level 0")
    start = settings.first_start(event, rng)
    before = budget.spent()
    # These levels only show the way, so they need not keep up with a posterior's tail.
    first = yield from as_part(run_subset(event, replace(settings, most_moves=1), rng, start), 0.0, 0.4)
    _noted(first, event)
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
    else:
        budget.steps.begin("importance sampling")
        reason = "failure is so common that plain draws are cheaper" if is_common else "too few calls are left"
        budget.steps.note(f"Not tried, as {reason}.")
    return (yield from as_part(_pooled(pool, target_cov, rng), 0.4, 1.0))


def _noted(estimate: Estimate, event: RareEvent) -> Estimate:
    """Record the estimate as the outcome of the present step."""
    event.budget.steps.note(outcome(estimate, event.budget))
    return estimate


def _pooled(pool: Pool, target_cov: float, rng: np.random.Generator) -> Stages[Estimate]:
    """Pooled runs know only the modes that their level 0 visits, so the others are checked."""
    pool.event.budget.steps.begin("pooled runs")
    pooled = _noted((yield from pool.finish(target_cov)), pool.event)
    return checked_for_far_modes(pooled, pool.event, target_cov, rng)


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
    space, known = StandardSpace(event), [] if pool is None else [failure_points(first.runs[0])]
    steps = event.budget.steps
    if not event.target.is_standard_normal:
        steps.begin("posterior modes")
    far = unvisited(event.target, event.modes, start.rows)
    in_far_modes = failures_in(event, far, 0.0 if pool is None else first.probability.value, rng)
    # Chains in windows need a gradient, and cannot cross to another mode.
    has_umbrella = event.target.density_gradient is not None
    has_umbrella &= in_far_modes.weight.sum() <= target_cov * first.probability.value / 3
    if not event.target.is_standard_normal:
        if (separate := SeparateModes(event, start.rows)).count > MOST_SEPARATE and pool is not None:
            steps.note(f"Level 0 holds {separate.count} separate modes, which is too many for importance sampling.")
            return replace((yield from _pooled(pool, target_cov, rng)), abandoned=Status.NO_EVIDENCE)
        if separate.count > 1:
            known, has_umbrella = known and separate.failures(known[0], rng), False
        if pool is not None and (others := failures_in_unvisited(event, far, first.probability.value, rng)):
            known, has_umbrella = known + others, False
        steps.note(f"Modes that level 0 holds: {max(separate.count, 1)}. Others that were found: {len(far.modes)}.")
        steps.begin("evidence")
        yield Progress(0.0, "measuring the evidence")
        # Windows seldom reach a discrete variable's rare values, so the whitened density then gets every chance.
        is_choosy = has_umbrella and event.target.discrete is None
        space = whitened_space(event, start.rows, first, settings, target_cov, is_choosy, rng)
        steps.note(
            f"Measured the posterior's normalising constant to a c.o.v. of {space.own_cov:.2g}."
            if space.is_normalised
            else "Given up: no mixture fits the posterior closely enough to measure its normalising constant."
        )
    steps.begin("search")
    yield Progress(0.0, "searching for other failure regions")
    sampler = ImportanceSampler(space, first, pool, target_cov, rng, start.warnings)
    sampler.add_known(known)
    sampler.search(early_points(first.runs[0], rng), in_far_modes)
    if sampler.regions.is_empty:
        steps.note(given_up(Status.NOTHING_FOUND, event.budget))
        return first.stopped_by(Status.NOTHING_FOUND)
    steps.note(
        "Looked for failure regions that the levels miss, "
        + ("and finished." if sampler.has_searched else "until its share of the calls was used up.")
    )

    doubt: Status | None = Status.NO_EVIDENCE
    if space.is_normalised:
        steps.begin("importance sampling")
        if sampler.is_final(doubt := (yield from sampler.measure())):
            return _noted(sampler.estimate(doubt), event)
        assert doubt is not None
        steps.note(given_up(doubt, event.budget))
    if isinstance(space, WhitenedSpace) and has_umbrella:
        steps.begin("umbrella sampling")
        ranked = yield from by_umbrella(event, space, start, sampler, settings.chains)
        if isinstance(ranked, Estimate):
            return _noted(ranked, event)
        steps.note(given_up(doubt := ranked, event.budget))
    assert doubt is not None
    if pool is not None:
        steps.begin("pooled runs")
    estimate = yield from _by_pooling(sampler, doubt)
    return sampler.with_budget_note(checked_for_far_modes(estimate, event, target_cov, rng))


def _by_pooling(sampler: ImportanceSampler, doubt: Status) -> Stages[Estimate]:
    """Pooled runs, checked against what the search and the importance draws did find."""
    pool, target_cov = sampler.pool, sampler.target_cov
    if pool is None:
        if sampler.best is None:
            return sampler.first.stopped_by(Status.NOT_MEASURED)
        return sampler.estimate(doubt).stopped_by(Status.NO_LEVELS_TO_COMPARE)
    found = sampler.rough_failures()
    pooled = replace(_noted((yield from pool.finish(target_cov)), pool.event), abandoned=doubt)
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
