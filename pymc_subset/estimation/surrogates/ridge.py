"""Bayesian ridge regression of many columns at once, with exact leave-one-out errors (MacKay 1992).

The columns share one prior and so one decomposition, which makes 1,500 of them little slower than one. That is why
scikit-learn's `BayesianRidge` and `ARDRegression`, which take one column, are not used.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pymc_subset.kernels.target import Array

# The signals that are tried, times the largest eigenvalue. The last one interpolates.
_SIGNALS = np.geomspace(1e-2, 1e12, 57)


class Ridge:
    """A linear fit with an intercept. ``prior`` is each feature's variance and ``weight`` each row's precision.

    Both are relative. The ``signal`` that its methods take is the factor from the first to the variance of a
    coefficient over that of the noise.
    """

    def __init__(self, features: Array, prior: Array, weight: Array) -> None:
        self._root, self._share, self._scale = np.sqrt(weight)[:, None], weight / weight.sum(), np.sqrt(prior)
        self.weight, self._middle = weight, self._share @ features
        scaled = (features - self._middle) * self._scale * self._root
        is_wide = len(scaled) <= scaled.shape[1]
        power, vectors = linalg.eigh(scaled @ scaled.T if is_wide else scaled.T @ scaled, driver="evd")
        kept = power > 1e-13 * power[-1]
        self._power, vectors = power[kept], vectors[:, kept]
        other = (scaled.T if is_wide else scaled) @ vectors / np.sqrt(self._power)
        self._left, self._right = (vectors, other) if is_wide else (other, vectors)
        self._spans_rows = len(self._power) >= len(scaled) - 1

    def _parts(self, values: Array) -> tuple[Array, Array]:
        """The centred, weighted values along the singular vectors, and what those leave."""
        centred = (values - self._share @ values) * self._root
        along = self._left.T @ centred
        return along, 0 * centred if self._spans_rows else centred - self._left @ along

    def best_signal(self, values: Array) -> float:
        """By the marginal likelihood, with each column's noise at its best."""
        along, rest = self._parts(values)
        signals = _SIGNALS / self._power.max(initial=1e-300)
        growth = 1 + signals[:, None] * self._power
        squares = (1 / growth) @ np.square(along) + np.square(rest).sum(axis=0)
        cost = (len(values) - 1) * np.log(squares + 1e-300).mean(axis=1) + np.log(growth).sum(axis=1)
        return float(signals[cost.argmin()])

    def residuals(self, values: Array, signal: float) -> Array:
        along, rest = self._parts(values)
        return np.asarray((rest + self._left @ (along / (1 + signal * self._power)[:, None])) / self._root)

    def left_out(self, values: Array, signal: float) -> Array:
        """Each row's error under the fit to all the others."""
        squares = np.square(self._left)
        outside = 0 if self._spans_rows else np.maximum(1 - self._share - squares.sum(axis=1), 1e-12)
        return np.asarray(
            self.residuals(values, signal) / (outside + squares @ (1 / (1 + signal * self._power)))[:, None]
        )

    def coefficients(self, values: Array, signal: float) -> tuple[Array, Array]:
        """Those of the features, and the intercepts."""
        gain = signal * np.sqrt(self._power) / (1 + signal * self._power)
        slopes = self._scale[:, None] * (self._right @ (gain[:, None] * self._parts(values)[0]))
        return slopes, self._share @ values - self._middle @ slopes

    def evidence(self, values: Array, signal: float) -> tuple[Array, Array]:
        """What the data say of each feature's prior variance, as a sum of squares and its degrees of freedom."""
        noise = (values * self.residuals(values, signal) * self._root**2).sum(axis=0) / (len(values) - 1)
        squares = (np.square(self.coefficients(values, signal)[0]) / np.maximum(noise, 1e-300)).mean(axis=1) / signal
        return squares, np.square(self._right) @ (1 - 1 / (1 + signal * self._power))
