"""The result's numbers, tables and ArviZ data."""

import copy
import math
import pickle

import arviz as az
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_subset as pms

matplotlib.use("agg")
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def result():
    with pm.Model(coords={"material": ["steel", "oak"]}):
        x = pm.Normal("x", [10, 20], 2, dims="material")
        g = pm.Deterministic("g", 39 - x.sum())
        return pms.SubsetSimulation(g).run(**QUIET)


def test_the_numbers_agree_with_each_other(result):
    assert result.beta == pytest.approx(stats.norm.isf(result.pf))
    assert result.interval(0.99)[0] < result.interval()[0] < result.pf < result.interval()[1]
    assert result.thresholds[-1] == result.threshold == 0
    assert np.all(np.diff(result.thresholds) < 0)
    assert (result.estimator, result.space, result.start, result.log_evidence) == ("subset", "normal", "direct", None)


@pytest.mark.parametrize("prob", [0, 1, 95, math.nan, "0.95"])
def test_a_bad_confidence_is_refused(result, prob):
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.interval(prob)


def test_levels_are_a_sequence(result):
    count = len(result.thresholds)
    assert len(result.levels) == len(list(result.levels)) == len(result.levels[1:]) + 1 == count
    assert result.levels[-1].posterior["x"].equals(result.levels[count - 1].posterior["x"])
    with pytest.raises(IndexError, match=f"0 to {count - 1}"):
        result.levels[count]


def test_draws_are_in_the_models_units_and_under_their_bounds(result):
    for draws, bound in zip([*result.levels, result.failure], [math.inf, *result.thresholds], strict=True):
        value = draws.sample_stats["limit_state"]
        assert value.max() <= bound
        np.testing.assert_allclose(39 - draws.posterior["x"].sum("material"), value, atol=1e-12)
        np.testing.assert_allclose(draws.posterior["g"], value, atol=1e-12)
    assert abs(result.levels[0].posterior["x"].sel(material="oak").mean() - 20) < 4 * 2 / math.sqrt(1000)


def test_the_summary_follows_from_the_draws(result):
    summary = result.summary()
    assert summary["probability"].iloc[-1] == pytest.approx(result.pf)
    assert summary["cov"].iloc[-1] == pytest.approx(result.cov)
    assert summary.loc[0, "level_cov"] == pytest.approx(math.sqrt(0.9 / 100))
    assert summary.loc[0, "gamma"] == 0
    assert math.isnan(summary.loc[0, "acceptance"])

    level = result.levels[2].sample_stats
    value = level["limit_state"].values
    assert summary.loc[2, "acceptance"] == np.mean(np.diff(value) != 0)
    under = value <= result.thresholds[2]
    assert summary.loc[2, "ancestors"] == len(set(level["ancestor"].values[under]))
    # Au and Beck's sum over lags.
    length, centred = value.shape[1], under - under.mean()
    lags = [(1 - k / length) * np.mean(centred[:, k:] * centred[:, :-k]) for k in range(1, length)]
    assert summary.loc[2, "gamma"] == pytest.approx(2 * sum(lags) / under.var())


@pytest.mark.filterwarnings("ignore")
def test_arviz_reads_levels_and_failures(result):
    for draws in (result.levels[1], result.failure):
        assert list(az.summary(draws, var_names=["x"]).index) == ["x[steel]", "x[oak]"]
        assert az.ess(draws)["g"] > 1
        assert az.plot_pair(draws, var_names=["x"]) is not None
    assert az.plot_trace(result.failure, var_names=["g"]) is not None
    plt.close("all")


def test_nothing_handed_out_can_change_the_result(result):
    before = result.summary(), result.sensitivity(), float(result.design_point()["g"])
    with pytest.raises(AttributeError):
        result.pf = 0.0
    with pytest.raises(ValueError, match="read-only"):
        result.failure.posterior["x"].values[0] = 0
    result.thresholds[:] = 7
    result.design_point()["g"].values[...] = 7
    for table in (result.summary(), result.sensitivity()):
        table.iloc[0, 0] = 7
    draws = result.failure
    draws.posterior["extra"] = draws.posterior["g"]
    assert "extra" not in result.failure.posterior
    assert result.summary().equals(before[0])
    assert result.sensitivity().equals(before[1])
    assert result.design_point()["g"] == before[2]


