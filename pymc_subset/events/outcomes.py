"""Continuous margins for comparisons of a discrete variable, from the normal that it is mapped from.

A mapped variable X exceeds a whole number k just where its normal exceeds the normal score of P(X <= k). The gap
between those two falls steadily towards the event and has a gradient, while X itself moves in steps.

An event is read before its space is chosen. So `outcome_of` notes such a comparison in the graph, and
`resolve_outcomes` replaces the note once the variables have been written in the coordinates of a space.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum

from pymc_subset.distributions.constants import constant_value
from pymc_subset.distributions.laws.base import Law
from pymc_subset.distributions.laws.discrete import Bernoulli
from pymc_subset.distributions.ops import INVALID_INTEGER, LARGEST_SCORE, Quantile, Score
from pymc_subset.events.elements import lowered, moved_inputs, needs_lowering
from pymc_subset.events.logic import kth_smallest
from pymc_subset.graphs.shapes import has_named_dims, is_random, shape_of, substitute

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
# No normal comes this far, so a larger gap means that the outcome is impossible or certain.
_OUT_OF_REACH = LARGEST_SCORE / 2
# Outcomes are picked and cast in a few steps. A longer chain is not worth Python's stack.
_MOST_STEPS = 50


class Outcome(Op):
    """(margin, discrete, level) -> margin, where that is the plain margin of ``discrete <symbol> level``."""

    __props__ = ("symbol",)

    def __init__(self, symbol: str) -> None:
        self.symbol = symbol

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        storage[0][0] = np.array(inputs[0])


def outcome_of(comparison: Apply, symbol: str, discrete: Collection[Variable]) -> Callable[[Variable], Variable] | None:
    """What puts a note on a comparison's margin, if one side holds values of ``discrete`` variables, or their sum."""
    if not discrete:
        return None
    left, right = comparison.inputs
    for side, level, relation in ((left, right, symbol), (right, left, _MIRRORED[symbol])):
        is_traced = all(_Elements(discrete.__contains__).trace(each) is not None for each in _terms(side) or [side])
        # Against a continuous random level, the plain margin is the one that moves smoothly.
        if is_traced and (not level.dtype.startswith("float") or _is_fixed(level)):
            return lambda margin: Outcome(relation)(margin, side, level)
    return None


def resolve_outcomes(outputs: Sequence[Variable]) -> list[Variable]:
    """The graphs with the normal's margin in the place of each note, or the plain one where there is no normal."""
    notes = [node for node in toposort(outputs) if isinstance(node.op, Outcome)]
    return substitute(outputs, {node.outputs[0]: _margin(node) for node in notes}) if notes else list(outputs)


def _is_fixed(variable: Variable) -> bool:
    return not any(each.owner and is_random(each.owner) for each in ancestors([variable]))


def _margin(note: Apply) -> Variable:
    plain, side, level = note.inputs
    if (excess := excess_of(side, level)) is None:
        return plain
    level = level.astype("float64")
    reaches, stays_within = -excess(pt.ceil(level) - 1), excess(pt.floor(level))
    equals = pt.maximum(reaches, stays_within)
    margins = {">=": reaches, "<": -reaches, "<=": stays_within, ">": -stays_within, "==": equals, "!=": -equals}
    margin = margins[note.op.symbol]
    margin = pt.switch(abs(margin) > _OUT_OF_REACH, plain + pt.sign(margin) * _OUT_OF_REACH, margin)
    # At a step, rounding may set the score and the quantile apart. The variable's own value decides.
    return pt.specify_shape(pt.switch(pt.eq(margin <= 0, plain <= 0), margin, plain), plain.type.shape)


Excess = Callable[[Variable], Variable]
"""From whole numbers k to a continuous quantity that is positive just where a discrete tensor is above k."""


def excess_of(side: Variable, level: Variable) -> Excess | None:
    """The excess of a noted side in some space, or None if its variables have no such normal there."""
    return _excess_of_count(side, level) if _terms(side) else _excess(side)


