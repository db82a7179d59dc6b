"""A run that is stopped by the clock or by Ctrl-C, or that could never end."""

import itertools
import pickle

import numpy as np
import pymc as pm
import pytest
from reference_models import CASES

import pymc_subset as pms
from pymc_subset.estimation import budget

CASE = CASES["material tests"]
OPTIONS = {"random_seed": 0, "progressbar": False, "target_cov": 0.01, "start": "hmc"}


@pytest.fixture(scope="module")
def simulation():
    return CASE.simulation()


@pytest.fixture
def batches(simulation, monkeypatch):
    """Each batch takes a second on the budget's clock. Gives the number in a whole run."""
    ticks = itertools.count()
    monkeypatch.setattr(budget, "_clock", lambda: next(ticks))
    simulation.run(**OPTIONS)
    return next(ticks)


def assert_best_so_far(results, cause):
    first, levels, last = results
    assert not any(result.converged for result in results)
    assert all(cause in result.message for result in results)
    assert (np.isnan(first.pf), first.interval(), len(first.levels), len(first.summary())) == (True, (0, 1), 0, 0)
    assert len(levels.levels) > 1
    assert last.estimator == "importance"
    assert abs(np.log(last.pf / CASE.pf)) < 4 * last.cov


def test_max_seconds_gives_the_best_answer_so_far(simulation, batches, tmp_path):
    with pytest.warns(UserWarning, match="max_seconds"):
        results = [simulation.run(max_seconds=limit, **OPTIONS) for limit in (3, 0.8 * batches, batches - 3)]
    assert_best_so_far(results, "max_seconds")
    results[0].to_netcdf(tmp_path / "empty.nc")
    for copy in pms.load(tmp_path / "empty.nc"), pickle.loads(pickle.dumps(results[0])):
        assert (repr(copy), copy.n_density_evals) == (repr(results[0]), results[0].n_density_evals)
    with pytest.raises(ValueError, match="max_seconds"):
        results[0].exceedance(0)


def test_ctrl_c_gives_the_best_answer_so_far(simulation, batches, monkeypatch):
    def interrupted_at(batch):
        ticks = itertools.count()

        def clock():
            if next(ticks) == batch:
                raise KeyboardInterrupt
            return 0

        monkeypatch.setattr(budget, "_clock", clock)
        with pytest.raises(KeyboardInterrupt) as caught:
            simulation.run(**OPTIONS)
        assert "partial_result" in caught.value.__notes__[0]
        return caught.value.partial_result

    assert_best_so_far([interrupted_at(batch) for batch in (3, int(0.8 * batches), batches - 2)], "interrupted")


def test_the_bar_shows_the_warm_up(simulation, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "150")
    monkeypatch.setattr("pymc_subset.estimation.progress._SECONDS_BETWEEN_UPDATES", -1)
    simulation.run(random_seed=0, start="hmc")
    assert "warming up, 0 calls" in capsys.readouterr().out


def test_a_target_out_of_reach_is_refused_with_its_cost():
    with pm.Model():
        x = pm.Normal("x")
        with pytest.raises(ValueError, match=r"1e\+12 calls"):
            pms.failure_probability(x > 3, target_cov=1e-6)
        with pytest.warns(UserWarning, match=r"would take about \de\+(09|10) calls"):
            result = pms.failure_probability(
                x * pm.Normal("y", shape=30).std() > 4, target_cov=3.2e-5, random_seed=0, progressbar=False
            )
    assert not result.converged
    assert result.n_evals < 200_000
