"""Local maxima of a function from many starts at once. SciPy's optimisers would evaluate one point a call."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymc_subset.estimation.differences import Differences
from pymc_subset.kernels.target import Array

Height = Callable[[Array], Array]
Slope = Callable[[Array], tuple[Array, Array]]

_MOST_STEPS = 200
# A log-density that can rise by no more than this is at its peak, for every purpose here.
_NO_GAIN = 1e-3
_GENERATIONS = 150
_COORDINATE_SWEEPS = 12


def bfgs(slope: Slope, points: Array, scale: Array) -> tuple[Array, Array, Array]:
    """The maxima, their heights and rough standard deviations there. Columns whose ``scale`` is zero stay."""
    points, (count, dim) = points.copy(), points.shape
    height, gradient = (np.array(each) for each in slope(points))
    gradient = gradient * scale
    active = np.flatnonzero(np.isfinite(height) & np.isfinite(gradient).all(axis=1))
    inverse = np.eye(dim) / np.maximum(np.linalg.norm(gradient, axis=1), 1)[:, None, None]
    length, quiet = np.ones(count), np.zeros(count, int)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        step = np.einsum("ijk,ik->ij", inverse[active], gradient[active]) * length[active, None]
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / (1 + np.abs(points[active]).max() * 3), 1)
        tried, new = slope(points[active] + step * scale)
        new, gain = new * scale, tried - height[active]
        rises = (gain > 1e-4 * np.einsum("ij,ij->i", step, gradient[active])) & np.isfinite(new).all(axis=1)
        rows, step, change = active[rises], step[rises], (gradient[active] - new)[rises]
        points[rows], height[rows], gradient[rows] = points[rows] + step * scale, tried[rises], new[rises]
        inverse[rows] = _updated(inverse[rows], step, change)
        length[active] = np.where(rises, 1, length[active] / 5)
        quiet[active] = np.where(gain > _NO_GAIN, 0, quiet[active] + (np.abs(gain) <= _NO_GAIN))
        active = active[(quiet[active] < 3) & (length[active] > 1e-9)]
    return points, height, scale * np.sqrt(np.abs(np.einsum("ijj->ij", inverse)))


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update of inverse Hessians, each first scaled up if its steps have been too short."""
    curvature = np.einsum("ij,ij->i", step, change)
    bends = curvature > 1e-12 * np.linalg.norm(step, axis=1) * np.linalg.norm(change, axis=1)
    inverse[~bends] *= 3
    matrix, step, change, curvature = inverse[bends], step[bends], change[bends], curvature[bends, None, None]
    matrix *= np.clip(curvature / np.einsum("ij,ijk,ik->i", change, matrix, change)[:, None, None], 1, 100)
    image = np.einsum("ijk,ik->ij", matrix, change)
    cross = step[:, :, None] * image[:, None]
    factor = 1 + np.einsum("ij,ij->i", change, image)[:, None, None] / curvature
    inverse[bends] = matrix + (factor * step[:, :, None] * step[:, None] - cross - cross.swapaxes(1, 2)) / curvature
    return inverse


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
