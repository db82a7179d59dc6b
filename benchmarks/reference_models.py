"""Small models whose failure probability is known exactly, from a closed form or by quadrature.

Each builder is called inside a model and returns the limit state.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_subset as pms


class Case(NamedTuple):
    build: Callable
    pf: float
    options: dict | None = None
    has_data: bool = False

    def simulation(self, **options):
        with pm.Model():
            return pms.SubsetSimulation(self.build(), **{**(self.options or {}), **options})


def nested_uniforms():
    return pm.Uniform("x", 0, pm.Uniform("y", 0, 1)) - 1e-4


def narrow_band():
    x = pm.Normal("x")
    return pt.maximum(3.5 - x, x - 3.52)


def nan_beyond():
    x = pm.Normal("x")
    return pt.switch(x > 3.5, np.nan, 3 - x)


def positive():
    x = pm.Normal("x")
    pm.Potential("positive", pt.switch(x > 0, 0, -np.inf))
    return 4 - x


def one_observation():
    x = pm.Normal("x")
    pm.Normal("y", x, 1, observed=2)
    return 5 - x


def uniform_observation():
    x = pm.Normal("x")
    pm.Uniform("y", x - 0.5, x + 0.5, observed=3)
    return 3.4 - x


def material_tests():
    r = pm.Normal("r", 10, 2)
    pm.Normal("tests", r, 0.5, observed=[10.9, 9.6, 10.4, 11.3, 10.1])
    return r - pm.Normal("s", 5, 1)


def proof_load():
    r = pm.LogNormal("r", np.log(100), 0.15)
    pm.Potential("survived", pt.switch(r > 85, 0, -np.inf))
    return r - pm.Gumbel("s", 50, 4)


def two_modes():
    x = pm.Normal("x", 0, 2)
    pm.Normal("y", x**2, 0.5, observed=4)
    return 6 + x - pm.Normal("s")


def sharp_posterior(beta=4.0):
    """A conjugate regression: 1,000 observations, 20 correlated parameters, and pf = Phi(-beta)."""
    rng = np.random.default_rng(0)
    design = 0.95 * rng.standard_normal((1000, 1)) + 0.3 * rng.standard_normal((1000, 20))
    seen = design @ rng.standard_normal(20) + 0.5 * rng.standard_normal(1000)
    covariance = np.linalg.inv(design.T @ design / 0.25 + np.eye(20) / 100)
    mean, weights = covariance @ design.T @ seen / 0.25, rng.standard_normal(20)
    theta = pm.Normal("theta", 0, 10, shape=20)
    pm.Normal("y", design @ theta, 0.5, observed=seen)
    return weights @ mean + beta * np.sqrt(weights @ covariance @ weights) - theta @ weights


CASES = {
    "lognormal - Gumbel": Case(lambda: pm.LogNormal("r", 5, 0.1) - pm.Gumbel("s", 60, 6), 4.3571e-6),
    "Gumbel": Case(lambda: 30 - pm.Gumbel("x", 10, 2), 4.53989e-5),
    "exponential": Case(lambda: 40 - pm.Exponential("x", 1), 4.24835e-18),
    "uniform": Case(lambda: pm.Uniform("x", 0, 1) - 1e-6, 1e-6),
    "Student t": Case(lambda: 40 - pm.StudentT("x", nu=4), 1.16701e-6),
    "correlated normals": Case(lambda: 8 - pm.MvNormal("x", [0, 0], [[1, 0.8], [0.8, 1]]).sum(), 1.24133e-5),
    "nested uniforms": Case(nested_uniforms, 1.02103e-3),
    "Poisson": Case(lambda: 15 - pm.Poisson("k", 3), 6.70386e-7),
    "Wald": Case(lambda: 8 - pm.Wald("x", mu=1, lam=3), 1.88833e-6),
    "narrow band": Case(narrow_band, 1.68557e-5),
    "NaN gradient": Case(lambda: 2 - pt.sqrt(pt.maximum(pm.Normal("x"), 0)), 3.16712e-5),
    "NaN fails": Case(nan_beyond, 1.34990e-3, {"on_invalid": "failure"}),
    "NaN is safe": Case(nan_beyond, 1.11727e-3, {"on_invalid": "safe"}),
    "Potential": Case(positive, 6.33425e-5, has_data=True),
    "one observation": Case(one_observation, 7.70863e-9, has_data=True),
    "uniform observation": Case(uniform_observation, 1.74502e-2, has_data=True),
    "material tests": Case(material_tests, 5.0633e-8, has_data=True),
    "before the material tests": Case(material_tests, 1.26737e-2, {"ignore_data": True}),
    "proof load": Case(proof_load, 1.56867e-5, has_data=True),
    "before the proof load": Case(proof_load, 3.37045e-4, {"ignore_data": True}),
    "two modes": Case(two_modes, 1.66072e-5, has_data=True),
    "sharp posterior": Case(sharp_posterior, stats.norm.sf(4), has_data=True),
}
