"""A scan with a small state, compiled by Numba into one loop of scalar arithmetic.

NumPy spends a microsecond on each operation of each step, however few the points. Compiling the whole graph with
PyTensor takes tens of seconds; a loop of scalars takes under one. The loop is found by running the step's own
program on arrays of symbols, which write a line of source for each operation on them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pymc_subset.graphs.elementwise import Call
from pymc_subset.graphs.program import Flags, Plan, execute

# Compiling takes about two milliseconds a statement. A wider step gives NumPy long arrays to work on anyway.
_MOST_STATEMENTS = 1000

_TEMPLATES = {
    **{
        name: f"np.{name.lower()}({{}})"
        for name in ["Exp", "Expm1", "Log", "Log1p", "Log2", "Log10", "Sqrt", "Abs", "Sign", "Floor", "Ceil"]
    },
    **{
        name: f"np.{name.lower()}({{}})"
        for name in ["Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh", "ArcSin", "ArcCos", "ArcTan"]
    },
    **{name: f"np.{name.lower()}({{}})" for name in ("ArcSinh", "ArcCosh", "ArcTanh", "IsNan", "IsInf")},
    **{name: f"np.{name.lower()}({{}}, {{}})" for name in ("Maximum", "Minimum", "ArcTan2", "Mod")},
    **{
        name: f"{{}} {sign} {{}}"
        for name, sign in zip(
            ["Add", "Sub", "Mul", "TrueDiv", "LT", "LE", "GT", "GE", "EQ", "NEQ"],
            ["+", "-", "*", "/", "<", "<=", ">", ">=", "==", "!="],
            strict=True,
        )
    },
    **dict.fromkeys(("Cast", "Identity"), "{}"),
    "AND": "{} != 0 and {} != 0",
    "OR": "{} != 0 or {} != 0",
    "Invert": "{} == 0",
    "Clip": "{1} if {0} < {1} else {2} if {0} > {2} else {0}",
    "Erf": "math.erf({})",
    "Erfc": "math.erfc({})",
    "GammaLn": "math.lgamma({})",
    "Neg": "-{}",
    "Pow": "{} ** {}",
    "Reciprocal": "1.0 / {}",
    "Sigmoid": "1.0 / (1.0 + np.exp(-{}))",
    "Softplus": "np.maximum({0}, 0.0) + np.log1p(np.exp(-np.abs({0})))",
    "Sqr": "{0} * {0}",
    "Switch": "{1} if {0} != 0 else {2}",
}
# Every value is held as a float64. These give it the value that it would have in another type.
_ROUNDINGS = {"float64": "{}", "bool": "1.0 if ({}) != 0 else 0.0", "float32": "np.float64(np.float32({}))"}


class _Unsupported(Exception):
    """The step does something that the loop cannot."""


class _Symbol:
    """A scalar in the source. Sums, products and updates of arrays of these fall back on its operators."""

    def __init__(self, lines: list[str], expression: str) -> None:
        if len(lines) >= _MOST_STATEMENTS:
            raise _Unsupported
        self.lines, self.name = lines, f"v{len(lines)}"
        lines.append(f"{self.name} = {expression}")

    def __add__(self, other: Any) -> _Symbol:
        return self if not isinstance(other, _Symbol) and other == 0 else _apply(self.lines, "{} + {}", self, other)

    def __mul__(self, other: Any) -> _Symbol:
        return _apply(self.lines, "{} * {}", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __bool__(self) -> bool:
        raise _Unsupported

    def __eq__(self, other: object) -> bool:
        raise _Unsupported


def _text(value: Any) -> str:
    if isinstance(value, _Symbol):
        return value.name
    return f"({float(value)!r})".replace("inf", "np.inf").replace("nan", "np.nan")


def _apply(lines: list[str], template: str, *operands: Any) -> _Symbol:
    return _Symbol(lines, template.format(*map(_text, operands)))


def _template(kind: str, dtype: str) -> str:
    if kind in ("AND", "OR", "Invert") and dtype != "bool":
        raise _Unsupported
    if kind == "Switch":
        return _TEMPLATES[kind]
    return _ROUNDINGS[dtype].format(_TEMPLATES[kind])


@dataclass(frozen=True)
class CompiledLoop:
    source: str
    statements: int
    others: list[tuple[tuple[int, ...], str]]
    """The shape and the type of one step's value of each output that is not recurrent."""

    def __call__(
        self, steps: int, count: int, arrays: list[Any], constants: list[Any], lengths: list[int]
    ) -> list[Any]:
        """The arrays, which are indexed by step and point, filled in and followed by the other outputs."""
        pairs = zip(lengths, self.others, strict=True)
        arrays = arrays + [np.zeros((length, count, *shape), dtype) for length, (shape, dtype) in pairs]
        flat = [
            np.require(each, "float64", ["C", "W"]).reshape(*each.shape[:2], math.prod(each.shape[2:]))
            for each in (*arrays, *(each[None] for each in constants))
        ]
        _kernel(self.source, len(flat))(steps, count, *flat)
        return [np.asarray(new.reshape(old.shape), old.dtype) for new, old in zip(flat, arrays, strict=False)]


