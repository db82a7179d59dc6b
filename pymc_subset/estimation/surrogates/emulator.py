"""One response of a solver as a function of the standard coordinates, learnt from calls."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_subset.estimation.surrogates.gaussian_process import GaussianProcess
from pymc_subset.estimation.surrogates.trend import TrendRegression
from pymc_subset.kernels.target import Array

FEW_INPUTS, PROCESS_INPUTS, MOST_INPUTS = 12, 25, 2000
"""Beyond the first, gradients pick the directions to learn, if there are any. A Gaussian process takes up to the
second, and a trend up to the third."""
MOST_OUTPUTS = 5000
BAND = 2.0
"""The half width of a `Band`, in standard deviations."""
# So many outputs each get a kernel of their own. More share one.
_OWN_KERNELS = 4
# Kernels are tuned again when the points have grown by this factor.
_GROWTH = 1.2
# An output that is bounded just beyond its limit never passes that by far. If so many points, and so many beyond the
# limit, pass it by no more than this share of its typical size, that becomes its unit, so that the warp can be a log.
_POINTS_TO_TELL, _BEYOND_TO_TELL, _SHALLOW = 45, 6, 0.01
# A Gaussian process takes so many principal components of a coarse model's outputs as further inputs.
_COARSE_COMPONENTS = 3
# A slow coarse model is learnt from so many draws an input, and replaced if that leaves this share of its variance.
_DRAWS_AN_INPUT, _CLOSE_FIT = 10, 0.01


class ProcessRegression:
    """Gaussian processes of values less a ``centre`` for each column, about which they must be most precise."""

    most_points = 400
    """Fitting takes the cube of the points. Beyond these, calls only check and correct."""
    unexplained = 0.0

    def __init__(self, centre: Array, lengths: Array | None) -> None:
        self._centre, self._lengths, self._tuned_at = centre, lengths, 0
        self._processes: list[tuple[slice, GaussianProcess]] = []

    def fit(self, inputs: Array, values: Array, coarse: Array | None, tune: bool) -> None:
        values = values - self._centre
        if not (processes := self._processes):
            self._units = np.array([typical_size(column) for column in values.T])
            self._coarse_scores = None if coarse is None else _principal_scores(coarse)
        inputs, sides = self._with_coarse(inputs, coarse), np.array([values, -values])
        beyond = np.where(np.sum(sides > 0, axis=1) >= _BEYOND_TO_TELL, sides.max(axis=1), np.inf).min(axis=0)
        is_shallow = beyond < _SHALLOW * self._units
        if not processes or (is_shallow.any() and len(inputs) >= _POINTS_TO_TELL):
            units = self._units = np.where(is_shallow, beyond, self._units)
            groups = [slice(i, i + 1) for i in range(len(units))] if len(units) <= _OWN_KERNELS else [slice(None)]
            lengths = self._lengths
            lengths = None if lengths is None else np.r_[lengths, np.ones(inputs.shape[1] - len(lengths))]
            processes = [(each, GaussianProcess(inputs.shape[1], units[each], lengths)) for each in groups]
            tune = True
        if tune := tune or len(inputs) >= _GROWTH * self._tuned_at:
            self._tuned_at = len(inputs)
        for group, process in processes:
            process.fit(inputs, values[:, group], tune)
        self._processes = processes

    def _with_coarse(self, inputs: Array, coarse: Array | None) -> Array:
        if coarse is None or self._coarse_scores is None:
            return inputs
        return np.hstack([inputs, self._coarse_scores(coarse)])

    @property
    def noise(self) -> Array:
        return np.concatenate([process.noise for _, process in self._processes])

    def unwarp(self, warped: Array) -> Array:
        return np.hstack([process.unwarp(warped[:, group]) for group, process in self._processes]) + self._centre

    def mean(self, inputs: Array, coarse: Array | None) -> Array:
        inputs = self._with_coarse(inputs, coarse)
        return np.hstack([process.mean(inputs) for _, process in self._processes])

    def predict(self, inputs: Array, coarse: Array | None) -> tuple[Array, Array]:
        inputs = self._with_coarse(inputs, coarse)
        means, sds = zip(*(process.predict(inputs) for _, process in self._processes), strict=True)
        return np.hstack(means), np.hstack(sds)


class Band(NamedTuple):
    """Predicted outputs, and the share of each point's standard deviation that no further call would remove."""

    mean: Array
    low: Array
    high: Array
    noise_share: Array


