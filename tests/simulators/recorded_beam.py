"""The solver of two stored journals, made of objects that each Python and each SciPy lays out in its own way."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.interpolate import CubicSpline, RegularGridInterpolator, interp1d
from scipy.sparse.linalg import splu
from scipy.stats import norm


class Support(enum.Enum):
    PINNED = 48.0
    FIXED = 192.0


class Section(NamedTuple):
    inertia: float = 2.0


@dataclass
class Steel:
    modulus: float = 210.0
    factors: list = field(default_factory=lambda: [1.0, 1.1])

    @staticmethod
    def creep():
        return 1.2


SPAN = 4.0
SUPPORT = Support.FIXED
STEEL = Steel()
CURVES = [
    CubicSpline([0, 1, 2, 4], [1, 2, 4, 5]),
    interp1d([0, 9], [1, 2]),
    stats.lognorm(0.3).cdf,
    np.vectorize(lambda x: x / 2),
    lambda x: x**2,
    np.tanh,
]
TABLE = RegularGridInterpolator(([0.0, 9.0],), np.array([1.0, 2.0]))
FACTORS = splu(sparse.csc_matrix([[2.0, 1.0], [1.0, 3.0]]))


def deflection(load):
    force = sum(curve(load) for curve in CURVES) + norm.cdf(load) + TABLE([load])[0] + FACTORS.solve(np.ones(2))[0]
    return force * SPAN**3 * Steel.creep() / (SUPPORT.value * STEEL.modulus * Section().inertia)
