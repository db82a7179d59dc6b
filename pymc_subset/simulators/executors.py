"""Run a task on a batch of points: in this thread, on a `concurrent.futures` executor, or on Dask."""

import functools
import os
import pickle
import queue
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from pymc_subset.simulators.points import Points
from pymc_subset.simulators.solver import Outputs, Task


@dataclass
class Failure:
    """An exception from the user's code.

    Workers return it rather than raise it, so whatever a future does raise is no property of the point.
    """

    error: Exception
    message: str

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


class Job:
    """A task as executors get it. It is pickled only if an executor asks, and then once, by cloudpickle."""

    def __init__(self, task: Task, name: str) -> None:
        self.task = task
        self.name = name
        # Dask's dashboard and logs name a task by this.
        self.__name__ = name
        self._payload: bytes | None = None

    def __call__(self, inputs: Sequence[np.ndarray]) -> Sequence[Outcome]:
        try:
            returned = self.task.call(inputs)
        except Exception as error:
            if _is_infrastructure(error):
                raise
            return [Failure(error, f"{type(error).__name__}: {error}")]
        return self.task.check(returned, inputs)

    def __reduce__(self) -> tuple:
        if self._payload is None:
            try:
                self._payload = cloudpickle.dumps((self.task, self.name))
            except Exception as error:
                raise pickle.PicklingError(
                    f"{self.name} cannot be sent to the workers: {error}. Create open files, locks "
                    "and connections inside the function, or use a ThreadPoolExecutor."
                ) from error
        # Unpacking waits for the call, where an error reaches the future instead of killing the worker.
        return functools.partial, (_run_packed, self._payload)


@functools.lru_cache(maxsize=8)
def _unpack(payload: bytes) -> Job:
    return Job(*pickle.loads(payload))


def _run_packed(payload: bytes, inputs: Sequence[np.ndarray]) -> Sequence[Outcome]:
    return _unpack(payload)(inputs)


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "nthreads")


def _count_workers(executor: Any) -> int:
    if executor is None:
        return 1
    if _is_dask(executor):
        return max(1, sum(executor.nthreads().values()))
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def run_batch(
    job: Job,
    points: Points,
    indices: list[int],
    executor: Any,
    finished: Callable[[list[int], Sequence[Outcome]], None],
    stop_at_failure: bool,
) -> None:
    """Evaluate some points, handing each call's outcomes to `finished`, in this thread, as it completes."""
    suspects: list[int] = []

    def accept(chunk: list[int], outcomes: Sequence[Outcome]) -> bool:
        failed = isinstance(outcomes[0], Failure)
        if failed and len(chunk) > 1:
            # One bad point must not condemn the others in its vectorized call.
            suspects.extend(chunk)
            return True
        finished(chunk, outcomes)
        return not (failed and stop_at_failure)

    def run(chunks: list[list[int]]) -> bool:
        calls = ((chunk, points.point(chunk[0]) if len(chunk) == 1 else points.take(chunk)) for chunk in chunks)
        if executor is None:
            return all(accept(chunk, job(inputs)) for chunk, inputs in calls)
        return _run_parallel(job, calls, executor, accept)

    if not job.task.vectorized:
        run([[index] for index in indices])
    elif run([part.tolist() for part in np.array_split(indices, min(len(indices), _count_workers(executor)))]):
        run([[index] for index in sorted(suspects)])


def _run_parallel(job: Job, calls: Any, executor: Any, accept: Callable[[list[int], Sequence[Outcome]], bool]) -> bool:
    if _is_dask(executor):
        # Otherwise Dask hashes every call's arguments to look for a repeat, and there is none.
        executor = executor.get_executor(pure=False)
    pending: dict[Future, list[int]] = {}
    # Unlike `as_completed`, a callback also hears of futures that a shutdown cancelled.
    done: queue.SimpleQueue[Future] = queue.SimpleQueue()
    carry_on = True

    def collect() -> None:
        nonlocal carry_on
        future = done.get()
        chunk = pending.pop(future)
        if (carry_on or not future.cancelled()) and not accept(chunk, future.result()) and carry_on:
            # Calls that are already running cannot be cancelled; they are awaited and kept.
            carry_on = False
            for other in pending:
                other.cancel()

    try:
        for chunk, inputs in calls:
            future = executor.submit(job, inputs)
            pending[future] = chunk
            future.add_done_callback(done.put)
            while not done.empty():
                collect()
            if not carry_on:
                break
        while pending:
            collect()
    except BaseException:
        for future in pending:
            future.cancel()
        for future, chunk in pending.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                accept(chunk, future.result())
        raise
    return carry_on
