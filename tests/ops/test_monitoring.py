"""A monitor that is left alone: what it judges, what it says, and what it remembers."""

import collections
import json
import os
import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import s3fs
import xarray as xr
from job_folder import Folder
from replay_year import COMPARED, FAULTS, replay
from support import assert_same, sst_grid
from validation.generators import daily_maps

import rhd_dask
from rhd_dask.ops.jobs import monitor, reprocess
from rhd_dask.ops.state import snapshots

MAPS = sst_grid(130, freq="D")
MAPS = MAPS.copy(data=MAPS.values * 0 + np.random.default_rng(0).normal(290, 0.5, MAPS.shape))


def day(k):
    """A day after the reference. The first is 2000-04-10."""
    return MAPS[[100 + k]].copy()


def fit_reference(job):
    job.configure(
        input={"along": "lat,lon"},
        method={"n_directions": 100},
        output={"mode": "monitor", "alert": True, "keep": 1},
    )
    job.put("0.nc", MAPS[:100])
    job.run("--no-alert")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return SimpleNamespace(folder=tmp_path_factory.mktemp("watch"), reference=None)


@pytest.fixture
def watch(rhd, saved, monkeypatch):
    """A monitor that has fitted its reference. It is fitted once, and put back for each test."""
    root, copy = saved.folder / "job", saved.folder / "copy"
    shutil.rmtree(root, ignore_errors=True)
    root.mkdir()
    monkeypatch.chdir(root)
    job = Folder(rhd, str(root))
    if saved.reference is None:
        fit_reference(job)
        shutil.copytree(root, copy)
        saved.reference = job.result.load()
    else:
        shutil.copytree(copy, root, dirs_exist_ok=True)
    job.reference = saved.reference
    return job


def alerts(job, *flags, status=3):
    return job.run("--quiet", *flags, status=status).err.splitlines()


def files_read(job):
    return [Path(name).name for name in json.loads(job.result.attrs["inputs"])]


def changed(maps, where, value):
    maps.values[0][where] = value
    return maps


@pytest.mark.parametrize(
    ("maps", "words"),
    [
        (changed(day(0) + 273, (3, 3), np.nan), ["is an outlier", "1 of its points missing"]),
        (changed(day(0), (1, 4), 300), ["is an outlier", "at lat=-30, lon=180"]),
        (day(0) * np.nan, ["was not judged: it has no values"]),
        (changed(day(0), slice(3), np.nan), ["was not judged: it lacks 21 of 42 points"]),
        (changed(day(0), (0, 2), 290), ["has values in 1 cell where the reference has land"]),
    ],
)
@pytest.mark.slow
def test_a_bad_day_is_one_alert_that_says_what_when_and_where(watch, maps, words):
    watch.put("1_preliminary.nc", maps)
    (line,) = alerts(watch, "--report")
    assert line.startswith("rhd: alert: time=2000-04-10 ") and all(w in line for w in words), line
    assert os.path.isfile(line.rpartition(" See ")[2]) and line.endswith("report.html")
    watch.put("1.nc", maps + 0.01)
    assert alerts(watch, status=0) == []
    assert watch.history.alert.item() > 0


def test_land_values_are_seen_through_anomalies_and_in_a_revision(job):
    months = MAPS.assign_coords(time=xr.date_range("2000", periods=130, freq="MS"))
    job.configure(
        input={"along": "lat,lon"}, preparation={"anomalies": True}, output={"mode": "monitor"}
    )
    job.put("0.nc", months[:120])
    job.run()
    job.put("1.nc", months[120])  # with a scalar time
    assert alerts(job, status=0) == []
    job.put("1.nc", months[120].fillna(290))
    (line,) = alerts(job, status=0)  # said without the option alert too
    assert "time=2010-01-01 has values in 6 cells" in line


def torn(job, name):
    job.put(name, day(1))
    os.truncate(f"in/{name}", 3000)


