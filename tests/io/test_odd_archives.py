"""Grids that depart from CF, or whose files disagree, as published ones do."""

import warnings

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import opened, prepared, sst_grid

from rhd_dask import DataWarning, InputError, analyze, open_result, save_result, score

QUICK = {"rule": "none", "n_directions": 40}
CODES = np.array([[10, 100, 1200], [-700, 3000, 4500], [-999, 200, 5000]])


def stored(path, values, **attrs):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for dim in ("site", "time"):
            file.createDimension(dim, 3)
        variable = file.createVariable("v", values.dtype, ("site", "time"))
        variable[:] = values
        variable.setncatts(attrs)
    return path


@pytest.mark.filterwarnings("ignore::UserWarning:test_odd_archives")
@pytest.mark.parametrize(
    ("dtype", "attrs", "options", "missing"),
    [
        ("i2", {"missing_value": -999.0}, {}, [-999]),
        ("i2", {"missing_value": "-999"}, {}, [-999]),
        ("f4", {"valid_range": np.array([0, 4500], "i4")}, {}, [-700, -999, 5000]),
        ("i2", {"scale_factor": 0.01, "valid_range": [-5.5, 40.0]}, {}, [-700, -999, 4500, 5000]),
        ("i2", {"scale_factor": 0.01, "valid_range": [-300.0, 4500.0]}, {}, [-700, -999, 5000]),
        (
            "i2",
            {"scale_factor": 0.01, "valid_max": 200.0},
            {"valid_range": "stored"},
            [1200, 3000, 4500, 5000],
        ),
        (
            "i2",
            {"scale_factor": 0.01, "valid_max": np.int16(40)},
            {"valid_range": "unpacked"},
            [4500, 5000],
        ),
        ("i2", {"valid_max": np.int16(40)}, {"valid_range": "ignore"}, []),
    ],
)
def test_fills_and_ranges_of_another_type(tmp_path, dtype, attrs, options, missing):
    path = stored(tmp_path / "a.nc", CODES.astype(dtype), **attrs)
    expected = np.where(np.isin(CODES, missing), np.nan, CODES * attrs.get("scale_factor", 1))
    np.testing.assert_allclose(opened(path, **options), expected, 1e-6)


def test_a_double_as_the_fill_of_floats(tmp_path):
    values = np.where(CODES == -999, -9.96921e36, CODES).astype("f4")
    found = opened(stored(tmp_path / "a.nc", values, missing_value=-9.96921e36))
    np.testing.assert_array_equal(found.isnull(), CODES == -999)


@pytest.mark.parametrize("limit", [100.0, 400.0])
def test_a_range_that_fits_both_units_is_asked_about(tmp_path, limit):
    path = stored(tmp_path / "a.nc", CODES.astype("i2"), scale_factor=0.1, valid_max=limit)
    with pytest.warns(DataWarning, match="--valid-range"):
        opened(path)


def test_bytes_that_only_their_range_calls_unsigned(tmp_path):
    values = np.array([[0, 127, 128], [200, 250, 255], [1, 2, 3]], "u1")
    path = stored(tmp_path / "a.nc", values.view("i1"), valid_range=np.array([0, 250], "i2"))
    np.testing.assert_array_equal(opened(path), np.where(values > 250, np.nan, values))


def test_an_outdated_encoding_masks_nothing(tmp_path):
    limits = np.array([-1000, 5000], "i2")
    path = stored(tmp_path / "a.nc", CODES.astype("i2"), scale_factor=0.01, valid_range=limits)
    data = xr.load_dataset(path).v
    data += 273.155
    with pytest.warns(DataWarning, match="were used"):
        np.testing.assert_array_equal(opened(data), data)


@pytest.mark.parametrize("calendar", ["360_day", "proleptic_gregorian"])
def test_monthly_files_that_differ_in_calendar(tmp_path, calendar):
    data = sst_grid()
    time = xr.date_range("2000", periods=12, freq="MS", calendar=calendar, use_cftime=True)
    data[:12].assign_coords(time=time).to_netcdf(tmp_path / "a.nc")
    data[12:].to_netcdf(tmp_path / "b.nc")
    xr.testing.assert_equal(opened(tmp_path).compute(), data)


