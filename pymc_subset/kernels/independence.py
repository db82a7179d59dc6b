"""Metropolis-Hastings moves to independent proposals, which can jump between modes."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pymc_subset.kernels.dynamics import at_rest
from pymc_subset.kernels.target import Array, State, Stats, Target, measure


class Approximation(Protocol):
    """A density of the informed coordinates, with tails at least as heavy as the target's."""

    def draw(self, count: int, rng: np.random.Generator) -> Array: ...

    def log_density(self, rows: Array) -> Array: ...


class IndependenceMover:
    """Proposes the informed coordinates from an approximation and the others from their own normals (Tierney 1994)."""

    def __init__(self, target: Target, approximation: Approximation) -> None:
        self._target, self._approximation = target, approximation

    def begin(self, position: Array, value: Array, rng: np.random.Generator) -> State:
        return at_rest(self._target, position, value)

    def step(self, state: State, bound: float, rng: np.random.Generator) -> tuple[State, Stats]:
        position = rng.standard_normal(state.position.shape)
        position[:, self._target.informed_columns] = self._approximation.draw(len(state), rng)
        end = at_rest(self._target, position)
        passed = self._log_weight(end) - self._log_weight(state) > -rng.standard_exponential(len(state))
        end.value = measure(self._target, position, passed)
        accepted = end.value <= bound
        return end.fall_back(accepted, state), {"accepted": accepted}

    def adapt(self, stats: Stats) -> None:
        pass

    def _log_weight(self, state: State) -> Array:
        columns = self._target.informed_columns
        others = np.square(np.delete(state.position, columns, axis=1)).sum(axis=1) / 2
        return state.log_density + others - self._approximation.log_density(state.position[:, columns])
