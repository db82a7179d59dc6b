"""Estimators on NumPy targets, without a model."""

from dataclasses import replace

from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.estimate import RareEvent
from pymc_subset.estimation.levels import independent_start
from pymc_subset.estimation.subset import SubsetSettings
from pymc_subset.kernels.settings import RSHMC


def counted_event(target):
    """The event that the limit state is at most zero, with its calls counted."""
    budget = Budget()

    def limit_state(position):
        budget.charge(len(position))
        return target.limit_state(position)

    return RareEvent(replace(target, limit_state=limit_state), 0.0, budget)


def normal_settings(dim):
    """For levels that start from standard normals."""
    return SubsetSettings(RSHMC(), lambda count, rng: independent_start(rng.standard_normal((count, dim))))
