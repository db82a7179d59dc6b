"""CPU time of a model's log-density and gradient, and of setting up large graphs.

    python benchmarks/graphs.py [name ...]

A row gives the seconds to build both functions, and the milliseconds that each takes for a batch of each size.
"""

import resource
import sys
import time
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from replication import print_header, print_row

from pymc_subset.graphs import Batched, gradient, simplify
from pymc_subset.model.reliability_model import ReliabilityModel

BATCHES = (8, 32, 100, 1000)
LONGEST_BATCH = 1.0  # seconds


def regression(rows, rng):
    x = rng.standard_normal((rows, 10))
    beta = pm.Normal("beta", shape=10)
    pm.Normal("y", pm.Data("x", x) @ beta, pm.HalfNormal("noise"), observed=x.sum(1) + rng.standard_normal(rows))


def logistic(rows, rng):
    x = rng.standard_normal((rows, 10))
    pm.Bernoulli("y", logit_p=x @ pm.Normal("beta", shape=10), observed=rng.random(rows) < 0.5)


def hierarchy(rng):
    level = pm.Normal("level", pm.Normal("mean"), pm.HalfNormal("spread"), shape=1000)
    pm.Normal("y", level[rng.integers(1000, size=10_000)], pm.HalfNormal("noise"), observed=rng.standard_normal(10_000))


def stochastic_volatility(rng):
    walk = pm.GaussianRandomWalk("walk", sigma=pm.Exponential("step", 10), init_dist=pm.Normal.dist(), shape=1000)
    pm.StudentT("y", nu=pm.Exponential("nu", 0.1), lam=pt.exp(-2 * walk), observed=rng.standard_normal(1000))


def autoregression(rng):
    rho, noise = pm.Normal("rho", shape=3), pm.HalfNormal("noise")
    pm.AR("y", rho, noise, constant=True, init_dist=pm.Normal.dist(), observed=rng.standard_normal(1000))


def garch(rng):
    omega, alpha, beta = pm.HalfNormal("omega"), pm.Uniform("alpha", 0, 0.5), pm.Uniform("beta", 0, 0.5)
    pm.GARCH11("y", omega, alpha, beta, 1.0, observed=rng.standard_normal(500))


def mixture(rng):
    weights, means = pm.Dirichlet("weights", np.ones(3)), pm.Normal("means", [-1, 0, 1])
    pm.NormalMixture("y", weights, means, pm.HalfNormal("noise", shape=3), observed=rng.standard_normal(1000))


def hsgp(rng):
    covariance = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, pm.LogNormal("length"))
    curve = pm.gp.HSGP(m=[50], c=1.5, cov_func=covariance).prior("curve", np.linspace(0, 10, 1000)[:, None])
    pm.Normal("y", curve, pm.HalfNormal("noise"), observed=rng.standard_normal(1000))


def marginal_gp(rng):
    gp = pm.gp.Marginal(cov_func=pm.HalfNormal("height") ** 2 * pm.gp.cov.ExpQuad(1, pm.LogNormal("length")))
    gp.marginal_likelihood("y", np.linspace(0, 10, 60)[:, None], rng.standard_normal(60), pm.HalfNormal("noise"))


def ordered_logistic(rng):
    cuts = pm.Normal("cuts", [-1, 0, 1], transform=pm.distributions.transforms.ordered)
    eta = rng.standard_normal(1000) * pm.Normal("slope")
    pm.OrderedLogistic("y", eta, cuts, observed=rng.integers(4, size=1000), compute_p=False)


def softmax_regression(rng):
    scores = rng.standard_normal((1000, 4)) @ pm.Normal("beta", shape=(4, 3))
    pm.Categorical("y", pt.special.softmax(scores, axis=1), observed=rng.integers(3, size=1000))


def censored_gamma(rng):
    life = pm.Gamma.dist(pm.LogNormal("shape"), pm.LogNormal("rate"))
    pm.Censored("y", life, lower=None, upper=2, observed=np.minimum(rng.gamma(2, size=100), 2))


def oscillator(rng):
    def step(force, state, stiffness):
        speed = state[1] + 0.1 * (force - stiffness * state[0] ** 3 - 0.2 * state[1])
        return pt.stack([state[0] + 0.1 * speed, speed])

    forces, stiffness = rng.standard_normal(200), pm.LogNormal("stiffness")
    path = pytensor.scan(step, forces, pt.zeros(2), stiffness, return_updates=False)
    pm.Normal("y", path[:, 0], pm.HalfNormal("noise"), observed=rng.standard_normal(200))


MODELS = {
    "regression_10k": partial(regression, 10_000),
    "regression_100k": partial(regression, 100_000),
    "logistic_100k": partial(logistic, 100_000),
    **{
        each.__name__: each
        for each in (
            *(hierarchy, stochastic_volatility, autoregression, garch, mixture, hsgp, marginal_gp),
            *(ordered_logistic, softmax_regression, censored_gamma, oscillator),
        )
    },
}


def seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def problem_of(build):
    with pm.Model() as model:
        build(np.random.default_rng(0))
    reliability = ReliabilityModel(model.free_RVs[0].sum(), 0.0, model, False, None)
    return reliability.functions(frozenset(model.free_RVs))[0], reliability.snapshot()


def measure(name):
    functions, data = problem_of(MODELS[name])
    row = [f"{seconds(lambda: (functions.log_density, functions.density_gradient)):.2f}"]
    for function in (functions.log_density, functions.density_gradient):
        call, each, cells = function.bind(data), 0.0, []
        for count in BATCHES:
            points = functions.space.split(0.1 * np.random.default_rng(0).standard_normal((count, functions.space.dim)))
            if each * count < LONGEST_BATCH:
                each = min(seconds(call, *points) for _ in range(2)) / count
                cells.append(f"{1e3 * each * count:.2f}")
        row.append(" / ".join(cells))
    print_row(" ".join([name, *functions.warnings]), *row, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)


def chain(depth):
    x = value = pt.tensor("x", shape=(3,))
    for _ in range(depth // 2):
        value = pt.sin(value) + x
    return x, value.sum()


def margins(count):
    x = pt.tensor("x", shape=(count,))
    return x, pt.stack([4 + at / count - x[at] for at in range(count)]).min()


def set_up(x, value):
    points = [np.full((2, *x.type.shape), 0.1)]
    (simple,) = simplify([value])
    assert Batched([x], [simple]).check([value], points) is None
    return simple


def sizes():
    print_header("Graph", "Size", "Set-up of the value, s", "Of the gradient, s")
    for build, lengths in ((chain, (1000, 2000, 4000)), (margins, (2500, 5000))):
        for length in lengths:
            x, value = build(length)
            value_time = seconds(set_up, x, value)
            slope_time = seconds(lambda x, value: Batched([x], simplify(gradient(value, [x]) or [x])), x, value)
            print_row(build.__name__, f"{length:,}", f"{value_time:.1f}", f"{slope_time:.1f}")


if __name__ == "__main__":
    print_header("Model", "Set-up, s", "Log-density, ms", "With its gradient, ms", "Peak memory so far, MB")
    for name in sys.argv[1:] or [*MODELS, "sizes"]:
        sizes() if name == "sizes" else measure(name)
