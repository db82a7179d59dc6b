"""The surrogate's error in pf, measured by true calls that it has not seen.

pf is the surrogate's probability plus the mean difference between the true failure indicator and the surrogate's. That
difference is measured by importance sampling, so the sum holds wherever those calls can reach, as in Dubourg,
Sudret and Deheeger's metamodel-based importance sampling. Taking a difference, where they take a ratio, lets most
calls go to where the sign is in doubt.

If the likelihood is a surrogate's too, each true failure counts by the ratio of the true likelihood to the predicted
one, over the mean of that ratio at draws of the whole posterior.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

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
# A solver that returns the worst of many modes falls far under its prediction more often than normal noise would. So
# the noise is taken to have a Student tail, out to the safe points that hold this many times pf.
_DOF, _REACH = 4, 1000
# A wrong sign at a point with a chance so small that it would change pf by this share is not expected to be seen.
# All such are taken to add no more than the second share.
_UNSEEN, _MOST_UNSEEN = 0.1, 0.2


def calls_needed(own_cov: float, cov: float) -> float:
    """To bring a surrogate's own c.o.v. down to this one."""
    return (own_cov / cov) ** 2 / (1 - _DEFENSIVE_SHARE)


class Correction:
    """For one state of the surrogate. Call `draw` and `record` by turns.

    The noise of a trend ``hides_modes``, so what that is expected to add counts in pf, and not only in its error.
    """

    def __init__(self, hides_modes: bool = False) -> None:
        self._most_unseen = _MOST_UNSEEN * hides_modes
        self._errors, self._overall = np.empty(0), np.empty(0)
        self._checks = np.empty((0, 4))
        """For each call: its weight, its chance, its likelihood ratio if it failed, and whether it was predicted to."""
        self._sources: list[tuple[float, float, int]] = []
        """For each population: its efficiency, the c.o.v. of its pf, and its first row of the checks."""
        self._population: Population
        self._wrong = 0

    def __len__(self) -> int:
        return len(self._checks) + len(self._overall)

    def draw(self, population: Population, count: int, rng: np.random.Generator) -> Array:
        weight, order = population.weight, np.argsort(population.prediction.value)
        near = np.zeros(len(weight))
        near[order] = np.diff(np.minimum(np.cumsum(weight[order]), _DEFENDED * population.pf), prepend=0)
        spread = population.spread(population.prediction.score / self.overconfidence)
        aimed = (1 - _DEFENSIVE_SHARE) * spread / max(spread.sum(), _SMALL_COV)
        chance = aimed + (1 - aimed.sum()) * near / near.sum()
        if not self._sources or population is not self._population:
            self._sources.append((population.efficiency, population.probability().cov, len(self._checks)))
        self._population, self._chance = population, chance
        self._rows = rng.permutation(order[resample(chance[order], count, rng)])
        return population.position[self._rows]

    def record_overall(self, ratios: Array) -> None:
        """The likelihood ratios at some draws of the posterior."""
        self._overall = np.append(self._overall, ratios)

    def record(self, failed: Array, errors: Array, ratios: Array | float = 1.0) -> None:
        """``errors`` are in the surrogate's standard deviations, and ``ratios`` are those of the likelihood."""
        population, rows, chance = self._population, self._rows[: len(failed)], self._chance
        weight, predicted = population.relative(population.weight[rows] / chance[rows]), population.fails[rows]
        self._checks = np.vstack([self._checks, np.column_stack([weight, chance[rows], failed * ratios, predicted])])
        self._errors, self._wrong = np.append(self._errors, errors), self._wrong + int(np.sum(failed != predicted))

    @property
    def overconfidence(self) -> float:
        """The factor by which the surrogate understates its errors; at least 1."""
        return math.sqrt(max((np.square(self._errors.clip(-30, 30)).sum() + _TRUST) / (len(self._errors) + _TRUST), 1))

    @property
    def _terms(self) -> Array:
        weight, _, true, predicted = self._checks.T
        return np.asarray(weight * (true / (self._overall.mean() if len(self._overall) else 1) - predicted))

    @property
    def factor(self) -> float:
        """The true probability over the surrogate's. Flukes count as expected, and not as they came."""
        seen = float(np.mean(self._terms * np.minimum(self._heaviest / self._checks[:, 0], 1)))
        factor = max(1 + seen, _LEAST_FACTOR)
        unseen = min(self._predicted_errors()[1], self._most_unseen * factor)
        return factor if factor == _LEAST_FACTOR else factor + unseen

    @property
    def _heaviest(self) -> float:
        """The weight of a call beyond which its wrong sign is a fluke."""
        return max(_UNSEEN * len(self._checks), 2 * self._population.own_cov + _DEFENDED / _DEFENSIVE_SHARE)

    @property
    def cov(self) -> float:
        """A few calls may all agree by luck, so the variance that their errors predict is a floor."""
        if (factor := self.factor) == _LEAST_FACTOR:
            return math.inf
        expected, unseen = self._predicted_errors()
        floor = expected * min(1, _ENOUGH_WRONG / max(self._wrong, 1))
        variance = max(float(np.square(terms := self._terms).mean()), floor) / len(terms)
        # Each population is itself a sample, of the wrong signs and of the pf that they are divided by.
        squares, ends = np.square(terms) * self._checks[:, 1], [each[2] for each in self._sources[1:]]
        for (efficiency, cov, start), end in zip(self._sources, [*ends, len(terms)], strict=True):
            own = squares[start:end].sum() * (end - start) / efficiency + (terms[start:end].sum() * cov) ** 2
            variance += own / len(terms) ** 2
        overall = self._overall
        scatter = max(overall.std() / overall.mean(), self._population.likelihood_error / 2) if len(overall) else 0.0
        return math.sqrt((variance + unseen**2) / factor**2 + scatter**2 / max(len(overall) - 1, 1))

    def _predicted_errors(self) -> tuple[float, float]:
        """A call's variance, and the share of pf that may fail where so few calls go that none would show it."""
        population, chance, wider = self._population, self._chance, self.overconfidence
        weight, (value, score, settled) = population.relative(population.weight), population.prediction
        is_seen = weight < self._heaviest * chance
        order = np.argsort(value)
        wrong = special.ndtr(np.where(population.fails, score, -score) / wider)
        near = order[(np.cumsum(weight[order]) < _REACH) & ~population.fails[order]]
        wrong[near] = np.maximum(wrong[near], special.stdtr(_DOF, -settled[near] * math.sqrt(_DOF / (_DOF - 2))))
        expected = np.sum(population.spread(score / wider)[is_seen] ** 2 / chance[is_seen])
        return float(expected), float(weight[~is_seen] @ wrong[~is_seen])
