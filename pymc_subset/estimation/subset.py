"""One run of Subset Simulation, from level 0 to an estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import psutil

from pymc_subset.estimation.diagnosis import FEW_FAMILIES, lag_warnings, mixing_warnings, surviving_families
from pymc_subset.estimation.estimate import Estimate, OutOfBudget, Task
from pymc_subset.estimation.levels import Level, Start, climb
from pymc_subset.estimation.variance import Probability, product_probability
from pymc_subset.kernels.target import Array


def run_subset(task: Task, rng: np.random.Generator, start: Start | None = None) -> Estimate:
    """Climb to the threshold, or as far as the limits allow.

    Raises :class:`OutOfBudget` only if not even level 0 can be paid for.
    """
    if start is None:
        start = task.first_start(rng)
    value = task.target.limit_state(start.rows)
    mover = task.mover(start)
    threshold, middle = task.threshold, float(np.sort(value)[len(value) // 2])

    def goal(values: Array, probability: float) -> float:
        nonlocal threshold
        if task.down_to is not None:
            rank = math.ceil(task.down_to / probability * values.size * (1 - 1e-9))
            enough = rank >= task.p0 * values.size / 2
            threshold = float(np.sort(values, axis=None)[min(rank, values.size) - 1]) if enough else -math.inf
        return threshold

    levels: list[Level] = []
    obstacle = None
    try:
        for level in climb(start, value, mover, goal, task.draws, task.p0, rng):
            levels.append(level)
            task.keep(level)
            if level.threshold <= threshold:
                break
            task.report(
                _progress(middle, level.threshold, threshold), f"level {len(levels)}, threshold {level.threshold:.4g}"
            )
            if len(levels) == task.max_levels:
                obstacle = f"max_levels={task.max_levels} was used up; raise it to go on"
                break
            if not fits_in_memory(4 * level.position.nbytes):
                obstacle = "memory ran out; use fewer draws"
                break
    except OutOfBudget:
        obstacle = task.out_of_calls
    if task.down_to is not None and math.isinf(threshold):
        obstacle = obstacle or "the limit state is flat there"
        threshold = float(levels[-1].value.min()) if levels[-1].probability == 0 else levels[-1].threshold
    estimate = conclude(levels, threshold, obstacle)
    warnings = start.warnings + lag_warnings(task.target, estimate.runs[0]) + estimate.warnings
    return replace(estimate, warnings=warnings, log_evidence=start.log_evidence)


def conclude(levels: Sequence[Level], threshold: float, obstacle: str | None) -> Estimate:
    """The estimate at ``threshold`` from these levels. ``obstacle`` says why they ended early, if they did."""
    last = replace(levels[-1], threshold=threshold)
    levels = [*levels[:-1], last]
    probability = product_probability(levels)
    failed = last.survives
    count = f"{len(levels)} level{'s' * (len(levels) > 1)}"
    if probability.misses:
        probability = _trusted_bound(levels, probability)
        obstacle = obstacle or (
            "the limit state is flat there. Either failure is impossible, or the limit state gives no hint of "
            "the way to it: write it as a continuous margin, or use more draws"
        )
        message = (
            f"No failure was reached in {count}. The lowest value seen is {last.value.min():.6g}, against a "
            f"threshold of {threshold:.6g}, and {obstacle}. pf is unknown; it is below "
            f"{probability.interval(0.95)[1]:.2g} unless the levels missed a failure region."
        )
    elif obstacle:
        message = f"Stopped after {count}, with {np.count_nonzero(failed)} draws under the threshold: {obstacle}."
    else:
        message = f"Reached the threshold in {count}."
    return Estimate(
        probability,
        threshold,
        converged=obstacle is None,
        message=message,
        estimator="subset",
        runs=[levels],
        failure_position=last.position[failed],
        failure_value=last.value[failed],
        warnings=() if probability.misses else mixing_warnings(levels),
    )


def _trusted_bound(levels: Sequence[Level], bound: Probability) -> Probability:
    """The bound from the levels that several families reached. A lone family's further steps may be a mere crawl."""
    lone = (index for index, level in enumerate(levels[:-1]) if index and surviving_families(level) < FEW_FAMILIES)
    if (index := next(lone, None)) is None:
        return bound
    return replace(product_probability(levels[:index]), misses=1.0)


def fits_in_memory(size: float) -> bool:
    return size < 1e8 or size < psutil.virtual_memory().available


def _progress(first: float, reached: float, threshold: float) -> float:
    """How far the thresholds have come, from the middle of level 0 to the one asked for."""
    done = (first - reached) / (first - threshold) if first > threshold else 1.0
    return min(max(done, 0.0), 1.0) if math.isfinite(done) else 0.0
