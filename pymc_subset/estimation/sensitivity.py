"""First-order Sobol indices of the failure indicator, and the inputs' shifts given failure.

The index of an input x is Var(P(F | x)) / (pf (1 - pf)), which equals (E[P(F | x) | F] - pf) / (1 - pf): a mean
over the failure draws. P(F | x) comes from Bayes' rule on bins of x. If a draw counted towards the P(F | x) of
its own bin, noise would be squared into a positive bias, the worse for copies and relatives. So each draw sees
only the draws of other groups.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_subset.estimation.samples import Failures
from pymc_subset.estimation.variance import Probability
from pymc_subset.kernels.target import Array

_BIN_WIDTH = 0.5  # in normal scores of the failure draws
_OUTER_DRAWS = 4
_HEAVY_ATOM = 0.03
_CHANCE_GAP = 1e-4
_DOMINANT = (0.15, 0.4)


@dataclass(frozen=True)
class Marginal:
    """One scalar input: its values at the failure draws, and what is known of it before conditioning.

    If ``safe`` is None the input is standard normal. Otherwise that holds its values at draws that have not
    failed, and ``safe_weight`` their probabilities.
    """

    failed: Array
    safe: Array | None = None
    safe_weight: Array | None = None


def normal_first_order(
    column: int, failures: Failures, safe: Sequence[tuple[Array, Array]], probability: Probability
) -> tuple[float, float]:
    """:func:`first_order` of a coordinate that is standard normal; ``safe`` holds pairs of rows and weights.

    Its known marginal is the best there is for a weak input, whose tail the safe draws hardly visit. A dominant
    input does better with the safe draws' marginal, whose error cancels that of pf: alone, it gets exactly 1.
    """
    failed = failures.position[:, column]
    known = first_order(Marginal(failed), failures, probability)
    if not known[0] > _DOMINANT[0] / 2 or not safe:
        return known
    values = np.concatenate([rows[:, column] for rows, _ in safe])
    drawn = first_order(Marginal(failed, values, np.concatenate([weight for _, weight in safe])), failures, probability)
    trust = float(np.interp((known[0] + drawn[0]) / 2, _DOMINANT, (0, 1)))
    return known[0] + trust * (drawn[0] - known[0]), known[1] + trust * (drawn[1] - known[1])


def first_order(marginal: Marginal, failures: Failures, probability: Probability) -> tuple[float, float]:
    """The index and its standard error, or NaN if it is undefined or the draws are all related."""
    pf = probability.value
    totals = np.bincount(failures.group, failures.weight)
    if pf >= 1 or np.count_nonzero(totals) < 2 or totals.max() > 1 - 1e-9:
        return math.nan, math.nan
    values, place = np.unique(marginal.failed, return_inverse=True)
    atoms, gaps = _masses(marginal, values)
    bins, mass = _bins(place, failures, atoms, gaps, pf * (marginal.safe is not None))

    joint: Array = np.bincount(failures.group * len(mass) + bins[place], failures.weight, len(totals) * len(mass))
    joint = joint.reshape(len(totals), len(mass))
    others = pf * np.maximum(joint.sum(axis=0) - joint, 0) / (1 - totals[:, None])
    whole = mass if marginal.safe is None else mass + others
    conditional = np.divide(others, whole, out=np.zeros_like(others), where=whole > 0)
    # A bin that holds nothing but one group's own draws says nothing.
    parts = (joint * conditional).sum(axis=1) / max(joint.sum(where=np.broadcast_to(whole > 0, joint.shape)), 1e-12)
    index = min(max((parts.sum() - pf) / (1 - pf), 0.0), 1.0)

    # A draw acts twice: where P(F | x) is evaluated, and in estimating it. The error of pf scales the index.
    sampling = 2 * _group_error(parts, totals) / (1 - pf)
    scaling = probability.cov * index * (1 if marginal.safe is None else 1 - index)
    return index, min(math.hypot(sampling, scaling), 0.5)


def failure_mean(failed: Array, failures: Failures) -> tuple[float, float]:
    """The mean of an input given failure, and its standard error."""
    parts = np.bincount(failures.group, failures.weight * failed)
    return float(parts.sum()), _group_error(parts, np.bincount(failures.group, failures.weight))


def stratified(rows: Array, columns: Array) -> Array:
    """Move the draws of standard normal columns, in order, onto even quantiles, for nearly exact moments."""
    rows = rows.copy()
    scores = special.ndtri((np.arange(len(rows)) + 0.5) / len(rows))
    for column in columns:
        rows[np.argsort(rows[:, column]), column] = scores / scores.std()
    return rows


def _group_error(parts: Array, totals: Array) -> float:
    """The standard error of a weighted mean, from each group's part of it and total weight."""
    spare = 1 - totals @ totals
    return float(np.linalg.norm(parts - totals * parts.sum()) / math.sqrt(spare)) if spare > 1e-9 else math.nan


