"""The journal: a solver's finished calls in a SQLite file.

Format 2 is marked by SQLite's ``application_id`` and ``user_version``, and has two tables:

``about(name, value)``
    JSON values: ``shape``, ``version``, ``fingerprint`` and ``seed``.
``calls(gradient, point, outputs, checksum, series, interrupted)``
    A key from `Points.keys`, the outputs as little-endian doubles, the CRC-32 of both, and the last two fields of
    `Record`.

Format 1 lacks the last two columns. They are added when such a file is first written to.
"""

import contextlib
import json
import secrets
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymc_subset.simulators.database import Database, patiently
from pymc_subset.simulators.fingerprint import Fingerprint, differences, label, without

FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"PMSJ")
# The solver works this many times as long as a fingerprint takes before the next, which bounds their overhead.
_WORK_PER_FINGERPRINT = 5
SHOWN_PARTS = 5

# For each journal's stored seed: how many unseeded runs this process has begun, and whether the latest has
# yet to open the journal.
_runs_begun: dict[tuple[Path, int], int] = {}
_unclaimed: set[tuple[Path, int]] = set()


class JournalError(ValueError):
    """A journal is damaged, of a newer format, or belongs to another solver. It was left as it is."""


class Record(NamedTuple):
    """One finished call.

    Attributes
    ----------
    series
        Shared by the records of one run, and of each later run that got the same answer for the latest of them.
        Solving one record again speaks only for its own series.
    interrupted
        Whether the call ended after Ctrl-C, which may have cut an external program short.
    """

    data: bytes
    series: int = 0
    interrupted: bool = False

    @property
    def outputs(self) -> np.ndarray:
        """The outputs, flattened and joined."""
        return np.frombuffer(self.data, dtype="<f8")


