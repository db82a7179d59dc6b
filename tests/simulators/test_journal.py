"""The journal resumes the same solver, and refuses everything else without touching the file."""

import contextlib
import functools
import multiprocessing
import os
import shutil
import sqlite3
import sys
import threading
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytensor.tensor as pt
import pytest
import recorded_beam
from scipy import interpolate, stats
from scipy.sparse import eye, linalg
from test_simulator import batched

from pymc_subset.simulators import JournalError, Session, SolverError, journal_seed, simulator
from pymc_subset.simulators.fingerprint import differences, fingerprint

POINTS = np.array([1.0, 2.0, 3.0])
DATA = Path(__file__).parents[1] / "data"
# The recorded points that a run solves again.
CHECKS = 2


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
    values, session = run(simulator(second["solver"], journal=path, recheck=False), [3.0, 4.0, 1.0])
    assert values.tolist() == [6, 8, 2]
    assert (second["log"], session.n_calls) == ([4.0], 3)
    assert list(path.parent.iterdir()) == [path]


def test_the_solvers_own_counters_do_not_matter_but_the_data_beside_them_do(path):
    script = define(COUNTING)
    solver = simulator(script["solver"], journal=path)
    run(solver)
    run(solver)
    run(simulator(script["solver"], journal=path))
    assert script["calls"] == 3 + 2 * CHECKS
    script["state"]["factor"] = 3.0
    with pytest.raises(JournalError, match=r"state\['factor'\]"):
        run(solver)


def test_calls_outside_a_run_are_journalled_too(path):
    first, second = define(COUNTING), define(COUNTING)
    for script in (first, second):
        assert batched(simulator(script["solver"], journal=path), 0)(POINTS).tolist() == [2, 4, 6]
    assert (first["calls"], second["calls"]) == (3, CHECKS)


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
    assert len(calls) == 2 * (3 + CHECKS)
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
    assert run(simulator(flaky, journal=path, recheck=False))[0].tolist() == [1, 2, 3]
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
    "constructor": "class S:\n def __init__(self): self.k = {}\ndef solver(x): return S().k",
    "post init": "@dataclass\nclass S:\n def __post_init__(self): self.k = {}\ndef solver(x): return S().k",
    "operator": "class S:\n def __mul__(self, x): return {}\ndef solver(x): return S() * x",
    "staticmethod": "class S:\n @staticmethod\n def f(): return {}\ndef solver(x): return S.f()",
    "classmethod": "class S:\n @classmethod\n def f(cls): return {}\ndef solver(x): return S.f()",
    "cached property": "class S:\n @functools.cached_property\n def k(self): return {}\nsolver = lambda x: S().k",
    "dataclass default": "@dataclass(slots=True)\nclass S:\n k: int = {}\ndef solver(x): return S().k",
    "dataclass factory": "@dataclass\nclass S:\n k: list = field(default_factory=lambda: [{}])\nsolver = lambda x: S()",
    "named tuple": "import typing\nclass S(typing.NamedTuple):\n k: int = {}\ndef solver(x): return S().k",
    "enum": "import enum\nclass S(enum.Enum):\n K = {}\ndef solver(x): return S.K.value",
    "factorised matrix": "lu = linalg.splu({} * eye(2, format='csc'))\ndef solver(x): return lu.solve(x)",
    "bound factorisation": "f = linalg.factorized({} * eye(2, format='csc'))\ndef solver(x): return f(x)",
    "long list of helpers": "fs = [lambda x: 0] * 200 + [lambda x: {}]\ndef solver(x): return fs[-1](x)",
}


@pytest.mark.parametrize("name", CHANGES)
def test_the_fingerprint_sees_a_change_and_only_a_change(name):
    def of(number):
        source = CHANGES[name].format(number)
        names = {"dataclass": dataclass, "field": field, "eye": eye, "linalg": linalg}
        solver = define(source, functools=functools, interpolate=interpolate, stats=stats, **names)["solver"]
        return fingerprint({"fn": solver})

    assert differences(of(1), of(1)) == []
    assert differences(of(1), of(2))


def test_comments_layout_and_plumbing_are_no_change():
    plain = define("def solver(x):\n with lock: return f(x)", lock=threading.Lock(), f=np.sin)
    edited = define("\n\ndef solver(x):\n # Why.\n with lock: return f( x )", lock=threading.Lock(), f=np.sin)
    assert differences(fingerprint({"fn": plain["solver"]}), fingerprint({"fn": edited["solver"]})) == []


def test_a_distribution_is_the_same_whatever_numpys_generator_has_drawn():
    solver = define("def solver(x): return norm.cdf(x)", norm=stats.norm)["solver"]
    before = fingerprint({"fn": solver})
    stats.norm.rvs()
    assert differences(before, fingerprint({"fn": solver})) == []


