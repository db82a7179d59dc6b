"""The NumPy evaluation of a batched graph agrees with PyTensor's own, point by point."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter, node_rewriter
from pytensor.scan.utils import until

from pymc_subset.graphs import Batched, gradient, is_affine, rewrites, simplify

MATRIX = np.array([[2.0, 0.3, 0.1], [0.3, 1.0, -0.2], [0.1, -0.2, 1.5]])


def scan(*arguments, **options):
    return pytensor.scan(*arguments, **options, return_updates=False)


GRAPHS = {
    "arithmetic": lambda x: (x[0] * x[1] / (1 + x[2] ** 2) - abs(x).sum()) % 0.7,
    "special functions": lambda x: pt.erfc(x[0]) + pt.gammaln(1 + x[1] ** 2) + pt.softplus(x[2]) + pt.sigmoid(x[0]),
    "integers": lambda x: pt.sqrt((x > 0).sum().astype("int8") + 1) + pt.floor(x[0]).astype("int64") // 2 + x[1],
    "selection": lambda x: pt.switch(x[0] > 0, x.max(), pt.clip(x[1], -0.5, 0.5)) + pt.sort(x)[1],
    "a random index": lambda x: pt.constant(MATRIX)[x.argmax(), 1] * x[x.argmin()],
    "updates": lambda x: pt.set_subtensor(pt.zeros(5)[[0, 2, 4]], x).cumsum().prod() + pt.tile(x, 2).std(),
    "linear algebra": lambda x: (
        pt.linalg.solve(MATRIX + pt.outer(x, x), x) @ pt.linalg.cholesky(MATRIX + pt.diag(x**2))[2]
    ),
    "a mask": lambda x: (x[x > 0] ** 2).sum(),
    "a random length": lambda x: x[: (x > 0).sum()].sum() + pt.arange(x.argmax()).sum() * x[0],
    "softmax": lambda x: pt.special.softmax(x)[0] + pt.logsumexp(50 * x),
    "a loop": lambda x: scan(lambda a, last, k: pt.tanh(k * last + a), x, pt.zeros(()), x[0]).sum(),
    "a loop with two lags": lambda x: scan(
        lambda older, last: (last - x[2] * older, last**2),
        None,
        [{"initial": x[:2], "taps": [-2, -1]}, None],
        n_steps=4,
    )[1].sum(),
    "a loop that stops": lambda x: scan(lambda last: (last + 0.5 + x[1] ** 2, until(last > 1)), None, x[0], n_steps=20)[
        -1
    ],
    "nested loops": lambda x: scan(lambda a: scan(lambda last: pt.sin(last + a), None, a, n_steps=3)[-1], x).sum(),
}


def compare(x, outputs, count=5):
    points = np.random.default_rng(0).standard_normal((count, 3))
    one_by_one = pytensor.function([x], outputs, mode=Mode("py", "fast_compile"), on_unused_input="ignore")
    for ours, theirs in zip(
        Batched([x], simplify(outputs)).bind({})(points), zip(*map(one_by_one, points), strict=True), strict=True
    ):
        np.testing.assert_allclose(ours, np.array(theirs), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients(name):
    x = pt.tensor("x", shape=(3,))
    value = GRAPHS[name](x)
    compare(x, [value])
    points = np.random.default_rng(1).standard_normal((4, 3))
    function = Batched([x], simplify([value])).bind({})
    if (parts := gradient(simplify([value])[0], [x])) is None:
        assert name == "a loop that stops"  # PyMC 5's PyTensor cannot differentiate it
        return
    (slope,) = Batched([x], simplify(parts)).bind({})(points)
    numerical = [(function(points + step)[0] - function(points - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(slope, np.transpose(numerical), rtol=1e-4, atol=1e-6)


STEPS = [
    pt.sin,
    pt.tanh,
    abs,
    pt.cumsum,
    lambda x: x[::-1],
    lambda x: x * x[0],
    lambda x: x - x.mean(),
    lambda x: x @ MATRIX,
]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(steps=st.lists(st.sampled_from(STEPS), min_size=1, max_size=5), count=st.integers(1, 4))
def test_any_chain_of_operations(steps, count):
    x = value = pt.tensor("x", shape=(3,))
    for step in steps:
        value = step(value)
    compare(x, [value], count)
    if is_affine(simplify([value[0]])[0], [x]):
        a, b = np.random.default_rng(0).standard_normal((2, 3))
        first, second, between = Batched([x], simplify([value[0]])).bind({})(np.array([a, b, 0.3 * a + 0.7 * b]))[0]
        assert between == pytest.approx(0.3 * first + 0.7 * second, abs=1e-9)


def test_an_invalid_parameter_touches_only_its_own_point():
    sigma = pt.tensor("sigma", shape=())
    (logp,) = Batched([sigma], simplify([pm.logp(pm.Normal.dist(0, sigma), 0.0)])).bind({})(np.array([1.0, -1.0, 2.0]))
    np.testing.assert_allclose(logp, np.array([0, -np.inf, -np.log(2)]) - np.log(2 * np.pi) / 2)


def test_a_large_batch_is_cut_into_parts():
    x = pt.tensor("x", shape=())
    points = np.linspace(0, 1, 50)
    (total,) = Batched([x], simplify([pt.sin(x * np.ones(200_000)).sum()])).bind({})(points)
    np.testing.assert_allclose(total, 200_000 * np.sin(points))


def test_rewrites_that_never_end_are_given_up(monkeypatch):
    @node_rewriter([pt.mul])
    def swap(graph, node):
        return [pt.mul(*node.inputs[::-1])]

    endless = EquilibriumGraphRewriter([swap], max_use_ratio=10**9)
    monkeypatch.setattr(rewrites, "_rewriter", lambda tags: endless)
    x = pt.tensor("x", shape=(3,))
    compare(x, [x[0] * x[1]])


def test_work_counts_steps_and_elements():
    x = pt.tensor("x", shape=())

    def work(steps, rows):
        path = scan(lambda last: pt.sin(last), None, x * np.arange(rows), n_steps=steps)
        return Batched([x], simplify([path.sum()])).work({}, np.ones(1))

    assert work(200, 10).calls == work(200, 1000).calls >= work(100, 10).calls + 100
    assert work(200, 1000).elements >= 200 * 1000 > work(200, 10).elements
