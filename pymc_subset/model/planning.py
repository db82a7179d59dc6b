"""Which space a run moves in, and where its level 0 comes from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.levels import Start, independent_start
from pymc_subset.estimation.starts.bus import UnreachablePosterior, bus_start
from pymc_subset.estimation.starts.mcmc import CHAINS, HmcStart
from pymc_subset.estimation.starts.modes import Mode, missed_mode
from pymc_subset.graphs import Data
from pymc_subset.kernels.settings import BBHMC, Kernel
from pymc_subset.kernels.target import Array, Target
from pymc_subset.model import draws
from pymc_subset.model.calls import Calls
from pymc_subset.model.forward import Forward
from pymc_subset.model.nuts import sample_with_pymc
from pymc_subset.model.question import Question
from pymc_subset.model.structure import is_discrete, names
from pymc_subset.simulators import Session

DrawStart = Callable[[int, np.random.Generator], Start]
Variables = frozenset[Variable]

# Up to this many informed values, BUS is as quick as HMC, and safer where there are several modes.
_FEW_INFORMED = 4


@dataclass(frozen=True)
class Plan:
    calls: Calls
    target: Target
    draw_start: DrawStart
    start: str
    other_mode: Mode | None = None
    """If the posterior was seen to have two modes far apart: level 0 covers only the heavier."""

    @property
    def space(self) -> str:
        return "model" if self.calls.space.raw else "normal"

    @property
    def most_moves(self) -> int:
        """Data can make the chains slow, and then a draw gets more moves: fewer if they cost a solver's time."""
        problem = self.calls.problem
        if not problem.structure.informed:
            return 1
        return 4 if problem.limit_solvers or problem.density_solvers else 10


