"""All that is known of where the failures are."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_subset.estimation.budget import LearningBudget
from pymc_subset.estimation.estimate import RareEvent
from pymc_subset.estimation.proposals.blend import HalfSpaces
from pymc_subset.estimation.proposals.mixture import Mixture, fit_mixture
from pymc_subset.estimation.proposals.student import MOST_FITTED, OnSubspace, fit_student
from pymc_subset.estimation.proposals.subspace import FULL_RANK, extend_span, with_axes
from pymc_subset.estimation.search.burn_in import burn_in
from pymc_subset.estimation.search.tangents import TangentPlanes
from pymc_subset.estimation.weighted_points import Points, independent_points
from pymc_subset.kernels.target import Array

# Up to these dimensions: scattered draws cover the space, and a fit takes all directions whatever the gradients say.
_DENSELY_SAMPLED, _ALWAYS_WHOLE = 3, 7
# A region with less than this share of pf is not followed up.
_NEGLIGIBLE = 1e-4
# Until a failure is known, the search takes it to lie at this beta (1e-19), and gives up at that distance.
_UNKNOWN_BETA, _UNKNOWN_DEEPEST = 9.0, 11.0
# A point this near a known plane, in standard deviations, is drawn by that plane's proposal.
_NEAR_A_PLANE = 0.3
# A centre nearer than this share of beta is the mean of failures that surround the origin, and lies in no region.
# Under another density, beta says little of distance, and the limit is in standard deviations.
_HOLLOW, _HOLLOW_IN_A_POSTERIOR = 0.75, 1.5
# A cluster with less than this share of the largest one's draws is a few stray chains.
_STRAY = 0.4
# Pooled runs miss a region if they have under this share of the failures that are due there.
_MISSED = 0.2
# More draws than this no longer improve a fit, and only slow it.
_FITTED_DRAWS = 3000
_KEPT_DRAWS, _DRAWS_OF_A_PLANE = 500, 8
# Outside standard normal space, a find is new only if the known regions give it a weight of this many times pf.
_UNCOVERED = 30

Fit = Mixture | OnSubspace


@dataclass
class Region:
    """A mixture fitted to one find. It stays in the proposal for good, so that no refit can lose a region."""

    mixture: Fit
    mass: float
    draws: Points
    tried: bool = False

    def uncovered(self, is_covered: Callable[[Array], Array], deepest: float) -> Points:
        """The draws of its clusters nearer than ``deepest`` that are mostly not covered."""
        centres, cluster, bare = self.mixture.centres, self._clusters(), ~is_covered(self.draws.position)
        mostly = np.bincount(cluster, bare - 0.5, len(centres)) > 0
        return self.draws.take(np.flatnonzero(bare & (mostly & (np.linalg.norm(centres, axis=1) < deepest))[cluster]))

    def main_centres(self) -> Array:
        """The centres of the clusters that hold a good part of its draws."""
        sizes = np.bincount(self._clusters(), minlength=len(self.mixture.centres))
        return self.mixture.centres[sizes >= _STRAY * sizes.max()]

    def _clusters(self) -> Array:
        centres = self.mixture.centres
        return np.argmin(np.sum(centres**2, axis=1) - 2 * self.draws.position @ centres.T, axis=1)


class FailureRegions:
    """The failure regions found so far.

    Attributes
    ----------
    mass
        A rough failure probability, which says what is negligible. Zero until a failure is known.
    """

    def __init__(self, event: RareEvent, learning: LearningBudget, rng: np.random.Generator) -> None:
        self.event, self.learning, self.rng = event, learning, rng
        self.dim, self.is_normal = event.target.dim, event.target.is_standard_normal
        self.tangents = TangentPlanes(event, learning, rng)
        self.mass = 0.0
        self.found: list[Region] = []
        self._fitted_centres = np.empty((0, self.dim))

    @property
    def is_empty(self) -> bool:
        return not self.found and not len(self.tangents.planes)

    @property
    def is_simple(self) -> bool:
        """Whether the failures vary in so few directions that a fit cannot just have memorised its draws."""
        return len(self.tangents.planes) <= FULL_RANK and (self.dim <= FULL_RANK or self.tangents.complete)

    @property
    def is_densely_sampled(self) -> bool:
        """Whether the dimensions are so few that the scattered draws need neither gradients nor a burn-in."""
        return self.dim <= _DENSELY_SAMPLED

    @property
    def beta(self) -> float:
        return max(-float(special.ndtri(min(self.mass, 0.5))), 1.0) if self.mass > 0 else _UNKNOWN_BETA

    def add(self, draws: Points, mass: float | None = None) -> None:
        """Take in typical failures of some regions. Without a ``mass`` for them, their distance suggests one."""
        if not self.is_normal and not len(draws := self._uncovered(draws)):
            return
        self.mass = max(self.mass, mass or 0.0)
        self.survey(draws)
        mixtures = [self.fit(draws, trust_weights=False)]
        if mass is None and not self.is_normal:
            draws = replace(draws, log_ratio=self.event.target.log_ratio(draws.position))
            mass = math.exp(np.clip(np.median(draws.log_ratio - mixtures[0].log_ratio(draws.position)), -700, 0))
            self.mass = self.mass or mass
        elif mass is None:
            distance = np.linalg.norm(mixtures[0].centres, axis=1).clip(min(self.beta, 5.0) / 2, 30)
            mass = float(special.ndtr(-distance.min()))
            # That is a poor guess for thin regions, so it only stands in for an estimate that is missing.
            self.mass = self.mass or mass
        is_large = self.dim > FULL_RANK and isinstance(mixtures[0], Mixture)
        if is_large and self.tangents.complete and mixtures[0].basis.shape[1] > self.tangents.span.shape[1]:
            # In many dimensions one direction that the draws made up spoils a fit, so the gradients get their own.
            mixtures.append(fit_mixture(draws, self.tangents.span, trust_weights=False))
        added = [Region(mixture, mass, draws.at_most(_KEPT_DRAWS, self.rng)) for mixture in mixtures]
        # A few stray chains of the levels show that a region exists, but not its shape: scattered draws must fit it.
        centres = [region.mixture.centres if self.found else region.main_centres() for region in added]
        self._fitted_centres = np.vstack([self._fitted_centres, *centres])
        self.found += added

    def _uncovered(self, draws: Points) -> Points:
        """Distance says little of what is known under another density, so the weights decide."""
        if not self.found:
            return draws
        draws = replace(draws, log_ratio=self.event.target.log_ratio(draws.position))
        known = np.max([region.mixture.log_ratio(draws.position) for region in self.found], axis=0)
        return draws.take(np.flatnonzero(draws.log_ratio - known > math.log(_UNCOVERED * self.mass)))

    def explore(self, failures: Points) -> None:
        """Fit the new regions among these failures, whose weights are their probabilities."""
        self.survey(failures)
        failures = failures.take(np.flatnonzero(~self.is_known(failures.position)))
        if self.is_densely_sampled:
            self.add_weighted(failures)
        else:
            self.add_burnt_in(failures, self.is_known)

    def add_weighted(self, failures: Points) -> None:
        """Take in failures whose weights are their probabilities. The fit tempers those, as a few are heavy."""
        if (mass := float(failures.weight.sum())) > _NEGLIGIBLE * self.mass:
            self.add(replace(failures, weight=np.sqrt(failures.weight / mass) + 1e-12), mass)

    def is_known(self, position: Array) -> Array:
        """Whether each point lies behind a known region, as seen from the origin, however far to the side."""
        is_behind = behind(position, self._far(self._fitted_centres)).any(axis=1)
        return is_behind | self.tangents.planes.contains(position, _NEAR_A_PLANE)

    def centres(self) -> Array:
        """A point for each known region."""
        return np.vstack(
            [*(self._far(region.mixture.centres) for region in self.found), self.tangents.planes.design_points]
        )

    def typical_failures(self) -> list[Points]:
        """Some of each region, the first region first. A region that is only known as a plane costs a few calls."""
        found, planes = [region.draws for region in self.found], self.tangents.planes
        centres = np.vstack([np.empty((0, self.dim)), *(self._far(region.mixture.centres) for region in self.found)])
        for index in np.argsort(planes.depth):
            plane = HalfSpaces(planes.normal[[index]], planes.depth[[index]])
            if behind(plane.design_points, centres).any() or self.event.budget.left() < 10 * _DRAWS_OF_A_PLANE:
                continue
            position = plane.transform(self.rng.standard_normal((_DRAWS_OF_A_PLANE, self.dim)), self.rng)
            points = independent_points(position, self.event.target.limit_state(position))
            if (failed := points.value <= self.event.threshold).any():
                found.append(points.take(np.flatnonzero(failed)))
                centres = np.vstack([centres, plane.design_points])
        return found

    def missed_share(self, failures: Points, visitors: Array) -> float:
        """The share of these weighted failures in regions that the ``visitors``, also failures, all but miss."""
        centres, weight = self.centres(), failures.weight / failures.weight.sum()
        inside = behind(failures.position, centres)
        visited = behind(visitors, centres).mean(axis=0) > _MISSED * weight @ inside
        return float(weight[inside[:, ~visited].any(axis=1) & ~inside[:, visited].any(axis=1)].sum())

    def add_burnt_in(self, failures: Points, is_known: Callable[[Array], Array]) -> bool:
        """Walk from these failures to typical ones and take those in. False if all ran into what is known."""
        if not len(failures) or not len(typical := burn_in(self.tangents, failures, is_known, self.rng)):
            return False
        self.add(typical)
        return True

    @property
    def deepest(self) -> float:
        """The distance from the origin beyond which a region is negligible."""
        return -float(special.ndtri(_NEGLIGIBLE / 3 * self.mass)) if self.mass else _UNKNOWN_DEEPEST

    def survey(self, failures: Points) -> None:
        """Learn what the gradients at these failures show."""
        if not self.is_densely_sampled and len(failures):
            self.tangents.survey(failures, self.deepest)
            self.mass = self.mass or float(self.tangents.planes.mass.sum())

    def _far(self, centres: Array) -> Array:
        if not self.is_normal:
            # A light tail puts failures nearer than a normal's would, and a heavy one farther.
            distance = np.linalg.norm(centres, axis=1, keepdims=True)
            return (centres * np.minimum(self.beta / distance, 1))[distance[:, 0] > _HOLLOW_IN_A_POSTERIOR]
        return centres[np.linalg.norm(centres, axis=1) > _HOLLOW * self.beta]

    def fit(self, draws: Points, trust_weights: bool = True) -> Fit:
        """A mixture for these failures, in the directions that matter."""
        draws = draws.at_most(_FITTED_DRAWS, self.rng)
        whole = self.dim <= (_ALWAYS_WHOLE if self.tangents.complete else FULL_RANK)
        basis = np.eye(self.dim) if whole else extend_span(self.tangents.span, draws, self.rng)
        informed = self.event.target.informed_columns
        if self.is_normal or len(informed) > MOST_FITTED:
            return fit_mixture(draws, basis, trust_weights)
        basis = basis if whole else with_axes(basis, informed)
        return OnSubspace(fit_student(draws.position @ basis, draws.weight, draws.worth, self.rng), basis)


def behind(position: Array, centres: Array) -> Array:
    """``(points, centres)``: whether a normal moved to the centre gives the point at most e^3 times its weight."""
    return position @ centres.T >= np.maximum(np.einsum("ij,ij->i", centres, centres) - 3, 0.5)
