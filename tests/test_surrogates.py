"""Runs on a surrogate, through the front door."""

from concurrent.futures import ThreadPoolExecutor

import few_call_problems as tables
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_subset as pms

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUIET = {"random_seed": 1, "progressbar": False}
tail = stats.norm.sf


def run(g, **options):
    return pms.failure_probability(g, **{"max_evals": 300, **QUIET, **options})


def assert_right(result, exact, most_calls=300):
    assert result.converged and result.estimator == "surrogate" and "surrogate" in result.message
    assert result.cov <= 0.05 and abs(np.log(result.pf / exact)) < 4 * result.cov
    assert result.n_evals + result.n_grad_evals <= most_calls


@pytest.mark.parametrize("name", ["RP110", "breitung_metaball", "small island", "kappa 0.6", *tables.UPDATED])
def test_known_answers(name):
    problem = (tables.PUBLIC | tables.AWKWARD | tables.MANY_INPUTS | tables.UPDATED)[name]
    model, g = problem.build()
    assert_right(run(g, model=model), problem.pf)


def test_auto_takes_a_surrogate_only_for_a_target_that_sampling_cannot_reach():
    with pm.Model():
        simulation = pms.SubsetSimulation(pm.Gumbel("load", 60, 6) >= pm.LogNormal("capacity", 5, 0.1))
    assert_right(simulation.run(target_cov=0.05, max_evals=2500, **QUIET), 4.3571e-6)
    assert simulation.run(max_evals=2500, **QUIET).estimator == "subset"
    assert simulation.run(target_cov=0.05, max_evals=2500, method="sampling", **QUIET).estimator == "subset"
    assert simulation.run(target_cov=0.05, max_evals=50_000, **QUIET).estimator == "importance"


def test_a_system_on_a_surrogate_is_saved_with_its_variables(tmp_path):
    with pm.Model():
        x = pm.Normal("x", shape=2)
        response = pm.Deterministic("response", pms.simulator(np.exp, shape=2)(x))
        pm.Deterministic("is_large", response > 1)
        pm.Deterministic("double", 2 * x)
        result = run((response > np.exp([3.5, 3.7])).any())
    assert_right(result, tail(3.5) + tail(3.7))
    result.to_netcdf(tmp_path / "result.nc")
    loaded = pms.load(tmp_path / "result.nc")
    assert loaded.estimator == "surrogate" and loaded.interval() == result.interval()
    assert (
        set(loaded.failure.posterior)
        == set(loaded.levels[0].posterior)
        == set(loaded.design_point())
        == {"x", "double", "response", "is_large"}
    )
    assert loaded.components()["share"].iloc[0] == pytest.approx(tail(3.5) / (tail(3.5) + tail(3.7)), abs=0.05)
    assert loaded.exceedance_interval(0.0) == pytest.approx(loaded.interval())


def test_the_curve_is_as_unsure_as_the_surrogate():
    widths = []
    for ripple in (0, 1):
        with pm.Model():
            x = pm.Normal("x", shape=3)
            result = run(
                3.5 - x[0] + ripple * pt.sin(3 * x[1]) * pt.sin(3 * x[2]) * pt.sigmoid(6 - 4 * x[0]), max_evals=60
            )
        low, high = result.exceedance_interval(2.5)
        a, b, c = np.random.default_rng(0).standard_normal((3, 100_000))
        assert low < np.mean(a - ripple * np.sin(3 * b) * np.sin(3 * c) / (1 + np.exp(4 * a - 6)) > 1) < high
        widths.append(np.log(high / low))
    assert widths[1] > 1.5 * widths[0]


@pytest.mark.parametrize("policy, exact", [("safe", tail(3) - tail(3.5)), ("failure", tail(3) + tail(3.5))])
def test_invalid_points_count_as_told(policy, exact):
    def solver(x):
        if (x if policy == "safe" else -x) > 3.5:
            raise RuntimeError("no equilibrium")
        return 3 - x

    with pm.Model():
        result = run(pms.simulator(solver)(pm.Normal("x")), on_invalid=policy)
    assert_right(result, exact)
    assert result.n_invalid and "That policy changes pf" in result.warnings[-1]


