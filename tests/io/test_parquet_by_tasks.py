"""Long Parquet that tasks read gives what the client's own reading gives, refusals included."""

import re
import warnings
from contextlib import contextmanager

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from web_server import serving

from rhd_dask import analyze
from rhd_dask.curves.calendars import REPEATED_HOUR
from rhd_dask.engine import resources
from rhd_dask.errors import DataWarning, InputError, InputLost
from rhd_dask.io.opening import open_curves
from rhd_dask.io.tables import frames, parquet, scatter, spool
from rhd_dask.ops.clusters.cluster import Cluster, connect
from rhd_dask.options import ClusterOptions, InputOptions

METERS = [f"m{k:02}" for k in range(12)]
TIMES = pd.date_range("2024-04-01", periods=24, freq="4h")
VALUES = np.random.default_rng(0).gamma(2, size=(12, 24)).round(3)
LONG = pd.DataFrame(
    {"meter": np.repeat(METERS, 24), "time": np.tile(TIMES, 12), "kwh": VALUES.ravel()}
)
SHUFFLED = LONG.sample(frac=0.9, random_state=0).reset_index(drop=True)


def write(frame, path, cut="row groups"):
    """Save a frame as one file of many row groups, or in folders by some keys."""
    if cut == "row groups":
        frame.to_parquet(path, row_group_size=25)
        return path
    keys = {
        "date": lambda: frame.time.dt.strftime("%Y-%m-%d"),
        "bucket": lambda: frame.meter.str[-1].astype(int) % 3,
        **{
            part: lambda part=part: getattr(frame.time.dt, part)
            for part in ("year", "month", "day")
        },
    }
    frame = frame.assign(**{key: keys[key]() for key in cut.split("/") if key in keys})
    frame.to_parquet(path, partition_cols=cut.split("/"), index=False)
    return path


@contextmanager
def by_tasks(machines="one"):
    """Make any table large, with tasks of 64 rows and blocks of two meters."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "IN_MEMORY_BYTES", 0)
        patch.setattr(parquet, "MANY_FILES", 2)
        patch.setattr(resources, "MOST_STRIPE_BYTES", 512)
        for module in (spool, scatter):
            patch.setattr(module, "workers_share_scratch", lambda: machines == "one")
        yield


def outcome(path, options):
    """The values and all that is said of them; or the refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = open_curves(path, InputOptions(**options))
        except InputError as error:
            return None, (type(error), str(error))
    said = found.provenance.notes, [str(w.message) for w in caught if w.category is DataWarning]
    return found.data, (*said, found.provenance.times_by_file())


def read_every_way(path, **options):
    """What the client reads, once it is seen that tasks read the same."""
    data, said = outcome(path, options)
    for machines in ("one", "several"):
        with by_tasks(machines):
            other, other_said = outcome(path, options)
        assert other_said == said
        if data is not None:
            assert data.chunks is None
            assert other.chunks is not None
            xr.testing.assert_identical(other.compute(), data)
            assert [c.dtype for c in other.coords.values()] == [
                c.dtype for c in data.coords.values()
            ]
    return data, said


@pytest.mark.parametrize("cut", ["row groups", "date", "meter", "bucket", "year/month/day"])
@pytest.mark.parametrize("frame", [LONG, SHUFFLED], ids=["sorted", "shuffled"])
def test_every_partitioning_gives_the_table(tmp_path, frame, cut):
    data, _ = read_every_way(write(frame, tmp_path / "in", cut))
    expected = frame.pivot(index="meter", columns="time", values="kwh")
    np.testing.assert_array_equal(data, expected.loc[data.meter.values])
    np.testing.assert_array_equal(data.time, TIMES)
    if cut == "row groups":
        assert data.meter.values.tolist() == frame.meter.unique().tolist()


@pytest.mark.parametrize("cut", ["date", "year/month/day"])
def test_the_keys_of_a_day_are_not_the_time_though_the_first_rows_share_one(tmp_path, cut):
    times = pd.date_range("2024-04-01", periods=4, freq="12h").repeat(2000)
    frame = pd.DataFrame({"meter": [f"m{k}" for k in range(2000)] * 4, "time": times, "kwh": 0.5})
    data, _ = outcome(write(frame, tmp_path / "in", cut), {})
    assert dict(data.sizes) == {"meter": 2000, "time": 4}


def test_a_bucket_is_not_the_id_though_the_first_rows_are_of_one_meter(tmp_path):
    meters, times = np.repeat(["m0", "m3", "m4"], 2000), np.tile(np.arange(2000), 3)
    frame = pd.DataFrame({"meter": meters, "time": times, "kwh": 0.5})
    data, _ = outcome(write(frame, tmp_path / "in", "bucket"), {})
    assert data.meter.values.tolist() == ["m0", "m3", "m4"]
    frame = frame.assign(region=frame.meter.replace("m3", "m0"))
    _, (_, text) = outcome(write(frame, tmp_path / "regions", "region"), {})
    assert re.search("row 2001.*repeat row 1.*--id-columns", text)


