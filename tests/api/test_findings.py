import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage
from support import IRIS, OSTIA, shared, sst_grid, walks

import rhd_dask
from rhd_dask import InputError
from rhd_dask.curves.areas import area_in_km2
from rhd_dask.curves.axes import Axes
from rhd_dask.curves.neighbours import find_regions

EARTH_KM2 = 510.06e6


def grouped(mask):
    """The region of each curve, or -1."""
    rows, numbers = np.flatnonzero(mask), np.full(mask.size, -1)
    numbers[rows] = find_regions(mask, Axes.of(mask), rows, np.ones(len(rows))).number
    return mask.copy(data=numbers.reshape(mask.shape))


def same_groups(one, two):
    pairs = {*zip(np.ravel(one), np.ravel(two), strict=True)}
    return len(pairs) == len(np.unique(one)) == len(np.unique(two))


@pytest.mark.parametrize("seed", range(5))
def test_patches_equal_scipys_in_any_order_and_with_the_seam_anywhere(seed):
    rng = np.random.default_rng(seed)
    values = rng.random((15, 36)) < 0.3
    values[:, 0] = False
    expected = ndimage.label(values, np.ones((3, 3)))[0]
    lon = (np.arange(36) * 10.0 + rng.integers(36) * 10) % 360 - 180 * (seed % 2)
    mask = xr.DataArray(values, {"lat": np.linspace(-70, 70, 15), "lon": lon})
    shuffled = mask.isel(lat=rng.permutation(15), lon=rng.permutation(36)).T
    assert same_groups(grouped(shuffled).reindex_like(mask).T, expected)
    north, east = (c.values for c in xr.broadcast(mask.lat, mask.lon))
    coords = {"lat": (("y", "x"), north), "lon": (("y", "x"), east)}
    curvilinear = xr.DataArray(values, coords, ("y", "x")).roll(x=11, roll_coords=True)
    assert same_groups(grouped(curvilinear).roll(x=-11), expected)


def test_the_ends_of_a_regional_grid_are_no_neighbours():
    mask = xr.DataArray(np.zeros((4, 30), bool), {"lat": np.arange(4.0), "lon": np.arange(30.0)})
    mask[1, [0, -1]] = True
    assert grouped(mask).max() == 1


def test_a_patch_across_the_seam_is_described():
    coords = {"lat": np.arange(-87.5, 90, 5), "lon": np.arange(2.5, 360, 5)}
    data = sst_grid(24, 36, 72).assign_coords(coords)
    data[9, 17:19, [-2, -1, 0]] += 40
    result = rhd_dask.analyze(data, false_flag_rate=1e-5, n_directions=100)
    (patch,) = rhd_dask.regions(result).itertuples()
    assert (patch.n_cells, patch.name, patch.departs_at) == (6, "0°N, 357.5°E", "time=2000-10-01")
    assert (patch.south, patch.north, patch.west, patch.east) == (-2.5, 2.5, 352.5, 2.5)
    assert patch.area_km2 == pytest.approx(EARTH_KM2 * np.sin(np.radians(5)) / 24, rel=1e-3)
    assert 30 < patch.departure < 50
    assert rhd_dask.explain(result, patch.position).attrs["outlyingness"] == patch.outlyingness


def test_real_curvilinear_grids_and_meshes():
    nemo = rhd_dask.analyze(IRIS / "NEMO", n_directions=50).status
    assert area_in_km2(nemo, Axes.of(nemo)) == pytest.approx(EARTH_KM2, rel=0.02)
    assert grouped((abs(nemo.nav_lon - 73) < 4) & (abs(nemo.nav_lat + 20) < 4)).max() == 0
    assert grouped(nemo.nav_lat > 86).max() == 0  # both sides of the fold
    with xr.open_dataset(shared("data/grids/triangular_grid_ICON.nc")) as mesh:
        lat, lon = np.degrees(mesh.clat.values), np.degrees(mesh.clon.values)
    caps = (abs(lat) > 70) | ((abs(lat) < 10) & (abs(lon) > 170))
    assert (
        grouped(xr.DataArray(caps, {"lat": ("cell", lat), "lon": ("cell", lon)}, "cell")).max() == 2
    )


