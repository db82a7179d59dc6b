"""Design to a target: the value of one parameter at which beta is what a code asks for."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from pymc_subset.analysis import roots
from pymc_subset.analysis.derivatives import hazard
from pymc_subset.analysis.roots import Root, Trial
from pymc_subset.estimation.messages import warn_of
from pymc_subset.kernels.settings import check_number
from pymc_subset.model.parameters import discrete_children, find_parameter
from pymc_subset.results import SubsetResult
from pymc_subset.results.result import checked_confidence
from pymc_subset.run_series import RunSeries
from pymc_subset.simulation import SubsetSimulation

# Rough runs only bracket the value. They have this share of the draws, and this many levels beyond the target's.
_ROUGH_DRAWS, _SPARE_LEVELS = 0.25, 2
# On a surrogate they have this c.o.v. instead.
_ROUGH_COV = 0.3
# They keep at least this many chains.
_LEAST_CHAINS = 10
# They end within this of the target beta, which is about their own error, or after this many.
_NEAR, _MOST_ROUGH = 0.35, 14
# The value is sought until the pf at it is known to this share of target_cov, so that about 99% of designs are
# within the 95% interval of one answer.
_PRECISION = 0.65
# A run aims a little below the c.o.v. that is lacking, so that one more is seldom needed for the last bit.
_MARGIN = 0.9
_MOST_PRECISE = 8
# The shares of the calls that are left which a rough run and a precise one may take.
_ROUGH_SHARE, _PRECISE_SHARE = 1 / 12, 0.4
# A search by sampling takes the calls of about this many answers.
_ANSWERS = 3
# The last run contradicts the others beyond this many standard errors, as chance does once in a thousand times.
_CONTRADICTS = 3.3


@dataclass(frozen=True)
class DesignResult:
    """What :func:`design` found.

    Attributes
    ----------
    value : float
        The parameter's value. If not ``converged``, it is only the nearest that was tried, and misses the target.
    result : SubsetResult
        A run at that value.
    converged : bool
        Whether the value meets the target. ``message`` says how the search ended.
    n_evals, n_grad_evals : int
        The points at which the limit state, and its gradient, were evaluated in all runs.
    """

    value: float
    result: SubsetResult = field(repr=False)
    converged: bool
    message: str
    n_evals: int
    n_grad_evals: int
    _error: float = field(repr=False)

    def interval(self, prob: float = 0.95) -> tuple[float, float]:
        """A confidence interval ``(low, high)`` for the value that meets the target exactly; NaN if none was found."""
        reach = float(special.ndtri((1 + checked_confidence(prob)) / 2)) * self._error
        return self.value - reach, self.value + reach


def design(
    limit_state: Any,
    parameter: Any,
    *,
    bounds: tuple[float, float],
    beta: float | None = None,
    pf: float | None = None,
    **options: Any,
) -> DesignResult:
    """Find the value of one parameter at which the reliability meets a target. The model's data are left as they were.

    Parameters
    ----------
    limit_state : tensor or str
        As for :func:`failure_probability`.
    parameter : str or pm.Data
        One real number: a dimension, a mean, a load factor.
    bounds : (low, high)
        Where to look. The model must be valid at both, and beta should rise or fall all the way between.
    beta, pf : float
        The target. Give one of them.
    **options
        Those of :func:`failure_probability`, but for ``down_to``. ``max_evals`` and ``max_seconds`` hold for the whole
        search, and ``wrt`` for the run that is returned.

    Returns
    -------
    DesignResult
        If the bounds cannot reach the target, it has ``converged=False`` and the nearer bound, and there is a warning.
    """
    if (beta is None) == (pf is None):
        raise ValueError("Give the target as either beta or pf, such as beta=3.8.")
    if pf is not None:
        check_number("pf", pf, 0, 1)
        beta = float(-special.ndtri(pf))
    assert beta is not None
    check_number("beta", beta, -math.inf)
    if np.shape(bounds) != (2,):
        raise ValueError(f"bounds must be a pair (low, high), not {bounds!r}.")
    check_number("The lower bound", bounds[0], -math.inf)
    check_number("The upper bound", bounds[1], bounds[0])
    series = RunSeries("design", options, refused=("down_to",))
    search = _Search(SubsetSimulation(limit_state, **series.setup), series, parameter, float(beta), bounds)
    before = search.data.get_value()
    try:
        found = search.run()
    finally:
        search.data.set_value(before)
    warn_of(found.result.warnings, found.converged, found.message)
    return found


def _passed(result: SubsetResult, is_precise: bool) -> float:
    """A probability that pf is under, for a run that reached no failure. A rough run's own bound is too wide to use."""
    bound = result.interval()[1]
    return bound if is_precise else min(bound, result._record.facts.probability.value)


