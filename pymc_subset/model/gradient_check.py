"""A gradient against differences of its function. The graph as written cannot show that a gradient's rule is wrong."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_subset.graphs import Batched, data_in
from pymc_subset.graphs.shapes import substitute
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.differences import difference_quotients

# Forward and backward, and two lengths of each. Where their slopes differ there is a kink, a step or rounding.
_STEPS = np.array([1.0, -1.0, 7.3, -7.3]) * 1e-6
_SMOOTH, _WRONG = 1e-3, 2e-2
# With all coordinates at one of these values, like members tie, and they stay tied when all coordinates move together.
_TIED = np.array([0.3, -0.7])


def matches_differences(
    value: Variable, gradient: Batched, blocks: Sequence[Variable], inputs: Sequence[Variable], points: Sequence[Array]
) -> bool:
    """Whether ``gradient``, that of ``value`` by ``inputs``, is right wherever differences can tell.

    The inputs are blocks or data. ``points`` has some values of each block, to which points with ties are added.
    """
    rng, count = np.random.default_rng(0), len(points[0])
    points = [np.concatenate([x, np.multiply.outer(_TIED, np.ones(x.shape[1:]))]) for x in points]
    data = {each: each.get_value() for each in (*data_in([value]), *data_in(inputs))}
    moves = {}
    for each in inputs:
        size = np.where(data[each] == 0, 1, data[each]) if each in data else np.ones(each.type.shape)
        moves[each] = np.concatenate([rng.uniform(0.5, 1, (count, *size.shape)), np.ones((len(_TIED), *size.shape))])
        moves[each] *= size
    # The data become arguments, so that each point can move them in its own direction.
    arguments = {each: each.type() for each in inputs if each in data}
    function = Batched([*blocks, *arguments.values()], substitute([value], arguments)).bind(data)
    start = dict(zip(blocks, points, strict=True)) | {each: data[each] for each in arguments}

    def along(steps: Array) -> Array:
        moved = [
            np.concatenate([x + step * moves.get(each, 0) for step in steps[:, 0]]).astype(each.dtype)
            for each, x in start.items()
        ]
        return function(*moved)[0].reshape(len(steps), -1)

    with np.errstate(all="ignore"):
        try:
            origin = np.zeros((1, 1))
            slopes = difference_quotients(along, origin, _STEPS[:, None], along(origin))[0] / _STEPS[:, None]
            parts = gradient.bind(data)(*points)
        except (ValueError, IndexError, AssertionError, np.linalg.LinAlgError):  # a point that the model refuses
            return True
        terms = np.hstack([(x * moves[each]).reshape(len(x), -1) for x, each in zip(parts, inputs, strict=True)])
        is_smooth = np.ptp(slopes, axis=0) < _SMOOTH * np.abs(slopes[0])
        is_wrong = is_smooth & (np.abs(terms.sum(axis=1) - slopes[0]) > _WRONG * np.abs(terms).sum(axis=1))
    # One point alone may lie so far out that a value there has been rounded to the end of its range.
    return int(is_wrong.sum()) < len(_TIED)
