import inspect
import pickle
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import test_maps_joint
import test_maps_univariate
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise
from scipy import special, stats
from test_maps_support import PYTHON, Mapped

from pymc_subset.distributions import INVALID_INTEGER, NoNormalMap, from_normals
from pymc_subset.graphs.shapes import shape_of

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import pymc.dims as pmd

REFUSED = {
    "Flat": lambda: pm.Flat("x"),
    "HalfFlat": lambda: pm.HalfFlat("x"),
    "ICAR": lambda: pm.ICAR("x", W=test_maps_joint.PATH),
    "PolyaGamma": lambda: pm.PolyaGamma("x"),
    "Simulator": lambda: pm.Simulator("x", lambda rng, a, size: rng.normal(a, size=size), 1.0),
    "DensityDist": lambda: pm.CustomDist("x", logp=lambda x: -(x**2)),
    "CustomDist, random": lambda: pm.CustomDist("x", random=lambda rng, size: rng.normal(size=size)),
    "CustomDist, named like another": lambda: pm.CustomDist("x", 0, 1, logp=lambda x, a, b: -x, class_name="NormalRV"),
    "LKJCholeskyCov, signed": lambda: pm.LKJCholeskyCov("x", n=2, eta=1, sd_dist=pm.Normal.dist(), compute_corr=False),
    "Truncated, unknown": lambda: pm.Truncated("x", pm.LogitNormal.dist(0, 1), lower=0.5),
}
# These have tests of their own in the two modules imported above.
TESTED_BY_NAME = """
    Censored CustomDist DiracDelta DirichletMultinomial HurdleGamma HurdleLogNormal Interpolated LKJCholeskyCov
    LKJCorr LogitNormal Lognormal Multinomial MvStudentT MvStudentTRandomWalk OrderedMultinomial Wishart
    ZeroSumNormal
"""
ABSTRACT = {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"}


def test_every_distribution_is_tested_or_refused():
    tables = [
        test_maps_univariate.QUANTILES,
        test_maps_univariate.DENSITIES,
        test_maps_univariate.COUNTS,
        test_maps_joint.BIJECTIONS,
        REFUSED,
        TESTED_BY_NAME.split(),
    ]
    covered = {name.split(",")[0] for table in tables for name in table}
    offered = {name for name in pm.distributions.__all__ if inspect.isclass(getattr(pm.distributions, name))}
    assert offered - ABSTRACT - covered == set()


@pytest.mark.parametrize("name", REFUSED)
def test_refusal_names_the_variable(name):
    with pm.Model():
        rv = REFUSED[name]()
    with pytest.raises(NoNormalMap, match="'x'"):
        Mapped(rv)


@pytest.mark.filterwarnings("ignore")
def test_partly_missing_vector_is_refused():
    with pm.Model() as model:
        pm.MvNormal("x", np.zeros(2), test_maps_joint.SMALL, observed=[1.0, np.nan])
    with pytest.raises(NoNormalMap, match="jointly"):
        Mapped(model.free_RVs[0])


def test_subclass_with_other_draws_is_refused():
    class NormalRV(type(pt.random.normal)):
        pass

    with pytest.raises(NoNormalMap):
        Mapped(NormalRV()(0, 1))


def test_parents_data_and_deterministics_stay_the_same_objects():
    with pm.Model(coords={"site": range(3)}):
        spread = pm.Data("spread", [1.0, 2.0, 3.0], dims="site")
        parent = pm.Normal("parent")
        mean = pm.Deterministic("mean", 2 * parent)
        rv = pm.Normal("x", mean, spread, dims="site")
    graph = from_normals(rv, lambda shape: pt.ones(shape), {parent})
    assert {spread, parent, mean} <= set(ancestors([graph]))
    mapped = Mapped(rv, [parent])
    spread.set_value(np.array([5.0, -1.0, 7.0]))
    np.testing.assert_array_equal(mapped(np.ones((1, 3)), [1.0]), [[7, np.nan, 9]])


def test_unnamed_parameter_is_mapped_once():
    hidden = pm.LogNormal.dist()
    mapped = Mapped(pm.Normal.dist(hidden, hidden, shape=2))
    np.testing.assert_allclose(mapped([[1, 2, 3]]), [[3 * np.e, 4 * np.e]])


def test_constant_normal_is_two_operations():
    graph = from_normals(pm.Normal.dist(1, 2), lambda shape: pt.tensor(shape=shape), set())
    assert sum(each.owner is not None for each in ancestors([graph])) == 2


def test_small_constant_types_lose_nothing():
    assert Mapped(pm.Exponential.dist(3))([0]) == pytest.approx(np.log(2) / 3, rel=1e-15)
    assert Mapped(pm.Normal.dist(tau=3))([1]) == pytest.approx(3**-0.5, rel=1e-15)
    assert Mapped(pm.Gamma.dist(mu=100, sigma=20))([0]) == pytest.approx(stats.gamma(25, scale=4).median())


# A variable as a function of one parent, with a valid and an invalid value of it.
CHILDREN = {
    "Normal": (lambda p: pm.Normal.dist(1.0, p), 2.0, -1.0),
    "Normal, tau": (lambda p: pm.Normal.dist(tau=p), 2.0, -1.0),
    "LogNormal": (lambda p: pm.LogNormal.dist(1.0, p), 0.5, -1.0),
    "Uniform": (lambda p: pm.Uniform.dist(0, p), 2.0, -1.0),
    "Weibull": (lambda p: pm.Weibull.dist(p, 2.0), 2.0, -1.0),
    "Exponential": (lambda p: pm.Exponential.dist(p), 2.0, -1.0),
    "Gamma": (lambda p: pm.Gamma.dist(p, 2.0), 2.0, -1.0),
    "Gamma, sigma": (lambda p: pm.Gamma.dist(mu=3.0, sigma=p), 2.0, -1.0),
    "Beta": (lambda p: pm.Beta.dist(2.0, p), 3.0, 0.0),
    "Beta, sigma": (lambda p: pm.Beta.dist(mu=0.5, sigma=p), 0.2, 0.9),
    "StudentT": (lambda p: pm.StudentT.dist(p), 3.0, -1.0),
    "Triangular": (lambda p: pm.Triangular.dist(0, 1, p), 0.3, 2.0),
    "Wald": (lambda p: pm.Wald.dist(p, 2.0), 1.5, -1.0),
    "SkewNormal": (lambda p: pm.SkewNormal.dist(alpha=p), 0.0, np.nan),
    "TruncatedNormal": (lambda p: pm.TruncatedNormal.dist(0.0, 1.0, lower=p, upper=2.0), 0.0, 3.0),
    "Truncated": (lambda p: pm.Truncated.dist(pm.Gamma.dist(p, 1.0), lower=1.0), 2.0, -1.0),
    "Censored": (lambda p: pm.Censored.dist(pm.Normal.dist(0.0, p), -1.0, 9.0), 2.0, -1.0),
    "Mixture": (lambda p: pm.NormalMixture.dist(pt.stack([p, 1 - p]), [0.0, 3.0], 1.0), 0.3, 1.5),
    "Mixture, sigma": (lambda p: pm.NormalMixture.dist(pt.ones(2) / 2, [0.0, 3.0], p), 2.0, -1.0),
    "Dirichlet": (lambda p: pm.Dirichlet.dist(pt.stack([p, 2.0])), 3.0, -1.0),
}


@pytest.mark.parametrize("name", CHILDREN)
def test_random_parameter(name):
    build, valid, invalid = CHILDREN[name]
    parent = pm.Normal.dist()
    mapped = Mapped(build(parent), [parent])
    u = np.array([-2.0, 0.7, 7.0])
    values = mapped(u, [valid, invalid, valid])
    assert np.isnan(values[1]).all()
    np.testing.assert_allclose(values[::2], Mapped(build(pt.constant(valid, dtype="float64")))(u[::2]), rtol=1e-12)
    assert not any(isinstance(node.op, Blockwise) and "Quantile" in str(node.op) for node in mapped.nodes)

    weights = np.array([1.0, 0.0]) if name == "Dirichlet" else 1.0
    up, down = (mapped(u, np.full(3, valid + step)) * weights for step in (1e-5, -1e-5))
    by_parent = mapped.gradients(u, np.full(3, valid), weights=weights)[1]
    np.testing.assert_allclose(by_parent, (up - down).reshape(3, -1).sum(axis=1) / 2e-5, rtol=1e-4, atol=1e-6)


def test_gradient_sums_over_broadcast_elements():
    parent = pm.Normal.dist(shape=(2, 1))
    mapped = Mapped(pm.Gamma.dist(parent, 1.0, shape=(4, 2, 3)), [parent])
    shapes = np.array([[[2.0], [5.0]]])
    expected = 12 * (stats.gamma.median(shapes + 1e-5) - stats.gamma.median(shapes - 1e-5)) / 2e-5
    np.testing.assert_allclose(mapped.gradients(np.zeros((1, 24)), shapes)[1], expected, rtol=1e-6)


def test_invalid_parameter_of_a_count():
    parent = pm.Normal.dist(shape=2)
    u, rates = np.zeros((1, 2)), [[3.0, -1.0]]
    np.testing.assert_array_equal(Mapped(pm.Poisson.dist(parent), [parent])(u, rates), [[3, INVALID_INTEGER]])
    censored = Mapped(pm.Censored.dist(pm.Poisson.dist(parent), 0, 5), [parent])
    np.testing.assert_array_equal(censored(u, rates), [[3, INVALID_INTEGER]])
    decayed = pm.CustomDist.dist(parent, dist=lambda mu, size: 0.5 ** abs(1.0 * pm.Poisson.dist(mu, size=size)))
    np.testing.assert_array_equal(Mapped(decayed, [parent])(u, rates), [[0.125, np.nan]])


def test_invalid_index_inside_a_variable():
    p = pm.Normal.dist(shape=2)
    rv = pm.Mixture.dist(p, [pm.MvNormal.dist(np.full(2, mean), np.eye(2)) for mean in (1.0, 2.0)])
    values = Mapped(rv, [p])(np.zeros((2, 5)), [[0.1, 0.9], [-0.1, 1.1]])
    np.testing.assert_array_equal(values, [[2, 2], [np.nan, np.nan]])


def test_categorical_with_probabilities_for_each_element():
    parent = pm.Dirichlet.dist(np.ones((2, 3)))
    p = np.tile([[0.1, 0.1, 0.8], [0.8, 0.1, 0.1]], (2, 1, 1))
    np.testing.assert_array_equal(Mapped(pm.Categorical.dist(parent), [parent])([[0, 0], [-1, 1]], p), [[2, 0], [1, 1]])


@pytest.mark.parametrize(
    "build",
    [
        lambda: pm.Normal("x", 0, [1, -1]),
        lambda: pm.Normal("x", np.nan, 1),
        lambda: pm.Uniform("x", 2, 1),
        lambda: pm.Gamma("x", -1, 1),
        lambda: pm.Gamma("x", mu=1, sigma=-1),
        lambda: pm.Bernoulli("x", 1.5),
        lambda: pm.Triangular("x", 0, 1, 2),
        lambda: pm.Truncated("x", pm.Exponential.dist(1), upper=-1),
        lambda: pm.Censored("x", pm.Normal.dist(), 2, 1),
        lambda: pm.Dirichlet("x", [1, 0]),
    ],
)
def test_invalid_constant_is_an_error(build):
    with pm.Model():
        rv = build()
    with pytest.raises(ValueError, match="'x' has invalid parameters"):
        Mapped(rv)


def test_graph_survives_pickling_and_tells_its_shape():
    u, point = pt.tensor(shape=(None,)), np.array([-1.0, 0.0, 9.0])
    for rv in (pm.Truncated.dist(pm.Gamma.dist(2, 1), lower=1, shape=3), pm.Gumbel.dist(0, 1, shape=3)):
        graph = from_normals(rv, lambda shape: u, set())
        slope = pt.grad(graph.sum(), u)
        u_copy, *copies = pickle.loads(pickle.dumps([u, graph, slope]))
        assert copies[0].owner.op == graph.owner.op
        expected = pytensor.function([u], [graph, slope], mode=PYTHON)(point)
        np.testing.assert_array_equal(pytensor.function([u_copy], copies, mode=PYTHON)(point), expected)
        assert shape_of(from_normals(rv, lambda shape: pytensor.shared(point), set())) == (3,)


def test_log_ndtr_in_the_default_compiled_backend():
    u = pt.vector()
    graph = from_normals(pm.Exponential.dist(1, shape=7), lambda shape: u, set())
    point = np.array([-37, -9, 0, 9, 35.9, 36.1, 200])
    np.testing.assert_allclose(pytensor.function([u], graph)(point), -special.log_ndtr(-point), rtol=1e-12)


def test_named_dims():
    with pm.Model(coords={"a": range(2), "b": range(3), "c": range(3)}):
        spread = pmd.Data("spread", np.array([1.0, 2.0, 3.0]), dims=("b",))
        parent = pmd.Normal("parent", dims=("a",))
        x = pmd.Normal("x", parent, spread, dims=("b", "a"))
        half = pmd.HalfStudentT("half", nu=3, sigma=2, dims=("a",))
        kind = pmd.Categorical("kind", p=spread / 6, core_dims="b", dims=("a",))
        cov = pmd.as_xtensor(test_maps_joint.COV, dims=("b", "c"))
        vector = pmd.MvNormal("vector", spread, cov=cov, core_dims=("b", "c"))
        zero_sum = pmd.ZeroSumNormal("zero_sum", core_dims=("b",), dims=("a", "b"))
        censored = pmd.Censored("censored", pmd.Normal.dist(), lower=0, upper=None, dims=("a",))
    assert [shape_of(each) for each in (x, half, kind, vector, x.sum("b"))] == [(3, 2), (2,), (2,), (3,), (2,)]
    assert from_normals(x, lambda shape: pt.zeros(shape), {parent}).type.dims == ("b", "a")
    np.testing.assert_allclose(Mapped(x)(np.ones((1, 8)))[0], [[2, 2], [3, 3], [4, 4]])
    np.testing.assert_allclose(Mapped(half)([[9, 9]]), 2 * stats.t.isf(special.ndtr(-9) / 2, 3))
    np.testing.assert_array_equal(Mapped(kind)([[-2, 2]]), [[0, 2]])
    factor = np.linalg.cholesky(test_maps_joint.COV)
    np.testing.assert_allclose(Mapped(vector)(np.eye(3)), spread.get_value() + factor.T)
    np.testing.assert_allclose(Mapped(zero_sum).sample(2).sum(axis=-1), 0, atol=1e-12)
    np.testing.assert_array_equal(Mapped(censored)([[-1, 1]]), [[0, 1]])


def test_shapes_follow_the_data():
    with pm.Model(coords={"row": range(4)}):
        design = pm.Data("design", np.ones((5, 2)))
        beta = pm.Normal("beta", shape=design.shape[1])
        mean = pm.Deterministic("mean", design @ beta)
        y = pm.Truncated("y", pm.Wald.dist(pt.exp(mean), 1), lower=0.1)
        walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), dims="row")
        path = pytensor.scan(lambda a, b: a + b, sequences=y, outputs_info=beta[0], return_updates=False)
        joined = pt.concatenate([walk, path, mean[design[:, 0] > 0]])
        assert [shape_of(each) for each in (beta, mean, y, walk, joined)] == [(2,), (5,), (5,), (4,), (14,)]
        pm.set_data({"design": np.ones((7, 3))})
        assert [shape_of(each) for each in (beta, y, joined)] == [(3,), (7,), (18,)]


def test_random_shape_is_an_error():
    x = pm.Normal.dist(shape=3)
    for variable in (x[x > 0], pm.Normal.dist(shape=pm.Poisson.dist(3))):
        with pytest.raises(ValueError, match="depends on the value of a random variable"):
            shape_of(variable)
