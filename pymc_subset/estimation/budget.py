"""The calls and the time that a run may take, and the calls that it has made."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import monotonic as _clock

_UNLIMITED = 10**15
OUT_OF_REACH = 1e9
"""Calls that no run sets out to make, unless ``max_evals`` or ``max_seconds`` says where to stop."""
# Search and learning never take more of the calls that are left, so that there are some to measure with.
_LEARNING_SHARE = 0.6


class OutOfBudget(Exception):
    """Raised by a target instead of evaluating a batch that would overrun ``max_evals``."""


class OutOfTime(Exception):
    """Raised by a target instead of evaluating a batch after ``max_seconds``."""


@dataclass
class Budget:
    """Whoever evaluates the target keeps the counts, and asks `require` before each batch."""

    max_evals: float = math.inf
    max_seconds: float = math.inf
    n_evals: int = 0
    n_grad_evals: int = 0
    n_density_evals: int = 0
    on_batch: Callable[[], None] | None = None
    began: float = field(default_factory=lambda: _clock())

    @property
    def is_limited(self) -> bool:
        return min(self.max_evals, self.max_seconds) < math.inf

    @contextmanager
    def lifted(self, limit: str) -> Iterator[None]:
        """For a while, do without "max_evals" or "max_seconds"."""
        kept = getattr(self, limit)
        setattr(self, limit, math.inf)
        try:
            yield
        finally:
            setattr(self, limit, kept)

    def spent(self) -> int:
        return self.n_evals + self.n_grad_evals

    def left(self) -> int:
        return int(max(min(self.max_evals - self.spent(), _UNLIMITED), 0))

    def require(self, calls: int) -> None:
        if self.on_batch is not None:
            self.on_batch()
        if _clock() - self.began > self.max_seconds:
            raise OutOfTime
        if calls and self.spent() + calls > self.max_evals:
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
