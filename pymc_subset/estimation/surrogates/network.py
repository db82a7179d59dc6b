"""The part of a response that is nonlinear in a few directions: a neural network with one small hidden layer.

Weight decay leaves it only the directions that the data demand. It is trained on what a linear fit cannot explain, with
that fit redone at each step (variable projection). The decay is lowered until rows that it never sees gain no more.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_subset.estimation.surrogates.ridge import Ridge
from pymc_subset.kernels.target import Array

_UNITS = 32
# One row in so many is held out. Training goes in rounds, and ends when so many in a row have gained nothing.
_HELD_OUT, _STEPS_A_ROUND, _MOST_ROUNDS, _PATIENCE = 6, 30, 12, 3
# The prior standard deviations of a unit's input, and of its effect as a multiple of the linear fit's error.
_REACH, _EFFECT = 0.3, 2.0
# The first decay is this many times the prior's. Each round starts a little off the last, where idle units are stuck.
_FIRST_DECAY, _JITTER = 8.0, 0.05


class Network(NamedTuple):
    """Each unit is a rounded absolute value, which is a parabola near zero and a kink from afar."""

    directions: Array
    offsets: Array
    effects: Array

    def __call__(self, inputs: Array) -> Array:
        return np.asarray(np.sqrt(1 + np.square(inputs @ self.directions + self.offsets)) @ self.effects)

    def pull_back(self, inputs: Array, weights: Array) -> Array:
        """The gradient of each row's weighted sum of the outputs."""
        sums = inputs @ self.directions + self.offsets
        return np.asarray((weights @ self.effects.T * sums / np.sqrt(1 + np.square(sums))) @ self.directions.T)


def train(
    inputs: Array, features: Array, values: Array, weight: Array, prior: Array, signal: float
) -> tuple[Network, float]:
    """The network, and the factor by which it lowers the held-out rows' mean square error.

    The other arguments are those of the linear fit, whose first features are the inputs. ``values`` are in units of
    its error.
    """
    unseen, dim = np.arange(len(inputs)) % _HELD_OUT == _HELD_OUT - 1, inputs.shape[1]
    ridge, middle = Ridge(features[~unseen], prior, weight[~unseen]), np.average(inputs, axis=0, weights=weight)
    # An input without a linear effect may yet have another.
    scale = _REACH * np.r_[np.sqrt(np.maximum(prior[:dim] / prior[:dim].sum(), 1 / dim)), 1.0]
    seen = np.column_stack([inputs - middle, np.ones(len(inputs))])[~unseen] * scale
    wanted, precision, cut = values[~unseen], weight[~unseen, None], (dim + 1) * _UNITS
    # If the effects decayed to zero too, a network that does nothing would be a trap.
    rng = np.random.default_rng(len(inputs))
    signs = rng.choice([-1.0, 1.0], _UNITS // 2 * values.shape[1])
    vector = centre = np.r_[np.zeros(cut), signs, -signs]

    def network(vector: Array) -> Network:
        first = vector[:cut].reshape(-1, _UNITS) * scale[:, None]
        return Network(first[:-1], first[-1] - middle @ first[:-1], _EFFECT * vector[cut:].reshape(_UNITS, -1))

    def cost(vector: Array, decay: float) -> tuple[float, Array]:
        effects, sums = _EFFECT * vector[cut:].reshape(_UNITS, -1), seen @ vector[:cut].reshape(-1, _UNITS)
        units = np.sqrt(1 + np.square(sums))
        left, away = wanted - units @ effects, vector - centre
        pull = precision * ridge.residuals(left, signal / min(decay, 1)) / decay
        slope = np.r_[(seen.T @ (pull @ effects.T * sums / units)).ravel(), _EFFECT * (units.T @ pull).ravel()]
        return (np.vdot(left, pull) + away @ away) / 2, away - slope

    def held_out_error(vector: Array, decay: float) -> float:
        left = values - network(vector)(inputs)
        slopes, intercepts = ridge.coefficients(left[~unseen], signal / min(decay, 1))
        errors = left[unseen] - features[unseen] @ slopes - intercepts
        return float(np.average(np.square(errors).mean(axis=1), weights=weight[unseen]))

    alone, best, least, decay, idle = held_out_error(centre, 1.0), centre, 1.0, _FIRST_DECAY, 0
    for _ in range(_MOST_ROUNDS):
        vector = vector + _JITTER * min(decay, 1) ** 0.5 * rng.standard_normal(len(vector))
        vector = optimize.minimize(cost, vector, (decay,), "L-BFGS-B", True, options={"maxiter": _STEPS_A_ROUND}).x
        factor = held_out_error(vector, decay) / alone
        idle = 0 if factor < 0.97 * least or decay > 1 else idle + 1
        if factor < least:
            best, least = vector, max(factor, 1e-6)
        if idle == _PATIENCE:
            break
        decay = max(min(decay / 2, _FIRST_DECAY * least), least / 2)
    return network(best), least
