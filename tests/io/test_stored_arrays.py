"""Our reading of files, one or many, against xarray's."""

from unittest import mock

import dask
import fsspec
import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import IRIS, shared, sst_grid

from rhd_dask import InputError
from rhd_dask.io import reading
from rhd_dask.io.dating import Conventions
from rhd_dask.io.grids import netcdf, stored
from rhd_dask.options import InputOptions

PACKED = {"scale_factor": np.float32(0.01), "add_offset": np.float32(280), "_FillValue": -999}
TILES = {"zlib": True, "chunksizes": (5, 40, 50)}
ENCODINGS = {
    "packed": {"dtype": "i2", **PACKED, **TILES},
    "packed, float64": {"dtype": "i2", **PACKED, "scale_factor": 0.01, "add_offset": 280.0},
    "not shuffled": {"dtype": "i2", **PACKED, **TILES, "shuffle": False},
    "checksums": {"dtype": "i2", **PACKED, **TILES, "fletcher32": True},
    "unsigned": {"dtype": "u2", "scale_factor": 0.005, "_FillValue": 65535, **TILES},
    "bytes": {"dtype": "i1", "scale_factor": 0.5, "add_offset": 290, "_FillValue": -128, **TILES},
    "float32": {"dtype": "f4", "_FillValue": 1e20, **TILES},
    "missing_value": {"_FillValue": None, "missing_value": -1.0, **TILES},
}


def read(path, **options):
    inputs = [*map(str, path)] if isinstance(path, list) else [str(path)]
    return reading.read(inputs, InputOptions.parse(options), [], Conventions()).data


def uploaded(path):
    url = f"memory://{path.parent.name}/{path.name}"
    fsspec.filesystem("memory").put(str(path), url, recursive=True)
    return url


def assert_same_values(found, expected):
    assert found.dtype == expected.dtype == found.values.dtype
    np.testing.assert_array_equal(found.values, expected.values)


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("name", ENCODINGS)
def test_netcdf_4(name, remote, tmp_path):
    path = tmp_path / "in.nc"
    sst_grid(24, 70, 90).to_netcdf(path, encoding={"sst": ENCODINGS[name]})
    found, expected = read(uploaded(path) if remote else path), xr.load_dataset(path).sst
    assert_same_values(found, expected)
    assert_same_values(found[7:19:2, 41, ::-3], expected[7:19:2, 41, ::-3])


@pytest.mark.parametrize("endian", ["little", "big"])
@pytest.mark.filterwarnings("ignore:endian-ness")
def test_unwritten_chunks_and_signed_storage_of_unsigned_numbers(endian, tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        for dim, size in (("time", None), ("cell", 50_000)):
            file.createDimension(dim, size)
        file.createVariable("time", "f8", "time")[:] = range(6)
        storage = {"zlib": True, "chunksizes": (1, 50_000), "fill_value": -1, "endian": endian}
        variable = file.createVariable("x", "i2", ("time", "cell"), **storage)
        variable[0] = variable[2] = np.arange(50_000).astype("i2")
        variable._Unsigned = "true"
    found, expected = read(tmp_path / "in.nc"), xr.load_dataset(tmp_path / "in.nc").x
    assert expected.max() == 49_999 and expected[[1, 5]].isnull().all()
    assert_same_values(found, expected)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_netcdf_3_by_ranges_of_bytes(form, unlimited, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "READ_BYTES", 20_000)
    data, path = sst_grid(7, 71, 91), tmp_path / "in.nc"
    both = xr.Dataset({"sst": data, "other": data[:, 0, :3].rename(lon="x") + 1})
    encoding = {"sst": {"dtype": "i2", **PACKED}}
    both.to_netcdf(path, format=form, engine="netcdf4", unlimited_dims=unlimited, encoding=encoding)
    expected = xr.load_dataset(path).sst
    for found in (read(path), read(uploaded(path))):
        assert_same_values(found, expected)
        assert_same_values(found[1:6, 3:60, 80], expected[1:6, 3:60, 80])
        xr.testing.assert_identical(found.coords.to_dataset(), expected.coords.to_dataset())


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("oisst_one_day.nc", "sst"),
        ("oisst_2003_2004.nc", "sst"),
        ("cobe_atlantic.nc", "sst"),
        ("grids/Tstorm.cdf", "t"),
        ("grids/sstdata_netcdf.nc", "sst"),
        ("grids/timeseries.nc", "pr"),
    ],
)
def test_real_files(name, variable, tmp_path):
    path = shared(f"data/{name}")
    expected = xr.load_dataset(path, decode_times=False)[variable]
    for location in (path, uploaded(path)):
        assert_same_values(read(location, var=variable), expected)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<i4"])
