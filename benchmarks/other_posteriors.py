"""Common kinds of model on simulated data, with references by quadrature over their few hyperparameters.

Call a function inside `with pm.Model():` for the event and the reference.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize, special, stats

PF = 1e-6


def upper_quantile(log_weight, mean, spread):
    """The value that a mixture of normals passes with probability PF."""
    log_weight, mean, spread = (each.ravel() for each in np.broadcast_arrays(log_weight, mean, spread))
    weight = special.softmax(log_weight)
    return optimize.brentq(lambda x: weight @ special.ndtr((mean - x) / spread) - PF, -1e3, 1e3)


def log_half_normal(value, scale):
    """On a grid that is even in the logarithm."""
    return np.log(value) - (value / scale) ** 2 / 2


def gaussian_process(covariance, cross, own, seen, noise):
    """The log-likelihood, and the mean and variance of a new latent value, for each of the noises."""
    spectrum, axes = np.linalg.eigh(covariance)
    total, seen, cross = spectrum + noise[:, None] ** 2, axes.T @ seen, axes.T @ cross
    return -(np.log(total) + seen**2 / total).sum(1) / 2, (cross * seen / total).sum(1), own - (cross**2 / total).sum(1)


def large_hierarchy(groups=500, each=6):
    """A new unit of a new group."""
    rng = np.random.default_rng(0)
    seen = 0.6 * rng.standard_normal((groups, 1)) + rng.standard_normal((groups, each))
    tau, sigma = np.geomspace(0.35, 1, 200)[:, None], np.geomspace(0.85, 1.2, 200)
    means, variance = seen.mean(axis=1), tau**2 + sigma**2 / each
    precision = groups / variance + 1 / 25
    centre = means.sum() / variance / precision
    log_weight = log_half_normal(tau, 2) + log_half_normal(sigma, 2) - np.log(precision) / 2
    log_weight -= groups * ((each - 1) * np.log(sigma) + np.log(variance) / 2)
    log_weight -= (each * seen.var(axis=1).sum() / sigma**2 + means @ means / variance - centre**2 * precision) / 2
    limit = upper_quantile(log_weight, centre, np.sqrt(1 / precision + tau**2 + sigma**2))

    mu, tau, sigma = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), pm.HalfNormal("sigma", 2)
    effect = pm.Normal("effect", mu, tau, shape=groups)
    pm.Normal("seen", effect[np.repeat(np.arange(groups), each)], sigma, observed=seen.ravel())
    return pm.Normal("new", pm.Normal("new_group", mu, tau), sigma) > limit, PF


def local_level(length=100):
    """A random walk seen through noise, five steps ahead."""
    rng = np.random.default_rng(1)
    seen = np.cumsum(0.5 * rng.standard_normal(length)) + 0.5 * rng.standard_normal(length)
    steps, noise, time = np.geomspace(0.1, 2, 80), np.geomspace(0.01, 1.5, 120), np.arange(length)
    covariances = [25 + step**2 * np.minimum.outer(time, time) for step in steps]
    fits = np.array([gaussian_process(each, each[-1], each[-1, -1], seen, noise) for each in covariances])
    log_weight = fits[:, 0] + log_half_normal(steps[:, None], 1) + stats.norm.logpdf(np.log(noise), -0.7, 0.3)
    limit = upper_quantile(log_weight, fits[:, 1], np.sqrt(fits[:, 2] + 5 * steps[:, None] ** 2))

    step, noise = pm.HalfNormal("step", 1), pm.LogNormal("noise", -0.7, 0.3)
    level = pm.GaussianRandomWalk("level", sigma=step, init_dist=pm.Normal.dist(0, 5), shape=length)
    pm.Normal("seen", level, noise, observed=seen)
    return level[-1] + pm.Normal("new", 0, step, shape=5).sum() > limit, PF


def approximate_gp(new_noise=False, terms=20):
    """A Hilbert-space Gaussian process, whose latent value at one input passes a limit."""
    rng = np.random.default_rng(2)
    x = np.append(rng.uniform(-3, 3, 60), 1.0)
    seen = np.sin(1.5 * x[:-1]) + 0.3 * rng.standard_normal(60)
    x = x - (x.max() + x.min()) / 2
    frequency = np.pi * np.arange(1, terms + 1) / 12
    basis = np.sin(frequency * (x[:, None] + 6)) / np.sqrt(6)
    heights, lengths, noise = np.geomspace(0.2, 6, 30), np.geomspace(0.3, 3.5, 40), np.geomspace(0.15, 0.8, 50)
    fits = []
    for height in heights:
        for length in lengths:
            power = height**2 * np.sqrt(2 * np.pi) * length * np.exp(-((length * frequency) ** 2) / 2)
            covariance = basis * power @ basis.T
            fit = gaussian_process(covariance[:-1, :-1], covariance[-1, :-1], covariance[-1, -1], seen, noise)
            prior = log_half_normal(height, 1) + stats.norm.logpdf(np.log(length), 0, 0.3) + log_half_normal(noise, 1)
            fits.append((fit[0] + prior, fit[1], np.sqrt(fit[2] + new_noise * noise**2)))
    limit = upper_quantile(*np.swapaxes(fits, 0, 1))

    height, length, noise = pm.HalfNormal("height", 1), pm.LogNormal("length", 0, 0.3), pm.HalfNormal("noise", 1)
    gp = pm.gp.HSGP(m=[terms], L=[6.0], cov_func=height**2 * pm.gp.cov.ExpQuad(1, length))
    f = gp.prior("f", X=x[:, None])
    pm.Normal("seen", f[:-1], noise, observed=seen)
    return (pm.Normal("new", f[-1], noise) if new_noise else f[-1]) > limit, PF


def approximate_gp_with_noise():
    return approximate_gp(new_noise=True)


def mixture(labelled=False):
    """Two normals whose labels may switch."""
    rng = np.random.default_rng(3)
    seen = np.r_[rng.normal(-1.5, 1, 18), rng.normal(2, 1, 12)]
    share, one, other = np.ix_(np.linspace(0.01, 0.99, 50), *[np.linspace(-6, 7, 105)] * 2)
    log_weight = np.log(share * (1 - share)) - (one**2 + other**2) / 18
    for value in seen:
        log_weight = log_weight + np.log(
            share * stats.norm.pdf(value, one) + (1 - share) * stats.norm.pdf(value, other)
        )
    # By symmetry, either component gives half of the probability.
    limit = upper_quantile(log_weight + np.log(share), one, 1.0)

    shares, means = pm.Dirichlet("shares", [2, 2]), pm.Normal("means", 0, 3, shape=2)
    if labelled:
        pm.Normal("seen", means[pm.Categorical("labels", shares, shape=len(seen))], 1, observed=seen)
    else:
        pm.NormalMixture("seen", shares, means, 1, observed=seen)
    return pm.NormalMixture("new", shares, means, 1) > limit, PF


def mixture_with_labels():
    return mixture(labelled=True)


def change_of_mean(length=120):
    """A second, smaller step in the data is a far mode of the change point."""
    rng, time = np.random.default_rng(4), np.arange(length)
    seen = 1.8 * (time >= 30) + 0.8 * (time >= 95) + rng.standard_normal(length)
    noise, log_weight = np.geomspace(0.6, 2.2, 200), []
    for switch in range(1, length):
        design = np.column_stack([time < switch, time >= switch])
        fit = gaussian_process(25.0 * design @ design.T, 0 * seen, 0, seen, noise)
        log_weight.append(special.logsumexp(fit[0] + log_half_normal(noise, 2)))
    exact = special.softmax(log_weight)[69:].sum()

    switch, means = pm.DiscreteUniform("switch", 1, length - 1), pm.Normal("means", 0, 5, shape=2)
    pm.Normal("seen", pt.where(time < switch, means[0], means[1]), pm.HalfNormal("noise", 2), observed=seen)
    return switch >= 70, exact


def long_regression(rows=100_000):
    """Flat priors, so that a new response follows Student's t."""
    rng = np.random.default_rng(5)
    design, new = rng.standard_normal((rows, 4)), np.full(4, 0.5 * np.sqrt(rows))
    seen = design @ np.arange(4) + rng.standard_normal(rows)
    fit, (squares,), *_ = np.linalg.lstsq(design, seen)
    spread = np.sqrt(squares / (rows - 4) * (1 + new @ np.linalg.solve(design.T @ design, new)))
    slopes, scatter = pm.Flat("slopes", shape=4), pt.exp(pm.Flat("log_scatter"))
    pm.Normal("seen", design @ slopes, scatter, observed=seen)
    return pm.Normal("new", new @ slopes, scatter) > stats.t.isf(PF, rows - 4, new @ fit, spread), PF


MODELS = [
    large_hierarchy, local_level, approximate_gp, approximate_gp_with_noise, mixture, mixture_with_labels,
    change_of_mean, long_regression,
]  # fmt: skip
