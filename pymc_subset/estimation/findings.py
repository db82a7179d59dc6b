"""What one call asks for, and what its routes have learnt so far. Each route reads this, and adds to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.estimate import USUAL_COV, Estimate, RareEvent
from pymc_subset.estimation.importance.coordinates import Coordinates
from pymc_subset.estimation.importance.sampler import ImportanceSampler
from pymc_subset.estimation.levels import Start
from pymc_subset.estimation.pooling import Pool
from pymc_subset.estimation.posterior.whitened import WhitenedCoordinates
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.subset import Estimator, SubsetSettings
from pymc_subset.estimation.surrogates.expensive import ExpensiveFunction
from pymc_subset.estimation.surrogates.substitute import SurrogateTask
from pymc_subset.kernels.target import Array

# Fewer calls than this are better spent on more draws of the levels than on a proposal.
_LEAST_CALLS = 300
# From this probability up, plain Monte Carlo reaches 5% in the calls that a search would take.
_COMMON = 0.05


class Surrogates(NamedTuple):
    """The forms of the function that a surrogate may be learnt for, or the reason that there can be none.

    If it ``may_give_up``, the next form takes over from one that does not fit, and after the last the levels do.
    """

    functions: Sequence[ExpensiveFunction] = ()
    refusal: str | None = None
    may_give_up: bool = False


@dataclass
class Findings:
    """``estimator`` follows the same plan for another event, such as a surrogate's.

    Attributes
    ----------
    first, start
        The first subset run, which has no levels until it is made, and its level 0.
    plain_draws
        Independent draws that a surrogate has paid for, and that level 0 begins with.
    is_rationed
        Whether the first run's last levels had fewer draws than asked for, to fit the budget.
    is_worth_a_search
        False if pooled runs are the better use of the calls, as failure is common or few calls are left.
    pool
        Makes more runs like the first. None if that reached no failure.
    known
        Failures that a proposal must reach, for each region or mode, with weights that sum to its probability.
    far_failures
        Those among plain draws from the modes that level 0 never visits. None until the modes have been surveyed.
    has_several_modes, has_many_modes
        Whether a mode of the posterior beside the main one matters, and whether so many do that only pooling is safe.
    coordinates
        Standard coordinates for the event. The standard normal has them from the start, and a posterior once its
        evidence has been tried.
    sampler
        The failure regions that the search found, and the importance samples since.
    abandoned
        Why the last route that gave up did so.
    """

    event: RareEvent
    settings: SubsetSettings
    target_cov: float | None
    rng: np.random.Generator
    estimator: Estimator
    surrogates: Surrogates
    first: Estimate
    start: Start = field(init=False)
    plain_draws: Array | None = None
    is_rationed: bool = False
    is_worth_a_search: bool = False
    pool: Pool | None = None
    known: list[Draws] = field(default_factory=list)
    far_failures: Draws | None = None
    has_several_modes: bool = False
    has_many_modes: bool = False
    coordinates: Coordinates | None = None
    sampler: ImportanceSampler | None = None
    abandoned: Status | None = None

    @property
    def cov(self) -> float:
        return self.target_cov or USUAL_COV

    @property
    def rough_pf(self) -> float:
        return 0.0 if self.pool is None else self.first.probability.value

    @property
    def is_common(self) -> bool:
        return self.first.converged and len(self.first.runs[0]) == 1 and self.rough_pf >= _COMMON

    @property
    def is_short_of_calls(self) -> bool:
        return self.is_rationed or self.event.budget.left() < _LEAST_CALLS

    @property
    def is_normalised(self) -> bool:
        return self.coordinates is not None and self.coordinates.is_normalised

    @property
    def whitened(self) -> WhitenedCoordinates | None:
        """The coordinates of a posterior, once the search in them is done."""
        return self.coordinates if self.sampler and isinstance(self.coordinates, WhitenedCoordinates) else None

    @property
    def task(self) -> SurrogateTask:
        return SurrogateTask(self.event, self.settings, self.estimator, self.cov, self.rng)
