"""Planes and quadratics fitted to a margin at given draws, and their failing points nearest to the origin."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_subset.kernels.target import Array
from pymc_subset.numerics.design_points import Margins, seek_design_point
from pymc_subset.numerics.searches import in_lockstep

_PLANE_DIMS = 1500
_POOR_FIT = 0.02  # the share of the values' variance that a quadratic may leave unexplained
_TRIES = 15  # a narrow valley takes short steps, and those on a fit cost no call


@dataclass(frozen=True)
class Plane:
    """A plane's nearest failing point, the squared error of its direction, and the residual variance."""

    point: Array
    noise: float
    misfit: float


def shrink(estimates: Array, error: float) -> Array:
    """Zero the estimates that are within their noise, if few stand out from it. The largest always stays."""
    sizes = np.abs(estimates)
    clear = sizes >= min(error * math.sqrt(2 * math.log(len(sizes)) + 2), sizes.max())
    rest = estimates[~clear]
    return np.where(clear, estimates, 0.0) if rest @ rest < 2 * len(rest) * error**2 else estimates


def plane_points(rows: Array, margins: list[Array]) -> list[Plane]:
    """For each form of the margin, the plane that fits it, if there are draws enough."""
    count, dim = rows.shape
    if dim > _PLANE_DIMS or count < 1.1 * dim + 10 or min(np.ptp(margin) for margin in margins) == 0:
        return []
    centre = rows.mean(axis=0)
    centred = rows - centre
    try:
        inverse = linalg.cho_solve(linalg.cho_factor(centred.T @ centred), np.eye(dim))
    except linalg.LinAlgError:
        return []
    planes = []
    for margin in margins:
        slope = inverse @ (centred.T @ (margin - margin.mean()))
        misfit = float(np.sum((margin - margin.mean() - centred @ slope) ** 2)) / (count - dim - 1)
        variance = misfit * np.trace(inverse)
        noise = float(variance / max(slope @ slope - variance, 1e-12 * variance, 1e-300))
        slope = shrink(slope, math.sqrt(variance / dim))
        at_origin = margin.mean() - centre @ slope
        planes.append(Plane(-max(float(at_origin), 0.0) * slope / (slope @ slope + 1e-300), noise, misfit))
    return planes


def main_directions(rows: Array, point: Array) -> Array:
    """Orthonormal columns that span the point, its largest coordinates, and those whose spread changed most."""
    changed = np.abs(np.log(rows.var(axis=0) + 1e-12))
    columns = np.union1d(np.argsort(np.abs(point))[-4:], np.argsort(changed)[-4:])
    return _span(columns, point)


def bent_directions(rows: Array, margin: Array) -> Array | None:
    """Orthonormal columns that hold all of a margin which is curved in a few coordinates and flat in the rest."""
    count, dim = rows.shape
    if dim > _PLANE_DIMS or count < 1.1 * dim + 100:
        return None
    flat = np.column_stack([rows, np.ones(count)])
    try:
        factor = linalg.cho_factor(flat.T @ flat)
    except linalg.LinAlgError:
        return None

    def regress(values: Array) -> tuple[Array, Array]:
        coefficients = linalg.cho_solve(factor, flat.T @ values)
        return coefficients, values - flat @ coefficients

    slope, residual = regress(margin)
    squares = (rows - rows.mean(axis=0)) ** 2
    columns = np.argsort(np.abs(residual @ squares) / (squares.std(axis=0) + 1e-300))[-8:]
    slopes, bends = regress(_terms(rows[:, columns])[:, len(columns) + 1 :])
    bend = np.linalg.lstsq(bends, residual, rcond=None)[0]
    if not np.var(residual - bends @ bend) < np.var(residual) / 10:
        return None
    return _span(columns, (slope - slopes @ bend)[:dim])


def _span(columns: Array, direction: Array) -> Array:
    spanning = np.zeros((len(direction), len(columns) + 1))
    spanning[columns, np.arange(len(columns))] = 1.0
    spanning[:, -1] = direction / max(np.linalg.norm(direction), 1e-300)
    return linalg.orth(spanning)


def curved_point(rows: Array, margin: Array, point: Array, misfit: float) -> Array | None:
    """The nearest failing point of quadratics fitted around ``point``, if they fit well and beat ``misfit``."""
    dim = rows.shape[1]
    count = max(5 * (dim + 1) * (dim + 2) // 2, 25)
    if len(rows) < count:
        return None
    for _ in range(4):
        distance = np.linalg.norm(rows - point, axis=1)
        chosen = np.argpartition(distance, count - 1)[:count]
        scale = margin[chosen].std()
        if not scale > 0:
            return None
        terms = _terms(rows[chosen] - point)
        fit = np.linalg.lstsq(terms, margin[chosen] / scale, rcond=None)[0]
        unexplained = np.sum((terms @ fit - margin[chosen] / scale) ** 2) / (count - len(fit))
        if (step := _step_inwards(point, fit)) is None:
            return None
        # The fit holds only among its draws.
        excess = float(np.linalg.norm(step) / distance[chosen].max())
        point = point + step / max(excess, 1)
    return point if excess <= 1 and unexplained < _POOR_FIT and unexplained * scale**2 < misfit else None


def _terms(steps: Array) -> Array:
    first, second = np.triu_indices(steps.shape[1])
    return np.column_stack([np.ones(len(steps)), steps, steps[:, first] * steps[:, second]])


def _step_inwards(point: Array, fit: Array) -> Array | None:
    """The step to the quadratic's failing point nearest to the origin."""
    dim = len(point)
    bend = np.zeros((dim, dim))
    bend[np.triu_indices(dim)] = fit[dim + 1 :]

    def gradient(rows: Array, _: Array) -> Array:
        return np.asarray(fit[1 : dim + 1] + (rows - point) @ (bend + bend.T))

    quadratic = Margins(dim, lambda rows: _terms(rows - point) @ fit[:, None], gradient, tries=_TRIES)
    ((end, has_converged),) = in_lockstep([seek_design_point(quadratic, 0, point, fit[:1])])
    return (end.position if end.depth > 0 else 0) - point if has_converged else None
