"""Seeded random problems whose answers are known exactly, however they are stated.

Each random input has a normal score, which is exactly standard normal (after the data, if there are any). The
responses are planes or paraboloids in those scores, and a component fails when its response passes its limit.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

SHAPES = ("plane", "paraboloid", "series", "parallel")
MARGINALS = ("Normal", "LogNormal", "Gumbel", "Weibull", "Logistic")
# A normal whose mean is itself random, and three posteriors: that after tests, a failure rate, and a proof load.
HIERARCHY, POSTERIORS = "hierarchy", ("tested", "rate", "proved")
_SIZES = (1, 2, 2, 3, 3, 4, 5, 6, 7, 8, 10, 12, 13, 20, 21, 25, 26, 50)
_GRID = np.linspace(-12, 12, 2401)


@dataclass(frozen=True)
class Input:
    """A vector of independent inputs of one family. ``shape`` is the family's own parameter, where it has one."""

    family: str
    location: np.ndarray
    scale: np.ndarray
    shape: float
    data: np.ndarray

    @property
    def size(self):
        return len(self.location)


@dataclass(frozen=True)
class Problem:
    """Component k fails if ``slopes[k] @ z - curvature / 2 * |bends @ z|^2 > offsets[k] + acts[k] * c``.

    The rows of ``slopes`` have length 1 and equal ``correlation``, and those of ``bends`` are orthonormal to them.
    The questions are asked at ``c = 0``.
    """

    seed: int
    shape: str
    inputs: tuple[Input, ...]
    slopes: np.ndarray
    bends: np.ndarray
    curvature: float
    correlation: float
    offsets: np.ndarray
    acts: np.ndarray

    @property
    def size(self):
        return self.slopes.shape[1]

    @property
    def has_data(self):
        return any(each.family in POSTERIORS for each in self.inputs)

    def tails(self, c=0.0):
        """The probabilities of failure and of survival, each exact when it is small."""
        limits = self.offsets + self.acts * c
        if self.shape == "paraboloid":
            weight = stats.chi.pdf(_GRID, len(self.bends)) * np.where(_GRID == 0, 0.5, 1)
            scores = limits + self.curvature * _GRID[:, None] ** 2 / 2
        else:
            weight = stats.norm.pdf(_GRID)
            scores = (limits - math.sqrt(self.correlation) * _GRID[:, None]) / math.sqrt(1 - self.correlation)
        side = -1 if self.shape == "parallel" else 1
        log_all = special.log_ndtr(side * scores).sum(axis=1)
        return tuple(float(weight @ each / weight.sum()) for each in (-np.expm1(log_all), np.exp(log_all))[::side])

    def beta(self, c=0.0):
        fails, survives = self.tails(c)
        return float(-special.ndtri(fails) if fails < 0.5 else special.ndtri(survives))

    def design_point(self):
        """The nearest point of the boundary, in scores, and its distance: negative if the origin fails."""
        fails = (self.offsets < 0).all() if self.shape == "parallel" else (self.offsets < 0).any()
        side = -1 if fails else 1
        if (self.shape == "parallel") == fails:  # Crossing one plane is enough.
            nearest = np.argmin(side * self.offsets)
            return self.slopes[nearest] * self.offsets[nearest], float(self.offsets[nearest])
        factor = np.linalg.cholesky(self.slopes @ self.slopes.T)
        point = side * optimize.nnls(factor.T, np.linalg.solve(factor, side * self.offsets))[0] @ self.slopes
        return point, side * float(np.linalg.norm(point))

    def __str__(self):
        families = "+".join(f"{each.size} {each.family}" for each in self.inputs)
        return f"seed {self.seed}: {self.shape} of {len(self.offsets)} in {families}, beta {self.beta():.2f}"


def random_problem(seed, sizes=_SIZES):
    rng = np.random.default_rng([seed, 19])
    size, beta = int(rng.choice(sizes)), rng.uniform(-3, 2) if rng.random() < 0.2 else rng.uniform(2, 7)
    shape = str(rng.choice(SHAPES)) if size > 1 else "plane"
    count = int(rng.integers(2, min(size, 4) + 1)) if shape in ("series", "parallel") else 1
    bent = int(rng.integers(1, min(size - 1, 3) + 1)) if shape == "paraboloid" else 0
    # Half of the problems have a few inputs that matter far more than the others.
    basis = np.linalg.qr(rng.standard_normal((size, count + bent)) * rng.lognormal(0, rng.choice([0, 1.5]), (size, 1)))
    correlation = rng.uniform(0, 0.7) if count > 1 else 0.0
    slopes = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(count)) @ basis[0].T[:count]
    acts = np.ones(count) if rng.random() < 0.6 else np.eye(count)[0]
    spread = np.r_[0, rng.uniform(0, 0.8, count - 1)] * (1 if shape == "series" else -1)
    # The boundary bends less than the sphere through the design point, which is therefore the only one.
    curvature = math.copysign(1, beta) * rng.uniform(-0.5, 1.5) / max(abs(beta), 2) if bent else 0.0
    inputs = _random_inputs(size, rng)

    def shifted(shift):
        return Problem(seed, shape, inputs, slopes, basis[0].T[count:], curvature, correlation, spread + shift, acts)

    return shifted(optimize.brentq(lambda shift: shifted(shift).beta() - beta, -8, 12))


def _random_inputs(size, rng):
    cuts = np.unique([0, size, *rng.integers(1, size + 1, 2)])
    families = [str(each) for each in rng.choice(MARGINALS, len(cuts) - 1)]
    if rng.random() < 0.4:
        special_family = str(rng.choice([HIERARCHY, *POSTERIORS]))
        cuts, families = np.unique([1, *cuts]), [special_family, *families]
    return tuple(
        Input(family, rng.uniform(2, 9, count), rng.uniform(0.1, 0.4, count), rng.uniform(2, 6), rng.normal(size=6))
        for family, count in zip(families, np.diff(cuts), strict=False)
    )
