"""Questions that once got another answer when they were put another way, each with its right value."""

import decision_problems
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from exactness import assert_close, assert_right, runs
from scipy import optimize, stats

import pymc_subset as pms
from pymc_subset.graphs import rewrites

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUIET = {"random_seed": 1, "progressbar": False}
N = stats.norm
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def calls(result):
    return result.n_evals + result.n_grad_evals


def assert_derivative(result, pf, at, step):
    found, error = result.derivatives().iloc[0, :2]
    exact = np.log(pf(at + step) / pf(at - step)) / (2 * step)
    assert_close([found], error, exact)
    assert error < 0.15 * abs(exact)


def stresses(factors):
    return pm.Normal("f", 1, 0.1), np.array(factors) * pm.Normal("S", 6, 0.5) / pm.Data("A", 10.0)


def truss_pf(area):
    return N.sf((1 - 6 / area) / np.hypot(0.1, 0.5 / area))


def in_a_loop(f, stress):
    return f - pytensor.scan(lambda row: row.max(), pt.stack([stress, stress]), return_updates=False)[-1]


TIES = {
    "any": lambda f, stress: (stress > f).any(),
    "max": lambda f, stress: f - stress.max(),
    "maximum": lambda f, stress: f - pt.maximum(stress[0], stress[2]),
    "two out of three": lambda f, stress: pms.k_out_of_n(2, stress > f),
    "in a loop": in_a_loop,
}


@pytest.mark.parametrize("way", TIES)
def test_tied_members_share_the_derivative(way):
    with pm.Model():
        result = pms.failure_probability(TIES[way](*stresses([1, 0.5, 1])), wrt="A", **QUIET)
    assert_derivative(result, truss_pf, 10, 1e-4)


def test_form_with_tied_members():
    with pm.Model():
        f, stress = stresses([1, 0.5, 1, -1, -0.5, -1])
        assert pms.form(f - abs(stress).max()).beta == pytest.approx(N.isf(truss_pf(10)), abs=1e-3)


@pytest.mark.parametrize("only_when_equal", [False, True])
def test_differences_expose_a_gradient_that_counts_ties_twice(monkeypatch, only_when_equal):
    monkeypatch.setattr(rewrites, "with_shared_ties", lambda node: None)
    with pm.Model(), pytest.warns(UserWarning, match="does not match its differences"):
        f, stress = stresses([1, 0.5, 1])
        g = 3 - pm.Normal("x", shape=3).max() if only_when_equal else f - stress.max()
        result = pms.failure_probability(g, wrt=None if only_when_equal else "A", **QUIET)
    if not only_when_equal:
        assert_derivative(result, truss_pf, 10, 1e-4)


@pytest.mark.parametrize("name", ["1|g_sigma", "2024", "1st", "a,b", "float"])
@pytest.mark.parametrize("space", ["normal", "model"])
def test_any_name(name, space, tmp_path):
    with pm.Model():
        result = pms.SubsetSimulation(pm.HalfNormal(name) > 3, space=space).run(**QUIET)
    assert_right([result], 2 * N.sf(3))
    result.to_netcdf(tmp_path / "result.nc")
    assert list(pms.load(tmp_path / "result.nc").sensitivity().index) == [name]


@pytest.mark.parametrize("datum", [0.0, 453.0])
@pytest.mark.parametrize("digits", [17, 6])
def test_a_solvers_derivative_does_not_depend_on_the_datum(datum, digits):
    def stress(loss, t, moment):
        return np.char.mod(f"%.{digits}g", 6 * moment / (t - (loss - datum)) ** 2).astype(float)

    def pf(loss):
        return WEIGHTS @ stats.gumbel_r.sf(3.5e8 * (2e-3 + 1e-4 * NODES - loss) ** 2 / 6, 100, 10)

    with pm.Model():
        inputs = pm.Data("loss", datum), pm.Normal("t", 2e-3, 1e-4), pm.Gumbel("M", 100, 10)
        result = pms.failure_probability(pms.simulator(stress, vectorized=True)(*inputs) > 3.5e8, wrt="loss", **QUIET)
    assert_derivative(result, pf, 0, 1e-9)


