"""The result of a run."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
import xarray as xr
from scipy import special

from pymc_subset.estimation.estimate import Estimate
from pymc_subset.kernels.target import Array
from pymc_subset.results import display
from pymc_subset.results.labels import NO_LAYOUT, to_arviz, to_dataset
from pymc_subset.results.live import LiveRecord
from pymc_subset.results.readout import Readout
from pymc_subset.results.record import Facts, Record, store


class SubsetResult:
    """A failure probability, its error, and the draws that it came from.

    Results are made by ``SubsetSimulation.run``, ``failure_probability`` and ``load``. A result never changes,
    and none of its methods calls the limit state. It can be pickled, but ``to_netcdf`` is the way to keep it.
    """

    __slots__ = ("__weakref__", "_datasets", "_record")

    def __init__(self, record: Record) -> None:
        self._record = record
        self._datasets: dict[str, dict[str, xr.Dataset]] = {}

    @property
    def pf(self) -> float:
        """The failure probability, P(limit state <= threshold). NaN if no failure was reached."""
        probability = self._record.facts.probability
        return math.nan if probability.misses else min(float(probability.value), 1.0)

    @property
    def beta(self) -> float:
        """The generalised reliability index, ``-Phi^-1(pf)``."""
        return float(-special.ndtri(self.pf))

    @property
    def cov(self) -> float:
        """The estimated coefficient of variation of ``pf``."""
        probability = self._record.facts.probability
        return math.nan if probability.misses else float(probability.cov)

    def interval(self, prob: float = 0.95) -> tuple[float, float]:
        """A confidence interval ``(low, high)`` for ``pf``; ``(0, bound)`` if no failure was reached.

        Parameters
        ----------
        prob
            The share of runs in which the interval should hold the true value.
        """
        low, high = self._record.facts.probability.interval(checked_confidence(prob))
        return float(low), float(high)

    @property
    def threshold(self) -> float:
        """The threshold that ``pf`` is for."""
        return float(self._record.facts.threshold)

    @property
    def converged(self) -> bool:
        """Whether the run did what was asked. If not, ``message`` says why."""
        return bool(self._record.facts.converged)

    @property
    def message(self) -> str:
        """How the run ended."""
        return self._record.facts.message

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the answer, each with what to change."""
        return self._record.facts.warnings

    @property
    def estimator(self) -> str:
        """What measured ``pf``: ``"subset"`` (one run), ``"importance"`` or ``"pooled"`` (several runs)."""
        return self._record.facts.estimator

    @property
    def space(self) -> str:
        """Where the chains moved: ``"normal"`` or ``"model"``."""
        return self._record.facts.space

    @property
    def start(self) -> str:
        """Where level 0 came from: ``"direct"``, ``"draws"``, ``"nuts"``, ``"hmc"`` or ``"bus"``."""
        return self._record.facts.start

    @property
    def kernel(self) -> str:
        """The kernel and its settings, as text."""
        return self._record.facts.kernel

    @property
    def n_evals(self) -> int:
        """The number of points at which the limit state was evaluated."""
        return int(self._record.facts.n_evals)

    @property
    def n_grad_evals(self) -> int:
        """The number of points at which its gradient was evaluated."""
        return int(self._record.facts.n_grad_evals)

    @property
    def n_invalid(self) -> int:
        """The number of points at which the limit state had no value, so that ``on_invalid`` decided."""
        return int(self._record.facts.n_invalid)

    @property
    def log_evidence(self) -> float | None:
        """The logarithm of the marginal likelihood after ``start="bus"``, and None otherwise."""
        return self._record.facts.log_evidence

    @property
    def thresholds(self) -> Array:
        """Each level's threshold, ending at the one asked for."""
        return self._record.table("summary")["threshold"].copy()

    @property
    def levels(self) -> Sequence[Any]:
        """The ArviZ data of each level.

        Level 0 holds draws from the whole distribution, and level ``j`` draws given that the limit state is at
        most ``thresholds[j - 1]``. ``posterior`` has the model's variables and Deterministics; ``sample_stats``
        has ``limit_state``, ``ancestor``, ``accepted`` and the kernel's statistics.
        """
        return Levels(lambda level: self._draws(f"levels/{level}"), self._record.facts.n_levels)

    @property
    def failure(self) -> Any:
        """ArviZ data of equally weighted draws given failure. It has no draws if no failure was reached."""
        return self._draws("failure")

    def summary(self) -> pd.DataFrame:
        """The levels of the first subset run, a row each.

        Returns
        -------
        DataFrame
            With the columns

            - ``threshold`` and ``draws``;
            - ``conditional_probability``: the share of the level's draws under its threshold;
            - ``probability``: the product of those shares so far, and ``cov``, its c.o.v.;
            - ``level_cov``, ``gamma`` and ``au_beck_cov``: Au and Beck's c.o.v. of the share, their correlation
              factor, and their c.o.v. of the product, which ignores correlation between levels;
            - ``acceptance``: the share of the moves that were accepted;
            - ``ancestors``: how many independent draws of level 0 have descendants under the threshold, and
              ``effective_ancestors``, the same number allowing for their unequal shares.
        """
        return pd.DataFrame(self._record.table("summary"), copy=True).rename_axis("level")

    def _draws(self, sample: str) -> Any:
        if sample not in self._datasets:
            record = self._record
            self._datasets[sample] = {
                "posterior": to_dataset(record.table(f"{sample}/posterior"), record.layout),
                "sample_stats": to_dataset(record.table(f"{sample}/sample_stats"), NO_LAYOUT),
            }
        # Wrapped anew each time, since ArviZ data can be changed in place.
        return to_arviz(self._datasets[sample])

    def __reduce__(self) -> tuple[Any, ...]:
        return SubsetResult, (store(self._record),)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


class Levels(Sequence[Any]):
    """A sequence whose items are made when they are asked for."""

    def __init__(self, make: Callable[[int], Any], count: int) -> None:
        self._make = make
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self._make(level) for level in range(self._count)[index]]
        if not -self._count <= operator.index(index) < self._count:
            raise IndexError(f"There is no level {index}: the levels are 0 to {self._count - 1}.")
        return self._make(operator.index(index) % self._count)

    def __repr__(self) -> str:
        return f"<ArviZ data of {self._count} level{'s' * (self._count > 1)}>"


def checked_confidence(prob: Any) -> float:
    if not isinstance(prob, numbers.Real) or not 0 < float(prob) < 1:
        raise ValueError(f"prob must be a number between 0 and 1, such as 0.95, not {prob!r}.")
    return float(prob)


def build_result(
    estimate: Estimate,
    readout: Readout,
    *,
    n_evals: int,
    n_grad_evals: int,
    n_invalid: int,
    space: str,
    start: str,
    kernel: str,
) -> SubsetResult:
    """Wrap an estimate. Nothing is computed, and the readout is not touched, until the result is read."""
    facts = Facts(
        probability=estimate.probability,
        threshold=estimate.threshold,
        converged=estimate.converged,
        message=estimate.message,
        warnings=tuple(estimate.warnings),
        estimator=estimate.estimator,
        space=space,
        start=start,
        kernel=kernel,
        n_levels=len(estimate.runs[0]),
        n_evals=n_evals,
        n_grad_evals=n_grad_evals,
        n_invalid=n_invalid,
        log_evidence=estimate.log_evidence,
    )
    return SubsetResult(LiveRecord(facts, estimate, readout))
