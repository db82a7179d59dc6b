"""A batched graph as a list of NumPy calls.

A run makes a few dozen calls on large batches, so NumPy's own loops do nearly all the work, and no compiler is
worth waiting for. PyTensor's Python linker would do the same job at several times the cost a node.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from pymc_subset.graphs.operations import implement
from pymc_subset.simulators import solvers_in


class Work(NamedTuple):
    """What a function costs: about a microsecond a call, and a few nanoseconds an element."""

    calls: int
    """The NumPy calls that one batch takes, with a scan's steps multiplied in."""
    elements: int
    """The array elements that one point touches."""


class _Step(NamedTuple):
    call: Callable[..., Any]
    reads: tuple[int, ...]
    writes: int | tuple[int, ...]
    frees: list[int]
    calls_solver: bool


class Program:
    """Evaluates ``outputs`` from ``inputs``. What depends on ``fixed`` alone is computed once, by `prepare`."""

    def __init__(self, inputs: Sequence[Variable], fixed: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._slots = {each: index for index, each in enumerate([*inputs, *fixed])}
        self._memory: list[Any] = [None] * len(self._slots)
        self._inputs = len(inputs)
        self._prelude: list[_Step] = []
        self._body: list[_Step] = []
        varying = set(inputs)
        last_reader: dict[int, _Step] = {}
        for node in toposort(outputs):
            step = self._step(node)
            if varying.isdisjoint(node.inputs):
                self._prelude.append(step)
                continue
            self._body.append(step)
            varying.update(node.outputs)
            last_reader.update({self._slots[each]: step for each in node.inputs if each in varying})
        self._outputs = [self._slot(each) for each in outputs]
        for slot, step in last_reader.items():
            if slot not in self._outputs:
                step.frees.append(slot)
        del self._slots

    def _slot(self, variable: Variable) -> int:
        if variable not in self._slots:
            if variable.owner is None and not isinstance(variable, Constant):
                raise ValueError(
                    f"The model depends on {variable}, a symbolic input that has no value. Make it a random "
                    "variable, or give it a value with pm.Data."
                )
            self._slots[variable] = len(self._memory)
            self._memory.append(variable.data if isinstance(variable, Constant) else None)
        return self._slots[variable]

    def _step(self, node: Apply) -> _Step:
        reads = tuple(map(self._slot, node.inputs))
        writes = tuple(map(self._slot, node.outputs))
        calls_solver = _calls_solver(node)
        return _Step(implement(node), reads, writes[0] if len(writes) == 1 else writes, [], calls_solver)

    def prepare(self, fixed: Sequence[Any]) -> list[Any]:
        memory = self._memory.copy()
        memory[self._inputs : self._inputs + len(fixed)] = fixed
        _execute(self._prelude, memory)
        return memory

    def run(self, prepared: list[Any], inputs: Sequence[Any]) -> list[Any]:
        memory = prepared.copy()
        memory[: self._inputs] = inputs
        _execute(self._body, memory)
        return [memory[slot] for slot in self._outputs]

    def largest_array(self, prepared: list[Any], inputs: Sequence[Any]) -> int:
        """The size of the largest array that `run` would make."""
        memory, largest = [*inputs, *prepared[self._inputs :]], 1
        for step in self._body:
            _execute([step], memory)
            slots = (step.writes,) if isinstance(step.writes, int) else step.writes
            largest = max(largest, *(getattr(memory[slot], "size", 1) for slot in slots))
        return largest

    def work(self, prepared: list[Any], inputs: Sequence[Any]) -> Work:
        """Count a `run` on one point. A solver, and each step that waits for one, is counted but not run."""
        memory, calls, elements = [*inputs, *prepared[self._inputs :]], 0, 0
        unknown: set[int] = set()
        for step in self._body:
            slots = (step.writes,) if isinstance(step.writes, int) else step.writes
            calls += 1
            if step.calls_solver or not unknown.isdisjoint(step.reads):
                unknown.update(slots)
                continue
            if hasattr(step.call, "work"):
                inner = step.call.work(*[memory[slot] for slot in step.reads])
                calls, elements = calls + inner.calls, elements + inner.elements
            _execute([step._replace(frees=[])], memory)
            elements += max(getattr(memory[slot], "size", 1) for slot in (*step.reads, *slots))
        return Work(calls, elements)


def _calls_solver(node: Apply) -> bool:
    alone = Apply(node.op, [each.type() for each in node.inputs], [each.type() for each in node.outputs])
    return bool(solvers_in(alone.outputs))


def _execute(steps: Sequence[_Step], memory: list[Any]) -> None:
    with np.errstate(all="ignore"):
        for call, reads, writes, frees, _ in steps:
            result = call(*[memory[slot] for slot in reads])
            if isinstance(writes, int):
                memory[writes] = result
            else:
                for slot, value in zip(writes, result, strict=True):
                    memory[slot] = value
            for slot in frees:
                memory[slot] = None
