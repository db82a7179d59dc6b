"""The curvature of the failure boundary at a design point, and the probability beyond a paraboloid.

A curvature is positive where the boundary bends into the side on which the margin is negative.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import integrate, optimize, special

from pymc_subset.estimation.form.sqp import Margin, Tangent
from pymc_subset.kernels.target import Array

# In more dimensions this many random directions stand for the others.
_MOST_PROBES = 20
# A curvature beyond this is a wall, or a point at which the model had no value.
_SHARPEST = 1e6


def tangent_directions(point: Tangent, count: int, rng: np.random.Generator) -> Array:
    """Orthonormal rows in the tangent plane."""
    return np.linalg.qr(np.column_stack([point.slope, rng.standard_normal((len(point.slope), count))]))[0][:, 1:].T


def probed_curvatures(margin: Margin, point: Tangent, rng: np.random.Generator) -> tuple[Array, Array]:
    """Rough curvatures, from one call a standard deviation away along each of some directions; and those points."""
    probes = point.position + tangent_directions(point, min(margin.dim - 1, _MOST_PROBES), rng)
    rise = margin.values(probes) - point.value if len(probes) else np.empty(0)
    return np.clip(2 * rise / point.steepness, -_SHARPEST, _SHARPEST), probes


def principal_curvatures(margin: Margin, point: Tangent, rng: np.random.Generator) -> Array:
    """From one batch of differences: of the gradient if there is one, and otherwise of the values."""
    count, step = margin.dim - 1, math.sqrt(margin.step)
    if not count:
        return np.empty(0)
    directions = tangent_directions(point, count, rng)
    moves = step * directions
    with np.errstate(invalid="ignore"):
        if margin.gradient is not None:
            ahead, behind = np.split(margin.gradient(point.position + np.vstack([moves, -moves])), 2)
            hessian = (ahead - behind) @ directions.T / (2 * step)
        else:
            first, second = np.triu_indices(count, 1)
            rise = (
                margin.values(point.position + np.vstack([moves, -moves, moves[first] + moves[second]])) - point.value
            )
            hessian = np.diag(rise[:count] + rise[count : 2 * count])
            hessian[first, second] = 2 * (rise[2 * count :] - rise[first] - rise[second])
            hessian /= step**2
    if not np.isfinite(hessian).all():
        return np.full(count, math.nan)
    return np.linalg.eigvalsh((hessian + hessian.T) / 2) / point.steepness


def paraboloid_probability(beta: float, curvatures: Array) -> float:
    """P(z >= beta + sum(curvatures * w**2) / 2) for standard normals, exactly (Tvedt 1990).

    The moment generating function is inverted along the line through its saddle point. Breitung's formula is the limit
    of this for large beta; unlike it, this has a value for every beta and curvature.
    """
    if np.isnan(curvatures).any():
        return math.nan
    if not curvatures.any():
        return float(special.ndtr(-beta))
    if beta + curvatures.sum() / 2 < 0:
        return 1 - paraboloid_probability(-beta, -curvatures)

    def log_term(s: complex) -> complex:
        return s * s / 2 - s * beta - np.log1p(s * curvatures).sum() / 2 - np.log(s)

    pole = -1 / curvatures.min() if curvatures.min() < 0 else math.inf
    bounds = 0, min(pole, abs(beta) + math.sqrt(len(curvatures) + 2) + 1)
    saddle = optimize.minimize_scalar(lambda s: log_term(s).real, bounds=bounds, options={"xatol": 1e-4 * bounds[1]})
    # The integrand lies under a normal density in t, and its peak can be far narrower.
    t = np.sinh(np.linspace(0, math.asinh(9 / (width := min(saddle.x, pole - saddle.x, 1))), 2001)) * width
    terms = np.exp([log_term(s) - saddle.fun for s in saddle.x + 1j * t]).real
    return float(np.clip(math.exp(saddle.fun) * integrate.simpson(terms, x=t) / math.pi, 0, 1))
