"""A model's graphs, cut at its solvers' outputs: the calls before the cut, and the free rest after it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors

from pymc_subset.events import without_ties
from pymc_subset.graphs import Batched, gradient, plain, simplify
from pymc_subset.graphs.shapes import substitute
from pymc_subset.kernels.target import Array
from pymc_subset.model.functions import ModelFunctions, step_inputs
from pymc_subset.model.space import Space, split_columns
from pymc_subset.model.structure import as_tensor
from pymc_subset.simulators import calls_in, coarse_output, solver_outputs, solvers_in, wrap_black_boxes


def columns_in(space: Space, graphs: Sequence[Variable]) -> Array:
    """The coordinates of the variables that these graphs over the blocks use."""
    return space.indices(frozenset(rv for graph in graphs for rv in space.variables_in(graph)))


def size_of(outputs: Sequence[Variable]) -> int:
    """Their number of elements, as far as that is known before a call."""
    return sum(math.prod(length or 1 for length in each.type.shape) for each in outputs)


def _last_outputs(graph: Variable) -> list[Variable] | None:
    """The solvers' outputs that the graph reads, not those that only feed other solvers.

    None if one is in a scan, or is a whole number, such as an index.
    """
    outputs = solver_outputs([graph])
    if solvers_in(substitute([graph], {each: each.type() for each in outputs})):
        return None
    read = set(ancestors([graph], blockers=outputs))
    outputs = [each for each in outputs if each in read]
    return None if any(each.owner.op.solver.gives_integers for each in outputs) else outputs


class SolverCut:
    """``groups`` holds the outputs that the likelihood reads, and the others that the limit state does, if any.

    Outputs go flattened and side by side, one array a group.
    """

    def __init__(self, functions: ModelFunctions) -> None:
        self._functions, self._space = functions, functions.space
        space, limit = functions.space, functions.limit
        (self._margins,) = wrap_black_boxes(space.express([limit.margins]))
        self._invalid = space.invalid(functions.structure.with_ancestors(limit.variables))
        self._likelihood = wrap_black_boxes([space.log_likelihood()])[0] if functions.density_solvers else None
        of_limit = _last_outputs(self._margins)
        of_likelihood = [] if self._likelihood is None else _last_outputs(self._likelihood)
        self.cuts_limit_state, self.cuts_likelihood = bool(of_limit), bool(of_likelihood)
        groups: list[list[Variable]] = []
        for outputs in (of_likelihood or [], [self._margins] if of_limit is None else of_limit):
            groups.append([])
            for each in outputs:
                if not any(equal_computations([each], [other]) for group in groups for other in group):
                    groups[-1].append(each)
        self.groups = [group for group in groups if group]
        self.columns = columns_in(space, [self._margins, *(self.groups[0] if self.cuts_likelihood else ())])
        self._shapes: dict[int, list[tuple[int, ...]]] = {}

    @property
    def needs_outputs(self) -> bool:
        """Whether a surrogate of the margins alone would not do."""
        return self.cuts_likelihood or any(self.coarse_graphs)

    @cached_property
    def has_steps(self) -> bool:
        """Whether the limit state can take another branch, or pick another element, at another point."""
        (written,) = wrap_black_boxes(plain(self._space.express([without_ties(self._functions.limit.margins)])))
        blanks = {each: each.type() for each in solver_outputs([written])}
        return bool(step_inputs(substitute([written], blanks)[0], [*self._space.blocks, *blanks.values()], True))

    @cached_property
    def costs(self) -> list[int]:
        """What a point of each group counts for. With a solver in the likelihood that is every call that it takes."""
        return [max(calls_in(group), 1) if self.cuts_likelihood else 1 for group in self.groups]

    @cached_property
    def calls(self) -> list[Batched]:
        return [self._functions.batched("solvers' inputs", group) for group in self.groups]

    @cached_property
    def coarse_graphs(self) -> list[list[Variable] | None]:
        """For each group, the coarse models' outputs, with zeros for solvers that have none. None if all lack one."""
        found = []
        for group in self.groups:
            coarse = [coarse_output(each) for each in group]
            is_whole = all(None not in each.type.shape for each in group) and any(x is not None for x in coarse)
            filled = (pt.zeros(each.type.shape) if x is None else x for each, x in zip(group, coarse, strict=True))
            found.append(list(filled) if is_whole else None)
        return found

    @cached_property
    def coarse(self) -> list[Batched | None]:
        return [self._functions.batched("coarse model", each) if each else None for each in self.coarse_graphs]

    def flat(self, group: int, parts: Sequence[Array]) -> Array:
        """Only a call may tell the outputs' shapes, so the rest can be built once each group has been through here."""
        self._shapes.setdefault(group, [part.shape[1:] for part in parts])
        return np.hstack([part.reshape(len(part), -1) for part in parts]).astype(float, copy=False)

    def arguments(self, position: Array, outputs: Sequence[Array]) -> list[Array]:
        """Those of the functions after the cut."""
        parts = (part for group, flat in enumerate(outputs) for part in split_columns(flat, self._shapes[group]))
        return [*self._space.split(position), *parts]

    def join(self, parts: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The inverse of `arguments`."""
        rest = iter(parts[len(self._space.blocks) :])
        flat = [self.flat(index, [next(rest) for _ in group]) for index, group in enumerate(self.groups)]
        return self._space.join(parts[: len(self._space.blocks)]), flat

    @cached_property
    def _blanks(self) -> dict[Variable, Variable]:
        return {
            each: pt.tensor(dtype="float64", shape=shape)
            for index, group in enumerate(self.groups)
            for each, shape in zip(group, self._shapes[index], strict=True)
        }

    def _after_cut(self, graph: Variable) -> Variable:
        """The outputs of other calls than those of the groups stay in it."""
        blanks = {
            each: blank
            for each in (*solver_outputs([graph]), graph)
            for twin, blank in self._blanks.items()
            if each is twin or equal_computations([each], [twin])
        }
        return substitute([graph], blanks)[0]

    def _function(self, name: str, written: Sequence[Variable]) -> Batched:
        return self._functions.batched(name, written, more=list(self._blanks.values()))

    @cached_property
    def margins(self) -> Batched:
        margins = self._after_cut(self._margins)
        return self._function(
            "limit state", [pt.switch(pt.any(self._invalid), np.nan, margins) if self._invalid else margins]
        )

    @cached_property
    def log_likelihood(self) -> Batched:
        assert self._likelihood is not None
        return self._function("likelihood", [self._after_cut(self._likelihood)])

    @cached_property
    def deterministics(self) -> tuple[list[str], Batched | None, set[str]]:
        """Those that read the groups' outputs and no other solver's, their function, and those that have steps."""
        structure, known = self._functions.structure, self._functions.variables[0]
        read = [x for x in structure.deterministics if x.name in known and solvers_in(wrap_black_boxes([x]))]
        graphs = wrap_black_boxes(self._space.express(list(map(as_tensor, structure.over_symbols(read)))))
        rests = {each.name: self._after_cut(graph) for each, graph in zip(read, graphs, strict=True)}
        rests = {name: rest for name, rest in rests.items() if not solvers_in([rest])}
        stepped = {name for name, rest in rests.items() if step_inputs(rest, self._blanks.values(), in_loops=True)}
        return list(rests), self._function("set of variables", list(rests.values())) if rests else None, stepped

    @cached_property
    def slopes(self) -> Batched | None:
        """The limit state's gradient by all the `arguments`, if it has one."""
        system, value = self._functions.limit.system, without_ties(simplify([self._after_cut(self._margins)])[0])
        value = value if system is None else system.combine(value / self._functions.scales)
        parts = gradient(value, [*self._space.blocks, *self._blanks.values()])
        return None if parts is None else self._function("limit state's gradient", list(map(as_tensor, parts)))
