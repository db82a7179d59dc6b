"""Following near misses downhill, to failure regions too small for a scattered draw to hit."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.search.tangents import TangentPlanes
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.searches import Search, in_lockstep, line_search

# The near misses that are followed: fewer if their gradients would cost more calls than this for each step.
_NEAR_MISSES, _CALLS_A_STEP = 24, 200
# Newton's steps are no longer than this, in standard deviations, and aim that far into the failure domain.
_MAX_STEPS, _LONGEST_STEP, _OVERSHOOT = 8, 2.0, 1e-3
# A draw nearer than this to a known region, or with this cosine to a better draw, leads to nothing new.
_LEAST_GAP, _SAME_BEARING = 1.0, 0.9
# How far towards the nearest known failure a find is probed for a gap.
_PROBE = 0.3


def pick_near_misses(tangents: TangentPlanes, seen: list[Draws], centres: Array) -> Draws:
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
    return Draws.independent(position, value)


def descend(tangents: TangentPlanes, misses: Draws, is_known: Callable[[Array], Array], edge: float) -> Draws:
    """The failures that damped Newton steps reach from these misses, with no coordinate beyond ``edge``.

    One that heads for a known region is dropped, so most cost one gradient and no more.
    """
    misses, target, threshold = misses[: tangents.affordable()], tangents.target, tangents.threshold

    def linearised(position: Array, value: Array) -> Iterator[tuple[Array, float, bool]]:
        normal, distance, _ = tangents.linearise(position, value)
        with np.errstate(invalid="ignore"):
            is_new = np.isfinite(distance) & ~is_known(position + normal * distance[:, None])
        return zip(normal, distance, is_new, strict=True)

    def follow(position: Array, value: float) -> Search[tuple[Array, float]]:
        def is_lower(_: Array, new: float) -> bool:
            return new < value

        for _ in range(_MAX_STEPS):
            if value <= threshold or tangents.affordable() < len(misses) / 2:
                break
            normal, distance, is_new = yield linearised, position, value
            step = normal * (min(distance, _LONGEST_STEP) + _OVERSHOOT)
            if not is_new or np.abs(position + step).max() >= edge:
                break
            moved = yield from line_search(target.limit_state, position, step, is_lower)
            if moved is None:
                break
            position, value = moved
        return position, value

    ends = in_lockstep(map(follow, misses.position, misses.value))
    position, value = np.reshape([each[0] for each in ends], (-1, target.dim)), np.array([each[1] for each in ends])
    return Draws.independent(position, value).failures(threshold)


def detached(tangents: TangentPlanes, found: Draws, failures: Array) -> Draws:
    """Those of ``found`` whose region ends on the way to the nearest of the other ``failures``."""
    found = found[: tangents.learning.left()]
    if not len(found) or not len(failures):
        return found
    nearest = failures[np.argmin(np.sum(failures**2, axis=1) - 2 * found.position @ failures.T, axis=1)]
    probe = (1 - _PROBE) * found.position + _PROBE * nearest
    # Failures that bend around the origin are joined by an arc, not by a chord.
    radius = (1 - _PROBE) * np.linalg.norm(found.position, axis=1) + _PROBE * np.linalg.norm(nearest, axis=1)
    probe *= (radius / np.linalg.norm(probe, axis=1))[:, None]
    return found[tangents.target.limit_state(probe) > tangents.threshold]
