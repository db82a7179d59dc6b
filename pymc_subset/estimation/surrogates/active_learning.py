"""The order of the work: learn where the sign is in doubt, explore, check with fresh calls, and measure.

The calls follow from the seed alone until the budget is nearly used, so a larger budget makes the same ones first.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.estimate import Estimate, Progress, Stages, as_part, complete
from pymc_subset.estimation.messages import of_free_sampling
from pymc_subset.estimation.status import SHORT_OF_CALLS, Status
from pymc_subset.estimation.surrogates.correction import Correction, calls_needed
from pymc_subset.estimation.surrogates.experimental_design import (
    ExperimentalDesign,
    exploring_size,
    filled,
    initial_size,
)
from pymc_subset.estimation.surrogates.metamodel import FEW_INPUTS, ExpensiveFunction, Metamodel
from pymc_subset.estimation.surrogates.population import Population
from pymc_subset.estimation.surrogates.substitute import Substitute, SurrogateTask
from pymc_subset.kernels.target import Array

# Where a run without max_evals gives up. Sampling would have finished by then.
_MOST_CALLS = 10_000
# The shares of the target c.o.v. that are left to measuring on the surrogate, and that the check aims for.
_MEASURING_SHARE, _CHECKING_SHARE = 0.4, 0.7
_ROUGH_COV = 0.1
# A batch is this share of the calls so far, and one in so many of its calls explores.
_LEAST_BATCH, _BATCH_SHARE, _EXPLORING_EVERY = 5, 0.1, 5
_DESCENDING_BATCH = 3
# A check has at least so many calls. It begins once it is likely to need no more than this share of those so far.
_LEAST_CHECK, _CHECK_SHARE = 16, 0.3
# The last calls of a budget are kept for a check, and this share of it goes to exploring if there is room.
_RESERVED_SHARE, _LEAST_RESERVE, _EXPLORING_SHARE = 0.17, 8, 0.08
# Fitting takes the cube of the points. Beyond these, calls only check and correct.
_MOST_POINTS = 400
# Learning ends when noise makes up this share of its error. To fewer points than these, a kink can look like noise.
_NOISE_SHARE, _POINTS_TO_TELL_NOISE = 0.7, 150
# So many calls beyond the initial design go to looking for a first failure.
_CALLS_WITHOUT_FAILURE = 150
_LEARNING_POPULATION, _CHECKING_POPULATION = 1500, 5000
# In many inputs: the gradients that make the first basis, and those that look for further directions.
_FIRST_GRADIENTS, _LATER_GRADIENTS = 12, 12
_MOST_MEASUREMENTS, _MOST_SURPRISES, _ASKED_A_CALL = 3, 24, 10


def most_calls(budget: Budget) -> float:
    return budget.max_evals if budget.max_evals < math.inf else _MOST_CALLS


def least_calls(inputs: int, has_gradient: bool) -> int:
    """The budget under which there is no answer at all."""
    if has_gradient and inputs > FEW_INPUTS:
        return 2 * _FIRST_GRADIENTS + initial_size(FEW_INPUTS) + _LEAST_CHECK
    return initial_size(inputs) + _LEAST_RESERVE + 2


class ActiveLearning:
    """``function`` is the event's limit state, less the threshold. ``kept`` calls of the budget are not for it.

    It can be run again after the density has changed a little, and goes on from what it has learnt.
    """

    def __init__(self, task: SurrogateTask, function: ExpensiveFunction, kept: int = 0) -> None:
        self._function, self._budget, self._target_cov, self._rng = (
            function,
            task.event.budget,
            task.target_cov,
            task.rng,
        )
        self._substitute = substitute = Substitute(task, function)
        self._model: Metamodel = substitute.model
        self._design = ExperimentalDesign(self._model, substitute.target, task.rng)
        self._unpaid = self._asked = 0
        self._share = self._budget.share(most=most_calls(self._budget) - self._budget.spent() - kept)
        self._limit = self._budget.spent() + self._share.left()
        self._reserve = min(max(round(_RESERVED_SHARE * self._left()), _LEAST_RESERVE), _MOST_POINTS // 4)
        self._has_seen_failure = self._has_probed = False

    def run(self) -> Stages[Estimate]:
        steps = self._budget.steps
        if not len(self._model):
            steps.begin("surrogate")
            yield Progress(0.0, "the initial design")
            self._begin()
            steps.note(f"Fitted a first surrogate to an initial design of {len(self._model)} points.")
        for attempt in range(1, _MOST_MEASUREMENTS + 1):
            population, correction, obstacle = yield from self._learn_and_check()
            steps.begin("sampling on the surrogate")
            yield Progress(0.8, "measuring on the surrogate", partial(self._best, population))
            measured = yield from as_part(self._substitute.measure(self._measuring_cov(correction)), 0.8, 1.0)
            steps.note(of_free_sampling(measured))
            if not population.pf or self._substitute.covers(measured, population):
                break
            # The search on the surrogate found failures that the population, and so the calls, had not been near.
            if obstacle is not None or attempt == _MOST_MEASUREMENTS:
                obstacle = obstacle or Status.POOR_FIT
                break
        if not self._has_seen_failure:
            return self._substitute.without_failure(measured, obstacle if obstacle in SHORT_OF_CALLS else None)
        measured = self._substitute.reconciled(measured, population)
        if correction is None:
            return self._substitute.corrected(measured, 1.0, population.own_cov, 0, obstacle)
        return self._substitute.corrected(measured, correction.factor, correction.cov, len(correction), obstacle)

    def _measuring_cov(self, correction: Correction | None) -> float:
        """There is no use in measuring far more finely than the check could."""
        reached = correction.cov if correction else math.inf
        return _MEASURING_SHARE * max(self._target_cov, min(reached, _ROUGH_COV))

    def _best(self, population: Population) -> Estimate:
        measured = complete(self._substitute.measure(None))
        if not self._has_seen_failure:
            return self._substitute.without_failure(measured, None)
        return self._substitute.corrected(measured, 1.0, population.own_cov, 0, None)

    def _learn_and_check(self) -> Stages[tuple[Population, Correction | None, Status | None]]:
        model, allowed = self._model, self._target_cov * math.sqrt(1 - _MEASURING_SHARE**2)
        steps = self._budget.steps
        while True:
            steps.begin("active learning")
            population = yield from self._learn()
            steps.note(f"The surrogate has learnt from {len(model)} points, and gives pf = {population.pf:.3g}.")
            if not (population.pf and self._left()):
                return population, None, Status.POOR_FIT if self._spare() else Status.MAX_EVALS
            correction, calls = Correction(), []
            is_last = self._left() <= self._reserve or self._is_learnt(population)
            while not len(correction) or (correction.cov > allowed and self._left()):
                population = self._substitute.draw(_CHECKING_POPULATION)
                if not population.pf:
                    break
                needed = calls_needed(population.own_cov, _CHECKING_SHARE * self._target_cov)
                if len(correction):
                    needed = len(correction) * ((correction.cov / allowed) ** 2 - 1)
                    if not is_last and self._left() > self._reserve and needed > len(correction) / 2:
                        break
                steps.begin("surrogate check")
                yield Progress(0.7, "checking the surrogate", partial(self._best, population))
                count = self._filled(
                    np.clip(needed, 4 if len(correction) else _LEAST_CHECK, len(model) + len(correction))
                )
                calls.append(self._call(correction.draw(population, min(count, self._left()), self._rng)))
                correction.record(calls[-1][1] <= 0, model.errors(*calls[-1]))
                steps.note(
                    f"{len(correction)} fresh calls correct its pf by {correction.factor - 1:+.1%}, to a c.o.v. of "
                    f"{correction.cov:.2g}."
                )
            if len(correction) and correction.cov <= allowed:
                surprises = self._explore_further(population)
                if not len(surprises[0]):
                    return population, correction, None if self._has_explored else Status.MAX_EVALS_IN_SEARCH
                calls.insert(0, surprises)
            elif not self._left():
                fits = correction.overconfidence < 2 and correction.cov < 4 * self._target_cov
                is_short = fits and self._budget.max_evals < math.inf
                return population, correction, Status.MAX_EVALS if is_short else Status.POOR_FIT
            room = max(_MOST_POINTS - len(model), _LEAST_CHECK)
            for position, value, margins in calls:
                model.add(position[:room], value[:room], margins[:room])
                room -= len(value[:room])
            model.fit()

    def _learn(self) -> Stages[Population]:
        model, design = self._model, self._design
        while True:
            population = self._substitute.draw(_LEARNING_POPULATION)
            needed = calls_needed(population.own_cov, _CHECKING_SHARE * self._target_cov)
            done = min(max(_LEAST_CHECK, _CHECK_SHARE * len(model)) / max(needed, 1), 1)
            yield Progress(0.7 * math.sqrt(done), "learning the limit state", partial(self._best, population))
            is_sure = (done == 1 and self._has_seen_failure) or self._is_learnt(population)
            if self._left() <= self._reserve:
                return population
            count = self._filled(max(_LEAST_BATCH, _BATCH_SHARE * len(model)))
            if is_sure and self._has_explored:
                if not len(position := design.descending(population, self._filled(_DESCENDING_BATCH))):
                    return population
                self._teach(position)
            elif is_sure and model.is_reduced and not self._has_probed:
                self._has_probed = True
                self._probe(design.anywhere(self._filled(_LATER_GRADIENTS)))
            elif is_sure:
                wanted = exploring_size(model.basis.shape[1]) - design.n_explored
                self._teach(design.exploring(population, self._filled(wanted)))
            else:
                position = design.learning(population, count - count // _EXPLORING_EVERY)
                self._teach(np.vstack([position, design.exploring(population, count - len(position))]))
            model.fit()

    def _is_learnt(self, population: Population) -> bool:
        """Whether more points would not help."""
        model = self._model
        if not self._has_seen_failure and len(model) >= initial_size(model.basis.shape[1]) + _CALLS_WITHOUT_FAILURE:
            return True
        can_tell = (
            self._has_seen_failure and population.pf and (model.is_reduced or len(model) >= _POINTS_TO_TELL_NOISE)
        )
        if can_tell and population.spread(population.prediction.settled).sum() > _NOISE_SHARE * population.own_cov:
            return True
        return len(model) >= _MOST_POINTS

    @property
    def _has_explored(self) -> bool:
        has_enough = self._design.n_explored - self._unpaid >= exploring_size(self._model.basis.shape[1])
        return has_enough and (self._has_probed or not self._model.is_reduced)

    def _begin(self) -> None:
        model, has_gradient = self._model, self._substitute.target.limit_gradient is not None
        if begins_with_gradients := model.is_reduced:
            self._probe(self._design.anywhere(self._filled(_FIRST_GRADIENTS)))
        position = self._design.initial(self._filled(initial_size(model.basis.shape[1])), self._substitute.draws)
        self._teach(position)
        if has_gradient and not begins_with_gradients:
            self._add_gradients(model.position[np.isfinite(model.value)][: self._filled(model.basis.shape[1])])
        model.fit()

    def _explore_further(self, population: Population) -> tuple[Array, Array, Array]:
        """Spend a large budget's share on exploring. Returns the calls that the surrogate least expected, if any."""
        model, design, calls = self._model, self._design, []
        wanted = _EXPLORING_SHARE * self._limit if self._budget.max_evals < math.inf else 0
        while design.n_explored < wanted and self._spare():
            self._budget.steps.begin("exploration")
            count = self._filled(max(_LEAST_BATCH, min(design.n_explored / 4, wanted - design.n_explored)))
            calls.append(self._call(design.exploring(population, count)[: self._spare()]))
        if not calls:
            return np.empty(0), np.empty(0), np.empty(0)
        position, value, margins = (np.concatenate(part) for part in zip(*calls, strict=True))
        rows = model.surprises(position, value, margins)[:_MOST_SURPRISES]
        self._budget.steps.note(f"Of {len(value)} calls far from the others, {len(rows)} surprised the surrogate.")
        return position[rows], value[rows], margins[rows]

    def _probe(self, position: Array) -> None:
        position, value, _ = self._call(position[: self._spare() // 2])
        self._add_gradients(position[np.isfinite(value)])

    def _add_gradients(self, position: Array) -> None:
        assert self._substitute.target.limit_gradient is not None
        if len(position := position[: self._spare()]):
            self._model.add_gradients(self._substitute.target.limit_gradient(position))

    def _teach(self, position: Array) -> None:
        self._unpaid += max(len(position) - self._spare(), 0)
        self._model.add(*self._call(position[: self._spare()]))

    def _call(self, position: Array) -> tuple[Array, Array, Array]:
        if not len(position := position[: self._left()]):
            return position, np.empty(0), np.empty(0)
        value, margins = self._substitute.evaluate(position)
        self._asked += len(position)
        self._has_seen_failure |= bool((value <= 0).any())
        return position, value, margins

    def _left(self) -> int:
        """A solver that has seen the same inputs before costs nothing, which must not keep a run going for ever."""
        return max(min(self._share.left(), _ASKED_A_CALL * self._limit - self._asked), 0)

    def _spare(self) -> int:
        return max(self._left() - self._reserve, 0)

    def _filled(self, count: float) -> int:
        return filled(count, self._function.workers)