def test_copies_need_no_model(result):
    data = pickle.dumps(result)
    assert b"pytensor" not in data
    for other in (pickle.loads(data), copy.deepcopy(result)):
        assert repr(other) == repr(result)
        assert other.sensitivity().equals(result.sensitivity())
        assert other.levels[1].posterior["x"].equals(result.levels[1].posterior["x"])


def test_later_data_do_not_reach_a_result_that_has_not_been_read():
    with pm.Model():
        x = pm.Normal("x", pm.Data("centre", 0.0))
        result = pms.SubsetSimulation(3 - x).run(**QUIET)
        pm.set_data({"centre": 100.0})
    assert result.design_point()["x"] == pytest.approx(3)
    assert result.sensitivity().loc["x", "failure_mean"] < 4


def test_reading_a_result_calls_no_solver(tmp_path):
    calls = []

    @pms.simulator
    def solver(x, y):
        calls.append(x)
        return x + y

    with pm.Model():
        total = pm.Deterministic("total", solver(pm.Normal("x"), pm.Normal("y")))
        result = pms.SubsetSimulation(3 - total, draws=200).run(**QUIET)
    result.to_netcdf(tmp_path / "result.nc")
    assert result.design_point()["x"] == pytest.approx(1.5)
    assert len(calls) == result.n_evals


def test_without_failures_nothing_looks_like_an_answer():
    with pm.Model(), pytest.warns(UserWarning, match="No failure"):
        result = pms.SubsetSimulation(1 + pm.Normal("x") ** 2, max_levels=3).run(**QUIET)
    assert np.isnan([result.pf, result.beta, result.cov, result.summary()["probability"].iloc[-1]]).all()
    assert result.interval()[0] == 0 < result.interval()[1]
    assert result.failure.posterior["x"].size == 0
    assert "NOT CONVERGED" in repr(result).splitlines()[1]
    assert "NOT CONVERGED" in result._repr_html_()
    for method in (result.sensitivity, result.design_point, result.components):
        with pytest.raises(ValueError, match="No failure was reached"):
            method()


def test_warnings_are_shown_and_escaped():
    with pm.Model(), pytest.warns(UserWarning, match="rare values"):
        g = 2 - pm.Normal("x") - pm.Bernoulli("<b>", 1e-9)
        result = pms.SubsetSimulation(g).run(**QUIET)
    assert "WARNING" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


def test_variables_may_be_named_like_our_own_fields():
    with pm.Model(coords={"axis": ["a", "b"]}):
        names = ["limit_state", "level", "ancestor", "chain", "draw", "x_dim_0"]
        scalars = [pm.Normal(name, 10 * place) for place, name in enumerate(names)]
        pm.Normal("x", shape=2)
        pm.Normal("square", dims=("axis", "axis"))
        with pm.Model("sub"):
            pm.Normal("x")
        result = pms.SubsetSimulation(2 - scalars[0]).run(**QUIET)
    draws = result.levels[0]
    shown = ["limit_state", "level", "ancestor", "chain_", "draw_", "x_dim_0", "sub::x"]
    assert [round(float(draws.posterior[name].mean())) for name in shown] == [0, 10, 20, 30, 40, 50, 0]
    assert round(float(draws.sample_stats["limit_state"].mean())) == 2
    assert {"chain", "x[1]", "square[b, a]", "sub::x"} <= set(result.sensitivity().index)


def test_components_are_named_by_their_coords():
    with pm.Model(coords={"member": ["chord", "brace"], "year": [2030, 2040]}):
        x, unnamed = pm.Normal("x", dims=("member", "year")), pm.Normal("max", shape=2)
        result = pms.SubsetSimulation((x[:, 1] > unnamed + 2).any()).run(**QUIET)
    assert list(result.components().index) == ["x[chord, 2040] > max[0] + 2", "x[brace, 2040] > max[1] + 2"]


def test_components_share_the_failures(result):
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        system = pms.failure_probability((a > 3) | (b > 3.3), **QUIET)
    each = stats.norm.sf([3, 3.3])
    draws = system.failure.posterior["a"].size
    np.testing.assert_allclose(system.components()["share"], each / each.sum(), atol=4 * math.sqrt(0.2 / draws))
    with pytest.raises(ValueError, match="no components"):
        result.components()
