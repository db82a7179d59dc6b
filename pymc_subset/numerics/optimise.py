"""Maxima of a log-density, from many starts at once."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pymc_subset.kernels.target import Array
from pymc_subset.numerics.differences import Differences
from pymc_subset.numerics.searches import Search, in_lockstep, line_search

Height = Callable[[Array], Array]
Slope = Callable[[Array], tuple[Array, Array]]

_MOST_STEPS = 150
# A first step can be too long by orders of magnitude, as the scales are not known yet.
_TRIES = 18
# A log-density that can rise by no more than this is at its peak, and the second change is mere rounding.
_NO_GAIN, _NO_CHANGE = 1e-3, 1e-9
_GENERATIONS = 150
_COORDINATE_SWEEPS = 12


def bfgs(slope: Slope, points: Array, is_free: Array) -> tuple[Array, Array, Array]:
    """The maxima, their heights and rough standard deviations there. Only columns that are free move."""

    def evaluate(rows: Array) -> Array:
        height, gradient = slope(rows)
        return np.column_stack([height, gradient * is_free])

    peaks, heights, variances = map(np.array, zip(*in_lockstep(_ascend(evaluate, x) for x in points), strict=True))
    return peaks, heights, is_free * np.sqrt(np.abs(variances))


def _ascend(evaluate: Height, point: Array) -> Search[tuple[Array, float, Array]]:
    """``evaluate`` gives rows of the height and then the gradient."""
    here = yield evaluate, point
    inverse, quiet = np.eye(len(point)) / max(math.hypot(*here[1:]), 1), 0

    def rises(position: Array, there: Array) -> bool:
        """Armijo's condition, but for a step so short that it changes nothing."""
        gain = there[0] - here[0]
        return (gain > 1e-4 * (position - point) @ here[1:] or abs(gain) < _NO_CHANGE) and math.isfinite(there.sum())

    for _ in range(_MOST_STEPS if math.isfinite(here.sum()) else 0):
        step = inverse @ here[1:]
        step /= max(np.abs(step).max() / (1 + 3 * np.abs(point).max()), 1)
        if quiet == 3 or (moved := (yield from line_search(evaluate, point, step, rises, _TRIES))) is None:
            break
        if moved[1][0] - here[0] < _NO_CHANGE:
            break
        inverse = _updated(inverse, moved[0] - point, (here - moved[1])[1:])
        quiet = 0 if moved[1][0] - here[0] > _NO_GAIN else quiet + 1
        point, here = moved
    return point, here[0], inverse.diagonal()


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update of an inverse Hessian, which is first scaled up if its steps have been too short."""
    if not (curvature := step @ change) > 1e-12 * math.sqrt(step @ step * (change @ change)):
        return 3 * inverse
    inverse = inverse * min(max(curvature / (change @ inverse @ change), 1), 100)
    image = inverse @ change
    half = step[:, None] * (((1 + change @ image / curvature) / 2 * step - image) / curvature)
    return inverse + half + half.T


def by_differences(height: Height, scale: Array) -> Slope:
    """For a function without a gradient, whose arguments each have about this scale."""
    differences = Differences(height)

    def slope(points: Array) -> tuple[Array, Array]:
        value = height(points)
        return value, np.nan_to_num(differences.slopes(points, value, np.diag(scale)) / scale, posinf=0, neginf=0)

    return slope


def coordinate_search(height: Height, points: Array, columns: Array, scale: Array, rng: np.random.Generator) -> Array:
    """Short random steps in these columns, one at a time, kept where they rise."""
    points, value = points.copy(), height(points)
    for column in np.tile(columns, _COORDINATE_SWEEPS):
        tried = points.copy()
        tried[:, column] += scale[column] * rng.standard_normal(len(points)) * 10 ** rng.uniform(-2, -0.5, len(points))
        tried_value = height(tried)
        better = tried_value > value
        points[better], value[better] = tried[better], tried_value[better]
    return points


def differential_evolution(height: Height, points: Array, rng: np.random.Generator) -> Array:
    """The highest point that the population reaches, as a row. It can cross a valley that a gradient cannot."""
    points, value = points.copy(), np.array(height(points))
    for generation in range(_GENERATIONS):
        if generation % 10 == 0:
            before = value.max()
        leaders = points[rng.choice(np.argsort(value)[-max(len(points) // 10, 3) :], len(points))]
        trial = leaders + rng.uniform(0.3, 2, (len(points), 1)) * (points - rng.permutation(points))
        trial_value = height(trial)
        better = trial_value > value
        points[better], value[better] = trial[better], trial_value[better]
        if generation % 10 == 9 and not value.max() > before + 20 * _NO_GAIN:
            break
    return points[[np.argmax(value)]]
