"""Explaining curves that the result does not keep."""

import numpy as np
import pytest
import xarray as xr
from support import OSTIA, sst_grid

import rhd_dask
from rhd_dask import DataWarning, InputError, explain

STEPS = [
    {},
    {"anomalies": True, "detrend": True, "box": (-30, 60, 200, 100), "time_range": "2000,2004"},
    {"along": "lat,lon", "anomalies": True, "detrend": True},
    {"along": "lat,lon", "monthly": True},
    {"fold": "year", "first_month": 7, "anomalies": True},
    {"fold": "year", "regional_mean": True},
    {"gaps": "estimate", "anomalies": True},
    {"gaps": "interpolate", "drop_constant": True},
]


def without_examples(result):
    return result.isel(example=[])


@pytest.mark.parametrize("steps", STEPS, ids=str)
def test_a_curve_is_read_again_as_it_was_prepared(steps, tmp_path):
    data = sst_grid(72).astype("f4")
    if "gaps" in steps:
        data[5::7, ::2] = np.nan
    xr.Dataset({"other": data * 2, "sst": data}).to_netcdf(tmp_path / "in.nc")
    options = {"var": "sst", "n_directions": 50, "factor": 3, "rule": "bulk", **steps}
    rhd_dask.save_result(rhd_dask.analyze(tmp_path / "in.nc", **options), tmp_path / "out.nc")
    scored = rhd_dask.score(tmp_path / "out.nc", tmp_path / "in.nc", var="sst")
    for result, places in (rhd_dask.open_result(tmp_path / "out.nc"), [0, -1]), (scored, [-1, 0]):
        for place, given in zip(places, (None, data), strict=True):
            row = result.example_index.values[place]
            found = explain(without_examples(result), row, data=given)
            np.testing.assert_allclose(found.curve, result.example_curve[place], atol=1e-4)


def test_a_changed_or_missing_input_is_not_shown_as_the_curve(tmp_path):
    sst_grid().to_netcdf(tmp_path / "in.nc")
    result = without_examples(rhd_dask.analyze(tmp_path / "in.nc", factor=3))
    assert "curve" in explain(result, 0)
    (sst_grid() + 0.01).to_netcdf(tmp_path / "in.nc")
    why = explain(result, 0)
    assert "curve" not in why and "not those that were analysed" in why.attrs["departs"]
    with pytest.raises(InputError, match="Pass the data that was analysed"):
        explain(result, 0, data=tmp_path / "in.nc")
    (tmp_path / "in.nc").unlink()
    assert "curve" not in explain(result, 0)


def test_a_raw_curve_is_prepared_with_a_warning():
    sst = xr.load_dataset(OSTIA).surface_temperature
    result = rhd_dask.analyze(sst, anomalies=True, n_directions=50)
    place = {"latitude": -2.8, "longitude": 278.3}
    raw, expected = sst.sel(place, method="nearest"), explain(result, place)
    assert abs(expected.curve).max() < 10
    xr.testing.assert_allclose(explain(result, place, data=raw), expected)
    for curve in (raw, raw.values):
        with pytest.warns(DataWarning, match="holds raw values"):
            xr.testing.assert_allclose(explain(result, place, curve=curve), expected)
    with pytest.warns(DataWarning, match="another curve, or not prepared"):
        explain(result, place, curve=sst[:, 0, 0])


@pytest.mark.parametrize("steps", [STEPS[2], STEPS[5]], ids=str)
def test_new_curves_are_explained_against_a_sample_that_was_never_saved(steps):
    data = sst_grid(72)
    scored = rhd_dask.score(rhd_dask.analyze(data, rule="none", **steps), data + 1)
    row = scored.example_index.values[0]
    expected = explain(scored, row).curve
    found = explain(without_examples(scored), row, data=data + 1)
    np.testing.assert_allclose(found.curve, expected)
    reopened = scored.drop_encoding()
    np.testing.assert_array_equal(explain(reopened, row, data=data + 1).curve, expected)
    with pytest.raises(InputError, match="score against its path"):
        explain(without_examples(reopened), row, data=data + 1)
