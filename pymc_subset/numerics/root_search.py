"""The order of the runs that find where beta meets a target: bracket it roughly, close in, and check the value."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

from pymc_subset.numerics.roots import Curves, Trial, bracket

# Rough runs end once beta at the best value is known to within this, about their own error, or after this many.
_NEAR, _MOST_ROUGH = 0.2, 10
# Bounds that are far too wide are first halved, up to this many times, by runs that tell only their side.
_MOST_HALVINGS = 40
# The value is sought until beta there is known to this share of one answer's error, so that about 99% of designs are
# within the 95% interval of one answer.
_PRECISION = 0.65
# A run aims a little below the error that is lacking, so that one more is seldom needed for the last bit.
_MARGIN = 0.9
_MOST_PRECISE = 16
# The last run contradicts the others beyond this many standard errors, as chance does once in a thousand times.
_CONTRADICTS = 3.3
# Runs measure the derivative until the slope at the root is known to this share. Without one, a run is made this far
# from the target beta, unless one has been within a factor of two of that.
_KNOWN_SLOPE, _ASIDE = 0.1, 0.15


class Stopped(Exception):
    """The search cannot go on, for the reason given."""


class Runs(Protocol):
    """Each method makes a run at a value, or raises `Stopped`."""

    def rough(self, value: float) -> Trial: ...

    def precise(self, value: float, error: float, wants_slope: bool) -> Trial:
        """``error`` is that of beta, as a share of one answer's."""

    def final(self, value: float) -> Trial:
        """The run that the user gets, if it confirms the value."""


class OutOfReach(NamedTuple):
    """All trials lie on one side of the target. This one, at the nearer bound, was the last."""

    trial: Trial


class RootSearch:
    """``error`` is the standard error of beta in one answer."""

    def __init__(self, runs: Runs, bounds: tuple[float, float], error: float) -> None:
        self._runs, self._bounds, self._error = runs, bounds, error
        self._trials: list[Trial] = []

    def run(self) -> Curves | OutOfReach:
        """The curves that the trials allow, once the final run has confirmed their root."""
        self._locate()
        wanted, has_been_aside = _PRECISION * self._error, False
        for _ in range(_MOST_PRECISE):
            curves, value = self._best()
            error, (slope, slope_error) = curves.error_at(value), curves.slope_at(value)
            near = [each for each in self._trials if each.is_precise and abs(each.gap) < 2 * _ASIDE]
            has_slope = any(math.isfinite(each.slope) or abs(each.gap) > _ASIDE / 2 for each in near)
            if error > wanted:
                # The first run is no finer than usual, as it may be far off.
                lacking = _MARGIN / math.sqrt(wanted**-2 - error**-2) / self._error if near else 1.0
                wants_slope = not has_slope or slope_error > _KNOWN_SLOPE * abs(slope)
                trial = self._runs.precise(value, min(lacking, 1.0), wants_slope)
            elif not (has_slope or has_been_aside):
                ends = (self._clipped(value + side * _ASIDE / slope) for side in (-1, 1))
                trial, has_been_aside = self._runs.precise(max(ends, key=lambda x: abs(x - value)), 1.0, False), True
            else:
                trial = self._runs.final(value)
                if abs(trial.gap) <= _CONTRADICTS * math.hypot(trial.error, error) < math.inf:
                    return curves
            # A rough run may have missed a failure region, so a precise one takes its place.
            self._trials = [each for each in self._trials if each.is_precise or each.value != trial.value] + [trial]
            if trial.value in self._bounds and trial.is_clear and bracket(self._trials) is None:
                return OutOfReach(trial)
        raise Stopped(f"{_MOST_PRECISE} runs did not close in on the target: beta may jump there, or hardly change.")

    def _locate(self) -> None:
        trials = self._trials
        trials += [self._runs.rough(value) for value in self._bounds]
        if all(trial.gap > 0 and math.isinf(trial.error) for trial in trials):
            # Neither came near failure, so it takes precise runs to tell which is the nearer.
            trials[:] = [self._runs.precise(value, 1.0, False) for value in self._bounds]
        if bracket(trials) is None:
            trials.append(self._runs.rough(sum(self._bounds) / 2))
        while len(trials) < _MOST_HALVINGS and sum(math.isfinite(each.error) for each in trials) < _MOST_ROUGH:
            curves, value = self._best()
            if value in self._bounds or (len(trials) > 2 and curves.error_at(value) < _NEAR):
                return
            trials.append(self._runs.rough(value))

    def _best(self) -> tuple[Curves, float]:
        """The curves, and the median of their root. If all trials lie clearly on one side, the nearer bound instead."""
        trials, ends = sorted(self._trials), bracket(self._trials)
        low, high = ends or (trials[0], trials[-1])
        # The root lies well within the nearest trials that were too far off to measure.
        far = [each.value for each in trials if math.isinf(each.error)] if ends else []
        first = max((each for each in far if each <= low.value), default=self._bounds[0])
        last = min((each for each in far if each >= high.value), default=self._bounds[1])
        curves = Curves([x for x in trials if first <= x.value <= last], (first, last), rises=high.gap > low.gap)
        if ends is None and all(each.is_clear for each in trials):
            return curves, min(low, high, key=lambda each: (math.isinf(each.error), abs(each.gap))).value
        value, ends = self._clipped(curves.quantile(0.5)), bracket([each for each in trials if each.is_precise])
        # Curves that fit badly must not lead out of the bracket of the precise runs.
        if ends is not None and not ends[0].value < value < ends[1].value:
            return curves, (ends[0].value + ends[1].value) / 2
        return curves, value

    def _clipped(self, value: float) -> float:
        return min(max(value, self._bounds[0]), self._bounds[1])