@lru_cache(maxsize=64)
def _kernel(source: str, arrays: int) -> Call:
    import numba

    names: dict[str, Any] = {"np": np, "math": math}
    exec(source, names)
    signature = numba.void(numba.int64, numba.int64, *[numba.float64[:, :, ::1]] * arrays)
    return numba.njit(signature, error_model="numpy", boundscheck=True)(names["loop"])


def compile_loop(
    plan: Plan,
    input_flags: Flags,
    output_flags: Flags,
    reads: Sequence[tuple[int, int]],
    writes: Sequence[tuple[int, int]],
    dtypes: Sequence[str],
    arrays: Sequence[Any],
    constants: Sequence[Any],
) -> CompiledLoop | None:
    """The loop whose step is ``plan``, or None if it cannot be compiled.

    A step's inputs are the ``reads`` of the arrays and then the constants; its outputs go to the ``writes``. Each
    is the number of an array, and how far ahead of the step it is accessed.
    """
    timed = max([len(arrays), *(at + 1 for at, _ in writes)])
    sources = [(at, f"t + {ahead}", arrays[at].shape[2:]) for at, ahead in reads]
    sources += [(timed + at, "0", each.shape[1:]) for at, each in enumerate(constants)]
    lines: list[str] = []
    try:
        if any(each.dtype.kind == "c" for each in (*arrays, *constants)):
            raise _Unsupported
        inputs = []
        for (at, time, shape), flag in zip(sources, input_flags, strict=True):
            loads = [_Symbol(lines, f"a{at}[{time}, {'p' if flag else 0}, {k}]") for k in range(math.prod(shape))]
            inputs.append(np.fromiter(loads, object, len(loads)).reshape((1, *shape) if flag else shape))
        others = []
        for (at, ahead), output, flag, dtype in zip(
            writes, _trace(plan, inputs, lines), output_flags, dtypes, strict=True
        ):
            if at >= len(arrays):
                others.append((np.shape(output)[flag:], dtype))
            elif np.shape(output)[flag:] != arrays[at].shape[2:]:
                raise _Unsupported
            lines += [f"a{at}[t + {ahead}, p, {k}] = {_text(each)}" for k, each in enumerate(np.ravel(output))]
        names = [f"a{at}" for at in range(timed + len(constants))]
        head = f"def loop(steps, count, {', '.join(names)}):\n for t in range(steps):\n  for p in range(count):"
        source = "\n   ".join([head, *lines])
        _kernel(source, len(names))
    except Exception:  # a rule that cannot take symbols, or Numba, may raise anything
        return None
    return CompiledLoop(source, len(lines), others)


def _trace(plan: Plan, inputs: list[Any], lines: list[str]) -> list[Any]:
    memory = [*inputs, *plan.memory[len(inputs) :]]
    for step in plan.steps:
        if step.scalar and any(np.asarray(memory[slot]).dtype == object for slot in step.reads):
            function = np.frompyfunc(partial(_apply, lines, _template(*step.scalar)), len(step.reads), 1)
            step = step._replace(call=function)
        execute(step, memory)
        for slot in step.writes:
            memory[slot] = np.asarray(memory[slot])
    return [memory[slot] for slot in plan.outputs]
