"""Following CF where a file speaks: valid values, dates, positions, areas, other dimensions."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import opened, prepared, sst_grid

from rhd_dask import DataWarning, InputError, analyze, open_result, score
from rhd_dask.curves.areas import cell_areas
from rhd_dask.curves.axes import Axes
from rhd_dask.results.store import write_store

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "i8", "f4", "f8"])
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("limits", [{}, {"valid_range": [3, 90]}, {"valid_min": 3}])
def test_missing_values_are_those_of_netcdf4(tmp_path, dtype, packed, limits):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        file.createDimension("curve", 11), file.createDimension("time", 10)
        variable = file.createVariable("x", dtype, ("curve", "time"))
        variable[:10] = np.arange(100).reshape(10, 10)  # the last curve is never written
        variable.setncatts({key: np.array(value, dtype) for key, value in limits.items()})
        variable.setncatts({"scale_factor": -0.1, "add_offset": 7.0} if packed else {})
        expected = np.ma.filled(variable[:].astype(float), np.nan)
    assert np.isnan(expected[10]).all() or dtype in ("i1", "u1")
    np.testing.assert_allclose(opened(tmp_path / "in.nc"), expected)
    np.testing.assert_allclose(opened(xr.load_dataset(tmp_path / "in.nc")), expected)


def test_a_range_of_floats_on_packed_integers_is_in_unpacked_units(tmp_path):
    data = xr.DataArray([[-5.0, 20], [40, 41]], name="x", attrs={"valid_range": [-5.0, 40.0]})
    data.encoding = {"dtype": "i2", "scale_factor": np.float32(0.01), "_FillValue": 32767}
    data.to_netcdf(tmp_path / "in.nc")
    with pytest.warns(DataWarning, match="was taken as unpacked"):
        np.testing.assert_allclose(opened(tmp_path / "in.nc"), [[-5, 20], [40, np.nan]], 1e-6)


def test_a_range_that_arithmetic_has_outdated_is_not_applied():
    with pytest.warns(DataWarning, match="valid_range"):
        found = opened(sst_grid().assign_attrs(valid_range=[-3, 45]))
    np.testing.assert_array_equal(found, sst_grid())


def stamped_at_the_end(n=24):
    edges = xr.date_range("2000-01-01", periods=n + 1, freq="MS", calendar="noleap")
    data = sst_grid(n).assign_coords(time=edges[1:]).to_dataset()
    data["time_bnds"] = ("time", "nb"), np.stack([edges[:-1], edges[1:]], 1)
    data.time.attrs["bounds"], data.time.encoding["units"] = "time_bnds", "days since 2000-01-01"
    return data


def test_means_are_dated_by_their_bounds(tmp_path):
    data = stamped_at_the_end()
    for k in range(24):
        data.isel(time=[k]).to_netcdf(tmp_path / f"{k}.nc")
    for source in (data, tmp_path):
        time = opened(source).time.dt
        assert (12 * time.year + time.month).values.tolist() == [*range(24_001, 24_025)]


def test_a_result_from_before_bounds_were_read_still_scores_its_data():
    data = stamped_at_the_end()
    earlier = analyze(data.sst, factor=3)
    del earlier.attrs["reading"]
    np.testing.assert_array_equal(score(earlier, data).depth, earlier.depth)


@pytest.mark.parametrize(
    ("name", "form", "attrs"),
    [
        ("date", "%Y%m%d", {}),
        ("time", "%Y%m", {}),
        ("timestep", "%Y%m%d%H", {}),
        ("time", "%Y%m%d", {"units": "day as %Y%m%d.%f"}),
    ],
)
def test_dates_as_digits(name, form, attrs):
    data = sst_grid()
    digits = (name, data.time.dt.strftime(form).astype(int).values, attrs)
    found = opened(data.rename(time=name).assign_coords({name: digits}))
    np.testing.assert_array_equal(found[name], data.time)


def test_curves_never_run_along_longitude_unasked():
    maps = sst_grid().drop_vars("time").rename(time="run")
    with pytest.raises(InputError, match="--along run"):
        analyze(maps)
    with pytest.warns(DataWarning, match="Curves run along lon"):
        prepared(maps.isel(lat=0, drop=True))


def test_times_that_cannot_be_decoded(tmp_path):
    units = {"units": "months since the start"}
    data = sst_grid().assign_coords(time=("time", np.arange(24), units))
    write_store(analyze(data, factor=3), str(tmp_path / "out.nc"))
    assert open_result(tmp_path / "out.nc").time.values.tolist() == [*range(24)]
    with pytest.raises(InputError, match="--time-units"):
        analyze(data, fold="year")
    found = opened(data, time_units="months since 2000-01-01")
    np.testing.assert_array_equal(found.time, sst_grid().time)


def curvilinear():
    data = sst_grid()
    north, east = (c.values.copy() for c in xr.broadcast(data.lat, data.lon / 8 + 100))
    plain = xr.DataArray(data.values, {"time": data.time}, ("time", "y", "x"), "sst")
    return plain.assign_coords(TLAT=(("y", "x"), north, NORTH), TLONG=(("y", "x"), east, EAST))


def test_a_variable_has_its_own_positions(tmp_path):
    data = curvilinear()
    others = {"ULAT": (data.TLAT + 9).variable, "ULONG": data.TLONG.variable}
    file = xr.Dataset(
        {k: (v.dims, v.values, a) for (k, v), a in zip(others.items(), (NORTH, EAST), strict=True)}
    )
    file.assign(sst=data).to_netcdf(tmp_path / "pop.nc")
    assert {*opened(tmp_path / "pop.nc").coords} == {"time", "TLAT", "TLONG"}


@pytest.mark.parametrize("dates", ["XTIME", "Times"])
def test_wrf_files(tmp_path, dates):
    data, dims = curvilinear(), ("Time", "y", "x")
    whole = xr.Dataset({"SST": (dims, data.values)})
    for name, own in (("XLAT", data.TLAT), ("XLONG", data.TLONG)):
        whole[name] = dims, np.broadcast_to(own, data.shape), own.attrs
    texts = data.time.dt.strftime("%Y-%m-%d_%H:%M:%S").values.astype("S19")
    whole[dates] = "Time", data.time.values if dates == "XTIME" else texts
    for k in (0, 12):
        whole.isel(Time=slice(k, k + 12)).to_netcdf(tmp_path / f"{k}.nc")
    found = opened(tmp_path)
    np.testing.assert_array_equal(found.XLAT, data.TLAT)
    np.testing.assert_array_equal(found.Time, data.time)


@pytest.mark.parametrize("blank", [0, np.nan])
def test_positions_that_land_lacks_leave_the_sea_its_areas(blank):
    data = curvilinear()
    sea = data[0].notnull().drop_vars("time")
    lacking = data.assign_coords({k: data[k].where(sea.values, blank) for k in ("TLAT", "TLONG")})
    found, expected = (cell_areas(d, Axes.of(d)).values[sea.values] for d in (lacking, data))
    np.testing.assert_allclose(found, expected, 0.01)


def test_areas_come_from_the_edges_of_a_regular_grid():
    data = sst_grid().to_dataset()
    edges = np.array([-51, -31, -29, 0, 11, 49, 80.0])
    data["lat_bnds"] = ("lat", "nb"), np.stack([edges[:-1], edges[1:]], 1)
    data["lon_bnds"] = ("lon", "nb"), (data.lon.values[:, None] + [-22.5, 22.5]) % 360
    data.lat.attrs["bounds"], data.lon.attrs["bounds"] = "lat_bnds", "lon_bnds"
    expected = np.diff(np.sin(np.radians(edges))) * np.pi / 4
    np.testing.assert_allclose(opened(data).cell_area, np.tile(expected[:, None], 8))


def test_cells_that_must_count_alike_are_warned_of():
    mesh = sst_grid().stack(cell=["lat", "lon"]).reset_index("cell")
    with pytest.warns(DataWarning, match="count alike"):
        analyze(mesh, along="cell", factor=3)
    with pytest.warns(DataWarning, match="count alike"):
        prepared(mesh, regional_mean=True)


def test_a_cell_at_both_0_and_360_east_counts_once():
    data = sst_grid()
    cyclic = xr.concat([data, data[..., :1].assign_coords(lon=[360.0])], "lon")
    xr.testing.assert_equal(opened(cyclic), data)
    weighted = analyze(cyclic, along="lat,lon", weights=np.ones((6, 9)), factor=3)
    np.testing.assert_array_equal(score(weighted, cyclic).depth, weighted.depth)


def test_selecting_a_depth(tmp_path):
    levels = xr.concat([sst_grid(), sst_grid(seed=1)], pd.Index([0.494025, 10], name="depth"))
    levels.to_netcdf(tmp_path / "in.nc")
    with pytest.warns(DataWarning, match="--select depth=0.494"):
        prepared(tmp_path / "in.nc")
    np.testing.assert_array_equal(opened(tmp_path / "in.nc", select="depth=0.494"), sst_grid())
    np.testing.assert_array_equal(opened(levels, select={"depth": 10}), sst_grid(seed=1))
    with pytest.raises(InputError, match=r"Select one of: 0\.494, 10"):
        opened(levels, select="depth=5")


def test_expver_is_merged_in_each_file(tmp_path):
    data = sst_grid()
    is_final = data.time < data.time[-3]
    both = xr.concat([data.where(is_final), data.where(~is_final)], pd.Index([1, 5], name="expver"))
    data[:12].to_netcdf(tmp_path / "old.nc"), both[:, 12:].to_netcdf(tmp_path / "new.nc")
    xr.testing.assert_equal(opened(tmp_path).compute(), data)


@pytest.mark.parametrize("label", ["realization", "variant_label", None])
def test_a_file_per_member_and_year(tmp_path, label):
    for member, first in np.ndindex(3, 2):
        data = sst_grid(seed=member)[12 * first : 12 * first + 12].to_dataset()
        data = data.assign_coords(realization=member) if label == "realization" else data
        data.attrs = {label: f"r{member}"} if label == "variant_label" else {}
        (tmp_path / f"m{member}").mkdir(exist_ok=True)
        data.to_netcdf(tmp_path / f"m{member}/{first}.nc")
    if label is None:
        with pytest.raises(InputError, match="--overlap stack"):
            opened(tmp_path)
    found = opened(tmp_path, overlap=None if label else "stack")
    np.testing.assert_array_equal(found, [sst_grid(seed=member) for member in range(3)])
    if label:
        one = opened(tmp_path, select={label: found[label].values[1]})
        np.testing.assert_array_equal(one, sst_grid(seed=1))


def test_files_may_overlap_outside_the_time_range(tmp_path):
    sst_grid()[:19].to_netcdf(tmp_path / "a.nc"), sst_grid()[18:].to_netcdf(tmp_path / "b.nc")
    assert prepared(tmp_path, time_range="2000,2000").sizes["time"] == 12
    with pytest.raises(InputError, match="2001-07-01 is repeated"):
        prepared(tmp_path, time_range="2000,2001")


@pytest.mark.parametrize("name", ["in.nc", "in.zarr"])
def test_a_group_has_the_coordinates_above_it(tmp_path, name):
    data = sst_grid().to_dataset()
    tree = xr.DataTree.from_dict({"/": data.drop_vars("sst"), "ocean/top": data, "air": data + 1})
    tree.to_netcdf(tmp_path / name) if name == "in.nc" else tree.to_zarr(
        tmp_path / name, zarr_format=2
    )
    with pytest.raises(InputError, match=r"--group from: .*ocean/top"):
        opened(tmp_path / name)
    xr.testing.assert_equal(opened(tmp_path / name, group="ocean/top").compute(), data.sst)
