"""Changes to how data is stored, which must change no result."""

import numpy as np
import pytest
import xarray as xr
from drawing import doubts, drawn
from support import walks

from rhd_dask import analyze

QUICK = {"rule": "none", "n_directions": 40, "n_components": 3}
QUESTIONS = {
    "cells": {},
    "anomalies": {"anomalies": True, "detrend": True},
    "maps": {"along": ("lat", "lon")},
    "years": {"regional_mean": True, "fold": "year"},
}


def globe(draw):
    time = xr.date_range("2001", periods=60, freq="MS", calendar=draw.one("standard", "360_day"))
    coords = {"time": time, "lat": np.linspace(-60, 75, 6), "lon": np.arange(8) * 45.0}
    values = 290 + walks(48, 60, draw.randrange(99)).T.reshape(60, 6, 8)
    values[:, draw.numbers.random((6, 8)) < 0.1] = np.nan
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"})


def with_other_longitudes(data, draw):
    data = data.roll(lon=draw.randrange(8), roll_coords=True)
    return data.assign_coords(lon=(data.lon + 180) % 360 - 180) if draw.chance() else data


def with_a_halo(data, draw):
    """As in a file with both 0 and 360 degrees east."""
    data = data.sortby("lon")
    again = data.isel(lon=slice(draw.one(1, 2)))
    return xr.concat([data, again.assign_coords(lon=again.lon + 360)], "lon")


def reordered(data, draw):
    data = data.isel(lat=slice(None, None, draw.one(1, -1)), lon=slice(None, None, draw.one(1, -1)))
    return data.transpose(*draw.sample(data.dims, 3))


def stored(data, draw, folder):
    """Files that are cut anywhere and named in any order; or what xarray opens from them."""
    cuts = sorted(draw.sample(range(1, 60), draw.one(0, 1, 5)))
    pieces = draw.sample(np.split(np.arange(60), cuts), len(cuts) + 1)
    if not cuts and draw.chance():
        data.chunk(time=draw.one(1, 7), lon=3).to_zarr(folder / "a.zarr", zarr_format=2)
        return draw.one(folder / "a.zarr", xr.open_zarr(folder / "a.zarr"))
    as_path, form = draw.chance(0.7), draw.one("NETCDF4", "NETCDF3_64BIT")
    for k, steps in enumerate(pieces):
        piece = data.isel(time=draw.numbers.permutation(steps) if as_path else steps)
        piece = reordered(piece, draw) if as_path and draw.chance(0.3) else piece
        piece.to_netcdf(folder / f"{k}.nc", format=form)
    return folder if as_path else xr.open_mfdataset(folder.glob("*.nc"))


def ranked(data, **options):
    """The scores' sizes and the eigenvalues, by label. Their signs follow the order of points."""
    with doubts():
        result = analyze(data, **QUICK, **options)
    scores = abs(result.scores)
    if "lon" in scores.dims:
        scores = scores.assign_coords(lon=scores.lon % 360).sortby(["lat", "lon"])
    return scores.transpose(*sorted(scores.dims)), result.eigenvalue


def assert_alike(one, other):
    for found, expected in zip(one, other, strict=True):
        np.testing.assert_allclose(found, expected, 1e-6, 1e-7)


@drawn(24)
def test_a_regular_grid(draw, tmp_path):
    data, options = globe(draw), draw.choice([*QUESTIONS.values()])
    changed, box = data, draw.one(None, (-40, 80, 40, 230), (-60, 30, -100, 100))
    for change in (with_other_longitudes, with_a_halo, reordered):
        changed = change(changed, draw) if draw.chance() else changed
    if box:
        east = [lon for lon in np.arange(-90, 360, 45) if box[2] <= lon <= box[3]]
        data = data.sel(lat=slice(*box[:2]), lon=np.mod(east, 360))
    assert_alike(
        ranked(stored(changed, draw, tmp_path), box=box, **options), ranked(data, **options)
    )


@drawn(6)
def test_stations_in_any_order_in_each_file(draw, tmp_path):
    names = np.array([f"station {k}" for k in range(9)])
    time = xr.date_range("2001", periods=30)
    data = xr.DataArray(walks(9, 30), {"station": names, "time": time}, name="flow")
    is_index, form = draw.chance(), draw.one("NETCDF4", "NETCDF3_64BIT")
    for k, steps in enumerate(np.split(np.arange(30), 3)):
        piece = data[draw.numbers.permutation(9), steps]
        if not is_index:
            label = "station", piece.station.values, {"cf_role": "timeseries_id"}
            piece = piece.drop_vars("station").assign_coords(name=label)
        piece.to_netcdf(tmp_path / f"{k}.nc", format=form)
    found = abs(analyze(tmp_path, **QUICK).scores).sortby("station" if is_index else "name")
    np.testing.assert_allclose(found, abs(analyze(data, **QUICK).scores), 1e-6)


@pytest.mark.parametrize("options", [{"along": ("y", "x")}, QUESTIONS["years"]])
@pytest.mark.parametrize("box", [None, (-30, 50, 300, 70)])
def test_a_model_grid_with_a_halo(options, box):
    """Two columns repeat those at the other end, as in NEMO's output."""
    north, east = np.meshgrid(np.linspace(-60, 60, 7), np.arange(24) * 15.0, indexing="ij")
    coords = {"lat": (("y", "x"), north), "lon": (("y", "x"), east)}
    coords["time"] = xr.date_range("2001", periods=60, freq="MS")
    data = xr.DataArray(walks(168, 60).T.reshape(60, 7, 24), coords, ("time", "y", "x"))
    with_halo, plain = (
        ranked(own, box=box, **options) for own in (data[..., [23, *range(24), 0]], data)
    )
    for found, expected in zip(with_halo, plain, strict=True):  # the border's areas are one-sided
        np.testing.assert_allclose(found, expected, atol=0.01 * float(expected.max()))
