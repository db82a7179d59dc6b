"""Each of PyMC's distributions gives its exact tail probability through the front door, or is refused by name."""

import numpy as np
import pymc as pm
import pytest
from exactness import assert_right, runs
from scipy import stats
from test_maps_univariate import QUANTILES

import pymc_subset as pms

Q = stats.norm.sf
COV = np.array([[2.0, 0.8], [0.8, 1.0]])
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
CUTS = np.array([-1.0, 2.0, 3.0])


def start():
    return pm.Normal.dist(0.0, 1.0)


# The parameters, a value, and the probability of reaching it. For a vector, that is of its last element.
TAILS = {name: (parameters, law.isf(2e-3), 2e-3) for name, (parameters, law, _) in QUANTILES.items()} | {
    "HalfStudentT": (dict(nu=4, sigma=2), 16, 2 * stats.t.sf(8, 4)),
    "Kumaraswamy": (dict(a=2, b=5), 0.85, (1 - 0.85**2) ** 5),
    "LogitNormal": (dict(mu=0, sigma=1), 0.95, Q(np.log(19))),
    "Interpolated": (dict(x_points=np.array([0, 1, 2.0]), pdf_points=np.array([0, 1, 0.0])), 1.95, 0.05**2 / 2),
    "Censored": (lambda: dict(dist=start(), lower=-1, upper=3), 3, Q(3)),
    "Truncated": (lambda: dict(dist=pm.Logistic.dist(), lower=0), 7, 2 * stats.logistic.sf(7)),
    "Mixture": (lambda: dict(w=[0.5, 0.5], comp_dists=pm.Exponential.dist([1, 2])), 6, (np.exp(-6) + np.exp(-12)) / 2),
    "NormalMixture": (dict(w=[0.5, 0.5], mu=[0, 1], sigma=1), 4, (Q(4) + Q(3)) / 2),
    "HurdleGamma": (dict(psi=0.3, alpha=2, beta=1), 7, 0.3 * stats.gamma.sf(7, 2)),
    "HurdleLogNormal": (dict(psi=0.3, mu=0, sigma=1), 12, 0.3 * Q(np.log(12))),
    "CustomDist": (dict(dist=lambda size: 2 * pm.Normal.dist(size=size)), 6, Q(3)),
    "Bernoulli": (dict(p=0.02), 1, 0.02),
    "Binomial": (dict(n=40, p=0.3), 21, stats.binom.sf(20, 40, 0.3)),
    "BetaBinomial": (dict(n=40, alpha=2, beta=9), 26, stats.betabinom.sf(25, 40, 2, 9)),
    "Poisson": (dict(mu=3), 10, stats.poisson.sf(9, 3)),
    "NegativeBinomial": (dict(n=3, p=0.4), 19, stats.nbinom.sf(18, 3, 0.4)),
    "Geometric": (dict(p=0.3), 19, 0.7**18),
    "DiscreteWeibull": (dict(q=0.6, beta=1.2), 8, 0.6 ** (8**1.2)),
    "DiscreteUniform": (dict(lower=1, upper=1000), 999, 2e-3),
    "HyperGeometric": (dict(N=200, k=120, n=50), 39, stats.hypergeom.sf(38, 200, 120, 50)),
    "Categorical": (dict(p=[0.9, 0.09, 0.009, 0.001]), 3, 1e-3),
    "OrderedLogistic": (dict(eta=-2.0, cutpoints=CUTS), 3, stats.logistic.sf(5)),
    "OrderedProbit": (dict(eta=0.0, cutpoints=CUTS), 3, Q(3)),
    "ZeroInflatedPoisson": (dict(psi=0.3, mu=3), 9, 0.3 * stats.poisson.sf(8, 3)),
    "ZeroInflatedBinomial": (dict(psi=0.3, n=40, p=0.3), 20, 0.3 * stats.binom.sf(19, 40, 0.3)),
    "ZeroInflatedNegativeBinomial": (dict(psi=0.3, n=3, p=0.4), 16, 0.3 * stats.nbinom.sf(15, 3, 0.4)),
    "HurdlePoisson": (dict(psi=0.3, mu=3), 9, 0.3 * stats.poisson.sf(8, 3) / (1 - np.exp(-3))),
    "HurdleNegativeBinomial": (dict(psi=0.3, n=3, p=0.4), 16, 0.3 * stats.nbinom.sf(15, 3, 0.4) / (1 - 0.4**3)),
    "MvNormal": (dict(mu=[0, 1], cov=COV), 4, Q(3)),
    "MvStudentT": (dict(nu=5, mu=[0, 1], scale=COV), 6, stats.t.sf(5, 5)),
    "MatrixNormal": (dict(mu=np.zeros((2, 2)), rowcov=COV, colcov=4 * COV), 6, Q(3)),
    "KroneckerNormal": (dict(mu=np.zeros(4), covs=[COV, 3 * COV], sigma=1), 6, Q(3)),
    "ZeroSumNormal": (dict(sigma=1, shape=4), 2.5, Q(2.5 / 0.75**0.5)),
    "CAR": (dict(mu=np.zeros(3), W=PATH, alpha=0.5, tau=1), 3, Q(3 / (7 / 6) ** 0.5)),
    "Dirichlet": (dict(a=[3, 2, 2]), 0.8, stats.beta.sf(0.8, 2, 5)),
    "StickBreakingWeights": (dict(alpha=1, K=2), 0.94, stats.gamma.cdf(-np.log(0.94), 2)),
    "Multinomial": (dict(n=40, p=[0.5, 0.2, 0.3]), 21, stats.binom.sf(20, 40, 0.3)),
    "DirichletMultinomial": (dict(n=40, a=[4, 5, 2]), 26, stats.betabinom.sf(25, 40, 2, 9)),
    "OrderedMultinomial": (dict(eta=3.0, cutpoints=CUTS, n=40), 29, stats.binom.sf(28, 40, 0.5)),
    "LKJCholeskyCov": (lambda: dict(n=2, eta=2, sd_dist=pm.Exponential.dist(1), compute_corr=False), 6, np.exp(-6)),
    "GaussianRandomWalk": (lambda: dict(init_dist=start(), steps=8), 9, Q(3)),
    "RandomWalk": (lambda: dict(init_dist=start(), innovation_dist=start(), steps=8), 9, Q(3)),
    "MvGaussianRandomWalk": (
        lambda: dict(mu=[0, 0], cov=COV, init_dist=pm.MvNormal.dist([0, 0], COV), steps=3),
        6,
        Q(3),
    ),
    "MvStudentTRandomWalk": (
        lambda: dict(nu=5, mu=[0, 0], scale=COV, init_dist=pm.MvNormal.dist([0, 0], 1e-12 * COV), steps=1),
        5,
        stats.t.sf(5, 5),
    ),
    "AR": (lambda: dict(rho=[0.6], sigma=0.8, init_dist=start(), steps=8), 3, Q(3)),
    "GARCH11": (dict(omega=1.0, alpha_1=0.0, beta_1=0.75, initial_vol=2.0, steps=5), 6, Q(3)),
    "EulerMaruyama": (
        lambda: dict(dt=1.0, sde_fn=lambda x, k: (-k * x, 0.8), sde_pars=(0.4,), init_dist=start(), steps=5),
        3,
        Q(3),
    ),
    "LKJCorr": (dict(n=2, eta=3), 0.85, stats.beta.sf(0.925, 3, 3)),
    "ICAR": (dict(W=PATH, sigma=1), 2.2, Q(2.2 / (5 / 9) ** 0.5)),
}
# What is read of the variable, where that is not its last element.
READINGS = {
    "LKJCholeskyCov": lambda x: x[0],
    "LKJCorr": lambda x: x[0] if x.ndim == 1 else x[1, 0],
    "ICAR": lambda x: x[-1] - x.mean(),
}
REFUSED = {"Flat": {}, "HalfFlat": {}}
ELSEWHERE = {
    "Wishart": "test_maps_joint",
    "DiracDelta": "test_maps_univariate",
    "PolyaGamma": "its density is in an optional package",
    "Simulator": "below",
}
NO_DISTRIBUTIONS = {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"}
ALIASES = {"DensityDist", "Lognormal", "WishartBartlett"}


def tail(name, **options):
    parameters, value, exact = TAILS[name]
    with pm.Model():
        x = getattr(pm, name)("x", **(parameters() if callable(parameters) else parameters))
        reading = READINGS.get(name, lambda x: x.ravel()[-1])(x)
        return runs(pms.SubsetSimulation(reading >= value, **options), 2 if name == "ICAR" else 6), exact


def test_the_sweep_leaves_none_out():
    assert set(pm.distributions.__all__) == {*TAILS, *REFUSED, *ELSEWHERE, *NO_DISTRIBUTIONS, *ALIASES}


@pytest.mark.parametrize("name", TAILS)
def test_the_tail_probability(name):
    assert_right(*tail(name))


@pytest.mark.parametrize("name", ["Gamma", "Beta", "Pareto", "Triangular", "Cauchy", "ZeroSumNormal", "Censored", "AR"])
def test_the_tail_probability_by_leapfrog(name):
    assert_right(*tail(name, space="model"))


@pytest.mark.parametrize("name", REFUSED)
def test_an_improper_prior_without_data_is_refused(name):
    with pm.Model(), pytest.raises(ValueError, match=r"'x'.*proper prior"):
        pms.SubsetSimulation(getattr(pm, name)("x") > 3).run(random_seed=0, progressbar=False)


def test_a_simulated_likelihood_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="Simulator"):
        x = pm.Normal("x")
        pm.Simulator("y", lambda rng, x, size: rng.normal(x, size=size), x, observed=[1.0, 2.0])
        pms.SubsetSimulation(x > 3).run(random_seed=0, progressbar=False)