def damaged_values(job, name):
    day(1).to_netcdf(f"in/{name}", encoding={"sst": {"fletcher32": True}})
    content = Path(f"in/{name}").read_bytes()
    Path(f"in/{name}").write_bytes(content.replace(day(1).values.tobytes()[:8], bytes(8)))


@pytest.mark.parametrize(
    "spoil",
    [
        torn,
        damaged_values,
        lambda job, name: Path(f"in/{name}").touch(),
        lambda job, name: os.symlink("nowhere", f"in/{name}"),
        lambda job, name: job.put(name, day(1).assign_attrs(units="degC")),
        lambda job, name: job.put(name, day(1)[:, 1:]),
        lambda job, name: job.put(name, day(1).rename("ice")),
        lambda job, name: job.put(name, day(1).drop_vars("time")),
        lambda job, name: job.put(name, day(1).convert_calendar("noleap")),
        lambda job, name: job.put(name, day(1) * 1e200),
    ],
)
@pytest.mark.slow
def test_a_bad_file_is_named_once_and_holds_up_no_other(watch, spoil):
    watch.put("1.nc", day(0))
    spoil(watch, "2.nc")
    (line,) = alerts(watch)
    assert "/in/2.nc " in line and watch.history.sizes["time"] == 1
    again = watch.run()
    assert "Set aside" in again.out and "alert" not in again.err


def test_a_file_that_was_set_aside_is_judged_once_it_is_mended(watch):
    watch.put("1.nc", day(0))
    torn(watch, "2.nc")
    assert len(alerts(watch)) == 1
    watch.put("3.nc", day(2))
    assert alerts(watch, status=0) == [] and "Set aside" in watch.run().out
    os.remove("in/2.nc")
    watch.put("2.nc", day(1))
    assert alerts(watch, status=0) == []
    assert_same(watch.history, rhd_dask.score(watch.reference, MAPS[100:103]), COMPARED)


def test_a_download_that_goes_on_during_a_run_does_not_stop_it(watch, monkeypatch):
    watch.put("1.nc", day(0))
    torn(watch, "2.nc")
    drift = monitor._drift
    monkeypatch.setattr(monitor, "_drift", lambda *a: watch.put("2.nc", day(1)) or drift(*a))
    assert len(alerts(watch)) == 1
    monkeypatch.setattr(monitor, "_drift", drift)
    watch.run()
    assert watch.history.sizes["time"] == 2


def test_with_no_usable_file_the_job_fails(job, rhd):
    job.put("0.nc", MAPS[:100])
    rhd("run", "in/0.nc", "-o", "reference.zarr", "--along", "lat,lon")
    job.configure(output={"mode": "monitor", "reference": "reference.zarr", "alert": True})
    assert "no variable 'ice'" in job.run("--var", "ice", status=2).err
    torn(job, "1.nc")
    assert len(alerts(job)) == 1 and alerts(job, status=0) == []  # though there is no run yet
    assert "no new curve" in rhd("export", "out", "-o", "all.csv", status=2).err


def test_an_alert_outlives_a_job_that_dies_after_publishing(watch, monkeypatch):
    watch.put("1.nc", day(0) + 20)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(reprocess, "check_staleness", lambda *_: exit())
        watch.run("--quiet")
    assert watch.result.outlier.item()
    assert len(alerts(watch)) == 1 and alerts(watch, status=0) == []


def test_a_flood_of_alerts_stays_short(watch):
    days = xr.concat([MAPS[100:], MAPS[:30]], "time")
    days[::2] *= np.nan
    watch.put("1.nc", days.assign_coords(time=xr.date_range("2000-04-10", periods=60)))
    lines = alerts(watch)
    assert len(lines) == 21 and "10 more curves" in lines[-1]


