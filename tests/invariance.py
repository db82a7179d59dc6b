"""The one test that every kernel must pass: chains that start in a truncated density stay in it.

Each domain has an exact sampler. Many chains start from its draws and make a few moves; no feature of their positions
may then have shifted by more than chance allows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_subset.kernels.target import Target

CHAINS, MOVES = 16_000, 8
# Some 1,000 features are compared in all, so this limit is passed by chance about once in 150 suites.
LIMIT = 4.5


class Domain(NamedTuple):
    target: Target
    draw: Callable
    """Draws from the density without its wall."""

    def exact(self, count, rng):
        return rng.permutation(_inside(self.draw, self.target.limit_state))[:count]


@cache
def _inside(draw, limit_state):
    rng, found = np.random.default_rng(1), []
    while sum(map(len, found)) < CHAINS:
        draws = draw(200_000, rng)
        found.append(draws[limit_state(draws) <= 0])
    return np.concatenate(found)


def normal_draws(count, rng):
    return rng.standard_normal((count, 2))


def normal_density(x):
    return -0.5 * (x**2).sum(axis=1), -x


def skewed_draws(count, rng):
    """The logarithm of a gamma variable, and a normal that hangs on it."""
    x = np.log(rng.gamma(2.0, size=count))
    return np.column_stack([x, 0.5 * x**2 + 0.7 * rng.standard_normal(count)])


def skewed_density(position):
    x, y = position.T
    residual = (y - 0.5 * x**2) / 0.49
    return 2 * x - np.exp(x) - 0.245 * residual**2, np.column_stack([2 - np.exp(x) + residual * x, -residual])


def updated_draws(count, rng):
    """A standard normal whose first coordinate was observed to be 1, with unit noise."""
    return normal_draws(count, rng) * [0.5**0.5, 1] + [0.5, 0]


def updated_density(x):
    return -0.5 * (x**2).sum(axis=1) - 0.5 * (x[:, 0] - 1) ** 2, -x - (x - 1) * [1, 0]


def counted_draws(count, rng):
    """A count, spread over the unit interval around it, and a normal whose mean it sets."""
    whole = rng.poisson(1.5, count)
    return np.column_stack([whole + rng.uniform(-0.5, 0.5, count), 0.5 * whole + rng.standard_normal(count)])


def counted_density(position):
    whole = np.round(position[:, 0])
    residual = position[:, 1] - 0.5 * whole
    return stats.poisson.logpmf(whole, 1.5) - residual**2 / 2, np.column_stack([0 * whole, -residual])


def half_space(x):
    return 2 - x @ [0.6, 0.8]


def half_space_gradient(x):
    return np.tile([-0.6, -0.8], (len(x), 1))


def ring(x):
    return (np.hypot(*x.T) - 2) ** 2 - 0.16


def ring_gradient(x):
    radius = np.hypot(*x.T)[:, None]
    return 2 * (radius - 2) * x / radius


def wavy(x):
    return 0.8 + np.sin(2.5 * x[:, 0]) + 0.1 * x[:, 0] ** 2 - x[:, 1]


def wavy_gradient(x):
    return np.column_stack([2.5 * np.cos(2.5 * x[:, 0]) + 0.2 * x[:, 0], -np.ones(len(x))])


def domain(name, leapfrog):
    """A truncated density, with its gradient if it is to move by leapfrog."""
    wall, slope, draw, density = {
        "half-space": (half_space, half_space_gradient, normal_draws, normal_density),
        "ring": (ring, ring_gradient, normal_draws, normal_density),
        "wavy": (wavy, wavy_gradient, normal_draws, normal_density),
        "non-Gaussian": (half_space, half_space_gradient, skewed_draws, skewed_density),
        "with data": (wavy, wavy_gradient, updated_draws, updated_density),
        "discrete": (half_space, half_space_gradient, counted_draws, counted_density),
    }[name]
    target = Target(2, wall, slope, is_affine=wall is half_space)
    if leapfrog or density is not normal_density:
        target = replace(target, log_density=lambda x: density(x)[0], density_gradient=density if leapfrog else None)
    if name == "with data" and not leapfrog:
        target = replace(target, informed=np.array([0]), normal_prior=True)
    if name == "discrete":
        target = replace(target, discrete=np.array([0]))
    return Domain(target, draw)


def features(position, value, near):
    x, y = position.T
    return np.column_stack([x, y, x * x, y * y, x * y, np.cos(2.5 * x), np.sin(2.5 * x), value, value > near])


def largest_shift(make_mover, domain, seed=0):
    """The largest change of a feature's mean, in standard errors. ``make_mover`` takes a target and a population."""
    rng = np.random.default_rng(seed)
    target = domain.target
    mover = make_mover(target, domain.draw(1000, rng))
    pilot = domain.exact(100, rng)
    state = mover.begin(pilot, target.limit_state(pilot), rng)
    for _ in range(10):
        state, move = mover.step(state, 0.0, rng)
        mover.adapt(move)

    start = domain.exact(CHAINS, rng)
    value = target.limit_state(start)
    near = np.quantile(value, 0.8)
    before = features(start, value, near)
    state = mover.begin(start.copy(), value.copy(), rng)
    for _ in range(MOVES):
        state, _ = mover.step(state, 0.0, rng)

    np.testing.assert_allclose(state.value, target.limit_state(state.position), atol=1e-12)
    assert (state.value <= 0).all()
    assert (state.position != start).any(axis=1).mean() > 0.4, "a kernel that stays put is invariant, and useless"
    change = features(state.position, state.value, near) - before
    # If the density is kept, a change scatters at most twice as much as the feature. So wild chains widen nothing.
    scatter = np.minimum(change.std(axis=0), 2 * before.std(axis=0))
    return np.abs(change.mean(axis=0) / scatter).max() * np.sqrt(CHAINS)
