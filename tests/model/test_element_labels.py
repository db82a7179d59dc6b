"""The labels of an array of events follow its elements through the graph."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_subset as pms
from pymc_subset.model.event_array import read_events

YEARS, MEMBERS = [2030, 2031, 2032], ["a", "b", "c"]
PLAIN = {"event": [0, 1, 2]}


def running_total(s):
    return pytensor.scan(lambda x, total: total + x, s, pt.zeros((), "float64"), return_updates=False)


CASES = {
    "elementwise": (lambda r, s: s - r.sum(), {"year": YEARS}),
    "one member": (lambda r, s: r[0] + r - s[1], {"member": MEMBERS}),
    "a slice": (lambda r, s: s[1:], {"year": YEARS[1:]}),
    "picked": (lambda r, s: r[[2, 0]], {"member": ["c", "a"]}),
    "picked twice": (lambda r, s: r[[0, 0, 1]], PLAIN),
    "sorted": (lambda r, s: pt.sort(r), PLAIN),
    "two dims on one axis": (lambda r, s: r - s, PLAIN),
    "against its reverse": (lambda r, s: s - s[::-1], PLAIN),
    "accumulated": (lambda r, s: s.cumsum(), {"year": YEARS}),
    "a square table": (lambda r, s: r[:, None] - s, {"member": MEMBERS, "year": YEARS}),
    "transposed": (lambda r, s: (r[:, None] - s).T, {"year": YEARS, "member": MEMBERS}),
    "the worst member": (lambda r, s: (r[:, None] - s).min(axis=0), {"year": YEARS}),
    "mixed by a matrix": (lambda r, s: np.ones((3, 3)) @ r, PLAIN),
    "a row for each year": (lambda r, s: pt.outer(s, pt.ones(3)) @ r, {"year": YEARS}),
    "a Python loop": (lambda r, s: pt.stack([s[t] - r.min() for t in range(3)]), {"year": YEARS}),
    "a scan": (lambda r, s: running_total(s), {"year": YEARS}),
    "a scan, backwards": (lambda r, s: running_total(s)[::-1], {"year": YEARS[::-1]}),
    "a solver": (lambda r, s: pms.simulator(np.exp, shape=3)(s[::-1]), {"year": YEARS[::-1]}),
    "a solver's one number": (lambda r, s: pms.simulator(np.sum)(r) - np.arange(3), PLAIN),
    "a list": (lambda r, s: [s - r[0], s - r[1]], {"event": [0, 1], "year": YEARS}),
}


@pytest.mark.parametrize("name", CASES)
def test_labels(name):
    margins, expected = CASES[name]
    with pm.Model(coords={"member": MEMBERS, "year": YEARS}) as model:
        array = read_events(margins(pm.Normal("r", dims="member"), pm.Normal("s", dims="year")), 0.0, model, False)
    assert array.dims == tuple(expected)
    assert {dim: list(labels) for dim, labels in array.coords.items()} == expected


def test_named_dims_that_are_reversed():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"year": YEARS}) as model:
        events = dims.Normal("s", dims="year").isel(year=slice(None, None, -1)) > 3
        assert read_events(events, 0.0, model, False).coords == {"year": YEARS[::-1]}
