"""All that a result holds, as plain numbers and arrays.

Every method and plot of a result reads a record and nothing else, and a file is a record written out. That is
why a loaded result gives the same answers as the one that was saved.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pymc_subset.estimation.variance import Probability
from pymc_subset.kernels.target import Array

Table = dict[str, Array]
"""Named, read-only arrays."""


@dataclass(frozen=True)
class Facts:
    """The scalars of a result."""

    probability: Probability
    threshold: float
    converged: bool
    message: str
    warnings: tuple[str, ...]
    estimator: str
    space: str
    start: str
    kernel: str
    n_levels: int
    n_evals: int
    n_grad_evals: int
    n_invalid: int
    log_evidence: float | None
    n_density_evals: int = 0
    steps: tuple[tuple[str, int, str], ...] = ()


@dataclass(frozen=True)
class Layout:
    """The names of the model's variables, of their axes, and of the places along those."""

    inputs: tuple[str, ...]
    dims: Mapping[str, tuple[str | None, ...]]
    coords: Mapping[str, tuple[Any, ...]]


class Record(Protocol):
    """Tables by name: those of :func:`table_names`. One that does not apply to the result is empty."""

    @property
    def facts(self) -> Facts: ...

    @property
    def layout(self) -> Layout: ...

    def table(self, name: str) -> Table: ...


@dataclass(frozen=True)
class StoredRecord:
    """A record whose tables are all there, so that it needs no model."""

    facts: Facts
    layout: Layout
    tables: dict[str, Table]

    def table(self, name: str) -> Table:
        return read_only(self.tables.get(name, {}))


def table_names(n_levels: int) -> list[str]:
    samples = [*(f"levels/{level}" for level in range(n_levels)), "failure"]
    draws = [f"{sample}/{group}" for sample in samples for group in ("posterior", "sample_stats")]
    return ["summary", "curve", "sensitivity", "components", "design_point", "design_fit", "derivatives", *draws]


def store(record: Record) -> StoredRecord:
    tables = {name: record.table(name) for name in table_names(record.facts.n_levels)}
    return StoredRecord(record.facts, record.layout, tables)


def read_only(arrays: Mapping[str, Any]) -> Table:
    """Views that cannot be written to, so that what a user is handed cannot change the result."""
    table = {name: np.asarray(array).view() for name, array in arrays.items()}
    for array in table.values():
        array.flags.writeable = False
    return table
