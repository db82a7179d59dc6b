"""Models with data whose failure probability has a closed form, or comes from quadrature.

Call a function inside `with pm.Model():` for the limit state and the reference.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

PF = 1e-6


def measured_strength():
    """After Straub (2011)."""
    strength = pm.Weibull("strength", 3, 10)
    pm.Normal("measured", strength, 1, observed=6)
    return strength - 2, 3.5384e-6


def measured_sums():
    """After Straub (2011)."""
    x = pm.Normal("x", 10, 2, shape=8)
    pm.Normal("measured", x[:3] + x[1:4], 1, observed=[20, 20, 20])
    return x @ np.array([2, 3, 6, 4, -1, -2, -4, -4.0]), 1.0708e-3


def _tests(count):
    """With flat priors on the mean and the log scatter, a new unit follows Student's t."""
    seen = np.random.default_rng(count).normal(10, 1, count)
    mean, scatter = pm.Flat("mean"), pt.exp(pm.Flat("log_scatter"))
    pm.Normal("tests", mean, scatter, observed=seen)
    limit = stats.t.ppf(PF, count - 1, seen.mean(), seen.std(ddof=1) * np.sqrt(1 + 1 / count))
    return pm.Normal("new", mean, scatter) - limit, PF


def eight_tests():
    return _tests(8)


def four_tests():
    return _tests(4)


def gamma_rates():
    """Each of 200 rates is Gamma(3) after its count, and five of them add up."""
    rates = pm.Gamma("rates", 1, 0.5, shape=200)
    pm.Poisson("counts", 0.5 * rates, observed=np.full(200, 2))
    return stats.gamma.isf(PF, 15) - rates[:5].sum(), PF


def regression(rows=80, columns=50):
    """Flat priors on the coefficients and the log scatter, so that a new response follows Student's t."""
    rng = np.random.default_rng(0)
    design, new = rng.standard_normal((rows, columns)), rng.standard_normal(columns)
    seen = design @ rng.standard_normal(columns) + rng.standard_normal(rows)
    fit, (squares,), *_ = np.linalg.lstsq(design, seen)
    spread = np.sqrt(squares / (rows - columns) * (1 + new @ np.linalg.solve(design.T @ design, new)))
    slopes, scatter = pm.Flat("slopes", shape=columns), pt.exp(pm.Flat("log_scatter"))
    pm.Normal("seen", design @ slopes, scatter, observed=seen)
    return stats.t.isf(PF, rows - columns, new @ fit, spread) - pm.Normal("new", new @ slopes, scatter), PF


MODELS = [measured_strength, measured_sums, eight_tests, four_tests, gamma_rates, regression]
