"""The shared statistical checks pass right answers and fail wrong ones."""

import numpy as np
import pytest
from exactness import assert_close, assert_right
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_subset.estimation.variance import Probability

EXACT = 1e-9


def stated(ratios, cov=0.05, dof=30):
    covs = np.broadcast_to(cov, len(ratios))
    return [Probability(EXACT * ratio, own, dof) for ratio, own in zip(ratios, covs, strict=True)]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 200), st.floats(0.01, 0.5), st.integers(0, 999))
def test_honest_runs_pass(count, cov, seed):
    rng, spread = np.random.default_rng(seed), np.sqrt(np.log1p(cov**2))
    assert_right(stated(rng.lognormal(-(spread**2) / 2, spread, count), cov), EXACT)
    assert_close(rng.normal(3, cov, count), cov, 3)


WRONG = {
    "one of two is a million times high": stated([1, 1e6]),
    "three of ten are a million times high": stated([1] * 7 + [1e6] * 3),
    "one of a hundred is a million times low": stated([1] * 99 + [1e-6], 0.3),
    "the same, with two degrees of freedom": stated([1] * 99 + [1e-6], 0.3, dof=2),
    "one of a hundred is seven errors low": stated([1] * 99 + [0.7], dof=1000),
    "all are one error high": stated([1.05] * 40),
    "one huge error bar hides a bias": stated([1.08] * 40, [0.05] * 39 + [9]),
    "the error bars are a third of the scatter": stated([0.86, 1.14] * 10),
    "a run has no answer": stated([1, np.nan]),
    "there are no runs": [],
}


@pytest.mark.parametrize("fault", WRONG)
def test_wrong_runs_fail(fault):
    with pytest.raises(AssertionError):
        assert_right(WRONG[fault], EXACT)


@pytest.mark.parametrize("values", [[0, 1e6], [-9, 9], [1.0] * 40, [0, np.nan], []])
def test_wrong_values_fail(values):
    with pytest.raises(AssertionError):
        assert_close(values, 1.0, 0.0)
