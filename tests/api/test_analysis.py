"""Labels, weights, the result's layout, and the errors of the Python interface."""

import inspect

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_same, sst_grid, walks

import rhd_dask
from rhd_dask import InputError


def analyze(data, **options):
    return rhd_dask.analyze(data, **{"factor": 3, **options})


def test_layout_of_a_grid():
    result = analyze(sst_grid(), quantile_levels=[0.5, 0.95])
    level, cells = "quantile_level", ("lat", "lon")
    expected = {
        **dict.fromkeys(["depth", "depth_rank", "outlier"], (level, *cells)),
        **dict.fromkeys(["eigenvalue", "explained_variance_ratio"], ("component",)),
        **dict.fromkeys(["mean_curve", "weights"], ("time",)),
        **dict.fromkeys(["regularization", "factor"], (level,)),
        "status": cells,
        "scores": ("component", *cells),
        "eigenfunction": ("component", "time"),
        "median_curve": (level, "time"),
        "directions": ("direction", "component"),
    }
    assert {name: result[name].dims for name in expected} == expected
    land = result.isel(lon=2)
    assert land.depth.isnull().all() and (land.status == 1).all()
    assert not land.depth_rank.any() and not land.outlier.any()
    assert result.median_curve.attrs["units"] == "K"
    ocean = sst_grid().drop_isel(lon=2).values.reshape(24, -1).T
    np.testing.assert_array_equal(
        result.depth[1].drop_isel(lon=2).values.ravel(), analyze(ocean).depth[0]
    )


@pytest.mark.parametrize("along", ["time", ("lat", "lon")])
@pytest.mark.parametrize("chunks", [{"time": 1}, {"lat": 4, "lon": 3}, {"time": 7, "lon": 5}])
def test_any_chunking_and_dimension_order(along, chunks):
    data = sst_grid()
    other = analyze(data.transpose("lon", "time", "lat").chunk(chunks), along=along)
    assert_same(other, analyze(data, along=along), ["depth", "depth_rank", "outlier", "status"])


@pytest.mark.parametrize(
    ("coordinate", "expected"),
    [
        (None, [0.25] * 4),
        ([1, 3, 5, 7], [1.5] * 4),
        ([7, 5, 3, 1], [1.5] * 4),
        ([0, 1, 2, 6], np.array([1, 1, 2.5, 4]) * 6 / 8.5),
        (xr.date_range("2001-01-01", periods=4, freq="ME"), [0.25] * 4),
        (xr.date_range("2001-01-01", periods=4, freq="YS", calendar="noleap"), [0.25] * 4),
        (
            pd.to_datetime(["2001-01-01", "2001-01-02", "2001-01-03", "2001-01-07"]),
            np.array([1, 1, 2.5, 4]) / 8.5,
        ),
    ],
)
def test_weights_along_a_line(coordinate, expected):
    coords = {} if coordinate is None else {"time": coordinate}
    result = analyze(xr.DataArray(walks(20, 4), coords, ("id", "time")))
    np.testing.assert_allclose(result.weights, expected)
    np.testing.assert_allclose((result.eigenfunction**2 * result.weights).sum("time"), 1)


def test_maps_are_weighted_by_area():
    data = sst_grid()
    area = np.cos(np.radians(data.lat)) * data[0].notnull()
    np.testing.assert_allclose(analyze(data, along=("lat", "lon")).weights, area / area.sum())


def test_a_weight_of_zero_leaves_a_point_out():
    curves = walks(40, 6)
    curves[3, 0] = np.nan
    weighted = analyze(curves, weights=[0, 1, 1, 1, 1, 1])
    assert_same(weighted, analyze(curves[:, 1:], weights=np.ones(5)), ["depth", "status"])


def test_colliding_names_get_a_suffix():
    data = xr.DataArray(walks(30), {"depth": np.arange(12.0)}, ("component", "depth"))
    result = analyze(data, along="depth")
    assert result.depth.dims == ("quantile_level", "component_input")
    assert result.mean_curve.dims == ("depth_input",)
    assert_same(rhd_dask.score(result, data), result)


def test_a_data_frame_keeps_its_labels():
    frame = pd.DataFrame(walks(10, 4), pd.Index(list("abcdefghij"), name="site"), [1, 2, 3, 4])
    assert analyze(frame).site.values.tolist() == list("abcdefghij")


