"""Follow a tensor's elements through a graph, as an array of Python objects."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_subset.graphs.shapes import has_named_dims, is_random, perform, substitute

# Ops that only move elements about, and which of their inputs hold those elements.
_MOVES = dict.fromkeys(
    (
        *("ViewOp", "DeepCopyOp", "DimShuffle", "Reshape", "JoinDims", "SplitDims", "SpecifyShape", "Alloc"),
        *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag", "Repeat"),
        *("TensorFromXTensor", "XTensorFromTensor", "TensorFromScalar", "ScalarFromTensor"),
    ),
    slice(1),
) | {"MakeVector": slice(None), "Join": slice(None)}


def map_objects(function: Callable, *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def moved_inputs(node: Apply) -> list[int]:
    """The positions of the inputs whose elements the node merely rearranges."""
    positions = list(range(len(node.inputs)))[_MOVES.get(type(node.op).__name__, slice(0))]
    # PyTensor 2 gives Join its axis as a first input.
    is_join = type(node.op).__name__ == "Join"
    return [i for i in positions if not is_join or node.inputs[i].type.ndim]


def move(node: Apply, contents: Sequence[np.ndarray], value: Callable[[Variable], Any]) -> np.ndarray:
    """Rearrange arrays of objects as the node would, by letting it rearrange their positions."""
    if node.outputs[0].type.ndim == contents[0].ndim == 0 or has_named_dims(node):
        return contents[0]
    if type(node.op).__name__ == "Subtensor":  # a view, so that picking one element does not cost all of them
        return np.asarray(
            contents[0][indices_from_subtensor(list(map(value, node.inputs[1:])), node.op.idx_list)], object
        )
    moved = dict(zip(moved_inputs(node), contents, strict=True))
    inputs, values, start = list(node.inputs), [], 0
    for position, variable in enumerate(node.inputs):
        if position in moved:
            content = moved[position]
            inputs[position] = variable.type.clone(dtype="int64")()
            values.append(np.arange(start, start + content.size).reshape(content.shape))
            start += content.size
        else:
            given = value(variable)
            is_wrapped = isinstance(given, np.ndarray) and not hasattr(variable.type, "dtype")  # a slice in PyTensor 2
            values.append(given.item() if is_wrapped else given)
    if type(node.op).__name__ == "MakeVector":
        order = np.array(values)
    else:
        (order,) = perform(node.op.make_node(*inputs), values)
    return np.asarray(np.concatenate([content.ravel() for content in contents])[order], dtype=object)


def lowered(variable: Variable) -> Variable:
    """The last step to an xtensor in tensor operations, on the very same inputs."""
    from pytensor.xtensor.basic import xtensor_from_tensor

    inputs = [x for x in variable.owner.inputs if hasattr(x.type, "dims") and not isinstance(x, Constant)]
    blanks = {x: pt.tensor(dtype=x.type.dtype, shape=x.type.shape) for x in inputs}
    (detached,) = substitute([variable], {x: xtensor_from_tensor(blanks[x], x.type.dims) for x in blanks})
    lowered = rewrite_graph(detached.values, include=("lower_xtensor",), clone=False)
    return substitute([lowered], {blanks[x]: x.values for x in blanks})[0]


def needs_lowering(node: Apply) -> bool:
    return has_named_dims(node) and type(node.op).__name__ not in _MOVES and not is_random(node)
