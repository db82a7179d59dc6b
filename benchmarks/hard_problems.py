"""Problems on standard normals that mislead the levels or strain a proposal, each with its exact probability.

A limit state takes a module, NumPy or `pytensor.tensor`, and the inputs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, stats

import pymc_subset as pms

sf = stats.norm.sf


class Hard(NamedTuple):
    limit_state: Callable
    pf: float
    dim: int


def union(*probabilities):
    """The probability that any of these independent events occurs."""
    return -np.expm1(np.log1p(-np.array(probabilities)).sum())


def beyond(wall):
    """P(u > wall(t)) for two standard normals."""
    return integrate.quad(lambda t: stats.norm.pdf(t) * sf(wall(t)), -9, 9, epsabs=0, limit=200)[0]


def on_normals(limit_state, dim, black_box=False, **options):
    """A simulation of the limit state, turned so that no input is special. The Deterministic "u" is its argument."""
    turn = np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, dim)))[0]
    with pm.Model():
        u = pm.Deterministic("u", pm.Normal("x", shape=dim) @ turn)
        g = pms.simulator(lambda u: limit_state(np, u), vectorized=True)(u) if black_box else limit_state(pt, u)
        return pms.SubsetSimulation(g, **options)


def hidden(depth, margin):
    """A gentle plane at this depth, which the levels follow, in series with a steep margin."""
    return lambda m, u: m.minimum(depth - u[..., 0], 30 * margin(m, u))


DEPTHS = np.array([4, 4, 4.1, 4.2])

HARD = {
    "hidden wall": Hard(hidden(5.5, lambda m, u: 30 * (4.4 - u[..., 1])), union(sf(5.5), sf(4.4)), 30),
    "hidden corner": Hard(
        hidden(4.3, lambda m, u: 2.7 - m.minimum(u[..., 1], u[..., 2])), union(sf(4.3), sf(2.7) ** 2), 10
    ),
    "hidden bowl": Hard(
        hidden(7.3, lambda m, u: 7 + 0.1 * u[..., 2] ** 2 - u[..., 1]),
        union(sf(7.3), beyond(lambda t: 7 + 0.1 * t**2)),
        5,
    ),
    "hidden slab": Hard(hidden(4.3, lambda m, u: abs(u[..., 1] - 3.3) - 0.01), union(sf(4.3), sf(3.29) - sf(3.31)), 6),
    "hidden island": Hard(
        hidden(4.5, lambda m, u: (m.sqrt((u[..., 0] + 3) ** 2 + (u[..., 1] - 2) ** 2) - 0.1) / 6),
        sf(4.5) + stats.ncx2.cdf(0.1**2, 2, 13),
        2,
    ),
    "hidden ball": Hard(
        hidden(4.2, lambda m, u: ((u**2).sum(axis=-1) - 10 * u[..., 1] + 21) / 3), sf(4.2) + stats.ncx2.cdf(4, 6, 25), 6
    ),
    "40 walls": Hard(lambda m, u: m.min(np.geomspace(1, 100, 40) * (4.5 - u), axis=-1), union(*[sf(4.5)] * 40), 40),
    "six corners": Hard(
        lambda m, u: m.min(np.geomspace(1, 30, 6) * (3 - m.minimum(u[..., :6], u[..., 6:])), axis=-1),
        union(*[sf(3) ** 2] * 6),
        12,
    ),
    "outside a sphere": Hard(lambda m, u: 45 - (u**2).sum(axis=-1), stats.chi2.sf(45, 10), 10),
    "four regions": Hard(
        lambda m, u: m.min(np.array([1, 3, 10, 30]) * (DEPTHS - u[..., :4]), axis=-1), union(*sf(DEPTHS)), 100
    ),
}
