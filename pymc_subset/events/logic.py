"""The logic of an event: gates over comparisons, and counts of them."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
ADVICE = "Write the event with comparisons, such as `load > capacity`, joined by &, |, ~, .any() or .all()."


@dataclass(frozen=True)
class Component:
    """One element of a comparison, or of its opposite."""

    comparison: Apply
    element: int
    symbol: str


@dataclass(frozen=True, eq=False)
class Gate:
    """True if at least k of its children are. With no children, k = 0 is always true and k = 1 never."""

    k: int
    children: tuple["Component | Gate", ...]

    @functools.cached_property
    def opposite(self) -> "Gate":
        return Gate(len(self.children) - self.k + 1, tuple(map(_not, self.children)))


Logic = Component | Gate
ALWAYS, _NEVER = Gate(0, ()), Gate(1, ())


def _not(event: Logic) -> Logic:
    if isinstance(event, Component):
        return Component(event.comparison, event.element, _OPPOSITES[event.symbol])
    return event.opposite if event.children else _NEVER if event is ALWAYS else ALWAYS


def at_least(k: int, events: Iterable[Logic]) -> Logic:
    events = list(events)
    k -= sum(event is ALWAYS for event in events)
    events = [event for event in events if isinstance(event, Component) or event.children]
    if not 0 < k <= len(events):
        return ALWAYS if k <= 0 else _NEVER
    if len(events) == 1:
        return events[0]
    if 1 < k < len(events):
        return Gate(k, tuple(events))
    # An "or" of "or"s is one gate, and so is an "and" of "and"s.
    flat: list[Logic] = []
    for event in events:
        alike = isinstance(event, Gate) and event.k == (1 if k == 1 else len(event.children))
        flat.extend(event.children if isinstance(event, Gate) and alike else [event])
    return Gate(1 if k == 1 else len(flat), tuple(flat))


@dataclass(frozen=True, eq=False)
class Tally:
    """A value that is ``table[j]`` where exactly j of the events hold: a constant, a Boolean, or a count."""

    events: tuple[Logic, ...]
    table: np.ndarray

    def simplified(self) -> "Tally":
        """The same value on one event if it has two values, and on none if it has one."""
        different = self.table != self.table[0]
        if not different.any():
            return Tally((), self.table[:1])
        if len(self.events) > 1 and len(set(self.table[different])) == 1:
            return Tally((self.where(different),), np.array([self.table[0], self.table[different][0]]))
        return self

    def where(self, truth: np.ndarray) -> Logic:
        """The event that the count is one of those marked true."""
        edges = np.flatnonzero(np.diff(np.concatenate([[False], truth, [False]]))).reshape(-1, 2)
        runs = [(at_least(low, self.events), _not(at_least(high, self.events))) for low, high in edges.tolist()]
        return at_least(1, (at_least(2, run) for run in runs))


def indicator(event: Logic) -> Tally:
    if isinstance(event, Gate) and not event.children:
        return Tally((), np.array([event is ALWAYS]))
    return Tally((event,), np.array([False, True]))


def total_of(tallies: Sequence[Tally]) -> Tally:
    events: list[Logic] = []
    base, steps = 0.0, set()
    for tally in tallies:
        table = tally.table.astype(np.float64)
        falling = table[-1] < table[0]
        events.extend(map(_not, tally.events) if falling else tally.events)
        base += table[-1] if falling else table[0]
        steps.update(np.diff(table[::-1] if falling else table).tolist())
    if len(steps) > 1:
        raise ValueError(
            "The event adds up Booleans with unequal weights, which leaves no margin to follow. Use "
            "k_out_of_n(k, events), where an event that is listed twice counts twice."
        )
    return Tally(tuple(events), base + (steps.pop() if steps else 0.0) * np.arange(len(events) + 1))


def apply_scalar(scalar_op: Any, dtype: str, *tallies: Tally) -> Tally:
    """A scalar operation on tallies. Tables go through the operation itself, to round as the graph does."""
    varying = [position for position, tally in enumerate(tallies) if tally.events]
    if dtype == "bool" and all(tally.table.dtype == bool for tally in tallies):
        needed = {"OR": 1, "Add": 1, "Maximum": 1} | dict.fromkeys(("AND", "Mul", "Minimum"), len(tallies))
        if (k := needed.get(type(scalar_op).__name__.removeprefix("Scalar"))) is not None:
            return indicator(at_least(k, (tally.where(tally.table) for tally in tallies)))

    def at(counts: dict[int, int]) -> Any:
        with np.errstate(all="ignore"):
            return scalar_op.impl(*[tally.table[counts.get(i, 0)] for i, tally in enumerate(tallies)])

    if len(varying) <= 1:
        events = tallies[varying[0]].events if varying else ()
        table = [at(dict.fromkeys(varying, count)) for count in range(len(events) + 1)]
        return Tally(events, np.array(table).astype(dtype)).simplified()
    if isinstance(scalar_op, ps.Add | ps.Sub) and dtype != "bool":
        if isinstance(scalar_op, ps.Sub):
            tallies = (tallies[0], Tally(tallies[1].events, -tallies[1].table.astype(np.float64)))
        total = total_of(tallies)
        return Tally(total.events, total.table.astype(dtype))
    if len(varying) <= 3 and all(len(tallies[position].events) == 1 for position in varying):
        cases = list(np.ndindex((2,) * len(varying)))
        values = np.array([at(dict(zip(varying, case, strict=True))) for case in cases]).astype(dtype)
        if len(levels := np.unique(values)) <= 2:
            truth = (values != levels[0]).reshape((2,) * len(varying))
            event = _from_truth_table(truth, [tallies[position].events[0] for position in varying])
            return Tally((event,), levels[[0, -1]]).simplified()
    raise ValueError(f"The event combines counts of Booleans by {scalar_op}, which leaves no margin. {ADVICE}")


def _from_truth_table(truth: np.ndarray, events: Sequence[Logic]) -> Logic:
    if truth.all() or not truth.any():
        return ALWAYS if truth.all() else _NEVER
    without, given = (_from_truth_table(half, events[1:]) for half in truth)
    # Where the first event can only help, or only hinder, its opposite is not needed.
    return at_least(
        1,
        [
            given if (truth[1] <= truth[0]).all() else at_least(2, [events[0], given]),
            without if (truth[0] <= truth[1]).all() else at_least(2, [_not(events[0]), without]),
        ],
    )


def kth_smallest(rows: Variable, k: int, size: int) -> Variable:
    """The margin of a gate for each row of ``size`` margins."""
    if k in (1, size):
        return rows.min(axis=1) if k == 1 else rows.max(axis=1)
    # PyTensor sorts a batch in a Python loop, which only long rows repay.
    if size <= 64:
        reached = (rows[:, None, :] <= rows[:, :, None]).sum(axis=2) >= k
    else:
        reached = rows >= pt.sort(rows, axis=1)[:, k - 1, None]
    return pt.switch(reached, rows, np.inf).min(axis=1)
