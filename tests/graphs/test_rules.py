"""Each Op's rule agrees with PyTensor's evaluation of one point, and the common ones never loop over the points."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from graphs import MODELS, problem_of
from scipy import special, stats

from pymc_subset.graphs import Batched, gradient, loop_compiler, plain, simplify, translation
from pymc_subset.graphs.reference import Reference

MATRIX = np.array([[2.0, 0.3, 0.1], [0.3, 1.0, -0.2], [0.1, -0.2, 1.5]])
ROWS = np.random.default_rng(0).standard_normal((40, 3))


def spd(x):
    return MATRIX + pt.outer(x, x)


def lopsided(x):
    return spd(x) + np.triu(np.full((3, 3), 0.1), 1)


OPS = {
    "powers": lambda x: [x**3, x**-2, abs(x) ** 0.5, abs(x) ** x],
    "long rows": lambda x: [pt.softplus(300 * ROWS * x), pt.sigmoid(300 * ROWS * x), pt.switch(x[0] > 9, 0, ROWS * x)],
    "short rows": lambda x: [(ROWS * x).max(1), (ROWS * x).sum(1), (ROWS * x > 0).all(1), (ROWS * x > 0).sum(0)],
    "special": lambda x: [pt.tri_gamma(abs(x)), pt.round(3 * x, "half_away_from_zero"), pt.log1mexp(-abs(x))],
    "factors": lambda x: [pt.linalg.cholesky(lopsided(x), lower=lower) for lower in (True, False)],
    "solves": lambda x: [
        *(pt.linalg.solve(lopsided(x), ROWS.T, assume_a=kind) for kind in ("gen", "sym", "pos")),
        *(pt.linalg.cho_solve((lopsided(x), lower), x) for lower in (True, False)),
        pt.linalg.solve_triangular(MATRIX, ROWS * x, b_ndim=1),
        pt.linalg.solve_triangular(spd(x), ROWS, b_ndim=1, lower=True, unit_diagonal=True),
    ],
    "determinants": lambda x: [pt.linalg.det(spd(x)), pt.linalg.inv(lopsided(x)), pt.linalg.eigh(spd(x))[0]],
    "products": lambda x: [ROWS @ x, x @ ROWS.T, ROWS @ spd(x), pt.stack([spd(x), MATRIX]) @ spd(x)],
    "order": lambda x: [pt.argsort(ROWS * x, 0), x.argmax(), pt.searchsorted(pt.sort(x), ROWS), pt.cumprod(spd(x), 1)],
    "layout": lambda x: [pt.repeat(x, [1, 0, 2]), pt.diag(x), pt.diag(spd(x), 1), *pt.split(x, [1, 2], n_splits=2)],
    "convolution": lambda x: [pt.signal.convolve1d(ROWS[:, 0], x, mode) for mode in ("full", "valid")],
}


@pytest.fixture
def no_loop_over_points(monkeypatch):
    monkeypatch.setattr(translation, "point_by_point", lambda node, flags: pytest.fail(f"{node.op} loops"))


@pytest.mark.parametrize("name", OPS)
def test_a_rule(name, no_loop_over_points):
    x = pt.tensor("x", shape=(3,))
    outputs = plain(OPS[name](x))
    function, reference = Batched([x], outputs).bind({}), Reference([x], outputs)
    for points in (ROWS[:2], ROWS[:9]):
        with np.errstate(all="ignore"):
            expected = zip(*(reference([each]) for each in points), strict=True)
        for found, wanted in zip(function(points), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)


def test_an_observed_mvnormal_with_a_covariance_that_may_be_invalid(no_loop_over_points):
    r = pt.dscalar("r")
    (logp,) = simplify([pm.logp(pm.MvNormal.dist(np.zeros(3), np.eye(3) * (1 - r) + r), ROWS).sum()])
    value, slope = Batched([r], simplify([logp, *gradient(logp, [r])])).bind({})(np.array([0.3, 2.0, -0.1]))

    def exact(r):
        return stats.multivariate_normal(cov=np.eye(3) * (1 - r) + r).logpdf(ROWS).sum()

    np.testing.assert_allclose(value, [exact(0.3), -np.inf, exact(-0.1)])
    assert slope[0] == pytest.approx((exact(0.300001) - exact(0.299999)) / 2e-6)


def test_a_logistic_regression_takes_one_softplus():
    beta, outcomes = pt.tensor("beta", shape=(3,)), ROWS[::-1, 0] > 0
    (logp,) = simplify([pm.logp(pm.Bernoulli.dist(logit_p=1 + ROWS @ beta), outcomes).sum()])
    assert sum(str(node.op).endswith("oftplus") for node in pytensor.graph.traversal.toposort([logp])) == 1
    value, slope = Batched([beta], simplify([logp, *gradient(logp, [beta])])).bind({})(30 * MATRIX)
    scores = 1 + 30 * MATRIX @ ROWS.T
    np.testing.assert_allclose(value, special.log_expit(np.where(outcomes, scores, -scores)).sum(1))
    np.testing.assert_allclose(slope, (outcomes - special.expit(scores)) @ ROWS)


def test_the_logarithm_of_a_determinant_that_underflows():
    x = pt.dscalar("x")
    (value,) = simplify([pt.log(pt.linalg.det(x * MATRIX + x**2 * np.eye(3)))])
    points = np.array([1e-150, 1e-20])
    (found,), (slope,) = (Batched([x], each).bind({})(points) for each in ([value], gradient(value, [x])))
    np.testing.assert_allclose(found, 3 * np.log(points) + np.linalg.slogdet(MATRIX)[1])
    assert slope[1] == pytest.approx(3e20)


@pytest.mark.parametrize("name", ["mixture", "ordered_logistic"])
def test_a_common_model_needs_no_fallback(name, no_loop_over_points):
    problem, _ = problem_of(MODELS[name])
    assert problem.density_gradient is not None
    assert not problem.warnings


def test_a_scalar_loop(no_loop_over_points):
    k, ends = pt.dscalar("k"), np.array([0.5, 2.0, 9.0])
    shapes = np.array([0.7, 3.0])
    (slope,) = Batched([k], gradient(pt.gammaincc(k, ends).sum(), [k])).bind({})(shapes)
    above, below = (special.gammaincc(shapes[:, None] + step, ends).sum(1) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-5)


def test_an_op_without_a_rule_goes_point_by_point():
    x = pt.tensor("x", shape=(3,))
    (found,) = Batched([x], simplify([pt.linalg.pinv(x[:, None] * ROWS[0])])).bind({})(ROWS[:4])
    np.testing.assert_allclose(found, np.linalg.pinv(ROWS[:4, :, None] * ROWS[0]), atol=1e-12)


def oscillator(x):
    def step(force, older, state, x):
        is_yielding = abs(state[0]) > 0.4
        new = pt.tanh(MATRIX @ state) * x - 0.3 * older + pt.switch(is_yielding, force, x[0] ** 3)
        return new, (new**2).sum() * is_yielding

    start = [{"initial": pt.stack([x, -x]), "taps": [-2, -1]}, None]
    (total,) = simplify([pytensor.scan(step, ROWS[:8, 0], start, x, return_updates=False)[1].sum()])
    return simplify([total, *gradient(total, [x])])


def test_a_scan_is_compiled_if_the_work_repays_it_and_if_it_can_be(monkeypatch):
    x = pt.tensor("x", shape=(3,))
    outputs = oscillator(x)
    interpreted, compiled, failing = (Batched([x], outputs, runs=runs) for runs in (1, 10**6, 10**6))
    assert compiled.work({}, ROWS[0]).calls < interpreted.work({}, ROWS[0]).calls / 4
    found, expected = compiled.bind({})(ROWS), interpreted.bind({})(ROWS)
    np.testing.assert_allclose(np.column_stack(found), np.column_stack(expected), rtol=1e-9)
    np.testing.assert_allclose(np.hstack(Reference([x], outputs)([ROWS[0]])), np.column_stack(found)[0], rtol=1e-9)
    np.testing.assert_array_equal(compiled.bind({})(ROWS)[1], found[1])

    monkeypatch.setattr(loop_compiler, "_kernel", lambda *arguments: 1 / 0)
    np.testing.assert_array_equal(failing.bind({})(ROWS)[1], expected[1])