def _masses(marginal: Marginal, values: Array) -> tuple[Array, Array]:
    """The probability at each of the sorted values, and in the gaps around them.

    It is that of the safe draws only, if there are such.
    """
    if marginal.safe is None:
        ends = np.concatenate([[-np.inf], values, [np.inf]])
        return np.zeros(len(values)), np.where(ends[1:] > 0, -np.diff(special.ndtr(-ends)), np.diff(special.ndtr(ends)))
    after = np.searchsorted(values, marginal.safe)
    tied = values[after.clip(max=len(values) - 1)] == marginal.safe
    masses = np.bincount(2 * after + tied, marginal.safe_weight, 2 * len(values) + 1)
    return masses[1::2], masses[::2]


def _bins(place: Array, failures: Failures, atoms: Array, gaps: Array, uncounted: float) -> tuple[Array, Array]:
    """Each distinct value's bin, and each bin's mass. ``uncounted`` is the failures' mass, if left out so far.

    Bins are even in the normal scores of the failure draws, so they follow any marginal and resolve the tails,
    where most of a rare event's index comes from.
    """
    share = np.bincount(place, failures.weight)
    rows = 1 / (failures.weight @ failures.weight)
    outermost = -special.ndtri(min(_OUTER_DRAWS / rows, 0.4))
    middle = (np.cumsum(share) - share / 2).clip(1e-12, 1 - 1e-12)
    score = np.trunc(special.ndtri(middle).clip(-outermost, outermost) / _BIN_WIDTH + 100)

    # A value that unrelated draws often take is an atom of a discrete input, and a bin to itself.
    heavy = np.zeros(len(share), bool)
    for value in np.flatnonzero(share >= _HEAVY_ATOM):
        heavy[value] = len(set(failures.group[place == value])) >= 3
    empty = np.append(heavy, False) | np.append(False, heavy)
    edge = np.concatenate([[True], np.diff(score) > 0, [True]])

    # A stretch without failures, as between the two tails of |x| > 3, would dilute its bin. It is left out if
    # it is far too wide to be chance: if it dwarfs what the next few draws on one side of it span.
    widths = np.where(empty, 0, gaps)
    for low, high in itertools.pairwise(np.flatnonzero(edge).tolist()):
        widest = low + int(np.argmax(widths[low : high + 1]))
        for start, stop in ((max(widest - 8, 0), widest), (widest, min(widest + 8, len(share)))):
            span = widths[start + 1 : stop].sum() + atoms[start:stop].sum() + uncounted * share[start:stop].sum()
            if stop - start > 2 and widths[widest] > span:
                # Relatives cluster, so they count as half a draw each.
                empty[widest] |= (span / (span + widths[widest])) ** ((stop - start - 1) / 2) < _CHANCE_GAP

    bins = np.cumsum((edge | empty)[:-1]) - 1
    halves = np.where(empty, 0, gaps) / 2
    halves[[0, -1]] *= 2
    return bins, np.bincount(bins, atoms + halves[:-1] + halves[1:])
