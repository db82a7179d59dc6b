import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph
from scipy import integrate, special, stats
from test_extremes import run, shifted
from test_inputs import CORR, SHUFFLED
from test_maps_support import PYTHON
from test_maps_univariate import by_scipy

from pymc_subset.distributions.copulas import copula, gaussian_copula
from pymc_subset.distributions.empirical import empirical
from pymc_subset.distributions.extremes import maximum_of
from pymc_subset.distributions.moments import from_moments
from pymc_subset.graphs.shapes import substitute


def of_normals(model, x):
    """The variables as a function of rows of normals."""
    point, rows = model["x_normals"].type(), pt.dmatrix()
    graph = substitute([x], {model["x_normals"]: point})[0]
    return pytensor.function([rows], vectorize_graph(graph, {point: rows}), mode=PYTHON)


def scores(count=2, **options):
    with pm.Model() as model:
        return of_normals(model, copula("x", [pm.Normal.dist()] * count, **options))


def joint_tail(family, tau, p, nu=None):
    """P(both of a pair are in the tail of probability p): the lower one for Clayton, else the upper."""
    if family == "gumbel":
        return 2 * p + np.expm1(2 ** (1 - tau) * np.log1p(-p))
    if family == "clayton":
        theta = 2 * tau / (1 - tau)
        return p * (2 - p**theta) ** (-1 / theta)
    rho, level = np.sin(np.pi / 2 * tau), stats.t.isf(p, nu)

    def second(share):
        first = stats.t.isf(share * p, nu)
        return stats.t.sf((level - rho * first) / np.sqrt((nu + first**2) * (1 - rho**2) / (nu + 1)), nu + 1)

    return p * integrate.quad(second, 0, 1)[0]


