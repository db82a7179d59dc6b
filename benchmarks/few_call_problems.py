"""Black boxes for the surrogate and FORM. Each table maps a name to a `Problem`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import problems
import published_problems
import pymc as pm
from scipy import stats

import pymc_subset as pms

tail = stats.norm.sf


class Problem(NamedTuple):
    """``g`` and ``gradient`` take rows of standard normals."""

    g: Callable
    dim: int
    pf: float
    gradient: Callable | None = None

    def build(self):
        slopes = self.gradient and (lambda u: (self.gradient(u),))
        with pm.Model() as model:
            return model, pms.simulator(self.g, grad=slopes, vectorized=True)(pm.Normal("u", shape=self.dim))


class Updated(NamedTuple):
    """``define`` states the variables and the data in the present model, and returns the limit state."""

    define: Callable
    pf: float

    def build(self):
        with pm.Model() as model:
            return model, self.define()


ALL_PUBLIC = {
    name: Problem(problems.on_standard_normals(name), row["dim"], row["pf"]) for name, row in problems.PROBLEMS.items()
} | {"truss": Problem(published_problems.truss_on_standard_normals, 10, published_problems.TRUSS_PF)}
PUBLIC = {name: problem for name, problem in ALL_PUBLIC.items() if problem.dim <= 10}


def _turned(dim):
    return stats.ortho_group.rvs(dim, random_state=dim)


def _masked(dim):
    """The margin of the main region is so steep that it is the lower one only close to that region."""
    first, second = _turned(dim)[:2]
    return Problem(lambda u: np.minimum(0.1 * (5 - u @ first), 3 * (3.8 - u @ second)), dim, tail(5) + tail(3.8))


def _island(u):
    return np.minimum(4.5 - u[:, 0], 3 * (np.square(u - [-2, 2]).sum(axis=1) - 0.25))


_THREE = _turned(10)[:, :3]
_RIPPLE = 0.3 * np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False))
AWKWARD = {
    "masked region, 3 inputs": _masked(3),
    "masked region, 6 inputs": _masked(6),
    "masked region, 10 inputs": _masked(10),
    "three planes, 10 inputs": Problem(lambda u: (3.8 - u @ _THREE).min(axis=1), 10, 3 * tail(3.8)),
    "small island": Problem(_island, 2, tail(4.5) + stats.ncx2.cdf(0.25, 2, 8)),
    "corner of four planes": Problem(lambda u: (1.2 - u).max(axis=1), 4, tail(1.2) ** 4),
    "thin band": Problem(lambda u: np.abs(u[:, 0] - 3.51) - 0.01, 1, tail(3.5) - tail(3.52)),
    "stepped": Problem(lambda u: np.floor(4.5 - u.sum(axis=1) / 2**0.5) - 0.5, 2, tail(3.5)),
    "noisy": Problem(lambda u: 3.5 - u.sum(axis=1) / 2 + 0.3 * np.sin(1e4 * u[:, 0]), 4, tail(3.5 + _RIPPLE).mean()),
}


def quadratic(kappa, pf):
    """Those of Wang, Broccardo and Song, in 100 dimensions; linear at ``kappa=0``."""
    across = np.r_[1.0, -1.0, np.zeros(98)]
    return Problem(
        lambda u: 4 - u.sum(axis=1) / 10 - kappa / 4 * (u @ across) ** 2,
        100,
        pf,
        lambda u: -0.1 - kappa / 2 * np.outer(u @ across, across),
    )


_QUADRATIC = {0: tail(4), 0.2: 6.4065e-5, 0.6: 1.41416e-3, 1: 8.9894e-3, -1: 1.36851e-5, -5: 6.6206e-6, -10: 4.7319e-6}
MANY_INPUTS = {f"kappa {kappa}": quadratic(kappa, pf) for kappa, pf in _QUADRATIC.items()}
_WEIGHTS = np.array([2, 3, 6, 4, -1, -2, -4, -4])


def _measured_strength():
    strength = pm.Weibull("strength", 3, 10)
    pm.Normal("measured", strength, 1, observed=6.0)
    return pms.simulator(lambda r: r - 2)(strength)


def _measured_sums(sums=lambda x: x[:3] + x[1:4]):
    x = pm.Normal("x", 10, 2, shape=8)
    pm.Normal("measured", sums(x), 1, observed=[20.0] * 3)
    return pms.simulator(lambda x: x @ _WEIGHTS)(x)


def _solved_sums():
    return _measured_sums(pms.simulator(lambda x: x[:3] + x[1:4], shape=3))


def _solved_square():
    x = pm.Normal("x", 0, 2)
    pm.Normal("measured", pms.simulator(np.square)(x), 0.5, observed=4.0)
    return 6 + x - pm.Normal("s")


UPDATED = {
    "a measured strength": Updated(_measured_strength, 3.5384e-6),
    "three measured sums": Updated(_measured_sums, 1.0708e-3),
    "the sums from a solver": Updated(_solved_sums, 1.0708e-3),
    "two modes, from a solver": Updated(_solved_square, 1.66072e-5),
}
