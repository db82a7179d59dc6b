"""Some of a model's variables as a target, while another sampler moves the rest."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_subset.kernels.target import Array, Target
from pymc_subset.model.evaluator import Evaluator
from pymc_subset.model.reliability_model import ReliabilityModel
from pymc_subset.model.structure import is_discrete, names
from pymc_subset.simulators import Session

Point = Mapping[str, Array]


def choose_variables(reliability: ReliabilityModel, chosen: Sequence[Variable] | None) -> list[Variable]:
    """The free variables to move: by default the continuous ones, and all that the limit state depends on."""
    structure, model = reliability.structure, reliability.structure.model
    space = reliability.functions(frozenset(structure.free))[0].space
    used = set(graph_inputs(space.express([reliability.limit.margins])))
    needed = {rv for rv in structure.free if used.intersection(space.own_blocks[rv])}
    if chosen is None:
        own = {rv for rv in structure.free if rv in needed or not is_discrete(rv)}
    else:
        own = {model.values_to_rvs.get(each, each) for each in chosen}
        if foreign := [str(each) for each in own if each not in structure.free]:
            raise ValueError(f"vars must be free random variables of the model, and {', '.join(foreign)} is not.")
    if left := needed - own:
        raise ValueError(
            f"The limit state depends on {names(left)}, which another sampler would move without regard to it. "
            "Add that to vars, or leave vars out."
        )
    structure.check_plain_densities(own)
    return [rv for rv in structure.free if rv in own]


class Conditional:
    """The density of ``own`` in PyMC's unconstrained space, given the other values of the last point read."""

    def __init__(self, reliability: ReliabilityModel, own: Sequence[Variable], on_invalid: str) -> None:
        data, structure = reliability.snapshot(), reliability.structure
        functions, self._forward = reliability.functions(frozenset(structure.free))
        self.evaluator = Evaluator(functions, data, Session((), raise_errors=True), on_invalid)
        self._space, self._own = functions.space, own
        self._values = {rv: structure.model.rvs_to_values[rv] for rv in structure.free}
        self._columns = self._space.indices(frozenset(own))
        self._row = np.zeros((1, self._space.dim))

    def target(self, limit_gradient: bool) -> Target:
        whole = self.evaluator.target(True, limit_gradient)
        if len(self._columns) == whole.dim:
            return whole

        discrete = np.flatnonzero(np.isin(self._columns, [] if whole.discrete is None else whole.discrete))

        def part(function: Callable[[Array], Any] | None, cut: Callable[[Any], Any] = lambda x: x) -> Any:
            return function and (lambda position: cut(function(self._embed(position))))

        return Target(
            len(self._columns),
            part(whole.limit_state),
            part(whole.limit_gradient, lambda slope: slope[:, self._columns]),
            log_density=part(whole.log_density),
            density_gradient=part(whole.density_gradient, lambda both: (both[0], both[1][:, self._columns])),
            discrete=discrete if len(discrete) else None,
        )

    def _embed(self, position: Array) -> Array:
        whole = np.repeat(self._row, len(position), axis=0)
        whole[:, self._columns] = position
        return whole

    @property
    def position(self) -> Array:
        return self._row[:, self._columns]

    def scattered(self, count: int, rng: np.random.Generator) -> Array:
        """Points drawn from the priors, where that can be done."""
        return self._forward.draw(count, self.evaluator.data, rng)[:, self._columns]

    def read(self, point: Point) -> bool:
        """Take up a point of `pm.sample`; tells whether it differs from the last one written."""
        changed = False
        for rv, value in self._values.items():
            held, given = self._row[0, self._space.columns[rv]], np.ravel(point[value.name])
            if ((np.round(held) if is_discrete(rv) else held).astype(given.dtype) != given).any():
                held[:], changed = given, True
        return changed

    def write(self, position: Array, point: Point) -> dict[str, Array]:
        self._row[:, self._columns] = position
        moved = dict(point)
        for rv in self._own:
            value, held = self._values[rv], self._row[0, self._space.columns[rv]]
            held = np.round(held) if is_discrete(rv) else held
            moved[value.name] = held.reshape(np.shape(point[value.name])).astype(value.dtype)
        return moved
