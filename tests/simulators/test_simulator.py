"""Solvers as Ops: batching, the memo, gradients, errors, and users' own Ops."""

import functools

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from pytensor.compile.ops import wrap_py
from pytensor.gradient import NullTypeGradError
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.blockwise import Blockwise

from pymc_subset.simulators import (
    Session,
    SolverError,
    simulator,
    solver_outputs,
    solvers_in,
    wrap_black_boxes,
)

PYTHON = Mode("py", "fast_compile")


def batched(build, *ndims, mode=PYTHON):
    """Compile build(*one point) for inputs with a leading batch axis."""
    core = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in ndims]
    batch = [pt.tensor(dtype="float64", shape=(None,) * (ndim + 1)) for ndim in ndims]
    built = build(*core)
    outputs = wrap_black_boxes(built if isinstance(built, list) else [built])
    outputs = vectorize_graph(outputs, dict(zip(core, batch, strict=True)))
    return pytensor.function(batch, outputs if isinstance(built, list) else outputs[0], mode=mode)


def test_scalars_arrive_as_python_numbers_and_arrays_as_arrays():
    seen = []

    def solver(*inputs):
        seen.extend(inputs)
        return 1

    assert simulator(solver)(0.1, 3, np.arange(2.0), pt.constant(np.float32(2))).eval(mode=PYTHON) == 1.0
    assert [type(value) for value in seen] == [float, int, np.ndarray, float]
    assert seen[0] == 0.1


@pytest.mark.parametrize("vectorized", [False, True])
def test_array_inputs_outputs_and_constants(vectorized):
    solver = simulator(lambda x, k, c: x * np.asarray(k)[..., None] + c, vectorized=vectorized, shape=3)
    function = batched(lambda x, k: solver(x, k, np.arange(3.0)), 1, 0)
    x, k = np.arange(12.0).reshape(4, 3), np.arange(4.0)
    np.testing.assert_array_equal(function(x, k), x * k[:, None] + np.arange(3.0))
    assert function(x[:0], k[:0]).shape == (0, 3)


def test_a_batch_is_one_call_of_its_distinct_finite_points():
    calls = []
    solver = simulator(lambda x: calls.append(x.copy()) or 2 * x, vectorized=True)
    function = batched(solver, 0)
    assert not any(isinstance(node.op, Blockwise) for node in function.maker.fgraph.apply_nodes)
    values = function([1.0, np.nan, 1.0, np.inf, 0.0, -0.0])
    np.testing.assert_array_equal(values, [2, np.nan, 2, np.nan, 0, 0])
    np.testing.assert_array_equal(calls, [[1.0, 0.0]])


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.lists(st.integers(-5, 5), max_size=8), max_size=4))
def test_a_session_runs_and_counts_each_distinct_point_once(batches):
    calls = []
    solver = simulator(lambda x: calls.append(x) or x**2)
    function = batched(solver, 0)
    session = Session([solver], True)
    for batch in batches:
        with session.active():
            np.testing.assert_array_equal(function(np.array(batch, dtype=float)), np.square(batch))
    assert sorted(calls) == sorted({x for batch in batches for x in batch})
    assert session.n_calls == len(calls)


def test_a_solver_may_overwrite_its_inputs_and_reuse_its_output():
    buffer = np.zeros(2)

    def solver(x, constant):
        buffer[:] = x + constant
        x[:] = constant[:] = -1
        return buffer

    x = np.arange(6.0).reshape(3, 2)
    function = batched(lambda x: simulator(solver, shape=2)(x, np.ones(2)), 1)
    np.testing.assert_array_equal(function(x), np.arange(6.0).reshape(3, 2) + 1)


def test_only_counted_solvers_are_counted():
    counted, other = simulator(lambda x: x), simulator(lambda x: x)
    session = Session([counted], False)
    with session.active():
        batched(lambda x: counted(x) + other(x), 0)([1.0, 2.0])
    assert session.n_calls == 2


def test_replaying_forgives_rounding_but_never_calls():
    calls = []
    solver = simulator(lambda x: calls.append(x) or x[1])
    function = batched(solver, 1)
    x = np.random.default_rng(0).normal(size=(50, 2)) * [1e11, 1e-9]
    session = Session([solver], True)
    with session.active():
        function(x)
    with session.replaying():
        np.testing.assert_array_equal(function(x), x[:, 1])
        np.testing.assert_array_equal(function(np.nextafter(x, 0)), x[:, 1])
        assert np.isnan(function(x * [1, 1 + 1e-6])).all()
        assert np.isnan(function(-x)).all()
    assert len(calls) == session.n_calls == 50


def test_an_edited_input_file_is_seen_outside_a_run(tmp_path):
    deck = tmp_path / "deck.inp"
    solver = simulator(lambda x: float(deck.read_text()) * x)
    kept, compiled = solver(2.0), batched(solver, 0)
    for factor in (2, 3):
        deck.write_text(str(factor))
        assert solver(2.0).eval(mode=PYTHON) == kept.eval(mode=PYTHON) == pm.draw(kept, mode=PYTHON) == 2 * factor
        assert compiled([2.0]) == 2 * factor


