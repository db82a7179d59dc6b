"""Where to look for the design points of a system's components, at far less than a search for each.

One call gives the values of all branches. So those that head the same way from the origin share a ray, a few calls
along it tell which of them fails first, and only that one is followed.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_subset.estimation.shared.components import Components, off_centre
from pymc_subset.kernels.target import Array

# Branches whose directions have this cosine share a ray.
_SAME_RAY = 0.98
# The calls along a ray, as multiples of the distance at which a design point is expected.
_RADII = np.array([0.5, 1.0, 1.6])


class Ray(NamedTuple):
    """Along ``direction`` this ``branch`` changes sign at about this ``distance``. It may be ``failing`` at first."""

    distance: float
    direction: Array
    branch: int
    is_failing: bool


def nearest_rays(branches: Components, expected: float, rng: np.random.Generator) -> list[Ray]:
    """A ray for each direction in which a branch nears zero, the nearest first."""
    if branches.size > branches.dim:  # Differences give all gradients at once.
        branches = replace(branches, gradient=None)
    value, slope = branches.linearised(off_centre(branches, rng), np.arange(branches.size))
    with np.errstate(all="ignore"):
        length = np.hypot.reduce(slope, axis=1, initial=0)
        direction, linear = -np.copysign(1, value)[:, None] * slope / length[:, None], np.abs(value) / length
    left = np.argsort(linear)[: np.isfinite(linear).sum()]
    groups = []
    while len(left):
        is_alike = (direction[left] @ direction[left[0]] > _SAME_RAY) & ((value[left] > 0) == (value[left[0]] > 0))
        groups.append(left[is_alike])
        left = left[~is_alike]
    if not groups:
        return []
    radii, leaders = expected * _RADII, direction[[group[0] for group in groups]]
    along = branches.margins((leaders[:, None] * radii[:, None]).reshape(-1, branches.dim), True)
    rays = []
    for group, leader, values in zip(groups, leaders, np.split(along, len(groups)), strict=True):
        with np.errstate(all="ignore"):
            distance = _crossings(np.r_[0, radii], np.vstack([value[group], values[:, group]]) / value[group])
        first = group[np.argmin(distance)]
        rays.append(Ray(float(distance.min()), leader, int(first), bool(value[first] <= 0)))
    return sorted(rays, key=lambda ray: ray.distance)


def _crossings(radii: Array, values: Array) -> Array:
    """Where each column first falls to zero, by linear interpolation; infinity if it does not.

    An invalid value counts as a crossing, so that a search can find out.
    """
    values = np.nan_to_num(values, nan=0.0, posinf=1e100, neginf=-1e100)
    after, columns = np.maximum(np.argmax(values <= 0, axis=0), 1), np.arange(values.shape[1])
    share = values[after - 1, columns] / (values[after - 1, columns] - values[after, columns])
    distance = radii[after - 1] + np.nan_to_num(share) * np.diff(radii)[after - 1]
    return np.where((values <= 0).any(axis=0), distance, np.inf)
