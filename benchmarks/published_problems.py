"""Structural problems from the literature, as PyMC models. Each function returns the model and its limit state.

``wrap`` is applied to the limit state's formula, so that ``pms.simulator`` makes it a black box.
"""

import numpy as np
import pymc as pm
from scipy import special

TRUSS_PF = 1.523e-3


def as_written(formula):
    return formula


def _lognormal(name, mean, sd):
    variance = np.log1p((sd / mean) ** 2)
    return pm.LogNormal(name, np.log(mean) - variance / 2, np.sqrt(variance))


def _gumbel(name, mean, sd, **shape):
    scale = sd * np.sqrt(6) / np.pi
    return pm.Gumbel(name, mean - np.euler_gamma * scale, scale, **shape)


def truss_margin(e1, e2, a1, a2, p):
    a, b, c = p[0] + p[5], p[1] + p[4], p[2] + p[3]
    return 0.12 - (36 * a + 100 * b + 140 * c) / (e1 * a1) - 2**0.5 * (2 * a + 6 * b + 10 * c) / (e2 * a2)


def truss(wrap=as_written):
    """The deflection of a truss of 23 bars (Marelli and Sudret 2018)."""
    with pm.Model() as model:
        moduli = [_lognormal(name, 2.1e11, 2.1e10) for name in ("E1", "E2")]
        areas = _lognormal("A1", 2e-3, 2e-4), _lognormal("A2", 1e-3, 1e-4)
        return model, wrap(truss_margin)(*moduli, *areas, _gumbel("P", 5e4, 7.5e3, shape=6))


def truss_on_standard_normals(u):
    variance, scale = np.log1p(0.1**2), 7.5e3 * np.sqrt(6) / np.pi
    stiffness = [2.1e11, 2.1e11, 2e-3, 1e-3] * np.exp(np.sqrt(variance) * u[:, :4] - variance / 2)
    loads = 5e4 - scale * (np.euler_gamma + np.log(-special.log_ndtr(u[:, 4:])))
    return truss_margin(*stiffness.T, loads.T)


def short_column(wrap=as_written, b=8.668, h=25.0):
    """Correlated axial force and moment on a rectangular section (Kuschel and Rackwitz 1997)."""

    def margin(force, moment, strength):
        return 1 - 4 * moment / (b * h**2 * strength) - (force / (b * h * strength)) ** 2

    with pm.Model() as model:
        loads = pm.MvNormal("loads", [500, 2000], [[100**2, 20_000], [20_000, 400**2]])
        return model, wrap(margin)(loads[0], loads[1], _lognormal("Y", 5, 0.5))


def partial_factors(wrap=as_written, z=3.0431):
    """A resistance against a permanent load and two variable ones (Caprani and Khan 2023)."""
    with pm.Model() as model:
        inputs = _lognormal("R", 1, 0.15), pm.Normal("G", 1, 0.1), _gumbel("Q1", 1, 0.2), _gumbel("Q2", 0.77, 0.4)
        return model, wrap(lambda r, g, q1, q2: z * r - 0.4 * g - 0.6 * q1 - 0.3 * q2)(*inputs)
