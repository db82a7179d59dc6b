"""Independent draws from one fixed proposal, and the estimate that they give."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.estimate import RareEvent
from pymc_subset.estimation.importance.loop import needed_draws
from pymc_subset.estimation.proposals.blend import Density
from pymc_subset.estimation.variance import WeightSums
from pymc_subset.kernels.target import measure
from pymc_subset.numerics.rows import BATCH_NUMBERS, LARGEST_EXPONENT

# Memory: a sample keeps the positions of no more than 64 MB or this many draws.
_KEPT_NUMBERS, _MAX_KEPT = 8_000_000, 200_000
WEIGHTLESS = 1e-7
"""All the draws with a weight under this share of pf cannot move it by a millionth, and they lie so far out that a
model may break down there. They count as safe without being evaluated."""
# The heaviest failures are kept however large the sample is, as they may show a new region.
_HEAVIEST = 20


class ImportanceSample:
    """``unit`` is a rough value of the answer. Only the first draws are kept, but all count in the ``sums``."""

    def __init__(self, event: RareEvent, proposal: Density, unit: float, rng: np.random.Generator) -> None:
        self.event, self.proposal, self._rng = event, proposal, rng
        self.sums = WeightSums(unit)
        self._kept = self._heaviest = Draws.none(event.target.dim)

    @property
    def count(self) -> int:
        return self.sums.count

    def extend(self, count: int) -> None:
        target, rng = self.event.target, self._rng
        count = min(count, max(BATCH_NUMBERS // target.dim, 500), _MAX_KEPT)
        position = self.proposal.transform(rng.standard_normal((count, target.dim)), rng)
        log_ratio = target.log_ratio(position)
        weight = np.exp(np.minimum(log_ratio - self.proposal.log_ratio(position), LARGEST_EXPONENT))
        value = measure(target, position, weight > WEIGHTLESS * self.sums.unit)
        new, failed = Draws.independent(position, value, weight, log_ratio), value <= self.event.threshold
        self.sums = self.sums.with_draws(weight[failed], count)
        top = np.argsort(-weight * failed)[: min(_HEAVIEST, np.count_nonzero(failed))]
        both = Draws.joined([self._heaviest, new[top]])
        self._heaviest = both[np.argsort(-both.weight)[:_HEAVIEST]]
        if (room := min(max(_KEPT_NUMBERS // target.dim, 2000), _MAX_KEPT) - len(self._kept)) > 0:
            self._kept = Draws.joined([self._kept, new[:room]])

    def draws_needed(self, cov: float) -> float:
        if not self.sums.effective_size:
            return math.inf
        weight = self._kept.weight[self._kept.value <= self.event.threshold]
        return needed_draws(self.sums.probability(), weight, self.count, cov)

    def draws(self) -> Draws:
        """Those that are kept."""
        return replace(self._kept, weight=self._kept.weight / len(self._kept))

    def failures(self) -> Draws:
        return self.draws().failures(self.event.threshold)

    def heavy(self, share: float) -> Draws:
        """The failures that each make up more than this share of the estimate."""
        found = replace(self._heaviest, weight=self._heaviest.weight / self.count)
        return found[found.weight > share * self.sums.mean]


def merge_failures(samples: list[ImportanceSample]) -> Draws:
    """The failures of several samples, weighted as draws from the blend of their proposals (Veach and Guibas).

    A draw that one proposal covered badly is no longer heavy if another covers it well.
    """
    if len(samples) == 1:
        return samples[0].failures()
    failures = Draws.joined([sample.failures() for sample in samples])
    ratios = [math.log(len(each.draws())) + each.proposal.log_ratio(failures.position) for each in samples]
    return replace(failures, weight=np.exp(failures.log_ratio - np.logaddexp.reduce(ratios, axis=0)))
