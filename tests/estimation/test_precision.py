"""`target_cov` in standard normal space: the search, importance sampling, and what is left to pooling."""

import numpy as np
import problems
import pymc as pm
import pytest
from exactness import assert_right, runs
from hard_problems import DEPTHS, HARD, beyond, on_normals, union
from normal_problems import QUADRATIC_PF, linear, quadratic
from scipy import stats

import pymc_subset as pms

sf = stats.norm.sf


def precise(simulation, count=8, **options):
    return runs(simulation, count, **{"target_cov": 0.05, "method": "sampling", **options})


def calls(result):
    return result.n_evals + result.n_grad_evals


def assert_precise(results, exact, most_calls=30_000):
    assert_right(results, exact)
    for result in results:
        assert result.converged, result.message
        assert result.cov <= 0.05
        assert abs(np.log(result.pf / exact)) < 4 * 0.05
        assert calls(result) <= most_calls


WALL, CORNER = HARD["hidden wall"], HARD["hidden corner"]


@pytest.mark.parametrize("name", ["breitung_metaball", "RP110", "RP111", "RP54"])
def test_public_problems(name):
    model, g = problems.build(name)
    assert_precise(precise(pms.SubsetSimulation(g, model=model)), problems.PROBLEMS[name]["pf"])


@pytest.mark.parametrize("name", [name for name in HARD if name not in ("hidden ball", "six corners", "four regions")])
def test_regions_that_the_levels_walk_away_from(name):
    limit_state, exact, dim = HARD[name]
    assert_precise(precise(on_normals(limit_state, dim)), exact)


def test_a_black_box_is_searched_too():
    results = precise(on_normals(CORNER.limit_state, 5, black_box=True), 5)
    assert_precise(results, CORNER.pf)
    assert not any(result.n_grad_evals for result in results)


def test_late_regions_are_in_the_failures_and_in_a_warning():
    simulation = on_normals(WALL.limit_state, 2)
    assert np.median([plain.pf for plain in runs(simulation, 9)]) < WALL.pf / 10
    results = precise(simulation, 5)
    for result in results:
        assert (result.failure.posterior["u"][..., 1] > 4.4).mean() > 0.95
    misled = [result for result in results if (result.levels[-1].posterior["u"][..., 1] < 4.4).all()]
    assert misled
    for result in misled:
        assert result.estimator == "importance"
        assert "missed a failure region" in " ".join(result.warnings)


def test_no_warning_where_the_estimators_agree():
    results = precise(on_normals(lambda m, u: 3.5 - u[..., 0], 4), 20)
    assert not any(result.warnings for result in results)


@pytest.mark.parametrize("n", [100, 1000])
@pytest.mark.parametrize(("kappa", "exact"), [(0, sf(4)), (-10, QUADRATIC_PF[-10])])
def test_many_dimensions_take_few_calls(n, kappa, exact):
    with pm.Model():
        simulation = pms.SubsetSimulation(quadratic(pm.Normal("u", shape=n), n, kappa))
    results = precise(simulation, 3)
    assert_precise(results, exact, 10_000)
    assert all(result.n_grad_evals for result in results)


def test_many_dimensions_without_gradients():
    results = precise(on_normals(lambda m, u: quadratic(u, 100, -10), 100, black_box=True), 3)
    assert_precise(results, QUADRATIC_PF[-10])


def test_every_region_is_found_in_100_dimensions():
    limit_state, exact, dim = HARD["four regions"]
    results = precise(on_normals(limit_state, dim), 5)
    assert_precise(results, exact)
    share = sf(DEPTHS) / sf(DEPTHS).sum()
    for result in results:
        inside = result.failure.posterior["u"].values.reshape(-1, 100)[:, :4] >= DEPTHS
        assert (abs(inside.mean(axis=0) - share) < 4 * np.sqrt(2 * share * (1 - share) / len(inside))).all()


def test_no_small_subspace():
    model, g = problems.build("RP63")
    assert_precise(precise(pms.SubsetSimulation(g, model=model), 2), problems.PROBLEMS["RP63"]["pf"], 100_000)


def test_too_many_regions_to_chart():
    with pm.Model():
        simulation = pms.SubsetSimulation(pms.k_out_of_n(3, pm.Normal("x", shape=10) > 2.7))
    assert_precise(precise(simulation, 2), stats.binom.sf(2, 10, sf(2.7)), 60_000)


