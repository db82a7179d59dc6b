"""The weighted sample that every estimator makes, and that every fit and every analysis reads."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from pymc_subset.estimation.levels import Level
from pymc_subset.estimation.variance import effective_families
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.rows import effective_size, resample

CHAIN_EFFICIENCY = 0.25
"""About four successive draws of a chain under a threshold tell as much as an independent one."""


@dataclass(frozen=True)
class Draws:
    """Rows of positions, each with its limit state and its weight.

    Attributes
    ----------
    weight
        The probability that a draw stands for, so that a sum over the failures estimates pf. Fits use only the ratios.
    family
        Labels. Draws of different families are independent, so errors come from the sums over each family.
    log_ratio
        The target's log-density over the standard normal's, as far as it has been evaluated.
    efficiency
        What one draw counts for in a fit, beside an independent one. It is under 1 for the draws of a Markov chain.
    design_effect
        The factor on every variance, for an error that all the families share.
    """

    position: Array
    value: Array
    weight: Array
    family: Array
    log_ratio: Array
    efficiency: float = field(default=1.0, kw_only=True)
    design_effect: float = field(default=1.0, kw_only=True)

    @staticmethod
    def independent(
        position: Array, value: Array, weight: Array | None = None, log_ratio: Array | None = None
    ) -> Draws:
        weight = np.ones(len(value)) if weight is None else weight
        log_ratio = np.zeros(len(value)) if log_ratio is None else log_ratio
        return Draws(position, value, weight, np.arange(len(value)), log_ratio)

    @staticmethod
    def none(dim: int) -> Draws:
        return Draws.independent(np.empty((0, dim)), np.empty(0))

    @staticmethod
    def joined(parts: Sequence[Draws]) -> Draws:
        """All the rows of some samples that are independent of each other."""
        position, value, weight, family, log_ratio = map(np.concatenate, zip(*(x.columns for x in parts), strict=True))
        offsets = np.cumsum([0, *(part.family.max(initial=-1) + 1 for part in parts[:-1])])
        family += np.repeat(offsets, [len(part) for part in parts])
        efficiency = min(part.efficiency for part in parts)
        return Draws(position, value, weight, family, log_ratio, efficiency=efficiency)

    @property
    def columns(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.position, self.value, self.weight, self.family, self.log_ratio

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: Any) -> Draws:
        position, value, weight, family, log_ratio = (column[rows] for column in self.columns)
        return Draws(
            position, value, weight, family, log_ratio, efficiency=self.efficiency, design_effect=self.design_effect
        )

    def at_most(self, count: int, rng: np.random.Generator) -> Draws:
        return self if len(self) <= count else self[rng.choice(len(self), count, replace=False)]

    def failures(self, threshold: float) -> Draws:
        return self[(self.value <= threshold) & (self.weight > 0)]

    @property
    def mass(self) -> float:
        return float(self.weight.sum())

    def scaled_to(self, mass: float) -> Draws:
        return replace(self, weight=self.weight / self.mass * mass)

    def resampled(self, count: int, rng: np.random.Generator) -> Draws:
        """Equally weighted draws with the same mass. Copies stay in the family of their original."""
        return replace(self[resample(self.weight, count, rng)], weight=np.full(count, self.mass / count))

    @property
    def effective_size(self) -> float:
        return self.efficiency * effective_size(self.weight)

    def mean(self, terms: Array, given: Array | None = None) -> tuple[Array, Array]:
        """The weighted sums of the ``terms`` over that of the indicator ``given``, and their standard errors.

        The terms have a row for each draw. Without an indicator, that is their weighted mean.
        """
        counted = np.ones(len(self)) if given is None else given
        weight = self.weight / (self.weight @ counted)
        mean = weight @ terms
        parts = (weight * (terms - np.multiply.outer(counted, mean)).T).T
        return mean, np.sqrt(self.design_effect * self.variance(parts, weight * counted))

    def variance(self, parts: Array, shares: Array) -> Array:
        """Of the sum of the draws' ``parts`` in a mean, in which they have these ``shares``. NaN for one family.

        A few families often understate it, so it is widened until 1.96 standard errors make Student's 95% interval.
        """
        families = effective_size(family_sums(self.family, shares))
        widening = (special.stdtrit(max(families - 1, 2), 0.975) / special.ndtri(0.975)) ** 2
        bessel = families / (families - 1) if families > 1 + 1e-9 else math.nan
        return np.square(family_sums(self.family, parts)).sum(axis=0) * bessel * widening


@dataclass(frozen=True)
class LevelDraws(Draws):
    """All the draws of some subset ``runs``, level after level. Those that seed the next level have no weight."""

    runs: Sequence[Sequence[Level]]

    @staticmethod
    def of(runs: Sequence[Sequence[Level]]) -> LevelDraws:
        """Each run counts in proportion to its draws."""
        total, parts = sum(run[-1].value.size for run in runs), []
        for run in runs:
            for level, own, weight in strata(run):
                parts.append(replace(draws_in(level), weight=own.ravel() * weight * run[-1].value.size / total))
        return LevelDraws(*Draws.joined(parts).columns, runs, efficiency=CHAIN_EFFICIENCY)

    def variance(self, parts: Array, shares: Array) -> Array:
        """A draw counts by its own part, and by its say in the probability of the levels below. See `family_errors`."""
        total = np.zeros(parts.shape[1:])
        ends = np.cumsum([sum(level.value.size for level in run) for run in self.runs])
        for run, below in zip(self.runs, np.split(parts, ends[:-1]), strict=True):
            errors, chains = [], np.zeros(total.shape)
            for level in run:
                own, below = np.split(below, [level.value.size])
                say = level.survives.ravel() / max(level.survives.sum(), 1) - 1 / level.value.size
                errors.append(own - own.mean(axis=0) + np.multiply.outer(say, below.sum(axis=0)))
                if level is not run[0]:
                    chains += np.square(errors[-1].reshape(*level.value.shape, *total.shape).sum(axis=1)).sum(axis=0)
            families = family_sums(np.concatenate([level.family.ravel() for level in run]), np.concatenate(errors))
            count = effective_families(run[-1].family)
            total += np.maximum(np.square(families).sum(axis=0) * (1 + 1 / max(count - 1, 1)), chains)
        return total


def strata(levels: Sequence[Level]) -> list[tuple[Level, Array, float]]:
    """Each level, those of its draws that no deeper level stands for, and the probability of one of them."""
    found, domain = [], 1.0
    for level in levels:
        own = np.ones(level.value.shape, bool) if level is levels[-1] else ~level.survives
        found.append((level, own, domain / level.value.size))
        domain *= level.probability
    return found


def draws_in(level: Level) -> Draws:
    """Those of one level, equally weighted."""
    rows = Draws.independent(level.position.reshape(level.value.size, -1), level.value.ravel())
    return replace(rows, family=level.family.ravel(), efficiency=CHAIN_EFFICIENCY if level.bound < math.inf else 1.0)


def failures_of(levels: Sequence[Level]) -> Draws:
    """The failures of a subset run. Their weights sum to its estimate."""
    failures = draws_in(levels[-1])[levels[-1].survives.ravel()]
    return replace(failures, weight=failures.weight * strata(levels)[-1][2])


def family_sums(family: Array, values: Array) -> Array:
    if values.ndim == 1:
        return np.bincount(family, values)
    sums = np.zeros((int(family.max()) + 1, *values.shape[1:]))
    np.add.at(sums, family, values)
    return sums
