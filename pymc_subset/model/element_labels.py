"""The model's dim along which an axis of a tensor runs, found by following its elements through the graph."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pymc as pm
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_subset.events.elements import lowered, move, moved_inputs, needs_lowering
from pymc_subset.graphs.shapes import reduced_axes, shape_of, value_of
from pymc_subset.kernels.target import Array

Places = dict[str, Array]
"""For some dims, the place along that dim to which each element of a tensor belongs."""


def axis_labels(tensor: Variable, model: pm.Model) -> list[tuple[str, Array] | None]:
    """For each axis, its dim and the place of each entry along that dim; None if it follows no single dim."""
    shape, found = shape_of(tensor), defaultdict(list)
    for dim, places in _Tracer(model).places(tensor).items():
        places = np.broadcast_to(places, shape)
        for axis in range(len(shape)):
            rows = np.moveaxis(places, axis, -1).reshape(-1, shape[axis])
            is_whole = shape[axis] > 1 or len(model.coords.get(dim) or ()) == 1
            if is_whole and (rows == rows[0]).all() and len(set(rows[0].tolist())) == shape[axis]:
                found[axis].append((dim, rows[0]))
    return [found[axis][0] if len(found[axis]) == 1 else None for axis in range(len(shape))]


class _Tracer:
    def __init__(self, model: pm.Model) -> None:
        self._known: dict[Variable, Places] = {}
        for name, dims in model.named_vars_to_dims.items():
            variable = model.named_vars[name]
            grid = np.indices(shape_of(variable), sparse=True)
            self._known[variable] = {dim: places for dim, places in zip(dims, grid, strict=False) if dim}

    def places(self, tensor: Variable) -> Places:
        for node in toposort([tensor], blockers=list(self._known)):
            for output in node.outputs:
                try:
                    self._known.setdefault(output, self._of_output(node, output))
                except (ValueError, TypeError, IndexError):  # a shape or an index is random
                    self._known[output] = {}
        return self._known.get(tensor, {})

    def _of_output(self, node: Apply, output: Variable) -> Places:
        given, kind = [self._known.get(each, {}) for each in node.inputs], type(node.op).__name__
        loop = node.inputs[0].owner if kind == "Subtensor" and not given[0] else None
        if loop and type(loop.op).__name__ == "Scan":  # Its output begins with the initial values, which this cuts off.
            return _by_length([self._known.get(each, {}) for each in loop.inputs], shape_of(output))
        if not any(given) or not hasattr(output.type, "ndim") or kind in ("Shape", "Shape_i"):
            return {}
        if needs_lowering(node) and not needs_lowering((low := lowered(output)).owner):
            return self.places(low)
        if moved := moved_inputs(node):
            shared = set.intersection(*(set(given[at]) for at in moved))
            whole = {
                dim: [np.broadcast_to(given[at][dim], shape_of(node.inputs[at])) for at in moved] for dim in shared
            }
            return {dim: move(node, parts, value_of).astype(int) for dim, parts in whole.items()}
        if isinstance(node.op, Elemwise):
            return _merged(given)
        if isinstance(node.op, CAReduce):
            return _reduced(given[0], reduced_axes(node))
        if kind == "CumOp":
            return given[0]
        if kind == "SortOp":
            return {}
        if type(getattr(node.op, "core_op", node.op)).__name__ == "Dot":  # of matrices, to which vectors are padded
            sums = zip(given, (-1, -2), strict=True)
            return _merged(
                [{d: np.expand_dims(x, axis) for d, x in _reduced(each, [axis]).items()} for each, axis in sums]
            )
        return _by_length(given, shape_of(output))


def _merged(given: list[Places]) -> Places:
    """Of an elementwise operation. A dim along which its inputs disagree is lost, unless one is a single element."""
    found = {}
    for dim in {dim for each in given for dim in each}:
        own = [each[dim] for each in given if dim in each]
        first, *others = [each for each in own if np.ptp(each)] or own
        if all((first == each).all() for each in others):
            found[dim] = first
    return found


def _reduced(given: Places, axes: Iterable[int]) -> Places:
    axes = tuple(axes)
    return {dim: places.max(axes) for dim, places in given.items() if not np.ptp(places, axes).any()}


def _by_length(given: list[Places], shape: tuple[int, ...]) -> Places:
    """A solver or a loop hides what it does. Its output is taken to follow an input's dim of the same length."""
    found = {}
    for dim in {dim for each in given for dim in each}:
        orders = {tuple(dict.fromkeys(each[dim].ravel().tolist())) for each in given if dim in each}
        fitting = [order for order in orders if shape.count(len(order)) == 1]
        if len(fitting) == 1:
            places = np.array(fitting[0])
            found[dim] = places.reshape([length if length == len(places) else 1 for length in shape])
    return found
