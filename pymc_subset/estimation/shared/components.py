"""The tangent half-spaces of each component's failure regions, which guide the draws of a curve."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pymc_subset.kernels.target import Array, Target
from pymc_subset.numerics.design_points import FARTHEST, Margins, Tangent, off_centre, seek_design_point
from pymc_subset.numerics.searches import in_lockstep

# Successive normals whose cosine is under this belong to different modes.
_OTHER_MODE = 0.5
# Wide normals bring a region at distance beta in to this distance, where about one draw in twenty fails.
_SEEN_AT = 1.6
# They are no wider than this, since a model may break down far out.
_WIDEST = 4.0
_WIDE_DRAWS = 1000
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
    """The margins of a system's components, in the standard coordinates of a ``density``.

    They ``may_jump`` if they have steps, as at a `switch`.
    """

    margins: Margins
    density: Target
    may_jump: bool = False

    def likeliest(self, nearest: Array) -> Array:
        """The likeliest point of each plane, given its nearest. A posterior's tail may be light or cut off.

        What the informed coordinates give up, the others make up for.
        """
        informed, columns = np.zeros(nearest.shape), self.density.non_normal_columns
        informed[:, columns] = nearest[:, columns]
        others = nearest - informed
        with np.errstate(all="ignore"):
            ratio = np.square(informed).sum(axis=1) / np.square(others).sum(axis=1)
        if not (rows := np.flatnonzero((ratio > 0) & (ratio < math.inf))).size:
            return nearest
        stretch = _STRETCHES[:, None, None]
        tried = stretch * informed[rows] + (1 + (1 - stretch) * ratio[rows, None]) * others[rows]
        assert self.density.log_density is not None
        height = self.density.log_density(tried.reshape(-1, nearest.shape[1])).reshape(tried.shape[:2]).copy()
        height[-1] += _LIGHT_TAIL
        points = nearest.copy()
        points[rows] = tried[height.argmax(axis=0), np.arange(len(rows))]
        return points


@dataclass(frozen=True)
class Tangents:
    """Half-space j is ``normal[j] @ x >= depth[j]``, and belongs to the component ``owner[j]``.

    A component is ``unsettled`` if it was seen to fail where its half-spaces do not reach, and no more could be found.
    """

    normal: Array
    depth: Array
    owner: Array
    unsettled: Array


def find_tangents(components: Components, rng: np.random.Generator) -> Tangents:
    """Start each component from the origin, and then from failures that its half-spaces leave out."""
    margins, count = components.margins, components.margins.size
    start = off_centre(margins.dim, rng)[None]
    normal, depth = _planes(
        components, start.repeat(count, 0), margins.values(start).repeat(count, 0), np.arange(count)
    )
    found = np.isfinite(depth)
    normal, depth, owner = normal[found], depth[found], np.flatnonzero(found)

    deepest = float(np.clip(depth.max(initial=0) / _SEEN_AT, _SEEN_AT, _WIDEST)) if found.any() else _WIDEST
    wide = rng.uniform(1, deepest, (_WIDE_DRAWS, 1)).clip(deepest / 2)
    wide = wide * rng.standard_normal((_WIDE_DRAWS, margins.dim))
    failed = (values := margins.values(wide)) <= 0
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
        for one, new, reach in zip(which, *_planes(components, wide[rows], values[rows], which), strict=True):
            own = owner == one
            unsettled[one] = math.isnan(reach)
            if math.isfinite(reach) and not (np.linalg.norm(normal[own] - new, axis=1) * max(reach, 1) < _SAME).any():
                active[one] = reach < depth[own].min(initial=math.inf) + _NEGLIGIBLE
                normal, depth, owner = np.vstack([normal, new]), np.r_[depth, reach], np.r_[owner, one]
    # No gradient leads to a region behind a step, so a failure that is left out may be the only sign of one.
    is_left_out = depth_inside(failed) < -_SLACK
    if components.may_jump and _crosses_a_step(margins, wide, is_left_out, rng):
        unsettled |= is_left_out.any(axis=0)
    is_common = np.bincount(owner, depth < _COMMON, count) > 0
    return Tangents(normal, depth, owner, (unsettled | active) & ~is_common)


def _crosses_a_step(margins: Margins, points: Array, failed: Array, rng: np.random.Generator) -> bool:
    """Whether a margin jumps across zero, on the way from some of its failures to the origin. By bisection."""
    rows, which = rng.permutation(np.argwhere(failed))[:_BISECTED].T
    ends, values = np.array([[0.0], [1.0]]).repeat(len(rows), 1), np.full((2, len(rows)), math.nan)
    for halving in range(_HALVINGS if len(rows) else 0):
        if halving == _HALVINGS // 2:
            halfway = values[0] - values[1]
        middle, each = ends.mean(axis=0), np.arange(len(rows))
        value = margins.values(middle[:, None] * points[rows])[each, which]
        side = (value <= 0).astype(int)
        ends[side, each], values[side, each] = middle, value
    return bool(len(rows) and (values[0] - values[1] > halfway / 4).any())


def _planes(components: Components, start: Array, values: Array, which: Array) -> tuple[Array, Array]:
    """The unit normals and depths that searches lead to. A depth is NaN if none was found, and infinite if too far."""
    margins, aim = components.margins, components.likeliest if len(components.density.non_normal_columns) else None
    searches = zip(which, start, values, strict=True)
    ends = in_lockstep(seek_design_point(margins, *each, _last_of_its_mode, aim) for each in searches)
    normal, depth = np.zeros(start.shape), np.full(len(start), math.nan)
    for row, (end, has_converged) in enumerate(ends):
        if end.distance > FARTHEST:
            depth[row] = math.inf
        # A search may stall on the boundary, at a kink or on its way to a likelier point that is not nearer.
        elif has_converged or (end.is_usable and abs(end.value) < margins.tolerance(end.distance) * end.steepness):
            point = components.likeliest(end.normal[None] * end.depth)[0]
            depth[row] = math.copysign(np.linalg.norm(point), end.depth)
            normal[row] = point / depth[row] if depth[row] else end.normal
    return normal, depth


def _last_of_its_mode(before: Tangent, here: Tangent, goal: Array) -> Tangent | None:
    """In a minimum of modes in unlike units, the steeper is hidden just outside its region. Its last tangent stands."""
    return before if before.value <= 0 < here.value and before.normal @ here.normal < _OTHER_MODE else None
