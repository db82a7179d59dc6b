"""Problems with a parameter or a time axis, whose answers are closed forms or quadrature.

A problem for derivatives gives its limit state, and its exact pf as a function of its `pm.Data`. A problem for curves
gives its events, and the exact pf of each.
"""

import numpy as np
import pymc as pm
from scipy import stats

import pymc_subset as pms

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(120)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
YEARS = np.arange(1, 51)
# The first capacity and its yearly loss that take a curve from 1e-7 to 1e-3, cumulative or not.
_CAPACITY = {True: (2.585, 0.0144), False: (2.588, 0.0182)}


def lognormal_pair():
    """A dimension, a median and a scatter."""
    strength = pm.LogNormal("strength", 0, pm.Data("scatter", 0.1))
    load = pm.LogNormal("load", np.log(pm.Data("median", 1.0)), 0.2)

    def exact(area, median, scatter):
        return stats.norm.sf(np.log(area / median) / np.hypot(scatter, 0.2))

    return pm.Data("area", 2.5) * strength - load, exact


def short_column_pf(b, h):
    """Given the force and the strength, the moment is normal."""
    spread = np.sqrt(np.log1p(0.01))
    force, strength = 500 + 100 * _NODES[:, None], 5 * np.exp(spread * _NODES - spread**2 / 2)
    most = b * h**2 * strength / 4 * (1 - (force / (b * h * strength)) ** 2)
    return _WEIGHTS @ stats.norm.sf(most, 2000 + 2 * (force - 500), 400 * np.sqrt(0.75)) @ _WEIGHTS


def short_column(wrap=lambda formula: formula):
    """That of Kuschel and Rackwitz (1997)."""
    loads = pm.MvNormal("loads", [500, 2000], [[100**2, 20_000], [20_000, 400**2]])
    strength = pms.from_moments("strength", pm.LogNormal, mean=5, cov=0.1)

    def margin(b, h, force, moment, strength):
        return 1 - 4 * moment / (b * h**2 * strength) - (force / (b * h * strength)) ** 2

    return wrap(margin)(pm.Data("b", 8.668), pm.Data("h", 25.0), loads[0], loads[1], strength), short_column_pf


def short_column_as_a_solver():
    return short_column(pms.simulator)


def unequal_series():
    """One number from two modes whose units differ a thousandfold, and of which one holds a sixth of pf."""
    x = pm.Normal("x", shape=2)
    g = pm.math.minimum(pm.Data("a", 3.0) - x[0], 1000 * (pm.Data("b", 3.5) - x[1]))
    return g, lambda a, b: 1 - stats.norm.cdf(a) * stats.norm.cdf(b)


def parallel_system():
    x = pm.Normal("x", shape=2)
    g = (x[0] > pm.Data("a", 2.0)) & (x[1] > pm.Data("b", 2.9))
    return g, lambda a, b: stats.norm.sf(a) * stats.norm.sf(b)


def uniform_corner():
    """A parameter that moves the edge of an input's support."""
    x, y = pm.Uniform("x", 0, pm.Data("top", 1.0)), pm.Uniform("y", 0, 1)
    return pm.Data("limit", 1.95) - x - y, lambda top, limit: (top + 1 - limit) ** 2 / 2 / top


def measured_strength():
    """A normal strength with one measurement, against a normal load."""
    strength = pm.Normal("strength", pm.Data("prior", 10.0), 1)
    pm.Normal("test", strength, pm.Data("noise", 0.8), observed=pm.Data("measured", 9.0))

    def exact(prior, noise, measured):
        variance = 1 / (1 + noise**-2)
        return stats.norm.sf((variance * (prior + measured / noise**2) - 6) / np.sqrt(variance + 0.25))

    return strength - pm.Normal("load", 6, 0.5), exact


def many_rates():
    """Forty skewed posteriors, which are measured on the ranks of correlated draws."""
    rates = pm.Gamma("rates", 1, 1, shape=40)
    pm.Exponential("waits", rates * pm.Data("wait", 1.0), observed=np.ones(40))
    return pm.Data("limit", 57.0) - rates.sum(), lambda wait, limit: stats.gamma.sf(limit, 80, scale=1 / (1 + wait))


def degrading_member(cumulative):
    """A lognormal resistance that loses the same amount each year, under independent Gumbel yearly maxima."""
    start, loss = _CAPACITY[cumulative]
    capacity = start - loss * pm.Data("age", YEARS.astype(float), dims="year")
    events = pm.Gumbel("load", 1, 0.085, dims="year") > capacity * pm.LogNormal("resistance", 0, 0.08)
    survives = stats.gumbel_r.logcdf(np.outer(start - loss * YEARS, np.exp(0.08 * _NODES)), 1, 0.085)
    return events, -np.expm1(survives.cumsum(axis=0) if cumulative else survives) @ _WEIGHTS


def two_sided_fragility(cumulative):
    """A response that fails in both directions, at fifty intensities."""
    intensity = np.geomspace(0.19, 1.5, 50)
    response = pms.simulator(lambda x: abs(x.sum()) / np.sqrt(5))(pm.Normal("x", shape=5))
    return intensity * response > 1, 2 * stats.norm.sf(1 / intensity)


def measured_member(cumulative):
    """The degrading member after a test of its resistance whose error has heavy tails."""
    events, _ = degrading_member(cumulative)
    model = pm.modelcontext(None)
    pm.StudentT("test", nu=4, mu=model["resistance"], sigma=0.05, observed=1.0)
    grid = np.linspace(-9, 9, 2001)
    weight = stats.norm.pdf(grid) * stats.t.pdf(1.0, 4, np.exp(0.08 * grid), 0.05)
    start, loss = _CAPACITY[cumulative]
    survives = stats.gumbel_r.logcdf(np.outer(start - loss * YEARS, np.exp(0.08 * grid)), 1, 0.085)
    return events, -np.expm1(survives.cumsum(axis=0) if cumulative else survives) @ weight / weight.sum()
