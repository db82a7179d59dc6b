"""Where beta meets a target, from noisy values of it at several values of a parameter."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A trial is on one side of the target beyond doubt at this many standard errors.
_CLEAR = 3.0
# Beta's second derivative is seldom more than this times the square of its first. That bounds the error of a tangent.
_BEND = 0.5
# A secant is fitted to the trials within this of the target, or else to the nearest two.
_SECANT_REACH = 1.5
# A derivative is used if its relative error is below this.
_USEFUL_SLOPE = 0.3
# Regula falsi keeps this share of the bracket from each end, so that a bend cannot stall it.
_FROM_THE_ENDS = 0.15
# Positive bounds that differ by more than this factor are halved on a log scale.
_WIDE = 10


class Trial(NamedTuple):
    """Beta less the target at a ``value``. An infinite ``error`` means that only the sign of ``gap`` is known."""

    value: float
    gap: float
    error: float
    is_precise: bool
    slope: float = math.nan
    slope_error: float = math.nan

    @property
    def is_clear(self) -> bool:
        return math.isinf(self.error) or abs(self.gap) > _CLEAR * self.error

    @property
    def has_slope(self) -> bool:
        return self.slope_error < _USEFUL_SLOPE * abs(self.slope)


class Root(NamedTuple):
    """``error`` is the standard error of beta at ``value``, and ``slope`` its derivative there."""

    value: float
    error: float
    slope: float


def bracket(trials: Sequence[Trial]) -> tuple[Trial, Trial] | None:
    """The neighbours that lie on opposite sides of the target and are nearest to it."""
    pairs = [pair for pair in itertools.pairwise(sorted(trials)) if (pair[0].gap > 0) != (pair[1].gap > 0)]
    return min(pairs, key=lambda pair: abs(pair[0].gap) + abs(pair[1].gap), default=None)


def middle(low: float, high: float) -> float:
    return math.sqrt(low * high) if 0 < _WIDE * low < high else (low + high) / 2


def between(low: Trial, high: Trial) -> float:
    """The next value to try in a bracket."""
    if math.isinf(low.error + high.error) or 0 < _WIDE * low.value < high.value:
        return middle(low.value, high.value)
    share = np.clip(low.gap / (low.gap - high.gap), _FROM_THE_ENDS, 1 - _FROM_THE_ENDS)
    return float(low.value + share * (high.value - low.value))


def root(trials: Sequence[Trial]) -> Root | None:
    """Follow a tangent from each trial, and weigh where they end. Rough trials count only while there are no others.

    They may have missed a failure region, so that their errors are not to be trusted.
    """
    known = [trial for trial in trials if math.isfinite(trial.error)]
    slope, doubt = _slope(known)
    if not doubt < 1:
        return None
    used = [trial for trial in known if trial.is_precise] or known
    value, gap, error = np.array([trial[:3] for trial in used]).T
    # Trials on one side share the slope's error, so it is added after they are averaged.
    bend = _BEND * gap**2 / 2
    weight = 1 / (error**2 + (doubt * gap) ** 2 + bend**2)
    weight /= weight.sum()
    total = math.hypot(np.linalg.norm(weight * error), doubt * weight @ gap, weight @ bend)
    return Root(float(weight @ (value - gap / slope)), total, slope)


def _slope(trials: Sequence[Trial]) -> tuple[float, float]:
    """The slope at the target, and its relative error."""
    nearest = sorted(trials, key=lambda trial: abs(trial.gap))
    for trial in nearest:
        if trial.has_slope:
            return trial.slope, math.hypot(trial.slope_error / trial.slope, min(_BEND * abs(trial.gap), _USEFUL_SLOPE))
    for count in range(max(2, sum(abs(trial.gap) < _SECANT_REACH for trial in nearest)), len(nearest) + 1):
        value, gap, error = np.array([trial[:3] for trial in nearest[:count]]).T
        weight = 1 / (error**2 + (_BEND * gap**2 / 2) ** 2)
        centred = value - np.average(value, weights=weight)
        if (spread := float(weight @ centred**2)) > 0 and (slope := float(weight @ (centred * gap)) / spread):
            doubt = 1 / math.sqrt(spread) / abs(slope)
            if doubt < _USEFUL_SLOPE or count == len(nearest):
                return slope, doubt
    return math.nan, math.nan
