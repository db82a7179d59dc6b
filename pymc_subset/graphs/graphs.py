"""Rewrites of, and questions about, the graph of one point."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import optdb
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.features import Feature
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter, in2out
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_subset.graphs.shapes import has_named_dims, inline

# Fused, in-place and BLAS Ops only pay off in compiled code; the Scan rewrites shorten its buffers.
_FOR_COMPILERS = ("fusion", "inplace", "BlasOpt", "cxx_only", "scan", "scan_eqopt1", "scan_eqopt2")
# The first takes a third of the time to a first answer, the second runs the C compiler to look for BLAS, and the
# third can undo and redo itself for ever.
_TOO_SLOW = ("local_greedy_distributor", "local_usmm", "local_zero_div")


def data_in(outputs: Sequence[Variable]) -> list[SharedVariable]:
    """The `pm.Data` and other shared values that a graph reads."""
    return [
        each
        for each in graph_inputs(outputs)
        if isinstance(each, SharedVariable) and not isinstance(each.type, RandomType)
    ]


def simplify(outputs: Sequence[Variable]) -> list[Variable]:
    """An equal graph of plain tensors that is numerically stable and safe to differentiate and to batch."""
    return _unwrap(_rewritten(with_local_checks(outputs), "canonicalize", "stabilize"))


def with_local_checks(outputs: Sequence[Variable]) -> list[Variable]:
    """An equal graph of plain tensors that is safe to batch.

    Parameter checks become -inf here, while they still concern one point: after batching, one invalid point
    would fail them for all.
    """
    if any(has_named_dims(node) for node in toposort(outputs)):
        outputs = _rewritten(outputs, "lower_xtensor")
    graph = _copy(_unwrap(outputs))
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return list(graph.outputs)


def specialize(outputs: Sequence[Variable]) -> list[Variable]:
    """An equal batched graph with fewer loops and nodes, for evaluation by NumPy."""
    return _rewritten(outputs, "fast_run")


def _copy(outputs: Sequence[Variable]) -> FunctionGraph:
    return FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)


class _Endless(BaseException):
    """Not an `Exception`, which the rewriter would log and carry on from."""


class _Patience(Feature):
    """Stops rewrites that go round in a circle, which PyTensor does not always notice."""

    def __init__(self, nodes: int) -> None:
        self._left = 2000 + 100 * nodes

    def on_import(self, graph: FunctionGraph, node: Apply, reason: object) -> None:
        self._left -= 1
        if self._left < 0:
            raise _Endless


@cache
def _rewriter(tags: tuple[str, ...]) -> GraphRewriter:
    return optdb.query(RewriteDatabaseQuery(include=tags, exclude=_FOR_COMPILERS + _TOO_SLOW))


def _rewritten(outputs: Sequence[Variable], *tags: str) -> list[Variable]:
    graph = _copy(outputs)
    graph.attach_feature(_Patience(len(graph.apply_nodes)))
    try:
        _rewriter(tags).rewrite(graph)
    except _Endless:
        return list(outputs)
    return list(graph.outputs)


def _unwrap(outputs: Sequence[Variable]) -> list[Variable]:
    """Open the Ops that only wrap a graph, which batching would otherwise loop over."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(each, each) for each in node.inputs]
        changed = any(each in new for each in node.inputs)
        copy = node.clone_with_new_inputs(inputs, strict=False) if changed else node
        if type(node.op) is ViewOp:
            new[node.outputs[0]] = inputs[0]
        elif isinstance(node.op, OpFromGraph) and not _has_own_gradient(node.op):
            new.update(zip(node.outputs, _unwrap(inline(copy)), strict=True))
        elif changed:
            new.update(zip(node.outputs, copy.outputs, strict=True))
    return [new.get(each, each) for each in outputs]


def _has_own_gradient(op: OpFromGraph) -> bool:
    overrides = (getattr(op, name, None) for name in ("lop_overrides", "grad_overrides", "pullback_overrides"))
    return any(each not in (None, "default") for each in overrides)


def gradient(output: Variable, inputs: Sequence[Variable]) -> list[Variable] | None:
    """The gradient of a simplified scalar, or None if some Op on the way has none."""
    try:
        return pt.grad(output, list(inputs), disconnected_inputs="ignore", return_disconnected="zero")
    except (NullTypeGradError, NotImplementedError, MethodNotDefined):
        return None


# The inputs whose values set the shape of an Op's output.
_SHAPING = {
    **dict.fromkeys(("Nonzero", "Unique", "ARange", "Eye", "Tri", "AllocEmpty"), slice(None)),
    **dict.fromkeys(("Alloc", "Reshape", "Repeat", "Split"), slice(1, None)),
    "Scan": slice(1),
}


def is_ragged(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> bool:
    """Whether some array's shape depends on the inputs' values, as in ``x[:count]``, which rules out batching."""
    varying = set(inputs)
    for node in toposort(outputs):
        op = getattr(node.op, "core_op", node.op)
        kind = type(op).__name__
        if varying.isdisjoint(node.inputs) or kind in ("Shape", "Shape_i"):
            continue
        shaping = node.inputs[_SHAPING.get(kind, slice(0))]
        if kind == "Scan" and op.info.as_while:
            return True
        if kind in ("Subtensor", "AdvancedSubtensor") and any(
            isinstance(each, slice) for each in getattr(op, "idx_list", ())
        ):
            indices = indices_from_subtensor(node.inputs[1:], op.idx_list)
            shaping = [end for each in indices if isinstance(each, slice) for end in (each.start, each.stop, each.step)]
        if kind == "AdvancedSubtensor":
            shaping += [each for each in node.inputs[1:] if getattr(each, "dtype", None) == "bool"]
        if not varying.isdisjoint(shaping):
            return True
        varying.update(node.outputs)
    return False


# The inputs in which each Op is linear, all at once. Products are linear in one input at a time.
_LINEAR = {
    **dict.fromkeys(("Add", "Sub", "Neg", "Identity", "MakeVector", "Join", "Sum", "DimShuffle"), slice(None)),
    **dict.fromkeys(("TrueDiv", "Reshape", "SpecifyShape", "Alloc", "ExtractDiag"), slice(1)),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "JoinDims", "SplitDims"), slice(1)),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), slice(2)),
    **dict.fromkeys(("Switch", "Second", "SolveTriangular", "Solve", "CholeskySolve"), slice(1, None)),
}


def is_affine(output: Variable, inputs: Sequence[Variable]) -> bool:
    """Whether the graph itself shows that ``output`` is affine in ``inputs``.

    A constant gradient would not be proof: steps have one too.
    """
    varying = set(inputs)
    for node in toposort([output]):
        positions = [index for index, each in enumerate(node.inputs) if each in varying]
        if positions and type(node.op).__name__ not in ("Shape", "Shape_i"):
            if not _is_linear(node, positions):
                return False
            varying.update(node.outputs)
    return True


def _is_linear(node: Apply, positions: list[int]) -> bool:
    op = getattr(node.op, "core_op", node.op)
    kind = type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__
    if kind in ("Mul", "Dot"):
        return len(positions) == 1
    if kind == "CumOp":
        return op.mode == "add"
    return set(positions) <= set(range(len(node.inputs))[_LINEAR.get(kind, slice(0))])
