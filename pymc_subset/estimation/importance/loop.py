"""The loop of adaptive importance sampling: pilot samples teach the proposal, and then fresh draws measure.

The pilots never count in the answer, so learning cannot bias it. The failure probability and a posterior's evidence
go through both parts. A surrogate's population needs only the first, and a curve's shared draws only the second.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Protocol

from pymc_subset.estimation.budget import OUT_OF_REACH, Budget
from pymc_subset.estimation.estimate import USUAL_COV, Progress, Stages
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.variance import Probability
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.pareto import is_heavy_tailed

PILOT_SIZES = (400, 500, 1000, 1000, 2000, 2000, 4000, 4000, 8000, 8000)
"""Most proposals are good after two or three small pilots. One that is not needs more draws to learn from."""
LEAST_EFFECTIVE = 30
"""Fewer effective draws than this say too little of their own variance."""
# Another pilot cannot repay its calls if measuring takes no more than this many times as many. The second figure holds
# once a refit has failed to bring the variance down to the third's share of what it was.
_CHEAP, _AFFORDABLE, _GAIN = 5, 20, 0.75
# With fewer degrees of freedom, three or four weights make up the variance.
_LEAST_DOF = 6.0
# A sample whose error bar cannot be trusted grows by the first factor. A batch aims beyond the need by the second.
_UNTRUSTED_GROWTH, _SURPLUS = 1.3, 1.1


class Sample(Protocol):
    @property
    def count(self) -> int: ...

    def extend(self, count: int) -> None:
        """Add up to this many draws, at no more than a call each."""

    def draws_needed(self, cov: float) -> float:
        """In all, to reach this c.o.v. with weights that can be trusted. Infinite if no draw has counted.

        A sample may also take the occasion to plan its next draws.
        """


def adapt(pilot: Callable[[int], float], sizes: Iterable[int], cov: float = math.inf) -> Stages[float]:
    """Run pilots of these sizes, until another would not pay on the way to a measurement with this c.o.v.

    ``pilot`` draws and refits. It gives the relative variance of one draw, or infinity if it has met something new. The
    last of those is returned.
    """
    variance = math.inf
    for size in sizes:
        yield Progress(0.1, "fitting the importance density")
        previous, variance = variance, pilot(size)
        affordable = size * (_AFFORDABLE if variance > _GAIN * previous else _CHEAP)
        if size >= LEAST_EFFECTIVE * (1 + variance) and variance / cov**2 < affordable:
            break
    return variance


def draw_to_target(
    sample: Sample, cov: float, budget: Budget, first: float, least: float = 0.0, most: float = math.inf
) -> Stages[Status | None]:
    """Extend an empty sample until it has this c.o.v. and at least ``least`` draws, or say why that was given up.

    The ``first`` batch should be sized from a pilot, so that stopping seldom depends on the draws themselves. The
    weights count as too uneven once it is clear that more than ``most`` draws are needed.
    """
    wanted = max(first, least)
    while count := min(math.ceil(wanted - sample.count), budget.left()):
        sample.extend(count)
        if math.isinf(needed := max(least, sample.draws_needed(cov))):
            return Status.NO_HITS
        if sample.count >= needed:
            return None
        yield Progress(sample.count / needed, f"{sample.count:,} of about {needed:,.0f} importance draws")
        if needed > OUT_OF_REACH and not budget.is_limited:
            return Status.OUT_OF_REACH
        # One heavy weight makes a small sample look worse than its proposal is.
        if needed > most and sample.count > most / 10:
            return Status.UNEVEN_WEIGHTS
        wanted = max(min(_SURPLUS * needed, 2 * max(sample.count, wanted)), sample.count + 100)
    return Status.MAX_EVALS


def needed_draws(found: Probability, weight: Array, count: int, cov: float) -> float:
    """For an estimate from ``count`` draws, with the weights of those that count, to reach this c.o.v."""
    rests_on_few = found.dof < _LEAST_DOF and found.cov > cov / 2
    is_trusted = not rests_on_few and not is_heavy_tailed(weight, min(cov, USUAL_COV) / 2)
    return count * max((found.cov / cov) ** 2, 0 if is_trusted else _UNTRUSTED_GROWTH)
