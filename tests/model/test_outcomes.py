"""A comparison of a discrete variable has a continuous margin that fails on the same set."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_subset as pms
from pymc_subset.graphs import Batched, data_in, gradient, simplify
from pymc_subset.model.limit import read_limit
from pymc_subset.model.space import Space
from pymc_subset.model.structure import Structure, as_tensor

QUIET = dict(random_seed=0, progressbar=False)


def faults(name="x", **shape):
    return pm.Bernoulli(name, logit_p=pm.Normal(f"{name}_logit", -1), **shape)


def counts(name="x", **shape):
    return pm.Poisson(name, pm.LogNormal(f"{name}_rate", 1, 0.3), **shape)


def named_states():
    return pmd.Categorical("x", pmd.as_xtensor([0.7, 0.3], dims=["part"]), core_dims="part", dims="unit")


EVENTS = {
    "equal": lambda: pt.eq(faults(), 1),
    "unequal": lambda: pt.neq(counts(), 3),
    "below": lambda: counts() < 2.5,
    "mirrored": lambda: pt.le(4, counts()),
    "negated": lambda: ~(counts() > pm.Data("most", 3)),
    "cast": lambda: faults().astype(bool),
    "condition": lambda: pt.switch(faults(), (x := pm.Normal("load")) > 0, x > 1),
    "any": lambda: faults(shape=3).any(),
    "element": lambda: pm.Deterministic("y", counts(shape=(2, 3)).T[1:, 0])[1] >= 4,
    "levels": lambda: (counts(shape=3)[::-1] > np.array([[2, 3, 4], [5, 4, 3]])).any(),
    "stacked": lambda: (pt.stack([counts("a"), counts("b")]) >= 3).all(),
    "two variables": lambda: counts("a") > pm.Poisson("b", 2),
    "class": lambda: pt.eq(pm.Categorical("x", pt.special.softmax(pm.Normal("w", shape=4))), 2),
    "binomial": lambda: pm.Binomial("x", 10, pm.math.sigmoid(pm.Normal("w", 0, 0.5))) >= 7,
    "inflated": lambda: pm.ZeroInflatedPoisson("x", psi=pm.math.sigmoid(pm.Normal("w")), mu=2.0) > 1,
    "count": lambda: faults(shape=5).sum() >= 2,
    "python sum": lambda: pt.eq(sum([faults("a"), faults("b"), faults("c")]), 1),
    "named dims": lambda: (named_states() > 0).any("unit"),
}


def evaluate(name, raw=False):
    with pm.Model(coords={"part": range(2), "unit": range(3)}) as model:
        event = EVENTS[name]()
    structure = Structure(model, False)
    space, limit = Space(structure, frozenset(model.free_RVs if raw else [])), read_limit(event, structure)
    truth, margin = simplify(space.express([*structure.over_symbols([as_tensor(event)]), limit.margins]))
    margin = limit.system.combine(margin) if limit.system else margin
    outputs = simplify([truth, margin, *gradient(margin, space.blocks)])
    function = Batched(space.blocks, outputs).bind({each: each.get_value() for each in data_in(outputs)})

    def at(points):
        truth, margin, *slopes = function(*space.split(points))
        return truth, margin, space.join(slopes)

    return at, np.random.default_rng(0).normal(size=(400, space.dim))


@pytest.mark.parametrize("name", EVENTS)
def test_the_margin_fails_with_the_event_and_has_a_gradient(name):
    at, points = evaluate(name)
    truth, margin, slope = at(points)
    np.testing.assert_array_equal(margin <= 0, truth)
    assert 0 < truth.mean() < 1
    assert len(np.unique(margin)) == len(points)
    step = 1e-6 * np.random.default_rng(1).normal(size=points.shape)
    rise = (at(points + step)[1] - at(points - step)[1]) / 2
    np.testing.assert_allclose((slope * step).sum(axis=1), rise, rtol=1e-4, atol=1e-11)


def test_a_raw_variable_keeps_its_plain_margin():
    at, points = evaluate("mirrored", raw=True)
    np.testing.assert_array_equal(at(3 * points)[1], 4 - np.round(3 * points[:, 1]))


def fault_in_a_system():
    load, fault = pm.Normal("load"), pm.Bernoulli("fault", 1e-6)
    return (pt.eq(fault, 1) & (load > 2)) | (load > 6), 1e-6 * stats.norm.sf(2) + stats.norm.sf(6)


def new_outcome():
    nodes, weights = special.roots_hermitenorm(60)
    exact = weights @ special.expit(nodes - 14) / weights.sum()
    return pm.Bernoulli("new", logit_p=pm.Normal("logit", -14)).astype(bool), exact


def three_of_six():
    return pm.Bernoulli("failed", 1e-3, shape=6).sum() >= 3, stats.binom.sf(2, 6, 1e-3)


@pytest.mark.parametrize("case", [fault_in_a_system, new_outcome, three_of_six])
def test_rare_outcomes_are_measured(case):
    with pm.Model():
        event, exact = case()
        result = pms.failure_probability(event, **QUIET)
    assert result.converged
    assert abs(result.pf / exact - 1) < 4 * result.cov


def test_an_impossible_outcome_is_not_chased():
    with pm.Model(), pytest.warns(UserWarning, match="is flat there"):
        pms.SubsetSimulation(pm.Bernoulli("x", 0.5) > 1, draws=100, max_levels=3).run(**QUIET)


def test_only_a_fault_that_has_no_smooth_margin_is_reported_as_unseen():
    with pm.Model():
        fault, spare, load = pm.Bernoulli("fault", 1e-5), pm.Bernoulli("spare", 1e-5, shape=2), pm.Normal("load")
        failed = (load > 1) | pt.eq(fault, 1) | (spare.sum() > pm.Data("most", 0))
        with pytest.warns(UserWarning, match="^'spare' has rare values"):
            pms.SubsetSimulation(failed).run(**QUIET)