class Reading(NamedTuple):
    """Which outputs the model reads, and for each a value at which it matters."""

    is_used: Array
    centre: Array


class Emulator:
    """The orthonormal ``basis`` spans the directions that the response depends on. ``lengths`` guesses their scales.

    Outputs that are not read are not learnt, and stay at their centres.
    """

    def __init__(
        self,
        basis: Array,
        reading: Reading,
        is_trend: bool,
        coarse: Callable[[Array], Array] | None,
        lengths: Array | None = None,
    ) -> None:
        self._basis, self._reading, self._coarse, self._lengths = basis, reading, coarse, lengths
        self._columns = basis.argmax(axis=0) if are_axes(basis) else None
        self._used = slice(None) if reading.is_used.all() else reading.is_used
        self.is_learnt, self._is_trend, self._shifts = reading.is_used, is_trend, 0
        self._regression: ProcessRegression | TrendRegression | None = None

    @property
    def regression(self) -> ProcessRegression | TrendRegression:
        assert self._regression is not None
        return self._regression

    def fit(self, position: Array, outputs: Array, shifts: Array, tune: bool) -> None:
        """The first rows were found at these ``shifts`` of a parameter, which then is one more input."""
        self._shifts = min(len(shifts), 1)
        inputs, coarse = self._inputs(position)
        inputs[: len(shifts), -1] = shifts
        regression = self._regression or (
            TrendRegression(inputs.shape[1])
            if self._is_trend
            else ProcessRegression(self._reading.centre[self._used], self._lengths)
        )
        regression.fit(inputs, _finite(outputs[:, self._used]), coarse, tune)
        self._regression = regression

    def mean(self, position: Array) -> Array:
        return self._whole(self.regression.mean(*self._inputs(position)))

    def band(self, position: Array) -> Band:
        mean, sd = self.regression.predict(*self._inputs(position))
        noise_share = np.broadcast_to((self.regression.noise / sd).max(axis=1), len(mean))
        return Band(self._whole(mean), self._whole(mean - BAND * sd), self._whole(mean + BAND * sd), noise_share)

    @property
    def has_gradient(self) -> bool:
        return isinstance(self._regression, TrendRegression) and self._coarse is None

    def pull_back(self, position: Array, outputs: Array, weights: Array) -> Array:
        """The gradient of each row's weighted sum of its `mean` ``outputs``."""
        regression = self.regression
        assert isinstance(regression, TrendRegression)
        slopes = regression.pull_back(self._inputs(position)[0], outputs[:, self._used], weights[:, self._used])
        return np.asarray(slopes[:, : self._basis.shape[1]] @ self._basis.T)

    def _inputs(self, position: Array) -> tuple[Array, Array | None]:
        inputs = position @ self._basis if self._columns is None else position.take(self._columns, axis=1)
        inputs = np.pad(inputs, ((0, 0), (0, 1))) if self._shifts else inputs
        return inputs, None if self._coarse is None else self._coarse(position)[:, self._used]

    def _whole(self, warped: Array) -> Array:
        if isinstance(self._used, slice):
            return self.regression.unwarp(warped)
        whole = np.tile(self._reading.centre, (len(warped), 1))
        whole[:, self._used] = self.regression.unwarp(warped)
        return whole