def test_npy(order, dtype, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "READ_BYTES", 30_000)
    values, path = np.arange(60_000).reshape(3000, 20).astype(dtype, order), tmp_path / "in.npy"
    np.save(path, values)
    for found in (read(path), read(uploaded(path))):
        np.testing.assert_array_equal(found, values)
        np.testing.assert_array_equal(found[5:2000, 3:5], values[5:2000, 3:5])
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match=r"in\.npy cannot be read: it has"):
        read(path)


def test_a_damaged_deflated_chunk_and_a_replaced_file_are_named(tmp_path):
    path = tmp_path / "in.nc"
    sst_grid(24, 70, 90).to_netcdf(path, encoding={"sst": ENCODINGS["packed"]})
    found, content = read(path), bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 50] = bytes(50)
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"in\.nc cannot be read"):
        found.compute()
    path.unlink()
    sst_grid(25, 70, 90).to_netcdf(path)
    with pytest.raises(InputError, match="it changed after it was opened"):
        found.compute()


@pytest.fixture
def opened(monkeypatch):
    """The files that were opened through xarray."""
    seen, original = [], reading.open_grid
    monkeypatch.setattr(reading, "open_grid", lambda *a: seen.append(a[0]) or original(*a))
    return seen


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_one_file_stands_for_all_of_its_grid(calendar, form, tmp_path, opened, monkeypatch):
    """They have their own lengths, epochs and packings, and names that sort against time."""
    monkeypatch.setattr(stored, "READ_BYTES", 8 * 48 * 7)
    time = xr.date_range("2000-02-20", periods=30, calendar=calendar)
    data, parts = sst_grid(30).assign_coords(time=time).transpose("lat", "time", "lon"), []
    for k, steps in enumerate(np.split(range(30), [1, 3, 12, 13, 17, 20, 26])):
        packing = {"dtype": "i2", "scale_factor": 0.01 / (1 + k % 3), "add_offset": 290.0}
        path = tmp_path / f"{9 - k}.nc"
        data[:, steps].to_netcdf(
            path, format=form, encoding={"sst": packing | {"_FillValue": k - 32768}}
        )
        parts.append(xr.load_dataset(path).sst)
    found = read(tmp_path)
    assert len(opened) == 1 and len(found.chunks[1]) < 8
    xr.testing.assert_identical(found.compute(), xr.concat(parts, "time"))


def test_files_of_two_signatures_interleave(tmp_path, opened):
    data = sst_grid(8)
    for k in range(8):
        data[[k], :: 1 if k % 2 else -1].to_netcdf(tmp_path / f"{k}.nc")
    xr.testing.assert_equal(read(tmp_path).compute(), data[:, ::-1])
    assert len(opened) == 2


def test_each_variable_may_have_its_own_files(tmp_path, opened):
    both = xr.Dataset({"sst": sst_grid(4), "ice": sst_grid(4, seed=1)})
    for k, name in np.ndindex(4, 2):
        both[[*both][name]][[k]].to_netcdf(tmp_path / f"{name}-{k}.nc")
    np.testing.assert_array_equal(read(tmp_path, var="sst,ice"), both.to_dataarray())
    assert len(opened) == 2


