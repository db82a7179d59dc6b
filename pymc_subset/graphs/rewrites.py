"""Rewrites and the gradient of the graph of one point."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import optdb
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.features import Feature
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter, SequentialGraphRewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_subset.graphs.inspection import depth_of
from pymc_subset.graphs.shapes import has_named_dims, inline, substitute
from pymc_subset.graphs.ties import with_shared_ties
from pymc_subset.graphs.upstream import log_determinant_op

_Function = TypeVar("_Function", bound=Callable[..., Any])

MOST_NODES = 500_000
"""The largest graph that is accepted. Setting one up takes some tenths of a millisecond a node."""
# PyTensor's rewrites take a millisecond a node, and more than that in a deep graph, where they also recurse.
_MOST_REWRITTEN, _DEEPEST_REWRITTEN = 3000, 200
# `grad` takes as long, and recurses through up to this many frames a node.
_MOST_DIFFERENTIATED, _FRAMES_A_NODE = 20_000, 8
# `grad` takes a time that grows with the square of a node's inputs.
_WIDEST_DIFFERENTIATED = 100
# Deep enough to see log(1 - 1 / (1 + exp(-x))).
_LOG_PATTERN_DEPTH = 6

# Fused, in-place and BLAS Ops only pay off in compiled code; the Scan rewrites shorten its buffers.
_FOR_COMPILERS = ("fusion", "inplace", "BlasOpt", "cxx_only", "scan", "scan_eqopt1", "scan_eqopt2")
# The first takes a third of the time to a first answer, the second runs the C compiler to look for BLAS, and the
# third can undo and redo itself for ever.
_TOO_SLOW = ("local_greedy_distributor", "local_usmm", "local_zero_div")
# The first takes a length of 1 that is not a constant for an error, as in the gradient of an OrderedLogistic. The
# others are wrong for a negative x, which a check may not meet: sqrt(x**2) in PyTensor 2, and cosh with arccosh.
_FAULTY = (
    *("local_merge_alloc", "local_sqrt_sqr"),
    *(f"useless_{pt.arccosh}_of_{pt.cosh}", f"useless_{pt.cosh}_of_{pt.arccosh}"),
)
# The rewrites of the last stage that keep a tail or save a pass. Others there make Ops that have no gradient.
_SPECIAL = (
    *("local_mul_specialize", "local_add_neg_to_sub", "local_sum_prod_of_mul_or_div", "local_mul_exp_to_exp_add"),
    *("local_div_exp_to_mul_exp", "log1p_neg_sigmoid", "local_1msigmoid", "local_log1p", "local_expm1"),
    *("local_log_sum_exp", "local_log_add_exp", "local_log_erfc", "local_grad_log_erfc_neg"),
    *("local_one_minus_erf", "local_one_plus_erf", "local_one_minus_erfc", "local_erf_minus_one"),
)
_STABLE = ("canonicalize", "stabilize")


def untraced(function: _Function) -> _Function:
    """Keep PyTensor from noting where each new variable was made, which takes a third of the time."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        with pytensor.config.change_flags(traceback__limit=0):
            return function(*arguments, **options)

    return cast(_Function, call)


@untraced
def simplify(outputs: Sequence[Variable]) -> list[Variable]:
    """An equal graph of plain tensors that is numerically stable and safe to differentiate and to batch."""
    outputs = _rebuilt(plain(outputs), _with_explicit_casts)
    nodes = list(toposort(outputs))
    if len(nodes) > _MOST_REWRITTEN or depth_of(nodes) > _DEEPEST_REWRITTEN:
        return _rebuilt(outputs, _with_stable_log)
    outputs = _rewritten(outputs, *_STABLE)
    for rule in (_opened, _with_one_solve, _with_one_softplus):
        outputs = _rebuilt(outputs, rule)
    return outputs


@untraced
def plain(outputs: Sequence[Variable]) -> list[Variable]:
    """The graph as written, in plain tensors.

    Parameter checks become -inf here, so that one invalid point does not fail a whole batch.
    """
    nodes = list(toposort(outputs))
    if len(nodes) > MOST_NODES:
        raise ValueError(
            f"The model's graph has {len(nodes):,} operations, and the limit is {MOST_NODES:,}. Write it with arrays "
            "or `pytensor.scan` instead of a Python loop, or wrap it in `simulator`."
        )
    if any(map(has_named_dims, nodes)):
        outputs = _rewritten(outputs, "lower_xtensor")
    # The rewrites must still see a softmax to keep the tail of its logarithm.
    return _rebuilt(outputs, lambda node: None if type(node.op).__name__ == "Softmax" else _opened(node))


