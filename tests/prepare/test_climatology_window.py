"""The smoothed climatology, against running means that are taken by hand."""

import numpy as np
import pytest
import xarray as xr
from support import prepared, shared, sst_grid

import rhd_dask
from rhd_dask import InputError


def days(n, calendar="standard", freq="D"):
    time = xr.date_range("2000-01-01", periods=n, freq=freq, calendar=calendar)
    return sst_grid(n, 2, 4, freq="D").assign_coords(time=time)


def by_hand(data, keys, weights, base=slice(None)):
    """The data less a running mean, round the year, of the means for each key."""
    known, place = np.unique(keys, return_inverse=True)
    means = np.array([data.values[base][keys[base] == key].mean(axis=0) for key in known])
    lags = np.arange(len(weights)) - len(weights) // 2
    smooth = np.average([np.roll(means, lag, axis=0) for lag in lags], axis=0, weights=weights)
    return data - smooth[place]


def dates(data):
    keys = (100 * data.time.dt.month + data.time.dt.day).values
    return keys - (keys == 229) * (data.time.dt.calendar != "360_day")


def close(found, expected):
    np.testing.assert_allclose(found, expected.transpose(*found.dims), atol=1e-9)


@pytest.mark.parametrize(
    ("calendar", "window", "weights"),
    [
        ("standard", 31, [1] * 31),
        ("standard", 1, [1]),
        ("noleap", 4, [0.5, 1, 1, 1, 0.5]),
        ("360_day", 11, [1] * 11),
    ],
)
def test_the_window_is_centred_and_runs_round_the_year(calendar, window, weights):
    data = days(1200, calendar)
    expected = by_hand(data, dates(data), weights, base=(data.time.dt.year < 2003).values)
    options = {"anomalies": True, "climatology_window": window, "base_period": "2000,2002"}
    found = prepared(data, **options)
    close(found, expected)
    np.testing.assert_array_equal(prepared(data.chunk(time=400, lon=3), **options), found)


def test_weekly_means_count_by_their_share_of_the_window():
    data = days(209, freq="7D")
    weeks = np.minimum((data.time.dt.dayofyear.values - 1) // 7, 51)
    expected = by_hand(data, weeks, [5 / 7, 1, 1, 1, 5 / 7])
    close(prepared(data, anomalies=True, climatology_window=31), expected)


@pytest.mark.parametrize("is_masked", [False, True])
def test_the_ends_of_a_season_are_not_drawn_towards_its_middle(is_masked):
    data = days(1095, "noleap")
    data, is_summer = 0 * data + data.time.dt.dayofyear, data.time.dt.season == "JJA"
    data = data.where(is_summer, drop=not is_masked)
    close(prepared(data, anomalies=True, climatology_window=31), 0 * data)


def test_new_days_lose_the_stored_climatology():
    data, options = days(800), {"anomalies": True, "climatology_window": 15, "rule": "none"}
    result = rhd_dask.analyze(data, along=["lat", "lon"], n_directions=20, **options)
    lost = (data - by_hand(data, dates(data), [1] * 15))[366:731]
    np.testing.assert_allclose(result.climatology.transpose("season", ...), lost)
    close(rhd_dask.score(result, data[58:61]).scores, result.scores.isel(time=slice(58, 61)))
    with pytest.raises(InputError, match="climatology_window=31 differs from the sample's 15"):
        rhd_dask.score(result, data, anomalies=True, climatology_window=31)


@pytest.mark.parametrize(
    ("freq", "options", "message"),
    [
        ("D", {"anomalies": False}, "no effect without anomalies"),
        ("D", {"climatology_window": 0}, "climatology_window"),
        ("D", {"climatology_window": 366}, "climatology_window"),
        ("D", {"monthly": True}, "the data is monthly"),
        ("MS", {}, "the data is monthly"),
        ("7D", {"climatology_window": 7}, "would smooth nothing"),
    ],
)
def test_a_window_that_cannot_work_is_refused(freq, options, message):
    with pytest.raises(InputError, match=message):
        prepared(days(800, freq=freq), **{"anomalies": True, "climatology_window": 31, **options})


@pytest.mark.slow
def test_real_sst_against_xarrays_rolling_mean():
    sst = xr.load_dataset(shared("data/oisst_tasman.nc")).sst[:, ::8, ::8].astype(float)
    sst = sst.convert_calendar("noleap")
    means = sst.groupby("time.dayofyear").mean().pad(dayofyear=15, mode="wrap")
    smooth = means.rolling(dayofyear=31, center=True).mean().isel(dayofyear=slice(15, -15))
    expected = sst.groupby("time.dayofyear") - smooth
    close(prepared(sst, anomalies=True, climatology_window=31), expected)
