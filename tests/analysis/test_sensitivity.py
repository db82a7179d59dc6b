"""Sobol indices, shifts and design points, against closed forms."""

import math

import numpy as np
import pymc as pm
import pytest
from exactness import assert_close
from scipy import integrate, optimize, stats

import pymc_subset as pms

QUIET = {"progressbar": False}
SLOPES = np.array([0.8, -0.5, math.sqrt(0.11), 0.0])
norm = stats.norm


def linear_index(correlation, beta):
    """The index of a normal input that has this correlation with a normal limit state."""
    pf, rest = norm.sf(beta), math.sqrt(1 - correlation**2)
    square = integrate.quad(lambda u: norm.pdf(u) * norm.sf((beta - correlation * u) / rest) ** 2, -9, 9, epsabs=0)
    return (square[0] - pf**2) / (pf * (1 - pf))


def tables(simulation, runs=12, **settings):
    return [simulation.run(random_seed=seed, **QUIET, **settings).sensitivity() for seed in range(runs)]


def check(found, column, exact, binning=0.05, sd=None):
    """Within the stated errors, and the few per cent that bins smooth away or that clipping at zero adds.

    A column in the inputs' own units has the error of ``shift_sd``, times their standard deviation ``sd``.
    """
    errors = [table[f"{column}_se"] if sd is None else sd * table["shift_sd_se"] for table in found]
    slack = binning * np.maximum(np.abs(exact), 0.02 * np.max(np.abs(exact)))
    assert_close([table[column] for table in found], errors, exact, slack + 1e-12)


@pytest.mark.parametrize(("beta", "target_cov"), [(0.5, None), (0.5, 0.02), (2.5, None), (3.5, 0.03)])
def test_linear_problem(beta, target_cov):
    with pm.Model():
        x = pm.Normal("x", 10, 2, shape=4)
        found = tables(pms.SubsetSimulation(beta - (x - 10) / 2 @ SLOPES, draws=3000), target_cov=target_cov)
    shift = SLOPES * norm.pdf(beta) / norm.sf(beta)
    check(found, "shift_sd", shift, binning=0)
    for column, exact in [("shift", 2 * shift), ("failure_mean", 10 + 2 * shift)]:
        check(found, column, exact, binning=0, sd=2)
    for column in ("first_order", "shift_sd"):
        scatter = np.std([table[column].iloc[0] for table in found], ddof=1)
        assert 1 / 3 < np.mean([table[f"{column}_se"].iloc[0] for table in found]) / scatter < 3
    check(found, "first_order", [linear_index(slope, beta) for slope in SLOPES])


def test_the_index_does_not_depend_on_the_marginal():
    with pm.Model():
        a, b = pm.LogNormal("a", 0, 2), pm.LogNormal("b", 0, 2)
        found = tables(pms.SubsetSimulation(5 - 0.8 * pm.math.log(a) + 0.6 * pm.math.log(b), draws=3000))
    check(found, "first_order", [linear_index(0.8, 2.5), linear_index(0.6, 2.5)])


def test_failure_in_both_tails():
    with pm.Model():
        x, _ = pm.StudentT("x", 5), pm.Normal("idle")
        found = tables(pms.SubsetSimulation(9 - abs(x)))
    check(found, "first_order", [1, 0], binning=0.01)
    check(found, "shift_sd", [0, 0])


def test_discrete_inputs():
    effects, chances = np.array([0.0, 2.0, 0.5]), np.array([0.6, 0.1, 0.3])
    with pm.Model():
        kind, _, x = pm.Categorical("kind", chances), pm.Poisson("idle", 4), pm.Normal("x")
        found = tables(pms.SubsetSimulation(3.5 - pm.math.constant(effects)[kind] - x, draws=3000))
    given_kind = norm.sf(3.5 - effects)
    pf = chances @ given_kind
    square = integrate.quad(lambda u: norm.pdf(u) * (chances @ (effects + u >= 3.5)) ** 2, 0, 9, points=3.5 - effects)
    check(found, "first_order", (np.array([chances @ given_kind**2, pf**2, square[0]]) - pf**2) / (pf * (1 - pf)))


@pytest.mark.parametrize("target_cov", [None, 0.03])
def test_a_dependent_input_counts_for_what_it_tells_of_the_others(target_cov):
    with pm.Model():
        x = pm.MvNormal("x", 0, cov=np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]]))
        found = tables(pms.SubsetSimulation(2.5 - x[1], draws=3000), target_cov=target_cov)
    check(found, "first_order", [linear_index(0.8, 2.5), 1, 0])
    check(found, "shift_sd", np.array([0.8, 1, 0]) * norm.pdf(2.5) / norm.sf(2.5), binning=0)


def test_dependent_inputs_of_a_rare_event_are_not_overrated():
    # Most failures lie where no safe draw does, though nearly all the probability there is safe.
    cov = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]])
    slopes = SLOPES[:3] * [1, -1, 1]
    slopes /= math.sqrt(slopes @ cov @ slopes)
    with pm.Model():
        found = tables(pms.SubsetSimulation(4.3 - pm.MvNormal("x", 0, cov=cov) @ slopes), target_cov=0.05)
    check(found, "first_order", [linear_index(correlation, 4.3) for correlation in cov @ slopes])


def test_dependent_inputs_of_a_series_system_are_not_underrated():
    with pm.Model():
        found = tables(pms.SubsetSimulation((pm.MvNormal("x", 0, cov=np.eye(3)) > 3.8).any()), target_cov=0.05)
    # The regression rounds the step at which each input decides failure.
    check(found, "first_order", np.full(3, 1 / 3), binning=0.15)


