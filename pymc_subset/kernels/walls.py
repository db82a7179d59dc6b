"""What happens when a trajectory leaves the domain: it is rejected, or it bounces."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pymc_subset.kernels.dynamics import Dynamics, energy
from pymc_subset.kernels.hitting import Hit, find_hit, reflect, supported
from pymc_subset.kernels.noise import refresh
from pymc_subset.kernels.target import Array, State, measure

_FLAT_LEGS = 4


class Flight(NamedTuple):
    """One trajectory for each chain.

    ``ceiling`` is the highest final energy that passes the Metropolis test, or None if energy is conserved.
    """

    start: State
    step_size: float
    steps: int
    bound: float
    ceiling: Array | None


class Landing(NamedTuple):
    """The proposals, those that passed the Metropolis test (None: all), and those accepted."""

    end: State
    passed: Array | None
    accepted: Array
    bounces: Array | None = None


class Wall(Protocol):
    def fly(self, dynamics: Dynamics, flight: Flight, rng: np.random.Generator) -> Landing: ...


class Reject:
    """Keep the end point if it is inside. Only proposals that pass the Metropolis test cost a call."""

    def fly(self, dynamics: Dynamics, flight: Flight, rng: np.random.Generator) -> Landing:
        end = dynamics.flow(flight.start, flight.step_size, flight.steps)
        passed = None if flight.ceiling is None else energy(end) <= flight.ceiling
        end.value = measure(dynamics.target, end.position, passed)
        return Landing(end, passed, end.value <= flight.bound)


@dataclass(frozen=True)
class Bounce:
    """If the end point is outside, find the hit, reflect there and fly on for the steps that remain.

    The reflection takes the place of the step that would have left the domain, and a flight that ends outside
    again is rejected. The whole move is a chain of volume-preserving maps, so it keeps detailed balance if the
    same rule, applied to the reversed end state, retraces it. That can fail: the reversed flight may end inside
    without bouncing, or its search may settle on another crossing. With ``reversible`` such moves are rejected;
    without, they bias the chain.
    """

    newton: bool
    reversible: bool

    def fly(self, dynamics: Dynamics, flight: Flight, rng: np.random.Generator) -> Landing:
        end, rows, hit = self._first_leg(dynamics, flight, flight.start)
        left = np.full(len(end), -1)
        if hit is not None:
            left[rows] = flight.steps - 1 - hit.step
            turned = reflect(dynamics, hit)
            moves = left[rows] > 0
            landed = dynamics.flow(turned, flight.step_size, left[rows])
            alive = supported(landed)
            landed.value = measure(dynamics.target, landed.position, moves if alive is None else moves & alive)
            landed.put(~moves, turned.take(~moves))
            end.put(rows, landed)

        passed = None if flight.ceiling is None else energy(end) <= flight.ceiling
        accepted = end.value <= flight.bound
        if passed is not None:
            accepted &= passed
        if self.reversible and len(rows := np.flatnonzero(accepted & (left >= 0))):
            back = end.take(rows)
            back.momentum = -back.momentum
            _, bounced, hit = self._first_leg(dynamics, flight, back)
            accepted[rows] = False
            if hit is not None:
                accepted[rows[bounced]] = hit.step == left[rows[bounced]]
        return Landing(end, passed, accepted, (left >= 0).astype(int))

    def _first_leg(self, dynamics: Dynamics, flight: Flight, start: State) -> tuple[State, Array, Hit | None]:
        """The unbounced end states, the chains that end beyond the wall, and where those hit it."""
        end = dynamics.flow(start, flight.step_size, flight.steps)
        alive = supported(end)
        end.value = measure(dynamics.target, end.position, alive)
        outside = end.value > flight.bound
        rows = np.flatnonzero(outside if alive is None else outside & alive)
        if not len(rows):
            return end, rows, None
        hit = find_hit(
            dynamics,
            start.take(rows),
            end.value[rows],
            flight.step_size,
            flight.steps,
            flight.bound,
            self.newton,
        )
        return end, rows, hit


@dataclass(frozen=True)
class FlatBounce:
    """Any number of bounces off a flat wall in standard normal space, in closed form.

    Along the wall's inward normal the motion is ``amplitude * cos(phase)``. It is inside for phases within
    ``±limit``, and a bounce sends ``+limit`` to ``-limit``. The other directions rotate undisturbed.

    A flight keeps its amplitude, which leaves the distance from the wall correlated from move to move. Flights
    along the normal cost nothing, so each move makes several, and refreshes that one momentum between them.
    """

    gradient: Array
    persistence: float = 0.0

    def fly(self, dynamics: Dynamics, flight: Flight, rng: np.random.Generator) -> Landing:
        start, length = flight.start, np.linalg.norm(self.gradient)
        inward = -self.gradient / length
        depth, speed = start.position @ inward, start.momentum @ inward
        wall = depth - (flight.bound - start.value) / length
        bounces = np.zeros(len(start), int)
        for leg in range(_FLAT_LEGS):
            if leg:
                speed = refresh(speed, self.persistence, speed.shape, rng)
            amplitude = np.hypot(depth, speed)
            limit = np.arccos(np.clip(wall / amplitude, -1, 1))
            travelled = np.arctan2(-speed, depth) + limit + flight.step_size * flight.steps
            laps, phase = np.divmod(travelled, np.maximum(2 * limit, 1e-12))
            depth, speed = amplitude * np.cos(phase - limit), -amplitude * np.sin(phase - limit)
            bounces += np.where(limit < np.pi, np.maximum(laps, 0), 0).astype(int)

        end = dynamics.flow(start, flight.step_size, flight.steps)
        end.position += np.outer(depth - end.position @ inward, inward)
        end.momentum += np.outer(speed - end.momentum @ inward, inward)
        end.value = dynamics.target.limit_state(end.position)
        return Landing(end, None, end.value <= flight.bound, bounces)
