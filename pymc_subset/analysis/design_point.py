"""The most likely failure point, from the draws already made.

In standard normal space that is the point of the failure domain nearest to the origin. In many dimensions no draw
is near it, since each carries noise in every direction that does not matter. So the draws are split into regions,
and in each the limit state's values are fitted by a plane, and then by a quadratic in the directions that matter.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import special

from pymc_subset.analysis.curves import Curve
from pymc_subset.analysis.surfaces import bent_directions, curved_point, main_directions, plane_points, shrink
from pymc_subset.estimation.draws import Draws, draws_in
from pymc_subset.estimation.estimate import Estimate
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.rows import distinct_rows, thinned

_MOST_REGIONS = 8
_CURVED_DIMS = 12  # a quadratic in more has too many terms for one level's draws
_ROWS_A_SOURCE = 4000


@dataclass(frozen=True)
class DesignPoint:
    """``method`` says how ``position`` was found: "fit", "draw" or "mean".

    ``noise`` is a rough figure for its squared error, relative to its squared length.
    """

    position: Array
    method: str
    noise: float = 0.0


def design_point(estimate: Estimate, curve: Curve, standard_normal: bool) -> DesignPoint:
    """The most likely of the regions' points or, if the density is not normal, the largest region's middle."""
    pf, threshold = min(estimate.probability.value, 1.0), estimate.threshold
    # Copies add nothing to a fit, but a mean of Markov draws is biased without them.
    rows, value = _all_draws(estimate, distinct=standard_normal)
    margin = _unit_margin(value, threshold)
    # Safe draws just outside help to place a region, as the failures alone are few.
    near = value <= np.fmax(curve.quantile(np.array(min(10 * pf, max(pf, 0.05)))), threshold)
    if not standard_normal:
        return DesignPoint(_largest_region_middle(estimate, rows[near], margin[near]), "mean")
    regions = [np.flatnonzero(near)[members] for members in _regions(rows[near], margin[near] <= 0, pf)]
    # A few stray draws would place their region too roughly to compete.
    fewest = min(max(map(len, regions)), rows.shape[1] // 2)
    # On the scale of its own normal scores, a limit state such as c - exp(x + y) is nearly a plane.
    probability = curve.resample(np.append(value, threshold)).probability
    scores = special.ndtri(probability.clip(curve.floor, 1 - 1e-4))
    margins = margin, scores[:-1] - scores[-1]
    finite = np.isfinite(margin)
    bent = bent_directions(rows[finite], margin[finite]) if rows.shape[1] > _CURVED_DIMS else None
    ranked = []
    for members in regions:
        if len(members) >= fewest:
            share = np.count_nonzero(margin[members] <= 0) / np.count_nonzero(margin <= 0)
            beta = max(-special.ndtri(pf * share), 0.0)
            point = _region_point(rows, margins, members, beta, bent)
            # A noisy point must not win by chance, so it is judged by its region's probability too.
            distance = float(np.linalg.norm(point.position))
            ranked.append((distance if point.noise < 0.01 else max(distance, beta) + point.noise, point))
    return min(ranked, key=lambda pair: pair[0])[1]


def _all_draws(estimate: Estimate, distinct: bool) -> tuple[Array, Array]:
    sources = [estimate.failures, *filter(None, [estimate.weighted]), *map(draws_in, estimate.runs[0])]
    draws = Draws.joined([each[thinned(np.arange(len(each)), _ROWS_A_SOURCE)] for each in sources])
    if distinct:
        draws = draws[distinct_rows(draws.position)]
    return draws.position, draws.value


def _unit_margin(value: Array, threshold: float) -> Array:
    """The margin, of about unit size. One too large to be squared counts as infinite."""
    with np.errstate(over="ignore", invalid="ignore"):
        margin = np.where(value == threshold, 0.0, value.astype(float) - threshold)
        sizes = np.abs(margin[np.isfinite(margin) & (margin != 0)])
        margin /= np.median(sizes) if len(sizes) else 1.0
    return np.where(np.abs(margin) < 1e50, margin, np.copysign(np.inf, margin))


def _regions(rows: Array, failed: Array, pf: float) -> Iterator[Array]:
    """The indices of each region's rows: those that lie far out in one direction, which is their own mean's."""
    left = np.arange(len(rows))
    if pf >= 0.5:
        yield left
        return
    for _ in range(_MOST_REGIONS):
        if not failed[left].any():
            return
        own = rows[left]
        seeds = np.flatnonzero(failed[left])
        members = seeds[[np.argmin(np.einsum("ij,ij->i", own[seeds], own[seeds]))]]
        if rows.shape[1] > 3:
            # One draw's direction is mostly noise, which a few rounds of averaging remove.
            for _ in range(4):
                members = np.argsort(own @ own[members].mean(axis=0))[-max(1, len(own) // 6) :]
        for _ in range(6):
            reach = own @ own[members].mean(axis=0)
            members = np.flatnonzero(reach >= min(0.5 * np.median(reach[members]), reach.max()))
        if not failed[left[members]].any():
            members = np.union1d(members, seeds[np.argmax(reach[seeds])])
        yield left[members]
        left = np.delete(left, members)


def _region_point(
    rows: Array, margins: tuple[Array, Array], members: Array, beta: float, bent: Array | None
) -> DesignPoint:
    """One region's point. ``margins`` holds two forms of the margin, and ``beta`` is the region's own index."""
    dim, margin = rows.shape[1], margins[0]
    failed = rows[members[margin[members] <= 0]]
    nearest = failed[np.argmin(np.einsum("ij,ij->i", failed, failed))]
    finite = np.isfinite(margin)
    point, misfit = DesignPoint(nearest, "draw", _noise(nearest, beta)), math.inf
    if dim > 3 and finite.any():
        middle = _middle(rows[members], margin[members])
        point = _denoised(middle, beta)
        # Rows are chosen by where they are, not by their value, so that the regression is unbiased.
        order = np.argsort(-(rows @ middle), kind="stable")
        chosen = order[finite[order]][: max(len(members), 2 * dim)]
        planes = plane_points(rows[chosen], [form[chosen] for form in margins])
        plausible = [plane for plane in planes if np.linalg.norm(plane.point) < beta + 2]
        best = min(plausible, key=lambda plane: plane.noise, default=None)
        if best is not None and best.noise < min(max(point.noise, 0.05), 1):
            point, misfit = DesignPoint(best.point, "fit", best.noise), planes[0].misfit
    curved = None
    if dim <= _CURVED_DIMS:
        curved = curved_point(rows[finite], margin[finite], nearest, math.inf)
    elif finite.any() and misfit > 1e-12 * margin[finite].var():
        for basis in bent, main_directions(rows[members], point.position):
            if curved is None and basis is not None:
                curved = curved_point(rows[finite] @ basis, margin[finite], point.position @ basis, misfit / 2)
                curved = None if curved is None else basis @ curved
    if curved is not None:
        point = DesignPoint(curved, "fit")
    # The point sought is no farther out than any draw that has failed.
    if point.position @ point.position > nearest @ nearest:
        return DesignPoint(nearest, "draw", _noise(nearest, beta))
    return point


def _middle(rows: Array, margin: Array) -> Array:
    """The mean of the rows where the margin is zero, by regression on it or, if they explain more, its ranks."""
    forms = [scipy.stats.rankdata(margin) - np.count_nonzero(margin <= 0) - 0.5]
    if np.isfinite(margin).all():
        forms.append(margin)
    centre = rows.mean(axis=0)
    fits = [(0.0, centre)]
    for form in forms:
        if np.ptp(form) > 0 and (spread := form.std()) > 0:
            slope = (form - form.mean()) / spread @ rows / len(rows)
            fits.append((slope @ slope, centre - form.mean() / spread * slope))
    return max(fits, key=lambda fit: fit[0])[1]


def _noise(point: Array, beta: float) -> float:
    """A point farther out than the reliability index owes the excess mostly to noise in its coordinates."""
    return max(float(point @ point) - beta**2, 0.0) / max(beta, 1.0) ** 2


def _denoised(middle: Array, beta: float) -> DesignPoint:
    """A region's middle without its insignificant coordinates, and no farther out than its index."""
    if beta == 0:
        return DesignPoint(np.zeros(len(middle)), "mean")
    excess = middle @ middle - beta**2
    if excess <= 0:
        return DesignPoint(middle, "mean")
    kept = shrink(middle, math.sqrt(excess / len(middle)))
    return DesignPoint(kept * min(beta / np.linalg.norm(kept), 1.0), "mean", _noise(middle, beta))


def _largest_region_middle(estimate: Estimate, rows: Array, margin: Array) -> Array:
    """Where the boundary draws of the region with most failures gather. This needs no density."""
    start = estimate.runs[0][0].position.reshape(-1, rows.shape[1])
    scaled = (rows - start.mean(axis=0)) / np.maximum(start.std(axis=0), 1e-300)
    regions = _regions(scaled, margin <= 0, estimate.probability.value)
    members = max(regions, key=lambda members: np.count_nonzero(margin[members] <= 0))
    return _middle(rows[members], margin[members])
