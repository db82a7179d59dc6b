"""The failure probability of each of an array of events: by year, by intensity or by member."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pymc_subset.estimation.variance import Probability
from pymc_subset.kernels.settings import check_choice
from pymc_subset.model.event_array import EventArray, read_events
from pymc_subset.results import SubsetResult
from pymc_subset.results.labels import as_index
from pymc_subset.run_series import RunSeries
from pymc_subset.simulation import SubsetSimulation

_CONFIDENCE = 0.95
_UNKNOWN = Probability(1.0, 0.0, 1.0, misses=1e-9)


def failure_curve(events: Any, *, cumulative: bool = False, **options: Any) -> xr.Dataset:
    """The probability of each of an array of events, each to the c.o.v. ``target_cov``.

    Parameters
    ----------
    events : tensor, str, or a list of them
        Boolean events, such as ``load > capacity`` with an element a year; or limit states, which fail at or under
        ``threshold``. The labels are its own dims, or those of the variables that it is made of.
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
        self.probabilities = [_UNKNOWN] * array.size
        self.converged = np.zeros(array.size, bool)
        self._notes: dict[str, list[int]] = {}

    def measure(self) -> None:
        self._run_each(list(range(self.array.size)))

    def _run_each(self, indices: list[int]) -> None:
        for done, index in enumerate(indices):
            if limit := self.series.exhausted:
                self._notes.setdefault(f"{limit} was reached before a run of its own. Raise it.", []).append(index)
            else:
                self._take(index, self._run(index, 1 / (len(indices) - done)))

    def _run(self, index: int, share: float) -> SubsetResult:
        simulation = SubsetSimulation(self.array.element(index), **self.series.setup)
        return self.series.run(simulation, self.series.next_options(share))

    def _take(self, index: int, result: SubsetResult) -> None:
        self.probabilities[index], self.converged[index] = result._record.facts.probability, result.converged
        for text in (*result.warnings, *(() if result.converged else (result.message,))):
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
                "n_evals": self.series.n_evals,
                "n_grad_evals": self.series.n_grad_evals,
                "warnings": "\n".join(self.warnings()),
            },
        )
