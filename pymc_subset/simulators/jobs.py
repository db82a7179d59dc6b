"""What travels to a worker, and what comes back."""

import contextlib
import functools
import pickle
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from dataclasses import dataclass
from typing import NamedTuple

import cloudpickle
import numpy as np

from pymc_subset.simulators.fingerprint import Fingerprint, differences, fingerprint, is_value
from pymc_subset.simulators.interrupts import surviving_ctrl_c
from pymc_subset.simulators.solver import Outputs, Task

# A worker keeps this many jobs unpacked: the values and gradients of a few solvers.
_UNPACKED_JOBS = 8


@dataclass
class Failure:
    """An exception from the user's code, or the death of its process.

    Workers return it rather than raise it, so whatever a future does raise is no property of the point.
    """

    error: Exception
    message: str
    killed_worker: bool = False

    def __reduce__(self) -> tuple:
        # An exception that cannot be rebuilt would break a whole process pool on arrival.
        try:
            payload = cloudpickle.dumps(self.error)
        except Exception:
            payload = b""
        return _receive_failure, (payload, self.message, "".join(traceback.format_exception(self.error)))


def _receive_failure(payload: bytes, message: str, trace: str) -> Failure:
    try:
        error = pickle.loads(payload)
    except Exception:
        error = RuntimeError(message)
    error.add_note(f"On the worker:\n{trace}")
    return Failure(error, message)


Outcome = Outputs | Failure


def _is_infrastructure(error: Exception) -> bool:
    """Whether the machine failed rather than the point, as it can in a solver with a pool of its own."""
    from_dask = type(error).__module__.partition(".")[0] == "distributed"
    return from_dask or isinstance(error, BrokenExecutor | CancelledError | MemoryError)


class Reply(NamedTuple):
    """One call's outcomes, its duration, and the parts of the solver in which the worker differs from the sender."""

    outcomes: Sequence[Outcome]
    seconds: float
    stale: Sequence[str] = ()


class Job:
    """A task as executors get it. It is pickled only if an executor asks, and then once, by cloudpickle.

    Parameters
    ----------
    task, name
        The code, and its name for messages.
    compared
        Functions of which a worker process compares its own version with the sender's.
    journalled
        Whether the answer is worth waiting for after Ctrl-C.
    """

    def __init__(self, task: Task, name: str, compared: Mapping[str, Callable], journalled: bool) -> None:
        self.task = task
        self.name = name
        # Dask's dashboard and logs name a task by this.
        self.__name__ = name
        self.compared = compared
        self.journalled = journalled
        self._payload: bytes | None = None

    def __call__(self, inputs: Sequence[np.ndarray]) -> Reply:
        started = time.perf_counter()
        try:
            returned = self.task.call(inputs)
        except Exception as error:
            if _is_infrastructure(error):
                raise
            return Reply([Failure(error, f"{type(error).__name__}: {error}")], time.perf_counter() - started)
        return Reply(self.task.check(returned, inputs), time.perf_counter() - started)

    def __reduce__(self) -> tuple:
        if self._payload is None:
            sent = {part: text for part, text in _read(self.compared, False).items() if is_value(text)}
            try:
                self._payload = cloudpickle.dumps((self.task, self.name, self.compared, self.journalled, sent))
            except Exception as error:
                raise pickle.PicklingError(
                    f"{self.name} cannot be sent to the workers: {error}. Create open files, locks "
                    "and connections inside the function, or use a ThreadPoolExecutor."
                ) from error
        # Unpacking waits for the call, where an error reaches the future instead of killing the worker.
        return functools.partial, (_run_packed, self._payload)


def _read(functions: Mapping[str, Callable], imported_only: bool) -> Fingerprint:
    try:
        return fingerprint(functions, imported_only=imported_only)
    except Exception:
        # An object that cannot be read must not stop a solver that needs no fingerprint.
        return {}


# In a worker, by the solver's module and name: its imported parts as last seen, and those that have changed here.
_last_seen: dict[str, Fingerprint] = {}
_own_state: dict[str, set[str]] = {}


class _ReceivedJob:
    """A job in a worker process, whose modules may be older than the sender's."""

    def __init__(self, payload: bytes) -> None:
        *arguments, self._sent = pickle.loads(payload)
        self._job = Job(*arguments)
        modules = [str(getattr(function, "__module__", "")) for function in self._job.compared.values()]
        self._key = ".".join([*modules, self._job.name])
        self._stale: list[str] | None = None

    def _look(self) -> Fingerprint:
        seen = _read(self._job.compared, True)
        _own_state.setdefault(self._key, set()).update(differences(_last_seen.get(self._key, {}), seen))
        _last_seen[self._key] = seen
        return seen

    def __call__(self, inputs: Sequence[np.ndarray]) -> Reply:
        with surviving_ctrl_c() if self._job.journalled else contextlib.nullcontext():
            before = self._look() if self._stale is None else {}
            try:
                reply = self._job(inputs)
            except SystemExit as error:
                # Passed on, it would end the user's script without a word.
                reply = Reply([Failure(RuntimeError(repr(error)), f"SystemExit: {error}")], 0.0)
            if self._stale is None:
                # What a call changes is a counter or a cache, in which processes may differ.
                self._look()
                self._stale = [x for x in differences(self._sent, before) if x not in _own_state[self._key]]
        return reply._replace(stale=self._stale)


_unpack = functools.lru_cache(maxsize=_UNPACKED_JOBS)(_ReceivedJob)


def _run_packed(payload: bytes, inputs: Sequence[np.ndarray]) -> Reply:
    return _unpack(payload)(inputs)