def test_pm_sample_solves_each_point_once():
    calls = []
    with pytensor.config.change_flags(mode=PYTHON), pm.Model():
        response = pm.Deterministic("response", simulator(lambda x: calls.append(x) or x)(pm.Normal("x")))
        pm.Normal("y", response, 1, observed=3.0)
        options = {"tune": 5, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
        pm.sample(30, step=pm.Metropolis(), random_seed=0, **options)
    assert len(calls) == len(set(calls)) > 30


def test_compiling_and_asking_for_a_shape_do_not_run_the_solver():
    calls = []
    solver = simulator(lambda x: calls.append(x) or [x, x], shape=2)
    mode = Mode("py", "fast_run")
    pytensor.function([], solver(1.0), mode=mode)
    x, xs = pt.dscalar(), pt.dvector()
    assert vectorize_graph(solver(x), {x: xs}).shape.eval({xs: np.ones(3)}, mode=mode).tolist() == [3, 2]
    assert calls == []


@pytest.mark.parametrize("vectorized", [False, True])
def test_gradient_of_an_array_output(vectorized):
    def value(x, k, n):
        return np.asarray(k)[..., None] * x**2

    def jacobians(x, k, n):
        return 2 * np.asarray(k)[..., None, None] * x[..., None] * np.eye(2), x**2, None

    solver = simulator(value, grad=jacobians, shape=2, vectorized=vectorized)
    function = batched(lambda x, k: pt.grad(solver(x, k, 3.0) @ np.array([1.0, 3.0]), [x, k]), 1, 0)
    x, k = np.arange(6.0).reshape(3, 2), np.array([1.0, 2.0, 5.0])
    session = Session([solver], True)
    with session.active():
        by_x, by_k = function(x, k)
    np.testing.assert_allclose(by_x, 2 * k[:, None] * x * [1, 3])
    np.testing.assert_allclose(by_k, x**2 @ [1, 3])
    assert session.n_grad_calls == 3


@pytest.mark.parametrize("wrap", [lambda g: g, lambda g: (g,), list])
def test_gradient_of_one_input_needs_no_tuple(wrap):
    solver = simulator(lambda x: x @ x, grad=lambda x: wrap(2 * x))
    for x in (np.array([[3.0]]), np.array([[1.0, 2.0]])):
        np.testing.assert_array_equal(batched(lambda x: pt.grad(solver(x), x), 1)(x), 2 * x)


def test_gradient_after_vectorising_sums_over_a_shared_input():
    solver = simulator(lambda x, k: k * x, grad=lambda x, k: np.array([k, x]))
    x, k, xs = pt.dscalar(), pt.dscalar(), pt.dvector()
    total = vectorize_graph(solver(x, k), {x: xs}).sum()
    assert pt.grad(total, k).eval({xs: [1.0, 2.0], k: 5.0}, mode=PYTHON, on_unused_input="ignore") == 3


def test_no_gradient_is_the_usual_error():
    x = pt.dscalar()
    with pytest.raises(NullTypeGradError):
        pt.grad(simulator(abs)(x), x)


def fragile(x):
    if np.any(np.asarray(x) > 2):
        raise ArithmeticError("diverged")
    return x


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_exception_names_the_solver_and_the_inputs(vectorized):
    function = batched(simulator(fragile, vectorized=vectorized), 0)
    with (
        pytest.raises(SolverError, match=r"fragile .*\(2\.5\).*diverged") as caught,
        Session([], True).active(),
    ):
        function([1.0, 2.5, 0.0])
    assert isinstance(caught.value.__cause__, ArithmeticError)
    assert "Apply node" not in str(caught.value)


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_excused_exception_is_nan_at_its_point_only(vectorized):
    solver = simulator(fragile, vectorized=vectorized)
    function = batched(solver, 0)
    session = Session([solver], False)
    with session.active():
        for _ in range(2):
            np.testing.assert_array_equal(function([1.0, 2.5, 0.0]), [1, np.nan, 0])
    assert session.failures == [((2.5,), "ArithmeticError: diverged")]
    assert session.n_calls == 3


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_trouble_with_the_machine_is_never_nan(error):
    def solver(x):
        raise error

    with pytest.raises(error), Session([], False).active():
        batched(simulator(solver), 0)([1.0])


@pytest.mark.parametrize(
    ("returned", "options", "error", "message"),
    [
        (None, {}, TypeError, "return statement"),
        ("1.0", {}, TypeError, "real numbers"),
        (1j, {}, TypeError, "real numbers"),
        ([1, [2]], {}, TypeError, "real numbers"),
        (True, {}, TypeError, "Boolean"),
        ([1.0, 2.0], {}, ValueError, r"pass shape=\(2,\)"),
        (1.0, {"shape": 2}, ValueError, r"shape \(\)"),
        (1.0, {"vectorized": True}, ValueError, "first axis"),
    ],
)
def test_a_wrong_output_always_raises(returned, options, error, message):
    with pytest.raises(error, match=message), Session([], False).active():
        batched(simulator(lambda x: returned, **options), 0)([1.0, 2.0])


@pytest.mark.parametrize("returned", [1.0, (1.0,), (1.0, [1.0, 2.0])])
def test_a_wrong_gradient_always_raises(returned):
    solver = simulator(lambda x, y: x, grad=lambda x, y: returned)
    with pytest.raises(ValueError, match="The gradient of"), Session([], False).active():
        batched(lambda x: pt.grad(solver(x, x), x), 0)([1.0])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: simulator(3), "needs a function"),
        (lambda: simulator(abs, grad=True), "grad must"),
        (lambda: simulator(abs, executor=4), "executor must"),
        (lambda: simulator(abs, shape=(None,)), "shape must"),
        (lambda: simulator(abs, shape=-1), "positive"),
        (lambda: simulator(abs, journal=True), "journal must"),
        (lambda: simulator(abs, version="1"), "journal="),
        (lambda: simulator(abs, recheck=1e-3), "journal="),
        (lambda: simulator(abs, recheck=-1.0), "not negative"),
        (lambda: simulator(abs, recheck=None), "recheck must"),
        (lambda: simulator(abs)(), "at least one"),
        (lambda: simulator(fragile)(1.0, 2.0), "do not fit"),
        (lambda: simulator(abs)("mesh.inp"), "functools.partial"),
        (lambda: simulator(abs)(np.inf), "finite"),
    ],
)
def test_bad_arguments_are_refused_at_once(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


class Square(Op):
    itypes, otypes = [pt.dscalar], [pt.dscalar, pt.lscalar]

    def perform(self, node, inputs, outputs):
        outputs[0][0], outputs[1][0] = float(inputs[0]) ** 2, int(inputs[0])


def test_a_wrap_py_op_shares_its_memo_between_graphs():
    calls = []

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def own(x):
        calls.append(float(x))
        return float(x) + 1

    x = pt.dscalar()
    original = 2 * own(x)
    wrapped = wrap_black_boxes([original])
    assert wrap_black_boxes(wrapped) == wrapped
    assert solvers_in([original]) == []
    assert len(solver_outputs(wrapped)) == 1
    session = Session(solvers_in(wrapped), True)
    with session.active():
        np.testing.assert_array_equal(batched(own, 0)([1.0, 2.0]), [2, 3])
        np.testing.assert_array_equal(batched(lambda x: -own(x), 0)([2.0, 3.0]), [-3, -4])
        np.testing.assert_array_equal(batched(pt.vectorize(own, "()->()"), 1)([[3.0, 4.0]]), [[4, 5]])
    assert calls == [1, 2, 3, 4]
    assert session.n_calls == 4


def test_an_op_class_keeps_its_output_types():
    squares, floors = batched(Square(), 0)([1.5, np.nan])
    np.testing.assert_array_equal(squares, [2.25, np.nan])
    assert floors.dtype == np.int64
    assert floors[0] == 1


def test_an_op_of_unknown_length_remembers_it_for_invalid_batches():
    own = wrap_py(itypes=[pt.dscalar], otypes=[pt.dvector])(lambda x: np.full(3, x))
    function = batched(own, 0, mode=Mode("py", "fast_run"))
    assert function([1.0, np.nan]).shape == (2, 3)
    assert function([np.nan]).shape == (1, 3)


def test_solver_outputs_leave_out_gradients_and_solvers_in_looks_inside_scan():
    solver = simulator(np.sin, grad=np.cos)
    x = pt.dscalar()
    y = solver(x)
    assert solver_outputs([y, pt.grad(y, x)]) == [y]
    steps = pytensor.scan(solver, outputs_info=[x], n_steps=3, return_updates=False)
    assert solvers_in([steps]) == [solver]


def test_a_pickled_simulator_is_the_same_solver():
    solver = simulator(functools.partial(pow, exp=2))
    copy = cloudpickle.loads(cloudpickle.dumps(solver))
    assert copy == solver != simulator(functools.partial(pow, exp=2))
    assert copy(3.0).eval(mode=PYTHON) == 9


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_the_default_compiler_reaches_the_session():
    solver = simulator(fragile)
    own = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: 2 * x)
    session = Session([solver], False)
    with session.active():
        np.testing.assert_array_equal(batched(lambda x: own(solver(x)), 0, mode=None)([1.0, 3.0]), [2, np.nan])
    assert session.n_calls == 2


@pytest.mark.parametrize("grad", [None, lambda x: 2.0])
def test_pm_sample_finds_the_conjugate_posterior(grad):
    with pytensor.config.change_flags(mode=PYTHON), pm.Model():
        x = pm.Normal("x")
        pm.Normal("y", simulator(lambda x: 2 * x, grad=grad)(x), 1, observed=3.0)
        trace = pm.sample(400, tune=150, chains=1, random_seed=0, progressbar=False)
    assert ("diverging" in trace.sample_stats) == (grad is not None)
    # The posterior is Normal(1.2, 0.2 ** 0.5), and at least a quarter of the draws are effective.
    assert abs(float(trace.posterior["x"].mean()) - 1.2) < 4 * np.sqrt(0.2 / 100)