def test_forecasts_are_dated_by_the_time_that_they_are_for(tmp_path):
    data, start = sst_grid(4, freq="D"), {"standard_name": "forecast_reference_time"}
    for k in range(4):
        valid = (), data.time.values[k], {"standard_name": "time"}
        step = data[k].assign_coords(time=((), data.time.values[0], start), valid_time=valid)
        step.to_netcdf(tmp_path / f"{k}.nc")
    found = opened(tmp_path)
    np.testing.assert_array_equal(found, data)
    np.testing.assert_array_equal(found.time, data.time)


@pytest.mark.parametrize("rounded", [np.float32, lambda days: days.round(4)])
def test_times_that_are_a_rounding_error_off(rounded):
    data = sst_grid(48, freq="h")
    days = "time", rounded(np.arange(48) / 24 + 366), {"units": "days since 1998-12-31"}
    np.testing.assert_array_equal(opened(data.assign_coords(time=days)).time, data.time)


def test_files_of_other_variables_are_passed_over(tmp_path):
    data = sst_grid()
    data[0].drop_vars("time").rename("mask").to_netcdf(tmp_path / "a_mask.nc")
    data.rename("ice").to_netcdf(tmp_path / "ice.nc")
    data.to_netcdf(tmp_path / "sst.nc")
    np.testing.assert_array_equal(opened(tmp_path, var="sst"), data)
    sst_grid(30)[24:].rename("tos").to_netcdf(tmp_path / "tos.nc")
    with pytest.raises(InputError, match=r"tos\.nc has no variable 'sst'.*2002-01"):
        opened(tmp_path, var="sst")


def test_a_filter_that_only_h5py_has(tmp_path):
    data = sst_grid()
    encoding = {"sst": {"compression": "lzf"}}
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding=encoding)
    with h5py.File(tmp_path / "a.nc") as file:
        assert file["sst"].compression == "lzf"
    np.testing.assert_array_equal(opened(tmp_path / "a.nc"), data)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_any_attribute_can_be_saved(tmp_path, name):
    data = sst_grid()
    data.lat.attrs |= {"regular": True, "huge": 2**70, "odd": "a\0b", "half": np.float16(1), 3: 4}
    save_result(analyze(data, **QUICK), tmp_path / name)
    assert open_result(tmp_path / name).lat.attrs["regular"] == 1


def test_land_stored_as_zero_and_nines_get_a_warning():
    data, years = sst_grid(48), {"regional_mean": True, "fold": "year"}
    with pytest.warns(DataWarning, match="6 cells are 0 at every time"):
        prepared(data.fillna(0), **years)
    xr.testing.assert_equal(
        prepared(data.fillna(0), fill_values=0, **years), prepared(data, **years)
    )
    data[3, 0, 0] = 999
    with pytest.warns(DataWarning, match="999"):
        analyze(data - 273 * (data < 999), **QUICK)


@pytest.mark.parametrize(
    "options",
    [{}, {"along": ("lat", "lon")}, {"fold": "year"}, {"gaps": "estimate"}, {"minus": True}],
)
def test_a_base_period_before_the_time_range(tmp_path, options):
    data = sst_grid(96)
    for k in range(8):
        data[12 * k : 12 * k + 12].to_netcdf(tmp_path / f"{k}.nc")
    other = {"minus": sst_grid(96, seed=1)} if "minus" in options else {}
    periods = {"anomalies": True, "base_period": "2000,2004", "time_range": "2004,2007"}
    result = analyze(tmp_path, **QUICK, **periods, **options | other)
    expected = (data - other.get("minus", 0))[:60].groupby("time.month").mean()
    np.testing.assert_allclose(result.climatology, expected.transpose(..., "month"))
    again = score(result, data[48:], **{name: own[48:] for name, own in other.items()})
    np.testing.assert_array_equal(again.depth, result.depth)


def test_a_base_period_that_the_data_lacks_gets_a_warning():
    with pytest.warns(DataWarning, match="only 2000 to 2003"):
        analyze(sst_grid(48), anomalies=True, base_period="1991,2020", **QUICK)


