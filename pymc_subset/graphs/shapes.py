"""Concrete shapes of a model's variables, found without compiling or drawing anything."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.exceptions import ShapeError
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i


class _Unknown(Exception):
    """A value that only a random draw could tell."""


def shape_of(variable: Variable) -> tuple[int, ...]:
    """Return the shape of a tensor or xtensor, given the current values of the model's data.

    Raises
    ------
    ValueError
        If the shape depends on the value of a random variable.
    """
    static: tuple[Any, ...] = getattr(variable.type, "shape", (None,))
    if None not in static:
        return tuple(int(length) for length in static)
    try:
        return _Evaluator().shape(variable)
    except _Unknown:
        raise ValueError(
            f"The shape of {variable} depends on the value of a random variable, or comes from an Op that "
            "does not tell its shape. Give it a fixed shape: mask elements instead of selecting them, or "
            "state the shape with `pytensor.tensor.specify_shape`."
        ) from None


def value_of(variable: Variable) -> np.ndarray:
    """Return the current value of a graph of constants, data and shapes; raise ValueError if it is random."""
    try:
        return np.asarray(_Evaluator().value(variable))
    except _Unknown:
        raise ValueError(f"{variable} depends on the value of a random variable.") from None


def placeholder(name: str, shape: tuple[int, ...], dtype: str = "float64") -> Variable:
    """An input of a graph, under any name. `pt.tensor` refuses one that NumPy could read as a dtype, as "a,b"."""
    return pt.TensorType(dtype, shape)(name)


def reduced_axes(node: Apply) -> tuple[int, ...]:
    """The axes of its input that a reduction, such as a sum or a maximum, takes away."""
    return tuple(range(node.inputs[0].ndim) if node.op.axis is None else node.op.axis)


def is_random(node: Apply) -> bool:
    """Tell whether a node draws random numbers, or is one of PyMC's distributions."""
    return isinstance(node.op, RNGConsumerOp | SymbolicRandomVariable) or any(
        isinstance(variable.type, RandomType) for variable in node.inputs
    )


def has_named_dims(node: Apply) -> bool:
    """Tell whether a node is an xtensor operation, without paying for the import of that package."""
    return any(base.__module__.startswith("pytensor.xtensor") for base in type(node.op).__mro__)


def substitute(outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]) -> list[Variable]:
    """Rebuild a graph on other inputs. Unlike `clone_replace`, this never copies the replacements' graphs."""
    new = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        frozen = not hasattr(node, "clone_with_new_inputs")  # the inner graphs of PyTensor 3
        if frozen or any(variable in new for variable in node.inputs):
            template = Apply(node.op, node.inputs, [each.type() for each in node.outputs]) if frozen else node
            clone = template.clone_with_new_inputs([new.get(each, each) for each in node.inputs], strict=False)
            for old, output in zip(node.outputs, clone.outputs, strict=True):
                new.setdefault(old, output)
    return [new.get(output, output) for output in outputs]


def inline(node: Apply) -> list[Variable]:
    """Return the outputs of an `OpFromGraph` node as its inner graph applied to its inputs."""
    return substitute(node.op.inner_outputs, dict(zip(node.op.inner_inputs, node.inputs, strict=True)))


def untruncated(node: Apply) -> Variable:
    """Return the variable that a `pm.Truncated` node truncates."""
    return node.op.base_rv_op.make_node(*node.inputs[:-2]).default_output()


def lower_random(node: Apply) -> list[Variable]:
    """Return the outputs of a `pymc.dims` random node in terms of an ordinary random variable."""
    from pytensor.xtensor.rewriting.vectorization import lower_rv

    return lower_rv.transform(None, node)


def perform(node: Apply, values: Sequence[Any]) -> list[Any]:
    """Compute the outputs of one node from the values of its inputs, in Python."""
    if type(node.op).__name__ in ("TensorFromXTensor", "XTensorFromTensor"):
        return [values[0]]
    if has_named_dims(node) or isinstance(node.op, OpFromGraph | Scan):
        constants = [each.type.make_constant(value) for each, value in zip(node.inputs, values, strict=True)]
        node = node.clone_with_new_inputs(constants)
        if isinstance(node.op, Scan):
            return [output.eval(mode=Mode("py", None)) for output in node.outputs]
        outputs = inline(node) if isinstance(node.op, OpFromGraph) else map(_lower, node.outputs)
        return [_Evaluator().value(output) for output in outputs]
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node = node.clone()  # preparing a node leaves unpicklable functions on it
    node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, list(values), storage)
    return [cell[0] for cell in storage]


def _lower(variable: Variable) -> Variable:
    tensor = variable.values if hasattr(variable.type, "dims") else variable
    return rewrite_graph(tensor, include=("lower_xtensor",), clone=True)


