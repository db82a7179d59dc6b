"""An array of events as the user gave it: one Boolean tensor, with the names and labels of its axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_subset.events import parse_event
from pymc_subset.graphs.shapes import shape_of
from pymc_subset.model.element_labels import axis_labels
from pymc_subset.model.limit import find_limit_state, find_model
from pymc_subset.model.structure import as_tensor


@dataclass(frozen=True)
class EventArray:
    """If it is ``cumulative``, an element stands for itself or any before it along the last axis."""

    tensor: Variable
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    coords: dict[str, Sequence[Any]]
    cumulative: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def element(self, index: int) -> Variable:
        *outer, last = map(int, np.unravel_index(index, self.shape))
        return self.tensor[(*outer, slice(last + 1))].any() if self.cumulative else self.tensor[(*outer, last)]

    def label(self, index: int) -> str:
        places = zip(self.dims, np.unravel_index(index, self.shape), strict=True)
        return ", ".join(f"{dim} {self.coords[dim][int(place)]}" for dim, place in places)


def read_events(events: Any, threshold: float, model: pm.Model | None, cumulative: bool) -> EventArray:
    """``events`` is a tensor, its name, or a sequence of such. A number fails at or under the threshold."""
    is_listed = isinstance(events, list | tuple)
    given = [find_limit_state(each, threshold, model) for each in (events if is_listed else [events])]
    if not given:
        raise ValueError("events is empty.")
    for each in given:
        if each.dtype != "bool":
            parse_event(each)  # refuses an event that was turned into a number
    parts = [as_tensor(each) if each.dtype == "bool" else as_tensor(each) <= threshold for each in given]
    tensor = pt.stack(parts) if is_listed else parts[0]
    if not (shape := shape_of(tensor)) or not math.prod(shape):
        raise ValueError(
            f"events must be an array of events, such as `load > capacity` with an element a year, but has shape "
            f"{shape}. For one event use failure_probability."
        )
    root, declared = find_model(model), getattr(given[0].type, "dims", None)
    traced, coords = axis_labels(tensor, root), dict[str, Sequence[Any]]()
    for axis, size in enumerate(shape):
        dim, places = (axis >= is_listed and traced[axis]) or (None, None)
        labels = root.coords.get(dim)
        dim = declared[axis - is_listed] if declared and axis >= is_listed else dim
        if dim is None or dim in coords:
            dim = "event" if len(shape) == 1 or axis < is_listed else f"event_dim_{axis}"
        coords[dim] = range(size)
        if labels is not None and places is not None and places.max() < len(labels):
            coords[dim] = [labels[at] for at in places]
    if is_listed and len({each.name for each in given} - {None}) == len(given):
        coords["event"] = [each.name for each in given]
    return EventArray(tensor, shape, tuple(coords), coords, cumulative)
