"""Ops that run the user's own code, which must be called only when a run asks for its answers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort

_is_dry_run: ContextVar[bool] = ContextVar("is_dry_run", default=False)


class NotCalled(Exception):
    """A dry run met the user's code, and has nothing to put in its place."""


@contextmanager
def dry_run() -> Iterator[None]:
    """Inside this, programs put `stand_in` in the place of the user's code."""
    token = _is_dry_run.set(True)
    try:
        yield
    finally:
        _is_dry_run.reset(token)


def is_dry_run() -> bool:
    return _is_dry_run.get()


def is_external(op: Op) -> bool:
    """Whether an Op is a solver, which has the attribute ``solver``, or another package's or the user's own."""
    op = getattr(op, "core_op", op)
    package = type(op).perform.__module__.partition(".")[0]
    return hasattr(op, "solver") or isinstance(op, FromFunctionOp) or package not in ("pytensor", "pymc", "pymc_subset")


def holds_external(node: Apply) -> bool:
    """Whether a node, or any in its inner graph, is external."""
    op = getattr(node.op, "core_op", node.op)
    return is_external(op) or any(map(holds_external, toposort(getattr(op, "inner_outputs", []))))


def stand_in(op: Op, values: Sequence[Any]) -> list[Any]:
    """Smooth made-up answers of a solver, from its ``core_ndims`` and the ``shapes`` of its outputs."""
    if not hasattr(op, "solver"):
        raise NotCalled
    pairs = zip(values, op.core_ndims, strict=True)
    total = np.asarray(sum(np.arctan(value, dtype=float).sum(tuple(range(-ndim, 0))) for value, ndim in pairs))
    shapes = [[1 if length is None else length for length in shape] for shape in op.shapes]
    return [np.asarray(1 + np.sin(np.add.outer(total, np.arange(math.prod(s)).reshape(s))) / 2) for s in shapes]
