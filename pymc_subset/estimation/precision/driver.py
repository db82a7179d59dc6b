"""A failure probability to a given precision: the levels find the failures, and importance draws measure them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_subset.estimation.estimate import Estimate, OutOfBudget, Task
from pymc_subset.estimation.precision.campaign import Campaign, with_missed_region
from pymc_subset.estimation.precision.lookout import Lookout
from pymc_subset.estimation.precision.pooling import Pool
from pymc_subset.estimation.precision.purse import Purse, counted
from pymc_subset.estimation.precision.search import USUAL_TARGET
from pymc_subset.estimation.subset import run_subset

_LEAST_CALLS = 300


def run_to_precision(task: Task, target_cov: float, rng: np.random.Generator) -> Estimate:
    """Estimate the probability to a coefficient of variation of ``target_cov``, or say why that was not done.

    Raises :class:`OutOfBudget` only if not even level 0 can be paid for.
    """
    task = counted(task)
    start = task.first_start(rng)
    before = task.spent()
    first = run_subset(_reporting(task, 0.0, 0.4), rng, start)
    task = replace(_reporting(task, 0.4, 1.0), threshold=first.threshold, down_to=None, keep=lambda level: None)
    if not np.isfinite(first.threshold) or (not first.converged and Purse(task).left() < _LEAST_CALLS):
        return first

    reached = not first.probability.misses
    pool = Pool(task, first, start, task.spent() - before, rng) if reached else None
    is_common = reached and first.converged and len(first.runs[0]) == 1 and first.probability.value >= 0.05
    if pool is not None and (is_common or Purse(task).left() < _LEAST_CALLS):
        return pool.finish(target_cov)
    if not task.target.is_standard_normal:
        return first if pool is None else _pool_alone(pool, target_cov)
    try:
        return Campaign(task, first, pool, target_cov, rng).run()
    except OutOfBudget:
        return first if pool is None else pool.finish(target_cov)


def _pool_alone(pool: Pool, target_cov: float) -> Estimate:
    lookout = Lookout(pool.task, pool.first, pool.cost(USUAL_TARGET) / 10, pool.rng)
    estimate = pool.finish(target_cov)
    reason = "Importance sampling does not apply, as the inputs are not a map of standard normals alone."
    estimate = replace(estimate, message=f"{estimate.message} {reason}")
    if (missed := lookout.missed_share(estimate.failure_position)) < target_cov:
        return estimate
    return with_missed_region(
        estimate,
        f"A wider search found failures that the levels miss, so pf is too low: they hold roughly {missed:.0%} of "
        "the whole probability.",
    )


def _reporting(task: Task, low: float, high: float) -> Task:
    """The task, with its progress shown as this stretch of the whole, and never going back."""
    shown = 0.0

    def report(done: float, text: str) -> None:
        nonlocal shown
        shown = max(shown, done)
        task.report(low + (high - low) * shown, text)

    return replace(task, report=report)
