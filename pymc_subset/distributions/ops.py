"""PyTensor operations for the quantile and the normal score of a law, and for their derivatives."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_subset.distributions.laws.base import LOG_SQRT_2PI, Array, Domain, Law, log_phi, once, take
from pymc_subset.graphs.upstream import vectorizes

INVALID_INTEGER = int(np.iinfo("int64").min)
"""What an integer variable holds in place of NaN."""
LARGEST_SCORE = 200.0
"""What `Score` gives in place of infinity, which would turn gradients into NaN."""


class LogNdtr(ps.UnaryScalarOp):
    """log Phi(u). By naming SciPy's function it also runs on the Numba and JAX backends."""

    name = "log_ndtr"
    nfunc_spec = ("scipy.special.log_ndtr", 1, 1)

    def output_types(self, types: Sequence[Any]) -> list[Any]:
        return [ps.float64]

    def impl(self, u: float) -> float:
        return special.log_ndtr(u)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        (u,) = inputs
        return [cotangents[0] * ps.exp(-0.5 * u * u - np.float64(LOG_SQRT_2PI) - outputs[0])]

    L_op = pullback  # its name in PyTensor 2

    def c_code(self, node: Apply, name: str, inputs: Sequence[str], outputs: Sequence[str], sub: Any) -> str:
        (u,), (result,) = inputs, outputs
        return f"""{{
            double r = 1.0 / ({u} * {u});
            {result} = {u} > 0 ? log1p(-0.5 * erfc({u} * M_SQRT1_2))
                : {u} > -36 ? log(0.5 * erfc(-{u} * M_SQRT1_2))
                : -0.5 / r - log(-{u}) - {LOG_SQRT_2PI!r} + log1p(r * (-1 + r * (3 + r * (-15 + r * 105))));
        }}"""

    def c_code_cache_version(self) -> tuple[int, ...]:
        return (1,)


log_ndtr = Elemwise(LogNdtr())


def ndtr(u: Variable) -> Variable:
    """Return Phi(u), to full relative precision for negative u."""
    return 0.5 * pt.erfc(u * -np.sqrt(0.5))


def quantile(law: Law, u: Array, *parameters: Array) -> Array:
    """Return a law's quantile on flat arrays, with NaN where an argument is invalid."""
    return where_valid(law, law.quantile, u, *parameters)


def where_valid(law: Law, method: Callable[..., Array], argument: Array, *parameters: Array) -> Array:
    valid = once(law.valid, *parameters) & ~np.isnan(argument)
    if valid.all():
        return method(argument, *parameters)
    result = np.full(argument.shape, np.nan)
    if valid.any():
        result[valid] = method(argument[valid], *take(parameters, valid))
    return result


def flatten(arrays: Sequence[Array], core_ndims: Sequence[int]) -> tuple[tuple[int, ...], list[Array]]:
    """Broadcast arrays against each other, leaving out their core axes, and merge the broadcast axes."""
    cores = [array.shape[array.ndim - ndim :] for array, ndim in zip(arrays, core_ndims, strict=True)]
    shape = np.broadcast_shapes(*(a.shape[: a.ndim - len(core)] for a, core in zip(arrays, cores, strict=True)))
    size = int(np.prod(shape))
    return shape, [
        (array if array.shape == shape + core else np.broadcast_to(array, shape + core)).reshape(size, *core)
        for array, core in zip(arrays, cores, strict=True)
    ]


class LawOp(Op):
    """An operation that broadcasts like a ufunc, so that a batch is one call."""

    law: Law
    leading: int  # the number of inputs before the law's parameters

    @property
    def core_ndims(self) -> list[int]:
        return [0] * self.leading + [domain.ndim for domain in self.law.domains]

    @property
    def dtype(self) -> str:
        return "float64"

    @property
    def core_source(self) -> int | None:
        """The input whose last axis the output has too."""
        return None

    def compute(self, *arrays: Array) -> Array:
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(each).astype("float64") for each in inputs]
        ndim = max(each.ndim - core for each, core in zip(tensors, self.core_ndims, strict=True))
        tensors = [pt.atleast_Nd(each, n=ndim + core) for each, core in zip(tensors, self.core_ndims, strict=True)]
        shape = []
        for axis in range(ndim):
            lengths = {each.type.shape[axis] for each in tensors} - {1}
            shape.append(max(lengths - {None}, default=None) if lengths else 1)
        if self.core_source is not None:
            shape.append(tensors[self.core_source].type.shape[-1])
        return Apply(self, tensors, [pt.tensor(dtype=self.dtype, shape=shape)])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Any]]) -> None:
        shape, arrays = flatten([np.asarray(each) for each in inputs], self.core_ndims)
        if self.core_source is not None:
            shape += arrays[self.core_source].shape[-1:]
        with np.errstate(all="ignore"):
            result = self.compute(*arrays) if len(arrays[0]) else np.empty(0)
        storage[0][0] = np.array(result, dtype=self.dtype).reshape(shape)

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        node, shapes = arguments[-2:]  # PyTensor 2 passes the graph first
        shape = []
        for axis in range(node.inputs[0].ndim):
            full = (own[axis] for each, own in zip(node.inputs, shapes, strict=True) if each.type.shape[axis] != 1)
            shape.append(next(full, 1))
        if self.core_source is not None:
            shape.append(shapes[self.core_source][-1])
        return [tuple(shape)]


