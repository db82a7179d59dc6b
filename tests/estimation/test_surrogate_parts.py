"""The Gaussian process, the classifier and the correction, each by itself."""

import numpy as np
import pytest
from exactness import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from pymc_subset.estimation.surrogates import gaussian_process
from pymc_subset.estimation.surrogates.classifier import Classifier
from pymc_subset.estimation.surrogates.correction import Correction
from pymc_subset.estimation.surrogates.metamodel import Prediction
from pymc_subset.estimation.surrogates.population import Population


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(1, 3), st.integers(0, 99))
def test_the_gradient_of_the_likelihood(dim, columns, seed):
    rng = np.random.default_rng(seed)
    inputs, values = rng.normal(size=(12, dim)), rng.normal(size=(12, columns))
    vector = rng.normal(0, 0.5, dim + dim * min(2, dim - 1) + 4)

    def cost(vector):
        return gaussian_process._negative_log_likelihood(gaussian_process._Parameters(vector, dim), inputs, values)

    assert cost(vector)[1] == pytest.approx(optimize.approx_fprime(vector, lambda x: cost(x)[0], 1e-7), abs=1e-3)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_a_ridge_across_the_axes_is_learnt_in_any_unit(unit):
    def f(u):
        return unit * (3 - np.exp(np.sin(u.sum(axis=1, keepdims=True) / 2)))

    seen, fresh = np.split(np.random.default_rng(0).normal(size=(260, 4)), [60])
    process = gaussian_process.GaussianProcess(4, np.array([unit]))
    process.fit(seen, f(seen))
    mean, sd = process.predict(fresh)
    assert np.median(np.abs(process.unwarp(mean) - f(fresh))) < 0.01 * unit
    assert np.mean(np.abs(process.warp(f(fresh)) - mean) < 3 * sd) > 0.9


def test_the_classifier_is_sure_only_away_from_the_boundary():
    inputs = np.random.default_rng(0).normal(0, 2, (80, 2))
    inside, edge, outside = Classifier(inputs, inputs[:, 0] < 2).score(np.array([[0.0, 0], [2, 0], [4, 0]]))
    assert inside > 4 and abs(edge) < 3 and outside < -3


@pytest.mark.parametrize("boundary", [2.85, 3.1])
def test_the_correction_is_unbiased_for_a_surrogate_that_is_sure_and_wrong(boundary):
    rng, u = np.random.default_rng(0), np.linspace(0, 7, 5001)
    log_weight = stats.norm.logpdf(u) + np.log(u[1])
    population = Population.of(u[:, None], np.exp(log_weight), Prediction(3 - u, (3 - u) / 0.01, (3 - u) / 0.01))
    factors, covs = np.empty((2, 200))
    for run in range(200):
        correction = Correction()
        drawn = correction.draw(population, 60, rng)
        correction.record(drawn[:, 0] >= boundary, np.full(60, (boundary - 3) / 0.01))
        factors[run], covs[run] = correction.factor, correction.cov
    exact = population.weight[u >= boundary].sum() / population.pf
    assert_close(factors, factors * covs, exact)
    assert np.mean(np.abs(factors / exact - 1) < 2 * covs) > 0.9


def test_a_surrogate_with_next_to_no_failure_gives_a_finite_error():
    u = np.array([0.0, 1.0, 30.0])
    score = np.array([1.0, 1.0, -1.0])
    population, correction = (
        Population.of(u[:, None], np.exp(-(u**2) / 2), Prediction(score, score, score)),
        Correction(),
    )
    with np.errstate(over="raise"):
        correction.draw(population, 8, np.random.default_rng(0))
        correction.record(np.ones(8, bool), np.zeros(8))
        assert 1 < population.own_cov**2 < np.inf and 0 < correction.cov**2 < np.inf


def test_errors_that_dwarf_the_surrogates_own_give_a_large_but_finite_error():
    score = np.array([-1.0, 1.0, 1.0, 1.0, 36.0])
    population = Population.of(score[:, None], np.array([1e-9] * 4 + [1.0]), Prediction(score, score, score))
    correction = Correction()
    drawn = correction.draw(population, 16, np.random.default_rng(0))
    correction.record(drawn[:, 0] < 0, np.full(16, 30.0))
    assert 1 < correction.cov < 1e30