@pytest.mark.parametrize("hierarchical", [False, True])
def test_idle_inputs_stay_near_zero_among_a_thousand(hierarchical):
    with pm.Model():
        x = pm.Normal("x", shape=2)
        pm.Normal("idle", pm.Normal("centre", 0, 0.1) if hierarchical else 0, shape=1000)
        result = pms.SubsetSimulation(3 - x @ np.array([0.8, 0.6])).run(random_seed=1, **QUIET)
    index = result.sensitivity()["first_order"]
    assert list(index.nlargest(2).index) == ["x[0]", "x[1]"]
    idle = index.filter(like="idle")
    assert idle.max() < linear_index(0.6, 3) / 2
    assert idle.mean() < result.pf / 10


def test_labels_and_constants():
    with pm.Model(coords={"material": ["steel", "oak"]}):
        x, _, _ = pm.Normal("x", dims="material"), pm.Normal("k", shape=(3, 1)), pm.Bernoulli("sure", 1.0)
        table = pms.SubsetSimulation(2 - x[1]).run(random_seed=1, **QUIET).sensitivity()
    assert list(table.index) == ["x[steel]", "x[oak]", "k[0, 0]", "k[1, 0]", "k[2, 0]", "sure"]
    assert table["first_order"].idxmax() == "x[oak]"
    assert table.loc["sure", ["first_order", "shift", "shift_sd", "failure_mean"]].tolist() == [0, 0, 0, 1]


def design_point(limit_state, dim, seed=1, **settings):
    with pm.Model():
        return (
            pms.SubsetSimulation(limit_state(pm.Normal("x", shape=dim)))
            .run(random_seed=seed, **QUIET, **settings)
            .design_point()
        )


@pytest.mark.parametrize(("dim", "target_cov"), [(1, None), (10, None), (100, None), (100, 0.05), (1000, None)])
def test_design_point_of_a_plane(dim, target_cov):
    slopes = np.linspace(1, -2, dim) / np.linalg.norm(np.linspace(1, -2, dim))
    point = design_point(lambda x: 4 - x @ slopes, dim, target_cov=target_cov)
    np.testing.assert_allclose(point["x"], 4 * slopes, atol=1e-3)
    assert point.attrs == {"method": "fit", "distance": pytest.approx(4, abs=1e-3)}


@pytest.mark.parametrize("dim", [2, 100])
def test_design_point_is_in_one_region_and_not_between_them(dim):
    nearer = design_point(lambda x: pm.math.minimum(3.5 - x[0], 3.7 - x[1]), dim)
    np.testing.assert_allclose(nearer["x"], 3.5 * np.eye(dim)[0], atol=0.05)
    either = design_point(lambda x: 8 - x[0] * x[1], dim)
    np.testing.assert_allclose(abs(either["x"]), math.sqrt(8) * (np.arange(dim) < 2), atol=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_design_point_of_a_narrow_valley_in_many_dimensions(seed):
    point = design_point(lambda x: 4 - x.sum() / 10 + 2.5 * (x[0] - x[1]) ** 2, 100, seed)
    np.testing.assert_allclose(point["x"], 0.4, atol=0.01)


def test_design_point_is_the_median_if_that_fails():
    np.testing.assert_allclose(design_point(lambda x: -1 - x[0], 5)["x"], 0, atol=0.01)


def test_design_point_is_in_the_models_units():
    with pm.Model():
        g = pm.Deterministic("g", pm.LogNormal("capacity", 5, 0.1) - pm.Gumbel("load", 60, 6))
        point = pms.failure_probability(g, random_seed=1, **QUIET).design_point()
    exact = optimize.minimize_scalar(
        lambda x: math.hypot((math.log(x) - 5) / 0.1, norm.isf(stats.gumbel_r(60, 6).sf(x))), bounds=(80, 150)
    )
    assert [point["capacity"], point["load"], point.attrs["distance"]] == pytest.approx(
        [exact.x, exact.x, exact.fun], rel=1e-3
    )


def test_with_data_the_posterior_is_the_reference():
    with pm.Model():
        r, s = pm.Normal("r", 0, 1), pm.Normal("s")
        pm.Normal("test", r, 1, observed=2.0)
        simulation = pms.SubsetSimulation(2 + r - s, draws=2000)
        results = [simulation.run(random_seed=seed, start="bus", **QUIET) for seed in range(10)]
    # r is Normal(1, sqrt(1/2)) afterwards, and g has a mean of 3 and a variance of 3/2.
    beta, slopes = 3 / math.sqrt(1.5), np.array([-math.sqrt(1 / 3), math.sqrt(2 / 3)])
    found = [result.sensitivity() for result in results]
    check(found, "first_order", [linear_index(slope, beta) for slope in slopes])
    check(found, "shift_sd", slopes * norm.pdf(beta) / norm.sf(beta), binning=0)
    # The design point is a mean of the draws near the boundary, so it errs about as the failures' mean does.
    points = [[float(result.design_point()[name]) for name in "rs"] for result in results]
    assert_close(
        points, [table["shift_sd_se"] * [0.5**0.5, 1] for table in found], [0, 2], slack=0.05 * np.array([0.04, 2])
    )


def test_a_design_point_that_is_mostly_noise_says_so():
    with pytest.warns(UserWarning, match="largely noise"):
        design_point(lambda x: 1.5 - x.sum() / math.sqrt(2000), 2000)
