"""The plan of one call: its routes in the order in which they are tried, until one gives the answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_subset.estimation import routes
from pymc_subset.estimation.budget import OutOfBudget
from pymc_subset.estimation.estimate import Estimate, RareEvent, Stages, as_part
from pymc_subset.estimation.findings import Findings, Surrogates
from pymc_subset.estimation.messages import given_up
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.subset import SubsetSettings


class Reason(NamedTuple):
    """A reason to decline a route. Its text ends the sentence "Not tried, as"."""

    text: str
    holds: Callable[[Findings], object]


COMMON = Reason("failure is so common that plain draws are cheaper", lambda found: found.is_common)
FEW_CALLS = Reason("too few calls are left", lambda found: found.is_short_of_calls)
MANY_MODES = Reason("one of so many modes is easily overlooked", lambda found: found.has_many_modes)
NO_SEARCH = Reason(
    "it needs a search for failure regions, and too few calls were left", lambda found: not found.sampler
)
NO_EVIDENCE = Reason("it needs the posterior's normalising constant", lambda found: not found.is_normalised)
NO_GRADIENT = Reason("its chains need the density's gradient", lambda found: not found.event.target.density_gradient)
MODES = Reason("its chains cannot cross between the posterior's modes", lambda found: found.has_several_modes)
NO_FAILURE = Reason("the levels reach no failure", lambda found: not found.pool)


class Route(NamedTuple):
    """Its ``name`` is that of its step. It is passed over in silence unless it ``applies`` to what is known by then."""

    name: str
    run: Callable[[Findings], routes.Outcome]
    applies: Callable[[Findings], object] = lambda found: True
    declines: tuple[Reason, ...] = ()


PLAN = (
    # On a small budget
    Route("surrogate", routes.learn_a_surrogate, lambda found: any(found.surrogates)),
    # Without a target
    Route("subset simulation", routes.run_once, lambda found: found.target_cov is None),
    # To a target: learn where the failures are,
    Route("subset simulation", routes.find_first_failures),
    Route("posterior modes", routes.survey_modes, lambda found: found.is_worth_a_search and not found.coordinates),
    Route("evidence", routes.measure_the_evidence, lambda found: found.far_failures is not None),
    Route("search", routes.search_for_regions, lambda found: found.coordinates and found.is_worth_a_search),
    # and then measure them.
    Route("importance sampling", routes.sample_by_importance, declines=(COMMON, MANY_MODES, NO_SEARCH, NO_EVIDENCE)),
    Route(
        "umbrella sampling", routes.sample_by_umbrella, lambda found: found.whitened, (FEW_CALLS, NO_GRADIENT, MODES)
    ),
    Route("pooled runs", routes.pool_runs, declines=(NO_FAILURE,)),
)


def estimate_probability(
    event: RareEvent,
    settings: SubsetSettings,
    target_cov: float | None,
    rng: np.random.Generator,
    surrogates: Surrogates | None = None,
) -> Stages[Estimate]:
    """An answer to ``target_cov``, or one plain run; or the best there is, with the reason that it falls short.

    Raises :class:`OutOfBudget` only if not even level 0 can be paid for.
    """
    found = Findings(
        event,
        settings,
        target_cov,
        rng,
        estimate_probability,
        surrogates or Surrogates(),
        Estimate.unknown(event.threshold),
    )
    steps = event.budget.steps
    for route in PLAN:
        if not route.applies(found):
            continue
        steps.begin(route.name)
        if reason := next((each for each in route.declines if each.holds(found)), None):
            steps.note(f"Not tried, as {reason.text}.")
            continue
        has_levels = bool(found.first.runs[0])
        try:
            outcome = yield from as_part(route.run(found), routes.LEVELS_PROGRESS * has_levels, 1.0)
        except OutOfBudget:
            if not has_levels:
                raise
            outcome = Status.MAX_EVALS
        if isinstance(outcome, Estimate):
            return outcome
        if outcome is not None:
            found.abandoned = outcome if has_levels else None
            steps.note(given_up(outcome, event.budget))
    return routes.last_resort(found)
