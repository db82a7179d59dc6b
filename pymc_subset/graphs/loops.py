"""Scans and scalar loops, run on the whole batch at once instead of point by point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.scan.op import Scan
from pytensor.tensor.type import DenseTensorType

from pymc_subset.graphs.external import is_dry_run
from pymc_subset.graphs.loop_compiler import CompiledLoop, compile_loop
from pymc_subset.graphs.operations import one_or_list
from pymc_subset.graphs.program import Flags, Plan, Program, Ragged, Rule, Work

# Numba takes about as long to compile a small loop as NumPy takes for this many calls.
_CALLS_WORTH_A_COMPILATION = 1_500_000


def lazy_plan(program: Program) -> Callable[[], Plan]:
    """The plan of a program without data, prepared when it is first needed: that may call a solver."""
    plans: dict[bool, Plan] = {}

    def plan() -> Plan:
        if (key := is_dry_run()) not in plans:
            plans[key] = program.prepare([])
        return plans[key]

    return plan


def scalar_graph(op: Any, body: Program) -> Rule:
    """A Composite, or a ScalarLoop as in the derivatives of the incomplete gamma and beta functions."""
    plan = lazy_plan(body)

    def once(*values: Any) -> Any:
        return one_or_list(np.broadcast_arrays(*plan().run(values), *values)[: len(body.batched)])

    def repeat(*values: Any) -> Any:
        arrays = np.broadcast_arrays(*values)
        steps, *state = (each.flatten() for each in arrays)
        carried = len(body.batched) - op.is_while
        results = [*state[:carried], *[np.zeros(steps.size, bool)] * op.is_while]
        active, step = np.flatnonzero(steps > 0), 0
        while active.size:
            outputs = plan().run([each[active] for each in state])
            for result, output in zip(results, outputs, strict=True):
                result[active] = output
            step += 1
            active = active[(steps[active] > step) & ~(results[-1][active] if op.is_while else np.False_)]
        return one_or_list([each.reshape(arrays[0].shape) for each in results])

    return Rule(repeat if hasattr(op, "is_while") else once)


def can_batch(node: Apply) -> bool:
    are_tensors = all(isinstance(each.type, DenseTensorType) for each in (*node.inputs, *node.outputs))
    return are_tensors and not node.op.info.n_untraced_sit_sot


def body_flags(op: Scan, flags: Flags) -> list[bool]:
    """Which inputs of a scan's inner graph are batched. The recurrent ones always are."""
    info = op.info
    lags = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
    constants = 1 + info.n_seqs + len(lags) + info.n_nit_sot
    return [*flags[1 : 1 + info.n_seqs], *[True] * sum(map(len, lags)), *flags[constants:]]


def scan(op: Scan, flags: Flags, body: Program, runs: int) -> Rule:
    loop = _Scan(op, flags, body, runs)
    return Rule(loop, is_steady=body.is_steady and not loop.is_ragged, work=loop.work)


