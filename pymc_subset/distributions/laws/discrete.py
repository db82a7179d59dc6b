"""Laws on the whole numbers."""

from typing import Any

import numpy as np
from scipy import special

from pymc_subset.distributions.laws.base import Array, Domain, Law, is_repeated, log_phi, score_from_tails
from pymc_subset.distributions.laws.solve import solve_discrete
from pymc_subset.distributions.laws.transcendental import Beta, Gamma

_TABLE_CELLS = 2**20


class Counting(Law):
    discrete = True

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return 0.0, np.inf


class Bernoulli(Counting):
    domains = (Domain.PROBABILITY,)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return 0.0, 1.0

    def quantile(self, u: Array, *parameters: Array) -> Array:
        return (u > self.inner_score(u, *parameters)).astype(float)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return -special.ndtri(parameters[0])


class Poisson(Counting):
    domains = (Domain.NONNEGATIVE,)

    def quantile(self, u: Array, *parameters: Array) -> Array:
        (mu,) = parameters
        return solve_discrete(self, u, parameters, mu + np.sqrt(mu) * u + (u * u - 1) / 6)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return -Gamma().score(parameters[0], x + 1)


class Binomial(Counting):
    domains = (Domain.COUNT, Domain.PROBABILITY)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return 0.0, parameters[0]

    def quantile(self, u: Array, *parameters: Array) -> Array:
        n, p = parameters
        guess = n * p + np.sqrt(n * p * (1 - p)) * u + (1 - 2 * p) * (u * u - 1) / 6
        return solve_discrete(self, u, parameters, guess)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        n, p = parameters
        return -Beta().score(p, x + 1, n - x)


class NegativeBinomial(Counting):
    domains = (Domain.POSITIVE, Domain.PROBABILITY)
    requirement = "p must be positive"

    def consistent(self, *parameters: Array) -> Any:
        return parameters[1] > 0

    def quantile(self, u: Array, *parameters: Array) -> Array:
        n, p = parameters
        guess = (n * (1 - p) + np.sqrt(n * (1 - p)) * u + (2 - p) * (u * u - 1) / 6) / p
        return solve_discrete(self, u, parameters, guess)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        n, p = parameters
        return Beta().score(p, n, x + 1)


class Geometric(Counting):
    domains = (Domain.PROBABILITY,)
    requirement = "p must be positive"

    def consistent(self, *parameters: Array) -> Any:
        return parameters[0] > 0

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return 1.0, np.inf

    def quantile(self, u: Array, *parameters: Array) -> Array:
        return np.maximum(np.ceil(special.log_ndtr(-u) / np.log1p(-parameters[0])), 1)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return -special.ndtri_exp(x * np.log1p(-parameters[0]))


class DiscreteWeibull(Counting):
    domains = (Domain.PROBABILITY, Domain.POSITIVE)
    requirement = "q must be above 0 and below 1"

    def consistent(self, *parameters: Array) -> Any:
        return (parameters[0] > 0) & (parameters[0] < 1)

    def quantile(self, u: Array, *parameters: Array) -> Array:
        q, beta = parameters
        return np.maximum(np.ceil((special.log_ndtr(-u) / np.log(q)) ** (1 / beta)) - 1, 0)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        q, beta = parameters
        return -special.ndtri_exp((x + 1) ** beta * np.log(q))


class DiscreteUniform(Counting):
    domains = (Domain.INTEGER, Domain.INTEGER)
    requirement = "lower must not be above upper"

    def consistent(self, *parameters: Array) -> Any:
        return parameters[0] <= parameters[1]

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return parameters[0], parameters[1]

    def quantile(self, u: Array, *parameters: Array) -> Array:
        lower, upper = parameters
        share = special.ndtr(-np.abs(u)) * (upper - lower + 1)
        return np.where(u <= 0, lower + np.maximum(np.ceil(share) - 1, 0), upper - np.floor(share))

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        lower, upper = parameters
        count = upper - lower + 1
        return score_from_tails(np.log((x - lower + 1) / count), np.log((upper - x) / count))


class Tabulated(Counting):
    """A law on 0, 1, ... up to a finite end, summed term by term from each side."""

    def log_masses(self, k: Array, *parameters: Array) -> Array:
        """Return log probabilities up to a constant: a row for each element, a column for each k."""
        raise NotImplementedError

    def quantile(self, u: Array, *parameters: Array) -> Array:
        result = np.empty(u.shape)
        for rows, scores in self._tables(*parameters):
            if len(scores) == 1:
                result[rows] = np.searchsorted(scores[0], u[rows])
            else:
                result[rows] = (scores < u[rows, None]).sum(axis=-1)
        return result

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        result = np.empty(x.shape)
        for rows, scores in self._tables(*parameters):
            result[rows] = np.take_along_axis(scores, x[rows, None].astype(int), axis=-1)[:, 0]
        return result

    def _tables(self, *parameters: Array) -> Any:
        """Yield slices of the elements with their tables of scores, a few at a time to bound the memory."""
        k = np.arange(np.max(self.support(*parameters)[1]) + 1)
        if all(map(is_repeated, parameters)):
            yield slice(None), self._scores(k, *(each[:1] for each in parameters))
            return
        step = max(_TABLE_CELLS // len(k), 1)
        for start in range(0, len(parameters[0]), step):
            rows = slice(start, start + step)
            yield rows, self._scores(k, *(each[rows] for each in parameters))

    def _scores(self, k: Array, *parameters: Array) -> Array:
        log_masses = self.log_masses(k, *parameters)
        below = np.logaddexp.accumulate(log_masses, axis=-1)
        above = np.full(below.shape, -np.inf)
        above[:, :-1] = np.logaddexp.accumulate(log_masses[:, :0:-1], axis=-1)[:, ::-1]
        return score_from_tails(below - below[:, -1:], above - below[:, -1:])


class Categorical(Tabulated):
    domains = (Domain.WEIGHTS,)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return 0.0, parameters[0].shape[-1] - 1.0

    def log_masses(self, k: Array, *parameters: Array) -> Array:
        return np.log(parameters[0])

    def score_slope(self, index: int, x: Array, *parameters: Array) -> Array:
        score = self.score(x, *parameters)[:, None]
        is_below = np.arange(parameters[0].shape[-1]) <= x[:, None]
        return np.where(is_below, special.ndtr(-score), -special.ndtr(score)) * np.exp(-log_phi(score))


def _log_choose(n: Array, k: Array) -> Array:
    return np.where((k >= 0) & (k <= n), -np.log1p(n) - special.betaln(k + 1, n - k + 1), -np.inf)


class BetaBinomial(Tabulated):
    domains = (Domain.COUNT, Domain.POSITIVE, Domain.POSITIVE)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return 0.0, parameters[0]

    def log_masses(self, k: Array, *parameters: Array) -> Array:
        n, a, b = (each[:, None] for each in parameters)
        return _log_choose(n, k) + special.betaln(k + a, np.maximum(n - k, 0) + b)


class HyperGeometric(Tabulated):
    domains = (Domain.COUNT, Domain.COUNT, Domain.COUNT)
    requirement = "n must not be above N"

    def consistent(self, *parameters: Array) -> Any:
        good, bad, n = parameters
        return n <= good + bad

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return 0.0, np.minimum(parameters[0], parameters[2])

    def log_masses(self, k: Array, *parameters: Array) -> Array:
        good, bad, n = (each[:, None] for each in parameters)
        return _log_choose(good, k) + _log_choose(bad, n - k)
