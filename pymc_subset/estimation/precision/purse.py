"""Sharing out the calls of the limit state."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pymc_subset.estimation.estimate import Task
from pymc_subset.kernels.target import Array

_PLENTY = 10**15


@dataclass
class Purse:
    """The calls that are left: under the task's budget, and under an allowance for learning a proposal."""

    task: Task
    learning_ends: float = _PLENTY

    def left(self) -> int:
        return int(max(min(self.task.budget - self.task.spent(), _PLENTY), 0))

    def spare(self) -> int:
        return int(max(min(self.learning_ends - self.task.spent(), self.left()), 0))

    def allow(self, calls: float) -> float:
        """Let learning go on for this many more calls, or for 60% of what is left if that is less. Says which."""
        calls = min(calls, 0.6 * self.left())
        self.learning_ends = self.task.spent() + calls
        return calls


def counted(task: Task) -> Task:
    """The same task, with a ``spent`` that moves even if the caller gave it none, as the loops end by it."""
    target, calls = task.target, 0

    def limit_state(position: Array) -> Array:
        nonlocal calls
        value = target.limit_state(position)
        calls += len(position)
        return value

    return replace(task, target=replace(target, limit_state=limit_state), spent=lambda: task.spent() or calls)
