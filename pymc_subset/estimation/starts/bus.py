"""Level 0 by Bayesian updating with structural reliability methods (BUS).

With U uniform, prior draws for which ``log U - log L(x) <= b`` follow the posterior once ``-b`` is at least the
largest log-likelihood (Straub and Papaioannou 2015). That event is rare, so the levels find it; the largest
log-likelihood is learnt on the way (Betz, Papaioannou, Beck and Straub 2018). No gradient is needed, and several
modes keep their weights.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_subset.estimation.levels import Level, Start, climb, independent_start
from pymc_subset.estimation.starts.chains import MOST_CHAINS, Chains, decorrelate
from pymc_subset.estimation.starts.informed_subspace import InformedSubspace
from pymc_subset.estimation.starts.mcmc import ChainStart
from pymc_subset.estimation.variance import effective_families
from pymc_subset.kernels.hmc import HamiltonianMover, Schedule
from pymc_subset.kernels.metric import choose_metric
from pymc_subset.kernels.target import Array, State, Stats, Target
from pymc_subset.kernels.walls import Reject
from pymc_subset.numerics.rows import thinned

_P0 = 0.1
_MAX_LEVELS = 300
_MAX_PRIOR_BATCHES = 200
_MIN_DRAWS = 200
_ENOUGH_FAMILIES = 30
# Long chains fit their moves to their own draws so many times, as those widen.
_WIDENINGS, _MOVES_A_WIDENING = 3, 30


class UnreachablePosterior(ValueError):
    """BUS could not get from the prior to the posterior."""


class _BusMover:
    """Moves in the BUS domain. A position is x and then log L(x); a value is ``log U - log L(x)``.

    U given x is uniform up to a known bound, so it is redrawn at no cost around each rotation of x.
    """

    def __init__(self, log_likelihood: Callable[[Array], Array], dim: int, has_jumps: bool) -> None:
        self.population, self._has_jumps = np.empty((0, dim + 1)), has_jumps
        self.subspace = InformedSubspace(log_likelihood, dim)
        self._target = Target(
            dim, lambda x: self._log_u - log_likelihood(x), informed=np.arange(dim), normal_prior=True
        )
        self._log_u, self._time = np.empty(0), math.pi / 4

    def begin(self, position: Array, value: Array, rng: np.random.Generator) -> State:
        if not self._has_jumps:
            self.subspace.update(position[:, :-1], position[:, -1])
        shaped = replace(self._target, log_density=self._target.limit_state, subspace=self.subspace.basis)
        metric = choose_metric(shaped, self.population)
        self._inner = HamiltonianMover(self._target, metric, Reject(), Schedule((0.3, 0.5), time=self._time))
        self._inner.clock.time = min(self._time, self._inner.clock.period / 4)
        return State(position, value)

    def step(self, state: State, bound: float, rng: np.random.Generator) -> tuple[State, Stats]:
        def draw_log_u(log_likelihood: Array) -> Array:
            return np.minimum(log_likelihood + bound, 0) - rng.standard_exponential(len(state))

        before = state.position[:, -1]
        self._log_u = draw_log_u(before)
        moved, stats = self._inner.step(State(state.position[:, :-1], self._log_u - before), bound, rng)
        after = np.where(stats["accepted"], self._log_u - moved.value, before)
        return State(np.column_stack([moved.position, after]), draw_log_u(after) - after), stats

    def adapt(self, stats: Stats) -> None:
        self._inner.adapt(stats)
        self._time = self._inner.clock.time


def bus_start(
    target: Target, log_likelihood: Callable[[Array], Array], count: int, is_cheap: bool, rng: np.random.Generator
) -> Start:
    """Posterior draws in standard normal space, and the evidence.

    They are related through their prior ancestors. Where the likelihood ``is_cheap``, or the ancestors are few,
    more moves follow; if those make the draws forget their start, they count as independent.
    """
    block = target.informed_columns

    def of_block(part: Array) -> Array:
        return log_likelihood(target.embed(part))

    mover = _BusMover(of_block, len(block), target.has_jumps)
    level, log_evidence = _reach_posterior(of_block, mover, len(block), max(count, _MIN_DRAWS), rng)
    position = rng.standard_normal((level.value.size, target.dim))
    position[:, block] = level.position.reshape(-1, len(block) + 1)[:, :-1]
    if (subspace := mover.subspace.basis) is not None:
        start = _by_long_chains(replace(target.without_gradient(), subspace=subspace), position, count, rng)
        return replace(start, log_evidence=log_evidence, subspace=subspace)
    family, warnings = np.unique(level.family, return_inverse=True)[1].reshape(level.family.shape), []
    families = effective_families(family)
    if is_cheap or families < _ENOUGH_FAMILIES:
        chains = Chains(target.informed_alone().without_gradient(), position[:, block], rng)
        if decorrelate(chains, 40 + 12 * len(block) if is_cheap else 20):
            family = np.arange(family.size).reshape(family.shape)
        elif families < 5:
            warnings.append(
                f"The posterior draws of BUS descend from about {families:.1f} prior draws and did not mix, so pf "
                "and log_evidence may be far off. Use more draws; for a smooth likelihood, start='nuts'."
            )
        position[:, block] = chains.state.position

    seeds, length = level.value.shape
    kept = np.s_[: max(1, min(seeds, count // length)), : min(length, count)]
    return Start(
        position.reshape(seeds, length, -1)[kept],
        family[kept],
        population=position,
        warnings=tuple(warnings),
        log_evidence=log_evidence,
    )


def _by_long_chains(target: Target, rows: Array, count: int, rng: np.random.Generator) -> Start:
    """In many coordinates the draws of BUS are too narrow, and a few moves of each would not reach the tails."""
    chains = Chains(target, thinned(rows, MOST_CHAINS), rng)
    chains.tune(rows)
    for _ in range(_WIDENINGS):
        chains.retune(_MOVES_A_WIDENING)
    return ChainStart.prepare(chains, np.vstack([each.position for each in chains.settle(10)]), None)(count, rng)


def _reach_posterior(
    log_likelihood: Callable[[Array], Array], mover: _BusMover, dim: int, count: int, rng: np.random.Generator
) -> tuple[Level, float]:
    """The first level that lies wholly in the posterior's domain, and the log-evidence."""
    rows, possible = _possible_prior_draws(log_likelihood, dim, count, rng)
    value = -rng.standard_exponential(len(rows)) - rows[:, -1]
    peak, log_probability = float(rows[:, -1].max()), math.log(possible)
    levels = climb(independent_start(rows), value, mover, lambda *_: -peak, count, _P0, rng)
    for _, level in zip(range(_MAX_LEVELS), levels, strict=False):
        mover.population = level.position.reshape(-1, dim + 1)
        peak = max(peak, float(mover.population[:, -1].max()))
        # The peak creeps up for ever. Stop once the posterior mass that the cap on L cuts off is negligible.
        if np.expm1(np.clip(mover.population[:, -1] + level.bound, 0, 50)).mean() < 0.005:
            return level, log_probability - level.bound
        if level.probability == 0:
            break
        log_probability += math.log(level.probability)
    raise UnreachablePosterior(
        "BUS did not reach the posterior: the data are too far from the prior, or the likelihood is unbounded. "
        "Check the priors, or use start='nuts' or your own draws."
    )


def _possible_prior_draws(
    log_likelihood: Callable[[Array], Array], dim: int, count: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Prior draws that the data do not rule out, each followed by its log-likelihood, and their share of all."""
    found: list[Array] = []
    while len(found) < _MAX_PRIOR_BATCHES and sum(map(len, found)) < _P0 * count:
        draws = rng.standard_normal((count, dim))
        value = log_likelihood(draws)
        found.append(np.column_stack([draws, value])[value > -np.inf])
    rows = np.concatenate(found)
    if len(rows) < 2:
        raise UnreachablePosterior(
            f"The data rule out all of {count * len(found)} prior draws, which leaves BUS no way to the posterior. "
            "Check that the priors allow the data. Give a hard condition a slope (a narrow normal error, say), or "
            "pass posterior draws as start=."
        )
    return rows, len(rows) / (count * len(found))
