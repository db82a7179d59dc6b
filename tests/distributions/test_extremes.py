import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from test_maps_support import PYTHON, Mapped, assert_density

import pymc_subset as pms
from pymc_subset.distributions.extremes import maximum_of, minimum_of
from pymc_subset.distributions.moments import from_moments

U = np.array([-20, -8, -2, 0.3, 2, 8, 20])


def run(event, **options):
    return pms.failure_probability(event, random_seed=0, progressbar=False, **options)


def evaluate(graph):
    return graph.eval(mode=PYTHON)


@settings(derandomize=True, deadline=None, max_examples=8)
@given(log_n=st.floats(-3, 12))
def test_gumbel_maxima_and_weibull_minima_keep_their_family(log_n):
    n, u = 10**log_n, np.array([-30, -7, 0, 7, 30.0])
    gumbel = 60 + 6 * (np.log(n) - np.log(-special.log_ndtr(u)))
    np.testing.assert_allclose(Mapped(maximum_of(None, pm.Gumbel.dist(60, 6), n))(u), gumbel, rtol=1e-10)
    weibull = 7 * (-special.log_ndtr(-u) / n) ** (1 / 3)
    np.testing.assert_allclose(Mapped(minimum_of(None, pm.Weibull.dist(3, 7), n))(u), weibull, rtol=1e-10)


def shifted(shift, size):
    return shift + pm.LogNormal.dist(0, 0.5, size=size)


BASES = {
    "gamma": (lambda: pm.Gamma.dist(2.5, 0.5), stats.gamma(2.5, scale=2)),
    "custom": (lambda: pm.CustomDist.dist(3.0, dist=shifted), stats.lognorm(0.5, 3)),
    "logcdf": (lambda: pm.CustomDist.dist(4.0, logcdf=lambda x, a: -(x**-a)), stats.invweibull(4)),
    "mirrored": (lambda: 2 - 3 * pm.Gumbel.dist(0, 1), stats.gumbel_l(2, 3)),
    "reciprocal": (lambda: 2 / pm.Gamma.dist(3, 1), stats.invgamma(3, scale=2)),
    "power": (lambda: pm.Exponential.dist(1) ** 0.25, stats.weibull_min(4)),
    "nested": (lambda: maximum_of(None, pm.Gumbel.dist(0, 1), 50), stats.gumbel_r(np.log(50))),
}


@pytest.mark.parametrize("base", BASES)
def test_extremes_match_scipy(base):
    build, frozen = BASES[base]
    largest, smallest = maximum_of(None, build(), 1e12), minimum_of(None, build(), 30.5)
    np.testing.assert_allclose(Mapped(largest)(U), frozen.isf(-np.expm1(special.log_ndtr(U) / 1e12)), rtol=1e-9)
    np.testing.assert_allclose(Mapped(smallest)(U), frozen.ppf(-np.expm1(special.log_ndtr(-U) / 30.5)), rtol=1e-9)
    assert_density(largest)
    assert_density(smallest)


def test_a_discrete_maximum():
    rv, k = maximum_of(None, pm.Poisson.dist(3), 1e9), np.arange(15, 45)
    above = -np.expm1(1e9 * np.log1p(-stats.poisson.sf(k, 3)))
    assert Mapped(rv)(U[2:-1]).tolist() == [k[above <= special.ndtr(-u)][0] for u in U[2:-1]]
    np.testing.assert_allclose(np.exp(evaluate(pm.logp(rv, k[4:]))), -np.diff(above)[3:], rtol=1e-7)
    with pm.Model():
        result = run(maximum_of("count", pm.Poisson.dist(3), 1e9) > 36)
    assert abs(result.pf / above[k == 36][0] - 1) < 4 * result.cov and result.pf < 1e-12


def test_a_censored_maximum_has_atoms():
    rv = maximum_of(None, pm.Censored.dist(pm.Normal.dist(), 0, 2), 3)
    cdf, pdf = stats.norm.cdf, stats.norm.pdf
    expected = [0, 1 / 8, 3 * cdf(1) ** 2 * pdf(1), 1 - cdf(2) ** 3]
    np.testing.assert_allclose(np.exp(evaluate(pm.logp(rv, np.array([-1, 0, 1, 2.0])))), expected)
    np.testing.assert_allclose(Mapped(rv)([-2, 0, 2]), [0, special.ndtri(0.5 ** (1 / 3)), 2])


