"""Standard coordinates, in which the search, importance sampling and the surrogates work."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.estimate import RareEvent
from pymc_subset.estimation.importance.sample import ImportanceSample
from pymc_subset.estimation.variance import Probability, with_error
from pymc_subset.kernels.target import Array

# The most independent draws that the coordinates' own error is worth, with a limit on the run and without one.
_DRAWS_UNDER_A_LIMIT, _DRAWS = 1e6, 1e8


def finest_cov(budget: Budget) -> float:
    """The c.o.v. under which coordinates are not refined, as their likelihood calls count in no budget."""
    return min(max(budget.left(), 400), _DRAWS_UNDER_A_LIMIT if budget.is_limited else _DRAWS) ** -0.5


class Coordinates:
    """``event`` is the user's, in coordinates where its density is normalised and about standard normal.

    This class is the choice for standard normal space, where nothing needs to change. Its subclasses serve posteriors.
    """

    is_normalised = True
    own_cov = 0.0
    """The part of the error that no more importance draws can reduce."""
    least_draws = 900
    """However even the weights look, fewer could miss a part of the failures that matters at the usual target."""
    most_variance = math.inf
    """The relative variance of a weight beyond which other coordinates are the better choice."""

    def __init__(self, event: RareEvent) -> None:
        self.event = event

    def standardise(self, position: Array) -> Array:
        return position

    def restore(self, standard: Array) -> Array:
        return standard

    def pull_back(self, gradient: Array) -> Array:
        """Gradients by the original coordinates, as those by these."""
        return gradient

    def push_forward(self, gradient: Array) -> Array:
        """The inverse of `pull_back`."""
        return gradient

    def standardised(self, draws: Draws) -> Draws:
        """Draws of the original coordinates in these, with the density there."""
        position = self.standardise(draws.position)
        return replace(draws, position=position, log_ratio=self.event.target.log_ratio(position))

    def restored(self, draws: Draws) -> Draws:
        return replace(draws, position=self.restore(draws.position), log_ratio=np.zeros(len(draws)))

    def sample_cov(self, target_cov: float) -> float:
        """The c.o.v. that is left for the importance sample, beside the coordinates' own."""
        return math.sqrt(max(target_cov**2 - self.own_cov**2, target_cov**2 / 2))

    def with_own_error(self, found: Probability) -> Probability:
        return with_error(found, self.own_cov, math.inf) if self.own_cov else found

    def result(self, sample: ImportanceSample) -> tuple[Probability, Draws]:
        """A sample's estimate with all its errors, and its draws in the original coordinates."""
        return self.with_own_error(sample.sums.probability()), self.restored(sample.draws())

    def reweighted(self, failures: Draws) -> Draws:
        """Failures that were weighted for ``event``, with weights in proportion under the true density."""
        return failures
