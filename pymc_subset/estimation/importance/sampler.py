"""Search, learning and measurement in one standard space."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_subset.estimation.budget import LearningBudget
from pymc_subset.estimation.estimate import Estimate, Progress, Stages
from pymc_subset.estimation.importance.adaptation import AdaptiveProposal
from pymc_subset.estimation.importance.measurement import Checks, learn_and_measure
from pymc_subset.estimation.importance.pilots import LEAST_EFFECTIVE, run_pilots
from pymc_subset.estimation.importance.sample import ImportanceSample, merge_failures
from pymc_subset.estimation.importance.spaces import StandardSpace
from pymc_subset.estimation.importance.verdict import excess, importance_estimate
from pymc_subset.estimation.pooling import Pool
from pymc_subset.estimation.proposals.subspace import FULL_RANK
from pymc_subset.estimation.search.exploration import USUAL_TARGET, Search
from pymc_subset.estimation.search.regions import FailureRegions
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.weighted_points import Points, failure_points, join

# Pooling may be needed after all, so learning gets a share of its cost, but at least the calls below. In few
# dimensions pooling is rarely needed, and learning may take longer.
_LEARNING_SHARE = 0.1
_LEARNING_IN_FEW_DIMS, _LEARNING_IN_MANY_DIMS = 16_000, 6000
# Importance sampling may take this share of pooling's calls, or the second if the levels are seen to be too low.
_SHARE_OF_POOLING, _SHARE_OF_LOW_POOLING = 0.7, 3
# The calls of pooling, times the squared c.o.v., where the levels reached no failure to judge by.
_USUAL_POOLING = 1000
# Where the standard normal stands in for the density, more rounds of the search mostly find its own artefacts.
_SEARCH_ALONE = 2800
_LEARNING_BESIDE_A_BETTER_WAY = 9000
_ROUGH_DRAWS = 1500


class ImportanceSampler:
    """``first`` is the first subset run, ``pool`` makes more, and ``warnings`` are those of their level 0.

    Points that it takes or gives have the original coordinates, unless that is said to be otherwise.
    """

    def __init__(
        self,
        space: StandardSpace,
        first: Estimate,
        pool: Pool | None,
        target_cov: float,
        rng: np.random.Generator,
        warnings: tuple[str, ...],
    ) -> None:
        self.space, self.first, self.pool, self.target_cov, self._warnings = space, first, pool, target_cov, warnings
        cov, event = min(target_cov, USUAL_TARGET), space.event
        self._pooling_cost = _USUAL_POOLING / cov**2 if pool is None else pool.cost(cov)
        least = _LEARNING_IN_FEW_DIMS if event.target.dim <= FULL_RANK else _LEARNING_IN_MANY_DIMS
        calls = max(_LEARNING_SHARE * self._pooling_cost, least) if space.is_normalised else _SEARCH_ALONE
        if space.most_variance < math.inf:
            calls = min(calls, _LEARNING_BESIDE_A_BETTER_WAY)
        learning = LearningBudget(event.budget, calls)
        self.regions = FailureRegions(event, learning, rng)
        self.proposal = AdaptiveProposal(self.regions)
        self.has_searched = False
        self._known: Points | None = None

    @property
    def best(self) -> ImportanceSample | None:
        return self.proposal.best_sample()

    def add_known(self, regions: Sequence[Points]) -> None:
        """Failures that the proposal must reach, with weights that sum to each region's probability."""
        regions = [self.space.points(region) for region in regions]
        for region in regions:
            self.regions.add(region, float(region.weight.sum()))
        if regions:
            self._known = regions[0] if len(regions) == 1 else join(regions)

    def search(self, seen: Points, found: Points) -> None:
        """Among those ``seen`` there may be near misses. The weights of those already ``found`` are probabilities."""
        if len(found):
            self.regions.add_weighted(self.space.points(found))
        seen = replace(seen, position=self.space.standardise(seen.position))
        self.has_searched = Search(self.regions, min(self.target_cov, USUAL_TARGET), seen).run()

    def learn(self, pilots: int) -> Stages[bool]:
        return (yield from run_pilots(self.proposal, USUAL_TARGET, pilots))

    def measure(self, afresh: bool = False) -> Stages[Status | None]:
        """Returns what went wrong. ``afresh`` leaves out the samples so far, as the space has changed under them."""
        if afresh:
            self.proposal.samples.clear()
        yield Progress(0.1, "fitting the importance density", self._best_so_far)
        checks = Checks(self._failures_to_reach, self._most_draws)
        return (
            yield from learn_and_measure(self.proposal, checks, self.target_cov, self.space.sample_cov(self.target_cov))
        )

    def is_final(self, doubt: Status | None) -> bool:
        """Whether the importance estimate is the answer in spite of this doubt, as nothing else would do better."""
        is_usable = self.best is not None and self.best.effective_size >= LEAST_EFFECTIVE
        return doubt is None or (doubt in (Status.MAX_EVALS, Status.OUT_OF_REACH) and is_usable)

    def estimate(self, doubt: Status | None) -> Estimate:
        estimate = self._estimate(self.proposal.samples[-1] if doubt is None else self.best)
        if doubt is None and self.space.own_cov > self.target_cov / 2 and estimate.probability.cov > self.target_cov:
            doubt = Status.OUT_OF_REACH
        needed = estimate.count * (estimate.probability.cov / self.target_cov) ** 2
        return self.with_budget_note(
            estimate if doubt is None else replace(estimate.stopped_by(doubt), needed_calls=needed)
        )

    def with_budget_note(self, estimate: Estimate) -> Estimate:
        is_whole = self.has_searched and estimate.converged
        if not self.regions.learning.is_cut or is_whole or Status.MAX_EVALS in estimate.obstacles:
            return estimate
        return estimate.stopped_by(Status.MAX_EVALS_IN_LEARNING if self.has_searched else Status.MAX_EVALS_IN_SEARCH)

    def failures_so_far(self) -> Points | None:
        return None if self.best is None else self.space.restored(merge_failures(self.proposal.samples[-3:]))

    def rough_failures(self) -> Points | None:
        """Weighted failures in standard coordinates, which show roughly how probable each region is."""
        sample = self.best
        if not self.space.is_normalised and self.regions.event.budget.left() > 10 * _ROUGH_DRAWS:
            sample = ImportanceSample(self.regions.event, self.proposal.density(), self.regions.mass)
            sample.extend(_ROUGH_DRAWS, self.regions.rng)
        return self.space.reweighted(sample.failures()) if sample is not None and sample.effective_size else None

    def _estimate(self, sample: ImportanceSample | None) -> Estimate:
        assert sample is not None
        levels = self.first.probability if self.pool is None else self.pool.probability()
        estimate = importance_estimate(sample, self.proposal, self.space, self.first, levels)
        return replace(estimate, warnings=(*self._warnings, *estimate.warnings))

    def _best_so_far(self) -> Estimate:
        return self._estimate(self.best) if self.is_final(Status.MAX_EVALS) else self.first

    def _failures_to_reach(self) -> Points | None:
        """A fit in many directions may have memorised the failures that it was made from, so it meets new ones."""
        pool, regions = self.pool, self.regions
        is_cheap = pool is not None and pool.event.target.is_standard_normal
        if pool is not None and is_cheap and not regions.is_simple and regions.event.budget.left() > 4 * pool.run_cost:
            levels = pool.add_run(pool.settings.draws)
            if levels is not None and levels[-1].probability > 0:
                self._known = failure_points(levels)
        return self._known

    def _most_draws(self) -> float:
        best, pool = self.best, self.pool
        are_low = pool is None or (best is not None and excess(best.probability(), pool.probability()) > 1)
        most = self._pooling_cost * (_SHARE_OF_LOW_POOLING if are_low else _SHARE_OF_POOLING)
        return min(most, self.space.most_variance / min(self.target_cov, USUAL_TARGET) ** 2)
