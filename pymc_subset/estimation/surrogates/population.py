"""Weighted points that cover the surrogate's failures and the places where its sign is in doubt.

They cost no call. They come from a mixture of normals that follows those places as they move (population Monte Carlo).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.spatial import distance

from pymc_subset.estimation.surrogates.metamodel import Metamodel, Prediction
from pymc_subset.estimation.variance import Probability, effective_size
from pymc_subset.estimation.weighted_points import log_sum_exp, resample
from pymc_subset.kernels.noise import standard_normal
from pymc_subset.kernels.target import Array

# Normals about the origin with these spreads, and others about true failures, notice regions that are new.
_WIDE_SPREADS, _WIDE_SHARE, _ANCHORS, _ANCHOR_SHARE = (1.0, 2.0, 3.5), 0.25, 12, 0.1
# A posterior's tail is often wider than its middle.
_POSTERIOR_SPREADS = (0.6, 1.0, 1.8)
_CLUSTERS, _CLUSTERED, _LLOYD_STEPS = 12, 300, 3
# Failures that a population has been seen to miss keep normals of their own.
_PINNED, _PINNED_SHARE = 60, 0.4
ENOUGH_EFFECTIVE = 40
_MOST_REDRAWS = 5
# Below this chance of a wrong sign, the chance itself is counted in place of its root.
_SLIGHT = 1e-3
_MOST_MULTIPLE = 1e12


@dataclass(frozen=True)
class Population:
    """The weights are probabilities; with data, only roughly so, but their ratios are right."""

    position: Array
    log_weight: Array
    prediction: Prediction

    @cached_property
    def weight(self) -> Array:
        return np.exp(self.log_weight)

    @property
    def fails(self) -> Array:
        return self.prediction.score <= 0

    @cached_property
    def pf(self) -> float:
        return float(self.weight[self.fails].sum())

    def probability(self) -> Probability:
        """The surrogate's pf with its error, if some points fail."""
        size = effective_size(self.weight * self.fails)
        return Probability(self.pf, math.sqrt(max(1 / size - 1 / len(self.weight), 1e-12)), size)

    @cached_property
    def in_doubt(self) -> Array:
        """Each point's share of the probability that has the wrong sign."""
        return special.softmax(self.log_weight + special.log_ndtr(-np.abs(self.prediction.score)))

    @property
    def of_interest(self) -> Array:
        return self.in_doubt + (self.weight * self.fails / self.pf if self.pf else 0)

    def relative(self, weight: Array) -> Array:
        """As multiples of pf, which may be next to nothing while a surrogate is poor."""
        return np.minimum(weight, _MOST_MULTIPLE * self.pf) / self.pf

    def spread(self, score: Array) -> Array:
        """Each point's part in the standard deviation of pf, if all errors of sign went together. Relative to pf."""
        chance = special.ndtr(-np.abs(score))
        return self.relative(self.weight * np.minimum(np.sqrt(chance * (1 - chance)), chance / math.sqrt(_SLIGHT)))

    @cached_property
    def doubt(self) -> float:
        """The most that the surrogate, by its own account, leaves as a c.o.v. of pf."""
        return float(self.spread(self.prediction.score).sum()) if self.pf else math.inf


class PopulationSampler:
    """``log_ratio`` is the density's logarithm over the standard normal's, or None if it is that."""

    def __init__(self, model: Metamodel, log_ratio: Callable[[Array], Array] | None, rng: np.random.Generator) -> None:
        self._model, self._log_ratio, self._rng = model, log_ratio, rng
        self._centres, self._shares = np.zeros((1, len(model.inputs))), np.ones(1)
        self._pinned = self._centres[:0]

    def draw(self, count: int) -> Population:
        for _ in range(_MOST_REDRAWS):
            population = self._draw_once(count)
            self._follow(population.position, population.of_interest)
            if effective_size(population.of_interest) >= ENOUGH_EFFECTIVE:
                break
        return population

    def pin(self, position: Array) -> None:
        """Make all later populations go near these points too."""
        self._pinned = np.vstack([self._pinned, position[:_PINNED]])

    def _follow(self, position: Array, weight: Array) -> None:
        """Centre the next draws on clusters of these points."""
        points = position[resample(weight, _CLUSTERED, self._rng)]
        seen = self._seen(points)
        centres = seen[farthest_first(seen, seen[:0], _CLUSTERS)]
        for _ in range(_LLOYD_STEPS):
            members = np.eye(len(centres))[distance.cdist(seen, centres).argmin(axis=1)].T
            members = members[members.any(axis=1)]
            sizes = members.sum(axis=1)
            centres = members @ seen / sizes[:, None]
        self._centres, self._shares = members @ points / sizes[:, None], np.sqrt(sizes) / np.sqrt(sizes).sum()

    def log_weight(self, position: Array) -> Array:
        """What these points would have weighed in the last population, times its size."""
        (centres, spreads, shares), seen = self._mixture, self._seen(position)
        terms = -distance.cdist(centres, seen, "sqeuclidean") / (2 * spreads[:, None] ** 2)
        terms += (np.log(shares) - seen.shape[1] * np.log(spreads))[:, None]
        log_weight = -np.square(seen).sum(axis=1) / 2 - log_sum_exp(terms)
        return log_weight if self._log_ratio is None else log_weight + self._log_ratio(position)

    def _seen(self, position: Array) -> Array:
        """Without data, the directions that the surrogate ignores are left standard normal."""
        return position @ self._model.basis if self._log_ratio is None else position

    def _draw_once(self, count: int) -> Population:
        model, rng, dim = self._model, self._rng, len(self._model.inputs)
        anchors = model.position[model.value <= 0][-_ANCHORS:]
        groups = [
            (self._centres, self._shares, (1.0,) if self._log_ratio is None else _POSTERIOR_SPREADS),
            (np.zeros((1, dim)), np.array([_WIDE_SHARE]), _WIDE_SPREADS),
        ]
        for rows, share in ((anchors, _ANCHOR_SHARE), (self._pinned, _PINNED_SHARE)):
            groups.append((rows, np.full(len(rows), share / max(len(rows), 1)), (1.0,)))
        centres = self._seen(np.vstack([rows for rows, _, spreads in groups for _ in spreads]))
        spreads = np.concatenate([np.repeat(spreads, len(rows)) for rows, _, spreads in groups])
        shares = np.concatenate([np.tile(own / len(spreads), len(spreads)) for _, own, spreads in groups])
        self._mixture = centres, spreads, shares / shares.sum()
        chosen, position = resample(shares, count, rng), standard_normal(rng, (count, dim))
        moves = centres[chosen] + (spreads[chosen, None] - 1) * self._seen(position)
        position += moves @ model.basis.T if self._log_ratio is None else moves
        log_weight = self.log_weight(position) - math.log(count)
        position, log_weight = position[log_weight > -np.inf], log_weight[log_weight > -np.inf]
        return Population(position, log_weight, model.predict(position))


def farthest_first(candidates: Array, taken: Array, count: int) -> Array:
    """The indices of up to ``count`` candidates, each as far as can be from those taken and those before it."""
    gap = distance.cdist(candidates, taken).min(axis=1, initial=np.inf)
    chosen: list[int] = []
    while len(chosen) < count and gap.max(initial=0) > 0:
        chosen.append(int(gap.argmax()))
        gap = np.minimum(gap, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return np.array(chosen, int)
