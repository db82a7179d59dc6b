"""What an estimator is asked, what it reports on the way, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.draws import Draws, LevelDraws
from pymc_subset.estimation.laplace import Mode
from pymc_subset.estimation.levels import Level
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.variance import Probability
from pymc_subset.kernels.target import Array, Target
from pymc_subset.numerics.optimise import Slope

USUAL_COV = 0.05
"""The default target. Search and checks are sized for it, even if the target is coarser."""
MOST_FAILURES = 5000
"""The most equally weighted failures that an estimate keeps."""


class PredictorFunctions(NamedTuple):
    """The few values through which the informed coordinates reach the others. Neither calls the limit state.

    ``values`` gives None if there are none, and ``combination`` a weighted sum's value and gradient, if it has one.
    """

    values: Callable[[Array], Any]
    combination: Callable[[Array], Slope | None]


@dataclass(frozen=True)
class RareEvent:
    """The event ``target.limit_state <= threshold`` under the target's density. Its calls count in ``budget``.

    ``modes`` are those of the density that are known, if it is not the standard normal. ``calls_solver`` says
    whether the limit state calls a solver. An importance sample for it has at least ``least_draws``.
    """

    target: Target
    threshold: float
    budget: Budget
    modes: tuple[Mode, ...] = ()
    predictors: PredictorFunctions | None = None
    calls_solver: bool = False
    least_draws: int = 0


@dataclass(frozen=True)
class SurrogateReport:
    """The surrogate that an estimate's draws were made on.

    Attributes
    ----------
    points, checks
        The true calls that it learnt from, and the fresh ones that corrected its pf by ``factor``.
    subject
        What it stands in for, in words.
    values, margins, deterministics
        Its limit state, its margins, and the model's quantities that follow from its outputs, at some rows.
    curve_error
        Some values of the limit state, and the c.o.v. that it leaves in the probability of each.
    """

    points: int
    checks: int
    factor: float
    subject: str
    values: Callable[[Array], Array]
    margins: Callable[[Array], Array]
    deterministics: Callable[[Array], dict[str, Array]]
    curve_error: Callable[[], tuple[Array, Array]]


@dataclass(frozen=True)
class Estimate:
    """An answer, in the coordinates of the target.

    Attributes
    ----------
    threshold
        The threshold that ``probability`` is for.
    obstacles
        Why the estimator stopped short of what was asked, if it did.
    estimator
        "subset", "importance" or "pooled".
    runs
        The subset runs that were made. The first is the one that users see, and is empty only if
        level 0 was never finished. Later ones are those of a pooled estimate, and need not keep their positions.
    failures
        Equally weighted draws given failure; there may be none.
    weighted
        The draws behind an importance estimate.
    count
        The importance draws, or the pooled runs.
    abandoned
        Why importance sampling was given up, if it was.
    needed_calls
        What the target would take, if it is out of reach.
    surrogate
        If set, every value but ``probability`` is a surrogate's, which ``estimator`` measured.
    """

    probability: Probability
    threshold: float
    obstacles: tuple[Status, ...]
    estimator: str
    runs: list[list[Level]]
    failures: Draws
    weighted: Draws | None = None
    warnings: tuple[str, ...] = ()
    log_evidence: float | None = None
    count: int = 1
    abandoned: Status | None = None
    pareto_k: float | None = None
    needed_calls: float = 0.0
    surrogate: SurrogateReport | None = None

    @classmethod
    def unknown(cls, threshold: float) -> Estimate:
        """What is known before any draw: that pf is between 0 and 1."""
        probability = Probability(1.0, 0.0, 1.0, misses=1e-9)
        return cls(probability, threshold, (), "subset", [[]], Draws.none(0))

    @property
    def converged(self) -> bool:
        return not self.obstacles

    def sample(self) -> Draws:
        """The weighted draws on both sides of the boundary of failure."""
        return LevelDraws.of(self.runs_with_positions) if self.weighted is None else self.weighted

    @property
    def runs_with_positions(self) -> list[list[Level]]:
        return [run for run in self.runs if all(level.position.size for level in run)]

    def stopped_by(self, obstacle: Status, *warnings: str) -> Estimate:
        obstacles = tuple(dict.fromkeys((*self.obstacles, obstacle)))
        return replace(self, obstacles=obstacles, warnings=(*self.warnings, *warnings))


class Progress(NamedTuple):
    """The share of the work that is done, what goes on now, and a way to make the best answer so far."""

    done: float
    text: str
    best: Callable[[], Estimate] | None = None


Answer = TypeVar("Answer")
Stages = Generator[Progress, None, Answer]
"""An estimator at work. Whoever iterates over it shows the progress, and keeps the best answer in case it raises."""


def complete(stages: Stages[Answer], watch: Callable[[Progress], None] = lambda progress: None) -> Answer:
    while True:
        try:
            watch(next(stages))
        except StopIteration as end:
            return end.value


def as_part(stages: Stages[Answer], low: float, high: float) -> Stages[Answer]:
    """The same stages, with their progress as this stretch of the whole."""
    while True:
        try:
            progress = next(stages)
        except StopIteration as end:
            return end.value
        yield progress._replace(done=low + (high - low) * progress.done)
