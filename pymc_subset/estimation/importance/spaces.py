"""Standard coordinates, in which the search and importance sampling work. Standard normal space needs no change."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.estimate import RareEvent
from pymc_subset.estimation.importance.sample import ImportanceSample
from pymc_subset.estimation.variance import Probability
from pymc_subset.estimation.weighted_points import Points
from pymc_subset.kernels.target import Array

# The most independent draws that a space's own error is worth, with a limit on the run and without one.
_DRAWS_UNDER_A_LIMIT, _DRAWS = 1e6, 1e8


def finest_cov(budget: Budget) -> float:
    """The c.o.v. under which a space is not refined, as its likelihood calls count in no budget."""
    return min(max(budget.left(), 400), _DRAWS_UNDER_A_LIMIT if budget.is_limited else _DRAWS) ** -0.5


class StandardSpace:
    """``event`` is the user's, in coordinates where its density is normalised and about standard normal."""

    is_normalised = True
    own_cov = 0.0
    """The part of the error that no more importance draws can reduce."""
    most_variance = math.inf
    """The relative variance of a weight beyond which another space is the better choice."""

    def __init__(self, event: RareEvent) -> None:
        self.event = event

    def standardise(self, position: Array) -> Array:
        return position

    def restore(self, standard: Array) -> Array:
        return standard

    def points(self, points: Points) -> Points:
        """Points of the original coordinates in these, with the density there."""
        position = self.standardise(points.position)
        return replace(points, position=position, log_ratio=self.event.target.log_ratio(position))

    def sample_cov(self, target_cov: float) -> float:
        """The c.o.v. that is left for the importance sample, beside the error of the space itself."""
        return target_cov

    def probability(self, sample: ImportanceSample) -> Probability:
        return sample.probability()

    def reweighted(self, failures: Points) -> Points:
        """Failures that were weighted for ``event``, with weights in proportion under the true density."""
        return failures

    def restored(self, points: Points) -> Points:
        return replace(points, position=self.restore(points.position), log_ratio=np.zeros(len(points)))
