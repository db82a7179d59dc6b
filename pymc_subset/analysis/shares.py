"""Each input's share in failure, from how its normal score changes given failure.

Beyond a plane with unit normal alpha, a score's mean is alpha times a constant, so its square gives FORM's share. The
variance then shrinks in proportion to that square. Any other change of the variance is added to it: that is how an
input shows that fails in both tails, or in only one of several regions.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_subset.analysis.boundary_kernel import hazard
from pymc_subset.analysis.failure_chances import Layer
from pymc_subset.estimation.draws import Draws
from pymc_subset.kernels.target import Array

# A change of variance counts once it is this many standard errors beyond what the noisiest input would show by
# chance, and counts in full at twice that.
_BEYOND_CHANCE = 1.0
# A value that holds under this share of the tail beyond it is no atom, and its score is that of its middle.
_THIN = 1e-3


def normal_scores(failed: Array, weight: Array, safe: Sequence[Layer]) -> tuple[Array, Array]:
    """The mean and the mean square of the normal score at each failure, in the input's distribution over all draws.

    ``weight`` sums to pf. An atom stands for a whole stretch of scores.
    """
    _, place = np.unique(np.concatenate([failed, *(layer for layer, _ in safe)]), return_inverse=True)
    mass: Array = np.bincount(place, np.concatenate([weight, *(part for _, part in safe)]))
    mass /= mass.sum()
    below, above, place = np.cumsum(mass) - mass, np.cumsum(mass[::-1])[::-1] - mass, place[: len(failed)]
    sign = np.where(below < above, 1, -1)[place]
    tail, mass = np.maximum(np.minimum(below, above)[place], 0), mass[place]
    middle = special.ndtri(tail + mass / 2)
    ends = special.ndtri(np.clip([tail, tail + mass], 1e-300, 1 - 1e-16))
    height = np.exp(-(ends**2) / 2) / math.sqrt(2 * math.pi)
    mean, square = -np.diff(height, axis=0)[0] / mass, 1 - np.diff(ends * height, axis=0)[0] / mass
    is_thin = mass < _THIN * tail
    return sign * np.where(is_thin, middle, mean), np.where(is_thin, middle**2, square)


def score_changes(scores: tuple[Array, Array], failures: Draws, pf: float, reference: float) -> Array:
    """The squared mean and the other change of variance, each with its standard error.

    ``reference`` is the number of independent draws that the scores rest on; infinite if they are exact.
    """
    score, square = scores
    beta = -special.ndtri(pf)
    kept = beta / hazard(beta)  # on a plane, E[z^2] - 1 = kept E[z]^2
    mean, error = map(float, failures.mean(score))
    error = math.hypot(error, reference**-0.5)
    excess = failures.weight @ square - 1 - kept * mean**2
    # The scatter of a few squares is often too low by chance, so that of normal ones is its floor.
    scatter = max(float(failures.mean(square - 2 * kept * mean * score)[1]), math.sqrt(2) * error)
    return np.array([mean**2 - error**2, error * math.hypot(2 * mean, math.sqrt(2) * error), excess, scatter])


def importance(changes: Array) -> tuple[Array, Array]:
    """Shares that sum to 1 and their standard errors, from a row of `score_changes` for each input."""
    squares, square_error, excess, excess_error = changes.T
    chance = (math.sqrt(2 * math.log(len(changes) + 1)) + _BEYOND_CHANCE) * excess_error
    trust = np.clip(np.abs(excess) / np.maximum(chance, 1e-300) - 1, 0, 1)
    parts, variance = squares + trust * np.abs(excess), square_error**2 + (trust * excess_error) ** 2
    if not (total := parts.sum()) > 0:
        return np.full(len(parts), math.nan), np.full(len(parts), math.nan)
    # Cutting off the negative parts alone would let the noise of many idle inputs dilute the others.
    falling = np.sort(parts)[::-1]
    cut = np.max((np.cumsum(falling) - total) / np.arange(1, len(parts) + 1))
    share = np.where(variance > 0, np.maximum(parts - max(cut, 0), 0), 0)
    share /= share.sum()
    return share, np.sqrt((1 - share) ** 2 * variance + share**2 * (variance.sum() - variance)) / total
