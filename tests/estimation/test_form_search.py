"""The search for design points and the second-order probability, on NumPy functions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from pymc_subset.estimation.form.approximation import approximate
from pymc_subset.estimation.form.curvature import paraboloid_probability
from pymc_subset.estimation.status import Status
from pymc_subset.numerics.design_points import Margins


def solve(g, dim, starts=8, second_order=False):
    return approximate(Margins(dim, lambda u: g(u)[:, None]), starts, second_order)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-6, 9), st.integers(1, 6), st.integers(-100, 100), st.integers(0, 99))
def test_a_plane_of_any_scale(beta, dim, exponent, seed):
    direction = stats.uniform_direction(dim).rvs(random_state=seed) if dim > 1 else np.ones(1)
    found = solve(lambda u: 10.0**exponent * (beta - u @ direction), dim, second_order=True)
    assert found.beta == pytest.approx(beta, abs=1e-5) and found.obstacle is None and not found.warnings
    assert -found.slope / 10.0**exponent == pytest.approx(direction, abs=1e-5)
    assert found.pf_sorm == pytest.approx(stats.norm.sf(beta), rel=1e-3)


@pytest.mark.parametrize(("beta", "curvature", "count"), [(3, 0.4, 1), (4, -0.24, 3), (2, -3, 1), (-4.5, 0.2, 99)])
def test_the_probability_beyond_a_paraboloid(beta, curvature, count):
    def term(radius):
        return stats.chi.pdf(radius, count) * stats.norm.sf(beta + curvature * radius**2 / 2)

    exact = integrate.quad(term, 0, 20, epsabs=0, points=[2, 8])[0]
    assert paraboloid_probability(beta, np.full(count, float(curvature))) == pytest.approx(exact, rel=1e-4)


def test_a_zero_gradient_at_the_origin_and_four_design_points():
    def g(u):
        return 12.5 - np.abs(u[:, 0] * u[:, 1])

    assert solve(g, 2, starts=1).beta == pytest.approx(5, abs=1e-3)
    found = solve(g, 2)
    assert len(found.points) == 4 and "several design points" in found.warnings[0]


def test_one_start_leaves_a_saddle():
    found = solve(lambda u: 3 - u[:, 1] - u[:, 0] ** 2 / 2, 2, starts=1)
    assert found.beta == pytest.approx(5**0.5, abs=1e-3)


def test_a_corner():
    found = solve(lambda u: np.maximum(2 - u[:, 0], 3 - u[:, 1]), 2)
    assert found.points[0].position == pytest.approx([2, 3], abs=2e-3) and "curvature" in found.warnings[-1]


def test_a_bend_that_the_second_derivative_misses():
    assert "curvature" in solve(lambda u: 2 + 256 * u[:, 0] ** 4 - u[:, 1], 2, second_order=True).warnings[0]


def test_no_failure_at_all():
    found = solve(lambda u: 1 + np.square(u).sum(axis=1), 2)
    assert found.obstacle is Status.NO_DESIGN_POINT and np.isnan(found.beta)


def test_a_thin_region():
    assert "changes sign again" in solve(lambda u: np.maximum(3.5 - u[:, 0], u[:, 0] - 3.52), 1).warnings[0]


def test_a_curved_corner_takes_one_search():
    """Problem RP25. Differences at the corner itself mix its two sides."""
    calls = []

    def g(u):
        calls.append(len(u))
        return np.maximum(u[:, 0] ** 2 - 8 * u[:, 1] + 16, -16 * u[:, 0] + u[:, 1] + 32)

    found, corner = solve(g, 2, starts=1), 64 - 3824**0.5
    assert found.obstacle is None and sum(calls) < 120
    assert found.beta == pytest.approx(np.hypot(corner, 16 * corner - 32), abs=2e-3)
