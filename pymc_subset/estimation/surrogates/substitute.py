"""The rare event with the surrogate in the place of its limit state, for the sampling estimators to measure."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.draws import LevelDraws
from pymc_subset.estimation.estimate import Estimate, RareEvent, Stages, SurrogateReport, complete
from pymc_subset.estimation.importance.loop import LEAST_EFFECTIVE
from pymc_subset.estimation.importance.verdict import excess
from pymc_subset.estimation.levels import Level
from pymc_subset.estimation.posterior.whitened import rough_coordinates
from pymc_subset.estimation.proposals.subspace import unit_axes
from pymc_subset.estimation.status import SHORT_OF_CALLS, Status
from pymc_subset.estimation.subset import Estimator, SubsetSettings, run_subset
from pymc_subset.estimation.surrogates.metamodel import FEW_INPUTS, ExpensiveFunction, Metamodel
from pymc_subset.estimation.surrogates.population import Population, PopulationSampler
from pymc_subset.estimation.variance import Probability, with_error
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.differences import Differences
from pymc_subset.numerics.rows import effective_size

# The evaluations of the surrogate that one measurement may take.
_MOST_EVALUATIONS = 2_000_000
# A failure that would have made up this share of a population's pf lies where that hardly went. A measurement is
# covered if no more than the second share of its failures do.
_HEAVY, _UNCOVERED = 0.25, 0.05
# The degrees of freedom of a c.o.v. that rests on the surrogate's own account, beside those of a check.
_OWN_DOF, _LARGEST_COV = 4, 10.0
# A population of this size measures pf by itself. With data its weights may be off by this factor.
_RECOUNT, _ROUGHNESS_WITH_DATA = 20_000, 5
# The surrogate's error along the curve is worked out at so many values for each level.
_KNOTS_A_LEVEL = 3


class SurrogateTask(NamedTuple):
    """An event to learn to a c.o.v., and the ``estimator`` that measures the probability which a surrogate gives."""

    event: RareEvent
    settings: SubsetSettings
    estimator: Estimator
    target_cov: float
    rng: np.random.Generator


class Substitute:
    """Holds the surrogate, in standard coordinates.

    Estimates have the event's own coordinates. All other points have the standard ones, as ``target`` does.
    """

    def __init__(self, task: SurrogateTask, function: ExpensiveFunction) -> None:
        event, settings, self._estimator, self._target_cov, rng = task
        self._event, self._function, self._rng = event, function, rng
        self._start, self._settings = settings.draw_start(settings.draws, rng), settings
        self._coordinates = coordinates = rough_coordinates(event, self._start.rows, settings)
        self.target, self._standard = coordinates.event.target, coordinates.standardise
        inputs = linalg.polar(coordinates.pull_back(unit_axes(event.target.dim, function.columns).T).T)[0]
        self.draws = self._standard(self._start.rows)
        self.model = Metamodel(
            function, inputs, self.target.limit_gradient is not None and inputs.shape[1] > FEW_INPUTS
        )
        self._sampler, self._needs_levels = PopulationSampler(self.model, self.target, rng), False

    def evaluate(self, standard: Array) -> tuple[Array, Array]:
        """True calls."""
        return self._function.evaluate(self._coordinates.restore(standard))

    def draw(self, count: int) -> Population:
        if not self._needs_levels:
            population = self._sampler.draw(count)
            is_even = effective_size(population.of_interest) >= LEAST_EFFECTIVE / 3
            if is_even or self.target.is_standard_normal or not population.pf:
                return population
            self._needs_levels = True
        # No mixture of normals fits this posterior's tail, so the levels' chains have to reach it.
        levels = complete(run_subset(self._on_surrogate(), self._settings, self._rng, self._start)).runs[0]
        return self._population(levels)

    def _population(self, levels: Sequence[Level], shift: float = 0.0) -> Population:
        """From the draws of a subset run on the surrogate, for a threshold that is higher by ``shift``."""
        draws = LevelDraws.of([levels])
        position = self._standard(draws.position[draws.weight > 0])
        return Population.of(position, draws.weight[draws.weight > 0], self.model.predict(position, shift))

    def covers(self, measured: Estimate, population: Population) -> bool:
        """Whether the last population went where the measurement found failures. If not, the next one will."""
        if self._needs_levels or not len(measured.failures.value):
            return True
        failures = self._standard(measured.failures.position)
        limit = math.log(_HEAVY * len(population.position)) + math.log(population.pf)
        missed = self._sampler.log_weight(failures) > limit
        if missed.mean() <= _UNCOVERED:
            return True
        self._sampler.pin(failures[missed])
        return False

    def reconciled(self, measured: Estimate, population: Population) -> Estimate:
        """The search on the surrogate can miss a small region that true calls found, and that populations follow."""
        found = 0.0 if measured.probability.misses else measured.probability.value
        if not self.target.is_standard_normal:
            is_missed = found and population.pf > _ROUGHNESS_WITH_DATA * found
            return measured.stopped_by(Status.MISSED_REGION) if is_missed else measured
        if not (found and population.pf) or excess(population.probability(), measured.probability) <= 1:
            return measured
        recounted = self._sampler.draw(_RECOUNT).probability()
        if excess(recounted, measured.probability) <= 1:
            return measured
        text = (
            f"The draws miss failures that true calls found, about {1 - found / recounted.value:.0%} of them all. pf "
            "includes these, but the levels, the failure draws and the sensitivities do not."
        )
        measured = replace(measured, probability=recounted, warnings=(*measured.warnings, text))
        return measured if recounted.cov <= self._target_cov / 2 else measured.stopped_by(Status.MISSED_REGION)

    def measure(self, cov: float | None) -> Stages[Estimate]:
        """The surrogate's own pf; without ``cov``, from one plain run."""
        event = self._on_surrogate()
        if cov is None:
            return (yield from run_subset(event, self._settings, self._rng, self._start))
        ready = [self._start]
        settings = replace(
            self._settings,
            draw_start=lambda count, rng: ready.pop() if ready else self._settings.draw_start(count, rng),
        )
        return (yield from without_best(self._estimator(event, settings, cov, self._rng)))

    def _on_surrogate(self) -> RareEvent:
        event, model = self._event, self.model

        def limit_state(position: Array) -> Array:
            return model.values(self._standard(position)) + event.threshold

        def gradient(position: Array) -> Array:
            standard = self._standard(position)
            return differences.slopes(standard, model.values(standard), model.basis.T) @ to_basis.T

        dim, differences = event.target.dim, Differences(model.values, are_rough=True)
        to_basis = (self._standard(np.eye(dim)) - self._standard(np.zeros((1, dim)))) @ model.basis
        slope = None if event.target.limit_gradient is None else gradient
        return free_event(event, limit_state, slope)

    def corrected(
        self, measured: Estimate, factor: float, cov: float, checks: int, obstacle: Status | None
    ) -> Estimate:
        """The measurement times a factor that has this c.o.v., from so many true calls."""
        if measured.probability.misses:
            return self.without_failure(measured, obstacle, Status.POOR_FIT)
        probability = with_error(measured.probability, min(cov, _LARGEST_COV) + 1e-9, checks + _OWN_DOF)
        probability = replace(probability, value=min(probability.value * factor, 1.0))
        own = measured_obstacles(measured)
        if probability.cov <= self._target_cov:
            own = [each for each in own if each is not Status.SURROGATE_NOT_MEASURED]
        obstacles = tuple(dict.fromkeys([obstacle, *own] if obstacle else own))
        return replace(
            measured, probability=probability, obstacles=obstacles, surrogate=self._report(measured, factor, checks)
        )

    def without_failure(
        self, measured: Estimate, obstacle: Status | None, cause: Status = Status.NO_TRUE_FAILURE
    ) -> Estimate:
        """What the surrogate says beyond all calls is a guess, and bounds nothing."""
        return replace(
            measured,
            probability=Probability(1.0, 0.0, 1.0, misses=1e-9),
            obstacles=(cause, obstacle) if obstacle and obstacle is not cause else (cause,),
            estimator="subset",
            failures=measured.failures[:0],
            weighted=None,
            warnings=(),
            surrogate=self._report(measured, 1.0, 0),
        )

    def _report(self, measured: Estimate, factor: float, checks: int) -> SurrogateReport:
        model, threshold, levels = self.model, self._event.threshold, measured.runs[0]

        def curve_error() -> tuple[Array, Array]:
            shares = np.geomspace(0.5, 0.03, _KNOTS_A_LEVEL)
            knots = np.unique([np.quantile(level.value, shares, method="lower") for level in levels])
            errors = [self._population(levels, each - threshold).own_cov for each in knots]
            return knots, np.minimum(errors, _LARGEST_COV)

        return SurrogateReport(
            len(model), checks, factor, lambda rows: model.margins(self._standard(rows)), curve_error
        )


def free_event(
    event: RareEvent, limit_state: Callable[[Array], Array], gradient: Callable[[Array], Array] | None
) -> RareEvent:
    """The event with a limit state that makes no call, and so has a budget of its own. The time limit holds."""
    budget = Budget(_MOST_EVALUATIONS, on_batch=partial(event.budget.require, 0))

    def counted(position: Array) -> Array:
        budget.require(len(position))
        budget.charge(len(position))
        return limit_state(position)

    target = replace(event.target, limit_state=counted, limit_gradient=gradient, is_affine=False)
    return replace(event, target=target, budget=budget, calls_solver=False)


def without_best(stages: Stages[Estimate]) -> Stages[Estimate]:
    """The same stages without their best answers so far, which would lack a surrogate's error."""
    while True:
        try:
            yield next(stages)._replace(best=None)
        except StopIteration as end:
            return end.value


def measured_obstacles(measured: Estimate) -> list[Status]:
    """Those of a measurement on a surrogate, whose budget is not the user's."""
    return [Status.SURROGATE_NOT_MEASURED if each in SHORT_OF_CALLS else each for each in measured.obstacles]
