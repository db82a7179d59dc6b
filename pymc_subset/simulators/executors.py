"""Run a job on a batch of points: in this thread, on a `concurrent.futures` executor, or on Dask."""

import contextlib
import logging
import math
import os
import queue
import signal
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from typing import Any

import numpy as np

from pymc_subset.simulators.jobs import Failure, Job, Reply
from pymc_subset.simulators.journal import JournalError
from pymc_subset.simulators.points import Points
from pymc_subset.simulators.pools import (
    ProcessPerCall,
    count_workers,
    is_dask,
    is_deserted,
    lost_worker,
    stop_workers,
    working,
)
from pymc_subset.simulators.slow_calls import SECONDS_BETWEEN_LOOKS, CallTimes
from pymc_subset.simulators.solver import WorkerDied

_log = logging.getLogger("pymc_subset")

# The points of one call: a single one, unless the solver is vectorized.
Chunk = list[int]

_SHOWN_CALLS = 8
# A process pool cannot cancel the calls that it has queued, so only calls shorter than this are sent ahead.
_QUICK_CALL_SECONDS = 0.1


class Batch:
    """Evaluates points, through a worker's death and through Ctrl-C.

    Attributes
    ----------
    interrupted
        Whether Ctrl-C has come, and the calls that were running then are being awaited.
    """

    def __init__(self, job: Job, points: Points, executor: Any, times: CallTimes, warn: Callable[[str], None]) -> None:
        self._job, self._points, self._executor, self._times, self._warn = job, points, executor, times, warn
        self.interrupted = False
        self._n_workers = 1
        # The calls that are submitted and not finished, oldest first.
        self._pending: dict[Future | None, Chunk] = {}

    def run(self, indices: list[int], finished: Callable[[Chunk, Reply], bool]) -> None:
        """Hand each call's reply to `finished`, in this thread, as it comes. Once that is False, start no more."""
        self._finished, self._carry_on = finished, True
        self._unclear: list[int] = []
        self._n_workers = count_workers(self._executor) or os.cpu_count() or 1
        self._times.restart()
        with self._times.watching(self._describe_running) if self._executor is None else contextlib.nullcontext():
            if self._job.task.vectorized:
                self._run([part.tolist() for part in np.array_split(indices, min(len(indices), self._n_workers))])
                indices = sorted(self._unclear)
            self._run([[index] for index in indices])
        del self._finished  # It may refer to this batch, and that cycle would keep the points in memory.

    def run_one(self, index: int) -> Reply:
        replies: list[Reply] = []

        def keep(chunk: Chunk, reply: Reply) -> bool:
            replies.append(reply)
            return True

        self.run([index], keep)
        return replies[0]

    def _inputs(self, chunk: Chunk) -> list[np.ndarray]:
        return self._points.point(chunk[0]) if len(chunk) == 1 else self._points.take(chunk)

    def _describe(self, chunks: list[Chunk]) -> str:
        shown = [
            self._points.describe(chunk[0]) + (f" and {len(chunk) - 1} more in one call" if chunk[1:] else "")
            for chunk in chunks[:_SHOWN_CALLS]
        ]
        more = f"; and {len(chunks) - len(shown)} more calls" if len(chunks) > len(shown) else ""
        return f"{self._job.name} at inputs {'; '.join(shown)}{more}"

    def _describe_running(self) -> str:
        # Executors start calls in the order that they came.
        return self._describe(list(self._pending.values())[: self._n_workers])

    def _accept(self, chunk: Chunk, reply: Reply) -> None:
        self._times.restart()
        # A vectorized call of one point says little about the usual ones.
        if reply.seconds and (len(chunk) > 1 or not self._job.task.vectorized):
            self._times.add(reply.seconds)
        if isinstance(reply.outcomes[0], Failure) and len(chunk) > 1:
            # One bad point must not condemn the others in its vectorized call.
            self._unclear.extend(chunk)
        elif not self._finished(chunk, reply):
            self._carry_on = False

    def _run(self, chunks: list[Chunk]) -> None:
        if self._executor is None:
            self._run_here(chunks)
            return
        while chunks and self._carry_on:
            lost, chunks = self._run_on(working(self._executor), chunks)
            if lost and self._carry_on:
                # A worker's death takes other calls with it. Only those that had started can be the cause.
                suspects = lost if is_dask(self._executor) else lost[: self._n_workers]
                chunks = [chunk for chunk, _ in lost[len(suspects) :]] + chunks
                self._isolate([chunk for chunk, _ in suspects], lost[0][1].exception())

    def _run_here(self, chunks: list[Chunk]) -> None:
        try:
            for chunk in chunks:
                if self._carry_on:
                    self._pending = {None: chunk}
                    self._accept(chunk, self._job(self._inputs(chunk)))
        except (KeyboardInterrupt, SystemExit) as error:
            error.add_note(f"It came during {self._describe_running()}.")
            raise
        self._pending = {}

    def _isolate(self, suspects: list[Chunk], error: BaseException | None) -> None:
        """Repeat each call where no other can be blamed. One that kills its worker again has failed."""
        crashes: list[tuple[Chunk, Future, int | None]] = []
        if isinstance(self._executor, ProcessPoolExecutor):
            working(self._executor)  # Raises if no worker can start.
            with contextlib.closing(ProcessPerCall(self._executor)) as apart:
                lost, _ = self._run_on(apart, suspects)
                crashes = [(chunk, future, apart.exit_code(future)) for chunk, future in lost]
        elif is_dask(self._executor):
            for suspect in suspects:
                crashes += [(chunk, future, None) for chunk, future in self._run_on(self._executor, [suspect])[0]]
        else:
            raise WorkerDied(
                f"A worker died during {self._describe(suspects)}. With a ProcessPoolExecutor or a Dask Client, the "
                "point is singled out, and on_invalid can say what it means."
            ) from error
        for chunk, future, code in crashes:
            cause = future.exception()
            assert isinstance(cause, Exception)
            self._accept(chunk, Reply([Failure(cause, _describe_death(code), True)], 0.0))
        if not crashes:
            self._warn(
                f"A worker died while it ran {self._job.name}, but not when its calls were repeated, so the run went "
                "on. It may have run out of memory, or have been killed from outside."
            )

    def _run_on(self, executor: Any, chunks: list[Chunk]) -> tuple[list[tuple[Chunk, Future]], list[Chunk]]:
        """The calls that were lost with a worker, in their order, and those that a broken pool left unsent."""
        is_pool = isinstance(executor, ProcessPoolExecutor)
        if is_dask(executor):
            # Otherwise Dask hashes every call's arguments to look for a repeat, and there is none.
            executor = executor.get_executor(pure=False)
        waiting = deque(chunks)
        lost: list[tuple[Chunk, Future]] = []
        pending: dict[Any, Chunk] = {}
        self._pending = pending
        # Unlike `as_completed`, a callback also hears of futures that a shutdown cancelled.
        done: queue.SimpleQueue[Future] = queue.SimpleQueue()
        is_broken = False

        def may_submit() -> bool:
            is_slow = is_pool and (self._times.mean or math.inf) > _QUICK_CALL_SECONDS
            return (
                bool(waiting) and self._carry_on and not is_broken and not (is_slow and len(pending) >= self._n_workers)
            )

        try:
            while may_submit() or pending:
                if may_submit() and done.empty():
                    try:
                        future = executor.submit(self._job, self._inputs(waiting[0]))
                    except BrokenExecutor:
                        if not (is_pool or pending or lost):
                            raise
                        is_broken = True
                        continue
                    pending[future] = waiting.popleft()
                    future.add_done_callback(done.put)
                elif (future := _next(done)) is None:
                    self._times.look(self._describe_running)
                else:
                    carried_on = self._carry_on
                    if not future.cancelled() and lost_worker(executor, future.exception()):
                        lost.append((pending[future], future))
                    elif carried_on or not future.cancelled():
                        self._accept(pending[future], future.result())
                    del pending[future]
                    if carried_on and not self._carry_on:
                        # Calls that are already running cannot be cancelled; they are awaited and kept.
                        for other in pending:
                            other.cancel()
        except BaseException as error:
            self._wind_down(executor, done, error)
            raise
        order = {chunk[0]: position for position, chunk in enumerate(chunks)}
        return sorted(lost, key=lambda call: order[call[0][0]]), list(waiting)

    def _wind_down(self, executor: Any, done: queue.SimpleQueue[Future], error: BaseException) -> None:
        """Keep what has finished and, after Ctrl-C with a journal, what is running."""
        pending: dict[Any, Chunk] = self._pending
        if isinstance(error, KeyboardInterrupt):
            self.interrupted = True
            error.add_note(f"It came during {self._describe_running()}.")
        waits = self.interrupted and self._job.journalled
        # Dask calls no future running, and would drop the answer of one that is cancelled.
        spared = self._n_workers if waits and is_dask(self._executor) else 0
        for future in list(pending)[spared:]:
            if future.cancel():
                del pending[future]
        try:
            if waits and not all(future.done() for future in pending):
                _log.warning(f"Waiting to journal {self._describe_running()}. Press Ctrl-C again to stop at once.")
            while pending:
                for future in [future for future in pending if future.done()]:
                    chunk = pending.pop(future)
                    if not future.cancelled() and future.exception() is None:
                        # A stale worker's answer is refused, which must not hide the error at hand.
                        with contextlib.suppress(JournalError):
                            self._accept(chunk, future.result())
                if not waits or is_deserted(self._executor):
                    break
                if pending:
                    _next(done)
        except KeyboardInterrupt:
            stop_workers(executor)
            raise


def _next(done: queue.SimpleQueue[Future]) -> Future | None:
    try:
        return done.get(timeout=SECONDS_BETWEEN_LOOKS)
    except queue.Empty:
        return None


def _describe_death(exit_code: int | None) -> str:
    if exit_code is None:
        return "a crash that killed its worker"
    how = f"exit code {exit_code}" if exit_code >= 0 else f"signal {-exit_code}, {signal.strsignal(-exit_code)}"
    return f"a crash that killed its worker ({how})"
