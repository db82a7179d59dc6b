"""A model's components, or the branches of its margins, as functions of standard coordinates."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from pymc_subset.estimation.shared.components import Components
from pymc_subset.kernels.target import Array
from pymc_subset.model.evaluator import Evaluator
from pymc_subset.model.functions import MarginFunctions


def components_of(
    evaluator: Evaluator,
    functions: MarginFunctions,
    dim: int,
    restore: Callable[[Array], Array],
    pull_back: Callable[[Array], Array],
    log_ratio: Callable[[Array], Array] = lambda rows: np.zeros(len(rows)),
) -> Components:
    """``restore`` takes points to the evaluator's coordinates, and ``pull_back`` brings gradients from those."""
    count, values, slope = functions

    def margins(standard: Array, is_guess: bool) -> Array:
        value, position = np.full((len(standard), count), np.nan), restore(standard)
        # Outside the support the model may be invalid, so it is not asked.
        inside = log_ratio(standard) > -np.inf if is_guess else np.ones(len(standard), bool)
        if inside.any():
            with evaluator.session.guessing() if is_guess else nullcontext():
                value[inside] = evaluator.call(values, position[inside])[0]
        if not is_guess and (invalid := np.isnan(value)).any():
            rows = invalid.any(axis=1)
            evaluator.data.setdefault(evaluator.functions.scales, np.ones(count))
            value[invalid] = evaluator.combined(value[rows], position[rows])[0]
        return value

    def gradient(standard: Array, which: Array) -> Array:
        assert slope is not None
        chosen = (which[:, None] == np.arange(count)).astype(float)
        with evaluator.session.guessing():
            return pull_back(evaluator.space.join(evaluator.call(slope, restore(standard), chosen, is_gradient=True)))

    return Components(dim, count, margins, None if slope is None else gradient, log_ratio)
