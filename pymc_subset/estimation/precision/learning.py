"""The proposal: a blend of what the atlas has charted and of what importance draws have taught since."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_subset.estimation.precision.atlas import Atlas
from pymc_subset.estimation.precision.draws import Draws, join
from pymc_subset.estimation.precision.marginals import Marginals
from pymc_subset.estimation.precision.mixture import Mixture
from pymc_subset.estimation.precision.proposal import Blend, Density, Shell, Wide
from pymc_subset.estimation.precision.subspace import FULL_RANK
from pymc_subset.kernels.target import Array

_FIRST_SHARES = (0.5, 0.42, 0.08, 0.12, 0.12)
"""Of the mixtures, the walls, the shell and the two forms of marginals."""

_MAX_AUDITS = 3
_RAREST = 500
"""A failure whose weight is more than this many times the probability counts as not covered."""


class Learner:
    """Makes proposals from an atlas, and improves them with each sample."""

    def __init__(self, atlas: Atlas) -> None:
        self.atlas = atlas
        self._fitted: Mixture | None = None
        self._fitted_size = 0.0
        self._audits = 0
        self._shares = np.array(_FIRST_SHARES)
        self._outlines: tuple[Density | None, ...] = ()

    def refit(self, failures: Draws, latest: Draws) -> None:
        """Learn from importance draws. ``latest`` are those of the current proposal, which it has not seen."""
        self._shares = self._best_shares(latest)
        for seed in self.atlas.seeds:
            seed.tried = True
        self.atlas.mass = float(failures.weight.sum())
        # A few heavy draws must not be all that the fit sees.
        weight = np.minimum(failures.weight / self.atlas.mass, 0.5 / math.sqrt(len(failures))) + 1e-12
        failures = replace(failures, weight=weight)
        self._outline(failures)
        self._fitted, self._fitted_size = self.atlas.fit(failures), failures.effective_size

    def audit(self) -> bool:
        """Chart afresh the regions that were found but that the refit has no draws of. True if there are any.

        A region that is badly charted yields no importance draws, and so would never be charted any better. Its
        own seed cannot vouch for it, having been fitted to these very draws.
        """
        if self._audits == _MAX_AUDITS or not self.atlas.seeds:
            return False
        learnt = self._blend((self._fitted, *self._kinds()[1:]))

        def is_covered(position: Array) -> Array:
            return learnt.log_ratio(position) > -math.log(_RAREST * self.atlas.mass)

        deepest = -float(special.ndtri(1e-3 * self.atlas.mass))
        lost = join([seed.uncovered(is_covered, deepest) for seed in self.atlas.seeds])
        self._audits += len(lost) > 0
        return self.atlas.add_relaxed(lost, is_covered)

    def proposal(self) -> Blend:
        return self._blend(self._kinds())

    def _blend(self, densities: tuple[Density | None, ...]) -> Blend:
        wide = Wide(math.sqrt(1 + self.atlas.beta**2 / max(self.atlas.dim, 2)))
        kinds = [(share, kind) for share, kind in zip(self._shares, densities, strict=True) if kind]
        return Blend(
            [*kinds, (sum(share for share, _ in kinds) * (0.08 if self.atlas.dim <= FULL_RANK else 0.02), wide)]
        )

    def _outline(self, failures: Draws) -> None:
        """Fit the densities that describe all the regions at once, for where there are too many to chart."""
        many = not self.atlas.is_densely_scouted and not self.atlas.slopes.complete
        self._outlines = (
            Shell.fit(failures),
            *(Marginals.fit(failures, each) if many else None for each in (False, True)),
        )

    def _kinds(self) -> tuple[Density | None, ...]:
        """The mixtures, the walls and the outlines, as far as there are any."""
        walls = self.atlas.slopes.walls
        if not self._outlines and self.atlas.seeds:
            self._outline(self.atlas.seeds[0].draws)
        shares = np.array([min(seed.mass / self.atlas.mass, 1) ** 0.25 + 0.1 for seed in self.atlas.seeds])
        parts: list[tuple[float, Density]] = []
        if self._fitted is not None:
            parts.append((min(self._fitted_size / 15, 6), self._fitted))
        for seed, share in zip(self.atlas.seeds, shares / max(shares.sum(), 1e-9), strict=True):
            parts.append((share + (0 if seed.tried or self._fitted is None else 2), seed.mixture))
        return Blend(parts) if parts else None, walls if len(walls) else None, *(self._outlines or [None] * 3)

    def _best_shares(self, latest: Draws) -> Array:
        """Shares for the kinds near those that would have given these draws the least variance."""
        absent = np.full(len(latest), -np.inf)
        ratio = np.array([kind.log_ratio(latest.position) if kind else absent for kind in self._kinds()])
        top = ratio.max(axis=0)
        ratio, moment = np.exp(ratio - top), special.softmax(np.log(latest.weight) - top)
        shares = np.full(len(ratio), 1 / len(ratio))
        for _ in range(8):
            shares = shares * np.sqrt(ratio @ (moment / (shares @ ratio) ** 2)) + 1e-12
            shares /= shares.sum()
        # One sample can overlook what a kind is good for, so none is dropped.
        return shares + np.array(
            [0.2, 0.15 if self.atlas.slopes.walls.mass.sum() < 3 * self.atlas.mass else 0.03, 0.0, 0.0, 0.0]
        )