def check_header(path: Path) -> None:
    """Refuse a file that is not ours, before SQLite gets a chance to write to it."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The journal's folder {path.parent} does not exist. Create it first.")
    if path.is_dir():
        raise IsADirectoryError(f"The journal must be a file, such as {path / 'runs.db'}, not a folder.")
    if not path.exists():
        return
    with path.open("rb") as file:
        header = file.read(100)
    if not header:
        return
    if not header.startswith(b"SQLite format 3\0") or int.from_bytes(header[68:72]) != _APPLICATION_ID:
        raise JournalError(
            f"{path} is not a pymc_subset journal, or is damaged. It was left untouched; give another path."
        )
    _check_format(path, int.from_bytes(header[60:64]))


def _check_format(path: Path, found: int) -> None:
    if found > FORMAT_VERSION:
        raise JournalError(
            f"The journal {path} has the newer format {found}, and this pymc_subset reads format "
            f"{FORMAT_VERSION}. It was left untouched; upgrade pymc_subset or give another path."
        )


class Journal:
    """A journal that has been read and found to belong to the solver.

    Parameters
    ----------
    path
        The file, which is created if it is missing or empty.
    name, shape
        The solver's name, for messages, and its output's shape.
    version
        The user's label for the solver. If there is one, it decides instead of the fingerprint.
    fingerprint
        Describes the solver as it is at the time of the call: all of it, or at least the given parts.
    """

    def __init__(
        self,
        path: Path,
        name: str,
        shape: tuple[int, ...],
        version: str | None,
        fingerprint: Callable[[Fingerprint | None], Fingerprint],
    ) -> None:
        self.path = path
        self.is_labelled = version is not None
        self._database = Database(path)
        # The series that new values, and new gradients, are recorded in.
        self.series = dict.fromkeys((False, True), secrets.randbits(63))
        self._fingerprint = fingerprint if version is None else lambda needed: {}
        self._connection: sqlite3.Connection | None = None
        started = time.perf_counter()
        self._seen = self._fingerprint(None)
        self._fingerprint_cost = time.perf_counter() - started
        self._unwatched_time = np.inf

        check_header(path)
        if not path.exists() or not path.stat().st_size:
            self._create(
                shape=shape,
                version=label(self._seen) if version is None else version,
                fingerprint=self._seen,
                seed=secrets.randbits(63),
            )
        about, self.records = self._read()
        self._check_owner(about, name, shape, version)
        self._seeds = (path, about["seed"])
        self._run = _runs_begun[self._seeds] - 1 if self._seeds in _unclaimed else None
        _unclaimed.discard(self._seeds)

    def _create(self, **about: Any) -> None:
        with self._writing(), self._database.open("rwc") as connection:
            connection.execute("BEGIN IMMEDIATE")
            # Another process may have got here first.
            if connection.execute("PRAGMA user_version").fetchone()[0] == 0:
                connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                connection.execute("CREATE TABLE about (name TEXT PRIMARY KEY, value TEXT NOT NULL)")
                connection.execute(
                    "CREATE TABLE calls (gradient INTEGER, point BLOB, outputs BLOB NOT NULL, "
                    "checksum INTEGER NOT NULL, PRIMARY KEY (gradient, point))"
                )
                _add_format_2(connection)
                rows = [(name, json.dumps(value)) for name, value in about.items()]
                connection.executemany("INSERT INTO about VALUES (?, ?)", rows)
            connection.execute("COMMIT")

    def _read(self) -> tuple[dict[str, Any], dict[bool, dict[bytes, Record]]]:
        """What the file says of its solver, and the records of the values and of the gradients, oldest first."""

        def read() -> tuple[dict[str, Any], dict[bool, dict[bytes, Record]]]:
            with self._database.reading() as connection:
                _check_format(self.path, connection.execute("PRAGMA user_version").fetchone()[0])
                if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                    raise sqlite3.DatabaseError(verdict)
                stored = dict(connection.execute("SELECT name, value FROM about"))
                about = {key: json.loads(stored[key]) for key in ("shape", "version", "fingerprint", "seed")}
                records: dict[bool, dict[bytes, Record]] = {False: {}, True: {}}
                for gradient, point, data, checksum, *rest in connection.execute("SELECT * FROM calls ORDER BY rowid"):
                    if zlib.crc32(point + data) != checksum:
                        raise sqlite3.DatabaseError("a record does not match its checksum")
                    records[bool(gradient)][point] = Record(data, *rest)
            return about, records

        try:
            return patiently(read)
        except (sqlite3.Error, json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise JournalError(
                f"The journal {self.path} is damaged or cannot be read ({error}). It was left untouched; "
                f"restore a copy or give another path.{self._database.advice}"
            ) from error

    def _check_owner(self, about: dict[str, Any], name: str, shape: tuple, version: str | None) -> None:
        if tuple(about["shape"]) != shape:
            reason = f"its shape was {tuple(about['shape'])}, not {shape}"
        elif version is not None:
            if version == about["version"]:
                return
            reason = f"its version was {about['version']!r}, not {version!r}"
        elif not about["fingerprint"]:
            reason = f"it had version={about['version']!r}, and now has none"
        elif changed := differences(about["fingerprint"], self._seen):
            reason = (
                f"these differ: {', '.join(changed[:SHOWN_PARTS])}. If you are sure that no answer changes, pass "
                f"version={about['version']!r} to simulator() to keep the records"
            )
        else:
            return
        raise JournalError(
            f"The journal {self.path} was written by another solver than {name}, or by one that has changed "
            f"since: {reason}. The file was left untouched; to start afresh, give another path or delete it."
        )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise OSError(f"Cannot write to the journal {self.path}: {error}.{self._database.advice}") from error

    def is_current(self) -> bool:
        """Whether the file is still there, and the solver as it was last seen."""
        return self.path.exists() and not differences(self._seen, self._fingerprint(self._seen))

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Hold the file open for one batch, so that it is whole and synced between batches."""
        with contextlib.ExitStack() as stack:
            with self._writing():
                connection = stack.enter_context(self._database.writing())
                _migrate(connection)
            self._connection = connection
            started = time.perf_counter()
            try:
                yield
            finally:
                self._connection = None
                self._unwatched_time += time.perf_counter() - started
                if self._unwatched_time > _WORK_PER_FINGERPRINT * self._fingerprint_cost:
                    self._forget_own_state(connection)

    def record(
        self, gradient: bool, answers: Mapping[bytes, tuple[np.ndarray, ...]], interrupted: bool
    ) -> dict[bytes, Record]:
        """Commit the points of one finished call, and return their records. Only inside `recording`."""
        assert self._connection is not None
        new = {
            key: Record(
                b"".join(x.astype("<f8", copy=False).tobytes() for x in outputs), self.series[gradient], interrupted
            )
            for key, outputs in answers.items()
        }
        rows = [(gradient, key, x.data, zlib.crc32(key + x.data), x.series, interrupted) for key, x in new.items()]
        with self._writing(), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            self._connection.executemany("INSERT OR IGNORE INTO calls VALUES (?, ?, ?, ?, ?, ?)", rows)
        return new

    def discard(self, gradient: bool, keys: Sequence[bytes]) -> None:
        """Delete records that have proved wrong."""
        with self._writing(), self._database.writing() as connection, connection:
            connection.execute("BEGIN IMMEDIATE")
            connection.executemany("DELETE FROM calls WHERE gradient = ? AND point = ?", [(gradient, k) for k in keys])
        for key in keys:
            del self.records[gradient][key]

    def ignore_own_state(self) -> list[str]:
        """Stop watching what changed while the solver ran: its counters, logs and caches. Returns those parts."""
        own = differences(self._seen, self._fingerprint(self._seen))
        self._seen = without(self._seen, own)
        return own

    def _forget_own_state(self, connection: sqlite3.Connection) -> None:
        """Drop those parts from the stored fingerprint too."""
        self._unwatched_time = 0.0
        if not (own := self.ignore_own_state()):
            return
        with self._writing(), connection:
            connection.execute("BEGIN IMMEDIATE")
            stored = json.loads(connection.execute("SELECT value FROM about WHERE name = 'fingerprint'").fetchone()[0])
            kept = without(stored, own)
            connection.execute("UPDATE about SET value = ? WHERE name = 'fingerprint'", [json.dumps(kept)])

    def next_seed(self) -> int:
        """The seed of this process's next unseeded run."""
        run = _runs_begun.get(self._seeds, 0)
        _runs_begun[self._seeds] = run + 1
        _unclaimed.add(self._seeds)
        state = np.random.SeedSequence(self._seeds[1], spawn_key=(run,)).generate_state(1, np.uint64)
        return int(state[0]) >> 1

    def release_seed(self) -> None:
        """Give an unfinished unseeded run's seed to the next one, which then resumes it."""
        if self._run is not None:
            _runs_begun[self._seeds] = self._run


def _add_format_2(connection: sqlite3.Connection) -> None:
    for column in ("series", "interrupted"):
        connection.execute(f"ALTER TABLE calls ADD COLUMN {column} INTEGER NOT NULL DEFAULT 0")
    connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def _migrate(connection: sqlite3.Connection) -> None:
    if connection.execute("PRAGMA user_version").fetchone()[0] == 1:
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            # Another process may have got here first.
            if connection.execute("PRAGMA user_version").fetchone()[0] == 1:
                _add_format_2(connection)
