"""Solving recorded points again: what it catches, what it costs, and what it lets pass."""

import importlib
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_journal import run
from test_simulator import PYTHON, batched

import pymc_subset as pms
from pymc_subset.simulators import JournalError, simulator

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*fork:DeprecationWarning")
POINTS = np.arange(1.0, 11.0)


class Program:
    """An external program: its calls are logged, and no fingerprint sees how it answers."""

    def __init__(self, path):
        self.path, self.calls, self.answer = path, [], lambda x: 2 * x

    def solver(self, **options):
        return simulator(lambda x: self.calls.append(x) or self.answer(x), journal=self.path, version="1", **options)

    def run(self, answer=None, points=POINTS, **options):
        self.calls, self.answer = [], answer or self.answer
        return run(self.solver(**options), points, raise_errors=False)[0]


@pytest.fixture
def program(tmp_path):
    return Program(tmp_path / "runs.db")


def test_an_edited_input_file_is_refused_until_it_is_restored(tmp_path):
    deck, path = tmp_path / "deck.inp", tmp_path / "runs.db"
    solver = simulator(lambda x: float(deck.read_text()) * x, journal=path)
    deck.write_text("2")
    run(solver)
    before = path.read_bytes()
    deck.write_text("3")
    with pytest.raises(JournalError, match=r"inputs \(1\.0\).* has 2, but <lambda> now gives 3.*another path"):
        run(solver, [1.0, 2.0, 3.0, 4.0])
    assert path.read_bytes() == before
    deck.write_text("2")
    assert run(solver)[0].tolist() == [2, 4, 6]


def test_the_tolerance_can_be_set_or_turned_off_and_the_record_is_what_the_run_gets(program):
    recorded = program.run().tolist()
    assert program.run(lambda x: 2 * x * (1 + 1e-8)).tolist() == recorded
    with pytest.raises(JournalError, match=r"recheck=0\.002 or"):
        program.run(lambda x: 2.002 * x)
    assert program.run(recheck=0.002).tolist() == recorded
    assert len(program.calls) == 2
    assert program.run(recheck=False).tolist() == recorded
    assert program.calls == []


def test_rounding_in_an_output_that_is_zero_is_no_change(program):
    program.run(lambda x: [x - 10, 1e-17 * x], shape=2)
    assert program.run(lambda x: [x - 10 + 1e-12, -1e-17], shape=2)[-1, 0] == 0


def test_a_change_is_seen_in_a_response_that_is_mostly_zero(program):
    program.run(lambda x: 1.0 * (x == 4))
    with pytest.raises(JournalError):
        program.run(lambda x: 2.0 * (x == 4))


def test_a_change_during_the_first_run_is_seen(program):
    program.run(lambda x: 2 * x if x < 10 else 19.0)
    with pytest.raises(JournalError):
        program.run(lambda x: 2 * x)


def test_answers_that_another_solver_added_are_not_served(program):
    program.run()
    program.run(lambda x: 3 * x, -POINTS)
    program.run(lambda x: 2 * x, POINTS + 5)
    with pytest.raises(JournalError):
        program.run(points=[1.0, 100.0, -5.0, 15.0])
    assert program.run().tolist() == (2 * POINTS).tolist()


def test_many_resumptions_still_cost_two_calls(program):
    for stop in range(3, 11):
        program.run(points=POINTS[:stop])
    assert len(program.calls) == 2 + 1


def test_a_changed_gradient_is_refused(program):
    for slope in (2.0, 3.0):
        solver = program.solver(grad=lambda x, slope=slope: slope)
        function = batched(lambda x, solver=solver: pytensor.grad(solver(x), x), 0)
        if slope == 2:
            function(POINTS)
    with pytest.raises(JournalError, match="the gradient of"):
        function(POINTS)


@pytest.mark.parametrize("shape", [(), (500,)])
def test_a_noisy_solver_resumes_with_a_warning_but_not_after_a_larger_change(program, shape):
    rng = np.random.default_rng(0)
    recorded = program.run(lambda x: x + 1e-3 * rng.normal(size=shape), shape=shape)
    with pytest.warns(UserWarning, match="does not repeat"):
        np.testing.assert_array_equal(program.run(shape=shape), recorded)
    with pytest.raises(JournalError):
        program.run(lambda x: x + 0.5 + 1e-3 * rng.normal(size=shape), shape=shape)


