"""One search for a design point: the nearest point to the origin at which a margin is zero.

The first step is that of Hasofer, Lind, Rackwitz and Fiessler. Later ones also use the curvature seen on the way, by
damped BFGS updates (sequential quadratic programming), and each must lower Zhang and Der Kiureghian's merit function.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_subset.estimation.differences import Differences
from pymc_subset.kernels.target import Array

# A search has converged when its next step is this short, in standard deviations.
_TOLERANCE = 1e-3
# A slope near zero points far away, where models break down. This reaches 2e-10 in one step.
_LONGEST_STEP = 6.25
# Beyond this distance a probability is no longer a float.
_FARTHEST = 38.0
_MOST_STEPS, _MOST_HALVINGS, _MOST_CORNER_STEPS = 60, 7, 25
# Powell's damping keeps this share of the curvature that the last matrix had along a step.
_DAMPING = 0.2
# With this cosine, a slope points at the origin as closely as a design point is placed.
_SQUARE_ON = 0.9999
SAME_POINT = 0.25
"""Design points nearer to each other than this are one."""


@dataclass(frozen=True)
class Margin:
    """A function of rows of standard normals. Without a ``gradient`` differences serve, of this ``step`` if given."""

    dim: int
    values: Callable[[Array], Array]
    gradient: Callable[[Array], Array] | None
    step: float | None = None

    @cached_property
    def differences(self) -> Differences:
        return Differences(self.values, self.step)

    def at(self, position: Array) -> float:
        return float(self.values(position[None])[0])

    def slope(self, position: Array, value: float) -> Array:
        if self.gradient is not None and np.isfinite(slope := self.gradient(position[None])[0]).all():
            return slope
        return self.differences.slopes(position[None], np.array([value]))[0]

    def tolerance(self, distance: float) -> float:
        """How closely a design point at this distance can be placed, given the noise in the slopes and the values."""
        noise, error = self.differences.noise, self.differences.error * math.sqrt(self.dim)
        return min(max(_TOLERANCE, 2 * error * distance, math.sqrt(2 * noise * distance)), SAME_POINT / 2)


class Tangent(NamedTuple):
    """A point with the margin's value and gradient there."""

    position: Array
    value: float
    slope: Array

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.position))

    @property
    def steepness(self) -> float:
        return math.hypot(*self.slope)

    @property
    def is_usable(self) -> bool:
        return math.isfinite(self.value) and 0 < self.steepness < math.inf

    def facing_the_origin(self) -> Tangent:
        """A design point with the plane that FORM takes. At a corner, its slope is that of only one of the sides."""
        is_aslant = self.position @ self.slope > -_SQUARE_ON * self.distance * self.steepness
        is_placed = self.distance > 10 * _TOLERANCE
        return self._replace(slope=-self.position * self.steepness / self.distance) if is_aslant and is_placed else self


def nearest_zero(margin: Margin, start: Array, value: float, known: Sequence[Tangent] = ()) -> Tangent | None:
    """A design point, or None. The margin is positive at the origin, and ``value`` at ``start``.

    A search that heads for one of the ``known`` points returns that at once.
    """
    if not math.isfinite(value):
        return None
    here, inverse = Tangent(start, value, margin.slope(start, value)), _InverseHessian()
    reach = _LONGEST_STEP
    for _ in range(_MOST_STEPS):
        if not here.is_usable or here.distance > _FARTHEST:
            return None
        normal, gap = here.slope / here.steepness, here.value / here.steepness
        pull, turned = inverse.times(here.position), inverse.times(normal)
        multiplier = float((gap - normal @ pull) / (normal @ turned))
        step = -pull - multiplier * turned
        for point in known:
            if np.linalg.norm(here.position + step - point.position) < SAME_POINT:
                return point
        if np.linalg.norm(step) < margin.tolerance(here.distance):
            # Where the slope leads back towards the origin, this is the far side of a failure region.
            if multiplier < -_TOLERANCE:
                return None
            return Tangent(here.position + step, margin.at(here.position + step), here.slope).facing_the_origin()
        shortened = min(1.0, reach / float(np.linalg.norm(step)))
        if (moved := _line_search(margin, here, shortened * step, multiplier)) is None:
            if inverse.is_identity:
                break
            inverse = _InverseHessian()
            continue
        there = Tangent(*moved, margin.slope(*moved))
        # A margin that levels off on both sides would send the search back and forth across its boundary.
        if shortened < 1 and (there.value > 0) != (here.value > 0):
            reach /= 2
        # Far from the boundary the multiplier means little, and the curvature is that of another contour.
        if there.is_usable and multiplier > 0 and abs(there.value) < there.steepness:
            shift = there.position - here.position
            inverse.update(shift, shift + multiplier * (there.slope / there.steepness - normal))
        here = there
    return _corner(margin, here)


