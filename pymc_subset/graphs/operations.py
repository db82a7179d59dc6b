"""Single nodes as NumPy calls: direct ones for the common Ops, and the Op's own `perform` for the rest."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.type import TensorType

Call = Callable[..., Any]


def implement(node: Apply) -> Call:
    """A function from the values of a node's inputs to that of its output, or to a list if it has several."""
    op, call = node.op, None
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        call = _elementwise(node)
    elif isinstance(op, DimShuffle):
        call = _dimshuffle(op)
    elif isinstance(op, CAReduce):
        call = _reduction(node)
    elif isinstance(op.core_op if isinstance(op, Blockwise) else op, Scan | OpFromGraph):
        # Inner graphs are programs in their turn, which makes the import circular.
        from pymc_subset.graphs.loops import implement_inner_graph

        call = implement_inner_graph(node)
    return call or _Perform(node)


class _Perform:
    def __init__(self, node: Apply) -> None:
        self._node = Apply(node.op, [each.type() for each in node.inputs], [each.type() for each in node.outputs])
        self._tensors = [isinstance(each.type, TensorType) for each in node.inputs]
        self._is_prepared = False

    def __call__(self, *values: Any) -> Any:
        node = self._node
        if not self._is_prepared:
            node.op.prepare_node(node, None, None, "py")
            self._is_prepared = True
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        inputs = [np.asarray(x) if tensor else x for x, tensor in zip(values, self._tensors, strict=True)]
        node.op.perform(node, inputs, storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    def __reduce__(self) -> tuple[Any, ...]:
        # A prepared node holds functions that cannot be pickled.
        node = self._node
        return _Perform, (Apply(node.op, list(node.inputs), [each.type() for each in node.outputs]),)


def _second(like: Any, value: Any) -> Any:
    return np.broadcast_to(value, np.broadcast_shapes(np.shape(like), np.shape(value)))


def _log1mexp(x: Any) -> Any:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _fold(function: Call, *values: Any) -> Any:
    return reduce(function, values)


def _with_float_inputs(function: Call, dtype: str, *values: Any) -> Any:
    return function(*[np.asarray(value, dtype) for value in values])


def _with_output_type(function: Call, dtype: str, *values: Any) -> Any:
    return np.asarray(function(*values), dtype)


_ELEMENTWISE: dict[str, Call] = {
    "Cast": np.asarray,
    "Clip": np.clip,
    "Identity": np.asarray,
    "Log1mexp": _log1mexp,
    "Reciprocal": np.reciprocal,
    "Second": _second,
    "Softplus": partial(np.logaddexp, 0),
    "Switch": np.where,
}


def _elementwise(node: Apply) -> Call | None:
    scalar = node.op.scalar_op
    kind, spec = type(scalar).__name__, getattr(scalar, "nfunc_spec", None)
    if kind in _ELEMENTWISE:
        function = _ELEMENTWISE[kind]
    elif spec and (spec[1] == len(node.inputs) or kind in ("Add", "Mul")):
        function = pkgutil.resolve_name(spec[0] if "." in spec[0] else f"numpy.{spec[0]}")
        if spec[1] != len(node.inputs):
            function = partial(_fold, function)
    else:
        return None
    dtype = node.outputs[0].dtype
    given = [each.dtype for each in node.inputs[kind in ("Switch", "Second") :]]
    if all(each == dtype for each in given):
        return function
    # NumPy would work on small integers in half precision, and on the first two of many terms in their own.
    if dtype.startswith("float") and kind not in ("Switch", "Second"):
        return partial(_with_float_inputs, function, dtype)
    return partial(_with_output_type, function, dtype)


def _dimshuffle(op: DimShuffle) -> Call:
    order = [*op.drop, *op.shuffle]
    index = (*[0] * len(op.drop), *(None if axis == "x" else slice(None) for axis in op.new_order), ...)
    if order == sorted(order):
        return lambda x: np.asarray(x)[index]
    return lambda x: x.transpose(order)[index]


_REDUCTIONS = {
    "Add": np.add,
    "Mul": np.multiply,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
}


def _reduction(node: Apply) -> Call | None:
    op, (operand,), (output,) = node.op, node.inputs, node.outputs
    kind = type(op.scalar_op).__name__.removeprefix("Scalar")
    if kind in ("AND", "OR") and operand.dtype == "bool":
        return partial((np.logical_and if kind == "AND" else np.logical_or).reduce, axis=op.axis)
    if kind not in _REDUCTIONS or output.dtype != "float64":
        return None
    if kind == "Add" and operand.dtype == "float64" and op.axis == (operand.ndim - 1,):
        return partial(np.einsum, "...i->...")  # several times faster than `sum` on short rows
    return partial(_REDUCTIONS[kind].reduce, axis=op.axis, dtype="float64")
