"""The logic of an event: gates over comparisons, and counts of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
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
    opposite: list["Gate"] = field(default_factory=list, repr=False)
    """The opposite gate, once it has been made."""


Logic = Component | Gate
ALWAYS, _NEVER = Gate(0, ()), Gate(1, ())


def _not(event: Logic) -> Logic:
    if isinstance(event, Component):
        return Component(event.comparison, event.element, _OPPOSITES[event.symbol])
    if not event.children:
        return _NEVER if event is ALWAYS else ALWAYS
    for gate in bottom_up(event, lambda gate: () if gate.opposite else gate.children):
        if isinstance(gate, Gate) and not gate.opposite:
            children = tuple(each.opposite[0] if isinstance(each, Gate) else _not(each) for each in gate.children)
            gate.opposite.append(Gate(len(children) - gate.k + 1, children, [gate]))
    return event.opposite[0]


def bottom_up(root: Logic, children: Callable[[Gate], Sequence[Logic]] = lambda gate: gate.children) -> Iterator[Logic]:
    """Each part of an event once, after its children. There is no recursion, as a Python loop can nest deeply."""
    seen: set[Logic] = set()
    stack = [(root, False)]
    while stack:
        event, is_ready = stack.pop()
        if is_ready:
            yield event
        elif event not in seen:
            seen.add(event)
            stack.append((event, True))
            if isinstance(event, Gate):
                stack.extend((child, False) for child in reversed(children(event)))


def flattened(root: Logic) -> Logic:
    """The same event, in which an "or" of "or"s is one gate, and so is an "and" of "and"s."""
    members: dict[Gate, list[Logic]] = {}

    def children(gate: Gate) -> Sequence[Logic]:
        def is_alike(event: Logic) -> bool:
            return isinstance(event, Gate) and event.k == (1 if gate.k == 1 else len(event.children))

        members[gate] = list(gate.children)
        if is_alike(gate):
            parts = bottom_up(gate, lambda inner: inner.children if is_alike(inner) else ())
            members[gate] = [event for event in parts if not is_alike(event)]
        return members[gate]

    new: dict[Logic, Logic] = {}
    for event in bottom_up(root, children):
        new[event] = event
        if isinstance(event, Gate):
            parts = tuple(new[each] for each in members[event])
            new[event] = Gate(len(parts) if event.k == len(event.children) else event.k, parts)
    return new[root]


def at_least(k: int, events: Iterable[Logic]) -> Logic:
    events = list(events)
    k -= sum(event is ALWAYS for event in events)
    events = [event for event in events if isinstance(event, Component) or event.children]
    if not 0 < k <= len(events):
        return ALWAYS if k <= 0 else _NEVER
    return events[0] if len(events) == 1 else Gate(k, tuple(events))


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
