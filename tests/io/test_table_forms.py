"""What tables hold besides clean rows: odd names, labels among numbers, clocks, notes, parts."""

import datetime
import io
import json
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from support import opened, prepared, walks

from rhd_dask import DataWarning, InputError, analyze, score
from rhd_dask.io.tables import spool
from rhd_dask.io.tables import text as text_files

VALUES = walks(8, 12).round(2)
SITES = [f"s{k}" for k in range(8)]
WIDE = pd.DataFrame(VALUES, pd.Index(SITES, name="site"), [*map(str, range(2001, 2013))])
LONG = WIDE.reset_index().melt("site", var_name="year", value_name="y").astype({"year": int})
FRAMES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
}


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("frame", [WIDE.reset_index(), LONG], ids=["wide", "long"])
def test_a_frame_is_read_as_its_file(read, kind, frame):
    found = opened(FRAMES[kind](frame))
    xr.testing.assert_equal(found, read(frame.to_csv(index=False)))
    np.testing.assert_array_equal(found, VALUES)


@pytest.mark.parametrize("kind", FRAMES)
def test_a_frame_of_values_alone_has_a_curve_per_row(kind):
    frame = pd.DataFrame(VALUES, columns=[*"abcdefghijkl"])
    np.testing.assert_array_equal(opened(FRAMES[kind](frame)), VALUES)
    transposed = opened(FRAMES[kind](frame.assign(t=range(8))), layout="transposed")
    np.testing.assert_array_equal(transposed.transpose("t", ...), VALUES)


def test_a_frame_keeps_its_column_of_years_out_of_the_curves():
    months = pd.date_range("2000", periods=12, freq="MS").strftime("%b")
    frame = pd.DataFrame(VALUES, columns=months).assign(YEAR=range(1990, 1998))
    np.testing.assert_array_equal(opened(frame), VALUES)


@pytest.mark.parametrize("labels", [[0, 1] * 4, range(1990, 2006, 2), range(1, 9)])
@pytest.mark.parametrize("place", [0, 12])
def test_labels_among_the_values_are_never_taken_without_a_word(read, labels, place):
    rows = np.insert(VALUES, place, [*labels], axis=1)
    with pytest.warns(DataWarning, match="years, classes or row numbers"):
        opened(pd.DataFrame(rows))
    text = pd.DataFrame(rows).to_csv(header=False, index=False)
    with pytest.raises((InputError, DataWarning), match="--id-columns"):
        read(text)
    np.testing.assert_array_equal(read(text, value_columns="1:12" if place else "2:13"), VALUES)


@pytest.mark.parametrize(
    "names",
    [
        "Jan Feb Mär Apr Mai Juni Juli Aug Sept Okt Nov Dez",
        "2011 2012 2013 2014 2015 2016 2017 2018 2019 2020 2021 2022*",
        "t-3 t-2 t-1 t0 t1 t2 t3 t4 t5 t6 t7 t8",
        "18:00 19:00 20:00 21:00 22:00 23:00 0:00 1:00 2:00 3:00 4:00 5:00",
        " ".join(f"1/{day}/20" for day in range(11, 23)),
    ],
)
def test_names_off_the_pattern_are_points_in_their_order(read, names):
    np.testing.assert_array_equal(read(WIDE.set_axis(names.split(), axis=1).to_csv()), VALUES)


@pytest.mark.parametrize("axis", ["wavenumber (cm-1)", "Shift", "", "E/keV"])
def test_a_spectrum_runs_along_its_axis_whatever_its_name(read, axis):
    spectra = pd.DataFrame(walks(8, 40).T, pd.Index(400.5 + 2 * np.arange(40), name=axis), SITES)
    result = analyze(read(spectra.to_csv()))
    assert (result.attrs["n_used"], result.weights.size) == (8, 40)


def test_what_pandas_r_and_numpy_write(read):
    np.testing.assert_array_equal(read(LONG.to_csv()), VALUES)
    assert read(WIDE.to_parquet(), "t.parquet").site.values.tolist() == SITES
    r_style = WIDE.to_csv(sep=" ", index_label=False, quoting=2)
    assert read(r_style).curve.values.tolist() == SITES
    np.savetxt(buffer := io.StringIO(), VALUES, delimiter=",", header=",".join(WIDE.columns))
    found = read(buffer.getvalue())
    np.testing.assert_array_equal(found, VALUES)
    assert found.time.values.tolist() == [*range(2001, 2013)]


def test_comments_units_footers_stars_and_a_short_last_year(read):
    text = (
        "# An index\nyear jan feb mar apr\n - degC degC degC degC\n1990 1.5 2.5 *** 4.5\n"
        "1991 5.5 6.5 7.5 8.5\n1992 9.5 1.5 2.5 3.5\n1993 4.5 5.5\nSource: a survey of the sea\n"
    )
    expected = [[1, 2, np.nan, 4], [5, 6, 7, 8], [9, 1, 2, 3], [4, 5, np.nan, np.nan]]
    np.testing.assert_array_equal(read(text), np.add(expected, 0.5))


def test_names_that_cannot_be_matched_are_asked_about(read):
    with pytest.raises(InputError, match=r"cannot be matched.*--header no"):
        read("year,a,b,c\n" + "".join(f"{1990 + k},1.5,2.5,3.5,{k}.5\n" for k in range(5)))


def test_rows_and_missing_text(read):
    text = "id,1,2\na,1,?\nb,3,4\n\nid,9,8,7\nc,1,2,3\n"
    np.testing.assert_array_equal(read(text, rows=",3", missing_text="?"), [[1, np.nan], [3, 4]])


