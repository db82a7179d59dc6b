"""Failures in the modes that a run's draws never visit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.estimate import Estimate, RareEvent
from pymc_subset.estimation.laplace import USABLE, Mode, gaussian_log_mass, total_log_mass
from pymc_subset.estimation.proposals.student import combined
from pymc_subset.estimation.status import Status
from pymc_subset.kernels.target import Array, Target, measure

_DRAWS = 600
# A mode whose whole mass is under this share of pf cannot change it.
_NEGLIGIBLE = 1e-3
# Draws with a smaller weight than this share of pf lie so far out that the model may break down, so they are not tried.
_WEIGHTLESS = 1e-4
# What a missed mode may add to a plain run, whose own c.o.v. is about this.
_PLAIN_COV = 0.3


class Unvisited(NamedTuple):
    """Modes, and the rough logarithms of the whole density's mass and of the mass that the draws cover."""

    modes: list[Mode]
    log_total: float
    log_visited: float


def unvisited(target: Target, modes: Sequence[Mode], rows: Array) -> Unvisited:
    """The modes that hold under a tenth of their due share of these draws."""
    rows, total = rows[:, target.informed_columns], total_log_mass(modes) if modes else 0.0
    missed = [mode for mode in modes if mode.share_of(rows) <= 0.1 * math.exp(mode.log_mass - total)]
    if not missed or not rows.std(axis=0).all():
        return Unvisited([], total, total)
    # In many dimensions the peak is no typical draw, and fits the density poorly. It is still within their cloud.
    precision = np.linalg.pinv(np.atleast_2d(np.corrcoef(rows, rowvar=False)), 1e-6, hermitian=True)
    offset = (np.array([mode.laplace.mean[0] for mode in missed]) - rows.mean(axis=0)) / rows.std(axis=0)
    is_outside = np.einsum("ij,jk,ik->i", offset, precision, offset) > special.chdtri(rows.shape[1], 1e-3)
    missed = [mode for mode, outside in zip(missed, is_outside, strict=True) if outside or mode.efficiency > 2 * USABLE]
    visited = gaussian_log_mass(target.informed_alone(), rows) if missed else total
    has_main = modes[0].efficiency > USABLE and not any(mode is modes[0] for mode in missed)
    return Unvisited(missed, total if has_main else max(total, visited), visited)


def heavier_mode(target: Target, modes: Sequence[Mode], rows: Array) -> Mode | None:
    """A mode that these draws missed, and that outweighs all that they cover."""
    far = unvisited(target, modes, rows)
    return far.modes[0] if far.modes and far.modes[0].log_mass > far.log_visited else None


def failures_in(event: RareEvent, far: Unvisited, pf: float, rng: np.random.Generator) -> Draws:
    """Failures among draws from some of the event's modes. Their weights sum to their probability, roughly."""
    target, total = event.target, far.log_total
    modes = [mode for mode in far.modes if math.exp(mode.log_mass - total) > _NEGLIGIBLE * pf]
    count = min(_DRAWS, event.budget.left() // 4)
    if not modes or not count:
        return Draws.none(target.dim)
    assert target.log_density is not None
    # The heavier the mode, the rarer a failure in it may be and still matter, so the wider the other inputs scatter.
    rarest = max(pf * math.exp(total - max(mode.log_mass for mode in modes)), 1e-30)
    scale = np.resize([1.0, max(-special.ndtri(min(rarest, 0.5)) / 1.5, 1.5)], count)
    position, informed = scale[:, None] * rng.standard_normal((count, target.dim)), target.informed_columns
    position[:, informed] = 0
    squares, others = np.einsum("ij,ij->i", position, position), target.dim - len(informed)
    log_proposal = special.logsumexp([-squares / (2 * s**2) - others * math.log(s) for s in scale[:2]], 0, b=0.5)
    mixture = combined([(1.0, mode.laplace) for mode in modes])
    position[:, informed] = part = mixture.draw(count, rng)
    log_weight = target.log_density(position) - total - log_proposal - mixture.log_density(part)
    # Its tails reach into other modes, which are not in question here.
    is_own = _is_nearest(modes, event.modes, part)
    value = measure(target, position, is_own & (log_weight > math.log(max(_WEIGHTLESS * pf, 1e-300))))
    failed = value <= event.threshold
    return Draws.independent(position[failed], value[failed], np.exp(np.minimum(log_weight[failed], 9)) / count)


def _is_nearest(some: Sequence[Mode], modes: Sequence[Mode], rows: Array) -> Array:
    """Whether the nearest of all the modes to each row is among ``some``."""
    nearest = np.argmin([mode.laplace.squared_distance(rows)[0] for mode in modes], axis=0)
    return np.array([any(mode is each for each in some) for mode in modes])[nearest]


def checked_for_far_modes(
    estimate: Estimate, event: RareEvent, target_cov: float | None, rng: np.random.Generator
) -> Estimate:
    """The estimate, no longer converged if a mode that it left out adds more to it than the target allows."""
    if not event.modes or not estimate.runs[0]:
        return estimate
    target, pf = event.target, 0.0 if estimate.probability.misses else estimate.probability.value
    far = unvisited(target, event.modes, estimate.runs[0][0].position.reshape(-1, target.dim))
    if not far.modes:
        return estimate
    event.budget.steps.begin("unvisited modes")
    missed = failures_in(event, far, pf, rng).mass
    event.budget.steps.note(
        f"Failures in the modes that level 0 never visits have a probability of about {missed:.1g}."
    )
    # The later levels may have found their way there, and then have counted a part of it.
    reached = _is_nearest(far.modes, event.modes, estimate.failures.position[:, target.informed_columns])
    if missed <= (target_cov or _PLAIN_COV) * pf + (
        reached.mean() * estimate.probability.interval(0.95)[1] if pf else 0
    ):
        return estimate
    cure = "Set target_cov, which measures such modes" if target_cov is None else "Ask about each mode alone"
    return estimate.stopped_by(
        Status.MISSED_REGION,
        f"The posterior has a second mode that level 0 never visits. Failures there have a probability of roughly "
        f"{missed:.1g}, so pf is too low, whatever the interval says. {cure}.",
    )
