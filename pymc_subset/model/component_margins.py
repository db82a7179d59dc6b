"""A model's components, or the branches of its margins, as functions of standard coordinates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymc_subset.kernels.target import Array
from pymc_subset.model.evaluator import Evaluator
from pymc_subset.model.functions import MarginFunctions
from pymc_subset.numerics.design_points import Margins


def components_of(
    evaluator: Evaluator,
    functions: MarginFunctions,
    dim: int,
    restore: Callable[[Array], Array],
    pull_back: Callable[[Array], Array],
    is_possible: Callable[[Array], Array] = lambda rows: np.ones(len(rows), bool),
) -> Margins:
    """For searches, whose points are only guesses: where the model is invalid or not ``is_possible``, they are NaN.

    ``restore`` takes points to the evaluator's coordinates, and ``pull_back`` brings gradients from those.
    """
    count, values, slope = functions

    def margins(standard: Array) -> Array:
        value = np.full((len(standard), count), np.nan)
        if (inside := is_possible(standard)).any():
            with evaluator.session.guessing():
                value[inside] = evaluator.call(values, restore(standard[inside]))[0]
        return value

    def gradient(standard: Array, which: Array) -> Array:
        assert slope is not None
        chosen = (which[:, None] == np.arange(count)).astype(float)
        with evaluator.session.guessing():
            return pull_back(evaluator.space.join(evaluator.call(slope, restore(standard), chosen, is_gradient=True)))

    return Margins(dim, margins, None if slope is None else gradient, count, are_rough=True)
