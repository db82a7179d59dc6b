"""Batches on real pools and on a real Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest
from test_simulator import batched

from pymc_subset.simulators import Session, SolverError, simulator

POINTS = np.linspace(0, 3, 13)


def run(solver, points=POINTS, raise_errors=True):
    session = Session([solver], raise_errors)
    with session.active():
        return batched(solver, 0)(points), session


@pytest.fixture(scope="module")
def pool():
    # Spawned workers inherit nothing, so they have only what was sent to them.
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_closure_runs_in_other_processes(pool, vectorized):
    factor = 3.0
    solver = simulator(
        lambda x: np.stack([factor * x, 0 * x + os.getpid()], axis=-1),
        shape=2,
        vectorized=vectorized,
        executor=pool,
    )
    values, _ = run(solver)
    np.testing.assert_array_equal(values[:, 0], 3 * POINTS)
    assert os.getpid() not in values[:, 1]


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_batch_is_in_flight_all_at_once(vectorized):
    everyone = threading.Barrier(4, timeout=30)

    def solver(x):
        everyone.wait()
        return x

    with ThreadPoolExecutor(4) as threads:
        values, _ = run(simulator(solver, executor=threads, vectorized=vectorized), POINTS[:12])
    np.testing.assert_array_equal(values, POINTS[:12])


@pytest.mark.parametrize("vectorized", [False, True])
def test_exceptions_cross_from_a_worker_even_if_they_cannot_be_rebuilt(pool, vectorized):
    class Diverged(Exception):
        def __init__(self, step, residual):
            super().__init__(f"step {step}")

    def fragile(x):
        if np.any(np.asarray(x) > 2.6):
            raise Diverged(7, 1.0)
        return x

    solver = simulator(fragile, executor=pool, vectorized=vectorized)
    values, session = run(solver, raise_errors=False)
    np.testing.assert_array_equal(values, np.where(POINTS > 2.6, np.nan, POINTS))
    assert session.failures == [((2.75,), "Diverged: step 7"), ((3.0,), "Diverged: step 7")]
    with pytest.raises(SolverError, match=r"2\.75.*step 7") as caught:
        run(solver)
    assert "in fragile" in caught.value.__cause__.__notes__[0]


def test_calls_in_flight_beside_an_exception_are_journalled(tmp_path):
    everyone, calls = threading.Barrier(3, timeout=30), []

    def solver(x):
        calls.append(x)
        if len(calls) <= 3:
            everyone.wait()
            return 1 / x
        return 0.0

    with ThreadPoolExecutor(3) as threads:
        journalled = simulator(solver, executor=threads, journal=tmp_path / "runs.db")
        with pytest.raises(SolverError):
            run(journalled, [0.0, 1.0, 2.0])
        assert run(journalled, [0.0, 1.0, 2.0])[0].tolist() == [0, 1, 0.5]
    assert len(calls) == 4


def test_mistakes_on_a_worker_are_never_nan(pool):
    with pytest.raises(TypeError, match="real numbers"):
        run(simulator(lambda x: (y for y in [x]), executor=pool), raise_errors=False)
    lock = threading.Lock()
    with pytest.raises(pickle.PicklingError, match="cannot be sent"):
        run(simulator(lambda x: x * lock.locked(), executor=pool), raise_errors=False)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_dead_worker_is_never_nan():
    with ProcessPoolExecutor(1) as doomed, pytest.raises(BrokenProcessPool):
        run(simulator(lambda x: os._exit(1), executor=doomed), raise_errors=False)


def test_a_shutdown_is_never_nan_and_does_not_hang():
    submitted = threading.Event()

    class Closing(ThreadPoolExecutor):
        def submit(self, job, inputs):
            future = super().submit(job, inputs)
            if inputs[0] == POINTS[-1]:
                self.shutdown(wait=False, cancel_futures=True)
                submitted.set()
            return future

    with pytest.raises(CancelledError):
        run(simulator(lambda x: submitted.wait(30) * x, executor=Closing(1)), raise_errors=False)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def test_dask_takes_vectorized_solvers_and_reports_exceptions(client):
    values, _ = run(simulator(lambda x: 0 * x + len(x), vectorized=True, executor=client), POINTS[:12])
    assert values.tolist() == [6] * 12
    values, session = run(simulator(lambda x: 1 / x, executor=client), [0.0, 2.0], raise_errors=False)
    np.testing.assert_array_equal(values, [np.nan, 0.5])
    assert len(session.failures) == 1


@pytest.mark.filterwarnings("ignore:The ancestry")
def test_a_run_survives_a_killed_dask_worker(client, tmp_path):
    import pymc as pm

    import pymc_subset as pms

    parent, marker = os.getpid(), tmp_path / "killed"

    def margin(x):
        if x > 3 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return 3.2 - x

    def estimate(executor):
        with pm.Model():
            limit_state = simulator(margin, executor=executor)(pm.Normal("x"))
            return pms.SubsetSimulation(limit_state, draws=100).run(random_seed=0, progressbar=False)

    serial, parallel = estimate(None), estimate(client)
    assert marker.exists()
    assert (parallel.pf, parallel.n_evals) == (serial.pf, serial.n_evals)
