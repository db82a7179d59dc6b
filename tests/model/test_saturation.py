"""Failures that owe to rounding give a warning, and infinities that are meant do not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_subset as pms


def run(limit_state, **options):
    return pms.SubsetSimulation(limit_state, draws=300).run(random_seed=0, progressbar=False, **options)


def largest_of_many():
    return pm.Deterministic("S", pm.icdf(pm.Normal.dist(50, 10), pm.Uniform("u") ** 1e-8))


def resistance():
    return pms.from_moments("R", pm.LogNormal, mean=170, cov=0.05)


def collapse(x):
    return np.where(x > 2.5, -np.inf, 4 - x)


@pytest.mark.parametrize("options", [{}, {"target_cov": 0.2}])
def test_a_load_that_has_rounded_to_infinity_is_named(options):
    with pm.Model(), pytest.warns(UserWarning, match="100% of the failures.* 'u' .* to 1, which makes 'S' infinite"):
        run(resistance() - largest_of_many(), **options)


ROUNDED = {
    "hidden by a cap": lambda: resistance() - pt.minimum(largest_of_many(), 1000),
    "in a system": lambda: (pt.tanh(pm.Normal("x", 0, 6)) >= 1) | (pm.Normal("z") > 7),
    "saturated": lambda: pt.tanh(pm.Normal("x", 0, 6)) >= 1,
    "underflow": lambda: pt.prod(pm.Uniform("x", 0, 3e-3, shape=106)) ** 0.001 - 0.3,
    "overflow": lambda: 1000 - pt.log(1.5 + pt.cosh(pm.Normal("x", 0, 250))),
}
MEANT = {
    "a solver's collapse": lambda: pms.simulator(collapse, vectorized=True)(pm.Normal("x")),
    "a switch": lambda: pt.switch((x := pm.Normal("x")) > 2.5, -np.inf, 4 - x),
    "no capacity left": lambda: 10 - 1 / pt.maximum(pm.Normal("x", 3), 0) ** 2,
    "far past the limit": lambda: 1e300 - pt.exp(pm.Normal("x", 0, 250)),
    "of no consequence": lambda: 3 - pm.Normal("z") - pt.tanh(pm.Normal("x", 0, 100)),
    "a random length": lambda: 9 - pt.exp(pm.Normal("x", shape=4)[: pm.DiscreteUniform("count", 1, 4)]).sum(),
    "a tie": lambda: pt.clip(pm.Normal("x", -2), 0, 1) ** 2.5 >= 1,
}


@pytest.mark.parametrize("name", ROUNDED)
def test_failures_that_owe_to_rounding_give_a_warning(name):
    with pm.Model(), pytest.warns(UserWarning, match="has been rounded to"):
        run(ROUNDED[name]())


@pytest.mark.parametrize("name", MEANT)
def test_true_failures_give_none(name):
    with pm.Model():
        result = run(MEANT[name]())
    assert not [each for each in result.warnings if "rounded" in each]
    assert result.pf > 0
