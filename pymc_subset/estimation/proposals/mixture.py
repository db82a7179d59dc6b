"""A Gaussian mixture on a subspace, fitted to weighted failures by repeated bisection."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_subset.estimation.draws import Draws
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.rows import effective_size, log_sum_exp

_MAX_CLUSTERS = 40
# The second and third tiers' variances over the fitted ones.
_WIDER, _WIDEST = 2.3, 10
# Where the weights cannot be trusted, this share of the draws goes by the clusters' nearness to the origin.
_BY_NEARNESS = 0.7
# A cluster is split if it is wider than a standard normal by this factor, beyond chance; if, farther out than this,
# that share of it lies on the origin's side; or if halving it gains so much entropy, beyond chance.
_TOO_WIDE, _FAR_OUT, _ASTRAY, _ENTROPY_GAIN = 1.2, 3, 0.002, 0.15
# Fitted variances are raised by this factor, as too narrow a proposal costs far more than too wide a one.
_CAUTION = 1.3
# From this scatter of the sample variances on, the draws are too few for a covariance.
_TOO_NOISY = 0.75
_TIER_SHARES = np.array([0.5, 0.22, 0.08, 0.2])
_LEAST_VARIANCE = 1e-16


@dataclass(frozen=True)
class Mixture:
    """Gaussians on the span of ``basis``, times a centred normal with variance ``rest`` on all other axes.

    Each Gaussian comes in four tiers: as fitted, wider, wider still, and nowhere narrower than the standard normal. The
    last keeps the weights' variance finite, however thin the fit.

    Attributes
    ----------
    basis
        ``(dim, rank)``, orthonormal.
    mean, axes, variance
        ``(clusters, rank)``, ``(clusters, rank, rank)`` with an axis a column, and ``(clusters, tiers, rank)``.
    share
        ``(clusters, tiers)``, summing to 1.
    """

    basis: Array
    mean: Array
    axes: Array
    variance: Array
    share: Array
    rest: float

    @property
    def centres(self) -> Array:
        return self.mean @ self.basis.T

    def log_ratio(self, position: Array) -> Array:
        dim, rank = self.basis.shape
        inside = position @ self.basis
        squares = ((inside - self.mean[:, None]) @ self.axes) ** 2
        offset = np.log(self.share) - np.log(self.variance).sum(axis=2) / 2
        terms = offset[..., None] - (0.5 / self.variance) @ squares.swapaxes(1, 2)
        radius = np.einsum("ij,ij->i", inside, inside)
        ratio = log_sum_exp(terms.reshape(self.share.size, len(position))) + radius / 2
        if self.rest != 1:
            outside = np.einsum("ij,ij->i", position, position) - radius
            ratio += (outside * (1 - 1 / self.rest) - (dim - rank) * math.log(self.rest)) / 2
        return ratio

    def transform(self, noise: Array, rng: np.random.Generator) -> Array:
        chosen = rng.choice(self.share.size, len(noise), p=self.share.ravel())
        cluster, tier = np.unravel_index(chosen, self.share.shape)
        inside = noise @ self.basis
        spread = np.einsum("nij,nj->ni", self.axes[cluster], inside * np.sqrt(self.variance[cluster, tier]))
        scale = math.sqrt(self.rest)
        return scale * noise + (self.mean[cluster] + spread - scale * inside) @ self.basis.T


def fit_mixture(draws: Draws, basis: Array, trust_weights: bool = True) -> Mixture:
    """Split the draws until each cluster is about Gaussian, and shrink what they are too few to tell.

    If the weights do not tell how probable the regions are, the clusters nearest to the origin are favoured.
    """
    dim, rank = basis.shape
    inside, weight = draws.position @ basis, draws.weight / draws.mass
    waiting = [_Cluster(inside, weight, draws.efficiency)]
    clusters: list[_Cluster] = []
    while waiting:
        cluster = waiting.pop(0)
        halves = cluster.split() if len(waiting) + len(clusters) + 1 < _MAX_CLUSTERS else None
        if halves is None:
            clusters.append(cluster)
        else:
            waiting.extend(halves)

    axes, fitted = (np.array(part) for part in zip(*(cluster.shape() for cluster in clusters), strict=True))
    unit = np.maximum(fitted, 1)
    mass = np.array([cluster.mass for cluster in clusters])
    mean = np.array([cluster.mean for cluster in clusters])
    if not trust_weights:
        nearness = special.softmax(-np.einsum("ij,ij->i", mean, mean) / 4)
        mass = (1 - _BY_NEARNESS) * mass + _BY_NEARNESS * nearness
    # The safest tier favours the light clusters, whose masses are the least certain.
    share = np.stack([mass, mass, mass, np.sqrt(mass) / np.sqrt(mass).sum()], axis=1) * _TIER_SHARES
    rest = 1.0
    if rank < dim:
        squares = np.einsum("ij,ij->i", draws.position, draws.position) - np.einsum("ij,ij->i", inside, inside)
        seen = float(weight @ squares) / (dim - rank)
        # Chains change their distance from the origin slowly, so only whole families count as independent.
        families = effective_size(np.bincount(draws.family, weight))
        if abs(seen - 1) > 4 * math.sqrt(2 / ((dim - rank) * families)):
            rest = max(seen, 0.05)
    return Mixture(
        basis,
        mean,
        axes,
        np.stack([fitted, np.minimum(_WIDER * fitted, unit), np.minimum(_WIDEST * fitted, unit), unit], axis=1),
        share / share.sum(),
        rest,
    )


class _Cluster:
    def __init__(self, points: Array, weight: Array, efficiency: float) -> None:
        self.points, self.weight, self.efficiency = points, weight, efficiency
        self.mass = float(weight.sum())
        self.size = max(efficiency * effective_size(weight), 1.0)
        self.mean = weight @ points / self.mass
        self.centred = points - self.mean
        spread, self.axes = np.linalg.eigh((self.centred.T * weight) @ self.centred / self.mass)
        self.spread = np.maximum(spread, _LEAST_VARIANCE)
        self.rank = points.shape[1]
        # Chance alone scatters sample variances by the factors (1 +- scatter)^2 (Marchenko and Pastur).
        self.scatter = math.sqrt(self.rank / self.size)

    def split(self) -> tuple[_Cluster, _Cluster] | None:
        """Two clusters, if these draws are better described so."""
        if self.rank == 0 or len(self.points) < 2:
            return None
        # Given a convex region, a standard normal is nowhere wider than it was (Brascamp and Lieb), so a wider
        # cluster spans several regions or a bend.
        if self.spread[-1] > min(_TOO_WIDE * (1 + self.scatter) ** 2, 4 + self.rank / 2):
            return self._divide(self._bisect())
        radius = float(np.linalg.norm(self.mean))
        astray = self.points @ self.mean < radius**2 / 2
        if radius > _FAR_OUT and self.weight[astray].sum() > _ASTRAY * self.mass:
            return self._divide(astray)
        if self.size < 6 * self.rank + 12 or (halves := self._divide(self._bisect())) is None:
            return None
        gain = self._entropy() - sum(half._entropy(self.mass) for half in halves)
        chance = self.rank * (self.rank + 3) / self.size
        return (
            halves if min(half.size for half in halves) > 2 * self.rank + 3 and gain > _ENTROPY_GAIN + chance else None
        )

    def _entropy(self, whole: float | None = None) -> float:
        share = 1.0 if whole is None else self.mass / whole
        return share * (float(np.log(self.spread).sum()) / 2 - math.log(share))

    def _bisect(self) -> Array:
        """The best cut across the widest axis, polished by two steps of k-means."""
        along = self.centred @ self.axes[:, -1]
        order = np.argsort(along)
        weight = self.weight[order] / self.mass
        below = np.cumsum(weight)[:-1]
        between = np.cumsum(weight * along[order])[:-1] ** 2 / (below * np.abs(1 - below) + 1e-9)
        side = along > along[order[np.argmax(between)]]
        for _ in range(2 if self.rank > 1 else 0):
            if side.all() or not side.any():
                break
            one, other = (self.weight[rows] @ self.points[rows] / self.weight[rows].sum() for rows in (side, ~side))
            side = (self.points - (one + other) / 2) @ (one - other) > 0
        return side

    def _divide(self, side: Array) -> tuple[_Cluster, _Cluster] | None:
        if side.all() or not side.any():
            return None
        one, other = (_Cluster(self.points[rows], self.weight[rows], self.efficiency) for rows in (side, ~side))
        return one, other

    def shape(self) -> tuple[Array, Array]:
        """Axes, and variances along them that err on the wide side."""
        rank, scatter = self.rank, self.scatter
        if rank == 0 or self.size < 4:
            return self.axes, np.ones(rank)
        if scatter > _TOO_NOISY:
            # Too few draws for a covariance; the one axis that is known beforehand points away from the origin.
            axes = np.linalg.qr(self.mean[:, None], mode="complete")[0]
            variance = np.full(rank, 1 + 1 / self.size)
            variance[0] = max(2 * self.weight @ (self.centred @ axes[:, 0]) ** 2 / self.mass, 0.1)
            return axes, variance
        variance = _CAUTION * np.where(self.spread < 1, np.minimum(self.spread / (1 - scatter**2) ** 2, 1), self.spread)
        typical = float(np.median(self.spread)) / (1 - scatter**2 / 3) if rank > 4 else 1.0
        alike = np.abs(np.sqrt(self.spread / typical) - 1) < min(1.1 * scatter, _TOO_NOISY)
        if rank > 2 and alike.any():
            variance[alike] = self.spread[alike].mean() * (1 + 2 / self.size + 0.6 / rank)
        # Draws that coincide, as those of a stuck chain do, say nothing of the region's width.
        return self.axes, np.where(self.spread > _LEAST_VARIANCE, variance, 1.0)