def learnt_in_advance(coarse: Callable[[Array], Array], basis: Array) -> Callable[[Array], Array]:
    """A trend in the place of a slow coarse model, if one fits it. Sampling would call that model 100,000 times."""
    count = min(_DRAWS_AN_INPUT * max(basis.shape[1], PROCESS_INPUTS), TrendRegression.most_points)
    position = np.random.default_rng(0).standard_normal((count, len(basis)))
    if not np.isfinite(outputs := coarse(position)).all():
        return coarse
    (trend := TrendRegression(basis.shape[1])).fit(position @ basis, outputs, None, True)
    errors = (trend.unwarp(trend.mean(position @ basis, None)) - outputs).var(axis=0)
    if trend.unexplained > _CLOSE_FIT or (errors > _CLOSE_FIT * outputs.var(axis=0) + 1e-300).any():
        return coarse
    return lambda rows: trend.unwarp(trend.mean(rows @ basis, None))


def takes_trend(inputs: int, outputs: int) -> bool:
    """Outputs that share a kernel must share their directions too, which in more than a few inputs they seldom do."""
    return inputs > (PROCESS_INPUTS if outputs <= _OWN_KERNELS else FEW_INPUTS)


def read_outputs(rest: Callable[[Array, Array], Array], outputs: Array, nearest: int) -> Reading:
    """Find by trial how the model reads a response. ``rest`` takes the indices of some calls and outputs for them.

    It gives the margins, and then whatever else depends on the outputs. An output's centre is where it brings a margin
    to zero, judging from the call that is ``nearest`` to failure, or else its median.
    """
    row, size, rows = outputs[nearest], outputs.shape[1], np.arange(len(outputs))
    middle, step = np.median(outputs := _finite(outputs), axis=0), 1e-3 * np.ptp(outputs, axis=0)
    base, copies = rest(rows[[nearest]], row[None]), np.full(size, nearest)
    is_used = (rest(copies, np.where(np.eye(size, dtype=bool), np.nan, row)) != base).any(axis=1)
    with np.errstate(all="ignore"):
        moves = -base[:, :-1] * step[:, None] / (rest(copies, row + np.diag(step)) - base)[:, :-1]
    moves = np.where(np.abs(moves) < 1e5 * step[:, None], moves, np.inf)
    move = moves[np.arange(size), np.abs(moves).argmin(axis=1)]
    # A comparison swallows a NaN, so an output that only decides between branches looks idle at one point.
    if not is_used.any() or not np.array_equal(rest(rows, np.where(is_used, outputs, middle)), rest(rows, outputs)):
        is_used[:] = True
    return Reading(is_used, np.where(np.isfinite(move), row + move, middle))


def are_axes(basis: Array) -> bool:
    return np.count_nonzero(basis) == np.count_nonzero(basis == 1) == basis.shape[1]


def typical_size(values: Array) -> float:
    """A low quantile, as the huge values far from the boundary should not set the scale near it."""
    sizes = np.abs(values[np.abs(values) > 1e-100])
    return float(np.quantile(sizes, 0.3)) if len(sizes) else 1.0


def _finite(outputs: Array) -> Array:
    """A system can have a finite value while some of its outputs are infinite."""
    if np.isfinite(outputs).all():
        return outputs
    reach = np.abs(outputs).max(axis=0, where=np.isfinite(outputs), initial=1e-100)
    return np.clip(outputs, -reach, reach)


def _principal_scores(first: Array) -> Callable[[Array], Array]:
    """A map from a coarse model's outputs to a few numbers that scatter about as the inputs do."""
    middle = np.nan_to_num(np.nanmedian(first, axis=0))
    unit = np.array([4 * typical_size(column) for column in (first - middle).T])

    def tamed(outputs: Array) -> Array:
        return np.nan_to_num(np.arcsinh((outputs - middle) / unit), posinf=0, neginf=0)

    _, sizes, axes = np.linalg.svd(tamed(first), full_matrices=False)
    axes = axes[:_COARSE_COMPONENTS].T * 2 * len(first) ** 0.5 / max(sizes[0], 1e-12)
    return lambda outputs: tamed(outputs) @ axes
