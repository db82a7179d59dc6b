"""The order of a record's states by their effect near failure, from counted calls of the limit state.

A record is a table that a discrete variable picks rows from, which are its states.
A few batches lead from the median towards failure. A sample of the states is tried at one point of each batch. All
states are then tried at as few of these points as it takes to stand for the others, and each state is placed by
the worst rank that it gets. So the worst rows of every failure mode end up together.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load when first used, and scipy.stats takes half a second.

from pymc_subset.estimation.budget import Budget
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.rows import BATCH_NUMBERS, farthest_first, thinned

# Each batch is centred on the best tenth of the last, about 1.75 deviations on. Four reach as far as 1e-14.
_BATCH, _ELITE, _MOST_BATCHES = 100, 10, 4
# The median and a point of each batch. If failure comes sooner, the last batch gives more.
_POINTS = _MOST_BATCHES + 1
# This many states give a rank correlation to within 0.1.
_SAMPLE = 100
# Rank correlations above which one order stands for another, and below which it says nothing about it.
_SAME_ORDER, _OTHER_ORDER = 0.9, 0.5
# Orders that are merged take turns, so many would leave none of them in place.
_MOST_ORDERS = 3
# An effect under this share of the limit state's own spread cannot mislead the levels.
_NEGLIGIBLE = 0.05
# Each of this many elements of a vector gets an order of its own. More share one, if that fits them.
_FEW_ELEMENTS = 4
# A long table with few columns is interpolated from this many rows, and as many of its worst are then tried.
_KNOTS, _MOST_COLUMNS, _GOOD_FIT = 300, 12, 0.99
# The most calls to spend, and the largest share of a budget: the run itself needs the rest.
_MOST_CALLS, _BUDGET_SHARE = 200_000, 0.75


class Unordered(Exception):
    """No order was found, for the reason given."""


@dataclass(frozen=True)
class _Trial:
    """Some states of a record, set in some of its elements."""

    columns: Array
    scores: Array
    """A normal for each state and element."""


class Screening:
    def __init__(
        self, limit_state: Callable[[Array], Array], threshold: float, budget: Budget, rng: np.random.Generator
    ) -> None:
        self._limit_state, self._threshold, self._rng = limit_state, threshold, rng
        self._share = budget.share(_BUDGET_SHARE, _MOST_CALLS)
        self.points: list[Array] = []
        """From the median to the nearest to failure."""
        self._spread = 0.0

    def _afford(self, count: int) -> None:
        if count > self._share.left():
            cause = "more calls than max_evals leaves" if self._share.is_cut else f"over {_MOST_CALLS:,} calls"
            raise Unordered(f"trying them takes {cause}")

    def approach(self, rows: Array, informed: Array, of_records: Array) -> None:
        """Find the points at which states are tried, by shifting the standard normal coordinates towards failure.

        ``rows`` are draws of the ``informed`` columns, which are not standard normal.
        """
        threshold, rng = self._threshold, self._rng
        normal = np.setdiff1d(np.arange(rows.shape[1]), informed)
        shifted = np.setdiff1d(normal, of_records)
        centre, points = np.zeros(rows.shape[1]), [rows[0].copy()]
        points[0][normal] = 0.0
        for batch in range(_MOST_BATCHES):
            self._afford(_BATCH)
            position = rows[rng.integers(len(rows), size=_BATCH)]
            position[:, normal] = centre[normal] + rng.standard_normal((_BATCH, len(normal)))
            value = self._limit_state(position)
            if not batch:
                self._spread = _spread(value)
            elite = np.argsort(value)[:_ELITE]
            # At a point that fails outright, all states may give the same value.
            safe = position[np.argsort(np.where(value > threshold, value, np.inf), kind="stable")]
            points.append(safe[0])
            if value[elite[0]] <= threshold:
                break
            centre[shifted] = position[elite][:, shifted].mean(axis=0)
        self.points = [*points[:-1], *safe[: _POINTS + 1 - len(points)][::-1]]

    def effect(
        self, columns: Array, scores: Array, possible: Array, features: Array | None, key: Array | None
    ) -> Array:
        """A quantity that rises with the harm of a state: one row for all of a record's elements, or a row for each.

        Each element has one of the ``columns``, and a row of ``scores``: the normal that picks each state. ``features``
        has a row for each state, and ``key`` is its one column that varies, if there is no other.
        """
        trials = [_Trial(columns[[element]], scores[[element]].T) for element in range(len(columns))]
        if len(columns) > _FEW_ELEMENTS and (possible == possible[0]).all():
            shared = self._harm(_Trial(columns, scores.T), possible[0], features, key)
            sample = thinned(np.flatnonzero(possible[0]), _SAMPLE)
            checked = (trials[each] for each in thinned(np.arange(len(columns)), _FEW_ELEMENTS))
            values = [self._try(trial, self.points[-1], sample) for trial in checked]
            if all(np.ptp(each) == 0 or _agreement(each, shared[sample]) > _OTHER_ORDER for each in values):
                return shared[None]
        return np.array([self._harm(trial, own, features, key) for trial, own in zip(trials, possible, strict=True)])

    def _harm(self, trial: _Trial, possible: Array, features: Array | None, key: Array | None) -> Array:
        """The order of the states in one trial, as a quantity that rises with their harm."""
        states = np.flatnonzero(possible)
        if key is not None:  # states with one key are alike
            states = states[np.unique(key[states], return_index=True)[1]]
        sample = thinned(np.arange(len(states)), _SAMPLE)
        sampled = [self._try(trial, point, states[sample]) for point in self.points]
        if key is not None and all(is_monotone(each, strictly=True) for each in sampled):
            return key

        matters = np.array([np.ptp(each) > _NEGLIGIBLE * self._spread for each in sampled])
        agreement = np.array([[_agreement(first, second) for second in sampled] for first in sampled])
        np.fill_diagonal(agreement, 1.0)
        stands_alone = matters & ((agreement > _OTHER_ORDER).sum(axis=1) == 1)
        if stands_alone.sum() >= _MOST_ORDERS:
            raise Unordered("their effect changes with the other inputs")

        ranks: list[Array] = []
        best = np.zeros(len(sampled))
        # The point nearest to failure comes first, then whichever the orders so far say least about.
        index = len(sampled) - 1
        while True:
            values = np.empty(len(states))
            values[sample] = sampled[index]
            self._fill(values, sample, trial, self.points[index], states, None if key is not None else features)
            ranks.append(scipy.stats.rankdata(values, "max"))
            best = np.maximum(best, agreement[index])
            index = int(np.argmin(np.where(matters, best, 1.0)))
            if not matters[index] or best[index] > _SAME_ORDER or len(ranks) == _MOST_ORDERS:
                break
        harm = np.zeros(len(possible))
        harm[states] = -(np.min(ranks, axis=0) + ranks[0] / (len(states) + 1))
        return harm if key is None else harm[states][np.searchsorted(key[states], key).clip(max=len(states) - 1)]

    def _fill(
        self, values: Array, known: Array, trial: _Trial, point: Array, states: Array, features: Array | None
    ) -> None:
        """Complete the limit state at all states, by calls or, where that is seen to work, by interpolation."""
        rest = np.setdiff1d(np.arange(len(states)), known)
        is_table = features is not None and features.shape[1] <= _MOST_COLUMNS and np.isfinite(features).all()
        if features is not None and is_table and len(rest) > 4 * _KNOTS:
            table = features[states] / features.std(axis=0)
            knots = rest[farthest_first(table[rest], table.mean(axis=0, keepdims=True), _KNOTS)]
            values[knots] = self._try(trial, point, states[knots])
            rest, guess = np.setdiff1d(rest, knots), _interpolated(table, knots, values[knots])
            if guess is not None and _agreement(guess[known], values[known]) > _GOOD_FIT:
                values[rest] = guess[rest]
                rest = rest[np.argsort(guess[rest])[:_KNOTS]]
        values[rest] = self._try(trial, point, states[rest])

    def _try(self, trial: _Trial, point: Array, states: Array) -> Array:
        self._afford(len(states))
        values, step = np.empty(len(states)), max(_BATCH, BATCH_NUMBERS // len(point))
        for start in range(0, len(states), step):
            scores = trial.scores[states[start : start + step]]
            position = np.tile(point, (len(scores), 1))
            position[:, trial.columns] = scores
            values[start : start + step] = self._limit_state(position)
        # Infinities keep their ranks, and differences of them stay finite.
        return values.clip(-math.sqrt(np.finfo(float).max), math.sqrt(np.finfo(float).max))


def _spread(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(scipy.stats.iqr(finite)) if len(finite) else 0.0


def is_monotone(values: Array, strictly: bool) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all()) and not (strictly and (steps == 0).any())


def _agreement(first: Array, second: Array) -> float:
    """The size of the rank correlation: a reversed order keeps neighbours together too."""
    if np.ptp(first) == 0 or np.ptp(second) == 0:
        return 0.0
    return abs(float(np.corrcoef(scipy.stats.rankdata(first), scipy.stats.rankdata(second))[0, 1]))


def _interpolated(table: Array, knots: Array, values: Array) -> Array | None:
    # Columns that repeat others would make the linear part of the interpolant singular.
    axes, sizes, _ = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)
    table = (axes * sizes)[:, sizes > math.sqrt(np.finfo(float).eps) * sizes[0]]
    try:
        return scipy.interpolate.RBFInterpolator(table[knots], values)(table)
    except (np.linalg.LinAlgError, ValueError):
        return None
