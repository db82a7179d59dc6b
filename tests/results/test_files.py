"""Saving and loading."""

import datetime
import json
import math
import shutil
import warnings
import zlib
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pymc_subset as pms
from pymc_subset.results.encoding import decode, encode

QUIET = {"random_seed": 1, "progressbar": False}
FIXTURE = Path(__file__).parents[1] / "data" / "result_v1.nc"
SCALARS = "pf beta cov threshold converged message warnings estimator space start kernel n_evals n_grad_evals n_invalid"
COORDS = {
    "matériau": ["béton", "acier/inox", "木"],
    "kN/m": [0.5, math.inf],
    "day": pd.date_range("2024-02-28", periods=2),
    "local": pd.date_range("2024-03-31", periods=2, tz="Europe/Rome"),
    "date": [datetime.date(1200, 1, 1), datetime.date(2024, 1, 1)],
    "pair": pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]),
    "month": pd.period_range("2024-01", periods=2, freq="M"),
    "age": pd.to_timedelta([1, 2], "D"),
    "mixed ": [None, 1, "a"],
    "flag": [False, True],
}


def assert_same(result, other):
    for name in [*SCALARS.split(), "log_evidence", "thresholds"]:
        np.testing.assert_equal(getattr(other, name), getattr(result, name))
    assert (other.interval(0.8), other._repr_html_()) == (result.interval(0.8), result._repr_html_())
    pd.testing.assert_frame_equal(other.summary(), result.summary(), check_exact=True)
    for mine, theirs in zip([*result.levels, result.failure], [*other.levels, other.failure], strict=True):
        for group in ("posterior", "sample_stats"):
            xr.testing.assert_identical(mine[group], theirs[group])
            assert [array.dtype for array in mine[group].values()] == [array.dtype for array in theirs[group].values()]
    probs = np.geomspace(1e-9, 1, 40)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        np.testing.assert_array_equal(other.quantile(probs), result.quantile(probs))
        values = np.linspace(-1, 5, 20)
        np.testing.assert_array_equal(other.exceedance_interval(values), result.exceedance_interval(values))
        if result.pf > 0:
            pd.testing.assert_frame_equal(other.sensitivity(), result.sensitivity(), check_exact=True)
            xr.testing.assert_identical(other.design_point(), result.design_point())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    with pm.Model(coords=COORDS):
        for place, dim in enumerate(COORDS):
            pm.Normal(f"σ {place}", dims=dim)  # noqa: RUF001
        x, count = pm.Normal("chain"), pm.Poisson("sub::count", 2)
        pm.Deterministic("-any? ", count > 0)
        result = pms.SubsetSimulation((x > 2) | (x + count > 7), draws=200).run(**QUIET)
    path = tmp_path_factory.mktemp("files") / "résultat.nc"
    result.to_netcdf(path)
    return result, path


def test_a_loaded_result_is_the_same(saved, tmp_path):
    result, path = saved
    loaded = pms.load(path)
    assert_same(result, loaded)
    assert loaded.components().equals(result.components())
    assert loaded.failure.posterior["σ 2"].sel(day="2024-02-29").ndim == 2  # noqa: RUF001
    loaded.to_netcdf(str(tmp_path / "again.nc"))
    assert_same(result, pms.load(tmp_path / "again.nc"))


def test_plain_xarray_reads_it(saved):
    result, path = saved
    with xr.open_datatree(path) as tree:
        assert (tree.attrs["pf"], tree.attrs["format_version"]) == (result.pf, 1)
        draws = tree["levels/1/posterior"]
        np.testing.assert_array_equal(draws["sub::count"], result.levels[1].posterior["sub::count"])
        assert list(draws["matériau"].values) == COORDS["matériau"]
        assert list(draws["day"].values) == list(COORDS["day"])
        np.testing.assert_array_equal(tree["summary"]["threshold"], result.thresholds)


LIMIT_STATES = {
    "plane": lambda x: 2.5 - x.sum() / math.sqrt(x.type.shape[0]),
    "unreachable": lambda x: 1 + x[0] ** 2,
    "certain": lambda x: -1 - x[0] ** 2,
    "steps": lambda x: pm.math.ceil(2 - x[0]),
    "two values": lambda x: pm.math.switch(x[0] > 1, -1.0, 1.0),
    "infinite": lambda x: pm.math.switch(x[0] > 2, -np.inf, pm.math.switch(x[0] < 0, np.inf, 2 - x[0])),
    "ring": lambda x: 3 + x.type.shape[0] ** 0.5 - pm.math.sqrt((x**2).sum()),
    "huge": lambda x: 1e200 * (2 - x[0]),
}


