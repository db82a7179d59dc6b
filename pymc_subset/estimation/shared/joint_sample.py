"""One importance sample for many events, from a mixture whose shares serve the least precise of them.

Draws are weighted by the blend of all that was drawn from (Veach and Guibas 1995), and the shares minimise the largest
relative variance (He and Owen 2014).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_subset.estimation.budget import Budget, OutOfBudget, OutOfTime
from pymc_subset.estimation.draws import Draws
from pymc_subset.estimation.estimate import Progress, Stages, as_part
from pymc_subset.estimation.importance.loop import draw_to_target, needed_draws
from pymc_subset.estimation.importance.sample import WEIGHTLESS
from pymc_subset.estimation.proposals.blend import Blend, Density, HalfSpaces, Wide
from pymc_subset.estimation.proposals.student import MOST_FITTED, OnSubspace, fit_student
from pymc_subset.estimation.shared.components import Components, Tangents, find_tangents
from pymc_subset.estimation.status import Status
from pymc_subset.estimation.variance import Probability, importance_probability
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.rows import BATCH_NUMBERS, LARGEST_EXPONENT, resample, truncated

# The pilot has this many draws for each density, and at least the second figure. It never counts in the answer.
_PILOT_EACH, _LEAST_DRAWS = 40, 1500
# This share of the draws is spread evenly over the densities, since a pilot can overlook what one is good for.
_EVEN_SHARE = 0.1
# A posterior's tail is often wider than its bulk, so this share of a half-space's draws is stretched along it.
_STRETCHED = 0.35
# A half-space serves for those whose design point is within this distance of its own, and no nearer to the origin.
_SERVES = 0.1
# Each draw is weighed under every density, so beyond this many, neighbouring half-spaces share one.
_MOST_DENSITIES = 300
# Events whose draws would take more numbers than this to weigh are measured in two groups.
_MOST_NUMBERS = 50_000_000
# A half-space with less than this share of the probability of each event that it belongs to is left out.
_NEGLIGIBLE = 1e-4
# An event gets a run of its own if it would add more draws than this, over the squared c.o.v. It is 20,000 at 5%.
_OWN_RUN = 50
_BALANCING_STEPS = 25
# A sample may grow to this many times the draws that the pilot predicts, or to those of a run of its own.
_MOST_GROWTH = 5


@dataclass(frozen=True)
class Events:
    """``failed`` evaluates the components at some points, and gives a row of Booleans for each, one for each event.

    ``members`` is ``(events, components)``, and an event ``is_series`` if any one of its members fails it.
    """

    components: Components
    failed: Callable[[Array], Array]
    members: Array
    is_series: Array

    def take(self, rows: Array) -> Events:
        return Events(self.components, lambda x: self.failed(x)[:, rows], self.members[rows], self.is_series[rows])


class JointEstimate(NamedTuple):
    """The probabilities of some of the events. Unless it ``is_whole``, the budget ran out and they are rough."""

    probabilities: dict[int, Probability]
    is_whole: bool = True


def measure_together(events: Events, cov: float, budget: Budget, rng: np.random.Generator) -> Stages[JointEstimate]:
    """Events that do not reach ``cov`` with weights that can be trusted are left out."""
    yield Progress(0.0, "finding the design points")
    tangents = find_tangents(events.components, rng)
    settled = np.flatnonzero(~(events.members & tangents.unsettled).any(axis=1))
    waiting, probabilities = [settled], dict[int, Probability]()
    while waiting:
        group = waiting.pop()
        try:
            found = yield from _measure_group(events.take(group), tangents, cov, budget, rng)
        except _TooMany:
            waiting += np.array_split(group, 2)
            continue
        probabilities |= {int(group[at]): each for at, each in found.probabilities.items()}
        if not found.is_whole:
            return JointEstimate(probabilities, is_whole=False)
    return JointEstimate(probabilities)


class _TooMany(Exception):
    """The events share too little for one sample to fit in memory."""


def _measure_group(
    events: Events, tangents: Tangents, cov: float, budget: Budget, rng: np.random.Generator
) -> Stages[JointEstimate]:
    densities, least = _half_spaces(tangents, events.members)
    if not densities:
        return JointEstimate({})
    dim, informed = events.components.density.dim, events.components.density.non_normal_columns
    if len(informed):
        scales = np.ones(dim)
        scales[informed] += 1 / math.sqrt(len(informed))
        densities = [Blend([(1 - _STRETCHED, each), (_STRETCHED, _Stretched(each, scales))]) for each in densities]
    densities += [Wide(1.0), Wide.reaching(-float(special.ndtri(min(least, 0.5))), dim)]

    yield Progress(0.2, "fitting the importance density")
    pilot = _JointSample(events, densities, least, rng)
    pilot.draw(np.full(len(densities), max(_PILOT_EACH, _LEAST_DRAWS // len(densities))), keep=True)
    if len(informed) and dim <= MOST_FITTED and (pilot.wanted & events.is_series).any():
        # A posterior's tail is not where a normal one would be.
        pilot = pilot.with_fit(pilot.wanted & events.is_series)
    needed = pilot.balance(cov)
    if not pilot.wanted.any():
        return JointEstimate({})
    if needed * len(pilot.densities) > _MOST_NUMBERS and len(pilot.wanted) > 1:
        raise _TooMany
    sample, most = pilot.emptied(), max(_MOST_GROWTH * needed, _OWN_RUN / cov**2)
    try:
        obstacle = yield from as_part(
            draw_to_target(sample, cov, budget, min(needed, _MOST_GROWTH * pilot.count), _LEAST_DRAWS, most), 0.3, 1.0
        )
    except (OutOfBudget, OutOfTime):
        obstacle = Status.MAX_EVALS
    if obstacle is Status.MAX_EVALS:
        return JointEstimate((sample if sample.count > pilot.count else pilot).probabilities(), is_whole=False)
    return JointEstimate(sample.trusted(cov))


def _half_spaces(tangents: Tangents, members: Array) -> tuple[list[Density], float]:
    """Those that matter to some event, and the least of the events' probabilities, roughly."""
    mass = members[:, tangents.owner] * special.ndtr(-tangents.depth)
    total = mass.sum(axis=1, keepdims=True)
    kept = np.flatnonzero((mass > _NEGLIGIBLE * total).any(axis=0))
    # Where failure is likely, the safe side is the one that needs draws.
    normal, depth = tangents.normal[kept] * np.copysign(1, tangents.depth[kept, None]), np.abs(tangents.depth[kept])
    points, is_needed = normal * depth[:, None], np.zeros(len(kept), bool)
    for at in np.argsort(depth):
        is_needed[at] = not (np.linalg.norm(points[is_needed] - points[at], axis=1) < _SERVES).any()
    needed = np.flatnonzero(is_needed)
    groups = np.array_split(needed, min(len(needed), _MOST_DENSITIES)) if len(needed) else []
    planes: list[Density] = [HalfSpaces(normal[rows], depth[rows]) for rows in groups]
    return planes, float(total[total > 0].min(initial=1.0))


