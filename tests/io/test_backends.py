"""Formats that an xarray backend reads."""

import shutil

import numpy as np
import pytest
import xarray as xr
from support import assert_same, opened, shared, sst_grid
from web_server import serving

from rhd_dask import InputError, analyze, open_result
from rhd_dask.curves.axes import Axes
from rhd_dask.io.grids.backends import BackendArray

MEMBERS = "--var t --along latitude,longitude --select isobaricInhPa=850 --factor 3"


@pytest.fixture
def grib(tmp_path):
    pytest.importorskip("cfgrib")
    (tmp_path / "in").mkdir()
    source = shared("data/ensembles/era5-levels-members.grib")
    return shutil.copy(source, tmp_path / "in" / "no suffix")


def by_cfgrib(path):
    return xr.load_dataset(path, engine="cfgrib", indexpath="").t.sel(isobaricInhPa=850)


@pytest.mark.parametrize("workers", [[], pytest.param(["--workers", 2], marks=pytest.mark.slow)])
def test_grib_is_recognized_and_nothing_is_written_beside_it(grib, rhd, workers):
    rhd("run", grib, "-o", "out.zarr", *MEMBERS.split(), *workers)
    expected = analyze(by_cfgrib(grib), along=("latitude", "longitude"), factor=3)
    assert_same(open_result("out.zarr"), expected)
    assert [*grib.parent.iterdir()] == [grib]


def test_grib_on_a_web_server(grib):
    path = grib.rename(grib.with_name("a.grib"))
    with serving(path.parent) as site:
        found = opened(f"{site.url}/a.grib", var="t", select="isobaricInhPa=850")
    np.testing.assert_array_equal(found, by_cfgrib(path))


def test_a_truncated_grib_file_is_refused(grib):
    grib.write_bytes(grib.read_bytes()[:-5000])
    with pytest.raises(InputError, match="no suffix cannot be read"):
        opened(grib, var="t", select="isobaricInhPa=850")


def test_values_are_read_by_tasks_only(tmp_path, monkeypatch):
    data, reads, read = sst_grid(), [], BackendArray.read
    for k in range(2):
        data[12 * k : 12 * k + 12].to_netcdf(tmp_path / f"{k}.any", engine="h5netcdf")
    monkeypatch.setattr(BackendArray, "read", lambda *args: reads.append(1) or read(*args))
    found = opened(tmp_path / "*.any", engine="h5netcdf")
    assert not reads
    np.testing.assert_array_equal(found, data)
    assert reads


def test_a_geographic_raster_has_positions(tmp_path):
    """As rioxarray gives it: y and x without units, and a grid mapping."""
    data = sst_grid().rename(lat="y", lon="x").drop_attrs()
    data.coords["spatial_ref"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    data.to_netcdf(tmp_path / "a.nc")
    assert Axes.of(opened(tmp_path / "a.nc", engine="netcdf4")).latitudes == ("y",)


def test_what_cannot_be_opened_names_the_way(tmp_path):
    sst_grid().to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=r"no backend 'absent'.*netcdf4"):
        opened(tmp_path / "a.nc", engine="absent")
    for name in ("snapshots", "manifests"):
        (tmp_path / "ice" / name).mkdir(parents=True)
    with pytest.raises(InputError, match=r"Icechunk.*open_zarr"):
        opened(tmp_path / "ice")
