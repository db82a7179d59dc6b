"""The calls made so far, and what they predict: the limit state at any point, and how sure its sign is.

Points are in standard coordinates, values have the threshold taken off, and failure is a value of at most zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_subset.estimation.surrogates.classifier import Classifier
from pymc_subset.estimation.surrogates.gaussian_process import GaussianProcess
from pymc_subset.kernels.target import Array

FEW_INPUTS, MOST_INPUTS = 12, 25
"""Beyond the first, gradients pick the directions to learn, if there are any. Beyond the second, they have to."""
# The active subspace keeps the directions that hold this share of the gradients' squares.
_ACTIVE_SHARE = 0.005
# So many margins each get a kernel of their own. More share one.
_OWN_KERNELS = 4
# Kernels are tuned again when the points have grown by this factor, or one is so many deviations from its prediction.
_GROWTH, _SURPRISE = 1.2, 4.0
# A margin that is a bounded input less a tiny limit never falls far below zero. If so many points and failures show no
# more than this share of its typical size, that depth becomes its unit, so that the warp can be a logarithm.
_POINTS_TO_TELL, _FAILURES_TO_TELL, _SHALLOW = 45, 6, 0.01
# Relative to the most active direction, no other is taken to be smoother than this beforehand.
_LONGEST_GUESS = 8.0


@dataclass(frozen=True)
class ExpensiveFunction:
    """A limit state whose calls are to be spared.

    Attributes
    ----------
    evaluate
        The values at some rows, infinite where they are invalid, and the ``(rows, components)`` margins behind them.
    combine
        The value from the margins. Its sign depends only on theirs.
    columns
        The coordinates that it depends on.
    workers
        How many calls can run at once.
    """

    evaluate: Callable[[Array], tuple[Array, Array]]
    combine: Callable[[Array], Array]
    columns: Array
    workers: int = 1


class Prediction(NamedTuple):
    """``score`` is positive where a point is taken to be safe, by that many standard deviations.

    ``settled`` is what the score would be if only noise were left, which no further call removes.
    """

    value: Array
    score: Array
    settled: Array


class Metamodel:
    """``inputs`` has orthonormal columns, which span the directions that the function depends on.

    If it ``is_reduced``, the regression sees only those in which gradients have pointed.
    """

    def __init__(self, function: ExpensiveFunction, inputs: Array, is_reduced: bool) -> None:
        self._function, self.inputs, self.is_reduced = function, inputs, is_reduced
        self.basis = inputs
        """The directions that the regression sees."""
        self.position, self.value = np.empty((0, len(inputs))), np.empty(0)
        self._margins: list[Array] = []
        self._slopes = np.empty((0, inputs.shape[1]))
        self._lengths: Array | None = None
        self._processes: list[tuple[slice, GaussianProcess]] = []
        self._classifiers: dict[float, Classifier] = {}
        self._tuned_at, self._unit = 0, 1.0

    def __len__(self) -> int:
        return len(self.value)

    def add(self, position: Array, value: Array, margins: Array) -> None:
        if len(value):
            if np.abs(self.errors(position, value, margins)).max(initial=0) > _SURPRISE:
                self._tuned_at = 0
            self.position, self.value = np.vstack([self.position, position]), np.append(self.value, value)
            self._margins.append(margins)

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
        can_see_all = self.inputs.shape[1] <= MOST_INPUTS
        _, sizes, directions = np.linalg.svd(self._slopes, full_matrices=can_see_all)
        sizes = np.append(sizes, np.zeros(len(directions) - len(sizes)))
        rank = np.clip(np.count_nonzero(sizes**2 > _ACTIVE_SHARE * len(self._slopes)), 1, FEW_INPUTS)
        if can_see_all and 2 * rank > FEW_INPUTS:
            self.is_reduced = False
        if self.is_reduced:
            sizes, directions = sizes[:rank], directions[:rank]
        self.basis, self._processes = self.inputs @ directions.T, []
        self._lengths = sizes[0] / np.maximum(sizes, sizes[0] / _LONGEST_GUESS)

    def fit(self) -> None:
        inputs, margins, valid = self.position @ self.basis, np.vstack(self._margins), np.isfinite(self.value)
        if valid.any():
            self._regress(inputs[valid], _finite(margins[valid]))
        self._classifiers, predicted = {}, self.values(self.position, classified=False)
        # Invalid points need a boundary of their own only if the smooth values put some of them on the other side.
        for side in (1.0, -1.0):
            invalid = self.value == side * np.inf
            if ((predicted[invalid] > 0) != (side > 0)).any():
                self._classifiers[side] = Classifier(inputs, invalid == (side > 0))

    def _regress(self, inputs: Array, margins: Array) -> None:
        if not (processes := self._processes):
            self._units = np.array([typical_size(column) for column in margins.T])
            self._unit = typical_size(self.value[np.isfinite(self.value)])
        depth = -margins.min(axis=0)
        is_shallow = (np.sum(margins < 0, axis=0) >= _FAILURES_TO_TELL) & (depth < _SHALLOW * self._units)
        if not processes or (is_shallow.any() and len(inputs) >= _POINTS_TO_TELL):
            units = self._units = np.where(is_shallow, depth, self._units)
            groups = [slice(i, i + 1) for i in range(len(units))] if len(units) <= _OWN_KERNELS else [slice(None)]
            processes = [(each, GaussianProcess(inputs.shape[1], units[each], self._lengths)) for each in groups]
            self._tuned_at = 0
        if tune := len(inputs) >= _GROWTH * self._tuned_at:
            self._tuned_at = len(inputs)
        for group, process in processes:
            process.fit(inputs, margins[:, group], tune)
        self._processes = processes

    def margins(self, position: Array) -> Array:
        inputs = position @ self.basis
        if not self._processes:
            return np.ones((len(position), self._margins[0].shape[1]))
        return np.hstack([process.unwarp(process.mean(inputs)) for _, process in self._processes])

    def values(self, position: Array, classified: bool = True) -> Array:
        value = self._function.combine(self.margins(position))
        return self._overruled(value, position @ self.basis) if classified else value

    def predict(self, position: Array, shift: float = 0.0) -> Prediction:
        """The scores are for a threshold that is higher by ``shift``."""
        inputs, parts = position @ self.basis, []
        for _, process in self._processes:
            mean, sd = process.predict(inputs)
            gap = mean - process.warp(np.array(shift))
            parts.append((process.unwarp(mean), gap / sd, gap / process.noise))
        if parts:
            value, score, settled = (self._function.combine(np.hstack(each)) for each in zip(*parts, strict=True))
        else:
            value = score = settled = np.ones(len(position))
        for side, classifier in self._classifiers.items():
            either, own = np.maximum if side > 0 else np.minimum, classifier.score(inputs)
            score, settled = either(score, own), either(settled, np.copysign(np.inf, own))
        return Prediction(self._overruled(value, inputs), score, settled)

    def errors(self, position: Array, value: Array, margins: Array) -> Array:
        """How many standard deviations each new valid call lies from its prediction, in its deciding margin."""
        valid = np.isfinite(value)
        if not (self._processes and valid.any()):
            return np.empty(0)
        margins, parts = margins[valid], []
        for group, process in self._processes:
            mean, sd = process.predict(position[valid] @ self.basis)
            parts.append((process.warp(margins[:, group]) - mean) / sd)
        deciding = np.abs(np.abs(margins) - np.abs(value[valid, None])).argmin(axis=1)
        return np.hstack(parts)[np.arange(len(margins)), deciding]

    def surprises(self, position: Array, value: Array, margins: Array) -> Array:
        """The indices of new calls that have the wrong sign or lie far under their prediction, the worst first."""
        score, shortfall = self.predict(position).score, np.zeros(len(value))
        if self._processes:
            shortfall[np.isfinite(value)] = -self.errors(position, value, margins)
        is_wrong = (value <= 0) != (score <= 0)
        order = np.lexsort((-np.where(is_wrong, np.abs(score), shortfall), ~is_wrong))
        return order[(is_wrong | ((shortfall > _SURPRISE) & (value > 0)))[order]]

    def _overruled(self, value: Array, inputs: Array) -> Array:
        for side, classifier in self._classifiers.items():
            value = (np.maximum if side > 0 else np.minimum)(value, self._unit * classifier.mean(inputs))
        return value


def typical_size(values: Array) -> float:
    """A low quantile, as the huge values far from the boundary should not set the scale near it."""
    sizes = np.abs(values[np.abs(values) > 1e-100])
    return float(np.quantile(sizes, 0.3)) if len(sizes) else 1.0


def _finite(margins: Array) -> Array:
    """A system can have a finite value while some of its margins are infinite."""
    reach = np.abs(margins).max(axis=0, where=np.isfinite(margins), initial=1e-100)
    return np.clip(margins, -reach, reach)
