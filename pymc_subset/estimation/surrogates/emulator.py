"""A posterior whose likelihood calls a solver: its outputs are learnt, and the rest of the likelihood stays exact.

They are learnt first where the posterior lies and then where the failures do. Fresh calls at draws of both give the
ratio of the true likelihood to the emulated one, which corrects pf as importance weights would.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_subset.estimation.estimate import Estimate, Progress, Stages, SurrogateReport, as_part
from pymc_subset.estimation.levels import Start
from pymc_subset.estimation.messages import of_free_sampling, outcome
from pymc_subset.estimation.starts.bus import bus_start
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.surrogates.active_learning import ActiveLearning, most_calls
from pymc_subset.estimation.surrogates.experimental_design import filled, initial_size, wide_design
from pymc_subset.estimation.surrogates.gaussian_process import GaussianProcess
from pymc_subset.estimation.surrogates.metamodel import ExpensiveFunction, typical_size
from pymc_subset.estimation.surrogates.substitute import SurrogateTask, free_event, measured_obstacles, without_best
from pymc_subset.estimation.variance import with_error
from pymc_subset.kernels.target import Array

# A batch has so many draws of the posterior or of the failures, and while learning, so many more from far and wide.
_BATCH, _WIDE = 6, 3
# The emulator is good where its errors in the log-likelihood scatter by less than this, in two batches running.
_TOLERANCE = 0.1
# The draws of BUS while learning, and the share of the budget and the rounds that learning the posterior may take.
_ROUGH_DRAWS, _LEARNING_SHARE, _MOST_ROUNDS = 200, 0.4, 25
# The emulator's share of the target c.o.v., and how often its failures are measured.
_COV_SHARE, _MOST_MEASUREMENTS = 0.45, 6
# A larger correction shows that the failures would lie elsewhere under the true likelihood.
_LARGEST_FACTOR = 1.3


@dataclass(frozen=True)
class ExpensiveLikelihood:
    """``outputs`` calls the solvers, and ``given`` is the log-likelihood of some rows with such outputs.

    The other fields are as for an `ExpensiveFunction`.
    """

    outputs: Callable[[Array], Array]
    given: Callable[[Array, Array], Array]
    columns: Array
    workers: int


def least_likelihood_calls(inputs: int) -> int:
    return initial_size(inputs) + 3 * _BATCH + _WIDE


class EmulatedPosterior:
    """The event is in standard normal space. Without a ``function``, its limit state costs nothing."""

    def __init__(
        self, task: SurrogateTask, likelihood: ExpensiveLikelihood, function: ExpensiveFunction | None
    ) -> None:
        event, settings, self._estimator, self._target_cov, self._rng = task
        self._likelihood, self._function, self._budget = likelihood, function, event.budget
        self._event = replace(event, target=replace(event.target, log_density=self._log_density, density_gradient=None))
        self._settings = replace(settings, draw_start=self._draw_start)
        self._inputs, self._outputs = np.empty((0, len(likelihood.columns))), np.empty(0)
        self._process: GaussianProcess | None = None
        self._calls = 0
        self._left = self._budget.share(most=most_calls(self._budget) - self._budget.spent()).left

    def run(self) -> Stages[Estimate]:
        steps, target_cov = self._budget.steps, self._target_cov
        yield from self._learn_posterior()
        steps.note(f"Fitted a surrogate of the solver in the likelihood to {self._calls} points.")
        cov, kept = target_cov * math.sqrt(1 - _COV_SHARE**2), 2 * self._filled(_BATCH)
        measure = partial(self._sample, cov)
        if self._function is not None:
            task = SurrogateTask(self._event, self._settings, self._estimator, cov, self._rng)
            measure = partial(ActiveLearning(task, self._function, kept).run)
        for attempt in range(1, _MOST_MEASUREMENTS + 1):
            measured = yield from as_part(without_best(measure()), 0.3, 0.95)
            report = replace(measured.surrogate or SurrogateReport(), likelihood_calls=self._calls)
            measured = replace(measured, surrogate=report)
            if measured.probability.misses:
                return measured
            steps.begin("likelihood check")
            yield Progress(0.95, "checking the likelihood", partial(replace, measured))
            checked = self._checked(measured, target_cov, min(kept, self._left()) // 2)
            steps.note(outcome(checked, self._budget))
            if (
                Status.POOR_LIKELIHOOD not in checked.obstacles
                or attempt == _MOST_MEASUREMENTS
                or self._left() < 3 * kept
            ):
                break
            self._fit()
        return checked

    def _learn_posterior(self) -> Stages[None]:
        dim, rng, streak = len(self._likelihood.columns), self._rng, 0
        yield Progress(0.0, "learning the likelihood")
        self._call(self._embed(wide_design(min(self._filled(initial_size(dim)), self._left() // 2), dim, rng)))
        for count in range(_MOST_ROUNDS + 1):
            self._fit()
            size = self._filled(_BATCH + _WIDE)
            if streak == 2 or count == _MOST_ROUNDS or self._calls + size > _LEARNING_SHARE * most_calls(self._budget):
                break
            yield Progress(0.3 * count / _MOST_ROUNDS, "learning the likelihood")
            rows = self._draw_start(_ROUGH_DRAWS, rng).rows
            wide = self._embed(wide_design(_WIDE + 1, dim, rng)[1:])
            errors = self._errors(np.vstack([rows[rng.integers(len(rows), size=size - _WIDE)], wide]))[:-_WIDE]
            streak = streak + 1 if np.isfinite(errors).all() and errors.std() < _TOLERANCE else 0

    def _sample(self, cov: float) -> Stages[Estimate]:
        event = free_event(self._event, self._event.target.limit_state, None)
        self._budget.steps.begin("sampling on the surrogate")
        measured = yield from self._estimator(event, self._settings, cov, self._rng)
        self._budget.steps.note(of_free_sampling(measured))
        return replace(measured, obstacles=tuple(dict.fromkeys(measured_obstacles(measured))))

    def _checked(self, measured: Estimate, target_cov: float, count: int) -> Estimate:
        report = measured.surrogate
        assert report is not None
        if count < 2:
            return measured.stopped_by(Status.POOR_LIKELIHOOD)
        samples = measured.failures.position, measured.runs[0][0].position.reshape(-1, self._event.target.dim)
        errors = self._errors(np.vstack([rows[self._rng.integers(len(rows), size=count)] for rows in samples]))
        ratios = np.exp(np.clip(errors, -30, 30)).reshape(2, count)
        means = ratios.mean(axis=1)
        factor, cov = float(means[0] / means[1]), float(np.linalg.norm(ratios.std(axis=1, ddof=1) / means) / count**0.5)
        fits = cov <= _COV_SHARE * target_cov and abs(math.log(factor)) <= math.log(_LARGEST_FACTOR)
        if not fits:
            cov = math.hypot(cov, min(abs(math.log(factor)), 10))
        probability = with_error(measured.probability, cov + 1e-9, count - 1)
        measured = replace(
            measured,
            probability=replace(probability, value=min(probability.value * factor, 1.0)),
            surrogate=replace(report, checks=report.checks + 2 * count, factor=report.factor * factor),
        )
        return measured if fits else measured.stopped_by(Status.POOR_LIKELIHOOD)

    def _errors(self, position: Array) -> Array:
        """The true log-likelihood less the emulated one."""
        outputs = self._call(position)
        with np.errstate(invalid="ignore"):
            errors = self._likelihood.given(position, outputs) - self._log_likelihood(position)
        return np.where(np.isfinite(outputs).all(axis=1) & ~np.isnan(errors), errors, -np.inf)

    def _call(self, position: Array) -> Array:
        outputs = self._likelihood.outputs(position)
        valid, self._calls = np.isfinite(outputs).all(axis=1), self._calls + len(position)
        self._inputs = np.vstack([self._inputs, position[valid][:, self._likelihood.columns]])
        self._outputs = np.vstack([self._outputs.reshape(-1, outputs.shape[1]), outputs[valid]])
        return outputs

    def _fit(self) -> None:
        if not len(self._outputs):
            raise ValueError("The solver in the likelihood gave no finite answer at any point. Fix the solver.")
        if self._process is None:
            self._middle = np.median(self._outputs, axis=0)
            units = np.array([typical_size(column) for column in (self._outputs - self._middle).T])
            self._process = GaussianProcess(self._inputs.shape[1], units)
        self._process.fit(self._inputs, self._outputs - self._middle)

    def _log_likelihood(self, position: Array) -> Array:
        assert self._process is not None
        outputs = self._process.unwarp(self._process.mean(position[:, self._likelihood.columns])) + self._middle
        return self._likelihood.given(position, outputs)

    def _log_density(self, position: Array) -> Array:
        return self._log_likelihood(position) - np.square(position).sum(axis=1) / 2

    def _draw_start(self, count: int, rng: np.random.Generator) -> Start:
        return bus_start(self._event.target, self._log_likelihood, count, True, rng)

    def _embed(self, part: Array) -> Array:
        whole = np.zeros((len(part), self._event.target.dim))
        whole[:, self._likelihood.columns] = part
        return whole

    def _filled(self, count: int) -> int:
        return filled(count, self._likelihood.workers)
