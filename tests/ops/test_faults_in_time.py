"""A monitor of maps in time: faults that last, days out of order, and what an alert is about."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from job_folder import Folder
from replay_year import COMPARED
from support import ROOT, assert_same
from validation.generators import daily_maps

import rhd_dask
from rhd_dask.ops.missing import new_gaps
from rhd_dask.ops.state import sketches

MAPS = daily_maps(2, 0.9, 0)[:, :10, :12].assign_attrs(units="degC")
SAMPLE, LATER = MAPS[:365], MAPS[365:]  # the later days begin with 2002-01-01


def configure(job, **output):
    job.configure(
        input={"along": "lat,lon"},
        preparation={"time_range": [2001, 2001]},
        method={"n_directions": 100},
        output={"mode": "monitor", "alert": True, "keep": 2} | output,
    )


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return tmp_path_factory.mktemp("fitted")


@pytest.fixture
def watch(rhd, fitted, monkeypatch):
    """A monitor that has fitted its reference, whose outliers and faults raised no alert."""
    root, copy = fitted / "job", fitted / "copy"
    shutil.rmtree(root, ignore_errors=True)
    root.mkdir()
    monkeypatch.chdir(root)
    job = Folder(rhd, str(root))
    if not copy.exists():
        configure(job)
        sample = SAMPLE.copy()
        sample[50] += 10
        job.put("0.nc", sample)
        assert job.run("--quiet").err == "" and job.result.outlier[0, 50] and job.result.suspect[50]
        shutil.copytree(root, copy)
    shutil.copytree(copy, root, dirs_exist_ok=True)
    return job


def send(job, days, change=0, status=0):
    """Send some of the later days, each as a file. Returns the lines that a run then prints."""
    for k in np.atleast_1d(days):
        job.put(f"day{k:03}.nc", LATER[[k]].copy(data=LATER.values[[k]] + change))
    return job.run("--quiet", status=status).err.splitlines()


def assert_as_one_score(job):
    scored = rhd_dask.score(f"out/runs/{job.names()[0]}", "in/day*.nc")
    assert_same(job.history, scored, COMPARED)


def details(job):
    names = "cause", "kind", "start", "end"
    return [tuple(map(alert.get, names)) for alert in json.loads(job.history.attrs["alerts"])]


@pytest.mark.slow
def test_a_fault_that_lasts_is_one_alert_and_gets_its_end(watch):
    (line,) = send(watch, 0, 3, status=3)
    assert "time=2002-01-01 is suspect: it jumps" in line and "[broken data] See " in line
    assert send(watch, [1, 2], 3) == [] and watch.result.suspect.all()
    assert details(watch) == [("broken", "suspect", "2002-01-01", None)]
    (note,) = send(watch, 3)
    assert note.startswith("rhd: note: ") and "3 maps, to 2002-01-03" in note
    assert details(watch) == [("broken", "suspect", "2002-01-01", "2002-01-03")]
    assert watch.summary["ended"][0]["end"] == "2002-01-03"
    assert watch.history.suspect.values.tolist() == [True] * 3 + [False]
    assert json.loads(watch.result.attrs["inputs"]) == [f"{watch.root}/in/day003.nc"]
    assert_as_one_score(watch)


def test_a_fault_that_goes_on_hides_no_graver_one(watch):
    send(watch, [0, 1], 3, status=3)
    (line,) = send(watch, 2, 273.15, status=3)
    assert "time=2002-01-03 is suspect" in line and "[broken data]" in line
    assert send(watch, 3, 273.15) == []


def test_a_late_day_is_missed_once_and_changes_the_verdicts_around_it(watch):
    watch.put("day001.nc", LATER[[0]].assign_coords(time=LATER.time[[1]]))
    (line,) = send(watch, 2, status=3)
    assert "time=2002-01-01 never came" in line and not watch.history.suspect.any()
    (line,) = send(watch, 0, status=3)
    assert "time=2002-01-02 is suspect: it repeats" in line
    assert [kind for _, kind, *_ in details(watch)] == ["missing", "suspect"]
    assert_as_one_score(watch)
    assert send(watch, 1) == [] and not watch.history.alert.any()


@pytest.mark.slow
def test_lost_cells_are_one_alert_and_hide_no_other_fault(watch):
    hole = np.zeros(LATER.shape[1:])
    hole[3:5, 3:6] = np.nan
    (line,) = send(watch, [0, 1], hole, status=3)
    assert "time=2002-01-01 has lost 6 of its 120 cells" in line and "goes on" in line
    assert_as_one_score(watch)
    assert watch.history.suspect.all()
    (line,) = send(watch, 2, hole + 3, status=3)
    assert "time=2002-01-03 is suspect" in line
    (note,) = send(watch, 3)
    assert "lost cells" in note and "to 2002-01-03" in note
    assert not watch.history.alert[-1]


@pytest.mark.slow
def test_a_slow_warming_is_unusual_and_not_broken(watch):
    watch.put("days.nc", LATER[:200] + np.linspace(0, 3, 200)[:, None, None])
    lines = watch.run("--quiet", status=3).err.splitlines()
    assert all("[unusual data]" in line for line in lines) and not watch.history.suspect.any()
    assert len(lines) < watch.history.outlier.sum() / 10


@pytest.mark.slow
def test_days_and_revisions_in_any_order_end_with_the_verdicts_of_one_score(watch):
    changes = np.array([0, 3, 0, 0, 3, 3, 3, 0])
    drafts = [(5, -3), (2, -3)]
    for k, change in drafts + [(k, changes[k]) for k in (7, 0, 4, 6, 1, 3, 2, 5)]:
        watch.put(f"day{k:03}.nc", LATER[[k]].copy(data=LATER.values[[k]] + change))
        watch.run("--no-alert")
    assert watch.history.suspect.values.tolist() == (changes > 0).tolist()
    assert_as_one_score(watch)


@pytest.mark.slow
def test_a_day_reads_and_writes_only_the_sketches_near_it(watch, monkeypatch):
    years = daily_maps(6, 0.9, 0)[365:, :10, :12].assign_attrs(units="degC")
    watch.put("years.nc", years[:-1])
    watch.run("--no-alert")
    before, read, reader = watch.json("latest.json")["sketches"], [], sketches.read_state
    monkeypatch.setattr(sketches, "read_state", lambda *at: read.append(at) or reader(*at))
    watch.put("last.nc", years[-1:])
    watch.run("--no-alert")
    written = watch.json("latest.json")["sketches"].items() - before.items()
    assert len(before) > 20 and len(read) <= 4 and len(written) == 1


@pytest.mark.slow
def test_damaged_sketches_are_made_again(watch):
    send(watch, [0, 1], 3, status=3)
    for file in watch.json("latest.json")["sketches"].values():
        Path("out", file).write_bytes(b"torn")
    (note,) = send(watch, 2, 3)
    assert "sketches of earlier maps were damaged" in note
    assert_as_one_score(watch)


def test_runs_share_one_model_and_open_whole(watch, rhd):
    send(watch, 0)
    (model,) = watch.names("models")
    written = os.stat(f"out/models/{model}/summary.json").st_mtime_ns
    send(watch, 1)
    assert watch.names("models") == [model]
    assert os.stat(f"out/models/{model}/summary.json").st_mtime_ns == written
    run = f"out/{watch.json('latest.json')['path']}"
    alone, whole = xr.open_zarr(run), watch.result
    assert not {"eigenfunction", "break_scale", "weights"} & {*alone}
    assert {*whole} == {*rhd_dask.score(f"out/runs/{watch.names()[0]}", LATER[[1]])}
    assert rhd_dask.outliers(alone).empty
    shutil.copytree(run, "elsewhere/runs/copy.zarr")
    with pytest.raises(rhd_dask.InputError, match="Copy the job's whole folder"):
        rhd_dask.open_result("elsewhere/runs/copy.zarr")


@pytest.mark.slow
def test_a_model_is_mended_when_damaged_and_goes_with_its_last_run(watch):
    send(watch, 0, 3, status=3)
    (model,) = watch.names("models")
    shutil.rmtree(f"out/models/{model}/eigenfunction")
    assert send(watch, []) == [] and "eigenfunction" in watch.result
    watch.run("--mode", "refit", "--seed", 1)
    watch.run("--seed", 1, "--keep", 1)
    assert len(watch.names("models")) == 1 and watch.names("models") != [model]


@pytest.mark.slow
def test_an_upgraded_folder_counts_its_old_faults_and_names_the_one_that_goes_on(rhd, tmp_path):
    """A reference of format 2 knows no suspects; the one that replaces it finds them all."""
    shutil.unpack_archive(ROOT / "tests/fixtures/format-2-monitor.zip", tmp_path)
    sample = xr.concat([xr.load_dataarray(file) for file in sorted(Path("in").iterdir())], "time")
    sample = sample.sortby("time")
    days, end = sample[:30].copy(), sample.time.values[-1]
    days["time"] = end + np.arange(1, 31) * np.timedelta64(1, "D")
    days += np.random.default_rng(0).normal(0, 0.1, days.shape)  # or they would be repeats
    days[[3, 9, 15, 21, 28, 29]] += 30
    days.to_netcdf("in/later.nc")
    err = rhd("reprocess", "job.yaml", "--quiet", "--alert", status=3).err
    assert err.count("is an outlier") == 6 and "suspect" not in err
    period = "--time-range", f",{str(sample.time.values[-5])[:10]}", "--quiet", "--alert"
    assert rhd("reprocess", "job.yaml", *period, "--mode", "refit").err == ""
    past, present = rhd("reprocess", "job.yaml", *period, status=3).err.splitlines()
    assert "earlier maps again gave new findings" in past and "2 maps, and goes on" in present
    assert rhd_dask.open_result("out", history=True).suspect.sum() >= 6


def torn(file):
    os.truncate(file, 3000)


def in_kelvin(file):
    xr.load_dataarray(file).assign_attrs(units="K").to_netcdf(file)


def on_another_grid(file):
    xr.load_dataarray(file)[:, 1:].to_netcdf(file)


def with_damaged_values(file):
    maps = xr.load_dataarray(file).drop_encoding()
    maps.to_netcdf(file, encoding={"sst": {"fletcher32": True}})
    Path(file).write_bytes(Path(file).read_bytes().replace(maps.values.tobytes()[:8], bytes(8)))


@pytest.mark.parametrize(
    ("spoil", "number"),
    [
        (torn, 3),
        *(
            pytest.param(spoil, number, marks=pytest.mark.slow)
            for spoil, number in [(in_kelvin, 0), (on_another_grid, 0), (with_damaged_values, 5)]
        ),
    ],
)
def test_a_fit_sets_a_bad_file_aside_if_it_may(job, spoil, number):
    configure(job)
    for k in range(6):
        job.put(f"{k}.nc", SAMPLE[10 * k : 10 * k + 10])
    spoil(f"in/{number}.nc")
    assert "--max-bad-files" in job.run(status=2).err
    (line,) = job.run("--quiet", "--max-bad-files", 1, status=3).err.splitlines()
    assert f"/in/{number}.nc" in line and "[broken data]" in line
    assert job.result.sizes["time"] == 50 and len(job.summary["set_aside"]) == 1


@pytest.mark.slow
def test_a_fit_sets_no_more_files_aside_than_it_may_and_takes_them_when_mended(job):
    job.configure(input={"along": "lat,lon"}, output={"max_bad_files": 1})
    for k in range(6):
        job.put(f"{k}.nc", SAMPLE[10 * k : 10 * k + 10])
    torn("in/1.nc"), torn("in/4.nc")
    assert "max_bad_files is 1" in job.run(status=2).err
    for k, n_maps in [(1, 50), (4, 60)]:
        job.put(f"{k}.nc", SAMPLE[10 * k : 10 * k + 10])
        job.run()
        assert job.result.sizes["time"] == n_maps


def times(start, periods, freq="D", **calendar):
    return xr.DataArray(xr.date_range(start, periods=periods, freq=freq, **calendar))


@pytest.mark.parametrize(
    ("sample", "new", "expected"),
    [
        (times("2001", 31), times("2001-02-01", 2), []),
        (times("2001", 31), times("2001-02-04", 2), [("2001-02-01", "2001-02-03", 3)]),
        (times("2001", 24, "MS"), times("2003-02-15", 1), [("2003-01", "2003-01", 1)]),
        (times("2001", 30, "B"), times("2001-02-12", 1), []),  # after a weekend
        (times("2001", 30, "B"), times("2001-02-13", 1), [("2001-02-12", "2001-02-12", 1)]),
        (times("2004", 59, calendar="noleap"), times("2004-03", 1, calendar="noleap"), []),
        (times("2001", 99)[np.arange(10) ** 2], times("2002", 1), []),  # no regular step
        (xr.DataArray([1, 2, 3]), xr.DataArray([5]), [("4", "4", 1)]),
    ],
)
def test_a_step_is_missed_only_where_the_sample_would_have_had_one(sample, new, expected):
    assert [gap[:3] for gap in new_gaps(sample, [sample], new)] == expected


def test_a_gap_is_told_once_and_a_wrong_date_hides_no_later_gap():
    sample = times("2001", 31)
    assert not new_gaps(sample, [sample, times("2001-02-09", 1)], times("2001-02-04", 1))
    (gap,) = new_gaps(sample, [sample, times("2099", 1)], times("2001-02-02", 1))
    assert gap.first == gap.last == "2001-02-01"
