"""Readable names for the two sides of a comparison."""

import functools
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_subset.events.elements import lowered, map_objects, move, moved_inputs, needs_lowering
from pymc_subset.graphs.shapes import shape_of, value_of

_ARITHMETIC = {"Add": "+", "Sub": "-", "Mul": "*", "TrueDiv": "/", "Pow": "**"}


class ComponentNames:
    """Remembers the names that it has made, as thousands of comparisons may pick from one tensor."""

    def __init__(self) -> None:
        self._known: dict[tuple[Variable, int], np.ndarray] = {}

    def of(self, variable: Variable, depth: int = 3) -> np.ndarray:
        """A short text for each element of a variable, which spells out ``depth`` steps of arithmetic."""
        if (variable, depth) not in self._known:
            self._known[variable, depth] = self._make(variable, depth)
        return self._known[variable, depth]

    def _make(self, variable: Variable, depth: int) -> np.ndarray:
        node = variable.owner
        if variable.name is None and isinstance(variable, Constant):
            return map_objects(lambda x: f"{x:.6g}", np.asarray(variable.data))
        name = variable.name
        if name is None and node is not None:
            scalar_op = getattr(node.op, "scalar_op", None) if not isinstance(node.op, CAReduce) else None
            name = str(getattr(node.op, "solver", scalar_op or type(node.op).__name__.lower()))
            try:
                if moved := moved_inputs(node):
                    return move(node, [self.of(node.inputs[i], depth) for i in moved], value_of)
                if needs_lowering(node) and depth and not needs_lowering((low := lowered(variable)).owner):
                    return self.of(low, depth)
                if isinstance(scalar_op, ps.Cast | ps.Identity):
                    return self.of(node.inputs[0], depth)
                if isinstance(node.op, Elemwise) and depth:
                    parts = [self.of(x, depth - 1) for x in node.inputs]
                    return map_objects(functools.partial(_formula, scalar_op), *parts)
            except (ValueError, TypeError, RecursionError):
                pass  # A part has no known shape or position, so the whole gets a plain name.
            name += f"({node.inputs[0].name})" if len(node.inputs) == 1 and node.inputs[0].name else "(...)"
        shape = shape_of(variable)
        texts = [f"{name or 'input'}{list(index) if index else ''}" for index in np.ndindex(shape)]
        return np.array(texts, dtype=object).reshape(shape)


def _formula(scalar_op: Any, *parts: str) -> str:
    symbol = _ARITHMETIC.get(type(scalar_op).__name__)
    if symbol is None and not isinstance(scalar_op, ps.Neg):
        return f"{str(scalar_op).lower()}({', '.join(parts)})"
    compound = [symbol != "+" and any(f" {sign} " in part for sign in _ARITHMETIC.values()) for part in parts]
    terms = [f"({part})" if needed else part for part, needed in zip(parts, compound, strict=True)]
    return f" {symbol} ".join(terms) if symbol else f"-{terms[0]}"
