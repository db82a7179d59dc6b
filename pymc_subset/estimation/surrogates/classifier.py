"""Which side of a boundary a point lies on, where calls tell only the side.

A Gaussian process whose sign is observed without noise, fitted by expectation propagation with all sites updated at
once (Rasmussen and Williams 2006, section 3.6). Laplace's method would stay unsure far from the boundary.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg, special

from pymc_subset.estimation.surrogates.gaussian_process import matern
from pymc_subset.kernels.target import Array

# In standard deviations. The length whose fit best predicts each label from the others is taken.
_LENGTHS = (16.0, 4.0)
_NOISE, _SWEEPS, _DAMPING = 1e-6, 20, 0.6
# The true posterior ends at zero wherever a label was seen, and a normal fitted to it spills over however many there
# are. Taken at its word, it would send call after call to places that are known.
_SHARPENING = 2.0


class Classifier:
    """The latent function is positive where ``labels`` is true."""

    def __init__(self, inputs: Array, labels: Array) -> None:
        self._inputs = inputs
        fits = [(*_propagate(_kernel(inputs, inputs, each), np.where(labels, 1.0, -1.0)), each) for each in _LENGTHS]
        _, self._weights, self._whiten, self._length = max(fits, key=lambda fit: fit[0])

    def mean(self, inputs: Array) -> Array:
        return _kernel(inputs, self._inputs, self._length) @ self._weights

    def score(self, inputs: Array) -> Array:
        """By how many standard deviations the latent function is positive."""
        cross = _kernel(inputs, self._inputs, self._length)
        variance = np.maximum(1 - np.square(cross @ self._whiten.T).sum(axis=1), 0) + _NOISE
        return _SHARPENING * cross @ self._weights / np.sqrt(variance)


def _kernel(first: Array, second: Array, length: float) -> Array:
    return matern(first / length, second / length)[0]


def _propagate(kernel: Array, signs: Array) -> tuple[float, Array, Array]:
    """The log-probability of the labels left out one by one, the mean's weights, and the variance's factor."""
    precision, pull = np.zeros(len(signs)), np.zeros(len(signs))
    for _ in range(_SWEEPS):
        root = np.sqrt(precision)
        factor = linalg.cholesky(np.eye(len(signs)) + root[:, None] * kernel * root, lower=True)
        whiten = linalg.solve_triangular(factor, np.diag(root), lower=True)
        weights = pull - whiten.T @ (whiten @ (kernel @ pull))
        variance = np.maximum(1 - np.square(whiten @ kernel).sum(axis=0), _NOISE**2)
        cavity = 1 / np.maximum(1 / variance - precision, 1.0)
        centre = cavity * (kernel @ weights / variance - pull)
        spread = np.sqrt(cavity + _NOISE)
        log_right = special.log_ndtr(score := signs * centre / spread)
        hazard = np.exp(-(score**2) / 2 - log_right) / math.sqrt(2 * math.pi)
        tilted = cavity * np.clip(1 - cavity * hazard * (score + hazard) / spread**2, 1e-3, 1)
        precision += _DAMPING * (1 / tilted - 1 / cavity - precision)
        pull += _DAMPING * ((centre + signs * cavity * hazard / spread) / tilted - centre / cavity - pull)
    return float(log_right.sum()), weights, whiten
