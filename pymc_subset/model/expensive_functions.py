"""A model's limit state and likelihood as the surrogates see them, and what a result may show of their draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pymc_subset.analysis.derivatives import Derivatives
from pymc_subset.estimation.estimate import SurrogateReport
from pymc_subset.estimation.surrogates.emulator import FEW_INPUTS, MOST_OUTPUTS
from pymc_subset.estimation.surrogates.expensive import Calls, Outputs, Recalled, Response
from pymc_subset.graphs import Batched, Data
from pymc_subset.kernels.target import Array
from pymc_subset.model.evaluator import Evaluator
from pymc_subset.model.solver_cut import SolverCut, columns_in, size_of
from pymc_subset.model.variables import ModelReadout
from pymc_subset.numerics.rows import distinct_rows
from pymc_subset.simulators import Session, solvers_in, wrap_black_boxes

# More branches than this are mostly the steps of one time history, and would make the regression slow.
_MOST_BRANCHES = 16
# A design's search runs from 0 to 1, which counts for this many standard deviations of an input.
_SPAN_OF_PLACES = 8.0


@dataclass
class Experience:
    """The calls of a series' earlier runs. ``place`` is that of a design's present value, from 0 to 1."""

    session: Session | None = None
    runs: list[tuple[Data, float, list[tuple[Array, Array]]]] = field(default_factory=list)
    """For each: its data, its place, and its batches of points, with which of those had a finite value."""
    place: float = 0.0
    explorations: list[tuple[float, Array]] = field(default_factory=list)


def expensive_functions(evaluator: Evaluator, threshold: float, experience: Experience) -> list[_Expensive]:
    """What to learn, in the order in which to try it: the solvers' outputs, and then only the margins."""
    cut = SolverCut(functions := evaluator.functions)
    if cut.needs_outputs:
        return [_Outputs(evaluator, threshold, experience, cut)]
    margins, size = _Margins(evaluator, threshold, experience, cut.columns), size_of(cut.groups[0]) if cut.groups else 0
    # A gradient is the better guide. And in a few inputs, a peak is easily learnt, while a history may not be.
    is_peak = len(cut.columns) <= FEW_INPUTS and size > _MOST_BRANCHES and functions.limit.system is None
    if not cut.cuts_limit_state or functions.limit_gradient or is_peak or size > MOST_OUTPUTS:
        return [margins]
    return [_Outputs(evaluator, threshold, experience, cut), margins][: 1 + (size > 1 and not functions.limit.system)]


class _Expensive:
    """What the two kinds of `ExpensiveFunction` share."""

    responses: Sequence[Response]
    has_likelihood = has_steps = gives_margins = False

    def __init__(self, evaluator: Evaluator, threshold: float, experience: Experience, columns: Array) -> None:
        self._evaluator, self._threshold, self._experience, self.columns = evaluator, threshold, experience, columns
        self._functions, self._batches = evaluator.functions, list[tuple[Array, Array]]()
        solvers = (*self._functions.limit_solvers, *self._functions.density_solvers)
        self.workers, self._has_solver = max((solver.n_workers for solver in solvers), default=1), bool(solvers)
        self._is_system = self._functions.limit.system is not None
        self.coarse_calls = 0

    def evaluate(self, position: Array) -> Calls:
        calls = self._calls(position, lambda function: self._evaluator.call(function, position))
        self._batches.append((position, np.isfinite(calls.value)))
        return calls

    def _calls(self, position: Array, call: Callable[[Batched], list[Array]]) -> Calls:
        raise NotImplementedError

    def margins(self, position: Array, outputs: Outputs) -> Array:
        raise NotImplementedError

    def slopes(self, position: Array, outputs: Outputs) -> tuple[Array, Outputs] | None:
        raise NotImplementedError

    def _scaled(self, margins: Array) -> Array:
        if not self._is_system:
            return margins[:, None] - self._threshold
        return np.asarray(margins / self._evaluator.data[self._functions.scales])

    def combine(self, margins: Array) -> Array:
        if self._is_system and len(margins):
            return self._evaluator.bound(self._functions.combine)(margins)[0]
        return margins[:, 0]

    def log_likelihood(self, position: Array, outputs: Outputs) -> Array:
        raise NotImplementedError

    def deterministics(self, position: Array, outputs: Outputs) -> dict[str, Array]:
        return {}

    @contextmanager
    def guessing(self) -> Iterator[None]:
        known = len(self._batches)
        with self._evaluator.guessing():
            yield
        del self._batches[known:]

    def recall(self) -> Recalled:
        """The solvers' memo holds the answers, and finds them again if the present data give the same inputs."""
        evaluator, experience = self._evaluator, self._experience
        calls = shifted = Calls.none(evaluator.space.dim)
        shifts, is_whole = np.empty(0), True
        for data, place, batches in experience.runs if self._has_solver else ():
            if batches and batches[0][0].shape[1] == evaluator.space.dim:
                position, was_finite = map(np.concatenate, zip(*batches, strict=True))
                found = self._replayed(position, evaluator.data)
                # A call that the memo lacks looks invalid too.
                if was_finite.any() and np.isfinite(found.value[was_finite]).all():
                    calls += found
                    continue
                is_whole = False
                if place != experience.place:
                    shifted += (others := self._replayed(position, {**evaluator.data, **data}).valid)
                    shifts = np.r_[shifts, np.full(len(others), _SPAN_OF_PLACES * (place - experience.place))]
        experience.runs.append((dict(evaluator.data), experience.place, self._batches))
        calls = calls[distinct_rows(calls.position)]
        if not (calls and is_whole):
            experience.explorations.clear()
        return Recalled(calls, shifted, shifts, experience.explorations)

    def _replayed(self, position: Array, data: Data) -> Calls:
        evaluator = self._evaluator
        with evaluator.session.replaying(), evaluator.guessing():
            blocks = evaluator.space.split(position)
            return self._calls(position, lambda function: function.bind(data)(*blocks))


