"""What a surrogate is told of a model whose solver calls are to be spared."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_subset.kernels.target import Array

Outputs = Sequence[Array]
"""For each response, a row of numbers a point."""


@dataclass(frozen=True)
class Calls:
    """True calls. ``value`` has the threshold taken off, and is infinite where it is invalid."""

    position: Array
    value: Array
    outputs: Outputs

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: Any) -> Calls:
        return Calls(self.position[rows], self.value[rows], [each[rows] for each in self.outputs])

    @property
    def valid(self) -> Calls:
        return self[np.isfinite(self.value) & ~np.isnan(np.hstack(self.outputs)).any(axis=1)] if self else self

    @staticmethod
    def none(dim: int) -> Calls:
        return Calls(np.empty((0, dim)), np.empty(0), ())

    def __add__(self, more: Calls) -> Calls:
        if not (self and more):
            return self or more
        outputs = [np.vstack(pair) for pair in zip(self.outputs, more.outputs, strict=True)]
        return Calls(np.vstack([self.position, more.position]), np.r_[self.value, more.value], outputs)


class Response(NamedTuple):
    """Outputs that are learnt together, at so many ``calls`` a point.

    They depend on the coordinates in ``columns``, and there are at least ``size`` of them. ``coarse`` gives those of a
    cheaper model, with NaN where it fails. That is slow if it takes one point at a time.
    """

    columns: Array
    size: int = 1
    calls: int = 1
    coarse: Callable[[Array], Array] | None = None
    is_coarse_slow: bool = False


class Recalled(NamedTuple):
    """The calls of earlier runs, without their probes.

    Those that are ``shifted`` were made at other values of a parameter, which ``shifts`` gives on a scale like that of
    the inputs, with the present value at zero. ``explorations`` has the beta and the probes of each run that explored
    this same solver, and is for the present run to add to.
    """

    calls: Calls
    shifted: Calls
    shifts: Array
    explorations: list[tuple[float, Array]]


class ExpensiveFunction(Protocol):
    """A limit state, and perhaps a likelihood, in two parts: the expensive responses, and a free rest that reads them.

    Attributes
    ----------
    columns
        The coordinates that either part depends on.
    workers
        How many calls can run at once.
    has_likelihood
        Whether the likelihood reads the responses too. The prior is then standard normal.
    has_steps
        Whether the free part has branches, so that it may read an output in only some places.
    gives_margins
        Whether the responses are the margins themselves, so that the limit state's gradient shows what they depend on.
    """

    responses: Sequence[Response]
    columns: Array
    workers: int
    has_likelihood: bool
    has_steps: bool
    gives_margins: bool

    def evaluate(self, position: Array) -> Calls:
        """Call the solvers."""

    def margins(self, position: Array, outputs: Outputs) -> Array:
        """``(points, components)``, infinite where they are invalid."""

    def combine(self, margins: Array) -> Array:
        """The value from the margins. Its sign depends only on theirs."""

    def slopes(self, position: Array, outputs: Outputs) -> tuple[Array, Outputs] | None:
        """The value's gradient by the coordinates and by the outputs, if the free part has one."""

    def log_likelihood(self, position: Array, outputs: Outputs) -> Array: ...

    def deterministics(self, position: Array, outputs: Outputs) -> dict[str, Array]:
        """The model's quantities that follow from the responses, by name."""

    def guessing(self) -> AbstractContextManager[None]:
        """For a while, take points at which a solver fails as safe. They lie beyond anything that matters."""

    def recall(self) -> Recalled: ...
