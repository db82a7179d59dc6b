"""Calls of a model's functions outside an estimator's target, counted in the same budget."""

from __future__ import annotations

from pymc_subset.graphs import Batched, Data
from pymc_subset.kernels.target import Array
from pymc_subset.model.evaluator import Evaluator


def counted_call(
    evaluator: Evaluator, function: Batched, position: Array, *more: Array, is_gradient: bool, data: Data | None = None
) -> list[Array]:
    """With a solver, only the points that are new to it count. Use it once the evaluator's own calls are over."""
    budget, session, count = evaluator.budget, evaluator.session, len(position)
    budget.require(count)
    calls, gradients = session.n_calls, session.n_grad_calls
    bound = evaluator.bound(function) if data is None else function.bind(data)
    try:
        return bound(*evaluator.space.split(position), *more)
    finally:
        if evaluator.functions.limit_solvers:
            budget.n_evals += min(count, session.n_calls - calls)
            budget.n_grad_evals += min(count, session.n_grad_calls - gradients) * is_gradient
        elif is_gradient:
            budget.n_grad_evals += count
        else:
            budget.n_evals += count
