"""One run's dealings with its solvers: the memo, the counts and the errors."""

import contextlib
import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from pymc_subset.simulators.executors import Batch
from pymc_subset.simulators.jobs import Failure, Job, Outcome, Reply
from pymc_subset.simulators.journal import SHOWN_PARTS, Journal, JournalError
from pymc_subset.simulators.points import Points
from pymc_subset.simulators.pools import has_initializer
from pymc_subset.simulators.replay import Replay, Request
from pymc_subset.simulators.solver import Outputs, Solver, SolverError, WorkerDied

_current: ContextVar["Session | None"] = ContextVar("pymc_subset_session", default=None)

# The relative difference up to which a replayed point counts as a rounded copy of a known one.
_ROUNDING = 1e-10
# A solver that kills this many workers before its first answer is broken, whatever the inputs.
_CRASHES_THAT_SHOW_A_FAULT = 5


class _Memo:
    """The answers of one solver, or of its gradient; None where it raised."""

    def __init__(self) -> None:
        self.answers: dict[bytes, Outputs | None] = {}
        self._keys: list[bytes] = []
        self._sketches: list[np.ndarray] = []
        self._tree: KDTree | None = None

    def locate(self, keys: Iterable[bytes], sketches: np.ndarray) -> None:
        self._keys.extend(keys)
        self._sketches.append(sketches)
        self._tree = None

    def nearest(self, sketches: np.ndarray) -> list[Outputs | None]:
        if not self._keys:
            return [None] * len(sketches)
        if self._tree is None:
            self._tree = KDTree(np.concatenate(self._sketches))
        _, found = self._tree.query(sketches, distance_upper_bound=_ROUNDING)
        return [self.answers.get(self._keys[index]) if index < len(self._keys) else None for index in found]


class Account(Protocol):
    def require(self, calls: int) -> None:
        """Raises if they cannot be paid for."""

    def charge(self, values: int, gradients: int) -> None: ...