class _Margins(_Expensive):
    """The response is the limit state itself, or a system's margins.

    The first calls tell whether a numeric limit state is the least or the greatest of its branches. If so, each branch
    is learnt. The value alone would show only the one that governs at each point, and one in smaller units would hide
    the others.
    """

    gives_margins = True

    def __init__(self, evaluator: Evaluator, threshold: float, experience: Experience, columns: Array) -> None:
        super().__init__(evaluator, threshold, experience, columns)
        self.responses = [Response(columns)]
        self._with_branches = self._functions.margin_and_branches(_MOST_BRANCHES)
        self._picks: list[Callable[..., Array]] | None = None

    def _calls(self, position: Array, call: Callable[[Batched], list[Array]]) -> Calls:
        (found,) = call(self._with_branches or self._functions.margins)
        if self._with_branches is None:
            value = self._evaluator.combined(found, position)
            return Calls(position, value - self._threshold, [self._scaled(found if self._is_system else value)])
        value, branches = self._evaluator.combined(found[:, 0], position), found[:, 1:]

        def gives_value(pick: Callable[..., Array]) -> Array:
            return np.isclose(pick(branches, axis=1), value, rtol=1e-9, atol=0)

        if self._picks is None:
            self._picks = [pick for pick in (np.min, np.max) if (gives_value(pick) | ~np.isfinite(value)).all()]
        margins = value[:, None]
        if self._picks:
            margins = np.where(gives_value(self._picks[0])[:, None], branches, margins)
        return Calls(position, value - self._threshold, [margins - self._threshold])

    def margins(self, position: Array, outputs: Outputs) -> Array:
        return outputs[0]

    def combine(self, margins: Array) -> Array:
        return self._picks[0](margins, axis=1) if self._picks else super().combine(margins)

    def slopes(self, position: Array, outputs: Outputs) -> tuple[Array, Outputs] | None:
        return (0 * position, [np.ones(outputs[0].shape)]) if outputs[0].shape[1] == 1 and not self._is_system else None


