"""The two promises: stored results keep opening, and programs keep working."""

import inspect
import re
import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr
from support import ROOT, retune

import rhd_dask
from rhd_dask.view.report.page import render


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-1")
    shutil.unpack_archive(ROOT / "tests/fixtures/format-1.zip", folder)
    return folder


@pytest.mark.parametrize("name", ["paper.zarr", "bulk.nc", "job"])
def test_format_1_opens_scores_and_reports(stored, name):
    result = rhd_dask.open_result(stored / name)
    assert result.attrs["format_version"] == 1 and result.outlier.any()
    scored = rhd_dask.score(result, stored / "input.nc")
    exact = ["depth", "depth_rank", "outlier", "outlier_kind", "status"]
    xr.testing.assert_equal(scored[exact], result[exact])
    xr.testing.assert_allclose(scored.outlyingness, result.outlyingness)
    assert rhd_dask.explain(result).attrs["outlier"]
    flagged = int(result.outlier.sel(quantile_level=result.quantile_level.max()).sum())
    assert f'"finding":"{flagged} of {result.attrs["n_used"]:,} '.encode() in render(result)


def test_long_curves_of_format_1_are_scored_in_the_order_that_they_were_stored_in(tmp_path):
    """Monitoring knows an unchanged curve by these bits."""
    shutil.unpack_archive(ROOT / "tests/fixtures/format-1-long-curves.zip", tmp_path)
    result = rhd_dask.open_result(tmp_path / "long.zarr")
    assert "summed_points" not in result.attrs
    scored = rhd_dask.score(result, tmp_path / "long.npy")
    exact = ["scores", "residual", "residual_peak", "depth", "outlier"]
    xr.testing.assert_equal(scored[exact], result[exact])


def test_the_released_names_and_keywords_remain():
    released = {
        "analyze": "data directions weights quantile_levels regularization n_components "
        "variance_fraction n_directions count_directions rule factor factor_criterion "
        "false_flag_rate seed var along layout header id_columns time_columns encoding delimiter "
        "decimal date_order fill_values box region time_range regional_mean monthly anomalies "
        "base_period detrend fold first_month gaps max_gap drop_constant",
        "score": "result new_data var time_range fill_values",
        "open_result": "path",
        "explain": "result which curve quantile_level",
        "drift_test": "result new_data",
        "simulate": "n model outlier_fraction outliers random_signs n_points chunk_size seed",
    }
    for name, keywords in released.items():
        assert set(keywords.split()) <= set(inspect.signature(getattr(rhd_dask, name)).parameters)


def test_a_monitor_of_format_1_carries_on_with_the_history_of_its_kept_runs(rhd, tmp_path):
    """It has judged days 0 to 3 and kept the last three runs. Day 2 is an outlier, day 3 gappy."""
    shutil.unpack_archive(ROOT / "tests/fixtures/format-1-monitor.zip", tmp_path)
    before = rhd_dask.open_result("out", history=True)
    assert before.alert.values.tolist() == [0, 1, 2] and before.run.values.tolist() == [3, 4, 5]
    last = xr.load_dataarray("in/0.nc")
    last.assign_coords(time=last.time + np.timedelta64(4, "D")).to_netcdf("in/4.nc")
    note, alert = rhd("reprocess", "job.yaml", "--quiet", status=3).err.splitlines()
    assert "The reference is from version 0.1.0" in note and "--mode refit" in note
    assert "time=2001-03-05 has lost 1 of its 12 cells" in alert
    history = rhd_dask.open_result("out", history=True)
    assert history.alert.values.tolist() == [0, 1, 16, 0]
    xr.testing.assert_equal(history.isel(time=[0, 1]), before.isel(time=[0, 1]))
    assert rhd("reprocess", "job.yaml", "--quiet").err == ""
    rhd("reprocess", "job.yaml", "--mode", "refit", "--no-alert")
    assert rhd_dask.open_result("out").attrs["software_version"] == rhd_dask.__version__


def test_format_2_opens_scores_and_carries_on(rhd, tmp_path):
    """The same job, run by version 0.2."""
    shutil.unpack_archive(ROOT / "tests/fixtures/format-2-monitor.zip", tmp_path)
    history = rhd_dask.open_result("out", history=True)
    assert history.alert.values.tolist() == [0, 0, 1, 0]
    scored = rhd_dask.score(min(tmp_path.glob("out/runs/*")), "in/?.nc").drop_vars("component")
    for name in ("depth", "outlier", "outlyingness", "p_value"):
        xr.testing.assert_allclose(scored[name], history[name])
    assert "alert" not in rhd("reprocess", "job.yaml", "--quiet").err


def frozen_models():
    for archive in sorted((ROOT / "tests/fixtures").glob("format-?-models.zip")):
        for name in sorted(zipfile.ZipFile(archive).namelist()):
            if name.endswith("-scored.nc"):
                yield pytest.param(archive, name[:-10], id=f"{archive.stem[:8]}-{name[:-10]}")


@pytest.mark.parametrize(("archive", "name"), [*frozen_models()])
def test_a_frozen_model_judges_new_curves_as_its_release_did(archive, name, tmp_path, monkeypatch):
    """Every constant of a new fit is changed first, to show that the model brings its own."""
    shutil.unpack_archive(archive, tmp_path)
    retune(monkeypatch)
    scored = rhd_dask.score(tmp_path / f"{name}.nc", tmp_path / f"{name}-new.nc")
    expected = xr.load_dataset(tmp_path / f"{name}-scored.nc")
    assert scored.attrs["format_version"] == expected.attrs["format_version"]
    assert ("p_value" in scored) == ("p_value" in expected)
    for variable in expected:
        np.testing.assert_allclose(scored[variable], expected[variable], 1e-6, err_msg=variable)
    assert rhd_dask.explain(scored).attrs["test"]


@pytest.mark.parametrize(
    "archive", sorted((ROOT / "tests/fixtures").iterdir()), ids=lambda p: p.stem
)
def test_a_fixture_names_no_folder_of_a_machine(archive):
    with zipfile.ZipFile(archive) as members:
        for name in members.namelist():
            assert not re.search(rb"/(tmp|home|root|work|Users)/", members.read(name)), name
