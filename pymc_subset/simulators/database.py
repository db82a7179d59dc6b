"""SQLite connections that are safe for the file system and for other processes."""

import contextlib
import re
import sqlite3
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import psutil

T = TypeVar("T")

# Another process holds a lock for one commit, so a wait this long means that it is stuck.
_LOCK_TIMEOUT = 60.0
_SECONDS_BETWEEN_TRIES = 0.01
_NETWORK_TYPES = re.compile(
    r"nfs\d*|cifs|smb\w*|afpfs|afs|lustre|gpfs|beegfs|panfs|ceph|glusterfs|wekafs|pvfs2|gfs2|ocfs2|dvs|9p|drvfs"
    r"|virtiofs|vboxsf|webdav|fuse(\..*)?"
)


def is_on_network(path: Path) -> bool:
    """Whether a file is on a file system that other machines can share."""
    if str(path).startswith("\\\\"):
        return True
    try:
        mounts = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    except OSError:
        return False
    # Of several mounts at one place, as with an automounter, the last is the one in use.
    mount = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return mount is not None and (bool(_NETWORK_TYPES.fullmatch(mount.fstype)) or "remote" in mount.opts.split(","))


def patiently(action: Callable[[], T]) -> T:
    """Try again while the file is locked. SQLite itself does not wait when it opens, closes or starts a log."""
    deadline = time.monotonic() + _LOCK_TIMEOUT
    while True:
        try:
            return action()
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() > deadline:
                raise
            time.sleep(_SECONDS_BETWEEN_TRIES)


class Database:
    """A SQLite file.

    On a local disk it has a write-ahead log, whose commits survive the death of the process without waiting for the
    disk. That log needs memory shared by all its users, so on a network there is a rollback journal instead.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._on_network = is_on_network(path)
        self.advice = ""
        if self._on_network:
            self.advice = " It is on a network file system, which must support locks; if not, use a local disk."

    def open(self, mode: str) -> contextlib.closing[sqlite3.Connection]:
        uri = f"{self._path.as_uri()}?mode={mode}"
        return contextlib.closing(sqlite3.connect(uri, uri=True, timeout=_LOCK_TIMEOUT, isolation_level=None))

    @contextlib.contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """A connection that sees one state of the file."""
        # Closing a writable connection would merge a killed run's log into a file that may be refused, while
        # a read-only one would leave an empty log behind where there was none.
        has_log = Path(f"{self._path}-wal").exists()
        with self.open("ro" if has_log and not self._on_network else "rw") as connection:
            if self._on_network:
                # In this mode a file that came with a write-ahead log is read without shared memory.
                connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            connection.execute("BEGIN")
            yield connection

    @contextlib.contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """A connection whose commits survive the death of the process."""
        if self._on_network:
            patiently(self._remove_log)
        with self.open("rw") as connection:
            if not self._on_network:
                (mode,) = patiently(lambda: connection.execute("PRAGMA journal_mode = WAL").fetchone())
                if mode == "wal":
                    connection.execute("PRAGMA synchronous = NORMAL")
            yield connection

    def _remove_log(self) -> None:
        with self.open("rw") as connection:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            connection.execute("PRAGMA journal_mode = DELETE")
