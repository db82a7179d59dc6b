"""Whether a function jumps as a parameter changes. A derivative taken at each draw does not see that."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymc_subset.kernels.target import Array

# If a step makes every draw invalid, the reach shrinks by this factor, up to this many times.
_SHRINK, _TRIES = 8, 5
# Each halving leaves a quarter of a smooth function's bend, half of a kink's, and all of a jump.
_HALVINGS, _LEFT_OF_A_JUMP = 9, 0.05
# The draws that bend most are followed. Bends under this share of the values are rounding.
_FOLLOWED, _ROUNDING = 3, 1e-9


def has_jump(function: Callable[[float, Array], Array], rows: Array, least: float, calls: float) -> bool:
    """``function(step, rows)`` gives the values after a step of up to 1 either way. It gets at most ``calls`` points.

    Jumps under ``least`` do not count. A value that turns infinite has jumped, and one that turns NaN tells
    nothing.
    """
    if (calls := calls - 3 * len(rows)) < 0:
        return False
    reach, middle = 1.0, function(0.0, rows)
    for _ in range(_TRIES):
        low, high = function(-reach, rows), function(reach, rows)
        if (np.isfinite(low).any() and np.isfinite(high).any()) or (calls := calls - 2 * len(rows)) < 0:
            break
        reach /= _SHRINK
    values = np.array([low, middle, high])
    if (np.isinf(values).any(axis=0) & np.isfinite(values).any(axis=0)).any():
        return True
    bend = np.nan_to_num(np.abs(low - 2 * middle + high) - _ROUNDING * np.abs(values).max(axis=0) - least)
    followed = np.argsort(-bend)[: int(np.clip(calls / (2 * _HALVINGS), 0, _FOLLOWED))]
    return any(
        _keeps_its_bend(function, rows[[row]], reach, values[:, row], least) for row in followed if bend[row] > 0
    )


def _keeps_its_bend(
    function: Callable[[float, Array], Array], row: Array, reach: float, values: Array, least: float
) -> bool:
    centre, whole, first = 0.0, reach, abs(np.diff(values, 2)[0])
    for _ in range(_HALVINGS):
        reach /= 2
        halves = [
            np.array([values[at], function(centre + side * reach, row)[0], values[at + 1]])
            for at, side in enumerate((-1, 1))
        ]
        bends = [abs(np.diff(half, 2)[0]) for half in halves]
        if not max(bends) > max(_LEFT_OF_A_JUMP * first, least):
            return False
        upper = bends[1] > bends[0]
        values, centre = halves[int(upper)], centre + (reach if upper else -reach)
    # A bend that stays at the very end is a pole just beyond it, as where a standard deviation reaches zero.
    return abs(centre) + 2 * reach < whole
