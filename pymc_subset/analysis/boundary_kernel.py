"""Derivatives of log pf by a parameter, from the draws of a run.

A parameter acts in two ways. It moves the boundary of the failure domain, which gives an integral over that boundary
(Uryasev 1994). A kernel in the limit state's value estimates this (Papaioannou, Breitung and Straub 2018). With
data it also changes the density. That gives the mean of its score given failure, less the overall mean, which is the
change of the evidence (Rubinstein 1986).
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_subset.estimation.draws import Draws, draws_in
from pymc_subset.estimation.estimate import Estimate
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.rows import effective_size, fingerprints

# Over the kernel's half-width, log pf changes by this much at the usual number of effective failures. With more the
# kernel narrows as their fifth root, which keeps its bias near a third of the standard error.
_WIDTH, _USUAL_FAILURES, _WIDEST = 0.8, 400, 1.2
# The density of the limit state grows exponentially in a normal tail, and not at all at the edge of a uniform input.
# The kernel is tilted against this share of that growth, so that neither case has much bias.
_TILT = 2 / 3
# Modes are too unlike for one kernel if their steepness differs by the first factor, and one hides the other at the
# second. Modes with less than this share of the draws are not counted.
_UNEVEN, _HIDDEN, _OUTLYING = 6, 20, 0.01
# A one-sided kernel is noisier, and so is this much wider.
_ONE_SIDED = 1.2
# The safe draws under the kernel may hold this many times what an exponential tail would give them.
_SAFE_EXCESS = 1.2
# Draws that are less rare than this many times pf seldom lie near the boundary.
_NEAR = 3.0
# Every draw gains this share of the mean priority, as one with a high limit state may be near a steep boundary.
_LEAST_CHANCE = 0.5


class HiddenBoundary(Exception):
    """The limit state is flat between steps, or far steeper on a part of its boundary than just inside it."""


class Boundary(NamedTuple):
    """Some ``rows`` of a sample, each picked with a ``chance``.

    ``margin`` is the limit state less the threshold, and ``steepness`` the length of its gradient. ``slope`` has its
    derivative by each parameter.
    """

    rows: Array
    chance: Array
    margin: Array
    steepness: Array
    slope: Array


def hazard(beta: float) -> float:
    """-d log pf / d beta."""
    return math.exp(-beta * beta / 2 - special.log_ndtr(-beta)) / math.sqrt(2 * math.pi)


def pick_near_boundary(sample: Draws, most: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """At most ``most`` rows, and the chance that each had. Heavy draws near the boundary have the best.

    Here and below, the sample's weights are multiples of pf.
    """
    rows = np.flatnonzero(np.isfinite(sample.value) & (sample.weight > 0))
    if len(rows) <= most:
        return rows, np.ones(len(rows))
    rows = rows[np.argsort(sample.value[rows], kind="stable")]
    weight = sample.weight[rows]
    priority = weight / np.maximum(np.cumsum(weight) / _NEAR, 1) ** 3
    priority += _LEAST_CHANCE * priority.mean()
    # The heaviest are certain, and the others share the picks that are left.
    falling = np.sort(priority)[::-1]
    scales = (most - np.arange(most)) / np.cumsum(falling[::-1])[::-1][:most]
    chance = np.minimum(priority * scales[np.argmax(scales * falling[:most] <= 1)], 1)
    picked = np.flatnonzero(np.diff(np.floor(np.r_[0, np.cumsum(chance)] + rng.random())))[:most]
    return rows[picked], chance[picked]


def boundary_terms(sample: Draws, boundary: Boundary, pf: float) -> Array:
    """For each draw and parameter, a term whose weighted sum is what the moving boundary adds to d log pf.

    Raises
    ------
    HiddenBoundary
        If the limit state's values do not tell which draws are near the boundary.
    """
    weight = sample.weight[boundary.rows] / boundary.chance
    is_steep = np.isfinite(boundary.steepness) & (boundary.steepness > 0) & np.isfinite(boundary.margin)
    failed, safe = (boundary.margin <= 0) & is_steep, (boundary.margin > 0) & is_steep
    terms = np.zeros((len(sample.value), boundary.slope.shape[1]))
    if not boundary.slope.any():
        return terms
    if not failed.any():
        raise HiddenBoundary
    size_of_sample = sample.efficiency * effective_size(weight[failed])
    change = min(_WIDTH * (_USUAL_FAILURES / max(size_of_sample, 1)) ** 0.2, _WIDEST)
    share = -math.expm1(-change)

    def reach_of(distance: Array) -> float:
        return _holding(distance[failed], weight[failed], share * weight[failed].sum())

    def ends(rows: Array) -> list[float]:
        total = weight[rows].sum()
        return [_holding(boundary.steepness[rows], weight[rows], at * total) for at in (_OUTLYING, 1 - _OUTLYING)]

    distance = np.abs(boundary.margin) / boundary.steepness
    flattest, steepest = ends(failed & (distance >= reach_of(distance)))
    if steepest > _UNEVEN * flattest:
        # No one width suits such modes, and in their minimum the safe side shows only the flatter. So the failures
        # serve alone, at their distances from the boundary, under the kernel of a local linear fit.
        place = distance / (reach := reach_of(distance))
        kernel = (failed & (place < _ONE_SIDED)) * (4 - 6 * place / _ONE_SIDED) / _ONE_SIDED / boundary.steepness
    else:
        # In a maximum of such modes, the steeper shows only on the safe side, and no draw is close enough to it.
        if (near := safe & (distance < reach_of(distance))).any() and ends(near)[1] > _HIDDEN * steepest:
            raise HiddenBoundary
        # The safe side runs out first where failure is common, or where the limit state flattens away from it.
        most = min(_SAFE_EXCESS * math.expm1(change), share * (1 - pf) / pf)
        size = np.abs(boundary.margin)
        place = size / (reach := min(reach_of(size), _holding(size[safe], weight[safe], most)))
        kernel = 0.75 * is_steep * np.maximum(1 - place**2, 0)
    if not 0 < reach < math.inf:
        raise HiddenBoundary
    used = is_steep & (kernel != 0)
    tilt = np.exp(_TILT * change * (1 - 2 * pf) * np.where(failed, place, -place)[used])
    terms[boundary.rows[used]] = -((kernel / reach / boundary.chance)[used] * tilt)[:, None] * boundary.slope[used]
    return terms


def unconditional_draws(estimate: Estimate) -> Draws:
    """Those of level 0. Later runs may go on with the same chains, so their equal labels count as related."""
    levels = [run[0] for run in estimate.runs_with_positions]
    draws = Draws.joined([*map(draws_in, levels)])
    _, first, copies = np.unique(fingerprints(draws.position), return_index=True, return_inverse=True)
    return replace(draws, family=np.concatenate([level.family.ravel() for level in levels])[first[copies]])


def _holding(values: Array, weight: Array, mass: float) -> float:
    """The least value up to which the weights sum to this mass."""
    order = np.argsort(values)
    beyond = int(np.searchsorted(np.cumsum(weight[order]), mass))
    return float(values[order[beyond]]) if beyond < len(order) else math.inf
