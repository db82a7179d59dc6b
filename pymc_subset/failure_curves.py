"""The failure probability of each of an array of events: by year, by intensity or by member."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pymc_subset.estimation.budget import OutOfBudget, OutOfTime
from pymc_subset.estimation.estimate import Estimate, complete
from pymc_subset.estimation.importance.verdict import excess
from pymc_subset.estimation.progress import ProgressBar
from pymc_subset.estimation.shared.joint_sample import JointEstimate
from pymc_subset.estimation.variance import Probability
from pymc_subset.kernels.settings import check_choice
from pymc_subset.model.event_array import EventArray, read_events
from pymc_subset.model.joint_measurement import can_share, measure_jointly
from pymc_subset.results import SubsetResult
from pymc_subset.results.labels import as_index
from pymc_subset.runs.run import Run
from pymc_subset.runs.run_series import RunSeries
from pymc_subset.simulation import SubsetSimulation

_CONFIDENCE = 0.95
# The share of max_evals that the shared draws may take. The rest is for their check.
_JOINT_SHARE = 0.75
# Shared draws take the calls of about this many answers, and one element's surrogate about this many calls.
_ANSWERS, _LEARNING = 2, 40
# Rarer elements than this are no concern of a decision, and expensive to check.
_RAREST_CHECKED = 1e-12


def failure_curve(events: Any, *, cumulative: bool = False, **options: Any) -> xr.Dataset:
    """The probability of each of an array of events, each to the c.o.v. ``target_cov``.

    Parameters
    ----------
    events : tensor, str, or a list of them
        Boolean events, such as ``load > capacity`` with an element a year; or limit states, which fail at or under
        ``threshold``. Its elements keep the labels of the variables that they come from.
    cumulative : bool
        Give the probability of each event or any before it, along the last axis: failure by each time.
    **options
        Those of :func:`failure_probability`, but for ``down_to`` and ``wrt``. ``max_evals`` and ``max_seconds`` hold
        for the whole curve.

    Returns
    -------
    Dataset
        ``pf``, ``beta``, ``cov``, the 95% interval ``low`` to ``high`` of each element by itself, and ``converged``.
        Where no failure was reached, ``pf`` is NaN and ``high`` is a bound. Its attrs hold ``n_evals``,
        ``n_grad_evals`` and ``warnings``. After an exception or Ctrl-C, it is that exception's ``partial_result``.
    """
    check_choice("cumulative", cumulative, (True, False))
    series = RunSeries("failure_curve", options, refused=("down_to", "wrt"))
    array = read_events(events, series.setup.pop("threshold", 0.0), series.setup.get("model"), bool(cumulative))
    curve = _Curve(array, series)
    try:
        curve.measure()
    except (Exception, KeyboardInterrupt) as error:
        error.partial_result = curve.dataset()  # type: ignore[union-attr]
        raise
    for text in curve.warnings():
        warnings.warn(text, UserWarning, stacklevel=2)
    return curve.dataset()


class _Curve:
    def __init__(self, array: EventArray, series: RunSeries) -> None:
        self.array, self.series = array, series
        self.probabilities = [Estimate.unknown(0.0).probability] * array.size
        self.converged = np.zeros(array.size, bool)
        self._notes: dict[str, list[int]] = {}

    def measure(self) -> None:
        shared, is_whole = self._measure_jointly()
        for index, probability in shared.items():
            self.probabilities[index] = probability
        left = [index for index in range(self.array.size) if index not in shared]
        if shared and is_whole and self._confirms(shared, 1 / (len(left) + 1)):
            self.converged[list(shared)] = True
        elif shared:
            left = [index for index in range(self.array.size) if not self.converged[index]]
        self._run_each(left)

    def _measure_jointly(self) -> JointEstimate:
        series, array = self.series, self.array
        simulation = SubsetSimulation(array.tensor.any(), **series.setup)
        # Each element then has a run of its own, which goes on from what the earlier ones have learnt.
        can_learn = series.options.method == "surrogate" or (series.options.max_evals or 0) >= _LEARNING * array.size
        if (can_learn and series.settle_method(simulation, _ANSWERS)) or not can_share(
            simulation._reliability, array.size
        ):
            return JointEstimate({})
        run = Run(simulation._reliability, simulation._options, series.next_options(_JOINT_SHARE, method="sampling"))
        try:
            with run.session.active(), ProgressBar(bool(series.options.progressbar), run.budget) as bar:
                prepared = run.prepare(bar)
                stages = measure_jointly(prepared, array, series.target_cov, run.rng)
                found = complete(stages, lambda progress: bar.show(progress.text, progress.done))
                bar.show(f"{len(found.probabilities)} events on shared draws", 1.0)
        except (OutOfBudget, OutOfTime):
            return JointEstimate({})
        finally:
            series.budget.charge(run.budget.n_evals, run.budget.n_grad_evals)
        for text in prepared.evaluator.warnings() if found.probabilities else ():
            self._notes[text] = list(found.probabilities)
        return found

    def _confirms(self, shared: dict[int, Probability], share: float) -> bool:
        """Whether the rarest element's own run, with its wider search, agrees. A missed region shows most there."""
        index = min(shared, key=lambda at: abs(math.log(shared[at].value / _RAREST_CHECKED)))
        if self.series.exhausted:
            return False
        result = self._run(index, share)
        if result.converged and abs(excess(result._record.facts.probability, shared[index])) <= 1:
            self._note(index, result.warnings)
            return True
        self._take(index, result)
        return False

    def _run_each(self, indices: list[int]) -> None:
        for done, index in enumerate(indices):
            if limit := self.series.exhausted:
                self._note(index, [f"{limit} was reached before it had been measured and checked. Raise it."])
            else:
                self._take(index, self._run(index, 1 / (len(indices) - done)))

    def _run(self, index: int, share: float) -> SubsetResult:
        simulation = SubsetSimulation(self.array.element(index), **self.series.setup)
        return self.series.run(simulation, self.series.next_options(share))

    def _take(self, index: int, result: SubsetResult) -> None:
        probability, before = result._record.facts.probability, self.probabilities[index]
        # A run that the budget cut short may know less than the shared draws did.
        if result.converged or before.misses or (result.pf > 0 and excess(probability, before) > 1):
            self.probabilities[index] = probability
        self.converged[index] = result.converged
        self._note(index, (*result.warnings, *(() if result.converged else (result.message,))))

    def _note(self, index: int, texts: Iterable[str]) -> None:
        for text in texts:
            self._notes.setdefault(text, []).append(index)

    def warnings(self) -> list[str]:
        return [
            f"At {self.array.label(first)}{f' and {len(others)} more' * bool(others)}: {text}"
            for text, (first, *others) in self._notes.items()
        ]

    def dataset(self) -> xr.Dataset:
        array = self.array
        rows = [
            (*((math.nan,) * 2 if each.misses else (min(each.value, 1.0), each.cov)), *each.interval(_CONFIDENCE))
            for each in self.probabilities
        ]
        pf, cov, low, high = np.transpose(rows).reshape(4, *array.shape)
        if array.cumulative:
            # Elements with runs of their own can be out of order by chance.
            pf = np.where(np.isnan(pf), pf, np.fmax.accumulate(pf, axis=-1))
            low, high = np.maximum.accumulate(low, axis=-1), np.fmax(high, pf)
        columns = {"pf": pf, "beta": -special.ndtri(pf), "cov": cov, "low": low, "high": high}
        columns["converged"] = self.converged.reshape(array.shape).copy()
        return xr.Dataset(
            {name: (array.dims, column) for name, column in columns.items()},
            {dim: (dim, as_index(labels)) for dim, labels in array.coords.items()},
            {
                "cumulative": int(array.cumulative),
                "n_evals": self.series.budget.n_evals,
                "n_grad_evals": self.series.budget.n_grad_evals,
                "warnings": "\n".join(self.warnings()),
            },
        )
