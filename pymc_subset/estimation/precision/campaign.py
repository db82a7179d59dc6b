"""Importance sampling from start to end: learn a proposal, measure with it, and check that it can be trusted."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_subset.estimation.estimate import Estimate, Task
from pymc_subset.estimation.precision.atlas import Atlas
from pymc_subset.estimation.precision.draws import Draws, early_draws, failure_draws, independent_draws
from pymc_subset.estimation.precision.importance import Sample, equally_weighted, merge_failures
from pymc_subset.estimation.precision.learning import Learner
from pymc_subset.estimation.precision.pooling import Pool
from pymc_subset.estimation.precision.proposal import Density
from pymc_subset.estimation.precision.purse import Purse
from pymc_subset.estimation.precision.search import USUAL_TARGET, Search
from pymc_subset.estimation.precision.subspace import FULL_RANK
from pymc_subset.estimation.variance import Probability

_PILOTS = (400, 500, 1000, 1000, 2000, 2000, 4000, 4000, 8000, 8000)
_LEAST_DRAWS = 900
_ATTEMPTS = 4
_LEAST_EFFECTIVE = 30
_LEAST_DOF = 6.0


class Campaign:
    """One attempt at a target c.o.v. in standard normal space, with pooling to fall back on.

    The answer comes only from draws made after the proposal was fixed, so learning cannot bias it.
    """

    def __init__(
        self, task: Task, first: Estimate, pool: Pool | None, target_cov: float, rng: np.random.Generator
    ) -> None:
        self.task, self.first, self.pool, self.target_cov, self.rng = task, first, pool, target_cov, rng
        self.purse = Purse(task)
        self.atlas = Atlas(self.purse, rng)
        self.learner = Learner(self.atlas)
        self.samples: list[Sample] = []
        # The failures of a subset run, weighted by its estimate: they show where the proposal must reach.
        self.witnesses = None if pool is None else failure_draws(first.runs[0])
        self.cov = min(target_cov, USUAL_TARGET)
        self.pooling_cost = 1000 / self.cov**2 if pool is None else pool.cost(self.cov)

    def run(self) -> Estimate:
        # Pooling may be needed after all, so learning must be cheap beside it. In few dimensions it rarely is.
        allowance = max(0.1 * self.pooling_cost, 16_000 if self.atlas.dim <= FULL_RANK else 6000)
        is_cramped = self.purse.allow(allowance) < allowance
        if self.witnesses is not None:
            self.atlas.add(self.witnesses, self.first.probability.value)
        has_searched = Search(self.atlas, self.cov, early_draws(self.first.runs[0], self.rng)).run()
        if self.atlas.is_empty:
            searched = "A search with widely scattered draws found no failure either."
            return replace(self.first, message=f"{self.first.message} {searched}")

        estimate = self._estimate()
        if not is_cramped or (has_searched and estimate.converged) or "max_evals" in estimate.message:
            return estimate
        skimped = "learn where the failures are" if has_searched else "finish the search for other failure regions"
        note = f"max_evals={self.task.budget:.0f} left too few calls to {skimped}; raise it to go on."
        return replace(estimate, converged=False, message=f"{estimate.message} {note}")

    def _estimate(self) -> Estimate:
        doubt = "no calls were left to learn a proposal"
        for _ in range(_ATTEMPTS):
            if not self._learn():
                break
            if (doubt := self._measure()) == "":
                return self._conclude(self.samples[-1], None)
            if not self.purse.left() or self.purse.spare() < _PILOTS[0]:
                break
        return self._fall_back(doubt)

    def _learn(self) -> bool:
        """Draw and refit until that no longer pays. False if there is no failure to go on with."""
        previous = math.inf
        for done, size in enumerate(_PILOTS, 1):
            size = min(size, self.purse.spare() if self.samples else self.purse.left() // 3)
            if size < (200 if self.samples else 30):
                break
            self.task.report(0.1, "fitting the importance density")
            sample = self._new_sample()
            sample.extend(size, self.rng)
            if not sample.effective_size:
                continue
            self.learner.refit(merge_failures(self.samples[-4:]), sample.failures())
            if sample.effective_size > 3 and len(heavy := sample.heavy(max(0.1, 8 / size))):
                self.atlas.explore(heavy)
                continue
            variance = max(sample.relative_variance, self._recalled_variance())
            cheap = variance / self.cov**2 < 5 * size
            stalled = variance > 0.75 * previous and variance / self.cov**2 < 20 * size
            is_good = sample.effective_size >= _LEAST_EFFECTIVE and (cheap or stalled)
            # By the third pilot, a region that is still uncovered is not going to be learnt from the draws.
            has_news = (is_good or done >= 3) and self.learner.audit()
            if is_good and not has_news:
                break
            previous = variance
        return any(sample.effective_size for sample in self.samples)

    def _measure(self) -> str:
        """Draw from the proposal as it stands until the target is met. Returns what went wrong, if anything."""
        pilot = next(sample for sample in reversed(self.samples) if sample.effective_size)
        limit = self.pooling_cost * (3 if self._levels_are_low() else 0.7)
        if pilot.relative_variance / self.cov**2 > limit or pilot.effective_size < 5:
            self.purse.learning_ends = 0
            return "its weights were too uneven"
        least, unreached = self._witness(self.learner.proposal())
        if least > limit or least > 5 * max(pilot.relative_variance / self.cov**2, _LEAST_DRAWS):
            self.atlas.explore(unreached)
            if least > limit or self.purse.spare() >= _PILOTS[0]:
                return "it did not reach all the failures that the levels found"

        least = max(least, _LEAST_DRAWS, 0.8 * self._recalled_variance() / self.target_cov**2)
        if least > limit:
            return "its weights were too uneven"
        sample = self._new_sample()
        # The first batch is sized from the pilot, so that stopping seldom depends on the draws themselves.
        wanted = max(least, 0.8 * pilot.relative_variance / self.target_cov**2)
        while count := min(math.ceil(wanted - sample.count), sample.batch_limit, self.purse.left()):
            sample.extend(count, self.rng)
            if not sample.effective_size:
                return "its draws missed the failures"
            probability = sample.probability()
            self.task.report(min(self.target_cov / probability.cov, 1) ** 2, f"c.o.v. {probability.cov:.3f}")
            needed = max(least, sample.count * (probability.cov / self.target_cov) ** 2)
            if probability.dof < _LEAST_DOF and probability.cov > self.target_cov / 2:
                needed = max(needed, 1.3 * sample.count)
            if sample.count >= needed:
                return ""
            if needed > 2.5 * wanted and self.purse.spare() >= 4 * _PILOTS[0]:
                self.atlas.explore(sample.heavy(self.target_cov))
                return "its weights were too uneven"
            if needed > 1.5 * limit and sample.count > limit / 10:
                return "its weights were too uneven"
            wanted = max(min(1.1 * needed, 2 * max(sample.count, wanted)), sample.count + 100)
        return "max_evals was used up"

    def _witness(self, proposal: Density) -> tuple[float, Draws]:
        """The draws that it takes to see nearly all that the levels saw, and the witnesses hardest to see.

        Weights can look fine while a part of the failures is never drawn. Failures from a subset run show that
        part by their huge weights, provided that the proposal was not just fitted to these very points.
        """
        if self.pool is not None and not self.atlas.is_simple:
            levels = self.pool.add_run(self.task.draws) if self.purse.left() > 4 * self.pool.run_cost else None
            if levels is not None and levels[-1].probability > 0:
                self.witnesses = failure_draws(levels)
        if self.witnesses is None:
            return 0.0, independent_draws(np.empty((0, self.atlas.dim)), np.empty(0))
        witnesses = self.witnesses
        rarity = -proposal.log_ratio(witnesses.position) - math.log(self.atlas.mass)
        order = np.argsort(-rarity)
        share = np.cumsum(witnesses.weight[order]) / max(self.atlas.mass, witnesses.weight.sum())
        spared = np.count_nonzero(share <= 0.4 * self.cov)
        least = 3 * math.exp(min(rarity[order[spared]], 100)) if spared < len(order) else 0.0
        return least, witnesses.take(np.flatnonzero(rarity > min(math.log(100), rarity[order[0]] - 1e-9)))

    def _recalled_variance(self) -> float:
        """The relative variance of a draw from the proposal, judging by the failures of all recent samples.

        Starting afresh after a heavy weight, until a sample happens to have none, would give a confident answer
        that is too low. This keeps such a weight in the account until the proposal covers its place.
        """
        failures = merge_failures(self.samples)
        mass = failures.weight.sum()
        rarity = np.exp(np.minimum(-self.learner.proposal().log_ratio(failures.position) - math.log(mass), 100))
        return float(failures.weight @ rarity / mass - 1)

    def _new_sample(self) -> Sample:
        del self.samples[:-5]
        self.samples.append(Sample(self.task, self.learner.proposal(), self.atlas.mass))
        return self.samples[-1]

    def _levels_are_low(self) -> bool:
        """Whether the importance draws show clearly more probability than the levels do."""
        best = self._best_sample()
        return self.pool is None or (best is not None and _excess(best.probability(), self.pool.probability()) > 1)

    def _best_sample(self) -> Sample | None:
        """The latest sample that is about as precise as any."""
        most = max((sample.effective_size for sample in self.samples), default=0.0)
        return next((each for each in reversed(self.samples) if each.effective_size > most / 2), None)

    def _fall_back(self, doubt: str) -> Estimate:
        best, pool = self._best_sample(), self.pool
        out_of_calls = self.task.out_of_calls
        if best is not None and doubt == "max_evals was used up" and best.effective_size >= _LEAST_EFFECTIVE:
            return self._conclude(best, out_of_calls)
        if pool is None:
            if best is None:
                found = "A search did find failures, so do not rely on that bound, but could not measure them."
                return replace(self.first, message=f"{self.first.message} {found}", warnings=(found,))
            return self._conclude(best, f"{doubt}, and the levels reach no failure, so pf may be far higher")
        estimate = pool.finish(self.target_cov)
        estimate = replace(estimate, message=f"{estimate.message} Importance sampling was given up: {doubt}.")
        if best is None or not self._levels_miss_a_region(best, estimate):
            return estimate
        warning = (
            f"The levels give pf = {estimate.probability.value:.3g} but miss failures that the search found, and "
            f"importance sampling gives {best.value:.3g} but could not be made reliable. pf may be higher "
            "than both."
        )
        if best.value > estimate.probability.value:
            estimate = self._conclude(best, doubt)
        return with_missed_region(estimate, warning)

    def _levels_miss_a_region(self, best: Sample, pooled: Estimate) -> bool:
        missed = best.value * self.atlas.missed_share(best.failures(), pooled.failure_position)
        return missed > self.target_cov * pooled.probability.value or (
            _excess(best.probability(), pooled.probability) > 1
        )

    def _conclude(self, sample: Sample, obstacle: str | None) -> Estimate:
        probability = sample.probability()
        message = (
            f"Measured by importance sampling, with {sample.count} draws around the failures that the levels "
            f"and a wider search found, to a c.o.v. of {probability.cov:.2g}"
        )
        position, value = equally_weighted(merge_failures([*self.samples[-2:-1], sample]), self.rng)
        return Estimate(
            probability,
            self.task.threshold,
            converged=obstacle is None,
            message=f"{message}." if obstacle is None else f"{message}, but did not converge: {obstacle}.",
            estimator="importance",
            runs=self.first.runs,
            failure_position=position,
            failure_value=value,
            weighted=sample.weighted(),
            warnings=self._disagreement(probability),
        )

    def _disagreement(self, measured: Probability) -> tuple[str, ...]:
        if self.pool is None:
            if "is flat there" not in self.first.message:
                return ()
            return (
                "The levels reached no failure, and only the search found some. The levels and their summary do "
                "not describe the failures, and a region too small for the search to hit would have been missed.",
            )
        levels = self.pool.probability()
        excess = _excess(measured, levels)
        both = f"The levels give pf = {levels.value:.3g} and importance sampling {measured.value:.3g}."
        if excess > 1:
            return (f"{both} The levels probably missed a failure region; the answer includes it, but they do not.",)
        if excess < -1:
            return (f"{both} Either the chains mix poorly or the answer is too low; check it with more draws.",)
        return ()


def with_missed_region(estimate: Estimate, finding: str) -> Estimate:
    """The estimate, no longer converged, with what was found and what to do about it."""
    warning = (
        f"{finding} Rescale the limit state so that it falls towards every failure mode, or estimate each mode alone."
    )
    message, warnings = f"{estimate.message} {warning}", (*estimate.warnings, warning)
    return replace(estimate, converged=False, message=message, warnings=warnings)


def _excess(one: Probability, other: Probability) -> float:
    """The log of the ratio, in units of what chance gives about once in a thousand times."""
    reach = [special.stdtrit(each.dof + 2, 0.9995) * math.sqrt(math.log1p(each.cov**2)) for each in (one, other)]
    return math.log(one.value / other.value) / max(math.hypot(*reach), 1e-9)
