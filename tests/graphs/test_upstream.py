"""Private names of PyMC and PyTensor are found today, and their loss is no error."""

import pymc as pm
import pytensor

from pymc_subset.graphs import upstream


def test_a_lost_name_costs_one_feature(monkeypatch):
    rv = pm.HalfNormal.dist()
    assert upstream.default_transform(rv).name == "log"
    monkeypatch.delattr(pm.distributions.transforms, "_default_transform")
    monkeypatch.delattr(pytensor.graph.replace, "_vectorize_node")
    assert upstream.default_transform(rv) is None
    assert upstream.vectorizes(pytensor.graph.Op)(len) is len
