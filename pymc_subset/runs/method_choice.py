"""Whether a run samples or learns a surrogate, and what a run that learns is given."""

from __future__ import annotations

from dataclasses import replace

from pymc_subset.estimation.estimate import RareEvent
from pymc_subset.estimation.findings import Surrogates
from pymc_subset.estimation.surrogates.active_learning import least_calls
from pymc_subset.estimation.surrogates.emulator import least_likelihood_calls
from pymc_subset.estimation.surrogates.metamodel import FEW_INPUTS, MOST_INPUTS
from pymc_subset.kernels.target import Array
from pymc_subset.model.evaluator import Evaluator
from pymc_subset.model.expensive_functions import CutLikelihood, columns_in, expensive_function
from pymc_subset.model.functions import ModelFunctions
from pymc_subset.model.level_zero import LevelZero, PreparedRun
from pymc_subset.model.reliability_model import ReliabilityModel
from pymc_subset.model.structure import is_discrete, names
from pymc_subset.runs.options import RunOptions, SimulationOptions
from pymc_subset.simulators import solvers_in, wrap_black_boxes

# Levels, search and importance sampling take up to about this many times `draws`. In many inputs a surrogate fits
# less often, so it is taken only where not even the levels of a rare event could be paid for.
_SAMPLING_COST, _LEVELS_COST = 10, 4


def choose_method(
    reliability: ReliabilityModel, setup: SimulationOptions, options: RunOptions
) -> tuple[bool, str | None]:
    """Whether to learn a surrogate; and why not, if the budget calls for one."""
    budget = options.max_evals
    is_short = options.target_cov is not None and budget is not None and budget <= _SAMPLING_COST * setup.draws
    if options.method == "sampling" or (options.method == "auto" and not is_short):
        return False, None
    if (obstacle := _obstacle(reliability, setup, options)) is not None:
        if options.method == "surrogate":
            raise ValueError(f"method='surrogate' cannot be used here. {obstacle}")
        return False, f"max_evals={budget} is little for sampling, and a surrogate cannot be used. {obstacle}"
    if options.method == "surrogate":
        return True, None
    assert budget is not None
    used = reliability.structure.with_ancestors(reliability.limit.variables)
    if discrete := [rv for rv in used if is_discrete(rv)]:
        return False, (
            f"max_evals={budget} is little for sampling. No surrogate was tried, as one often does not fit the steps "
            f"of a discrete input ({names(discrete)}); method='surrogate' tries one."
        )
    return len(_limit_columns(_functions(reliability))) <= FEW_INPUTS or budget <= _LEVELS_COST * setup.draws, None


def has_solver_in_likelihood(reliability: ReliabilityModel) -> bool:
    return bool(solvers_in(wrap_black_boxes(reliability.structure.evidence)))


def _functions(reliability: ReliabilityModel) -> ModelFunctions:
    return reliability.functions(reliability.structure.unmappable)[0]


def _limit_columns(functions: ModelFunctions) -> Array:
    return columns_in(functions.space, functions.space.express([functions.limit.margins]))


def _obstacle(reliability: ReliabilityModel, setup: SimulationOptions, options: RunOptions) -> str | None:
    structure = reliability.structure
    for name, reason in (("down_to", "at one threshold"), ("wrt", "at the present data")):
        if getattr(options, name) is not None:
            return f"It is learnt {reason}, so it takes no {name}. Leave that out, or use method='sampling'."
    if fed := [rv for rv in structure.free if solvers_in(wrap_black_boxes([rv]))]:
        return f"A solver gives a parameter of {names(fed)}. Add that scatter to the solver's output instead."
    functions, least = _functions(reliability), 0
    if is_emulated := has_solver_in_likelihood(reliability):
        if structure.unmappable:
            return f"With a solver in the likelihood it needs a normal space. {structure.why_unmappable()}"
        is_bus = options.start is None or (isinstance(options.start, str) and options.start == "bus")
        if not is_bus or options.thin is not None or setup.space == "model":
            return "With a solver in the likelihood it starts by BUS, so it takes no start, thin or space='model'."
        if unordered := [record.rv for record in reliability.limit.records]:
            return f"With a solver in the likelihood it cannot order the table that {names(unordered)} picks from."
        cut = CutLikelihood(functions.space)
        if not cut.is_complete:
            return "The solver in the likelihood is inside a scan. Put the loop in the solver."
        if not 0 < len(cut.columns) <= MOST_INPUTS:
            return (
                f"The solver in the likelihood has {len(cut.columns)} random inputs, and it takes 1 to {MOST_INPUTS}."
            )
        least = least_likelihood_calls(len(cut.columns))
    if functions.limit_solvers or not is_emulated:
        inputs = len(_limit_columns(functions))
        has_gradient = inputs > FEW_INPUTS and functions.limit_gradient is not None
        if inputs > MOST_INPUTS and not has_gradient:
            return (
                f"The limit state has {inputs} random inputs and no gradient, and a surrogate can learn at most "
                f"{MOST_INPUTS} without one. With grad= for the solver, 300 calls may do. Otherwise sampling needs "
                "max_evals of about 1,000 for each factor of ten in 1 / pf for a rough answer (target_cov=None). For "
                "5% it needs about 10,000 if the limit state is nearly linear, and up to 200,000 if it is not."
            )
        least = 2 * least + least_calls(inputs, has_gradient)
    if options.max_evals is not None and options.max_evals < least:
        return f"It needs max_evals of at least {least} for any answer, and about {max(100, 4 * least)} to converge."
    return None


def emulated_run(level_zero: LevelZero) -> PreparedRun:
    """With a solver in the likelihood, level 0 has to wait until that is learnt."""
    settings, functions = level_zero.settings, _functions(level_zero.reliability)
    evaluator = Evaluator(functions, level_zero.data, level_zero.session, level_zero.on_invalid, level_zero.budget)
    target = evaluator.target(leapfrog=False, limit_gradient=True)
    settings.kernel._check(target)
    return PreparedRun(evaluator, target, settings, "bus")


def surrogates_of(prepared: PreparedRun, threshold: float) -> tuple[RareEvent, Surrogates]:
    """The event of a run that learns, and the functions that it is to learn."""
    evaluator, event = prepared.evaluator, prepared.event(threshold)
    functions, function = evaluator.functions, expensive_function(evaluator, threshold)
    if not functions.density_solvers:
        return event, Surrogates(function)

    def free_limit_state(position: Array) -> Array:
        return evaluator.combined(evaluator.evaluate(functions.margins, position)[0], position)

    event = replace(event, target=replace(event.target, limit_state=free_limit_state))
    return event, Surrogates(
        function if functions.limit_solvers else None, CutLikelihood(evaluator.space).bind(evaluator)
    )
