"""Every true call of a run that learns: how many there are left, and which points get them."""

from __future__ import annotations

import math

import numpy as np

from pymc_subset.estimation.budget import Budget, OutOfBudget
from pymc_subset.estimation.surrogates import initial_design, probes
from pymc_subset.estimation.surrogates.correction import Correction, calls_needed
from pymc_subset.estimation.surrogates.emulator import FEW_INPUTS, PROCESS_INPUTS
from pymc_subset.estimation.surrogates.expensive import Calls, ExpensiveFunction
from pymc_subset.estimation.surrogates.experimental_design import (
    ExperimentalDesign,
    distinct_picks,
    exploring_size,
    filled,
    initial_size,
    reach_of,
)
from pymc_subset.estimation.surrogates.masked_modes import USUAL_CALLS, Follower
from pymc_subset.estimation.surrogates.metamodel import SURPRISE
from pymc_subset.estimation.surrogates.population import Population
from pymc_subset.estimation.surrogates.substitute import Substitute
from pymc_subset.kernels.target import Array

# Where a run without max_evals gives up. Sampling would have finished by then.
_MOST_CALLS = 10_000
LEAST_CHECK = 16
# A batch has at least so many points, and is this share of those so far. A trend, and a surrogate that is sampled by
# chains, take the second share, as each of their rounds is slow. One in so many of a batch's points explores.
_LEAST_BATCH, _BATCH_SHARES, _EXPLORING_EVERY = 5, (0.1, 0.4), 5
_DESCENDING_BATCH = 3
# The last calls of a budget are kept for a check: this share, within these bounds, or for a trend half of those that
# its design leaves. Another share goes to exploring if there is room.
_RESERVED_SHARE, _LEAST_RESERVE, _MOST_RESERVE, _EXPLORING_SHARE = 0.17, 8, 100, 0.08
# In many inputs: the gradients that make the first basis, and those that look for further directions.
_FIRST_GRADIENTS, _LATER_GRADIENTS = 12, 12
# In no more inputs than this, the exploring points lie so close together that probes add nothing.
_DENSELY_EXPLORED = 3
# The fewest and the most modes that are followed up. That leaves the calls for a check to this c.o.v., or that share.
_LEAST_FOLLOWED, _MOST_FOLLOWED, _ROUGH_CHECK, _KEPT_SHARE = 2, 6, 0.07, 0.7
# An earlier run's exploring serves if its beta was this near. Its probes are judged again, which takes no new call.
_SAME_REACH = 0.5
_MOST_SURPRISES, _ASKED_A_CALL = 24, 10


def least_points(inputs: int, has_gradient: bool) -> int:
    """With fewer there is no answer at all."""
    if has_gradient and inputs > FEW_INPUTS:
        return 2 * _FIRST_GRADIENTS + initial_size(FEW_INPUTS) + LEAST_CHECK
    return initial_size(min(inputs, PROCESS_INPUTS)) + _LEAST_RESERVE + 2