@pytest.mark.slow
def test_a_silence_is_one_alert_and_revisions_do_not_end_it(watch, monkeypatch):
    def after(hours, status):
        monkeypatch.setattr(time, "time", lambda: start + 3600 * hours)
        return alerts(watch, "--stale-after", "2d", status=status)

    start = time.time()
    watch.put("1.nc", day(0))
    after(24, 0)
    watch.put("1.nc", day(0) + 0.01)
    after(71, 0)
    (line,) = after(73, 3)
    assert "No new data has come" in line and "49.0 hours" in line
    after(100, 0)
    watch.put("2.nc", day(1))
    after(101, 0)
    after(150, 3)
    assert "unit" in watch.run("--stale-after", 3, status=2).err


def test_the_history_outlasts_its_runs(watch, rhd):
    job = watch
    assert job.history.sizes["time"] == 0
    job.put("2.nc", day(1) + 20)
    alerts(job)
    job.put("1.nc", day(0) * np.nan)
    alerts(job)
    rhd("export", job.output, "--history", "-o", "all.csv")
    table = pd.read_csv("all.csv")[["time", "status", "alert", "run"]]
    assert table.values.tolist() == [
        ["2000-04-10", "all_missing", "not_judged", 3],
        ["2000-04-11", "used", "outlier suspect", 2],
    ]
    rhd("report", job.output, "--history", "-o", "all.html")
    page = Path("all.html").read_text()
    assert "1 judged, 2 with an alert" in page and page.count('"mark":') == 2
    assert len(job.names()) == 2 and len(job.names("state")) <= 2 * 3  # of those two runs
    with pytest.raises(rhd_dask.InputError, match="holds no model"):
        rhd_dask.score(job.history, day(0))


def test_a_new_reference_judges_again_without_alerting_again(watch, rhd):
    watch.put("1.nc", day(0) + 20)
    watch.put("2.nc", day(1))
    alerts(watch)
    os.remove("in/2.nc")
    anew = ["--time-range", ",2000-03", "--quantile-levels", 0.9]
    watch.run(*anew, "--mode", "refit", "--no-alert")
    assert alerts(watch, *anew, status=0) == []
    rhd("export", "out", "--history", "-o", "all.csv")
    table = pd.read_csv("all.csv")
    assert table.depth.notna().all() and table.run.tolist() == [4] * 10 + [2]
    assert watch.history.depth.notnull().sum("quantile_level").values.tolist() == [1] * 11


def test_the_history_of_cells_and_one_that_cannot_go_on(watch, rhd):
    watch.put("1.nc", day(0))
    watch.run()
    os.remove("in/1.nc")
    data, cells = MAPS[:100].copy(), ["--along", "time"]
    watch.run(*cells, "--mode", "refit", "--no-alert")
    data[:, 4, 5] += 0.01
    watch.put("0.nc", data)
    (note,) = alerts(watch, *cells, status=0)
    assert xr.load_dataset(note.rpartition(" is in ")[2][:-1]).sizes["time"] == 1
    data[:, 1, 2] = data[:, 1, 3]
    data[5, 0, 0] = np.nan
    watch.put("0.nc", data)
    gaps, land = alerts(watch, *cells)
    assert "lat=-50, lon=0 was not judged" in gaps and "lat=-30, lon=90 has values" in land
    assert watch.history.status.values.tolist() == [[2, 4, 4], [4, 0, 4], [4, 4, 0]]
    rhd("report", "out", "--history", "-o", "all.html")
    assert "2 judged, 2 with an alert" in Path("all.html").read_text()


@pytest.mark.slow
def test_a_damaged_history_is_made_again(watch):
    for k in range(3):
        watch.put(f"{k + 1}.nc", day(k))
        watch.run()
    Path("out", watch.json("latest.json")["history"]).write_bytes(b"torn")
    with pytest.raises(rhd_dask.InputError, match="damaged"):
        rhd_dask.open_result("out", history=True)
    assert "history was damaged" in watch.run().err and "unchanged" in watch.run().out
    assert_same(watch.history, rhd_dask.score(watch.reference, MAPS[100:103]), COMPARED)


