"""The two ways to follow a Hamiltonian trajectory: exact rotation and leapfrog.

Both are reversible and preserve volume, which is all that the walls and the Metropolis test rely on.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_subset.kernels.metric import Metric
from pymc_subset.kernels.target import Array, State, Target


class Dynamics(Protocol):
    @property
    def target(self) -> Target: ...

    @property
    def metric(self) -> Metric: ...

    def flow(self, state: State, step_size: float, steps: int | Array) -> State:
        """The state after ``steps`` steps (one number, or one a chain), in new arrays and without a value."""


def at_rest(target: Target, position: Array, value: Array | None = None) -> State:
    """A state with the density, and its gradient, that the target's dynamics need."""
    state = State(position, value)
    if target.density_gradient is not None:
        state.log_density, state.gradient = target.density_gradient(position)
    elif target.log_density is not None:
        state.log_density = target.log_density(position)
    return state


def energy(state: State) -> Array:
    """The Hamiltonian; infinite where a trajectory broke down."""
    total = 0.5 * np.einsum("ij,ij->i", state.momentum, state.momentum) - state.log_density
    return np.where(np.isnan(total), np.inf, total)


@dataclass(frozen=True)
class Rotation:
    """The exact flow of the standard normal part of the density.

    For a standard normal target that is all, and energy is conserved. Otherwise the rest of the density
    exerts no force and is left to the Metropolis test: informed coordinates with a normal prior turn at the
    frequencies that the metric gives them, and those without one fly straight, as a random walk.
    """

    target: Target
    metric: Metric
    tracks_momentum: bool = True

    @property
    def period(self) -> float:
        """The shortest period of any coordinate."""
        block, spread = self.metric.block, self.metric.spread
        if block is None or spread is None:
            return 2 * np.pi
        fastest = max(float(len(block) < self.target.dim), spread.max() if self.target.normal_prior else 0.0)
        return 2 * np.pi / fastest if fastest else np.inf

    def flow(self, state: State, step_size: float, steps: int | Array) -> State:
        time = step_size * (steps if isinstance(steps, int) else steps[:, None])
        position, momentum = self._turn(state.position, state.momentum, time)
        block, spread, basis = self.metric.block, self.metric.spread, self.metric.basis
        if block is not None and spread is not None:
            start, push = state.position[:, block], state.momentum[:, block]
            if self.target.normal_prior:
                end, push = self._turn(start if basis is None else start @ basis, push, time * spread)
                position[:, block] = end if basis is None else end @ basis.T
            else:
                position[:, block] = start + time * self.metric.velocity(state.momentum)[:, block]
            if momentum is not None:
                momentum[:, block] = push
        density = self.target.log_density
        return State(position, None, momentum, None if density is None else density(position))

    def _turn(self, position: Array, momentum: Array, angle: float | Array) -> tuple[Array, Array | None]:
        cos, sin = np.cos(angle), np.sin(angle)
        turned = position * cos
        turned += momentum * sin
        return turned, (momentum * cos - position * sin if self.tracks_momentum else None)


@dataclass(frozen=True)
class Leapfrog:
    """Leapfrog steps on the target's log-density. They never evaluate the limit state."""

    target: Target
    metric: Metric

    def flow(self, state: State, step_size: float, steps: int | Array) -> State:
        if isinstance(steps, int):
            return self._integrate(state, step_size, steps)
        # Chains drop out of the batch as they arrive, so none is carried past its own end.
        end = state.take(np.arange(len(state)))
        end.value, done = None, 0
        for stop in np.unique(steps[steps > 0]):
            rows = np.flatnonzero(steps >= stop)
            end.put(rows, self._integrate(end.take(rows), step_size, int(stop) - done))
            done = int(stop)
        return end

    def _integrate(self, state: State, step_size: float, steps: int) -> State:
        evaluate, metric = self.target.density_gradient, self.metric
        assert evaluate is not None
        position = state.position
        momentum = state.momentum + 0.5 * step_size * metric.force(state.gradient)
        for left in range(steps, 0, -1):
            shift = step_size * metric.velocity(momentum)
            if self.target.discrete is not None:
                shift[:, self.target.discrete] = 0
            position = position + shift
            log_density, gradient = evaluate(position)
            momentum += (step_size if left > 1 else 0.5 * step_size) * metric.force(gradient)
        return State(position, None, momentum, log_density, gradient)
