"""The journal resumes the same solver, and refuses everything else without touching the file."""

import contextlib
import functools
import shutil
import sqlite3
import sys
import threading
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import interpolate, stats
from test_simulator import batched

from pymc_subset.simulators import JournalError, Session, SolverError, journal_seed, simulator
from pymc_subset.simulators.fingerprint import differences, fingerprint

POINTS = np.array([1.0, 2.0, 3.0])
FIXTURE = Path(__file__).parents[1] / "data" / "journal_v1.db"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs 100%?.db"


def run(solver, points=POINTS, raise_errors=True):
    session = Session([solver], raise_errors)
    with session.active():
        return batched(solver, 0)(points), session


def define(source, **names):
    """A fresh namespace, as a new process would have."""
    namespace = {"__name__": "__main__", "np": np, **names}
    exec(source, namespace)
    return namespace


COUNTING = """
calls, log, state = 0, [], {"calls": 0, "factor": 2.0}
def solver(x):
    global calls
    calls += 1
    log.append(x)
    state["calls"] += 1
    return state["factor"] * x
"""


def test_replayed_points_are_counted_but_not_run(path):
    first, second = define(COUNTING), define(COUNTING)
    run(simulator(first["solver"], journal=path))
    values, session = run(simulator(second["solver"], journal=path), [3.0, 4.0, 1.0])
    assert values.tolist() == [6, 8, 2]
    assert (second["log"], session.n_calls) == ([4.0], 3)
    assert list(path.parent.iterdir()) == [path]


def test_the_solvers_own_counters_do_not_matter_but_the_data_beside_them_do(path):
    script = define(COUNTING)
    solver = simulator(script["solver"], journal=path)
    run(solver)
    run(solver)
    run(simulator(script["solver"], journal=path))
    assert script["calls"] == 3
    script["state"]["factor"] = 3.0
    with pytest.raises(JournalError, match=r"state\['factor'\]"):
        run(solver)


def test_calls_outside_a_run_are_journalled_too(path):
    first, second = define(COUNTING), define(COUNTING)
    for script in (first, second):
        assert batched(simulator(script["solver"], journal=path), 0)(POINTS).tolist() == [2, 4, 6]
    assert (first["calls"], second["calls"]) == (3, 0)


def test_arrays_gradients_and_nan_come_back_exactly(path):
    calls = []

    def value(x, k):
        calls.append(x)
        return [k * x.sum() / 3, np.nan]

    def jacobians(x, k):
        calls.append(x)
        return np.array([np.full(9, k / 3), np.zeros(9)]), np.array([x.sum() / 3, 0])

    results = []
    for _ in range(2):
        solver = simulator(value, shape=2, grad=jacobians, journal=path)
        function = batched(lambda x, k, f=solver: [f(x, k), *pt.grad(f(x, k)[0], [x, k])], 1, 0)
        with Session([solver], True).active():
            results.append(function(np.arange(27.0).reshape(3, 9), POINTS))
    assert len(calls) == 6
    np.testing.assert_equal(*results)


@pytest.mark.parametrize("raise_errors", [True, False])
def test_an_exception_is_tried_again_and_the_calls_before_it_are_kept(path, raise_errors):
    calls = []

    def flaky(x):
        calls.append(x)
        if len(calls) == 3:
            raise OSError("no licence")
        return x

    with pytest.raises(SolverError) if raise_errors else contextlib.nullcontext():
        run(simulator(flaky, journal=path), raise_errors=raise_errors)
    assert run(simulator(flaky, journal=path))[0].tolist() == [1, 2, 3]
    assert calls == [1, 2, 3, 3]


CHANGES = {
    "code": "def solver(x): return x + {}",
    "keyword": "def solver(x): return dict(k{}=x)",
    "default": "def solver(x, k={}): return k * x",
    "keyword default": "def solver(x, *, k={}): return k * x",
    "global": "def solver(x): return k * x\nk = {}",
    "array": "k = np.zeros(5000); k[2500] = {}\nsolver = lambda x: k.sum() * x",
    "closure": "solver = (lambda k: lambda x: k * x)({})",
    "helper": "def helper(x): return {} * x\ndef solver(x): return [helper(y) for y in [x]][0]",
    "recursive helper": "def f(n): return f(n - 1) if n else {}\ndef solver(x): return f(3)",
    "cached helper": "f = functools.lru_cache(lambda x: {} * x)\ndef solver(x): return f(x)",
    "library function": "f = [0, np.sin, np.cos][{}]\ndef solver(x): return f(x)",
    "list of helpers": "fs = [lambda x: {}]\ndef solver(x): return fs[0](x)",
    "partial": "solver = functools.partial(lambda x, k: k * x, k={})",
    "attribute": "class S:\n def __call__(self, x): return self.k\nsolver = S(); solver.k = {}",
    "slot": "class S:\n __slots__ = ['k']\n def f(self, x): return self.k\ns = S(); s.k = {}; solver = s.f",
    "method": "class S:\n def g(self): return {}\n def f(self, x): return self.g()\nsolver = S().f",
    "module": "import types; m = types.ModuleType('mine'); m.k = {}\ndef solver(x): return m.k",
    "interpolant": "f = interpolate.CubicSpline([0, 1, 2], [0, 1, {}])\ndef solver(x): return f(x)",
    "distribution": "d = stats.norm({})\ndef solver(x): return d.cdf(x)",
    "table": "import pandas; t = pandas.DataFrame(dict(k=[{}]))\ndef solver(x): return t.k[0]",
    "set": "s = set(['a', 'b', 'c', {}])\ndef solver(x): return len(s)",
}