@pytest.mark.parametrize("limit", [-3.0, -1.5, -6.0])
def test_the_derivative_where_failure_is_nearly_certain(limit):
    with pm.Model():
        result = pms.failure_probability(pm.Data("c", limit) - pm.Normal("x"), wrt="c", **QUIET)
    assert_derivative(result, N.sf, limit, 1e-2)
    assert result.derivatives()["d_beta"].item() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_solvers_derivative_by_the_parameter_of_a_minor_mode(sign):
    solver = pms.simulator(lambda c, x: (sign * c - x).min(axis=1), vectorized=True)
    with pm.Model():
        simulation = pms.SubsetSimulation(solver(pm.Data("c", sign * np.array([3, 4.0])), pm.Normal("x", shape=2)))
    found = [each.derivatives().iloc[1, :2] for each in runs(simulation, 4, target_cov=0.05, wrt="c")]
    value, error = np.transpose(found)
    assert_close(value, error, -sign * N.pdf(4) * N.cdf(3) / (1 - N.cdf(3) * N.cdf(4)))
    assert (error < 0.2).all()


def assert_designs(event, name, exact, count, **options):
    found = [pms.design(event, name, random_seed=seed, progressbar=False, **options) for seed in range(count)]
    assert all(each.converged for each in found)
    assert all(each.interval(0.99999)[0] < exact < each.interval(0.99999)[1] for each in found)
    return found


def test_a_design_on_a_curve_that_bends():
    exact = N.logcdf(3.8) / stats.gumbel_r.logcdf(65, 25, 3)
    with pm.Model():
        x = pms.maximum_of("x", pm.Gumbel.dist(25, 3), pm.Data("n", 50.0))
        found = assert_designs(65 - x, "n", exact, 3, bounds=(1, 1000), beta=3.8)
    assert_close([each.value for each in found], 0.65 * 0.05 * exact, exact)


@pytest.mark.parametrize("beta", [3.5, 3.95])
def test_a_design_under_a_plateau(beta):
    with pm.Model():
        event = (pm.Normal("x") > pm.Data("a", 3.0)) | (pm.Normal("y") > 4)
        assert_designs(event, "a", N.ppf(N.cdf(beta) / N.cdf(4)), 2, bounds=(2, 8), beta=beta)


@pytest.mark.parametrize(("datum", "max_evals"), [(0, 60_000), (0, 1500), (1e6, None)])
def test_a_design_within_bounds_that_are_far_too_wide(datum, max_evals):
    with pm.Model():
        g = pm.Data("a", 1.0) - datum - pm.Normal("x") - pm.Normal("y")
        assert_designs(g, "a", datum + 3.8 * 2**0.5, 1, bounds=(0, 2 * datum + 30), beta=3.8, max_evals=max_evals)


def test_a_design_whose_lower_bound_is_just_beyond_the_reach_of_a_rough_run():
    with pm.Model():
        assert_designs(pm.Data("c", 0.0) - pm.Normal("x"), "c", -2.23, 3, bounds=(-4.2, 0), beta=-2.23)


def test_a_design_for_a_negative_beta():
    with pm.Model():
        (found,) = assert_designs(pm.Data("c", 0.0) - pm.Normal("x"), "c", -3, 1, bounds=(-5, 1), beta=-3)
    assert np.ptp(found.interval()) < 0.06 and found.result.pf > 0.99


@pytest.mark.parametrize(("max_evals", "method"), [(150, "auto"), (300, "sampling")])
def test_a_design_for_a_negative_beta_keeps_its_budget(max_evals, method):
    with pm.Model(), pytest.warns(UserWarning):
        options = {"bounds": (-4, 1), "beta": -2, "max_evals": max_evals, "method": method}
        found = pms.design(pm.Data("c", 0.0) - pm.Normal("x"), "c", **options, **QUIET)
    assert not found.converged and calls(found) <= max_evals