def test_times_with_a_zone_are_those_of_the_local_clock():
    times = pd.date_range("2000-01-01 09:00", periods=12, tz="Asia/Tokyo")
    assert analyze(pd.DataFrame(walks(9), columns=times)).time[0] == np.datetime64("2000-01-01T09")


def test_masked_and_undecoded_values_are_missing():
    curves = walks(30)
    curves[4] = -999
    raw = xr.DataArray(curves, dims=("id", "time"), attrs={"_FillValue": -999})
    for data in (np.ma.masked_equal(curves, -999), raw):
        assert analyze(data).status.values.nonzero()[0].tolist() == [4]


def test_new_maps_may_come_in_another_order_and_convention():
    data = sst_grid()
    result = analyze(data, along=("lat", "lon"))
    other = data.assign_coords(lon=(data.lon + 180) % 360 - 180 + 1e-6).sortby("lon")
    other = other.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    assert_same(rhd_dask.score(result, other.assign_attrs(units="kelvin")), result)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (walks(2), {}, "Too few curves: 2"),
        (np.full((9, 5), np.nan), {}, "Too few curves: 0"),
        (np.full((9, 5), 0.1), {}, "All 9 curves are equal"),
        (walks(9, 1), {}, "One time step makes no curve"),
        (walks(0), {}, "no curves"),
        (walks(9), {"n_components": 9}, "rank 8 at most"),
        (walks(30, 2) @ walks(2), {"n_components": 3}, "numerical rank 2"),
        (np.repeat(walks(2), 700, axis=0), {"n_components": 2}, "numerical rank 1"),
        (walks(30), {"regularization": 1e-3}, r"accepts none .* usable from 0\.\d+"),
        (
            walks(30),
            {"regularization": 1e-3, "count_directions": "accepted", "n_directions": 5},
            "accepted 0 of 5,000",
        ),
        (walks(30), {"along": "day"}, "'day' is not in the data.*curve, time"),
        (walks(30), {"quantile_levels": 1.5}, "quantile_levels=1.5 cannot be used"),
        (walks(30), {"quantile_levels": [0.5, 0.5]}, "repeat a value"),
        (walks(30), {"quantile_levels": 0.5, "regularization": 2}, "not both"),
        (walks(30), {"n_component": 2}, "Did you mean n_components"),
        (walks(30), {"n_directions": 10**9}, "1,000,000,000 directions.*limit is 1,000,000"),
        (walks(30), {"directions": 100}, "use n_directions"),
        (walks(30), {"directions": [[1, 0], [0, 0]]}, "not zero"),
        (walks(30), {"directions": np.eye(3), "n_components": 2}, "contradicts"),
        (walks(30), {"weights": [1, 2]}, r"shape \(2,\)"),
        (walks(30), {"weights": -np.ones(12)}, "not negative"),
        (walks(30), {"factor": float("nan")}, "factor=nan"),
        (walks(30) * 1e200, {}, "too large to square"),
        (walks(30).astype(complex), {}, "real numbers"),
        ([[1, 2], [1, 2, 3]], {}, "differ in length"),
        (np.zeros((3, 3, 3)), {}, "got 3 dimensions"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(InputError, match=message):
        analyze(data, **options)


def test_scoring_refuses_what_it_would_misread():
    data = sst_grid()
    result = analyze(data)
    later = data.assign_coords(time=data.time + np.timedelta64(400, "D"))
    for sample, new, message in [
        (result, data[:20], "another grid"),
        (result, later, "another grid: time runs from 2001"),
        (result, data.assign_attrs(units="degC"), "units are 'degC'"),
        (result.isel(lat=[0, 1]), data, "14 of the 42 curves"),
        (result.isel(component=[0, 1]), data, "cut along"),
        (rhd_dask.score(result, data), data, "holds scored curves"),
        (data.to_dataset(), data, "no result of rhd-dask"),
    ]:
        with pytest.raises(InputError, match=message):
            rhd_dask.score(sample, new)


def test_scoring_curves_that_are_all_missing():
    scored = rhd_dask.score(analyze(walks(30)), np.full((2, 12), np.nan))
    assert scored.depth.isnull().all() and scored.status.values.tolist() == [1, 1]


def test_the_signature_shows_every_option():
    assert inspect.signature(rhd_dask.analyze).parameters["n_directions"].default == 1000
    assert "variance_fraction: " in rhd_dask.analyze.__doc__
