"""The parts of the kernels: integrators, hitting times, tuning, noise and settings."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from invariance import domain
from scipy import stats

from pymc_subset.kernels import tuning
from pymc_subset.kernels.dynamics import Leapfrog, Rotation, at_rest, energy
from pymc_subset.kernels.hitting import find_hit
from pymc_subset.kernels.metric import Metric, fit_metric
from pymc_subset.kernels.noise import standard_normal
from pymc_subset.kernels.settings import BBHMC, CWMH, RSHMC, AdaptiveCS
from pymc_subset.kernels.target import Target

quick = settings(max_examples=25, deadline=None, derandomize=True)
FLOWS = ["rotation", "rotation with data", "leapfrog"]


def in_flight(kind, seed, chains=20):
    rng = np.random.default_rng(seed)
    place = domain(
        {"rotation": "ring", "rotation with data": "with data"}.get(kind, "non-Gaussian"), kind == "leapfrog"
    )
    block = np.arange(2) if kind == "leapfrog" else place.target.informed
    population = place.draw(500, rng)
    metric = Metric() if block is None else fit_metric(population, block, "dense", place.target.normal_prior)
    dynamics = (Leapfrog if kind == "leapfrog" else Rotation)(place.target, metric)
    state = at_rest(place.target, place.draw(chains, rng))
    state.momentum = rng.standard_normal((chains, 2))
    return dynamics, state


@pytest.mark.parametrize("kind", FLOWS)
@quick
@given(seed=st.integers(0, 1000), step_size=st.floats(0.001, 0.1), steps=st.integers(1, 20))
def test_a_flight_retraces_itself(kind, seed, step_size, steps):
    dynamics, start = in_flight(kind, seed)
    end = dynamics.flow(start, step_size, steps)
    end.momentum *= -1
    back = dynamics.flow(end, step_size, steps)
    np.testing.assert_allclose(back.position, start.position, atol=1e-9)
    np.testing.assert_allclose(back.momentum, -start.momentum, atol=1e-9)


@pytest.mark.parametrize("kind", FLOWS)
def test_a_flight_preserves_volume(kind):
    dynamics, start = in_flight(kind, 0, 1)
    points = np.hstack([start.position, start.momentum]) + 1e-6 * np.vstack([np.eye(4), -np.eye(4)])
    state = at_rest(dynamics.target, points[:, :2])
    state.momentum = points[:, 2:]
    end = dynamics.flow(state, 0.1, 10)
    images = np.hstack([end.position, end.momentum])
    assert np.linalg.det((images[:4] - images[4:]) / 2e-6) == pytest.approx(1, abs=1e-6)


def test_rotation_keeps_the_energy():
    dynamics, start = in_flight("rotation", 0)
    end = dynamics.flow(start, 0.7, 3)
    np.testing.assert_allclose(end.position**2 + end.momentum**2, start.position**2 + start.momentum**2)


def test_the_energy_error_of_leapfrog_is_of_second_order():
    dynamics, start = in_flight("leapfrog", 0)
    coarse, fine = (np.abs(energy(dynamics.flow(start, 1 / n, n)) - energy(start)).mean() for n in (100, 200))
    assert coarse / fine == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("kind", FLOWS)
def test_each_chain_can_fly_its_own_number_of_steps(kind):
    dynamics, start = in_flight(kind, 0, 4)
    steps = np.array([3, 1, 7, 3])
    end = dynamics.flow(start, 0.05, steps)
    for row, count in enumerate(steps):
        np.testing.assert_allclose(end.position[row], dynamics.flow(start, 0.05, int(count)).position[row])


@pytest.mark.parametrize("newton", [False, True])
@pytest.mark.parametrize("on_the_wall", [False, True])
def test_a_hit_is_the_last_step_inside(newton, on_the_wall):
    rng, place = np.random.default_rng(0), domain("half-space", False)
    target, position = place.target, place.exact(300, rng)
    if on_the_wall:
        position += np.outer(target.limit_state(position) + 1e-15, [0.6, 0.8])
    dynamics, start = Rotation(target, Metric()), at_rest(target, position, target.limit_state(position))
    start.momentum = rng.standard_normal(position.shape)
    values = np.array([target.limit_state(dynamics.flow(start, 0.01, step).position) for step in range(65)])
    rows = np.flatnonzero(values[-1] > 0)
    with np.errstate(all="ignore"):
        hit = find_hit(dynamics, start.take(rows), values[-1, rows], 0.01, 64, 0.0, newton)
    np.testing.assert_array_equal(hit.step, (values[:, rows] > 0).argmax(axis=0) - 1)


def watched(target):
    seen = []
    return replace(target, limit_state=lambda x: seen.append(x.copy()) or target.limit_state(x)), seen


@pytest.mark.parametrize("leapfrog", [False, True])
@pytest.mark.parametrize("kernel", [RSHMC(), CWMH(), AdaptiveCS()], ids=repr)
def test_a_move_costs_at_most_one_call_and_tuning_none(kernel, leapfrog):
    rng, place = np.random.default_rng(0), domain("wavy", leapfrog)
    (target, seen), seeds = watched(place.target), place.exact(100, rng)
    mover = kernel._mover(target, place.draw(500, rng))
    state = mover.begin(seeds, place.target.limit_state(seeds), rng)
    assert not seen
    for _ in range(5):
        state, move = mover.step(state, 0.0, rng)
        mover.adapt(move)
    points = np.concatenate([seeds, *seen])
    assert len(seen) == 5
    assert len(np.unique(points, axis=0)) == len(points) <= 600


def test_only_chains_that_leave_pay_for_the_search():
    rng, place = np.random.default_rng(0), domain("half-space", False)
    (target, seen), seeds = watched(place.target), place.exact(100, rng)
    mover = BBHMC(hit="secant", trajectory_time=0.2)._mover(target, seeds)
    _, move = mover.step(mover.begin(seeds, place.target.limit_state(seeds), rng), 0.0, rng)
    assert 0 < move["bounces"].sum() < 50
    assert len(seen[0]) == 100
    assert max(map(len, seen[1:])) <= move["bounces"].sum()


def test_a_divergence_is_a_rejection_and_a_statistic():
    rng, place = np.random.default_rng(0), domain("non-Gaussian", True)
    seeds = place.exact(200, rng)
    mover = RSHMC(step_size=0.8, trajectory_time=4.0, adapt=False)._mover(place.target, place.draw(500, rng))
    state, move = mover.step(mover.begin(seeds, place.target.limit_state(seeds), rng), 1e9, rng)
    assert move["diverging"].any()
    assert move["accepted"].any()
    np.testing.assert_array_equal(state.position[move["diverging"]], seeds[move["diverging"]])
    assert np.isfinite(state.position).all()


@pytest.mark.parametrize("scale", [0.1, 1.0, 30.0])
def test_the_u_turns_of_a_normal_give_its_period(scale):
    rng = np.random.default_rng(0)
    target = Target(50, np.sum, density_gradient=lambda x: (-0.5 * (x**2).sum(axis=1) / scale**2, -x / scale**2))
    state = at_rest(target, scale * rng.standard_normal((200, 50)))
    period = tuning.mean_period(Leapfrog(target, Metric()), state, 0.05 * scale, rng)
    assert period == pytest.approx(2 * np.pi * scale, rel=0.1)


@quick
@given(rates=st.lists(st.floats(0, 1), min_size=1, max_size=30), period=st.floats(0.1, 100))
def test_the_trajectory_time_stays_within_a_quarter_period(rates, period):
    clock = tuning.TrajectoryTime(period / 8, period, (0.3, 0.5))
    for rate in rates:
        before = clock.time
        clock.update(rate)
        assert 0 < clock.time <= period / 4 * (1 + 1e-12)
        assert clock.time <= before * (1 + 1e-12) if rate <= 0.5 else clock.time >= before * (1 - 1e-12)


@pytest.mark.parametrize("shape", [(2001, 1001), (500_000, 3)])
def test_the_noise_is_independent_and_normal(shape):
    draws = standard_normal(np.random.default_rng(0), shape)
    flat, error = draws.ravel(), draws.size**-0.5
    assert draws.shape == shape
    assert stats.kstest(flat, "norm").pvalue > 1e-3
    for cut in (3, 4):
        expected = 2 * stats.norm.sf(cut) * flat.size
        assert abs((np.abs(flat) > cut).sum() - expected) < 4 * expected**0.5
    for lag in (1, 2, 4096, 8192):
        assert abs(np.corrcoef(flat[lag:] ** 2, flat[:-lag] ** 2)[0, 1]) < 4 * error


@pytest.mark.parametrize(
    "kernel, name, value",
    [
        (RSHMC, "trajectory_time", 0),
        (RSHMC, "persistence", 1.0),
        (RSHMC, "step_size", "small"),
        (RSHMC, "adapt", "yes"),
        (RSHMC, "mass_matrix", [[1, 2], [2, 1]]),
        (BBHMC, "hit", "bisection"),
        (BBHMC, "reversible", None),
        (CWMH, "width", -1),
        (AdaptiveCS, "target_accept", 44),
    ],
)
def test_a_bad_setting_is_named(kernel, name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        kernel(**{name: value})


def test_settings_are_immutable_values():
    kernel = BBHMC(hit="secant", mass_matrix=np.array([1.0, 2.0]))
    assert repr(kernel) == "BBHMC(mass_matrix=(1.0, 2.0), hit='secant')"
    assert kernel in {BBHMC(hit="secant", mass_matrix=[1, 2])}
    with pytest.raises(FrozenInstanceError):
        kernel.hit = "newton"
