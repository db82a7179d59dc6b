"""The step method: draws from a model given failure, with `pm.sample`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_subset.estimation.budget import Budget
from pymc_subset.estimation.estimate import RareEvent, complete
from pymc_subset.estimation.levels import independent_start
from pymc_subset.estimation.starts.chains import Chains, warm_up
from pymc_subset.estimation.subset import SubsetSettings, run_subset
from pymc_subset.kernels.dynamics import at_rest
from pymc_subset.kernels.settings import BBHMC, RSHMC, Kernel, check_choice, check_kernel
from pymc_subset.kernels.target import Array, Stats
from pymc_subset.model.conditional import Conditional, Point, choose_variables
from pymc_subset.model.reliability_model import ReliabilityModel
from pymc_subset.simulators import excusing

_SCOUTS = 50
_FIRST_RETUNE = 25


class TruncatedHMC(BlockedStep):
    """A step method for ``pm.sample(step=...)`` that draws from the model given ``limit_state <= threshold``.

    It moves by leapfrog in PyMC's unconstrained space, or by a random walk if the model has no gradient. A chain
    that starts outside the domain is first carried inside by a small Subset Simulation. Like any MCMC chain it
    stays in the failure region that it starts in, if there are several far apart.

    Parameters
    ----------
    vars : list of variables, optional
        The variables to move, which must include all that the limit state depends on. By default those and all
        continuous ones.
    limit_state, threshold, model, on_invalid
        As for :class:`SubsetSimulation`.
    kernel : RSHMC, BBHMC, CWMH or AdaptiveCS, optional
        The move. By default ``RSHMC()``.
    """

    name = "truncated_hmc"
    _state_class = StepMethodState
    # The types are those of Metropolis and NUTS, as PyMC demands of steps that work side by side.
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {
        "limit_state": (np.float64, []),
        "accepted": (np.float64, []),
        "diverging": (bool, []),
        "energy_error": (np.float64, []),
        "bounces": (np.int64, []),
        "n_steps": (np.float64, []),
        "step_size": (np.float64, []),
        "trajectory_time": (np.float64, []),
    }

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        limit_state: Any,
        threshold: float = 0.0,
        kernel: Kernel | None = None,
        model: pm.Model | None = None,
        on_invalid: Literal["raise", "failure", "safe"] = "raise",
    ) -> None:
        check_choice("on_invalid", on_invalid, ("raise", "failure", "safe"))
        self._kernel = RSHMC() if kernel is None else check_kernel(kernel)
        self._reliability = ReliabilityModel(limit_state, threshold, model, False, None)
        self._own = choose_variables(self._reliability, [vars] if isinstance(vars, Variable) else vars)
        self._threshold, self._on_invalid = float(threshold), on_invalid
        self.vars = [self._reliability.structure.model.rvs_to_values[rv] for rv in self._own]
        self.var_names = tuple(each.name for each in self.vars)
        self.rng, self.tune = get_random_generator(None), True
        self._chain: _Chain | None = None
        self._new_chain()  # refuses settings that cannot apply, before sampling begins

    def __new__(cls, vars: Any = None, **options: Any) -> TruncatedHMC:
        # BlockedStep reads a missing `vars` as all variables, but does not take None for it.
        return super().__new__(cls, *([] if vars is None else [vars]), **options)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_chain": None}

    def _new_chain(self) -> _Chain:
        return _Chain(Conditional(self._reliability, self._own, self._on_invalid), self._kernel, self._threshold)

    def set_rng(self, rng: Any) -> None:
        """Forget the last chain. PyMC 5 calls this before each chain."""
        self.rng, self.tune, self._chain = get_random_generator(rng, copy=False), True, None

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """The same, as PyMC 6 calls it."""
        self.set_rng(rng)

    def step(self, point: Point) -> tuple[dict[str, Array], list[Stats]]:
        with excusing(self._on_invalid != "raise"):
            if self._chain is None:
                chain = self._new_chain()
                chain.start(point, self.rng)
                self._chain, point = chain, chain.conditional.write(chain.state.position, point)
            point, stats = self._chain.step(point, self.tune, self.rng)
        blanks = {name: math.nan if kind is np.float64 else 0 for name, (kind, _) in self.stats_dtypes_shapes.items()}
        return point, [{name: np.ravel(stats.get(name, blank))[0] for name, blank in blanks.items()}]


class _Chain:
    """One chain's state and tuning."""

    def __init__(self, conditional: Conditional, kernel: Kernel, threshold: float) -> None:
        self.conditional, self._kernel, self._threshold = conditional, kernel, threshold
        self._target = conditional.target(isinstance(kernel, BBHMC))
        kernel._check(self._target)
        self._tuned, self._retune_at = 0, _FIRST_RETUNE

    def start(self, point: Point, rng: np.random.Generator) -> None:
        """Learn the model's scales from scouts that ignore the wall, and find a place inside it."""
        target = self._target
        self.conditional.read(point)
        position, scouts = self.conditional.position, self.conditional.scattered(_SCOUTS, rng)
        assert target.log_density is not None
        scouts[~np.isfinite(target.log_density(scouts))] = position
        population = warm_up(Chains(target, scouts, rng))
        if self.conditional.evaluator.functions.limit.system is not None:
            target.limit_state(population)  # the first call sets the scales of the components
        value = target.limit_state(position)
        if not value[0] <= self._threshold:
            position, value = self._find_inside(population, rng)
        self._mover = self._kernel._mover(target, population)
        self.state = self._mover.begin(position, value, rng)

    def _find_inside(self, population: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        settings = SubsetSettings(RSHMC(), lambda *_: independent_start(population), draws=300, max_levels=100)
        found = complete(run_subset(RareEvent(self._target, self._threshold, Budget()), settings, rng))
        if not len(found.failures.value):
            raise ValueError(
                "The chain starts outside the failure domain, and no point inside was found: the lowest limit state "
                f"seen is {found.runs[0][-1].value.min():.6g}. If there is one, pass it to pm.sample as initvals."
            )
        row = rng.integers(len(found.failures.value), size=1)
        return found.failures.position[row], found.failures.value[row]

    def step(self, point: Point, tune: bool, rng: np.random.Generator) -> tuple[dict[str, Array], Stats]:
        if self.conditional.read(point):
            position, momentum = self.conditional.position, self.state.momentum
            is_moved = (position != self.state.position).any()
            value = self._target.limit_state(position) if is_moved else self.state.value
            if not value[0] <= self._threshold:
                raise ValueError("Another step method moved the chain out of the failure domain. Remove it.")
            self.state = at_rest(self._target, position, value)
            self.state.momentum = momentum
        if tune and self._tuned == self._retune_at:
            self.state = self._mover.begin(self.state.position, self.state.value, rng)
            self._retune_at *= 2
        self.state, stats = self._mover.step(self.state, self._threshold, rng)
        if tune:
            self._mover.adapt(stats)
            self._tuned += 1
        return self.conditional.write(self.state.position, point), stats | {"limit_state": self.state.value}
