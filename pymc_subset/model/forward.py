"""Points of a space: drawn forward from the priors, around values that are given."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable

from pymc_subset.graphs import Batched, Data, simplify
from pymc_subset.kernels.noise import standard_normal
from pymc_subset.kernels.target import Array
from pymc_subset.model.space import Space
from pymc_subset.model.structure import NormalMap, Structure, as_tensor, is_discrete, like

_PYTHON = Mode("py", "fast_compile")


def can_draw(structure: Structure, rv: Variable) -> bool:
    """Whether forward draws of a variable, given its parents, exist and follow its density."""
    if isinstance(structure.normal_map(rv), NormalMap):
        return True
    if rv in structure.constrained:
        return False
    try:
        pm.draw(rv, random_seed=0, mode=_PYTHON)
    except Exception:  # Flat, a CustomDist without `random`, and others each refuse in their own way
        return False
    return True


class Forward:
    def __init__(self, space: Space) -> None:
        self.space, self.structure = space, space.structure
        needed = self.structure.with_ancestors(space.raw)
        self._order = [rv for rv in self.structure.free if rv in needed]
        self._functions: dict[tuple[str, Variable], Batched] = {}

    @cached_property
    def undrawable(self) -> frozenset[Variable]:
        return frozenset(rv for rv in self.space.raw if not can_draw(self.structure, rv))

    def draw(
        self,
        count: int,
        data: Data,
        rng: np.random.Generator,
        given: Mapping[Variable, Array] | None = None,
        jitter: float = 1.0,
    ) -> Array:
        """Rows in which ``given`` raw variables have these values, and the rest are drawn given their parents.

        A variable that cannot be drawn is scattered by ``jitter`` around PyMC's usual starting value, which will
        do to start a sampler and for nothing else.
        """
        space, values = self.space, dict(given or {})
        position = standard_normal(rng, (count, space.dim))
        blocks = dict(zip(space.blocks, space.split(position), strict=True))
        for rv in self._order:
            parents = [values[parent] for parent in self.structure.parents[rv]]
            own = [blocks[block] for block in space.own_blocks[rv]]
            if rv not in space.raw:
                values[rv] = self._call("map", rv, data, count, parents + own)
                continue
            if rv not in values and rv in self.undrawable:
                centre = self._call("centre", rv, data, count, parents)
                block = np.nan_to_num(centre, posinf=0, neginf=0) + rng.uniform(-jitter, jitter, centre.shape)
                values[rv] = self._call("decode", rv, data, count, [*parents, block])
            else:
                if is_drawn := rv not in values:
                    values[rv] = self._draw_one(rv, count, parents, data, rng)
                block = self._call("encode", rv, data, count, [*parents, values[rv]])
                if is_drawn and np.isinf(block).any() and (finite := block[np.isfinite(block)]).size:
                    block = block.clip(finite.min(), finite.max())  # a draw was rounded onto the end of its support
                if is_discrete(rv):
                    block = block + rng.uniform(-0.499999, 0.499999, block.shape)
            position[:, space.columns[rv]] = block.reshape(count, -1)
        return position

    def _draw_one(self, rv: Variable, count: int, parents: list[Array], data: Data, rng: np.random.Generator) -> Array:
        structure = self.structure
        if isinstance(found := structure.normal_map(rv), NormalMap):
            normals = [rng.standard_normal((count, *block.type.shape)) for block in found.normals]
            return self._call("map", rv, data, count, parents + normals)
        symbols = [structure.symbols[parent] for parent in structure.parents[rv]]
        graph = as_tensor(structure.given_parents([rv])[0])
        draw = compile_graph(symbols, graph, int(rng.integers(2**31)), _PYTHON, on_unused_input="ignore")
        return np.array([draw(*(parent[row] for parent in parents)) for row in range(count)])

    def _call(self, job: str, rv: Variable, data: Data, count: int, inputs: list[Array]) -> Array:
        if (job, rv) not in self._functions:
            self._functions[job, rv] = self._build(job, rv)
        return self._functions[job, rv].bind(data)(np.empty(count), *inputs)[0]

    def _build(self, job: str, rv: Variable) -> Batched:
        structure = self.structure
        symbol, transform = structure.symbols[rv], structure.transforms.get(rv)
        parameters = structure.over_symbols(rv.owner.inputs)
        if job == "map":
            found = structure.normal_map(rv)
            assert isinstance(found, NormalMap)
            own, output = found.normals, found.value
        elif job == "decode":
            own, output = self.space.own_blocks[rv], self.space.local_values[rv]
        else:
            own, output = ([symbol], like(symbol, rv)) if job == "encode" else ([], _usual_start(structure, rv))
            output = as_tensor(output if transform is None else transform.forward(output, *parameters))
            output = output.astype("float64")
        rows = symbol.type.clone(dtype="float64", shape=())("row")  # tells the batch size if nothing else does
        parents = [structure.symbols[parent] for parent in structure.parents[rv]]
        return Batched([rows, *parents, *own], simplify([output]))


def _usual_start(structure: Structure, rv: Variable) -> Variable:
    """The variable's `initval` if it is an array, or else its support point."""
    chosen = structure.model.rvs_to_initial_values.get(rv)
    blank = structure.symbols[rv].zeros_like()
    if chosen is not None and not isinstance(chosen, str | Variable):
        return like(blank + np.asarray(chosen, blank.dtype), rv)
    try:
        point = support_point(structure.given_parents([rv])[0])
    except NotImplementedError:
        return like(blank, rv)
    return point
