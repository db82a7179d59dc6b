"""The calls that a run may make, and those that it has made."""

from __future__ import annotations

import math
from dataclasses import dataclass

_UNLIMITED = 10**15
# Search and learning never take more of the calls that are left, so that there are some to measure with.
_LEARNING_SHARE = 0.6


class OutOfBudget(Exception):
    """Raised by a target instead of evaluating a batch that would overrun ``max_evals``."""


@dataclass
class Budget:
    """Whoever evaluates the target keeps the counts, and asks `require` before each batch."""

    max_evals: float = math.inf
    n_evals: int = 0
    n_grad_evals: int = 0

    def spent(self) -> int:
        return self.n_evals + self.n_grad_evals

    def left(self) -> int:
        return int(max(min(self.max_evals - self.spent(), _UNLIMITED), 0))

    def require(self, calls: int) -> None:
        if self.spent() + calls > self.max_evals:
            raise OutOfBudget


class LearningBudget:
    """The part of a budget that the search and the pilots may spend: ``calls`` from now on, if there is room."""

    def __init__(self, budget: Budget, calls: float) -> None:
        self._budget = budget
        self.is_cut = calls > _LEARNING_SHARE * budget.left()
        self._ends = budget.spent() + min(calls, _LEARNING_SHARE * budget.left())

    def left(self) -> int:
        return int(max(min(self._ends - self._budget.spent(), self._budget.left()), 0))

    def close(self) -> None:
        self._ends = 0
