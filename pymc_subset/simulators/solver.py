"""What the Op, the session and the executors need to know about a solver."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool
from typing import Any, Protocol

import numpy as np

from pymc_subset.simulators.journal import Journal
from pymc_subset.simulators.pools import count_workers
from pymc_subset.simulators.slow_calls import CallTimes

Shape = tuple[int, ...]
StaticShape = tuple[int | None, ...]
Outputs = tuple[np.ndarray, ...]


class SolverError(RuntimeError):
    """A solver raised an exception, which is this one's ``__cause__``."""


class WorkerDied(SolverError, BrokenProcessPool):
    """A solver killed the process that ran it."""


class Task(Protocol):
    """The part of a solver that travels to the workers.

    Calling and checking are separate because an exception in the first is a property of the point, which
    ``on_invalid`` may excuse, while one in the second is a mistake in the program.
    """

    @property
    def vectorized(self) -> bool:
        """Whether `call` takes many points, rather than exactly one."""

    def call(self, inputs: Sequence[np.ndarray]) -> Any:
        """Run the user's code on inputs whose first axis counts the points."""

    def check(self, returned: Any, inputs: Sequence[np.ndarray]) -> list[Outputs]:
        """Turn what `call` returned into float64 outputs for each point, or raise."""


class Solver:
    """Python code that is run once per distinct point. Equal solvers share their answers."""

    has_gradient = has_journal = is_vectorized = gives_integers = False
    coarse: Callable | None = None
    # The relative tolerance for a journal's answer that is solved again. None turns off every check of the kind.
    tolerance: float | None = None

    def __init__(self, name: str, identity: Any) -> None:
        self.name = name
        self._identity = identity
        self.times = {False: CallTimes(), True: CallTimes()}
        self.has_answered = False

    def task(self, gradient: bool) -> Task:
        """The code for the values, or for the Jacobians."""
        raise NotImplementedError

    def output_shapes(self, gradient: bool, input_shapes: Sequence[Any]) -> list[StaticShape]:
        """The shapes of the outputs at one point, with None for a length that only a call can tell."""
        raise NotImplementedError

    def settle_shape(self, position: int, input_shapes: Sequence[Shape], values: Sequence[np.ndarray]) -> Shape:
        """The shape of an output that `output_shapes` leaves open, given a batch's valid `values` of it."""
        raise NotImplementedError

    @property
    def executor(self) -> Any:
        """Where calls run; None for this thread."""
        return None

    @property
    def n_workers(self) -> int:
        """How many calls can run at once: 1 if there is no executor, or it does not tell."""
        return count_workers(self.executor) or 1

    @property
    def functions(self) -> Mapping[str, Callable]:
        """The user's code, by the names that a fingerprint gives it."""
        return {}

    def open_journal(self) -> Journal | None:
        """Read the journal, if there is one, and check it against the solver as it is now."""
        return None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return self.name

    def __deepcopy__(self, memo: dict) -> "Solver":
        return self


def real_array(value: Any, name: str, *, allow_bool: bool = False) -> np.ndarray:
    """A float64 copy of what the solver `name` returned, since it may reuse its buffer."""
    if isinstance(value, float):
        return np.array(value)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind == "b" and not allow_bool:
        raise TypeError(
            f"{name} returned a Boolean. Return the response itself, such as a stress, and compare it in the "
            "model: True or False does not tell how far a point is from failure."
        )
    if array.dtype.kind not in "fiub":
        hint = " Is a return statement missing?" if value is None else ""
        raise TypeError(f"{name} must return real numbers, but returned {value!r:.200}.{hint}")
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(np.float64), np.nan)
    return array.astype(np.float64)
