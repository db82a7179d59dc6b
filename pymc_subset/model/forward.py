"""Points of a space: drawn forward from the priors, around values that are given."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable

from pymc_subset.graphs import Batched, Data, simplify
from pymc_subset.kernels.noise import standard_normal
from pymc_subset.kernels.target import Array
from pymc_subset.model.space import Space
from pymc_subset.model.structure import NormalMap, Structure, as_tensor, is_discrete, like, strangers
from pymc_subset.simulators import wrap_black_boxes

_PYTHON = Mode("py", "fast_compile")
# An `initval` is mostly there because the usual scatter ends in a poor mode, so it gets this share of that scatter.
_NEAR_INITVAL = 0.05
_FARTHEST_NORMAL, _BISECTIONS = 32, 36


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
        scale: Array | None = None,
    ) -> Array:
        """Rows in which the ``given`` variables have these values, and the rest are drawn given their parents.

        A variable that cannot be drawn is scattered by ``jitter`` around PyMC's usual starting value, which will
        do to start a sampler and for nothing else. So will rows whose normals are each widened by a ``scale``.
        """
        return self._walk(count, data, rng, given or {}, self.undrawable, jitter, scale)

    def near_initial_point(self, count: int, data: Data, rng: np.random.Generator, jitter: float = 1.0) -> Array:
        """Rows around PyMC's initial point, as `pm.sample` starts from. They keep close to an ``initval``."""
        return self._walk(count, data, rng, {}, self.space.raw, jitter, None)

    def _walk(
        self,
        count: int,
        data: Data,
        rng: np.random.Generator,
        given: Mapping[Variable, Array],
        scattered: frozenset[Variable],
        jitter: float,
        scale: Array | None,
    ) -> Array:
        space, structure, values = self.space, self.structure, dict(given)
        position = standard_normal(rng, (count, space.dim))
        if scale is not None:
            position *= scale[:, None]
        blocks = dict(zip(space.blocks, space.split(position), strict=True))
        needed = structure.with_ancestors([*space.raw, *given])
        for rv in (rv for rv in structure.free if rv in needed):
            parents = [values[parent] for parent in structure.parents[rv]]
            own = [blocks[block] for block in space.own_blocks[rv]]
            if rv not in space.raw and rv not in given:
                values[rv] = self._call("map", rv, data, count, parents + own)
                continue
            if rv not in space.raw:
                block = self._normals_of(rv, values[rv], parents, data)
            elif rv not in values and rv in scattered:
                centre = np.nan_to_num(self._call("centre", rv, data, count, parents), posinf=0, neginf=0)
                reach = jitter * (_NEAR_INITVAL if _initval(structure, rv) is not None else 1)
                block = centre + rng.uniform(-1, 1, centre.shape) * (min(reach, 0.49) if is_discrete(rv) else reach)
                values[rv] = self._call("decode", rv, data, count, [*parents, block])
            else:
                if is_drawn := rv not in values:
                    values[rv] = self._draw_one(rv, count, parents, data, rng, scale)
                block = self._call("encode", rv, data, count, [*parents, values[rv]])
                if is_drawn and np.isinf(block).any() and (finite := block[np.isfinite(block)]).size:
                    block = block.clip(finite.min(), finite.max())  # a draw was rounded onto the end of its support
                if is_discrete(rv):
                    block = block + rng.uniform(-0.499999, 0.499999, block.shape)
            position[:, space.columns[rv]] = block.reshape(count, -1)
        return position

    def _normals_of(self, rv: Variable, value: Array, parents: list[Array], data: Data) -> Array:
        """By bisection, for a variable whose elements each rise with a normal of their own."""
        middle = np.zeros(value.shape)
        for step in _FARTHEST_NORMAL / 2.0 ** np.arange(1, _BISECTIONS):
            middle += np.where(self._call("map", rv, data, len(value), [*parents, middle]) < value, step, -step)
        return middle

    def _draw_one(
        self, rv: Variable, count: int, parents: list[Array], data: Data, rng: np.random.Generator, scale: Array | None
    ) -> Array:
        structure = self.structure
        if isinstance(found := structure.normal_map(rv), NormalMap):
            normals = [rng.standard_normal((count, *block.type.shape)) for block in found.normals]
            normals = normals if scale is None else [(each.T * scale).T for each in normals]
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
        outputs = simplify([output])
        if job == "centre" and strangers(outputs):
            # The support point needs a draw, as LKJCholeskyCov's does in PyMC 5. The origin will do.
            outputs = [pt.zeros(self.space.own_blocks[rv][0].type.shape, "float64")]
        return Batched([rows, *parents, *own], outputs, wrap=wrap_black_boxes)


def _initval(structure: Structure, rv: Variable) -> Any:
    chosen = structure.model.rvs_to_initial_values.get(rv)
    return None if isinstance(chosen, str | Variable) else chosen


def _usual_start(structure: Structure, rv: Variable) -> Variable:
    """The variable's `initval` if it is an array, or else its support point."""
    blank = structure.symbols[rv].zeros_like()
    if (chosen := _initval(structure, rv)) is not None:
        return like(blank + np.asarray(chosen, blank.dtype), rv)
    try:
        point = support_point(structure.given_parents([rv])[0])
    except NotImplementedError:
        return like(blank, rv)
    return point
