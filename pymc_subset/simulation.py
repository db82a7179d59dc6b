"""The front door: from a model and a limit state to a failure probability."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pymc as pm

from pymc_subset.estimation.budget import OUT_OF_REACH, Budget, OutOfTime
from pymc_subset.estimation.estimate import Estimate, Progress, complete
from pymc_subset.estimation.precision import estimate_probability
from pymc_subset.estimation.progress import ProgressBar
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.subset import SubsetSettings, fits_in_memory
from pymc_subset.kernels.settings import RSHMC, Kernel, check_choice, check_kernel, check_number
from pymc_subset.model.checks import run_warnings
from pymc_subset.model.planning import Plan, Planner
from pymc_subset.model.question import Question
from pymc_subset.model.readout import ModelReadout
from pymc_subset.results import SubsetResult, build_result
from pymc_subset.simulators import Session, journal_seed

RandomSeed = int | Sequence[int] | np.ndarray | np.random.Generator | np.random.RandomState | None

# A run holds its levels, and a few arrays of that size while it works. Few rare events need fewer levels.
_LEVELS_TO_FIT = 8


class SubsetSimulation:
    """Subset Simulation of one limit state. It compiles once, runs many times, and sees `pm.set_data`.

    Parameters
    ----------
    limit_state : tensor or str
        A scalar expression of the model's variables, or its name; failure is ``limit_state <= threshold``. Or a
        Boolean event built from comparisons, such as ``load > capacity``. An observed variable stands for its data.
    threshold : float
    model : pymc.Model, optional
        By default, that of the ``with`` block.
    draws : int
        Draws a level.
    p0 : float
        The share of a level's draws that seeds the next. Each seed grows a chain of ``1 / p0`` draws.
    max_levels : int
        The most levels of one run, level 0 included.
    kernel : RSHMC, BBHMC, CWMH or AdaptiveCS, optional
        The move. By default ``RSHMC()``.
    space : {"auto", "normal", "model"}
        "normal" maps the variables from standard normals and moves by exact rotation. "model" moves by leapfrog on
        the model's log-density. "auto" takes normal space where it can, and ``result.space`` tells which.
    ignore_data : bool
        Leave out the observations and the Potentials: the probability before the data.
    on_invalid : {"raise", "failure", "safe"}
        What a NaN limit state, or a solver's exception, means.
    compile_kwargs : dict, optional
        Have PyTensor compile the functions, with these arguments, such as ``{"mode": "NUMBA"}``. By default their
        graphs are evaluated with NumPy, which needs no compiler.
    """

    def __init__(
        self,
        limit_state: Any,
        *,
        threshold: float = 0.0,
        model: pm.Model | None = None,
        draws: int = 1000,
        p0: float = 0.1,
        max_levels: int = 30,
        kernel: Kernel | None = None,
        space: Literal["auto", "normal", "model"] = "auto",
        ignore_data: bool = False,
        on_invalid: Literal["raise", "failure", "safe"] = "raise",
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        _check_count("draws", draws, 2)
        _check_count("max_levels", max_levels, 1)
        check_number("p0", p0, 0, 1)
        if draws * p0 < 1 - 1e-9:
            raise ValueError(f"draws * p0 is {draws * p0:g}, which leaves no seed for the next level. Raise either.")
        check_choice("space", space, ("auto", "normal", "model"))
        check_choice("ignore_data", ignore_data, (True, False))
        check_choice("on_invalid", on_invalid, ("raise", "failure", "safe"))
        if not isinstance(compile_kwargs, Mapping | None):
            raise TypeError(f"compile_kwargs must be a dict, such as {{'mode': 'NUMBA'}}, not {compile_kwargs!r}.")
        self._kernel = RSHMC() if kernel is None else check_kernel(kernel)
        self._question = Question(limit_state, threshold, model, ignore_data, dict(compile_kwargs or {}))
        self._threshold, self._draws, self._p0 = float(threshold), int(draws), float(p0)
        self._max_levels, self._space, self._on_invalid = int(max_levels), space, on_invalid
        self._question.check_answerable(space)

    def run(
        self,
        *,
        random_seed: RandomSeed = None,
        progressbar: bool = True,
        start: Any = None,
        thin: int | None = None,
        target_cov: float | None = None,
        max_evals: int | None = None,
        down_to: float | None = None,
        max_seconds: float | None = None,
    ) -> SubsetResult:
        """Estimate the failure probability.

        Without ``target_cov`` this is one run of the paper's method. Its c.o.v. is 30 to 60% at the defaults, and
        it follows the limit state downhill: a failure region that the way down does not lead to is missed, and the
        error bar does not show that. With ``target_cov`` such regions are searched for.

        Parameters
        ----------
        random_seed : int, sequence of int, or numpy generator, optional
        progressbar : bool
        start : InferenceData, DataTree, "nuts", "hmc" or "bus", optional
            Where level 0 comes from if it cannot be drawn directly: your own posterior draws, PyMC's sampler, many
            short HMC chains, or BUS, which needs no gradient and also gives ``log_evidence``. Chosen if left out.
        thin : int, optional
            Keep every ``thin``-th draw of the chains behind level 0. By default it follows their autocorrelation.
        target_cov : float, optional
            Go on until pf has this coefficient of variation.
        max_evals : int, optional
            A hard limit on ``n_evals + n_grad_evals``. The best answer so far has ``converged=False``.
        down_to : float, optional
            Where no threshold is known: run down to this probability, and take the threshold found there.
        max_seconds : float, optional
            Stop at the first batch after this time. The best answer so far has ``converged=False``.

        Returns
        -------
        SubsetResult
            If the run ends in an exception or by Ctrl-C, the best answer so far is that exception's ``partial_result``.
        """
        self._check_run(thin, target_cov, max_evals, down_to, max_seconds)
        budget = Budget(max_evals or math.inf, max_seconds or math.inf)
        question = self._question
        data = question.snapshot()
        self._check_memory()
        session = Session(question.limit_solvers, raise_errors=self._on_invalid == "raise")
        rng = _generator(journal_seed(question.solvers) if random_seed is None else random_seed)
        settings = SubsetSettings(
            self._kernel, draws=self._draws, p0=self._p0, max_levels=self._max_levels, down_to=down_to
        )
        plan, best = None, partial(Estimate.unknown, self._threshold)

        def watch(progress: Progress) -> None:
            nonlocal best
            best = progress.best or best  # type: ignore[assignment]
            bar.show(progress.text, progress.done)

        try:
            with session.active(), ProgressBar(bool(progressbar), budget) as bar:
                wants_gradient = target_cov is not None
                planner = Planner(
                    question, data, session, settings, self._space, self._on_invalid, budget, wants_gradient, bar, rng
                )
                plan = planner.plan(start, None if thin is None else int(thin), self._threshold)
                event = plan.event(self._threshold)
                estimate = complete(estimate_probability(event, plan.settings, target_cov, rng), watch)
                bar.show(f"{len(estimate.runs[0])} levels", 1.0)
        except OutOfTime:
            estimate = best().stopped_by(Status.MAX_SECONDS)
        except (Exception, KeyboardInterrupt) as error:
            is_interrupt = isinstance(error, KeyboardInterrupt)
            stopped = best().stopped_by(Status.INTERRUPTED if is_interrupt else Status.EXCEPTION)
            if is_interrupt or stopped.runs[0]:
                error.partial_result = result = self._result(stopped, plan, budget)  # type: ignore[union-attr]
                if is_interrupt:
                    error.add_note(f"The best answer so far is this exception's partial_result:\n{result!r}")
            raise
        result = self._result(estimate, plan, budget)
        for text in (*result.warnings, *(() if result.converged else (result.message,))):
            warnings.warn(text, UserWarning, stacklevel=2)
        return result

    def _result(self, estimate: Estimate, plan: Plan | None, budget: Budget) -> SubsetResult:
        kernel = repr(self._kernel)
        if plan is None or not estimate.runs[0]:
            return build_result(estimate, None, budget, n_invalid=0, space=self._space, start="none", kernel=kernel)
        calls = plan.calls
        calls.budget = Budget()  # Reading the result is under no limit.
        notes = (*estimate.warnings, *calls.warnings(), *run_warnings(calls, estimate))
        n_invalid = calls.n_invalid + calls.n_invalid_likelihood
        estimate, readout = replace(estimate, warnings=notes), ModelReadout(calls)
        return build_result(
            estimate, readout, budget, n_invalid=n_invalid, space=plan.space, start=plan.start, kernel=kernel
        )

    def _check_run(
        self,
        thin: int | None,
        target_cov: float | None,
        max_evals: int | None,
        down_to: float | None,
        max_seconds: float | None,
    ) -> None:
        if thin is not None:
            _check_count("thin", thin, 1)
        if max_evals is not None:
            _check_count("max_evals", max_evals, 2)
        if max_seconds is not None:
            check_number("max_seconds", max_seconds)
        if target_cov is not None:
            check_number("target_cov", target_cov, 0, 1)
            if target_cov**-2 > OUT_OF_REACH and max_evals is None and max_seconds is None:
                raise ValueError(
                    f"target_cov={target_cov:g} would take about {target_cov**-2:.0e} calls or more. Raise it (0.05 "
                    "means 5%), or say when to stop with max_evals or max_seconds."
                )
        if down_to is not None:
            check_number("down_to", down_to, 0, 1)
            if self._threshold != 0 or self._question.limit.component_names:
                raise ValueError("down_to finds the threshold, so it takes a numeric limit state and no threshold.")

    def _check_memory(self) -> None:
        dim = sum(math.prod(symbol.type.shape) for symbol in self._question.structure.symbols.values())
        size = 8.0 * self._draws * (dim + 4) * min(self._max_levels + 3, _LEVELS_TO_FIT)
        if not fits_in_memory(size):
            raise MemoryError(
                f"{self._draws:,} draws of {dim:,} values need about {size / 1e9:,.1f} GB, more memory than is free. "
                "Use fewer draws; target_cov reaches a small error without keeping many."
            )


def failure_probability(limit_state: Any, *, target_cov: float | None = 0.05, **options: Any) -> SubsetResult:
    """The probability of ``limit_state <= threshold``, or of a Boolean event, to a given precision.

    The levels find the failure regions, a search looks for any that they missed, and importance sampling measures
    them; where its weights cannot be trusted, independent runs are pooled.

    Parameters
    ----------
    limit_state : tensor or str
    target_cov : float
        The coefficient of variation of pf to reach.
    **options
        Any argument of :class:`SubsetSimulation` or of its :meth:`~SubsetSimulation.run`.
    """
    for_setup, for_run = (inspect.signature(each).parameters for each in (SubsetSimulation, SubsetSimulation.run))
    if unknown := [name for name in options if name not in for_setup and name not in for_run]:
        known = ", ".join([*for_setup][1:] + [*for_run][1:])
        raise TypeError(f"failure_probability() has no argument {unknown[0]!r}. It takes: {known}.")
    simulation = SubsetSimulation(limit_state, **{name: options.pop(name) for name in for_setup if name in options})
    return simulation.run(target_cov=target_cov, **options)


def _check_count(name: str, value: Any, least: int) -> None:
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole:
        raise (ValueError if isinstance(value, float) else TypeError)(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def _generator(seed: Any) -> np.random.Generator:
    """A generator of our own. One that was passed in is advanced, so that a second run differs."""
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        seed = np.frombuffer(seed.bytes(32), np.uint32)
    try:
        return np.random.Generator(np.random.SFC64(seed))
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"random_seed must be a non-negative integer, a sequence of them or a NumPy generator, not {seed!r}."
        ) from None