WEAKEST = {
    "min": lambda r, s: r.min() - s,
    "any": lambda r, s: (r < s).any(),
    "a comparison of the min": lambda r, s: r.min() < s,
    "utilisation": lambda r, s: 1 - (s / r).max(),
    "sort": lambda r, s: pt.sort(r)[0] - s,
    "nested": lambda r, s: pt.log(pt.minimum(r[:2].min(), r[2:].reshape((2, 2)).min(axis=1).min()) / s),
    "a solver's members": lambda r, s: pms.simulator(lambda r, s: r - s, shape=6)(r, s).min(),
}


@pytest.mark.parametrize("way", WEAKEST)
def test_form_sees_the_member_that_is_strongest_at_the_median(way):
    with pm.Model():
        r = pm.LogNormal("R", np.log([14, 9, 20, 14, 14, 14]), [0.05, 0.05, 0.35, 0.05, 0.05, 0.05])
        result = pms.form(WEAKEST[way](r, pm.LogNormal("S", np.log(5), 0.1)))
    assert result.beta == pytest.approx(np.log(4) / np.hypot(0.35, 0.1), abs=1e-3)


@pytest.mark.parametrize("is_solver", [False, True])
@pytest.mark.parametrize("side", [1, -1])
def test_a_surrogate_learns_each_branch_of_an_extreme_in_unlike_units(side, is_solver):
    """As a minimum, the margin in the smallest units hides the others until they are all but zero."""
    reach, units = np.array([4.0, 3.8, 4.1] if side > 0 else [1.5, 1.0, 2.0]), np.array([1e-3, 1, 1e3])
    with pm.Model():
        x = pm.Normal("x", shape=3)
        margins = units * (reach - (pms.simulator(lambda x: x + 0.0, shape=3)(x) if is_solver else x))
        simulation = pms.SubsetSimulation(5 + side * (side * margins).min(), threshold=5)
    found = runs(simulation, 6, target_cov=0.05, max_evals=300)
    assert all(each.converged and each.estimator == "surrogate" for each in found)
    assert_right(found, 1 - N.cdf(reach).prod() if side > 0 else N.sf(reach).prod())


def test_form_on_a_margin_that_levels_off_on_both_sides():
    with pm.Model():
        margin = 3.39 - pm.Normal("x", shape=26).sum() / 26**0.5
        plain, squashed = pms.form(margin), pms.form(pt.arctan(margin))
    assert squashed.beta == pytest.approx(3.39, abs=1e-3) and calls(squashed) < 4 * calls(plain)


def test_form_does_not_take_a_strong_bend_for_noise():
    with pm.Model(), pytest.warns(UserWarning, match="curvature"):
        result = pms.form(pms.simulator(lambda x, y: 2 - y + 256 * x**4)(pm.Normal("x"), pm.Normal("y")))
    assert result.beta == pytest.approx(2, abs=1e-3)


def test_a_solver_whose_margin_levels_off_has_no_step():
    """The pole at a width of zero lies far beyond the parameter's scale."""
    with pm.Model():
        stress = pms.simulator(lambda width, load: load / width)(pm.Data("width", 8.0), pm.Normal("load", 5, 1))
        found = runs(pms.SubsetSimulation(1 - stress), 12, target_cov=0.05, wrt="width")
    assert_close(*np.transpose([each.derivatives().iloc[0, :2] for each in found]), -N.pdf(3) / N.sf(3))


GROUPS = {
    "a min of maxima": lambda r: pt.minimum(r[:2].max(), r[2:].max()) - 6,
    "a member or a group": lambda r: pt.minimum(r[0], r[2:].max()) - 6,
    "the second weakest": lambda r: pt.sort(r)[1] - 6,
    "two out of four": lambda r: pms.k_out_of_n(2, r < 6),
    "an event": lambda r: (r[:2] < 6).all() | (r[2:] < 6).all(),
    "a switch": lambda r: pt.switch(r[2] < 6, r[3], r[0]) - 6,
    "a product with a comparison": lambda r: r[3] - 6 + 20 * (r[2] > 6),
}


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("way", GROUPS)
def test_form_finds_the_governing_parallel_group(way, side):
    with pm.Model(), pytest.warns(UserWarning, match="curvature|several design points"):
        state = GROUPS[way](pm.Normal("R", [10, 10.5, 12, 12.5], [0.8, 0.8, 2.5, 2.5]))
        result = pms.form(state if side > 0 else ~state if state.dtype == "bool" else -state)
    assert result.converged and result.beta == pytest.approx(side * np.hypot(2.4, 2.6), abs=2e-3)
    assert result.alpha.tolist() == pytest.approx(np.array([0, 0, -2.4, -2.6]) / result.beta, abs=2e-3)


