"""The error of a product of level probabilities or of a mean of importance weights, and intervals from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from pymc_subset.estimation.levels import Level
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.rows import effective_size


@dataclass(frozen=True)
class Probability:
    """An estimate, its coefficient of variation, and the degrees of freedom of that.

    If ``misses`` is positive, the event was never seen: ``value`` and ``cov`` then describe a larger event that
    was reached, inside which that many independent trials all missed. If it was never seen but ``value``
    ``is_extrapolated``, the interval starts at zero.
    """

    value: float
    cov: float
    dof: float
    misses: float = 0.0
    is_extrapolated: bool = False

    @property
    def complement(self) -> Probability:
        """That of the opposite event, with the same absolute error."""
        return Probability(1 - self.value, self.cov * self.value / (1 - self.value), self.dof)

    def interval(self, prob: float) -> tuple[float, float]:
        """A Student t interval for the log-odds, which for a rare event is one for the logarithm."""
        tail = (1 - prob) / 2
        if self.value >= 1 and self.cov == 0:
            low, high = tail ** (1 / self.dof), 1.0
        else:
            # An importance estimate can come within its error of 1 or pass it, where the odds have no upper bound.
            value = min(self.value, max(1 - self.cov / 2, 0.5))
            spread = math.sqrt(math.log1p(self.cov**2)) / max(1 - value, 1e-12)
            reach = -special.stdtrit(self.dof, tail) * spread
            low, high = (float(special.expit(special.logit(value) + side * reach)) for side in (-1, 1))
            low, high = min(low, self.value), 1.0 if value < self.value else max(high, value)
        if self.misses:
            return 0.0, high * (1 - tail ** (1 / self.misses))
        return 0.0 if self.is_extrapolated else low, high


def with_error(probability: Probability, cov: float, dof: float) -> Probability:
    """The estimate with one more, independent, relative error. The degrees of freedom are Satterthwaite's."""
    # If every draw failed, the degrees of freedom count the draws, and the error is that of one safe draw more.
    own = probability.cov or 1 / probability.dof
    total = math.hypot(own, cov)
    return Probability(probability.value, total, total**4 / (own**4 / probability.dof + cov**4 / dof))


def family_errors(levels: Sequence[Level]) -> Array:
    """Each level-0 family's part in the relative error of the estimate.

    To first order that error is the sum, over levels, of the centred survival indicators. Draws of one family
    are correlated within and between levels, but families are nearly independent, so the sum of the squares of
    these parts estimates the squared c.o.v. (Chan and Lai 2013; Lee and Whiteley 2018).
    """
    errors = np.zeros(int(levels[0].family.max()) + 1)
    for level in levels:
        errors += np.bincount(level.family.ravel(), _centred(level).ravel(), len(errors))
    return errors


def effective_families(family: Array) -> float:
    """The number of equally large families that would be as diverse as these draws."""
    return effective_size(np.bincount(family.ravel()))


def level_cov(level: Level) -> float:
    """Au and Beck's c.o.v. of one level's probability, which takes its chains as independent."""
    if level.probability == 0:
        return math.nan
    centred = _centred(level)
    if math.isinf(level.bound):
        return float(np.linalg.norm(np.bincount(level.family.ravel(), centred.ravel())))
    return float(np.linalg.norm(centred.sum(axis=1)))


def product_probability(levels: Sequence[Level]) -> Probability:
    """The probability of lying under the last level's threshold."""
    last = levels[-1]
    if last.probability == 0:
        trials = effective_families(last.family) if len(levels) == 1 else len(last.value)
        reached = product_probability(levels[:-1]) if len(levels) > 1 else Probability(1.0, 0.0, trials)
        return Probability(reached.value, reached.cov, reached.dof, trials)
    families = effective_families(last.family[last.survives])
    errors = family_errors(levels)
    # The families' parts sum to zero, so a few surviving families understate the error, and a single one shows
    # none. Au and Beck's figure, which leaves out only the correlation between chains, is then the floor.
    variance = max(float(errors @ errors), math.prod(1 + level_cov(level) ** 2 for level in levels) - 1)
    return Probability(math.prod(level.probability for level in levels), math.sqrt(variance), families + 1)


def _centred(level: Level) -> Array:
    survives = level.survives
    return survives / np.count_nonzero(survives) - 1 / survives.size


@dataclass(frozen=True)
class WeightSums:
    """All that the error of an importance estimate needs: the sums of the first four powers of the weights that count.

    The weights are taken as multiples of a rough value of the answer, so that their powers stay in range.
    """

    unit: float
    count: int = 0
    powers: Array = field(default_factory=lambda: np.zeros(4))

    def with_draws(self, weight: Array, count: int) -> WeightSums:
        """After ``count`` more draws, of which those that count have these weights."""
        powers = np.sum(np.minimum(weight[:, None] / self.unit, 1e60) ** np.arange(1, 5), axis=0)
        return WeightSums(self.unit, self.count + count, self.powers + powers)

    @property
    def mean(self) -> float:
        return float(self.unit * self.powers[0] / max(self.count, 1))

    @property
    def effective_size(self) -> float:
        return float(self.powers[0] ** 2 / self.powers[1]) if self.powers[1] > 0 else 0.0

    @property
    def relative_variance(self) -> float:
        """Of one draw, so that the squared c.o.v. is this over the count."""
        return max(self.count / self.effective_size - 1, 1e-12) if self.effective_size else math.inf

    def probability(self) -> Probability:
        """Its degrees of freedom are few if a few weights make up the variance (Satterthwaite)."""
        dof = 2 * float(self.powers[1] ** 2 / self.powers[3])
        return Probability(min(self.mean, 1.0), math.sqrt(self.relative_variance / self.count), dof)


def importance_probability(weight: Array, count: int) -> Probability:
    """The sum of these weights, which are those that count among ``count`` independent draws."""
    return WeightSums(float(weight.sum())).with_draws(count * weight, count).probability()
