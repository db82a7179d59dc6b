"""What an estimator is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_subset.estimation.levels import Level, Start
from pymc_subset.estimation.variance import Probability
from pymc_subset.kernels.repeating import RepeatingMover
from pymc_subset.kernels.settings import Kernel
from pymc_subset.kernels.target import Array, Mover, Target


class OutOfBudget(Exception):
    """Raised by a target instead of evaluating a batch that would overrun ``max_evals``."""


@dataclass(frozen=True)
class Task:
    """One question, with all that is needed to answer it.

    Attributes
    ----------
    draw_start
        Gives level 0 with that many draws.
    down_to
        If set, the levels run down to this probability and ``threshold`` is unused.
    spent
        The calls so far, of the limit state and of its gradient together.
    budget
        The most that ``spent`` may reach, or infinity. The target enforces it with :class:`OutOfBudget`.
    report
        Shows progress: the share of the work done, from 0 to 1, and a few words.
    keep
        Is told each finished level, so that it can be handed over if the run ends in an exception.
    most_moves
        How many moves a draw may take where the chains mix slowly.
    """

    target: Target
    kernel: Kernel
    draw_start: Callable[[int, np.random.Generator], Start]
    threshold: float
    draws: int = 1000
    p0: float = 0.1
    max_levels: int = 30
    down_to: float | None = None
    spent: Callable[[], int] = lambda: 0
    budget: float = np.inf
    report: Callable[[float, str], None] = lambda done, text: None
    keep: Callable[[Level], None] = lambda level: None
    most_moves: int = 1

    @property
    def out_of_calls(self) -> str:
        return f"max_evals={self.budget:.0f} was used up; raise it to go on"

    def first_start(self, rng: np.random.Generator) -> Start:
        """Level 0 of the first run, with fewer draws if the budget cannot pay for them all."""
        return self.draw_start(int(min(self.draws, max(self.budget - self.spent(), 2))), rng)

    def mover(self, start: Start) -> Mover:
        mover = self.kernel._mover(self.target, start.rows if start.population is None else start.population)
        return mover if self.most_moves == 1 else RepeatingMover(mover, self.target, self.most_moves)


@dataclass(frozen=True)
class WeightedDraws:
    """Independent importance draws: the mean of ``weight * (value <= v)`` estimates P(limit state <= v)."""

    position: Array
    value: Array
    weight: Array


@dataclass(frozen=True)
class Estimate:
    """An answer, in the coordinates of the target.

    Attributes
    ----------
    threshold
        The threshold that ``probability`` is for.
    estimator
        "subset", "importance" or "pooled".
    runs
        The subset runs that were made. The first is the one that users see, and is never empty. Later ones are
        those of a pooled estimate, and need not keep their positions.
    failure_position, failure_value
        Equally weighted draws given failure, as rows; there may be none.
    weighted
        The draws behind an importance estimate.
    """

    probability: Probability
    threshold: float
    converged: bool
    message: str
    estimator: str
    runs: list[list[Level]]
    failure_position: Array
    failure_value: Array
    weighted: WeightedDraws | None = None
    warnings: tuple[str, ...] = ()
    log_evidence: float | None = None
