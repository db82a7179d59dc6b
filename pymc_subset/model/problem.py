"""A limit state in one space, as batched functions. Each is built when it is first needed, and then kept."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_subset.events import without_ties
from pymc_subset.graphs import Batched, gradient, is_affine, is_ragged, simplify
from pymc_subset.model.limit import Limit
from pymc_subset.model.space import Space
from pymc_subset.model.structure import as_tensor, strangers
from pymc_subset.simulators import Solver, solver_outputs, solvers_in, wrap_black_boxes


class Problem:
    def __init__(self, space: Space, limit: Limit, compile_kwargs: Mapping[str, Any] | None) -> None:
        self.space, self.limit, self._compile_kwargs = space, limit, compile_kwargs
        self.structure = space.structure
        self.scales = pytensor.shared(np.ones(len(limit.component_names)), "scales")
        """What a system's margins are divided by. Each run supplies its own value along with the data."""

    def _batched(self, outputs: Sequence[Variable]) -> Batched:
        return Batched(self.space.blocks, outputs, self._compile_kwargs)

    @cached_property
    def _margins(self) -> Variable:
        return simplify(self.space.express([self.limit.margins]))[0]

    @cached_property
    def margins(self) -> Batched:
        """The limit state, or a system's margins; NaN wherever something on the way to it was invalid."""
        # A solver's NaN can be lost in a comparison, or in a rewrite, so it is looked for in the graph as written.
        (margins,) = wrap_black_boxes(self.space.express([self.limit.margins]))
        flags = _solver_failures(margins) + self.space.invalid(self.structure.with_ancestors(self.limit.variables))
        if not flags:
            return self._batched([self._margins])
        return self._batched(simplify([pt.switch(pt.any(flags), np.nan, margins)]))

    @cached_property
    def combine(self) -> Batched:
        """A system's limit state from its scaled margins."""
        assert self.limit.system is not None
        scaled = pt.tensor("scaled", dtype="float64", shape=(len(self.limit.component_names),))
        return Batched([scaled], simplify([self.limit.system.combine(scaled)]), self._compile_kwargs)

    @cached_property
    def limit_gradient(self) -> Batched | None:
        system, value = self.limit.system, self._margins
        if system is not None:
            value = system.combine(value / self.scales)
        parts = gradient(value, self.space.blocks)
        return None if parts is None else self._batched(simplify(parts))

    @cached_property
    def is_affine(self) -> bool:
        if self.limit.system is not None:
            return False
        (margin,) = simplify(self.space.express([without_ties(self.limit.margins)]))
        return is_affine(margin, self.space.blocks)

    @cached_property
    def has_density(self) -> bool:
        """Whether the density is anything other than a standard normal."""
        return bool(self.space.shaped)

    @cached_property
    def _log_likelihood(self) -> Variable:
        flags = self.space.invalid(self.space.shaped)
        total = self.space.log_likelihood()
        return pt.switch(pt.any(flags), -np.inf, total) if flags else total

    @cached_property
    def _log_prior(self) -> Variable:
        return self.space.log_prior()

    @cached_property
    def _log_density(self) -> Variable:
        return simplify([self._log_prior + self._log_likelihood])[0]

    def _with_failure_flag(self, outputs: Sequence[Variable]) -> Batched:
        """A function whose last output, if the density holds a solver, tells where that gave NaN."""
        outputs = wrap_black_boxes(outputs)
        flags = _solver_failures(outputs[0])
        return self._batched([*outputs, pt.any(flags or [False])] if self.density_solvers else outputs)

    @cached_property
    def log_likelihood(self) -> Batched:
        return self._with_failure_flag(simplify([self._log_likelihood]))

    @cached_property
    def log_density(self) -> Batched:
        return self._with_failure_flag([self._log_density])

    @cached_property
    def density_gradient(self) -> Batched | None:
        parts = gradient(self._log_density, self.space.blocks)
        return None if parts is None else self._with_failure_flag(simplify([self._log_density, *parts]))

    @cached_property
    def support(self) -> Batched | None:
        """A log-density without solvers, to keep them inside the support; None if nothing needs that."""
        if not (self.space.raw and self.density_solvers) or _solvers(self._log_prior):
            return None
        return self._batched(simplify([self._log_prior]))

    @cached_property
    def limit_solvers(self) -> list[Solver]:
        return _solvers(*self.space.express([self.limit.margins]))

    @cached_property
    def density_solvers(self) -> list[Solver]:
        return _solvers(self._log_prior, self._log_likelihood) if self.has_density else []

    @cached_property
    def variables(self) -> tuple[list[str], Batched]:
        """The free variables and the Deterministics, but none that would need a call or a draw of its own."""
        structure, called = self.structure, {*self.limit_solvers, *self.density_solvers}
        graphs = {rv.name: structure.symbols[rv] for rv in structure.free}
        for each, graph in zip(structure.deterministics, structure.over_symbols(structure.deterministics), strict=True):
            # Draws whose lengths differ fit in no array.
            is_uneven = None in graph.type.shape and is_ragged([graph], list(structure.symbols.values()))
            if not (strangers([graph]) or is_uneven) and called.issuperset(_solvers(graph)):
                graphs[each.name] = as_tensor(graph)
        return list(graphs), Batched(self.space.blocks, simplify(self.space.express(list(graphs.values()))))


def _solvers(*outputs: Variable) -> list[Solver]:
    return solvers_in(wrap_black_boxes(outputs))


def _solver_failures(output: Variable) -> list[Variable]:
    """A flag for each solver in a wrapped graph: whether it gave NaN."""
    return [pt.isnan(each).any() for each in solver_outputs([output])]