def test_files_may_differ_in_the_types_of_their_columns(tmp_path):
    kinds = [
        {"meter": pd.CategoricalDtype(["unused", *METERS[::-1]]), "time": "M8[ns]"},
        {"time": "M8[s]", "kwh": str},
        {"time": str},
    ]
    for k, kind in enumerate(kinds):
        part = LONG[k::3].reset_index(drop=True).astype(kind)
        part.assign(meter=part.meter + " " if k else part.meter).to_parquet(
            tmp_path / f"{k}.parquet"
        )
    LONG[:0].to_parquet(tmp_path / "1-empty.parquet")
    data, (*_, times) = read_every_way(tmp_path)
    assert data.meter.values.tolist() == METERS
    np.testing.assert_array_equal(data, VALUES)
    assert [len(own) for own in times.values()] == [8, 0, 8, 8]


def test_several_variables_ids_and_columns_of_time(tmp_path):
    is_first = LONG.time.dt.hour == 0  # the day is left empty below, across the tasks' edges
    frame = LONG.drop(columns="time").assign(
        site=LONG.index // 72,
        date=LONG.time.dt.strftime("%Y-%m-%d").where(is_first),
        hour=LONG.time.dt.hour,
        volts=-LONG.kwh,
    )
    data, _ = read_every_way(
        write(frame, tmp_path / "in"),
        var=["volts", "kwh"],
        id_columns=["site", "meter"],
        time_columns=["date", "hour"],
    )
    np.testing.assert_array_equal(data, [-VALUES, VALUES])
    np.testing.assert_array_equal(data.time, TIMES)


def test_an_index_of_no_column_goes_on_across_row_groups(tmp_path):
    frame = pd.DataFrame({"kwh": VALUES.ravel()}, pd.RangeIndex(5, 581, 2, name="time"))
    data, _ = read_every_way(write(frame, tmp_path / "in"))
    np.testing.assert_array_equal(data, frame.kwh)
    np.testing.assert_array_equal(data.time, frame.index)


@pytest.mark.parametrize("zone", ["Europe/Berlin", None])
def test_the_hour_that_a_clock_shows_twice_is_averaged(tmp_path, zone):
    times = pd.date_range("2024-10-27", periods=24, freq="h", tz="Europe/Berlin")
    frame = LONG.assign(time=[*(times if zone else times.tz_localize(None))] * 12)
    frame = frame.sort_values("time", kind="stable", ignore_index=True)
    data, (notes, *_) = read_every_way(write(frame, tmp_path / "in"))
    assert REPEATED_HOUR in notes
    np.testing.assert_array_equal(data[:, 2], (VALUES[:, 2] + VALUES[:, 3]) / 2)
    thrice = pd.concat([frame, frame[30:31].assign(kwh=9.0)], ignore_index=True)
    assert "row 289" in read_every_way(write(thrice, tmp_path / "in"))[1][1]


def test_exact_copies_of_rows_are_read_once(tmp_path):
    frame = LONG.iloc[[*range(100), 99, 7, *range(100, 288), 7]].reset_index(drop=True)
    np.testing.assert_array_equal(read_every_way(write(frame, tmp_path / "in"))[0], VALUES)


def with_rows(frame, rows):
    return frame.iloc[rows].assign(kwh=np.arange(len(rows)) / 4)


def changed(column, cells):
    frame = LONG.astype({column: str})
    frame.loc[[*cells], column] = [*cells.values()]
    return frame


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (with_rows(LONG, [*range(288), 280, 3]), "row 289, .*repeat row 281. Remove"),
        (with_rows(SHUFFLED, [*range(100), 99, 7, *range(100, 259)]), "row 101, .*repeat row 100"),
        (changed("kwh", {150: "low", 280: "high"}), "row 151, column 'kwh': 'low' is no number"),
        (changed("time", {200: "noon", 270: "noon"}), "row 201, column 'time': 'noon'"),
        (changed("meter", {130: None, 250: ""}), "row 131, column 'meter': the cell is empty"),
        (changed("meter", {222: "M01"}), "row 223, .*'M01' is nearly the id 'm01'"),
        (LONG.assign(meter=LONG.index // 6, time=LONG.index).astype({"meter": str}), "no grid"),
    ],
)
def test_the_first_fault_is_refused(tmp_path, frame, message):
    options = {"id_columns": ["meter"]} if message == "no grid" else {}
    data, (_, text) = read_every_way(
        write(frame.reset_index(drop=True), tmp_path / "in"), **options
    )
    assert data is None
    assert re.search(message, text)


