"""Laws of functions of a variable, and of the extreme of several. Each takes its own parameters first."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymc_subset.distributions.laws.base import Array, Domain, Law
from pymc_subset.distributions.laws.composite import Scaled

# Below this log probability, p and -log(1 - p) are the same floating-point number.
_LOG_TINY = -40.0


@dataclass(frozen=True)
class Derived(Law):
    """A law with the parameters `own`, followed by those of its base."""

    base: Law

    @property
    def own(self) -> tuple[Domain, ...]:
        return ()

    @property
    def domains(self) -> tuple[Domain, ...]:
        return (*self.own, *self.base.domains)

    @property
    def discrete(self) -> bool:
        return self.base.discrete

    @property
    def has_atoms(self) -> bool:
        return self.base.has_atoms

    @property
    def requirement(self) -> str:
        return self.base.requirement

    def consistent(self, *parameters: Array) -> Any:
        return self.base.consistent(*parameters[len(self.own) :])


@dataclass(frozen=True)
class Extreme(Derived):
    """The largest (`side` 1) or smallest (-1) of n independent values, for any positive n."""

    side: int
    own = (Domain.POSITIVE,)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return self.base.support(*parameters[1:])

    def atoms(self, *parameters: Array) -> list[Array]:
        return self.base.atoms(*parameters[1:])

    def quantile(self, u: Array, *parameters: Array) -> Array:
        n, *rest = parameters
        return self.base.quantile(self.side * _power(self.side * u, -np.log(n)), *rest)

    def score(self, x: Array, *parameters: Array) -> Array:
        n, *rest = parameters
        return self.side * _power(self.side * self.base.score(x, *rest), np.log(n))

    def log_density(self, x: Array, *parameters: Array) -> Array:
        n, *rest = parameters
        density = self.base.log_density(x, *rest)
        others = np.where(n == 1, 0.0, (n - 1) * special.log_ndtr(self.side * self.base.score(x, *rest)))
        return np.where(np.isneginf(density) | np.isinf(others), -np.inf, np.log(n) + others + density)


def _power(u: Array, log_exponent: Array) -> Array:
    """Return the normal score of a power of Phi(u), by way of log(-log Phi), which neither tail rounds away."""
    log_above = special.log_ndtr(-u)
    level = np.where(log_above < _LOG_TINY, log_above, np.log(-special.log_ndtr(u))) + log_exponent
    return np.where(level < _LOG_TINY, -special.ndtri_exp(level), special.ndtri_exp(-np.exp(level)))


@dataclass(frozen=True)
class Affine(Derived):
    """location + factor * base, for a base without atoms. Unlike a scale, the factor may be negative."""

    own = (Domain.REAL, Domain.REAL)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        ends = Scaled(self.base).support(*parameters)
        return np.minimum(*ends), np.maximum(*ends)

    def quantile(self, u: Array, *parameters: Array) -> Array:
        return Scaled(self.base).quantile(np.sign(parameters[1]) * u, *parameters)

    def score(self, x: Array, *parameters: Array) -> Array:
        score = Scaled(self.base).score(x, *parameters)
        return np.where(parameters[1] < 0, -score, score)

    def log_density(self, x: Array, *parameters: Array) -> Array:
        location, factor, *rest = parameters
        return self.base.log_density((x - location) / factor, *rest) - np.log(np.abs(factor))


@dataclass(frozen=True)
class _Rising:
    """A rising function from ``start`` on, with its inverse and the log of the inverse's slope."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]
    start: float = -np.inf


RISING = {
    "exp": _Rising(np.exp, np.log, lambda y: -np.log(y)),
    "expm1": _Rising(np.expm1, np.log1p, lambda y: -np.log1p(y)),
    "sigmoid": _Rising(special.expit, special.logit, lambda y: -np.log(y) - np.log1p(-y)),
    "log": _Rising(np.log, np.exp, lambda y: y, 0.0),
    "log1p": _Rising(np.log1p, np.expm1, lambda y: y, -1.0),
}
"""By their names in PyTensor."""


@dataclass(frozen=True)
class Transformed(Derived):
    """One of the `RISING` functions of a base without atoms."""

    function: str

    @property
    def requirement(self) -> str:
        return "a logarithm, power or reciprocal must be of a positive variable"

    def consistent(self, *parameters: Array) -> Any:
        return self.base.consistent(*parameters) & (self.base.support(*parameters)[0] >= RISING[self.function].start)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        low, high = map(RISING[self.function].forward, self.base.support(*parameters))
        return low, high

    def quantile(self, u: Array, *parameters: Array) -> Array:
        return RISING[self.function].forward(self.base.quantile(u, *parameters))

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return self.base.score(RISING[self.function].inverse(x), *parameters)

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        function = RISING[self.function]
        density = self.base.log_density(function.inverse(x), *parameters)
        return np.where(np.isneginf(density), density, density + function.log_slope(x))


@dataclass(frozen=True)
class Clipped(Derived):
    """The base law, with what lies beyond lower or upper moved onto that bound."""

    own = (Domain.BOUND, Domain.BOUND)
    has_atoms = True

    @property
    def requirement(self) -> str:
        return f"lower must not be above upper, and {self.base.requirement}"

    def consistent(self, *parameters: Array) -> Any:
        return (parameters[0] <= parameters[1]) & super().consistent(*parameters)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        low, high = (np.clip(end, *parameters[:2]) for end in self.base.support(*parameters[2:]))
        return low, high

    def atoms(self, *parameters: Array) -> list[Array]:
        return [*parameters[:2], *self.base.atoms(*parameters[2:])]

    def quantile(self, u: Array, *parameters: Array) -> Array:
        return np.clip(self.base.quantile(u, *parameters[2:]), *parameters[:2])

    def score(self, x: Array, *parameters: Array) -> Array:
        lower, upper, *rest = parameters
        return np.where(x < lower, -np.inf, np.where(x >= upper, np.inf, self.base.score(x, *rest)))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return self.base.log_density(x, *parameters[2:])