class Teacher:
    """It counts in points, each of which takes the calls of every response.

    Attributes
    ----------
    has_bent_a_plane
        Whether a check has shown that a masked mode is not the plane which it was taken for.
    plain_draws
        Calls at independent draws of the density, which can serve as level 0 if the surrogate is given up.
    """

    def __init__(
        self, substitute: Substitute, function: ExpensiveFunction, budget: Budget, rng: np.random.Generator
    ) -> None:
        self._substitute, self._function, self._budget, self._rng = substitute, function, budget, rng
        self._model = model = substitute.model
        self._design = ExperimentalDesign(model, substitute.target, rng)
        self._share = budget.share(most=math.inf if budget.max_evals < math.inf else _MOST_CALLS)
        self._cost = sum(each.calls for each in function.responses)
        self.most_points, self.initial_points = self._share.left() // self._cost, 0
        self._reserve = min(max(round(_RESERVED_SHARE * self.most_points), _LEAST_RESERVE), _MOST_RESERVE)
        self._unpaid = self._asked = 0
        self._reach, self.has_bent_a_plane = SURPRISE, False
        self.has_seen_failure = bool((model.calls.value <= 0).any())
        self.plain_draws = self._witnesses = Calls.none(substitute.target.dim)
        self._wants_gradients = model.is_reduced
        self._wants_probes = substitute.is_sampled or model.inputs.shape[1] > _DENSELY_EXPLORED
        self._probes, self._is_inherited = np.empty((0, substitute.target.dim)), False

    def left(self) -> int:
        """A solver that has seen the same inputs before costs nothing, which must not keep a run going for ever."""
        return max(min(self._share.left() // self._cost, _ASKED_A_CALL * self.most_points - self._asked), 0)

    def spare(self) -> int:
        """Those that are not kept for the check."""
        return max(self.left() - self._reserve, 0)

    def begin(self, may_give_up: bool) -> bool:
        """Fit a first surrogate. False if that was given up."""
        model = self._model
        if not (len(model) or self.spare()):
            raise OutOfBudget
        if model.is_reduced:
            self._gradients_at(self._design.anywhere(self._filled(_FIRST_GRADIENTS)))
        if model.has_trend:
            if not self._begin_trend(may_give_up):
                return False
            self._reserve = max(self.left() // 2, self._reserve)
        else:
            count = self._filled(initial_size(model.widest))
            if len(model) < count:
                draws = self._substitute.fresh_draws(count) if self._substitute.is_sampled else self._substitute.draws
                self._teach(self._design.initial(count, draws))
            if model.takes_gradients and not self._wants_gradients:
                known = model.calls[np.isfinite(model.calls.value)]
                self._add_gradients(known.position[: self._filled(model.basis.shape[1])])
            model.fit()
        self.initial_points = len(model.calls)
        self._budget.steps.note(f"Fitted a first surrogate to {len(model)} points.")
        return True

    def _begin_trend(self, may_give_up: bool) -> bool:
        model, substitute = self._model, self._substitute
        has_coarse = any(each.coarse for each in self._function.responses)
        self._teach_draws(initial_design.FIRST_DRAWS - len(model))
        if may_give_up and substitute.target.is_standard_normal and not (has_coarse or substitute.has_likelihood):
            # They are not taught, as each would give away its draw when that is left out to find the error.
            with self._function.guessing():
                mirrored = self._call(-model.calls.position[: initial_design.MIRRORED])
            if initial_design.lacks_trend(model.calls, mirrored):
                return False
        for size in initial_design.design_sizes(model.widest, self.most_points, has_coarse):
            self._teach_draws(size - len(model))
            model.fit()
            if model.unexplained < initial_design.FITS:
                break
        return not may_give_up or substitute.has_likelihood or model.unexplained < initial_design.HOPELESS

    def _teach_draws(self, count: int) -> None:
        if (count := min(count, self.spare())) > 0:
            self._model.add(calls := self._call(self._substitute.fresh_draws(min(self._filled(count), self.spare()))))
            self.plain_draws += calls

    def teach_doubts(self, population: Population) -> None:
        """Points whose sign is in doubt, or at which the likelihood matters, and a few that explore."""
        model, design, substitute = self._model, self._design, self._substitute
        count = min(self._filled(max(_LEAST_BATCH, _BATCH_SHARES[substitute.is_sampled] * len(model))), self.spare())
        count = max(count - probes.PROBES * self._wants_probes * (count == self.spare()), 1)
        if not substitute.is_sampled:
            position = design.learning(population, count - count // _EXPLORING_EVERY)
            return self._teach(np.vstack([position, design.exploring(population, count - len(position))]))
        if not substitute.has_likelihood:
            return self._teach(design.learning(population, count))
        # The posterior may have another mode anywhere in the prior.
        wide = 0 if model.has_trend else count // _EXPLORING_EVERY
        typical = self._typical(population, (count - wide) * 2 // 3)
        position = np.vstack([typical, design.learning(population, count - wide - len(typical))])
        calls = self._call(np.vstack([position, design.initial(wide + 2, position)[2:]])[: self.spare()])
        model.judge_likelihood(model.likelihood_ratios(calls[: len(position)]))
        return model.add(calls)

    def _typical(self, population: Population, count: int) -> Array:
        """Draws of the posterior and of its failures."""
        draws, rng = self._substitute.draws, self._rng
        failures = distinct_picks(population.position, population.weight * population.fails, count // 3, rng)
        overall = distinct_picks(draws, np.ones(len(draws)), count - len(failures), rng)
        return np.vstack([draws[overall], population.position[failures]])

    def check(self, correction: Correction, population: Population, count: float) -> Calls:
        model, count, overall = self._model, min(self._filled(count), self.left()), population.position[:0]
        if self._substitute.has_likelihood:
            share = max(model.likelihood_error / (model.likelihood_error + population.own_cov), 0.2)
            draws = self._substitute.draws
            overall = draws[self._rng.integers(len(draws), size=min(math.ceil(share * count), count - 1))]
        calls = self._call(np.vstack([overall, correction.draw(population, count - len(overall), self._rng)]))
        ratios, own = model.likelihood_ratios(calls), calls[len(overall) :]
        self.has_bent_a_plane |= model.bends_a_plane(own)
        correction.record_overall(ratios[: len(overall)])
        correction.record(own.value <= 0, model.errors(own)[np.isfinite(own.value)], ratios[len(overall) :])
        if len(calls) >= LEAST_CHECK:
            model.judge_likelihood(ratios)
        return calls

    @property
    def has_explored(self) -> bool:
        has_enough = self._design.n_explored - self._unpaid >= exploring_size(self._model.basis.shape[1])
        is_covered = has_enough or self._is_inherited or self._substitute.is_sampled
        return is_covered and not (self._wants_gradients or self._wants_probes)

    @property
    def must_explore_now(self) -> bool:
        """Whether any more learning would leave no calls for the probes."""
        return self._wants_probes and self.spare() <= probes.PROBES

    def explore(self, population: Population) -> bool:
        """Take the next step in the search for what the surrogate has missed. False if there is nothing to learn."""
        model, design = self._model, self._design
        if self._wants_gradients and model.is_reduced:
            self._wants_gradients = False
            self._gradients_at(design.anywhere(self._filled(_LATER_GRADIENTS)))
            return True
        self._wants_gradients = False
        beta, coordinates = reach_of(population), self._substitute.coordinates
        for earlier, position in model.explorations:
            if abs(earlier - beta) <= _SAME_REACH and not self._is_inherited:
                self._probes, self._is_inherited = coordinates.standardise(position), True
        wanted = exploring_size(model.basis.shape[1]) - design.n_explored
        if wanted > 0 and not (self._is_inherited or self._substitute.is_sampled or self.must_explore_now):
            self._teach(design.exploring(population, self._filled(wanted)))
            return True
        if not self._substitute.is_sampled and not self.must_explore_now:
            self._teach(position := design.descending(population, self._filled(_DESCENDING_BATCH)))
            if len(position):
                return True
        has_news = self._wants_probes and self._probe(population)
        if self.has_explored and not self._is_inherited:
            model.explorations.append((beta, coordinates.restore(self._probes)))
        return has_news

    def _probe(self, population: Population) -> bool:
        """Look for a masked mode, and teach the surrogate any that matters."""
        model, steps, draws = self._model, self._budget.steps, self._substitute.draws
        steps.begin("probing for masked modes")
        # In many inputs the exploring points have shown little.
        count = np.clip(self._unneeded(population) // 3, probes.PROBES, probes.MOST_PROBES)
        count = self._filled(count if model.widest > FEW_INPUTS else probes.PROBES)
        if not (is_known := self._is_inherited and len(self._probes)):
            self._probes = probes.probes(model, draws, reach_of(population), count, self._rng)
        room = len(self._probes) if is_known else max(self.left() - _LEAST_RESERVE, 0)
        self._wants_probes = min(room, self.left()) < len(self._probes)
        position = self._probes[self._substitute.target.log_ratio(self._probes) > -np.inf][:room]
        with self._function.guessing():
            found, self._reach = probes.unexpected(model, self._call(position))
            count, known, learnt = len(found), len(self._witnesses), len(model) + len(model.planes)
            self._follow(found, population)
        steps.note(
            f"Of {len(position)} points far out, {count} failed against the surrogate's prediction. They led to "
            f"{'a' if len(self._witnesses) > known else 'no'} further mode that may matter."
        )
        return len(model) + len(model.planes) > learnt

    def _unneeded(self, population: Population) -> int:
        """The calls that a rough check can do without."""
        needed = calls_needed(population.own_cov, _ROUGH_CHECK) if self._model.has_trend else 0
        return int(self.left() - min(max(needed, LEAST_CHECK), max(self.left(), LEAST_CHECK)))

    def _follow(self, found: Calls, population: Population) -> None:
        """Follow these failures back, one mode after another. One that cannot be settled stays as a witness."""
        model, substitute, left = self._model, self._substitute, self.left()
        gradient = substitute.target.limit_gradient if model.takes_gradients else None
        follower = Follower(model, self._call, gradient, substitute.draws, population.pf, self._reach)
        for done in range(_MOST_FOLLOWED):
            room = min(max(self._unneeded(population), self.left() - _KEPT_SHARE * left), self.left() - LEAST_CHECK)
            if not found or room < min(USUAL_CALLS, 4 * model.inputs.shape[1]) or self.left() < 2 * USUAL_CALLS:
                self._witnesses += found[: int(done < _LEAST_FOLLOWED)]
                return
            lead = follower.follow(found[:1], room > model.inputs.shape[1] + USUAL_CALLS / 2)
            if not lead.is_settled:
                self._witnesses += found[:1]
            if lead.calls is not None:
                self._witnesses += lead.calls[:1]
                substitute.pin(lead.calls.position[lead.calls.value <= 0])
                if model.takes_gradients:
                    model.add_gradients(np.tile(lead.slope, (_DESCENDING_BATCH, 1)))
                if model.widest > FEW_INPUTS:
                    model.add_plane(lead.point, lead.slope)
                else:
                    model.add(lead.calls + found)
            found = found[1:][~lead.accounts_for(found.position[1:])]

    def has_lost_a_mode(self) -> bool:
        """Whether the surrogate takes to be safe a failure that stands for a mode which matters, or may."""
        is_lost = self._witnesses and self._model.misses(self._witnesses, self._reach).any()
        return bool(is_lost or self.has_bent_a_plane or self._model.has_stray_breakdowns)

    def explore_further(self, population: Population) -> Calls:
        """Spend a large budget's share on exploring. Returns the calls that the surrogate least expected, if any."""
        design, calls = self._design, Calls.none(self._substitute.target.dim)
        is_wanted = self._budget.max_evals < math.inf and not self._substitute.is_sampled
        wanted = _EXPLORING_SHARE * self.most_points * is_wanted
        while design.n_explored < wanted and self.spare():
            self._budget.steps.begin("exploration")
            count = self._filled(max(_LEAST_BATCH, min(design.n_explored / 4, wanted - design.n_explored)))
            calls += self._call(design.exploring(population, count)[: self.spare()])
        if not calls:
            return calls
        surprises = self._model.surprises(calls)[:_MOST_SURPRISES]
        self._budget.steps.note(f"Of {len(calls)} calls far from the others, {len(surprises)} surprised the surrogate.")
        return surprises

    def _gradients_at(self, position: Array) -> None:
        calls = self._call(position[: self.spare() // 2])
        self._add_gradients(calls.position[np.isfinite(calls.value)])

    def _add_gradients(self, position: Array) -> None:
        assert self._substitute.target.limit_gradient is not None
        if len(position := position[: self.spare()]):
            self._model.add_gradients(self._substitute.target.limit_gradient(position))

    def _teach(self, position: Array) -> None:
        self._unpaid += max(len(position) - self.spare(), 0)
        self._model.add(self._call(position[: self.spare()]))

    def _call(self, position: Array) -> Calls:
        if not len(position := position[: self.left()]):
            return Calls.none(position.shape[1])
        calls = self._model.evaluate(position)
        self._asked += len(position)
        self.has_seen_failure |= bool((calls.value <= 0).any())
        return calls

    def _filled(self, count: float) -> int:
        return filled(count, self._function.workers)
