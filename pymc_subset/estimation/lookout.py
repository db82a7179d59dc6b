"""The search for missed failure regions, where the density is not standard normal and so cannot measure them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_subset.estimation.atlas import Atlas
from pymc_subset.estimation.draws import early_draws, failure_draws, independent_draws
from pymc_subset.estimation.estimate import Estimate, Task
from pymc_subset.estimation.importance import Sample
from pymc_subset.estimation.learning import Learner
from pymc_subset.estimation.purse import Purse
from pymc_subset.estimation.search import USUAL_TARGET, Search
from pymc_subset.kernels.target import Array, Target, measure

_LEAST_CALLS = 3000
_MOST_CALLS = 16_000
_DRAWS = 1500


class Lookout:
    """Searches as if the density were the Gaussian that fits level 0, and weighs its finds by the true density."""

    def __init__(self, task: Task, first: Estimate, calls: float, rng: np.random.Generator) -> None:
        """Search with about this many calls, or not at all if they are too few."""
        self.target, levels = task.target, first.runs[0]
        self.failures = independent_draws(np.empty((0, task.target.dim)), np.empty(0))
        self._fit(levels[0].position.reshape(-1, task.target.dim))
        gradient = None if task.target.limit_gradient is None else self._limit_gradient
        task = replace(task, target=Target(task.target.dim, self._limit_state, gradient))
        purse = Purse(task)
        self.atlas = Atlas(purse, rng)
        if (calls := min(calls, purse.left() / 10, _MOST_CALLS)) < _LEAST_CALLS:
            return
        purse.allow(calls)
        known, seen = failure_draws(levels), early_draws(levels, rng)
        known, seen = (replace(each, position=self._whiten(each.position)) for each in (known, seen))
        self.atlas.add(known, first.probability.value)
        Search(self.atlas, USUAL_TARGET, seen).run()
        sample = Sample(task, Learner(self.atlas).proposal(), self.atlas.mass)
        sample.extend(_DRAWS, rng)
        self.failures = sample.failures()

    def missed_share(self, failure_position: Array) -> float:
        """About what share of the failure probability lies in regions that have none of these failures."""
        if not len(self.failures):
            return 0.0
        assert self.target.log_density is not None
        white = self.failures.position
        log_ratio = self.target.log_density(self._colour(white)) + np.einsum("ij,ij->i", white, white) / 2
        weight = special.softmax(np.log(self.failures.weight) + log_ratio)
        return self.atlas.missed_share(replace(self.failures, weight=weight), self._whiten(failure_position))

    def _fit(self, rows: Array) -> None:
        informed = np.arange(rows.shape[1]) if self.target.informed is None else self.target.informed
        self._informed, self._mean = informed, rows[:, informed].mean(axis=0)
        centred = rows[:, informed] - self._mean
        covariance = centred.T @ centred / len(rows)
        if len(informed) > len(rows) / 10:
            covariance = np.diag(np.diag(covariance))
        self._factor = np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-300))

    def _whiten(self, position: Array) -> Array:
        white = position.copy()
        white[:, self._informed] = np.linalg.solve(self._factor, (position[:, self._informed] - self._mean).T).T
        return white

    def _colour(self, white: Array) -> Array:
        position = white.copy()
        position[:, self._informed] = self._mean + white[:, self._informed] @ self._factor.T
        return position

    def _limit_state(self, white: Array) -> Array:
        assert self.target.log_density is not None
        position = self._colour(white)
        return measure(self.target, position, self.target.log_density(position) > -np.inf)

    def _limit_gradient(self, white: Array) -> Array:
        assert self.target.limit_gradient is not None
        gradient = np.array(self.target.limit_gradient(self._colour(white)))
        with np.errstate(invalid="ignore"):
            gradient[:, self._informed] = gradient[:, self._informed] @ self._factor
        return gradient
