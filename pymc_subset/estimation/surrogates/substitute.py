"""The rare event with the surrogate in the place of its limit state, for the sampling estimators to measure."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.draws import Draws, LevelDraws
from pymc_subset.estimation.estimate import Estimate, RareEvent, Stages, SurrogateReport, complete
from pymc_subset.estimation.importance.coordinates import Coordinates
from pymc_subset.estimation.importance.loop import LEAST_EFFECTIVE
from pymc_subset.estimation.importance.verdict import excess
from pymc_subset.estimation.levels import Start, independent_start
from pymc_subset.estimation.posterior.whitened import rough_coordinates
from pymc_subset.estimation.starts.bus import bus_start
from pymc_subset.estimation.starts.informed_subspace import modes_without_gradient
from pymc_subset.estimation.status import SHORT_OF_CALLS, Status
from pymc_subset.estimation.subset import Estimator, SubsetSettings, run_subset
from pymc_subset.estimation.surrogates.emulator import PROCESS_INPUTS
from pymc_subset.estimation.surrogates.expensive import ExpensiveFunction
from pymc_subset.estimation.surrogates.experimental_design import distinct_picks
from pymc_subset.estimation.surrogates.metamodel import Metamodel
from pymc_subset.estimation.surrogates.population import Population, PopulationSampler
from pymc_subset.estimation.variance import Probability, with_error
from pymc_subset.kernels.target import Array, Target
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
# True calls pick among the draws of a measurement, whose own scatter must not outweigh theirs.
_DRAWS_A_CHECK = 25
# Where a population comes from levels, each has this share of its size.
_LEVEL_SHARE = 2 / 3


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
        self._event, self._rng, self._settings, self.has_likelihood = event, rng, settings, function.has_likelihood
        if function.has_likelihood:
            self._event = event = replace(event, target=Target(event.target.dim, event.target.limit_state))
            self._informed, coordinates = task.event.target, Coordinates(event)
        else:
            self._start = settings.draw_start(settings.draws, rng)
            coordinates = rough_coordinates(event, self._start.rows, settings)
        self.coordinates, self.target, self._standard = coordinates, coordinates.event.target, coordinates.standardise
        self.model = Metamodel(function, coordinates)
        self._sampler = PopulationSampler(self.model, self.target, rng)
        is_wide = self.model.inputs.shape[1] > PROCESS_INPUTS and not self.model.is_reduced
        self.is_sampled = function.has_likelihood or self.model.has_trend or is_wide
        """Whether populations come from Markov chains on the surrogate, as no mixture of normals would fit."""
        self._needs_levels, self._start_fit = self.is_sampled, 0

    @property
    def draws(self) -> Array:
        """From the whole density."""
        return self._standard(self._ready_start().rows)

    def fresh_draws(self, count: int) -> Array:
        """Independent ones. With a surrogate of the likelihood they are the prior's."""
        if self.target.is_standard_normal:
            return self._rng.standard_normal((count, self.target.dim))
        rows = self._settings.draw_start(max(4 * count, self._settings.draws), self._rng).rows
        return self._standard(rows[distinct_picks(rows, np.ones(len(rows)), count, self._rng)])

    def _ready_start(self) -> Start:
        """Level 0. With a surrogate of the likelihood, each fit has its own."""
        if self.has_likelihood and self._start_fit != self.model.fits:
            self._start, self._start_fit = self._emulated_start(self._settings.draws, self._rng), self.model.fits
        return self._start

    def _emulated_start(self, count: int, rng: np.random.Generator) -> Start:
        return bus_start(self._emulated_posterior(), self.model.log_likelihood, count, True, rng)

    def _emulated_posterior(self) -> Target:
        def log_density(position: Array) -> Array:
            return self.model.log_likelihood(position) - np.square(position).sum(axis=1) / 2

        return replace(self._informed, log_density=log_density, density_gradient=None)

    def pin(self, position: Array) -> None:
        """Make later populations go near these points too."""
        self._sampler.pin(position)

    def draw(self, count: int, keeps_offset: bool = False) -> Population:
        if not self._needs_levels:
            population = self._sampler.draw(count)
            is_even = effective_size(population.of_interest) >= LEAST_EFFECTIVE / 3
            if is_even or self.target.is_standard_normal or not population.pf:
                return population
            # No mixture of normals fits this posterior's tail, so the levels' chains have to reach it.
            self._needs_levels = True
        settings = replace(
            self._settings, draws=round(_LEVEL_SHARE * count), most_moves=min(self._settings.most_moves, 4)
        )
        start = self._ready_start()
        if self.target.is_standard_normal and not self.has_likelihood:
            start = independent_start(self.fresh_draws(settings.draws))
        draws = LevelDraws.of(complete(run_subset(self._on_surrogate(), settings, self._rng, start)).runs)
        population = self._population(draws)
        if self.model.has_trend and not keeps_offset and (offset := population.balancing_offset()):
            self.model.offset += offset
            prediction = population.prediction._replace(value=population.value - offset)
            population = replace(population, value=prediction.value, prediction=prediction)
        return population

    def population_of(self, measured: Estimate) -> Population | None:
        """The importance draws of a measurement, which reach all that its search has found, if it converged."""
        return None if measured.weighted is None or not measured.converged else self._population(measured.weighted)

    def _population(self, draws: Draws, shift: float = 0.0) -> Population:
        """From draws on the surrogate, for a threshold that is higher by ``shift``."""
        kept = draws[(draws.weight > 0) & (draws.value < np.inf if draws.efficiency == 1 else True)]
        position = self._standard(kept.position)
        population = Population.of(position, kept.weight, self.model.predict(position, shift))
        return replace(population, likelihood_error=self.model.likelihood_error, efficiency=draws.efficiency)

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
        if self._needs_levels or not self.target.is_standard_normal:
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

    def measure(self, cov: float | None, checks: int = 0) -> Stages[Estimate]:
        """The surrogate's own pf; without ``cov``, from one plain run. So many ``checks`` will pick from its draws."""
        least = min(_DRAWS_A_CHECK * checks, _RECOUNT // 2)
        event, start = replace(self._on_surrogate(), least_draws=least), self._ready_start()
        if cov is None:
            return (yield from run_subset(event, self._settings, self._rng, start))
        ready, draw_anew = [start], self._emulated_start if self.has_likelihood else self._settings.draw_start
        if self.has_likelihood:
            event = replace(event, modes=modes_without_gradient(event.target, start.rows, self._rng))
        settings = replace(
            self._settings, draw_start=lambda count, rng: ready.pop() if ready else draw_anew(count, rng)
        )
        return (yield from without_best(self._estimator(event, settings, cov, self._rng)))

    def _on_surrogate(self) -> RareEvent:
        event, model, coordinates = self._event, self.model, self.coordinates
        if self.has_likelihood:
            event = replace(event, target=replace(self._emulated_posterior(), subspace=self._ready_start().subspace))

        def limit_state(position: Array) -> Array:
            return model.values(self._standard(position)) + event.threshold

        def gradient(position: Array) -> Array:
            if (slopes := model.gradient(standard := self._standard(position))) is None:
                slopes = differences.slopes(standard, model.values(standard), model.basis.T) @ model.basis.T
            return coordinates.push_forward(slopes)

        differences = Differences(model.values, are_rough=True)
        has_gradient = model.takes_gradients or model.gradient(np.zeros((1, event.target.dim))) is not None
        # The work of a measurement grows with the inputs, and its precision is never worth minutes.
        most = _MOST_EVALUATIONS / max(1, math.sqrt(event.target.dim * model.has_trend / 10))
        return free_event(event, limit_state, gradient if has_gradient else None, most)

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
            errors = [self._population(LevelDraws.of([levels]), each - threshold).own_cov for each in knots]
            return knots, np.minimum(errors, _LARGEST_COV)

        return SurrogateReport(
            len(model),
            checks,
            factor,
            "solver in the likelihood" if self.has_likelihood else "limit state",
            lambda rows: model.values(self._standard(rows)) + threshold,
            lambda rows: model.margins(self._standard(rows)),
            lambda rows: model.deterministics(self._standard(rows)),
            curve_error,
        )


def free_event(
    event: RareEvent, limit_state: Callable[[Array], Array], gradient: Callable[[Array], Array] | None, most: float
) -> RareEvent:
    """The event with a limit state that makes no call, and so has a budget of its own. The time limit holds."""
    budget = Budget(int(most), on_batch=partial(event.budget.require, 0))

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
