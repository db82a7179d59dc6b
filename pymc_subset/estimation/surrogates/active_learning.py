"""The order of the work: learn where the sign is in doubt, explore, check with fresh calls, and measure.

In few inputs the calls follow from the seed alone until the budget is nearly used, so a larger budget makes the same
ones first.
"""

from __future__ import annotations

import math
from functools import partial

from pymc_subset.estimation.estimate import Estimate, Progress, Stages, as_part, complete
from pymc_subset.estimation.messages import of_free_sampling
from pymc_subset.estimation.status import SHORT_OF_CALLS, Status
from pymc_subset.estimation.surrogates.correction import Correction, calls_needed
from pymc_subset.estimation.surrogates.emulator import FEW_INPUTS
from pymc_subset.estimation.surrogates.expensive import Calls, ExpensiveFunction
from pymc_subset.estimation.surrogates.population import Population
from pymc_subset.estimation.surrogates.substitute import Substitute, SurrogateTask
from pymc_subset.estimation.surrogates.teacher import LEAST_CHECK, Teacher

# The shares of the target c.o.v. that are left to measuring on the surrogate, and that the check aims for.
_MEASURING_SHARE, _CHECKING_SHARE = 0.4, 0.7
_ROUGH_COV = 0.1
# A check begins once it is likely to need no more than this share of the calls so far.
_CHECK_SHARE = 0.3
# Learning ends when noise makes up this share of its error. To fewer points than these, a kink can look like noise.
_NOISE_SHARE, _POINTS_TO_TELL_NOISE = 0.7, 150
# A trend has learnt all it can when so many batches in a row have not paid for their calls.
_IDLE_BATCHES = 2
# So many calls beyond the initial design go to looking for a first failure.
_CALLS_WITHOUT_FAILURE = 150
_LEARNING_POPULATION, _CHECKING_POPULATION = 1500, 5000
_MOST_MEASUREMENTS = 3
# With so many calls left, sampling takes over from a surrogate that has not converged.
_CALLS_OF_SAMPLING = 10_000
# About the error of FORM, which is what a plane amounts to, on a curved mode.
_BENT_COV = 0.4
# A surrogate with a larger c.o.v. of its own is wrong in ways that it cannot tell. In more than a few inputs it is
# judged by that once this share of the calls is spent. The levels then take over, if they would have so many calls.
_POOR_COV, _TRIAL_SHARE, _LEAST_FOR_LEVELS = 3.0, 0.12, 150


