"""Levels that are sized to the calls which are left, so that a small budget still reaches the threshold."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_subset.estimation.estimate import Estimate, RareEvent
from pymc_subset.estimation.levels import Level, Start, independent_start
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.subset import SubsetSettings
from pymc_subset.estimation.variance import Probability, product_probability
from pymc_subset.kernels.target import Array

# Until level 0 shows how far it is to the threshold, that is taken to be so many levels. No forecast is for more.
_FIRST_GUESS, _MOST_AHEAD = 5, 7
# Level 0 keeps all its draws if the calls pay for so many levels.
_UNCUT = 4
# A forecast can be short by this share of a level. One within the second share gets all the calls that are left.
_SPARE, _SURELY_LAST = 0.4, 0.75
# A level's draws may each take this many times the calls of the last one's.
_DEARER = 4
_LEAST_CHAINS = 3
# A stalled level grows to no more than this many times its draws. Those that repeat a solver's inputs cost no call.
_MOST_EXTENDED = 30
# pf is extrapolated over no more than this factor.
_FARTHEST = 1e-6


class Rationing:
    """``has_cut`` tells whether a level after level 0 had fewer draws than the settings ask for."""

    def __init__(self, event: RareEvent, settings: SubsetSettings) -> None:
        self._budget, self._threshold, self._settings, self.has_cut = event.budget, event.threshold, settings, False
        self._length, self._spent = max(2, round(1 / settings.p0)), event.budget.spent()

    def starts(self, known: Array | None, rng: np.random.Generator) -> Iterator[Start]:
        """Level 0, and a larger one in case that is flat. The first begins with ``known`` draws, which are paid for."""
        budget, settings = self._budget, self._settings
        count, self._spent = settings.draws, budget.spent() - (0 if known is None else len(known))
        if budget.left() < _UNCUT * settings.draws:
            count = min(self._fitting(budget.left() / (_FIRST_GUESS + _SPARE)), max(budget.left(), 2))
        if known is None:
            yield settings.draw_start(count, rng)
        else:
            known = known[: max(budget.left(), 2)]
            more = rng.standard_normal((max(count - len(known), 0), known.shape[1]))
            yield independent_start(np.vstack([known, more]))
        if count < min(settings.draws, budget.left()):
            yield settings.draw_start(min(settings.draws, budget.left()), rng)

    def draws_after(self, levels: Sequence[Level]) -> int:
        """Each chain's first draw is its seed, which takes no call."""
        settings = self._settings
        reached = math.prod(level.probability for level in levels)
        ahead = math.log(max(settings.down_to or forecast(levels, self._threshold), 1e-300) / reached, settings.p0)
        shares = 1 if ahead < _SURELY_LAST else min(ahead, _MOST_AHEAD) + _SPARE
        # A solver is not asked twice about the same inputs, so discrete draws may take far fewer calls than one each.
        cost = min(_DEARER * (self._budget.spent() - self._spent + 1) / levels[-1].value.size, 1)
        self._spent = self._budget.spent()
        draws = self._fitting(self._budget.left() / shares / cost * self._length / (self._length - 1))
        self.has_cut |= draws < settings.draws
        return draws

    def can_extend(self, level: Level, draws: int) -> bool:
        """On a stepped limit state the next step may be rare, and a small budget has no better use for its calls."""
        return self.has_cut and draws <= self._budget.left() and level.value.size < _MOST_EXTENDED * draws

    def _fitting(self, affordable: float) -> int:
        if affordable >= self._settings.draws:
            return self._settings.draws
        return min(max(int(affordable / self._length), _LEAST_CHAINS) * self._length, self._settings.draws)


def forecast(levels: Sequence[Level], threshold: float) -> float:
    """pf, if beta goes on rising with the falling limit state as it did over the last two levels that made headway."""
    reached = [level for level in levels if level.probability > 0]
    if not reached:
        return 0.0
    values = [float(np.median(levels[0].value)), *(float(x.value[x.survives].max()) for x in reached)][-3:]
    betas = [0.0, *-special.ndtri(np.cumprod([level.probability for level in reached]))][-3:]
    if not (0 < values[0] - values[-1] < math.inf and math.inf > betas[-1] > betas[0]):
        return 0.0
    return float(
        special.ndtr(-betas[-1] - (values[-1] - threshold) * (betas[-1] - betas[0]) / (values[0] - values[-1]))
    )


def extrapolated(estimate: Estimate) -> Estimate:
    """For levels that ran out of calls before the threshold: their `forecast`, with an error as large as its reach.

    The interval runs from zero to no less than the bound that the draws support.
    """
    levels, bound = estimate.runs[0], estimate.probability
    if not bound.misses or len(levels) < 2:
        return estimate
    reached = product_probability(levels[:-1])
    # Half a failure among the last level's draws is as much as none would leave likely.
    value = min(forecast(levels, estimate.threshold), reached.value / (2 * levels[-1].value.size))
    if not value and Status.MAX_EVALS not in estimate.obstacles:
        return estimate
    value = max(value, _FARTHEST * reached.value)
    own = math.hypot(math.sqrt(math.log1p(reached.cov**2)), math.log(reached.value / value) / 3)
    spread = max(own, math.log(bound.interval(0.95)[1] / value) / special.stdtrit(reached.dof, 0.975))
    probability = Probability(value, math.sqrt(math.expm1(spread**2)), reached.dof, is_extrapolated=True)
    others = [each for each in estimate.obstacles if each is not Status.MAX_EVALS]
    return replace(estimate, probability=probability, obstacles=(Status.EXTRAPOLATED, *others))
