"""How the limit state and the density change with some parameters at the draws of a run, and so how pf does."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from pymc_subset.analysis.boundary_kernel import (
    Boundary,
    HiddenBoundary,
    boundary_terms,
    pick_near_boundary,
    unconditional_draws,
)
from pymc_subset.estimation.budget import Budget, OutOfBudget
from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.estimate import Estimate
from pymc_subset.estimation.subset import fits_in_memory
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.differences import Differences, ParameterScale, parameter_scale
from pymc_subset.numerics.jumps import has_jump
from pymc_subset.numerics.rows import resample, thinned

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
# On a surrogate: the draws that show its boundary, and the least and the most of them that get true calls.
_FREE_DRAWS, _LEAST_PAIRS, _MOST_PAIRS = 4000, 8, 50

_REFUSALS: dict[type, tuple[str, str]] = {
    OutOfBudget: ("needs more calls than are left", "Raise max_evals or draws."),
    HiddenBoundary: (
        "acts on a limit state that is flat between steps, or is a maximum of modes in unlike units",
        "Put the modes on one scale, or compare runs at two of its values.",
    ),
}
Moves = Mapping[str, Array]
"""Other values for some of the parameters."""
_OfData = Callable[[Moves, Array], Array]
"""The limit state or the log-density, after some moves and at some positions."""
_Change = Callable[[float, Array], Array]
"""The change of such a function over a step in a parameter, at the positions with these indices."""


class ParametricModel(Protocol):
    """A model as a function of its parameters, which go by name.

    Attributes
    ----------
    in_limit_state, in_density
        The parameters that each depends on.
    in_steps
        Those that may move a step of the limit state.
    calls_a_gradient
        What `limit_slopes` costs at a point; None if there is no gradient.
    """

    values: Moves
    in_limit_state: Sequence[str]
    in_density: Sequence[str]
    in_steps: Sequence[str]
    calls_a_gradient: int | None

    def limit_state(self, moves: Moves, position: Array) -> Array:
        """Infinite where it is invalid, if that has been given a meaning, and NaN if not."""

    def log_density(self, moves: Moves, position: Array) -> Array: ...

    def limit_slopes(self, position: Array) -> tuple[Array, Array]:
        """The limit state's gradient by each element of its parameters, and that by the coordinates."""

    def scores(self, position: Array) -> Array | None:
        """The log-density's gradient by each element of its parameters, if it has one."""


def differentiate(
    model: ParametricModel, estimate: Estimate, budget: Budget, rng: np.random.Generator
) -> tuple[Estimate, Derivatives]:
    """The estimate with any new warnings, and the derivatives. Those that cannot be had are NaN."""
    budget.steps.begin("derivatives")
    work = (_Differentiation if estimate.surrogate is None else _OnSurrogate)(model, estimate, budget, rng)
    with np.errstate(all="ignore"):
        found = work.run()
    known = sum(int(np.isfinite(value).sum()) for value, _ in found.values())
    budget.steps.note(" ".join([f"Found {known} of {work.size} derivatives.", *work.warnings]))
    return replace(estimate, warnings=(*estimate.warnings, *work.warnings)), found


