"""Tuning of the trajectory time, the step size and the period. None of it calls the limit state."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_subset.kernels.dynamics import Leapfrog, energy
from pymc_subset.kernels.target import Array, State

# High, since a rejection wastes one of the few draws of a level, while leapfrog steps cost no limit-state call.
ENERGY_ACCEPTANCE = 0.93
_MOVES_PER_UPDATE = 20
_U_TURN_STEPS = 100
_DIVERGENCE = 1000.0


class PooledRate:
    """An acceptance rate, gathered over chains and, where they are few, over several moves."""

    def __init__(self) -> None:
        self._hits, self._trials = 0.0, 0

    def add(self, hits: float, trials: int) -> float | None:
        """The rate once enough moves are in, and None until then."""
        self._hits += hits
        self._trials += trials
        if self._trials < _MOVES_PER_UPDATE:
            return None
        rate = self._hits / self._trials
        self._hits, self._trials = 0.0, 0
        return rate


@dataclass
class TrajectoryTime:
    """The paper's rule: keep the acceptance rate in a window, and the time within a quarter period."""

    time: float
    period: float
    window: tuple[float, float]

    def update(self, rate: float) -> None:
        low, high = self.window
        factor = math.exp((rate - min(max(rate, low), high)) / 2)
        # The paper's factor is never below 0.86, too slow for a domain that narrows tenfold a level.
        factor *= math.sqrt(min(1.0, 0.15 + rate / (0.6 * low)))
        if factor == 1:
            return
        if math.isinf(self.period):
            self.time *= factor**2
            return
        angle = min(2 * math.pi * self.time / self.period, math.pi / 2)
        self.time = self.period / (2 * math.pi) * math.asin(min(1.0, math.sin(angle) * factor))


def metropolis_probability(energy_error: Array) -> Array:
    return np.exp(-np.maximum(energy_error, 0))


def next_step_size(step_size: float, acceptance: float, wanted: float) -> float:
    return step_size * math.exp(min(max(1.5 * (acceptance - wanted), -0.7), 0.2))


def integration_error(leapfrog: Leapfrog, start: State, end: State, step_size: float, diverging: Array) -> Array:
    """The part of the energy error that smaller steps are sure to remove.

    It is the difference of the squared forces at the two ends. For a normal density that is the whole error, and
    unlike the whole it does not see where the density jumps.
    """
    first, last = (np.square(leapfrog.metric.force(each.gradient)).sum(axis=1) for each in (start, end))
    return np.where(diverging, np.inf, np.nan_to_num(step_size**2 / 8 * (last - first)))


def diverged(start: State, end: State, error: Array) -> Array:
    """The flights that broke down. One that only left the support has an infinite error, but an ordinary momentum."""
    gain = (np.square(end.momentum) - np.square(start.momentum)).sum(axis=1)
    return (error > _DIVERGENCE) & ~(np.isinf(error) & (gain < _DIVERGENCE))


def find_step_size(
    leapfrog: Leapfrog, state: State, step_size: float, wanted: float, rng: np.random.Generator
) -> float:
    """Halve or double ``step_size`` to the largest at which short trial flights keep their energy."""
    state = replace(state, momentum=rng.standard_normal(state.position.shape))
    before = energy(state)

    def holds(size: float) -> bool:
        end = leapfrog.flow(state, size, 3)
        after = energy(end)
        if leapfrog.target.has_jumps:
            after = before + integration_error(leapfrog, state, end, size, diverged(state, end, after - before))
        # Flights into a region of zero density say nothing of accuracy, unless most of them end there.
        finite = np.isfinite(after)
        if finite.mean() < 0.5:
            return False
        return bool(metropolis_probability(after - before)[finite].mean() >= wanted)

    grow = holds(step_size)
    for _ in range(4 if grow else 60):
        trial = step_size * (2 if grow else 0.5)
        if holds(trial) != grow:
            return step_size if grow else trial
        step_size = trial
    return step_size


def mean_period(leapfrog: Leapfrog, state: State, step_size: float, rng: np.random.Generator) -> float:
    """Twice the time after which trajectories that grow both ways from each chain make their U-turn.

    That is when the mean square distance between their two ends peaks. The paper waits for each trajectory's own
    first turn, but in a curved valley that is a quick swing across it, and the moves along it come out too short.
    Heavy tails may never turn, so the steps are capped, and the longest tenth of the distances are cut short.
    """
    count = len(state)
    ends = state.take(np.tile(np.arange(count), 2))
    momentum = rng.standard_normal(state.position.shape)
    if leapfrog.target.discrete is not None:
        momentum[:, leapfrog.target.discrete] = 0
    ends.momentum = np.concatenate([momentum, -momentum])
    span, peak, turn = np.zeros_like(momentum), 0.0, 1
    for step in range(1, _U_TURN_STEPS + 1):
        previous = ends.momentum
        ends = leapfrog.flow(ends, step_size, 1)
        travelled = previous + ends.momentum
        span += travelled[:count] - travelled[count:]
        squares = np.einsum("ij,ij->i", span, span)
        squares = np.sort(np.where(np.isfinite(squares), squares, 0.0))
        distance = np.minimum(squares, squares[int(0.9 * count)]).mean()
        if distance > peak:
            peak, turn = distance, step
        elif distance < 0.9 * peak:
            break
    return 4 * step_size * turn
