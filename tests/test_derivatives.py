"""Derivatives of pf by a pm.Data, against closed forms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_subset as pms

QUIET = {"random_seed": 1, "progressbar": False}
N = stats.norm


def lognormal_pair():
    g = pm.Data("area", 2.5) * pm.LogNormal("r", 0, pm.Data("scatter", 0.1)) - pm.LogNormal("s", 0, 0.2)
    return g, lambda area, scatter: N.sf(np.log(area) / np.hypot(scatter, 0.2))


def measured():
    strength = pm.Normal("strength", pm.Data("prior", 10.0), 1)
    pm.Normal("test", strength, 1, observed=pm.Data("seen", 9.0))
    return strength - pm.Normal("load", 6, 0.5), lambda prior, seen: N.sf(((prior + seen) / 2 - 6) / 0.75**0.5)


def series_in_unlike_units():
    x = pm.Normal("x", shape=2)
    g = pt.minimum(pm.Data("a", 3.0) - x[0], 1000 * (pm.Data("b", 3.1) - x[1]))
    return g, lambda a, b: 1 - N.cdf(a) * N.cdf(b)


def parallel_system():
    x = pm.Normal("x", shape=2)
    return (x[0] > pm.Data("a", 2.0)) & (x[1] > pm.Data("b", 2.4)), lambda a, b: N.sf(a) * N.sf(b)


def edge_of_a_prior():
    x = pm.TruncatedNormal("x", 0, 1, lower=pm.Data("low", -2.0))
    return x + 1.99, lambda low: (N.cdf(-1.99) - N.cdf(low)) / N.sf(low)


def kink():
    x, knee = pm.Normal("x"), pm.Data("knee", 2.0)
    return 4 - pt.switch(x > knee, 2 * x - knee, x), lambda knee: N.sf(2 + knee / 2)


def rounding_solver():
    return pms.simulator(lambda c, x: round(c - x, 3))(pm.Data("c", 3.0), pm.Normal("x")), lambda c: N.sf(c)


@pytest.mark.parametrize(
    "problem",
    [lognormal_pair, measured, series_in_unlike_units, parallel_system, edge_of_a_prior, kink, rounding_solver],
)
def test_derivatives_agree_with_a_closed_form(problem):
    with pm.Model() as model:
        g, exact = problem()
        values = {each.name: float(each.get_value()) for each in model.data_vars}
        result = pms.failure_probability(g, wrt=list(values), target_cov=0.025, **QUIET)
    assert result.warnings == ()
    for name, (found, error, d_beta) in result.derivatives().iterrows():
        ends = [exact(**values | {name: values[name] + step}) for step in (-1e-6, 1e-6)]
        truth = np.diff(np.log(ends))[0] / 2e-6
        assert abs(found - truth) < 4 * error < abs(truth)
        assert d_beta / found == pytest.approx(np.diff(N.isf(ends))[0] / 2e-6 / truth, rel=0.02)


def test_the_errors_of_plain_runs_are_their_scatter_and_the_cost_is_a_fifth():
    with pm.Model():
        simulation = pms.SubsetSimulation(pm.Data("c", 2.5) - pm.Normal("x", shape=4).sum() / 2)
    results = [simulation.run(wrt="c", random_seed=seed, progressbar=False) for seed in range(40)]
    found, error = np.array([each.derivatives().iloc[0, :2] for each in results]).T
    scores = (found + N.pdf(2.5) / N.sf(2.5)) / error
    assert abs(scores.mean()) < 4 / 40**0.5
    assert abs(scores.std() - 1) < 4 / 80**0.5
    plain = simulation.run(random_seed=0, progressbar=False)
    assert results[0].pf == plain.pf
    assert plain.n_evals < results[0].n_evals + results[0].n_grad_evals <= 1.2 * plain.n_evals


def test_elements_are_labelled_and_saved_within_the_budget(tmp_path):
    with pm.Model(coords={"member": ["chord", "brace"]}):
        limit = pm.Data("limit", [2.0, 2.0], dims="member")
        result = pms.SubsetSimulation((limit - pm.Normal("x", dims="member")).sum()).run(
            wrt=limit, max_evals=3400, **QUIET
        )
    assert result.n_evals + result.n_grad_evals <= 3400
    assert list(result.derivatives().index) == ["limit[chord]", "limit[brace]"]
    result.to_netcdf(tmp_path / "result.nc")
    assert pms.load(tmp_path / "result.nc").derivatives().equals(result.derivatives())


def proof_load(x, c):
    pm.Potential("survived", pt.switch(x[0] < c, 0, -np.inf))
    return 3 - x[0] - x[1]


STEPS = {
    "edge or a step of the density": proof_load,
    "step of the limit state": lambda x, c: 4 - x[0] - pt.switch(x[1] > c, 1.5, 0),
    "maximum of modes": lambda x, c: pt.maximum(2 - x[0], 1000 * (1 + c - x[1])),
    "step": lambda x, c: pms.simulator(lambda x, c: 4 - x[0] - 1.5 * (x[1] > c) + c / 100)(x, c),
}


@pytest.mark.parametrize("reason", STEPS)
def test_what_the_draws_cannot_tell_is_nan_by_name(reason):
    with pm.Model(), pytest.warns(UserWarning, match=f"derivative by 'c' is NaN.*{reason}"):
        result = pms.failure_probability(STEPS[reason](pm.Normal("x", shape=2), pm.Data("c", 1.0)), wrt="c", **QUIET)
    assert result.derivatives().isna().all(axis=None)
    assert result.converged


def test_bad_parameters_are_refused_before_the_run():
    with pm.Model():
        pm.Data("idle", 1.0)
        k = pm.Bernoulli("k", pm.Data("chance", 0.1))
        simulation = pms.SubsetSimulation(pm.Data("count", np.array(3)) - pm.Normal("x") - k)
    refusals = {"x": "not a pm.Data", "idle": "depends on 'idle'", "chance": "discrete variable 'k'", "count": "whole"}
    for name, words in refusals.items():
        with pytest.raises(ValueError, match=words):
            simulation.run(wrt=[name])
    with pytest.raises(ValueError, match="Run with wrt"):
        simulation.run(**QUIET).derivatives()
