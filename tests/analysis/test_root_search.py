"""The search of `design`, on known curves with made-up noise, so that many searches are quick."""

import math

import numpy as np
import pytest
from exactness import seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from pymc_subset.numerics.root_search import RootSearch, Stopped
from pymc_subset.numerics.roots import Curves, Trial

ERROR, SEARCHES = 0.012, seeds(8)


def levels_off(value):
    return -special.ndtri(special.ndtr(-value) + special.ndtr(-4))


# Beta, the bounds and the root.
CURVES = {
    "straight": (lambda v: 2 * v, (0, 3), 1.9),
    "falling ever less": (lambda v: 4.7 - math.log(v), (1, 10), 3),
    "steep after the root": (lambda v: math.exp(v), (-2, 3), 0.5),
    "a sharp kink 0.05 above": (lambda v: min(v, 4), (2, 8), 3.95),
    "flat at the root": (lambda v: v / 4 + v**3, (-1, 1.5), 0.05),
    "steep at the root": (lambda v: math.atan(5 * v), (-5, 3), 0.02),
    "levels off, in wide bounds": (levels_off, (0, 30), 4.33),
    "near a bound": (lambda v: v, (0, 4), 3.97),
    "levels off 0.2 above": (levels_off, (2, 8), 3.94),
    "levels off 0.05 above": (levels_off, (2, 8), 4.33),
    "levels off 0.02 above": (levels_off, (2, 8), 4.53),
}


class NoisyRuns:
    def __init__(self, curve, exact, has_slope, seed):
        self.curve, self.target, self.has_slope, self.rng = curve, curve(exact), has_slope, np.random.default_rng(seed)
        self.count = self.roughs = 0

    def trial(self, value, error, is_precise):
        return Trial(value, self.curve(value) - self.target + error * self.rng.normal(), error, is_precise)

    def rough(self, value):
        self.roughs += 1
        return self.trial(value, 0.15, False)

    def precise(self, value, error, wants_slope):
        self.count += 1
        trial, slope = self.trial(value, error * ERROR, True), (self.curve(value + 1e-6) - self.curve(value)) / 1e-6
        # The derivative by a minor mode's parameter rests on few draws.
        scatter = 0.07 * math.sqrt(abs(slope) * (1 if self.curve is levels_off else abs(slope)))
        is_measured = wants_slope and self.has_slope
        return trial._replace(slope=slope + scatter * self.rng.normal(), slope_error=scatter) if is_measured else trial

    def final(self, value):
        self.value = value
        return self.precise(value, 1.0, False)


def searches(name, has_slope):
    curve, bounds, exact = CURVES[name]
    for seed in SEARCHES:
        runs = NoisyRuns(curve, exact, has_slope, [seed, has_slope, *name.encode()])
        try:
            yield RootSearch(runs, bounds, ERROR).run(), runs
        except Stopped:
            yield None, runs


@pytest.mark.parametrize("has_slope", [True, pytest.param(False, marks=pytest.mark.long)])
def test_the_interval_covers_the_root(has_slope):
    covered = []
    for name, (curve, _, exact) in CURVES.items():
        for found, runs in searches(name, has_slope):
            if found is not None:
                assert abs(curve(runs.value) - curve(exact)) < 5 * ERROR, name
                assert found.quantile(3e-7) < exact < found.quantile(1 - 3e-7), name
                covered.append(found.quantile(0.025) < exact < found.quantile(0.975))
    assert len(covered) > 0.9 * len(SEARCHES) * len(CURVES)
    assert np.mean(covered) > 0.95 - 4 * math.sqrt(0.95 * 0.05 / len(covered))


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.floats(0.2, 0.8), st.floats(1, 50), st.booleans(), st.lists(st.floats(-0.2, 0.2), max_size=3))
def test_trials_on_a_line_give_its_root(exact, slope, rises, gaps):
    slope *= 1 if rises else -1
    trials = [Trial(exact + gap / slope, gap, 0.002, True) for gap in (-0.15, 0.1, 0.003, *gaps)]
    assert Curves(trials, (0, 1), rises).quantile(0.5) == pytest.approx(exact, abs=0.002 / abs(slope))


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize("width", [1, 30, 1000])
def test_the_interval_of_a_line_is_the_trials_error_whatever_the_bounds(width, unit):
    trials = [Trial((0.5 + gap) * unit, gap, 0.01, True, 1 / unit, 0.01 / unit) for gap in (-0.02, 0.0, 0.0, 0.02)]
    curves = Curves([*trials, Trial(width * unit, 0.4, math.inf, False)], (0, width * unit), True)
    half = 1.96 * 0.01 / math.sqrt(len(trials))
    assert [curves.quantile(share) / unit - 0.5 for share in (0.025, 0.975)] == pytest.approx([-half, half], rel=0.15)