class ActiveLearning:
    """``function`` is the event's limit state, less the threshold, and its likelihood if that calls a solver."""

    def __init__(self, task: SurrogateTask, function: ExpensiveFunction, may_give_up: bool) -> None:
        self._budget, self._target_cov = task.event.budget, task.target_cov
        self._substitute = Substitute(task, function)
        self._model, self._may_give_up = self._substitute.model, may_give_up
        self.teacher = Teacher(self._substitute, function, self._budget, task.rng)
        self._measured: tuple[int, Estimate] | None = None
        self._variances: list[float] = []
        self._measurements = 0

    def run(self) -> Stages[Estimate | Status]:
        """The answer, or why the remaining calls are better spent on sampling."""
        answer = yield from self._answer()
        can_sample = self._may_give_up and self._budget.left() >= _CALLS_OF_SAMPLING
        return answer.obstacles[0] if can_sample and isinstance(answer, Estimate) and answer.obstacles else answer

    def _answer(self) -> Stages[Estimate | Status]:
        teacher, substitute = self.teacher, self._substitute
        yield Progress(0.0, "the initial design")
        if not teacher.begin(self._can_give_up):
            return Status.NO_TREND
        for attempt in range(1, _MOST_MEASUREMENTS + 1):
            population, correction, obstacle = yield from self._learn_and_check()
            if correction is None and self._is_hopeless(population):
                return Status.POOR_SURROGATE
            measured = yield from self._measure(population, correction.cov if correction else math.inf)
            if not population.pf or substitute.covers(measured, population):
                break
            # The search on the surrogate found failures that the population, and so the calls, had not been near.
            self._measured = None
            if obstacle is not None or attempt == _MOST_MEASUREMENTS:
                obstacle = obstacle or Status.POOR_FIT
                break
        if not teacher.has_seen_failure:
            return substitute.without_failure(measured, obstacle if obstacle in SHORT_OF_CALLS else None)
        measured = substitute.reconciled(measured, population)
        if teacher.has_lost_a_mode():
            measured = measured.stopped_by(Status.MASKED_MODE)
        if correction is None:
            return substitute.corrected(measured, 1.0, population.own_cov, 0, obstacle)
        cov = math.hypot(correction.cov, _BENT_COV * teacher.has_bent_a_plane)
        return substitute.corrected(measured, correction.factor, cov, len(correction), obstacle)

    def _measure(self, population: Population, reached: float) -> Stages[Estimate]:
        """There is no use in measuring far more finely than the c.o.v. that the check has ``reached``, or can."""
        if self._measured is None or self._measured[0] != self._model.fits:
            self._budget.steps.begin("sampling on the surrogate")
            yield Progress(0.8, "measuring on the surrogate", partial(self._best, population))
            cov = _MEASURING_SHARE * max(self._target_cov, min(reached, _ROUGH_COV))
            checks = min(calls_needed(population.own_cov, cov), self.teacher.left()) * self._substitute.is_sampled
            stages = self._substitute.measure(cov, int(checks))
            self._measured = self._model.fits, (yield from as_part(stages, 0.8, 1.0))
            self._budget.steps.note(of_free_sampling(self._measured[1]))
            self._measurements += 1
        return self._measured[1]

    def _best(self, population: Population) -> Estimate:
        measured = complete(self._substitute.measure(None))
        if not self.teacher.has_seen_failure:
            return self._substitute.without_failure(measured, None)
        return self._substitute.corrected(measured, 1.0, population.own_cov, 0, None)

    def _learn_and_check(self) -> Stages[tuple[Population, Correction | None, Status | None]]:
        model, teacher = self._model, self.teacher
        while True:
            population = yield from self._learn()
            if not (population.pf and teacher.left()) or self._is_hopeless(population):
                return population, None, Status.POOR_FIT if teacher.spare() else Status.MAX_EVALS
            population, correction, calls = yield from self._check(population)
            if len(correction) and correction.cov <= self._allowed_cov():
                if not (surprises := teacher.explore_further(population)):
                    return population, correction, None if teacher.has_explored else Status.MAX_EVALS_IN_SEARCH
                calls = surprises + calls
            elif not teacher.left():
                fits = correction.overconfidence < 2 and correction.cov < 4 * self._target_cov
                is_short = fits and self._budget.max_evals < math.inf
                poor = Status.POOR_LIKELIHOOD if model.likelihood_error > population.own_cov / 2 else Status.POOR_FIT
                return population, correction, Status.MAX_EVALS if is_short else poor
            model.add(calls[: max(model.most_points - len(model), LEAST_CHECK)])
            model.fit()

    def _allowed_cov(self) -> float:
        """What the measurement leaves of the target for the check."""
        share = _MEASURING_SHARE
        if self._measured is not None and self._substitute.is_sampled:
            share = min(max(self._measured[1].probability.cov / self._target_cov, share), _CHECKING_SHARE)
        return self._target_cov * math.sqrt(1 - share**2)

    def _check(self, population: Population) -> Stages[tuple[Population, Correction, Calls]]:
        """Go on until the target is met, the calls run out, or more learning looks like the cheaper way."""
        model, teacher, substitute, steps = self._model, self.teacher, self._substitute, self._budget.steps
        correction, calls, measured_draws = Correction(model.has_trend), Calls.none(substitute.target.dim), None
        is_last = not teacher.spare() or self._is_learnt(population)
        if substitute.is_sampled:
            measured = yield from self._measure(population, population.own_cov / math.sqrt(teacher.left()))
            measured_draws = substitute.population_of(measured)
            is_last = not teacher.spare() or self._measurements >= _MOST_MEASUREMENTS
        while not len(correction) or (correction.cov > self._allowed_cov() and teacher.left()):
            population = measured_draws or substitute.draw(_CHECKING_POPULATION, keeps_offset=True)
            if not population.pf:
                break
            needed = calls_needed(population.own_cov, _CHECKING_SHARE * self._target_cov)
            if len(correction):
                needed = len(correction) * ((correction.cov / self._allowed_cov()) ** 2 - 1)
                # Another measurement on a sampled surrogate is slow, so only a surrogate that was wrong earns one.
                is_wrong = correction.overconfidence > 2 or model.likelihood_error > 2 * population.likelihood_error
                can_learn = not is_last and teacher.spare() and (is_wrong or not substitute.is_sampled)
                if can_learn and needed > len(correction) / 2:
                    break
            steps.begin("surrogate check")
            yield Progress(0.7, "checking the surrogate", partial(self._best, population))
            least = 4 if len(correction) else LEAST_CHECK
            most = (len(model) + len(correction)) / (1 + substitute.is_sampled * (not len(correction)))
            calls += teacher.check(correction, population, max(min(needed, most), least))
            steps.note(
                f"True values at {len(correction)} fresh draws correct its pf by {correction.factor - 1:+.1%}, to a "
                f"c.o.v. of {correction.cov:.2g}."
            )
        return population, correction, calls

    def _learn(self) -> Stages[Population]:
        model, teacher, steps = self._model, self.teacher, self._budget.steps
        while True:
            steps.begin("active learning")
            population = self._substitute.draw(_LEARNING_POPULATION)
            steps.note(f"The surrogate has learnt from {len(model)} points, and gives pf = {population.pf:.3g}.")
            self._variances.append(population.own_cov**2 / max(teacher.left(), 1))
            needed = calls_needed(population.own_cov, _CHECKING_SHARE * self._target_cov)
            done = min(max(LEAST_CHECK, _CHECK_SHARE * len(model)) / max(needed, 1), 1)
            yield Progress(0.7 * math.sqrt(done), "learning the limit state", partial(self._best, population))
            if self._is_hopeless(population) or not teacher.spare():
                return population
            is_sure = (done == 1 and teacher.has_seen_failure) or self._is_learnt(population)
            if not (is_sure or teacher.must_explore_now):
                teacher.teach_doubts(population)
            elif not teacher.explore(population):
                return population
            model.fit()

    def _is_learnt(self, population: Population) -> bool:
        """Whether more points would not help."""
        model, has_seen_failure = self._model, self.teacher.has_seen_failure
        if len(model) >= model.most_points or (
            not has_seen_failure and len(model.calls) >= self.teacher.initial_points + _CALLS_WITHOUT_FAILURE
        ):
            return True
        if not (has_seen_failure and population.pf):
            return False
        if model.has_trend:
            earlier, last = self._variances[1:-_IDLE_BATCHES], self._variances[-_IDLE_BATCHES:]
            return bool(earlier) and min(last) > 0.9 * earlier[-1] and model.likelihood_error < 1
        can_tell = model.is_reduced or bool(model.planes) or len(model) >= _POINTS_TO_TELL_NOISE
        return can_tell and population.spread(population.prediction.settled).sum() > _NOISE_SHARE * population.own_cov

    @property
    def _can_give_up(self) -> bool:
        """The levels would not find a masked mode again."""
        return self._may_give_up and not self._model.planes and self._budget.left() >= _LEAST_FOR_LEVELS

    def _is_hopeless(self, population: Population) -> bool:
        model, teacher = self._model, self.teacher
        if not self._can_give_up or (population.own_cov <= _POOR_COV and teacher.has_seen_failure):
            return False
        has_had_its_trial = len(model) >= teacher.initial_points + max(_TRIAL_SHARE * teacher.most_points, 60)
        is_judged = model.widest > FEW_INPUTS and has_had_its_trial and not self._substitute.has_likelihood
        return is_judged or self._is_learnt(population)
