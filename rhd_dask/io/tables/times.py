"""The labels of a table's points as an axis: of numbers, dates, clock times or names."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rhd_dask.curves.calendars import HOUR, possibly_repeated
from rhd_dask.curves.notes import listed, note, warn_data
from rhd_dask.curves.weights import FOLDED
from rhd_dask.io.dating import compact_dates, dates_of
from rhd_dask.io.tables.dates import (
    Dates,
    UnreadableLabel,
    is_clock,
    is_date,
    is_duration,
    month_number,
    read_clocks,
    read_dates,
    require_all,
    with_centuries,
    with_time_of_day,
)
from rhd_dask.io.tables.names import DATE_PARTS, DAY_OF_YEAR, numbers_in, without_footnote_mark
from rhd_dask.io.tables.numbers import NumberFormat, is_number
from rhd_dask.io.tables.serial_dates import marks_of_serial_dates


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The distinct times in order, and the place of each label among them."""

    values: np.ndarray
    places: np.ndarray
    attrs: dict[str, Any] = field(default_factory=dict)
    may_repeat: Callable[[np.ndarray], np.ndarray] | None = None
    """From places to which of them a clock may have shown twice."""
    doubtful: np.ndarray | None = None  # the times that are to be left out

    @classmethod
    def sorted(cls, times: np.ndarray, **attrs: Any) -> "TimeAxis":
        return cls(*np.unique(times, return_inverse=True), attrs)

    @classmethod
    def as_given(cls, labels: Sequence[str]) -> "TimeAxis":
        return cls(np.array(labels, object), np.arange(len(labels)))


def axis_of_header(names: list[str], decimal: str, date_order: str | None) -> TimeAxis:
    """The points of a wide table. Raises ``UnreadableLabel``."""
    labels = [*map(without_footnote_mark, names)]
    if all(map(month_number, labels)):  # a year may begin in any month
        return TimeAxis.as_given(names)
    if all(map(is_clock, labels)):  # and a day at any hour
        hours = read_clocks(pa.array(labels))[0] / 3600
        after_midnight = np.cumsum(np.diff(hours, prepend=0) < -12)
        return TimeAxis.sorted(hours + 24 * after_midnight, long_name="hour of the day")
    try:
        return _axis_of_one_column(pa.array(labels), "", decimal, date_order)
    except UnreadableLabel as error:
        if is_date(labels[error.place]):
            raise
        return TimeAxis.as_given(names)


def axis_of_columns(
    parts: list[pa.StringArray], names: list[str], decimal: str, date_order: str | None
) -> TimeAxis:
    """The times in one column, or in those of a date's parts. Raises ``UnreadableLabel``."""
    if len(parts) > 1:
        return _axis_of_date_parts(parts, names, date_order)
    try:
        return _axis_of_one_column(parts[0], names[0], decimal, date_order)
    except UnreadableLabel:
        labels = parts[0].to_pylist()
        if not all(labels) or any(is_number(t) or is_date(t) or is_clock(t) for t in labels):
            raise
    warn_data(
        f"The column {names[0]!r} holds neither numbers nor dates, so its labels were taken as "
        "points in the order in which they first stand. If it is not the time, name that with "
        "--time-columns."
    )
    return TimeAxis.as_given(labels)


def _axis_of_one_column(
    labels: pa.StringArray, name: str, decimal: str, date_order: str | None
) -> TimeAxis:
    first = labels[0].as_py()
    if (name or is_date(first)) and (years := _first_years(labels)) is not None:
        note(f"the times are seasons, such as {first}; each is numbered by its first year")
        return TimeAxis.sorted(years)
    if is_date(first):
        return _axis_of_dates(read_dates(labels, date_order))
    if is_clock(first):
        return TimeAxis.sorted(read_clocks(labels)[0] / 3600, long_name="hour of the day")
    if is_duration(first):
        seconds = pd.to_timedelta(labels.to_pylist(), errors="coerce").total_seconds().to_numpy()
        require_all(np.isfinite(seconds))
        return TimeAxis.sorted(seconds if (seconds % 1).any() else seconds.astype(np.int64))
    if month_number(first):
        return TimeAxis.sorted(_months(labels))
    values = NumberFormat(decimal).numbers(labels)[0]
    if not np.isfinite(values).all():
        values = _numbers_in_names(labels.to_pylist(), decimal)
    require_all(np.isfinite(values))
    if (dates := compact_dates(values, is_named="date" in name.lower())) is not None:
        return _axis_of_dates(Dates(dates))
    is_whole = (values % 1 == 0).all() and np.abs(values).max() < 2**53
    values = values.astype(np.int64) if is_whole else values
    return TimeAxis.sorted(values, **marks_of_serial_dates(values, name))


def _first_years(labels: pa.StringArray) -> np.ndarray | None:
    """Of labels such as 2001-02 and 2002/2003, if every one names two years that follow."""
    years = []
    for label in labels:
        found = re.fullmatch(r"(\d{4})[-/](\d\d|\d{4})", label.as_py())
        if not found or not str(int(found[1]) + 1).endswith(found[2]):
            return None
        years.append(int(found[1]))
    return np.array(years) if len({*years}) > 2 else None


def _numbers_in_names(labels: list[str], decimal: str) -> np.ndarray:
    labels = [*map(without_footnote_mark, labels)]
    if not is_number(labels[0]) and (numbered := numbers_in(labels)):
        return np.array(numbered, float)
    # A header keeps its decimal points in a file of decimal commas.
    tries = [NumberFormat(mark).numbers(pa.array(labels))[0] for mark in (decimal, ".", ",")]
    return max(tries, key=lambda values: np.isfinite(values).sum())