def test_a_log_of_objects_is_forgotten_with_its_items(path):
    source = "def solver(x):\n log.append((x, [x]))\n return x"
    for log in ([(1.0, [1.0])], [(7.0, [7.0])]):
        assert run(simulator(define(source, log=log)["solver"], journal=path))[0].tolist() == [1, 2, 3]


def recorded_solver(x):
    """The solver of the fixture, with syntax that each Python compiles in its own way."""
    return sum([float(f"{x:.{digits}f}") for digits in (1, 2)])


def query(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        return connection.execute(statement).fetchone()[0]


@pytest.mark.parametrize("name", ["journal_v1.db", "journal_v2.db"])
def test_every_format_replays_and_resumes_on_every_python(path, name):
    shutil.copy(DATA / name, path)
    solver = simulator(recorded_solver, journal=path)
    assert run(solver)[0].tolist() == [2, 4, 6]
    # Nothing was added, so all three points were found.
    assert path.read_bytes() == (DATA / name).read_bytes()
    for _ in range(2):
        assert run(solver, [1.0, 2.0, 3.0, 4.0])[0].tolist() == [2, 4, 6, 8]
        assert (query(path, "SELECT count(*) FROM calls"), query(path, "PRAGMA user_version")) == (4, 2)


@pytest.mark.parametrize("name", ["journal_v1_objects.db", "journal_v2_objects.db"])
def test_a_solver_made_of_objects_resumes_on_every_python_and_its_data_are_still_compared(path, name, monkeypatch):
    shutil.copy(DATA / name, path)
    values, _ = run(simulator(recorded_beam.deflection, journal=path))
    np.testing.assert_allclose(values, list(map(recorded_beam.deflection, POINTS)))
    assert path.read_bytes() == (DATA / name).read_bytes()
    monkeypatch.setattr(recorded_beam, "SPAN", 5.0)
    with pytest.raises(JournalError, match="SPAN"):
        run(simulator(recorded_beam.deflection, journal=path, recheck=False))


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
    assert script["calls"] == CHECKS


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
        (execute("PRAGMA user_version = 3"), "newer format"),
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


def test_a_journal_waits_for_another_process_that_is_writing(path):
    """SQLite refuses at once to start a write-ahead log while another connection writes."""
    solver = simulator(np.negative, journal=path)
    journal = solver.open_journal()
    with contextlib.closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False)) as other:
        other.execute("BEGIN IMMEDIATE")
        release = threading.Timer(0.1, other.commit)
        release.start()
        with journal.recording():
            pass
        release.join()
    assert query(path, "PRAGMA journal_mode") == "wal"


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_processes_share_a_new_journal(tmp_path):
    context = multiprocessing.get_context("fork")
    paths, everyone = [tmp_path / f"{number}.db" for number in range(10)], context.Barrier(6, timeout=30)

    def work(number):
        for path in paths:
            everyone.wait()
            journal = simulator(np.negative, journal=path).open_journal()
            with journal.recording():
                journal.record(False, {bytes([number]): (np.zeros(1),)}, False)

    processes = [context.Process(target=work, args=(number,)) for number in range(6)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0] * 6
    assert [query(path, "SELECT count(*) FROM calls") for path in paths] == [6] * 10


@pytest.mark.parametrize("file_system", ["nfs4", "lustre", "fuse.sshfs"])
def test_on_a_network_there_is_never_a_write_ahead_log(path, monkeypatch, file_system):
    shutil.copy(DATA / "journal_v1.db", path)
    mounts = [
        SimpleNamespace(mountpoint=str(point), fstype=kind, opts="rw")
        for point, kind in [(path.anchor, "ext4"), (path.parent, "autofs"), (path.parent, file_system)]
    ]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    assert run(simulator(recorded_solver, journal=path), [3.0, 4.0])[0].tolist() == [6, 8]
    assert (query(path, "PRAGMA journal_mode"), query(path, "SELECT count(*) FROM calls")) == ("delete", 4)
    files, folder = [], str(path.parent)
    run(simulator(lambda x: files.extend(os.listdir(folder)) or x, journal=path.with_name("new.db")))
    assert set(files) == {path.name, "new.db"}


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

    solver = simulator(interrupted, journal=path, recheck=False)
    seed = journal_seed([solver])
    with pytest.raises(KeyboardInterrupt):
        run(solver)
    assert journal_seed([solver]) == seed
    run(solver)
    assert calls == [1, 2, 2, 3]
    assert journal_seed([solver]) != seed
