"""A record's rows are put in order by the graph where it can be, and that leaves their distribution as it is."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_subset as pms
from pymc_subset.distributions.reordering import edges_of, middles_of
from pymc_subset.graphs import Batched, simplify
from pymc_subset.model.reliability_model import ReliabilityModel

QUIET = dict(random_seed=0, progressbar=False)
LOADS = np.random.default_rng(0).gumbel(60, 6, 200)
WEIGHTS = np.random.default_rng(1).dirichlet(np.ones(200))


def row(name="row", **options):
    return pm.DiscreteUniform(name, 0, 199, **options)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.sampled_from([0.0, 1e-9, 1e-3, 1.0, 7.0]), min_size=2, max_size=8).filter(any))
def test_each_state_keeps_its_probability_and_has_a_middle(weights):
    weights = np.array([weights]) / sum(weights)
    (edges,), (middles,) = edges_of(weights), middles_of(edges_of(weights))
    np.testing.assert_allclose(np.diff(special.ndtr(edges), prepend=0), weights[0], atol=1e-14)
    possible = np.flatnonzero(weights)
    np.testing.assert_array_equal(np.searchsorted(edges, middles[possible]), possible)


PICKS = {
    "uniform": (lambda: pt.constant(LOADS)[row()], None),
    "from one": (lambda: pm.Data("loads", LOADS)[pm.DiscreteUniform("row", 1, 200) - 1], None),
    "weighted": (lambda: pt.constant(LOADS)[pm.Categorical("row", pm.Data("p", WEIGHTS))], WEIGHTS),
    "two columns in one": (lambda: pt.constant(np.column_stack([LOADS * WEIGHTS, 1 / WEIGHTS]))[row()].prod(), None),
    "vector": (lambda: pt.constant(LOADS)[row(shape=(2, 3))].max(), None),
    "a row for each element": (lambda: pt.constant(LOADS)[pm.Categorical("row", [WEIGHTS, WEIGHTS[::-1]])][0], WEIGHTS),
    "through a child": (lambda: pm.Normal("load", pt.constant(LOADS)[row()], 1e-12), None),
    "named dims": (
        lambda: pt.constant(LOADS)[pmd.Categorical("row", pmd.as_xtensor(WEIGHTS, dims=["k"]), core_dims="k").values],
        WEIGHTS,
    ),
}


@pytest.mark.parametrize("name", PICKS)
def test_the_load_rises_with_the_normal_and_keeps_its_distribution(name):
    make, weights = PICKS[name]
    with pm.Model(coords={"k": range(200)}) as model:
        reliability = ReliabilityModel(pm.Normal("resistance") - make(), 0.0, model, False, None)
    space, u = reliability.functions(frozenset())[0].space, np.linspace(-4, 4, 1000)
    position = np.zeros((len(u), space.dim))
    position[:, space.columns[model["row"]]] = u[:, None]
    function = Batched(space.blocks, simplify(space.express([reliability.limit.margins]))).bind(reliability.snapshot())
    exact = np.quantile(LOADS, special.ndtr(u), weights=weights, method="inverted_cdf")
    np.testing.assert_allclose(-function(*space.split(position))[0], exact)


def test_a_new_record_gets_a_new_order():
    with pm.Model():
        loads = pm.Data("loads", LOADS[:50] / 2)
        resistance = pms.from_moments("resistance", pm.LogNormal, mean=150, cov=0.1)
        simulation = pms.SubsetSimulation(resistance - loads[pm.DiscreteUniform("row", 0, loads.shape[0] - 1)])
        pm.set_data({"loads": LOADS})
        result = simulation.run(target_cov=0.05, **QUIET)
    assert abs(result.pf / 1.953e-8 - 1) < 4 * result.cov


def test_the_record_of_two_hundred_storms():
    with pm.Model():
        resistance = pms.from_moments("resistance", pm.LogNormal, mean=120, cov=0.1)
        result = pms.failure_probability(resistance - pt.constant(LOADS)[row()], **QUIET)
    assert abs(result.pf / 8.434e-5 - 1) < 4 * result.cov


def test_a_rare_state_between_common_ones_is_measured_or_reported():
    with pm.Model():
        state = pm.Categorical("state", [0.5, 1e-6, 0.5 - 1e-6])
        simulation = pms.SubsetSimulation(5 - pm.Normal("z") - pt.constant([0.0, 6.0, 0.1])[state])
        with pytest.warns(UserWarning, match="'state' has rare values"):
            simulation.run(**QUIET)
        result = simulation.run(target_cov=0.1, **QUIET)
    assert abs(result.pf / (stats.norm.sf([5, -1, 4.9]) @ [0.5, 1e-6, 0.5]) - 1) < 4 * result.cov


def test_weights_that_become_invalid_are_refused():
    with pm.Model():
        simulation = pms.SubsetSimulation(pm.Normal("z", 99) - PICKS["weighted"][0]())
        pm.set_data({"p": 2 * WEIGHTS})
        with pytest.raises(ValueError, match=r"'row' has invalid parameters.* sum to 1"):
            simulation.run(**QUIET)


def test_many_elements_with_their_own_weights_keep_them():
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 5)
    with pm.Model():
        total = pt.constant([2.0, 0.0, 1.0])[pm.Categorical("state", weights)].sum()
        result = pms.failure_probability(total >= 10, **QUIET)
    assert abs(result.pf / weights[:, 0].prod() - 1) < 4 * result.cov
