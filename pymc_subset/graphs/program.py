"""The graph of one point as a list of NumPy calls on a batch.

A value is *batched* if it has a leading axis of points, and otherwise has the shape that the graph gives it. Each
node becomes one or a few calls that know which of their operands are batched. NumPy's own loops then do nearly all
the work, and there is no compiler to wait for.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from pymc_subset.graphs import elementwise
from pymc_subset.graphs.elementwise import Call

Flags = Sequence[bool]
"""Which of a node's inputs are batched."""

# Arrays of this many elements stay in the processor's cache, where NumPy is two or three times faster.
_CACHED_ELEMENTS = 32_768
_MOST_ELEMENTS = 2_000_000
_ELEMENTS_WORTH_A_CALL = 1000
# BLAS repacks a constant matrix for each product, which costs this many passes over it however few the points are.
_PASSES_OVER_A_CONSTANT = 3

REFUSALS = (IndexError, ValueError, AssertionError, np.linalg.LinAlgError)
"""What an operation raises at operands that it is not defined for."""


class Ragged(Exception):
    """The points of a batch gave different shapes or took different branches, so they have to go one by one."""


class Work(NamedTuple):
    """What a function costs: about a microsecond a call, and a nanosecond or two an element."""

    calls: int
    """The NumPy calls that one batch takes, with a scan's steps multiplied in."""
    elements: int
    """The array elements that one point touches."""


class Rule(NamedTuple):
    """How to compute a node: ``call`` returns the value of its output, or a list if it has several."""

    call: Call
    reads_values: bool = True
    """False if only the shapes of batched operands matter. The output is then not batched."""
    is_steady: bool = True
    """False if the outputs' shapes may depend on the values of batched operands."""
    work: Callable[..., Work] | None = None
    """The cost at these operands, which hold one point, if it is not that of one NumPy call."""
    is_choice: bool = False
    """Whether the first operand chooses the first or the second half of the others. The other half may be None."""


class Step(NamedTuple):
    call: Call
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    scalar: tuple[str, str] | None = None
    """The name and the type of an elementwise operation."""
    work: Callable[..., Work] | None = None
    is_choice: bool = False


