"""Each step of the preparation against xarray's own way of doing it."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from support import assert_same, shared, sst_grid

import rhd_dask
from rhd_dask import DataWarning, InputError
from rhd_dask.curves.axes import Axes
from rhd_dask.curves.curves import Curves
from rhd_dask.engine import resources
from rhd_dask.engine.tasks import run_context
from rhd_dask.options import PreparationOptions
from rhd_dask.prepare.arranging import Arrange
from rhd_dask.prepare.step import fit_steps
from rhd_dask.prepare.steps import shaping_steps
from rhd_dask.view.summary import summarize

RANKING = ["depth", "depth_rank", "outlier", "status"]


def analyze(data, **options):
    return rhd_dask.analyze(data, **{"factor": 3, "n_directions": 200, **options})


@pytest.fixture(params=["in memory", "a chunk per step"])
def prepared(request, monkeypatch):
    monkeypatch.setattr(resources, "MOST_STRIPE_BYTES", 2000)

    def run(data, **options):
        lazy = data if request.param == "in memory" else data.chunk(time=max(len(data) // 24, 1))
        with run_context(0):
            steps = shaping_steps(PreparationOptions.parse(options))
            steps = [step for step in steps if not isinstance(step, Arrange)]
            return fit_steps(steps, Curves(lazy, Axes.of(lazy)))[1].data.compute()

    return run


def close(found, expected):
    np.testing.assert_allclose(found, expected.transpose(*found.dims), atol=1e-9)


def test_anomalies_with_a_base_period(prepared):
    data = sst_grid(60)
    expected = (
        data.groupby("time.month")
        - data.sel(time=slice("2001", "2002")).groupby("time.month").mean()
    )
    close(prepared(data, anomalies=True, base_period="2001,2002"), expected)


def test_the_leap_day_shares_the_climatology_of_the_day_before(prepared):
    data = sst_grid(731, 2, 4, freq="D")
    late_february = data.sel(time=["2000-02-28", "2000-02-29", "2001-02-28"])
    found = prepared(data, anomalies=True).sel(time=late_february.time)
    close(found, late_february - late_february.mean("time"))


def test_detrending(prepared):
    data = sst_grid()
    close(
        prepared(data, detrend=True),
        data - xr.polyval(data.time, data.polyfit("time", 1).polyfit_coefficients),
    )


def test_monthly_means_need_most_of_their_days(prepared):
    data = sst_grid(100, freq="D")
    data[:3, 0, 0] = data[31:45, 1, 0] = np.nan
    expected = data.resample(time="MS").mean()
    expected[1, 1, 0] = expected[3] = np.nan
    close(prepared(data, monthly=True), expected)


def test_a_regional_mean_is_weighted_by_area(prepared):
    data = sst_grid()
    box = data.sel(lat=slice(-10, 50), lon=slice(45, 180))
    expected = box.weighted(np.cos(np.radians(box.lat))).mean(["lat", "lon"])
    close(prepared(data, box=(-10, 50, 45, 180), regional_mean=True), expected)


def test_interpolation_stops_at_its_limit_and_at_the_ends(prepared):
    data = sst_grid()
    data[4:6, 0, 0] = data[4:7, 0, 1] = data[0, 1, 0] = np.nan
    expected = data.interpolate_na("time")
    expected[4:7, 0, 1] = np.nan
    close(prepared(data, gaps="interpolate", max_gap=2), expected)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_years_are_aligned_on_month_and_day(prepared, calendar):
    time = xr.date_range("1999-05-01", "2002-08-01", calendar=calendar)
    data = xr.DataArray(
        np.asarray(10_000 * time.year + 100 * time.month + time.day, float), {"time": time}
    )
    folded = prepared(data, fold="year", first_month=7)
    assert folded.year.values.tolist() == [1999, 2000, 2001]
    assert folded.sizes["day"] == (360 if calendar == "360_day" else 365)
    assert folded.day.values[[0, -1]].tolist() == ["07-01", "06-30"]
    assert folded.sel(day="03-01").values.tolist() == [20000301, 20010301, 20020301]


def test_partial_years_are_named_and_a_missing_month_is_a_gap():
    data = sst_grid(65)[3:].drop_sel(time="2002-05-01")
    result = analyze(data, fold="year")
    assert result.depth.dims == ("quantile_level", "lat", "lon", "year")
    assert "2000, 2005 left out as partial" in summarize(result)
    assert result.status[0, 0].values.tolist() == [0, 2, 0, 0]
    assert not analyze(data, fold="year", gaps="interpolate").status[0, 0].any()
    np.testing.assert_allclose(result.weights, 1 / 12)


def test_the_nino_years(rhd):
    table = shared("data/nino_indices.txt")
    assert "NINO1+2, ANOM.1" in rhd("run", table, "-o", "out", status=2).err
    out = rhd("run", table, "-o", "out", "--var", "NINO1+2", "--fold", "year").out
    result = rhd_dask.open_result("out")
    assert result.year.values.tolist() == list(range(1950, 2021)) and "2021 left out" in out
    assert {1983, 1997} <= set(result.year.values[result.outlier[0]]) <= {1982, 1983, 1997, 1998}


@pytest.mark.parametrize("box", [(-30, 30, 270, 45), (-30, 30, -90, 45), (-30, 30, 135, -135)])
def test_a_box_selects_the_same_cells_in_every_convention(box):
    data = sst_grid()
    other = (
        data.assign_coords(lon=(data.lon + 180) % 360 - 180)
        .sortby("lon")
        .sortby("lat", ascending=False)
    )
    one, two = analyze(data, box=box), analyze(other, box=box).sortby("lat")
    assert one.lon.values.tolist() == ([135, 180, 225] if box[2] == 135 else [270, 315, 0, 45])
    assert one.lat.values.tolist() == [-30, -10, 10, 30]
    assert_same(two, one, RANKING)


def test_a_time_step_missing_everywhere_is_dropped_and_named():
    data = sst_grid()
    data[5] = np.nan
    result = analyze(data)
    assert "1 dropped as missing everywhere: 2000-06-01" in summarize(result)
    assert_same(result, analyze(data.drop_isel(time=5)), RANKING)


def test_gaps_are_left_out_or_fail():
    data = sst_grid()
    data[5, 1, 1] = np.nan
    assert analyze(data).status[1, 1] == 2 and "1 with gaps" in summarize(analyze(data))
    with pytest.raises(InputError, match="1 curves have gaps, the first at lat=-30, lon=45"):
        analyze(data, gaps="fail")


@pytest.mark.parametrize(
    ("stored", "declared"),
    [(-999, -999), (-1000, -1000), (1e20, 1e20), (9.96921e36, 9.97e36), (np.inf, np.inf)],
)
def test_fill_values_are_named_or_declared(stored, declared):
    data = sst_grid().astype(np.float32)
    expected = analyze(data)
    data[:, :, 2] = stored
    with pytest.warns(DataWarning, match=f"{stored:g}".replace("+", r"\+")):
        analyze(data)
    assert_same(analyze(data.chunk(lat=2), fill_values=declared), expected)


@pytest.mark.parametrize("options", [{}, {"anomalies": True, "detrend": True}])
def test_ice_ties_exactly_or_is_left_out(options):
    data = sst_grid()
    data[:, :4] = data[:, :4] * 0 + 271.35
    kept = analyze(data, **options)
    assert len(np.unique(kept.depth[0, :4, 3:])) == 1 and not kept.outlier[0, :4].any()
    dropped = analyze(data, drop_constant=True, **options)
    assert (dropped.status[:4, 3:] == 3).all() and (dropped.status[:, 2] == 1).all()
    assert "6 with no values, 28 constant" in summarize(dropped)


@pytest.mark.parametrize(
    "question",
    [{"fold": "year"}, {"along": ("lat", "lon")}, {"fold": "year", "regional_mean": True}],
)
def test_scoring_applies_the_stored_climatology_and_trend(question):
    data = sst_grid(120)
    options = {"box": (-30, 50, 0, 225), "anomalies": True, "detrend": True, **question}
    result = analyze(data.chunk(time=50), time_range=(2000, 2007), **options)
    dim = "year" if "fold" in question else "time"
    scored = rhd_dask.score(result, data.sel(time=slice("2006", None)))
    assert scored.sizes[dim] == (4 if dim == "year" else 48)
    shared_part = {dim: np.intersect1d(scored[dim], result[dim])}
    assert_same(scored.sel(shared_part), result.sel(shared_part))
    warmer = rhd_dask.score(result, data.sel(time="2007") + 100)
    assert warmer.depth.max() == 0  # a climatology of its own would have taken the warming out


def test_scoring_cells_takes_their_own_part_of_the_climatology():
    data = sst_grid(60)
    result = analyze(data, anomalies=True, detrend=True, time_range="2001-03,")
    some = {"lat": [4, 1], "lon": [0, 5]}
    assert_same(rhd_dask.score(result, data.isel(some)), result.isel(some))
    with pytest.raises(InputError, match="does not cover"):
        rhd_dask.score(result, data.assign_coords(lat=data.lat + 3))
    with pytest.raises(InputError, match="prepared as the sample was"):
        rhd_dask.score(result, data, monthly=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": (60, 70, 0, 10)}, "No cell lies in the box"),
        ({"box": (10, 0, 0, 10)}, "south,north,west,east"),
        ({"region": "nino5"}, "nino34"),
        ({"time_range": "2010,2011"}, "holds none of the data's times"),
        ({"time_range": "01/02/2000,"}, "Write its ends as"),
        ({"anomalies": True, "base_period": "2000-01,2000-06"}, "no value for 2000-07-01"),
        ({"base_period": "2000,2001"}, "no effect without anomalies"),
        ({"fold": "year", "time_range": "2000-03,2001-04"}, "no complete year"),
        ({"regional_mean": True}, "pass --fold year"),
    ],
)
def test_bad_preparation_names_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        analyze(sst_grid(), **options)


def test_folding_needs_dates_on_the_same_days():
    for data, message in [
        (sst_grid(200, freq="7D"), "Add monthly"),
        (sst_grid(200, freq="6h"), "Add monthly"),
        (sst_grid().assign_coords(time=np.arange(24)), "needs dates"),
    ]:
        with pytest.raises(InputError, match=message):
            analyze(data, fold="year")


@pytest.mark.parametrize("chunks", [None, 5])
def test_an_empty_selection_of_times_is_refused_before_any_step(chunks):
    data = sst_grid(48).chunk(time=chunks) if chunks else sst_grid(48)
    options = {"along": ["lat", "lon"], "anomalies": True, "detrend": True, "factor": 3}
    result = rhd_dask.analyze(data, **options)
    for call in (partial(rhd_dask.score, result), partial(rhd_dask.analyze, **options)):
        with pytest.raises(InputError, match=r"There are no curves.*'time': 0"):
            call(data.sel(time=slice("2030", None)))
