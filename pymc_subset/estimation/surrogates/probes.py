"""Calls far out, for a failure mode that another one masks.

A solver that returns the worst of its modes shows nothing of one that governs only close to its own failure. But where
the inputs scatter as widely as beta, any plane that matters is crossed by one draw in six, in any dimension. Such a
draw is too far out to tell whether its mode matters, so `masked_modes` follows it back to where it would.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pymc_subset.estimation.surrogates.expensive import Calls
from pymc_subset.estimation.surrogates.metamodel import SURPRISE, Metamodel
from pymc_subset.kernels.target import Array

PROBES, MOST_PROBES = 28, 48
"""In opposite pairs, so many miss a plane at beta once in 100 times, and once in 2,000."""
FARTHER = 1.5
"""No call goes farther beyond beta in any input, as a solver may break down there."""
# The candidates for each probe; the narrowest scatter among them; and the widest over beta, before it is clipped.
_CANDIDATES, _NARROWEST, _WIDEST = 16, 1.2, 1.2
# An input is idle if it moves the outputs by less than this share of what an average one does.
_IDLE = 0.15


def probes(model: Metamodel, draws: Array, beta: float, count: int, rng: np.random.Generator) -> Array:
    """The widest of some ``draws`` of the density, stretched about their centre, that the surrogate takes to be safe.

    Idle inputs, which are where a mode hides best, are stretched in full.
    """
    centre, pairs = draws.mean(axis=0), -(-count // 2)
    size, widest = _CANDIDATES * pairs, max(_WIDEST * beta, _NARROWEST)
    scale = np.repeat(np.geomspace(widest, _NARROWEST, _CANDIDATES // 2), 2 * pairs)[:, None]
    scale = np.where(_are_idle(model, centre) & (np.arange(size) % 4 > 0)[:, None], widest, scale)
    moves = np.clip(scale * (draws[rng.integers(len(draws), size=size)] - centre), -beta - FARTHER, beta + FARTHER)
    candidates = centre + np.stack([moves, -moves], axis=1).reshape(2 * size, -1)
    return np.asarray(candidates[np.argsort(model.values(candidates) <= 0, kind="stable")[:count]])


def _are_idle(model: Metamodel, centre: Array) -> Array:
    moves = 2 * np.eye(len(centre))
    outputs = model.outputs(centre + np.vstack([0 * centre, moves, -moves]))
    if not outputs:
        return np.ones(len(centre), bool)
    change = np.square((rows := np.hstack(outputs))[1:] - rows[0])
    effect = (change / (change.mean(axis=0) + 1e-300)).mean(axis=1).reshape(2, -1).mean(axis=0)
    return np.asarray(effect < _IDLE**2 * effect.mean())


def unexpected(model: Metamodel, calls: Calls) -> tuple[Calls, float]:
    """The probes that fail far under their predictions, the worst first; and how many deviations are far out there."""
    errors = model.errors(calls)
    reach = SURPRISE * max(float(np.median(np.abs(errors))) / special.ndtri(0.75), 1.0) if calls else SURPRISE
    is_new = model.misses(calls, reach)
    return calls[np.flatnonzero(is_new)[np.argsort(errors[is_new])]], reach
