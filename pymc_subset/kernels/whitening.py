"""Coordinates in which a density has about zero mean and unit covariance, and moves made in them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pymc_subset.kernels.metric import LowRankMetric
from pymc_subset.kernels.target import Array, Mover, State, Stats, Target


@dataclass(frozen=True)
class Whitening:
    """The affine map ``x = centre + metric.velocity(z)``. It leaves alone the columns outside the metric's block."""

    centre: Array
    metric: LowRankMetric

    @classmethod
    def about(cls, mean: Array, metric: LowRankMetric, dim: int) -> Whitening:
        """``mean`` has the columns of the metric's block."""
        centre = np.zeros(dim)
        centre[metric.block] = mean
        return cls(centre, metric)

    def colour(self, white: Array) -> Array:
        return self.centre + self.metric.velocity(white)

    def whiten(self, position: Array) -> Array:
        return self.metric.momentum(position - self.centre)

    def pull_back(self, gradient: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.metric.force(gradient)

    def whitened(self, target: Target) -> Target:
        """The same problem in the white coordinates."""
        limit, density, both = target.limit_gradient, target.log_density, target.density_gradient
        assert density is not None

        def density_gradient(white: Array) -> tuple[Array, Array]:
            assert both is not None
            value, gradient = both(self.colour(white))
            return value, self.pull_back(gradient)

        return replace(
            target,
            limit_state=lambda white: target.limit_state(self.colour(white)),
            limit_gradient=None if limit is None else lambda white: self.pull_back(limit(self.colour(white))),
            log_density=lambda white: density(self.colour(white)),
            density_gradient=None if both is None else density_gradient,
            normal_prior=False,
        )


class WhitenedMover:
    """Runs a mover of the whitened target, for callers that keep the original coordinates.

    An affine map has a constant Jacobian, so it carries the invariant density over. Where the whitened density is
    nearly standard normal, the exact rotation suits it, at one evaluation a move and no gradient.
    """

    def __init__(self, mover: Mover, whitening: Whitening) -> None:
        self._mover, self._whitening = mover, whitening

    def begin(self, position: Array, value: Array, rng: np.random.Generator) -> State:
        self._white = self._mover.begin(self._whitening.whiten(position), value, rng)
        return State(position, value)

    def step(self, state: State, bound: float, rng: np.random.Generator) -> tuple[State, Stats]:
        self._white, stats = self._mover.step(self._white, bound, rng)
        moved = State(self._whitening.colour(self._white.position), self._white.value.copy())
        return moved.fall_back(stats["accepted"], state), stats

    def adapt(self, stats: Stats) -> None:
        self._mover.adapt(stats)