def test_runs_of_days_end_at_an_ordinary_day_and_at_a_break():
    data = sst_grid(400, freq="D")
    data = data.copy(data=np.random.default_rng(0).normal(size=data.shape))
    data[[50, 51, 52, 54, 99, 120], 1, 4] += 30
    result = rhd_dask.analyze(
        data.drop_isel(time=range(100, 120)), along="lat,lon", false_flag_rate=1e-5
    )
    table = rhd_dask.regions(result)
    assert table.n_cells.tolist() == [3, 1, 1, 1] and table.name[1] == "2000-02-20 to 2000-02-22"
    assert {*table.departs_at} == {"lat=-30, lon=180"} and "3 maps" in rhd_dask.summary(result)


def test_the_examples_cover_the_leading_regions():
    data = sst_grid(12, 80, 90)
    data[:, 10:26, 10:26] += 90 * np.random.default_rng(0).uniform(1, 2, (16, 16))
    data[4, 50:52, 5:80:5] += 25
    result = rhd_dask.analyze(data, n_directions=100)
    table = rhd_dask.regions(result)
    assert table.n_cells[1] >= 256 and (table.departs_at == "time=2000-05-01").sum() >= 15
    assert table.departs_at[:100].notna().all()


def test_the_demo_in_a_notebook_and_from_the_commands(rhd):
    printed = rhd("run", OSTIA, "-o", "out.zarr").out
    result = rhd_dask.open_result("out.zarr")
    assert printed.startswith(rhd_dask.summary(result)) and "add --anomalies" in printed
    assert printed.index("Regions") < printed.index("Most outlying")
    regions, outliers = rhd_dask.regions("out.zarr"), rhd_dask.outliers(result)
    assert len(outliers) == result.outlier.sum() and outliers.outlyingness.is_monotonic_decreasing
    assert outliers.region.value_counts().to_dict() == regions.n_cells.to_dict()
    rhd("export", "out.zarr", "-o", "regions.csv", "--regions")
    assert pd.read_csv("regions.csv").n_cells.tolist() == regions.n_cells.tolist()
    rhd_dask.write_report(result, "page.html")
    with pytest.raises(InputError, match="exists"):
        rhd_dask.write_report(result, "page.html")
    with pytest.raises(InputError, match="exists"):
        rhd_dask.save_result(result, "out.zarr")
    with pytest.raises(InputError, match="still read from"):
        rhd_dask.save_result(result.chunk(), "out.zarr", overwrite=True)
    assert "Advice" not in rhd_dask.summary(rhd_dask.analyze(OSTIA, anomalies=True))


def test_no_flags_and_no_neighbours():
    quiet = rhd_dask.analyze(sst_grid(), factor=99)
    assert rhd_dask.regions(quiet).empty and rhd_dask.outliers(quiet).empty
    with pytest.raises(InputError, match="no neighbours"):
        rhd_dask.regions(rhd_dask.analyze(walks(30)))


@pytest.mark.parametrize(
    "period",
    [
        slice("2000-01-03 06:00", "2000-01-05"),
        (pd.Timestamp("2000-01-03 06:00"), pd.Timestamp("2000-01-05 18:00")),
        slice(datetime.datetime(2000, 1, 3, 5), datetime.date(2000, 1, 5)),
        np.array(["2000-01-03T06", "2000-01-05T23"], "M8[ns]"),
        sst_grid(40, freq="6h").time[[9, 19]],
    ],
)
def test_a_time_range_of_timestamps_or_a_slice(period):
    data = sst_grid(40, freq="6h")
    result = rhd_dask.analyze(data, time_range=period, factor=3, n_directions=20)
    np.testing.assert_array_equal(result.time, data.time[9:20])


def test_outliers_keep_a_label_named_region_and_list_a_result_without_its_land():
    data = sst_grid(60).assign_coords(region=("time", ["a", "b"] * 30))
    data[7] += 100
    result = rhd_dask.analyze(data, along=["lat", "lon"], n_directions=50)
    for own in (result, result.drop_isel(lon=2)):
        first = rhd_dask.outliers(own).iloc[0]
        assert (first.region, first.region_input, first.time) == (1, "b", data.time.values[7])
