"""Models with awkward priors or graphs. Each is called inside a model, and returns its limit state and exact pf."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import integrate, stats

Q = stats.norm.sf
MODELS = {}


def model(function):
    MODELS[function.__name__] = function
    return function


@model
def unlike_scales():
    large, small = pm.Normal("large", 2e9, 1e8), pm.LogNormal("small", np.log(1e-3), 0.1)
    return 3.5 - ((large - 2e9) / 1e8 + pt.log(small / 1e-3) / 0.1) / 2**0.5, Q(3.5)


@model
def strong_correlation():
    covariance = np.array([[1e16, 0.999e5], [0.999e5, 1e-6]])
    x = pm.MvNormal("x", np.zeros(2), covariance)
    return 3 * 0.002**0.5 - (x[0] / 1e8 - x[1] / 1e-3), Q(3)


@model
def hierarchy():
    pm.modelcontext(None).add_coord("part", list("abcd"))
    parts = pm.Normal("parts", pm.Normal("batch", 10, 1), 2, dims="part")
    return parts.mean() - (10 - 3.3 * 2**0.5), Q(3.3)


@model
def random_shape():
    shape = pm.Uniform("shape", 2, 4)
    return 14 - pm.Gamma("x", shape, 1), integrate.quad(lambda a: stats.gamma.sf(14, a) / 2, 2, 4)[0]


@model
def mixture():
    x = pm.NormalMixture("x", [0.7, 0.3], [0, 2], [1, 1.5])
    return 7 - x, 0.7 * Q(7) + 0.3 * Q(5 / 1.5)


@model
def dirichlet():
    return 0.85 - pm.Dirichlet("shares", [2.0, 3.0, 2.0])[0], stats.beta.sf(0.85, 2, 5)


@model
def lkj():
    _, correlation, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.HalfNormal.dist(1))
    return 0.95 - correlation[0, 2], stats.beta.sf(0.975, 2.5, 2.5)


@model
def truncated():
    x = pm.Truncated("x", pm.Gumbel.dist(0, 1), lower=1, upper=9)
    law = stats.gumbel_r()
    return 8 - x, (law.sf(8) - law.sf(9)) / (law.sf(1) - law.sf(9))


@model
def custom_from_variables():
    def total(size):
        return pm.Normal.dist(size=size) + pm.Normal.dist(size=size)

    return 5 - pm.CustomDist("x", dist=total), Q(5 / 2**0.5)


@model
def custom_with_only_a_logp():
    return 7 - pm.CustomDist("x", logp=lambda x: -x - 2 * pt.softplus(-x)), stats.logistic.sf(7)


@model
def custom_with_logp_and_random():
    x = pm.CustomDist("x", logp=lambda x: -(x**2) / 2, random=lambda rng=None, size=None: rng.normal(size=size))
    return 3.2 - x, Q(3.2)


@model
def ordered():
    x = pm.Normal("x", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1])
    return 1.4 - x[0], Q(1.4) ** 3


@model
def latent_gaussian_process():
    points, kernel = np.linspace(0, 1, 15)[:, None], pm.gp.cov.Matern52(1, ls=0.3)
    distance = 5**0.5 * np.abs(points - points.T) / 0.3
    spread = np.sqrt(((1 + distance + distance**2 / 3) * np.exp(-distance)).mean())
    return 3.3 * spread - pm.gp.Latent(cov_func=kernel).prior("field", points).mean(), Q(3.3)


@model
def random_walk():
    walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=24)
    return 17 - walk[-1], Q(17 / 5)


@model
def scan():
    shocks = pm.Normal("shocks", shape=20)
    states = pytensor.scan(
        lambda shock, last: 0.8 * last + shock, sequences=shocks, outputs_info=pt.zeros(()), return_updates=False
    )
    return 3.3 * np.sqrt((0.64 ** np.arange(20)).sum()) - states[-1], Q(3.3)


@model
def named_dims():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("span", ["north", "middle", "south"])
    return 3.3 * 3**0.5 - pmd.Normal("load", 0, 1, dims="span").sum("span"), Q(3.3)


@model
def bernoulli_switch():
    damaged = pm.Bernoulli("damaged", 0.1)
    return 4 - 1.5 * damaged - pm.Normal("load"), 0.9 * Q(4) + 0.1 * Q(2.5)


@model
def categorical_and_binomial():
    weights, capacities, counts = np.array([0.5, 0.3, 0.2]), np.array([9.0, 8.5, 8.0]), np.arange(11)
    capacity = pt.constant(capacities)[pm.Categorical("grade", weights)]
    exact = weights @ Q(capacities[:, None] - counts) @ stats.binom.pmf(counts, 10, 0.2)
    return capacity - pm.Binomial("trucks", 10, 0.2) - pm.Normal("wind"), exact


@model
def poisson_with_a_random_rate():
    return 19.5 - pm.Poisson("count", pm.Gamma("rate", 4, 1)), stats.nbinom.sf(19, 4, 0.5)


@model
def random_number_of_loads():
    count, loads, counts = pm.Binomial("count", 6, 0.5), pm.Normal("loads", 1, 1, shape=6), np.arange(1, 7)
    acting = pm.Deterministic("acting", loads[:count])
    return 10 - acting.sum(), stats.binom.pmf(counts, 6, 0.5) @ Q((10 - counts) / np.sqrt(counts))


@model
def submodel():
    with pm.Model("pier"):
        load = pm.Normal("load")
    return 3.2 - load, Q(3.2)
