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
from pymc_subset.estimation.estimate import Progress, Stages
from pymc_subset.estimation.importance.pareto import is_heavy_tailed
from pymc_subset.estimation.proposals.blend import Blend, Density, HalfSpaces, Wide
from pymc_subset.estimation.proposals.student import MOST_FITTED, OnSubspace, fit_student
from pymc_subset.estimation.shared.components import Components, Tangents, find_tangents
from pymc_subset.estimation.variance import Probability
from pymc_subset.kernels.target import Array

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
# With fewer degrees of freedom, three or four weights make up the variance.
_LEAST_DOF = 6.0
_ROUNDS, _BALANCING_STEPS = 14, 25
# A round multiplies the draws by a factor between these.
_LEAST_GROWTH, _MOST_GROWTH = 1.12, 4
# A round aims this much beyond the draws that seem needed, and a batch holds at most this many numbers.
_SURPLUS, _BATCH_NUMBERS = 1.15, 2_000_000
# Draws whose weight is under this share of the rarest event's probability are not evaluated.
_WEIGHTLESS = 1e-7
_LARGEST_EXPONENT = 600


@dataclass(frozen=True)
class Events:
    """``failed`` turns rows of the components' margins into rows of Booleans, one for each event.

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
    dim, informed, wanted = events.components.dim, events.components.informed, np.ones(len(events.members), bool)
    if len(informed):
        scales = np.ones(dim)
        scales[informed] += 1 / math.sqrt(len(informed))
        densities = [Blend([(1 - _STRETCHED, each), (_STRETCHED, _Stretched(each, scales))]) for each in densities]
    beta = -float(special.ndtri(min(least, 0.5)))
    densities += [Wide(1.0), Wide(math.sqrt(1 + beta**2 / max(dim, 2)))]

    yield Progress(0.2, "fitting the importance density")
    pilot = _JointSample(events, densities, least, rng)
    pilot.extend(np.full(len(densities), max(_PILOT_EACH, _LEAST_DRAWS // len(densities))), keep=True)
    wanted &= pilot.failed.any(axis=0)
    if len(informed) and dim <= MOST_FITTED and (wanted & events.is_series).any():
        # A posterior's tail is not where a normal one would be.
        pilot = pilot.with_fit(wanted & events.is_series)
        densities = pilot.densities

    sample, guide = _JointSample(events, densities, least, rng), pilot
    for _ in range(_ROUNDS):
        shares, needed, wanted = _balanced(guide, np.asarray(wanted & guide.failed.any(axis=0)), cov)
        if not wanted.any():
            return JointEstimate({})
        if not sample.count and needed * len(densities) > _MOST_NUMBERS and len(wanted) > 1:
            raise _TooMany
        yield Progress(0.3 + 0.7 * min(sample.count / max(needed, 1), 1), "measuring")
        # The shares' fit to these very draws flatters them, and a few draws say little of how many are needed.
        needed = np.clip(needed * _SURPLUS, _LEAST_GROWTH * sample.count, _MOST_GROWTH * guide.count)
        needed = max(needed, _LEAST_DRAWS, sample.count + len(densities))
        lacking = np.maximum(shares * needed - sample.counts, 0)
        more = min(needed - sample.count, budget.left() - len(densities))
        try:
            if more < len(densities):
                raise OutOfBudget
            sample.extend(np.ceil(lacking * more / lacking.sum()).astype(int))
        except (OutOfBudget, OutOfTime):
            return JointEstimate(guide.probabilities(wanted), is_whole=False)
        guide, wanted = sample, wanted & sample.failed.any(axis=0)
        if len(good := sample.trusted(wanted, cov)) == wanted.sum():
            break
    return JointEstimate(good)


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
    """Row i of ``ratios`` is each density over the target's, at draw i. Draws of no weight are not kept."""

    def __init__(self, events: Events, densities: Sequence[Density], least: float, rng: np.random.Generator) -> None:
        self.events, self.densities, self.least, self.rng = events, list(densities), least, rng
        self.counts = np.zeros(len(densities), int)
        self.ratios, self.failed = np.empty((0, len(densities))), np.empty((0, len(events.members)), bool)
        self.position, self.source = np.empty((0, events.components.dim)), np.empty(0, int)

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def weight(self) -> Array:
        return np.asarray(1 / (self.ratios @ self.counts))

    def extend(self, counts: Array, keep: bool = False) -> None:
        """Add all of these draws, or none if the budget runs out. ``keep`` also keeps their positions."""
        components, rng = self.events.components, self.rng
        total, sources = self.counts + counts, np.repeat(np.arange(len(counts)), counts)
        kept = [(self.failed, self.ratios, self.source, self.position)]
        for batch in np.array_split(sources, math.ceil(len(sources) * components.dim / _BATCH_NUMBERS)):
            parts = zip(self.densities, np.bincount(batch, minlength=len(counts)), strict=True)
            position = np.vstack(
                [each.transform(rng.standard_normal((count, components.dim)), rng) for each, count in parts if count]
            )
            ratios = self._ratios(position)
            rows = ratios @ total * _WEIGHTLESS * self.least < total.sum()
            failed = self.events.failed(components.margins(position[rows], False))
            kept.append((failed, ratios[rows], batch[rows], position[rows & keep]))
        self.failed, self.ratios, self.source, self.position = map(np.concatenate, zip(*kept, strict=True))
        self.counts = total

    def with_fit(self, events: Array) -> _JointSample:
        """A new pilot, with one more density: a mixture fitted to these events' failures, each event counting alike."""
        parts = self.weight[:, None] * self.failed[:, events]
        weight = (parts / parts.sum(axis=0)).sum(axis=1)
        rows = np.flatnonzero(weight)
        # A few heavy draws must not be all that the fit sees.
        weight = np.minimum(weight[rows] / weight.sum(), 1 / math.sqrt(len(rows)))
        fitted = OnSubspace(fit_student(self.position[rows], weight, 1.0, self.rng), np.eye(self.position.shape[1]))
        pilot = _JointSample(self.events, [*self.densities, fitted], self.least, self.rng)
        pilot.extend(np.r_[self.counts // 2, self.count // 2])
        return pilot

    def probabilities(self, events: Array) -> dict[int, Probability]:
        weight, found = self.weight, {}
        for index in np.flatnonzero(events).tolist():
            # Where failure is likely, the safe draws tell more.
            is_likely = weight @ self.failed[:, index] > 0.5 and not self.failed[:, index].all()
            rows = self.failed[:, index] != is_likely
            total = float(weight[rows].sum())
            squares = np.square(parts := weight[rows] / total)
            # Each density's number of draws is fixed, so only the scatter among its own draws counts.
            fixed = np.bincount(self.source[rows], parts, len(self.counts)) ** 2 / (self.counts + 1)
            error = total * math.sqrt(max(squares.sum() - fixed.sum(), 1 / self.count**2))
            value = max(1 - total, 0.5) if is_likely else min(total, 1.0)
            if value >= 0.5:  # The densities aim at failures, so a safe region may have had no draw at all.
                error = math.hypot(error, weight.max())
            found[index] = Probability(value, error / value, 2 * float(squares.sum() ** 2 / (squares @ squares)))
        return found

    def trusted(self, events: Array, cov: float) -> dict[int, Probability]:
        weight = self.weight
        return {
            index: each
            for index, each in self.probabilities(events).items()
            if each.cov <= cov
            and (each.dof >= _LEAST_DOF or each.cov <= cov / 2)
            and not is_heavy_tailed(weight[self.failed[:, index]], cov / 2)
        }

    def _ratios(self, position: Array) -> Array:
        own = np.column_stack([each.log_ratio(position) for each in self.densities])
        return np.asarray(
            np.exp(np.minimum(own - self.events.components.log_ratio(position)[:, None], _LARGEST_EXPONENT))
        )


def _balanced(sample: _JointSample, wanted: Array, cov: float) -> tuple[Array, float, Array]:
    """The best shares, the draws that they take, and the events that are worth their part of those."""
    wanted, size = wanted.copy(), len(sample.densities)
    while wanted.any():
        rows = sample.failed[:, wanted].any(axis=1)
        parts, ratios = sample.weight[rows, None] * sample.failed[rows][:, wanted], sample.ratios[rows]
        moments = parts / parts.sum(axis=0) / parts.sum(axis=0)
        # The part of each second moment that is variance is taken to stay as it is.
        covs = np.array([each.cov for each in sample.probabilities(wanted).values()])
        moments *= covs**2 / (sample.weight[rows] @ moments)
        shares, price = np.full(size, 1 / size), np.ones(moments.shape[1])
        for _ in range(_BALANCING_STEPS):
            mixed = 1 / (ratios @ ((1 - _EVEN_SHARE) * shares + _EVEN_SHARE / size))
            variance = mixed @ moments
            price *= np.sqrt(variance / variance.max())
            price /= price.sum()
            shares = shares * np.sqrt((moments @ price * mixed * mixed) @ ratios) + 1e-12
            shares /= shares.sum()
        # At the optimum, an event's price is its share of the cost.
        if price.max() * variance.max() <= _OWN_RUN:
            return (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / size, float(variance.max()) / cov**2, wanted
        wanted[np.flatnonzero(wanted)[price.argmax()]] = False
    return np.zeros(size), 0.0, wanted
