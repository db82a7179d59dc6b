"""Several moves for each draw, where one is too little."""

from __future__ import annotations

import math

import numpy as np

from pymc_subset.kernels.metric import FEW_COORDINATES, robust_spread
from pymc_subset.kernels.target import Array, Mover, State, Stats, Target


class RepeatingMover:
    """Repeats a move until the slowest informed coordinate makes headway.

    A posterior changes its shape from level to level: a mean widens as a scatter grows, say. Chains that lag behind
    that give too low a probability, while their acceptance rate looks healthy. The headway of a move is half its mean
    square jump over the seeds' variance, so that a chain forgets its seed when its headway sums to about 1.
    """

    def __init__(self, mover: Mover, target: Target, most: int) -> None:
        informed = np.arange(target.dim) if target.dim <= FEW_COORDINATES else target.informed_columns
        self._mover, self._informed, self._most = mover, informed, most
        # Among many coordinates, the slowest is mostly the unluckiest.
        self._wanted = 0.4 if len(informed) <= FEW_COORDINATES else 0.025
        if target.subspace is not None:
            self._wanted = 1.0  # Without a gradient they walk at random, and no coordinate shows the slowest direction.
        self._repeats = 1

    def begin(self, position: Array, value: Array, rng: np.random.Generator) -> State:
        self._spread = robust_spread(position[:, self._informed])
        self._headway, self._moves = np.zeros(len(self._informed)), 0.0
        return self._mover.begin(position, value, rng)

    def step(self, state: State, bound: float, rng: np.random.Generator) -> tuple[State, Stats]:
        accepted = np.zeros(len(state), bool)
        for _ in range(self._repeats):
            before = state.position[:, self._informed]
            state, stats = self._mover.step(state, bound, rng)
            self._mover.adapt(stats)
            accepted |= stats["accepted"]
            jumps = np.square((state.position[:, self._informed] - before) / self._spread)
            self._headway += np.minimum(jumps, 6).mean(axis=0) / 2
            self._moves += 1
        return state, stats | {"accepted": accepted, "moves": self._repeats}

    def adapt(self, stats: Stats) -> None:
        slowest = max(float(self._headway.min()) / self._moves, 1e-9)
        self._repeats = min(math.ceil(self._wanted / slowest), self._most)
