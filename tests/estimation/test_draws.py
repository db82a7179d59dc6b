"""The weighted sample's means and their errors, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from exactness import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy_targets import counted_event, normal_settings
from scipy import stats

from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.estimate import complete
from pymc_subset.estimation.subset import run_subset
from pymc_subset.kernels.target import Target

MEAN_BEYOND_3 = stats.norm.pdf(3) / stats.norm.sf(3)


def shifted(count, rng):
    """Importance draws of a standard normal, from a normal about 3. They fail beyond that."""
    x = rng.normal(3, 1, count)
    return Draws.independent(x[:, None], 3 - x, np.exp(4.5 - 3 * x) / count)


def mean_given_failure(draws):
    failed = draws.value <= 0
    return draws.mean(failed * draws.position[:, 0], failed)


def test_a_mean_of_importance_draws_has_an_honest_error():
    means, errors = np.transpose([mean_given_failure(shifted(400, np.random.default_rng(seed))) for seed in range(300)])
    assert_close(means, errors, MEAN_BEYOND_3)
    # A standard deviation of 300 values has a relative error of 4%.
    assert means.std() / errors.mean() == pytest.approx(1, abs=4 * 0.04)


def test_a_mean_of_the_draws_of_levels():
    event = counted_event(Target(1, lambda x: 3 - x[:, 0]))
    found = [complete(run_subset(event, normal_settings(1), np.random.default_rng(seed))) for seed in range(20)]
    assert_close(*np.transpose([mean_given_failure(each.sample()) for each in found]), MEAN_BEYOND_3)
    for each in found:
        assert each.sample().mass == pytest.approx(1)
        assert each.sample().failures(0).mass == pytest.approx(each.probability.value)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(20, 60), st.integers(2, 5), st.integers(0, 99))
def test_copies_in_one_family_add_no_precision_and_independent_samples_do(count, copies, seed):
    draws = shifted(count, np.random.default_rng(seed))
    mean, error = mean_given_failure(draws)
    assert mean_given_failure(draws[np.arange(count).repeat(copies)]) == pytest.approx((mean, error))
    assert mean_given_failure(Draws.joined([draws] * copies))[1] < error / copies**0.5
    assert mean_given_failure(replace(draws, design_effect=4))[1] == pytest.approx(2 * error)


def test_one_family_has_no_error_bar():
    draws = replace(shifted(50, np.random.default_rng(0)), family=np.zeros(50, int))
    assert np.isnan(mean_given_failure(draws)[1])
