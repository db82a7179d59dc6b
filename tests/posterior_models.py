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
