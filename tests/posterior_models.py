"""Models with data. Each is called inside a model, and returns its limit state and the exact posterior pf."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_subset as pms

Q = stats.norm.sf
SEEN = np.array([10.9, 9.6, 10.4, 11.3, 10.1, 9.2, 10.8, 10.0])
MODELS = {}


def model(function):
    MODELS[function.__name__] = function
    return function


def by_grid(x, log_density, conditional_pf):
    weight = np.exp(log_density - log_density.max())
    return weight @ conditional_pf(x) / weight.sum()


@model
def flat_prior():
    mean = pm.Flat("mean")
    pm.Normal("tests", mean, 1, observed=SEEN)
    return pm.Normal("new_unit", mean, 1) - 6.8, Q((SEEN.mean() - 6.8) / np.sqrt(1 + 1 / len(SEEN)))


@model
def unknown_mean_and_variance():
    variance = pm.InverseGamma("variance", 3, 2)
    mean = pm.Normal("mean", 10, pt.sqrt(variance))
    pm.Normal("tests", mean, pt.sqrt(variance), observed=SEEN)
    n = len(SEEN)
    shape, rate = 3 + n / 2, 2 + n * SEEN.var() / 2 + n / (n + 1) * (SEEN.mean() - 10) ** 2 / 2
    predictive = stats.t(2 * shape, (10 + SEEN.sum()) / (n + 1), np.sqrt(rate / shape * (n + 2) / (n + 1)))
    return pm.Normal("new_unit", mean, pt.sqrt(variance)) - 7, predictive.cdf(7)


@model
def few_tests_and_unknown_scatter():
    """Given failure the scatter is tens of times its usual size, and the mean must widen with it."""
    seen = SEEN[:4]
    mean, scatter = pm.Normal("mean", 0, 100), pm.HalfCauchy("scatter", 2.5)
    pm.Normal("tests", mean, scatter, observed=seen)
    s = np.exp(np.linspace(-3, 7, 20001))
    precision = 4 / s**2 + 1e-4
    centre = seen.sum() / s**2 / precision
    log_density = stats.halfcauchy.logpdf(s, scale=2.5) - 3 * np.log(s) - np.log(precision) / 2
    log_density -= (seen @ seen / s**2 - centre**2 * precision) / 2
    exact = by_grid(s, log_density, lambda s: Q(45, centre, np.sqrt(1 / precision + s**2)))
    return 45 - pm.Normal("new_unit", mean, scatter), exact


@model
def measured_product():
    """One precise measurement leaves a thin, curved ridge."""
    modulus, inertia = pm.LogNormal("modulus", 0, 0.3), pm.Normal("inertia", 1, 0.15)
    pm.Normal("stiffness", modulus * inertia, 0.01, observed=1.0)
    grid, noise = np.linspace(0.05, 2, 19501) + 5e-5, np.linspace(-5, 5, 41)[:, None]
    likelihood = (stats.norm.pdf(noise) * stats.lognorm.pdf((1 + 0.01 * noise) / grid, 0.3)).sum(axis=0) / grid
    return inertia - 0.52, by_grid(grid, stats.norm.logpdf(grid, 1, 0.15) + np.log(likelihood), lambda x: x < 0.52)


@model
def data_far_from_the_prior():
    """A huge scatter is a mode too, and the one that the prior leads to. Its share is negligible."""
    seen = 80 + 0.05 * stats.zscore(SEEN)
    mean, scatter = pm.Normal("mean", 0, 10), pm.HalfCauchy("scatter", 5)
    pm.Normal("tests", mean, scatter, observed=seen)
    m, s = np.linspace(79, 81, 2001)[:, None], np.exp(np.linspace(-5, 1, 601))
    log_density = stats.norm.logpdf(m, 0, 10) + stats.halfcauchy.logpdf(s, scale=5) + np.log(s)
    log_density = log_density - len(seen) * (np.log(s) + (seen.var() + (m - 80) ** 2) / (2 * s**2))
    exact = by_grid(m, np.logaddexp.reduce(log_density, axis=1), lambda m: Q((80.7 - m[:, 0]) / 0.25))
    return pm.Normal("limit", 80.7, 0.25) - mean, exact


@model
def many_groups():
    seen = np.random.default_rng(0).normal(1, 1.5, 12)
    groups = pm.Normal("groups", pm.Normal("mean", 0, 2), 1, shape=12)
    pm.Normal("tests", groups, 0.5, observed=seen)
    covariance = np.linalg.inv(np.linalg.inv(4 + np.eye(12)) + 4 * np.eye(12))
    centre = 4 * covariance @ seen
    return centre[0] + 3.3 * np.sqrt(covariance[0, 0] + 0.25) - groups[0] - pm.Normal("load", 0, 0.5), Q(3.3)


@model
def counted_defects():
    shares = pm.Dirichlet("shares", np.ones(3))
    pm.Multinomial("counts", 30, shares, observed=[3, 17, 10])
    return 0.35 - shares[0], stats.beta.sf(0.35, 4, 29)


@model
def hidden_damage():
    damaged = pm.Bernoulli("damaged", 0.3)
    pm.Normal("signal", 2.0 * damaged, 1, observed=0.3)
    odds = 0.3 / 0.7 * stats.norm.pdf(0.3, 2) / stats.norm.pdf(0.3)
    return 4 - damaged - pm.Normal("load"), (Q(4) + odds * Q(3)) / (1 + odds)


@model
def missing_value():
    mean = pm.Normal("mean", 0, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values = pm.Normal("values", mean, 1, observed=np.array([1.0, np.nan, 2.0]))
    return 5 - values[1], Q((5 - 1) / np.sqrt(1 + 1 / 3))


@model
def censored_lives():
    rate = pm.Gamma("rate", 2, 10)
    pm.Censored("lives", pm.Exponential.dist(rate), None, 5.0, observed=[5.0, 5.0, 1.5, 5.0, 3.5])
    return 0.45 - rate, stats.gamma.sf(0.45, 4, scale=1 / 30)


@model
def unequal_modes():
    x = pm.Normal("x", 1, 2)
    pm.Normal("y", pt.abs(x), 0.1, observed=3)
    grid = np.linspace(-6, 6, 20001)
    log_density = stats.norm.logpdf(grid, 1, 2) + stats.norm.logpdf(3, np.abs(grid), 0.1)
    return 5.8 + x - pm.Normal("load"), by_grid(grid, log_density, lambda x: Q(5.8 + x))


@model
def modes_among_many_parameters():
    x, others = pm.Normal("x", 1, 2), pm.Normal("others", shape=6)
    pm.Normal("y", x**2, 0.5, observed=6)
    pm.Normal("z", others, 1, observed=np.ones(6))
    grid = np.linspace(-6, 6, 20001)
    log_density = stats.norm.logpdf(grid, 1, 2) + stats.norm.logpdf(6, grid**2, 0.5)
    return 5.3 + x - pm.Normal("load"), by_grid(grid, log_density, lambda x: Q(5.3 + x))


@model
def solver_in_the_likelihood():
    stiffness = pm.LogNormal("stiffness", 0, 0.3)
    deflection = pms.simulator(lambda k: 1 / k, vectorized=True)(stiffness)
    pm.Normal("measured", deflection, 0.05, observed=[0.9, 0.95])
    grid = np.linspace(0.3, 3, 20001)
    log_density = stats.lognorm.logpdf(grid, 0.3) + stats.norm.logpdf([[0.9], [0.95]], 1 / grid, 0.05).sum(axis=0)
    return stiffness - pm.Normal("load", 0.7, 0.1), by_grid(grid, log_density, lambda k: Q((k - 0.7) / 0.1))


@model
def nothing_found():
    crack = pm.Exponential("crack", 1)
    pm.Bernoulli("found", 1 - pt.exp(-crack / 2), observed=[0, 0])
    return 4 - crack, np.exp(-2 * 4)
