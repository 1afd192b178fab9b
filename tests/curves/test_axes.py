"""The description of an input's axes, and that it is made once."""

import numpy as np
import pytest
import xarray as xr
from support import IRIS, sst_grid

import rhd_dask
from rhd_dask import InputError
from rhd_dask.curves.axes import Axes
from rhd_dask.io.opening import open_curves
from rhd_dask.model.cache import NoCache
from rhd_dask.model.fitting import fit_sample
from rhd_dask.model.planning import Analysis
from rhd_dask.options import InputOptions, MethodOptions, PreparationOptions
from rhd_dask.prepare.anomalies import Anomalies


def test_the_axes_of_nemo():
    source = open_curves(IRIS / "NEMO", InputOptions())
    axes = source.axes
    assert (axes.time, axes.calendar, axes.cell_area) == ("time_counter", "360_day", "cell_area")
    assert (axes.latitudes, axes.longitudes) == (("nav_lat",), ("nav_lon",))
    assert axes.bounds["nav_lat"] == "bounds_lat"
    assert axes.horizontal_dims(source.data) == ["y", "x"]


def test_the_names_hold_for_a_selection():
    data = sst_grid()
    axes, row = Axes.of(data), data.isel(lat=0, time=0)
    assert axes.positions(data).longitude.equals(data.lon) and axes.times(data).equals(data.time)
    assert axes.positions(row) is axes.times(row) is axes.areas(row) is None
    assert axes.horizontal_dims(row) == ["lon"]


def test_dates_that_only_label_the_curves_are_no_time():
    born = xr.date_range("1990-01-01", periods=3)
    axes = Axes.of(xr.DataArray(np.zeros((3, 4)), {"born": ("id", born)}, ("id", "Time")))
    assert (axes.time, axes.time_coordinate, axes.calendar) == ("Time", None, None)


@pytest.mark.parametrize("along", ["time", "lat,lon"])
def test_nothing_is_detected_after_opening(along, monkeypatch):
    seen, describe, reading = [], Axes.of, InputOptions(along=along)
    source = open_curves(sst_grid().chunk(time=6), reading)
    monkeypatch.setattr(Axes, "of", lambda data: seen.append(data.dims) or describe(data))
    steps = PreparationOptions(box=(-30, 50, 0, 225), monthly=True, anomalies=True)
    fit_sample(Analysis.of(source, steps, MethodOptions(factor=3)), NoCache())
    assert [dims for dims in seen if "season" not in dims] == []  # but for the climatology


def test_a_command_makes_one_dry_run_and_one_preparation(rhd, monkeypatch):
    dry_runs, fit = [], Anomalies.fit
    monkeypatch.setattr(Anomalies, "fit", lambda s, c: dry_runs.append(c.dry_run) or fit(s, c))
    sst_grid().to_netcdf("in.nc")
    rhd("run", "in.nc", "-o", "out", "--anomalies", "--factor", 3)
    assert dry_runs == [True, False]


def test_a_regional_mean_does_not_take_longitude_for_time():
    data = sst_grid().drop_vars("time").rename(time="step")
    with pytest.raises(InputError, match=r"needs a time dimension.*step.*--along"):
        rhd_dask.analyze(data, regional_mean=True)
