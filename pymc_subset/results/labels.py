"""Names and coordinates: from plain arrays to labelled ones, and to the ArviZ data of this environment."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_subset.results.record import Layout, Table

SAMPLE_DIMS = ("chain", "draw")
NO_LAYOUT = Layout((), {}, {})


def axes(name: str, shape: Sequence[int], layout: Layout) -> list[tuple[str | None, Sequence[Any]]]:
    """For each axis of a variable, its dim (None if it has none) and its labels."""
    dims = itertools.chain(layout.dims.get(name, ()), itertools.repeat(None))
    found: list[tuple[str | None, Sequence[Any]]] = []
    for dim, size in zip(dims, shape, strict=False):
        labels = layout.coords.get(dim, range(size)) if dim is not None else range(size)
        # PyMC does not hold a variable to the length of its coords.
        found.append((dim, labels) if len(labels) == size else (None, range(size)))
    return found


def element_labels(name: str, shape: Sequence[int], layout: Layout) -> list[str]:
    """A label such as ``x[steel]`` or ``k[2, 0]`` for each element, in the order of ``ravel``."""
    if not shape:
        return [name]
    texts = [[label_text(label) for label in labels] for _, labels in axes(name, shape, layout)]
    return [f"{name}[{', '.join(place)}]" for place in itertools.product(*texts)]


def with_labels(text: str, layout: Layout) -> str:
    """A formula with each ``x[0]`` written as ``x[steel]``, where the variable has coords."""

    def relabel(match: re.Match[str]) -> str:
        dims, indices = layout.dims[match[1]], match[2].split(", ")
        labels = [layout.coords.get(dim, ()) if dim is not None else () for dim in dims]
        if len(labels) != len(indices):
            return match[0]
        texts = [label_text(own[int(i)]) if int(i) < len(own) else i for own, i in zip(labels, indices, strict=True)]
        return f"{match[1]}[{', '.join(texts)}]"

    names = "|".join(map(re.escape, sorted(layout.dims, key=len, reverse=True)))
    return re.sub(rf"(?<![\w:])({names})\[(\d+(?:, \d+)*)\]", relabel, text) if names else text


def label_text(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(label_text, label))})"
    if isinstance(label, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    return str(label)


def unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def to_dataset(table: Table, layout: Layout, sample_dims: tuple[str, ...] = SAMPLE_DIMS) -> xr.Dataset:
    """Label the arrays, without copying them. A name that xarray cannot tell from another gains a ``_``."""
    coords: dict[str, Any] = {}
    variables = {}
    for name, array in table.items():
        coords |= {dim: np.arange(size) for dim, size in zip(sample_dims, array.shape, strict=False)}
        dims = list(sample_dims)
        for axis, (dim, labels) in enumerate(axes(name, array.shape[len(sample_dims) :], layout)):
            dim = dim or f"{name}_dim_{axis}"
            while dim in dims or dim in table or len(coords.get(dim, labels)) != len(labels):
                dim += "_"
            dims.append(dim)
            if dim not in coords:
                coords[dim] = as_index(labels)
        variables[unused_name(name, [*table, *sample_dims]) if name in sample_dims else name] = (dims, array)
    return xr.Dataset(variables, {dim: (dim, labels) for dim, labels in coords.items()})


def to_arviz(groups: dict[str, xr.Dataset]) -> Any:
    """What ``pm.sample`` returns here: a ``DataTree`` with ArviZ 1, and ``InferenceData`` before."""
    import arviz as az  # takes a second, which a run that only wants pf need not wait for

    if int(az.__version__.split(".")[0]) >= 1:
        return xr.DataTree.from_dict({group: without_slashes(data) for group, data in groups.items()})
    return az.InferenceData(**{group: data.copy() for group, data in groups.items()})


def without_slashes(data: xr.Dataset) -> xr.Dataset:
    """Replace ``/`` in names by ``_``, since a tree takes it for a path."""
    names = [str(name) for name in data.variables]
    renamed: dict[str, str] = {}
    for name in names:
        if "/" in name:
            renamed[name] = unused_name(name.replace("/", "_"), [*names, *renamed.values()])
    return data.rename(renamed) if renamed else data.copy()


def as_index(labels: Sequence[Any]) -> Any:
    if len(labels) and all(isinstance(label, str) for label in labels):
        return np.array(labels, str)
    index = pd.Index(list(labels), tupleize_cols=False)
    return index.to_numpy() if index.dtype == object else index
