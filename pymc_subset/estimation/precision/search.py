"""Looking for failures that the levels did not lead to."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from pymc_subset.estimation.precision.atlas import Atlas, behind
from pymc_subset.estimation.precision.draws import Draws, independent_draws, log_sum_exp
from pymc_subset.estimation.precision.leads import descend, detached, pick_leads
from pymc_subset.estimation.precision.purse import Purse
from pymc_subset.estimation.precision.subspace import FULL_RANK

USUAL_TARGET = 0.05
"""The c.o.v. that the search and the learning are sized for. A coarser target does not make them less careful."""

_SCOUTS = 1000
_FEW_SCOUTS = 700
_MAX_ROUNDS = 8
_MARGIN = 2.0
"""This far beyond the known failures no input can matter, and a model may well break down there."""


class Search:
    """Fills an atlas by scattered scouts and by following near misses.

    ``seen`` are draws of the levels, among which there may be near misses too.
    """

    def __init__(self, atlas: Atlas, target_cov: float, seen: Draws) -> None:
        self.atlas, self.target_cov, self.seen = atlas, target_cov, seen
        self._leads = [seen]
        self._hits = np.empty((0, atlas.dim))

    def run(self) -> bool:
        """Go on until a round finds nothing new that matters. False if the calls ran short before that."""
        atlas, count = self.atlas, self._batch_size()
        for beta in (3.5, 5.0, 7.0, 9.0):
            if atlas.is_empty:
                self._scout(count, beta)
            if atlas.is_empty:
                self._follow(beta)
        if atlas.is_empty:
            return False
        reserve = atlas.purse.spare() // 2
        for done in range(1, _MAX_ROUNDS + 1):
            in_full = atlas.purse.spare() >= 2 * min(count, _SCOUTS)
            # Where the regions are countless, the importance draws chart them better than more rounds would.
            if not self._round(count) or (done >= 3 and atlas.purse.spare() < reserve):
                break
        return in_full

    def _batch_size(self) -> int:
        count: float = _SCOUTS if self.atlas.dim > 2 else _FEW_SCOUTS
        if 2 < self.atlas.dim <= FULL_RANK:
            # A bounded region is harder to hit the farther out it lies. In many dimensions no number would do.
            count *= min(max(self.atlas.beta / 3.3, 1) ** 2, 2.5)
        # The finer the target, the smaller the regions that matter.
        return round(count * min(USUAL_TARGET / self.target_cov, 20))

    def _round(self, count: int) -> bool:
        """Whether scouts, or failing them the near misses, find anything new that matters."""
        atlas = self.atlas
        seeds, walls, landmarks = len(atlas.seeds), len(atlas.slopes.walls), atlas.landmarks()

        def has_news() -> bool:
            # A wall next to a known region only follows its curve.
            apart = ~behind(atlas.slopes.walls.design_points[walls:], landmarks).any(axis=1)
            found = sum(seed.mass for seed in atlas.seeds[seeds:]) + atlas.slopes.walls.mass[walls:][apart].sum()
            return bool(found >= 0.1 * self.target_cov * atlas.mass)

        self._scout(count, atlas.beta)
        if not has_news():
            self._follow(atlas.beta)
        return has_news()

    def _scout(self, count: int, beta: float) -> None:
        atlas, task = self.atlas, self.atlas.purse.task
        self._leads = [self.seen]
        if (count := min(count, atlas.purse.spare() // 2)) < 30:
            return
        task.report(0.0, "searching for other failure regions")
        scouts = scout(atlas.purse, count, beta, atlas.rng)
        hits = scouts.take(np.flatnonzero(scouts.value <= task.threshold))
        atlas.explore(hits)
        self._leads = [scouts, self.seen]
        self._hits = np.vstack([self._hits, hits.at_most(300, atlas.rng).position])

    def _follow(self, beta: float) -> None:
        atlas = self.atlas
        leads = pick_leads(atlas.slopes, self._leads, atlas.landmarks())
        found = descend(atlas.slopes, leads, atlas.is_known, beta + _MARGIN)
        if atlas.is_densely_scouted:
            found = found.take(np.flatnonzero(np.linalg.norm(found.position, axis=1) < atlas.deepest))
        found = detached(atlas.purse, found, np.vstack([self._hits, *(seed.draws.position for seed in atlas.seeds)]))
        atlas.survey(found)
        atlas.add_relaxed(found.take(np.flatnonzero(~atlas.is_known(found.position))), atlas.is_known)


def scout(purse: Purse, count: int, beta: float, rng: np.random.Generator) -> Draws:
    """Draws so widely scattered that a wall at distance ``beta`` is no longer rare.

    That holds in any dimension, and needs no hint from the limit state. The weights are importance weights,
    which mean something in a few dimensions only.
    """
    target = purse.task.target
    scales = np.maximum(beta / np.array([2.8, 2.0, 1.4]), [1.2, 1.5, 1.8])
    scale = np.resize(scales, count)[:, None]
    position = scale * rng.standard_normal((count, target.dim))
    edge = beta + _MARGIN
    rows, columns = np.nonzero(np.abs(position) > edge)
    tail = special.ndtr(-edge / scale[rows, 0])
    position[rows, columns] = scale[rows, 0] * special.ndtri(rng.uniform(tail, 1 - tail))

    norm = target.dim * np.log(scales * special.erf(edge / scales / math.sqrt(2))) + math.log(len(scales))
    ratio = np.outer(1 - scales**-2, np.einsum("ij,ij->i", position, position) / 2) - norm[:, None]
    return independent_draws(position, target.limit_state(position), np.exp(-log_sum_exp(ratio)) / count)