@pytest.mark.parametrize("name", CHANGES)
def test_the_fingerprint_sees_a_change_and_only_a_change(name):
    def of(number):
        source = CHANGES[name].format(number)
        solver = define(source, functools=functools, interpolate=interpolate, stats=stats)["solver"]
        return fingerprint({"fn": solver})

    assert differences(of(1), of(1)) == []
    assert differences(of(1), of(2))


def test_comments_layout_and_plumbing_are_no_change():
    plain = define("def solver(x):\n with lock: return f(x)", lock=threading.Lock(), f=np.sin)
    edited = define("\n\ndef solver(x):\n # Why.\n with lock: return f( x )", lock=threading.Lock(), f=np.sin)
    assert differences(fingerprint({"fn": plain["solver"]}), fingerprint({"fn": edited["solver"]})) == []


def recorded_solver(x):
    """The solver of the fixture, with syntax that each Python compiles in its own way."""
    return sum([float(f"{x:.{digits}f}") for digits in (1, 2)])


def test_format_1_stays_readable_on_every_python(path):
    shutil.copy(FIXTURE, path)
    solver = simulator(recorded_solver, journal=path)
    assert run(solver)[0].tolist() == [2, 4, 6]
    # Nothing was added, so all three points were found.
    with contextlib.closing(sqlite3.connect(path)) as connection:
        assert connection.execute("SELECT count(*) FROM calls").fetchone() == (3,)


def test_without_source_another_python_is_a_change():
    parts = fingerprint({"fn": define("def solver(x): return x")["solver"]})
    other = {name: text.replace(sys.implementation.cache_tag, "other") for name, text in parts.items()}
    assert differences(parts, other) == ["fn"]


def test_the_offered_version_keeps_the_records(path):
    run(simulator(lambda x: 2 * x, journal=path))
    with pytest.raises(JournalError, match="version=") as caught:
        run(simulator(lambda x: x + x, journal=path))
    version = str(caught.value).split("version='")[1].split("'")[0]
    script = define(COUNTING)
    assert run(simulator(script["solver"], journal=path, version=version))[0].tolist() == [2, 4, 6]
    assert script["calls"] == 0


@pytest.mark.parametrize("options", [{"version": "2"}, {}, {"version": "1", "shape": 2}])
def test_another_version_or_shape_is_refused(path, options):
    run(simulator(np.sin, journal=path, version="1"))
    before = path.read_bytes()
    with pytest.raises(JournalError, match="another solver"):
        run(simulator(np.sin, journal=path, **options))
    assert path.read_bytes() == before


def execute(statement):
    def damage(path):
        with contextlib.closing(sqlite3.connect(path)) as connection, connection:
            connection.execute(statement)

    return damage


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_text("my notes"), "not a pymc_subset journal"),
        (execute("PRAGMA application_id = 0"), "not a pymc_subset journal"),
        (execute("PRAGMA user_version = 2"), "newer format"),
        (execute("DROP TABLE about"), "damaged"),
        (execute("UPDATE calls SET outputs = zeroblob(8)"), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-4096] + b"\xff" * 4096), "damaged"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(path, damage, message):
    run(simulator(np.sin, journal=path))
    damage(path)
    before = path.read_bytes()
    with pytest.raises(JournalError, match=message):
        run(simulator(np.sin, journal=path), raise_errors=False)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_path_that_cannot_be_a_journal_is_refused_at_once(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        simulator(abs, journal=tmp_path / "missing" / "runs.db")
    with pytest.raises(IsADirectoryError):
        simulator(abs, journal=tmp_path)


def test_an_empty_file_is_a_new_journal(path):
    path.touch()
    assert run(simulator(np.negative, journal=path))[0].tolist() == [-1, -2, -3]


def test_seeds_differ_between_runs_and_repeat_between_processes(path):
    assert journal_seed([simulator(abs)]) is None
    seeds = [journal_seed([simulator(abs, journal=path)]) for _ in range(3)]
    assert len(set(seeds)) == 3
    # A process knows a journal by its path, so a copy starts as a new process would.
    copy = shutil.copy(path, path.with_name("copy.db"))
    assert [journal_seed([simulator(abs, journal=copy)]) for _ in range(3)] == seeds


def test_an_interrupted_run_hands_its_seed_to_the_next(path):
    calls = []

    def interrupted(x):
        calls.append(x)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return x

    solver = simulator(interrupted, journal=path)
    seed = journal_seed([solver])
    with pytest.raises(KeyboardInterrupt):
        run(solver)
    assert journal_seed([solver]) == seed
    run(solver)
    assert calls == [1, 2, 2, 3]
    assert journal_seed([solver]) != seed
