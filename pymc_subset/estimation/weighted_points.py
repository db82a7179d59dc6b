"""Weighted points with their limit states, which is what the search finds and proposals are learnt from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_subset.estimation.levels import Level
from pymc_subset.estimation.variance import effective_size, product_probability
from pymc_subset.kernels.target import Array

# A chain of ten draws under a threshold tells about as much as two independent ones.
_WORTH_OF_A_CHAIN_DRAW = 0.2


@dataclass(frozen=True)
class Points:
    """Rows of positions with their limit states and weights.

    Attributes
    ----------
    family
        Labels. Draws of different families are independent.
    log_ratio
        The target's log-density over the standard normal's, as far as it has been evaluated.
    worth
        What one draw counts for beside an independent one; below 1 for the draws of a Markov chain.
    """

    position: Array
    value: Array
    weight: Array
    family: Array
    log_ratio: Array
    worth: float = 1.0

    def __len__(self) -> int:
        return len(self.value)

    def take(self, rows: Array) -> Points:
        columns = self.position, self.value, self.weight, self.family, self.log_ratio
        position, value, weight, family, log_ratio = (column[rows] for column in columns)
        return Points(position, value, weight, family, log_ratio, self.worth)

    def at_most(self, count: int, rng: np.random.Generator) -> Points:
        return self if len(self) <= count else self.take(rng.choice(len(self), count, replace=False))

    @property
    def effective_size(self) -> float:
        return self.worth * effective_size(self.weight)


def independent_points(
    position: Array, value: Array, weight: Array | None = None, log_ratio: Array | None = None
) -> Points:
    weight = np.ones(len(value)) if weight is None else weight
    log_ratio = np.zeros(len(value)) if log_ratio is None else log_ratio
    return Points(position, value, weight, np.arange(len(value)), log_ratio)


def failure_points(levels: Sequence[Level]) -> Points:
    """The failures of a subset run. Their weights sum to its estimate."""
    last = levels[-1]
    failed = last.survives
    weight = np.full(np.count_nonzero(failed), product_probability(levels).value / np.count_nonzero(failed))
    worth = _WORTH_OF_A_CHAIN_DRAW if levels[1:] else 1
    return Points(last.position[failed], last.value[failed], weight, last.family[failed], 0 * weight, worth)


def early_points(levels: Sequence[Level], rng: np.random.Generator) -> Points:
    """Draws of the first levels, which have not yet settled on a region."""
    return join([level_points([level]).at_most(1500, rng) for level in levels[:3]])


def level_points(levels: Sequence[Level]) -> Points:
    return join([independent_points(each.position.reshape(each.value.size, -1), each.value.ravel()) for each in levels])


def join(parts: Sequence[Points]) -> Points:
    """All the rows, taken as independent."""
    names = "position", "value", "weight", "log_ratio"
    return independent_points(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def resample(weight: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices in proportion to the weights, with the fewest repeats that allows (systematic resampling)."""
    edges = np.cumsum(weight / weight.sum())
    return np.minimum(np.searchsorted(edges, (np.arange(count) + rng.random()) / count), len(weight) - 1)


def log_sum_exp(terms: Array) -> Array:
    """Over the first axis. SciPy's function spends longer on its arguments than these small sums take."""
    top = np.maximum(terms.max(axis=0), -1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(terms - top).sum(axis=0))
