"""An array of events measured on shared draws, where the model allows that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_subset.estimation.estimate import Stages, as_part
from pymc_subset.estimation.importance.coordinates import Coordinates
from pymc_subset.estimation.posterior.whitened import whitened_coordinates
from pymc_subset.estimation.shared.components import Components
from pymc_subset.estimation.shared.joint_sample import Events, JointEstimate, measure_together
from pymc_subset.estimation.subset import run_subset
from pymc_subset.events import without_ties
from pymc_subset.events.arrays import ElementLogic
from pymc_subset.kernels.target import Array
from pymc_subset.model.component_margins import components_of
from pymc_subset.model.event_array import EventArray
from pymc_subset.model.functions import step_inputs
from pymc_subset.model.level_zero import PreparedRun
from pymc_subset.model.reliability_model import ReliabilityModel
from pymc_subset.model.structure import is_discrete

# The points at which finding a component's design points evaluates it, and the calls of an event's own run, roughly.
_SEARCH_POINTS, _OWN_RUN = 10, 6000


def can_share(reliability: ReliabilityModel, events: int) -> bool:
    """Design points are blind to a discrete variable's other values, which only an event's own run looks for."""
    structure, limit = reliability.structure, reliability.limit
    relevant = structure.with_ancestors(limit.variables) | structure.informed
    return limit.system is not None and events > 2 and not any(map(is_discrete, relevant))


def measure_jointly(
    prepared: PreparedRun, array: EventArray, target_cov: float, rng: np.random.Generator
) -> Stages[JointEstimate]:
    """``prepared`` is for the union of the events. Those that are left out of the answer need runs of their own."""
    evaluator, event, settings = prepared.evaluator, prepared.event(0.0), prepared.settings
    functions, dim = evaluator.functions, event.target.dim
    assert functions.limit.system is not None
    logic = ElementLogic(array.tensor, functions.limit.system, array.cumulative)
    calls_a_point = dim + 1 if functions.components.gradient is None else 2
    if logic.members.shape[1] * _SEARCH_POINTS * calls_a_point > array.size * _OWN_RUN / 2:
        return JointEstimate({})
    coordinates = Coordinates(event)
    if not event.target.is_standard_normal:
        if len(event.modes) > 1 or functions.density_solvers or settings.density_calls_solver:
            return JointEstimate({})
        start = settings.first_start(event, rng)
        first = yield from as_part(run_subset(event, replace(settings, most_moves=1), rng, start), 0.0, 0.1)
        if start.warnings or first.probability.misses:
            return JointEstimate({})
        coordinates = whitened_coordinates(event, start.rows, first, settings, target_cov, True, rng)
        if not coordinates.is_normalised:
            return JointEstimate({})
    density = coordinates.event.target

    def failed(standard: Array) -> Array:
        """Unlike a search's guesses, these draws count, so `on_invalid` has its say."""
        (margins,) = evaluator.call(functions.components.values, position := coordinates.restore(standard))
        if (rows := np.isnan(margins).any(axis=1)).any():
            evaluator.data.setdefault(functions.scales, np.ones(margins.shape[1]))
            margins = np.where(np.isnan(margins), evaluator.combined(margins[rows], position[rows])[0], margins)
        return logic.failed(margins)

    margins = components_of(
        evaluator,
        functions.components,
        dim,
        coordinates.restore,
        coordinates.pull_back,
        lambda rows: density.log_ratio(rows) > -np.inf,
    )
    may_jump = bool(step_inputs(without_ties(functions.limit.margins), functions.structure.symbols.values()))
    events = Events(Components(margins, density, may_jump), failed, logic.members, logic.is_series)
    found = yield from measure_together(events, coordinates.sample_cov(target_cov), event.budget, rng)
    return found._replace(probabilities={at: coordinates.with_own_error(x) for at, x in found.probabilities.items()})
