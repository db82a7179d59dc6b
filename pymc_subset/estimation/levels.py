"""The level loop of Subset Simulation."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pymc_subset.kernels.target import Array, Mover, Stats


@dataclass(frozen=True)
class Start:
    """Draws from the whole density, for level 0.

    Attributes
    ----------
    position
        ``(chains, draws, dim)``.
    family
        ``(chains, draws)`` labels from 0. Draws of different families are independent.
    shared
        Whether another call for a start gives the same families again, with the same error, as the user's own
        posterior draws may. If not, starts are independent of each other.
    population
        More draws from the density, as rows, if there are any; a mass matrix is fitted to them.
    stats
        ``(chains, draws)`` statistics of the sampler that made the draws.
    subspace
        That of the `Target`, if the sampler has found one.
    """

    position: Array
    family: Array
    shared: bool = False
    population: Array | None = None
    stats: Stats = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    log_evidence: float | None = None
    subspace: Array | None = None

    @property
    def rows(self) -> Array:
        return self.position.reshape(-1, self.position.shape[-1])


def as_chains(rows: Array) -> Array:
    """Fold rows into up to four chains of equal length, as ArviZ's diagnostics want more than one."""
    chains = next(count for count in (4, 3, 2, 1) if len(rows) % count == 0)
    return rows.reshape(chains, len(rows) // chains, *rows.shape[1:])


def independent_start(rows: Array) -> Start:
    return Start(as_chains(rows), as_chains(np.arange(len(rows))))


@dataclass(frozen=True)
class Level:
    """The draws given ``value <= bound``, and the threshold that cuts the next level from them.

    ``position`` is ``(chains, draws, dim)``; ``value``, ``family`` and each of ``stats`` is ``(chains, draws)``.
    ``family`` is that of each draw's level-0 ancestor. After level 0, a chain's first draw is its seed.
    """

    position: Array
    value: Array
    family: Array
    stats: Stats
    bound: float
    threshold: float

    @property
    def survives(self) -> Array:
        return self.value <= self.threshold

    @property
    def probability(self) -> float:
        """The estimate of P(value <= threshold), given this level's domain."""
        return np.count_nonzero(self.survives) / self.value.size


Goal = Callable[[Array, float], float]
"""The lowest threshold worth setting, from a level's values and the probability of its domain."""


class Sizes(Protocol):
    """For levels that are sized as they come."""

    def draws_after(self, levels: Sequence[Level]) -> int: ...

    def can_extend(self, level: Level, draws: int) -> bool:
        """Whether the chains of a level that has stalled should go on for so many more draws."""


def climb(
    start: Start,
    value: Array,
    mover: Mover,
    goal: Goal,
    draws: int | Sizes,
    p0: float,
    rng: np.random.Generator,
    thresholds: Sequence[float] | None = None,
) -> Iterator[Level]:
    """Yield level after level, for as long as the caller wants more and the thresholds can fall.

    ``value`` is the limit state at the rows of ``start``. The last level of a stalled climb has its goal as its
    threshold and no survivors. ``thresholds`` fixes them beforehand, and the climb ends with the last.
    """
    position, family, value = start.position, start.family, value.reshape(start.family.shape)
    stats = {"accepted": np.ones(value.shape, bool)} | start.stats
    bound, probability = math.inf, 1.0
    length = max(2, round(1 / p0))
    levels: list[Level] = []
    while True:
        index = len(levels)
        if thresholds is None:
            threshold = next_threshold(value.ravel(), p0, goal(value, probability))
        else:
            threshold = thresholds[index]
        level = Level(position, value, family, stats, bound, threshold)
        survivors = np.flatnonzero(level.survives)
        if index and not (len(survivors) or isinstance(draws, int)) and draws.can_extend(level, len(value) * length):
            more, values, seen = _grow(mover, position[:, -1], value[:, -1], bound, length, rng)
            position, value = np.hstack([position, more[:, 1:]]), np.hstack([value, values[:, 1:]])
            stats = {name: np.hstack([each, seen[name][:, 1:]]) for name, each in stats.items()}
            family = np.repeat(family[:, :1], value.shape[1], axis=1)
            continue
        levels.append(level)
        yield level
        if not len(survivors) or (thresholds is not None and index + 1 == len(thresholds)):
            return
        bound, probability = threshold, probability * level.probability
        chains = math.ceil((draws if isinstance(draws, int) else draws.draws_after(levels)) / length)
        seeds = np.unravel_index(survivors[spread_evenly(len(survivors), chains, rng)], value.shape)
        family = np.repeat(family[seeds][:, None], length, axis=1)
        position, value, stats = _grow(mover, position[seeds], value[seeds], bound, length, rng)


def next_threshold(value: Array, p0: float, goal: float) -> float:
    """The threshold that about a share ``p0`` of the values lie under, but not one below ``goal``.

    It lies just under the first value that is left out. With independent draws that makes the share of
    survivors an unbiased factor, also if values tie. Where a stepped output would leave very few survivors, the
    tied step is kept instead. If all values tie, no threshold makes progress and the goal is returned.
    """
    wanted = min(max(1, round(p0 * len(value))), len(value) - 1)
    cut = float(np.partition(value, wanted)[wanted])
    if cut <= goal:
        return goal
    below, up_to = np.count_nonzero(value < cut), np.count_nonzero(value <= cut)
    if 4 * below < wanted and up_to < len(value) and (below == 0 or up_to < 0.9 * len(value)):
        return cut
    if below == 0 or below == np.count_nonzero(value <= goal):
        return goal
    return math.nextafter(cut, -math.inf)


def spread_evenly(available: int, wanted: int, rng: np.random.Generator) -> Array:
    """Indices that use each of ``available`` items equally often on average, and as evenly as can be."""
    return (np.arange(wanted) * available + rng.integers(available)) // wanted


def _grow(
    mover: Mover, seeds: Array, seed_values: Array, bound: float, length: int, rng: np.random.Generator
) -> tuple[Array, Array, Stats]:
    """Run one chain from each seed, all in lockstep, adapting between moves."""
    chains, dim = seeds.shape
    position, value = np.empty((chains, length, dim)), np.empty((chains, length))
    position[:, 0], value[:, 0] = seeds, seed_values
    stats: Stats = {"accepted": np.ones((chains, length), bool)}
    state = mover.begin(seeds, seed_values, rng)
    for draw in range(1, length):
        state, move = mover.step(state, bound, rng)
        mover.adapt(move)
        position[:, draw], value[:, draw] = state.position, state.value
        for name, statistic in move.items():
            if name not in stats:
                stats[name] = np.zeros((chains, length), np.asarray(statistic).dtype)
            stats[name][:, draw] = statistic
    return position, value, stats
