"""Where beta meets a target, from noisy values of it at several values of a parameter.

Beta may level off at any point, as when another failure mode takes over, and near such a plateau a tangent misleads.
So the trials weigh a family of curves, straight or levelling off, and the root is read from the weighted curves, as in
probabilistic bisection (Horstein 1963). A curve need only hold near the root: the farther off a trial is, the less it
counts, until only its side of the target does.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_subset.kernels.target import Array

# A trial is on one side of the target beyond doubt at this many standard errors.
_CLEAR = 3.0
# The true slope may leave a curve's by this share for each unit of beta, and the true gap by at most the second share.
_BEND, _MOST_MISFIT = 1.0, 0.4
# Errors are Student t. A rough run may have missed a failure region, so its tails are the heaviest.
_PRECISE_DOF, _MISFIT_DOF, _ROUGH_DOF = 40.0, 5.0, 3.0
# A curve levels off above the target or below it, as two modes in series do or more sharply, at one of these heights.
_PLATEAUS = np.array(
    [(side * sharpness, height) for side in (-1, 1) for sharpness in (4, 16) for height in np.geomspace(0.004, 0.6, 7)]
)
_STRAIGHT_PRIOR = 0.5
# The roots and the slopes on the grid, and how often it is drawn together where the weight is.
_ROOTS, _SLOPES, _REFINEMENTS = 48, 20, 7
# Beta changes by a figure between these across the bounds, if it is straight.
_RISES = (0.03, 3000.0)


class Trial(NamedTuple):
    """Beta less the target at a ``value``. An infinite ``error`` means that ``gap`` is only a bound."""

    value: float
    gap: float
    error: float
    is_precise: bool
    slope: float = math.nan
    slope_error: float = math.nan

    @property
    def is_clear(self) -> bool:
        return math.isinf(self.error) or abs(self.gap) > _CLEAR * self.error


def bracket(trials: Sequence[Trial]) -> tuple[Trial, Trial] | None:
    """The nearest two trials that lie on opposite sides of the target beyond doubt."""
    clear = sorted(trial for trial in trials if trial.is_clear)
    pairs = [pair for pair in itertools.pairwise(clear) if (pair[0].gap > 0) != (pair[1].gap > 0)]
    return min(pairs, key=lambda pair: pair[1].value - pair[0].value, default=None)


class Curves:
    """The curves of beta that the trials allow, if it ``rises`` or falls. Their root lies about within the bounds."""

    def __init__(self, trials: Sequence[Trial], bounds: tuple[float, float], rises: bool) -> None:
        self._sign, width = 1 if rises else -1, bounds[1] - bounds[0]
        prior = np.r_[_STRAIGHT_PRIOR, np.full(len(_PLATEAUS), (1 - _STRAIGHT_PRIOR) / len(_PLATEAUS))]
        # A little room beyond the bounds lets the curves say that the target is out of reach.
        edges = np.linspace(bounds[0] - width / 10, bounds[1] + width / 10, _ROOTS + 1)
        slope_edges = np.log(np.geomspace(*_RISES, _SLOPES + 1) / width)
        for _ in range(_REFINEMENTS):
            self._edges = edges
            self._root, self._slope = _middles(edges)[:, None, None], np.exp(_middles(slope_edges))[:, None]
            root_cells, slope_cells = np.diff(edges)[:, None, None], np.diff(slope_edges)[:, None]
            log_weight = np.log(prior * root_cells * slope_cells)
            log_weight += sum(self._log_likelihood(each, root_cells.min(), slope_cells.min()) for each in trials)
            self._weight = special.softmax(log_weight)
            edges, slope_edges = (
                _refined(edges, self._weight.sum((1, 2))),
                _refined(slope_edges, self._weight.sum((0, 2))),
            )

    def quantile(self, share: float) -> float:
        """Of the root."""
        return float(np.interp(share, np.r_[0, np.cumsum(self._weight.sum((1, 2)))], self._edges))

    def error_at(self, value: float) -> float:
        """The standard error of beta at a value. It comes from the mean gap, which unlikely curves do not inflate."""
        return math.sqrt(math.pi / 2) * float(np.sum(self._weight * np.abs(self._at(value)[0])))

    def slope_at(self, value: float) -> tuple[float, float]:
        """The slope's mean and its standard deviation."""
        slope = self._at(value)[1]
        mean = float(np.sum(self._weight * slope))
        return mean, math.sqrt(float(np.sum(self._weight * (slope - mean) ** 2)))

    def _at(self, value: float) -> tuple[Array, Array]:
        """Each curve's gap and slope. With a plateau, pf is a constant plus an exponential in the straight gap."""
        slope, (sharpness, height) = self._sign * self._slope, _PLATEAUS.T
        straight, constant = slope * (value - self._root), np.exp(-np.abs(sharpness) * height)
        moving = (1 - constant) * np.exp(np.clip(-sharpness * straight, -700, 700))
        gaps = -np.log(constant + moving) / sharpness
        gaps = np.where(sharpness * straight < -700, straight, gaps)
        slopes = slope * (moving / (constant + moving))
        return np.concatenate([straight, gaps], 2), np.concatenate([np.broadcast_to(slope, straight.shape), slopes], 2)

    def _log_likelihood(self, trial: Trial, root_cell: float, slope_cell: float) -> Array:
        """While even the grid's finest cell is coarse, its size adds to the error, so that no narrow peak is missed."""
        gap, slope = self._at(trial.value)
        coarse = slope**2 * (root_cell**2 + ((trial.value - self._root) * slope_cell) ** 2) / 12

        def on_its_side(least: float, doubt: float) -> Array:
            score = math.copysign(1, trial.gap) * (gap - least) / np.sqrt(coarse + doubt**2)
            return np.asarray(special.log_ndtr(score).clip(-12))

        if math.isinf(trial.error):
            return on_its_side(min(trial.gap, 1) / 2 if trial.gap > 0 else -0.1, 0.1)
        misfit = min(_BEND * trial.gap**2 / 2, _MOST_MISFIT * abs(trial.gap))
        dof = _ROUGH_DOF if not trial.is_precise else _MISFIT_DOF if misfit > trial.error else _PRECISE_DOF
        total = _log_student(trial.gap - gap, trial.error**2 + misfit**2 + coarse, dof)
        if trial.is_precise and trial.is_clear:
            total = total + on_its_side(0, trial.error)
        if math.isfinite(trial.slope) and math.isfinite(trial.slope_error):
            doubt = (_BEND * trial.gap) ** 2 + slope_cell**2 / 12
            # A slope of zero, which no draw has contradicted, says only that it is small.
            unseen = self._slope / 100 if abs(trial.slope) <= _CLEAR * trial.slope_error else 0
            variance = trial.slope_error**2 + doubt * slope**2 + unseen**2
            total = total + _log_student(trial.slope - slope, variance, _MISFIT_DOF)
        return total


def _log_student(deviation: Array, variance: Array, dof: float) -> Array:
    return np.asarray(-(np.log(variance) + (dof + 1) * np.log1p(deviation**2 / variance / dof)) / 2)


def _middles(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def _refined(edges: Array, weight: Array) -> Array:
    """As many cells over the same range. They are even between the quartiles, and grow steadily beyond them."""
    low, high = np.interp([0.25, 0.75], np.r_[0, np.cumsum(weight)], edges)
    centre, scale = (low + high) / 2, high - low
    first, last = np.arcsinh((edges[[0, -1]] - centre) / scale)
    return np.asarray(centre + scale * np.sinh(np.linspace(first, last, len(edges))))
