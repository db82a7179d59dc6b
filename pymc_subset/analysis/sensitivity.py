"""First-order Sobol indices of the failure indicator, and the inputs' shifts given failure.

The index of an input x is Var(P(F | x)) / (pf (1 - pf)), which equals (E[P(F | x) | F] - pf) / (1 - pf): a mean
over the failure draws. P(F | x) comes from Bayes' rule on bins of x. If a draw counted towards the P(F | x) of
its own bin, noise would be squared into a positive bias, the worse for copies and relatives. So each draw sees
only the draws of other groups. Bins that the safe draws do not reach get their P(F | x) from a regression.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_subset.analysis.failure_chances import Layer, failure_chances
from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.variance import Probability
from pymc_subset.kernels.target import Array

# Families are gathered into this many groups, each of which is left out in turn.
_GROUPS = 32
_BIN_WIDTH = 0.5  # in normal scores of the failure draws
_OUTER_DRAWS = 4
_HEAVY_ATOM = 0.03
_CHANCE_GAP = 1e-4
_DOMINANT = (0.15, 0.4)
_DECISIVE = (0.5, 0.8)
_ENOUGH_SAFE_DRAWS = 10
_IDLE = 2  # an index under this many times pf is not worth a regression
_REGRESSION_COV = 0.3


@dataclass(frozen=True)
class Marginal:
    """One scalar input: its values at the failure draws, and what is known of it before conditioning.

    If ``safe`` is None the input is standard normal. Otherwise that holds its values at draws that have not
    failed, in layers from failure outwards.
    """

    failed: Array
    safe: Sequence[Layer] | None = None


def normal_first_order(
    column: int, failures: Draws, safe: Sequence[Layer], probability: Probability
) -> tuple[float, float]:
    """:func:`first_order` of a coordinate that is standard normal; ``safe`` holds pairs of rows and weights.

    Its known marginal is the best there is for a weak input, whose tail the safe draws hardly visit. A dominant
    input does better with the safe draws' marginal, whose error cancels that of pf: alone, it gets exactly 1.
    """
    failed = failures.position[:, column]
    known = first_order(Marginal(failed), failures, probability)
    if not known[0] > _DOMINANT[0] / 2 or not safe:
        return known
    drawn = first_order(Marginal(failed, [(rows[:, column], weight) for rows, weight in safe]), failures, probability)
    trust = float(np.interp((known[0] + drawn[0]) / 2, _DOMINANT, (0, 1)))
    return known[0] + trust * (drawn[0] - known[0]), known[1] + trust * (drawn[1] - known[1])


def first_order(marginal: Marginal, failures: Draws, probability: Probability) -> tuple[float, float]:
    """The index and its standard error, or NaN if it is undefined or the draws are all related."""
    pf, failures = probability.value, replace(failures, family=failures.family % _GROUPS)
    totals = np.bincount(failures.family, failures.weight)
    if pf >= 1 or np.count_nonzero(totals) < 2 or totals.max() > 1 - 1e-9:
        return math.nan, math.nan
    values, place = np.unique(marginal.failed, return_inverse=True)
    atoms, gaps = _masses(marginal, values)
    heavy = _heavy_atoms(place, failures)
    bins, mass = _bins(place, failures, heavy, atoms, gaps, pf * (marginal.safe is not None))

    joint: Array = np.bincount(failures.family * len(mass) + bins[place], failures.weight, len(totals) * len(mass))
    joint = joint.reshape(len(totals), len(mass))
    others = pf * np.maximum(joint.sum(axis=0) - joint, 0) / (1 - totals[:, None])
    whole = mass if marginal.safe is None else mass + others
    conditional = np.divide(others, whole, out=np.zeros_like(others), where=whole > 0)
    counted = conditional[failures.family, bins[place]]
    # A bin that holds nothing but one group's own draws says nothing.
    terms = counted / max(joint.sum(where=np.broadcast_to(whole > 0, joint.shape)), 1e-12)
    fitted = 0.0
    if marginal.safe and failures.weight @ terms > (1 + _IDLE) * pf:
        chances = failure_chances((marginal.failed, pf * failures.weight), marginal.safe, values[heavy])
        # Where the input all but decides failure, the safe draws do end, and a regression blurs that edge.
        trust_in_fit = _thinness(values, bins, marginal.safe[-1][0])[place]
        trust_in_fit *= np.interp(failures.weight @ chances, _DECISIVE, (1, 0))
        if trust_in_fit.any():
            terms = (1 - trust_in_fit) * counted + trust_in_fit * chances
            fitted = float(failures.weight @ (trust_in_fit * chances))
    mean, error = map(float, failures.mean(terms))
    index = min(max((mean - pf) / (1 - pf), 0.0), 1.0)

    # A draw acts twice: where P(F | x) is evaluated, and in estimating it. The error of pf scales the index.
    sampling = 2 * error / (1 - pf)
    scaling = probability.cov * index * (1 if marginal.safe is None else 1 - index)
    # A small index rests on the few draws at which the input is extreme. One more of those could add its whole weight.
    unseen = float(failures.weight @ failures.weight)
    return index, min(math.hypot(sampling, scaling, unseen, _REGRESSION_COV * fitted), 0.5)


def stratified(rows: Array, columns: Array) -> Array:
    """Move the draws of standard normal columns, in order, onto even quantiles, for nearly exact moments."""
    rows = rows.copy()
    scores = special.ndtri((np.arange(len(rows)) + 0.5) / len(rows))
    for column in columns:
        rows[np.argsort(rows[:, column]), column] = scores / scores.std()
    return rows


def _thinness(values: Array, bins: Array, outermost: Array) -> Array:
    """For each of the sorted values, from 0 to 1: how far the outermost layer's draws fail to cover its bin."""
    inside = outermost[(values[0] <= outermost) & (outermost <= values[-1])]
    counts = np.bincount(bins[np.searchsorted(values, inside)], minlength=bins[-1] + 1)
    return 1 - np.minimum(counts / _ENOUGH_SAFE_DRAWS, 1)[bins] ** 2