@pytest.mark.long
def test_stopping_on_the_cov_biases_neither_the_answer_nor_its_interval():
    exact = beyond(lambda t: 2.5 + t**2)
    results = precise(on_normals(lambda m, u: 2.5 + u[..., 1] ** 2 - u[..., 0], 2, draws=200), 200)
    assert_right(results, exact)
    errors = [np.log(result.pf / exact) / result.cov for result in results]
    assert abs(np.std(errors) - 1) < 4 / np.sqrt(2 * len(errors))


def test_a_finer_target_is_met():
    (result,) = precise(on_normals(WALL.limit_state, 3), 1, target_cov=0.01)
    assert result.cov <= 0.01
    assert abs(result.pf / WALL.pf - 1) < 4 * result.cov


@pytest.mark.parametrize("black_box", [False, True])
def test_max_evals_is_a_hard_budget(black_box):
    simulation = on_normals(CORNER.limit_state, 6, black_box)
    for budget in (2, 150, 1000, 3000, 5600, 5900, 6500, 8000, 12_000, 25_000):
        (result,) = precise(simulation, 1, target_cov=0.005, max_evals=budget)
        assert calls(result) <= budget
        assert not result.converged
        assert "max_evals" in result.message
        assert len(result.summary()) == len(result.levels) >= 1
        if budget >= 8000:
            assert (result.failure.sample_stats["limit_state"] <= 0).all()
    assert abs(result.pf / CORNER.pf - 1) < 4 * result.cov


def test_a_budget_that_ends_early_never_hides_a_region_that_was_seen():
    simulation = on_normals(WALL.limit_state, 4)
    for budget in range(9000, 13_000, 500):
        for result in precise(simulation, 2, max_evals=budget):
            assert not result.converged or abs(np.log(result.pf / WALL.pf)) < 4 * result.cov


def test_unreachable_failure_gives_no_number():
    with pm.Model(), pytest.warns(UserWarning, match="found no failure either"):
        result = pms.failure_probability(1 + pm.Normal("x") ** 2, max_levels=6, random_seed=1, progressbar=False)
    assert np.isnan(result.pf)
    assert not result.converged
    assert result.interval()[0] == 0


def test_certain_failure():
    with pm.Model():
        result = pms.failure_probability(-1 - pm.Normal("x") ** 2, random_seed=1, progressbar=False)
    assert result.converged
    assert result.pf == 1
    assert 0.99 < result.interval()[0] < 1


def test_common_failure_is_counted_directly():
    results = precise(on_normals(lambda m, u: 1.2 - u[..., 0], 3), 20)
    assert_precise(results, sf(1.2), 6000)
    assert "Monte Carlo" in results[0].message


def test_down_to_measures_the_threshold_that_it_finds():
    with pm.Model():
        simulation = pms.SubsetSimulation(linear(pm.Normal("u", shape=5), 5, beta=0))
    for result in precise(simulation, 5, down_to=1e-5):
        assert result.estimator == "importance"
        assert abs(result.pf / stats.norm.cdf(result.threshold) - 1) < 4 * result.cov
        assert abs(np.log(result.pf / 1e-5)) < 4 * 0.4


def test_a_stepped_output():
    assert_precise(precise(on_normals(lambda m, u: m.floor(2 * (3.5 - u[..., 0])) + 0.5, 4)), sf(3.5))


def test_an_output_that_only_says_whether_it_failed():
    results = precise(on_normals(lambda m, u: m.where(u[..., 0] > 4.5, -1.0, 1.0), 2))
    assert_precise(results, sf(4.5))
    assert all("only the search found" in " ".join(result.warnings) for result in results)


def test_discrete_inputs():
    with pm.Model():
        simulation = pms.SubsetSimulation(20 - pm.Poisson("k", 2, shape=3).sum())
    assert_precise(precise(simulation, 5), stats.poisson.sf(19, 6))


@pytest.mark.parametrize(("on_invalid", "exact"), [("failure", union(sf(3), sf(3.2))), ("safe", sf(3) * sf(-3.2))])
def test_invalid_points_follow_the_policy(on_invalid, exact):
    simulation = on_normals(lambda m, u: m.where(u[..., 1] > 3.2, np.nan, 3 - u[..., 0]), 5, on_invalid=on_invalid)
    results = precise(simulation, 40)
    assert_precise(results, exact)
    assert all(result.n_invalid for result in results)


def test_a_seed_reproduces():
    simulation = on_normals(WALL.limit_state, 5)
    one, other = (precise(simulation, 1)[0] for _ in range(2))
    assert (one.pf, one.cov, calls(one)) == (other.pf, other.cov, calls(other))
