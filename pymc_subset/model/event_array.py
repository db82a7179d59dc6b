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
from pytensor.graph.traversal import ancestors

from pymc_subset.events import parse_event
from pymc_subset.graphs.shapes import shape_of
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
    root, own = find_model(model), shape[is_listed:]
    dims = (*(["event"] * is_listed), *_dims_of(given[0], own, root))
    names = tuple(dim or ("event" if len(dims) == 1 else f"event_dim_{axis}") for axis, dim in enumerate(dims))
    coords: dict[str, Sequence[Any]] = {}
    for name, size in zip(names, shape, strict=True):
        labels = root.coords.get(name)
        coords[name] = labels if labels is not None and len(labels) == size else range(size)
    if is_listed and len({each.name for each in given} - {None}) == len(given):
        coords["event"] = [each.name for each in given]
    return EventArray(tensor, shape, names, coords, cumulative)


def _dims_of(events: Variable, shape: tuple[int, ...], model: pm.Model) -> Sequence[str | None]:
    """Its own dims; or for each axis, the only dim of that length among the variables that it is made of."""
    if declared := getattr(events.type, "dims", None) or model.named_vars_to_dims.get(events.name):
        return tuple(declared)
    used = {dim for each in ancestors([events]) for dim in model.named_vars_to_dims.get(each.name) or () if dim}
    lengths = {dim: len(labels) for dim in used if (labels := model.coords.get(dim)) is not None}
    fitting = [[dim for dim, length in lengths.items() if length == size] for size in shape]
    return [dims[0] if len(dims) == shape.count(size) == 1 else None for dims, size in zip(fitting, shape, strict=True)]