def test_recorded_failures_are_kept_if_they_repeat_and_solved_again_if_not(program):
    recorded = program.run(lambda x: np.nan if x in (3, 7) else 2 * x)
    np.testing.assert_array_equal(program.run(), recorded)
    with pytest.warns(UserWarning, match="gave NaN, 2 in all"):
        assert program.run(lambda x: 2 * x).tolist() == (2 * POINTS).tolist()
    assert program.calls.count(3) == program.calls.count(7) == 1
    assert program.run().tolist() == (2 * POINTS).tolist()


@pytest.mark.parametrize(("before", "after"), [(np.inf, 6.0), (np.inf, -np.inf), (1e3, np.nan)])
def test_a_collapse_that_comes_or_goes_is_a_change(program, before, after):
    program.run(lambda x: before if x == 3 else x)
    with pytest.raises(JournalError):
        program.run(lambda x: after if x == 3 else x)


def test_a_solver_that_cannot_run_here_replays_with_a_warning(program):
    recorded = program.run().tolist()
    with ThreadPoolExecutor(1) as closed:
        pass
    for options in ({"executor": closed}, {"answer": lambda x: 1 / 0}):
        with pytest.warns(UserWarning, match="unchecked"):
            assert program.run(**options).tolist() == recorded


@pytest.mark.parametrize("changed", [False, True])
def test_what_a_killed_program_returned_after_ctrl_c_is_dropped(program, changed):
    program.run(lambda x: 0.0 if x > 8 else 2 * x)
    with program.solver().open_journal()._database.writing() as connection:
        connection.execute("UPDATE calls SET interrupted = 1 WHERE rowid > 8")
    if changed:
        with pytest.raises(JournalError):
            program.run(lambda x: 3 * x)
    with pytest.warns(UserWarning, match="after Ctrl-C, 2 in all"):
        assert program.run(lambda x: 2 * x).tolist() == (2 * POINTS).tolist()


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.lists(st.sets(st.integers(0, 7), min_size=1), min_size=2, max_size=4), st.sampled_from([0.0, 1e-3]))
def test_the_solver_is_never_called_more_often_than_the_run_counts(tmp_path_factory, runs, noise):
    program, rng = Program(tmp_path_factory.mktemp("journal") / "runs.db"), np.random.default_rng(0)
    for points in runs:
        try:
            with warnings.catch_warnings(action="ignore"):
                program.run(
                    lambda x: np.nan if rng.random() < 200 * noise else x + noise * rng.normal(), sorted(points)
                )
        except JournalError:
            assert noise
        assert len(program.calls) <= len(points)


def test_a_resumed_run_has_the_same_answer_and_counts_within_its_budget(program):
    def estimate(max_evals, **options):
        program.calls = []
        with pm.Model():
            solver = program.solver(**options) if options else simulator(program.answer)
            simulation = pms.SubsetSimulation(solver(pm.Normal("x")) > 8, draws=200)
        with warnings.catch_warnings(action="ignore"):
            result = simulation.run(random_seed=1, progressbar=False, max_evals=max_evals)
        return result.pf, result.n_evals

    _, first = estimate(400, recheck=True)
    expected = estimate(700)
    assert estimate(700, recheck=True) == expected
    assert len(program.calls) == expected[1] - first + 2 <= 700


