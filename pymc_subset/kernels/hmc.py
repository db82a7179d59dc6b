"""Hamiltonian moves inside a domain: any dynamics with any wall."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_subset.kernels import tuning
from pymc_subset.kernels.dynamics import Leapfrog, Rotation, at_rest, energy
from pymc_subset.kernels.metric import Metric, MetricFollower
from pymc_subset.kernels.noise import refresh
from pymc_subset.kernels.target import Array, State, Stats, Target
from pymc_subset.kernels.walls import Flight, Reject, Wall

_MAX_STEPS = 200
_FINE_STEPS = 25
_STEPS_AFTER_REFIT = 12
_PILOT_CHAINS = 50
_DENSITY_ACCEPTANCE = 0.65


@dataclass(frozen=True)
class Schedule:
    """How trajectories are timed. None leaves a value to the tuning.

    ``window`` is the range of acceptance rates that leaves the time alone, and ``min_steps`` the resolution
    that the wall needs. A share ``fine_flights`` of the leapfrog's flights take steps a third as long, which
    lets chains into and out of tails that are too stiff for the usual ones. The step size and the period are
    tuned on ``pilot_chains`` trial flights, and the step size to an ``acceptance`` of the energy test.
    """

    window: tuple[float, float]
    min_steps: int = 1
    time: float | None = None
    adapt_time: bool = True
    step_size: float | None = None
    persistence: float = 0.0
    fine_flights: float = 0.0
    pilot_chains: int = _PILOT_CHAINS
    acceptance: float = tuning.ENERGY_ACCEPTANCE


class HamiltonianMover:
    """Refresh the momentum, fly, and accept or reject.

    A flight followed by a flip of the momentum is its own inverse and preserves volume, so the Metropolis test
    on the energy keeps the joint density invariant. A second flip after the test restores the direction of
    accepted moves and reverses rejected ones, which matters when part of the momentum persists.
    """

    def __init__(
        self, target: Target, metric: Metric, wall: Wall, schedule: Schedule, follower: MetricFollower | None = None
    ) -> None:
        self.target, self.wall, self.schedule, self._follower = target, wall, schedule, follower
        self.dynamics: Leapfrog | Rotation
        if target.density_gradient is not None:
            self.dynamics, period = Leapfrog(target, metric), 2 * math.pi
            # A longer flight costs a rejecting wall no calls, but a bouncing one more searches.
            first = period / (4 if isinstance(wall, Reject) else 6)
        else:
            plain = target.is_standard_normal and isinstance(wall, Reject) and not schedule.persistence
            self.dynamics = Rotation(target, metric, tracks_momentum=not plain)
            period = self.dynamics.period
            first = min(math.pi, period) / 4
        self.clock = tuning.TrajectoryTime(schedule.time or first, period, schedule.window)
        self.step_size = schedule.step_size or 0.5
        self._wall_rate, self._energy_rate = tuning.PooledRate(), tuning.PooledRate()
        self._time_is_given = schedule.time is not None
        is_partial = metric.block is not None and len(metric.block) < target.dim and not target.is_standard_normal
        self._fitted_metric, self._pace = metric if is_partial and schedule.adapt_time else None, 1.0

    def begin(self, position: Array, value: Array, rng: np.random.Generator) -> State:
        state = at_rest(self.target, position, value)
        if self._follower is not None and (metric := self._follower.refit(position, rng)) is not None:
            self._take_metric(metric)
        if isinstance(self.dynamics, Leapfrog):
            pilot = state.take(np.linspace(0, len(state) - 1, self.schedule.pilot_chains).astype(int))
            with np.errstate(all="ignore"):
                self._tune_leapfrog(self.dynamics, pilot, rng)
        return state

    def _take_metric(self, metric: Metric) -> None:
        self.dynamics = replace(self.dynamics, metric=metric)
        if isinstance(self.dynamics, Leapfrog):
            # Steps that just suit the seeds break down where the density bends beyond them, which is the way to go.
            self.schedule = replace(self.schedule, min_steps=max(self.schedule.min_steps, _STEPS_AFTER_REFIT))
        else:
            self.clock.period = self.dynamics.period
            self.clock.time = min(self.clock.time, self.clock.period / 4)
            self._fitted_metric, self._pace = self._fitted_metric and metric, 1.0

    def _tune_leapfrog(self, leapfrog: Leapfrog, pilot: State, rng: np.random.Generator) -> None:
        if self.schedule.step_size is None:
            self.step_size = tuning.find_step_size(leapfrog, pilot, self.step_size, self.schedule.acceptance, rng)
        if self._time_is_given and not self.schedule.adapt_time:
            return
        period = tuning.mean_period(leapfrog, pilot, self.step_size, rng)
        if not self._time_is_given:
            self.clock.time *= period / self.clock.period
        self.clock.period, self._time_is_given = period, False

    def step(self, state: State, bound: float, rng: np.random.Generator) -> tuple[State, Stats]:
        persistence = self.schedule.persistence
        momentum = refresh(state.momentum, persistence, state.position.shape, rng)
        start = State(state.position, state.value, momentum, state.log_density, state.gradient)
        step_size, steps = self._lattice(rng)
        before = None if start.log_density is None else energy(start)
        ceiling = None if before is None else before + rng.standard_exponential(len(start))

        with np.errstate(all="ignore"):
            landing = self.wall.fly(self.dynamics, Flight(start, step_size, steps, bound, ceiling), rng)
            error = None if before is None else energy(landing.end) - before
        stats: Stats = {"accepted": landing.accepted, "trajectory_time": step_size * steps}
        if landing.bounces is not None:
            stats["bounces"] = landing.bounces
        if error is not None:
            stats |= {"energy_error": error, "energy_accepted": landing.passed}
        if error is not None and isinstance(self.dynamics, Leapfrog):
            with np.errstate(all="ignore"):
                diverging = tuning.diverged(start, landing.end, error)
                self._integration_error = tuning.integration_error(
                    self.dynamics, start, landing.end, step_size, diverging
                )
            stats |= {"diverging": diverging, "step_size": step_size, "n_steps": steps}

        previous = replace(start, momentum=-momentum) if persistence else state
        if not persistence:
            landing.end.momentum = None
        return landing.end.fall_back(landing.accepted, previous), stats

    def _lattice(self, rng: np.random.Generator) -> tuple[float, int]:
        """The size and the number of the steps of the next move."""
        time, schedule = self.clock.time, self.schedule
        if isinstance(self.dynamics, Rotation):
            return time / schedule.min_steps, schedule.min_steps
        if schedule.step_size is not None:
            return schedule.step_size, max(1, round(time / schedule.step_size))
        # An occasional short step frees the chains that sit where the density is stiffest.
        size = self.step_size * rng.uniform(0.6, 1.1)
        if schedule.fine_flights and rng.random() < schedule.fine_flights:
            size /= 3
        steps = max(math.ceil(time / size), schedule.min_steps)
        return (size, _MAX_STEPS) if steps > _MAX_STEPS else (time / steps, steps)

    def adapt(self, stats: Stats) -> None:
        # Where there are two dials, each answers for its own rejections, and the time for those of the wall.
        trials = len(stats["accepted"])
        if isinstance(self.dynamics, Leapfrog):
            trials = self._adapt_step_size(stats)
        elif self._fitted_metric is not None:
            trials = self._adapt_mass(stats, self._fitted_metric)
        if self.schedule.adapt_time:
            rate = self._wall_rate.add(int(np.count_nonzero(stats["accepted"])), trials)
            if rate is not None:
                self.clock.update(rate)

    def _adapt_step_size(self, stats: Stats) -> int:
        """Returns the moves left to the time's dial: also those that met a jump, which no step size avoids."""
        error, wanted = stats["energy_error"], self.schedule.acceptance
        blocked = np.isinf(error) & ~stats["diverging"]
        # What error is left after many steps is probably due to jumps too.
        is_fine = self.target.has_jumps or stats["n_steps"] > _FINE_STEPS
        if self.schedule.step_size is None:
            if is_fine:
                kept = tuning.metropolis_probability(self._integration_error).sum()
            else:
                # Counted so, blocked moves shrink the steps for good only when they are more than half of all.
                kept = tuning.metropolis_probability(error[~blocked]).sum()
                kept += (2 * wanted - 1) * blocked.sum()
            rate = self._energy_rate.add(kept, len(error))
            # Steps that a short flight made much smaller than they could be are no reason to grow them.
            if rate is not None and (rate < wanted or stats["step_size"] > self.step_size / 2):
                self.step_size = tuning.next_step_size(self.step_size, rate, wanted)
        return len(error) if is_fine else int(np.count_nonzero(stats["energy_accepted"] | blocked))

    def _adapt_mass(self, stats: Stats, fitted: Metric) -> int:
        """Slow down the informed coordinates alone, so that a narrow mode does not hold back all the others."""
        passed = int(np.count_nonzero(stats["energy_accepted"]))
        if (rate := self._energy_rate.add(passed, len(stats["accepted"]))) is not None:
            assert fitted.spread is not None
            self._pace = min(1.0, self._pace * math.exp(2 * (rate - _DENSITY_ACCEPTANCE)))
            self.dynamics = replace(self.dynamics, metric=replace(fitted, spread=self._pace * fitted.spread))
        return passed
