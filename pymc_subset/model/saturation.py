"""Failures that owe to rounding: a value overflows, underflows or reaches a limit that it should only approach.

Such a value is suspect, but often harmless, as in ``1 / (1 + exp(800))``. So it is moved to the next floating-point
number, which is nearer to the truth on one side. A failure that then goes away has not been shown to be one.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_subset.distributions.laws.composite import Mixture
from pymc_subset.distributions.ops import Quantile
from pymc_subset.graphs import Batched, is_ragged, simplify
from pymc_subset.graphs.shapes import reduced_axes, substitute
from pymc_subset.kernels.target import Array
from pymc_subset.model.limit import Limit
from pymc_subset.model.space import Space
from pymc_subset.simulators import wrap_black_boxes

Evaluate = Callable[..., list[Array]]
"""Calls a batched function on some points, followed by any further inputs."""

# The magnitudes that each operation approaches but never takes, while its inputs are finite and not zero.
_LIMITS = {
    **dict.fromkeys(("Exp", "Exp2", "Pow", "Quantile"), (0.0, 1.0, np.inf)),
    **dict.fromkeys(("Sigmoid", "Erf", "Tanh", "GammaInc", "GammaIncC", "BetaInc"), (0.0, 1.0)),
    **dict.fromkeys(("Mul", "TrueDiv", "Sqr", "Reciprocal", "Cast", "Erfcx"), (0.0, np.inf)),
    **dict.fromkeys(("Softplus", "Log1mexp", "LogNdtr"), (0.0,)),
    **dict.fromkeys(("Sinh", "Cosh", "Gamma", "I0", "I1"), (np.inf,)),
    **dict.fromkeys(("Add", "Sub"), (1.0,)),
    "Expm1": (1.0, np.inf),
    "Erfc": (0.0, 2.0),
}
# Each suspect costs a function of its own.
_MOST_SUSPECTS = 20
# The intermediate values held at once: 80 MB.
_VALUES = 10_000_000


@dataclass(frozen=True)
class Saturation:
    """The failures that owe to one operation's value having been rounded to ``value``."""

    failures: Array
    value: float
    sources: frozenset[Variable]
    """The free variables that it was computed from."""


class Saturations:
    """Finds the saturated values in the graph of one limit state in one space."""

    def __init__(self, space: Space, limit: Limit, margins: Variable) -> None:
        self._space = space
        self._state = margins if limit.system is None else limit.system.combine(margins)
        self._operations: dict[Apply, Batched] = {}
        self._states: dict[Apply, Batched] = {}
        varying, self._nodes = set(space.blocks), []
        for node in toposort([margins]):
            if not varying.isdisjoint(node.inputs):
                varying.update(node.outputs)
                if _kind(node) in _LIMITS and node.outputs[0].dtype.startswith("float"):
                    self._nodes.append(node)
        if is_ragged([margins], space.blocks):  # values whose length may change from point to point fit in no array
            self._nodes = [each for each in self._nodes if all(None not in x.type.shape for x in each.inputs)]

    def find(self, evaluate: Evaluate, failures: Array, threshold: float) -> list[Saturation]:
        """The causes among some failure points."""
        if not self._nodes:
            return []
        first = evaluate(self._outputs, failures[:1])
        batches = np.array_split(failures, min(len(failures), 1 + len(failures) * sum(map(np.size, first)) // _VALUES))
        counts = np.zeros(len(self._nodes), int)
        for batch in batches:
            values = evaluate(self._outputs, batch)
            counts += [_by_point(_is_at_limit(*pair)).sum() for pair in zip(self._nodes, values, strict=True)]
        suspects = [self._nodes[index] for index in np.argsort(-counts)[:_MOST_SUSPECTS] if counts[index]]
        return [cause for node in suspects if (cause := self._trial(node, evaluate, failures, threshold))]

    @cached_property
    def _outputs(self) -> Batched:
        return Batched(self._space.blocks, [node.outputs[0] for node in self._nodes], wrap=wrap_black_boxes)

    def _trial(self, node: Apply, evaluate: Evaluate, failures: Array, threshold: float) -> Saturation | None:
        output, blocks = node.outputs[0], self._space.blocks
        if node not in self._operations:
            self._operations[node] = Batched(blocks, [output, *node.inputs], wrap=wrap_black_boxes)
        value, *inputs = evaluate(self._operations[node], failures)
        if not (is_saturated := _is_at_limit(node, value) & ~_may_be_exact(node, inputs)).any():
            return None
        if node not in self._states:
            stand_in = output.type()
            self._states[node] = Batched(
                [*blocks, stand_in], simplify(substitute([self._state], {output: stand_in})), wrap=wrap_black_boxes
            )
        is_safe = np.zeros(len(value), bool)
        for direction in (-np.inf, np.inf):
            moved = np.where(is_saturated, np.nextafter(value, value.dtype.type(direction)), value)
            is_safe |= evaluate(self._states[node], failures, moved)[0] > threshold
        # A surrogate's failure may be safe as it is, and then owes nothing to rounding.
        is_safe &= _by_point(is_saturated) & (evaluate(self._states[node], failures, value)[0] <= threshold)
        if not is_safe.any():
            return None
        rounded = float(value[is_safe][is_saturated[is_safe]][0])
        return Saturation(is_safe, rounded, self._space.variables_in(output))


def _kind(node: Apply) -> str | None:
    if isinstance(node.op, Quantile):
        return None if isinstance(node.op.law, Mixture) else "Quantile"  # a mixture may have an atom at 0 or 1
    kind = type(node.op.scalar_op).__name__ if isinstance(node.op, Elemwise | CAReduce) else None
    return kind if kind == "Mul" or isinstance(node.op, Elemwise) else None


def _by_point(flags: Array) -> Array:
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1))


def _is_at_limit(node: Apply, value: Array) -> Array:
    return reduce(operator.or_, (np.abs(value) == limit for limit in _LIMITS[_kind(node) or ""]))


def _may_be_exact(node: Apply, inputs: Sequence[Array]) -> Array:
    """Where exact arithmetic could put a node's output at a limit too."""
    kind = _kind(node)
    sizes = [np.abs(each) for each in (inputs[:1] if kind == "Quantile" else inputs)]
    if kind in ("Add", "Sub"):
        least = np.finfo(node.outputs[0].dtype).eps
        return ~reduce(operator.or_, ((each > 0) & (each < least) for each in sizes))
    is_exact = reduce(operator.or_, ((each == 0) | np.isinf(each) for each in sizes))
    if isinstance(node.op, CAReduce):
        axes = reduced_axes(node)
        return is_exact.any(axis=tuple(axis + 1 for axis in axes))
    return is_exact | (sizes[0] == 1) if kind == "Pow" else is_exact