def test_form_sees_an_input_that_a_solver_rounds_coarsely():
    with pm.Model(), pytest.warns(UserWarning, match="few digits|curvature"):
        solver = pms.simulator(lambda span, load: load + (float(f"{span:.3g}") - 210) / 6.3)
        result = pms.form(4 - solver(pm.Normal("L", 210, 6.3), pm.Normal("P")))
    assert result.beta == pytest.approx(8**0.5, abs=0.1) and any("few digits" in each for each in result.warnings)


@pytest.mark.filterwarnings("ignore:The failure boundary has strong curvature", "ignore:There are several design")
def test_form_follows_few_of_a_solvers_many_responses():
    shapes = np.sin(np.outer(np.linspace(0.01, 0.5, 200), np.pi * np.arange(1, 6))) / np.arange(1, 6) ** 2
    with pm.Model():
        responses = pms.simulator(lambda x: shapes @ x + 2, shape=200)(pm.Normal("x", shape=5))
        result = pms.form(6 - abs(responses).max(), max_evals=500)
    assert result.beta == pytest.approx(4 / np.linalg.norm(shapes, axis=1).max(), abs=5e-3)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("unit", [None, 1e-3])
def test_form_warns_of_a_cut_on_either_side(side, unit):
    with pm.Model(), pytest.warns(UserWarning, match="strong curvature"):
        x, y = pm.Normal("x"), side * pm.Normal("y", shape=30).sum() / 30**0.5
        pms.form((x > 3) & (y > -0.2) if unit is None else pt.maximum(3 - x, unit * (-0.2 - y)))


def cantilever(wrap):
    with pm.Model():
        inputs = pm.Gumbel("P", 5e3, 500), pm.Normal("L", 2, 0.01)
        inputs += pm.LogNormal("E", np.log(2e11), 0.05), pm.LogNormal("I", np.log(8e-6), 0.04)
        return pms.form(0.019 - wrap(lambda p, span, e, i: p * span**3 / (3 * e * i))(*inputs), second_order=True)


@pytest.mark.parametrize("digits", [9, 6, 4])
def test_form_on_a_solver_that_prints_few_digits(digits):
    exact = cantilever(lambda formula: formula)
    found = cantilever(lambda formula: pms.simulator(lambda *x: float(f"{formula(*x):.{digits}g}")))
    assert exact.alpha[["L", "I"]].tolist() == pytest.approx([0.069, -0.183], abs=1e-3)
    assert found.alpha.to_dict() == pytest.approx(exact.alpha.to_dict(), abs=0.002 if digits > 4 else 0.02)
    assert found.pf_sorm == pytest.approx(exact.pf_sorm, rel=0.02 if digits > 4 else 0.1)


@pytest.mark.parametrize("corr", [1, 0.9999, 0.5])
@pytest.mark.parametrize("wrap", [lambda formula: formula, pms.simulator])
def test_alpha_of_inputs_that_move_as_one(corr, wrap):
    with pm.Model():
        pair = pms.gaussian_copula("pair", {"R": pm.Normal.dist(10, 2), "S": pm.Normal.dist(4, 1)}, corr=corr)
        result = pms.form(wrap(lambda r, s, q: r - s - q)(pair["R"], pair["S"], pm.Normal("Q", 1, 1)))
    assert result.alpha.tolist() == pytest.approx(np.array([-2, 1, 1]) / 6**0.5, abs=1e-3)


@pytest.mark.parametrize("is_centred", [True, False])
def test_alpha_of_a_hierarchy(is_centred):
    with pm.Model():
        mu = pm.Normal("mu", 10, 1)
        r = pm.Normal("R", mu, 0.5) if is_centred else mu + 0.5 * pm.Normal("R")
        result = pms.form(r - pm.Normal("S", 5, 0.7))
    assert result.alpha.tolist() == pytest.approx(np.array([-1, -0.5, 0.7]) / 1.74**0.5, abs=1e-3)


