"""A model's limit state and likelihood as the surrogates see them, and what a result may show of their draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_subset.estimation.estimate import SurrogateReport
from pymc_subset.estimation.surrogates.emulator import ExpensiveLikelihood
from pymc_subset.estimation.surrogates.metamodel import ExpensiveFunction
from pymc_subset.graphs import Batched, simplify
from pymc_subset.graphs.shapes import substitute
from pymc_subset.kernels.target import Array
from pymc_subset.model.evaluator import Evaluator
from pymc_subset.model.space import Space, split_columns
from pymc_subset.model.variables import ModelReadout
from pymc_subset.simulators import Solver, solver_outputs, solvers_in, wrap_black_boxes

# More branches than this are mostly the steps of one time history, and would make the regression slow.
_MOST_BRANCHES = 16


def columns_in(space: Space, graphs: Sequence[Variable]) -> Array:
    """The coordinates of the variables that these graphs over the blocks use."""
    return space.indices(frozenset(rv for graph in graphs for rv in space.variables_in(graph)))


def expensive_function(evaluator: Evaluator, threshold: float) -> ExpensiveFunction:
    functions, space = evaluator.functions, evaluator.space
    is_system = functions.limit.system is not None
    columns, workers = columns_in(space, space.express([functions.limit.margins])), _workers(functions.limit_solvers)
    if (with_branches := functions.margin_and_branches(_MOST_BRANCHES)) is not None:
        extreme = _Extreme(evaluator, with_branches, threshold)
        return ExpensiveFunction(extreme.evaluate, extreme.combine, columns, workers)

    def evaluate(position: Array) -> tuple[Array, Array]:
        margins = evaluator.margins(position)
        value = evaluator.combined(margins, position) - threshold
        return value, margins / evaluator.data[functions.scales] if is_system else value[:, None]

    def combine(margins: Array) -> Array:
        return evaluator.bound(functions.combine)(margins)[0] if is_system and len(margins) else margins[:, 0]

    return ExpensiveFunction(evaluate, combine, columns, workers)


class _Extreme:
    """A limit state that may be the least or the greatest of its branches, which the first calls tell.

    If so, each branch is learnt, as an event's components are. The value alone would show only the branch that governs
    at each point, and one in smaller units would hide the others.
    """

    def __init__(self, evaluator: Evaluator, function: Batched, threshold: float) -> None:
        self._evaluator, self._function, self._threshold = evaluator, function, threshold
        self._picks: list[Callable[..., Array]] | None = None

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        (found,) = self._evaluator.call(self._function, position)
        value, branches = self._evaluator.combined(found[:, 0], position), found[:, 1:]
        is_invalid = ~np.isfinite(value)

        def gives_value(pick: Callable[..., Array]) -> Array:
            return np.isclose(pick(branches, axis=1), value, rtol=1e-9, atol=0)

        if self._picks is None:
            self._picks = [pick for pick in (np.min, np.max) if (gives_value(pick) | is_invalid).all()]
        margins = value[:, None]
        if self._picks:
            margins = np.where(gives_value(self._picks[0])[:, None], branches, margins)
        return value - self._threshold, margins - self._threshold

    def combine(self, margins: Array) -> Array:
        return (self._picks or [np.min])[0](margins, axis=1)


class CutLikelihood:
    """The log-likelihood in two parts: up to the solvers' outputs, and from there on."""

    def __init__(self, space: Space) -> None:
        self._space = space
        (self._whole,) = wrap_black_boxes([space.log_likelihood()])
        self._outputs = solver_outputs([self._whole])
        self.columns = columns_in(space, self._outputs)
        self._shapes: list[tuple[int, ...]] = []

    @property
    def is_complete(self) -> bool:
        """Whether the second part is free of solvers. One inside a scan cannot be cut out."""
        return not solvers_in(substitute([self._whole], {each: each.type() for each in self._outputs}))

    @cached_property
    def _rest(self) -> Batched:
        """It is built after the first call, which alone may tell the outputs' shapes."""
        blanks = [pt.tensor(dtype="float64", shape=shape) for shape in self._shapes]
        rest = substitute([self._whole], dict(zip(self._outputs, blanks, strict=True)))
        return Batched([*self._space.blocks, *blanks], simplify(rest))

    def bind(self, evaluator: Evaluator) -> ExpensiveLikelihood:
        first = Batched(self._space.blocks, simplify(self._outputs))

        def outputs(position: Array) -> Array:
            parts = evaluator.call(first, position)
            self._shapes = self._shapes or [part.shape[1:] for part in parts]
            flat = np.hstack([part.reshape(len(position), -1) for part in parts])
            if (failed := np.isnan(flat).any(axis=1)).any():
                evaluator.meet_invalid_likelihood(position[failed])
            return flat

        def given(position: Array, flat: Array) -> Array:
            if not len(position):
                return np.empty(0)
            evaluator.budget.charge_density(len(position))
            parts = split_columns(flat, self._shapes)
            (value,) = evaluator.bound(self._rest)(*self._space.split(position), *parts)
            return np.where(value < np.inf, value, -np.inf)

        return ExpensiveLikelihood(outputs, given, self.columns, _workers(evaluator.functions.density_solvers))


class SurrogateReadout(ModelReadout):
    """No solver was called at a surrogate's draws, so the Deterministics that need one are left out."""

    def __init__(self, evaluator: Evaluator, report: SurrogateReport) -> None:
        super().__init__(evaluator)
        self._report = report

    @cached_property
    def _unknown(self) -> set[str]:
        deterministics = self._functions.structure.deterministics
        return {each.name for each in deterministics if solvers_in(wrap_black_boxes([each]))}

    def variables(self, position: Array) -> dict[str, Array]:
        return {name: rows for name, rows in super().variables(position).items() if name not in self._unknown}

    def margins(self, position: Array) -> Array:
        return super().margins(position) if self._report.margins is None else self._report.margins(position)


def _workers(solvers: Sequence[Solver]) -> int:
    return max((solver.n_workers for solver in solvers), default=1)
