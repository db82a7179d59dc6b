"""TruncatedHMC in pm.sample."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from exactness import assert_mean
from scipy import stats

import pymc_subset as pms

BEYOND_3 = stats.truncnorm(3, np.inf)


def sample(step, draws=600, **options):
    defaults = {"tune": 150, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    return pm.sample(draws, step=step, compute_convergence_checks=False, **defaults | options)


def assert_follows(idata, name, law):
    effective = float(az.ess(idata, var_names=[name], method="mean")[name])
    assert effective > 25
    assert_mean([float(idata["posterior"][name].mean())], law.std() / np.sqrt(effective), law.mean())


def margin():
    """A log-ratio of two lognormals of very different sizes, in standard deviations."""
    r, s = pm.LogNormal("r", np.log(1e8), 0.3), pm.LogNormal("s", np.log(1e-3), 0.4)
    return 3 - pm.Deterministic("z", pm.math.log(s / r * 1e11) / 0.5)


@pytest.mark.parametrize("kernel", [pms.RSHMC(), pms.BBHMC(), pms.RSHMC(persistence=0.5), pms.CWMH()], ids=repr)
def test_draws_follow_the_model_given_failure(kernel):
    with pm.Model():
        idata = sample(pms.TruncatedHMC(limit_state=margin(), kernel=kernel), 300 if "BB" in repr(kernel) else 1000)
    assert_follows(idata, "z", BEYOND_3)
    assert idata["posterior"]["z"].min() >= 3
    np.testing.assert_allclose(idata["sample_stats"]["limit_state"], 3 - idata["posterior"]["z"], atol=1e-9)
    assert 0.1 < idata["sample_stats"]["accepted"].mean() < 1
    assert bool(idata["sample_stats"]["bounces"].any()) == isinstance(kernel, pms.BBHMC)


def test_data_and_a_boolean_event():
    with pm.Model():
        x = pm.Normal("x")
        pm.Normal("y", x, 1, observed=2)
        idata = sample(pms.TruncatedHMC(limit_state=x > 3))
    assert_follows(idata, "x", stats.truncnorm(2 * 2**0.5, np.inf, 1, 0.5**0.5))


def test_tuning_stops_when_tuning_ends():
    with pm.Model():
        idata = sample(pms.TruncatedHMC(limit_state=margin()), 100, chains=1, discard_tuned_samples=False)
    assert np.ptp(idata["warmup_sample_stats"]["trajectory_time"].values) > 0.01
    assert np.ptp(idata["sample_stats"]["trajectory_time"].values) < 1e-12


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_processes_give_the_draws_of_one(method):
    with pm.Model():
        step = pms.TruncatedHMC(limit_state=margin())
        serial, parallel = sample(step, 20, tune=20), sample(step, 20, tune=20, cores=2, mp_ctx=method)
    np.testing.assert_array_equal(serial["posterior"]["z"], parallel["posterior"]["z"])
    assert (serial["posterior"]["z"][0] != serial["posterior"]["z"][1]).all()


def test_a_start_outside_is_never_a_draw():
    with pm.Model():
        assert sample(pms.TruncatedHMC(limit_state=margin()), 5, tune=0)["posterior"]["z"].min() >= 3


def test_an_unreachable_domain_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="initvals"):
        sample(pms.TruncatedHMC(limit_state=1 + pm.Normal("x") ** 2))


def test_another_sampler_may_move_what_the_limit_state_does_not_use():
    with pm.Model():
        damaged = pm.Bernoulli("damaged", 0.2)
        x = pm.Normal("x", damaged, 1)
        idata = sample(pms.TruncatedHMC([x], limit_state=2 - x), 1000)
    odds = 0.2 * stats.norm.sf(1) / (0.8 * stats.norm.sf(2))
    assert_follows(idata, "damaged", stats.bernoulli(odds / (1 + odds)))


def test_a_discrete_variable_in_the_limit_state():
    with pm.Model():
        count = pm.Poisson("count", 3)
        idata = sample(pms.TruncatedHMC(limit_state=4 - 0.5 * count - pm.Normal("x")), 2000)
    weight = stats.poisson.pmf(np.arange(40), 3) * stats.norm.sf(4 - 0.5 * np.arange(40))
    assert_follows(idata, "count", stats.rv_discrete(values=(np.arange(40), weight / weight.sum())))
    assert not idata["sample_stats"]["diverging"].any()


def test_a_variable_of_the_limit_state_cannot_be_left_to_another_sampler():
    with pm.Model() as model, pytest.raises(ValueError, match=r"'s'.*vars"):
        g = margin()
        pms.TruncatedHMC([model["r"]], limit_state=g)
