"""Whole runs against exact values, on the reference models and on awkward priors and graphs."""

import pymc as pm
import pytest
from exactness import assert_right, runs
from prior_models import MODELS
from problems import PROBLEMS, build
from reference_models import CASES

import pymc_subset as pms

NEED_MODEL_SPACE = ("custom_with_only_a_logp", "custom_with_logp_and_random", "ordered")


@pytest.mark.parametrize("name", [name for name in CASES if name != "exponential"])
def test_reference_values(name):
    case = CASES[name]
    assert_right(runs(case.simulation(), 6 if name == "sharp posterior" else 25), case.pf)


@pytest.mark.parametrize("name", [name for name, row in PROBLEMS.items() if "misleading" not in row["tags"]])
def test_public_problems(name):
    model, g = build(name)
    assert_right(runs(pms.SubsetSimulation(g, model=model), 25), PROBLEMS[name]["pf"])


@pytest.mark.parametrize("name", MODELS)
def test_any_prior(name):
    with pm.Model():
        g, exact = MODELS[name]()
        found = runs(pms.SubsetSimulation(g), 15)
    assert found[0].space == ("model" if name in NEED_MODEL_SPACE else "normal")
    assert_right(found, exact)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in (*NEED_MODEL_SPACE, "custom_from_variables")])
@pytest.mark.long
def test_any_prior_by_leapfrog(name):
    with pm.Model():
        g, exact = MODELS[name]()
        assert_right(runs(pms.SubsetSimulation(g, space="model"), 8), exact)


@pytest.mark.parametrize("name", ["scan", "random_shape", "named_dims"])
def test_bounces_through_awkward_gradients(name):
    with pm.Model():
        g, exact = MODELS[name]()
        assert_right(runs(pms.SubsetSimulation(g, kernel=pms.BBHMC()), 5), exact)


@pytest.mark.parametrize("name, space", [("ordered", "normal"), ("custom_from_variables", "model")])
def test_a_space_that_cannot_hold_a_variable_names_it(name, space):
    with pm.Model(), pytest.raises(ValueError, match="'x'"):
        pms.SubsetSimulation(MODELS[name]()[0], space=space).run(progressbar=False)