@pytest.mark.parametrize("with_offsets", [True, False])
def test_days_follow_the_local_clock_through_its_changes(tmp_path, with_offsets):
    times = pd.date_range("2021-03-01", "2021-11-30 23:00", freq="h", tz="Europe/Berlin")
    load = pd.Series(times.hour + 0.5 * (times.strftime("%z") == "+0200"), times, name="load")
    written = load if with_offsets else load.tz_localize(None)
    written.rename_axis("timestamp").to_csv(tmp_path / "load.csv")
    for data in (tmp_path / "load.csv", load):
        days = prepared(data, fold="day")
        assert days.shape == (275, 24)
        assert days.sel(date="2021-07-01", time_of_day="08:00") == 8.5
        assert days.sel(date="2021-03-28", time_of_day="02:00") == 2.25  # skipped, and bridged
        assert days.sel(date="2021-10-31", time_of_day="02:00") == 2.25  # repeated, and averaged


def test_a_workbook(tmp_path):
    dated = WIDE.set_axis([datetime.datetime(2001, m, 1) for m in range(1, 13)], axis=1)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        dated.to_excel(book, sheet_name="wide", startrow=2, startcol=1)
        LONG.to_excel(book, sheet_name="long", index=False)
    with pytest.raises(InputError, match="--sheet from: wide, long"):
        opened(tmp_path / "book.xlsx")
    for sheet in ("long", "wide"):
        np.testing.assert_array_equal(found := opened(tmp_path / "book.xlsx", sheet=sheet), VALUES)
    assert found.time[1] == np.datetime64("2001-02-01")


@pytest.mark.parametrize("key", ["site", "year"])
def test_partitioned_parquet(tmp_path, key):
    LONG.to_parquet(tmp_path / "parts", partition_cols=[key])
    np.testing.assert_array_equal(opened(tmp_path / "parts"), VALUES)


def test_parts_cut_in_the_middle_of_a_curve(tmp_path):
    rows = LONG.sort_values(["site", "year"])
    for k, first in enumerate(range(0, 96, 35)):
        rows[first : first + 35].to_csv(tmp_path / f"part{k}.csv", index=False)
    np.testing.assert_array_equal(opened(tmp_path), VALUES)
    rows[:1].assign(y=99.5).to_csv(tmp_path / "part9.csv", index=False)
    with pytest.raises(InputError, match=r"part9.csv, row 2.*row 2 of .*part0.csv.*--overlap"):
        opened(tmp_path)
    assert opened(tmp_path, overlap="last").sel(site="s0", year=2001) == 99.5


def test_an_id_in_two_spellings_beside_a_code_is_refused(read):
    with pytest.raises(InputError, match="is nearly the id"):
        read("name,code,t,y\nd'Or,A,1,5\nd\u2019Or,A,2,6\nb,B,1,8\nb,B,2,9\n")


def test_the_summary_and_the_dry_run_say_what_was_read(rhd, tmp_path):
    LONG.assign(weight=1.5).to_csv("in.csv", index=False)
    for more in (["--dry-run"], []):
        out = rhd("run", "in.csv", "-o", "out", "--var", "y", *more).out
        for text in ("ids: site", "left out the columns weight", "year (2001 to 2012)"):
            assert text in out
        assert "Weights     equal along year" in out


def test_a_frame_is_scored_against_its_file(tmp_path):
    WIDE.to_csv(tmp_path / "in.csv")
    result = analyze(tmp_path / "in.csv")
    assert "a row per curve" in json.loads(result.attrs["reading"])[0]
    np.testing.assert_array_equal(score(result, LONG).depth, result.depth)


def test_a_line_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(text_files, "LONGEST_LINE", 1000)
    with pytest.raises(InputError, match="row 2: the line has over 1,000 characters"):
        read("id,1,2\n" + "1," * 10**5)


def test_a_large_table_streams(tmp_path, monkeypatch):
    values = np.random.default_rng(0).integers(100, size=(4000, 500)) + 0.5
    names = ",".join(f"t{k}" for k in range(500))
    np.savetxt(tmp_path / "in.csv", values, "%.1f", ",", header=names, comments="")
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(spool, "HELD_BYTES", 2**20)
    monkeypatch.setattr(text_files, "BLOCK_CHARACTERS", 2**17)
    tracemalloc.start()
    found = opened(tmp_path / "in.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 3
    np.testing.assert_array_equal(found, values)


@pytest.mark.parametrize(
    ("row", "outcome"),
    [
        ("# a comment,x,y", None),
        (",,", None),
        ("", None),
        (' "x, y" , 1.5 ,NA', ["x, y", 1.5, np.nan]),
        ('"two\nlines",1.5,n/a', ["two\nlines", 1.5, np.nan]),
        ('x,"1,500.5",2', ["x", 1500.5, 2]),
        ("x,1", "row 20002: 2 columns"),
        ("x,1,oops", "row 20002, column '2': 'oops'"),
        ("s7,1,2", "row 20002.*repeats that of row 9"),
    ],
)
def test_an_odd_row_deep_in_a_large_file(read, row, outcome):
    rows = [f"s{k},{k}.5,2.25" for k in range(50_000)]
    text = "\n".join(["id,1,2", *rows[:20_000], row, *rows[20_000:], "Source: us,,"])
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            read(text)
        return
    found = read(text)
    assert len(found) == 50_000 + bool(outcome)
    np.testing.assert_array_equal(
        found.sel(id=outcome[0]) if outcome else found[20_000],
        outcome[1:] if outcome else [20_000.5, 2.25],
    )