class _Differentiation:
    _scale_draws = _SCALE_DRAWS

    def __init__(self, model: ParametricModel, estimate: Estimate, budget: Budget, rng: np.random.Generator) -> None:
        self.model, self.estimate, self.budget, self.rng, self.data = model, estimate, budget, rng, model.values
        ends = np.cumsum([each.size for each in self.data.values()])
        self.columns = dict(zip(self.data, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self.size = int(ends[-1])
        self.warnings: list[str] = []
        self._step_errors = np.zeros(self.size)
        self._share = budget.share(most=int(EXTRA_CALLS * budget.spent()))

    def run(self) -> Derivatives:
        probability = self.estimate.probability
        if probability.misses or not len(self.estimate.failures.value):
            return {}
        sample = self.estimate.sample()
        failed = (sample.value <= self.estimate.threshold) & (sample.weight > 0)
        sample = replace(sample, weight=sample.weight / (sample.weight @ failed))
        if not fits_in_memory(_COPIES * 8.0 * len(sample.value) * self.size):
            self.warnings.append(
                f"Derivatives by {self.size:,} values need more memory than is free. Name fewer in wrt."
            )
            return {}
        terms, (overall, of_overall) = np.zeros((len(sample.value), self.size)), np.zeros((2, self.size))
        if moving := self.model.in_limit_state:
            try:
                terms[:, self._columns(moving)] = self._boundary_terms(sample, moving)
            except (OutOfBudget, HiddenBoundary) as cause:
                for each in moving:
                    terms[:, self.columns[each]] = self._refuse(each, *_REFUSALS[type(cause)])
        if weighing := self.model.in_density:
            anywhere, columns = unconditional_draws(self.estimate)[:_MOST_SCORED], self._columns(weighing)
            scores = self._scores(np.vstack([anywhere.position, sample.position[failed]]))
            overall[columns], of_overall[columns] = anywhere.mean(scores[: len(anywhere)])
            terms[np.ix_(failed, columns)] += scores[len(anywhere) :]
            failures = sample.position[self._failures(sample, _DENSITY_JUMP_DRAWS)]
            tried = np.vstack([thinned(anywhere.position, _DENSITY_JUMP_DRAWS), failures])
            for each in weighing:
                if self._jumps(self.model.log_density, each, tried, np.ones(len(tried)), _LEAST_JUMP, math.inf):
                    terms[:, self.columns[each]] = self._refuse(each, "moves an edge or a step of the density")
        value, error = sample.mean(terms, failed)
        value -= overall
        error = np.hypot.reduce([error, of_overall, self._step_errors * value])
        error = np.sqrt(error**2 + self._one_more_draw(sample.weight[:, None] * terms))
        found = {}
        for each, columns in self.columns.items():
            if not np.isfinite(error[columns]).all() and not any(repr(each) in text for text in self.warnings):
                self._refuse(each, "has no finite effect at some of the draws")
            shape = self.data[each].shape
            found[each] = value[columns].reshape(shape), error[columns].reshape(shape)
        return found

    def _one_more_draw(self, parts: Array) -> Array:
        """The variance that it would add. A minor mode has few draws or none, and their scatter is then too low."""
        squares = np.square(parts)
        typical = np.square(squares).sum(axis=0) / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
        for columns in self.columns.values():
            typical[columns] = np.where(typical[columns] == 0, typical[columns].max(), typical[columns])
        return np.asarray(typical)

    def _refuse(self, parameter: str, reason: str, cure: str = "Compare runs at two of its values.") -> float:
        self.warnings.append(f"The derivative by {parameter!r} is NaN, as it {reason}. {cure}")
        return math.nan

    def _columns(self, parameters: Sequence[str]) -> Array:
        return np.concatenate([self.columns[each] for each in parameters])

    def _failures(self, sample: Draws, count: int) -> Array:
        """The rows of some typical failures."""
        return np.unique(resample(sample.weight * (sample.value <= self.estimate.threshold), count, self.rng))

    def _boundary_terms(self, sample: Draws, moving: Sequence[str]) -> Array:
        size, suspects, cost = len(self._columns(moving)), self.model.in_steps, self.model.calls_a_gradient
        depth = np.where(np.isfinite(sample.value), self.estimate.threshold - sample.value, 0)
        allowed = _JUMP_SHARE * self._share.left() / max(len(suspects), 1)
        tried = self._failures(sample, int(min(_JUMP_DRAWS, allowed / 8)) or 1)
        failures, least = (sample.position[tried], depth[tried]), _LEAST_JUMP * float(np.median(depth[tried]))
        stepping = [each for each in suspects if self._jumps(self.model.limit_state, each, *failures, least, allowed)]

        if cost is None:
            most = max(self._share.left() // (size + _DIRECTIONS), _LEAST_DRAWS)
            most = min(most, (self.budget.left() - size * _SCALE_CALLS) // (size + _DIRECTIONS))
        else:
            most = self._share.left() // cost
        if most < _USELESS_DRAWS:
            raise OutOfBudget
        rows, chance = pick_near_boundary(sample, most, self.rng)
        position, value = sample.position[rows], sample.value[rows]
        if cost is None:
            slope = self._differences(self.model.limit_state, moving, position, value, np.abs(depth[rows]))
            slope[np.isinf(slope)] = 0.0
            steepness = self._rough_steepness(partial(self.model.limit_state, {}), position, value)
        else:
            slope, gradient = self.model.limit_slopes(position)
            steepness = np.hypot.reduce(gradient, 1, initial=0)
        boundary = Boundary(rows, chance, value - self.estimate.threshold, steepness, slope)
        return self._vetted(boundary_terms(sample, boundary, min(self.estimate.probability.value, 1)), moving, stepping)

    def _vetted(self, terms: Array, moving: Sequence[str], stepping: Sequence[str] = ()) -> Array:
        places = self._columns(moving)
        for each in moving:
            own = np.isin(places, self.columns[each])
            if each in stepping:
                terms[:, own] = self._refuse(each, "moves a step of the limit state")
            elif not terms[:, own].any():
                self.warnings.append(
                    f"The derivative by {each!r} is given as 0, as it has no effect at any draw near the boundary "
                    "of failure. It may still act on a minor failure mode: to see that, ask about that mode alone."
                )
        return terms

    def _rough_steepness(self, limit_state: Callable[[Array], Array], position: Array, value: Array) -> Array:
        """From differences along a few directions. It only tells unlike modes apart, so that will do."""
        spread = self.estimate.runs[0][0].position.std(axis=(0, 1))
        directions = np.linalg.qr(self.rng.standard_normal((len(spread), _DIRECTIONS)))[0].T * spread
        differences = Differences(limit_state, are_rough=True)
        steepness = np.hypot.reduce(differences.slopes(position, value, directions), 1, initial=0)
        if (is_seen := (steepness > 0) & np.isfinite(steepness)).any():  # a solver may round a change away
            steepness[~is_seen] = np.median(steepness[is_seen])
        return np.asarray(steepness)

    def _scores(self, position: Array) -> Array:
        if (scores := self.model.scores(position)) is not None:
            return scores
        density = self.model.log_density
        return self._differences(
            density, self.model.in_density, position, density({}, position), np.ones(len(position))
        )

    def _differences(
        self, function: _OfData, parameters: Sequence[str], position: Array, value: Array, unit: Array
    ) -> Array:
        """The function's slope by each element of the parameters, as columns. ``unit`` is its scale at each row."""
        slopes = np.zeros((len(value), self.size))
        for each in parameters:
            for column, direction in zip(self.columns[each], np.eye(self.data[each].size), strict=True):
                change = self._change(function, each, direction, position, value)
                scale = _scale(
                    change, float(self.data[each].ravel() @ direction), unit, _SHARE_OF_SCALE, self._scale_draws
                )
                if scale.step:
                    slopes[:, column] = change(scale.step, np.arange(len(value))) / scale.step
                    self._step_errors[column] = max(self._step_errors[column], scale.error)
        return slopes[:, self._columns(parameters)]

    def _change(self, function: _OfData, parameter: str, direction: Array, position: Array, value: Array) -> _Change:
        def change(step: float, rows: Array) -> Array:
            moved = self._moved(function, parameter, step * direction, position[rows])
            return np.where((moved == value[rows]) | np.isinf(value[rows]), 0, moved - value[rows])

        return change

    def _moved(self, function: _OfData, parameter: str, move: Array, position: Array) -> Array:
        values = self.data[parameter]
        return function({parameter: np.asarray(values + move.reshape(values.shape), values.dtype)}, position)

    def _jumps(
        self, function: _OfData, parameter: str, position: Array, unit: Array, least: float, calls: float
    ) -> bool:
        """Whether the function jumps by ``least`` within the parameter's scale, as far as these calls can tell."""
        values, spent = np.abs(self.data[parameter]).ravel(), self.budget.spent()
        # All elements move at once, and unequally, so that a change of their difference shows too.
        direction = np.where(values, values / (values.max() or 1), 1) * self.rng.uniform(0.5, 1, values.size)
        # An edge shows only on the side where it cuts draws off.
        value, reach = function({}, position), 0.0
        for side in (1, -1):
            change = self._change(function, parameter, side * direction, position, value)
            reach = reach or _scale(change, float((values * direction).max()), unit, 1.0).reach
        if not reach:
            return False

        def along(step: float, rows: Array) -> Array:
            return self._moved(function, parameter, step * reach * direction, rows)

        return has_jump(along, position, least, calls - (self.budget.spent() - spent) / 2)


class _OnSurrogate(_Differentiation):
    """The surrogate tells how pf changes with the threshold, and true calls how a parameter moves the boundary."""

    _scale_draws = 2

    def _boundary_terms(self, sample: Draws, moving: Sequence[str]) -> Array:
        estimate, columns, cost = self.estimate, self._columns(moving), self.model.calls_a_gradient
        assert estimate.surrogate is not None
        rows, chance = pick_near_boundary(sample, _FREE_DRAWS, self.rng)
        steepness = self._rough_steepness(estimate.surrogate.values, sample.position[rows], sample.value[rows])
        boundary = Boundary(rows, chance, sample.value[rows] - estimate.threshold, steepness, np.ones((len(rows), 1)))
        by_threshold = boundary_terms(sample, boundary, min(estimate.probability.value, 1))

        scaling = 0 if cost else len(columns) * _SCALE_CALLS * self._scale_draws // _SCALE_DRAWS
        if (count := min((self.budget.left() - scaling) // (1 + (cost or len(columns))), _MOST_PAIRS)) < _LEAST_PAIRS:
            raise OutOfBudget
        rows, repeats = np.unique(
            resample(sample.weight * np.maximum(-by_threshold[:, 0], 0), count, self.rng), return_counts=True
        )
        position, value = sample.position[rows], self.model.limit_state({}, sample.position[rows])
        if cost:
            slope = self.model.limit_slopes(position)[0]
        else:
            depth = np.full(len(rows), 1 / abs(sample.weight @ by_threshold[:, 0]))
            slope = self._differences(self.model.limit_state, moving, position, value, depth)
        if np.count_nonzero(is_valid := np.isfinite(value) & ~np.isinf(slope).any(axis=1)) < _LEAST_PAIRS / 2:
            raise HiddenBoundary
        slope, share = slope[is_valid], repeats[is_valid] / repeats[is_valid].sum()
        mean = share @ slope
        scatter = np.sqrt(share**2 @ np.square(slope - mean) / (1 - share @ share))
        # The first factor holds only if the true values fall as fast as the surrogate's.
        (pace, _), variance = np.polyfit(sample.value[rows][is_valid], value[is_valid], 1, cov=True)
        doubt = max(abs(pace - 1), math.sqrt(variance[0, 0]))
        errors = np.square([self._step_errors[columns], np.nan_to_num(scatter / mean)]).sum(axis=0)
        self._step_errors[columns] = np.sqrt(errors + doubt**2)
        return self._vetted(by_threshold * mean, moving)


def _scale(change: _Change, value: float, unit: Array, wanted: float, draws: int = _SCALE_DRAWS) -> ParameterScale:
    """A parameter's scale, which is sought at a few rows.

    A parameter of a minor mode has no effect there, or none until that mode takes over. The rows that feel a shorter
    step are then picked out from all, and the scale is sought at those.
    """

    def among(rows: Array) -> ParameterScale:
        rows = thinned(rows[unit[rows] > 0], draws)
        return parameter_scale(lambda step: change(step, rows) / unit[rows], value, wanted)

    rows = np.arange(len(unit))
    if (scale := among(rows)).error < _RAGGED or not scale.idle:
        return scale
    if not len(felt := np.flatnonzero(change(scale.idle, rows))):
        return scale if scale.error < 1 else scale._replace(step=0.0)
    closer = among(felt)
    return closer if closer.error < scale.error or not scale.step else scale