class Session:
    """Runs each solver once per distinct point, for the length of one run.

    Parameters
    ----------
    counted
        The solvers whose points count as evaluations of the limit state.
    raise_errors
        Whether a solver's exception becomes a `SolverError`, or NaN and an entry of `failures`.
    remembers
        Whether answers are kept. A coarse model is called too often for that, and hardly ever twice at one point.
    account
        Told of every solver call, if those are what a budget holds for.

    Attributes
    ----------
    n_calls, n_grad_calls
        Distinct points, summed over the counted solvers. Those answered by a journal are included, so that a
        resumed run takes the same decisions. The calls that check a journal are among these: they are never more
        than the calls that it saved.
    n_all_calls
        Those of both kinds and of all solvers, counted or not.
    failures
        The inputs and the message of each exception that became NaN.
    warnings
        What has been warned of, for the result to keep.
    """

    def __init__(
        self, counted: Collection[Solver], raise_errors: bool, remembers: bool = True, account: Account | None = None
    ) -> None:
        self._remembers, self.account = remembers, account
        self.counted = frozenset(counted)
        self.raise_errors = raise_errors
        self.n_calls = 0
        self.n_grad_calls = 0
        self.n_all_calls = 0
        self.failures: list[tuple[tuple, str]] = []
        self._memos: dict[tuple[Solver, bool], _Memo] = {}
        self.warnings: list[str] = []
        self._jobs: dict[tuple[Solver, bool], Job] = {}
        self._replays: dict[Solver, Replay | None] = {}
        self._replaying = False
        self._raised: BaseException | None = None

    def inherit(self, earlier: "Session") -> None:
        """Share the answers of an earlier run."""
        self._memos = earlier._memos

    @contextlib.contextmanager
    def active(self) -> Iterator["Session"]:
        """Route the solver calls of compiled functions through this session."""
        token = _current.set(self)
        try:
            yield self
        except KeyboardInterrupt:
            self._interrupted()
            raise
        except Exception as error:
            # PyTensor replaces an Op's exception by a copy with pages of graph details and no cause.
            original = self._raised
            if original is not None and error.__context__ is original and type(error) is type(original):
                raise original from original.__cause__
            raise
        finally:
            self._raised = None
            _current.reset(token)

    @contextlib.contextmanager
    def replaying(self) -> Iterator["Session"]:
        """Like `active`, but answer from the memo alone, with NaN for a point it has not seen."""
        previous, self._replaying = self._replaying, True
        try:
            with self.active():
                yield self
        finally:
            self._replaying = previous

    @contextlib.contextmanager
    def guessing(self) -> Iterator[None]:
        """Let an exception become NaN. A guess may lie beyond anything that matters, where a solver may give up."""
        previous, self.raise_errors = self.raise_errors, False
        try:
            yield
        finally:
            self.raise_errors = previous

    def _interrupted(self) -> None:
        for replay in self._replays.values():
            if replay is not None:
                replay.journal.release_seed()

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warnings.warn(message, UserWarning, stacklevel=2)

    def _memo(self, solver: Solver, gradient: bool) -> _Memo:
        if (solver, gradient) not in self._memos:
            self._memos[solver, gradient] = _Memo()
        return self._memos[solver, gradient]

    def answer(self, solver: Solver, gradient: bool, points: Points) -> list[Outputs | None]:
        """Each point's outputs, or None for NaN."""
        try:
            return self._answer(solver, gradient, points)
        except Exception as error:
            self._raised = error
            raise

    def _answer(self, solver: Solver, gradient: bool, points: Points) -> list[Outputs | None]:
        if not self._remembers:
            self._memos.clear()
        memo = self._memo(solver, gradient)
        keys = points.keys() if self._remembers or solver.has_journal else points.places()
        new = {key: index for index, key in enumerate(keys) if key is not None and key not in memo.answers}
        found: dict[bytes, Outputs | None] = {}
        if new and self._replaying:
            # Another graph, or another batch size, can round the same draw's inputs differently.
            found = dict(zip(new, memo.nearest(points.sketches(list(new.values()))), strict=True))
        elif new:
            if self.account is not None:
                self.account.require(len(new))
            if solver not in self._replays:
                self._replays[solver] = open_replay(solver, budgeted=True)
            if self._remembers:
                memo.locate(new, points.sketches(list(new.values())))
            known = len(memo.answers)
            try:
                self.solve(solver, gradient, points, new, self._replays[solver])
            except BaseException:
                self._interrupted()
                raise
            finally:
                made = len(memo.answers) - known
                self.n_all_calls += made
                if self.account is not None:
                    self.account.charge(made * (not gradient), made * gradient)
                if solver in self.counted and gradient:
                    self.n_grad_calls += made
                elif solver in self.counted:
                    self.n_calls += made
        return [None if key is None else memo.answers.get(key, found.get(key)) for key in keys]

    def _job(self, solver: Solver, gradient: bool, journalled: bool) -> Job:
        if (solver, gradient) not in self._jobs:
            name = f"The gradient of {solver.name}" if gradient else solver.name
            part = "grad" if gradient else "fn"
            compared = {} if solver.tolerance is None else {part: solver.functions[part]}
            self._jobs[solver, gradient] = Job(solver.task(gradient), name, compared, journalled)
        return self._jobs[solver, gradient]

    def solve(
        self, solver: Solver, gradient: bool, points: Points, new: dict[bytes, int], replay: Replay | None
    ) -> dict[bytes, Outputs | None]:
        """Put the answers for `new` points in the memo, from the journal or from the solver, and return the memo."""
        answers = self._memo(solver, gradient).answers
        journal = None if replay is None else replay.journal
        job = self._job(solver, gradient, journal is not None)
        batch = Batch(job, points, solver.executor, solver.times[gradient], self._warn)
        keys = {index: key for key, index in new.items()}
        failures: dict[int, Failure] = {}

        def solve_again(key: bytes) -> Outcome:
            reply = batch.run_one(new[key])
            self._check_workers(solver, journal, reply)
            return reply.outcomes[0]

        def finished(indices: list[int], reply: Reply) -> bool:
            self._check_workers(solver, journal, reply)
            if isinstance(failure := reply.outcomes[0], Failure):
                failures[indices[0]] = failure
                crashes = sum(each.killed_worker for each in failures.values())
                return not self.raise_errors and (crashes < _CRASHES_THAT_SHOW_A_FAULT or solver.has_answered)
            found = {keys[i]: x for i, x in zip(indices, reply.outcomes, strict=True) if not isinstance(x, Failure)}
            if batch.interrupted:
                # Ctrl-C also reaches an external program, whose death the solver may report as NaN or infinity.
                found = {key: x for key, x in found.items() if any(np.isfinite(output).any() for output in x)}
            if replay is not None:
                replay.record(gradient, found, batch.interrupted)
            answers.update(found)
            solver.has_answered = True
            return True

        if replay is not None:
            shapes = solver.output_shapes(gradient, points.shapes)
            served = replay.serve(
                Request(gradient, list(new), solve_again, lambda key: points.describe(new[key]), self._warn)
            )
            answers.update({key: _split(flat, shapes) for key, flat in served.items()})
            solver.has_answered |= bool(served)
        if missing := [index for key, index in new.items() if key not in answers]:
            with contextlib.nullcontext() if journal is None else journal.recording():
                batch.run(missing, finished)

        for index, failure in sorted(failures.items()):
            if self.raise_errors:
                cure = 'Fix the solver, or say what such points mean with on_invalid="failure" or "safe".'
            elif failure.killed_worker and not solver.has_answered:
                cure = "It has not answered at any point, so on_invalid does not apply. Fix the solver."
            else:
                answers[keys[index]] = None
                inputs = tuple(x[0] if x.ndim > 1 else x.item() for x in points.point(index))
                self.failures.append((inputs, failure.message))
                continue
            raise (WorkerDied if failure.killed_worker else SolverError)(
                f"{job.name} failed at inputs {points.describe(index)} with {failure.message}\n{cure}"
            ) from failure.error
        return answers

    def _check_workers(self, solver: Solver, journal: Journal | None, reply: Reply) -> None:
        if not reply.stale:
            return
        message = (
            f"The workers run another version of {solver.name} than this process has. These differ: "
            f"{', '.join(reply.stale[:SHOWN_PARTS])}. Workers keep their own copy of a module, so put the change in "
            "the module's file and start new workers. If the difference is meant, pass recheck=False to simulator()."
        )
        # An initializer or a version is a sign that the difference is meant.
        if journal is None or journal.is_labelled or has_initializer(solver.executor):
            self._warn(message)
        else:
            raise JournalError(f"{message} Their answer was not written to {journal.path}.")


def open_replay(solver: Solver, budgeted: bool) -> Replay | None:
    journal = solver.open_journal()
    return None if journal is None else Replay(journal, solver.name, solver.tolerance, budgeted)


def _split(flat: np.ndarray, shapes: Sequence) -> Outputs:
    outputs, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        outputs.append(flat[start:stop].reshape(shape))
        start = stop
    return tuple(outputs)


def current_session() -> Session | None:
    return _current.get()


def journal_seed(solvers: Iterable[Solver]) -> int | None:
    """A seed for a run that was given none, such that running the script again resumes it.

    Successive runs of one process get different seeds, in the same order in every process. A run that an
    exception or Ctrl-C cut short hands its seed back, so it also resumes within a notebook.

    Returns
    -------
    int or None
        None if no solver has a journal.
    """
    journals = [journal for solver in solvers if (journal := solver.open_journal()) is not None]
    return min(journals, key=lambda journal: journal.path).next_seed() if journals else None