class _Evaluator:
    """Follows `infer_shape` lazily, one axis at a time, so that only what a length needs is computed."""

    def __init__(self) -> None:
        self._values: dict[Variable, Any] = {}
        self._lengths: dict[tuple[Variable, int], int | None] = {}
        self._formulas: dict[Variable, Sequence[Any]] = {}

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return tuple(self.length(variable, axis) for axis in range(variable.type.ndim))

    def length(self, variable: Variable, axis: int) -> int:
        variable = _broadcast_source(variable, axis)
        static = getattr(variable.type, "shape", None)
        if static is not None and static[axis] is not None:
            return int(static[axis])
        key = (variable, axis)
        if key not in self._lengths:
            self._lengths[key] = None  # an Op that cannot tell a length answers with that very length
            try:
                self._lengths[key] = int(self.value(pt.as_tensor(self._formula(variable)[axis])))
            except _Unknown:
                self._lengths[key] = int(np.shape(self.value(variable))[axis])
        length = self._lengths[key]
        if length is None:
            raise _Unknown
        return length

    def value(self, variable: Variable) -> Any:
        if isinstance(variable, Constant):
            return variable.data
        if isinstance(variable, SharedVariable):
            return variable.get_value(borrow=True)
        if variable not in self._values:
            node = variable.owner
            if node is None or is_random(node):
                raise _Unknown
            if isinstance(node.op, Shape):
                values = [np.array(self.shape(node.inputs[0]), dtype="int64")]
            elif isinstance(node.op, Shape_i):
                values = [np.array(self.length(node.inputs[0], node.op.i), dtype="int64")]
            else:
                values = perform(node, [self.value(each) for each in node.inputs])
            self._values.update(zip(node.outputs, values, strict=True))
        return self._values[variable]

    def _formula(self, variable: Variable) -> Sequence[Any]:
        if variable not in self._formulas:
            self._formulas[variable] = self._infer(variable)
        return self._formulas[variable]

    def _infer(self, variable: Variable) -> Sequence[Any]:
        node = variable.owner
        if node is None:
            raise _Unknown
        op = node.op
        if isinstance(op, RandomVariable) and op.ndim_supp == 0 and hasattr(node.inputs[1].type, "ndim"):
            return self.value(node.inputs[1])
        if isinstance(op, TruncatedRV):
            return self.shape(untruncated(node))
        if isinstance(op, OpFromGraph):
            return self.shape(inline(node)[variable.index])
        if has_named_dims(node):
            return self._infer_named(variable)
        if not hasattr(op, "infer_shape"):
            raise _Unknown
        shapes = [_lazy_shape(each) for each in node.inputs]
        takes_graph = len(inspect.signature(op.infer_shape).parameters) == 3  # PyTensor 2
        try:
            inferred = op.infer_shape(None, node, shapes) if takes_graph else op.infer_shape(node, shapes)
        except (ShapeError, NotImplementedError):
            raise _Unknown from None
        if inferred[variable.index] is None or any(each is None for each in inferred[variable.index]):
            raise _Unknown
        return inferred[variable.index]

    def _infer_named(self, variable: Variable) -> Sequence[int]:
        node = variable.owner
        kind = type(node.op).__name__
        if kind in ("TensorFromXTensor", "XTensorFromTensor"):
            return self.shape(node.inputs[0])
        if kind == "XRV":
            return self.shape(lower_random(node)[variable.index])
        if kind in ("XElemwise", "Transpose"):
            lengths: dict[str, int] = {}
            for each in node.inputs:
                lengths.update(zip(each.type.dims, self.shape(each), strict=True))
            return [lengths.get(dim, 1) for dim in variable.type.dims]
        return self.shape(_lower(variable))


def _broadcast_source(variable: Variable, axis: int) -> Variable:
    """Follow elementwise steps back to where a length comes from; that is quick in a long chain."""
    while variable.owner and isinstance(variable.type, pt.TensorType) and variable.type.shape[axis] is None:
        op, inputs = variable.owner.op, variable.owner.inputs
        if isinstance(op, RandomVariable) and op.ndim_supp == 0 and not hasattr(inputs[1].type, "ndim"):
            inputs = [each for each, ndim in zip(inputs[2:], op.ndims_params, strict=True) if ndim == 0]
        elif not isinstance(op, Elemwise):
            break
        sources = [each for each in inputs if each.ndim == variable.ndim and each.type.shape[axis] != 1]
        if not sources:
            break
        variable = sources[0]
    return variable


def _lazy_shape(variable: Variable) -> tuple[Variable, ...] | None:
    if not hasattr(variable.type, "ndim"):
        return None
    static = getattr(variable.type, "shape", (None,) * variable.type.ndim)
    return tuple(
        Shape_i(axis)(variable) if length is None else pt.constant(length, dtype="int64")
        for axis, length in enumerate(static)
    )
