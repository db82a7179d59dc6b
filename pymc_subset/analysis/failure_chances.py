"""P(failure | x) for one input, as a product of smooth regressions down the layers of safe draws.

Counting in bins needs safe draws wherever the failures are. Far out in an input's tail there are none, although
nearly all the probability there is safe. But the chance of passing from one layer to the deeper ones is never
small, varies slowly with x and cannot exceed one, so it can be carried a little beyond that layer's draws.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_subset.kernels.target import Array
from pymc_subset.numerics.searches import in_lockstep, line_search

Layer = tuple[Array, Array]
"""Draws, and the probability that each stands for."""

_CELL_WIDTH = 0.02  # in normal scores
_KNOTS = np.array([0.03, 0.08, 0.15, 0.3, 0.5, 0.7, 0.85, 0.92, 0.97])
# Penalties against a likelihood that is scaled to one draw of each class.
_LINE_PENALTY, _BEND_PENALTY, _ATOM_PENALTY = 1e-6, 1e-2, 2e-4
_LOOSE_BEND = 10.0
_LOOSE_STEPS, _NEWTON_STEPS = 5, 20


def failure_chances(failed: Layer, safe: Sequence[Layer], atoms: Array) -> Array:
    """P(failure | x) at each failure draw.

    ``safe`` runs from the layer next to failure outwards. ``atoms`` are values of a discrete input that may differ
    from those beside them, as categories do.
    """
    layers = [failed, *safe]
    values, place, copies = np.unique(np.concatenate([x for x, _ in layers]), return_inverse=True, return_counts=True)
    # Ranks make the fit the same for every monotone transform of the input.
    steps = np.round(special.ndtri((np.cumsum(copies) - copies / 2) / len(place)) / _CELL_WIDTH)
    cells, cell_of_value = np.unique(steps, return_inverse=True)
    at_atom = cells[:, None] == steps[np.searchsorted(values, atoms)]
    members = np.split(cell_of_value[place], np.cumsum([len(x) for x, _ in layers[:-1]]))
    deeper, *masses = (np.bincount(own, weight, len(cells)) for own, (_, weight) in zip(members, layers, strict=True))
    chances = np.ones(len(cells))
    for mass in masses:
        if mass.sum() > 0:
            log_ratio = _log_ratio(cells * _CELL_WIDTH, at_atom, deeper / deeper.sum(), mass / mass.sum())
            chances *= special.expit(log_ratio + math.log(deeper.sum()) - math.log(mass.sum()))
            deeper = deeper + mass
    return chances[members[0]]


def _log_ratio(scores: Array, at_atom: Array, passed: Array, stayed: Array) -> Array:
    """The log-ratio of two histograms, by logistic regression on a broken line that continues straight."""
    both = passed + stayed
    knots = np.unique(scores[np.searchsorted(np.cumsum(both), 2 * _KNOTS)])
    terms = np.column_stack([np.ones(len(scores)), scores, np.maximum(scores[:, None] - knots, 0), at_atom])
    bends = slice(2, 2 + len(knots))
    penalty = np.repeat([_LINE_PENALTY, 0.0, _ATOM_PENALTY], [2, len(knots), at_atom.shape[1]])

    def loss(fits: Array) -> Array:
        lines = fits @ terms.T
        return fits**2 @ penalty / 2 + lines @ stayed - special.log_expit(lines) @ both

    def is_lower(_: Array, value: float) -> bool:
        return value <= before + 1e-12

    fit = np.zeros(len(penalty))
    for count in range(_NEWTON_STEPS):
        # A Cauchy prior straightens the bends that are noise, and leaves the sharp one of a series system.
        penalty[bends] = _BEND_PENALTY / (1 + (_LOOSE_BEND if count < _LOOSE_STEPS else fit[bends]) ** 2)
        chance = special.expit(terms @ fit)
        slope = terms.T @ (passed - both * chance) - penalty * fit
        step = np.linalg.solve((terms.T * (both * chance * (1 - chance))) @ terms + np.diag(penalty), slope)
        if count > _LOOSE_STEPS and step @ slope < 1e-5:
            break
        (before,) = loss(fit[None])
        if moved := in_lockstep([line_search(loss, fit, step, is_lower, _NEWTON_STEPS)])[0]:
            fit = moved[0]
    return terms @ fit