def test_draws_and_distribution_functions():
    rv = maximum_of(None, pm.Gumbel.dist(0, 1, shape=(2, 1)), [1, 50])
    exact = stats.gumbel_r(np.log([1, 50]))
    many = cloudpickle.loads(cloudpickle.dumps(maximum_of(None, pm.Gumbel.dist(0, 1), [1, 50], shape=(2000, 2))))
    assert stats.kstest(exact.cdf(pm.draw(many, random_seed=0, mode=PYTHON)).ravel(), "uniform").pvalue > 1e-3
    assert len(np.unique(pm.draw(rv, random_seed=0, mode=PYTHON))) == 4
    x = np.array([[1.0, 2.0], [40.0, 45.0]])
    np.testing.assert_allclose(evaluate(pm.logcdf(rv, x)), exact.logcdf(x), rtol=1e-10)
    np.testing.assert_allclose(evaluate(pm.icdf(rv, x / 50)), exact.ppf(x / 50), rtol=1e-10)
    cut = pm.Truncated.dist(maximum_of(None, pm.Gumbel.dist(0, 1), 50), lower=5)
    law = stats.gumbel_r(np.log(50))
    np.testing.assert_allclose(Mapped(cut)(U[2:]), law.isf(special.ndtr(-U[2:]) * law.sf(5)), rtol=1e-10)


def test_the_density_has_its_gradient():
    x, mu, sigma, n = inputs = pt.dscalars(4)
    ours = pm.logp(maximum_of(None, pm.LogNormal.dist(mu, sigma), n), x)
    base = pm.LogNormal.dist(mu, sigma)
    theirs = pt.log(n) + (n - 1) * pm.logcdf(base, x) + pm.logp(base, x)
    function = pytensor.function(inputs, [pt.stack([y, *pt.grad(y, inputs)]) for y in (ours, theirs)], mode=PYTHON)
    for point in ([3, 0, 0.5, 20], [1e-3, 1, 2, 0.5]):
        np.testing.assert_allclose(*function(*np.array(point, float)), rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_it_works_in_pm_sample():
    seen = 4 + np.log(20) + np.array([-0.5, 0.2, 1.0, 2.1])
    with pm.Model():
        mu = pm.Normal("mu", 4, 1)
        maximum_of("seen", pm.Gumbel.dist(mu, 1), 20, observed=seen)
        from_moments("strength", pm.Weibull, mean=100, cov=0.2, shift=40)
        options = {"compile_kwargs": {"mode": PYTHON}, "progressbar": False, "compute_convergence_checks": False}
        posterior = pm.sample(120, tune=50, chains=1, random_seed=0, nuts_sampler="pymc", **options).posterior
    grid = np.linspace(0, 8, 801)
    density = stats.norm.pdf(grid, 4) * stats.gumbel_r.pdf(seen[:, None], grid + np.log(20)).prod(axis=0)
    error = 4 / np.sqrt(60)  # four standard errors at 60 effective draws, in standard deviations
    mean, sd = np.average(grid, weights=density), np.sqrt(np.cov(grid, aweights=density, ddof=0))
    assert abs(posterior["mu"].mean() - mean) < error * sd
    assert abs(posterior["strength"].mean() - 100) < error * 20 and posterior["strength"].min() > 40


def test_a_parent_is_shared_by_all_the_values():
    with pm.Model():
        load = maximum_of("load", pm.Normal.dist(pm.Normal("bias"), 1), pm.Data("n", 1e12))
        result = run(load > 14.6)
    bias = np.linspace(0, 14, 1401)
    exact = integrate.trapezoid(stats.norm.pdf(bias) * -np.expm1(1e12 * special.log_ndtr(14.6 - bias)), bias)
    assert abs(result.pf / exact - 1) < 4 * result.cov and exact < 1e-12 and not result.warnings


def test_n_is_matched_by_label():
    with pm.Model(coords={"life": ["short", "long"]}):
        rv = maximum_of("x", pm.Uniform.dist(0, 1), pd.Series({"long": 50, "short": 1}), dims="life")
    np.testing.assert_allclose(Mapped(rv)([[0, 0]])[0], [0.5, 0.5 ** (1 / 50)])


@pytest.mark.parametrize(
    ("dist", "n", "message"),
    [
        (lambda: pm.Normal.dist(), 0, "n must be positive"),
        (lambda: pm.Normal.dist(), [1, np.inf], "n must be positive"),
        (lambda: pm.Normal("a"), 2, "unnamed distribution"),
        (lambda: 2 * pm.Normal("a"), 2, "unnamed distribution"),
        (lambda: stats.norm(), 2, "unnamed distribution"),
        (lambda: pm.Normal.dist(0, -1), 2, "scale must be positive"),
        (lambda: pm.Normal.dist() ** 2, 2, "of a positive variable"),
        (lambda: pm.Normal.dist() + pm.Normal.dist(), 2, "not known"),
        (lambda: pm.Normal.dist() + np.arange(2), 2, "not known"),
        (lambda: pm.MvNormal.dist(np.zeros(2), np.eye(2)), 2, "not known"),
    ],
)
def test_bad_extremes(dist, n, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        maximum_of("x", dist(), n)
