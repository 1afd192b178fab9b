"""Events and faults: in the table, the summary and the exports."""

import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ROOT, eventful_maps, shared, sst_grid, walks
from validation import events as study

import rhd_dask
from rhd_dask import InputError
from rhd_dask.view.report.page import render
from rhd_dask.view.summary import summarize

QUICK = {"along": "lat,lon", "n_directions": 20}
PLANTED = pd.Timestamp("1984-03-01"), pd.Timestamp("1984-05-30")


@pytest.fixture(scope="module")
def maps():
    return eventful_maps()


@pytest.fixture(scope="module")
def result(maps):
    return rhd_dask.analyze(maps, anomalies=True, **QUICK)


@pytest.fixture(scope="module")
def table(result):
    return rhd_dask.events(result)


def over_the_south(maps, base, event, suspect):
    """The anomalies of an event's days, by xarray alone."""
    south = maps[:, :4].mean(["lat", "lon"]).to_series()
    south = south[~suspect.values]
    usual = south[base].groupby(south[base].index.strftime("%m%d")).mean()
    own = south[event.start : event.end]
    return own - usual.reindex(own.index.strftime("%m%d")).ffill().values


def test_a_planted_event_has_its_dates_size_and_place(maps, result, table):
    first = table.loc[1]
    assert study.overlap(first, *PLANTED) > 0.85 and first.p_value < 0.05
    assert (first.footprint, first.south, first.north) == ("lat=0 to 3, lon=0 to 7", 0, 3)
    expected = over_the_south(maps, slice(None), first, result.suspect)
    assert first.mean_departure == pytest.approx(expected.mean(), abs=0.03)
    assert first.peak_departure == pytest.approx(expected[first.peak], abs=0.03)
    assert first.peak_departure == pytest.approx(expected.max(), abs=0.03)
    assert table.strength.is_monotonic_decreasing


def test_the_summary_with_its_events_makes_no_copy_of_the_basis():
    values = np.random.default_rng(0).standard_normal((60, 150, 300), "f4").cumsum(axis=0)
    values[:, :20] = np.nan
    times = {"time": pd.date_range("2001", periods=60)}
    maps = xr.DataArray(values, times, ("time", "lat", "lon"))
    result = rhd_dask.analyze(maps, n_components=40, **QUICK)
    summarize(result)  # imports and compiles
    tracemalloc.start()
    try:
        text, peak = summarize(result), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "on average" in text and peak < result.eigenfunction.nbytes / 2


def test_a_fault_makes_no_event_nor_does_its_trace_in_the_climatology(table):
    assert (table.p_value[1:] > 0.05).all() and (table.mean_departure[1:].abs() < 1).all()


@pytest.mark.slow
def test_the_base_period_and_the_sample_tell_what_is_usual(maps, tmp_path):
    based = rhd_dask.analyze(maps, anomalies=True, base_period=("1981", "1983"), **QUICK)
    rhd_dask.save_result(rhd_dask.score(based, maps.loc["1984":]), tmp_path / "new.nc")
    for each in (based, tmp_path / "new.nc"):
        first = rhd_dask.events(each).loc[1]
        assert study.overlap(first, *PLANTED) > 0.7
        expected = over_the_south(maps, slice("1983"), first, based.suspect).mean()
        assert first.mean_departure == pytest.approx(expected, abs=0.05)


def test_the_seasons_are_no_events(maps):
    raw = rhd_dask.analyze(maps, **QUICK)
    assert study.overlap(rhd_dask.events(raw).loc[1], *PLANTED) > 0.7
    short = rhd_dask.summary(rhd_dask.analyze(maps[:300], **QUICK))
    assert "too short to take out the seasons" in short


def test_the_order_of_the_result_does_not_matter(result, table):
    turned = result.isel(time=slice(None, None, -1), lat=slice(None, None, -1))
    pd.testing.assert_frame_equal(rhd_dask.events(turned), table)


def test_the_summary_leads_with_them_and_a_lasting_fault_is_one_line(result, table):
    lines = rhd_dask.summary(result).splitlines()
    events, suspect, outliers = (
        next(k for k, line in enumerate(lines) if line.startswith(word))
        for word in ("Events", "Suspect", "Outliers")
    )
    assert events < suspect < outliers
    assert lines[events + 1].startswith(f"  {table.start[1]:%F} to {table.end[1]:%F}")
    assert f"{table.mean_departure[1]:+.3g} K on average" in lines[events + 1]
    assert lines[suspect + 1] == "  1982-06-01 to 1982-06-20  20 maps; jump"


def test_each_series_has_its_own_faults_and_events(maps):
    members = xr.concat([maps[:530], maps[730:1260].assign_coords(time=maps.time[:530])], "member")
    result = rhd_dask.analyze(members.assign_coords(member=["a", "b"]), **QUICK)
    line = "  member=a, 1982-06-01 to 1982-06-14  14 maps; jump; not over by the last map"
    assert line in rhd_dask.summary(result).splitlines()
    with pytest.raises(InputError, match="Select one series"):
        rhd_dask.events(result)
    assert len(rhd_dask.events(result.sel(member="b")))


