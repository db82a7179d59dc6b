"""The importance of inputs."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_subset as pms
from pymc_subset.analysis.shares import importance

ALPHA = np.array([0.8, -0.5, 0.11**0.5, 0])


def with_data(x):
    pm.Normal("test", x[0], 1, observed=0.0)
    return 3 - (2**0.5 * x[0] + x[1]) / 2**0.5


CASES = {
    "plane": (lambda x: 4 - x @ ALPHA, ALPHA**2),
    "plane through the origin": (lambda x: x @ ALPHA, ALPHA**2),
    "both tails": (lambda x: 3.5 - abs(x[1]), [0, 1, 0, 0]),
    "saddle": (lambda x: 6 - x[0] * x[2], [0.5, 0, 0.5, 0]),
    "two regions": (lambda x: (x[0] > 3.5) | (x[3] < -3.5), [0.5, 0, 0, 0.5]),
    "plane in a posterior": (with_data, [0.5, 0.5, 0, 0]),
}


@pytest.mark.parametrize("name", CASES)
def test_shares_are_alpha_squared_and_see_every_region(name):
    limit_state, exact = CASES[name]
    with pm.Model():
        table = pms.failure_probability(limit_state(pm.Normal("x", shape=4)), random_seed=1, progressbar=False)
    share, error = table.sensitivity()[["importance", "importance_se"]].to_numpy().T
    assert share.sum() == pytest.approx(1)
    assert (np.abs(share - exact) <= 4 * error + 0.005).all()
    assert error.max() < 0.07


def test_many_idle_inputs_do_not_dilute_the_others():
    with pm.Model():
        x = pm.Normal("x", shape=200)
        result = pms.failure_probability(3.5 - 0.8 * x[0] - 0.6 * x[1], random_seed=1, progressbar=False)
    top = result.sensitivity().iloc[:2]
    assert (np.abs(top["importance"] - [0.64, 0.36]) < 4 * top["importance_se"]).all()


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.tuples(st.floats(-0.01, 9), st.floats(0.01, 1), st.floats(-1, 9), st.floats(0.01, 1)), max_size=6))
def test_any_changes_give_shares(rows):
    share, _ = importance(np.array([(1.0, 0.1, 0.0, 0.1), *rows]))
    assert share.min() >= 0
    assert share.sum() == pytest.approx(1)
