"""The calls made so far, and what they predict: the limit state at any point, how sure its sign is, and the likelihood.

The solvers' outputs are learnt, and the model's own graph does the rest. Points are in standard coordinates, values
have the threshold taken off, and failure is a value of at most zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_subset.estimation.importance.coordinates import Coordinates
from pymc_subset.estimation.proposals.blend import HalfSpaces
from pymc_subset.estimation.proposals.subspace import unit_axes
from pymc_subset.estimation.surrogates.classifier import Classifier
from pymc_subset.estimation.surrogates.emulator import (
    BAND,
    FEW_INPUTS,
    PROCESS_INPUTS,
    Emulator,
    ProcessRegression,
    Reading,
    are_axes,
    learnt_in_advance,
    read_outputs,
    takes_trend,
    typical_size,
)
from pymc_subset.estimation.surrogates.expensive import Calls, ExpensiveFunction, Outputs
from pymc_subset.estimation.surrogates.trend import TrendRegression
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.rows import BATCH_NUMBERS

# The active subspace keeps the directions that hold this share of the gradients' squares.
_ACTIVE_SHARE = 0.005
# Relative to the most active direction, no other is taken to be smoother than this beforehand.
_LONGEST_GUESS = 8.0
SURPRISE = 4.0
"""A call that lies so many standard deviations from its prediction shows that the surrogate is wrong about itself."""
# The errors of several outputs are carried to the margins by moving them all at once, with so many patterns of signs.
_PATTERNS = 3
# No sign is surer than this many standard deviations.
_SUREST = 1e6
# The likelihood's error counts as this until calls have shown it, and never as more.
_UNKNOWN_ERROR = 3.0
# In standard deviations: the error of a masked mode's plane; the distance within which calls are left to it; and that
# over which it rises by a typical value.
_PLANE_ERROR, _PLANE_REACH, _PLANE_SCALE = 0.15, 1.0, 2.0


class Prediction(NamedTuple):
    """``score`` is positive where a point is likely to be safe, by that many standard deviations.

    ``settled`` is what the score would be if only noise were left, which no further call removes.
    """

    value: Array
    score: Array
    settled: Array


class Metamodel:
    """``inputs`` has orthonormal columns, which span the directions that the function depends on.

    Attributes
    ----------
    is_reduced
        Whether the regression sees only the directions in which gradients have pointed.
    basis
        The directions that it sees.
    offset
        What is taken off the values, so that as many points fail as would with the surrogate's noise.
    planes
        Masked modes. In many inputs no regression learns the kink where they take over, so each stands by itself.
    likelihood_error
        The c.o.v. of the true likelihood over the predicted one, at the last calls that could show it.
    """

    def __init__(self, function: ExpensiveFunction, coordinates: Coordinates) -> None:
        self._function, self._coordinates = function, coordinates
        self.basis = self.inputs = self._directions(function.columns)
        self._bases = [self._directions(each.columns) for each in function.responses]
        self.takes_gradients = function.gives_margins and coordinates.event.target.limit_gradient is not None
        self.is_reduced = self.takes_gradients and self.inputs.shape[1] > FEW_INPUTS
        self._trends = [not self.takes_gradients and takes_trend(len(x.columns), x.size) for x in function.responses]
        self.offset, self.likelihood_error = 0.0, _UNKNOWN_ERROR * function.has_likelihood
        calls, shifted, self._shifts, self.explorations = function.recall()
        self.calls, self._shifted = (
            replace(each, position=coordinates.standardise(each.position)) for each in (calls, shifted)
        )
        self._slopes = np.empty((0, self.inputs.shape[1]))
        self.planes = HalfSpaces(np.empty((0, len(self.inputs))), np.empty(0))
        self._lengths: Array | None = None
        self._emulators: list[Emulator] = []
        self._classifiers: dict[float, Classifier] = {}
        self._is_surprised, self._unit, self.fits = False, 1.0, 0

    def _directions(self, columns: Array) -> Array:
        axes = self._coordinates.pull_back(unit_axes(self._coordinates.event.target.dim, columns).T).T
        return axes if are_axes(axes) else linalg.polar(axes)[0]

    def __len__(self) -> int:
        return len(self.calls) + len(self._shifted)

    @property
    def widest(self) -> int:
        """The most inputs that a regression has."""
        return self.basis.shape[1] if self.takes_gradients else max(each.shape[1] for each in self._bases)

    @property
    def has_trend(self) -> bool:
        return any(self._trends)

    @property
    def has_stray_breakdowns(self) -> bool:
        """Whether invalid points fail where the values are safe, in too many inputs to learn where."""
        return self.has_trend and -1 in self._classifiers

    @property
    def most_points(self) -> int:
        return (TrendRegression if self.has_trend else ProcessRegression).most_points

    @property
    def unexplained(self) -> float:
        """The share of the outputs' variance that a trend leaves as error."""
        return max((each.regression.unexplained for each in self._emulators), default=0.0)

    def evaluate(self, position: Array) -> Calls:
        """True calls, which it has yet to be taught."""
        return replace(self._function.evaluate(self._coordinates.restore(position)), position=position)

    def add(self, calls: Calls) -> None:
        if len(calls):
            self._is_surprised |= bool(np.abs(self.errors(calls)).max(initial=0) > SURPRISE)
            self.calls += calls

    def add_plane(self, point: Array, slope: Array) -> None:
        normal = -slope / np.linalg.norm(slope)
        self.planes = HalfSpaces(np.vstack([self.planes.normal, normal]), np.append(self.planes.depth, normal @ point))

    def _to_planes(self, position: Array) -> Array:
        """The distance to the nearest, negative beyond it."""
        return np.asarray((self.planes.depth - position @ self.planes.normal.T).min(axis=1, initial=np.inf))

    def bends_a_plane(self, calls: Calls) -> bool:
        """Whether any fails before a plane, by more than its error, and not by the other modes."""
        gap = self._to_planes(calls.position)
        is_near = (gap > _PLANE_ERROR) & (gap < _PLANE_REACH) & (calls.value <= 0)
        return bool(is_near.any() and (self._smooth_values(calls.position[is_near]) > 0).any())

    def add_gradients(self, slopes: Array) -> None:
        """Turn the basis to the directions in which the function changes most (Constantine's active subspace)."""
        with np.errstate(all="ignore"):
            slopes = slopes @ self.inputs
            slopes /= np.abs(slopes).max(axis=1, keepdims=True)
            slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
        self._slopes = np.vstack([self._slopes, slopes[np.isfinite(slopes).all(axis=1)]])
        if not len(self._slopes):
            self.basis = self.inputs[:, :FEW_INPUTS]  # Gradients that are all zero tell nothing.
            return
        can_see_all = self.inputs.shape[1] <= PROCESS_INPUTS
        _, sizes, directions = np.linalg.svd(self._slopes, full_matrices=can_see_all)
        sizes = np.append(sizes, np.zeros(len(directions) - len(sizes)))
        rank = np.clip(np.count_nonzero(sizes**2 > _ACTIVE_SHARE * len(self._slopes)), 1, FEW_INPUTS)
        if can_see_all and 2 * rank > FEW_INPUTS:
            self.is_reduced = False
        if self.is_reduced:
            sizes, directions = sizes[:rank], directions[:rank]
        self.basis, self._emulators = self.inputs @ directions.T, []
        self._lengths = sizes[0] / np.maximum(sizes, sizes[0] / _LONGEST_GUESS)

    def fit(self) -> None:
        own = self.calls[self._to_planes(self.calls.position) > _PLANE_REACH] if self.planes else self.calls
        if valid := (self._shifted + own).valid:
            emulators = self._emulators or self._new_emulators(valid)
            for emulator, outputs in zip(emulators, valid.outputs, strict=True):
                emulator.fit(valid.position, outputs, self._shifts, self._is_surprised)
            self._emulators, self._is_surprised = emulators, False
        elif self._function.has_likelihood:
            raise ValueError("The solver in the likelihood gave no finite answer at any point. Fix the solver.")
        self._classifiers, self.fits = {}, self.fits + 1
        # Invalid points need a boundary of their own only if the smooth values put some of them on the other side.
        for side in (1.0, -1.0):
            invalid = own.value == side * np.inf
            if invalid.any() and ((self._smooth_values(own.position[invalid]) > 0) != (side > 0)).any():
                self._classifiers[side] = Classifier(own.position @ self.basis, invalid == (side > 0))

    def _new_emulators(self, valid: Calls) -> list[Emulator]:
        function, restore = self._function, self._coordinates.restore
        self._unit = typical_size(valid.value)

        def reading(index: int) -> Reading:
            def rest(rows: Array, own: Array) -> Array:
                position, outputs = restore(valid.position[rows]), list(valid[rows].outputs)
                outputs[index] = own
                other = function.log_likelihood(position, outputs) if function.has_likelihood else 0 * rows
                return np.column_stack([function.margins(position, outputs), other])

            if function.gives_margins:
                return Reading(np.ones(size := valid.outputs[index].shape[1], bool), np.zeros(size))
            found = read_outputs(rest, valid.outputs[index], int(np.abs(valid.value).argmin()))
            return found._replace(is_used=found.is_used | function.has_steps)

        def coarse_model(index: int) -> Callable[[Array], Array] | None:
            if (coarse := (response := function.responses[index]).coarse) is None:
                return None

            def standard(position: Array) -> Array:
                return coarse(restore(position))

            return learnt_in_advance(standard, bases[index]) if response.is_coarse_slow else standard

        bases = [self.basis] if self.takes_gradients else self._bases
        return [
            Emulator(basis, reading(index), self._trends[index], coarse_model(index), self._lengths)
            for index, basis in enumerate(bases)
        ]

    def outputs(self, position: Array) -> Outputs:
        return [each.mean(position) for each in self._emulators]

    def deterministics(self, position: Array) -> dict[str, Array]:
        """NaN where they need an output that was not learnt."""
        outputs = [np.where(each.is_learnt, each.mean(position), np.nan) for each in self._emulators]
        return self._function.deterministics(self._coordinates.restore(position), outputs) if outputs else {}

    def margins(self, position: Array) -> Array:
        if not self._emulators:
            return np.ones((len(position), self._true_margins(self.calls[:1]).shape[1]))
        return self._function.margins(self._coordinates.restore(position), self.outputs(position)) - self.offset

    def _true_margins(self, calls: Calls) -> Array:
        return self._function.margins(self._coordinates.restore(calls.position), calls.outputs)

    def _smooth_values(self, position: Array) -> Array:
        return self._function.combine(self.margins(position))

    def values(self, position: Array) -> Array:
        return self._overruled(self._smooth_values(position), position)

    def gradient(self, position: Array) -> Array | None:
        """That of `values`, unless differences have to serve."""
        is_smooth = self._emulators and all(each.has_gradient for each in self._emulators)
        if self._classifiers or self.planes or not is_smooth:
            return None
        outputs = self.outputs(position)
        if (slopes := self._function.slopes(self._coordinates.restore(position), outputs)) is None:
            return None
        parts = zip(self._emulators, outputs, slopes[1], strict=True)
        return sum((each.pull_back(position, *rest) for each, *rest in parts), self._coordinates.pull_back(slopes[0]))

    def log_likelihood(self, position: Array) -> Array:
        return self._function.log_likelihood(position, self.outputs(position)) if len(position) else np.empty(0)

    def likelihood_ratios(self, calls: Calls) -> Array:
        """The true likelihood over the predicted one, at new calls."""
        if not self._function.has_likelihood:
            return np.ones(len(calls))
        with np.errstate(invalid="ignore"):
            errors = self._function.log_likelihood(calls.position, calls.outputs) - self.log_likelihood(calls.position)
        return np.exp(np.clip(np.nan_to_num(errors, nan=-np.inf), -30, 30))

    def judge_likelihood(self, ratios: Array) -> None:
        """From those at typical draws. A few seldom hold the large ones, which the scatter of their logs foretells."""
        if self._function.has_likelihood and len(ratios) > 1:
            logs = np.log(ratios[ratios > 1e-9 * ratios.max()])
            foretold = np.sqrt(np.expm1(min(logs.var() * len(logs) / max(len(logs) - 1, 1), 50)))
            self.likelihood_error = float(min(max(ratios.std(ddof=1) / ratios.mean(), foretold), _UNKNOWN_ERROR))

    def predict(self, position: Array, shift: float = 0.0) -> Prediction:
        """For a threshold that is higher by ``shift``."""
        combine = self._function.combine
        if self._emulators:
            outputs = sum(each.shape[1] for each in (self._shifted or self.calls).outputs)
            size = max(BATCH_NUMBERS // max(4 * outputs, position.shape[1]), 1)
            parts = []
            for start in range(0, max(len(position), 1), size):
                margins, down, up, noise_share = self._spread(position[start : start + size])
                margins = margins - shift
                score = combine(_standardised(margins, np.where(margins > 0, down, up)))
                parts.append((combine(margins - self.offset), score, score / noise_share))
            value, score, settled = map(np.concatenate, zip(*parts, strict=True))
        else:
            value = score = settled = np.ones(len(position))
        for side, classifier in self._classifiers.items():
            either, own = np.maximum if side > 0 else np.minimum, classifier.score(position @ self.basis)
            score, settled = either(score, own), either(settled, np.copysign(np.inf, own))
        if self.planes:
            score, settled = (np.minimum(each, self._to_planes(position) / _PLANE_ERROR) for each in (score, settled))
        return Prediction(self._overruled(value, position), score, settled)

    def _spread(self, position: Array) -> tuple[Array, Array, Array, Array]:
        """The margins, their standard deviations downwards and upwards, and the share of those that is noise."""
        bands, rng = [each.band(position) for each in self._emulators], np.random.default_rng(0)
        position = self._coordinates.restore(position)
        margins = self._function.margins(position, [each.mean for each in bands])
        patterns = min(sum(each.mean.shape[1] for each in bands), _PATTERNS)
        down, up = np.zeros((2, *margins.shape))
        for pattern in range(patterns):
            # Neighbouring outputs tend to err together, so the first pattern moves all the same way.
            rises = [(rng.random(each.mean.shape[1]) < 0.5) | (pattern == 0) for each in bands]
            ends = [
                [np.where(rise == side, each.high, each.low) for each, rise in zip(bands, rises, strict=True)]
                for side in (True, False)
            ]
            with np.errstate(invalid="ignore", over="ignore"):
                one, other = (np.nan_to_num(self._function.margins(position, each) - margins) for each in ends)
                down += np.square(np.minimum(np.minimum(one, other), 0))
                up += np.square(np.maximum(np.maximum(one, other), 0))
        noise_share = np.max([each.noise_share for each in bands], axis=0)
        return margins, np.sqrt(down / patterns) / BAND, np.sqrt(up / patterns) / BAND, noise_share

    def errors(self, calls: Calls) -> Array:
        """By how many standard deviations each new call's deciding margin passes its prediction; 0 if invalid."""
        if not self._emulators:
            return np.zeros(len(calls))
        true, (margins, down, up, _) = self._true_margins(calls), self._spread(calls.position)
        with np.errstate(invalid="ignore"):
            errors = _standardised(true - margins, np.where(true < margins, down, up))
            deciding = np.abs(np.abs(true) - np.abs(calls.value[:, None])).argmin(axis=1)
        is_own = np.isfinite(calls.value) & (self._to_planes(calls.position) > _PLANE_REACH)
        return np.where(is_own, errors[np.arange(len(calls)), deciding], 0)

    def misses(self, calls: Calls, reach: float = SURPRISE) -> Array:
        """Which calls failed where the surrogate is safe, and lie so many standard deviations under its prediction."""
        if not calls:
            return np.empty(0, bool)
        is_far = (self.errors(calls) < -reach) | np.isinf(calls.value)
        return np.asarray((calls.value <= 0) & (self.values(calls.position) > 0) & is_far)

    def surprises(self, calls: Calls) -> Calls:
        """Those of some new calls that have the wrong sign or lie far under their prediction, the worst first."""
        score, shortfall = self.predict(calls.position).score, -self.errors(calls)
        is_wrong = (calls.value <= 0) != (score <= 0)
        order = np.lexsort((-np.where(is_wrong, np.abs(score), shortfall), ~is_wrong))
        return calls[order[(is_wrong | ((shortfall > SURPRISE) & (calls.value > 0)))[order]]]

    def _overruled(self, value: Array, position: Array) -> Array:
        for side, classifier in self._classifiers.items():
            value = (np.maximum if side > 0 else np.minimum)(value, self._unit * classifier.mean(position @ self.basis))
        return np.minimum(value, self._unit * self._to_planes(position) / _PLANE_SCALE) if self.planes else value


def _standardised(gap: Array, sd: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.clip(np.nan_to_num(gap / sd), -_SUREST, _SUREST)
