"""Following near misses downhill, to failure regions too small for a scattered draw to hit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymc_subset.estimation.search.tangents import TangentPlanes
from pymc_subset.estimation.weighted_points import Points, independent_points
from pymc_subset.kernels.target import Array

# The near misses that are followed: fewer if their gradients would cost more calls than this for each step.
_NEAR_MISSES, _CALLS_A_STEP = 24, 200
# Newton's steps are no longer than this, in standard deviations, and aim that far into the failure domain.
_MAX_STEPS, _LONGEST_STEP, _OVERSHOOT = 10, 2.0, 1e-3
# A draw nearer than this to a known region, or with this cosine to a better draw, leads to nothing new.
_LEAST_GAP, _SAME_BEARING = 1.0, 0.9
# How far towards the nearest known failure a find is probed for a gap.
_PROBE = 0.3


def pick_near_misses(tangents: TangentPlanes, seen: list[Points], centres: Array) -> Points:
    """The safe draws that come closest to failing for their distance from the known regions, one a direction.

    Each group in ``seen`` gets its turn, as a limit state can be on another scale far out than near the origin.
    """
    length = np.linalg.norm(centres, axis=1)
    count = min(_NEAR_MISSES, _CALLS_A_STEP // tangents.cost)
    position, value = np.empty((0, tangents.target.dim)), np.empty(0)
    for turn, group in enumerate(seen):
        gap = np.min(length - group.position @ centres.T / length, axis=1, initial=10.0)
        rows = np.flatnonzero((gap > _LEAST_GAP) & (group.value > tangents.threshold) & np.isfinite(group.value))
        rows = rows[np.argsort((group.value[rows] - tangents.threshold) / gap[rows])[: 10 * _NEAR_MISSES]]
        bearing = group.position[rows] / np.linalg.norm(group.position[rows], axis=1, keepdims=True)
        rows = rows[~np.tril(bearing @ bearing.T > _SAME_BEARING, -1).any(axis=1)]
        rows = rows[: (count - len(value)) // (len(seen) - turn)]
        position, value = np.vstack([position, group.position[rows]]), np.r_[value, group.value[rows]]
    return independent_points(position, value)


def descend(tangents: TangentPlanes, misses: Points, is_known: Callable[[Array], Array], edge: float) -> Points:
    """The failures that damped Newton steps reach from these misses, with no coordinate beyond ``edge``.

    One that heads for a known region is dropped, so most cost one gradient and no more.
    """
    position, value = misses.position.copy(), misses.value.copy()
    step, fresh = np.zeros(position.shape), np.ones(len(misses), bool)
    rows = np.arange(len(misses))
    for _ in range(_MAX_STEPS):
        rows = rows[: tangents.affordable()]
        if len(moved := rows[fresh[rows]]):
            normal, distance, _ = tangents.linearise(position[moved], value[moved])
            usable = np.isfinite(distance)
            normal, distance = np.where(usable[:, None], normal, 0), np.where(usable, distance, 0)[:, None]
            step[moved] = normal * (np.minimum(distance, _LONGEST_STEP) + _OVERSHOOT)
            rows = np.setdiff1d(rows, moved[~usable | is_known(position[moved] + normal * distance)])
        rows = rows[np.abs(position[rows] + step[rows]).max(axis=1) < edge]
        if not len(rows):
            break
        tried = tangents.target.limit_state(position[rows] + step[rows])
        fresh[rows] = tried < value[rows]
        better = rows[fresh[rows]]
        position[better] += step[better]
        value[better] = tried[fresh[rows]]
        step[rows] /= 3
        rows = rows[value[rows] > tangents.threshold]
    failed = value <= tangents.threshold
    return independent_points(position[failed], value[failed])


def detached(tangents: TangentPlanes, found: Points, failures: Array) -> Points:
    """Those of ``found`` whose region ends on the way to the nearest of the other ``failures``."""
    found = found.take(np.arange(min(len(found), tangents.learning.left())))
    if not len(found) or not len(failures):
        return found
    nearest = failures[np.argmin(np.sum(failures**2, axis=1) - 2 * found.position @ failures.T, axis=1)]
    probe = (1 - _PROBE) * found.position + _PROBE * nearest
    # Failures that bend around the origin are joined by an arc, not by a chord.
    radius = (1 - _PROBE) * np.linalg.norm(found.position, axis=1) + _PROBE * np.linalg.norm(nearest, axis=1)
    probe *= (radius / np.linalg.norm(probe, axis=1))[:, None]
    return found.take(np.flatnonzero(tangents.target.limit_state(probe) > tangents.threshold))
