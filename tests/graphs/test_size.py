"""Deep and wide graphs are set up without recursion, and keep their values, gradients and tails."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_subset.graphs import Batched, gradient, rewrites, simplify
from pymc_subset.graphs.shapes import shape_of, value_of


def test_a_deep_expression():
    x = value = pt.dscalar("x")
    for _ in range(1000):
        value = value * np.float64(0.999) + x
    factor = 0.999**1000 + (1 - 0.999**1000) / 0.001
    written = pt.log(pt.sigmoid(-value))
    (simple,) = simplify([written])
    function = Batched([x], [simple, *gradient(simple, [x])])
    found, slope = function.bind({})(np.array([2.0, 3.0]))
    np.testing.assert_allclose(found, -factor * np.array([2, 3]))  # as written, this underflows
    np.testing.assert_allclose(slope, -factor)


def test_the_shape_and_the_value_of_a_deep_expression():
    value = pytensor.shared(np.arange(3))
    for _ in range(1000):
        value = value[::-1] + 1
    assert shape_of(value) == (3,)
    assert value_of(value).tolist() == [1000, 1001, 1002]


@pytest.mark.parametrize("join", [pt.stack, lambda terms: pt.concatenate([each[None] for each in terms])])
def test_the_gradient_of_a_long_stack(join):
    x = pt.dscalar("x")
    weights = np.arange(110.0)
    slope = gradient(join([x, x**2] * 55) @ weights, [x])
    assert Batched([x], slope).bind({})(np.array([3.0]))[0] == weights[::2].sum() + 6 * weights[1::2].sum()


def test_too_large_a_graph_is_refused(monkeypatch):
    monkeypatch.setattr(rewrites, "MOST_NODES", 2)
    with pytest.raises(ValueError, match="has 3 operations, and the limit is 2"):
        simplify([pt.sin(pt.sin(pt.sin(pt.dscalar())))])
