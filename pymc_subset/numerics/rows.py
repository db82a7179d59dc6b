"""Picking from, and summing over, rows of points."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import distance

from pymc_subset.kernels.target import Array

LARGEST_EXPONENT = 600
"""Sums of weights up to its exponential do not overflow."""
BATCH_NUMBERS = 2_000_000
"""The most numbers in a batch of points, which is 16 MB."""


def thinned(rows: Array, most: int) -> Array:
    """At most this many of the rows, at even intervals."""
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).round().astype(int)]


def fingerprints(rows: Array) -> Array:
    """A number for each row, equal for copies and in practice for no others."""
    return np.einsum("ij,j->i", rows, np.sqrt(np.arange(2.0, rows.shape[1] + 2)))


def farthest_first(candidates: Array, taken: Array, count: int) -> Array:
    """The indices of up to ``count`` candidates, each as far as can be from those taken and those before it."""
    gap = distance.cdist(candidates, taken).min(axis=1, initial=np.inf)
    chosen: list[int] = []
    while len(chosen) < count and gap.max(initial=0) > 0:
        chosen.append(int(gap.argmax()))
        gap = np.minimum(gap, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return np.array(chosen, int)


def effective_size(weight: Array) -> float:
    """The number of equally weighted draws that would be as informative (Kish)."""
    total = weight.sum()
    return float(1 / np.sum((weight / total) ** 2)) if total > 0 else 0.0


def truncated(weight: Array) -> Array:
    """Weights for a fit, capped so that a few heavy draws are not all that it sees (Ionides 2008)."""
    return np.minimum(weight / weight.sum(), 1 / math.sqrt(len(weight))) + 1e-12


def resample(weight: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices in proportion to the weights, with the fewest repeats that allows (systematic resampling)."""
    edges = np.cumsum(weight / weight.sum())
    return np.minimum(np.searchsorted(edges, (np.arange(count) + rng.random()) / count), len(weight) - 1)


def log_sum_exp(terms: Array) -> Array:
    """Over the first axis. SciPy's function spends longer on its arguments than these small sums take."""
    top = np.maximum(terms.max(axis=0), np.finfo(terms.dtype).min / 2)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(terms - top).sum(axis=0))


def distinct_rows(rows: Array) -> Array:
    """The index of each row that repeats no earlier one, in order."""
    return np.sort(np.unique(fingerprints(rows), return_index=True)[1])
