"""A parsed event fails exactly where its Boolean is true."""

import functools
import operator

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from pytensor.compile.ops import wrap_py
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise
from scipy import stats

from pymc_subset.events import component_scales, k_out_of_n, parse_event
from pymc_subset.simulators import simulator

PLAIN = Mode("py", None)
REWRITTEN = Mode("py", "fast_run").excluding("fusion")
x = pt.tensor("x", shape=(6,))
grid, whole = x.reshape((2, 3)), x.astype("int64")
a, b, c = x[0], x[1], x[2]
MASK = np.array([True, False, True, True, False, False])
# Whole numbers, so that every comparison meets its ties.
POINTS = np.random.default_rng(0).integers(-2, 3, size=(300, 6)).astype(float)


def over_points(outputs, mode=PLAIN):
    batch = pt.tensor(shape=(None, 6))
    return pytensor.function([batch], vectorize_graph(outputs, {x: batch}), mode=mode)


def assert_equivalent(boolean, mode=PLAIN):
    event = parse_event(boolean)
    scales = 10.0 ** np.random.default_rng(1).uniform(-20, 20, len(event.names))
    truth, state, margins = over_points([boolean, event.combine(event.margins / scales), event.margins], mode)(POINTS)
    np.testing.assert_array_equal(state <= 0, truth.reshape(-1))
    assert margins.shape[1] == len(set(event.names)) == len(event.names)
    return truth


EVENTS = {
    "strict": a > 1,
    "weak": a >= 1,
    "strict, shifted": a + 1 < 2,
    "negated atom": ~(pt.maximum(a, 0) <= 0),
    "integers": (whole[0] > 1) | (whole[1] <= -2),
    "equal": pt.eq(whole[0], 1),
    "unequal": pt.neq(whole[0], 1.0) & ~pt.neq(whole[1], whole[2]),
    "de Morgan": ~((a > 0) & ((b < 0) | ~(c >= 1))),
    "xor": (a > 0) ^ (b > 0),
    "equal Booleans": pt.eq(a > 0, b > 0),
    "pm.math": pm.math.or_(pm.math.and_(a > 0, b > 0), c > 1),
    "any": (x > 1).any(),
    "all": (x > -2).all(),
    "axes": (grid >= 0).all(axis=0).any(),
    "transposed": (grid.T > 0).any(axis=1, keepdims=True).all(),
    "broadcast": ((grid > 0) & (x[:3] < 1)).any(),
    "stack": pt.stack([a > 1, b < -1, c > a]).any(),
    "join": pt.concatenate([x[:2] > 0, x[3:] < 1]).all(),
    "index": (x > 0)[4],
    "one element": (x > 0)[4:5],
    "slice": (grid > 0)[1, ::-2].all(),
    "fancy index": (grid > 0)[:, [2, 0, 0]].all(axis=1).any(),
    "mask": ((x > 1) & MASK).any(),
    "mask as index": (x > 1)[MASK].any(),
    "mask in switch": pt.switch(MASK, x > 0, np.array(True)).all(),
    "switch": pt.switch(a > 0, b > 0, c > 0),
    "switch of numbers": pt.switch(a > 0, b, c) > 0,
    "product": (a > 0) * (b > 0),
    "prod": (x > -2).prod() > 0,
    "max": (x > 1).max(),
    "plus is or": (a > 0) + (b > 0),
    "sum": (x > 0).sum() >= 3,
    "sum, strict": (x > 0).sum() > 3,
    "sum, below": (x > 0).sum() < 2,
    "sum, equal": pt.eq((x > 0).sum(), 2),
    "sum, parity": pt.eq((x > 0).sum() % 2, 1),
    "sum, all but one": (x >= 0).sum() >= x.shape[0] - 1,
    "sums of rows": ((grid > 0).sum(axis=1) >= 2).any(),
    "mean": (x > 0).mean() >= 0.5,
    "python sum": sum([a > 0, b > 0, c > 0]) >= 2,
    "difference": (a > 0).astype(int) - (b > 0) > 0,
    "indicators": pt.switch(x > 0, 1.0, 0.0).sum() > 2.5,
    "count against a number": (x > 0).sum() > a + 2,
    "k out of n": k_out_of_n(3, x > 0),
    "k out of a list": k_out_of_n(2, [a > 0, (b > 0) & (c > 0), x[3:] < 0]),
    "not k out of n": ~k_out_of_n(2, grid > 0),
    "long k out of n": k_out_of_n(70, x[:, None] > np.linspace(-2, 2, 21)),
}