def test_files_that_overlap(tmp_path):
    LONG.to_parquet(tmp_path / "a.parquet")
    LONG[100:].assign(kwh=-1.0).to_parquet(tmp_path / "b.parquet", index=False)
    _, (_, text) = read_every_way(tmp_path)
    assert re.search(r"b.parquet, row 1, .*row 101 of .*a.parquet. Choose with overlap", text)
    np.testing.assert_array_equal(read_every_way(tmp_path, overlap="first")[0], VALUES)
    assert (read_every_way(tmp_path, overlap="last")[0] == -1).sum() == 188
    (tmp_path / "b.parquet").rename(tmp_path / "a_preliminary.parquet")
    np.testing.assert_array_equal(read_every_way(tmp_path)[0], VALUES)


@pytest.mark.parametrize(("content", "message"), [(b"", "is empty"), (b"PAR1 ...", "Fetch it")])
def test_a_bad_file_among_many_is_named(tmp_path, content, message):
    (write(LONG, tmp_path / "in", "meter") / "meter=m05" / "bad.parquet").write_bytes(content)
    _, (_, text) = read_every_way(tmp_path / "in")
    assert re.search(f"meter=m05/bad.parquet.*{message}", text)


def test_a_file_that_changes_after_its_footer_was_read_is_refused(tmp_path):
    path = write(LONG, tmp_path / "in")
    with by_tasks(), pytest.raises(InputLost, match="its footer has changed"):
        open_curves(path, InputOptions(), before_catalogue=lambda *_: write(LONG[:50], path))


def test_tasks_follow_the_bytes_and_the_client_reads_only_a_sample(tmp_path, monkeypatch):
    meters = np.repeat([f"m{k:03}" for k in range(200)], 240)
    frame = pd.DataFrame({"meter": meters, "time": np.tile(np.arange(240), 200), "kwh": 0.5})
    path = write(frame, tmp_path / "in", "meter")
    rows, keys, is_in_task = {False: 0, True: 0}, [], [False]
    arranged = frames.ArrowColumns.arranged

    def counted(self, batch, *args, **settings):
        rows[is_in_task[0]] += len(batch)
        return arranged(self, batch, *args, **settings)

    def get(graph, wanted, **_):
        keys.extend(graph)
        is_in_task[0] = True
        results = dask.get(graph, wanted)
        is_in_task[0] = False
        return results

    monkeypatch.setattr(frames.ArrowColumns, "arranged", counted)
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(resources, "MOST_STRIPE_BYTES", 8 * len(frame) // 4)
    with dask.config.set(scheduler=get):
        assert open_curves(path, InputOptions()).data.shape == (200, 240)
    assert rows[True] == len(frame)
    assert rows[False] < 2500
    names = [dask.utils.key_split(key) for key in keys]
    assert (names.count("scan"), names.count("write_block")) == (4, 4)
    assert len(names) < 30


def test_the_cluster_is_started_for_a_large_table_only(tmp_path, monkeypatch):
    path, started = write(LONG, tmp_path / "in"), []
    monkeypatch.setattr(Cluster, "_start", lambda self: started.append(self))
    start = Cluster(ClusterOptions(workers=2)).start_for_files
    open_curves(path, InputOptions(), before_catalogue=start)
    assert not started
    with by_tasks():
        open_curves(path, InputOptions(), before_catalogue=start)
    assert len(started) == 1


@pytest.mark.parametrize("by", [None, "meter", "tariff"])
def test_days_get_the_same_depths(tmp_path, by):
    frame = LONG.assign(tariff=np.where(LONG.meter < "m06", "flat", "night"))
    path = write(frame if by == "tariff" else LONG, tmp_path / "in", "date")
    expected = analyze(path, fold="day", by=by, n_components=2, rule="none")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "IN_MEMORY_BYTES", 0)
        found = analyze(path, fold="day", by=by, n_components=2, rule="none")
    xr.testing.assert_identical(found.depth, expected.depth)


@pytest.mark.slow
def test_a_bucket_and_a_web_server(tmp_path, s3):
    path = write(LONG, tmp_path / "in", "date")
    s3.put(str(path), "bucket/fleet", recursive=True)
    np.testing.assert_array_equal(read_every_way("s3://bucket/fleet")[0], VALUES)
    with serving(path) as site:
        urls = [f"{site.url}/{p.relative_to(path)}" for p in sorted(path.rglob("*.parquet"))]
        np.testing.assert_array_equal(read_every_way(urls)[0], VALUES)


@pytest.mark.slow
def test_on_a_cluster_that_then_loses_its_workers(tmp_path):
    path = write(SHUFFLED, tmp_path / "in", "date")
    expected, _ = outcome(path, {})
    with connect(ClusterOptions(workers=2)) as client:
        read_every_way(path)
        with by_tasks("several"):
            found, _ = outcome(path, {})
        client.restart_workers([*client.nthreads()])
        xr.testing.assert_identical(found.compute(), expected)