def test_labels_that_vary_with_time_are_those_of_their_own_file(tmp_path):
    data = sst_grid(4).assign_coords(
        run=("time", [7, 7, 8, 9]),
        name=("time", list("abcd")),
        height=(("time", "lat"), np.arange(24.0).reshape(4, 6)),
    )
    for label in ("run", "name", "height"):
        own = data.drop_vars({"run", "name", "height"} - {label})
        for k in range(4):
            own[[k]].to_netcdf(tmp_path / f"{label}{k}.nc")
        xr.testing.assert_equal(read(tmp_path / f"{label}*.nc").compute(), own)


def test_nemo_files_are_dated_by_their_auxiliary_time(opened):
    files = sorted((IRIS / "NEMO").glob("*.nc"))
    found = read(files[::-1])
    expected = xr.concat(
        [xr.load_dataset(file).tos for file in files], "time_counter", join="override"
    )
    assert len(opened) == 1
    assert_same_values(found, expected)
    np.testing.assert_array_equal(found.time_counter, expected.time_centered)


def test_a_missing_time_is_named(tmp_path):
    for k, day in enumerate([1, 2, np.nan]):
        time = ("time", [day], {"units": "days since 2000-01-01"})
        sst_grid(1).assign_coords(time=time).to_netcdf(tmp_path / f"{k}.nc")
    with pytest.raises(InputError, match=r"time in .*2\.nc has missing values"):
        read(tmp_path)


def test_a_rewritten_file_is_not_taken_for_the_old_one(tmp_path):
    sst_grid().to_netcdf(tmp_path / "in.nc")
    assert dask.base.tokenize(read(tmp_path / "in.nc")) != dask.base.tokenize(
        read(tmp_path / "in.nc")
    )


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "name", ["packed", "packed, float64", "unsigned", "float32", "missing_value"]
)
def test_zarr(name, zarr_format, tmp_path):
    encoding = {k: v for k, v in ENCODINGS[name].items() if k not in TILES}
    settings = {"zarr_format": zarr_format, "consolidated": False}
    sst_grid(24, 70, 90).to_zarr(tmp_path / "in.zarr", encoding={"sst": encoding}, **settings)
    expected = xr.open_zarr(tmp_path / "in.zarr", **settings).sst
    assert expected.isnull().any()
    assert_same_values(read(tmp_path / "in.zarr"), expected)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_stations_in_another_order_are_matched_by_name(form, tmp_path):
    data = sst_grid(3).isel(lat=0, drop=True).rename(lon="id").assign_coords(id=list("abcdefgh"))
    for k in range(3):
        data[[k]].roll(id=k, roll_coords=True).to_netcdf(tmp_path / f"{k}.nc", format=form)
    np.testing.assert_array_equal(read(tmp_path), data)


def test_batches_of_undated_curves_keep_the_order_given(tmp_path):
    data = xr.DataArray(np.arange(28.0).reshape(7, 4), dims=("curve", "time"), name="x")
    for k, rows in enumerate(np.split(range(7), [2, 5])):
        data[rows].to_netcdf(tmp_path / f"{k}.nc")
    np.testing.assert_array_equal(read(tmp_path), data)


@pytest.mark.parametrize(("name", "inflated"), [("packed", 5 * 2 * 2), ("checksums", 0)])
def test_plainly_deflated_chunks_are_inflated_with_isal(name, inflated, tmp_path, monkeypatch):
    sst_grid(24, 70, 90).to_netcdf(tmp_path / "in.nc", encoding={"sst": ENCODINGS[name]})
    decompress = mock.Mock(wraps=netcdf.isal_zlib.decompress)
    monkeypatch.setattr(netcdf.isal_zlib, "decompress", decompress)
    read(tmp_path / "in.nc").compute()
    assert decompress.call_count == inflated