def _line_search(margin: Margin, here: Tangent, step: Array, multiplier: float) -> tuple[Array, float] | None:
    penalty = (2 * max(abs(multiplier), here.distance) + 1) / here.steepness

    def is_better(position: Array, value: float) -> bool:
        return position @ position / 2 + penalty * abs(value) < here.distance**2 / 2 + penalty * abs(here.value)

    for halving in range(_MOST_HALVINGS):
        position = here.position + step / 2**halving
        if is_better(position, value := margin.at(position)):
            return position, value
        if halving == 0 and abs(value) < here.steepness * np.linalg.norm(step) / 2:
            # A good step along a curved boundary leaves it a little (the Maratos effect), so step back onto it.
            position = position - value / here.steepness * (here.slope / here.steepness)
            if is_better(position, value := margin.at(position)):
                return position, value
    return None


def nearest_beyond(normals: Array, depths: Array) -> Array | None:
    """The nearest point with ``normals @ x >= depths``, by Lawson and Hanson's least distance programming."""
    matrix, last = np.column_stack([normals, depths]).T, np.append(np.zeros(normals.shape[1]), 1.0)
    residual = matrix @ optimize.nnls(matrix, last)[0] - last
    return -residual[:-1] / residual[-1] if np.linalg.norm(residual[:-1]) < -residual[-1] * _FARTHEST else None


def _corner(margin: Margin, here: Tangent) -> Tangent | None:
    """Where failure needs several things at once, the nearest point lies beyond all their tangent planes together."""
    planes: list[Array] = []
    for _ in range(_MOST_CORNER_STEPS):
        if not here.is_usable:
            return None
        planes.append(np.append(-here.slope, here.value - here.slope @ here.position) / here.steepness)
        if (position := nearest_beyond(*np.split(np.array(planes), [-1], axis=1))) is None:
            return None
        value = margin.at(position)
        if np.linalg.norm(position - here.position) < (tolerance := margin.tolerance(here.distance)):
            is_on_boundary = abs(value) < 10 * tolerance * here.steepness and here.distance > 0
            return Tangent(position, value, here.slope).facing_the_origin() if is_on_boundary else None
        here = Tangent(position, value, margin.slope(position, value))
    return None


class _InverseHessian:
    """That of the Lagrangian, kept as its updates, so that many inputs need no matrix."""

    def __init__(self) -> None:
        self._pairs: list[tuple[Array, Array]] = []

    @property
    def is_identity(self) -> bool:
        return not self._pairs

    def times(self, vector: Array) -> Array:
        shares = []
        for shift, change in reversed(self._pairs):
            shares.append(shift @ vector / (shift @ change))
            vector = vector - shares[-1] * change
        for (shift, change), share in zip(self._pairs, reversed(shares), strict=True):
            vector = vector + (share - change @ vector / (shift @ change)) * shift
        return vector

    def update(self, shift: Array, change: Array) -> None:
        if (seen := shift @ change) < _DAMPING * (usual := shift @ shift):
            share = (1 - _DAMPING) * usual / (usual - seen)
            change = share * change + (1 - share) * shift
        if shift @ change > 0:
            self._pairs.append((shift, change))
