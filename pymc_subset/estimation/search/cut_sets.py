"""The minimal cut sets of a system that fails when a few of its many parts do, such as a network.

A limit state in steps has no gradient to show its modes. But a failure shows one, once every input that it can do
without has been put back at its median.
"""

from __future__ import annotations

import numpy as np

from pymc_subset.estimation.budget import Share
from pymc_subset.estimation.estimate import RareEvent
from pymc_subset.estimation.proposals.stepwise import CutSets
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.searches import Search, in_lockstep

_MOST_MEMBERS, _MOST_CUT_SETS = 12, 3000
# So many failures are pruned at once, at no more than the second number of calls each, and their limits bisected.
_PRUNED, _CALLS_A_FAILURE, _BISECTIONS = 40, 100, 10
# A round tries so many points near known cut sets. Each keeps that share of the members, and adds others by a chance.
_TRIES, _KEPT, _ADDED = 600, 0.8, (0.1, 0.3)
# The list is whole when so many rounds in a row have each added less than this share of the target c.o.v. to its
# probability. What it lacks is then about as much as the last number of such rounds would add.
_IDLE_ROUNDS, _NEWS, _UNSEEN_ROUNDS = 2, 0.04, 10
# The scatter of inputs that have been in no cut set yet.
_WIDE = 2.0


class CutSetSearch:
    """``found`` is empty unless the search has come to an end. A part of the list would be no help to a proposal."""

    def __init__(self, event: RareEvent, learning: Share, cov: float, rng: np.random.Generator) -> None:
        self._event, self._learning, self._news, self._rng = event, learning, _NEWS * cov, rng
        self._none = self.found = CutSets(np.full(event.target.dim, np.nan), np.empty((0, event.target.dim), bool))
        self._is_hopeless = False

    @property
    def own_cov(self) -> float:
        """The error of pf for the cut sets that were not found, which importance draws would seldom show."""
        return _UNSEEN_ROUNDS * self._news if self.found else 0.0

    def survey(self, failures: Array) -> None:
        """Add the cut sets of these failures, and then their neighbours."""
        if self._is_hopeless:
            return
        event, kept = self._event, self._learning.left() // 4 + _TRIES
        idle = 0 if self._add(self._rng.permutation(failures)) > self._news else _IDLE_ROUNDS
        while idle < _IDLE_ROUNDS and len(self.found) < _MOST_CUT_SETS and self._learning.left() > kept:
            tried = self._neighbours()
            idle = 0 if self._add(tried[event.target.limit_state(tried) <= event.threshold]) > self._news else idle + 1
        if idle < _IDLE_ROUNDS or not self.found:
            self.found, self._is_hopeless = self._none, True

    def _neighbours(self) -> Array:
        """Points that hold most of a known cut set, but none in full."""
        found, rng = self.found, self._rng
        chance, shape = np.sqrt(found.mass), (_TRIES, len(found.limit))
        parents = found.members[rng.choice(len(found), _TRIES, p=chance / chance.sum())]
        is_out = rng.random(shape) < np.where(parents, _KEPT, rng.uniform(*_ADDED, (_TRIES, 1)))
        # Pruning starts with the least extreme inputs, and so spares the parent's.
        position = is_out * found.limit * (1.05 + 0.01 * (parents + rng.random(shape)))
        position = np.where(np.isnan(position), _WIDE * rng.standard_normal(shape), position)
        rows = np.arange(_TRIES)
        while len(rows := rows[(holding := found.holding(position[rows])).any(axis=1)]):
            members = found.members[holding[holding.any(axis=1)].argmax(axis=1)]
            position[rows, (members * rng.random(members.shape)).argmax(axis=1)] = 0
        return position

    def _add(self, failures: Array) -> float:
        """Returns the share of the probability that is new."""
        before = self.found.mass.sum()
        failures = failures[~self.found.holding(failures).any(axis=1)]
        failures = failures[np.argsort((failures / self.found.limit >= 1).sum(axis=1), kind="stable")]
        failures = failures[: min(_PRUNED, self._learning.left() // _CALLS_A_FAILURE)]
        pruned = [each for each in in_lockstep(map(self._prune, failures)) if each is not None]
        if not pruned or (not self.found and 2 * len(pruned) < len(failures)):
            return 0.0
        points, limit = np.array(pruned), self.found.limit.copy()
        new = np.flatnonzero(np.isnan(limit) & points.any(axis=0))
        limit[new] = in_lockstep(self._bisect(points[np.argmax(points[:, each] != 0)], each) for each in new.tolist())
        members = points[((points / limit >= 1) == (points != 0)).all(axis=1)] != 0
        self.found = CutSets(limit, np.unique(np.vstack([self.found.members, members]), axis=0))
        return float(1 - before / self.found.mass.sum()) if self.found else 0.0

    def _fails(self, position: Array) -> Search[bool]:
        return bool((yield self._event.target.limit_state, position) <= self._event.threshold)

    def _prune(self, position: Array) -> Search[Array | None]:
        """Put groups of inputs at their medians, and halve a group if the failure needs it. None if it needs many."""
        size = np.where(np.isnan(ratio := position / self.found.limit), np.abs(position), ratio)
        order, idle = np.argsort(-size), size < 1
        groups, needed = [*np.array_split(order[~idle[order]], _MOST_MEMBERS), np.flatnonzero(idle)], 0
        for _ in range(_CALLS_A_FAILURE - _BISECTIONS):
            if not (groups := [each for each in groups if position[each].any()]):
                return position if needed else None
            trial, group = position.copy(), groups.pop()
            trial[group] = 0
            if (yield from self._fails(trial)):
                position = trial
            elif len(group) > 1:
                groups += np.array_split(group, 2)
            elif (needed := needed + 1) > _MOST_MEMBERS:
                break
        return None

    def _bisect(self, position: Array, member: int) -> Search[float]:
        """The limit of a member of this cut set. It errs towards the median, so that no failure lies outside it."""
        safe, failing, trial = 0.0, position[member], position.copy()
        for _ in range(_BISECTIONS):
            trial[member] = middle = (safe + failing) / 2
            safe, failing = (safe, middle) if (yield from self._fails(trial.copy())) else (middle, failing)
        return float(safe or failing)
