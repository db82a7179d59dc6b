"""The correlation that normals need for functions of them to have a given Pearson correlation."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from pymc_subset.distributions.laws.base import Array, log_phi

_STEP = 1 / 128
_TERMS = 128
# A correlation this near to the highest or lowest possible is that limit, but for rounding.
_AT_LIMIT = 1e-12
GRID = np.arange(-30 / _STEP, 30 / _STEP + 1) * _STEP
"""The normal scores at which each variable's values are needed."""


def normal_correlation(values: Sequence[Array], corr: Array, names: Sequence[str]) -> Array:
    """Solve Nataf's equation for every pair of variables, given each one's `values` on `GRID`.

    By Mehler's formula, two functions with Hermite coefficients a and b, of normals with correlation r,
    have covariance sum(a[k] b[k] r^k). So one quadrature for each variable serves all its pairs.
    """
    rows, columns = np.nonzero(np.triu(corr, 1))
    target = corr[rows, columns]
    curves = np.zeros((len(values), len(GRID)))
    for index in np.union1d(rows, columns).tolist():
        curves[index] = _standardise(values[index], names[index])
    lowest, highest = (curves @ curves[:, ::-1].T)[rows, columns], (curves @ curves.T)[rows, columns]
    for pair in np.flatnonzero((target < lowest - _AT_LIMIT) | (target > highest + _AT_LIMIT)):
        raise ValueError(
            f"No distribution gives {names[rows[pair]]} and {names[columns[pair]]} a Pearson correlation of "
            f"{target[pair]:g}: with these marginals it lies between {lowest[pair]:.4f} and {highest[pair]:.4f}. "
            "For variables that rise and fall together exactly, give 1 with kind='spearman'."
        )

    coefficients = _hermite_functions() @ curves.T
    terms = 1 + max(np.flatnonzero((np.abs(coefficients) > 1e-7).any(axis=1)), default=0)
    low, high = np.full(len(target), -1.0), np.full(len(target), 1.0)
    for _ in range(45):
        middle = (low + high) / 2
        reached = np.zeros(len(target))
        for term in coefficients[terms - 1 :: -1]:
            reached = (reached + term[rows] * term[columns]) * middle
        low, high = np.where(reached < target, middle, low), np.where(reached < target, high, middle)

    middle = np.where(target > highest - _AT_LIMIT, 1.0, np.where(target < lowest + _AT_LIMIT, -1.0, middle))
    left_out = np.sqrt(np.maximum(1 - (coefficients**2).sum(axis=0), 0))
    error = left_out[rows] * left_out[columns] * np.abs(middle) ** (_TERMS + 1)
    for pair in np.flatnonzero((error > 1e-4) & (np.abs(middle) < 1)):
        raise ValueError(
            f"The Pearson correlation of {names[rows[pair]]} and {names[columns[pair]]} is too close to its "
            "limit to be matched. State their dependence with kind='spearman' or kind='normal'."
        )
    result = np.eye(len(values))
    result[rows, columns] = result[columns, rows] = middle
    return result


def _standardise(values: Array, name: str) -> Array:
    """Return the centred values times the root of the quadrature weights, as a unit vector."""
    root_weights = np.exp(log_phi(GRID) / 2) * np.sqrt(_STEP)
    with np.errstate(all="ignore"):
        curve = (values - values @ root_weights**2) * root_weights
        curve /= np.linalg.norm(curve)
    if not (np.isfinite(curve).all() and np.abs(curve[[0, -1]]).max() < 1e-6):
        raise ValueError(
            f"{name} has no finite variance, or too heavy a tail to compute it, and so no Pearson correlation. "
            "State its dependence with kind='spearman' or kind='normal'."
        )
    return curve


@cache
def _hermite_functions() -> Array:
    """Return the orthonormal Hermite polynomials from degree 1, times the root of the quadrature weights."""
    functions = [np.zeros(len(GRID)), np.exp(log_phi(GRID) / 2) * np.sqrt(_STEP)]
    for degree in range(_TERMS):
        functions.append((GRID * functions[-1] - np.sqrt(degree) * functions[-2]) / np.sqrt(degree + 1))
    return np.array(functions[2:])
