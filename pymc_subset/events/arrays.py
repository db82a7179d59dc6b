"""Each of an array of events, in terms of the components of their union."""

from __future__ import annotations

import numpy as np
from pytensor.graph.basic import Variable

from pymc_subset.events.event import Event
from pymc_subset.events.logic import Component, Gate, Logic, bottom_up, flattened
from pymc_subset.events.reader import Reader


class ElementLogic:
    """``union`` is the parsed ``events.any()``. Elements are in the order of ``ravel``.

    Attributes
    ----------
    members
        ``(elements, components)``: which components an element is made of.
    is_series
        For each element, whether any one of them fails it.
    """

    def __init__(self, events: Variable, union: Event, cumulative: bool) -> None:
        reader = Reader()
        tallies, whole = reader.read(events), reader.read(events.any()).item()
        self._shape, self._cumulative = tallies.shape, cumulative
        self._roots = [tally.where(tally.table) for tally in tallies.ravel()]
        # Reading a graph with named dims makes new nodes, so components are matched by their place in the logic.
        pairs = zip(bottom_up(flattened(whole.where(whole.table))), bottom_up(union._root), strict=True)
        self._columns = {mine: union._positions[theirs] for mine, theirs in pairs if isinstance(mine, Component)}
        members, has_and = np.zeros((len(union.names), tallies.size), bool), np.zeros((1, tallies.size), bool)
        for index, root in enumerate(self._roots):
            for part in bottom_up(root):
                if isinstance(part, Gate):
                    has_and[0, index] |= part.k > 1
                else:
                    members[self._columns[part], index] = True
        self.members, self.is_series = self._accumulated(members).T, ~self._accumulated(has_and)[0]

    def failed(self, margins: np.ndarray) -> np.ndarray:
        """``(points, elements)``, from the components' margins at the points."""
        holds: dict[Logic, np.ndarray] = {part: margins[:, column] <= 0 for part, column in self._columns.items()}
        for part in bottom_up(Gate(1, tuple(self._roots))):
            if isinstance(part, Gate):
                holds[part] = sum((holds[child] for child in part.children), np.zeros(len(margins), int)) >= part.k
        return self._accumulated(np.column_stack([holds[root] for root in self._roots]))

    def _accumulated(self, rows: np.ndarray) -> np.ndarray:
        if not self._cumulative:
            return rows
        return np.logical_or.accumulate(rows.reshape(len(rows), *self._shape), axis=-1).reshape(rows.shape)