def test_a_surrogate_that_does_not_fit_is_not_converged():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        result = run(pms.simulator(lambda x: np.sign(3 - x.sum() / 3**0.5))(x), max_evals=100)
        unreachable = run(1 + (x**2).sum(), max_evals=60)
    low, high = result.interval()
    assert not result.converged and "does not fit" in result.message and low < tail(3) < high
    assert np.isnan(unreachable.pf) and not unreachable.converged and unreachable.interval() == (0, 1)


def test_the_budget_holds_and_a_run_that_could_not_explore_says_so():
    for budget in (20, 33):
        seen = []
        with pm.Model():
            result = run(pms.simulator(lambda x, seen=seen: seen.append(x) or 3 - x)(pm.Normal("x")), max_evals=budget)
        assert result.n_evals == len(seen) <= budget
        assert not result.converged and "search for other failure regions" in result.message


def test_calls_for_the_likelihood_count():
    seen = []
    with pm.Model():
        x = pm.Normal("x")
        pm.Normal("y", pms.simulator(lambda x: seen.append(x) or np.exp(x))(x), np.e**2, observed=0.0)
        result = run(x + 3, max_evals=60)
    exact = np.linspace(-9, 9, 18001)
    density = stats.norm.pdf(exact) * stats.norm.pdf(np.exp(exact), 0, np.e**2)
    assert_right(result, density[exact <= -3].sum() / density.sum(), 60)
    assert result.n_evals == len(seen)


def test_batches_fill_the_workers():
    sizes = []
    with ThreadPoolExecutor(7) as threads, pm.Model():
        solver = pms.simulator(lambda x: sizes.append(len(x)) or 4 - x.sum(1), vectorized=True, executor=threads)
        result = run(solver(pm.Normal("x", shape=2)))
    assert_right(result, tail(8**0.5))
    assert len(sizes) % 7 == 0


def test_an_interrupted_run_resumes_and_a_larger_budget_goes_on(tmp_path):
    seen, problem = [], tables.PUBLIC["four_branch_6"]

    def solver(u):
        seen.append(u)
        if len(seen) == 25:
            raise KeyboardInterrupt
        return problem.g(u[None])[0]

    with pm.Model():
        u = pm.Normal("u", shape=2)
        g = pms.simulator(solver, journal=tmp_path / "calls.db", version="1", recheck=False)(u)
        with pytest.raises(KeyboardInterrupt) as stop:
            run(g, max_evals=60)
        assert stop.value.partial_result.estimator == "surrogate" and not stop.value.partial_result.converged
        assert run(g, max_evals=60).n_evals == len(seen) - 1
        result = run(g)
        # Only the last check of the smaller budget, a sixth of it, is not used again.
        assert len(seen) - 1 <= result.n_evals + 10
        assert result.pf == run(pms.simulator(lambda u: problem.g(u[None])[0])(u)).pf
    assert_right(result, problem.pf)


def test_what_a_surrogate_cannot_do_is_refused_before_any_call_and_auto_then_samples():
    seen = []
    with pm.Model():
        x, limit = pm.Normal("x", shape=40), pm.Data("limit", 25.0)
        wide, narrow = limit - pms.simulator(lambda x: seen.append(x) or x.sum())(x), limit - pm.Normal("y")
        for g, options, words in [
            (pt.switch(x[0] > limit, 0, wide), {"wrt": ["limit"]}, "may move a step"),
            (narrow, {"down_to": 1e-4}, "takes no down_to"),
            (narrow, {"max_evals": 10}, "at least 20"),
        ]:
            with pytest.raises(ValueError, match=words):
                run(g, method="surrogate", **options)
        with pytest.raises(ValueError, match="method must be"):
            run(narrow, method="kriging")
        assert not seen
        result = run(wide, max_evals=50)
    assert result.estimator == "subset" and not result.converged and "at least 64" in result.warnings[-1]