class _Scan:
    """A Scan over arrays with a leading axis of points, whose length is 1 if they are not batched.

    Its inputs are the number of steps, the sequences, a buffer for each recurrent output that starts with its
    first values, the length of each other output, and the constants.
    """

    def __init__(self, op: Scan, flags: Flags, body: Program, runs: int) -> None:
        info = op.info
        lags = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
        written = [*info.mit_mot_out_slices, *[(0,)] * (info.n_mit_sot + info.n_sit_sot)]
        self._sequences, self._others = info.n_seqs, info.n_nit_sot
        self._buffers = slice(1 + info.n_seqs, 1 + info.n_seqs + len(lags))
        self._constants = self._buffers.stop + info.n_nit_sot
        # The sequences, the buffers and the other outputs in one list: which array, and how far ahead of the step.
        self._reads = [(at, 0) for at in range(info.n_seqs)]
        self._reads += [(info.n_seqs + at, tap - min(taps)) for at, taps in enumerate(lags) for tap in taps]
        self._writes = [(info.n_seqs + at, tap - min(lags[at])) for at, taps in enumerate(written) for tap in taps]
        self._writes += [(info.n_seqs + len(lags) + at, 0) for at in range(info.n_nit_sot)]
        self._new = [(each.ndim, each.dtype) for each in op.inner_outputs[: len(self._writes)]]
        self._flags, self._body_flags, self._body, self._plan = flags, body_flags(op, flags), body, lazy_plan(body)
        self._runs, self._stops = runs, info.as_while
        self.is_ragged = self._stops or flags[0] or any(flags[self._buffers.stop : self._constants])
        self._compiled: dict[tuple[Any, ...], CompiledLoop | None] = {}

    def __call__(self, *values: Any) -> Any:
        steps, count, arrays, constants, lengths = self._arrange(values)
        if self.is_ragged and count > 1:
            raise Ragged
        others = self._new[len(self._new) - self._others :]
        if steps == 0:
            arrays += [np.zeros((0, count, *[0] * ndim), dtype) for ndim, dtype in others]
        elif compiled := self._compile(steps, arrays, constants):
            arrays = compiled(steps, count, arrays, constants, lengths)
        else:
            arrays = self._interpret(steps, count, arrays, constants, lengths)
        outputs = [each.swapaxes(0, 1) for each in arrays[self._sequences :]]
        return one_or_list(outputs if any(self._flags) else [each[0] for each in outputs])

    def _arrange(self, values: Sequence[Any]) -> tuple[int, int, list[Any], list[Any], list[int]]:
        """Time leads in the sequences and the buffers, so that each step reads and writes contiguous memory."""
        arrays = [x if flag else np.asarray(x)[None] for x, flag in zip(values, self._flags, strict=True)]
        count = max(map(len, arrays))
        timed = [each.swapaxes(0, 1) for each in arrays[1 : self._buffers.start]]
        for each in arrays[self._buffers]:
            timed.append(np.empty((each.shape[1], count, *each.shape[2:]), each.dtype))
            timed[-1][...] = each.swapaxes(0, 1)
        lengths = [int(each[0]) for each in arrays[self._buffers.stop : self._constants]]
        return int(arrays[0][0]), count, timed, arrays[self._constants :], lengths

    def _inputs(self, step: int, arrays: list[Any], constants: list[Any]) -> list[Any]:
        inputs = [*(arrays[at][step + ahead].copy() for at, ahead in self._reads), *constants]
        return [each if flag else each[0] for each, flag in zip(inputs, self._body_flags, strict=True)]

    def _interpret(
        self, steps: int, count: int, arrays: list[Any], constants: list[Any], lengths: list[int]
    ) -> list[Any]:
        plan, first = self._plan(), len(self._writes) - self._others
        for step in range(steps):
            outputs = plan.run(self._inputs(step, arrays, constants))
            for at, length in enumerate(lengths if step == 0 else (), first):
                shape = np.shape(outputs[at])[self._body.batched[at] :]
                arrays.append(np.zeros((length, count, *shape), self._new[at][1]))
            for (at, ahead), value in zip(self._writes, outputs, strict=False):
                arrays[at][step + ahead] = value
            if self._stops and np.all(outputs[-1]):
                return [each[: len(each) - (steps - step - 1)] for each in arrays]
        return arrays

    def _compile(self, steps: int, arrays: list[Any], constants: list[Any]) -> CompiledLoop | None:
        """The choice rests on sizes alone, so that a seed repeats a run."""
        plan = self._plan()
        calls = steps * (len(plan.steps) + len(self._reads) + len(self._writes))
        if self.is_ragged or self._runs * calls < _CALLS_WORTH_A_COMPILATION:
            return None
        key = (*(each.shape[2:] for each in arrays), *(each.shape[1:] for each in constants))
        if key not in self._compiled:
            types = [dtype for _, dtype in self._new]
            self._compiled[key] = compile_loop(
                plan, self._body_flags, self._body.batched, self._reads, self._writes, types, arrays, constants
            )
        return self._compiled[key]

    def work(self, *values: Any) -> Work:
        steps, _, arrays, constants, _ = self._arrange(values)
        if steps == 0:
            return Work(1, 1)
        if compiled := self._compile(steps, arrays, constants):
            return Work(4 * len(values), steps * compiled.statements)
        plan = self._plan()
        calls, elements = plan.work(plan.trace(self._inputs(0, arrays, constants)))
        return Work(steps * (calls + len(self._reads) + len(self._writes)), steps * elements)
