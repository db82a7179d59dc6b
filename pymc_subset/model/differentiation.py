"""How the limit state and the density change with some `pm.Data` at the draws of a run, and so how pf does."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable

from pymc_subset.analysis import derivatives
from pymc_subset.analysis.jumps import has_jump
from pymc_subset.estimation.budget import OutOfBudget, Share
from pymc_subset.estimation.differences import Differences, ParameterScale, parameter_scale
from pymc_subset.estimation.estimate import Estimate
from pymc_subset.estimation.subset import fits_in_memory
from pymc_subset.estimation.weighted_points import resample
from pymc_subset.graphs import Data
from pymc_subset.kernels.target import Array
from pymc_subset.model.evaluator import Evaluator
from pymc_subset.simulators import SolverError

Derivatives = dict[str, tuple[Array, Array]]
"""For each parameter, d log pf and its standard error, in its shape."""

# What derivatives add to the calls of a run, at most, if the graph has a gradient.
EXTRA_CALLS = 0.2
# Finite differences take a call for each draw and element, and fewer draws than this would tell too little.
_LEAST_DRAWS, _USELESS_DRAWS = 500, 20
# Without a gradient, steepness comes from differences in this many directions.
_DIRECTIONS = 2
# A parameter's scale is found at this many draws. It is the change that moves a failure's limit state by as much as
# its depth under the threshold, or the log-density by 1, and so roughly doubles pf. Differences span a share of that.
_SCALE_DRAWS, _SHARE_OF_SCALE = 8, 0.1
# Finding it takes about this many calls. With slopes that disagree by over this share, it has not been found.
_SCALE_CALLS, _RAGGED = 100, 0.1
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

_REFUSALS: dict[type, tuple[str, str]] = {
    OutOfBudget: ("needs more calls than are left", "Raise max_evals or draws."),
    derivatives.HiddenBoundary: (
        "acts on a limit state that is flat between steps, or is a maximum of modes in unlike units",
        "Put the modes on one scale, or compare runs at two of its values.",
    ),
}
_OfData = Callable[[Data, Array], Array]
"""The limit state or the log-density, at some data and positions."""
_Change = Callable[[float, Array], Array]
"""The change of such a function over a step in a parameter, at the positions with these indices."""


def differentiate(
    evaluator: Evaluator, estimate: Estimate, parameters: Sequence[SharedVariable], rng: np.random.Generator
) -> tuple[Estimate, Derivatives]:
    """The estimate with any new warnings, and the derivatives. Those that cannot be had are NaN."""
    evaluator.budget.steps.begin("derivatives")
    work = _Differentiation(evaluator, estimate, parameters, rng)
    with np.errstate(all="ignore"):
        found = work.run()
    known = sum(int(np.isfinite(value).sum()) for value, _ in found.values())
    evaluator.budget.steps.note(" ".join([f"Found {known} of {work.size} derivatives.", *work.warnings]))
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
        self._step_errors = np.zeros(self.size)
        self._share = Share(self.budget, int(EXTRA_CALLS * self.budget.spent()))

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
            try:
                terms[:, self._columns(moving)] = self._boundary_terms(sample, moving)
            except (OutOfBudget, derivatives.HiddenBoundary) as cause:
                for each in moving:
                    terms[:, self.columns[each]] = self._refuse(each, *_REFUSALS[type(cause)])
        if weighing := self.functions.in_density(self.parameters):
            scores, (rows, family) = np.zeros_like(terms), derivatives.unconditional_draws(self.estimate)
            rows, family, failures = rows[:_MOST_SCORED], family[:_MOST_SCORED], sample.position[sample.failed]
            both = np.zeros((len(failures) + len(rows), self.size))
            both[:, self._columns(weighing)] = self._scores(np.vstack([failures, rows]), weighing)
            scores[sample.failed] = both[: len(failures)]
            overall, variance = derivatives.overall_mean(both[len(failures) :], family)
            terms += scores
            tried = np.vstack(
                [_spread(rows, _DENSITY_JUMP_DRAWS), sample.position[self._failures(sample, _DENSITY_JUMP_DRAWS)]]
            )
            for each in weighing:
                if self._jumps(self._log_density, each, tried, np.ones(len(tried)), _LEAST_JUMP, math.inf):
                    terms[:, self.columns[each]] = self._refuse(each, "moves an edge or a step of the density")
        value, own = derivatives.mean_given_failure(sample, terms)
        own += self._one_more_draw(sample.weight[:, None] * terms)
        value, error = value - overall, np.sqrt(own + variance + (self._step_errors * (value - overall)) ** 2)
        found = {}
        for each, columns in self.columns.items():
            if not np.isfinite(error[columns]).all() and not any(repr(each.name) in text for text in self.warnings):
                self._refuse(each, "has no finite effect at some of the draws")
            shape = self.data[each].shape
            found[each.name] = value[columns].reshape(shape), error[columns].reshape(shape)
        return found

    def _one_more_draw(self, parts: Array) -> Array:
        """The variance that it would add. A minor mode has few draws or none, and their scatter is then too low."""
        squares = np.square(parts)
        typical = np.square(squares).sum(axis=0) / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
        for columns in self.columns.values():
            typical[columns] = np.where(typical[columns] == 0, typical[columns].max(), typical[columns])
        return np.asarray(typical)

    def _refuse(
        self, parameter: SharedVariable, reason: str, cure: str = "Compare runs at two of its values."
    ) -> float:
        self.warnings.append(f"The derivative by {parameter.name!r} is NaN, as it {reason}. {cure}")
        return math.nan

    def _columns(self, parameters: Sequence[SharedVariable]) -> Array:
        return np.concatenate([self.columns[each] for each in parameters])

    def _failures(self, sample: derivatives.Sample, count: int) -> Array:
        """The rows of some typical failures."""
        return np.unique(resample(sample.weight * sample.failed, count, self.rng))

    def _boundary_terms(self, sample: derivatives.Sample, moving: tuple[SharedVariable, ...]) -> Array:
        functions, size = self.functions, len(self._columns(moving))
        function = functions.limit_derivatives(moving)
        # A black box may hold a step, and where on_invalid has decided, the edge of the invalid region is one.
        suspects = moving if function is None or self.evaluator.n_invalid else functions.in_branches(moving)
        depth = np.where(np.isfinite(sample.value), self.estimate.threshold - sample.value, 0)
        allowed = _JUMP_SHARE * self._share.left() / max(len(suspects), 1)
        tried = self._failures(sample, int(min(_JUMP_DRAWS, allowed / 8)) or 1)
        failures, least = (sample.position[tried], depth[tried]), _LEAST_JUMP * float(np.median(depth[tried]))
        stepping = [each for each in suspects if self._jumps(self._limit_state, each, *failures, least, allowed)]

        if function is None:
            most = max(self._share.left() // (size + _DIRECTIONS), _LEAST_DRAWS)
            most = min(most, (self.budget.left() - size * _SCALE_CALLS) // (size + _DIRECTIONS))
        else:
            # The gradient's graph may round a solver's inputs otherwise, and so call it again.
            most = self._share.left() // (2 if functions.limit_solvers else 1)
        if most < _USELESS_DRAWS:
            raise OutOfBudget
        rows, chance = derivatives.pick_near_boundary(sample, most, self.rng)
        position, value = sample.position[rows], sample.value[rows]
        if function is None:
            slope = self._differences(self._limit_state, moving, position, value, np.abs(depth[rows]))
            slope[np.isinf(slope)] = 0.0
            steepness = self._rough_steepness(position, value)
        else:
            parts = self.evaluator.call(function, position, is_gradient=True)
            slope = _side_by_side(parts[: len(moving)])
            steepness = np.hypot.reduce(_side_by_side(parts[len(moving) :]), 1, initial=0)
        boundary = derivatives.Boundary(rows, chance, value - self.estimate.threshold, steepness, slope)
        terms, places = derivatives.boundary_terms(sample, boundary), self._columns(moving)
        for each in moving:
            own = np.isin(places, self.columns[each])
            if each in stepping:
                terms[:, own] = self._refuse(each, "moves a step of the limit state")
            elif not terms[:, own].any():
                self.warnings.append(
                    f"The derivative by {each.name!r} is given as 0, as it has no effect at any draw near the boundary "
                    "of failure. It may still act on a minor failure mode: to see that, ask about that mode alone."
                )
        return terms

    def _rough_steepness(self, position: Array, value: Array) -> Array:
        """From differences along a few directions. It only tells unlike modes apart, so that will do."""
        spread = self.estimate.runs[0][0].position.std(axis=(0, 1))
        directions = np.linalg.qr(self.rng.standard_normal((len(spread), _DIRECTIONS)))[0].T * spread
        differences = Differences(partial(self._limit_state, self.data), are_rough=True)
        steepness = np.hypot.reduce(differences.slopes(position, value, directions), 1, initial=0)
        if (is_seen := (steepness > 0) & np.isfinite(steepness)).any():  # a solver may round a change away
            steepness[~is_seen] = np.median(steepness[is_seen])
        return np.asarray(steepness)

    def _scores(self, position: Array, weighing: tuple[SharedVariable, ...]) -> Array:
        """The derivatives of the log-density, a column for each element."""
        if (function := self.functions.density_derivatives(weighing)) is not None:
            self.evaluator.budget.charge_density(len(position))
            return _side_by_side(function.bind(self.data)(*self.functions.space.split(position)))
        value = self._log_density(self.data, position)
        return self._differences(self._log_density, weighing, position, value, np.ones(len(position)))

    def _differences(
        self, function: _OfData, parameters: Sequence[SharedVariable], position: Array, value: Array, unit: Array
    ) -> Array:
        """The function's slope by each element of the parameters, as columns. ``unit`` is its scale at each row."""
        slopes = np.zeros((len(value), self.size))
        for each in parameters:
            for column, direction in zip(self.columns[each], np.eye(self.data[each].size), strict=True):
                change = self._change(function, each, direction, position, value)
                scale = _scale(change, float(self.data[each].ravel() @ direction), unit, _SHARE_OF_SCALE)
                if scale.step:
                    slopes[:, column] = change(scale.step, np.arange(len(value))) / scale.step
                    self._step_errors[column] = max(self._step_errors[column], scale.error)
        return slopes[:, self._columns(parameters)]

    def _change(
        self, function: _OfData, parameter: SharedVariable, direction: Array, position: Array, value: Array
    ) -> _Change:
        def change(step: float, rows: Array) -> Array:
            moved = self._moved(function, parameter, step * direction, position[rows])
            return np.where((moved == value[rows]) | np.isinf(value[rows]), 0, moved - value[rows])

        return change

    def _moved(self, function: _OfData, parameter: SharedVariable, move: Array, position: Array) -> Array:
        """The function after a move of the parameter's elements. NaN if that leaves the range that a solver takes."""
        values = self.data[parameter]
        try:
            moved = np.asarray(values + move.reshape(values.shape), values.dtype)
            return function(self.data | {parameter: moved}, position)
        except SolverError:
            return np.full(len(position), math.nan)

    def _jumps(
        self, function: _OfData, parameter: SharedVariable, position: Array, unit: Array, least: float, calls: float
    ) -> bool:
        """Whether the function jumps by ``least`` within the parameter's scale, as far as these calls can tell."""
        values, spent = np.abs(self.data[parameter]).ravel(), self.budget.spent()
        # All elements move at once, and unequally, so that a change of their difference shows too.
        direction = np.where(values, values / (values.max() or 1), 1) * self.rng.uniform(0.5, 1, values.size)
        # An edge shows only on the side where it cuts draws off.
        value, reach = function(self.data, position), 0.0
        for side in (1, -1):
            change = self._change(function, parameter, side * direction, position, value)
            reach = reach or _scale(change, float((values * direction).max()), unit, 1.0).reach
        if not reach:
            return False

        def along(step: float, rows: Array) -> Array:
            return self._moved(function, parameter, step * reach * direction, rows)

        return has_jump(along, position, least, calls - (self.budget.spent() - spent) / 2)

    def _limit_state(self, data: Data, position: Array) -> Array:
        """Infinite where it is invalid, if `on_invalid` gives that a meaning, and NaN if not."""
        functions = self.functions
        (value,) = self.evaluator.call(functions.margins, position, data=data)
        if functions.limit.system is not None:
            (value,) = self.evaluator.bound(functions.combine)(value / data[functions.scales])
        invalid = {"failure": -np.inf, "safe": np.inf}.get(self.evaluator.on_invalid, np.nan)
        return np.where(np.isnan(value), invalid, value)

    def _log_density(self, data: Data, position: Array) -> Array:
        return Evaluator(self.functions, data, self.evaluator.session, "safe", self.budget).log_density(position)


def _scale(change: _Change, value: float, unit: Array, wanted: float) -> ParameterScale:
    """A parameter's scale, which is sought at a few rows.

    A parameter of a minor mode has no effect there, or none until that mode takes over. The rows that feel a shorter
    step are then picked out from all, and the scale is sought at those.
    """

    def among(rows: Array) -> ParameterScale:
        rows = _spread(rows[unit[rows] > 0], _SCALE_DRAWS)
        return parameter_scale(lambda step: change(step, rows) / unit[rows], value, wanted)

    rows = np.arange(len(unit))
    if (scale := among(rows)).error < _RAGGED or not scale.idle:
        return scale
    if not len(felt := np.flatnonzero(change(scale.idle, rows))):
        return scale if scale.error < 1 else scale._replace(step=0.0)
    closer = among(felt)
    return closer if closer.error < scale.error or not scale.step else scale


def _side_by_side(parts: Sequence[Array]) -> Array:
    return np.column_stack([part.reshape(len(part), -1) for part in parts])


def _spread(rows: Array, count: int) -> Array:
    return rows[:: -(-len(rows) // count) or 1]
