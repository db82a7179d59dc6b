"""PyTensor's own evaluation of a graph, node by node and without rewrites, and the comparison of a function with it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.link.vm import VMLinker
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_subset.graphs import external
from pymc_subset.graphs.operations import Perform, detached
from pymc_subset.graphs.rewrites import plain
from pymc_subset.graphs.shapes import inline, substitute
from pymc_subset.graphs.translation import Translator

_Evaluate = Callable[[Sequence[Any]], list[Any]]

_TOLERANCE = 1e-6
# A difference counts only if it is this many times what rounding errors are seen to do.
_NOISE_MARGIN, _NOISY_RUNS, _ULPS = 100, 3, 4


class _Overflow(Exception):
    """The graph as written says nothing about this point."""


class Reference:
    """``outputs`` at one point."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        made: dict[Any, _Evaluate] = {}
        self._nodes = []
        for node in toposort(outputs):
            key = (node.op, *(x.type for x in node.inputs)) if isinstance(node.op, Elemwise | DimShuffle) else node
            if key not in made:
                made[key] = _evaluator(node)
            self._nodes.append((node, made[key]))

    def __call__(self, values: Sequence[Any], rounding: np.random.Generator | None = None) -> list[Any]:
        """With ``rounding``, each node's result is off by a few units in its last place."""
        memory = dict(zip(self._inputs, values, strict=True))
        for node, evaluate in self._nodes:
            results = evaluate([x.data if isinstance(x, Constant) else memory[x] for x in node.inputs])
            if rounding is not None:
                results = [_jittered(each, _has_range(node), rounding) for each in results]
            memory.update(zip(node.outputs, results, strict=True))
        return [x.data if isinstance(x, Constant) else memory[x] for x in self._outputs]

    def agrees(self, point: Sequence[Any], expected: Sequence[Any], found: Sequence[Any]) -> bool:
        """Whether ``found`` is ``expected``, the value at ``point``, wherever that can be trusted.

        Rewrites are meant to change what overflows or cancels in the graph as written.
        """
        if any(np.shape(a) != np.shape(b) for a, b in zip(expected, found, strict=True)):
            return False
        wanted, got = _flat(expected), _flat(found)
        error = np.nan_to_num(np.abs(got - wanted), nan=np.inf, posinf=np.inf)
        suspect = np.isfinite(wanted) & (error > _TOLERANCE * np.abs(wanted))
        rng = np.random.default_rng(0)
        for _ in range(_NOISY_RUNS):
            if not suspect.any():
                break
            try:
                noisy = self(point, rng)
                suspect &= error > _NOISE_MARGIN * np.abs(_flat(noisy) - wanted) + np.finfo(float).tiny
            except _Overflow:
                return True
            except Exception:  # a rounding error can change a shape, or fail a check
                continue
        return not suspect.any()


def _flat(values: Sequence[Any]) -> Any:
    return np.concatenate([np.zeros(0), *map(np.ravel, values)])


def _has_range(node: Apply) -> bool:
    """Whether an Op commonly overflows or underflows."""
    op = getattr(node.op, "core_op", node.op)
    op = op.scalar_op if isinstance(op, Elemwise) else op
    return type(op).__name__ in ("Exp", "Expm1", "Pow", "Sigmoid", "Softmax", "Erfc", "Gamma", "Prod", "Det")


def _jittered(value: Any, has_range: bool, rng: np.random.Generator) -> Any:
    if np.asarray(value).dtype.kind not in "fc":
        return value
    if has_range and np.isinf(value).any():
        raise _Overflow
    limits = np.finfo(value.dtype)
    error = _ULPS * limits.eps * rng.choice([-1.0, -0.5, 0.5, 1.0], value.shape)
    return np.asarray(value * (1 + error) + has_range * _ULPS * limits.smallest_subnormal, value.dtype)


def _evaluator(node: Apply) -> _Evaluate:
    op = node.op
    if isinstance(op, OpFromGraph):
        node = detached(node)
        return Reference(node.inputs, plain(inline(node)))
    if isinstance(op, Scan):
        return _scan(node)
    if isinstance(op, Blockwise):
        return _blockwise(node)
    if hasattr(getattr(op, "scalar_op", None), "is_while"):
        # PyTensor takes milliseconds for each element of a scalar loop, so that is not checked.
        loop = Translator().implement(node, [False] * len(node.inputs)).call
        return lambda values: [loop(*values)] if len(node.outputs) == 1 else loop(*values)
    if type(op).__name__ == "IfElse":
        half = len(node.outputs)
        return lambda values: list(values[1 : 1 + half] if values[0] else values[1 + half :])
    return Perform(node).outputs


def _scan(node: Apply) -> _Evaluate:
    """The Scan's own `perform`, with an inner function that needs no compiler."""
    op, is_external = node.op, external.holds_external(node)
    inputs = [each.type() for each in op.inner_inputs]
    outputs = plain(substitute(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True))))
    mode = Mode(VMLinker(use_cloop=False, c_thunks=False), None)
    perform = Perform(Scan(inputs, outputs, op.info, mode=mode).make_node(*node.inputs))

    def evaluate(values: Sequence[Any]) -> list[Any]:
        if is_external and external.is_dry_run():
            raise external.NotCalled
        return perform.outputs(values)

    return evaluate


def _blockwise(node: Apply) -> _Evaluate:
    """Blockwise's own `perform` would compile its core."""
    axes = node.op.batch_ndim(node)
    inputs = [each.type.clone(shape=each.type.shape[axes:])() for each in node.inputs]
    core = Reference(inputs, node.op.core_op.make_node(*inputs).outputs)

    def evaluate(values: Sequence[Any]) -> list[Any]:
        shape = np.broadcast_shapes(*(np.shape(each)[:axes] for each in values))
        arrays = [np.broadcast_to(each, shape + np.shape(each)[axes:]) for each in values]
        results = [core([each[(*at, ...)] for each in arrays]) for at in np.ndindex(shape)]
        return [np.reshape(parts, shape + np.shape(parts[0])) for parts in zip(*results, strict=True)]

    return evaluate
