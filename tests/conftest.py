import gc

import pytest
from exactness import IN_FULL

from pymc_subset.estimation import plan


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if IN_FULL or not item.get_closest_marker("long")]


def pytest_collection_finish():
    """The collector need not walk the imported libraries again and again."""
    gc.freeze()


@pytest.fixture
def without_routes(monkeypatch):
    """Takes the routes with these names out of the plan, which forces those that follow them."""
    return lambda *names: monkeypatch.setattr(plan, "PLAN", [each for each in plan.PLAN if each.name not in names])


@pytest.fixture
def pooling_alone(without_routes):
    """`target_cov` goes straight from the levels to pooled runs."""
    without_routes("posterior modes", "search")
