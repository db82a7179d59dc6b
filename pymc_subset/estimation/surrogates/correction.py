"""The surrogate's error in pf, measured by true calls that it has not seen.

pf is the surrogate's probability plus the mean difference between the true failure indicator and the surrogate's. That
difference is measured by importance sampling, so the sum is unbiased however wrong the surrogate is, as in Dubourg,
Sudret and Deheeger's metamodel-based importance sampling. Taking a difference, where they take a ratio, lets most
calls go to where the sign is in doubt.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_subset.estimation.surrogates.population import Population
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.rows import resample

# This share of the calls ignores what the surrogate says of its own error. It is spread over the surrogate's failures
# and the safe points nearest to them, which together hold so many times pf.
_DEFENSIVE_SHARE, _DEFENDED = 0.3, 2.5
# Where the surrogate's own c.o.v. is under this, fewer calls are aimed at its errors, and the rest are defensive.
_SMALL_COV = 0.07
# The surrogate's own standard deviation counts as this many calls beside the errors that are seen.
_TRUST = 3
# From so many wrong signs on, their own variance is trusted more than the one predicted.
_ENOUGH_WRONG = 20
# A surrogate that is too high by more than this says nothing of pf.
_LEAST_FACTOR = 0.1
# Large errors bring doubt to points that had next to no chance of a call. This keeps their variance finite.
_LEAST_CHANCE = 1e-30


def calls_needed(own_cov: float, cov: float) -> float:
    """To bring a surrogate's own c.o.v. down to this one."""
    return (own_cov / cov) ** 2 / (1 - _DEFENSIVE_SHARE)


class Correction:
    """For one state of the surrogate. Call `draw` and `record` by turns."""

    def __init__(self) -> None:
        self._terms, self._errors = np.empty(0), np.empty(0)
        self._wrong = 0
        self._expected = self._of_populations = 0.0

    def __len__(self) -> int:
        return len(self._terms)

    def draw(self, population: Population, count: int, rng: np.random.Generator) -> Array:
        weight, order = population.weight, np.argsort(population.prediction.value)
        near = np.zeros(len(weight))
        near[order] = np.diff(np.minimum(np.cumsum(weight[order]), _DEFENDED * population.pf), prepend=0)
        spread = population.spread(population.prediction.score / self.overconfidence)
        aimed = (1 - _DEFENSIVE_SHARE) * spread / max(spread.sum(), _SMALL_COV)
        chance = aimed + (1 - aimed.sum()) * near / near.sum()
        self._population, self._chance = population, chance
        self._rows = rng.permutation(order[resample(chance[order], count, rng)])
        return population.position[self._rows]

    def record(self, failed: Array, errors: Array) -> None:
        """``errors`` are in the surrogate's standard deviations."""
        population, rows, chance = self._population, self._rows[: len(failed)], self._chance
        difference = failed.astype(float) - population.fails[rows]
        terms = difference * population.relative(population.weight[rows] / chance[rows])
        self._terms = np.append(self._terms, terms)
        # The population is itself a sample, of the wrong signs and of the pf that they are divided by.
        variance = np.mean(terms**2 * chance[rows]) + (terms.mean() * population.probability().cov) ** 2
        self._of_populations += len(terms) ** 2 * float(variance)
        self._errors, self._wrong = np.append(self._errors, errors), self._wrong + int(np.count_nonzero(difference))
        spread = population.spread(population.prediction.score / self.overconfidence)
        self._expected = float(np.sum(spread[chance > 0] ** 2 / np.maximum(chance[chance > 0], _LEAST_CHANCE)))

    @property
    def overconfidence(self) -> float:
        """The factor by which the surrogate understates its errors; at least 1."""
        return math.sqrt(max((np.square(self._errors.clip(-30, 30)).sum() + _TRUST) / (len(self._errors) + _TRUST), 1))

    @property
    def factor(self) -> float:
        """The true probability over the surrogate's."""
        return max(1 + float(self._terms.mean()), _LEAST_FACTOR)

    @property
    def cov(self) -> float:
        """A few calls may all agree by luck, so the variance that their errors predict is a floor."""
        if self.factor == _LEAST_FACTOR:
            return math.inf
        floor = self._expected * min(1, _ENOUGH_WRONG / max(self._wrong, 1))
        variance = max(float(np.square(self._terms).mean()), floor) / len(self) + self._of_populations / len(self) ** 2
        return math.sqrt(variance) / self.factor
