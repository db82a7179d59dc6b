"""Give a user's own Python Ops the batching, memo and counting of a simulator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.type import DenseTensorType

from pymc_subset.simulators.solver import Outputs, Shape, Solver, StaticShape, real_array
from pymc_subset.simulators.solver_op import SolverOp


@dataclass(frozen=True)
class _Perform:
    node: Apply
    name: str
    vectorized = False

    def call(self, inputs: Sequence[np.ndarray]) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in self.node.outputs]
        self.node.op.perform(self.node, [value[0, ...] for value in inputs], storage)
        return [cell[0] for cell in storage]

    def check(self, returned: Any, inputs: Sequence[np.ndarray]) -> list[Outputs]:
        outputs = []
        for value, variable in zip(returned, self.node.outputs, strict=True):
            array = real_array(value, self.name, allow_bool=variable.type.dtype == "bool")
            declared = variable.type.shape
            if array.ndim != len(declared) or any(
                wanted not in (None, length) for wanted, length in zip(declared, array.shape, strict=True)
            ):
                raise ValueError(f"{self.name} returned shape {array.shape}, but declares {variable.type}.")
            outputs.append(array)
        return [tuple(outputs)]


class _BlackBox(Solver):
    """A foreign Op. It is equal to every other wrapping of that Op, so they share a session's memo."""

    def __init__(self, node: Apply) -> None:
        name = str(node.op)
        if isinstance(node.op, FromFunctionOp):
            name = name.removeprefix("FromFunctionOp{").removesuffix("}")
        super().__init__(name, identity=node.op)
        self._task = _Perform(node, name)
        self.gives_integers = not all(each.type.dtype.startswith("float") for each in node.outputs)
        self._settled: dict[tuple, Shape] = {}

    def task(self, gradient: bool) -> _Perform:
        return self._task

    def output_shapes(self, gradient: bool, input_shapes: Sequence[Any]) -> list[StaticShape]:
        return [output.type.shape for output in self._task.node.outputs]

    def settle_shape(self, position: int, input_shapes: Sequence[Shape], values: Sequence[np.ndarray]) -> Shape:
        key = (position, *input_shapes)
        shapes = {value.shape for value in values}
        if len(shapes) > 1:
            raise ValueError(f"{self.name} must return one shape at all points, but returned {sorted(shapes)}.")
        if shapes:
            self._settled[key] = shapes.pop()
        # If no call has succeeded yet, the output is all NaN and its length is a guess.
        declared = self._task.node.outputs[position].type.shape
        return self._settled.get(key, tuple(1 if length is None else length for length in declared))


def _is_foreign(op: Op) -> bool:
    # A subclass that inherits `perform`, as a custom random variable does, runs no foreign code there.
    package = type(op).perform.__module__.partition(".")[0]
    return isinstance(op, FromFunctionOp) or package not in ("pytensor", "pymc", "pymc_subset")


def _core_node(node: Apply) -> Apply | None:
    """A detached node for one point, if `node` runs foreign code on real tensors."""
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    variables = [*node.inputs, *node.outputs]
    if not node.inputs or not _is_foreign(op):
        return None
    if not all(isinstance(x.type, DenseTensorType) and "complex" not in x.type.dtype for x in variables):
        return None
    n_batch = node.op.batch_ndim(node) if isinstance(node.op, Blockwise) else 0
    core = [x.type.clone(shape=x.type.shape[n_batch:])() for x in variables]
    return Apply(op, core[: len(node.inputs)], core[len(node.inputs) :])


def _restore_type(output: Variable, original: Variable) -> Variable:
    if not original.type.dtype.startswith("float"):
        # The NaN stays visible to `solver_outputs`.
        output = pt.switch(pt.isnan(output), 0, output)
    return original.type.filter_variable(output.astype(original.type.dtype))


def wrap_black_boxes(outputs: Sequence[Variable]) -> list[Variable]:
    """Replace each foreign Python Op by a natively batched, memoised and counted equivalent.

    The replacement has no gradient, so differentiate first. Whatever does not depend on a foreign Op is kept
    as it is, and the given graph is not changed. Ops inside a Scan or an OpFromGraph are left alone.
    """
    replaced: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [replaced.get(x, x) for x in node.inputs]
        if (core := _core_node(node)) is not None:
            op = SolverOp(_BlackBox(core), [x.type.shape for x in core.inputs])
            new = list(map(_restore_type, op.make_node(*inputs).outputs, node.outputs))
        elif any(x in replaced for x in node.inputs):
            new = node.clone_with_new_inputs(inputs).outputs
        else:
            continue
        for old, variable in zip(node.outputs, new, strict=True):
            variable.name = old.name
            replaced[old] = variable
    return [replaced.get(output, output) for output in outputs]
