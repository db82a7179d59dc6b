"""From a Boolean graph to its logic."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_subset.events.elements import lowered, map_objects, move, moved_inputs, needs_lowering
from pymc_subset.events.logic import (
    ADVICE,
    Component,
    Tally,
    apply_scalar,
    at_least,
    indicator,
    total_of,
)
from pymc_subset.graphs.shapes import is_random, shape_of, value_of

_SYMBOLS = {"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NEQ": "!="}
# The margins of this many, at the 1,000 draws of one level, take 1.6 GB.
_MOST_COMPONENTS = 200_000


class Reader:
    """Reads a Boolean graph down to its comparisons, without recursion: a Python loop can make it deep."""

    def __init__(self) -> None:
        # A random variable is numeric unless it is Boolean, or made of Booleans and fixed values alone.
        self._random: set[Variable] = set()
        self._numeric: set[Variable] = set()
        self._tallies: dict[Variable, np.ndarray] = {}
        self._components = 0
        self.assumed: dict[Variable, np.ndarray] = {}

    def _classify(self, variable: Variable) -> None:
        if not variable.owner and not isinstance(variable, Constant | SharedVariable):
            self._random.add(variable)
        for node in toposort([variable], blockers=self._random):
            free = [x for x in node.inputs if not x.owner and not isinstance(x, Constant | SharedVariable)]
            self._random.update(free)
            self._numeric.update(x for x in free if getattr(x.type, "dtype", "") != "bool")
            if isinstance(node.op, Shape | Shape_i):
                continue
            if is_random(node) or not self._random.isdisjoint(node.inputs):
                self._random.update(node.outputs)
                plain = isinstance(node.op, Elemwise | CAReduce) or moved_inputs(node) or needs_lowering(node)
                if not plain or not self._numeric.isdisjoint(node.inputs):
                    self._numeric.update(x for x in node.outputs if getattr(x.type, "dtype", "") != "bool")

    def _value(self, variable: Variable) -> Any:
        if isinstance(variable, Constant):
            return variable.data
        if variable in self._random:
            raise ValueError(f"The event picks among Booleans by a random index, which has no margin. {ADVICE}")
        for source in ancestors([variable], blockers=self._random):
            if isinstance(source, SharedVariable):
                self.assumed[source] = np.array(source.get_value())
        return value_of(variable)

    def _count(self, comparison: Apply) -> None:
        self._components += math.prod(shape_of(comparison.outputs[0]))
        if self._components > _MOST_COMPONENTS:
            raise ValueError(
                f"The event has over {_MOST_COMPONENTS:,} components, which is the limit. Compare an extreme instead "
                "of each element: `(load - capacity).max() > 0` for `(load > capacity).any()`."
            )

    def read(self, root: Variable) -> np.ndarray:
        self._classify(root)
        stack: list[tuple[Variable, tuple | None]] = [(root, None)]
        while stack:
            variable, plan = stack.pop()
            if plan is not None:
                self._tallies[variable] = plan[1](*[self._tallies[x] for x in plan[0]])
            elif variable not in self._tallies:
                plan = self._plan(variable)
                stack.extend([(variable, plan), *((x, None) for x in plan[0])])
        return self._tallies[root]

    def _plan(self, variable: Variable) -> tuple[Sequence[Variable], Callable[..., np.ndarray]]:
        """The variables to read first, and how this one's tallies follow from theirs."""
        node, dtype = variable.owner, variable.type.dtype
        if variable not in self._random:
            value = np.asarray(self._value(variable))
            return [], lambda: map_objects(lambda x: Tally((), np.array([x], dtype=dtype)), value)
        if node is not None and needs_lowering(node) and not needs_lowering((low := lowered(variable)).owner):
            self._classify(low)
            return [low], lambda tallies: tallies
        if node is not None and (moved := moved_inputs(node)):
            return [node.inputs[i] for i in moved], lambda *parts: move(node, parts, self._value)
        if node is None or not isinstance(node.op, Elemwise | CAReduce):
            source = "no operation" if node is None else getattr(node.op, "solver", node.op)
            raise ValueError(f"The event has a Boolean from {source}, with no margin behind it. {ADVICE}")
        scalar_op = node.op.scalar_op
        if isinstance(scalar_op, ps.Cast | ps.Switch) and dtype == "bool" and "int" in node.inputs[0].dtype:
            # A whole number that serves as a Boolean is true unless it is 0.
            self._classify(same := node.op(pt.neq(node.inputs[0], 0), *node.inputs[1:]))
            return [same], lambda tallies: tallies
        if not self._numeric.isdisjoint(node.inputs):
            self._count(node)
            return [], lambda: _components(node, [x for x in node.inputs if x in self._random])
        if isinstance(node.op, CAReduce):
            return node.inputs, lambda tallies: _reduce(node, tallies)
        return node.inputs, functools.partial(map_objects, functools.partial(apply_scalar, scalar_op, dtype))


def _components(node: Apply, random_inputs: Sequence[Variable]) -> np.ndarray:
    symbol = _SYMBOLS.get(type(node.op.scalar_op).__name__) if isinstance(node.op, Elemwise) else None
    if symbol is None:
        raise ValueError(
            f"The event has a Boolean from {node.op}, with no margin behind it: nothing tells how close "
            f"a draw is to failure. {ADVICE}"
        )
    if symbol in ("==", "!=") and all("float" in x.type.dtype for x in random_inputs):
        raise ValueError(
            "The event tests real numbers for equality, which has no margin on one side and usually no "
            "probability on the other. Use <= or >=, or cast whole numbers with .astype(int)."
        )
    shape = shape_of(node.outputs[0])
    return map_objects(
        lambda i: indicator(Component(node, i, symbol)), np.arange(np.prod(shape, dtype=int)).reshape(shape)
    )


def _reduce(node: Apply, tallies: np.ndarray) -> np.ndarray:
    scalar_op, dtype = node.op.scalar_op, node.outputs[0].type.dtype
    axes = range(tallies.ndim) if node.op.axis is None else node.op.axis
    rows = np.moveaxis(tallies, list(axes), range(-len(axes), 0))
    result = np.empty(rows.shape[: tallies.ndim - len(axes)], dtype=object)
    for index in np.ndindex(result.shape):
        row = list(rows[(*index, ...)].ravel())
        if isinstance(scalar_op, ps.AND | ps.OR):
            events = [tally.where(tally.table != 0) for tally in row]
            result[index] = indicator(at_least(len(row) if isinstance(scalar_op, ps.AND) else 1, events))
        elif isinstance(scalar_op, ps.Add):
            total = total_of(row)
            result[index] = Tally(total.events, total.table.astype(dtype))
        else:
            start = row.pop(0) if row else Tally((), np.array([scalar_op.identity], dtype=dtype))
            result[index] = functools.reduce(functools.partial(apply_scalar, scalar_op, dtype), row, start)
    return result
