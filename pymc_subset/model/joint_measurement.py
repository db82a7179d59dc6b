"""An array of events measured on shared draws, where the model allows that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_subset.estimation.estimate import Stages, as_part
from pymc_subset.estimation.posterior.whitened import WhitenedSpace, whitened_space
from pymc_subset.estimation.shared.components import Components
from pymc_subset.estimation.shared.joint_sample import Events, JointEstimate, measure_together
from pymc_subset.estimation.spaces import StandardSpace
from pymc_subset.estimation.subset import run_subset
from pymc_subset.estimation.variance import with_error
from pymc_subset.events import without_ties
from pymc_subset.events.arrays import ElementLogic
from pymc_subset.kernels.target import Array
from pymc_subset.model.counted_calls import counted_call
from pymc_subset.model.evaluator import Evaluator
from pymc_subset.model.event_array import EventArray
from pymc_subset.model.functions import step_inputs
from pymc_subset.model.level_zero import PreparedRun
from pymc_subset.model.reliability_model import ReliabilityModel
from pymc_subset.model.structure import is_discrete

# The points at which finding a component's design points evaluates it, and the calls of an event's own run, roughly.
_SEARCH_POINTS, _OWN_RUN = 10, 6000


def can_share(reliability: ReliabilityModel, events: int) -> bool:
    """Design points are blind to a region behind a step, which only an event's own run looks for."""
    structure, limit = reliability.structure, reliability.limit
    relevant = structure.with_ancestors(limit.variables) | structure.informed
    has_steps = step_inputs(without_ties(limit.margins), structure.symbols.values()) or any(map(is_discrete, relevant))
    return limit.system is not None and events > 2 and not has_steps


def measure_jointly(
    prepared: PreparedRun, array: EventArray, target_cov: float, rng: np.random.Generator
) -> Stages[JointEstimate]:
    """``prepared`` is for the union of the events. Those that are left out of the answer need runs of their own."""
    evaluator, event, settings = prepared.evaluator, prepared.event(0.0), prepared.settings
    functions, dim = evaluator.functions, event.target.dim
    assert functions.limit.system is not None
    logic = ElementLogic(array.tensor, functions.limit.system, array.cumulative)
    calls_a_point = dim + 1 if functions.component_gradient is None else 2
    if logic.members.shape[1] * _SEARCH_POINTS * calls_a_point > array.size * _OWN_RUN / 2:
        return JointEstimate({})
    space = StandardSpace(event)
    if not event.target.is_standard_normal:
        if len(event.modes) > 1 or functions.density_solvers or settings.has_dear_density:
            return JointEstimate({})
        start = settings.first_start(event, rng)
        first = yield from as_part(run_subset(event, replace(settings, most_moves=1), rng, start), 0.0, 0.1)
        if start.warnings or first.probability.misses:
            return JointEstimate({})
        space = whitened_space(event, start.rows, first, settings, target_cov, True, rng)
        if not space.is_normalised:
            return JointEstimate({})
    events = Events(_components(evaluator, space), logic.failed, logic.members, logic.is_series)
    informed = event.target.informed_columns if functions.has_density else np.empty(0, int)
    found = yield from measure_together(events, space.sample_cov(target_cov), informed, event.budget, rng)
    if isinstance(space, WhitenedSpace):
        with_evidence = {at: with_error(each, space.own_cov, np.inf) for at, each in found.probabilities.items()}
        return found._replace(probabilities=with_evidence)
    return found


def _components(evaluator: Evaluator, space: StandardSpace) -> Components:
    functions, target = evaluator.functions, space.event.target
    count, slope = len(functions.limit.component_names), functions.component_gradient

    session, raises = evaluator.session, evaluator.session.raise_errors

    def margins(standard: Array, is_guess: bool) -> Array:
        value, position = np.full((len(standard), count), np.nan), space.restore(standard)
        # Outside the support the model may be invalid, so it is not asked.
        inside = target.log_ratio(standard) > -np.inf if is_guess else np.ones(len(standard), bool)
        # A guess may lie far beyond anything that matters, and a solver is free to give up there.
        session.raise_errors = raises and not is_guess
        if inside.any():
            (value[inside],) = counted_call(evaluator, functions.margins, position[inside], is_gradient=False)
        if not is_guess and (invalid := np.isnan(value)).any():
            rows = invalid.any(axis=1)
            evaluator.data.setdefault(functions.scales, np.ones(count))
            value[invalid] = evaluator.combined(value[rows], position[rows])[0]
        return value

    def gradient(standard: Array, which: Array) -> Array:
        assert slope is not None
        chosen = (which[:, None] == np.arange(count)).astype(float)
        parts = evaluator.space.join(counted_call(evaluator, slope, space.restore(standard), chosen, is_gradient=True))
        return space.whitening.pull_back(parts) if isinstance(space, WhitenedSpace) else parts

    return Components(target.dim, margins, None if slope is None else gradient, target.log_ratio)