class Plan:
    """Steps, and a memory that holds what they need besides the inputs."""

    def __init__(self, steps: Sequence[Step], memory: list[Any], outputs: Sequence[int]) -> None:
        self.memory, self.outputs = memory, outputs
        self.steps: list[Step] = []
        self._code = []
        needed = set(outputs)
        written = {slot for step in steps for slot in step.writes}
        for step in reversed(steps):
            if not needed.isdisjoint(step.writes):
                frees = tuple(written.intersection(step.reads) - needed)
                needed.update(step.reads)
                self.steps.append(step)
                self._code.append(
                    (step.call, step.reads, step.writes[0] if len(step.writes) == 1 else step.writes, frees)
                )
        self.steps.reverse()
        self._code.reverse()

    def run(self, inputs: Sequence[Any]) -> list[Any]:
        """The outputs. The caller silences NumPy's floating-point warnings."""
        try:
            return self._run_every_step(inputs)
        except REFUSALS as error:
            # A subclass, such as a journal's error, is not about the operands.
            if type(error) not in REFUSALS or not any(step.is_choice for step in self.steps):
                raise
        return self._run_chosen_steps(inputs)

    def _run_chosen_steps(self, inputs: Sequence[Any]) -> list[Any]:
        """Leave out the branches that are not taken, as an `ifelse` may be there to guard an index."""
        memory = [*inputs, *self.memory[len(inputs) :]]
        pending, wanted = {slot: step for step in self.steps for slot in step.writes}, list(self.outputs)
        while wanted:
            if (step := pending.get(wanted[-1])) is None:
                wanted.pop()
            elif missing := [slot for slot in _needed(step, memory) if slot in pending]:
                wanted += missing
            else:
                execute(step, memory)
                for slot in step.writes:
                    del pending[slot]
        return [memory[slot] for slot in self.outputs]

    def _run_every_step(self, inputs: Sequence[Any]) -> list[Any]:
        memory = self.memory.copy()
        memory[: len(inputs)] = inputs
        for call, reads, writes, frees in self._code:
            if len(reads) == 2:
                result = call(memory[reads[0]], memory[reads[1]])
            elif len(reads) == 1:
                result = call(memory[reads[0]])
            else:
                result = call(*[memory[slot] for slot in reads])
            if isinstance(writes, int):
                memory[writes] = result
            else:
                for slot, value in zip(writes, result, strict=True):
                    memory[slot] = value
            for slot in frees:
                memory[slot] = None
        return [memory[slot] for slot in self.outputs]

    def trace(self, inputs: Sequence[Any]) -> list[Any]:
        """The whole memory after a run."""
        memory = [*inputs, *self.memory[len(inputs) :]]
        for step in self.steps:
            execute(step, memory)
        return memory

    def work(self, traced: list[Any]) -> Work:
        """The cost, from the trace of one point."""
        parts = [
            step.work(*[traced[slot] for slot in step.reads])
            if step.work
            else Work(1, max(_size(traced[slot]) for slot in (*step.reads, *step.writes)))
            for step in self.steps
        ]
        return Work(sum(each.calls for each in parts), sum(each.elements for each in parts))

    def chunk(self, traced: list[Any]) -> int:
        """How many points to run at once: as many as stay in the cache, or enough to share what a run costs anyway."""
        sizes = [max(_size(traced[slot]) for slot in step.writes) for step in self.steps]
        largest = max([1, *sizes])
        shared = self.work(traced).calls * _ELEMENTS_WORTH_A_CALL
        for step, size in zip(self.steps, sizes, strict=True):
            shared += _PASSES_OVER_A_CONSTANT * sum(max(0, _size(self.memory[slot]) - size) for slot in step.reads)
        wanted = max(_CACHED_ELEMENTS // largest, 2 * shared // max(1, sum(sizes)))
        return max(1, min(wanted, _MOST_ELEMENTS // largest))


def _needed(step: Step, memory: list[Any]) -> Sequence[int]:
    """The operands that a step is so far known to need."""
    if not step.is_choice:
        return step.reads
    if (condition := memory[step.reads[0]]) is None:
        return step.reads[:1]
    if np.any(condition) != np.all(condition):
        raise Ragged
    middle = 1 + len(step.writes)
    return step.reads[1:middle] if np.all(condition) else step.reads[middle:]


def _size(value: Any) -> int:
    return getattr(value, "size", 1)


def execute(step: Step, memory: list[Any]) -> None:
    result = step.call(*[memory[slot] for slot in step.reads])
    for slot, value in zip(step.writes, [result] if len(step.writes) == 1 else result, strict=True):
        memory[slot] = value


class Program:
    """Evaluates ``outputs`` from ``inputs``, of which those with a flag are batched.

    What depends on ``fixed`` alone is computed once, by `prepare`. ``implement`` gives the rule for any node that is
    not elementwise.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        flags: Flags,
        fixed: Sequence[Variable],
        outputs: Sequence[Variable],
        implement: Callable[[Apply, Flags], Rule],
    ) -> None:
        slots = {each: index for index, each in enumerate([*inputs, *fixed])}
        self._memory: list[Any] = [None] * len(slots)
        self._inputs = len(inputs)
        self._varying = set(range(len(inputs)))
        self._batched = {slot for slot, flag in enumerate(flags) if flag}
        self._unsteady: set[int] = set()
        self._prelude: list[Step] = []
        self._body: list[Step] = []
        for node in toposort(outputs):
            reads = [self._slot(each, slots) for each in node.inputs]
            if elementwise.covers(node):
                writes: Sequence[int] = [self._add_elementwise(node, reads)]
            else:
                rule = implement(node, [slot in self._batched for slot in reads])
                writes = self._add(rule, reads, len(node.outputs))
            slots.update(zip(node.outputs, writes, strict=True))
        self._outputs = [self._slot(each, slots) for each in outputs]
        self.batched = [slot in self._batched for slot in self._outputs]
        """Which outputs are batched."""
        self.is_steady, self.length = self._unsteady.isdisjoint(self._outputs), len(self._body)

    def _slot(self, variable: Variable, slots: dict[Variable, int]) -> int:
        if variable not in slots:
            if not isinstance(variable, Constant):
                raise ValueError(
                    f"The model depends on {variable}, a symbolic input that has no value. Make it a random "
                    "variable, or give it a value with pm.Data."
                )
            slots[variable] = len(self._memory)
            self._memory.append(variable.data)
        return slots[variable]

    def _add(
        self, rule: Rule, reads: Sequence[int], count: int = 1, scalar: tuple[str, str] | None = None
    ) -> tuple[int, ...]:
        writes = tuple(range(len(self._memory), len(self._memory) + count))
        self._memory += [None] * count
        step = Step(rule.call, tuple(reads), writes, scalar, rule.work, rule.is_choice)
        if self._varying.isdisjoint(reads):
            self._prelude.append(step)
            return writes
        self._body.append(step)
        self._varying.update(writes)
        if rule.reads_values and not self._batched.isdisjoint(reads):
            self._batched.update(writes)
        if not (rule.is_steady and self._unsteady.isdisjoint(reads)):
            self._unsteady.update(writes)
        return writes

    def _add_elementwise(self, node: Apply, reads: list[int]) -> int:
        kind, dtype = elementwise.kind_of(node), node.outputs[0].dtype

        def add(name: str, call: Call, *operands: int) -> int:
            return self._add(Rule(call), operands, scalar=(name, dtype))[0]

        casts, is_cast_after = elementwise.casts(node)
        reads = [add("Cast", elementwise.cast(dtype), x) if flag else x for x, flag in zip(reads, casts, strict=True)]
        if kind == "Second":
            flags = [slot in self._batched for slot in reads]
            return self._add(Rule(elementwise.second(*flags), reads_values=flags[1]), reads)[0]
        if kind in elementwise.VARIADIC:
            # The small operands first, and those that are known before the points.
            lengths = [sum(length != 1 for length in getattr(each.type, "shape", ())) for each in node.inputs]
            order = sorted(range(len(reads)), key=lambda at: (reads[at] in self._varying, lengths[at]))
            result = reads[order[0]]
            for at in order[1:]:
                result = add(kind, elementwise.VARIADIC[kind], result, reads[at])
        else:
            result = add(kind, elementwise.function_of(node), *reads)
        return add("Cast", elementwise.cast(dtype), result) if is_cast_after else result

    def prepare(self, fixed: Sequence[Any]) -> Plan:
        memory = self._memory.copy()
        memory[self._inputs : self._inputs + len(fixed)] = fixed
        for step in self._prelude:
            execute(step, memory)
        return Plan(self._body, memory, self._outputs)

    def specialize(self, plan: Plan, traced: list[Any]) -> Plan:
        """A shorter plan, from the trace of a point. All inputs must be batched, with shapes that do not change."""
        memory, steps = plan.memory.copy(), []
        same: dict[int, int] = {}
        for step in plan.steps:
            if step.writes[0] not in self._batched and step.writes[0] not in self._unsteady:
                for slot in step.writes:
                    memory[slot] = traced[slot]
                continue
            step = step._replace(reads=tuple(same.get(slot, slot) for slot in step.reads))
            if step.scalar and step.writes[0] not in self._unsteady:
                known, result = [memory[slot] for slot in step.reads], traced[step.writes[0]]
                at = elementwise.operand_returned(step.scalar[0], known)
                if at is not None and step.reads[at] in self._batched and traced[step.reads[at]].shape == result.shape:
                    same[step.writes[0]] = step.reads[at]
                    continue
                reads = list(step.reads)
                for position, value in enumerate(known):
                    if value is not None:
                        reads[position] = len(memory)
                        memory.append(elementwise.compact(value))
                step = step._replace(call=elementwise.for_size(step.call, result), reads=tuple(reads))
            steps.append(step)
        return Plan(steps, memory, [same.get(slot, slot) for slot in plan.outputs])
