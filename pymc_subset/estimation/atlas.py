"""All that is known of where the failures are, and the proposal that follows from it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_subset.estimation.draws import Draws, log_sum_exp
from pymc_subset.estimation.mixture import Mixture, fit_mixture
from pymc_subset.estimation.proposal import Blend, Density, Wide
from pymc_subset.estimation.purse import Purse
from pymc_subset.estimation.search import relax, scout
from pymc_subset.estimation.slopes import Slopes
from pymc_subset.estimation.subspace import FULL_RANK, extend_span
from pymc_subset.kernels.target import Array

_DENSELY_SCOUTED = 3
"""Up to this many dimensions the scouts lie so densely that they need neither gradients nor relaxing."""

_SCOUTS = 1000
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
        self._wall_share = 0.5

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
        """Take in typical failures of some regions. Without a ``mass`` for them, the fit suggests one."""
        self.mass = max(self.mass, mass or 0.0)
        if self.dim > _DENSELY_SCOUTED:
            self.slopes.survey(draws, self.beta + 2.5)
        mixture = self._fit(draws)
        if mass is None:
            # One over the mean of q / phi is the regions' probability, if q lies within them (Gelfand and Dey).
            mass = min(math.exp(math.log(len(draws)) - log_sum_exp(mixture.log_ratio(draws.position))), 1.0)
        if mass > _NEGLIGIBLE**2 * self.mass:
            self._seeds.append(_Seed(mixture, mass))
        self.mass = max(self.mass, mass)

    def search(self, target_cov: float) -> None:
        """Send out scouts until they find nothing new that matters."""
        if self.is_empty:
            for beta in (3.5, 5.0, 7.0, 9.0):
                if self.is_empty:
                    self._scout(beta)
            if self.is_empty:
                return
        for _ in range(_MAX_SEARCHES):
            before = self._found()
            self._scout(self.beta)
            if self._found() - before < 0.1 * target_cov * self.mass:
                return

    def explore(self, failures: Draws) -> None:
        """Chart the regions of failures that the proposal covers badly. Their weights are their probabilities."""
        if self.dim <= _DENSELY_SCOUTED:
            mass = float(failures.weight.sum())
            if mass > _NEGLIGIBLE * self.mass:
                tempered = np.sqrt(failures.weight / mass) + 1e-12
                self.add(Draws(failures.position, failures.value, tempered, failures.family), mass)
            return
        self.slopes.survey(failures, self.beta + 2.5)
        if len(self.slopes.walls):
            self.mass = max(self.mass, float(self.slopes.walls.mass.max()))
        failures = failures.take(np.flatnonzero(~self.slopes.walls.contains(failures.position, 0.02)))
        if len(failures) and len(typical := relax(self.purse, failures, self.is_known, self.rng)):
            self.add(typical)

    def is_known(self, position: Array) -> Array:
        """Whether each point lies behind a known region, as seen from the origin, however far to the side."""
        return self.slopes.walls.contains(position, 0.3) | behind(position, self._seed_centres()).any(axis=1)

    def landmarks(self) -> Array:
        """A point for each known region."""
        return np.vstack([self._seed_centres(), self.slopes.walls.normal * self.slopes.walls.depth[:, None]])

    def refit(self, failures: Draws, latest: Draws) -> None:
        """Learn from importance draws. ``latest`` are those of the current proposal, which it has not seen."""
        if len(self.slopes.walls) and (self._seeds or self._fitted) and len(latest):
            # The share of the walls that would have given these draws the least variance.
            shares = np.array([0.05, 0.25, 0.5, 0.75, 0.9])[:, None]
            walls, others = (part.log_ratio(latest.position) for part in (self.slopes.walls, self._mixtures()))
            ratio = np.logaddexp(np.log(shares) + walls, np.log1p(-shares) + others)
            self._wall_share = float(shares[np.argmin(log_sum_exp((np.log(latest.weight) - ratio).T)), 0])
        for seed in self._seeds:
            seed.tried = True
        self.mass = float(failures.weight.sum())
        # A few heavy draws must not be all that the fit sees.
        weight = np.minimum(failures.weight / self.mass, 0.5 / math.sqrt(len(failures))) + 1e-12
        failures = Draws(failures.position, failures.value, weight, failures.family)
        self._fitted, self._fitted_size = self._fit(failures), failures.effective_size

    def proposal(self) -> Blend:
        walls, wide = self.slopes.walls, Wide(math.sqrt(1 + self.beta**2 / max(self.dim, 2)))
        parts: list[tuple[float, Density]] = [(0.1 if self.dim <= FULL_RANK else 0.02, wide)]
        share = self._wall_share if len(walls) else 0.0
        if self._seeds or self._fitted:
            parts.append((0.9 * (1 - share), self._mixtures()))
        return Blend([*parts, (0.9 * share, walls)])

    def _mixtures(self) -> Blend:
        shares = np.array([min(seed.mass / self.mass, 1) ** 0.3 + 0.01 for seed in self._seeds])
        parts: list[tuple[float, Density]] = []
        if self._fitted is not None:
            parts.append((min(self._fitted_size / 20, 6), self._fitted))
        for seed, share in zip(self._seeds, shares / max(shares.sum(), 1e-9), strict=True):
            parts.append((share + (0 if seed.tried or self._fitted is None else 2), seed.mixture))
        return Blend(parts)

    def _scout(self, beta: float) -> None:
        count = min(_SCOUTS, self.purse.spare() // 2)
        if count < 30:
            return
        self.purse.task.report(0.0, "searching for other failure regions")
        failures = scout(self.purse, count, beta, self.rng)
        if len(failures := failures.take(np.flatnonzero(~self.is_known(failures.position)))):
            self.explore(failures)

    def _found(self) -> float:
        return sum(seed.mass for seed in self._seeds) + float(self.slopes.walls.mass.sum())

    def _seed_centres(self) -> Array:
        centres = np.vstack([np.empty((0, self.dim)), *(seed.mixture.centres for seed in self._seeds)])
        # The mean of failures that surround the origin lies in no region.
        return centres[np.linalg.norm(centres, axis=1) > 0.75 * self.beta]

    def _fit(self, draws: Draws) -> Mixture:
        draws = draws.at_most(3000, self.rng)
        basis = np.eye(self.dim) if self.dim <= FULL_RANK else extend_span(self.slopes.span, draws, self.rng)
        return fit_mixture(draws, basis)


def behind(position: Array, centres: Array) -> Array:
    """``(points, centres)``: whether a normal moved to the centre gives the point at most e^3 times its weight."""
    return position @ centres.T >= np.maximum(np.einsum("ij,ij->i", centres, centres) - 3, 0.5)
