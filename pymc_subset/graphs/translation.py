"""The choice of a rule for each node, from the quickest that fits down to a loop over the points."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.type import DenseTensorType

from pymc_subset.graphs import elementwise, external, linalg, loops
from pymc_subset.graphs.operations import Perform, detached, direct, one_or_list, point_by_point
from pymc_subset.graphs.program import Flags, Program, Rule, Work
from pymc_subset.graphs.rewrites import plain, simplify, with_log_determinants
from pymc_subset.graphs.shapes import substitute

Rewrite = Callable[[Sequence[Variable]], list[Variable]]

# BLAS does about this many multiplications in the time that a ufunc takes for one element.
_PRODUCTS_AN_ELEMENT = 10


@dataclass(frozen=True)
class Translator:
    """Turns graphs, and the graphs inside them, into programs."""

    wrap: Rewrite = list
    """Replaces the user's own Ops by solvers."""
    is_rewriting: bool = True
    """Whether graphs get their last rewrites, and the inside of a scan is simplified."""
    runs: int = 1
    """About how many batches a program will be called on."""

    def program(
        self, inputs: Sequence[Variable], flags: Flags, fixed: Sequence[Variable], outputs: Sequence[Variable]
    ) -> Program:
        outputs = with_log_determinants(outputs) if self.is_rewriting else outputs
        return Program(inputs, flags, fixed, self.wrap(outputs), self.implement)

    def implement(self, node: Apply, flags: Flags) -> Rule:
        op, scalar = node.op, elementwise.scalar_op(node)
        if (rule := direct(node, flags)) is not None:
            return rule
        if scalar is not None and hasattr(scalar, "fgraph"):
            inputs, outputs = _inner_graph(scalar.fgraph.inputs, scalar.fgraph.outputs)
            body = Program(inputs, [False] * len(inputs), [], outputs, self.implement)
            return loops.scalar_graph(scalar, body)
        if isinstance(op, Scan) and loops.can_batch(node):
            # A scan of the data alone runs once, and compiled code cannot call a solver.
            runs = self.runs if any(flags) and not external.holds_external(node) else 0
            return loops.scan(op, flags, self._scan_body(op, loops.body_flags(op, flags)), runs)
        if isinstance(op, OpFromGraph):
            inputs, outputs = _inner_graph(op.inner_inputs, op.inner_outputs)
            return _nested(self.program(inputs, flags, [], plain(outputs)), flags)
        if (rule := _linear_algebra(node)) is not None:
            return rule
        if isinstance(op, Blockwise):
            return self._blockwise(node, flags)
        if not any(flags):
            return Rule(Perform(node), is_steady=not external.is_external(op))
        return self._vectorized(node, flags) or point_by_point(node, flags)

    def _scan_body(self, op: Scan, flags: Flags) -> Program:
        inputs, outputs = _inner_graph(op.inner_inputs, op.inner_outputs)
        return self.program(inputs, flags, [], simplify(outputs) if self.is_rewriting else plain(outputs))

    def _blockwise(self, node: Apply, flags: Flags) -> Rule:
        """Merge the Op's own leading axes with that of the points, and apply the rule for its core."""
        axes, op = node.op.batch_ndim(node), node.op.core_op
        inputs = [each.type.clone(shape=each.type.shape[axes:])() for each in node.inputs]
        core = op.make_node(*inputs)
        varies = [flag or each.type.shape[:axes] != (1,) * axes for each, flag in zip(node.inputs, flags, strict=True)]
        rule = _nested(Program(inputs, varies, [], core.outputs, self.implement), varies)

        def merged(values: Sequence[Any]) -> tuple[tuple[int, ...], list[Any]]:
            arrays = list(map(np.asarray, values))
            shape = np.broadcast_shapes(*(x.shape[: axes + flag] for x, flag in zip(arrays, flags, strict=True)))
            tails = [x.shape[axes + flag :] for x, flag in zip(arrays, flags, strict=True)]
            return shape, [
                np.broadcast_to(x, shape + tail).reshape(math.prod(shape), *tail) if flag else x.reshape(tail)
                for x, tail, flag in zip(arrays, tails, varies, strict=True)
            ]

        def call(*values: Any) -> Any:
            shape, arrays = merged(values)
            outputs = [rule.call(*arrays)] if len(core.outputs) == 1 else rule.call(*arrays)
            return one_or_list([np.reshape(x, shape + np.shape(x)[any(varies) :]) for x in outputs])

        def work(*values: Any) -> Work:
            assert rule.work is not None
            return rule.work(*merged(values)[1])

        return rule._replace(call=call, work=work)

    def _vectorized(self, node: Apply, flags: Flags) -> Rule | None:
        """PyTensor's own batched form of a node, if it has one that is not a loop. A solver has."""
        node = detached(node)
        varying = [each for each, flag in zip(node.inputs, flags, strict=True) if flag]
        if not all(isinstance(each.type, DenseTensorType) for each in (*varying, *node.outputs)):
            return None
        batches = {each: each.type.clone(shape=(None, *each.type.shape))() for each in varying}
        try:
            outputs = vectorize_graph(node.outputs, batches)
        except Exception:  # an Op that cannot be vectorized may raise anything
            return None
        loops_again = any(isinstance(each.op, Blockwise) for each in toposort(outputs))
        if loops_again or any(new.ndim != old.ndim + 1 for new, old in zip(outputs, node.outputs, strict=True)):
            return None
        inputs = [batches.get(each, each) for each in node.inputs]
        unbatched = [False] * len(inputs)
        return _nested(Program(inputs, unbatched, [], outputs, self.implement), unbatched)


def _inner_graph(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> tuple[list[Variable], list[Variable]]:
    blanks = [each.type() for each in inputs]
    return blanks, substitute(outputs, dict(zip(inputs, blanks, strict=True)))


def _nested(program: Program, flags: Flags) -> Rule:
    """A whole program as the rule for one node."""
    plan = loops.lazy_plan(program)

    def call(*values: Any) -> Any:
        outputs = plan().run(values)
        if any(flags) and not all(program.batched):
            count = len(values[flags.index(True)])
            pairs = zip(outputs, program.batched, strict=True)
            outputs = [x if flag else np.broadcast_to(x, (count, *np.shape(x))) for x, flag in pairs]
        return one_or_list(outputs)

    return Rule(call, is_steady=program.is_steady, work=lambda *values: plan().work(plan().trace(values)))


def _linear_algebra(node: Apply) -> Rule | None:
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    is_own = type(op).__module__.startswith("pytensor.tensor")
    if not is_own or (function := linalg.stacked(op, len(node.inputs))) is None:
        return None
    dtypes = [each.dtype for each in node.outputs]

    def call(*values: Any) -> Any:
        outputs = function(*values)
        pairs = zip([outputs] if len(dtypes) == 1 else outputs, dtypes, strict=True)
        return one_or_list([x if x.dtype == object else np.asarray(x, dtype) for x, dtype in pairs])

    def work(first: Any, *rest: Any) -> Work:
        products = first.size * (rest[0] if rest else first).shape[-1 if getattr(op, "b_ndim", 2) == 2 else 0]
        return Work(4, max(each.size for each in (first, *rest)) + products // _PRODUCTS_AN_ELEMENT)

    return Rule(call, work=work)
