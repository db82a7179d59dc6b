"""Failures in each of the modes that level 0 holds.

The levels soon lose all but a few modes, as when a mixture's labels switch. That does them no harm, as the modes that
stay take over the share of the others. But the evidence counts every mode, so the importance draws must too.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.estimate import RareEvent, complete
from pymc_subset.estimation.laplace import USABLE, resampled, well_fitted
from pymc_subset.estimation.levels import independent_start
from pymc_subset.estimation.proposals.student import MOST_FITTED
from pymc_subset.estimation.starts.far_modes import Unvisited
from pymc_subset.estimation.subset import SubsetSettings, run_subset
from pymc_subset.kernels.settings import RSHMC
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.rows import fingerprints, thinned

# A mode with no more draws than the neighbours is not seen.
_CLUSTERED_DRAWS, _NEIGHBOURS = 500, 7
_DIP = 1.0
_DRAWS_A_LEVEL = 200
# A mode's run ends once its failures could add no more than this share to pf.
_NEGLIGIBLE = 1e-3
# In a mode with less than this many times pf, failure must be common to matter, and plain draws find it.
_RARE_IN_A_MODE = 100


class SeparateModes:
    """The draws of level 0 in groups: parted by a gap, or nearest to different well-fitted modes."""

    def __init__(self, event: RareEvent, rows: Array) -> None:
        self._event, self._block = event, event.target.informed_columns
        rows = rows[np.sort(np.unique(fingerprints(rows[:, self._block]), return_index=True)[1])]
        self._rows = thinned(rows, _CLUSTERED_DRAWS)
        part = self._rows[:, self._block]
        self._scale = np.where(part.std(axis=0) > 0, part.std(axis=0), 1)
        label = np.zeros(len(part), int)
        if len(self._block) <= MOST_FITTED and len(part) > 10 * _NEIGHBOURS:
            near = np.argpartition(cdist(part / self._scale, part / self._scale), _NEIGHBOURS + 1)[:, : _NEIGHBOURS + 1]
            links = np.ones(near.size), (np.repeat(np.arange(len(part)), near.shape[1]), near.ravel())
            label = self._joined(connected_components(coo_array(links), directed=False)[1])
        if len(modes := well_fitted(event.modes)) > 1:
            label = label * len(modes) + np.argmin([mode.laplace.squared_distance(part)[0] for mode in modes], axis=0)
        self._label = np.unique(label, return_inverse=True)[1]
        self.count = int(self._label.max()) + 1

    def _joined(self, label: Array) -> Array:
        """Chance leaves gaps too, above all in one dimension. One is real only if the density dips in it."""
        density, scaled = self._event.target.log_density, self._rows[:, self._block] / self._scale
        assert density is not None
        pairs, ends = list(itertools.combinations(range(label.max() + 1), 2)), []
        for one, other in pairs:
            own, others = np.flatnonzero(label == one), np.flatnonzero(label == other)
            row, column = np.divmod(cdist(scaled[own], scaled[others]).argmin(), len(others))
            ends.append(self._rows[[own[row], others[column]]][:, self._block])
        if not pairs:
            return label
        path = (np.array([[1, 0], [0.5, 0.5], [0, 1]]) @ np.array(ends)).reshape(-1, len(self._block))
        first, middle, last = density(self._event.target.embed(path)).reshape(-1, 3).T
        links = coo_array((middle > np.minimum(first, last) - _DIP, np.transpose(pairs)), (label.max() + 1,) * 2)
        return connected_components(links.toarray(), directed=False)[1][label]

    def failures(self, known: Draws, rng: np.random.Generator) -> list[Draws]:
        """The ``known`` failures of the mode that has most, and then those of a small run in each other mode."""
        if self.count == 1:
            return [known]
        distance = cdist(known.position[:, self._block] / self._scale, self._rows[:, self._block] / self._scale)
        home = self._label[distance.argmin(axis=1)]
        main, pf = np.bincount(home).argmax(), known.mass
        found = [known[home == main]]
        for label in set(range(self.count)) - {main}:
            is_own = self._label == label
            found += failures_by_levels(self._event, self._rows[is_own], float(is_own.mean()), pf, rng)
        return found


def failures_in_unvisited(event: RareEvent, far: Unvisited, pf: float, rng: np.random.Generator) -> list[Draws]:
    """Those of a small run in each well-fitted mode that is heavy enough to matter though failure is rare in it."""
    found, target = [], event.target
    for mode in [mode for mode in far.modes if mode.efficiency > 2 * USABLE]:
        if (share := math.exp(mode.log_mass - far.log_total)) > _RARE_IN_A_MODE * pf:
            rows = rng.standard_normal((_DRAWS_A_LEVEL, target.dim))
            rows[:, target.informed_columns] = resampled(target.informed_alone(), mode.laplace, len(rows), rng, True)
            found += failures_by_levels(event, rows, share, pf, rng)
    return found


def failures_by_levels(event: RareEvent, rows: Array, share: float, pf: float, rng: np.random.Generator) -> list[Draws]:
    """The failures of a small run from draws of a mode that has this share of the mass, unless they are negligible."""
    start = independent_start(np.resize(rows, (_DRAWS_A_LEVEL, rows.shape[1])))
    depth = math.ceil(math.log10(max(share / (_NEGLIGIBLE * pf), 10)))
    run = complete(run_subset(event, SubsetSettings(RSHMC(), draws=_DRAWS_A_LEVEL, max_levels=depth), rng, start))
    if run.probability.misses:
        return []
    return [run.failures.scaled_to(share * run.failures.mass)]