def assert_curve(curve, exact, most_calls):
    assert curve["converged"].all() and calls(curve) < most_calls
    assert (np.abs(np.log(curve["pf"] / exact)) < 5 * curve["cov"]).all()


def test_a_long_curve_shares_its_draws():
    limits = np.linspace(2, 4.5, 601)
    with pm.Model():
        assert_curve(pms.failure_curve(pm.Normal("x", shape=4).sum() / 2 > limits, **QUIET), N.sf(limits), 35_000)


def test_a_long_life_under_loads_of_its_own_shares_its_draws():
    with pm.Model():
        curve = pms.failure_curve(pm.Normal("x", shape=320) > 4.5, cumulative=True, target_cov=0.2, **QUIET)
    assert_curve(curve, -np.expm1(np.arange(1, 321) * N.logcdf(4.5)), 100_000)


def test_the_top_of_a_fragility_curve():
    loads = np.geomspace(0.1, 10, 100)
    exact = N.cdf(np.log(loads) / 0.4)
    for seed in range(6):
        with pm.Model():
            curve = pms.failure_curve(pm.LogNormal("capacity", 0, 0.4) < loads, random_seed=seed, progressbar=False)
        assert_curve(curve, exact, 35_000)
        assert np.abs(curve["beta"] - N.isf(exact)).max() < 0.5


@pytest.mark.long
def test_a_curve_after_a_test_whose_error_has_heavy_tails():
    with pm.Model(coords={"year": decision_problems.YEARS}):
        events, exact = decision_problems.measured_member(cumulative=True)
        found = [pms.failure_curve(events, cumulative=True, random_seed=seed, progressbar=False) for seed in range(60)]
    assert_close([each["pf"][-1] / exact[-1] for each in found], [each["cov"][-1] for each in found], 1.0)


def test_a_curve_after_a_proof_load():
    kept, grid = 1 - 0.01 * np.arange(20), np.linspace(11, 30, 20_001)
    weight = stats.lognorm.pdf(grid, 0.12, scale=12)
    exact = -np.expm1(stats.gumbel_r.logcdf(np.outer(kept, grid), 5, 0.4).cumsum(axis=0)) @ weight / weight.sum()
    with pm.Model():
        r = pm.LogNormal("R", np.log(12), 0.12)
        pm.Potential("proof", pt.switch(r > 11, 0, -np.inf))
        curve = pms.failure_curve(pm.Gumbel("S", 5, 0.4, shape=20) > r * kept, cumulative=True, **QUIET)
    assert_curve(curve, exact, 30_000)


def test_curves_carry_the_labels_of_their_own_elements():
    with pm.Model(coords={"member": list("abc"), "year": [2030, 2031, 2032]}):
        r, s = pm.Normal("R", 9, 1, dims="member"), pm.Normal("S", [5, 5.5, 6], 1, dims="year")
        total, backwards = (pms.failure_curve(x, **QUIET) for x in (r.sum() < np.array([22, 24, 26]), s[::-1] > 7))
    assert total["pf"].dims == ("event",) and total["event"].values.tolist() == [0, 1, 2]
    assert backwards["year"].values.tolist() == [2032, 2031, 2030]
    assert_curve(backwards.sortby("year"), N.sf([2, 1.5, 1]), 20_000)


def test_a_saturated_fragility_on_a_surrogate_is_no_false_alarm():
    def fragility(xp, intensity):
        return (1 + xp.erf(xp.log(intensity / 0.2) / 0.1 / 2**0.5)) / 2

    exact = N.sf(optimize.brentq(lambda z: 0.1 * np.exp(0.6 * z) - 0.8, 0, 9))
    for seed in range(4):
        with pm.Model():
            intensity = pm.LogNormal("intensity", np.log(0.1), 0.6)
            event = fragility(pt, intensity) * intensity > 0.8
            assert_right([pms.failure_probability(event, max_evals=300, random_seed=seed, progressbar=False)], exact)