@untraced
def gradient(output: Variable, inputs: Sequence[Variable]) -> list[Variable] | None:
    """The gradient of a scalar of plain tensors, or None if it cannot be built or trusted."""
    (output,) = _rebuilt(_rebuilt([output], _sharing_ties), _narrowed)
    nodes = list(toposort([output]))
    if len(nodes) > _MOST_DIFFERENTIATED or _passes_through_complex(nodes, inputs):
        return None
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + _FRAMES_A_NODE * depth_of(nodes))
    try:
        return pt.grad(output, list(inputs), disconnected_inputs="ignore", return_disconnected="zero")
    except Exception:  # an Op without a gradient may raise anything
        return None
    finally:
        sys.setrecursionlimit(limit)


def with_log_determinants(outputs: Sequence[Variable]) -> list[Variable]:
    """Take log(det(a)) without the determinant, which overflows. That has no gradient, so it is done last."""
    return _rebuilt(outputs, _with_log_determinant)


def _with_log_determinant(node: Apply) -> list[Variable] | None:
    source = node.inputs[0].owner if _kind(node) == "Log" else None
    is_absolute = source is not None and _kind(source) == "Abs"
    if source is not None and is_absolute:
        source = source.inputs[0].owner
    if source is None or type(getattr(source.op, "core_op", source.op)).__name__ != "Det":
        return None
    if (op_type := log_determinant_op()) is None:
        return None
    sign, logarithm = Blockwise(op_type())(*source.inputs)
    return [logarithm if is_absolute else logarithm + pt.log(sign)]


