"""The search for missed failure regions, where the density is not standard normal and so cannot measure them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_subset.estimation.budget import LearningBudget
from pymc_subset.estimation.estimate import Estimate, RareEvent
from pymc_subset.estimation.importance.adaptation import AdaptiveProposal
from pymc_subset.estimation.importance.sample import ImportanceSample
from pymc_subset.estimation.points import early_points, failure_points, independent_points
from pymc_subset.estimation.search.exploration import USUAL_TARGET, Search
from pymc_subset.estimation.search.regions import FailureRegions
from pymc_subset.kernels.target import Array, Target, measure

_LEAST_CALLS = 3000
_MOST_CALLS = 16_000
_DRAWS = 1500


class _Frame:
    """Coordinates in which these rows have mean zero and unit covariance. Only the ``informed`` ones need changing."""

    def __init__(self, rows: Array, informed: Array) -> None:
        self.mean, self.scale = np.zeros(rows.shape[1]), np.ones(rows.shape[1])
        self.mean[informed], self.scale[informed] = rows[:, informed].mean(axis=0), rows[:, informed].std(axis=0)
        self.scale[self.scale == 0] = 1
        # Correlations are of use only where the rows far outnumber the coordinates.
        self.linked = informed if len(informed) <= len(rows) / 10 else informed[:0]
        scaled = ((rows - self.mean) / self.scale)[:, self.linked]
        self.factor = np.linalg.cholesky(scaled.T @ scaled / len(rows) + 1e-9 * np.eye(len(self.linked)))

    def whiten(self, position: Array) -> Array:
        return self._mix((position - self.mean) / self.scale, np.linalg.inv(self.factor).T)

    def colour(self, white: Array) -> Array:
        return self.mean + self.scale * self._mix(white.copy(), self.factor.T)

    def pull_back(self, gradient: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return self._mix(gradient * self.scale, self.factor)

    def _mix(self, rows: Array, matrix: Array) -> Array:
        rows[:, self.linked] = rows[:, self.linked] @ matrix
        return rows


class Lookout:
    """Searches as if the density were the Gaussian that fits level 0, and weighs its finds by the true density."""

    def __init__(self, task: RareEvent, first: Estimate, calls: float, rng: np.random.Generator) -> None:
        """Search with about this many calls, or not at all if they are too few."""
        self.target, levels = task.target, first.runs[0]
        self.failures = independent_points(np.empty((0, task.target.dim)), np.empty(0))
        self.frame = _Frame(levels[0].position.reshape(-1, task.target.dim), task.target.informed_columns)
        gradient = None if task.target.limit_gradient is None else self._limit_gradient
        task = replace(task, target=Target(task.target.dim, self._limit_state, gradient))
        calls = min(calls, task.budget.left() / 10, _MOST_CALLS)
        self.regions = FailureRegions(task, LearningBudget(task.budget, calls), rng)
        if calls < _LEAST_CALLS:
            return
        known, seen = failure_points(levels), early_points(levels, rng)
        known, seen = (replace(each, position=self.frame.whiten(each.position)) for each in (known, seen))
        self.regions.add(known, first.probability.value)
        Search(self.regions, USUAL_TARGET, seen).run()
        sample = ImportanceSample(task, AdaptiveProposal(self.regions).density(), self.regions.mass)
        sample.extend(_DRAWS, rng)
        self.failures = sample.failures()

    def missed_share(self, failure_position: Array) -> float:
        """About what share of the failure probability lies in regions that have none of these failures."""
        if not len(self.failures):
            return 0.0
        assert self.target.log_density is not None
        white = self.failures.position
        log_ratio = self.target.log_density(self.frame.colour(white)) + np.einsum("ij,ij->i", white, white) / 2
        weight = special.softmax(np.log(self.failures.weight) + log_ratio)
        return self.regions.missed_share(replace(self.failures, weight=weight), self.frame.whiten(failure_position))

    def _limit_state(self, white: Array) -> Array:
        assert self.target.log_density is not None
        position = self.frame.colour(white)
        return measure(self.target, position, self.target.log_density(position) > -np.inf)

    def _limit_gradient(self, white: Array) -> Array:
        assert self.target.limit_gradient is not None
        return self.frame.pull_back(self.target.limit_gradient(self.frame.colour(white)))
