"""Where calls are made: all over at first, then where the sign is in doubt, and where no call has been yet."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np
from scipy import special
from scipy.spatial import distance

from pymc_subset.estimation.surrogates.emulator import PROCESS_INPUTS
from pymc_subset.estimation.surrogates.metamodel import Metamodel
from pymc_subset.estimation.surrogates.population import Population
from pymc_subset.estimation.surrogates.probes import FARTHER
from pymc_subset.kernels.target import Array, Target
from pymc_subset.numerics.rows import distinct_rows, farthest_first, resample

_INITIAL_SPREAD = 2.0
_CANDIDATES_A_CALL, _SHELL_CANDIDATES = 5, 200
# Exploring calls go by turns to an outer shell, where a large region is hard to miss; to within the distance of a
# plane with the present pf, where a small one would matter; and among the failures, which may hold a safe one.
_PLACES = ("outer", "inner", "outer", "failing", "outer", "inner", "outer", "inner")
_OUTER_SHELL, _INNERMOST = 0.85, 0.4
_NEAREST, _FARTHEST_UNKNOWN = 1.5, 5.0
# In more dimensions than this a sphere hardly reaches into any half-space, so points go out towards the cube.
_ROUND_DIMS = 4
# The batches that go to one dip, and to all.
_DESCENTS_A_DIP, _MOST_DESCENTS = 2, 8


def initial_size(inputs: int) -> int:
    return max(10, 2 * inputs + 4)


def exploring_size(inputs: int) -> int:
    """The fewest exploring calls of a run that converges."""
    return min(16 * inputs, 32)


def wide_design(count: int, dim: int, rng: np.random.Generator) -> Array:
    """The origin, and a Latin hypercube of normals wider than the standard."""
    shape = count - 1, dim
    shares = (rng.random(shape).argsort(axis=0) + rng.uniform(0.25, 0.75, shape)) / (count - 1)
    return np.vstack([np.zeros(dim), _INITIAL_SPREAD * special.ndtri(shares)])


def distinct_picks(position: Array, weight: Array, count: int, rng: np.random.Generator) -> Array:
    """The indices of up to ``count`` different points, drawn by their weights. A chain repeats its points."""
    with np.errstate(divide="ignore"):
        order = np.argsort(rng.gumbel(size=len(weight)) + np.log(weight))[::-1][: min(4 * count, np.sum(weight > 0))]
    return order[distinct_rows(position[order])[:count]]


def filled(count: float, workers: int) -> int:
    """The next size of a batch that leaves no worker idle."""
    return math.ceil(max(count, 1) / workers) * workers


class ExperimentalDesign:
    """No point is chosen where the density is zero."""

    def __init__(self, model: Metamodel, target: Target, rng: np.random.Generator) -> None:
        self._model, self._target, self._rng = model, target, rng
        self._explored = np.empty((0, len(model.inputs)))
        self._descents: Counter[int] = Counter()

    @property
    def n_explored(self) -> int:
        return len(self._explored)

    def initial(self, count: int, draws: Array) -> Array:
        """``draws`` follow the density, and replace the points that it rules out."""
        rng = self._rng
        position = self._completed(wide_design(count, self._model.basis.shape[1], rng))
        return np.where(self._is_possible(position)[:, None], position, draws[rng.integers(len(draws), size=count)])

    def anywhere(self, count: int) -> Array:
        """Wide in every input, and not only in those that the surrogate sees."""
        inputs = self._model.inputs
        position = _INITIAL_SPREAD * self._rng.standard_normal((count, inputs.shape[1])) @ inputs.T
        return position[self._is_possible(position)]

    def learning(self, population: Population, count: int) -> Array:
        """Points whose sign is in doubt. In many inputs, any two are far apart."""
        model = self._model
        if model.has_trend or model.basis.shape[1] > PROCESS_INPUTS:
            # A surrogate without any doubt has yet to show that a call can fail.
            weight = population.in_doubt if (model.calls.value <= 0).any() else population.of_interest
            return population.position[distinct_picks(population.position, weight, count, self._rng)]
        candidates = population.position[resample(population.in_doubt, _CANDIDATES_A_CALL * count, self._rng)]
        return candidates[farthest_first(candidates @ model.basis, model.calls.position @ model.basis, count)]

    def exploring(self, population: Population, count: int) -> Array:
        """Points far from all calls, where it would matter to pf if the surrogate were wrong."""
        model, first = self._model, len(self._explored)
        beta = reach_of(population)
        for place, wanted in Counter(_PLACES[turn % len(_PLACES)] for turn in range(first, first + count)).items():
            if place == "failing" and population.pf:
                candidates = population.position[resample(population.weight * population.fails, 30 * wanted, self._rng)]
            elif place == "inner":
                candidates = self._shell(beta, _INNERMOST, wanted)
            else:
                candidates = self._shell(beta + FARTHER, _OUTER_SHELL, wanted)
            taken = np.vstack([model.calls.position, self._explored]) @ model.basis
            chosen = candidates[farthest_first(candidates @ model.basis, taken, wanted)]
            # Where the density ends nearer than that, its edge is the place to look.
            rest = population.position[farthest_first(population.position @ model.basis, taken, wanted - len(chosen))]
            self._explored = np.vstack([self._explored, chosen, rest])
        return self._explored[first:]

    def descending(self, population: Population, count: int) -> Array:
        """Points around the lowest safe call that is lower than all its neighbours, or none.

        A Gaussian process rounds off a dip that it has seen only the side of, and the bottom may fail.
        """
        model, rng = self._model, self._rng
        seen, dim = model.calls.position @ model.basis, model.basis.shape[1]
        gaps = distance.cdist(seen, seen)
        neighbours = gaps.argsort(axis=1)[:, 1 : 2 * dim + 3]
        is_dip = (model.calls.value > 0) & (
            model.calls.value < model.calls.value[neighbours].min(axis=1, initial=np.inf)
        )
        is_dip &= np.linalg.norm(seen, axis=1) < reach_of(population) * math.sqrt(max(dim / _ROUND_DIMS, 1))
        dips = [each for each in np.flatnonzero(is_dip).tolist() if self._descents[each] < _DESCENTS_A_DIP]
        if not dips or self._descents.total() >= _MOST_DESCENTS or neighbours.shape[1] < 2:
            return model.calls.position[:0]
        dip = min(dips, key=lambda each: model.calls.value[each])
        self._descents[dip] += 1
        moves = rng.standard_normal((max(_SHELL_CANDIDATES, 20 * count), dim)) / math.sqrt(dim)
        candidates = self._completed(seen[dip] + moves * np.median(gaps[dip, neighbours[dip]]) / 2)
        candidates = candidates[self._is_possible(candidates)]
        candidates = candidates[np.argsort(model.predict(candidates).score)[: 10 * count]]
        others = farthest_first(candidates @ model.basis, np.vstack([seen, candidates[:1] @ model.basis]), count - 1)
        return np.vstack([candidates[:1], candidates[others]])

    def _shell(self, reach: float, thinnest: float, wanted: int) -> Array:
        """Possible points, and if there are enough of them, only those that the surrogate takes to be safe."""
        dim, rng = self._model.basis.shape[1], self._rng
        directions = np.vstack(
            [rng.standard_normal((max(_SHELL_CANDIDATES, 2 * wanted), dim)), np.eye(dim), -np.eye(dim)]
        )
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        radius = reach * math.sqrt(max(dim / _ROUND_DIMS, 1)) * rng.uniform(thinnest, 1, (len(directions), 1))
        candidates = self._completed(np.clip(directions * radius, -reach, reach))
        candidates = candidates[self._is_possible(candidates)]
        safe = self._model.values(candidates) > 0
        return candidates[safe] if safe.sum() >= wanted else candidates

    def _completed(self, seen: Array) -> Array:
        """Whole rows. The inputs that a reduced basis leaves out get typical values, which zeros are not."""
        basis = self._model.basis
        if not self._model.is_reduced:
            return seen @ basis.T
        position = self._rng.standard_normal((len(seen), len(basis)))
        return position + (seen - position @ basis) @ basis.T

    def _is_possible(self, position: Array) -> Array:
        return self._target.log_ratio(position) > -np.inf


def reach_of(population: Population) -> float:
    """The distance from the origin at which a plane would have the population's pf."""
    return max(-special.ndtri(min(population.pf, 0.5)), _NEAREST) if population.pf else _FARTHEST_UNKNOWN
