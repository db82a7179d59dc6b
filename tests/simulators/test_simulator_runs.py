"""Solvers and systems through the front door."""

import runpy
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_subset as pms
from pymc_subset.simulators import SolverError

QUIET = {"random_seed": 0, "progressbar": False}


def assert_close(result, exact):
    assert abs(np.log(result.pf / exact)) < 4 * result.cov


@pytest.mark.parametrize("target_cov", [None, 0.1])
@pytest.mark.parametrize("space", ["normal", "model"])
@pytest.mark.parametrize("kernel", ["RSHMC", "BBHMC", "CWMH", "AdaptiveCS"])
def test_every_call_is_counted_once_and_lies_in_the_support(kernel, space, target_cov):
    calls = []

    def margin(x, y):
        calls.append((x, y))
        return 9 - x - y

    with pm.Model():
        g = pm.Deterministic("g", pms.simulator(margin)(pm.Exponential("x", 1), pm.Exponential("y", 1)))
        simulation = pms.SubsetSimulation(g, kernel=getattr(pms, kernel)(), space=space, draws=500)
    result = simulation.run(target_cov=target_cov and (0.3 if space == "model" else target_cov), **QUIET)
    for draws in (result.failure.posterior, *(level.posterior for level in result.levels)):
        np.testing.assert_allclose(draws["g"], 9 - draws["x"] - draws["y"], atol=1e-8)
    assert result.n_evals == len(calls) == len(set(calls))
    assert np.min(calls) >= 0
    assert_close(result, stats.gamma(2).sf(9))


def test_gradient_calls_are_counted():
    calls, gradients = [], []
    solver = pms.simulator(
        lambda x: calls.append(x) or 3 - x.sum() / 2, grad=lambda x: gradients.append(x) or np.full(4, -0.5)
    )
    with pm.Model():
        result = pms.SubsetSimulation(solver(pm.Normal("x", shape=4)), kernel=pms.BBHMC()).run(**QUIET)
    assert (result.n_evals, result.n_grad_evals) == (len(calls), len(gradients))
    assert gradients
    assert_close(result, stats.norm.sf(3))


def test_a_wrap_py_op_that_returns_a_float():
    calls = []
    own = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: calls.append(x) or 3 - float(x))
    with pm.Model():
        result = pms.failure_probability(pm.Deterministic("g", own(pm.Normal("x"))), **QUIET)
    assert float(result.failure.posterior["g"].max()) <= 0
    assert result.n_evals == len(calls)
    assert_close(result, stats.norm.sf(3))


def test_a_solver_in_the_likelihood():
    with pm.Model():
        x = pm.Normal("x")
        pm.Normal("y", pms.simulator(lambda x: x, vectorized=True)(x), 1, observed=2.0)
        result = pms.SubsetSimulation(3.5 - x).run(start="bus", **QUIET)
    assert_close(result, stats.norm(1, 0.5**0.5).sf(3.5))


def test_the_budget_holds_for_the_solver():
    calls = []
    with pm.Model():
        g = pms.simulator(lambda x: calls.append(x) or 5 - x)(pm.Normal("x"))
        with pytest.warns(Warning):
            result = pms.failure_probability(g, max_evals=2500, method="sampling", **QUIET)
    assert result.n_evals == len(calls) <= 2500
    assert not result.converged


def diverging(x):
    if x > 3.5:
        raise ArithmeticError("diverged")
    return 3 - x


@pytest.mark.parametrize(
    ("policy", "exact"), [("failure", stats.norm.sf(3)), ("safe", stats.norm.sf(3) - stats.norm.sf(3.5))]
)
def test_an_exception_follows_on_invalid(policy, exact):
    with pm.Model(), pytest.warns(Warning, match="exception .* times"):
        g = pms.simulator(diverging)(pm.Normal("x"))
        result = pms.failure_probability(g, on_invalid=policy, target_cov=0.02, **QUIET)
    assert_close(result, exact)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_an_exception_follows_on_invalid_in_the_step_method():
    with pm.Model():
        g = pm.Deterministic("g", pms.simulator(diverging)(pm.Normal("x")))
        step = pms.TruncatedHMC(limit_state=g, on_invalid="failure")
        draws = pm.sample(200, tune=50, chains=1, step=step, compute_convergence_checks=False, **QUIET).posterior
    assert draws["x"].min() >= 3
    assert draws["x"].max() > 3.5
    np.testing.assert_array_equal(np.isnan(draws["g"]), draws["x"] > 3.5)


def test_an_exception_stops_the_run_by_default():
    with pm.Model(), pytest.raises(SolverError, match=r"diverging failed at inputs \(\d\.\d+\)"):
        pms.failure_probability(pms.simulator(diverging)(pm.Normal("x")), **QUIET)


