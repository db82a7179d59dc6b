import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats
from test_maps_support import Mapped, assert_density, pymc_logp

from pymc_subset.distributions import INVALID_INTEGER, NoNormalMap

COV = np.array([[2.0, 0.8, -0.3], [0.8, 1.0, 0.1], [-0.3, 0.1, 0.5]])
SMALL = np.array([[1.0, 0.6], [0.6, 3.0]])
MEAN = np.array([1.0, -2.0, 3.0])
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])


def drift(x, rate):
    return -rate * x, 0.5 + 0.1 * x**2


def all_but_last(x):
    return x[..., :-1]


# Maps with as many normals as free coordinates, whose Jacobian must give PyMC's density.
BIJECTIONS = {
    "MvNormal": lambda: pm.MvNormal.dist(MEAN, COV),
    "MvNormal, by precision": lambda: pm.MvNormal.dist(MEAN, tau=COV, shape=(2, 3)),
    "MvNormal, stacked": lambda: pm.MvNormal.dist(MEAN, np.stack([COV, 2 * COV])),
    "MatrixNormal": lambda: pm.MatrixNormal.dist(np.ones((3, 2)), rowcov=COV, colcov=SMALL),
    "KroneckerNormal": lambda: pm.KroneckerNormal.dist(np.ones(6), covs=[COV, SMALL], sigma=0.5),
    "CAR": lambda: pm.CAR.dist(MEAN, PATH, 0.7, 2.0),
    "GaussianRandomWalk": lambda: pm.GaussianRandomWalk.dist(0.5, 2.0, init_dist=pm.Normal.dist(1.0, 3.0), steps=4),
    "RandomWalk": lambda: pm.RandomWalk.dist(pm.Gumbel.dist(0.0, 1.0), pm.StudentT.dist(3.0), shape=(2, 3)),
    "MvGaussianRandomWalk": lambda: pm.MvGaussianRandomWalk.dist(
        MEAN, cov=COV, init_dist=pm.MvNormal.dist(MEAN, COV), steps=2
    ),
    "AR": lambda: pm.AR.dist([0.3, 0.5, -0.2], 2.0, constant=True, init_dist=pm.Normal.dist(1.0, 3.0), steps=8),
    "AR, stacked": lambda: pm.AR.dist([[0.5], [-0.9]], [1.0, 2.0], init_dist=pm.Gumbel.dist(0.0, 1.0), steps=5),
    "GARCH11": lambda: pm.GARCH11.dist(0.5, 0.25, 0.375, 2.0, steps=4),
    "EulerMaruyama": lambda: pm.EulerMaruyama.dist(0.25, drift, (2.0,), init_dist=pm.Normal.dist(), steps=4),
    "Dirichlet": lambda: pm.Dirichlet.dist([[2.0, 0.7, 3.0, 1.0], [5.0, 4.0, 3.0, 2.0]]),
    "StickBreakingWeights": lambda: pm.StickBreakingWeights.dist(2.5, 3),
}


@pytest.mark.parametrize("name", BIJECTIONS)
def test_jacobian_gives_pymc_density(name):
    rv = BIJECTIONS[name]()
    mapped = Mapped(rv)
    on_simplex = name in ("Dirichlet", "StickBreakingWeights")
    assert_density(rv, mapped, free=all_but_last if on_simplex else lambda x: x, normalised=name != "CAR")
    assert_gradient(mapped)


def assert_gradient(mapped):
    rng = np.random.default_rng(2)
    u = rng.standard_normal((1, mapped.dim))
    weights = rng.standard_normal(mapped(u).shape[1:])
    steps = 1e-6 * np.eye(mapped.dim)
    numerical = ((mapped(u + steps) - mapped(u - steps)) * weights).reshape(mapped.dim, -1).sum(axis=1) / 2e-6
    np.testing.assert_allclose(mapped.gradients(u, weights=weights)[0][0], numerical, atol=1e-6, rtol=1e-5)


def test_sparse_adjacency():
    adjacency = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(PATH.astype(float)))
    dense, thin = (Mapped(pm.CAR.dist(MEAN, each, 0.7, 2.0))(np.eye(3)) for each in (PATH, adjacency))
    np.testing.assert_allclose(thin, dense)


def test_lkj_correlation():
    rv = pm.LKJCorr.dist(n=4, eta=2.5)
    mapped = Mapped(rv)
    above = (..., *np.triu_indices(4, 1))

    def correlations(x):
        return (x @ np.swapaxes(x, -1, -2))[above] if rv.ndim == 2 else x

    def logp(_, values):
        """The textbook's, as PyMC 6.3 leaves a Jacobian out of its own."""
        matrix = np.tile(np.eye(4), (len(values), 1, 1))
        matrix[above] = correlations(values)
        return 1.5 * np.log(np.linalg.eigvalsh(matrix, UPLO="U")).sum(axis=1)

    assert_density(rv, mapped, free=correlations, normalised=False, logp=logp)
    assert_gradient(mapped)