@pytest.mark.parametrize(
    ("family", "tau", "nu", "step"),
    [("gumbel", 0.4, None, 0.2), ("clayton", 0.3, None, 0.02), ("clayton", 0.99, None, 2e-3), ("t", 0, 3, 0.02)],
)
def test_the_tails_are_exact_at_1e_15(family, tau, nu, step):
    """Given the common normals the pair is independent, so quadrature over them gives both probabilities."""
    function, side, p = scores(family=family, tau=tau, nu=nu), -1 if family == "clayton" else 1, 1e-15
    axes = [side * np.arange(2, 11, step / 4 if family == "gumbel" else step)]
    axes += [np.arange(-6, 7, 0.5)] * (family == "gumbel")
    common = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    weights = stats.norm.pdf(common).prod(axis=1) * np.prod([abs(each[1] - each[0]) for each in axes])
    low, high = np.full(len(common), -12.0), np.full(len(common), 12.0)
    for _ in range(26):
        middle = (low + high) / 2
        is_beyond = side * function(np.c_[side * middle, side * middle, common])[:, 1] > -special.ndtri(p)
        low, high = np.where(is_beyond, low, middle), np.where(is_beyond, middle, high)
    beyond = special.ndtr(-low)
    np.testing.assert_allclose([weights @ beyond, weights @ beyond**2], [p, joint_tail(family, tau, p, nu)], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "point", "openturns"),
    [
        ({"family": "gumbel", "tau": 0.5}, [0.2, 0.6], 0.1847855),
        ({"family": "clayton", "tau": 0.5}, [0.2, 0.6], 0.1932470),
        ({"family": "t", "tau": 1 / 3, "nu": 4}, [0.2, 0.6, 0.4], 0.12217),
    ],
)
def test_the_body_matches_openturns(options, point, openturns):
    count = 20_000
    u = np.random.default_rng(0).standard_normal((count, len(point) + 1 + (options["family"] == "gumbel")))
    ranks = special.ndtr(scores(len(point), **options)(u))
    assert abs((ranks < point).all(axis=1).mean() - openturns) < 4 * np.sqrt(openturns / count)
    assert abs(stats.kendalltau(*ranks.T[-2:]).statistic - options["tau"]) < 4 * np.sqrt(4 / 9 / count)
    assert stats.kstest(ranks[:, -1], "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("family", "nu"), [("gumbel", None), ("clayton", None), ("t", 4)])
def test_coinciding_extremes_through_the_front_door(family, nu):
    wind, wave, side = stats.gumbel_r(25, 3), stats.weibull_min(2, scale=4), -1 if family == "clayton" else 1
    levels = [law.isf(1e-12) if side > 0 else law.ppf(1e-12) for law in (wind, wave)]
    with pm.Model():
        marginals = {"wind": pm.Gumbel.dist(25, 3), "wave": pm.Weibull.dist(2, 4)}
        sea = copula("sea", marginals, family=family, tau=0.4, nu=nu)
        result = run((side * sea["wind"] > side * levels[0]) & (side * sea["wave"] > side * levels[1]), target_cov=0.1)
    assert abs(result.pf / joint_tail(family, 0.4, 1e-12, nu) - 1) < 4 * result.cov and not result.warnings


@pytest.mark.parametrize(("family", "nu"), [("gumbel", None), ("clayton", None), ("t", 4)])
def test_the_model_has_its_gradient(family, nu):
    with pm.Model() as model:
        x = copula("x", [pm.Gumbel.dist(0, 1), pm.Normal.dist()], family=family, tau=0.4, nu=nu)
        pm.Normal("y", x.sum(), 1, observed=4.0)
    logp, gradient = model.compile_logp(mode=PYTHON), model.compile_dlogp(mode=PYTHON)
    u = np.array([0.3, -1.0, 0.8, 0.5])[: model["x_normals"].type.shape[0]]
    slopes = [(logp({"x_normals": u + h}) - logp({"x_normals": u - h})) / 2e-6 for h in 1e-6 * np.eye(len(u))]
    np.testing.assert_allclose(gradient({"x_normals": u}), slopes, rtol=1e-6)


def test_tau_is_matched_by_label():
    u = np.random.default_rng(0).standard_normal((3, 4))
    with pm.Model(coords={"input": list("abc")}) as model:
        x = copula("x", [pm.Normal.dist()] * 3, family="t", tau=SHUFFLED, nu=5, dims="input")
    np.testing.assert_allclose(of_normals(model, x)(u), scores(3, family="t", tau=CORR.to_numpy(), nu=5)(u))


@pytest.mark.parametrize("family", ["gumbel", "clayton"])
def test_the_ends_of_tau(family):
    u = np.array([[0.3, -8.0, 1.0, 2.0][: 3 + (family == "gumbel")]])
    assert scores(family=family, tau=0)(u).tolist() == [[0.3, -8]]
    assert scores(family=family, tau=1)(u).tolist() == [[0.3, 0.3]]


@pytest.mark.parametrize("as_data", [False, True])
def test_derived_marginals_rise_with_their_normal(as_data):
    u = np.array([-8, -1, 0.5, 8])
    with pm.Model() as model:
        three = pm.Data("three", 3.0) if as_data else 3.0
        pairs = [
            (three + pm.LogNormal.dist(0, 0.5), stats.lognorm(0.5, 3)),
            (pm.CustomDist.dist(three, dist=shifted), stats.lognorm(0.5, 3)),
            (2 - three * pm.Gumbel.dist(0, 1), stats.gumbel_l(2, 3)),
            (pm.CustomDist.dist(three, logcdf=lambda x, a: -(x**-a)), stats.invweibull(3)),
            (maximum_of(None, pm.Gumbel.dist(0, 1), three), stats.gumbel_r(np.log(3))),
            (from_moments(None, pm.Gamma, mean=12, cov=0.25, shift=three), stats.gamma(9, 3)),
        ]
        others = [pm.Censored.dist(pm.Normal.dist(), 0, three), pm.LogitNormal.dist(three, 1), empirical(None, [7, 5])]
        x = gaussian_copula("x", [*(each for each, _ in pairs), *others], 1, kind="spearman")
    expected = [*(by_scipy(law, u) for _, law in pairs), u.clip(0, 3), special.expit(3 + u), [5, 5, 7, 7]]
    np.testing.assert_allclose(of_normals(model, x)(np.c_[u, np.ones((4, 8))]).T, expected, rtol=1e-9)


def test_a_singular_pearson_correlation():
    corr = np.array([[1, 1, -1, 0.5], [1, 1, -1, 0.5], [-1, -1, 1, -0.5], [0.5, 0.5, -0.5, 1]])
    marginals = [pm.Gumbel.dist(0, 1), pm.Gumbel.dist(5, 2), -pm.Gumbel.dist(0, 1), pm.Normal.dist()]
    with pm.Model() as model:
        function = of_normals(model, gaussian_copula("x", marginals, corr))
    x = function(np.random.default_rng(0).standard_normal((10_000, 4)))
    np.testing.assert_allclose(x[:, 1:3], np.c_[5 + 2 * x[:, 0], -x[:, 0]], atol=1e-12)
    np.testing.assert_allclose(np.corrcoef(x.T), corr, atol=4 / np.sqrt(10_000))


def test_a_marginal_may_hang_on_a_variable_of_an_outer_model():
    with pm.Model():
        shift = pm.Normal("shift")
        with pm.Model("sea"):
            x = gaussian_copula("x", [shift - pm.Normal.dist(), pm.Normal.dist(name="free")], 0.5, kind="normal")
        result = run(x.sum() > 15)
    assert abs(result.pf / stats.norm.sf(7.5) - 1) < 4 * result.cov


def test_a_constant_marginal():
    with pm.Model() as model:
        x = gaussian_copula("x", [from_moments(None, "Normal", mean=2, cov=cov) for cov in (0, 0.5)], 0.3)
    assert of_normals(model, x)([[1.0, 1.0]]).tolist() == [[2, 3]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "frank"}, "family must be"),
        ({"family": "t"}, "needs nu"),
        ({"family": "t", "nu": np.inf}, "needs nu"),
        ({"family": "t", "nu": 3, "tau": -0.4}, "No t copula"),
        ({"family": "t", "nu": 3, "tau": 1.2}, "not between -1 and 1"),
        ({"family": "t", "nu": 3, "tau": pd.DataFrame(np.eye(3), list("abd"), list("abd"))}, "tau must be labelled"),
        ({"family": "gumbel", "nu": 3}, "nu is for"),
        ({"family": "gumbel", "tau": -0.1}, "from 0 to 1"),
        ({"family": "clayton", "tau": np.eye(3)}, "one number"),
    ],
)
def test_a_bad_copula_leaves_the_model_alone(options, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        copula("x", dict.fromkeys("abc", pm.Normal.dist()), **{"tau": 0.3} | options)
    assert not model.named_vars
