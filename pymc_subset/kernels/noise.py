"""Random numbers for the moves."""

from __future__ import annotations

import math

import numpy as np

from pymc_subset.kernels.target import Array

_LEAST_BULK = 4000
_PAIRS_IN_CACHE = 8192


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Standard normals. Drawing them is most of a run in many dimensions, so there a quicker way is taken.

    It is Box and Muller's transform in single precision, which NumPy does with vector instructions. Its values have
    seven digits, and it lacks the radii beyond 6.7, a share of 1e-10. That much is lost of each conditional
    probability, not of pf: the chains go further out by their moves, which are in double precision.
    """
    size = math.prod(shape)
    if size < _LEAST_BULK or shape[-1] < 10:
        return rng.standard_normal(shape)
    normals = np.empty(size + size % 2)
    for at in range(0, len(normals), 2 * _PAIRS_IN_CACHE):
        pairs = normals[at : at + 2 * _PAIRS_IN_CACHE].reshape(2, -1)
        bits = rng.integers(2**64, size=pairs.shape[1], dtype=np.uint64).view(np.uint32)
        radius, angle = bits.astype(np.float32).reshape(2, -1)
        radius += np.float32(0.5)
        radius *= np.float32(2.0**-32)
        np.log(radius, out=radius)
        radius *= np.float32(-2)
        np.sqrt(radius, out=radius)
        angle *= np.float32(2 * np.pi * 2.0**-32)
        cos, sin = np.cos(angle), np.sin(angle, out=angle)
        cos *= radius
        sin *= radius
        pairs[0], pairs[1] = cos, sin
    return normals[:size].reshape(shape)


def refresh(momentum: Array | None, persistence: float, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """A standard normal momentum whose correlation with the last one is ``persistence``."""
    fresh = standard_normal(rng, shape)
    if momentum is None or not persistence:
        return fresh
    return persistence * momentum + np.sqrt(1 - persistence**2) * fresh