def _months(labels: pa.StringArray) -> np.ndarray:
    """Months from their names or numbers."""
    coded = labels.dictionary_encode()
    texts = coded.dictionary.to_pylist()
    months = np.array([month_number(text) or NumberFormat().number(text) for text in texts], float)
    months = months[coded.indices.to_numpy()]
    require_all(np.isin(months, range(1, 13)))
    return months.astype(np.int64)


def _integers_between(labels: pa.StringArray, least: int, most: int) -> np.ndarray:
    values = NumberFormat().numbers(labels)[0]
    require_all((values >= least) & (values <= most) & (values == np.rint(values)))
    return values.astype(np.int64)


def _axis_of_date_parts(
    parts: list[pa.StringArray], names: list[str], order: str | None
) -> TimeAxis:
    """A day, as a date or in its parts; then perhaps a clock time, or hours, minutes, seconds."""
    first = parts[0][0].as_py()
    if len(parts) == 2 and (month_number(first) or names[0].lower() in DATE_PARTS[1]):
        return _axis_of_month_and_day(_months(parts[0]), _integers_between(parts[1], 1, 31))
    if is_date(first):
        days, rest = read_dates(parts[0], order).local, parts[1:]
    elif (compact := compact_dates(NumberFormat().numbers(parts[0])[0])) is not None:
        days, rest = compact, parts[1:]
    elif names[1].lower() in DAY_OF_YEAR | DATE_PARTS[2]:
        years = dates_of(_years(parts[0], names[0]), 1, 1)
        days, rest = years + (_integers_between(parts[1], 1, 366) - 1).astype("m8[D]"), parts[2:]
        require_all(days.astype("M8[Y]") == years.astype("M8[Y]"))
    else:
        day = _integers_between(parts[2], 1, 31) if len(parts) > 2 else 1
        days, rest = (
            dates_of(_years(parts[0], names[0]), _months(parts[1]), day),
            parts[3:],
        )
        require_all(~np.isnat(days))
    if not rest:
        return _axis_of_dates(Dates(days))
    if is_clock(rest[0][0].as_py()):
        return _axis_of_dates(with_time_of_day(days, *read_clocks(rest[0])))
    if len(rest) == 1 and (hours := _integers_between(rest[0], 0, 25)).max() == 25:
        return _axis_of_numbered_hours(days, hours)
    units = zip(rest, (24, 59, 59), (3600, 60, 1), strict=False)
    seconds = np.sum(
        [_integers_between(part, 0, most) * unit for part, most, unit in units], axis=0
    )
    return _axis_of_dates(with_time_of_day(days, seconds))


def _axis_of_numbered_hours(days: np.ndarray, hours: np.ndarray) -> TimeAxis:
    """Hours from 1 to 24, and to 25 where the clocks go back, repeating one that is not told."""
    require_all(hours > 0)
    long_days = np.unique(days[hours == 25].astype("M8[D]"))
    note("the hours are numbered from 1; each is dated by its start")
    note(f"left out the days of 25 hours: {listed(long_days.tolist(), 3)}")
    axis = _axis_of_dates(with_time_of_day(days, np.minimum(hours - 1, 23.5) * 3600))
    return replace(axis, doubtful=np.isin(axis.values.astype("M8[D]"), long_days))


def _years(labels: pa.StringArray, name: str) -> np.ndarray:
    years = _integers_between(labels, 0, 9999)
    if years.max() >= 100 or name.lower() != "yy":  # a model counts its years from 1
        return _integers_between(labels, 1000, 9999)
    full = with_centuries({*map(str, np.unique(years))})
    return np.array([full.get(str(year), 0) for year in range(100)])[years]


def _axis_of_month_and_day(months: np.ndarray, days: np.ndarray) -> TimeAxis:
    """The days of no particular year, labelled as those of folded years are."""
    require_all(~np.isnat(dates_of(2000, months, days)))
    keys, places = np.unique(100 * months + days, return_inverse=True)
    labels = np.array([f"{key // 100:02}-{key % 100:02}" for key in keys], object)
    return TimeAxis(labels, places, {"long_name": "month and day", FOLDED: "year"})


def _axis_of_dates(dates: Dates) -> TimeAxis:
    """An axis in local time; or in UTC, if rows from several zones share the same instants."""
    values, places = dates.local, np.arange(len(dates.local))
    if not (values[1:] > values[:-1]).all():
        values, places = np.unique(values, return_inverse=True)
    if dates.offsets is None or not dates.offsets.any():
        is_hourly = len(values) > 1 and np.median(np.diff(values[:1000])) <= HOUR
        return TimeAxis(values, places, may_repeat=partial(_twice, values) if is_hourly else None)
    instants = dates.local - dates.offsets
    if len(np.unique(instants)) < len(values):
        note("the times are of several zones, and were aligned in UTC")
        return TimeAxis.sorted(instants)
    note("the times are those of the local clock; their offsets from UTC were dropped")
    # A local time may repeat only if its labels are different instants, not two spellings of one.
    one_instant = np.empty(len(values), instants.dtype)
    one_instant[places] = instants
    may_repeat = np.bincount(places, one_instant[places] != instants, len(values)) > 0
    return TimeAxis(values, places, may_repeat=may_repeat.take)


def _twice(times: np.ndarray, places: np.ndarray) -> np.ndarray:
    distinct, which = np.unique(places, return_inverse=True)
    return possibly_repeated(times[distinct])[which]
