"""FORM and SORM from several starts, with the reasons to doubt them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_subset.estimation.budget import OutOfBudget
from pymc_subset.estimation.form.curvature import paraboloid_probability, principal_curvatures, probed_curvatures
from pymc_subset.estimation.form.sqp import SAME_POINT, Margin, Tangent, nearest_zero
from pymc_subset.estimation.status import Status
from pymc_subset.kernels.target import Array

# Another design point is reported if it adds this share to pf, and curvature if it changes pf by this factor.
_SHARE_OF_PF, _STRONG_CURVATURE = 0.01, 1.25
# Until a design point is known, starts lie this far out, and up to this many more are tried.
_USUAL_BETA, _RESCUES = 3.0, 6
_MOST_SADDLES = 3
# The share of pf that lies beyond the point at which the region's depth is checked.
_BEYOND = 0.2
_THIN = "The limit state changes sign again just beyond the design point, which pf ignores. Use failure_probability."


@dataclass(frozen=True)
class Approximation:
    """``points`` are the design points, nearest first. ``direction`` is the unit vector into failure at the first."""

    points: tuple[Tangent, ...] = ()
    beta: float = math.nan
    direction: Array | None = None
    pf_sorm: float = math.nan
    obstacle: Status | None = None
    warnings: tuple[str, ...] = ()


def approximate(
    margin: Margin, starts: int, second_order: bool, hints: Callable[[], Array] | None = None
) -> Approximation:
    """Failure is ``margin <= 0``. ``hints`` gives rows to start from before any others. No seed enters."""
    origin, rng = np.zeros(margin.dim), np.random.default_rng(0)
    value = margin.at(origin)
    side = -1.0 if value < 0 else 1.0
    search = _Search(margin if side > 0 else _negated(margin), rng)
    obstacle, pf_sorm, pf_probed, is_thin = None, math.nan, math.nan, False
    try:
        search.start_from(origin, side * value)
        for count, start in enumerate(search.starts(hints() if hints and starts > 1 else ()), start=1):
            if count >= starts + (0 if search.points else _RESCUES):
                break
            search.start_from(start, search.margin.at(start))
        if search.points:
            probed = np.resize(search.leave_saddles(), margin.dim - 1)
            beta = side * search.points[0].distance
            pf_probed = paraboloid_probability(beta, side * probed)
            is_thin = search.ends_soon()
            if second_order:
                pf_sorm = paraboloid_probability(
                    beta, side * principal_curvatures(search.margin, search.points[0], rng)
                )
    except OutOfBudget:
        obstacle = Status.MAX_EVALS
    if not search.points:
        return Approximation(obstacle=obstacle or Status.NO_DESIGN_POINT)
    nearest = search.points[0]
    beta = side * nearest.distance
    warnings = (*_of_other_points(search.points, side), *_of_curvature(beta, pf_probed, pf_sorm), *[_THIN] * is_thin)
    if obstacle is None and search.nearest_crossing < nearest.distance - SAME_POINT:
        obstacle = Status.NEARER_FAILURE
    return Approximation(
        tuple(search.points), beta, -side * nearest.slope / nearest.steepness, pf_sorm, obstacle, warnings
    )


def _negated(margin: Margin) -> Margin:
    gradient = margin.gradient
    return replace(
        margin, values=lambda rows: -margin.values(rows), gradient=gradient and (lambda rows: -gradient(rows))
    )


class _Search:
    """The design points of a margin that is positive at the origin."""

    def __init__(self, margin: Margin, rng: np.random.Generator) -> None:
        self.points: list[Tangent] = []
        self.nearest_crossing, self._rng = math.inf, rng

        def values(rows: Array) -> Array:
            found = margin.values(rows)
            self.nearest_crossing = np.linalg.norm(rows[found < 0], axis=1).min(initial=self.nearest_crossing)
            return found

        self.margin = replace(margin, values=values)

    def start_from(self, start: Array, value: float) -> None:
        if (point := nearest_zero(self.margin, start, value, self.points)) is None:
            return
        if all(np.linalg.norm(point.position - other.position) >= SAME_POINT for other in self.points):
            self.points = sorted([*self.points, point], key=lambda each: each.distance)

    def starts(self, hints: Array | tuple[()]) -> Iterator[Array]:
        """Each in the direction farthest from the design points and the starts so far, a little beyond the nearest."""
        yield from hints
        tried: list[Array] = []
        while True:
            taken = [*tried, *(-each.slope / each.steepness for each in self.points)]
            choice = self._rng.standard_normal((64, self.margin.dim))
            choice = np.vstack([choice, -np.reshape(taken, (-1, self.margin.dim))])
            choice /= np.linalg.norm(choice, axis=1, keepdims=True)
            tried.append(choice[np.argmin((choice @ np.transpose(taken)).max(axis=1))] if taken else choice[0])
            yield tried[-1] * (self.points[0].distance + 0.5 if self.points else _USUAL_BETA)

    def ends_soon(self) -> bool:
        """Whether the margin is positive again behind the nearest point."""
        nearest = self.points[0]
        depth = -special.ndtri_exp(special.log_ndtr(-nearest.distance) + math.log(_BEYOND)) - nearest.distance
        return self.margin.at(nearest.position - depth * nearest.slope / nearest.steepness) > 0

    def leave_saddles(self) -> Array:
        """Symmetry can hold a search on a ridge. Returns the rough curvatures at the nearest point that is left."""
        for attempt in range(_MOST_SADDLES + 1):
            nearest = self.points[0]
            curvatures, probes = probed_curvatures(self.margin, nearest, self._rng)
            if attempt == _MOST_SADDLES or 1 + nearest.distance * curvatures.min(initial=0) > 0:
                break
            lowest = int(np.argmin(curvatures))
            self.start_from(probes[lowest], nearest.value + curvatures[lowest] * nearest.steepness / 2)
            if self.points[0] is nearest:
                break
        return curvatures


def _of_other_points(points: list[Tangent], side: float) -> Iterator[str]:
    shares = np.exp(special.log_ndtr([-each.distance for each in points]) - special.log_ndtr(-points[0].distance))
    if (count := np.count_nonzero(shares >= _SHARE_OF_PF)) > 1:
        betas = ", ".join(f"{side * each.distance:.3f}" for each in points[:count])
        yield (
            f"There are several design points, at beta = {betas}, and pf counts only the first. "
            "Use failure_probability, which counts all."
        )


def _of_curvature(beta: float, pf_probed: float, pf_sorm: float) -> Iterator[str]:
    def differ(first: float, second: float) -> bool:
        return max(first, second) > _STRONG_CURVATURE * min(first, second)

    pf = float(special.ndtr(-beta))
    curved = [each for each in (pf_sorm, pf_probed) if not math.isnan(each) and differ(pf, each)]
    if curved:
        yield (
            f"The failure boundary has strong curvature: allowing for it gives about {curved[0]:.2g} in place of "
            f"pf = {pf:.2g}. Check with failure_probability."
        )
