"""Maxima and minima whose tied elements share the gradient.

PyTensor gives each tied element of a `max` the whole gradient, so two equal members double it. In `maximum` it gives
all to the first argument, so the order matters. The members of a symmetric structure tie at every point.
"""

from __future__ import annotations

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import CAReduce

from pymc_subset.graphs.shapes import reduced_axes


def extreme_kind(node: Apply) -> str | None:
    """ "Maximum" or "Minimum" if a node takes one of real numbers, along axes or of its arguments."""
    kind = type(getattr(node.op, "scalar_op", None)).__name__.removeprefix("Scalar")
    return kind if kind in ("Maximum", "Minimum") and node.outputs[0].dtype.startswith("float") else None


def with_shared_ties(node: Apply) -> list[Variable] | None:
    """An extreme, written as the mean of the elements that reach it."""
    if not extreme_kind(node):
        return None
    (extreme,) = node.outputs
    if not isinstance(node.op, CAReduce):
        first, second = node.inputs
        return [pt.switch(pt.eq(first, second), first / 2 + second / 2, extreme).astype(extreme.dtype)]
    (elements,) = node.inputs
    axes = reduced_axes(node)
    reaches = pt.eq(elements, pt.expand_dims(extreme, axes))
    return [(pt.switch(reaches, elements, 0).sum(axes) / reaches.sum(axes)).astype(extreme.dtype)]
