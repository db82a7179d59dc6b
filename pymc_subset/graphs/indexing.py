"""Reading and updating parts of an array, where the array, the update and the indices may each be batched."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_subset.graphs.program import Flags, Rule

_ALL = slice(None)
_Index = Callable[[Sequence[Any]], tuple[Any, ...]]


def read(node: Apply, flags: Flags) -> Rule | None:
    if (index := _index(node, flags, 1)) is None:
        return None
    if any(flags[1:]):
        marks = _batched_entries(node, flags, 1)
        return Rule(lambda x, *values: _gather(x, flags[0], index(values), marks))
    if type(node.op).__name__ != "Subtensor":
        return Rule(lambda x, *values: _take(x, index(values)))
    if all(isinstance(each, Constant) for each in node.inputs[1:]):
        constant = (_ALL, *index([each.data for each in node.inputs[1:]]))
        return Rule(lambda x, *values: x[constant])
    return Rule(lambda x, *values: x[(_ALL, *index(values))])


def update(node: Apply, flags: Flags) -> Rule | None:
    if (index := _index(node, flags, 2)) is None:
        return None
    op, dtype = node.op, node.outputs[0].dtype
    marks = _batched_entries(node, flags, 2)
    is_basic = type(op).__name__ == "IncSubtensor" and not any(marks)
    first = list(flags).index(True)

    def call(*operands: Any) -> Any:
        x, y, values = np.asarray(operands[0]), np.asarray(operands[1]), operands[2:]
        count, shape = len(operands[first]), x.shape[flags[0] :]
        # The loop compiler passes arrays of symbols.
        result = np.empty((count, *shape), object if object in (x.dtype, y.dtype) else dtype)
        result[...] = x
        if is_basic:
            part = result[(_ALL, *index(values))]
            y = _padded(y, part.ndim) if flags[1] else y
            part[...] = y if op.set_instead_of_inc else part + y
            return result
        table = np.arange(math.prod(shape)).reshape(shape)
        at = _gather(table, False, index(values), marks) if any(marks) else np.asarray(table[index(values)])[None]
        at = at + _padded(np.arange(count) * table.size, at.ndim)
        y = np.broadcast_to(_padded(y, at.ndim) if flags[1] else y, at.shape).ravel()
        flat, at = result.reshape(-1), at.ravel()
        if op.set_instead_of_inc:
            flat[at] = y
        elif getattr(op, "ignore_duplicates", False):
            flat[at] += y
        else:
            np.add.at(flat, at, y)
        return result

    return Rule(call)


def _entries(node: Apply, start: int) -> tuple[Any, ...]:
    """The index, with the node's inputs in their places."""
    layout = getattr(node.op, "idx_list", None)
    return tuple(node.inputs[start:] if layout is None else indices_from_subtensor(node.inputs[start:], layout))


def _batched_entries(node: Apply, flags: Flags, start: int) -> list[bool]:
    batched = {each for each, flag in zip(node.inputs, flags, strict=True) if flag}
    return [isinstance(each, Variable) and each in batched for each in _entries(node, start)]


def _index(node: Apply, flags: Flags, start: int) -> _Index | None:
    """A function from the values of the inputs to the index; None if a slice or a mask is batched."""
    entries = _entries(node, start)
    places = {each: at for at, each in enumerate(node.inputs[start:])}
    batched = {each for each, flag in zip(node.inputs[start:], flags[start:], strict=True) if flag}
    ends = [end for each in entries if isinstance(each, slice) for end in (each.start, each.stop, each.step)]
    if not batched.isdisjoint(ends) or any("int" not in getattr(each.type, "dtype", "") for each in batched):
        return None

    def place(each: Any) -> Any:
        return tuple(map(places.get, (each.start, each.stop, each.step))) if isinstance(each, slice) else places[each]

    layout = list(map(place, entries))
    is_basic = "Advanced" not in type(node.op).__name__ and not batched

    def index(values: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(
            slice(*(None if at is None else values[at] for at in each))
            if isinstance(each, tuple)
            else int(values[each])
            if is_basic
            else values[each]
            for each in layout
        )

    return index


def _padded(batched: Any, ndim: int) -> Any:
    """A batched array with new axes after the first."""
    return batched.reshape(len(batched), *[1] * (ndim - batched.ndim), *batched.shape[1:])


def _take(x: Any, index: tuple[Any, ...]) -> Any:
    if x.ndim == 2 and len(index) == 1 and isinstance(index[0], np.ndarray) and index[0].dtype != bool:
        return x.take(index[0], axis=1)
    size = math.prod(x.shape[1:])
    return x.reshape(len(x), size).take(np.arange(size).reshape(x.shape[1:])[index], axis=1)


def _gather(x: Any, is_batched: bool, index: tuple[Any, ...], marks: Sequence[bool]) -> Any:
    """``x[index]`` for each point, where the marked entries of the index are batched integers."""
    count = len(index[list(marks).index(True)])
    entries: list[tuple[Any, bool]] = []
    for each, mark in zip(index, marks, strict=True):
        is_mask = getattr(each, "dtype", None) == np.bool_
        entries += [(part, False) for part in np.nonzero(each)] if is_mask else [(each, mark)]
    arrays = [at for at, (each, _) in enumerate(entries) if each is not None and not isinstance(each, slice)]
    ndim = max(np.ndim(entries[at][0]) - entries[at][1] for at in arrays)
    rows = _padded(np.arange(count) if is_batched else np.zeros(count, int), 1 + ndim)
    result = (x if is_batched else x[None])[
        (rows, *(_padded(each, 1 + ndim) if mark else each for each, mark in entries))
    ]
    # The axes of the index arrays now lead. For one point, NumPy puts those of adjacent arrays in their place.
    shift = arrays[0] if arrays[-1] - arrays[0] == len(arrays) - 1 else 0
    return np.moveaxis(result, range(1, 1 + ndim), range(1 + shift, 1 + shift + ndim)) if shift else result
