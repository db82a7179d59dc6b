"""The front door on models without data: answers, counts, seeds, and the faults that other libraries are known for."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from exactness import assert_close, assert_right, runs
from normal_problems import linear
from scipy import stats

import pymc_subset as pms

QUIET = {"random_seed": 0, "progressbar": False}
KERNELS = [pms.RSHMC(), pms.BBHMC(), pms.BBHMC(hit="secant"), pms.CWMH(), pms.AdaptiveCS()]


def simulation(limit_state, **options):
    """``limit_state`` is a function of two standard normals."""
    with pm.Model():
        return pms.SubsetSimulation(limit_state(pm.Normal("u", shape=2)), **options)


def plane(u):
    return linear(u, 2, 3.0)


@pytest.mark.parametrize("space", ["normal", "model"])
@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_every_kernel_in_every_space(kernel, space):
    with pm.Model():
        g = pm.LogNormal("r", 1, 0.2) - pm.LogNormal("s", 0, 0.3)
        found = runs(pms.SubsetSimulation(g, kernel=kernel, space=space, draws=500), 12)
    assert found[0].space == space
    assert_right(found, stats.norm.sf(1 / np.hypot(0.2, 0.3)))


def test_a_name_and_a_threshold():
    with pm.Model() as model:
        pm.Deterministic("g", pm.Normal("x", 5, 1))
    found = runs(pms.SubsetSimulation("g", threshold=2, model=model), 30)
    assert_right(found, stats.norm.sf(3))
    assert found[0].thresholds[-1] == 2
    assert found[0].beta == pytest.approx(stats.norm.isf(found[0].pf))


def test_pf_of_1e_minus_18():
    with pm.Model():
        assert_right(runs(pms.SubsetSimulation(40 - pm.Exponential("x", 1), draws=5000), 15), np.exp(-40))


def test_certain_failure_takes_one_level():
    result = simulation(lambda u: -1 - u @ u).run(**QUIET)
    assert (result.pf, result.cov, result.n_evals, len(result.levels), result.converged) == (1, 0, 1000, 1, True)
    assert 0.99 < result.interval()[0] < result.interval()[1] == 1


@pytest.mark.parametrize(
    "limit_state",
    [lambda u: 1 + u[0] ** 2, lambda u: pt.maximum(2 - u[0], 0.5), lambda u: 1 + pt.exp(u[0]), lambda u: 1 + 0 * u[0]],
    ids=["bowl", "plateau", "asymptote", "constant"],
)
@pytest.mark.parametrize("space", ["normal", "model"])
def test_unreachable_failure_gives_a_bound(limit_state, space):
    with pytest.warns(UserWarning, match="No failure was reached"):
        result = simulation(limit_state, space=space).run(**QUIET)
    low, high = result.interval()
    assert np.isnan(result.pf)
    assert not result.converged
    assert low == 0 < high < 0.01


@pytest.mark.parametrize("options, run_options", [({"max_levels": 2}, {}), ({}, {"max_evals": 2e3})])
def test_a_run_that_is_cut_short_says_so(options, run_options):
    with pytest.warns(UserWarning, match=next(iter(options | run_options))):
        result = simulation(lambda u: linear(u, 2, 6.0), **options).run(**QUIET, **run_options)
    assert np.isnan(result.pf)
    assert result.n_evals <= 2000
    assert result.interval()[1] > stats.norm.sf(6)


@pytest.mark.parametrize("draws, p0", [(20, 0.1), (25, 0.1), (101, 0.17)])
def test_few_draws(draws, p0):
    found = runs(simulation(lambda u: linear(u, 2, 2.0), draws=draws, p0=p0), 200)
    assert all(each.cov >= 0 for each in found if each.converged)
    assert np.mean([low <= stats.norm.sf(2) <= high for low, high in (each.interval() for each in found)]) > 0.9


def test_down_to_finds_the_threshold():
    found = runs(simulation(lambda u: u[0]), 30, down_to=1e-6)
    thresholds = np.array([each.thresholds[-1] for each in found])
    exact = stats.norm.ppf(1e-6)
    assert_close(thresholds, [each.cov * 1e-6 / stats.norm.pdf(exact) for each in found], exact)
    # A chain that stood still at the threshold adds at most nine draws to the fifty or more under it.
    assert all(0.999e-6 < each.pf < 1.2e-6 for each in found)


def test_the_calls_are_counted_exactly():
    result = simulation(plane).run(**QUIET)
    assert (result.n_evals, result.n_grad_evals) == (1000 + 900 * (len(result.levels) - 1), 0)


def test_analytic_bounces_cost_no_calls_and_need_an_affine_graph():
    result = simulation(plane, kernel=pms.BBHMC()).run(**QUIET)
    assert (result.n_evals, result.n_grad_evals) == (1000 + 900 * (len(result.levels) - 1), 1)
    assert result.levels[1]["sample_stats"]["bounces"].max() > 1
    for curved in (lambda u: 3 - u[0] * u[1], lambda u: plane(u) + pt.floor(u[0]), lambda u: 3 - u.max()):
        with pytest.raises(ValueError, match="affine"):
            simulation(curved, kernel=pms.BBHMC(hit="analytic")).run(**QUIET)


def test_a_nan_limit_state_raises_with_its_inputs_and_keeps_the_levels():
    with pytest.raises(ValueError, match=r"(?s)NaN at.*u=\[.*on_invalid") as caught:
        simulation(lambda u: pt.sqrt(4.2 - u[0])).run(**QUIET)
    assert len(caught.value.partial_result.levels) >= 1


def test_an_invalid_parameter_is_not_a_safe_point():
    with pm.Model(), pytest.raises(ValueError, match="NaN"):
        pms.SubsetSimulation(pm.Normal("x", 0, pm.Normal("sigma", 1, 1)) > 9).run(**QUIET)


def test_seeds():
    run = simulation(plane).run
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    for make in (lambda: 7, lambda: [1, 2], lambda: np.random.default_rng(7), lambda: np.random.RandomState(7)):
        first, second = (run(random_seed=make(), progressbar=False) for _ in range(2))
        np.testing.assert_array_equal(first.thresholds, second.thresholds)
    rng = np.random.default_rng(0)
    assert len({run(random_seed=seed, progressbar=False).thresholds[0] for seed in (rng, rng, None, None)}) == 4
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_the_progress_bar(capsys):
    simulation(plane).run(random_seed=0)
    assert "calls" in capsys.readouterr().out
    simulation(plane).run(**QUIET)
    assert capsys.readouterr().out == ""


def test_a_simulation_sees_new_data_and_a_result_does_not():
    with pm.Model():
        means = pm.Data("means", np.zeros(2))
        loads = pm.Normal("loads", means, 1, shape=means.shape)
        simulation = pms.SubsetSimulation(5 - pm.Deterministic("total", loads.sum()))
        before = simulation.run(**QUIET)
        pm.set_data({"means": [0.5, 0.5]})
        assert_right(runs(simulation, 20), stats.norm.sf(4 / 2**0.5))
        pm.set_data({"means": -np.ones(4)})
        assert_right(runs(simulation, 20), stats.norm.sf(9 / 2))
    failure = before.failure["posterior"]
    assert failure["loads"].shape[2:] == (2,)
    assert 5 <= failure["total"].min() < 5.1


def test_compile_kwargs_give_the_same_run():
    def limit_state(u):
        return 3 - u[0] - 0.1 * pt.tanh(u[1])

    compiled = simulation(limit_state, compile_kwargs={"mode": "FAST_COMPILE"}).run(**QUIET)
    np.testing.assert_allclose(compiled.thresholds, simulation(limit_state).run(**QUIET).thresholds)
    with pytest.raises(TypeError, match="no_such_option"):
        simulation(limit_state, compile_kwargs={"no_such_option": 1}).run(**QUIET)


def test_bad_limit_states():
    with pm.Model():
        stranger = pm.Normal("stranger")
    with pm.Model():
        u = pm.Normal("u", shape=2)
        for limit_state, message in [
            (u, r"scalar.*\.min\(\)"),
            (u[0] - stranger, "'stranger'.*another model"),
            (u[0] - pm.Normal.dist(), "unnamed"),
            ("v", "no variable named 'v'"),
            (pt.constant(1.0), "no free random variable"),
            (lambda x: x, "simulator"),
        ]:
            with pytest.raises((TypeError, ValueError), match=message):
                pms.SubsetSimulation(limit_state)
    with pytest.raises(TypeError, match="model="):
        pms.SubsetSimulation(u[0])


def test_an_unnamed_variable_in_a_prior_is_refused():
    with pm.Model():
        common = pm.Normal.dist()
        g = 5 - pm.Normal("a", common, 1) - pm.Normal("b", common, 1)
        with pytest.raises(ValueError, match=r"'a', 'b'.*give it a name"):
            pms.SubsetSimulation(g).run(**QUIET)


def test_variables_that_share_a_pattern_are_independent():
    with pm.Model():
        pattern = pm.Normal.dist()
        a, b = (pm.Censored(name, pattern, -9, 9) for name in "ab")
        assert_right(runs(pms.SubsetSimulation(4 - a - b), 15), stats.norm.sf(4 / 2**0.5))


@pytest.mark.parametrize(
    "name, value",
    [
        ("draws", 10.5),
        ("draws", 5),
        ("p0", 1.0),
        ("max_levels", 0),
        ("threshold", np.nan),
        ("kernel", pms.RSHMC),
        ("kernel", pms.RSHMC(step_size=0.1)),
        ("kernel", pms.RSHMC(mass_matrix="dense")),
        ("space", "standard"),
        ("on_invalid", "ignore"),
        ("ignore_data", "yes"),
        ("random_seed", -1),
        ("start", "smc"),
        ("start", "bus"),
        ("thin", 3),
        ("target_cov", 5),
        ("max_evals", 0),
        ("down_to", 2),
        ("samples", 1000),
    ],
)
def test_a_bad_or_idle_setting_is_named(name, value):
    cause = "step_size|mass_matrix" if isinstance(value, pms.RSHMC) else name
    with pm.Model(), pytest.raises((TypeError, ValueError), match=cause):
        pms.failure_probability(3 - pm.Normal("x"), **{"progressbar": False, name: value})


def test_a_run_too_large_for_memory_does_not_start():
    with pm.Model(), pytest.raises(MemoryError, match="fewer draws"):
        pms.SubsetSimulation(pm.Normal("u", shape=10**5).sum(), draws=10**8).run(**QUIET)


@pytest.mark.parametrize("kernel", [pms.CWMH(width=0.01), pms.RSHMC(trajectory_time=3.0, adapt=False)], ids=repr)
def test_poor_mixing_gives_a_warning(kernel):
    with pytest.warns(UserWarning, match="mix poorly.*adapts"):
        simulation(lambda u: linear(u, 2, 2.0), kernel=kernel).run(**QUIET)


def test_a_heavy_tail_in_model_space_gives_a_warning_or_is_measured():
    with pm.Model():
        simulation = pms.SubsetSimulation(1e5 - pm.Cauchy("x", 0, 1), space="model")
    assert any("whatever the interval says" in each for each in runs(simulation, 1)[0].warnings)
    results = runs(simulation, 3, target_cov=0.1, max_evals=30_000)
    assert_right([result for result in results if result.converged], stats.cauchy.sf(1e5))
    for result in results:
        assert result.converged or any("whatever the interval says" in each for each in result.warnings)


def test_a_draw_that_rounds_onto_its_bound_is_kept():
    with pm.Model():
        found = runs(pms.SubsetSimulation(4 - pm.Normal("z") - pm.Beta("x", 0.1, 0.1), space="model"), 5)
    assert_right(found, stats.norm.sf(4 - stats.beta.ppf((np.arange(10_000) + 0.5) / 10_000, 0.1, 0.1)).mean())


def test_a_state_that_is_never_drawn_gives_a_warning():
    with pm.Model(), pytest.warns(UserWarning, match="'flaw' has rare values"):
        pms.SubsetSimulation(3 - pm.Normal("load") - 9 * pm.Bernoulli("flaw", 1e-7)).run(**QUIET)


def test_a_uniform_stays_under_its_upper_end():
    with pm.Model():
        row = pt.floor(pm.Uniform("x") * 5).astype(int)
        found = runs(pms.SubsetSimulation(8 - pt.arange(5.0)[row] / 4 - pm.Normal("z")), 5, target_cov=0.05)
    assert_right(found, stats.norm.sf(8 - np.arange(5) / 4).mean())
