"""All that is known of where the failures are, and the proposal that follows from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_subset.estimation.draws import Draws, join
from pymc_subset.estimation.leads import descend, detached, pick_leads
from pymc_subset.estimation.marginals import Marginals
from pymc_subset.estimation.mixture import Mixture, fit_mixture
from pymc_subset.estimation.proposal import Blend, Density, HalfSpaces, Shell, Wide
from pymc_subset.estimation.purse import Purse
from pymc_subset.estimation.search import MARGIN, relax, scout
from pymc_subset.estimation.slopes import Slopes
from pymc_subset.estimation.subspace import FULL_RANK, extend_span
from pymc_subset.kernels.target import Array

USUAL_TARGET = 0.05

_DENSELY_SCOUTED = 3
"""Up to this many dimensions the scouts lie so densely that they need neither gradients nor relaxing."""

_ALWAYS_WHOLE = 7
_SCOUTS = 1000
_FEW_SCOUTS = 700
_MAX_SEARCHES = 8
_NEGLIGIBLE = 1e-4
_MAX_AUDITS = 3
_RAREST = 500


@dataclass
class _Seed:
    """A mixture fitted to one find. It stays in the proposal for good, so that no refit can lose a region."""

    mixture: Mixture
    mass: float
    draws: Draws
    tried: bool = False

    def uncovered(self, is_covered: Callable[[Array], Array], deepest: float) -> Draws:
        """The draws of its clusters nearer than ``deepest`` that are mostly not covered."""
        centres, position = self.mixture.centres, self.draws.position
        squares = np.einsum("ij,ij->i", centres, centres)
        cluster = np.argmin(squares - 2 * position @ centres.T, axis=1)
        bare = ~is_covered(position)
        mostly = np.bincount(cluster, bare - 0.5, len(centres)) > 0
        return self.draws.take(np.flatnonzero(bare & (mostly & (squares < deepest**2))[cluster]))


class Atlas:
    """The failure regions found so far.

    Attributes
    ----------
    mass
        A rough failure probability, which says what is negligible. Zero until a failure is known.
    """

    def __init__(self, purse: Purse, rng: np.random.Generator) -> None:
        self.purse, self.rng = purse, rng
        self.dim = purse.task.target.dim
        self.slopes = Slopes(purse, rng)
        self.mass = 0.0
        self._seeds: list[_Seed] = []
        self._fitted: Mixture | None = None
        self._fitted_size = 0.0
        self._audits = 0
        self._outlines: tuple[Density | None, ...] = (None, None, None)
        self._shares = np.array([0.5, 0.42, 0.08, 0.12, 0.12])
        self._failures = np.empty((0, self.dim))

    @property
    def is_empty(self) -> bool:
        return not self._seeds and not len(self.slopes.walls)

    @property
    def is_simple(self) -> bool:
        """Whether the failures vary in so few directions that a fit cannot just have memorised its draws."""
        return len(self.slopes.walls) <= FULL_RANK and (self.dim <= FULL_RANK or self.slopes.complete)

    @property
    def beta(self) -> float:
        return max(-float(special.ndtri(min(self.mass, 0.5))), 1.0) if self.mass > 0 else 9.0

    def add(self, draws: Draws, mass: float | None = None) -> None:
        """Take in typical failures of some regions. Without a ``mass`` for them, their distance suggests one."""
        self.mass = max(self.mass, mass or 0.0)
        self._survey(draws)
        mixture = self._fit(draws, trust_weights=False)
        if mass is None:
            distance = np.linalg.norm(mixture.mean, axis=1).clip(min(self.beta, 5.0) / 2, 30)
            mass = float(special.ndtr(-distance.min()))
            # That is a poor guess for thin regions, so it only stands in for an estimate that is missing.
            self.mass = self.mass or mass
        self._seeds.append(_Seed(mixture, mass, draws.at_most(300, self.rng)))
        if self.dim > FULL_RANK and self.slopes.complete and mixture.basis.shape[1] > self.slopes.span.shape[1]:
            # In many dimensions one direction that the draws made up spoils a fit, so the gradients get their own.
            self._seeds.append(
                _Seed(fit_mixture(draws, self.slopes.span, trust_weights=False), mass, draws.take(np.arange(0)))
            )
        if len(self._failures) == 0:
            self._outline(draws)
        self._note(draws)

    def search(self, target_cov: float, seen: Draws) -> None:
        """Send out scouts until they find nothing new that matters. ``seen`` are the draws of the levels."""
        count = self._scout_count(target_cov)
        for beta in (3.5, 5.0, 7.0, 9.0):
            if self.is_empty:
                scouts = self._scout(count, beta)
            if self.is_empty:
                self._follow([*scouts, seen], beta)
        reserve = self.purse.spare() // 2
        for _ in range(0 if self.is_empty else _MAX_SEARCHES):
            before = len(self._seeds), self.slopes.walls, self.landmarks()
            scouts = self._scout(count, self.beta)
            if self._mass_found(*before) < 0.1 * target_cov * self.mass:
                self._follow([*scouts, seen], self.beta)
            if self._mass_found(*before) < 0.1 * target_cov * self.mass or self.purse.spare() < reserve:
                return

    def _scout_count(self, target_cov: float) -> int:
        count: float = _SCOUTS if self.dim > 2 else _FEW_SCOUTS
        if 2 < self.dim <= FULL_RANK:
            # A bounded region is harder to hit the farther out it lies. In many dimensions no number would do.
            count *= min(max(self.beta / 3.3, 1) ** 2, 2.5)
        # The finer the target, the smaller the regions that matter.
        return round(count * min(USUAL_TARGET / target_cov, 20))

    def _mass_found(self, seeds: int, walls: HalfSpaces, landmarks: Array) -> float:
        """The rough probability of the regions found since only these were known."""
        # A wall next to a known region only follows its curve.
        apart = ~behind(self.slopes.walls.design_points[len(walls) :], landmarks).any(axis=1)
        return sum(seed.mass for seed in self._seeds[seeds:]) + self.slopes.walls.mass[len(walls) :][apart].sum()

    def explore(self, failures: Draws) -> None:
        """Chart the new regions among these failures, whose weights are their probabilities."""
        self._survey(failures)
        failures = failures.take(np.flatnonzero(~self.is_known(failures.position)))
        if self.dim <= _DENSELY_SCOUTED:
            mass = float(failures.weight.sum())
            if mass > _NEGLIGIBLE * self.mass:
                self.add(replace(failures, weight=np.sqrt(failures.weight / mass) + 1e-12), mass)
        else:
            self._add_relaxed(failures, self.is_known)

    def is_known(self, position: Array) -> Array:
        """Whether each point lies behind a known region, as seen from the origin, however far to the side."""
        return self.slopes.walls.contains(position, 0.3) | behind(position, self._seed_centres()).any(axis=1)

    def landmarks(self) -> Array:
        """A point for each known region."""
        return np.vstack([self._seed_centres(), self.slopes.walls.design_points])

    def refit(self, failures: Draws, latest: Draws) -> None:
        """Learn from importance draws. ``latest`` are those of the current proposal, which it has not seen."""
        self._shares = self._best_shares(latest)
        for seed in self._seeds:
            seed.tried = True
        self.mass = float(failures.weight.sum())
        # A few heavy draws must not be all that the fit sees.
        weight = np.minimum(failures.weight / self.mass, 0.5 / math.sqrt(len(failures))) + 1e-12
        failures = Draws(failures.position, failures.value, weight, failures.family)
        self._outline(failures)
        self._fitted, self._fitted_size = self._fit(failures), failures.effective_size

    def audit(self) -> bool:
        """Chart afresh the regions that were found but that the refit has no draws of. True if there are any.

        A region that is badly charted yields no importance draws, and so would never be charted any better. Its
        own seed cannot vouch for it, having been fitted to these very draws.
        """
        if self._audits == _MAX_AUDITS or not self._seeds:
            return False
        learnt = self._blend((self._fitted, *self._kinds()[1:]))

        def is_covered(position: Array) -> Array:
            return learnt.log_ratio(position) > -math.log(_RAREST * self.mass)

        deepest = -float(special.ndtri(1e-3 * self.mass))
        lost = join([seed.uncovered(is_covered, deepest) for seed in self._seeds])
        self._audits += len(lost) > 0
        return self._add_relaxed(lost, is_covered)

    def proposal(self) -> Blend:
        return self._blend(self._kinds())

    def _blend(self, densities: tuple[Density | None, ...]) -> Blend:
        wide = Wide(math.sqrt(1 + self.beta**2 / max(self.dim, 2)))
        kinds = [(share, kind) for share, kind in zip(self._shares, densities, strict=True) if kind]
        return Blend([*kinds, (sum(share for share, _ in kinds) * (0.08 if self.dim <= FULL_RANK else 0.02), wide)])

    def _outline(self, failures: Draws) -> None:
        """Fit the densities that describe all the regions at once, for where there are too many to chart."""
        many = self.dim > _DENSELY_SCOUTED and not self.slopes.complete
        self._outlines = (
            Shell.fit(failures),
            *(Marginals.fit(failures, each) if many else None for each in (False, True)),
        )

    def _note(self, failures: Draws) -> None:
        self._failures = np.vstack([self._failures, failures.at_most(300, self.rng).position])

    def _kinds(self) -> tuple[Density | None, ...]:
        """The mixtures, the walls and the outlines, as far as there are any."""
        walls = self.slopes.walls
        shares = np.array([min(seed.mass / self.mass, 1) ** 0.25 + 0.1 for seed in self._seeds])
        parts: list[tuple[float, Density]] = []
        if self._fitted is not None:
            parts.append((min(self._fitted_size / 15, 6), self._fitted))
        for seed, share in zip(self._seeds, shares / max(shares.sum(), 1e-9), strict=True):
            parts.append((share + (0 if seed.tried or self._fitted is None else 2), seed.mixture))
        return Blend(parts) if parts else None, walls if len(walls) else None, *self._outlines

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
        return shares + np.array([0.2, 0.15 if self.slopes.walls.mass.sum() < 3 * self.mass else 0.03, 0.0, 0.0, 0.0])

    def _scout(self, count: int, beta: float) -> list[Draws]:
        """Chart what one batch of scouts finds, and return the batch unless it was too dear."""
        count = min(count, self.purse.spare() // 2)
        if count < 30:
            return []
        self.purse.task.report(0.0, "searching for other failure regions")
        scouts = scout(self.purse, count, beta, self.rng)
        failures = scouts.take(np.flatnonzero(scouts.value <= self.purse.task.threshold))
        self.explore(failures)
        self._note(failures)
        return [scouts]

    def _follow(self, seen: list[Draws], beta: float) -> None:
        """Chart the regions that the near misses among these draws lead to."""
        found = descend(self.slopes, pick_leads(self.slopes, seen, self.landmarks()), self.is_known, beta + MARGIN)
        if self.dim <= _DENSELY_SCOUTED:
            found = found.take(np.flatnonzero(np.linalg.norm(found.position, axis=1) < self._deepest))
        found = detached(self.purse, found, self._failures)
        self._survey(found)
        self._add_relaxed(found.take(np.flatnonzero(~self.is_known(found.position))), self.is_known)

    def _add_relaxed(self, failures: Draws, is_known: Callable[[Array], Array]) -> bool:
        if not len(failures) or not len(typical := relax(self.slopes, failures, is_known, self.rng)):
            return False
        self.add(typical)
        return True

    @property
    def _deepest(self) -> float:
        """The distance from the origin beyond which a region is negligible."""
        return -float(special.ndtri(_NEGLIGIBLE / 3 * self.mass)) if self.mass else 11.0

    def _survey(self, failures: Draws) -> None:
        if self.dim > _DENSELY_SCOUTED and len(failures):
            self.slopes.survey(failures, self._deepest)
            self.mass = self.mass or float(self.slopes.walls.mass.sum())

    def _seed_centres(self) -> Array:
        centres = np.vstack([np.empty((0, self.dim)), *(seed.mixture.centres for seed in self._seeds)])
        # The mean of failures that surround the origin lies in no region.
        return centres[np.linalg.norm(centres, axis=1) > 0.75 * self.beta]

    def _fit(self, draws: Draws, trust_weights: bool = True) -> Mixture:
        draws = draws.at_most(3000, self.rng)
        whole = self.dim <= (_ALWAYS_WHOLE if self.slopes.complete else FULL_RANK)
        basis = np.eye(self.dim) if whole else extend_span(self.slopes.span, draws, self.rng)
        return fit_mixture(draws, basis, trust_weights)


def behind(position: Array, centres: Array) -> Array:
    """``(points, centres)``: whether a normal moved to the centre gives the point at most e^3 times its weight."""
    return position @ centres.T >= np.maximum(np.einsum("ij,ij->i", centres, centres) - 3, 0.5)
