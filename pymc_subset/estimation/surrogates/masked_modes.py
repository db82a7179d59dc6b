"""Following a probe that failed unexpectedly back towards the origin, to learn whether its mode matters."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_subset.estimation.surrogates.expensive import Calls
from pymc_subset.estimation.surrogates.metamodel import Metamodel
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.differences import difference_quotients

# A mode does not matter if it lies so far out that a plane there has this share of pf.
_NEGLIGIBLE = 0.02
# A direction's scatter has been shaped by data if it is under this share of the prior's.
_SHAPED = 0.85
# The step of the differences. It is long, as they only need to give a direction.
_STEP = 0.2
# A round of pruning tries so many groups of inputs, and so can single out a mode of half as many.
_GROUPS, _BISECTIONS = 6, 6
# So many draws tell whether the other inputs matter, which they do if their slope is over this share of the few's.
_SCREENS, _SLIGHT = 4, 0.3
# Another probe is of the same mode if it goes this share of the way in each of its inputs.
_SAME_MODE = 0.7
USUAL_CALLS = 25
"""About what it takes to follow a mode of a few inputs. One of many takes a gradient too."""


class Lead(NamedTuple):
    """Where a probe has led.

    Attributes
    ----------
    is_settled
        False if the calls could not tell whether its mode matters.
    accounts_for
        Which other points are of the same mode.
    calls, point, slope
        If the mode matters: calls on both sides of it, the first a failure; a point of its boundary; and its normal.
    """

    is_settled: bool
    accounts_for: Callable[[Array], Array] = lambda position: np.zeros(len(position), bool)
    calls: Calls | None = None
    point: Array = np.empty(0)
    slope: Array = np.empty(0)


class Follower:
    """``draws`` follow the density, and ``reach`` is that of `Metamodel.misses` so far out."""

    def __init__(
        self,
        model: Metamodel,
        call: Callable[[Array], Calls],
        gradient: Callable[[Array], Array] | None,
        draws: Array,
        pf: float,
        reach: float,
    ) -> None:
        self._model, self._call, self._gradient, self._draws, self._reach = model, call, gradient, draws, reach
        self._centre, self._farthest = draws.mean(axis=0), -special.ndtri(_NEGLIGIBLE * min(pf or 1e-7, 0.5))

    def follow(self, probe: Calls, can_difference: bool) -> Lead:
        """``can_difference`` says whether a call for each input can be paid for."""
        inputs, few = self._model.inputs.T, self._pruned(probe)
        probe = few or probe
        offset = probe.position[0] - self._centre
        downhill, slope, kept = [], 0 * offset, offset != 0
        if few is not None:
            # The gradient misleads at a corner or a step, and where the solver breaks down there is none.
            downhill, slope = [np.sign(offset), offset][: kept.sum()], self._slope(probe, np.eye(len(offset))[kept])
        if is_wide := few is None or self._has_other_inputs(probe, slope):
            if not (can_difference or self._gradient):
                return Lead(False)
            slope = self._slope(probe, inputs)

        def accounts_for(position: Array) -> Array:
            if is_wide:
                return np.asarray(probe.value + (position - probe.position) @ slope <= -probe.value / 2)
            return np.asarray(((position - self._centre)[:, kept] / offset[kept] > _SAME_MODE).all(axis=1))

        downhill += [-slope] * bool(slope.any() and (is_wide or kept.sum() > 1))
        if found := [lead for each in downhill if (lead := self._along(each)) is not None]:
            nearest = min(found, key=lambda lead: np.linalg.norm(lead.point - self._centre))
            return nearest._replace(accounts_for=accounts_for)
        if kept.sum() == 1 and not is_wide:
            return Lead(True, accounts_for)
        # If by its tangent the mode matters, it is a corner or a step, whose extent no line has shown.
        is_far = slope.any() and probe.value[0] + (self._move(-slope) - offset) @ slope > 0
        return Lead(bool(is_far), accounts_for)

    def _has_other_inputs(self, pruned: Calls, slope: Array) -> bool:
        """Whether the mode depends on more inputs than were enough to fail. It is then nearer than those show."""
        offset, draws = pruned.position[0] - self._centre, self._draws
        noise = (draws[:: len(draws) // _SCREENS][:_SCREENS] - self._centre) * (offset == 0)
        if slope.any():
            changes = self._call(pruned.position + _STEP * noise).value - pruned.value
            return not np.sqrt(np.mean(np.square(changes))) < _SLIGHT * _STEP * np.linalg.norm(slope)
        tried = self._centre + self._move(offset) + np.vstack([0 * offset, noise, -noise])
        is_missed = self._model.misses(self._call(tried), self._reach)
        return bool(is_missed.any() and not is_missed[0])

    def _pruned(self, probe: Calls) -> Calls | None:
        """The same failure with all but a few inputs at the centre; None if it needs many."""
        kept = np.flatnonzero(np.abs(self._model.inputs).max(axis=1) > 1e-9)
        position = self._centre.copy()
        position[kept] = probe.position[0, kept]
        while True:
            groups = np.array_split(kept, min(_GROUPS, len(kept)))
            needed = []
            for group in groups:
                trial = position.copy()
                trial[group] = self._centre[group]
                if self._model.misses(call := self._call(trial[None]), self._reach).any():
                    position, probe = trial, call
                else:
                    needed.append(group)
            if not 0 < len(needed) <= _GROUPS / 2:
                return None
            if len(groups) == len(kept):
                return Calls(position[None], probe.value, probe.outputs)
            kept = np.concatenate(needed)

    def _slope(self, probe: Calls, directions: Array) -> Array:
        """The gradient within these orthonormal rows. Zero where there is none."""
        if not np.isfinite(probe.value[0]):
            return 0 * self._centre
        if self._gradient is not None:
            along = directions @ self._gradient(probe.position)[0]
        else:
            moves = _STEP * directions
            along = difference_quotients(lambda x: self._call(x).value, probe.position, moves, probe.value)[0] / _STEP
        return np.asarray(np.nan_to_num(along, posinf=0, neginf=0) @ directions)

    def _move(self, downhill: Array) -> Array:
        """From the centre in a mode's direction, as the draws scatter, to where it would only just matter."""
        rise = (offsets := self._draws - self._centre) @ downhill
        # Many inputs make the draws' covariance noisy. It is about the identity, unless data have shaped it.
        if rise.std() < _SHAPED * np.linalg.norm(downhill):
            return np.asarray(self._farthest * rise @ offsets / len(offsets) / rise.std())
        return np.asarray(self._farthest * downhill / np.linalg.norm(downhill))

    def _along(self, downhill: Array) -> Lead | None:
        """The boundary in this direction, if it is near enough to matter."""
        move = self._move(downhill)
        if not self._model.misses(calls := self._call((self._centre + move)[None]), self._reach).any():
            return None
        safe, failing = 0.0, 1.0
        for _ in range(_BISECTIONS):
            calls += (last := self._call((self._centre + (middle := (safe + failing) / 2) * move)[None]))
            safe, failing = (safe, middle) if (last.value <= 0).any() else (middle, failing)
        return Lead(True, calls=calls, point=self._centre + (safe + failing) / 2 * move, slope=-downhill)
