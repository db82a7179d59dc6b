"""Finite differences that find their own steps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_subset.numerics.differences import Differences, parameter_scale
from pymc_subset.numerics.jumps import has_jump

quick = settings(max_examples=40, deadline=None, derandomize=True)
WEIGHTS = np.array([0.3, -0.1, 0.02])


def rounded(values, digits):
    return np.char.mod(f"%.{digits}g", values).astype(float)


@quick
@given(st.integers(-100, 100), st.sampled_from([5, 6, 8, 12, 17]), st.booleans(), st.integers(0, 99))
def test_slopes_at_any_scale_and_rounding(exponent, digits, has_exact_part, seed):
    """With an exact part beside the rounded one, a short step sees a smooth function with the wrong slope."""

    def function(rows):
        return 10.0**exponent * (rounded(np.exp(rows @ WEIGHTS), digits) - has_exact_part * rows[:, 0])

    position = np.random.default_rng(seed).normal(size=(1, 3))
    exact = np.exp(position @ WEIGHTS) * WEIGHTS - [has_exact_part, 0, 0]
    slopes = Differences(function).slopes(position, function(position))[0] / 10.0**exponent
    assert np.linalg.norm(slopes - exact) < (0.01 if digits < 8 else 5e-4) * np.linalg.norm(exact)


@pytest.mark.parametrize("kink", [0.0, 0.01])
def test_a_kink_is_not_taken_for_noise(kink):
    differences, origin = Differences(lambda rows: np.abs(rows[:, 0] - kink)), np.zeros((1, 1))
    differences.slopes(origin, np.array([kink]))
    assert differences.step < 1e-3 and not differences.is_central


@quick
@given(st.sampled_from([0.0, 1e-17, 1.0, -453.0, 1e6]), st.integers(-7, 4), st.sampled_from([6, 17]))
def test_a_parameters_step_follows_its_effect_and_not_its_value(value, exponent, digits):
    scale, points = 10.0**exponent, np.linspace(1, 2, 8)

    def function(parameter):
        return rounded(points * np.exp((parameter - value) / scale / 10), digits)

    found = parameter_scale(lambda step: 10 * (function(value + step) - function(value)), value, 0.1)
    slopes = (function(value + found.step) - function(value)) / found.step
    assert slopes.mean() == pytest.approx(0.15 / scale, rel=0.02)
    assert 0.03 < found.reach / scale < 0.15


def test_a_parameter_without_effect_has_no_scale():
    assert parameter_scale(lambda step: np.zeros(3), 2.0, 0.1).step == 0


def test_a_pole_just_beyond_the_reach_is_no_jump():
    rows = np.zeros((3, 1))
    assert not has_jump(lambda step, rows: np.full(len(rows), 1 / (1.0001 + step) ** 2), rows, 0.01, 1000)
    assert has_jump(lambda step, rows: np.full(len(rows), float(step > 0.9)), rows, 0.01, 1000)
