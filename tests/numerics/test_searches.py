"""Searches in lockstep, the line search, and the searches that are built on them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_subset.numerics.design_points import Margins, seek_corner, seek_design_point
from pymc_subset.numerics.optimise import bfgs
from pymc_subset.numerics.searches import in_lockstep, line_search


def test_searches_share_their_batches_and_each_backtracks_as_far_as_it_must():
    batches = []

    def square(rows):
        batches.append(len(rows))
        return rows[:, 0] ** 2

    steps = [-1.0, -4.5, -27.0, 1.0]
    found = in_lockstep(line_search(square, np.ones(1), np.array([step]), lambda _, value: value < 1) for step in steps)
    assert [each and each[0][0] for each in found] == [0, -0.5, 0, None]
    assert batches == [4, 3, 2, 2, 1]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 8), st.integers(0, 99))
def test_bfgs_finds_the_peak_of_a_badly_scaled_normal(dim, seed):
    rng = np.random.default_rng(seed)
    mean, scale = rng.normal(0, 3, dim), 10 ** rng.uniform(-2, 1, dim)

    def slope(x):
        return -np.square((x - mean) / scale).sum(axis=1) / 2, (mean - x) / scale**2

    _, heights, _ = bfgs(slope, rng.normal(0, 3, (5, dim)), np.ones(dim, bool))
    # Within a standard deviation of the peak, where the Newton steps of Laplace's approximation take over.
    assert heights.max() > -0.5


@pytest.mark.parametrize("are_rough", [False, True])
def test_the_design_points_of_several_margins_at_once(are_rough):
    """A plane, a circle, and a plane that fails at the origin."""

    def values(u):
        return np.column_stack([4 - u[:, 0], np.square(u - [3, 4]).sum(axis=1) - 4, u[:, 1] - 2])

    margins, start = Margins(2, values, size=3, are_rough=are_rough), np.array([0.5, -0.5])
    ends = in_lockstep(seek_design_point(margins, which, start, values(start[None])[0]) for which in range(3))
    assert all(has_converged for _, has_converged in ends)
    assert [end.depth for end, _ in ends] == pytest.approx([4, 3, -2], abs=margins.tolerance(4))


def test_a_margin_without_a_zero_does_not_converge():
    margins = Margins(1, lambda u: 1 + (u - 1) ** 2)
    assert not in_lockstep([seek_design_point(margins, 0, np.zeros(1), np.array([2.0]))])[0][1]


@pytest.mark.parametrize("are_apart", [True, False])
def test_a_corner_of_two_planes_apart_or_in_a_maximum(are_apart):
    def values(u):
        return [2, 3] - u if are_apart else ([2, 3] - u).max(axis=1, keepdims=True)

    size = 1 + are_apart
    corner, has_converged = seek_corner(Margins(2, values, size=size), np.arange(size), np.zeros(2), 1e-3)
    assert has_converged and corner.position == pytest.approx([2, 3], abs=1e-3)