@dataclass(frozen=True)
class _Stretched:
    """A density whose draws are multiplied by ``scales``."""

    density: Density
    scales: Array

    def log_ratio(self, position: Array) -> Array:
        squares = np.square(position) @ (1 - self.scales**-2)
        return np.asarray(self.density.log_ratio(position / self.scales) + squares / 2 - np.log(self.scales).sum())

    def transform(self, noise: Array, rng: np.random.Generator) -> Array:
        return np.asarray(self.scales * self.density.transform(noise, rng))


class _JointSample:
    """Draws from several densities, whose ``value`` has a row of Booleans that tell which events fail.

    Attributes
    ----------
    ratios
        Row i is each density over the target's, at draw i. Draws of no weight are not kept.
    shares, wanted
        The densities' shares of the draws, and the events that those are chosen for.
    """

    def __init__(self, events: Events, densities: Sequence[Density], least: float, rng: np.random.Generator) -> None:
        self.events, self.densities, self.least, self.rng = events, list(densities), least, rng
        self.counts, self.shares = np.zeros(len(densities), int), np.full(len(densities), 1 / len(densities))
        self.wanted, self.ratios = np.ones(len(events.members), bool), np.empty((0, len(densities)))
        self.draws = Draws.independent(np.empty((0, 0)), np.empty((0, len(events.members)), bool))
        self._source = np.empty(0, int)

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    def emptied(self) -> _JointSample:
        """A sample with the same plan, and no draws."""
        sample = _JointSample(self.events, self.densities, self.least, self.rng)
        sample.shares, sample.wanted = self.shares, self.wanted
        return sample

    def extend(self, count: int) -> None:
        """A density without a draw would leave its region out of the estimate, so each gets one first."""
        unused = (self.counts == 0).astype(int)
        lacking, count = np.maximum(self.shares * (self.count + count) - self.counts, 0), max(count - unused.sum(), 0)
        self.draw(unused + np.bincount(resample(lacking, count, self.rng), minlength=len(lacking)))

    def draw(self, counts: Array, keep: bool = False) -> None:
        """Add so many draws of each density, or none if the budget runs out. ``keep`` also keeps their positions."""
        target, rng = self.events.components.density, self.rng
        total, sources = self.counts + counts, np.repeat(np.arange(len(counts)), counts)
        kept = [] if not self.count else [(self.draws.position, self.draws.value, self.ratios, self._source)]
        for batch in np.array_split(sources, math.ceil(len(sources) * target.dim / BATCH_NUMBERS)):
            parts = zip(self.densities, np.bincount(batch, minlength=len(counts)), strict=True)
            position = np.vstack([each.transform(rng.standard_normal((n, target.dim)), rng) for each, n in parts if n])
            own = np.column_stack([each.log_ratio(position) for each in self.densities])
            ratios = np.exp(np.minimum(own - target.log_ratio(position)[:, None], LARGEST_EXPONENT))
            rows = ratios @ total * WEIGHTLESS * self.least < total.sum()
            position = position[rows]
            kept.append((position[:, : target.dim * keep], self.events.failed(position), ratios[rows], batch[rows]))
        position, failed, self.ratios, self._source = map(np.concatenate, zip(*kept, strict=True))
        self.draws, self.counts = Draws.independent(position, failed, 1 / (self.ratios @ total)), total
        self.wanted = self.wanted & failed.any(axis=0)

    def with_fit(self, events: Array) -> _JointSample:
        """A new pilot, with one more density: a mixture fitted to these events' failures, each event counting alike."""
        draws = self.draws[self.draws.value[:, events].any(axis=1)]
        parts = draws.weight[:, None] * draws.value[:, events]
        fitted = fit_student(draws.position, truncated((parts / parts.sum(axis=0)).sum(axis=1)), 1.0, self.rng)
        densities = [*self.densities, OnSubspace(fitted, np.eye(draws.position.shape[1]))]
        pilot = _JointSample(self.events, densities, self.least, self.rng)
        pilot.draw(np.r_[self.counts // 2, self.count // 2])
        return pilot

    def probabilities(self) -> dict[int, Probability]:
        weight, found = self.draws.weight, {}
        for index in np.flatnonzero(self.wanted).tolist():
            failed = self.draws.value[:, index]
            # Where failure is likely, the safe draws tell more.
            is_likely = weight @ failed > 0.5 and not failed.all()
            rows = failed != is_likely
            total = float(weight[rows].sum())
            parts = weight[rows] / total
            # Each density's number of draws is fixed, so only the scatter among its own draws counts.
            fixed = np.bincount(self._source[rows], parts, len(self.counts)) ** 2 / (self.counts + 1)
            error = total * math.sqrt(max(parts @ parts - fixed.sum(), 1 / self.count**2))
            value = max(1 - total, 0.5) if is_likely else min(total, 1.0)
            if value >= 0.5:  # The densities aim at failures, so a safe region may have had no draw at all.
                error = math.hypot(error, weight.max())
            found[index] = Probability(value, error / value, importance_probability(parts, self.count).dof)
        return found

    def trusted(self, cov: float) -> dict[int, Probability]:
        return {at: each for at, each in self.probabilities().items() if self._needed(at, each, cov) <= self.count}

    def _needed(self, event: int, found: Probability, cov: float) -> float:
        return needed_draws(found, self.draws.weight[self.draws.value[:, event]], self.count, cov)

    def draws_needed(self, cov: float) -> float:
        if len(self.trusted(cov)) == self.wanted.sum():
            return self.count
        # The new shares will serve the next draws better than the old ones have.
        needed = self.balance(cov)
        return self.count if len(self.trusted(cov)) == self.wanted.sum() else max(needed, 1.05 * self.count)

    def balance(self, cov: float) -> float:
        """Set the best shares, and leave out events that would cost less alone. Returns the draws that it all takes."""
        size = len(self.densities)
        while self.wanted.any():
            rows = self.draws.value[:, self.wanted].any(axis=1)
            weight, ratios = self.draws.weight[rows], self.ratios[rows]
            parts = weight[:, None] * self.draws.value[rows][:, self.wanted]
            moments = parts / parts.sum(axis=0) / parts.sum(axis=0)
            # The part of each second moment that is variance is taken to stay as it is.
            moments *= np.array([each.cov for each in self.probabilities().values()]) ** 2 / (weight @ moments)
            shares, price = np.full(size, 1 / size), np.ones(moments.shape[1])
            for _ in range(_BALANCING_STEPS):
                self.shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / size
                mixed = 1 / (ratios @ self.shares)
                variance = mixed @ moments
                price *= np.sqrt(variance / variance.max())
                price /= price.sum()
                shares = shares * np.sqrt((moments @ price * mixed * mixed) @ ratios) + 1e-12
                shares /= shares.sum()
            # At the optimum, an event's price is its share of the cost.
            if price.max() * variance.max() <= _OWN_RUN:
                return float(variance.max()) / cov**2
            self.wanted = self.wanted & (np.arange(len(self.wanted)) != np.flatnonzero(self.wanted)[price.argmax()])
        return 0.0
