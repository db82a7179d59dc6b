"""`result.steps()` tells which route a run took, and accounts for every call."""

import logging
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import updating_problems

import pymc_subset as pms

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUIET = {"random_seed": 0, "progressbar": False}


def plane(beta=3.5):
    return pm.Data("c", beta) - pm.Normal("x", shape=4).sum() / 2


def measured(likelihood=lambda x: x):
    x = pm.Normal("x")
    pm.Normal("y", likelihood(x), 1, observed=1.0)
    return 4 - x - pm.Normal("load")


def with_a_discrete_input():
    return plane() - pm.Bernoulli("damaged", 0.3)


LEVELS = ["start", "subset simulation"]
# The limit state, the options, and steps that must appear in this order.
ROUTES = {
    "plain": (plane, {"target_cov": None}, LEVELS),
    "precise": (plane, {}, [*LEVELS, "search", "importance sampling"]),
    "common": (lambda: plane(1.0), {}, [*LEVELS, "importance sampling", "pooled runs"]),
    "derivatives": (plane, {"wrt": "c"}, [*LEVELS, "importance sampling", "derivatives"]),
    "complement": (lambda: plane(-3.0), {"wrt": "c"}, [*LEVELS, "complement", *LEVELS, "derivatives"]),
    "posterior": (measured, {}, [*LEVELS, "posterior modes", "evidence", "search", "importance sampling"]),
    "umbrella": (lambda: updating_problems.gamma_rates()[0], {"target_cov": 0.3}, ["evidence", "umbrella sampling"]),
    "surrogate": (plane, {"max_evals": 300}, ["surrogate", "active learning", "sampling on the surrogate"]),
    "no surrogate": (with_a_discrete_input, {"max_evals": 2000}, ["start", "surrogate", "subset simulation"]),
    "a solver in the likelihood": (
        lambda: measured(pms.simulator(np.tanh)),
        {"max_evals": 200},
        ["surrogate", "active learning", "sampling on the surrogate", "surrogate check"],
    ),
}


def answer(route):
    build, options, _ = ROUTES[route]
    with pm.Model():
        return pms.failure_probability(build(), **options, **QUIET)


@pytest.mark.parametrize("route", ROUTES)
def test_the_steps_name_the_route_and_hold_every_call(route):
    result = answer(route)
    steps = result.steps()
    assert list(steps) == ["step", "calls", "outcome"]
    assert steps["calls"].sum() == result.n_evals + result.n_grad_evals and steps["calls"].min() >= 0
    remaining = iter(steps["step"])
    assert all(name in remaining for name in ROUTES[route][2]), steps.to_string()
    assert all(text.endswith(".") and "did not finish" not in text for text in steps["outcome"]), steps.to_string()


def test_a_step_says_why_it_was_left():
    assert "Not tried, as failure is so common" in " ".join(answer("common").steps()["outcome"])
    assert "discrete input ('damaged')" in answer("no surrogate").steps()["outcome"][1]


def test_an_interrupted_run_has_its_steps():
    def solve(x, count=[0]):  # noqa: B006
        count[0] += 1
        if count[0] > 1500:
            raise KeyboardInterrupt
        return x

    with pm.Model(), pytest.raises(KeyboardInterrupt) as caught:
        pms.failure_probability(4 - pms.simulator(solve)(pm.Normal("x")), **QUIET)
    result = caught.value.partial_result
    assert result.steps()["calls"].sum() == result.n_evals
    assert result.steps().iloc[-1].tolist()[::2] == ["subset simulation", "Given up: the run was interrupted."]


def test_the_steps_are_logged_without_those_of_inner_runs(caplog):
    with caplog.at_level(logging.INFO, "pymc_subset"):
        steps = answer("surrogate").steps()
    assert caplog.messages == [f"{step}, {calls} calls: {outcome}" for step, calls, outcome in steps.values]


def test_the_steps_are_saved(tmp_path):
    result = answer("precise")
    result.to_netcdf(tmp_path / "result.nc")
    assert pms.load(tmp_path / "result.nc").steps().equals(result.steps())


def test_a_file_of_an_earlier_release_has_no_steps():
    paths = list((Path(__file__).parent / "data").rglob("*.nc"))
    assert paths
    for path in paths:
        steps = pms.load(path).steps()
        assert steps.empty and list(steps) == ["step", "calls", "outcome"]