def _excess(side: Variable, only: type[Law] = Law) -> Excess | None:
    elements = _Elements(lambda each: each.owner is not None and isinstance(each.owner.op, Quantile))
    positions = elements.trace(side)
    nodes = [each.owner for each in elements.starts]
    kinds = {(node.op, *(shape_of(each)[node.outputs[0].ndim :] for each in node.inputs)) for node in nodes}
    if positions is None or len(kinds) != 1 or not isinstance(law := nodes[0].op.law, only):
        return None
    if side.owner is nodes[0]:
        normal, *parameters = nodes[0].inputs
    else:
        columns = zip(*map(_flat_inputs, nodes), strict=True)
        normal, *parameters = (pt.concatenate(parts)[positions] for parts in columns)
    return lambda k: normal - Score(law)(k, *parameters)


def _flat_inputs(node: Apply) -> list[Variable]:
    """A quantile's normals and parameters, with a row for each element."""
    shape = shape_of(node.outputs[0])
    cores = [shape_of(each)[len(shape) :] for each in node.inputs]
    return [
        pt.broadcast_to(each, shape + core).reshape((math.prod(shape), *core))
        for each, core in zip(node.inputs, cores, strict=True)
    ]


def _terms(side: Variable) -> list[Variable]:
    """The tensors whose elements a scalar adds up, or none if it is not such a sum."""
    terms, pending = [], [side] * (side.ndim == 0 and "int" in side.dtype)
    while pending:
        node = (each := pending.pop()).owner
        if node and type(node.op).__name__ == "ViewOp":
            pending += node.inputs
        elif node and each.ndim == 0 and (isinstance(node.op, Sum) or _is_scalar_op(node, ps.Add)):
            if each.dtype == "bool":
                return []
            pending += node.inputs
        elif each.ndim or constant_value(each) != 0:  # Python's `sum` starts from 0
            terms.append(each)
    return terms if len(terms) > 1 or (terms and terms[0].ndim) else []


def _excess_of_count(side: Variable, level: Variable) -> Excess | None:
    """More than k of some Bernoulli variables are 1 where the (k + 1)-th nearest to being 1 is."""
    outcomes = pt.concatenate([each.ravel() for each in _terms(side)])
    excess = _excess(outcomes, only=Bernoulli)
    if excess is None or constant_value(level) is None:
        return None
    size, gaps = shape_of(outcomes)[0], -excess(pt.constant(0.0))

    def count_excess(k: Variable) -> Variable:
        rank = np.asarray(constant_value(k)).item() + 1
        if not 1 <= rank <= size:
            return pt.constant(np.float64(LARGEST_SCORE if rank < 1 else -LARGEST_SCORE))
        return -kth_smallest(gaps[None], int(rank), size)[0]

    return count_excess


class _Elements:
    """Traces tensors back, through steps that only pick and rearrange elements, to their sources."""

    def __init__(self, is_source: Callable[[Variable], bool]) -> None:
        self._is_source, self._size = is_source, 0
        self.starts: dict[Variable, int] = {}

    def trace(self, variable: Variable, steps: int = _MOST_STEPS) -> Variable | None:
        """Each element's position among those of all sources, or None if some element is from elsewhere."""
        node = variable.owner
        if self._is_source(variable):
            size = math.prod(shape := shape_of(variable))
            if variable not in self.starts:
                self.starts[variable], self._size = self._size, self._size + size
            return pt.constant(self.starts[variable] + np.arange(size, dtype="int64").reshape(shape))
        if node is None or not steps:
            return None
        if needs_lowering(node):
            low = lowered(variable)
            return None if low.owner and needs_lowering(low.owner) else self.trace(low, steps - 1)
        if _keeps_values(node):
            return self.trace(node.inputs[-1], steps - 1)
        inputs = list(node.inputs)
        for index in (moved := moved_inputs(node)):
            inputs[index] = self.trace(inputs[index], steps - 1)
            if inputs[index] is None:
                return None
        if not moved or has_named_dims(node):
            return inputs[0] if moved else None
        return pt.stack(inputs) if type(node.op).__name__ == "MakeVector" else node.op(*inputs)


def _keeps_values(node: Apply) -> bool:
    """Whether a node gives its last input back: a widening cast, or a map's handling of invalid parameters."""
    if _is_scalar_op(node, ps.Switch) and (test := node.inputs[0].owner) and _is_scalar_op(test, ps.EQ):
        flag = constant_value(test.inputs[1])
        return flag is not None and bool(np.all(flag == INVALID_INTEGER))
    return _is_scalar_op(node, ps.Cast | ps.Identity) and node.outputs[0].dtype in ("int32", "int64", "float64")


def _is_scalar_op(node: Apply, kind: Any) -> bool:
    return isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, kind)
