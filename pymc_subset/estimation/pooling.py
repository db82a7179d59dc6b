"""The mean of independent subset runs, which needs nothing of the problem but that the levels work."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pymc_subset.estimation.budget import OUT_OF_REACH, OutOfBudget
from pymc_subset.estimation.diagnosis import lag_warnings
from pymc_subset.estimation.draws import Draws, failures_of
from pymc_subset.estimation.estimate import MOST_FAILURES, Estimate, Progress, RareEvent, Stages
from pymc_subset.estimation.levels import Level, Start, climb
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.subset import SubsetSettings
from pymc_subset.estimation.variance import Probability, family_errors, product_probability

# Memory: a run has at most this many numbers or draws a level, and all runs keep so many values.
_RUN_NUMBERS, _MAX_DRAWS, _KEPT_DRAWS = 3_000_000, 50_000, 2_000_000
# A smaller run has too few chains to be worth its bias.
_LEAST_DRAWS = 100
# The variance is only roughly known at first, so a run goes this part of the way, multiplies the draws by no more
# than that, and adds at least the last share.
_PART_OF_THE_WAY, _MOST_GROWTH, _LEAST_GROWTH = 0.6, 8, 0.04
# An error bar with fewer degrees of freedom is too uncertain to stop on, unless it rests on more runs than this.
_ENOUGH_DOF, _ENOUGH_RUNS = 20, 3
_VARIANCE_A_LEVEL = 22.0
"""What a level typically adds to the squared c.o.v., times its number of draws."""
# Runs that need this many times the typical draws are given up.
_PATIENCE = 50


class Pool:
    """Subset runs to one threshold, each counting in proportion to its draws.

    Thresholds that are picked from a run's own draws bias it upward by about levels over draws, and averaging
    does not remove that. So all runs after the first reuse its thresholds, which makes them unbiased, and the
    first one's share shrinks with the square of the c.o.v.
    """

    def __init__(
        self,
        event: RareEvent,
        settings: SubsetSettings,
        first: Estimate,
        start: Start,
        calls: int,
        rng: np.random.Generator,
    ) -> None:
        self.event, self.settings, self.first, self.rng, self.shared = event, settings, first, rng, start.shared
        levels = first.runs[0]
        self.thresholds = [level.threshold for level in levels]
        self.runs: list[list[Level]] = []
        self.failures = Draws.none(event.target.dim)
        self._sizes: list[int] = []
        self._results: list[Probability] = []
        self._evidence: list[tuple[float, int]] = []
        self._warnings: dict[str, None] = {}
        self._family_errors, self._own_squares = np.zeros(0), 0.0
        self._record(levels, start)
        self._calls_a_draw = max(calls, 1) / self._sizes[0]

    @property
    def run_cost(self) -> float:
        return self._calls_a_draw * self.settings.draws

    def cost(self, target_cov: float) -> float:
        """About how many calls pooling would need in all, judging by the first run and by experience."""
        typical = _VARIANCE_A_LEVEL * (len(self.thresholds) - 0.5)
        return self._calls_a_draw * math.sqrt(typical * max(self._unit_variance(), typical / 4)) / target_cov**2

    def add_run(self, draws: int) -> list[Level] | None:
        """Make and count one more run, or none if the budget runs out."""
        event, settings = self.event, self.settings
        try:
            start = settings.draw_start(draws, self.rng)
            value = event.target.limit_state(start.rows)
            mover = settings.mover(event.target, start)
            levels = list(
                climb(start, value, mover, lambda *_: event.threshold, draws, settings.p0, self.rng, self.thresholds)
            )
        except OutOfBudget:
            return None
        self._record(levels, start)
        return levels

    def finish(self, target_cov: float) -> Stages[Estimate]:
        """Add runs until the target is met, or cannot be."""
        usual, obstacle = self.settings.draws, None
        largest = max(usual, min(_RUN_NUMBERS // self.event.target.dim, _MAX_DRAWS))
        while obstacle is None and not self._is_done(target_cov):
            total, (variance, floor) = sum(self._sizes), self._variance()
            done = min(target_cov**2 / variance, 1.0) if variance else 0.0
            yield Progress(done, f"pooling, c.o.v. {variance**0.5:.3f}", lambda: self._conclude(None))
            own = variance - floor
            wanted = total * (own / max(target_cov**2 - floor, floor / 5, target_cov**2 / 10) - 1)
            wanted = min(wanted if wanted < total / 2 else _PART_OF_THE_WAY * wanted, _MOST_GROWTH * total)
            draws = math.ceil(min(max(wanted, _LEAST_GROWTH * total, usual), largest) / 20) * 20
            # Bounces make the calls of a run vary, and a run that is cut short is lost.
            draws = min(draws, int(0.98 * self.event.budget.left() / max(self._calls_a_draw, 1)) // 20 * 20)
            if floor > 0.9 * target_cov**2 and own < floor / 4:
                obstacle = Status.SHARED_START
            elif self.cost(target_cov) > OUT_OF_REACH and not self.event.budget.is_limited:
                return replace(self._conclude(Status.OUT_OF_REACH), needed_calls=self.cost(target_cov))
            elif total > _PATIENCE * _VARIANCE_A_LEVEL * len(self.thresholds) / target_cov**2:
                obstacle = Status.POOR_MIXING
            elif draws < _LEAST_DRAWS or self.add_run(draws) is None:
                obstacle = Status.MAX_EVALS
        return self._conclude(obstacle)

    def probability(self) -> Probability:
        if len(self._results) == 1:
            return self._results[0]
        dof = sum(result.dof - 1 for result in self._results if result.value > 0)
        if self.shared:
            dof = min(dof, int(np.count_nonzero(self._family_errors)) - 1)
        return Probability(self._mean(), math.sqrt(self._variance()[0]), max(float(dof), 1.0))

    def _is_done(self, target_cov: float) -> bool:
        probability = self.probability()
        return probability.cov <= target_cov and (probability.dof >= _ENOUGH_DOF or len(self._sizes) > _ENOUGH_RUNS)

    def _mean(self) -> float:
        return float(np.average([result.value for result in self._results], weights=self._sizes))

    def _unit_variance(self) -> float:
        return self._variance()[0] * sum(self._sizes)

    def _variance(self) -> tuple[float, float]:
        """The squared c.o.v., and the part of it that all runs have in common."""
        share = np.array(self._sizes) / sum(self._sizes)
        value = np.array([result.value for result in self._results]) / self._mean()
        # A run's errors are centred on its own mean, so those of a few families fall short, as a sample
        # variance does without Bessel's correction.
        within = np.array([result.cov**2 * (1 + 1 / max(result.dof - 2, 1)) for result in self._results])
        variance, overlap = float((share * value) ** 2 @ within), float(share @ share)
        if len(share) == 1:
            return self._results[0].cov ** 2, 0.0
        # Runs can differ by more than each can see from inside. Their scatter counts as far as it is known.
        between = float(share @ (value - 1) ** 2) / (len(share) - 1)
        variance += max(between - variance, 0) * (len(share) - 1) / (len(share) + 9)
        if not self.shared:
            return variance, 0.0
        families = max(int(np.count_nonzero(self._family_errors)), 2)
        scale = (sum(self._sizes) * self._mean() / self.first.probability.value) ** 2 * (1 - 1 / families)
        common = max(float(self._family_errors @ self._family_errors) - self._own_squares, 0.0) / scale
        return variance + common, min(common / (1 - overlap), variance + common)

    def _record(self, levels: list[Level], start: Start) -> None:
        size = levels[-1].value.size
        result = product_probability(levels)
        if result.misses:
            result = Probability(0.0, 0.0, 1.0)
        elif self.shared:
            errors = family_errors(levels) * size * result.value / self.first.probability.value
            self._family_errors = np.pad(self._family_errors, (0, max(len(errors) - len(self._family_errors), 0)))
            self._family_errors[: len(errors)] += errors
            self._own_squares += float(errors @ errors)
        if result.value > 0:
            self._add_failures(failures_of(levels).scaled_to(size * result.value))
        if not self._sizes:
            self.runs.append(levels)
        elif sum(self._sizes) * len(self.thresholds) < _KEPT_DRAWS:
            empty = [np.empty((*level.value.shape, 0)) for level in levels]
            self.runs.append([replace(lv, position=none, stats={}) for lv, none in zip(levels, empty, strict=True)])
        self._sizes.append(size)
        self._results.append(result)
        if len(self._warnings) < 3:
            self._warnings |= dict.fromkeys(start.warnings)
        if start.log_evidence is not None:
            self._evidence.append((start.log_evidence, size))

    def _add_failures(self, new: Draws) -> None:
        """Keep as many of the old and the new failures as can stand in the right proportion without repeats."""
        both = Draws.joined([self.failures, new])
        count = min(MOST_FAILURES, max(both.mass / both.weight.max(), len(self.failures)))
        kept = both.resampled(int(count + 1e-6), self.rng)
        self.failures = replace(kept, family=np.unique(kept.family, return_inverse=True)[1])

    def _conclude(self, obstacle: Status | None) -> Estimate:
        probability, runs = self.probability(), len(self._sizes)
        log_evidence = None
        if self._evidence:
            logs, sizes = np.array(self._evidence).T
            log_evidence = float(np.logaddexp.reduce(logs + np.log(sizes / sizes.sum())))
        # Pooling cures a collapsed ancestry, and it measures the harm of poor mixing, unless it was cut short.
        warnings = (
            *self._warnings,
            *lag_warnings(self.event.target, self.runs[0]),
            *(self.first.warnings if obstacle else ()),
        )
        return Estimate(
            probability,
            self.event.threshold,
            obstacles=() if obstacle is None else (obstacle,),
            estimator="pooled" if runs > 1 else "subset",
            runs=self.runs,
            failures=self.failures.scaled_to(probability.value),
            warnings=tuple(dict.fromkeys(warnings)),
            log_evidence=log_evidence,
            count=runs,
        )
