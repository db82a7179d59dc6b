"""Laws made from other laws. Each takes its own parameters first, then those of its parts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from pymc_subset.distributions.laws.base import Array, Domain, Law, log1mexp, once, score_from_tails, take
from pymc_subset.distributions.laws.solve import solve_continuous, solve_discrete


@dataclass(frozen=True)
class Point(Law):
    """All the probability at one value."""

    whole: bool
    domains = (Domain.REAL,)
    has_atoms = True

    @property
    def discrete(self) -> bool:
        return self.whole

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return parameters[0], parameters[0]

    def atoms(self, *parameters: Array) -> list[Array]:
        return [parameters[0]]

    def quantile(self, u: Array, *parameters: Array) -> Array:
        return parameters[0].copy()

    def score(self, x: Array, *parameters: Array) -> Array:
        return np.where(x < parameters[0], -np.inf, np.inf)

    def log_density(self, x: Array, *parameters: Array) -> Array:
        return np.full(x.shape, -np.inf)


@dataclass(frozen=True)
class Scaled(Law):
    """location + scale * base."""

    base: Law

    @property
    def domains(self) -> tuple[Domain, ...]:
        return (Domain.REAL, Domain.POSITIVE, *self.base.domains)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        location, scale, *rest = parameters
        low, high = self.base.support(*rest)
        return location + scale * low, location + scale * high

    def quantile(self, u: Array, *parameters: Array) -> Array:
        location, scale, *rest = parameters
        return location + scale * self.base.quantile(u, *rest)

    def score(self, x: Array, *parameters: Array) -> Array:
        location, scale, *rest = parameters
        return self.base.score((x - location) / scale, *rest)

    def log_density(self, x: Array, *parameters: Array) -> Array:
        location, scale, *rest = parameters
        return self.base.log_density((x - location) / scale, *rest) - np.log(scale)


def log_between(low: Array, high: Array) -> Array:
    """Return log(Phi(high) - Phi(low)), from the tail in which the two do not cancel."""
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    top = special.log_ndtr(high)
    return np.where(low < high, top + log1mexp(special.log_ndtr(low) - top), -np.inf)


@dataclass(frozen=True)
class Truncated(Law):
    """The base law, given that lower <= x <= upper."""

    base: Law

    @property
    def domains(self) -> tuple[Domain, ...]:
        return (Domain.BOUND, Domain.BOUND, *self.base.domains)

    @property
    def discrete(self) -> bool:
        return self.base.discrete

    @property
    def has_atoms(self) -> bool:
        return self.base.has_atoms

    @property
    def requirement(self) -> str:
        own = "the distribution must have some probability, above 1e-300, between lower and upper"
        return own if self.base.requirement == Law().requirement else f"{self.base.requirement}, and {own}"

    def consistent(self, *parameters: Array) -> Any:
        valid = np.array(np.broadcast_to(self.base.consistent(*parameters[2:]), parameters[0].shape))
        if valid.any():
            valid[valid] = self._ends(*take(parameters, valid))[2] > -np.inf
        return valid

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        lower, upper, *rest = parameters
        if self.discrete:
            lower, upper = np.ceil(lower), np.floor(upper)
        low, high = self.base.support(*rest)
        return np.maximum(lower, low), np.minimum(upper, high)

    def atoms(self, *parameters: Array) -> list[Array]:
        return self.base.atoms(*parameters[2:])

    def quantile(self, u: Array, *parameters: Array) -> Array:
        lower, upper, *rest = parameters
        low, high, log_mass = once(self._ends, *parameters)
        from_lower, from_upper = special.log_ndtr(u) + log_mass, special.log_ndtr(-u) + log_mass
        score = score_from_tails(
            np.logaddexp(special.log_ndtr(low), from_lower), np.logaddexp(special.log_ndtr(-high), from_upper)
        )
        x = self.base.quantile(score, *rest)
        deep = np.abs(score) > 37
        if deep.any():
            # Not every base law works where probabilities underflow; clipping would hide that.
            reached = self.base.score(x[deep], *take(rest, deep))
            sound = np.isfinite(reached) if self.discrete else np.abs(reached - score[deep]) < 1e-6
            x[deep] = np.where(sound | (np.abs(u[deep]) > 30), x[deep], np.nan)
        if not self.discrete and not self.has_atoms:
            log_share = np.where(u < 0, from_lower, from_upper)
            close = log_share < special.log_ndtr(-np.abs(np.where(u < 0, low, high))) + np.log(1e-4)
            if close.any():
                bound, side = np.where(u < 0, lower, upper), np.where(u < 0, 1.0, -1.0)
                x[close] = self._next_to_bound(*take((x, bound, side, log_share, *rest), close))
        return np.clip(x, *self.support(*parameters))

    def score(self, x: Array, *parameters: Array) -> Array:
        low, high, log_mass = once(self._ends, *parameters)
        score = np.clip(self.base.score(x, *parameters[2:]), low, high)
        return score_from_tails(log_between(low, score) - log_mass, log_between(score, high) - log_mass)

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return self.base.log_density(x, *parameters[2:]) - once(self._ends, *parameters)[2]

    def _ends(self, *parameters: Array) -> tuple[Array, Array, Array]:
        """Return the base law's scores at the bounds, and its log probability between them."""
        lower, upper, *rest = parameters
        if self.discrete or self.has_atoms:
            lower = np.nextafter(lower, -np.inf)
        low, high = self.base.score(lower, *rest), self.base.score(upper, *rest)
        return low, high, log_between(low, high)

    def _next_to_bound(self, x: Array, bound: Array, side: Array, log_share: Array, *rest: Array) -> Array:
        """Find the distance from a bound as probability over mean density.

        A probability far smaller than the one cut off is lost when the two are added, and with it all
        digits of a value next to a bound at zero.
        """
        distance = first = np.exp(log_share - self.base.log_density(bound, *rest))
        for _ in range(2):
            gauss_points = (bound + side * distance * (0.5 + each / np.sqrt(12)) for each in (-1, 1))
            log_sum = np.logaddexp(*(self.base.log_density(point, *rest) for point in gauss_points))
            distance = 2 * np.exp(log_share - log_sum)
        return np.where(np.abs(distance - first) < 1e-3 * first, bound + side * distance, x)


