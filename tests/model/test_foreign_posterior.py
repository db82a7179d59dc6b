"""A new value of a distribution from elsewhere, whose parameters are fitted to data."""

import posterior_problems
import pymc as pm
import pytest

import pymc_subset as pms


def test_the_sea_level_is_estimated_in_normal_space():
    pytest.importorskip("pymc_extras")
    with pm.Model():
        event, reference = posterior_problems.sea_level()
        result = pms.SubsetSimulation(event, space="normal").run(random_seed=0, progressbar=False)
    low, high = result.interval(0.999)
    assert low < reference < high
    assert not [each for each in result.warnings if "trusted" in each]
