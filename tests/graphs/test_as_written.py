"""The limit state is what the user wrote, and a function that is not falls back and says so."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from scipy import integrate, optimize, sparse, stats

from pymc_subset import SubsetSimulation, failure_probability, simulator
from pymc_subset.graphs import Batched, elementwise, gradient, rewrites, simplify
from pymc_subset.model.reliability_model import ReliabilityModel

TAIL = stats.norm.sf


def booleans():
    x, z = pm.Normal("x", shape=3), pm.Normal("z")
    count = sum(x[i] > 1 for i in range(3))
    return 5 - 1.0 * count - z, stats.binom.pmf(range(4), 3, TAIL(1)) @ TAIL(5 - np.arange(4))


def modulus():
    return 4 - abs(pm.Normal("a") + 1j * pm.Normal("b")), np.exp(-8)


def frequency_response():
    def margin(r):
        return 2 - abs(1 / (1 - r**2 + 0.4j * r))

    return margin(pm.Normal("r", 0.5, 0.08)), TAIL(optimize.brentq(margin, 0.5, 0.95), 0.5, 0.08)


def median():
    return 2 - pt.median(pm.Normal("x", shape=3)), stats.binom.sf(1, 3, TAIL(2))


def branches():
    a, b = pm.Normal("a"), pm.Normal("b")
    return pytensor.ifelse(a > 0, 3 - b, 3.5 + b), (TAIL(3) + TAIL(3.5)) / 2


def mask_in_a_scan():
    x = pm.Normal("x", shape=(2, 1))
    sums = pytensor.scan(lambda row: row[row > 0].sum(), x, return_updates=False)
    both = integrate.quad(lambda a: stats.norm.pdf(a) * TAIL(max(4 - a, 0)), 0, 12, points=[4])[0]
    return 4 - sums.sum(), TAIL(4) + both


def guarded_index():
    index = pt.floor(pm.Normal("x")).astype(int)
    extra = pytensor.ifelse((index >= 0) & (index < 2), pt.as_tensor(np.array([0.5, 1.1]))[index], np.float64(0))
    shares = -np.diff(TAIL([0, 1, 2]))
    return 4 - extra - pm.Normal("z"), shares @ TAIL([3.5, 2.9]) + (1 - shares.sum()) * TAIL(4)


def sparse_matrix():
    matrix = pytensor.sparse.as_sparse_variable(sparse.csr_matrix([[3.0, 0, 4], [0, 1, 0]]))
    return 15 - pytensor.sparse.dot(matrix, pm.Normal("x", shape=(3, 1)))[0, 0], TAIL(3)


@pytest.mark.parametrize(
    "case", [booleans, modulus, frequency_response, median, branches, mask_in_a_scan, guarded_index, sparse_matrix]
)
def test_the_right_probability(case):
    with pm.Model():
        margin, exact = case()
        result = failure_probability(margin, random_seed=0, progressbar=False)
    assert abs(result.pf / exact - 1) < 4 * result.cov
    assert not any("changed its values" in each for each in result.warnings)


def test_a_compiled_sum_of_booleans():
    x = pt.tensor("x", shape=(3,))
    function = Batched([x], simplify([5 - 1.0 * sum(x[i] > 1 for i in range(3))]), {"mode": "FAST_COMPILE"})
    assert function.bind({})(np.array([[2.0, 2, 2], [2, 0, 2]]))[0].tolist() == [2, 3]


def test_only_the_branch_that_is_taken_can_raise():
    x = pt.tensor("x", shape=(2,))
    guarded, unguarded = (
        Batched([x], simplify([pytensor.ifelse(condition, x[x > 0].max(), np.float64(-1))])).bind({})
        for condition in ((x > 0).any(), x[0] < 5)
    )
    points = np.array([[-1.0, -2], [3, -2], [1, 4]])
    assert guarded(points)[0].tolist() == [-1, 3, 4]
    with pytest.raises(ValueError, match="zero-size"):
        unguarded(points)


def test_rewrites_keep_a_function_of_a_function_on_both_sides_of_zero():
    x, points = pt.dscalar("x"), np.array([-2.1, -0.6, 0.3, 1.7])
    pairs = [(getattr(pt, name), getattr(np, name)) for name in ("sqrt", "square", "abs", "log", "cosh", "arccosh")]
    pairs += [(lambda a, power=power: a**power,) * 2 for power in (2, 0.5)]
    found = Batched([x], simplify([f(g(x)) for f, _ in pairs for g, _ in pairs])).bind({})(points)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(found, [f(g(points)) for _, f in pairs for _, g in pairs])


def test_crossed_bounds_and_repeated_indices():
    x = pt.tensor("x", shape=(2,))
    outputs = [pt.clip(x[0], 3, -2), pt.inc_subtensor(x[[0, 0, 1]], x[[0, 1, 1]], ignore_duplicates=True)]
    clipped, updated = Batched([x], simplify(outputs)).bind({})(np.array([[2.0, 5.0]]))
    assert (clipped.tolist(), updated.tolist()) == ([3], [[7, 10]])


def test_a_gradient_that_cannot_be_built_is_missing():
    class Stubborn(pytensor.graph.Op):
        itypes = otypes = (pt.dscalar,)

        def perform(self, node, inputs, storage):
            storage[0][0] = inputs[0]

        def pullback(self, *arguments):
            raise TypeError

        L_op = pullback

    x = pt.dscalar("x")
    assert gradient(Stubborn()(x), [x]) is None
    assert gradient(abs(x + 1j), [x]) is None


def problem_of(margin, model, raw=()):
    reliability = ReliabilityModel(margin, 0.0, model, False, None)
    return reliability.functions(frozenset(raw))[0], reliability.snapshot()


@pytest.fixture
def wrong_rewrite(monkeypatch):
    @node_rewriter([pt.sin])
    def sine_to_tanh(graph, node):
        return [pt.tanh(*node.inputs)]

    monkeypatch.setattr(rewrites, "_rewriter", lambda tags: in2out(sine_to_tanh))


def test_a_wrong_rewrite_is_undone_in_values_and_gradients(wrong_rewrite):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("wave", pt.sin(x))
    functions, data = problem_of(2 - pt.sin(x), model, [x])
    points = np.linspace(-3, 3, 7)
    np.testing.assert_allclose(functions.margins.bind(data)(points)[0], 2 - np.sin(points))
    np.testing.assert_allclose(functions.limit_gradient.bind(data)(points)[0], -np.cos(points))
    value, slope = functions.density_gradient.bind(data)(points)
    np.testing.assert_allclose(value, stats.norm.logpdf(points) + np.sin(points))
    np.testing.assert_allclose(slope, np.cos(points) - points)
    assert [each.partition(" was")[0] for each in functions.warnings] == ["The limit state", "The log-density"]


def test_a_wrong_numpy_function_is_left_to_pytensor(monkeypatch):
    monkeypatch.setitem(elementwise._FUNCTIONS, "Sin", np.tanh)
    with pm.Model() as model:
        x = pm.Normal("x")
    functions, data = problem_of(2 - pt.sin(x), model)
    np.testing.assert_allclose(functions.margins.bind(data)(np.arange(3.0))[0], 2 - np.sin(np.arange(3)))
    assert "one point at a time" in functions.warnings[0]


def test_the_check_sees_past_a_solver_and_does_not_call_it(wrong_rewrite):
    calls = []

    @simulator
    def solver(x):
        calls.append(x)
        return x

    with pm.Model() as model:
        margin = 0.9 - pt.sin(solver(pm.Normal("x")))
        functions, data = problem_of(margin, model)
        assert functions.margins.fallback
        assert functions.margins.work(data, np.zeros(1)).calls > 1
        assert not calls
        result = SubsetSimulation(margin).run(random_seed=0, progressbar=False)
    assert len(calls) == result.n_evals


def test_what_rewrites_make_more_precise_is_no_mismatch():
    x = pt.dscalar("x")
    written = [pt.log(1 - 1 / (1 + pt.exp(-x))), pt.log(1 + pt.exp(-x)), pt.exp(-25 * x) * pt.exp(23 * x)]
    assert Batched([x], simplify(written)).check(written, [np.array([25.0, 30.0, 35.0, 40.0, 900.0])]) is None


def test_tails_keep_their_precision():
    x = pt.dscalar("x")
    pair = pt.stack([x, 0.5 * x])
    forms = [
        (pt.log(pt.exp(pair).sum()), 2000),
        (pt.log(pt.exp(x) + pt.exp(0.5 * x)), 2000),
        (pt.log(pt.special.softmax(pair, axis=0))[1], -1000),
        (pt.log(1 - pt.sigmoid(x)), -2000),
        (pt.log1p(-pt.sigmoid(x)), -2000),
        (pt.log(1 + pt.exp(x)), 2000),
        (pt.log(pt.erfc(x)), np.log(2) + stats.norm.logsf(2000 * 2**0.5)),
        (1 - pt.erf(x / 200), 2 * TAIL(10 * 2**0.5)),
        (pt.exp(x) * pt.exp(1 - x), np.e),
        (pt.exp(x**-6) - 1, 2000.0**-6),
    ]
    found = [Batched([x], simplify([form])).bind({})(np.array([2000.0]))[0][0] for form, _ in forms]
    np.testing.assert_allclose(found, [exact for _, exact in forms])
