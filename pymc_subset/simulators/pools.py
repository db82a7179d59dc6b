"""What `concurrent.futures` does not tell or do: a pool's size, and a successor for one that broke.

Every use of a private attribute of an executor is in this file.
"""

import weakref
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

# A successor's processes end with the user's own pool object, or with Python.
_successors: weakref.WeakKeyDictionary[ProcessPoolExecutor, ProcessPoolExecutor] = weakref.WeakKeyDictionary()


def is_dask(executor: Any) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "nthreads")


def count_workers(executor: Any) -> int | None:
    """How many calls can run at once, or None if the executor does not tell."""
    if executor is None:
        return 1
    if is_dask(executor):
        return max(1, sum(executor.nthreads().values()))
    return getattr(executor, "_max_workers", None)


def is_deserted(executor: Any) -> bool:
    """Whether a Dask cluster has no workers left, as after a Ctrl-C that reached them. Its calls then wait for ever."""
    return is_dask(executor) and not executor.nthreads()


def has_initializer(executor: Any) -> bool:
    return getattr(executor, "_initializer", None) is not None


def lost_worker(executor: Any, error: BaseException | None) -> bool:
    """Whether an error means that one of this executor's workers died, and not one of a pool inside the solver."""
    if isinstance(executor, ProcessPoolExecutor | ThreadPoolExecutor) and not getattr(executor, "_broken", True):
        return False
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


def _like(pool: Any, n_workers: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(
        n_workers, pool._mp_context, pool._initializer, pool._initargs, max_tasks_per_child=pool._max_tasks_per_child
    )


def working(executor: Any) -> Any:
    """The executor itself or, for a process pool that has broken, a pool of our own with its settings."""
    if not isinstance(executor, ProcessPoolExecutor):
        return executor
    current = _successors.get(executor, executor)
    if getattr(current, "_broken", False):
        current = _like(executor, count_workers(executor) or 1)
        # If workers cannot even start, this raises, and no point takes the blame.
        current.submit(int).result()
        _successors[executor] = current
    return current


def _processes(pool: Any) -> list[Any]:
    return list((getattr(pool, "_processes", None) or {}).values())


def stop_workers(executor: Any) -> None:
    """End the running calls of a process pool, which its `with` block would wait for."""
    if isinstance(executor, ProcessPoolExecutor | ProcessPerCall):
        for process in executor.processes if isinstance(executor, ProcessPerCall) else _processes(executor):
            process.terminate()


class ProcessPerCall:
    """Runs each call in a new process with a pool's settings, so that a crash can only be the call's own."""

    def __init__(self, pool: ProcessPoolExecutor) -> None:
        self._pool = pool
        self._own: dict[Future, tuple[ProcessPoolExecutor, list[Any]]] = {}

    @property
    def processes(self) -> list[Any]:
        return [process for _, processes in self._own.values() for process in processes]

    def submit(self, function: Callable, *arguments: Any) -> Future:
        pool = _like(self._pool, 1)
        future = pool.submit(function, *arguments)
        self._own[future] = pool, _processes(pool)
        return future

    def exit_code(self, future: Future) -> int | None:
        """How the process of a call that broke its pool ended."""
        pool, processes = self._own[future]
        pool.shutdown()
        return processes[0].exitcode if processes else None

    def close(self) -> None:
        for future, (pool, _) in self._own.items():
            pool.shutdown(wait=future.done())
