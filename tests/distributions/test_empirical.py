import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from test_extremes import evaluate, run
from test_maps_support import PYTHON, Mapped

from pymc_subset.distributions.empirical import empirical
from pymc_subset.distributions.extremes import maximum_of
from pymc_subset.model.record_ends import decisive_end

pytestmark = pytest.mark.filterwarnings("ignore:.*A record has no tail")
RNG = np.random.default_rng(0)
RECORD, WEIGHTS = RNG.gumbel(size=500), RNG.uniform(size=500)


def tail_warnings(result):
    return [each for each in result.warnings if "A record has no tail" in each]


@pytest.mark.parametrize(("scatter", "side", "warns"), [(1, 1, True), (0.2, -1, True), (20, 1, False)])
def test_a_weighted_record_at_1e_13(scatter, side, warns):
    capacity = np.max(side * RECORD) + 7.2 * scatter
    with pm.Model():
        result = run(side * empirical("load", RECORD, WEIGHTS) > pm.Normal("capacity", capacity, scatter))
    exact = np.average(stats.norm.cdf(side * RECORD, capacity, scatter), weights=WEIGHTS)
    assert abs(result.pf / exact - 1) < 4 * result.cov and exact < 1e-12
    assert ["'load' takes" in each for each in tail_warnings(result)] == [True] * warns


def test_rows_of_a_frame_with_labelled_weights():
    frame = pd.DataFrame({"height": RECORD, "period": WEIGHTS}, index=np.arange(500) + 1000)
    weights = pd.Series(WEIGHTS**2, frame.index)[::-1]
    with pm.Model(coords={"part": ["period", "height"]}) as model:
        period, height = empirical("storm", frame, weights, dims="part")
        empirical("other", frame)
        result = run(height * period > pm.Normal("capacity", 9, 1))
    exact = np.average(stats.norm.cdf(RECORD * WEIGHTS, 9), weights=WEIGHTS**2)
    assert abs(result.pf / exact - 1) < 4 * result.cov and len(tail_warnings(result)) == 1
    assert model.coords[model.named_vars_to_dims["other"][0]] == ("height", "period")


def test_a_threshold_beyond_the_record_warns():
    with pm.Model(), pytest.warns(UserWarning):
        result = run(empirical("load", RECORD) > 20, max_evals=5000)
    assert "No failure was found, and 'load'" in tail_warnings(result)[0]


def test_the_record_may_be_data():
    with pm.Model(coords={"year": range(3)}) as model:
        loads = empirical("loads", pm.Data("record", [1.0, 2.0]), dims="year")
        pm.set_data({"record": RECORD})
    assert model.named_vars_to_dims["loads"] == ("year",)
    drawn = pm.draw(loads, 20, random_seed=0, mode=PYTHON)
    assert drawn.shape == (20, 3) and np.isin(drawn, RECORD).all() and len(np.unique(drawn)) > 40


def test_the_maximum_of_an_unnamed_record():
    rv = empirical(None, [3, 1, 9, 3, 20], [1, 2, 1e-14, 1, 0])
    assert Mapped(rv)([-1, 1, -special.ndtri(3e-15), -special.ndtri(2e-15), 30]).tolist() == [1, 3, 3, 9, 9]
    np.testing.assert_allclose(np.exp(evaluate(pm.logp(rv, np.array([1, 2, 9.0])))), [0.5, 0, 2.5e-15])
    with pm.Model():
        result = run(maximum_of("load", empirical(None, RECORD), 50) > pm.Normal("capacity", 14, 1))
    exact = np.diff(np.linspace(0, 1, 501) ** 50) @ stats.norm.cdf(np.sort(RECORD), 14)
    assert abs(result.pf / exact - 1) < 4 * result.cov and "'load' takes" in tail_warnings(result)[0]


def test_many_draws_warn_only_if_their_worst_decides():
    weights, taken = np.full(500, 1 / 500), RNG.integers(500, size=(300, 50))
    assert decisive_end(RECORD, weights, taken, None, True) is None
    taken[np.arange(300), RNG.integers(50, size=300)] = RECORD.argmax()
    assert decisive_end(RECORD, weights, taken, None, False).rows == 1
    taken = RNG.integers(500, size=(300, 5000))
    assert decisive_end(RECORD, weights, taken, None, True) and not decisive_end(RECORD, weights, taken, None, False)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([], {}, "at least one row"),
        (3.0, {}, "axis of rows"),
        ([1, np.nan], {}, "Drop the rows"),
        (np.ma.masked_equal([1, -999], -999), {}, "Drop the rows"),
        (["a", "b"], {}, "numbers only"),
        ([1, 2], {"weights": [1]}, "each of the 2 rows"),
        ([1, 2], {"weights": [1, -1]}, "not negative"),
        ([1, 2], {"weights": [0, 0]}, "not all zero"),
        (pd.Series({"a": 1, "b": 2}), {"weights": pd.Series({"a": 1, "c": 2})}, "do not match"),
        (np.ones((4, 3)), {"dims": "part"}, "the length that it has in a row"),
        (pm.Normal.dist(shape=3), {}, "not random"),
    ],
)
def test_a_bad_record_leaves_the_model_alone(values, options, message):
    with pm.Model(coords={"part": range(2)}) as model, pytest.raises((ValueError, TypeError), match=message):
        empirical("x", values, **options)
    assert not model.named_vars