def _sharing_ties(node: Apply) -> list[Variable] | None:
    if not isinstance(op := node.op, Scan):
        return with_shared_ties(node)
    inputs = [each.type() for each in op.inner_inputs]
    outputs = substitute(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    if (shared := _rebuilt(outputs, _sharing_ties)) == list(outputs):
        return None
    return (
        Scan(inputs, shared, op.info, mode=op.mode, truncate_gradient=op.truncate_gradient)
        .make_node(*node.inputs)
        .outputs
    )


def _narrowed(node: Apply) -> list[Variable] | None:
    """A long stack or sum, in parts."""
    if len(node.inputs) <= _WIDEST_DIFFERENTIATED or _kind(node) not in ("MakeVector", "Add", "Join"):
        return None
    axis = node.inputs[: _kind(node) == "Join" and not hasattr(node.op, "axis")]  # PyTensor 2 passes it first
    terms = [each.astype(node.outputs[0].dtype) for each in node.inputs[len(axis) :]]
    width = math.isqrt(len(terms))
    parts = [node.op(*axis, *terms[at : at + width]) for at in range(0, len(terms), width)]
    return [pt.concatenate(parts) if _kind(node) == "MakeVector" else node.op(*axis, *parts)]


def _passes_through_complex(nodes: Sequence[Apply], inputs: Sequence[Variable]) -> bool:
    varying = set(inputs)
    for node in nodes:
        if not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
    return any(_dtype(each).startswith("complex") for each in varying)


def _dtype(variable: Variable) -> str:
    return getattr(variable.type, "dtype", "")


def _kind(node: Apply) -> str:
    return type(node.op.scalar_op if isinstance(node.op, Elemwise) else node.op).__name__


def _rebuilt(outputs: Sequence[Variable], rule: Callable[[Apply], Sequence[Variable] | None]) -> list[Variable]:
    """The graph after one pass of a rule that gives a node's new outputs, or None to keep it."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        copy = node
        if any(each in new for each in node.inputs):
            copy = node.clone_with_new_inputs([new.get(each, each) for each in node.inputs], strict=False)
        replacements = rule(copy)
        if replacements is not None or copy is not node:
            new.update(zip(node.outputs, replacements or copy.outputs, strict=True))
    return [new.get(each, each) for each in outputs]


def _opened(node: Apply) -> list[Variable] | None:
    """Open the Ops that only wrap or check a graph."""
    op = node.op
    if type(op) is ViewOp:
        return node.inputs
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        value, *conditions = map(pt.as_tensor, node.inputs)
        holds = pt.all(conditions) if len(conditions) > 1 else conditions[0]
        return [pt.switch(holds, value, -np.inf).astype(value.dtype)]
    if isinstance(op, OpFromGraph) and not _has_own_gradient(op):
        return _rebuilt(inline(node), _opened)
    return None


def _has_own_gradient(op: OpFromGraph) -> bool:
    overrides = (getattr(op, name, None) for name in ("lop_overrides", "grad_overrides", "pullback_overrides"))
    return any(each not in (None, "default") for each in overrides)


def _with_explicit_casts(node: Apply) -> list[Variable] | None:
    """Spell out where arithmetic widens a Boolean or an integer.

    Rewrites regroup terms without regard to their types, and the sum of two Booleans is their "or".
    """
    if not isinstance(node.op, Elemwise) or _kind(node) not in ("Add", "Sub", "Mul", "TrueDiv", "Pow"):
        return None
    dtype = node.outputs[0].dtype
    narrow = [
        each.dtype != dtype and np.dtype(each.dtype).kind in "biu" and not _is_constant(each) for each in node.inputs
    ]
    if not any(narrow):
        return None
    inputs = [each.astype(dtype) if flag else each for each, flag in zip(node.inputs, narrow, strict=True)]
    return [node.op(*inputs).astype(dtype)]


def _is_constant(variable: Variable) -> bool:
    if variable.owner and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and variable.dtype != "bool"


def _with_one_solve(node: Apply) -> list[Variable] | None:
    """Solve for all rows at once, as in an MvNormal. The gradient is then one product instead of one for each row."""
    core: Any = getattr(node.op, "core_op", None)
    if type(core).__name__ != "SolveTriangular" or core.b_ndim != 1 or node.inputs[1].ndim != 2:
        return None
    matrix, rows = node.inputs
    if matrix.type.shape[0] != 1:
        return None
    solved = pt.linalg.solve_triangular(
        matrix.squeeze(0), rows.T, lower=core.lower, unit_diagonal=core.unit_diagonal, b_ndim=2
    )
    return [solved.T]


def _with_one_softplus(node: Apply) -> list[Variable] | None:
    """A logistic regression chooses between softplus(x) and softplus(-x) for each row. Choose the sign instead."""
    if _kind(node) != "Switch":
        return None
    signs, branches = zip(*map(_signed, node.inputs[1:]), strict=True)
    if signs[0] != signs[1] or not all(each.owner and _kind(each.owner) == "Softplus" for each in branches):
        return None
    inner_signs, (x, other) = zip(*(_signed(each.owner.inputs[0]) for each in branches), strict=True)
    if x is not other or x.dtype != node.outputs[0].dtype:
        return None
    return [signs[0] * pt.softplus(pt.switch(node.inputs[0], *inner_signs).astype(x.dtype) * x)]


def _signed(variable: Variable) -> tuple[int, Variable]:
    """A variable as plus or minus another."""
    return (-1, variable.owner.inputs[0]) if variable.owner and _kind(variable.owner) == "Neg" else (1, variable)


def _with_stable_log(node: Apply) -> list[Variable] | None:
    """Rewrite the few nodes below a logarithm, where that can keep it from losing a tail."""
    if _kind(node) not in ("Log", "Log1p"):
        return None
    inside, edge = {node}, list(node.inputs)
    for _ in range(_LOG_PATTERN_DEPTH):
        found = [each.owner for each in edge if each.owner and isinstance(each.owner.op, Elemwise | DimShuffle)]
        inside.update(found)
        edge = [each for owner in dict.fromkeys(found) for each in owner.inputs]
    if not any(_kind(each) in ("Exp", "Sigmoid", "Erf", "Erfc") for each in inside):
        return None
    cuts = [each for owner in inside for each in owner.inputs if each.owner and each.owner not in inside]
    blanks = {each: each.type() for each in cuts}
    pattern = _rewritten(substitute(node.outputs, blanks), *_STABLE)
    return substitute(pattern, {blank: each for each, blank in blanks.items()})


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
    rewriter = optdb.query(RewriteDatabaseQuery(include=tags, exclude=_FOR_COMPILERS + _TOO_SLOW + _FAULTY))
    if tags != _STABLE:
        return rewriter
    return SequentialGraphRewriter(rewriter, optdb["specialize"].query(RewriteDatabaseQuery(include=_SPECIAL)))


def _rewritten(outputs: Sequence[Variable], *tags: str) -> list[Variable]:
    """The graph after PyTensor's rewrites, or as it was if they fail."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    graph.attach_feature(_Patience(len(graph.apply_nodes)))
    try:
        _rewriter(tags).rewrite(graph)
    except (_Endless, Exception):
        return list(outputs)
    return list(graph.outputs)