def test_labels_stay_text_in_the_history(job, rhd):
    names = [f"c{k}" for k in range(60)]
    table = pd.DataFrame(MAPS.values[:60, 0, 3:], names, [1, 2, 3, 4, 5]).rename_axis("id")
    table.to_csv("in.csv")
    job.configure(input={"path": "in.csv"}, method={}, output={"mode": "monitor", "alert": True})
    job.run("--no-alert")
    table.loc["=<script>\x1b[2J"] = 400
    table.to_csv("in.csv")
    assert "id==<script>\\x1b[2J is an outlier" in alerts(job)[0]
    rhd("report", "out", "--history", "-o", "all.html")
    rhd("export", "out", "--history", "-o", "all.csv")
    assert "=<script" not in Path("all.html").read_text()
    assert pd.read_csv("all.csv").id.item() == "'=<script>\x1b[2J"


def test_a_final_file_wins_and_the_preliminary_counts_again_without_it(watch):
    watch.put("1.nc", day(0))
    watch.run()
    watch.put("1_preliminary.nc", day(0) + 20)
    assert "No curve is new" in watch.run().out
    os.remove("in/1.nc")
    assert len(alerts(watch)) == 1 and files_read(watch) == ["1_preliminary.nc"]


@pytest.mark.slow
def test_another_overlap_is_refused_each_time_and_holds_up_no_other_day(watch):
    watch.put("1.nc", day(0))
    watch.run()
    watch.put("1b.nc", day(0) + 20)
    for k in (1, 2):
        watch.put(f"{k + 1}.nc", day(k))
        (line,) = alerts(watch, status=2)
        assert all(word in line for word in ("2000-04-10", "/1.nc", "/1b.nc", "--overlap"))
        assert watch.history.outlier.values.tolist() == [[False] * (k + 1)]
    assert watch.run("--mode", "refit", "--quiet", status=2).err.strip() == line
    assert len(alerts(watch, "--overlap", "last")) == 1
    watch.run("--overlap", "first")
    assert not watch.history.outlier.any()


def test_a_day_reads_and_hashes_only_its_own_file(watch, monkeypatch):
    watch.put("1_preliminary.nc", day(0))
    watch.run()
    hashed, content = [], snapshots._content_hash
    monkeypatch.setattr(
        snapshots, "_content_hash", lambda m, own: hashed.append(m) or content(m, own)
    )
    os.remove("in/1_preliminary.nc")
    watch.put("1.nc", day(0) + 0.01)
    watch.run()
    assert files_read(watch) == [Path(name).name for name in hashed] == ["1.nc"]


@pytest.mark.parametrize("pattern", ["", "/*.nc"])
@pytest.mark.slow
def test_an_unchanged_object_costs_no_request(s3, rhd, monkeypatch, pattern):
    job = Folder(rhd, f"s3://bucket/requests{len(pattern)}")
    job.output = os.path.abspath("out")
    job.configure(
        input={"path": f"{job.root}/in{pattern}", "along": "lat,lon"}, output={"mode": "monitor"}
    )
    job.put("old0.nc", MAPS[:50])
    job.put("old1.nc", MAPS[50:100])
    job.run()
    job.put("new.nc", day(0))
    keys, call = collections.Counter(), s3fs.S3FileSystem._call_s3

    def counted(self, method, *args, **settings):
        keys[settings.get("Key", "").rpartition("/")[2]] += 1
        return call(self, method, *args, **settings)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", counted)
    job.run()
    job.run()
    assert keys["new.nc"] and not keys["old0.nc"] and not keys["old1.nc"]
    job.put("new.nc", day(0) + 20)
    job.run()
    assert job.history.outlier.item()


@pytest.mark.slow
def test_a_short_replay_of_operation(tmp_path):
    maps = daily_maps(4, 0.93, 0)
    names = "in kelvin", "no values", "a day that comes 3 days late", "-2 K in the final file only"
    faults = {name: FAULTS[name] for name in names}
    outcome = replay(tmp_path, maps[:1095], maps[1095:1111], faults, delay=2, n_kills=1, seed=0)
    assert [*map(len, outcome.planted.values())] == [1] * 4 and not outcome.other, outcome
    assert outcome.counts["... alerted, each once"] > 0
