"""The tangent half-spaces of each component's failure regions, by many HL-RF iterations at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pymc_subset.estimation.differences import Differences
from pymc_subset.kernels.target import Array

# An iteration ends with a step shorter than this, or is given up after this many.
_TOLERANCE, _MOST_STEPS = 0.1, 20
# A step goes no further out than this, since a tangent at the origin overshoots in a long tail.
_STRIDE = 2.5
# Successive normals whose cosine is under this belong to different modes.
_OTHER_MODE = 0.5
# Nothing that lies further out than this is looked for: its probability is under 1e-130.
_FARTHEST = 25.0
# The first start is this far off the origin, where a symmetric limit state has no gradient.
_OFF_CENTRE = 0.05
# Wide normals bring a region at distance beta in to this distance, where about one draw in twenty fails.
_SEEN_AT = 1.6
# They are no wider than this, since a model may break down far out.
_WIDEST = 4.0
_WIDE_DRAWS = 1000
_BATCH_NUMBERS = 10_000_000
# A failure that is no further than this in front of a half-space belongs to it.
_SLACK = 1.0
# Half-spaces whose unit normals differ by less than this over their depth are the same.
_SAME = 0.7
# A half-space this much deeper than its component's first holds too little to count as news.
_NEGLIGIBLE = 2.0
# A component that still shows new regions after this many rounds has too many.
_ROUNDS = 4
# A component whose half-space is nearer than this fails so often that standard normal draws show all its regions.
_COMMON = 1.0
# This many failures are tried for a step. The later half of the halvings takes all but 2% off a smooth margin's gap.
_BISECTED, _HALVINGS = 40, 12
# A posterior's likeliest point on a plane is sought at these multiples of a normal's, in the informed coordinates.
_STRETCHES = np.linspace(0, 1, 31)
# A half-space through that point is tilted, and leaves out failures far along the plane. So it is taken only where the
# logarithm of the density is higher by this much, which shows that the tail is light.
_LIGHT_TAIL = 3.0


@dataclass(frozen=True)
class Components:
    """The margins of several components in standard coordinates. Each fails where its margin is at most zero.

    Attributes
    ----------
    margins
        ``(points, components)``. It is told whether a NaN is to be left in, as the point is only a guess.
    gradient
        That of one component's margin at each point; None if there is none.
    log_ratio
        The normalised log-density over the standard normal's.
    informed
        The columns whose density is not the standard normal.
    may_jump
        Whether the margins may have steps, as at a `switch`.
    step
        That of the differences, if the user has chosen one.
    """

    dim: int
    size: int
    margins: Callable[[Array, bool], Array]
    gradient: Callable[[Array, Array], Array] | None
    log_ratio: Callable[[Array], Array]
    informed: Array = field(default_factory=lambda: np.empty(0, int))
    may_jump: bool = False
    step: float | None = None

    @cached_property
    def _differences(self) -> Differences:
        return Differences(lambda rows: self.margins(rows, True), self.step, are_rough=True)

    def likeliest(self, nearest: Array) -> Array:
        """The likeliest point of each plane, given its nearest. A posterior's tail may be light or cut off.

        What the informed coordinates give up, the others make up for.
        """
        informed = np.zeros(nearest.shape)
        informed[:, self.informed] = nearest[:, self.informed]
        others = nearest - informed
        ratio = np.square(informed).sum(axis=1) / np.square(others).sum(axis=1)
        if not (rows := np.flatnonzero((ratio > 0) & (ratio < math.inf))).size:
            return nearest
        stretch = _STRETCHES[:, None, None]
        tried = stretch * informed[rows] + (1 + (1 - stretch) * ratio[rows, None]) * others[rows]
        height = self.log_ratio(tried.reshape(-1, self.dim)).reshape(tried.shape[:2]) - np.square(tried).sum(axis=2) / 2
        height[-1] += _LIGHT_TAIL
        points = nearest.copy()
        points[rows] = tried[height.argmax(axis=0), np.arange(len(rows))]
        return points

    def linearised(self, position: Array, which: Array) -> tuple[Array, Array]:
        """One component's margin at each point, and its gradient. Components at the same point share their calls."""
        points, place = np.unique(position, axis=0, return_inverse=True)
        margins = self.margins(points, True)
        value, slope = margins[place, which], np.full(position.shape, math.nan)
        if not (usable := np.isfinite(value)).any():
            return value, slope
        if self.gradient is not None:
            slope[usable] = self.gradient(position[usable], which[usable])
        else:
            wanted = np.unique(place[usable])
            for batch in np.array_split(
                wanted, min(len(wanted), 1 + len(wanted) * self.dim * self.size // _BATCH_NUMBERS)
            ):
                rows = np.flatnonzero(usable & np.isin(place, batch))
                slopes = self._differences.slopes(points[batch], margins[batch])
                slope[rows] = slopes[np.searchsorted(batch, place[rows]), :, which[rows]]
        return value, slope


@dataclass(frozen=True)
class Tangents:
    """Half-space j is ``normal[j] @ x >= depth[j]``, and belongs to the component ``owner[j]``.

    A component is ``unsettled`` if it was seen to fail where its half-spaces do not reach, and no more could be found.
    """

    normal: Array
    depth: Array
    owner: Array
    unsettled: Array


def off_centre(components: Components, rng: np.random.Generator) -> Array:
    """The same point next to the origin for each component."""
    start = rng.standard_normal(components.dim)
    return np.tile(_OFF_CENTRE * start / np.linalg.norm(start), (components.size, 1))


def find_tangents(components: Components, rng: np.random.Generator) -> Tangents:
    """Start each component from the origin, and then from failures that its half-spaces leave out."""
    count = components.size
    normal, depth = _design_points(components, off_centre(components, rng), np.arange(count))
    found = np.isfinite(depth)
    normal, depth, owner = normal[found], depth[found], np.flatnonzero(found)

    deepest = float(np.clip(depth.max(initial=0) / _SEEN_AT, _SEEN_AT, _WIDEST)) if found.any() else _WIDEST
    wide = rng.uniform(1, deepest, (_WIDE_DRAWS, 1)).clip(deepest / 2)
    wide = wide * rng.standard_normal((_WIDE_DRAWS, components.dim))
    failed = components.margins(wide, True) <= 0
    untried = failed.copy()

    def depth_inside(failures: Array) -> Array:
        """How far inside its component's half-spaces each of these failures lies."""
        inside = np.full(failures.shape, -np.inf)
        np.maximum.at(inside.T, owner, normal @ wide.T - depth[:, None])
        return np.where(failures, inside, np.inf)

    active = np.ones(count, bool)
    unsettled = untried.any(axis=0) & ~found
    for _ in range(_ROUNDS):
        inside = depth_inside(untried)
        which = np.flatnonzero(active & (inside.min(axis=0) < -_SLACK))
        active[:] = False
        if not len(which):
            break
        rows = inside[:, which].argmin(axis=0)
        untried[rows, which] = False
        for one, new, reach in zip(which, *_design_points(components, wide[rows], which), strict=True):
            own = owner == one
            unsettled[one] = math.isnan(reach)
            if math.isfinite(reach) and not (np.linalg.norm(normal[own] - new, axis=1) * max(reach, 1) < _SAME).any():
                active[one] = reach < depth[own].min(initial=math.inf) + _NEGLIGIBLE
                normal, depth, owner = np.vstack([normal, new]), np.r_[depth, reach], np.r_[owner, one]
    # No gradient leads to a region behind a step, so a failure that is left out may be the only sign of one.
    is_left_out = depth_inside(failed) < -_SLACK
    if components.may_jump and _crosses_a_step(components, wide, is_left_out, rng):
        unsettled |= is_left_out.any(axis=0)
    is_common = np.bincount(owner, depth < _COMMON, count) > 0
    return Tangents(normal, depth, owner, (unsettled | active) & ~is_common)


def _crosses_a_step(components: Components, points: Array, failed: Array, rng: np.random.Generator) -> bool:
    """Whether a margin jumps across zero, on the way from some of its failures to the origin. By bisection."""
    rows, which = rng.permutation(np.argwhere(failed))[:_BISECTED].T
    ends, values = np.array([[0.0], [1.0]]).repeat(len(rows), 1), np.full((2, len(rows)), math.nan)
    for halving in range(_HALVINGS if len(rows) else 0):
        if halving == _HALVINGS // 2:
            halfway = values[0] - values[1]
        middle, each = ends.mean(axis=0), np.arange(len(rows))
        value = components.margins(middle[:, None] * points[rows], True)[each, which]
        side = (value <= 0).astype(int)
        ends[side, each], values[side, each] = middle, value
    return bool(len(rows) and (values[0] - values[1] > halfway / 4).any())


def _design_points(components: Components, start: Array, which: Array) -> tuple[Array, Array]:
    """Each one's unit normal towards failure, and its depth: NaN if it was not found, and infinite if too far."""
    position, last = start.copy(), np.zeros(start.shape)
    normal, depth = np.zeros(start.shape), np.full(len(start), math.nan)
    going, share = np.arange(len(start)), np.ones(len(start))
    reached, was_failing = np.zeros(len(start)), np.zeros(len(start), bool)
    for _ in range(_MOST_STEPS):
        if not len(going):
            break
        here = position[going]
        value, slope = components.linearised(here, which[going])
        with np.errstate(all="ignore"):
            length = np.linalg.norm(slope, axis=1)
            unit = -slope / length[:, None]
            reach = np.einsum("ij,ij->i", unit, here) + value / length
            radius = np.linalg.norm(here, axis=1)
            if len(components.informed):
                point = components.likeliest(unit * reach[:, None])
                reach = np.copysign(np.linalg.norm(point, axis=1), reach)
                unit = point / reach[:, None]
            step = unit * reach.clip(-radius - _STRIDE, radius + _STRIDE)[:, None] - here
            is_valid, is_done = np.isfinite(step).all(axis=1), np.linalg.norm(step, axis=1) < _TOLERANCE
            # A step that turns back has overshot, and so has one onto a plateau or out of the model's range.
            share[going] /= 1 + (~is_valid | (np.einsum("ij,ij->i", step, last[going]) < 0))
        # In a minimum of unlike modes, the steeper is hidden just outside its region. Its last tangent then stands.
        has_left = was_failing[going] & (value > 0) & (np.einsum("ij,ij->i", unit, normal[going]) < _OTHER_MODE)
        depth[going[has_left]], is_done = reached[going[has_left]], is_done & ~has_left
        normal[going[~has_left]], reached[going], was_failing[going] = unit[~has_left], reach, value <= 0
        is_far = (radius > _FARTHEST) & (reach > radius)
        depth[going[is_done]], depth[going[is_far]] = reach[is_done], math.inf
        back = -last[going] / 2
        moves = np.where(is_valid[:, None], share[going, None] * step, back)
        position[going], last[going] = here + moves, np.where(is_valid[:, None], moves, -back)
        going = going[~is_done & ~is_far & ~has_left & moves.any(axis=1)]
    return normal, depth
