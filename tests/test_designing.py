"""Design to a target."""

import math

import pymc as pm
import pytest
from scipy import stats

import pymc_subset as pms

QUIET = {"random_seed": 1, "progressbar": False}
SPREAD = math.hypot(0.1, 0.2)


@pytest.fixture
def margin():
    with pm.Model() as model:
        area = pm.Data("area", 1.5)
        yield area * pm.LogNormal("r", 0, 0.1) - pm.LogNormal("s", 0, 0.2)
    assert model["area"].get_value() == 1.5


def assert_meets(found, exact):
    low, high = found.interval(0.9999)
    assert found.converged
    assert low < exact < high


def test_the_value_meets_the_target_at_a_few_answers_cost(margin):
    found = pms.design(margin, "area", bounds=(0.1, 100), beta=3.5, wrt="area", **QUIET)
    assert_meets(found, math.exp(3.5 * SPREAD))
    assert found.interval()[1] / found.value < 1.01
    assert found.result.beta == pytest.approx(3.5, abs=0.06)
    assert list(found.result.derivatives().index) == ["area"]
    assert found.result.n_evals < found.n_evals < 6 * found.result.n_evals


def test_a_parameter_without_a_derivative_and_a_falling_beta():
    with pm.Model():
        g = 4 - pm.Normal("x") - 2 * pm.Bernoulli("k", pm.Data("p", 0.5))
        found = pms.design(g, "p", bounds=(0.01, 0.9), pf=3e-3, **QUIET)
    assert_meets(found, (3e-3 - stats.norm.sf(4)) / (stats.norm.sf(2) - stats.norm.sf(4)))


def test_a_measured_value():
    with pm.Model():
        strength = pm.Normal("strength", 10, 1)
        pm.Normal("test", strength, 1, observed=pm.Data("seen", 9.0))
        found = pms.design(strength - pm.Normal("load", 6, 0.5), "seen", bounds=(5, 11), beta=3, **QUIET)
    assert_meets(found, 2 * (6 + 3 * 0.75**0.5) - 10)


@pytest.mark.parametrize(("bounds", "nearer", "words"), [((1, 1.8), 1.8, "less safe"), ((3, 9), 3, "all safer")])
def test_a_target_out_of_reach_is_told(margin, bounds, nearer, words):
    with pytest.warns(UserWarning, match=f"{words}.*Widen the bounds"):
        found = pms.design(margin, "area", bounds=bounds, beta=3.5, **QUIET)
    assert (found.converged, found.value) == (False, nearer)
    assert math.isnan(found.interval()[0])


def test_the_budget_holds_for_the_whole_search(margin):
    with pytest.warns(UserWarning, match="max_evals"):
        found = pms.design(margin, "area", bounds=(1, 4), beta=3.5, max_evals=9000, method="sampling", **QUIET)
    assert not found.converged
    assert found.n_evals + found.n_grad_evals <= 9000


def test_few_calls_go_to_surrogates(margin):
    found = pms.design(margin, "area", bounds=(1, 4), beta=3.5, max_evals=2000, **QUIET)
    assert_meets(found, math.exp(3.5 * SPREAD))
    assert found.result.estimator == "surrogate"
    assert found.n_evals + found.n_grad_evals <= 2000


def test_an_error_names_the_value_and_restores_the_data(margin):
    with pytest.raises(ValueError, match="NaN") as caught:
        pms.design(margin + pm.math.sqrt(2 - pm.modelcontext(None)["area"]), "area", bounds=(1, 4), beta=3, **QUIET)
    assert "'area' to 4" in caught.value.__notes__[-1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either beta or pf"),
        ({"beta": 3, "pf": 0.1}, "either beta or pf"),
        ({"pf": 2}, "pf"),
        ({"beta": 3, "bounds": (2, 1)}, "upper bound"),
        ({"beta": 3, "down_to": 0.1}, "no down_to"),
    ],
)
def test_bad_input_is_refused(margin, options, words):
    with pytest.raises(ValueError, match=words):
        pms.design(margin, "area", **{"bounds": (1, 4)} | options)
