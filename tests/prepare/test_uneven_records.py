"""Records with breaks, weekly steps, cells that come and go; and curves of days and weeks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import prepared, sst_grid, walks

import rhd_dask
from rhd_dask import DataWarning, InputError, analyze, score


def curves_at(times, n=12):
    return xr.DataArray(walks(n, len(times)), {"time": times}, ("site", "time"), "y")


def test_the_steps_beside_a_break_weigh_what_the_others_do():
    days = pd.date_range("2000", "2002-12-31")
    outage = curves_at(days[:200]).where(lambda data: data.time.dt.month != 3)
    for data in (curves_at(days[days.month.isin([6, 7, 8])]), outage):
        weights = analyze(data, factor=3).weights.values
        assert len(np.unique(weights[weights > 0])) == 1


def test_a_coarser_stretch_is_no_break_and_very_uneven_weights_are_warned_of():
    weights = analyze(curves_at(np.r_[0:20, 20:60:5]), factor=3).weights
    assert weights[-3] / weights[3] == pytest.approx(5)
    with pytest.warns(DataWarning, match="2 of the 20 points hold"):
        analyze(curves_at(3.0 ** np.arange(20)), factor=3)


@pytest.mark.parametrize("step", [7, 8])
def test_anomalies_of_weekly_steps(step):
    times = pd.date_range("2000-01-02", "2009-12-31", freq=f"{step}D")
    if step == 8:  # MODIS starts anew each year
        times = np.concatenate(
            [pd.date_range(str(y), periods=46, freq="8D") for y in range(2000, 2010)]
        )
    data = sst_grid(len(times)).assign_coords(time=times)
    noise = np.random.default_rng(0).normal(0, 0.2, data.shape)
    data = 0 * data + noise + 3 * np.cos(2 * np.pi * data.time.dt.dayofyear / 365)
    data[280] += 5
    anomalies = prepared(data, anomalies=True)
    assert float(anomalies[..., 280].mean()) == pytest.approx(4.5, abs=0.2)
    result = analyze(data, along="lat,lon", anomalies=True)
    assert result.outlyingness.argmax("time") == 280
    np.testing.assert_array_equal(score(result, data[279:281]).depth, result.depth[:, 279:281])


def test_no_anomaly_is_0_by_construction():
    with pytest.raises(InputError, match="rest on one value at 184 of its 365"):
        prepared(sst_grid(547, freq="D"), anomalies=True)
    anomalies = prepared(sst_grid(23), anomalies=True)
    assert anomalies[..., 11].isnull().all() and (anomalies != 0).all()


@pytest.mark.parametrize(
    "options", [{"anomalies": True}, {"detrend": True}, {"regional_mean": True}, {"monthly": True}]
)
@pytest.mark.parametrize("chunked", [False, True])
def test_fill_values_are_seen_before_any_preparation(options, chunked):
    data = sst_grid()
    data[3, 1, 1] = -1000
    with pytest.warns(DataWarning, match="--fill-values=-1000"):
        prepared(data.chunk(time=5) if chunked else data, **options)


def test_cells_that_come_and_go_make_no_anomaly():
    data = sst_grid(120, 20)
    data = 0.01 * data - 0.3 * data.lat
    gappy = data.where((data.lat < 40) | (data.time.dt.year != 2005))
    options = {"regional_mean": True, "fold": "year"}
    np.testing.assert_allclose(prepared(gappy, **options), prepared(data, **options), atol=0.02)
    result = analyze(gappy, factor=3, **options)
    xr.testing.assert_equal(analyze(gappy.chunk(time=7), factor=3, **options).scores, result.scores)
    again = score(result, gappy.sel(time="2005")[:, ::-1] if gappy.dims[0] == "time" else gappy)
    np.testing.assert_allclose(again.scores, result.scores.sel(year=[2005]), atol=1e-9)
    with pytest.warns(DataWarning, match="Cells come and go"):
        score(analyze(data, factor=3, **options), gappy)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(("unit", "first", "length"), [("day", 3, 4), ("week", 11, 28)])
def test_folding_is_a_reshaping(unit, first, length, calendar):
    times = xr.date_range("2021-01-01 06:00", periods=300, freq="6h", calendar=calendar)
    if calendar == "noleap" and unit == "week":  # its weeks are counted from 1970
        first = (
            -(int(xr.coding.times.cftime.date2num(times[0], "hours since 1970-01-01")) // 6 + 12)
        ) % 28
    data, n = curves_at(times, 3), (300 - first) // length
    expected = data.values[:, first : first + n * length].reshape(3, n, length)
    for source in (data, data.chunk(time=70)):
        np.testing.assert_array_equal(prepared(source, fold=unit), expected)


def test_new_days_are_scored_and_reported(rhd):
    data = curves_at(pd.date_range("2021-01-04", periods=24 * 63, freq="h"), 1)[0]
    data.to_netcdf("in.nc")
    assert "pass --fold day" in rhd("run", "in.nc", "-o", "out", status=2).err
    for unit, point in (("day", "23:00"), ("week", "Sun 23:00")):
        out = rhd("run", "in.nc", "-o", f"{unit}.nc", "--fold", unit, "--report").out
        assert f"to {point})" in out
        result = xr.load_dataset(f"{unit}.nc")
        last = score(f"{unit}.nc", data[-24 * 7 :])
        np.testing.assert_array_equal(last.depth[:, -1], result.depth[:, -1])


def test_a_wandering_clock_a_stray_time_and_an_outage():
    even = pd.date_range("2021-01-01", periods=24 * 40, freq="h")
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-40, 40, len(even)), "s")
    expected = prepared(curves_at(even), fold="day")
    xr.testing.assert_equal(prepared(curves_at(even + jitter), fold="day"), expected)
    stray = curves_at(even)[:, :1].assign_coords(time=[even[50] + pd.Timedelta("25min")])
    with pytest.warns(DataWarning, match="other days lack were left out: 2021-01-03 02:25"):
        found = prepared(xr.concat([curves_at(even), stray], "time"), fold="day")
    xr.testing.assert_equal(found, expected)
    outage = prepared(curves_at(even).drop_isel(time=range(48, 120)), fold="day")
    xr.testing.assert_equal(outage, expected.drop_isel(date=[2, 3, 4]))


def test_the_advice_on_too_few_curves_works(rhd):
    data = curves_at(np.arange(1990, 2012))
    data[2:, :10] = np.nan
    data.to_netcdf("in.nc")
    error = rhd("run", "in.nc", "-o", "out", status=2).err
    assert "12 were read" in error and "--time-range 2000,2011" in error
    assert "12 used" in rhd("run", "in.nc", "-o", "out", "--time-range", "2000,2011").out


def test_a_frame_whose_index_is_named_time_holds_a_series_in_each_column():
    times = pd.date_range("2000", periods=24 * 20, freq="h")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(len(times), 3)), times, [*"abc"])
    named = rhd_dask.analyze(frame.rename_axis("time"), fold="day", factor=3)
    unnamed = rhd_dask.analyze(frame, fold="day", factor=3)
    assert named.status.sizes == {"series": 3, "date": 20}
    np.testing.assert_array_equal(named.depth, unnamed.depth)
    with pytest.raises(rhd_dask.InputError, match="both named 'time'"):
        rhd_dask.analyze(frame.rename_axis(index="time", columns="time"))
