"""Evaluation of the parameters that never change."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan

from pymc_subset.graphs.shapes import has_named_dims, is_random, perform


def constant_value(variable: Variable) -> np.ndarray | None:
    """Return the value of a graph of constants alone, or None if data or a random variable enters it.

    PyMC stores `lam=3` as an 8-bit integer, whose reciprocal PyTensor takes in single precision. Here every
    step is taken in 64 bits.
    """
    if not all(map(_is_fixed, ancestors([variable]))):
        return None
    values: dict[Variable, Any] = {}
    for node in toposort([variable]):
        inputs = [values[each] if each.owner else each.data for each in node.inputs]
        outputs = node.outputs
        if not has_named_dims(node):
            wide = [_widen(each, value) for each, value in zip(node.inputs, inputs, strict=True)]
            node, inputs = node.op.make_node(*wide), [each.data for each in wide]
        values.update(zip(outputs, perform(node, inputs), strict=True))
    return np.asarray(values[variable] if variable.owner else variable.data)


def _is_fixed(variable: Variable) -> bool:
    node = variable.owner
    if node is None:
        return isinstance(variable, Constant)
    # A user's own Op may be slow or have side effects, so it is not run while a graph is built.
    built_in = type(node.op).__module__.split(".")[0] in ("pytensor", "pymc")
    return built_in and not (is_random(node) or isinstance(node.op, Scan | FromFunctionOp))


def _widen(variable: Variable, value: Any) -> Constant:
    if type(variable.type) is not pt.TensorType:
        return variable if isinstance(variable, Constant) else variable.type.make_constant(value)
    value = np.asarray(value)
    dtype = {"f": "float64", "i": "int64"}.get(value.dtype.kind, value.dtype)
    return pt.constant(value.astype(dtype, copy=False))
