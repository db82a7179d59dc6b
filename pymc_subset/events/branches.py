"""The smooth branches of a margin that makes choices, as `min`, `max`, `abs`, `clip`, `sort` and a comparison do.

``strength.min() - load`` is a series system, whose components are ``strength[i] - load``. Its gradient shows only the
member that is weakest at the point, which need not be the one that is likeliest to fail.
"""

from __future__ import annotations

import math
from collections import deque

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_subset.events.elements import moved_inputs
from pymc_subset.graphs import plain
from pymc_subset.graphs.shapes import reduced_axes, shape_of, substitute
from pymc_subset.graphs.ties import extreme_kind

# Choices that are independent of each other multiply, so the outer ones are opened until there are this many graphs,
# or that many branches. Each graph takes time to set up, and each branch a search.
_MOST_GRAPHS, _MOST_BRANCHES = 48, 5000


def smooth_branches(margins: Variable, random: set[Variable]) -> Variable:
    """A vector of what the margins would be if each choice that depends on the ``random`` inputs were held fixed.

    A comparison also adds the margins of its two outcomes, since the boundary of failure may run along its step.
    """
    waiting, done = deque(plain([margins])), list[Variable]()
    count = _size(waiting[0])
    while waiting:
        graph = waiting.popleft()
        opened = _opened(graph, random) if len(waiting) + len(done) < _MOST_GRAPHS else None
        more = sum(map(_size, opened or ())) - _size(graph)
        if opened and count + more <= _MOST_BRANCHES:
            waiting += opened
            count += more
        else:
            done.append(graph)
    return pt.concatenate([each.ravel().astype("float64") for each in done])


def _size(tensor: Variable) -> int:
    return math.prod(shape_of(tensor))


def _opened(graph: Variable, random: set[Variable]) -> list[Variable] | None:
    """The graph with its outermost choice held at each of the options. None if it makes no choice."""
    nodes, varying = list(toposort([graph])), set(random)
    for node in nodes:
        if not varying.isdisjoint(node.inputs) and type(node.op).__name__ not in ("Shape", "Shape_i"):
            varying.update(node.outputs)
    # Behind a matrix product or a solver, a choice is one term among many and no component.
    reached = {graph}
    for node in reversed(nodes):
        if (output := node.outputs[0]) not in reached or output not in varying:
            continue
        if isinstance(node.op, Elemwise) and (options := _options(node)):
            gaps = [node.inputs[0] - node.inputs[1]] if output.dtype == "bool" else []
            return [*(substitute([graph], {output: each})[0] for each in options), *gaps, *(-each for each in gaps)]
        if (elements := _elements(node)) is not None:
            try:
                return [vectorize_graph(graph, {output: elements})]
            except Exception:  # an Op that cannot be vectorized may raise anything
                return None
        if isinstance(node.op, Elemwise | CAReduce) or moved_inputs(node):
            reached.update(node.inputs)
    return None


def _options(node: Apply) -> list[Variable]:
    """What an elementwise operation picks from, each in the shape of its result."""
    kind, (output, *_), first = type(node.op.scalar_op).__name__, node.outputs, node.inputs[0]
    if kind in ("LT", "LE", "GT", "GE") and any("float" in each.dtype for each in node.inputs):
        options = [pt.constant(True), pt.constant(False)]
    elif kind == "Abs" and "float" in first.dtype:
        options = [first, -first]
    else:
        options = node.inputs if extreme_kind(node) or kind == "Clip" else []
    shape = shape_of(output) if options else ()
    return [(x if shape_of(x) == shape else pt.broadcast_to(x, shape)).astype(output.dtype) for x in options]


def _elements(node: Apply) -> Variable | None:
    """What a reduction or a sort picks from, along a new first axis."""
    if isinstance(node.op, CAReduce) and extreme_kind(node):
        (source,) = node.inputs
        axes = reduced_axes(node)
        count, rest = math.prod(shape_of(source)[axis] for axis in axes), shape_of(node.outputs[0])
        return pt.moveaxis(source, axes, tuple(range(len(axes)))).reshape((count, *rest))
    if type(node.op).__name__ == "SortOp" and node.inputs[0].ndim == 1:
        return pt.broadcast_to(node.inputs[0][:, None], shape_of(node.inputs[0]) * 2)
    return None
