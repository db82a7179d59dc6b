"""Where to look for the design points of a system's components, at far less than a search for each.

One call gives the values of all branches. So those that head the same way from the origin share a ray, a few calls
along it tell where each fails. A *cut* is a set of branches that fail the system together: a single member of a series
system, or all members of a parallel group. Only the nearest cuts are followed to their design points.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_subset.kernels.target import Array
from pymc_subset.numerics.design_points import Margins, nearest_beyond, off_centre

# Branches whose directions have this cosine share a ray.
_SAME_RAY = 0.98
# The calls along a ray, as multiples of the distance at which a design point is expected.
_RADII = np.array([0.5, 1.0, 1.6])
# Of the branches on a ray, up to this many are kept, each this much farther out than the last.
_MOST_ON_A_RAY, _APART = 3, 0.5
# A ray's plane is rough, so a cut is tried this many times as far out.
_OVERSHOOT = 1.15
# Cuts are put together no farther out than this.
_FARTHEST = 20.0


class Ray(NamedTuple):
    """Along ``direction`` this ``branch`` changes sign at about this ``distance``. It may be ``failing`` at first."""

    distance: float
    direction: Array
    branch: int
    is_failing: bool


def nearest_rays(branches: Margins, expected: float, rng: np.random.Generator) -> list[Ray]:
    """The rays along which a branch reaches zero, the nearest first."""
    if branches.size > branches.dim:  # Differences give all gradients at once.
        branches = replace(branches, gradient=None)
    (value,) = branches.values((start := off_centre(branches.dim, rng))[None])
    slope = branches.slopes_at(start, value, np.arange(branches.size))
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
    along = branches.values((leaders[:, None] * radii[:, None]).reshape(-1, branches.dim))
    rays = []
    for group, leader, values in zip(groups, leaders, np.split(along, len(groups)), strict=True):
        with np.errstate(all="ignore"):
            distance = _crossings(np.r_[0, radii], np.vstack([value[group], values[:, group]]) / value[group])
        for _ in range(_MOST_ON_A_RAY):
            if (nearest := float(distance.min())) < math.inf:
                first = int(group[np.argmin(distance)])
                rays.append(Ray(nearest, leader, first, bool(value[first] <= 0)))
                distance[distance < nearest + _APART] = math.inf
    return sorted(rays, key=lambda ray: ray.distance)


def corner_of(rays: Sequence[Ray]) -> Array | None:
    """The nearest point beyond the planes of all these rays, if there is one within reach."""
    point = nearest_beyond(np.array([ray.direction for ray in rays]), np.array([ray.distance for ray in rays]))
    return point if point is not None and np.linalg.norm(point) < _FARTHEST else None


def cut_among(rays: Sequence[Ray], fails: Callable[[Array], bool]) -> list[Ray] | None:
    """The first ray, if it fails the system alone. Otherwise all are tried together, and the farthest are let go."""

    def is_cut(members: Sequence[Ray]) -> bool:
        point = corner_of(members) if members else None
        return point is not None and fails(_OVERSHOOT * point)

    if is_cut(cut := [rays[0]]):
        return cut
    for ray in rays[1:]:
        if corner_of([*cut, ray]) is not None:
            cut.append(ray)
    if len(cut) == 1 or not is_cut(cut):
        return None
    for ray in cut[::-1]:
        if is_cut(others := [each for each in cut if each is not ray]):
            cut = others
    return cut


def _crossings(radii: Array, values: Array) -> Array:
    """Where each column first falls to zero, by linear interpolation; infinity if it does not.

    An invalid value counts as a crossing, so that a search can find out.
    """
    values = np.nan_to_num(values, nan=0.0, posinf=1e100, neginf=-1e100)
    after, columns = np.maximum(np.argmax(values <= 0, axis=0), 1), np.arange(values.shape[1])
    share = values[after - 1, columns] / (values[after - 1, columns] - values[after, columns])
    distance = radii[after - 1] + np.nan_to_num(share) * np.diff(radii)[after - 1]
    return np.where((values <= 0).any(axis=0), distance, np.inf)
