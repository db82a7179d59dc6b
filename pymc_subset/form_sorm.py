"""The front door of FORM and SORM."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pymc as pm

from pymc_subset.estimation.budget import Budget, OutOfBudget
from pymc_subset.estimation.form.approximation import approximate
from pymc_subset.estimation.messages import form_message, warn_of
from pymc_subset.estimation.status import Status
from pymc_subset.kernels.settings import check_choice, check_number
from pymc_subset.model.alpha_factors import alpha_factors
from pymc_subset.model.reliability_model import ReliabilityModel
from pymc_subset.model.standard_margin import StandardMargin
from pymc_subset.model.variables import ModelReadout
from pymc_subset.results.form_result import FormResult, read_design_point
from pymc_subset.runs.options import check_count


def form(
    limit_state: Any,
    *,
    threshold: float = 0.0,
    model: pm.Model | None = None,
    second_order: bool = False,
    starts: int | None = None,
    step: float | None = None,
    max_evals: int | None = None,
    ignore_data: bool = False,
    on_invalid: Literal["raise", "failure", "safe"] = "raise",
) -> FormResult:
    """The first-order reliability method: beta, the alpha factors and the design values.

    It takes the failure boundary for a plane at its most likely point, so its ``pf`` has no error bar. It warns of
    the other design points and the curvature that it sees. The same call gives the same answer.

    Parameters
    ----------
    limit_state, threshold, model, ignore_data, on_invalid
        As for :class:`SubsetSimulation`. The inputs must be continuous, and no data may bear on them.
    second_order : bool
        Also give ``pf_sorm``. For ``n`` inputs that takes ``2 n`` gradients, or about ``n**2 / 2`` calls.
    starts : int, optional
        How many searches to make, the first from the medians. By default 8, and one more for each component of a
        system or branch of a ``min`` or ``max`` that could matter. If none converges, a few more are made.
    step : float, optional
        Where there is no gradient: the step of forward differences, in standard deviations. By default the differences
        suit the noise of the limit state, which a few calls measure.
    max_evals : int, optional
        A hard limit on ``n_evals + n_grad_evals``.
    """
    check_choice("second_order", second_order, (True, False))
    check_choice("ignore_data", ignore_data, (True, False))
    check_choice("on_invalid", on_invalid, ("raise", "failure", "safe"))
    if step is not None:
        check_number("step", step, 0, 1)
    if starts is not None:
        check_count("starts", starts, 1)
    if max_evals is not None:
        check_count("max_evals", max_evals, 2)
    reliability, budget = (
        ReliabilityModel(limit_state, threshold, model, ignore_data, {}),
        Budget(max_evals or math.inf),
    )
    standard = StandardMargin(reliability, float(threshold), on_invalid, budget)
    factors = None
    with standard.session.active():
        margin = standard.margin(step)
        found = approximate(margin, starts, second_order, None if starts == 1 else standard.branches(step))
        position = standard.embed(found.points[0].position[None] if found.points else np.zeros((1, margin.dim)))[0]
        if found.slope is not None:
            try:
                factors = alpha_factors(reliability, standard.evaluator, position, standard.embed(found.slope[None])[0])
            except OutOfBudget:
                found = replace(found, obstacle=Status.MAX_EVALS)
    result = FormResult(
        found.beta,
        found.pf_sorm,
        *read_design_point(ModelReadout(standard.evaluator), position, factors),
        converged=found.obstacle is None,
        message=form_message(len(found.points), found.obstacle, budget),
        warnings=(*found.warnings, *standard.evaluator.warnings()),
        n_evals=budget.n_evals,
        n_grad_evals=budget.n_grad_evals,
    )
    warn_of(result.warnings, result.converged, result.message)
    return result
