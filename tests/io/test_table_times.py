"""Times and positions as spreadsheets, grid operators and buoys write them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import opened, prepared, walks

from rhd_dask import DataWarning, InputError, analyze, score

DAYS = pd.date_range("2023-01-09", periods=8, freq="3D")
SERIALS = (DAYS - pd.Timestamp("1899-12-30")).days
VALUES = walks(5, 8).round(2)
WIDE = pd.DataFrame(VALUES, pd.Index([*"abcde"], name="site"), pd.Index(DAYS, name="date"))


def test_serial_dates_in_a_column_of_dates(read):
    found = read(WIDE.set_axis(SERIALS.rename("date"), axis=1).stack().rename("y").to_csv())
    np.testing.assert_array_equal(found.date, DAYS)


def test_serial_dates_in_a_header_become_dates_unless_told_otherwise(read):
    text = WIDE.set_axis(SERIALS, axis=1).to_csv()
    with pytest.warns(DataWarning, match=r"44935 is 2023-01-09.*--time-units none"):
        np.testing.assert_array_equal(read(text).time, DAYS)
    np.testing.assert_array_equal(read(text, time_units="days since 1899-12-30").time, DAYS)
    np.testing.assert_array_equal(read(text, time_units="none").time, SERIALS)


def test_a_header_of_round_frequencies_stays_numbers(read):
    hertz = np.arange(40_000, 40_800, 100)
    with pytest.warns(DataWarning, match="stay numbers"):
        np.testing.assert_array_equal(read(WIDE.set_axis(hertz, axis=1).to_csv()).time, hertz)


def test_exact_copies_of_rows_count_once(read, tmp_path):
    xr.testing.assert_equal(read(WIDE.iloc[[0, 1, 1, 2, 3, 0, 4]].to_csv()), read(WIDE.to_csv()))
    with pytest.raises(InputError, match=r"row 7.*'b' repeats that of row 3"):
        read(pd.concat([WIDE, WIDE.iloc[[1]] + 1]).to_csv())
    long, paths = WIDE.T.stack().rename("y"), [tmp_path / "a.csv", tmp_path / "b.csv"]
    long[:25].to_csv(paths[0])
    long[15:].to_csv(paths[1])
    np.testing.assert_array_equal(opened(paths), VALUES)
    (long[15:] + 1).to_csv(paths[1])
    with pytest.raises(InputError, match="--overlap"):
        opened(paths)


@pytest.mark.parametrize(
    "form", ["{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}", "{0:%Y-%m-%dT%H:%M}/{1:%Y-%m-%dT%H:%M}"]
)
def test_intervals_are_dated_by_their_start(read, form):
    times = pd.date_range("2023-01-13", periods=31, freq="h")
    rows = [f"{form.format(*times[k : k + 2])},{k}.5" for k in range(30)]
    np.testing.assert_array_equal(read("\n".join(["time,load", *rows])).time, times[:-1])


def test_the_day_of_25_hours_is_left_out(read):
    days = {"2023-11-04": 24, "2023-11-05": 25, "2023-11-06": 24}
    rows = [f"{day},{k},{k}.5" for day, n in days.items() for k in range(1, n + 1)]
    found = read("\n".join(["date,hour,load", *rows]), var="load")
    np.testing.assert_array_equal(found, np.tile(np.arange(1.5, 25), 2))
    assert found.time.dt.hour.values.tolist() == [*range(24)] * 2


def test_a_clock_change_in_any_zone(read):
    times = pd.date_range("2022-04-02 12:00", periods=20, freq="h", tz="America/Santiago")
    found = read(pd.Series(np.arange(20.0), times.tz_localize(None).rename("time")).to_csv())
    assert found.values.tolist() == [*range(11), 11.5, *range(13, 20)]


def test_a_buoy_with_a_row_of_units(read):
    rows = [f"2023 01 09 {k:02} 50 {k}.5 7.1" for k in range(9)]
    found = read(
        "\n".join(["#YY MM DD hh mm WTMP WSPD", "#yr mo dy hr mn degC m/s", *rows]), var="WTMP"
    )
    np.testing.assert_array_equal(found, np.arange(9) + 0.5)
    np.testing.assert_array_equal(
        found.time, pd.date_range("2023-01-09 00:50", periods=9, freq="h")
    )


def test_positions_among_the_ids(tmp_path):
    index = pd.MultiIndex.from_product([[0, 30, 60], [10, 20], DAYS], names=["lat", "lon", "time"])
    series = pd.Series(walks(6, 8).ravel(), index, name="t")
    series.to_csv(tmp_path / "a.csv")
    found = prepared(tmp_path / "a.csv", {"id_columns": "lat,lon"}, box=(20, 70, 0, 15))
    np.testing.assert_allclose(found, walks(6, 8)[[2, 4]])


def test_an_index_that_a_filter_has_outdated(tmp_path):
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pa.Table.from_pandas(pd.DataFrame(VALUES, pd.RangeIndex(100, 105, name="id")))
    pq.write_table(table.take([0, 3, 4]), tmp_path / "a.parquet")
    found = opened(tmp_path / "a.parquet")
    np.testing.assert_array_equal(found, VALUES[[0, 3, 4]])
    assert "id" not in found.coords


def test_a_row_that_differs_from_its_twin_is_refused(read):
    text = WIDE.stack().rename("y").to_csv()
    np.testing.assert_array_equal(read(text + text.splitlines()[3]), VALUES)
    with pytest.raises(InputError, match="repeat row 4"):
        read(text + text.splitlines()[3] + "1")


def test_a_sample_whose_columns_are_texts_still_scores_its_frame():
    frame = pd.DataFrame(walks(30, 8), columns=DAYS.strftime("%Y-%m-%d"))
    earlier = analyze(frame.rename_axis("curve").stack().rename_axis(["curve", "time"]).to_xarray())
    np.testing.assert_array_equal(score(earlier, frame).depth, earlier.depth)


@pytest.mark.parametrize(
    "above", ["# Buoy 41001 data\n# date u(m/s) v", "#date u(m/s) v\n#- degC psu", "date u(m/s) v"]
)
def test_the_names_are_told_from_a_title_and_from_units(read, above):
    found = read("\n".join([above, *(f"{day:%F} 0.{day.day} 1.5" for day in DAYS)]))
    assert "u(m/s)" in found[next(dim for dim in found.dims if dim != "date")].values


def test_helium_is_no_hour(read):
    table = pd.DataFrame({"He": [*range(1, 9)], "Ne": VALUES[0], "Ar": VALUES[1]}, WIDE.columns)
    assert sorted(read(table.to_csv()).shape) == [3, 8]


@pytest.mark.filterwarnings("ignore:The times from")
@pytest.mark.parametrize(("name", "first"), [("timestamp_ms", 40_000), ("date", 22_000)])
def test_other_counts_stay_numbers(read, name, first):
    times = pd.Index(first + 40 * np.arange(8), name=name)
    found = read(WIDE.set_axis(times, axis=1).stack().rename("y").to_csv(), time_columns=name)
    np.testing.assert_array_equal(found[name], times)


@pytest.mark.parametrize("form", ["%Y-%m-%d - %H:%M", "%Y-%m-%dT%H:%MZ/PT1H"])
def test_a_dash_before_the_clock_and_a_period_after_it(read, form):
    times = pd.date_range("2023-06-01", periods=30, freq="h")
    found = read(pd.Series(np.arange(30) + 0.5, times.strftime(form).rename("time")).to_csv())
    np.testing.assert_array_equal(found.time, times)


def test_wide_files_may_share_exact_copies(tmp_path):
    WIDE[:4].to_csv(tmp_path / "a.csv")
    WIDE[2:].to_csv(tmp_path / "b.csv")
    np.testing.assert_array_equal(opened(tmp_path), VALUES)
    (WIDE[2:] + 1).to_csv(tmp_path / "b.csv")
    with pytest.raises(InputError, match="--overlap"):
        opened(tmp_path)


@pytest.mark.parametrize(("first", "mark"), [(2001, "-"), (2018, "/")])
def test_seasons_are_no_months(read, first, mark):
    years = np.arange(first, first + 8)
    seasons = pd.Index([f"{year}{mark}{(year + 1) % 100:02}" for year in years], name="date")
    found = read(WIDE.set_axis(seasons, axis=1).stack().rename("y").to_csv())
    np.testing.assert_array_equal(found.date, years)
    np.testing.assert_array_equal(found, VALUES)


def test_a_frame_that_repeats_an_id_gets_a_warning():
    frame = WIDE.iloc[[0, 1, 2, 3, 4, 1]]
    with pytest.warns(DataWarning, match="The site 'b' is repeated"):
        assert len(opened(frame)) == 6
    np.testing.assert_array_equal(opened(frame, id_columns="site"), VALUES)
