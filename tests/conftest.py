import gc

import pytest
from exactness import IN_FULL

from pymc_subset.estimation import precision
from pymc_subset.estimation.budget import OutOfBudget


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if IN_FULL or not item.get_closest_marker("long")]


def pytest_collection_finish():
    """The collector need not walk the imported libraries again and again."""
    gc.freeze()


@pytest.fixture
def pooling_alone(monkeypatch):
    """`target_cov` goes straight from the levels to pooled runs, as when importance sampling runs out of calls."""

    def give_up(*arguments):
        raise OutOfBudget

    monkeypatch.setattr(precision, "_sample", give_up)