@dataclass(frozen=True)
class Planner:
    """The settings of one run, as far as they bear on its plan."""

    question: Question
    data: Data
    session: Session
    kernel: Kernel
    space: str
    draws: int
    on_invalid: str
    budget: Budget
    wants_gradient: bool
    progressbar: bool
    rng: np.random.Generator

    def plan(self, start: Any, thin: int | None) -> Plan:
        if start is None and thin is not None and self._conditioned:
            start = "hmc"
        if thin is not None and (start is None or (isinstance(start, str) and start == "bus")):
            raise ValueError("thin has no effect on this level 0. Leave it out, or pass start='hmc' or 'nuts'.")
        if start is None:
            return self._automatic() if self._conditioned else self._direct()
        if not isinstance(start, str):
            return self._given(start, thin)
        if start not in ("hmc", "bus", "nuts"):
            raise ValueError(f"start must be 'nuts', 'hmc', 'bus' or posterior draws, not {start!r}.")
        return self._bus() if start == "bus" else self._hmc(thin) if start == "hmc" else self._nuts(thin)

    @property
    def _conditioned(self) -> Variables:
        """The variables that forward draws would get wrong."""
        structure = self.question.structure
        return structure.informed | structure.with_ancestors(self.question.undrawable)

    def _open(self, raw: Variables, leapfrog: bool = True) -> tuple[Calls, Target, Forward]:
        """The run's target with these variables raw, and those that must be or that the user wants to be."""
        structure = self.question.structure
        raw |= structure.unmappable
        if self.space == "model":
            raw |= self._smooth(frozenset(structure.free))
        structure.check_plain_densities(raw)
        problem, forward = self.question.problem(raw)
        calls = Calls(problem, self.data, self.session, self.on_invalid, self.budget)
        # Leapfrog would call a solver in the likelihood, and its gradient, many times a move.
        leapfrog = leapfrog and self.space != "normal" and (self.space == "model" or not problem.density_solvers)
        bounces = isinstance(self.kernel, BBHMC)
        target = calls.target(leapfrog, self.wants_gradient or bounces, bounces)
        self.kernel._check(target)
        return calls, target, forward

    def _smooth(self, variables: Variables) -> Variables:
        structure = self.question.structure
        return frozenset(rv for rv in variables if not is_discrete(rv) and structure.has_plain_density(rv))

    def _direct(self) -> Plan:
        calls, target, forward = self._open(frozenset())
        return Plan(calls, target, lambda count, rng: independent_start(forward.draw(count, self.data, rng)), "direct")

    def _automatic(self) -> Plan:
        structure, conditioned = self.question.structure, self._conditioned
        if structure.unmappable:
            return self._hmc(None)
        if self.space == "normal" or self._smooth(conditioned) != conditioned:
            return self._bus(may_switch=True)
        normal = self.question.problem(frozenset())[0]
        if len(normal.space.indices(conditioned)) <= _FEW_INFORMED or normal.density_solvers:
            try:
                return self._bus(may_switch=True)
            except UnreachablePosterior:
                if normal.density_solvers:
                    raise
                return self._hmc(None)
        try:
            if self.question.problem(conditioned)[0].density_gradient is None:
                return self._bus(may_switch=True)
            plan = self._hmc(None)
        except ValueError:
            return self._bus(may_switch=True)
        assert isinstance(plan.draw_start, HmcStart)
        return self._bus(may_switch=True) if plan.draw_start.warnings else plan

    def _hmc(self, thin: int | None) -> Plan:
        calls, target, forward = self._open(frozenset() if self.space == "normal" else self._smooth(self._conditioned))
        initial = possible_points(forward, calls, CHAINS, self.rng)
        chains = HmcStart.prepare(target, initial, thin, self.rng)
        mode = self._missed_mode(calls, target, chains.population, None)
        if mode is not None and mode.log_odds > 0:
            chains = HmcStart.prepare(target, mode.draws, thin, self.rng)
        return Plan(calls, target, chains, "hmc", mode)

    def _missed_mode(self, calls: Calls, target: Target, rows: Array, log_evidence: float | None) -> Mode | None:
        if calls.problem.density_solvers or not self.question.structure.informed:
            return None
        return missed_mode(target, calls.log_likelihood, rows, log_evidence, self.rng)

    def _bus(self, may_switch: bool = False) -> Plan:
        """``may_switch`` allows another start if BUS is seen to have missed the main mode."""
        structure = self.question.structure
        if not structure.informed:
            raise ValueError("start='bus' updates a prior with data, and there are none here. Leave start out.")
        if structure.unmappable:
            raise ValueError(
                f"start='bus' needs a normal space. {structure.why_unmappable()} Use start='hmc' or 'nuts'."
            )
        is_smooth = not any(map(is_discrete, structure.informed))
        calls, target, forward = self._open(frozenset(), leapfrog=is_smooth or self.space == "model")
        normal = calls
        if calls.space.raw:
            normal = Calls(self.question.problem(frozenset())[0], self.data, self.session, self.on_invalid)
        prior, is_cheap = normal.target(False, False), not normal.problem.density_solvers

        first = bus_start(prior, normal.log_likelihood, min(self.draws, self.budget.left()), is_cheap, self.rng)
        mode = self._missed_mode(normal, prior, first.rows, first.log_evidence)
        if mode is not None and mode.log_odds > 0:
            if may_switch and normal is calls:
                return Plan(calls, target, HmcStart.prepare(target, mode.draws, None, self.rng), "hmc", mode)
            raise UnreachablePosterior(
                "BUS settled in a minor mode of the posterior: the data are too far from the prior. Check the "
                "priors, or use start='hmc'."
            )
        ready = [first]

        def draw(count: int, rng: np.random.Generator) -> Start:
            start = ready.pop() if ready else bus_start(prior, normal.log_likelihood, count, is_cheap, rng)
            if normal is calls:
                return start
            values = normal.variables(start.rows)
            rows = forward.draw(len(start.rows), self.data, rng, {rv: values[rv.name] for rv in calls.space.raw})
            for rv in set(structure.free) - calls.space.raw:
                rows[:, calls.space.columns[rv]] = start.rows[:, normal.space.columns[rv]]
            return replace(start, position=rows.reshape(*start.family.shape, -1), population=None)

        return Plan(calls, target, draw, "bus", mode)

    def _nuts(self, thin: int | None) -> Plan:
        self._refuse_normal_space("start='nuts'")
        structure = self.question.structure
        wanted = self._conditioned or frozenset(structure.free)
        self._open(wanted)
        seed, count = int(self.rng.integers(2**31)), self.draws * (thin or 2)
        sampled = sample_with_pymc(structure, wanted, count, seed, self.progressbar, self.question.compile_kwargs)
        return self._from_draws(sampled, wanted, thin, "nuts")

    def _given(self, given: Any, thin: int | None) -> Plan:
        posterior, structure = draws.posterior_of(given), self.question.structure
        self._refuse_normal_space("A start from draws")
        if not structure.evidence and (structure.observed or structure.model.potentials):
            raise ValueError("ignore_data=True asks about the prior, so it takes no posterior draws as start.")
        draws.check_same_data(given, structure)
        wanted = self._conditioned or structure.with_ancestors(rv for rv in structure.free if rv.name in posterior)
        if not wanted:
            raise ValueError(f"The draws hold none of the model's free variables ({names(structure.free)}).")
        return self._from_draws(given, wanted, thin, "draws")

    def _from_draws(self, given: Any, wanted: Variables, thin: int | None, label: str) -> Plan:
        values = draws.read_values(draws.posterior_of(given), wanted, self.question.structure)
        calls, target, forward = self._open(wanted)
        start = draws.DrawsStart(values, draws.diagnose(given, values), thin, forward, calls, target)
        if label == "draws":
            start.check(self.rng)
        return Plan(calls, target, start, label)

    def _refuse_normal_space(self, what: str) -> None:
        if self.space == "normal":
            raise ValueError(f"{what} gives values in the model's space. Use space='auto', or start='bus'.")


def possible_points(forward: Forward, calls: Calls, count: int, rng: np.random.Generator) -> Array:
    """Scattered points of positive density, to start chains from."""
    if not calls.problem.has_density:
        return forward.draw(count, calls.data, rng)
    found = np.empty((0, calls.space.dim))
    for attempt in range(60):
        points = forward.draw(count * (10 if attempt else 1), calls.data, rng, jitter=_jitter(attempt))
        found = np.concatenate([found, points[np.isfinite(calls.log_density(points))]])
        if len(found) >= count:
            break
    if not len(found):
        raise ValueError(
            f"No values of {names(calls.space.shaped)} were found that the model allows. Check that the priors allow "
            "the data; give `initval` to variables that cannot be drawn; or pass posterior draws as start=."
        )
    return found[np.arange(count) % len(found)]


def _jitter(attempt: int) -> float:
    """PyMC's usual scatter of 1 at first, and then by turns wider and narrower."""
    turn = max(attempt - 5, 0)
    return 2.0 ** (turn // 2 * (-1) ** turn)
