"""The parts that serve many inputs without a gradient: regression, cut sets and levels on a small budget."""

import numpy as np
import pymc as pm
import pytest
from exactness import assert_right
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_subset as pms
from pymc_subset.estimation.proposals.stepwise import CutSets
from pymc_subset.estimation.surrogates.ridge import Ridge
from pymc_subset.estimation.surrogates.trend import TrendRegression

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = settings(max_examples=25, derandomize=True, deadline=None, database=None)


@QUICK
@given(st.integers(5, 20), st.integers(1, 30), st.floats(0.1, 100))
def test_leave_one_out_errors_are_those_of_refits(rows, inputs, signal):
    rng = np.random.default_rng(rows * inputs)
    features, values = rng.standard_normal((rows, inputs)), rng.standard_normal((rows, 2))
    prior, weight = rng.uniform(0.5, 2, inputs), rng.uniform(0.5, 2, rows)
    slopes, intercepts = Ridge(features[1:], prior, weight[1:]).coefficients(values[1:], signal)
    error = Ridge(features, prior, weight).left_out(values, signal)[0]
    np.testing.assert_allclose(error, values[0] - features[0] @ slopes - intercepts, atol=1e-6)


def test_a_trend_learns_a_kink_in_one_of_many_directions_and_has_its_gradient():
    def response(rows):
        return rows[:, :1] + np.abs(rows.sum(axis=1, keepdims=True)) / 30**0.5

    known, new = np.random.default_rng(0).standard_normal((2, 600, 30))
    (trend := TrendRegression(30)).fit(known, response(known), None, True)

    def predict(rows):
        return trend.unwarp(trend.mean(rows, None))

    # No linear trend leaves less than the 0.6 by which the absolute value scatters.
    assert np.std(predict(new) - response(new)) < 0.2
    differences = (predict(new[:1] + 1e-6 * np.eye(30)) - predict(new[:1])).T / 1e-6
    np.testing.assert_allclose(trend.pull_back(new[:1], predict(new[:1]), np.ones((1, 1))), differences, atol=1e-4)


def test_draws_given_a_cut_set_measure_their_union():
    rng, limit = np.random.default_rng(0), np.array([1.0, -1.5, 0.5, np.nan])
    cut_sets = CutSets(limit, np.array([[1, 1, 0, 0], [1, 0, 1, 0]], bool))
    weight = np.exp(-cut_sets.log_ratio(cut_sets.transform(rng.standard_normal((4000, 4)), rng)))
    a, b, c = stats.norm.sf(np.abs(limit[:3]))
    assert abs(weight.mean() - a * (b + c - b * c)) < 4 * weight.std() / 4000**0.5 < 0.02 * weight.mean()


def test_a_system_of_unlike_parts_is_measured_by_its_cut_sets():
    chance = np.geomspace(0.003, 0.05, 30).reshape(3, 10).T
    with pm.Model():
        solver = pms.simulator(lambda broken: 1.0 * broken.all(axis=2).any(axis=1), vectorized=True)
        event = solver(pm.Bernoulli("broken", chance)) > 0.5
        results = [pms.failure_probability(event, random_seed=seed, progressbar=False) for seed in range(2)]
    assert_right(results, 1 - np.prod(1 - chance.prod(axis=1)))
    assert all(each.converged and each.n_evals < 10_000 for each in results)


def test_a_plane_through_the_levels_values_spares_the_differences():
    with pm.Model():
        solver = pms.simulator(lambda u: np.exp(u.sum(axis=1) / 30 + np.square(u).sum(axis=1) / 3000), vectorized=True)
        result = pms.failure_probability(solver(pm.Normal("u", shape=150)) > 5, random_seed=0, progressbar=False)
    # The exponent is a noncentral chi-square, shifted and scaled.
    assert_right([result], stats.ncx2.sf(3000 * np.log(5) + 150 * 50**2, 150, 150 * 50**2))
    assert result.converged and result.n_evals < 10_000


@pytest.mark.parametrize("max_evals", [100, 700, 2500])
def test_levels_are_sized_to_a_small_budget(max_evals):
    with pm.Model():
        g = 4 - pm.Normal("u", shape=50).sum() / 50**0.5
        result = pms.failure_probability(g, max_evals=max_evals, method="sampling", random_seed=0, progressbar=False)
    low, high = result.interval(0.999)
    assert result.pf > 0 and low < stats.norm.sf(4) < high and not result.converged
    assert 0.7 * max_evals < result.n_evals <= max_evals
