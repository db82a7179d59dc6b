"""Solver calls that no run of ours has asked for: those of `pm.sample`, `pm.draw`, `eval` and compiled functions.

A solver may read a file that is edited between two such calls. So its answers are remembered only for the length of one
call of PyMC, and a journal is checked anew for each such call and for each compiled function.
"""

import contextlib
import inspect
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType

from pymc_subset.simulators.points import Points
from pymc_subset.simulators.replay import Replay
from pymc_subset.simulators.session import Session, open_replay
from pymc_subset.simulators.solver import Outputs, Solver

_excusing = ContextVar("pymc_subset_excusing", default=False)

# Enough for `pm.sample` to find its current point again, for its next proposal and for its Deterministics.
_RECENT_POINTS = 256


@contextlib.contextmanager
def excusing(excuse: bool) -> Iterator[None]:
    """Say whether a solver's exception becomes NaN outside a session, as in a step of `pm.sample`."""
    token = _excusing.set(excuse)
    try:
        yield
    finally:
        _excusing.reset(token)


class _Memory:
    """What is kept of one solver: its recent answers, and its journal's reader, which is costly to make."""

    def __init__(self) -> None:
        self.recent: OrderedDict[tuple[bool, bytes], Outputs | None] = OrderedDict()
        self.replay: Replay | None = None


_REPLAYS: weakref.WeakKeyDictionary[object, Replay | None] = weakref.WeakKeyDictionary()


def evaluate_alone(solver: Solver, gradient: bool, points: Points, caller: object) -> list[Outputs | None]:
    """``caller`` is the node that asks, which tells one compiled function from the next."""
    frame = _outermost_pymc_call()
    # Kept among that call's local variables, the memory ends when the call does.
    memory = (
        _Memory() if frame is None else frame.f_locals.setdefault("<pymc_subset>", {}).setdefault(solver, _Memory())
    )
    memory.replay = memory.replay or _REPLAYS.get(caller)
    keys, recent = points.keys(), memory.recent
    answers = {key: recent.pop((gradient, key)) for key in keys if key is not None and (gradient, key) in recent}
    if new := {key: index for index, key in enumerate(keys) if key is not None and key not in answers}:
        if memory.replay is None or not memory.replay.journal.is_current():
            memory.replay = open_replay(solver, budgeted=False)
            if memory.replay is not None and frame is not None and _is_unseeded_sampling(frame):
                warnings.warn(
                    f"pm.sample has no random_seed, so it will not come to the same points again, and the journal "
                    f"{memory.replay.journal.path} cannot resume it. Pass random_seed= to pm.sample.",
                    UserWarning,
                    stacklevel=2,
                )
        _REPLAYS[caller] = memory.replay
        answers |= Session((), raise_errors=not _excusing.get()).solve(solver, gradient, points, new, memory.replay)
    recent.update({(gradient, key): value for key, value in answers.items()})
    while len(recent) > _RECENT_POINTS:
        recent.popitem(last=False)
    return [None if key is None else answers[key] for key in keys]


def _outermost_pymc_call() -> FrameType | None:
    """PyMC tells an Op nothing, so this reads the stack."""
    frame, found = inspect.currentframe(), None
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("pymc."):
            found = frame
        frame = frame.f_back
    return found


def _is_unseeded_sampling(frame: FrameType) -> bool:
    return frame.f_code.co_name == "sample" and frame.f_locals.get("random_seed", 0) is None
