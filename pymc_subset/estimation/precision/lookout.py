"""The search for missed failure regions, where the density is not standard normal and so cannot measure them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_subset.estimation.estimate import Estimate, Task
from pymc_subset.estimation.precision.atlas import Atlas
from pymc_subset.estimation.precision.draws import early_draws, failure_draws, independent_draws
from pymc_subset.estimation.precision.importance import Sample
from pymc_subset.estimation.precision.learning import Learner
from pymc_subset.estimation.precision.purse import Purse
from pymc_subset.estimation.precision.search import USUAL_TARGET, Search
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

    def __init__(self, task: Task, first: Estimate, calls: float, rng: np.random.Generator) -> None:
        """Search with about this many calls, or not at all if they are too few."""
        self.target, levels = task.target, first.runs[0]
        self.failures = independent_draws(np.empty((0, task.target.dim)), np.empty(0))
        self.frame = _Frame(levels[0].position.reshape(-1, task.target.dim), task.target.informed_columns)
        gradient = None if task.target.limit_gradient is None else self._limit_gradient
        task = replace(task, target=Target(task.target.dim, self._limit_state, gradient))
        purse = Purse(task)
        self.atlas = Atlas(purse, rng)
        if (calls := min(calls, purse.left() / 10, _MOST_CALLS)) < _LEAST_CALLS:
            return
        purse.allow(calls)
        known, seen = failure_draws(levels), early_draws(levels, rng)
        known, seen = (replace(each, position=self.frame.whiten(each.position)) for each in (known, seen))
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
        log_ratio = self.target.log_density(self.frame.colour(white)) + np.einsum("ij,ij->i", white, white) / 2
        weight = special.softmax(np.log(self.failures.weight) + log_ratio)
        return self.atlas.missed_share(replace(self.failures, weight=weight), self.frame.whiten(failure_position))

    def _limit_state(self, white: Array) -> Array:
        assert self.target.log_density is not None
        position = self.frame.colour(white)
        return measure(self.target, position, self.target.log_density(position) > -np.inf)

    def _limit_gradient(self, white: Array) -> Array:
        assert self.target.limit_gradient is not None
        return self.frame.pull_back(self.target.limit_gradient(self.frame.colour(white)))