def test_lkj_covariance():
    rv = pm.LKJCholeskyCov.dist(n=4, eta=2.5, sd_dist=pm.Exponential.dist(2.0), compute_corr=False)
    mapped = Mapped(rv)
    assert_density(rv, mapped, normalised=False)
    assert_gradient(mapped)


@pytest.mark.filterwarnings("ignore:The Wishart distribution")
def test_wishart():
    rv = pm.Wishart.dist(5, COV)
    mapped = Mapped(rv)
    draws = mapped.sample(20_000)
    assert stats.kstest(draws.sum(axis=(1, 2)) / COV.sum(), stats.chi2(5).cdf).pvalue > 1e-3
    error = np.sqrt(5 * (COV**2 + np.outer(np.diag(COV), np.diag(COV))) / len(draws))
    assert (np.abs(draws.mean(axis=0) - 5 * COV) < 4 * error).all()


def test_dirichlet_holds_tiny_shares():
    mapped = Mapped(pm.Dirichlet.dist([2.0, 3.0]))
    tiny = np.sqrt(special.ndtr(-30) / 6), np.cbrt(special.ndtr(-30) / 4)
    np.testing.assert_allclose(mapped([-30, 30]), [[tiny[0], 1], [1, tiny[1]]], rtol=1e-9)
    np.testing.assert_allclose(Mapped(pm.Dirichlet.dist(np.full(4, 1e-4))).sample(100).sum(axis=1), 1)


def test_multivariate_t_rows_are_independent():
    draws = Mapped(pm.MvStudentT.dist(4.0, mu=np.stack([MEAN, MEAN]), scale=COV)).sample(20_000) - MEAN
    radii = np.einsum("nri,ij,nrj->nr", draws, np.linalg.inv(COV), draws) / 3
    assert stats.kstest(radii[:, 0], stats.f(3, 4).cdf).pvalue > 1e-3
    assert stats.spearmanr(radii).pvalue > 1e-3


def test_multivariate_t_random_walk():
    rv = pm.MvStudentTRandomWalk.dist(nu=4.0, mu=MEAN, scale=COV, init_dist=pm.MvNormal.dist(MEAN, COV), steps=2)
    steps = np.diff(Mapped(rv).sample(10_000), axis=1) - MEAN
    assert stats.kstest(steps[..., 0].ravel() / np.sqrt(COV[0, 0]), stats.t(4).cdf).pvalue > 1e-3


def test_zero_sum_normal():
    mapped = Mapped(pm.ZeroSumNormal.dist(2.0, shape=4))
    columns = mapped(np.eye(mapped.dim))
    np.testing.assert_allclose(columns.T @ columns, 4 * (np.eye(4) - 0.25), atol=1e-12)


def test_singular_covariance_of_a_smooth_field():
    x = np.linspace(0, 1, 60)
    cov = np.exp(-((x[:, None] - x) ** 2))
    columns = Mapped(pm.MvNormal.dist(np.zeros(60), cov))(np.eye(60))
    np.testing.assert_allclose(columns.T @ columns, cov, atol=1e-10)


@pytest.mark.parametrize("cov", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 0], [0, -1e-20]], [[1, 0], [0, np.nan]]])
def test_invalid_constant_covariance(cov):
    with pytest.raises(ValueError, match="invalid parameters"):
        Mapped(pm.MvNormal.dist(np.zeros(2), np.array(cov, dtype=float)))


def test_random_covariance_is_nan_only_where_invalid():
    r = pm.Normal.dist()
    rv = pm.MvNormal.dist(np.zeros(2), pt.eye(2) + r * (1 - pt.eye(2)))
    values = Mapped(rv, [r])(np.ones((2, 2)), [0.6, 1.5])
    np.testing.assert_allclose(values[0], [1, 1.4])
    assert np.isnan(values[1]).any()


