"""The first calls in many inputs, which soon show whether a trend can be learnt with the calls that there are."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymc_subset.estimation.surrogates.expensive import Calls
from pymc_subset.estimation.surrogates.trend import Link
from pymc_subset.kernels.target import Array

FIRST_DRAWS, MIRRORED = 40, 10
"""The first batch has so many draws, and so many mirror images of them."""
# The design grows by this factor, until the trend leaves no more than that share of the outputs' variance.
_GROWTH, FITS = 1.7, 0.1
HOPELESS = 0.5
"""A trend that leaves more than this share of the variance does not lead to the failures."""
# Unless it can be paid for in full, the design takes only the second share of the calls, as a few inputs may matter.
_IN_FULL, _ON_TRIAL = 0.7, 0.15


def full_size(inputs: int) -> int:
    """The draws that determine a linear trend, with enough to spare to show its error."""
    return inputs + FIRST_DRAWS + inputs // 20


def design_sizes(inputs: int, points: int, has_coarse: bool) -> Iterator[int]:
    """The sizes at which to try a fit, if so many ``points`` can be paid for."""
    full = full_size(inputs)
    last, size = full if full <= _IN_FULL * points else _ON_TRIAL * points, FIRST_DRAWS
    # With a coarse model, the first fit is likely to be the last. Without one, few fits are worth their time.
    while size < last / (_GROWTH if has_coarse else 2 * _GROWTH):
        yield size
        size = round(size * _GROWTH ** (1 if has_coarse else 2))
    yield max(int(last), FIRST_DRAWS)


def lacks_trend(draws: Calls, mirrored: Calls) -> bool:
    """Whether the outputs are much the same at a draw and at its mirror image, as the peak of an oscillation is.

    No linear trend explains that, and the squares do so only if the value follows their sum.
    """
    valid = draws.valid
    with np.errstate(all="ignore"):
        by_squares = np.corrcoef(valid.value, np.square(valid.position).sum(axis=1))[0, 1] if len(valid) > 2 else 0.0
    return not abs(by_squares) > HOPELESS and _even_share(draws, mirrored) > HOPELESS


def _even_share(draws: Calls, mirrored: Calls) -> float:
    """Of a typical output's variance."""
    count = len(mirrored)
    shares: list[Array] = []
    values = np.hstack((draws + mirrored).outputs)
    for link in (Link(np.zeros(values.shape[1])), Link.logarithmic(values)):
        warped = link.warp(values)
        with np.errstate(all="ignore"):
            even, odd = (np.nanvar(warped[:count] + sign * warped[-count:], axis=0) for sign in (1, -1))
            shares.append(even / (even + odd))
    known = np.fmin(*shares)
    return float(np.median(known[np.isfinite(known)])) if np.isfinite(known).any() else 1.0
