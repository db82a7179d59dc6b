"""Quantiles by search, for laws that only know their distribution function."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_subset.distributions.laws.base import Array, Law, log_phi, take

_LARGEST = np.finfo(float).max
_LARGEST_WHOLE = 2.0**53


def solve_continuous(
    law: Law, u: Array, parameters: Sequence[Array], guess: Array, bracket: tuple[Any, Any] | None = None
) -> Array:
    """Solve score(x) = u by Newton's method inside a shrinking bracket; NaN where that fails."""
    low, high = bracket or law.support(*parameters)
    low, high = np.broadcast_to(low, u.shape), np.broadcast_to(high, u.shape)
    x = np.clip(np.nan_to_num(guess, nan=1.0), low, high)
    result = np.full(u.shape, np.nan)
    pending = np.arange(len(u))
    last_error = np.full(u.shape, np.inf)
    for iteration in range(300):
        score = law.score(x, *parameters)
        error = u - score
        low, high = np.where(error > 0, x, low), np.where(error > 0, high, x)
        step = error * np.exp(log_phi(score) - law.log_density(x, *parameters))
        # A positive variable's tails are nearer to straight lines in log x.
        newton = np.where(low >= 0, x * np.exp(step / x), x + step)
        error = np.abs(error)
        inside = (newton >= low) & (newton <= high)
        converged = (error < 1e-9) | ((newton == x) & (error < 1e-3))
        closed = np.nextafter(low, np.inf) >= high
        failed = np.isnan(error)
        done = converged | closed | failed
        answer = np.where(converged, np.where(inside, newton, x), np.where(failed, np.nan, high))
        result[pending[done]] = answer[done]
        if done.all():
            break
        productive = (error < 0.5 * last_error) | np.isinf(high - low)
        trusted = (newton > low) & (newton < high) & productive
        x = newton if (trusted | done).all() else np.where(trusted, newton, _split(low, high, iteration))
        last_error = np.where(trusted, error, np.inf)
        if done.any():
            pending, u, x, low, high, last_error = (a[~done] for a in (pending, u, x, low, high, last_error))
            parameters = take(parameters, ~done)
    return result


def _split(low: Array, high: Array, iteration: int) -> Array:
    """Return a point between two ends, which may be infinite or hundreds of decades apart."""
    middle = 0.5 * low + 0.5 * high
    if iteration % 3 == 2:
        tiny = np.finfo(float).smallest_subnormal
        geometric = np.sqrt(np.maximum(np.abs(low), tiny)) * np.sqrt(np.maximum(np.abs(high), tiny))
        geometric = np.where((low < 0) & (high > 0), 0.0, np.sign(middle) * geometric)
        middle = np.where((geometric > low) & (geometric < high), geometric, middle)
    growth = 4.0**iteration
    middle = np.where(np.isinf(high), low + (np.abs(low) + 1) * growth, middle)
    middle = np.where(np.isinf(low), high - (np.abs(high) + 1) * growth, middle)
    return np.clip(middle, -_LARGEST, _LARGEST)


def solve_discrete(law: Law, u: Array, parameters: Sequence[Array], guess: Array) -> Array:
    """Find the smallest whole k with score(k) >= u, by doubling steps from a guess and then bisection."""
    low, high = law.support(*parameters)
    low = np.broadcast_to(np.maximum(low - 1, -_LARGEST_WHOLE), u.shape)
    high = np.broadcast_to(np.minimum(high, _LARGEST_WHOLE), u.shape)
    k = np.clip(np.round(np.nan_to_num(guess)), low + 1, high)
    result = np.full(u.shape, np.nan)
    pending = np.arange(len(u))
    step = 1.0
    while len(pending):
        score = law.score(k, *parameters)
        enough = score >= u
        low, high = np.where(enough, low, k), np.where(enough, k, high)
        failed = np.isnan(score)
        done = (high - low <= 1) | failed
        result[pending[done]] = np.where(failed | (high == _LARGEST_WHOLE), np.nan, high)[done]
        k = np.where(enough, k - step, k + step)
        k = np.where((k > low) & (k < high), k, low + np.floor(0.5 * (high - low)))
        step *= 2
        pending, u, k, low, high = (each[~done] for each in (pending, u, k, low, high))
        parameters = take(parameters, ~done)
    return result