@dataclass(frozen=True)
class Mixture(Law):
    """A mixture by its true quantile, so that a chain reaches a rare component by moving continuously."""

    components: tuple[Law, ...]

    @property
    def domains(self) -> tuple[Domain, ...]:
        return (Domain.WEIGHTS, *(domain for law in self.components for domain in law.domains))

    @property
    def discrete(self) -> bool:
        return all(law.discrete for law in self.components)

    @property
    def has_atoms(self) -> bool:
        return any(law.has_atoms for law in self.components)

    @property
    def requirement(self) -> str:
        own = dict.fromkeys(law.requirement for law in self.components if law.requirement != Law().requirement)
        return ", and ".join(own) or Law().requirement

    def consistent(self, *parameters: Array) -> Any:
        return reduce(np.logical_and, (law.consistent(*own) for _, law, own in self._parts(parameters)))

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        lows, highs = zip(*(law.support(*own) for _, law, own in self._parts(parameters)), strict=True)
        return reduce(np.minimum, lows), reduce(np.maximum, highs)

    def atoms(self, *parameters: Array) -> list[Array]:
        return [atom for _, law, own in self._parts(parameters) for atom in law.atoms(*own)]

    def quantile(self, u: Array, *parameters: Array) -> Array:
        guess = self._guess(u, parameters)
        if self.discrete:
            return solve_discrete(self, u, parameters, guess)
        x = np.full(u.shape, np.nan)
        for atom in self.atoms(*parameters):
            before = self.score(np.nextafter(atom, -np.inf), *parameters)
            x = np.where((before < u) & (u <= self.score(atom, *parameters)), atom, x)
        left = np.isnan(x)
        if left.any():
            u, rest = u[left], take(parameters, left)
            each = np.array([law.quantile(u, *own) for _, law, own in self._parts(rest)])
            x[left] = solve_continuous(self, u, rest, guess[left], (each.min(axis=0), each.max(axis=0)))
        return x

    def score(self, x: Array, *parameters: Array) -> Array:
        below = above = np.full(x.shape, -np.inf)
        for log_weight, law, own in self._parts(parameters):
            score = law.score(x, *own)
            below = np.logaddexp(below, log_weight + special.log_ndtr(score))
            above = np.logaddexp(above, log_weight + special.log_ndtr(-score))
        return score_from_tails(below, above)

    def log_density(self, x: Array, *parameters: Array) -> Array:
        terms = (log_weight + law.log_density(x, *own) for log_weight, law, own in self._parts(parameters))
        return reduce(np.logaddexp, terms)

    def _guess(self, u: Array, parameters: Sequence[Array]) -> Array:
        """Return the outermost point at which one component alone fills the tail."""
        side = np.where(u < 0, 1.0, -1.0)
        log_tail = special.log_ndtr(side * u)
        guess = np.full(u.shape, np.inf)
        for log_weight, law, own in self._parts(parameters):
            score = np.fmin(special.ndtri_exp(log_tail - log_weight), 3.0)
            candidate = side * law.quantile(side * score, *own)
            guess = np.where(log_tail < log_weight, np.fmin(guess, candidate), guess)
        return side * np.where(np.isfinite(guess), guess, 0.0)

    def _parts(self, parameters: Sequence[Array]) -> Iterator[tuple[Array, Law, Sequence[Array]]]:
        log_weights = once(lambda w: np.log(w / w.sum(axis=-1, keepdims=True)), parameters[0])
        start = 1
        for index, law in enumerate(self.components):
            stop = start + len(law.domains)
            yield log_weights[:, index], law, parameters[start:stop]
            start = stop
