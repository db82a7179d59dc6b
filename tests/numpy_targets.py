"""Estimators on NumPy targets, without a model."""

from dataclasses import replace

from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.estimate import RareEvent


def counted_event(target):
    """The event that the limit state is at most zero, with its calls counted."""
    budget = Budget()

    def limit_state(position):
        budget.charge(len(position))
        return target.limit_state(position)

    return RareEvent(replace(target, limit_state=limit_state), 0.0, budget)
