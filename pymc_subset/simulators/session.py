"""One run's dealings with its solvers: the memo, the counts and the errors."""

import contextlib
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextvars import ContextVar

import numpy as np
from scipy.spatial import KDTree

from pymc_subset.simulators.executors import Failure, Job, Outcome, run_batch
from pymc_subset.simulators.journal import Journal
from pymc_subset.simulators.points import Points
from pymc_subset.simulators.solver import Outputs, Solver, SolverError, describe_inputs

_current: ContextVar["Session | None"] = ContextVar("pymc_subset_session", default=None)
_excusing = ContextVar("pymc_subset_excusing", default=False)

# Enough for `pm.sample` to find its current point again, for its next proposal and for its Deterministics.
_RECENT_POINTS = 256
# The relative difference up to which a replayed point counts as a rounded copy of a known one.
_ROUNDING = 1e-10


class _Memo:
    """The answers of one solver, or of its gradient; None where it raised."""

    def __init__(self, solver: Solver, gradient: bool) -> None:
        self.job = Job(solver.task(gradient), f"The gradient of {solver.name}" if gradient else solver.name)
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


class Session:
    """Runs each solver once per distinct point, for the length of one run.

    Parameters
    ----------
    counted
        The solvers whose points count as evaluations of the limit state.
    raise_errors
        Whether a solver's exception becomes a `SolverError`, or NaN and an entry of `failures`.

    Attributes
    ----------
    n_calls, n_grad_calls
        Distinct points, summed over the counted solvers. Those answered by a journal are included, so that a
        resumed run takes the same decisions.
    failures
        The inputs and the message of each exception that became NaN.
    """

    def __init__(self, counted: Collection[Solver], raise_errors: bool) -> None:
        self.counted = frozenset(counted)
        self.raise_errors = raise_errors
        self.n_calls = 0
        self.n_grad_calls = 0
        self.failures: list[tuple[tuple, str]] = []
        self._memos: dict[tuple[Solver, bool], _Memo] = {}
        self._journals: dict[Solver, Journal | None] = {}
        self._replaying = False
        self._raised: BaseException | None = None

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

    def _interrupted(self) -> None:
        for journal in self._journals.values():
            if journal is not None:
                journal.release_seed()

    def _memo(self, solver: Solver, gradient: bool) -> _Memo:
        if (solver, gradient) not in self._memos:
            self._memos[solver, gradient] = _Memo(solver, gradient)
        return self._memos[solver, gradient]

    def _answer(self, solver: Solver, gradient: bool, points: Points) -> list[Outputs | None]:
        memo = self._memo(solver, gradient)
        keys = points.keys()
        new = {key: index for index, key in enumerate(keys) if key is not None and key not in memo.answers}
        found: dict[bytes, Outputs | None] = {}
        if new and self._replaying:
            # Another graph, or another batch size, can round the same draw's inputs differently.
            found = dict(zip(new, memo.nearest(points.sketches(list(new.values()))), strict=True))
        elif new:
            if solver not in self._journals:
                self._journals[solver] = solver.open_journal()
            memo.locate(new, points.sketches(list(new.values())))
            known = len(memo.answers)
            try:
                self._solve(solver, gradient, points, new, self._journals[solver])
            except BaseException:
                self._interrupted()
                raise
            finally:
                if solver in self.counted and gradient:
                    self.n_grad_calls += len(memo.answers) - known
                elif solver in self.counted:
                    self.n_calls += len(memo.answers) - known
        return [None if key is None else memo.answers.get(key, found.get(key)) for key in keys]

    def _solve(
        self, solver: Solver, gradient: bool, points: Points, new: dict[bytes, int], journal: Journal | None
    ) -> None:
        """Put the answers for `new` points in the memo, from the journal or from the solver."""
        memo = self._memo(solver, gradient)
        missing: dict[int, bytes] = {}
        for key, index in new.items():
            if journal is not None and (flat := journal.lookup(gradient, key)) is not None:
                memo.answers[key] = _split(flat, solver.output_shapes(gradient, points.shapes))
            else:
                missing[index] = key
        if not missing:
            return
        failures: dict[int, Failure] = {}

        def finished(indices: list[int], outcomes: Sequence[Outcome]) -> None:
            answers = {}
            for index, outcome in zip(indices, outcomes, strict=True):
                if isinstance(outcome, Failure):
                    failures[index] = outcome
                else:
                    answers[missing[index]] = outcome
            if journal is not None:
                journal.record(gradient, answers)
            memo.answers.update(answers)

        with contextlib.nullcontext() if journal is None else journal.recording():
            run_batch(memo.job, points, list(missing), solver.executor, finished, self.raise_errors)

        for index, failure in sorted(failures.items()):
            inputs = [value[0, ...] for value in points.point(index)]
            if self.raise_errors:
                raise SolverError(
                    f"{memo.job.name} failed at inputs ({describe_inputs(inputs)}) with {failure.message}\n"
                    'Fix the solver, or say what such points mean with on_invalid="failure" or "safe".'
                ) from failure.error
            memo.answers[missing[index]] = None
            self.failures.append((tuple(x if x.ndim else x.item() for x in inputs), failure.message))


def _split(flat: np.ndarray, shapes: Sequence) -> Outputs:
    outputs, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        outputs.append(flat[start:stop].reshape(shape))
        start = stop
    return tuple(outputs)


def evaluate(solver: Solver, gradient: bool, points: Points) -> list[Outputs | None]:
    """Each point's outputs, or None for NaN, through the current session if there is one."""
    session = _current.get()
    if session is None:
        return _evaluate_alone(solver, gradient, points)
    try:
        return session._answer(solver, gradient, points)
    except Exception as error:
        session._raised = error
        raise


@contextlib.contextmanager
def excusing(excuse: bool) -> Iterator[None]:
    """Say whether a solver's exception becomes NaN outside a session, as in a step of `pm.sample`."""
    token = _excusing.set(excuse)
    try:
        yield
    finally:
        _excusing.reset(token)


def _evaluate_alone(solver: Solver, gradient: bool, points: Points) -> list[Outputs | None]:
    session = Session((), raise_errors=not _excusing.get())
    answers = session._memo(solver, gradient).answers
    keys = points.keys()
    new = {}
    for index, key in enumerate(keys):
        if key is not None and key not in answers:
            if (gradient, key) in solver.recent:
                answers[key] = solver.recent.pop((gradient, key))
            else:
                new[key] = index
    if new:
        session._solve(solver, gradient, points, new, solver.standing_journal())
    solver.recent.update({(gradient, key): value for key, value in answers.items()})
    while len(solver.recent) > _RECENT_POINTS:
        solver.recent.popitem(last=False)
    return [None if key is None else answers[key] for key in keys]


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