class _Stopped(Exception):
    """A run told nothing, or no more can be paid for."""


class _Search:
    def __init__(
        self, simulation: SubsetSimulation, series: RunSeries, parameter: Any, beta: float, bounds: tuple[float, float]
    ) -> None:
        self.simulation, self.series, self.beta = simulation, series, beta
        self.low, self.high = map(float, bounds)
        self.data = data = find_parameter(simulation._reliability, parameter)
        if data.get_value().size != 1:
            raise ValueError(
                f"design varies one number, and {data.name!r} has shape {data.get_value().shape}. Multiply it by a "
                "scalar pm.Data and design that, or give result.derivatives() to an optimiser."
            )
        self.learns = series.settle_method(simulation, _ANSWERS)
        self.has_derivative = not (self.learns or discrete_children(simulation._reliability, data))
        self.trials: list[Trial] = []
        self.results: list[tuple[float, SubsetResult]] = []

    def run(self) -> DesignResult:
        try:
            return self._refine(self._locate())
        except _Stopped as stop:
            precise = [pair for pair in self.results if pair[1].estimator != "subset"] or self.results
            value, result = min(precise, key=lambda pair: np.nan_to_num(abs(pair[1].beta - self.beta), nan=math.inf))
            return self._conclude(value, result, f"No value of {self.data.name!r} was settled on. {stop}")

    def _locate(self) -> float:
        """A value near the target, by rough runs; or the nearer bound, if they all lie on one side of it."""
        for value in (self.low, self.high):
            self._rough(value)
        if all(trial.gap > 0 and math.isinf(trial.error) for trial in self.trials):
            # Neither came near failure, so it takes precise runs to tell which is the nearer.
            self.trials.clear()
            for value in (self.low, self.high):
                self._precise(value, self.series.target_cov, None, _PRECISE_SHARE)
        if roots.bracket(self.trials) is None:
            self._rough(roots.middle(self.low, self.high))
        while (ends := roots.bracket(self.trials)) is not None and len(self.trials) < _MOST_ROUGH:
            if abs(self._rough(roots.between(*ends)).gap) < _NEAR and math.isfinite(self.trials[-1].error):
                break
        if ends is None:
            return min(self.trials[:2], key=lambda trial: (math.isinf(trial.error), abs(trial.gap))).value
        rough = [trial for trial in self.trials if not trial.is_precise]
        return self._next_value(roots.root(rough) or roots.root(self.trials))

    def _refine(self, value: float) -> DesignResult:
        cov = self.series.target_cov
        wanted, found = _PRECISION * cov / hazard(self.beta), None
        for _ in range(_MOST_PRECISE):
            if found is not None and found.error <= wanted:
                trial, result = self._precise(value, cov, self.series.options.wrt, 1.0)
                if abs(trial.gap) <= _CONTRADICTS * math.hypot(trial.error, found.error) < math.inf:
                    return self._met(value, result, found)
            else:
                # What the runs so far lack. The first is no finer than usual, as it may be far off.
                lacking = 1 / math.sqrt(wanted**-2 - found.error**-2) * hazard(self.beta) if found else cov
                has_slope = any(trial.has_slope and abs(trial.gap) < _NEAR for trial in self.trials)
                wrt = [self.data] if self.has_derivative and not has_slope else None
                trial, result = self._precise(value, min(_MARGIN * lacking, cov) if found else cov, wrt, _PRECISE_SHARE)
            if value in (self.low, self.high) and trial.is_clear and roots.bracket(self._trusted()) is None:
                return self._conclude(value, result, self._out_of_reach(trial, result))
            found = roots.root(self.trials) if any(t.is_precise and t.error < math.inf for t in self.trials) else None
            value = self._next_value(found)
        raise _Stopped(f"{_MOST_PRECISE} runs did not close in on the target: beta may jump there, or hardly change.")

    def _trusted(self) -> list[Trial]:
        """The precise trials, and the clear rough ones at other values."""
        precise = {trial.value for trial in self.trials if trial.is_precise}
        return [t for t in self.trials if t.is_precise or (t.is_clear and t.value not in precise)]

    def _next_value(self, found: Root | None) -> float:
        """The root, unless precise runs rule it out or there is none."""
        if found is not None:
            value = min(max(found.value, self.low), self.high)
            ends = roots.bracket([trial for trial in self.trials if trial.is_precise and trial.is_clear])
            return value if ends is None or ends[0].value < value < ends[1].value else roots.between(*ends)
        if (ends := roots.bracket(self._trusted()) or roots.bracket(self.trials)) is None:
            raise _Stopped("Beta hardly changes with it. Widen the bounds, or design another parameter.")
        return roots.between(*ends)

    def _rough(self, value: float) -> Trial:
        if self.learns:
            return self._record(value, self._run(value, _ROUGH_SHARE, {"target_cov": _ROUGH_COV}), is_precise=False)
        setup = self.simulation._options
        levels = math.ceil(special.log_ndtr(-self.beta) / math.log(setup.p0)) + _SPARE_LEVELS
        draws = min(max(int(_ROUGH_DRAWS * setup.draws), math.ceil(_LEAST_CHAINS / setup.p0)), setup.draws)
        result = self._run(
            value,
            _ROUGH_SHARE,
            {"target_cov": None, "wrt": None},
            draws=draws,
            max_levels=min(levels, setup.max_levels),
        )
        return self._record(value, result, is_precise=False)

    def _precise(self, value: float, cov: float, wrt: Any, share: float) -> tuple[Trial, SubsetResult]:
        method = "surrogate" if self.learns else "sampling"
        result = self._run(value, share, {"target_cov": cov, "wrt": wrt, "method": method})
        if result.pf > 0 and not result.converged:
            raise _Stopped(f"The run at {value:.6g} fell short. {result.message}")
        return self._record(value, result, is_precise=True), result

    def _run(self, value: float, share: float, changes: dict[str, Any], **setup: Any) -> SubsetResult:
        if self.results and (limit := self.series.exhausted):
            raise _Stopped(f"{limit} was reached. Raise it.")
        self.data.set_value(np.full_like(self.data.get_value(), value))
        try:
            result = self.series.run(self.simulation, self.series.next_options(share, **changes), **setup)
        except (Exception, KeyboardInterrupt) as error:
            tried = "".join(f"\n  {at:.6g}: beta {each.beta:.3f}" for at, each in self.results)
            error.add_note(f"design had set {self.data.name!r} to {value:.6g}." + f" Before that:{tried}" * bool(tried))
            raise
        self.results.append((value, result))
        return result

    def _record(self, value: float, result: SubsetResult, is_precise: bool) -> Trial:
        if 0 < result.pf < 1:
            error = math.sqrt(math.log1p(result.cov**2)) / hazard(result.beta)
            trial = Trial(value, result.beta - self.beta, error, is_precise, *self._slope(result))
        elif result.pf == 1:
            trial = Trial(value, -math.inf, math.inf, is_precise)
        elif (gap := float(-special.ndtri(_passed(result, is_precise))) - self.beta) > 0:
            trial = Trial(value, gap, math.inf, is_precise)
        elif is_precise or self.series.options.max_evals or self.series.exhausted:
            raise _Stopped(f"The run at {value:.6g} reached no failure. {result.message}")
        else:
            # The levels stalled on a plateau. A precise run searches beyond it.
            return self._precise(value, self.series.target_cov, None, _PRECISE_SHARE)[0]
        self.trials.append(trial)
        return trial

    def _slope(self, result: SubsetResult) -> tuple[float, float]:
        """The derivative of beta and its standard error, if the run has them."""
        table = result._record.table("derivatives")
        if len(table.get("parameter", ())) != 1 or table["parameter"][0].partition("[")[0] != self.data.name:
            return math.nan, math.nan
        return float(-table["d_log_pf"][0] / hazard(result.beta)), float(table["d_log_pf_se"][0] / hazard(result.beta))

    def _out_of_reach(self, trial: Trial, result: SubsetResult) -> str:
        there = f"beta is {result.beta:.3f}" if result.pf > 0 else "no failure was reached"
        return (
            f"No value of {self.data.name!r} from {self.low:g} to {self.high:g} was found to give beta = "
            f"{self.beta:.4g}: those tried are all {'safer' if trial.gap > 0 else 'less safe'} than that. At the "
            f"nearer bound, {trial.value:g}, {there}. Widen the bounds."
        )

    def _met(self, value: float, result: SubsetResult, found: Root) -> DesignResult:
        message = f"{self.data.name} = {value:.6g} gives beta = {self.beta:.4g}, after {len(self.results)} runs."
        return self._conclude(value, result, message, found.error / abs(found.slope))

    def _conclude(self, value: float, result: SubsetResult, message: str, error: float = math.nan) -> DesignResult:
        series = self.series
        return DesignResult(value, result, not math.isnan(error), message, series.n_evals, series.n_grad_evals, error)
