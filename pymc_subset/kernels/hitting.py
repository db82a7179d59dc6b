"""Where a trajectory that ends outside the domain meets the wall.

Time is a lattice of equal steps, and a hit is a pair of neighbouring points, the first inside and the second
outside. Unlike a root found to a tolerance, such a pair is exactly the same seen from either end, so a bounce
can be exactly reversible. The search keeps a bracket and guesses from a parabola through its two ends. Newton's
variant takes the third condition from the slope at the inner end, the secant variant from the last point that
left the bracket.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_subset.kernels.dynamics import Dynamics
from pymc_subset.kernels.target import Array, State, measure

_GUESSES_BEFORE_BISECTION = 4


class Hit(NamedTuple):
    """The last point inside, its step number, and the wall's normal there in the units of momentum."""

    state: State
    step: Array
    normal: Array | None


def find_hit(
    dynamics: Dynamics,
    start: State,
    end_value: Array,
    step_size: float,
    steps: int,
    bound: float,
    newton: bool,
) -> Hit:
    """Search between ``start``, which is inside, and the point ``steps`` later, which is outside."""
    target, count = dynamics.target, len(start)
    inner = start.take(np.arange(count))
    low, high, high_excess = np.zeros(count, int), np.full(count, steps), end_value - bound
    spare, spare_excess = np.full(count, np.nan), np.full(count, np.nan)
    normal = _normal(dynamics, inner.position) if newton else None

    guesses = 0
    while len(rows := np.flatnonzero(high - low > 1)):
        here, width = inner.take(rows), high[rows] - low[rows]
        excess = here.value - bound
        rise = high_excess[rows] - excess
        if normal is not None:
            bend = rise - np.einsum("ij,ij->i", normal[rows], here.momentum) * step_size * width
        else:
            at = (spare[rows] - low[rows]) / width
            bend = (spare_excess[rows] - excess - rise * at) / (at * (at - 1))
        fraction = _upward_root(excess, rise, bend)
        if guesses >= _GUESSES_BEFORE_BISECTION and guesses % 2 == 0:
            fraction[:] = 0.5
        guesses += 1

        ahead = np.clip((fraction * width).astype(int), 1, width - 1)
        probe = dynamics.flow(here, step_size, ahead)
        probe.value = measure(target, probe.position, supported(probe))
        inside = probe.value <= bound
        spare[rows] = np.where(inside, low[rows], high[rows])
        spare_excess[rows] = np.where(inside, excess, high_excess[rows])

        beyond, within = rows[~inside], rows[inside]
        high[beyond], high_excess[beyond] = low[beyond] + ahead[~inside], probe.value[~inside] - bound
        low[within] += ahead[inside]
        inner.put(within, probe.take(inside))
        if normal is not None and len(within):
            normal[within] = _normal(dynamics, inner.position[within])
    return Hit(inner, low, normal)


def reflect(dynamics: Dynamics, hit: Hit) -> State:
    """Mirror the momentum in the wall, or reverse it where the wall has no usable normal.

    Either map depends on the position alone, keeps the kinetic energy and is its own inverse.
    """
    state, normal = hit.state, hit.normal
    if normal is None and dynamics.target.limit_gradient is not None:
        normal = _normal(dynamics, state.position)
    if normal is None:
        state.momentum = -state.momentum
        return state
    normal = normal / np.abs(normal).max(axis=1, keepdims=True)
    along = np.einsum("ij,ij->i", normal, state.momentum) / np.einsum("ij,ij->i", normal, normal)
    mirrored = state.momentum - 2 * along[:, None] * normal
    state.momentum = np.where(np.isfinite(along)[:, None], mirrored, -state.momentum)
    return state


def supported(state: State) -> Array | None:
    """The chains whose density is positive, or None if that is all of them by construction."""
    return None if state.log_density is None else np.isfinite(state.log_density)


def _normal(dynamics: Dynamics, position: Array) -> Array:
    assert dynamics.target.limit_gradient is not None
    return np.array(dynamics.metric.force(dynamics.target.limit_gradient(position)))


def _upward_root(start: Array, rise: Array, bend: Array) -> Array:
    """Where ``start + rise t + bend t (t - 1)`` climbs through zero, for t in [0, 1].

    A seed may lie exactly on the wall and move inward; its root at zero is a downward one, and is skipped.
    """
    bend = np.where(np.isfinite(bend), bend, 0.0)
    slope = rise - bend
    radical = np.sqrt(slope**2 - 4 * bend * start)
    root = np.where(slope > 0, -2 * start / (slope + radical), (radical - slope) / (2 * bend))
    return np.where(np.isfinite(root) & np.isfinite(rise), np.clip(root, 0, 1), 0.5)