class _Outputs(_Expensive):
    """The responses are the solvers' outputs."""

    def __init__(self, evaluator: Evaluator, threshold: float, experience: Experience, cut: SolverCut) -> None:
        super().__init__(evaluator, threshold, experience, cut.columns)
        self._cut, self.has_likelihood, self.has_steps = cut, cut.cuts_likelihood, cut.has_steps
        self.responses = [
            Response(
                columns_in(evaluator.space, group),
                size_of(group),
                cut.costs[index],
                self._coarse_model(index),
                not all(each.is_vectorized for each in solvers_in(wrap_black_boxes(cut.coarse_graphs[index] or []))),
            )
            for index, group in enumerate(cut.groups)
        ]

    def _calls(self, position: Array, call: Callable[[Batched], list[Array]]) -> Calls:
        evaluator, cut = self._evaluator, self._cut
        outputs = [cut.flat(index, call(function)) for index, function in enumerate(cut.calls)]
        has_failed = np.array([np.isnan(each).any(axis=1) for each in outputs])
        if self.has_likelihood and has_failed[0].any():
            evaluator.meet_invalid_likelihood(position[has_failed[0]])
        margins = np.array(self._unscaled(position, outputs), float)
        margins[has_failed[self.has_likelihood :].any(axis=0)] = np.nan
        # A point that the likelihood gives no weight is nothing to the limit state.
        value, is_possible = np.full(len(position), np.inf), ~(has_failed[0] & self.has_likelihood)
        if is_possible.any():
            value[is_possible] = evaluator.combined(margins[is_possible], position[is_possible])
        return Calls(position, value - self._threshold, outputs)

    def _coarse_model(self, group: int) -> Callable[[Array], Array] | None:
        if (function := self._cut.coarse[group]) is None:
            return None
        evaluator, session = self._evaluator, Session((), raise_errors=False, remembers=False)
        bound = function.bind({**{each: each.get_value() for each in function.data}, **evaluator.data})

        def coarse(position: Array) -> Array:
            evaluator.budget.require(0)
            with session.active():
                outputs = self._cut.flat(group, bound(*evaluator.space.split(position)))
            if not self.coarse_calls and np.isnan(outputs).all():
                cause = f" It failed with {session.failures[0][1]}" if session.failures else ""
                raise ValueError(f"The coarse model gave no number at any of {len(position)} points.{cause}")
            self.coarse_calls += len(position)
            session.failures.clear()
            return outputs

        return coarse

    def deterministics(self, position: Array, outputs: Outputs) -> dict[str, Array]:
        names, function, stepped = self._cut.deterministics
        found = self._evaluator.bound(function)(*self._cut.arguments(position, outputs)) if function else []
        # An output that was not learnt is NaN, which a comparison would swallow.
        is_whole = not any(np.isnan(each).any() for each in outputs)
        return {name: rows for name, rows in zip(names, found, strict=True) if is_whole or name not in stepped}

    def _unscaled(self, position: Array, outputs: Outputs) -> Array:
        return self._evaluator.bound(self._cut.margins)(*self._cut.arguments(position, outputs))[0]

    def margins(self, position: Array, outputs: Outputs) -> Array:
        margins = self._scaled(self._unscaled(position, outputs))
        invalid = -np.inf if self._evaluator.on_invalid == "failure" else np.inf
        return np.where(np.isnan(margins), invalid, margins) if math.isnan(margins.sum()) else margins

    def slopes(self, position: Array, outputs: Outputs) -> tuple[Array, Outputs] | None:
        if (function := self._cut.slopes) is None:
            return None
        return self._cut.join(self._evaluator.bound(function)(*self._cut.arguments(position, outputs)))

    def log_likelihood(self, position: Array, outputs: Outputs) -> Array:
        self._evaluator.budget.charge_density(len(position))
        (value,) = self._evaluator.bound(self._cut.log_likelihood)(*self._cut.arguments(position, outputs))
        return np.where(value < np.inf, value, -np.inf)


class SurrogateReadout(ModelReadout):
    """No solver was called at a surrogate's draws, so Deterministics that need one are the surrogate's or left out."""

    def __init__(self, evaluator: Evaluator, derivatives: Derivatives, report: SurrogateReport) -> None:
        super().__init__(evaluator, derivatives)
        self._report = report

    @cached_property
    def _unknown(self) -> set[str]:
        deterministics = self._functions.structure.deterministics
        return {each.name for each in deterministics if solvers_in(wrap_black_boxes([each]))}

    def variables(self, position: Array) -> dict[str, Array]:
        known = {name: rows for name, rows in super().variables(position).items() if name not in self._unknown}
        return known | self._report.deterministics(position) if self._unknown else known

    def margins(self, position: Array) -> Array:
        return self._report.margins(position)
