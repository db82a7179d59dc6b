"""Random graphs over all dtypes give the values and the gradients that PyTensor gives without rewrites."""

import warnings

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode

from pymc_subset.graphs import Batched, gradient, simplify

TABLE = np.arange(27.0).reshape(3, 3, 3) / 7


def real(a):
    return pt.real(a) + pt.imag(a) if a.dtype.startswith("complex") else a


def number(a):
    return a.astype("int8") if a.dtype == "bool" else a


def bounded(a):
    return 3 * pt.sin(real(a).astype("float64") + 0.3)


def index(a):
    return pt.floor(bounded(a)).astype("int64")


def positive_definite(a):
    return pt.outer(bounded(a), bounded(a)) + np.eye(3)


# Each takes two vectors of three elements and of any type, and gives another.
OPERATIONS = {
    "add": lambda a, b: a + b,
    "sum of three": lambda a, b: sum([a, b, real(a) > 0.4]),
    "subtract": lambda a, b: number(a) - b,
    "multiply": lambda a, b: a * b,
    "scale": lambda a, b: 1.0 * a * 2,
    "divide": lambda a, b: a / (1.5 + abs(number(b))),
    "power": lambda a, b: number(a) ** 3 + (2 + abs(bounded(b))) ** -2,
    "modulo": lambda a, b: index(a) % 2 + index(b) // 2,
    "compare": lambda a, b: real(a) > real(b) + 0.123,
    "logic": lambda a, b: (real(a) > 0.1) & ~(real(b) > 0.2) | (real(b) < -0.7),
    "int8": lambda a, b: (40 * bounded(a)).astype("int8"),
    "uint8": lambda a, b: abs(index(a)).astype("uint8"),
    "int32": lambda a, b: index(a).astype("int32"),
    "float32": lambda a, b: bounded(a).astype("float32"),
    "complex": lambda a, b: bounded(a) + 1j * bounded(b),
    "modulus": lambda a, b: abs(number(a)),
    "exponential": lambda a, b: pt.exp(bounded(a)) + pt.log1p(abs(bounded(b))),
    "special": lambda a, b: pt.softplus(bounded(a)) * pt.sigmoid(bounded(b)) + pt.gammaln(4 + bounded(a)),
    "extremes": lambda a, b: pt.maximum(real(a), real(b) + 0.123) + real(a).min(),
    "clip": lambda a, b: pt.clip(bounded(a), bounded(b)[0] + 0.1, 0.5),
    "switch": lambda a, b: pt.switch(real(a) > 0.1, a, b),
    "ifelse": lambda a, b: pytensor.ifelse(real(a)[0] > 0.1, bounded(a), bounded(b)),
    "sum": lambda a, b: a.sum() + b,
    "accumulate": lambda a, b: pt.cumsum(number(a).astype("float64") if a.dtype[0] != "c" else a),
    "sort": lambda a, b: pt.sort(bounded(a) + np.arange(3) / 100),
    "reverse": lambda a, b: a[::-1],
    "stack": lambda a, b: pt.stack([a[0], b[1], a[2]]),
    "join": lambda a, b: pt.concatenate([a, b]).reshape((3, 2)).T[1],
    "gather": lambda a, b: a[index(b)],
    "table": lambda a, b: pt.constant(TABLE)[index(a)[0], :, index(b)].sum(0) + pt.constant(TABLE)[:, 1, index(a)][0],
    "increment": lambda a, b: pt.inc_subtensor(bounded(a)[index(b)], bounded(b)),
    "set": lambda a, b: pt.set_subtensor(bounded(a)[1:], bounded(b)[0]),
    "product": lambda a, b: pt.outer(bounded(a), bounded(b)) @ TABLE[0] @ bounded(a),
    "solve": lambda a, b: pt.linalg.solve(positive_definite(a), bounded(b)),
    "factor": lambda a, b: pt.linalg.solve_triangular(pt.linalg.cholesky(positive_definite(a)), bounded(b), lower=True),
    "softmax": lambda a, b: pt.special.softmax(bounded(a), axis=0) + pt.logsumexp(bounded(b)),
}


def compare(recipe):
    x = pt.tensor("x", shape=(3,))
    pool = [x, x[::-1] * 0.7 + 0.1, x > 0.3]
    for name, other in recipe:
        pool.append(OPERATIONS[name](pool[-1], pool[other % len(pool)]))
    total = real(pool[-1] * np.array([1.0, -2.0, 0.5])).sum() + x[0]
    written, ours = [pool[-1], total], simplify([pool[-1], total])
    theirs = gradient(total, [x])
    if theirs is not None:
        written, ours = written + theirs, ours + simplify(gradient(ours[1], [x]))
    points = 1.5 * np.random.default_rng(0).standard_normal((8, 3))
    with warnings.catch_warnings(), pytensor.config.change_flags(cxx=""):
        warnings.simplefilter("ignore")
        expected = list(map(pytensor.function([x], written, mode=Mode("py", None), on_unused_input="ignore"), points))
    tolerance = 1e-3 if any(each.dtype in ("float32", "complex64") for each in pool) else 1e-6
    for found, wanted in zip(Batched([x], ours).bind({})(points), zip(*expected, strict=True), strict=True):
        np.testing.assert_allclose(found * 1.0, np.array(wanted) * 1.0, rtol=tolerance, atol=tolerance)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from(list(OPERATIONS)), st.integers(0, 9)), min_size=2, max_size=5))
def test_random_graphs(recipe):
    compare(recipe)


INDICES = [
    lambda i, j: (i[0],),
    lambda i, j: (slice(None), i),
    lambda i, j: (i, slice(1, None), j),
    lambda i, j: (slice(None), i[:, None], j),
    lambda i, j: (1, slice(None), j),
    lambda i, j: (np.array([True, False, True]), i[0]),
    lambda i, j: (slice(None), None, i[0], j),
]


@pytest.mark.parametrize("is_index_random", [False, True])
@pytest.mark.parametrize("form", INDICES)
def test_indexing(form, is_index_random):
    x = pt.tensor("x", shape=(3,))
    i = index(x) if is_index_random else np.array([2, -1, 0])
    cube = x * TABLE
    part = cube[form(i, i[::-1])]
    outputs = [part, pt.inc_subtensor(part, 2 * part), pt.set_subtensor(part, x[0])]
    points = np.random.default_rng(0).standard_normal((4, 3))
    expected = map(pytensor.function([x], outputs, mode=Mode("py", None)), points)
    for found, wanted in zip(Batched([x], outputs).bind({})(points), zip(*expected, strict=True), strict=True):
        np.testing.assert_allclose(found, wanted)
