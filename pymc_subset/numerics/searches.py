"""Many local searches at once, and the line search that they all use.

A limit state or a density is far cheaper per point in batches, but SciPy's optimisers ask for one point at a time. So
a search here is a generator, written for a single start. It yields ``(function, *arguments)`` and is sent the result.
`in_lockstep` runs many, and joins their requests into batches.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

import numpy as np

from pymc_subset.kernels.target import Array

Found = TypeVar("Found")
Search = Generator[tuple[Any, ...], Any, Found]

# A step that brings no gain is shortened by this factor, and by default tried this many times.
_SHRINK, _TRIES = 3, 5


def in_lockstep(searches: Iterable[Search[Found]]) -> list[Found]:
    """What each search returns. A function gets each argument as an array of rows, and gives an item for each row."""
    running = list(searches)
    found: list[Any] = [None] * len(running)
    replies: dict[int, Any] = dict.fromkeys(range(len(running)))
    while replies:
        requests: dict[Callable[..., Any], dict[int, list[Any]]] = {}
        for index, reply in replies.items():
            try:
                function, *arguments = running[index].send(reply)
                requests.setdefault(function, {})[index] = arguments
            except StopIteration as end:
                found[index] = end.value
        replies = {}
        for function, batch in requests.items():
            replies.update(zip(batch, function(*map(np.array, zip(*batch.values(), strict=True))), strict=True))
    return found


def line_search(
    function: Callable[[Array], Any],
    start: Array,
    step: Array,
    is_better: Callable[[Array, Any], bool],
    tries: int = _TRIES,
) -> Search[tuple[Array, Any] | None]:
    """Backtrack along a step. Returns the first point that ``is_better``, with the function's value there, or None."""
    for _ in range(tries):
        if is_better(position := start + step, value := (yield function, position)):
            return position, value
        step = step / _SHRINK
    return None