@pytest.mark.parametrize(
    ("attrs", "missing"),
    [
        ({"valid_min": np.int16(100), "valid_max": np.float32(35.5)}, [10, -700, -999, 4500, 5000]),
        ({"valid_min": -800.0, "valid_max": 1e20}, [-999]),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning:test_odd_archives")
def test_limits_of_two_kinds(tmp_path, attrs, missing):
    found = opened(stored(tmp_path / "a.nc", CODES.astype("i2"), scale_factor=0.01, **attrs))
    np.testing.assert_array_equal(found.isnull(), np.isin(CODES, missing))


def test_flags_beyond_the_range_may_be_most_of_a_file(tmp_path):
    path = stored(tmp_path / "a.nc", CODES.astype("i2"), valid_range=np.array([0, 100], "i2"))
    xr.testing.assert_equal(opened(xr.load_dataset(path)), opened(path).compute())


def test_files_of_equal_length_in_two_calendars(tmp_path):
    for k, calendar in enumerate(["noleap", "360_day"]):
        time = xr.date_range(f"200{k}", periods=12, freq="MS", calendar=calendar)
        sst_grid(12).assign_coords(time=time).to_netcdf(tmp_path / f"{k}.nc")
    assert opened(tmp_path).time.dt.month.values.tolist() == [*range(1, 13)] * 2


def test_a_variable_beside_one_that_runs_longer(tmp_path):
    sst_grid(30).rename("tp").to_netcdf(tmp_path / "data_0.nc")
    sst_grid().to_netcdf(tmp_path / "data_1.nc")
    with pytest.warns(DataWarning, match=r"data_0\.nc has no variable 'sst'.*2002-01"):
        np.testing.assert_array_equal(opened(tmp_path, var="sst"), sst_grid())


def test_a_renamed_variable_that_shares_one_time_is_not_lost_without_a_word(tmp_path):
    sst_grid(48)[:24].to_netcdf(tmp_path / "a.nc")
    sst_grid(48)[23:].rename("tos").to_netcdf(tmp_path / "b.nc")
    with pytest.warns(DataWarning, match=r"b\.nc has no variable 'sst', only tos"):
        opened(tmp_path, var="sst")


def test_stations_are_joined_by_their_numbers_and_never_by_position(tmp_path):
    coords = {"sid": ("station", [101, 102, 103]), "time": xr.date_range("2000", periods=6)}
    data = xr.DataArray(np.arange(18.0).reshape(3, 6), coords, ("station", "time"), "flow")
    data[:, :3].to_netcdf(tmp_path / "a.nc")
    data[[2, 0, 1], 3:].to_netcdf(tmp_path / "b.nc")
    np.testing.assert_array_equal(opened(tmp_path), data)
    for name, steps, names in (("a", slice(3), "xyz"), ("b", slice(3, 6), "xzw")):
        labels = {"station": [0, 1, 2], "sid": ("station", [*names])}
        data[:, steps].assign_coords(labels).to_netcdf(tmp_path / f"{name}.nc")
    with pytest.raises(InputError, match="lacks the sid 'y'"):
        opened(tmp_path)


@pytest.mark.parametrize("ids", [[101, 102, 103], ["x", "y", "z"], [b"x", b"y", b"z"]], ids=str)
@pytest.mark.parametrize(("form", "name"), [("NETCDF4", "station_id"), ("NETCDF3_CLASSIC", "wmo")])
def test_stations_are_joined_by_ids_that_are_not_declared(tmp_path, ids, form, name):
    flow = ("station", "time"), np.arange(27.0).reshape(3, 9)
    time = {"time": xr.date_range("2000", periods=9)}
    data = xr.Dataset({"flow": flow, name: ("station", ids)}, time)
    for k, order in enumerate([[0, 1, 2], [2, 0, 1], [0, 1, 2]]):
        part = data.isel(station=order, time=slice(3 * k, 3 * k + 3))
        part.to_netcdf(tmp_path / f"{k}.nc", format=form)
    np.testing.assert_array_equal(opened(tmp_path), data.flow)


def two_years(folder, **labels):
    """Three stations with the values 0, 1 and 2; each label is given for both files."""
    for k in range(2):
        own = {name: ("station", list(both[k])) for name, both in labels.items()}
        flow = ("station", "time"), np.tile(np.arange(3.0)[:, None], 4)
        time = {"time": xr.date_range(f"200{k}", periods=4)}
        xr.Dataset({"flow": flow, **own}, time).to_netcdf(folder / f"{k}.nc")
    return folder


def test_ids_that_agree_settle_the_order(tmp_path):
    same, expected = ["abc", "abc"], np.tile(np.arange(3.0)[:, None], 8)
    renamed = two_years(tmp_path, station_name=["xyz", "xyw"], station_id=same)
    np.testing.assert_array_equal(opened(renamed), expected)
    swapped = two_years(tmp_path, sensor_id=["xyz", "yxz"], station_id=same)
    with pytest.warns(DataWarning, match="sensor_id in another order.*by their station_id"):
        np.testing.assert_array_equal(opened(swapped), expected)


@pytest.mark.parametrize("label", [{"name": ["xxy", "yxx"]}, {"rank": [[1, 2, 3], [3, 1, 2]]}])
def test_labels_that_have_moved_and_may_be_no_ids_get_a_warning(tmp_path, label):
    with pytest.warns(DataWarning, match="in another order.*by position"):
        assert (opened(two_years(tmp_path, **label)).std("time") == 0).all()


@pytest.mark.filterwarnings("ignore:.*Zarr format 3")
def test_undeclared_names_in_any_letters_and_store(tmp_path):
    names = ["Zürich", "Köln", "Århus"]
    found = opened(two_years(tmp_path, name=[[own.encode() for own in names]] * 2))
    assert found["name"].values.tolist() == names
    data = sst_grid().isel(lon=0, lat=slice(3), drop=True).drop_vars("lat").rename(lat="station")
    data = data.to_dataset().assign(name=("station", np.array(names, object)))
    data[{"time": slice(12)}].to_zarr(tmp_path / "a.zarr", consolidated=False)
    data[{"time": slice(12, 24), "station": [2, 0, 1]}].to_zarr(
        tmp_path / "b.zarr", consolidated=False
    )
    stores = [tmp_path / "a.zarr", tmp_path / "b.zarr"]
    np.testing.assert_array_equal(opened(stores), data.sst)
    save_result(analyze(stores, **QUICK), tmp_path / "out.zarr")
    assert open_result(tmp_path / "out.zarr")["name"].values.tolist() == names


@pytest.mark.parametrize(("name", "values"), [("pressure", [500, 850]), ("station_id", "AB")])
def test_files_of_two_records_get_a_warning(tmp_path, name, values):
    for k, value in enumerate(values):
        sst_grid()[12 * k : 12 * k + 12].assign_coords({name: value}).to_netcdf(
            tmp_path / f"{k}.nc"
        )
    with pytest.warns(DataWarning, match=f"{name} = {values[1]}, against {values[0]}"):
        opened(tmp_path)


def test_files_of_two_depths_are_not_joined_without_a_word(tmp_path):
    data = sst_grid()
    for k, depth in enumerate([5.0, 5.0, 100.0]):
        data[8 * k : 8 * k + 8].assign_coords(depth=depth).to_netcdf(tmp_path / f"{k}.nc")
    with pytest.warns(DataWarning, match=r"2\.nc has depth = 100, against 5 in .*0\.nc"):
        opened(tmp_path)
    result = analyze(data.assign_coords(depth=5.0), **QUICK)
    with pytest.warns(DataWarning, match="depth = 100, against 5 in the sample"):
        score(result, data.assign_coords(depth=100.0))


def test_arithmetic_in_place_on_chunks_masks_nothing(tmp_path):
    limits = np.array([-1000, 5000], "i2")
    path = stored(tmp_path / "a.nc", CODES.astype("i2"), scale_factor=0.01, valid_range=limits)
    with xr.open_dataset(path, chunks={}) as file:
        data = file.v
        data += 20
        np.testing.assert_allclose(opened(data), CODES / 100 + 20)
    with xr.open_dataset(path, chunks={}) as file:
        file.v.data = np.square(file.v.data)
        np.testing.assert_allclose(opened(file.v), (CODES / 100) ** 2)


def test_a_scale_that_is_written_as_text(tmp_path):
    path = stored(tmp_path / "a.nc", CODES.astype("i2"), scale_factor="0.01", add_offset="2")
    np.testing.assert_allclose(opened(path), CODES / 100 + 2)


@pytest.mark.parametrize("options", [{}, {"along": ("lat", "lon")}, {"anomalies": True}], ids=str)
def test_99_is_suspected_only_far_from_the_other_values(options):
    wind = abs(sst_grid(48, 30, 40) - 290).chunk(lat=7)
    is_marked = (wind.time == wind.time[3]) & (wind.lat > 45) & wind.notnull()
    with pytest.warns(DataWarning, match="holds 99,"):
        analyze(wind.where(~is_marked, 99), **QUICK, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        analyze((99 - wind).where(~is_marked, 99), **QUICK, **options)
