"""One run of Subset Simulation, from level 0 to an estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import psutil

from pymc_subset.estimation.estimate import Estimate, OutOfBudget, Task
from pymc_subset.estimation.levels import Level, Start, climb
from pymc_subset.estimation.variance import effective_families, product_probability
from pymc_subset.kernels.target import Array

_FEW_FAMILIES = 2.0
_LOW_ACCEPTANCE = 0.05


def run_subset(task: Task, rng: np.random.Generator, start: Start | None = None) -> Estimate:
    """Climb to the threshold, or as far as the limits allow.

    Raises :class:`OutOfBudget` only if not even level 0 can be paid for.
    """
    if start is None:
        start = task.draw_start(int(min(task.draws, max(task.budget - task.spent(), 2))), rng)
    value = task.target.limit_state(start.rows)
    mover = task.kernel._mover(task.target, start.rows if start.population is None else start.population)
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
        obstacle = f"max_evals={task.budget:.0f} was used up; raise it to go on"
    if task.down_to is not None and math.isinf(threshold):
        obstacle = obstacle or "the limit state is flat there"
        threshold = float(levels[-1].value.min()) if levels[-1].probability == 0 else levels[-1].threshold
    estimate = conclude(levels, threshold, obstacle)
    return replace(estimate, warnings=start.warnings + estimate.warnings, log_evidence=start.log_evidence)


def conclude(levels: Sequence[Level], threshold: float, obstacle: str | None) -> Estimate:
    """The estimate at ``threshold`` from these levels. ``obstacle`` says why they ended early, if they did."""
    last = replace(levels[-1], threshold=threshold)
    levels = [*levels[:-1], last]
    probability = product_probability(levels)
    failed = last.survives
    count = f"{len(levels)} level{'s' * (len(levels) > 1)}"
    if probability.misses:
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
        warnings=() if probability.misses else _mixing_warnings(levels),
    )


def fits_in_memory(size: float) -> bool:
    return size < 1e8 or size < psutil.virtual_memory().available


def _mixing_warnings(levels: Sequence[Level]) -> tuple[str, ...]:
    found = []
    rates = [float(level.stats["accepted"][:, 1:].mean()) for level in levels[1:]]
    if rates and min(rates) < _LOW_ACCEPTANCE:
        found.append(
            f"The chains mix poorly: only {min(rates):.1%} of the moves of level {np.argmin(rates) + 1} were "
            "accepted, so pf may be far off. Use a kernel that adapts (the default), a larger p0, or more draws."
        )
    elif slow := [index for index, level in enumerate(levels) if index and _barely_moves(level)]:
        found.append(
            f"The chains mix poorly: the moves of level {slow[0]} barely change the limit state, so pf may be far "
            "off. Use a kernel that adapts (the default), or one with longer steps."
        )
    last = levels[-1]
    if len(levels) > 1 and (families := effective_families(last.family[last.survives])) < _FEW_FAMILIES:
        found.append(
            f"The ancestry has collapsed: the failures descend from about {families:.1f} independent draws of "
            "level 0, so the error bar is itself uncertain. Use more draws, or set target_cov."
        )
    return tuple(found)


def _barely_moves(level: Level) -> bool:
    """Whether the chains hardly ever cross the level's median. Healthy ones do in about one move in seven."""
    is_low = level.value < np.partition(level.value, level.value.size // 2, axis=None)[level.value.size // 2]
    crossings = np.count_nonzero(is_low[:, 1:] != is_low[:, :-1])
    return is_low.size >= 300 and np.count_nonzero(is_low) > 0.4 * is_low.size and crossings < 0.015 * is_low.size


def _progress(first: float, reached: float, threshold: float) -> float:
    """How far the thresholds have come, from the middle of level 0 to the one asked for."""
    done = (first - reached) / (first - threshold) if first > threshold else 1.0
    return min(max(done, 0.0), 1.0) if math.isfinite(done) else 0.0
