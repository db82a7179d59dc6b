"""Inputs as they come from files, spreadsheets and other packages."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from exactness import assert_right
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param
from scipy import stats

import pymc_subset as pms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUIET = {"random_seed": 1, "progressbar": False}
PLACES = np.linspace(0, 1, 20)
SMOOTH = np.exp(-(((PLACES[:, None] - PLACES) / 0.5) ** 2))
FEW_ROWS = np.corrcoef(np.random.default_rng(0).normal(size=(20, 6)), dtype=np.float32)


@pytest.mark.parametrize("corr", [SMOOTH, SMOOTH.astype("float32"), FEW_ROWS, SMOOTH.round(6)])
def test_a_correlation_matrix_that_rounding_has_made_indefinite(corr):
    with pm.Model():
        x = pms.gaussian_copula("x", [pm.Normal.dist()] * 20, corr, kind="normal")
        assert pms.form(12 - x[:9].sum()).beta == pytest.approx(12 / corr[:9, :9].sum() ** 0.5, rel=1e-4)


def test_moments_from_a_column_of_objects():
    mean = pd.Series([3, 4.5], dtype=object)
    with pm.Model():
        assert pms.form(pms.from_moments("x", "Normal", mean=mean, cov=mean / 30)[1]).beta == pytest.approx(1 / 0.15)
        with pytest.raises(TypeError, match=r"mean holds text with a decimal comma, such as '4,5'.*decimal=','"):
            pms.from_moments("y", "Normal", mean=pd.Series(["3", "4,5"]), cov=0.1)
        with pytest.raises(ValueError, match="mean must be finite"):
            pms.from_moments("y", "Normal", mean=pd.Series([3, None], dtype="Int64"), cov=0.1)


def test_a_cov_in_percent_gives_a_warning():
    with pytest.warns(UserWarning, match="If 20 percent was meant, write 0.2"):
        pms.from_moments(None, "LogNormal", mean=3, cov=20)


@pytest.mark.parametrize(
    "family", ["Normal", "LogNormal", "Gumbel", "GumbelMin", "Weibull", "Frechet", "Gamma", "Uniform", "Beta"]
)
def test_a_cov_that_is_set_to_zero_gives_a_constant(family):
    with pm.Model():
        g = 3.5 - pms.from_moments("x", family, mean=0.5, cov=pm.Data("cov", 0.1)) - pm.Normal("y")
        pm.set_data({"cov": 0.0})
        result = pms.failure_probability(g, **QUIET)
        assert pms.form(g).beta == pytest.approx(3, abs=1e-6)
    assert_right([result], stats.norm.sf(3))
    np.testing.assert_allclose(result.failure.posterior["x"], 0.5, rtol=1e-6)


@pytest.mark.parametrize("wrap", [np.asarray, pd.Series])
def test_a_missing_duration_is_refused(wrap):
    with pm.Model(), pytest.raises(ValueError, match="Drop the rows with missing values"):
        pms.empirical("wait", wrap(pd.to_timedelta(["1h", None, "3h"])))


class ExcessRV(SymbolicRandomVariable):
    """Built from a uniform draw in a way that no rule can follow, as the generalised Pareto of pymc-extras is."""

    name, extended_signature = "excess", "[rng],[size],()->[rng],()"

    @classmethod
    def rv_op(cls, xi, *, size=None, rng=None):
        xi, rng, size = pt.as_tensor(xi), normalize_rng_param(rng), normalize_size_param(size)
        rng_after, v = pt.random.uniform(size=size, rng=rng).owner.outputs
        draws = pt.switch(pt.eq(xi, 0), -pt.log(v), pt.expm1(-xi * pt.log(v)) / xi)
        return cls(inputs=[rng, size, xi], outputs=[rng_after, draws])(rng, size, xi)


class Excess(pm.Continuous):
    rv_type, rv_op = ExcessRV, ExcessRV.rv_op

    @classmethod
    def dist(cls, xi, **kwargs):
        return super().dist([np.float64(xi)], **kwargs)

    def logp(value, xi):
        return pt.switch(value < 0, -np.inf, -(1 + 1 / xi) * pt.log1p(xi * value))

    def logcdf(value, xi):
        return pt.switch(value < 0, -np.inf, pt.log1mexp(-pt.log1p(xi * value) / xi))


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_the_maximum_of_a_distribution_that_is_built_from_other_draws():
    with pm.Model():
        result = pms.failure_probability(pms.maximum_of("x", Excess.dist(0.2), 50) > 200, **QUIET)
    assert_right([result], -np.expm1(50 * stats.genpareto.logcdf(200, 0.2)))


def test_a_logcdf_that_raises_is_shown():
    def logcdf(value, scale):
        raise KeyError("shape table")

    dist = pm.CustomDist.dist(1.0, logp=lambda value, scale: -value / scale, logcdf=logcdf)
    for use in (lambda: pms.maximum_of("x", dist, 50), lambda: pms.gaussian_copula("x", [dist, dist], 0.5)):
        with pm.Model(), pytest.raises(ValueError, match=r"logcdf.* raised KeyError\('shape table'\)"):
            use()
