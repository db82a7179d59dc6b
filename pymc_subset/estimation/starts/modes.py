"""A check of posterior draws for a mode that they missed.

Where the data are far from the prior, a sampler that starts from the prior can settle on a compromise, such as a
huge scatter, and never see the narrow peak that holds nearly all the mass. That peak lies towards the likelihood's.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_subset.estimation.starts.mcmc import CHAINS, Walkers, warm_up
from pymc_subset.kernels.metric import FEW_COORDINATES
from pymc_subset.kernels.target import Array, Target

_GENERATIONS = 150


class Mode(NamedTuple):
    draws: Array
    log_odds: float
    """Roughly, the logarithm of its mass over that of the draws that missed it."""

    def warnings(self, pf: float) -> tuple[str, ...]:
        """For an estimate from the heavier of the two modes: whether the lighter could change it."""
        share = float(special.expit(-abs(self.log_odds)))
        if share < 0.02 * pf:
            return ()
        return (
            f"The posterior has a second mode, with roughly {share:.0e} of its mass, that level 0 leaves out, so pf "
            "may be off by up to that much. The data conflict with the prior: widen it.",
        )


def missed_mode(
    target: Target,
    log_likelihood: Callable[[Array], Array],
    rows: Array,
    log_evidence: float | None,
    rng: np.random.Generator,
) -> Mode | None:
    """A mode that is denser than any of ``rows``, if climbing the likelihood and then the density leads to one."""
    block = target.informed
    if target.is_standard_normal or block is None or len(block) > FEW_COORDINATES:
        return None
    start = rows[rng.integers(len(rows), size=CHAINS)]
    alone = target.informed_alone()
    informed_density = alone.log_density
    assert informed_density is not None
    known, best = rows[:, block], informed_density(rows[:, block]).max()
    climbers = _climb(lambda part: log_likelihood(target.embed(part)), start[:, block], rng)
    climbers = _climb(informed_density, climbers, rng)
    if not informed_density(climbers).max() > best + len(block) + 2:
        return None
    draws = warm_up(Walkers(alone, climbers, rng))
    # A spike of no mass, as at the neck of a funnel, does not hold its chains.
    if not np.median(informed_density(draws)) > best:
        return None
    if log_evidence is None:
        known_mass = _log_mass(informed_density, known)
    else:
        known_mass = log_evidence + len(block) * math.log(2 * math.pi) / 2
    start[:, block] = draws[-CHAINS:]
    return Mode(start, _log_mass(informed_density, draws) - known_mass)


def _climb(height: Callable[[Array], Array], points: Array, rng: np.random.Generator) -> Array:
    """Differential evolution, until the points are about as high as each other and rise no more."""
    points, value = points.copy(), height(points)
    for generation in range(_GENERATIONS):
        if generation % 10 == 0:
            before = value.max()
        leaders = points[rng.choice(np.argsort(value)[-10:], len(points))]
        trial = leaders + rng.uniform(0.3, 2, (len(points), 1)) * (points - rng.permutation(points))
        trial_value = height(trial)
        better = trial_value > value
        points[better], value[better] = trial[better], trial_value[better]
        if generation % 10 == 9 and value.max() < before + 0.02:
            break
    return points


def _log_mass(density: Callable[[Array], Array], draws: Array) -> float:
    """The logarithm of the density's integral over the mode of these draws, if that is about normal."""
    covariance = np.atleast_2d(np.cov(draws, rowvar=False))
    return float(density(draws).mean() + np.linalg.slogdet(2 * math.pi * math.e * covariance)[1] / 2)