def test_given_cholesky_factor_is_not_factored_again():
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("packed", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
        rv = pm.MvNormal("x", MEAN, chol=chol, shape=(2, 3))
    mapped = Mapped(rv, [model["packed"]])
    factor = np.linalg.cholesky(COV)
    u = np.arange(6.0).reshape(1, 2, 3)
    np.testing.assert_allclose(mapped(u, factor[np.tril_indices(3)][None]), MEAN + u @ factor.T)
    assert not any("Cholesky" in str(node.op) for node in mapped.nodes)


@pytest.mark.parametrize("reparameterize", [True, False])
def test_latent_gaussian_process(reparameterize):
    x = np.linspace(0, 2, 4)[:, None]
    with pm.Model() as model:
        length = pm.Gamma("length", 2, 1)
        pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, length)).prior("f", x, reparameterize=reparameterize)
    columns = Mapped(model.free_RVs[-1], [length])(np.eye(4), np.full(4, 0.5))
    expected = np.eye(4) if reparameterize else np.exp(-2 * (x - x.T) ** 2)
    np.testing.assert_allclose(columns.T @ columns, expected, atol=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: pm.Multinomial.dist(4, [0.6, 0.0, 0.1, 0.3]),
        lambda: pm.DirichletMultinomial.dist(4, [1.0, 2.0, 0.5]),
        lambda: pm.OrderedMultinomial.dist(0.3, np.array([-1.0, 1.0]), 4),
    ],
    ids=["Multinomial", "DirichletMultinomial", "OrderedMultinomial"],
)
def test_count_vectors_have_pymc_masses(build):
    rv = build()
    outcomes, counts = np.unique(Mapped(rv).sample(20_000), axis=0, return_counts=True)
    masses = np.exp(pymc_logp(rv, outcomes))
    assert outcomes.dtype == rv.dtype and masses.sum() > 0.999
    assert stats.chisquare(counts, masses / masses.sum() * counts.sum()).pvalue > 1e-3


def test_multinomial_reaches_a_very_rare_last_class():
    edge = stats.norm.isf(3e-20)
    values = Mapped(pm.Multinomial.dist(3, np.array([1, 1e-20])))([edge - 1e-6, edge + 1e-6])
    np.testing.assert_array_equal(values, [[3, 0], [2, 1]])


def test_multinomial_marks_invalid_probabilities():
    p = pm.Normal.dist(shape=3)
    values = Mapped(pm.Multinomial.dist(5, p), [p])(np.zeros((2, 2)), [[0.2, 0.2, 0.6], [0.2, 0.2, 0.2]])
    np.testing.assert_array_equal(values, [[1, 1, 3], [INVALID_INTEGER] * 3])


def test_mixture_of_vectors():
    rv = pm.Mixture.dist([0.75, 0.25], [pm.MvNormal.dist(MEAN, COV), pm.MvNormal.dist(-3 * MEAN, COV)])
    first = Mapped(rv).sample(10_000)[:, 0]
    spread = stats.norm(scale=np.sqrt(COV[0, 0]))
    assert stats.kstest(first, lambda x: 0.75 * spread.cdf(x - 1) + 0.25 * spread.cdf(x + 3)).pvalue > 1e-3


def test_mixture_with_weights_for_each_element():
    rv = pm.NormalMixture.dist(np.array([[0.25, 0.75], [0.5, 0.5], [0.9, 0.1]]), [0.0, 3.0], [[1.0], [2.0], [0.5]])
    assert_density(rv)


def test_custom_dist_is_inlined():
    def total(rate, size):
        return pm.Exponential.dist(rate, size=size) + pm.Exponential.dist(rate, size=size)

    mapped = Mapped(pm.CustomDist.dist(2.0, dist=total, size=(3,)))
    assert mapped.dim == 6
    assert stats.kstest(mapped.sample(3000).ravel(), stats.gamma(2, scale=0.5).cdf).pvalue > 1e-3


def test_custom_dist_uses_one_draw_twice():
    def square(size):
        x = pm.Normal.dist(size=size)
        return x * x + pt.zeros(x.shape)

    np.testing.assert_allclose(Mapped(pm.CustomDist.dist(dist=square, size=(1,)))([3.0]), [[9]])


def test_custom_dist_with_a_loop():
    def walk(rate, size):
        def step(before, last, rng, rate):
            rng, shock = pm.Normal.dist(rng=rng).owner.outputs
            return rate * last - before + shock, shock**2, rng

        rng = pytensor.shared(np.random.default_rng(0))
        start = {"initial": pt.as_tensor([1.0, 2.0]).astype("float64"), "taps": [-2, -1]}
        path, squares, _ = pytensor.scan(
            step, outputs_info=[start, None, rng], non_sequences=[rate], n_steps=3, return_updates=False
        )
        return path + 100 * squares

    values = Mapped(pm.CustomDist.dist(3.0, dist=walk, signature="()->(t)"))([[1, 2, 3]])
    np.testing.assert_allclose(values, [[106, 418, 951]])


def test_very_long_loop_is_refused():
    with pytest.raises(NoNormalMap, match="5000 steps"):
        Mapped(pm.GARCH11.dist(0.5, 0.25, 0.375, 2.0, steps=5000))


def test_long_autoregression_stays_a_small_graph():
    rho = pm.Normal.dist(shape=1)
    mapped = Mapped(pm.AR.dist(rho, init_dist=pm.Normal.dist(), steps=2000), [rho])
    np.testing.assert_allclose(mapped(np.eye(1, 2001), [[0.99]])[0], 0.99 ** np.arange(2001))
    assert len(mapped.nodes) < 1000
