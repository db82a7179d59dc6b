"""Importance sampling on the ranks of umbrella draws, for a posterior that no mixture fits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_subset.estimation.estimate import Estimate, Progress, RareEvent, Stages
from pymc_subset.estimation.importance.sampler import ImportanceSampler
from pymc_subset.estimation.importance.spaces import finest_cov
from pymc_subset.estimation.levels import Start
from pymc_subset.estimation.posterior.ranked import RankedSpace
from pymc_subset.estimation.posterior.reaction import confirmed_regions, reaction_coordinates
from pymc_subset.estimation.posterior.umbrella import UmbrellaSampler
from pymc_subset.estimation.posterior.whitened import WhitenedSpace
from pymc_subset.estimation.starts.mcmc import divergence_warnings
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.weighted_points import Points

# Each time that the umbrella's draws turn out too few, they are made more and the importance sample is drawn anew.
_UMBRELLA_ROUNDS = 4
# A reaction coordinate is tried on draws good for this c.o.v., and taken if the weights' relative variance is lower.
_ROUGH_COV, _GOOD_COORDINATE = 0.3, 12
# A shift of this many standard deviations in a discrete coordinate is to a value that the chains seldom take.
_RARE_SHIFT = 2.0


def by_umbrella(
    event: RareEvent, space: WhitenedSpace, start: Start, searched: ImportanceSampler, chains: int
) -> Stages[Estimate | Status]:
    """Measure on the ranks of umbrella draws, towards the regions that were found. Or say why not."""
    target, first, target_cov, rng = event.target, searched.first, searched.target_cov, searched.regions.rng
    regions = [space.restored(region) for region in searched.regions.typical_failures()]
    if not regions:
        return Status.NOT_MEASURED
    yield Progress(0.1, "umbrella sampling of the posterior's tail")
    needs_rare_values = any(_needs_a_rare_value(event, space, region, regions[0]) for region in regions[1:])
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
        sampler.add_known([failures])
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
    estimate = yield from _refine_umbrella(sampler, ranked, failures)
    if not needs_rare_values or isinstance(estimate, Status):
        return estimate
    return estimate.stopped_by(
        Status.MISSED_REGION,
        "The search found failures at rare values of a discrete variable that the data bear on, and the draws leave "
        "those out, so pf may be far too low. Run once for each value and weight the results, or sum the variable "
        "out with pm.Mixture.",
    )


def _needs_a_rare_value(event: RareEvent, space: WhitenedSpace, region: Points, main: Points) -> bool:
    """Whether many of a region's failures have a discrete coordinate where the bulk and the main region have none."""
    if (columns := event.target.discrete) is None:
        return False
    own, usual = (space.whitening.whiten(each.position)[:, columns] for each in (region, main))
    is_beyond = (own > np.maximum(usual.max(axis=0), _RARE_SHIFT)) | (own < np.minimum(usual.min(axis=0), -_RARE_SHIFT))
    return bool(is_beyond.any(axis=1).mean() > 0.3)


def _refine_umbrella(sampler: ImportanceSampler, ranked: RankedSpace, failures: Points) -> Stages[Estimate | Status]:
    target_cov, umbrella, growth = sampler.target_cov, ranked.sampler, 1.0
    for _ in range(_UMBRELLA_ROUNDS):
        yield Progress(0.3, "umbrella sampling of the posterior's tail")
        failures = sampler.failures_so_far() or failures
        is_covered = ranked.cover(failures, max(target_cov, finest_cov(ranked.event.budget)), growth)
        if not is_covered and not ranked.is_usable:
            return Status.SLOW_CHAINS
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