@settings(derandomize=True, deadline=None, max_examples=6)
@example(kind="huge", dim=5, draws=20, target_cov=0.2, max_evals=5000)
@given(
    kind=st.sampled_from(sorted(LIMIT_STATES)),
    dim=st.sampled_from([1, 5, 30]),
    draws=st.sampled_from([20, 101, 300]),
    target_cov=st.sampled_from([None, 0.2]),
    max_evals=st.sampled_from([400, 5000]),
)
def test_any_run_can_be_saved(tmp_path_factory, kind, dim, draws, target_cov, max_evals):
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        simulation = pms.SubsetSimulation(LIMIT_STATES[kind](pm.Normal("x", shape=dim)), draws=draws, max_levels=4)
        result = simulation.run(target_cov=target_cov, max_evals=max_evals, **QUIET)
    path = tmp_path_factory.mktemp("any") / "result.nc"
    with warnings.catch_warnings(action="error"):
        result.to_netcdf(path)
    assert_same(result, pms.load(path))


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    st.recursive(
        st.none()
        | st.booleans()
        | st.integers()
        | st.floats(allow_nan=False)
        | st.text()
        | st.dates()
        | st.datetimes()
        | st.times()
        | st.timedeltas(),
        lambda labels: st.tuples(labels, labels),
        max_leaves=4,
    )
)
def test_labels_survive_json(label):
    again = decode(json.loads(json.dumps(encode(label), allow_nan=False)))
    assert (again, type(again)) == (label, type(label))


def test_a_file_of_version_1_opens():
    result = pms.load(FIXTURE)
    assert (result.pf, result.n_evals, len(result.levels)) == (0.007400000000000001, 280, 3)
    assert result.exceedance(0) == result.pf
    assert result.warnings[0].startswith("The ancestry has collapsed")
    assert list(result.sensitivity().index) == ["strength[béton]", "strength[acier/inox]", "load[2024-02-29]"]
    assert result.components()["share"].sum() >= 1
    failure = result.failure.posterior
    assert (failure["strength"].min("matériau") <= failure["load"].sel(day="2024-02-29")).all()
    assert result.design_point()["strength"].dims == ("matériau",)


def test_what_a_later_release_adds_is_skipped(tmp_path):
    path = shutil.copy(FIXTURE, tmp_path)
    with h5py.File(path, "r+") as file:
        header = json.loads(file.attrs["header"])
        header["facts"]["new"], header["tables"]["new"] = 1, {"of another": "kind"}
        file.attrs["header"] = text = json.dumps(header)
        file.attrs["header_crc32"] = f"{zlib.crc32(text.encode()):08x}"
    assert_same(pms.load(FIXTURE), pms.load(path))


def test_a_newer_format_is_refused(tmp_path):
    path = shutil.copy(FIXTURE, tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade"):
        pms.load(path)


def test_foreign_and_missing_files_are_refused(tmp_path):
    (tmp_path / "text.nc").write_text("pf = 0.001")
    xr.Dataset({"pf": 0.001}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name in ("text.nc", "other.nc"):
        with pytest.raises(ValueError, match="not a result of pymc_subset"):
            pms.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        pms.load(tmp_path / "missing.nc")


@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(tmp_path, kept):
    data = FIXTURE.read_bytes()
    (tmp_path / "cut.nc").write_bytes(data[: int(kept * len(data))])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        pms.load(tmp_path / "cut.nc")


def test_a_file_of_the_first_release_lacks_only_what_came_later():
    result = pms.load(FIXTURE)
    assert "importance" not in result.sensitivity()
    plt.switch_backend("agg")
    assert "Sobol" in pms.plot_sensitivity(result).get_xlabel()
    for plot in (pms.plot_exceedance, pms.plot_levels, pms.plot_diagnostics):
        plot(result)
    plt.close("all")
    with pytest.raises(ValueError, match="saved before there was 'importance'"):
        pms.plot_sensitivity(result, kind="importance")
    with pytest.raises(ValueError, match="no derivatives"):
        result.derivatives()


def test_a_file_with_derivatives_and_importance_opens():
    """It holds a plain run of 2 - 0.6 x[0] - 0.8 x[1], in which the 2 is the pm.Data `limit`."""
    result = pms.load(FIXTURE.with_name("result_v1_derivatives.nc"))
    found, error, _ = result.derivatives().loc["limit"]
    assert abs(found + 2.373) < 4 * error
    table = result.sensitivity()
    assert (abs(table["importance"] - [0.36, 0.64]) < 4 * table["importance_se"]).all()


def test_a_changed_number_is_noticed(tmp_path):
    result, data = pms.load(FIXTURE), FIXTURE.read_bytes()
    thresholds, calls = result.thresholds.tobytes(), f'"n_evals": {result.n_evals}'.encode()
    for old, new in [(thresholds, thresholds[::-1]), (calls, calls.replace(b" ", b"9"))]:
        assert old in data
        (tmp_path / "changed.nc").write_bytes(data.replace(old, new))
        with pytest.raises(ValueError, match="damaged"):
            pms.load(tmp_path / "changed.nc")


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = Path(shutil.copy(FIXTURE, tmp_path))

    def fill_the_disk(tree, draft, **settings):
        Path(draft).write_bytes(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        pms.load(path).to_netcdf(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == FIXTURE.read_bytes()


def test_a_bad_place_to_save_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        pms.load(FIXTURE).to_netcdf(tmp_path / "missing" / "result.nc")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        pms.load(FIXTURE).to_netcdf(tmp_path)
