import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats
from test_extremes import evaluate, run
from test_inputs import NODES, moments
from test_maps_support import Mapped
from test_maps_univariate import by_scipy

from pymc_subset.distributions.moments import from_moments


def matched(standard):
    """SciPy's distribution, moved and scaled to a mean of 100 and a deviation of 20."""
    scale = 20 / standard.std()
    return standard.dist(*standard.args, loc=100 - scale * standard.mean(), scale=scale)


def frechet(cov):
    return stats.invweibull(
        optimize.brentq(lambda c: stats.invweibull.std(c) / stats.invweibull.mean(c) - cov, 2.1, 50, xtol=1e-14)
    )


FAMILIES = [
    ("gumbel_min", {}, matched(stats.gumbel_l())),
    ("Fréchet", {}, matched(frechet(0.2))),
    ("Frechet", {"shift": 60}, matched(frechet(0.5))),
    ("GEV", {"xi": 0.2}, matched(stats.genextreme(-0.2))),
    ("GEV", {"xi": -0.3}, matched(stats.genextreme(0.3))),
    ("GEV", {"xi": 0}, matched(stats.gumbel_r())),
    (pm.Uniform, {}, matched(stats.uniform())),
    (pm.Gamma, {"shift": 40}, matched(stats.gamma(9))),
    (pm.Beta, {"lower": 40, "upper": 250}, stats.beta(43 / 7, 107.5 / 7, 40, 210)),
]


@pytest.mark.parametrize(("family", "options", "frozen"), FAMILIES)
def test_families_match_scipy(family, options, frozen):
    rv, u = from_moments(None, family, mean=100, cov=0.2, **options), np.array([-9, -7.1, -1, 0.5, 7.1, 9])
    x = Mapped(rv)(u)
    np.testing.assert_allclose(x, by_scipy(frozen, u), rtol=1e-9)
    np.testing.assert_allclose(evaluate(pm.logp(rv, np.r_[x[1:-1], -1e3])), frozen.logpdf(np.r_[x[1:-1], -1e3]), 1e-8)


def test_shifted_families_match_openturns():
    """The quantiles of LogNormalMuSigma(100, 20, 40) and WeibullMinMuSigma(100, 20, 40)."""
    u = special.ndtri(1e-12)
    lognormal, weibull = (from_moments(None, each, mean=100, cov=0.2, shift=40) for each in ("LogNormal", "Weibull"))
    np.testing.assert_allclose(Mapped(lognormal)([u, -u]), [45.8027, 598.362], rtol=2e-6)
    np.testing.assert_allclose(Mapped(weibull)([u, -special.ndtri(1e-6)]), [40.015589834455, 188.0897833764], rtol=1e-8)


@settings(derandomize=True, deadline=None, max_examples=4)
@given(log_cov=st.floats(-7, 0), xi=st.floats(-1, 0.3) | st.floats(-0.03, 0.03))
def test_frechet_and_gev_meet_their_moments(log_cov, xi):
    for rv in (
        from_moments(None, "Frechet", mean=3, cov=10**log_cov),
        from_moments(None, "GEV", mean=3, cov=10**log_cov, xi=xi),
    ):
        np.testing.assert_allclose(moments(Mapped(rv)(NODES)), [3, 10**log_cov], rtol=1e-7)


def test_frechet_of_a_wide_scatter():
    cov = np.array([0.01, 0.3, 1, 3, 30])
    scale, _, xi = (each.data for each in from_moments(None, "Frechet", mean=3, cov=cov).owner.inputs[2:])
    law = stats.invweibull(1 / xi, scale=scale)
    np.testing.assert_allclose([law.mean(), law.std()], [np.full(5, 3), 3 * cov], rtol=1e-9)


@pytest.mark.parametrize(("family", "options"), [each[:2] for each in FAMILIES if each[1].get("xi", 1) > 0])
def test_scatter_may_be_random(family, options):
    cov = pm.Normal.dist(name="cov")
    mapped = Mapped(from_moments(None, family, mean=100, cov=cov, **options), [cov])
    np.testing.assert_allclose(moments(mapped(NODES, np.full(len(NODES), 0.2))), [100, 0.2], rtol=1e-6)
    assert np.isnan(mapped([1.0], [-0.2]))


def test_a_table_with_constants():
    table = pd.DataFrame({"mean": [3.0, 0.0, 2.0], "cov": [0.0, 0.0, 0.3]}, ["dead", "snow", "live"])
    with pm.Model(coords={"kind": ["live", "dead", "snow"]}) as model:
        loads = from_moments("loads", pm.LogNormal, mean=table["mean"], cov=table["cov"], dims="kind")
        factor = from_moments("factor", "Frechet", mean=2, cov=0, dims="kind")
        result = run((factor * loads).sum() > 40)
    exact = stats.lognorm.sf(17, np.sqrt(np.log(1.09)), scale=2 / np.sqrt(1.09))
    assert abs(result.pf / exact - 1) < 4 * result.cov and exact < 1e-12
    assert [rv.name for rv in model.free_RVs] == ["loads_random"] and evaluate(factor).tolist() == [2, 2, 2]
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))
    assert Mapped(from_moments(None, pm.Gamma, mean=2.5, cov=0)).dim == 0


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("Normal", {"shift": 1}, "shift is for LogNormal"),
        ("Gumbel", {"xi": 0.1}, "xi is for GEV"),
        ("Uniform", {"lower": 0}, "lower is for Beta"),
        ("GEV", {}, "needs its shape"),
        ("GEV", {"xi": 0.5}, "below 0.5"),
        ("Weibull", {"shift": 5}, "above its shift"),
        ("Weibull", {"shift": np.nan}, "shift must be finite"),
        ("Beta", {}, "between lower and upper"),
        ("Beta", {"lower": 4.5, "upper": 5.5}, "cov of a Beta must be below"),
        ("Normal", {"cov": 0, "observed": 5}, "cannot be observed"),
        ("Normal", {"cov": 0, "initval": 5}, "takes no initval"),
    ],
)
def test_bad_options(family, options, message):
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=message):
        from_moments("x", family, **{"mean": 5, "cov": 0.2} | options)
    assert not model.named_vars