def _masses(marginal: Marginal, values: Array) -> tuple[Array, Array]:
    """The probability at each of the sorted values, and in the gaps around them.

    It is that of the safe draws only, if there are such.
    """
    if marginal.safe is None:
        ends = np.concatenate([[-np.inf], values, [np.inf]])
        return np.zeros(len(values)), np.where(ends[1:] > 0, -np.diff(special.ndtr(-ends)), np.diff(special.ndtr(ends)))
    masses = np.zeros(2 * len(values) + 1)
    for safe, weight in marginal.safe:
        after = np.searchsorted(values, safe)
        tied = values[after.clip(max=len(values) - 1)] == safe
        masses += np.bincount(2 * after + tied, weight, len(masses))
    return masses[1::2], masses[::2]


def _heavy_atoms(place: Array, failures: Draws) -> Array:
    """Which distinct values unrelated draws often take. Each is an atom of a discrete input, and a bin to itself."""
    heavy = np.bincount(place, failures.weight) >= _HEAVY_ATOM
    for value in np.flatnonzero(heavy):
        heavy[value] = len(set(failures.family[place == value])) >= 3
    return heavy


def _bins(
    place: Array, failures: Draws, heavy: Array, atoms: Array, gaps: Array, uncounted: float
) -> tuple[Array, Array]:
    """Each distinct value's bin, and each bin's mass. ``uncounted`` is the failures' mass, if left out so far.

    Bins are even in the normal scores of the failure draws, so they follow any marginal and resolve the tails,
    where most of a rare event's index comes from.
    """
    share = np.bincount(place, failures.weight)
    rows = 1 / (failures.weight @ failures.weight)
    outermost = -special.ndtri(min(_OUTER_DRAWS / rows, 0.4))
    middle = (np.cumsum(share) - share / 2).clip(1e-12, 1 - 1e-12)
    score = np.trunc(special.ndtri(middle).clip(-outermost, outermost) / _BIN_WIDTH + 100)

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
