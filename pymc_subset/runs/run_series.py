"""Several runs that answer one question, under one budget and one seed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, Protocol

from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.estimate import USUAL_COV
from pymc_subset.model.expensive_functions import Experience
from pymc_subset.model.reliability_model import ReliabilityModel
from pymc_subset.results import SubsetResult
from pymc_subset.runs.method_choice import choose_method
from pymc_subset.runs.options import RunOptions, SimulationOptions, generator
from pymc_subset.runs.run import Run

# With fewer calls left than this, a run would not get past level 0, nor a surrogate past its first points.
_LEAST_CALLS = 60
# A surrogate that has the calls of earlier runs needs only a check.
_LEAST_ON_EXPERIENCE = 24
# The first surrogate learns for all later runs, and so may take this share of the calls.
_FIRST_SHARE = 0.5


class Simulation(Protocol):
    """What a series needs of a `SubsetSimulation`."""

    _reliability: ReliabilityModel
    _options: SimulationOptions


class RunSeries:
    """Splits the ``options`` of `failure_probability` into those of a simulation, ``setup``, and those of its runs."""

    def __init__(self, name: str, options: Mapping[str, Any], refused: tuple[str, ...]) -> None:
        for option in refused:
            if options.get(option) is not None:
                raise ValueError(f"{name} takes no {option}. Use failure_probability for that.")
        of_runs = {field.name for field in fields(RunOptions)}
        self.setup = {key: value for key, value in options.items() if key not in of_runs}
        given = {key: value for key, value in options.items() if key in of_runs}
        given.setdefault("target_cov", USUAL_COV)
        self.options = RunOptions(**given)
        if self.options.target_cov is None:
            raise ValueError(f"{name} needs a target_cov. Leave it out for {USUAL_COV}.")
        self.target_cov = self.options.target_cov
        if self.options.random_seed is not None:
            self.options = replace(self.options, random_seed=generator(self.options.random_seed))
        self.budget = Budget(self.options.max_evals or math.inf, self.options.max_seconds or math.inf)
        self.experience = Experience()

    @property
    def _least_calls(self) -> int:
        return _LEAST_ON_EXPERIENCE if self.experience.runs else _LEAST_CALLS

    @property
    def exhausted(self) -> str | None:
        """The limit that allows no further run, if one does."""
        budget = self.budget
        return (
            "max_evals" if budget.left() < self._least_calls else "max_seconds" if budget.seconds_left() <= 0 else None
        )

    def settle_method(self, simulation: Simulation, answers: int) -> bool:
        """Whether all runs are to learn surrogates, if sampling would take the calls of this many ``answers``."""
        options = self.next_options(1 / answers)
        learns, _ = choose_method(simulation._reliability, simulation._options, options)
        if learns:
            self.options = replace(self.options, method="surrogate")
        return learns

    def next_options(self, share: float = 1.0, **changes: Any) -> RunOptions:
        """Those of a run that may take this share of the calls that are left."""
        if self.options.method == "surrogate" and not self.experience.runs:
            share = max(share, _FIRST_SHARE)
        calls = max(self.budget.share(share).left(), min(self._least_calls, self.budget.left()))
        return replace(
            self.options,
            max_evals=self.options.max_evals and calls,
            max_seconds=self.options.max_seconds and max(self.budget.seconds_left(), math.ulp(0)),
            **changes,
        )

    def run(self, simulation: Simulation, options: RunOptions, needs_beta: bool = False, **setup: Any) -> SubsetResult:
        """A `Run` that warns of nothing, with some of the simulation's settings changed."""
        settings = replace(simulation._options, **setup)
        result = Run(simulation._reliability, settings, options, needs_beta, self.experience).result()
        self.budget.charge(result.n_evals, result.n_grad_evals)
        return result
