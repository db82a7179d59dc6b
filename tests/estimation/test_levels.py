"""The level loop and its error bar, on NumPy targets."""

import numpy as np
import pytest
from exactness import assert_right
from hypothesis import given, settings
from hypothesis import strategies as st
from normal_problems import QUADRATIC_PF, WAVY_PF, linear, quadratic, wavy
from numpy_targets import counted_event
from scipy import stats

from pymc_subset.estimation.estimate import complete
from pymc_subset.estimation.levels import Start, independent_start, next_threshold, spread_evenly
from pymc_subset.estimation.subset import SubsetSettings, run_subset
from pymc_subset.estimation.variance import Probability
from pymc_subset.kernels.settings import BBHMC, CWMH, RSHMC, AdaptiveCS
from pymc_subset.kernels.target import Target

quick = settings(max_examples=60, deadline=None, derandomize=True)


def estimates(limit_state, dim, runs, kernel=None, start=None, **options):
    def draw_start(count, rng):
        return independent_start(rng.standard_normal((count, dim)))

    event, settings = (
        counted_event(Target(dim, limit_state)),
        SubsetSettings(kernel or RSHMC(), start or draw_start, **options),
    )
    return [complete(run_subset(event, settings, np.random.default_rng(seed))).probability for seed in range(runs)]


@pytest.mark.parametrize("kernel", [RSHMC(), RSHMC(persistence=0.5), CWMH(), AdaptiveCS()], ids=repr)
def test_the_linear_problem(kernel):
    assert_right(estimates(lambda u: linear(u, 10), 10, 150, kernel), stats.norm.sf(4))


def test_the_error_bar_counts_correlation_between_levels():
    found = estimates(lambda u: quadratic(u, 4, -10), 4, 300)
    assert_right(found, QUADRATIC_PF[-10])
    # Au and Beck's figure is about 0.39 here, and the truth 0.62.
    assert np.sqrt(np.mean([each.cov**2 for each in found])) > 0.45


def test_exact_bounces_off_a_wavy_wall():
    assert_right(estimates(wavy, 2, 60, BBHMC()), WAVY_PF)


@pytest.mark.parametrize("step", [0.1, 0.5, 1.0])
def test_ties_do_not_bias_the_estimate(step):
    assert_right(estimates(lambda u: np.ceil(linear(u, 2, 3.0) / step), 2, 200), stats.norm.sf(3))


@pytest.mark.parametrize("draws, p0", [(333, 0.1), (500, 0.23), (400, 0.7), (1000, 0.013)])
def test_any_number_of_seeds(draws, p0):
    assert_right(estimates(lambda u: linear(u, 2, 2.8), 2, 150, draws=draws, p0=p0), stats.norm.sf(2.8))


def test_a_correlated_level_0_widens_the_error_bar():
    def copies(count, rng):
        position = np.repeat(rng.standard_normal((count // 10, 1, 2)), 10, axis=1)
        return Start(position, np.repeat(np.arange(count // 10)[:, None], 10, axis=1))

    found = estimates(lambda u: linear(u, 2, 0.5), 2, 200, start=copies)
    assert_right(found, stats.norm.sf(0.5))
    assert np.mean([each.cov for each in found]) == pytest.approx(np.sqrt((1 / stats.norm.sf(0.5) - 1) / 100), rel=0.05)


@quick
@given(draws=st.integers(10, 60), p0=st.floats(0.1, 0.9), beta=st.floats(-4, 3), step=st.floats(0.01, 2))
def test_any_run_gives_an_ordered_interval(draws, p0, beta, step):
    (found,) = estimates(lambda u: np.round(linear(u, 2, beta) / step), 2, 1, draws=draws, p0=p0)
    low, high = found.interval(0.95)
    assert found.cov >= 0
    assert 0 <= low <= high <= 1
    assert found.misses or low <= found.value <= high


@quick
@given(values=st.lists(st.integers(-2, 9), min_size=2, max_size=50), p0=st.floats(0.01, 0.99))
def test_a_threshold_is_the_goal_or_makes_progress(values, p0):
    values = np.array(values, float)
    threshold = next_threshold(values, p0, 0.0)
    assert threshold == 0 or (threshold > 0 and 0 < (values <= threshold).sum() < len(values))


@quick
@given(available=st.integers(1, 200), wanted=st.integers(1, 200))
def test_seeds_are_used_evenly(available, wanted):
    uses = np.bincount(spread_evenly(available, wanted, np.random.default_rng(0)), minlength=available)
    assert (len(uses), uses.sum()) == (available, wanted)
    assert np.ptp(uses) <= 1


def test_the_interval_of_a_rare_event_is_students_on_the_logarithm():
    reach = stats.t.ppf(0.975, 6) * np.sqrt(np.log(1 + 0.4**2))
    assert Probability(1e-9, 0.4, 6).interval(0.95) == pytest.approx(1e-9 * np.exp([-reach, reach]), rel=1e-6, abs=0)
