"""The proposal: a blend of what the search has found and of what importance draws have taught since."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_subset.estimation.importance.sample import ImportanceSample, merge_failures
from pymc_subset.estimation.proposals.blend import Blend, Density, Shell, Wide
from pymc_subset.estimation.proposals.stepwise import Marginals
from pymc_subset.estimation.proposals.subspace import FULL_RANK
from pymc_subset.estimation.search.regions import FailureRegions, Fit
from pymc_subset.estimation.weighted_points import Points, join
from pymc_subset.kernels.target import Array

_FIRST_SHARES = (0.5, 0.42, 0.08, 0.12, 0.12)
"""Of the mixtures, the planes, the shell and the two forms of marginals."""

# One sample can overlook what a kind is good for, so the mixtures keep this share, and the planes that. Planes that
# hold over three times pf are mostly safe, and keep the last.
_KEPT_BY_MIXTURES, _KEPT_BY_PLANES, _KEPT_BY_LOOSE_PLANES = 0.2, 0.15, 0.03
# The defensive share of a wide normal. In many dimensions it rarely hits, and so gets less.
_WIDE_SHARE, _WIDE_SHARE_IN_MANY = 0.08, 0.02
# Beside the regions' own mixtures, which weigh 1 together, the refit weighs 1 for so many effective draws, up to a
# limit; and a region that has not been drawn from yet weighs this much more.
_DRAWS_A_WEIGHT, _MOST_WEIGHT, _UNTRIED_WEIGHT = 15, 6, 2
# An audit passes over regions with less than this share of pf.
_UNAUDITED = 1e-3
_KEPT_SAMPLES, _FITTED_SAMPLES = 5, 4
_MAX_AUDITS = 3
_RAREST = 500
"""A failure whose weight is more than this many times the probability counts as not covered."""


class AdaptiveProposal:
    """Makes proposals for the regions found, and improves them with each sample. It keeps the last few samples."""

    def __init__(self, regions: FailureRegions) -> None:
        self.regions = regions
        self.samples: list[ImportanceSample] = []
        self._fitted: Fit | None = None
        self.fitted_size = 0.0
        self._audits = 0
        self._shares = np.array(_FIRST_SHARES)
        self._outlines: tuple[Density | None, ...] = ()

    def new_sample(self) -> ImportanceSample:
        """An empty sample from the proposal as it stands."""
        del self.samples[:-_KEPT_SAMPLES]
        self.samples.append(ImportanceSample(self.regions.event, self.density(), self.regions.mass))
        return self.samples[-1]

    def best_sample(self) -> ImportanceSample | None:
        """The latest sample that is about as precise as any."""
        most = max((sample.effective_size for sample in self.samples), default=0.0)
        return next((each for each in reversed(self.samples) if each.effective_size > most / 2), None)

    def recalled_variance(self) -> float:
        """The relative variance of a draw from the proposal, judging by the failures of all recent samples.

        Starting afresh after a heavy weight, until a sample happens to have none, would give a confident answer
        that is too low. This keeps such a weight in the account until the proposal covers its place.
        """
        failures = merge_failures(self.samples)
        mass = failures.weight.sum()
        rarity = np.exp(
            np.minimum(failures.log_ratio - self.density().log_ratio(failures.position) - math.log(mass), 100)
        )
        return float(failures.weight @ rarity / mass - 1)

    def refit(self) -> None:
        """Learn from the last samples. Only the latest, which the proposal has not seen, judges its parts."""
        failures = merge_failures(self.samples[-_FITTED_SAMPLES:])
        self._shares = self._best_shares(self.samples[-1].failures())
        for region in self.regions.found:
            region.tried = True
        self.regions.mass = float(failures.weight.sum())
        # A few heavy draws must not be all that the fit sees.
        weight = np.minimum(failures.weight / self.regions.mass, 0.5 / math.sqrt(len(failures))) + 1e-12
        failures = replace(failures, weight=weight)
        self._outline(failures)
        self._fitted, self.fitted_size = self.regions.fit(failures), failures.effective_size

    def audit(self) -> bool:
        """Fit afresh the regions that were found but that the refit has no draws of. True if there are any.

        A region that is badly fitted yields no importance draws, and so would never be fitted any better. Its
        own mixture cannot vouch for it, having been fitted to these very draws.
        """
        if self._audits == _MAX_AUDITS or not self.regions.found:
            return False
        learnt = self._blend((self._fitted, *self._kinds()[1:]))

        def is_covered(position: Array) -> Array:
            log_weight = self.regions.event.target.log_ratio(position) - learnt.log_ratio(position)
            return log_weight < math.log(_RAREST * self.regions.mass)

        deepest = -float(special.ndtri(_UNAUDITED * self.regions.mass)) if self.regions.is_normal else math.inf
        lost = join([region.uncovered(is_covered, deepest) for region in self.regions.found])
        self._audits += len(lost) > 0
        return self.regions.add_burnt_in(lost, is_covered)

    def density(self) -> Blend:
        return self._blend(self._kinds())

    def _blend(self, densities: tuple[Density | None, ...]) -> Blend:
        wide = Wide(math.sqrt(1 + self.regions.beta**2 / max(self.regions.dim, 2)))
        wide_share = _WIDE_SHARE if self.regions.dim <= FULL_RANK else _WIDE_SHARE_IN_MANY
        kinds = [(share, kind) for share, kind in zip(self._shares, densities, strict=True) if kind]
        return Blend([*kinds, (sum(share for share, _ in kinds) * wide_share, wide)])

    def _outline(self, failures: Points) -> None:
        """Fit the densities that describe all the regions at once, for where there are too many to fit."""
        many = not self.regions.is_densely_sampled and not self.regions.tangents.complete
        self._outlines = (
            Shell.fit(failures),
            *(Marginals.fit(failures, each) if many else None for each in (False, True)),
        )

    def _kinds(self) -> tuple[Density | None, ...]:
        """The mixtures, the planes and the outlines, as far as there are any."""
        planes = self.regions.tangents.planes
        if not self._outlines and self.regions.found:
            self._outline(self.regions.found[0].draws)
        shares = np.array([min(region.mass / self.regions.mass, 1) ** 0.25 + 0.1 for region in self.regions.found])
        parts: list[tuple[float, Density]] = []
        if self._fitted is not None:
            parts.append((min(self.fitted_size / _DRAWS_A_WEIGHT, _MOST_WEIGHT), self._fitted))
        for region, share in zip(self.regions.found, shares / max(shares.sum(), 1e-9), strict=True):
            parts.append((share + (0 if region.tried or self._fitted is None else _UNTRIED_WEIGHT), region.mixture))
        return Blend(parts) if parts else None, planes if len(planes) else None, *(self._outlines or [None] * 3)

    def _best_shares(self, latest: Points) -> Array:
        """Shares for the kinds near those that would have given these draws the least variance."""
        absent = np.full(len(latest), -np.inf)
        ratio = np.array([kind.log_ratio(latest.position) if kind else absent for kind in self._kinds()])
        top = ratio.max(axis=0)
        ratio, moment = np.exp(ratio - top), special.softmax(np.log(latest.weight) + latest.log_ratio - top)
        shares = np.full(len(ratio), 1 / len(ratio))
        for _ in range(8):
            shares = shares * np.sqrt(ratio @ (moment / (shares @ ratio) ** 2)) + 1e-12
            shares /= shares.sum()
        are_tight = self.regions.tangents.planes.mass.sum() < 3 * self.regions.mass
        shares[:2] += _KEPT_BY_MIXTURES, _KEPT_BY_PLANES if are_tight else _KEPT_BY_LOOSE_PLANES
        return shares
