"""Mixtures with heavy tails, for densities whose scale and tails are not known beforehand."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_subset.kernels.target import Array
from pymc_subset.numerics.rows import effective_size, log_sum_exp

MOST_FITTED = 24
"""The most coordinates in which a few thousand draws can fit a mixture."""

# Each component is a normal, which wastes few draws in many dimensions, and for this share a Student t with the same
# scale matrix, whose polynomial tails keep the weights bounded under a posterior's exponential ones.
_HEAVY_SHARE, _DOF = 0.25, 4
# Only a power law puts failures this many standard deviations out, and that takes a Cauchy's tails to cover.
_POWER_LAW = 60
_COMPONENT_COUNTS = (2, 3, 5, 8, 12)
_EM_STEPS = 10
# A proposal that is too wide costs little, and one that is too narrow a lot. This is spread over all the axes.
_WIDENING = 0.9


@dataclass(frozen=True)
class StudentMixture:
    """``share`` is ``(components,)``, ``mean`` ``(components, dim)`` and ``factor`` ``(components, dim, dim)``."""

    share: Array
    mean: Array
    factor: Array
    dof: float = _DOF

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.factor).swapaxes(1, 2)

    @cached_property
    def _log_peak(self) -> Array:
        return np.log(self.share) - np.linalg.slogdet(self.factor)[1] - self.mean.shape[1] * math.log(2 * math.pi) / 2

    def squared_distance(self, rows: Array) -> Array:
        """Mahalanobis's, as ``(components, rows)``."""
        white = (rows - self.mean[:, None]) @ self._inverse
        return np.einsum("kij,kij->ki", white, white)

    def log_density(self, rows: Array) -> Array:
        squares, dim = self.squared_distance(rows), self.mean.shape[1]
        dof = self.dof
        constant = math.lgamma((dof + dim) / 2) - math.lgamma(dof / 2) - dim * math.log(dof / 2) / 2
        heavy = math.log(_HEAVY_SHARE) + constant - (dof + dim) / 2 * np.log1p(squares / dof)
        return log_sum_exp(self._log_peak[:, None] + np.logaddexp(math.log1p(-_HEAVY_SHARE) - squares / 2, heavy))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        rows = rng.standard_normal((count, self.mean.shape[1]))
        is_heavy = rng.random(count) < _HEAVY_SHARE
        rows[is_heavy] /= np.sqrt(rng.chisquare(self.dof, (np.count_nonzero(is_heavy), 1)) / self.dof)
        chosen = rng.choice(len(self.share), count, p=self.share)
        for index in np.unique(chosen):
            rows[chosen == index] = self.mean[index] + rows[chosen == index] @ self.factor[index].T
        return rows


def combined(parts: list[tuple[float, StudentMixture]]) -> StudentMixture:
    share = np.concatenate([weight * part.share for weight, part in parts])
    mean, factor = (np.concatenate([getattr(part, name) for _, part in parts]) for name in ("mean", "factor"))
    return StudentMixture(share / share.sum(), mean, factor, min(part.dof for _, part in parts))


def fit_student(rows: Array, weight: Array, efficiency: float, rng: np.random.Generator) -> StudentMixture:
    """Expectation-maximisation on weighted rows of about unit scale. Akaike's criterion sets the components.

    ``efficiency`` is what a row counts for beside an independent one. Few rows leave the covariance near the identity.
    """
    weight, dim = weight / weight.sum(), rows.shape[1]
    size = max(efficiency * effective_size(weight), 1.0)
    best = whole = _maximise(rows, weight[None], size, np.eye(dim), dim / 2 + 1)
    cost, white = (dim + 1) * (dim + 2) / 2 / size, (rows - whole.mean[0]) @ whole._inverse[0]
    score = weight @ _expect(whole, rows)[1] - cost
    for count in _COMPONENT_COUNTS:
        if size < count * (dim + 2):
            break
        member = _seed_clusters(white, weight, count, rng)
        for _ in range(_EM_STEPS):
            mixture = _maximise(rows, member * weight, size, whole.factor[0] @ whole.factor[0].T / count, dim / 4 + 1)
            member, log_density = _expect(mixture, rows)
        if (tried := weight @ log_density - cost * len(mixture.share)) > score:
            best, score = mixture, tried
        elif count > _COMPONENT_COUNTS[0]:
            break
    dof = 1 if np.abs(weight @ rows).max() > _POWER_LAW else _DOF
    # The light components are the least certain.
    share = best.share + 0.2 / len(best.share)
    return StudentMixture(share / share.sum(), best.mean, best.factor * math.sqrt(1 + _WIDENING / math.sqrt(dim)), dof)


def _seed_clusters(white: Array, weight: Array, count: int, rng: np.random.Generator) -> Array:
    """Memberships around seeds that are spread as in k-means++."""
    squares = np.empty((0, len(white)))
    for _ in range(count):
        chance = weight * (squares.min(axis=0, initial=1e12) + 1e-12)
        seed = white[rng.choice(len(white), p=chance / chance.sum())]
        squares = np.vstack([squares, np.square(white - seed).sum(axis=1)])
    return squares.argmin(axis=0) == np.arange(count)[:, None]


def _maximise(rows: Array, weight: Array, size: float, prior: Array, prior_size: float) -> StudentMixture:
    weight = weight[weight.sum(axis=1) > min(2 / size, weight.sum(axis=1).max() / 2)]
    share = weight.sum(axis=1)
    mean = weight @ rows / share[:, None]
    centred = rows - mean[:, None]
    scatter = size * (centred * weight[..., None]).swapaxes(1, 2) @ centred
    # In a direction where a component is far narrower than the prior, beyond chance, it has a scale of its own.
    root, count = np.linalg.cholesky(prior), (size * share)[:, None]
    seen, axes = np.linalg.eigh((whiten := np.linalg.inv(root)) @ scatter @ whiten.T / count[..., None])
    by_chance = np.maximum(1 - np.sqrt(len(prior) / count), 1e-9) ** 2  # Marchenko and Pastur's least variance
    narrowing, axes = np.where(seen > 1e-12, np.minimum(3 * seen / by_chance, 1), 1), root @ axes
    own_prior = (axes * narrowing[:, None]) @ axes.swapaxes(1, 2)
    covariance = (scatter + prior_size * own_prior) / (count + prior_size)[..., None]
    jitter = 1e-12 * np.einsum("kii->ki", covariance)[..., None] * np.eye(len(prior))
    return StudentMixture(share / share.sum(), mean, np.linalg.cholesky(covariance + jitter))


def _expect(mixture: StudentMixture, rows: Array) -> tuple[Array, Array]:
    terms = mixture._log_peak[:, None] - mixture.squared_distance(rows) / 2
    total = log_sum_exp(terms)
    return np.exp(terms - total), total


@dataclass(frozen=True)
class OnSubspace:
    """A mixture on the span of the orthonormal ``basis``, times the standard normal on all other axes."""

    mixture: StudentMixture
    basis: Array

    @property
    def centres(self) -> Array:
        return self.mixture.mean @ self.basis.T

    def log_ratio(self, position: Array) -> Array:
        inside = position @ self.basis
        normal = -(np.einsum("ij,ij->i", inside, inside) + inside.shape[1] * math.log(2 * math.pi)) / 2
        return self.mixture.log_density(inside) - normal

    def transform(self, noise: Array, rng: np.random.Generator) -> Array:
        return noise + (self.mixture.draw(len(noise), rng) - noise @ self.basis) @ self.basis.T