@vectorizes(LawOp)
def _vectorize(op: LawOp, node: Apply, *inputs: Variable) -> Apply:
    return op.make_node(*inputs)


def chain(argument: Variable, slope: Variable, cotangent: Variable) -> Variable:
    """An argument's gradient from an elementwise slope, summed over the axes along which it was broadcast."""
    gradient = slope * (cotangent[..., None] if slope.ndim > cotangent.ndim else cotangent)
    axes = [axis for axis in range(argument.ndim) if argument.type.shape[axis] == 1 != gradient.type.shape[axis]]
    return gradient.sum(axis=axes, keepdims=True) if axes else gradient


class Quantile(LawOp):
    """(u, *parameters) -> the value of a law whose normal score is u."""

    __props__ = ("law",)
    leading = 1

    def __init__(self, law: Law) -> None:
        self.law = law

    @property
    def dtype(self) -> str:
        return "int64" if self.law.discrete else "float64"

    def compute(self, *arrays: Array) -> Array:
        x = quantile(self.law, *arrays)
        return np.where(np.abs(x) < 2.0**63, x, float(INVALID_INTEGER)) if self.law.discrete else x

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        if self.law.discrete:
            return [each.zeros_like() for each in inputs]
        slopes = [QuantileSlope(self.law, index)(outputs[0], *inputs) for index in range(len(inputs))]
        return [chain(each, slope, cotangents[0]) for each, slope in zip(inputs, slopes, strict=True)]

    L_op = pullback  # its name in PyTensor 2


class SlopeOp(LawOp):
    """(output, *inputs) -> the derivative of another operation with respect to its input number `index`."""

    __props__ = ("law", "index")
    leading = 2

    def __init__(self, law: Law, index: int) -> None:
        self.law = law
        self.index = index

    @property
    def core_source(self) -> int | None:
        return self.index + 1 if self.core_ndims[self.index + 1] else None


class QuantileSlope(SlopeOp):
    """(x, u, *parameters) -> the derivative of `Quantile` with respect to its input number `index`."""

    def compute(self, *arrays: Array) -> Array:
        valid = ~np.isnan(arrays[0])
        slope = np.full(arrays[self.index + 1].shape, np.nan)
        if valid.any():
            x, u, *parameters = arrays if valid.all() else take(arrays, valid)
            slope[valid] = (self._by_parameter if self.index else self._by_normal)(x, u, parameters)
        return slope

    def _by_normal(self, x: Array, u: Array, parameters: list[Array]) -> Array:
        slope = np.exp(log_phi(u) - self.law.log_density(x, *parameters))
        # The value stands still on an atom, and where it has been rounded onto an end of the support.
        still = ~np.isfinite(slope) & np.isfinite(x)
        for atom in () if still.all() else self.law.atoms(*parameters):
            still |= x == atom
        return np.where(still, 0.0, slope)

    def _by_parameter(self, x: Array, u: Array, parameters: list[Array]) -> Array:
        return slope_by_parameter(partial(quantile, self.law), self.law, self.index - 1, x, u, parameters)


def slope_by_parameter(
    function: Callable[..., Array], law: Law, position: int, output: Array, argument: Array, parameters: list[Array]
) -> Array:
    """Take central differences of a law's function, or one-sided ones where it is NaN on the other side."""
    value, domain = parameters[position], law.domains[position]
    size = np.abs(value) if domain is Domain.POSITIVE else np.maximum(np.abs(value), 1e-3)
    if domain is Domain.WEIGHTS:
        size = np.where(value > 0, value, 1e-3)
    step = 2e-6 * np.where(np.isfinite(size), size, 1.0)

    def difference(change: Array, length: Array) -> Array:
        up, down = (
            function(argument, *parameters[:position], moved, *parameters[position + 1 :])
            for moved in (value + change, value - change)
        )
        one_sided = np.where(np.isnan(up), output - down, up - output)
        return np.where(np.isnan(up - down), one_sided, (up - down) / 2) / length

    if not domain.ndim:
        return difference(step, step)
    columns = [difference(step * unit, step @ unit) for unit in np.eye(value.shape[-1])]
    return np.stack(columns, axis=-1)


class Score(LawOp):
    """(k, *parameters) -> the normal score of P(X <= k), for a discrete law."""

    __props__ = ("law",)
    leading = 1

    def __init__(self, law: Law) -> None:
        self.law = law

    def compute(self, *arrays: Array) -> Array:
        return np.clip(where_valid(self.law, self.law.score, *arrays), -LARGEST_SCORE, LARGEST_SCORE)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        level, *parameters = inputs
        slopes = [ScoreSlope(self.law, index)(outputs[0], *inputs) for index in range(1, len(inputs))]
        chained = (chain(each, slope, cotangents[0]) for each, slope in zip(parameters, slopes, strict=True))
        return [level.zeros_like(), *chained]

    L_op = pullback  # its name in PyTensor 2


class ScoreSlope(SlopeOp):
    """(score, k, *parameters) -> the derivative of `Score` with respect to its input number `index`."""

    def compute(self, *arrays: Array) -> Array:
        slope = np.zeros(arrays[self.index + 1].shape)
        if (moves := np.abs(arrays[0]) < LARGEST_SCORE).any():
            slope[moves] = self.law.score_slope(self.index - 1, *take(arrays[1:], moves))
        return np.where(np.isfinite(slope), slope, 0.0)
