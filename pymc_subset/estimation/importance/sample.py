"""Independent draws from one fixed proposal, and the estimate that they give."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pymc_subset.estimation.estimate import RareEvent, WeightedDraws
from pymc_subset.estimation.proposals.blend import Density
from pymc_subset.estimation.variance import Probability, effective_size
from pymc_subset.estimation.weighted_points import Points, independent_points, join, resample
from pymc_subset.kernels.target import Array

# Memory: 16 MB of positions a batch, and 64 MB or this many draws kept.
_BATCH_NUMBERS, _KEPT_NUMBERS, _MAX_KEPT = 2_000_000, 8_000_000, 200_000
_WEIGHTLESS = 1e-7
_HEAVIEST = 20


class ImportanceSample:
    """Importance draws. Only the first few are kept, which bounds the memory; all count in the estimate.

    Attributes
    ----------
    unit
        A rough value of the answer. Weights are summed as multiples of it, so that their powers stay in range.
    heaviest
        The failures with the largest weights.
    """

    def __init__(self, event: RareEvent, proposal: Density, unit: float) -> None:
        self.event, self.proposal, self.unit = event, proposal, unit
        self.count = 0
        self.heaviest = independent_points(np.empty((0, event.target.dim)), np.empty(0))
        self._powers = np.zeros(4)
        self._kept: list[tuple[Array, ...]] = []
        self._room = min(max(_KEPT_NUMBERS // event.target.dim, 2000), _MAX_KEPT)

    @property
    def batch_limit(self) -> int:
        return min(max(_BATCH_NUMBERS // self.event.target.dim, 500), 100_000)

    def extend(self, count: int, rng: np.random.Generator) -> None:
        """Add this many draws, at no more than as many calls."""
        position = self.proposal.transform(rng.standard_normal((count, self.event.target.dim)), rng)
        log_ratio = self.event.target.log_ratio(position)
        weight = np.exp(log_ratio - self.proposal.log_ratio(position))
        # All the draws this light cannot move the answer by a millionth, and they lie so far out that a model
        # may break down there. They count as safe without being evaluated.
        wanted = weight > _WEIGHTLESS * self.unit
        value = np.full(count, np.inf)
        if wanted.any():
            value[wanted] = self.event.target.limit_state(position[wanted])
        failed = np.flatnonzero(value <= self.event.threshold)
        self.count += count
        self._powers += np.sum(np.minimum(weight[failed, None] / self.unit, 1e60) ** np.arange(1, 5), axis=0)
        top = failed[np.argsort(-weight[failed])[:_HEAVIEST]]
        both = join([self.heaviest, independent_points(position[top], value[top], weight[top], log_ratio[top])])
        self.heaviest = both.take(np.argsort(-both.weight)[:_HEAVIEST])
        if self._room > 0:
            self._kept.append(
                (position[: self._room], value[: self._room], weight[: self._room], log_ratio[: self._room])
            )
            self._room -= count

    @property
    def value(self) -> float:
        return float(self.unit * self._powers[0] / max(self.count, 1))

    @property
    def effective_size(self) -> float:
        return float(self._powers[0] ** 2 / self._powers[1]) if self._powers[1] > 0 else 0.0

    @property
    def relative_variance(self) -> float:
        """Of one draw, so that the squared c.o.v. is this over the count."""
        return max(self.count / self.effective_size - 1, 1e-12) if self.effective_size else math.inf

    def probability(self) -> Probability:
        """The estimate. Its degrees of freedom are few if a few weights make up the variance (Satterthwaite)."""
        dof = 2 * float(self._powers[1] ** 2 / self._powers[3])
        return Probability(min(self.value, 1.0), math.sqrt(self.relative_variance / self.count), dof)

    def heavy(self, share: float) -> Points:
        """The failures that each make up more than this share of the estimate, weighted by their part in it."""
        found = self.heaviest.take(np.flatnonzero(self.heaviest.weight > share * self.count * self.value))
        return replace(found, weight=found.weight / self.count)

    def weighted(self) -> WeightedDraws:
        if len(self._kept) > 1:
            self._kept = [tuple(np.concatenate(part) for part in zip(*self._kept, strict=True))]
        return WeightedDraws(*self._kept[0][:3])

    def failures(self) -> Points:
        kept = self.weighted()
        failed = (kept.value <= self.event.threshold) & (kept.weight > 0)
        return independent_points(*(column[failed] for column in self._kept[0]))


def merge_failures(samples: list[ImportanceSample]) -> Points:
    """The failures of several samples, weighted as draws from the blend of their proposals (Veach and Guibas).

    The weights sum to the estimate. A draw that one proposal covered badly is no longer heavy if another
    covers it well.
    """
    failures = join([sample.failures() for sample in samples])
    if len(samples) == 1:
        return replace(failures, weight=failures.weight / len(samples[0].weighted().value))
    ratios = [math.log(len(each.weighted().value)) + each.proposal.log_ratio(failures.position) for each in samples]
    return replace(failures, weight=np.exp(failures.log_ratio - np.logaddexp.reduce(ratios, axis=0)))


def equally_weighted(failures: Points, rng: np.random.Generator, most: int = 5000) -> tuple[Array, Array]:
    """Positions and values of as many draws as the weighted ones are worth, in random order."""
    count = min(math.ceil(effective_size(failures.weight)), most)
    rows = rng.permutation(resample(failures.weight, count, rng))
    return failures.position[rows], failures.value[rows]
