"""What the plots draw."""

import math
import warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_subset as pms

matplotlib.use("agg")
QUIET = {"random_seed": 1, "progressbar": False}
PLOTS = [pms.plot_exceedance, pms.plot_levels, pms.plot_sensitivity, pms.plot_diagnostics]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    with pm.Model():
        x, cost = pm.Normal("x", shape=40), pm.Normal("$_$")
        g = pm.Deterministic("g", 3 - 0.8 * x[7] - 0.6 * cost)
        return pms.SubsetSimulation(g).run(**QUIET)


def line(ax, label):
    return next(found for found in ax.lines if found.get_label().startswith(label)).get_xydata()


def test_exceedance_shows_the_curve_the_levels_and_pf(result):
    ax = pms.plot_exceedance(result)
    values, probabilities = line(ax, "estimate").T
    np.testing.assert_array_equal(probabilities, result.exceedance(values))
    np.testing.assert_array_equal(line(ax, "levels")[:, 0], result.thresholds[:-1])
    assert line(ax, "pf").tolist() == [[0, result.pf]]
    assert ax.get_yscale() == "log"


def test_levels_default_to_the_inputs_that_matter(result):
    ax = pms.plot_levels(result)
    ax.figure.canvas.draw()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[7]", r"\$_\$")
    assert len(ax.collections) == len(result.levels) + 1
    np.testing.assert_array_equal(
        ax.collections[-1].get_offsets()[:, 0], result.failure.posterior["x"][..., 7].values.flat
    )


def test_one_variable_is_shown_against_the_limit_state(result):
    across, up = pms.plot_levels(result, "g").collections[1].get_offsets().T
    np.testing.assert_allclose(across, up)


def test_a_heavy_tail_does_not_take_over_the_axes():
    with pm.Model():
        result = pms.failure_probability(pm.Pareto("claim", 1.5, 1) * pm.LogNormal("factor", 0, 0.1) > 1e4, **QUIET)
    assert line(pms.plot_exceedance(result), "estimate")[0, 0] > -2e4
    ax = pms.plot_levels(result)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")


def test_sensitivity_shows_the_largest(result):
    ax = pms.plot_sensitivity(result, max_inputs=5)
    assert [bar.get_width() for bar in ax.patches] == list(result.sensitivity()["importance"].nlargest(5))
    assert "5 of 41" in ax.get_xlabel()
    assert (
        pms.plot_sensitivity(result, kind="shift_sd").patches[0].get_width() == result.sensitivity()["shift_sd"].max()
    )


def test_diagnostics_show_the_summary(result):
    given = plt.subplots(3)[1]
    assert list(pms.plot_diagnostics(result, ax=given)) == list(given)
    for ax, column in zip(given, ["acceptance", "gamma", "ancestors"], strict=True):
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.summary()[column])


@pytest.mark.parametrize("plot", PLOTS[:3])
def test_given_axes_are_used(result, plot):
    ax = plt.subplots()[1]
    assert plot(result, ax=ax) is ax
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize(("threshold", "flag"), [(-1, "not converged"), (0.5, ""), (math.exp(9), "")])
def test_no_failure_one_level_and_certain_failure_can_be_drawn(threshold, flag):
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        result = pms.SubsetSimulation(pm.LogNormal("x"), threshold=threshold, max_levels=3).run(**QUIET)
    with warnings.catch_warnings(action="error"):
        axes = [np.ravel(plot(result))[-1] for plot in PLOTS]
        for ax in axes:
            ax.figure.canvas.draw()
    assert axes[0].get_title("right") == flag


@pytest.mark.parametrize(
    ("draw", "error", "words"),
    [
        (lambda result: pms.plot_levels(result, "y"), ValueError, r"no variable or element named 'y'.*x\[0\]"),
        (lambda result: pms.plot_levels(result, "x"), ValueError, "one or two scalars, not 40"),
        (lambda result: pms.plot_sensitivity(result, kind="total"), ValueError, "kind must be"),
        (lambda result: pms.plot_sensitivity(result, max_inputs=0), ValueError, "max_inputs"),
        (lambda result: pms.plot_exceedance(result, prob=95), ValueError, "between 0 and 1"),
        (lambda result: pms.plot_exceedance(result.failure), TypeError, "SubsetResult"),
        (lambda result: pms.plot_diagnostics(result, ax=plt.gca()), ValueError, "three axes"),
    ],
)
def test_bad_arguments_are_refused(result, draw, error, words):
    with pytest.raises(error, match=words):
        draw(result)


@pytest.mark.parametrize("plot", PLOTS)
def test_a_run_without_draws_has_no_plot(plot):
    with pm.Model(), pytest.warns(UserWarning, match="max_seconds"):
        result = pms.SubsetSimulation(3 - pm.Normal("x")).run(max_seconds=1e-9, **QUIET)
    with pytest.raises(ValueError, match="stopped before it had any draws"):
        plot(result)
