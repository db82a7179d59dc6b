import pytest

from pymc_subset.estimation import precision
from pymc_subset.estimation.budget import OutOfBudget


@pytest.fixture
def pooling_alone(monkeypatch):
    """`target_cov` goes straight from the levels to pooled runs, as when importance sampling runs out of calls."""

    def give_up(*arguments):
        raise OutOfBudget

    monkeypatch.setattr(precision, "_sample", give_up)
