"""Whether failure rests on the ends of a record made by `empirical`, beyond which it has no tail."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_subset.kernels.target import Array

# An end of a record is at most this many values, and this share of its rows.
_MOST_VALUES, _MOST_ROWS = 5, 0.1
# An end is reported if it takes this much more of the failures than of all draws. What the record lacks beyond it is
# then commonly as large.
_EXCESS = 0.25
# In a wider table, nearly every row is at an end of some column.
_MOST_COLUMNS = 12


@dataclass(frozen=True)
class End:
    """The few rows at one end of a record, and the share of the failures that take one of them."""

    rows: int
    share: float


def decisive_end(table: Array, weights: Array, taken: Array, order: Array | None, takes_worst: bool) -> End | None:
    """The end on which failure rests most, if any does.

    ``taken`` has the row numbers of each failure, and ``order`` those of the record by their effect, if known. If the
    limit state ``takes_worst`` of several draws, an end may decide although nearly all draws hold it, failed or not.
    """
    table, taken = table.reshape(len(table), -1), taken.reshape(len(taken), -1)
    best, found = _EXCESS, None
    for members in _ends(_keys(table, taken, order), weights > 0):
        share = float(members[taken].any(axis=1).mean())
        usual = 1 - (1 - weights[members].sum()) ** taken.shape[1]
        is_always_drawn = takes_worst and taken.shape[1] > 1 and members.sum() == 1 and usual > 1 - _EXCESS
        if (excess := share if is_always_drawn else share - usual) > best:
            best, found = excess, End(int(members.sum()), share)
    return found


def _keys(table: Array, taken: Array, order: Array | None) -> list[Array]:
    """The quantities by which rows may be extreme. Only in a single column are equal values taken together."""
    if table.shape[1] == 1:
        return [table[:, 0]]
    orders = [] if order is None else [order]
    if table.shape[1] <= _MOST_COLUMNS:
        orders += list(np.argsort(table, axis=0).T)
    if taken.shape[1] == 1:  # among many draws to a failure, some rows would be frequent by chance
        orders.append(np.argsort(np.bincount(taken[:, 0], minlength=len(table))))
    return [np.argsort(each) for each in orders]


def _ends(keys: Sequence[Array], possible: Array) -> Iterator[Array]:
    most = math.ceil(_MOST_ROWS * possible.sum())
    for key in (side * each for each in keys for side in (-1, 1)):
        for index, bound in enumerate(np.unique(key[possible])[:_MOST_VALUES]):
            members = possible & (key <= bound)
            if not index or members.sum() <= most:
                yield members
