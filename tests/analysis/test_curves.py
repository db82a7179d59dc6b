"""The exceedance curve, its band and its inverse, against closed forms."""

import math
import warnings

import numpy as np
import pymc as pm
import pytest
from exactness import RUN_LIMIT, assert_close, assert_mean, seeds
from scipy import stats

import pymc_subset as pms

QUIET = {"progressbar": False}
ONE_ERROR = 1 - 2 * stats.norm.sf(1)


def simulation(limit_state, **settings):
    with pm.Model():
        return pms.SubsetSimulation(limit_state(pm.Normal("x"), pm.Normal("y")), **settings)


@pytest.fixture(scope="module")
def linear():
    return simulation(lambda x, y: 3.5 - 0.6 * x - 0.8 * y)


def check_runs(results, values, exact):
    """The mean is right, the band covers, and each curve is monotone and passes through its own estimate."""
    ratios, errors, covered = [], [], []
    for result in results:
        assert result.exceedance(result.threshold) == result.pf
        assert result.exceedance_interval(result.threshold, 0.9) == pytest.approx(
            result.interval(0.9), rel=1e-12, abs=0
        )
        assert np.all(np.diff(result.exceedance(np.linspace(values[0], values[-1], 2000))) >= 0)
        low, high = result.exceedance_interval(values)
        ratios.append(result.exceedance(values) / exact)
        errors.append(np.log(np.divide(*result.exceedance_interval(values, ONE_ERROR)[::-1])) / 2)
        covered.append((low <= exact) & (exact <= high))
    runs = len(ratios)
    assert_mean(ratios, errors, 1.0)
    assert np.all(np.abs(np.log(ratios)) < RUN_LIMIT * np.array(errors))
    error = math.sqrt(0.95 * 0.05 / runs)
    assert np.all(np.mean(covered, axis=0) > 0.95 - 4 * error)
    assert 0.95 - 2 * error < np.mean(covered) < 0.995


def test_one_run(linear):
    values = np.array([-0.1, 0.2, 0.7, 1.5, 2.5, 3.5, 5])
    check_runs((linear.run(random_seed=seed, **QUIET) for seed in seeds(100)), values, stats.norm.cdf(values - 3.5))


def test_importance_draws_where_the_levels_went_the_wrong_way():
    # The levels follow the gentle slope in x, but the failures lie beyond the cliff in y.
    misled = simulation(lambda x, y: pm.math.minimum(5.5 - x, 10 * (4 - y)))
    with warnings.catch_warnings(action="ignore"):
        results = [misled.run(random_seed=seed, target_cov=0.1, **QUIET) for seed in range(40)]
    assert {result.estimator for result in results} == {"importance"}
    assert np.median([result.summary()["probability"].iloc[-1] / result.pf for result in results]) < 0.1
    values = np.array([-1, 0.3, 0.8, 2.5, 4, 5])
    check_runs(results, values, 1 - stats.norm.cdf(5.5 - values) * stats.norm.cdf(4 - values / 10))


def test_pooled_runs(pooling_alone):
    with pm.Model():
        x = pm.Normal("x")
        pm.Normal("test", x, 1, observed=2.0)
        updated = pms.SubsetSimulation(3 - x, draws=500)
    results = [updated.run(random_seed=seed, start="bus", target_cov=0.12, **QUIET) for seed in seeds(30)]
    assert {result.estimator for result in results} == {"pooled"}
    values = np.array([-0.1, 0.3, 0.8, 1.5, 2.5])
    check_runs(results, values, stats.norm.cdf(values, 2, math.sqrt(0.5)))
    # All runs count, and not only the first.
    scatter = np.std([result.exceedance(results[0].thresholds[0]) for result in results])
    assert scatter < math.sqrt(0.1 * 0.9 / 500)


def test_a_stepped_output_gives_a_stepped_curve():
    stepped = simulation(lambda x, y: pm.math.ceil(2 * (3 - x)))
    values = np.array([0, 0.9, 1, 2.5, 4, 7])
    results = [stepped.run(random_seed=seed, **QUIET) for seed in seeds(60)]
    check_runs(results, values, stats.norm.cdf(np.floor(values) / 2 - 3))
    assert results[0].quantile(0.01) == 2


def test_quantile_inverts_exceedance(linear):
    result = linear.run(random_seed=1, **QUIET)
    probs = np.geomspace(result.pf, 1, 50)
    values = result.quantile(probs)
    assert np.all(result.exceedance(values) >= probs * (1 - 1e-9))
    assert np.all(result.exceedance(np.nextafter(values, -np.inf)) < probs)


@pytest.mark.parametrize("target_cov", [None, 0.1])
def test_running_down_to_a_probability(linear, target_cov):
    runs = [linear.run(random_seed=seed, down_to=1e-6, target_cov=target_cov, **QUIET) for seed in range(12)]
    found = [result.quantile(1e-6) for result in runs]
    exact = stats.norm.ppf(1e-6)
    assert_close(found, [result.cov * 1e-6 / stats.norm.pdf(exact) for result in runs], 3.5 + exact)


def test_shapes_follow_the_argument(linear):
    result = linear.run(random_seed=1, **QUIET)
    assert {type(x) for x in (result.exceedance(1), result.quantile(0.1), *result.exceedance_interval(1))} == {float}
    for shape in [(0,), (1,), (2, 3)]:
        halves = np.full(shape, 0.5)
        answers = result.exceedance(halves), result.quantile(halves), *result.exceedance_interval(halves)
        assert {answer.shape for answer in answers} == {shape}


def test_nothing_is_extrapolated(linear):
    result = linear.run(random_seed=1, **QUIET)
    with pytest.warns(UserWarning, match=r"values from -0\.\d+ to \d"):
        assert np.isnan(result.exceedance([-3, 1, 30])).tolist() == [True, False, True]
    with pytest.warns(UserWarning, match="lower threshold"):
        assert np.isnan(result.exceedance_interval(-3)).all()
    with pytest.warns(UserWarning, match=r"down_to=1e-09"):
        assert math.isnan(result.quantile(1e-9))


def test_the_curve_is_there_as_far_as_it_goes_when_no_failure_was_reached():
    with pytest.warns(UserWarning, match="No failure"):
        result = simulation(lambda x, y: 8 - x, max_levels=3).run(random_seed=1, **QUIET)
    low, high = result.exceedance_interval(5.5, 0.9999)
    assert low < stats.norm.cdf(-2.5) < high
    with pytest.warns(UserWarning, match="NaN"):
        assert math.isnan(result.exceedance(0))


@pytest.mark.parametrize("bad", [math.nan, "1", None, [1, "a"]])
def test_what_is_not_a_number_is_refused(linear, bad):
    with pytest.raises(ValueError, match="must be a number"):
        linear.run(random_seed=1, **QUIET).exceedance(bad)


@pytest.mark.parametrize("bad", [0, -0.1, 95, [0.5, 2]])
def test_what_is_not_a_probability_is_refused(linear, bad):
    with pytest.raises(ValueError, match="above 0 and at most 1"):
        linear.run(random_seed=1, **QUIET).quantile(bad)
