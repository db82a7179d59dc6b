"""Random numbers for the moves."""

from __future__ import annotations

import numpy as np

from pymc_subset.kernels.target import Array


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return rng.standard_normal(shape)


def refresh(momentum: Array | None, persistence: float, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """A standard normal momentum whose correlation with the last one is ``persistence``."""
    fresh = standard_normal(rng, shape)
    if momentum is None or not persistence:
        return fresh
    return persistence * momentum + np.sqrt(1 - persistence**2) * fresh