def test_threads_give_the_serial_result():
    def estimate(executor):
        with pm.Model():
            g = pms.simulator(lambda x: 3 - x, executor=executor)(pm.Normal("x"))
            return pms.failure_probability(g, **QUIET)

    with ThreadPoolExecutor(4) as threads:
        serial, parallel = estimate(None), estimate(threads)
    assert (parallel.pf, parallel.n_evals) == (serial.pf, serial.n_evals)


def test_components_in_different_units_get_their_true_shares():
    with pm.Model():
        stress, sag = pm.Normal("stress", 200e6, 10e6), pm.LogNormal("sag", np.log(1e-3), 0.5)
        simulation = pms.SubsetSimulation((stress > 240e6) | (sag > 1e-3 * np.exp(2)), draws=10_000)
    result = simulation.run(**QUIET)
    assert_close(result, 1 - stats.norm.cdf(4) ** 2)
    shares = result.components()["share"]
    assert shares.index[0] == "stress > 2.4e+08"
    # Each half of pf is known to about sqrt(2) c.o.v., so a share is known to half the c.o.v.
    np.testing.assert_allclose(shares, 0.5, atol=4 * result.cov / 2)


def test_k_out_of_n_of_a_solvers_outputs():
    with pm.Model():
        response = pms.simulator(lambda x: 2 * x, shape=5, vectorized=True)(pm.Normal("x", shape=5))
        result = pms.failure_probability(pms.k_out_of_n(3, response > 4), **QUIET)
    assert_close(result, stats.binom(5, stats.norm.sf(2)).sf(2))
    assert result.components()["share"].sum() >= 3 - 1e-9


@pytest.mark.parametrize("strict", [True, False])
def test_strictness_matters_for_a_count(strict):
    with pm.Model():
        k = pm.Poisson("k", 3)
        result = pms.failure_probability(k > 11 if strict else k >= 11, **QUIET)
    assert_close(result, stats.poisson(3).sf(11 if strict else 10))


def test_a_strict_comparison_is_still_affine():
    with pm.Model():
        x = pm.Normal("x", shape=2)
        strict, weak = (
            pms.SubsetSimulation(event, kernel=pms.BBHMC(hit="analytic")).run(**QUIET)
            for event in (x.sum() > 5, x.sum() >= 5)
        )
    assert_close(strict, stats.norm.sf(5 / 2**0.5))
    assert_close(weak, stats.norm.sf(5 / 2**0.5))


def test_new_data_may_move_the_limits_and_add_components():
    with pm.Model():
        limits = pm.Data("limits", [5.0, 5.0, 5.0])
        simulation = pms.SubsetSimulation((pm.Normal("x") > limits)[1:].any())
        pm.set_data({"limits": [0.0, 4.0, 3.0]})
        assert_close(simulation.run(**QUIET), stats.norm.sf(3))
        pm.set_data({"limits": [0.0, 4.0, 3.0, 2.0]})
        assert_close(simulation.run(**QUIET), stats.norm.sf(2))


SCRIPT = """
import os, signal, sys
from concurrent.futures import ProcessPoolExecutor

def margin(x):
    with open("calls.log", "a") as log:
        log.write(f"{x!r}\\n")
    if os.path.exists("doomed") and os.path.getsize("calls.log") > 8000:
        os.remove("doomed")
        os.kill(os.getpid(), signal.SIGKILL)
    return 3 - x

if __name__ == "__main__":
    import pymc as pm
    import pymc_subset as pms

    with ProcessPoolExecutor(2) as pool, pm.Model():
        executor = pool if "--pool" in sys.argv else None
        g = pms.simulator(margin, journal="runs.db", executor=executor)(pm.Normal("x"))
        result = pms.failure_probability(g, draws=300, target_cov=0.2, progressbar=False)
    print(result.pf, result.n_evals)
"""


def test_a_killed_unseeded_script_resumes(tmp_path, monkeypatch, capsys):
    def run(*arguments):
        done = subprocess.run([sys.executable, "script.py", *arguments], cwd=tmp_path, capture_output=True, text=True)
        return done, (tmp_path / "calls.log").read_text().split()

    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "doomed").touch()
    killed, before = run()
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    resumed, after = run("--pool")
    assert resumed.returncode == 0, resumed.stderr
    assert 300 < len(before) < len(after)
    # Only the call in flight was repeated, and two that check the journal.
    assert len(after) - 3 == len(set(after)) == int(resumed.stdout.split()[1])
    assert after.count(before[-1]) == 2
    monkeypatch.chdir(tmp_path)
    runpy.run_path("script.py", run_name="__main__")
    assert (capsys.readouterr().out, (tmp_path / "calls.log").read_text().split()[:-2]) == (resumed.stdout, after)
