"""All that is known of where the failures are, and the proposal that follows from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.mixture import Mixture, fit_mixture
from pymc_subset.estimation.proposal import Blend, Density, Shell, Wide
from pymc_subset.estimation.purse import Purse
from pymc_subset.estimation.search import relax, scout
from pymc_subset.estimation.slopes import Slopes
from pymc_subset.estimation.subspace import FULL_RANK, extend_span
from pymc_subset.kernels.target import Array

_DENSELY_SCOUTED = 3
"""Up to this many dimensions the scouts lie so densely that they need neither gradients nor relaxing."""

_ALWAYS_WHOLE = 7
_SCOUTS = 1000
_FEW_SCOUTS = 700
_MAX_SEARCHES = 8
_NEGLIGIBLE = 1e-4


@dataclass
class _Seed:
    """A mixture fitted to one find. It stays in the proposal for good, so that no refit can lose a region."""

    mixture: Mixture
    mass: float
    tried: bool = False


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
        self._shell: Shell | None = None
        self._shares = np.array([0.5, 0.42, 0.08])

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
        known_mass = mass is not None
        mixture = self._fit(draws, known_mass)
        if mass is None:
            distance = np.linalg.norm(mixture.mean, axis=1).clip(min(self.beta, 5.0) / 2, 30)
            mass = float(special.ndtr(-distance.min()))
            # That is a poor guess for thin regions, so it only stands in for an estimate that is missing.
            self.mass = self.mass or mass
        self._seeds.append(_Seed(mixture, mass))
        if self.dim > FULL_RANK and self.slopes.complete and mixture.basis.shape[1] > self.slopes.span.shape[1]:
            # In many dimensions one direction that the draws made up spoils a fit, so the gradients get their own.
            self._seeds.append(_Seed(fit_mixture(draws, self.slopes.span, known_mass), mass))
        self._shell = self._shell or Shell.fit(draws)

    def search(self, target_cov: float) -> None:
        """Send out scouts until they find nothing new that matters."""
        if self.is_empty:
            for beta in (3.5, 5.0, 7.0, 9.0):
                if self.is_empty:
                    self._scout(beta)
            if self.is_empty:
                return
        for _ in range(_MAX_SEARCHES):
            seeds, walls, landmarks = len(self._seeds), len(self.slopes.walls), self.landmarks()
            self._scout(self.beta)
            # A wall next to a known region only follows its curve.
            apart = ~behind(self.slopes.walls.design_points[walls:], landmarks).any(axis=1)
            found = sum(seed.mass for seed in self._seeds[seeds:]) + self.slopes.walls.mass[walls:][apart].sum()
            if found < 0.1 * target_cov * self.mass:
                return

    def explore(self, failures: Draws) -> None:
        """Chart the new regions among these failures, whose weights are their probabilities."""
        self._survey(failures)
        failures = failures.take(np.flatnonzero(~self.is_known(failures.position)))
        if self.dim <= _DENSELY_SCOUTED:
            mass = float(failures.weight.sum())
            if mass > _NEGLIGIBLE * self.mass:
                self.add(replace(failures, weight=np.sqrt(failures.weight / mass) + 1e-12), mass)
        elif len(failures) and len(typical := relax(self.purse, failures, self.is_known, self.rng)):
            self.add(typical)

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
        self._shell = Shell.fit(failures)
        self._fitted, self._fitted_size = self._fit(failures), failures.effective_size

    def proposal(self) -> Blend:
        wide = Wide(math.sqrt(1 + self.beta**2 / max(self.dim, 2)))
        kinds = [(share, kind) for share, kind in zip(self._shares, self._kinds(), strict=True) if kind]
        return Blend([*kinds, (sum(share for share, _ in kinds) * (0.08 if self.dim <= FULL_RANK else 0.02), wide)])

    def _kinds(self) -> tuple[Density | None, ...]:
        """The mixtures, the walls and the shell, as far as there are any."""
        walls = self.slopes.walls
        shares = np.array([min(seed.mass / self.mass, 1) ** 0.25 + 0.1 for seed in self._seeds])
        parts: list[tuple[float, Density]] = []
        if self._fitted is not None:
            parts.append((min(self._fitted_size / 15, 6), self._fitted))
        for seed, share in zip(self._seeds, shares / max(shares.sum(), 1e-9), strict=True):
            parts.append((share + (0 if seed.tried or self._fitted is None else 2), seed.mixture))
        return Blend(parts) if parts else None, walls if len(walls) else None, self._shell

    def _best_shares(self, latest: Draws) -> Array:
        """Shares for the kinds near those that would have given these draws the least variance."""
        absent = np.full(len(latest), -np.inf)
        ratio = np.array([kind.log_ratio(latest.position) if kind else absent for kind in self._kinds()])
        top = ratio.max(axis=0)
        ratio, moment = np.exp(ratio - top), special.softmax(np.log(latest.weight) - top)
        shares = np.full(3, 1 / 3)
        for _ in range(8):
            shares = shares * np.sqrt(ratio @ (moment / (shares @ ratio) ** 2)) + 1e-12
            shares /= shares.sum()
        # One sample can overlook what a kind is good for, so none is dropped.
        return shares + np.array([0.2, 0.15 if self.slopes.walls.mass.sum() < 3 * self.mass else 0.03, 0.0])

    def _scout(self, beta: float) -> None:
        count = min(_SCOUTS if self.dim > 2 else _FEW_SCOUTS, self.purse.spare() // 2)
        if count < 30:
            return
        self.purse.task.report(0.0, "searching for other failure regions")
        self.explore(scout(self.purse, count, beta, self.rng))

    def _survey(self, failures: Draws) -> None:
        if self.dim > _DENSELY_SCOUTED and len(failures):
            self.slopes.survey(failures, -float(special.ndtri(_NEGLIGIBLE / 3 * self.mass)) if self.mass else 11.0)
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