@pytest.mark.slow
def test_exports(rhd, result, table):
    rhd_dask.save_result(result, "result.zarr")
    rhd("export", "result.zarr", "-o", "events.csv", "--events")
    written = pd.read_csv("events.csv", index_col="event", parse_dates=["start", "end", "peak"])
    pd.testing.assert_frame_equal(written, table, check_dtype=False, check_index_type=False)
    rhd("export", "result.zarr", "-o", "days.parquet")
    days = pd.read_parquet("days.parquet").set_index("time")
    assert days.suspect.tolist() == result.suspect.values.tolist()
    assert days.suspect_reason["1982-05-31":"1982-06-01"].tolist() == ["none", "jump"]


def test_refusals(result):
    with pytest.raises(InputError, match="one curve for each time"):
        rhd_dask.events(rhd_dask.analyze(walks(30), n_directions=20))
    with pytest.raises(InputError, match="cut along its points"):
        rhd_dask.events(result.isel(lat=slice(4)))


def with_times(maps, times):
    return maps.assign_coords(time=times)


def fitted(maps, **options):
    return rhd_dask.analyze(maps, **QUICK | {"rule": "none"} | options)


ODD = {
    "few maps": lambda m: fitted(m[:8]),
    "one new map": lambda m: rhd_dask.score(fitted(m), m[:1]),
    "no usable map": lambda m: rhd_dask.score(fitted(m), m[:9] * np.nan),
    "no dates": lambda m: fitted(m.drop_vars("time")),
    "another name": lambda m: fitted(m.drop_vars("time").rename(time="timestep")),
    "360 days": lambda m: fitted(
        with_times(m, xr.date_range("2001", periods=len(m), freq="5D", calendar="360_day"))
    ),
    "hours": lambda m: fitted(with_times(m, xr.date_range("2001", periods=len(m), freq="h"))),
    "years": lambda m: fitted(with_times(m, xr.date_range("1801", periods=len(m), freq="YS"))),
    "a gap": lambda m: fitted(m.drop_isel(time=range(100, 200))),
    "empty maps": lambda m: fitted(m.where(m.time.dt.day != 3)),
    "one step": lambda m: fitted(m[:1].values + 0 * m + (m.time > m.time[250])),
    "one component": lambda m: fitted(m, n_components=1),
    "variables": lambda m: fitted(xr.Dataset({"a": m, "b": -100 * m}), var="a,b"),
    "groups": lambda m: fitted(m, by="month"),
    "standardized": lambda m: fitted(m, transform="standardize"),
    "land": lambda m: fitted(sst_grid(60), anomalies=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", ODD)
def test_odd_records(case, maps, rhd):
    result = ODD[case](maps[1000:1300])
    table = rhd_dask.events(result)
    assert table.notna().all().all() and table.p_value.between(0, 1).all()
    assert (table.start <= table.peak).all() and (table.peak <= table.end).all()
    assert ("Events" in rhd_dask.summary(result)) == (result.attrs["n_used"] > 10)
    assert render(result)
    rhd_dask.save_result(result, "result.zarr")
    rhd("export", "result.zarr", "-o", "events.parquet", "--events")
    assert len(pd.read_parquet("events.parquet")) == len(table)


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_results_of_earlier_formats(version, tmp_path):
    shutil.unpack_archive(ROOT / f"tests/fixtures/format-{version}-models.zip", tmp_path)
    scored = rhd_dask.score(tmp_path / "anomalies.nc", tmp_path / "anomalies-new.nc")
    as_released = scored.drop_vars(["sample_scores", "sample_years"])
    for each in (tmp_path / "anomalies.nc", scored, as_released):
        assert rhd_dask.events(each).p_value.between(0, 1).all()
        assert "Suspect" not in rhd_dask.summary(each)


@pytest.mark.slow
def test_sizes_are_in_the_unit_of_their_variable_and_not_in_a_group_s_spreads(maps, table):
    calm = maps.copy(data=np.random.default_rng(0).normal(size=maps.shape))
    both = xr.Dataset({"calm": calm, "big": 100 * maps})
    first = rhd_dask.events(fitted(both, var="calm,big", anomalies=True, rule="bulk")).loc[1]
    assert first.variable == "big"
    assert first.mean_departure == pytest.approx(100 * table.mean_departure[1], rel=0.1)
    grouped = rhd_dask.events(fitted(100 * maps, anomalies=True, by="dayofweek", rule="bulk")).loc[
        1
    ]
    assert grouped.mean_departure == pytest.approx(100 * table.mean_departure[1], rel=0.1)


@pytest.mark.slow
def test_clean_records_seldom_have_an_event():
    least = [study.least_p_value(study.Case(5, 0.98), seed) for seed in range(40)]
    assert sum(p_value < 0.05 for p_value in least) <= 4


@pytest.mark.slow
def test_the_tasman_heatwave_comes_first():
    shared("data/oisst_tasman.nc")
    first = study.tasman_event()
    assert study.overlap(first, *study.HEATWAVE) > 0.7 and first.mean_departure > 1
