"""How the limit state and the density change with some `pm.Data` at the draws of a run, and so how pf does."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable

from pymc_subset.analysis import derivatives
from pymc_subset.analysis.jumps import has_jump
from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.estimate import Estimate
from pymc_subset.estimation.subset import fits_in_memory
from pymc_subset.estimation.weighted_points import resample
from pymc_subset.graphs import Data
from pymc_subset.kernels.target import Array
from pymc_subset.model.counted_calls import counted_call
from pymc_subset.model.evaluator import Evaluator
from pymc_subset.simulators import SolverError

Derivatives = dict[str, tuple[Array, Array]]
"""For each parameter, d log pf and its standard error, in its shape."""

# What derivatives add to the calls of a run, at most, if the graph has a gradient.
_EXTRA_CALLS = 0.2
# Finite differences take a call for each draw and element, and fewer draws than this would tell too little.
_LEAST_DRAWS, _USELESS_DRAWS = 500, 20
# Without a gradient, steepness comes from steps of this many standard deviations in this many directions.
_SIDESTEP, _DIRECTIONS = 0.02, 2
# Relative steps. A solver's answers may have few digits, and rounding adds only noise to a mean of differences.
_STEP, _SOLVER_STEP = 1e-6, 1e-3
# About this many arrays with a number for each draw and element are held at once.
_COPIES = 5
# The most draws at which the density is differentiated overall.
_MOST_SCORED = 20_000
# The failures at which a limit state with a branch is tried for jumps, and the draws at which a density is.
_JUMP_DRAWS, _DENSITY_JUMP_DRAWS = 100, 1000
# Smaller jumps are taken for a solver's rounding: in the log-density, or as a share of the failures' median depth.
_LEAST_JUMP = 0.1
# A search for a jump takes up to this share of the extra calls.
_JUMP_SHARE = 0.4


@contextlib.contextmanager
def sparing_calls(budget: Budget, parameters: Sequence[SharedVariable]) -> Iterator[None]:
    """Keep back, for a while, the part of ``max_evals`` that derivatives by these parameters will take."""
    whole = budget.max_evals
    if parameters and whole < math.inf:
        budget.max_evals = math.ceil(whole / (1 + _EXTRA_CALLS))
    try:
        yield
    finally:
        budget.max_evals = whole


def differentiate(
    evaluator: Evaluator, estimate: Estimate, parameters: Sequence[SharedVariable], rng: np.random.Generator
) -> tuple[Estimate, Derivatives]:
    """The estimate with any new warnings, and the derivatives. Those that cannot be had are NaN."""
    work = _Differentiation(evaluator, estimate, parameters, rng)
    with np.errstate(all="ignore"):
        found = work.run()
    return replace(estimate, warnings=(*estimate.warnings, *work.warnings)), found


class _Differentiation:
    def __init__(
        self, evaluator: Evaluator, estimate: Estimate, parameters: Sequence[SharedVariable], rng: np.random.Generator
    ) -> None:
        self.evaluator, self.estimate, self.parameters, self.rng = evaluator, estimate, tuple(parameters), rng
        self.functions, self.budget, self.data = evaluator.functions, evaluator.budget, evaluator.data
        ends = np.cumsum([self.data[each].size for each in parameters])
        self.columns = dict(zip(parameters, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self.size = int(ends[-1])
        self.warnings: list[str] = []
        self._ends = self.budget.spent() + min(int(_EXTRA_CALLS * self.budget.spent()), self.budget.left())

    def run(self) -> Derivatives:
        probability = self.estimate.probability
        if probability.misses or not len(self.estimate.failure_value):
            return {}
        sample = derivatives.sample_of(self.estimate)
        if not fits_in_memory(_COPIES * 8.0 * len(sample.value) * self.size):
            self.warnings.append(
                f"Derivatives by {self.size:,} values need more memory than is free. Name fewer in wrt."
            )
            return {}
        terms, (overall, variance) = np.zeros((len(sample.value), self.size)), np.zeros((2, self.size))
        if moving := self.functions.in_limit_state(self.parameters):
            terms[:, self._columns(moving)] = self._boundary_terms(sample, moving)
        if weighing := self.functions.in_density(self.parameters):
            scores, (rows, family) = np.zeros_like(terms), derivatives.unconditional_draws(self.estimate)
            scores[np.ix_(sample.failed, self._columns(weighing))] = self._scores(
                sample.position[sample.failed], weighing
            )
            before = np.zeros((len(rows[:_MOST_SCORED]), self.size))
            before[:, self._columns(weighing)] = self._scores(rows[:_MOST_SCORED], weighing)
            overall, variance = derivatives.overall_mean(before, family[:_MOST_SCORED])
            terms += scores
            tried = np.vstack([_spread(rows, _DENSITY_JUMP_DRAWS), self._failures(sample, _DENSITY_JUMP_DRAWS)])
            for each in weighing:
                if self._jumps(self._log_density, each, tried, _LEAST_JUMP, math.inf):
                    terms[:, self.columns[each]] = self._refuse(each, "moves an edge or a step of the density")
        value, own = derivatives.mean_given_failure(sample, terms)
        value, error = value - overall, np.sqrt(own + variance)
        found = {}
        for each, columns in self.columns.items():
            if not np.isfinite(error[columns]).all() and not any(repr(each.name) in text for text in self.warnings):
                self._refuse(each, "has no finite effect at some of the draws")
            shape = self.data[each].shape
            found[each.name] = value[columns].reshape(shape), error[columns].reshape(shape)
        return found

    def _refuse(
        self, parameter: SharedVariable, reason: str, cure: str = "Compare runs at two of its values."
    ) -> float:
        self.warnings.append(f"The derivative by {parameter.name!r} is NaN, as it {reason}. {cure}")
        return math.nan

    def _columns(self, parameters: Sequence[SharedVariable]) -> Array:
        return np.concatenate([self.columns[each] for each in parameters])

    def _failures(self, sample: derivatives.Sample, count: int) -> Array:
        return sample.position[np.unique(resample(sample.weight * sample.failed, count, self.rng))]

    def _boundary_terms(self, sample: derivatives.Sample, moving: tuple[SharedVariable, ...]) -> Array:
        functions, size = self.functions, len(self._columns(moving))
        function = functions.limit_derivatives(moving)
        # A black box may hold a step, and where on_invalid has decided, the edge of the invalid region is one.
        suspects = moving if function is None or self.evaluator.n_invalid else functions.in_branches(moving)
        depth = self.estimate.threshold - self.estimate.failure_value
        least = _LEAST_JUMP * float(np.median(np.where(np.isfinite(depth), depth, 0)))
        allowed = _JUMP_SHARE * (self._ends - self.budget.spent()) / max(len(suspects), 1)
        tried = self._failures(sample, int(min(_JUMP_DRAWS, allowed / 4)) or 1)
        stepping = [each for each in suspects if self._jumps(self._limit_state, each, tried, least, allowed)]

        most = self._ends - self.budget.spent()
        if function is None:
            most = min(max(most // (size + _DIRECTIONS), _LEAST_DRAWS), self.budget.left() // (size + _DIRECTIONS))
        elif functions.limit_solvers:
            most //= 2  # the gradient's graph may round a solver's inputs otherwise, and so call it again
        if most < _USELESS_DRAWS:
            for each in moving:
                self._refuse(each, "needs more calls than are left", "Raise max_evals or draws.")
            return np.full((len(sample.value), size), math.nan)
        rows, chance = derivatives.pick_near_boundary(sample, most, self.rng)
        position, value = sample.position[rows], sample.value[rows]
        if function is None:
            steps = self._steps(moving, 1)
            slope = np.column_stack([(self._limit_state(data, position) - value) / step for data, step in steps])
            slope[np.isinf(slope)] = 0.0
            steepness = self._rough_steepness(position, value)
        else:
            parts = counted_call(self.evaluator, function, position, is_gradient=True)
            slope, steepness = (
                _side_by_side(parts[: len(moving)]),
                np.hypot.reduce(_side_by_side(parts[len(moving) :]), 1, initial=0),
            )
        boundary = derivatives.Boundary(rows, chance, value - self.estimate.threshold, steepness, slope)
        try:
            terms = derivatives.boundary_terms(sample, boundary)
        except derivatives.HiddenBoundary:
            reason = "acts on a limit state that is flat between steps, or is a maximum of modes in unlike units"
            cure = "Put the modes on one scale, or compare runs at two of its values."
            for each in moving:
                self._refuse(each, reason, cure)
            return np.full((len(sample.value), size), math.nan)
        places = self._columns(moving)
        for each in moving:
            own = np.isin(places, self.columns[each])
            if each in stepping:
                terms[:, own] = self._refuse(each, "moves a step of the limit state")
            elif function is None and not slope[:, own].any():
                terms[:, own] = self._refuse(each, "changed no value when it was varied by 0.1%: a solver may round it")
        return terms

    def _rough_steepness(self, position: Array, value: Array) -> Array:
        """From differences along a few directions. It only tells unlike modes apart, so that will do."""
        spread = self.estimate.runs[0][0].position.std(axis=(0, 1))
        directions = np.linalg.qr(self.rng.standard_normal((len(spread), _DIRECTIONS)))[0].T * spread
        changes = [self._limit_state(self.data, position + _SIDESTEP * each) - value for each in directions]
        steepness = np.hypot.reduce(changes, initial=0)
        if (is_seen := (steepness > 0) & np.isfinite(steepness)).any():  # a solver may round a change away
            steepness[~is_seen] = np.median(steepness[is_seen])
        return np.asarray(steepness)

    def _scores(self, position: Array, weighing: tuple[SharedVariable, ...]) -> Array:
        """The derivatives of the log-density, a column for each element."""
        if (function := self.functions.density_derivatives(weighing)) is not None:
            self.budget.require(0)
            self.budget.n_density_evals += len(position)
            return _side_by_side(function.bind(self.data)(*self.functions.space.split(position)))
        pairs = zip(self._steps(weighing, 1), self._steps(weighing, -1), strict=True)
        return np.column_stack(
            [
                (self._log_density(above, position) - self._log_density(below, position)) / (up - down)
                for (above, up), (below, down) in pairs
            ]
        )

    def _steps(self, parameters: Sequence[SharedVariable], sign: int) -> Iterator[tuple[Data, float]]:
        """For each element, the data with a small step in it, and that step."""
        has_solver = self.functions.limit_solvers or self.functions.density_solvers
        for each in parameters:
            values = self.data[each]
            relative = _SOLVER_STEP if has_solver or values.dtype != np.float64 else _STEP
            for index in range(values.size):
                moved = values.copy()
                moved.flat[index] += sign * relative * _sizes(values).flat[index]
                yield self.data | {each: moved}, float(moved.flat[index] - values.flat[index])

    def _jumps(
        self,
        function: Callable[[Data, Array], Array],
        parameter: SharedVariable,
        position: Array,
        least: float,
        calls: float,
    ) -> bool:
        values = self.data[parameter]
        # All elements move at once, and unequally, so that a change of their difference shows too.
        direction = _sizes(values) * (self.rng.uniform(0.5, 1, values.shape) if values.size > 1 else 1)

        def along(step: float, rows: Array) -> Array:
            return function(self.data | {parameter: np.asarray(values + step * direction, values.dtype)}, rows)

        try:
            return has_jump(along, position, least, calls)
        except SolverError:  # the step has left the range that the solver was written for
            return False

    def _limit_state(self, data: Data, position: Array) -> Array:
        """Infinite where it is invalid, if `on_invalid` gives that a meaning, and NaN if not."""
        functions = self.functions
        (value,) = counted_call(self.evaluator, functions.margins, position, is_gradient=False, data=data)
        if functions.limit.system is not None:
            (value,) = self.evaluator.bound(functions.combine)(value / data[functions.scales])
        invalid = {"failure": -np.inf, "safe": np.inf}.get(self.evaluator.on_invalid, np.nan)
        return np.where(np.isnan(value), invalid, value)

    def _log_density(self, data: Data, position: Array) -> Array:
        return Evaluator(self.functions, data, self.evaluator.session, "safe", self.budget).log_density(position)


def _sizes(values: Array) -> Array:
    """What a relative step in each element is relative to."""
    return np.where(values != 0, np.abs(values), np.abs(values).max() or 1.0)


def _side_by_side(parts: Sequence[Array]) -> Array:
    return np.column_stack([part.reshape(len(part), -1) for part in parts])


def _spread(rows: Array, count: int) -> Array:
    return rows[:: -(-len(rows) // count)]