@pytest.fixture
def module(tmp_path, monkeypatch):
    (tmp_path / "users_beam.py").write_text(
        "K, calls, table = 2.0, 0, None\n"
        "def set_up(k):\n global K\n K = k\n"
        "def solve(x):\n global calls, table\n calls += 1\n table = table or [1.0]\n return K * x\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("users_beam")
    del sys.modules["users_beam"]


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_stale_workers_answers_do_not_enter_a_new_journal(module, tmp_path, wrapped):
    solve = (lambda x: module.solve(x)) if wrapped else module.solve
    with ProcessPoolExecutor(2) as pool:
        for name in ("first.db", "second.db"):
            assert run(simulator(solve, executor=pool, journal=tmp_path / name))[0].tolist() == [2, 4, 6]
            module.solve(1.0)
        module.K = 3.0
        with pytest.raises(JournalError, match=r"differ: fn .*K\. "):
            run(simulator(solve, executor=pool, journal=tmp_path / "new.db"))
        with pytest.warns(UserWarning, match="another version"):
            run(simulator(solve, executor=pool))
        run(simulator(solve, executor=pool, recheck=False))
    assert run(simulator(solve, journal=tmp_path / "new.db", recheck=False))[0].tolist() == [3, 6, 9]


def test_the_check_goes_through_the_executor(module, tmp_path):
    with ProcessPoolExecutor(1, initializer=module.set_up, initargs=(3.0,)) as pool:
        run(simulator(module.solve, journal=tmp_path / "runs.db"))
        with pytest.warns(UserWarning, match="another version"), pytest.raises(JournalError, match="now gives 3"):
            run(simulator(module.solve, executor=pool, journal=tmp_path / "runs.db"))


def test_pm_sample_resumes_with_a_seed_and_warns_without(program):
    def sample(seed):
        program.calls = []
        options = {"tune": 5, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
        return pm.sample(10, step=pm.Metropolis(), random_seed=seed, **options).posterior["x"].values

    with pytensor.config.change_flags(mode=PYTHON), pm.Model():
        pm.Normal("y", program.solver()(pm.Normal("x", 1)), 1, observed=3.0)
        first, n_calls = sample(1), len(program.calls)
        np.testing.assert_array_equal(sample(1), first)
        assert len(program.calls) < n_calls / 2
        with pytest.warns(UserWarning, match="no random_seed"):
            sample(None)
        program.answer = lambda x: 3 * x
        with pytest.raises(JournalError):
            sample(1)


def test_the_result_keeps_a_journals_warning(program):
    def estimate():
        with pm.Model():
            simulation = pms.SubsetSimulation(program.solver()(pm.Normal("x")) > 4, draws=100)
        return simulation.run(random_seed=1, progressbar=False)

    with warnings.catch_warnings(action="ignore"):
        estimate()
        program.answer = lambda x: 1 / 0
        assert any("unchecked" in message for message in estimate().warnings)


def by_sampling(solver):
    with pytensor.config.change_flags(mode=PYTHON), pm.Model():
        pm.Normal("y", pm.Deterministic("response", solver(pm.Normal("x", 1))), 1, observed=3.0)
        options = {"tune": 5, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
        return pm.sample(40, step=pm.Metropolis(), random_seed=1, **options).posterior["response"].values


def by_drawing(solver):
    return pm.draw(solver(pm.Normal.dist()), 300, random_seed=1, mode=PYTHON)


def by_a_new_function(solver):
    function = batched(solver, 0)
    return [function([x]) for x in np.arange(50.0)]


def by_a_function_of_the_model(solver):
    with pm.Model() as model:
        pm.Normal("y", solver(pm.Normal("x")), 1, observed=3.0)
    logp = model.compile_logp(mode=PYTHON)
    return [logp({"x": x}) for x in np.arange(50.0)]


@pytest.mark.parametrize("ask", [by_sampling, by_drawing, by_a_new_function, by_a_function_of_the_model])
def test_the_journal_of_a_solver_with_a_counter_replays_whole(tmp_path, ask):
    count = [0]

    def solve(x):
        count[0] += 1
        return 2 * x

    solver = simulator(solve, journal=tmp_path / "runs.db")
    first = ask(solver)
    assert count[0] >= 40
    for again in (solver, simulator(solve, journal=tmp_path / "runs.db")):
        count[0] = 0
        np.testing.assert_array_equal(ask(again), first)
        assert count[0] <= 2


def test_one_function_is_served_its_own_calls_and_checks_them(program):
    function = batched(program.solver(), 0)
    for expected in (300, 2):
        program.calls = []
        assert [function([x])[0] for x in np.arange(300.0)] == list(2 * np.arange(300.0))
        assert len(program.calls) == expected
    program.answer = lambda x: 3 * x
    with pytest.raises(JournalError):
        function([299.0])
