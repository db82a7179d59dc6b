"""The moves that Hamiltonian ones are measured against."""

from __future__ import annotations

import math

import numpy as np

from pymc_subset.kernels.metric import Metric
from pymc_subset.kernels.noise import standard_normal
from pymc_subset.kernels.target import Array, State, Stats, Target, measure
from pymc_subset.kernels.tuning import PooledRate


def _begin(target: Target, position: Array, value: Array) -> State:
    return State(position, value, None, None if target.log_density is None else target.log_density(position))


def _settle(
    target: Target,
    state: State,
    proposal: Array,
    correction: Array | float,
    bound: float,
    rng: np.random.Generator,
) -> tuple[State, Stats]:
    """Test a proposal against the density, then against the wall.

    ``correction`` is the log-ratio of the reverse and forward proposal densities. For a standard normal target
    the proposal must leave that density invariant by itself.
    """
    end, wanted = State(proposal), (proposal != state.position).any(axis=1)
    if target.log_density is not None:
        end.log_density = target.log_density(proposal)
        wanted &= end.log_density - state.log_density + correction > -rng.standard_exponential(len(state))
    end.value = measure(target, proposal, wanted)
    accepted = wanted & (end.value <= bound)
    return end.fall_back(accepted, state), {"accepted": accepted}


class UniformWalk:
    """Uniform steps: tested coordinate by coordinate in standard normal space, and as a whole elsewhere."""

    def __init__(self, target: Target, metric: Metric, width: float, adapts: bool) -> None:
        self.target, self.metric, self.width, self.adapts = target, metric, width, adapts
        self._rate = PooledRate()

    def begin(self, position: Array, value: Array, rng: np.random.Generator) -> State:
        return _begin(self.target, position, value)

    def step(self, state: State, bound: float, rng: np.random.Generator) -> tuple[State, Stats]:
        position = state.position
        proposal = position + self.metric.velocity(rng.uniform(-self.width / 2, self.width / 2, position.shape))
        if self.target.is_standard_normal:
            kept = proposal**2 - position**2 < 2 * rng.standard_exponential(position.shape)
            proposal = np.where(kept, proposal, position)
        return _settle(self.target, state, proposal, 0.0, bound, rng)

    def adapt(self, stats: Stats) -> None:
        if self.adapts and (rate := self._rate.add(stats["accepted"].sum(), len(stats["accepted"]))) is not None:
            self.width *= math.exp(rate - 0.35)


class ConditionalSampler:
    """Adaptive conditional sampling (Papaioannou, Betz, Zwirglmaier and Straub, 2015).

    Each coordinate is shrunk towards zero and given noise in the proportion that keeps a standard normal
    invariant. The noise is the seeds' spread times a common scale, which is steered to the acceptance rate
    wanted with a gain that fades within each level. Coordinates without a normal prior take a Gaussian step.
    """

    def __init__(self, target: Target, scale: float, acceptance: float) -> None:
        self.target, self.scale, self.acceptance = target, scale, acceptance
        self._normal = np.ones(target.dim, bool)
        if not (target.is_standard_normal or target.normal_prior):
            self._normal[slice(None) if target.informed is None else target.informed] = False
        self._spread, self._updates, self._rate = np.ones(target.dim), 0, PooledRate()

    def begin(self, position: Array, value: Array, rng: np.random.Generator) -> State:
        # The spread of a handful of distinct seeds is mostly noise, and could freeze a coordinate for good.
        if len(np.unique(position[:, 0])) >= 10:
            spread = position.std(axis=0, ddof=1)
            self._spread = np.where(spread > 0, spread, self._spread)
        self._updates = 0
        return _begin(self.target, position, value)

    def step(self, state: State, bound: float, rng: np.random.Generator) -> tuple[State, Stats]:
        normal, position = self._normal, state.position
        noise = self.scale * self._spread
        noise[normal] = np.minimum(noise[normal], 1)
        proposal = position * np.sqrt(1 - (noise * normal) ** 2) + noise * standard_normal(rng, position.shape)
        correction = 0.0 if self.target.is_standard_normal else (proposal**2 - position**2) @ normal / 2
        state, stats = _settle(self.target, state, proposal, correction, bound, rng)
        return state, stats | {"scale": self.scale}

    def adapt(self, stats: Stats) -> None:
        if (rate := self._rate.add(stats["accepted"].sum(), len(stats["accepted"]))) is not None:
            self._updates += 1
            self.scale *= math.exp((rate - self.acceptance) / math.sqrt(self._updates))