@pytest.mark.parametrize("name", EVENTS)
def test_the_limit_state_fails_exactly_where_the_event_holds(name):
    assert 0 < assert_equivalent(EVENTS[name]).mean() < 1


@pytest.mark.parametrize("name", ["strict", "strict, shifted", "negated atom", "integers", "sum, equal"])
def test_ties_survive_rewrites(name):
    assert_equivalent(EVENTS[name], REWRITTEN)


comparisons = st.builds(
    lambda compare, index, level: compare(x[index], level),
    st.sampled_from([operator.lt, operator.le, operator.gt, operator.ge]),
    st.integers(0, 5),
    st.integers(-1, 1),
)
formulas = st.recursive(
    comparisons,
    lambda parts: (
        st.builds(operator.invert, parts)
        | st.builds(
            lambda f, p, q: f(p, q),
            st.sampled_from([operator.and_, operator.or_, operator.xor]),
            parts,
            parts,
        )
        | st.builds(k_out_of_n, st.integers(1, 3), st.lists(parts, min_size=3, max_size=4))
    ),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(formulas)
def test_random_formulas(formula):
    assert_equivalent(formula)


def test_one_comparison_is_its_plain_margin():
    for boolean in (a >= b, a > b):
        event = parse_event(boolean)
        assert event.combine(event.margins).eval({x: [0.1, 0.7, 0, 0, 0, 0]}, mode=PLAIN) == 0.7 - 0.1


@pytest.mark.parametrize("k", [1, 3, 6])
def test_gates_have_the_gradient_of_the_deciding_component_and_no_python_loop(k):
    event = parse_event(k_out_of_n(k, x <= 0))
    state = event.combine(event.margins)
    points = np.random.default_rng(0).normal(size=(20, 6))
    function = over_points([state, pt.grad(state, x)], REWRITTEN)
    values, gradients = function(points)
    np.testing.assert_array_equal(values, np.sort(points)[:, k - 1])
    np.testing.assert_array_equal(gradients, points == values[:, None])
    assert not [node for node in function.maker.fgraph.apply_nodes if isinstance(node.op, Blockwise)]


@pytest.mark.parametrize("name", ["any", "all", "axes", "k out of n"])
def test_a_nan_component_gives_nan(name):
    event = parse_event(EVENTS[name])
    assert np.isnan(event.combine(event.margins).eval({x: [5, 5, np.nan, 5, -5, 5]}, mode=PLAIN))


def test_a_deep_event_is_read_without_recursion():
    comparisons = [x[level % 6] > level / 100 for level in range(5000)]
    assert len(parse_event(~functools.reduce(operator.or_, comparisons)).names) == 5000
    with pytest.raises(ValueError, match="in turn 1,200 deep, and the limit is 1,000"):
        parse_event(functools.reduce(lambda event, i: (event | comparisons[i]) & comparisons[-i], range(1, 601), a > 0))


def test_names():
    def frame(load):
        return [load, load]

    with pm.Model(coords={"storey": range(3)}):
        drift, stress = pm.Normal("drift", dims="storey"), pm.Normal("stress")
        failed = pm.Deterministic("failed", (stress > 250) | (abs(drift[1:]) > 0.1).any())
        other = ~(2 * (stress - 1) < drift[0]) & (simulator(frame, shape=2)(stress)[1] <= drift.sum())
    assert parse_event(failed).names == ["stress > 250", "abs(drift[1]) > 0.1", "abs(drift[2]) > 0.1"]
    assert parse_event(other).names == ["2 * (stress - 1) >= drift[0]", "frame(stress)[1] <= sum(drift)"]
    assert parse_event(stress) is None


def test_named_dims_keep_the_models_own_variables():
    with pm.Model(coords={"row": range(2), "column": range(3)}):
        load = pmd.Normal("load", dims=("row", "column"))
        limit = pmd.Data("limit", np.array([0.0, 1.0, 2.0]), dims="column")
        failed = pmd.Deterministic("failed", ((load > limit).sum("column") >= 2).any("row"))
    event = parse_event(failed)
    assert load in ancestors([event.margins])
    assert event.names[5] in ("load[1, 2] > limit[2]", "limit[2] < load[1, 2]")
    state = pytensor.function([load], event.combine(event.margins), mode=REWRITTEN)
    for point in POINTS.reshape(-1, 2, 3):
        assert (state(point) <= 0) == ((point > [0, 1, 2]).sum(axis=1) >= 2).any()


def test_new_limits_are_seen_but_a_new_mask_or_length_is_refused():
    limit, mask = pytensor.shared(np.zeros(6)), pytensor.shared(MASK)
    event = parse_event(((x > limit) & mask).any())
    function = over_points([event.combine(event.margins)], REWRITTEN)
    limit.set_value(np.ones(6))
    np.testing.assert_array_equal(function(POINTS)[0] <= 0, (POINTS[:, MASK] > 1).any(axis=1))
    mask.set_value(~MASK)
    with pytest.raises(ValueError, match="Create the SubsetSimulation again"):
        function(POINTS)

    function = over_points([parse_event((a > limit).any()).margins], REWRITTEN)
    limit.set_value(np.ones(7))
    with pytest.raises((AssertionError, ValueError)):
        function(POINTS)


@pytest.mark.parametrize(
    ("boolean", "message"),
    [
        (x > 0, r"\.any\(\)"),
        ((a > np.arange(10**6)).any(), "over 200,000 components"),
        (pt.isnan(a) | (b > 0), "no margin"),
        (a.astype(bool), "no margin"),
        (x.any(), "no margin"),
        (wrap_py([pt.dscalar], [pt.scalar(dtype="bool").type])(bool)(a), "no margin"),
        (pt.scalar(dtype="bool"), "no margin"),
        (pt.eq(a, 1), "equality"),
        ((x > 0)[whole[0]], "random index"),
        (((x > 0) * np.arange(6)).sum() > 4, "unequal weights"),
        ((a > 0) + (b > 0) >= 2, "k_out_of_n"),
        (pt.constant(1.0) > 0, "whatever"),
        ((a > 0).astype("float64"), "Pass the Boolean"),
    ],
)
def test_refusals(boolean, message):
    with pytest.raises(ValueError, match=message):
        parse_event(boolean)


@pytest.mark.parametrize(("k", "events"), [(0, x > 0), (7, x > 0), (1.5, x > 0), (2, x), (1, [])])
def test_k_out_of_n_refuses_bad_arguments(k, events):
    with pytest.raises((TypeError, ValueError), match=r"k must|Boolean"):
        k_out_of_n(k, events)


def test_equally_likely_components_stay_comparable_at_every_level():
    # Each margin is `unit * (variable - its 1e-6 quantile)`.
    variables = [stats.norm(), stats.t(4), stats.lognorm(1.0), stats.gumbel_l(), stats.uniform()]
    units = np.array([1e9, 1e-3, 1.0, 50.0, 1e-6])
    limits = np.array([variable.ppf(1e-6) for variable in variables])
    rng = np.random.default_rng(0)
    draws = np.column_stack([variable.rvs(1000, random_state=rng) for variable in variables])
    scales = component_scales(units * (draws - limits))
    at_one = np.array([variable.cdf(z) for variable, z in zip(variables, limits + scales / units, strict=True)])
    # The fifth of 1,000 order statistics has a c.o.v. of 0.45 in probability.
    assert np.all(np.abs(np.log(at_one / 0.005)) < 4 * 0.45)


def test_scales_are_positive_and_finite_for_any_margin():
    normal = np.random.default_rng(0).normal(size=1000)
    columns = [
        4 + normal,
        normal,
        -4 + normal,
        np.round(5 + normal),
        np.where(normal > 0, np.inf, 1 - normal),
    ]
    columns += [np.full(1000, value) for value in (3.0, 0.0, -1.0, 1e-150, np.inf, np.nan)]
    scales = component_scales(np.column_stack(columns))
    assert np.all((scales > 1e-3) & (scales < 10))
    assert component_scales(normal[:, None]).tolist() == [1]


def test_a_constant_margin_does_not_hide_the_others_behind_a_tie():
    margins = np.column_stack([np.random.default_rng(0).normal(4, size=1000), np.full(1000, 1e-3)])
    scaled = margins / component_scales(margins)
    assert np.mean(scaled[:, 0] < scaled[:, 1]) > 0.49
