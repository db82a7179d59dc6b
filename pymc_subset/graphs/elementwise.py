"""Scalar operations as NumPy functions. Broadcasting batches them: a batched operand just has one more axis."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.scalar.basic import ScalarOp
from pytensor.tensor.elemwise import Elemwise
from scipy import special

Call = Callable[..., Any]

VARIADIC: dict[str, Call] = {"Add": np.add, "Mul": np.multiply}
# From this many elements a point, a few fast passes beat one slow pass.
_LONG = 64
_HIGHEST_MULTIPLIED_POWER = 8


def scalar_op(node: Apply) -> ScalarOp | None:
    return node.op.scalar_op if isinstance(node.op, Elemwise) else node.op if isinstance(node.op, ScalarOp) else None


def kind_of(node: Apply) -> str:
    return type(scalar_op(node)).__name__.removeprefix("Scalar")


def covers(node: Apply) -> bool:
    """Whether a node is one scalar operation, without an inner graph."""
    op = scalar_op(node)
    return op is not None and len(node.outputs) == 1 and not hasattr(op, "fgraph")


def casts(node: Apply) -> tuple[list[bool], bool]:
    """Which operands to cast to the output's type, and whether the result needs that.

    NumPy would work on small integers in half precision, and on the first two of many terms in their own.
    """
    kind, dtype = kind_of(node), node.outputs[0].dtype
    differs = [each.dtype != dtype for each in node.inputs]
    if kind in ("Switch", "Second"):
        return [False, *differs[1:]], False
    if kind in ("Cast", "LT", "LE", "GT", "GE", "EQ", "NEQ", "IsNan", "IsInf"):
        return [False] * len(differs), False
    widens = dtype != "bool" and all(np.can_cast(each.dtype, dtype) for each in node.inputs)
    return (differs, False) if widens and kind != "Complex" else ([False] * len(differs), True)


def cast(dtype: str) -> Call:
    return partial(np.asarray, dtype=dtype)


def second(is_like_batched: bool, is_value_batched: bool) -> Call:
    skipped = int(is_like_batched and not is_value_batched)
    return lambda like, value: np.broadcast_to(value, np.broadcast_shapes(np.shape(like)[skipped:], np.shape(value)))


def function_of(node: Apply) -> Call:
    op, kind, dtype = scalar_op(node), kind_of(node), node.outputs[0].dtype
    assert op is not None
    if kind == "Cast":
        return cast(dtype)
    if kind == "Pow" and dtype == "float64" and (exponent := _constant(node.inputs[1])) is not None:
        if exponent == 0.5:
            return lambda x, like: np.sqrt(x)
        if exponent % 1 == 0 and 1 <= abs(exponent) <= _HIGHEST_MULTIPLIED_POWER:
            return lambda x, like: _power(x, int(exponent))
    if kind in _FUNCTIONS:
        return _FUNCTIONS[kind]
    spec = getattr(op, "nfunc_spec", None)
    if spec and spec[1] == len(node.inputs):
        return _resolve(spec[0])
    return lambda *values: np.vectorize(op.impl, otypes=[dtype])(*values)


@cache
def _resolve(name: str) -> Call:
    return pkgutil.resolve_name(name if "." in name else f"numpy.{name}")


def _constant(variable: Any) -> float | None:
    """The value of a constant with one element."""
    if variable.owner and type(variable.owner.op).__name__ == "DimShuffle":
        variable = variable.owner.inputs[0]
    return float(np.ravel(variable.data)[0]) if isinstance(variable, Constant) and np.size(variable.data) == 1 else None


def _power(x: Any, exponent: int) -> Any:
    if exponent < 0:
        return _power(1 / x, -exponent)
    if exponent == 1:
        return x
    square = np.square(_power(x, exponent // 2))
    return square * x if exponent % 2 else square


def _softplus(x: Any) -> Any:
    return np.logaddexp(0, x)


def _long_softplus(x: Any) -> Any:
    result = np.abs(x)
    for function in (np.negative, np.exp, np.log1p):
        function(result, out=result)
    result += np.maximum(x, 0)
    return result


def _long_sigmoid(x: Any) -> Any:
    result = np.negative(x)
    np.exp(result, out=result)
    result += 1
    return np.reciprocal(result, out=result)


def _long_switch(shape: tuple[int, ...], condition: Any, if_true: Any, if_false: Any) -> Any:
    """Most switches guard against an invalid value, and take the same branch everywhere."""
    taken = if_true if condition.all() else None if condition.any() else if_false
    if taken is not None and taken.ndim > len(shape) and taken.shape[1:] == shape:
        return taken
    return np.where(condition, if_true, if_false)


_FUNCTIONS: dict[str, Call] = {
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Complex": lambda real, imaginary: real + 1j * imaginary,
    "ComplexFromPolar": lambda radius, angle: radius * np.exp(1j * angle),
    "GammaL": lambda k, x: special.gammainc(k, x) * special.gamma(k),
    "GammaU": lambda k, x: special.gammaincc(k, x) * special.gamma(k),
    "Identity": np.asarray,
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Real": np.real,
    "Reciprocal": np.reciprocal,
    "RoundHalfAwayFromZero": lambda x: np.trunc(x + np.copysign(np.asarray(0.5, x.dtype), x)),
    "Softplus": _softplus,
    "Switch": np.where,
    "TriGamma": lambda x: special.polygamma(1, x).astype(x.dtype),
}


def for_size(call: Call, sample: Any) -> Call:
    """The quickest form of a function whose result for one point is like ``sample``."""
    if sample.size < _LONG:
        return call
    if call is np.where:
        return partial(_long_switch, sample.shape[1:])
    return _long_softplus if call is _softplus else _long_sigmoid if call is special.expit else call


def operand_returned(kind: str, known: Sequence[Any]) -> int | None:
    """The operand that an operation returns unchanged, given the values of others; unknown ones are None."""
    if kind == "Switch" and known[0] is not None:
        return 1 if np.all(known[0]) else None if np.any(known[0]) else 2
    if kind in VARIADIC:
        for at, value in enumerate(known):
            if value is not None and np.all(value == (kind == "Mul")):
                return 1 - at
    return None


def compact(value: Any) -> Any:
    """A constant operand in the form that NumPy broadcasts fastest."""
    value = np.asarray(value)
    return value.reshape(()) if value.size == 1 else value.copy() if 0 in value.strides else value
