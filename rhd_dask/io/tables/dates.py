"""Cells as dates and clock times, in their usual spellings."""

import datetime
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rhd_dask.curves.notes import note
from rhd_dask.errors import InputError

_ENGLISH = "january february march april may june july august september october november december"
_OTHER_LANGUAGES = (
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janner feber mrz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "januar februar mrt april maj juni juli augusti september oktober november desember",
)
_CLOCK_SUFFIX = r"(?:(?:,?[T_ ]| -) *(?P<clock>\d{1,2}:\d\d.*))?"
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? *(?:([AaPp])\.?[Mm]\.?)? *([A-Z]{1,5})?"
    r" *(?:([+-])(\d\d?):?(\d\d)?)?"
)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/M](\d\d?)|([-/.])(\d\d?)\3(\d\d?)|[- ]?Q([1-4]))")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)")
_WITH_MONTH_NAME = re.compile(
    r"(?:(\d{1,4})[-./ ]*)?([^\W\d_]{3,10})[-./ ]*(?:(\d\d?)[-,/ ]+)?(\d{4}|\d\d?)?"
)
_INTERVALS = "the times are intervals; each is dated by its start"
_INTERVAL = re.compile(
    r"(.*?\d.*?)(?: \([A-Z/]+\))?(?: +(?:-|to) +| *\u2013 *|/(?=\d{4}-|P))(.*\d.*)"
)
_BRACKETS = re.compile(r"[(\[](.*), (.*)[)\]]")  # as pandas writes an interval
_DAY_SECONDS = 86_400


class UnreadableLabel(Exception):
    """The label at index ``place`` cannot be parsed as a time like the others."""

    def __init__(self, place: int) -> None:
        self.place = place


class Dates(NamedTuple):
    """Times as the local clock showed them."""

    local: np.ndarray
    offsets: np.ndarray | None = None  # from UTC, where every label gives one


def _months_by_prefix(languages: Sequence[str]) -> dict[str, int]:
    """Map each unambiguous prefix of a month's name, of three letters or more, to the month."""
    months: dict[str, set[int]] = {}
    for language in languages:
        for month, name in enumerate(language.split(), 1):
            for length in range(3, len(name) + 1):
                months.setdefault(name[:length], set()).add(month)
    return {prefix: min(found) for prefix, found in months.items() if len(found) == 1}


_MONTHS, _ENGLISH_MONTHS = (
    _months_by_prefix([_ENGLISH, *_OTHER_LANGUAGES]),
    _months_by_prefix([_ENGLISH]),
)


def month_number(text: str, english: bool = False) -> int | None:
    """The month, from 1, of a name or its abbreviation in a West European language; else None."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return (_ENGLISH_MONTHS if english else _MONTHS).get(plain.lower().rstrip("."))


def _start_of(text: str) -> str:
    """The start, if the text is an interval between two times; else the text."""
    if len(text) > 100 or not (match := _BRACKETS.fullmatch(text) or _INTERVAL.fullmatch(text)):
        return text
    end = re.sub(r" \([A-Z/]+\)$", "", match[2])
    is_period = re.fullmatch(r"PT?\d+[A-Z]", end)
    return match[1] if is_date(end) or (is_clock(end) and ":" in match[1]) or is_period else text


def _starts_of(labels: pa.StringArray) -> pa.StringArray:
    if _start_of(first := labels[0].as_py()) == first:
        return labels
    note(_INTERVALS)
    return pa.array([*map(_start_of, labels.to_pylist())])


def is_date(text: str) -> bool:
    """Whether a cell is written as a date, in any of the usual orders, perhaps with a time."""
    text = _start_of(text)
    day = re.sub(_CLOCK_SUFFIX + "$", "", text, count=1) if ":" in text else text
    return bool(
        _YEAR_FIRST.fullmatch(day) or _YEAR_LAST.fullmatch(day) or _parse_month_name_date(day)
    )


def is_clock(text: str) -> bool:
    """Whether a cell is written as a time of day."""
    return bool(_CLOCK.fullmatch(_start_of(text)))


def is_duration(text: str) -> bool:
    """Whether a cell is a duration as pandas writes it, such as 2 days 05:00:00."""
    return bool(re.fullmatch(r"-?\d+ days \+?\d\d:\d\d:\d\d(\.\d+)?", text))


def read_clocks(labels: pa.StringArray) -> tuple[np.ndarray, np.ndarray]:
    """Seconds since midnight, and the offsets from UTC in seconds; those are NaN where unknown."""
    coded = _starts_of(labels).dictionary_encode()
    found = np.array([*map(_parse_clock, coded.dictionary.to_pylist())])[coded.indices.to_numpy()]
    require_all(~np.isnan(found[:, 0]))
    seconds, offsets = found.T
    # In 13:00-14:00, what looks like an offset is the end of an interval.
    if len(np.unique(offsets)) > 2 and np.ptp((seconds + offsets) % _DAY_SECONDS) == 0:
        note(_INTERVALS)
        offsets[:] = np.nan
    return seconds, offsets


def read_dates(labels: pa.StringArray, order: str | None) -> Dates:
    """Parse dates, with or without a time of day. Raises ``UnreadableLabel``."""
    labels = _starts_of(labels)
    try:
        return Dates(labels.cast(pa.timestamp("us")).to_numpy())
    except pa.ArrowInvalid:  # each day and each clock time is parsed once
        parts = pc.extract_regex(labels, rf"(?s)^(?P<day>.*?){_CLOCK_SUFFIX}$")
    coded = parts.field("day").dictionary_encode()
    days = _parse_days(coded.dictionary.to_pylist(), order)[coded.indices.to_numpy()]
    require_all(~np.isnat(days))
    return with_time_of_day(days, *read_clocks(parts.field("clock")))


def with_time_of_day(
    days: np.ndarray, seconds: np.ndarray, offsets: np.ndarray | None = None
) -> Dates:
    """Add times of day to days. Times that run from after 0:00 to 24:00 are ends of steps.

    Those are shifted back to the starts of their steps.
    """
    if seconds.max() == _DAY_SECONDS and 0 < seconds.min() <= 3600:
        note("the times of day end their steps, up to 24:00; each is dated by its start")
        seconds = seconds - seconds.min()
    local = days.astype("M8[us]") + np.rint(seconds * 1e6).astype("m8[us]")
    if offsets is None or np.isnan(offsets).any():
        return Dates(local)
    return Dates(local, offsets.astype("m8[s]"))


def require_all(readable: np.ndarray) -> None:
    """Raise ``UnreadableLabel`` for the first label that is not ``readable``."""
    if not readable.all():
        raise UnreadableLabel(int(readable.argmin()))


def _parse_clock(text: str) -> tuple[float, float]:
    """Seconds since midnight, and the UTC offset. Empty text is midnight; bad text gives NaN."""
    if not (match := _CLOCK.fullmatch(text)):
        return (np.nan if text else 0), np.nan
    hour, minute, second, half, zone, sign, zone_hours, zone_minutes = match.groups()
    hours = int(hour) % 12 + 12 * (half in "Pp") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
    offset = 0 if zone in ("Z", "UTC", "GMT") else np.nan
    if sign:
        offset = int(sign + "1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
    return (seconds if seconds <= _DAY_SECONDS and int(minute) < 60 else np.nan), offset


@functools.lru_cache(2**12)
def _parse_month_name_date(text: str) -> tuple[str, int, str] | None:
    """Year, month and day of a date that names its month, such as 5 Jan 2001 or 05-Jan-01."""
    if not (match := _WITH_MONTH_NAME.fullmatch(text)) or not (month := month_number(match[2])):
        return None
    before, day_after, last = match[1] or "", match[3], match[4] or ""
    if len(before) == 4:
        return None if day_after or len(last) > 2 else (before, month, last or "1")
    if len(last) == 4 or (len(last) == 2 and (before or day_after)):
        return None if before and day_after else (last, month, before or day_after or "1")
    return None


def _parse_days(texts: list[str], order: str | None) -> np.ndarray:
    """Parse dates that have no time of day; NaT where a text is not a date."""
    numeric = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    order = (order or _date_order(numeric)) if numeric else "ymd"
    fields = [_date_fields(text, order) for text in texts]
    years = with_centuries({found[0] for found in fields if found and len(found[0]) <= 2})
    days = np.full(len(texts), "NaT", "M8[D]")
    for k, found in enumerate(fields):
        if found:
            year, month, day = found
            days[k] = _date_or_none(years.get(year) or int(year), int(month), int(day))
    return days


def _date_or_none(year: int, month: int, day: int) -> datetime.date | None:
    try:
        return datetime.date(year, month, day)
    except ValueError:
        return None


def _date_fields(text: str, order: str) -> tuple[str, int | str, str] | None:
    """Year, month and day as they are written."""
    if match := _YEAR_FIRST.fullmatch(text):
        return match[1], match[2] or match[4] or 3 * int(match[6]) - 2, match[5] or "1"
    if match := _YEAR_LAST.fullmatch(text):
        parts = dict(zip(order, (match[1], match[3], match[4]), strict=True))
        return parts["y"], parts["m"], parts["d"]
    return _parse_month_name_date(text)


def _date_order(matches: list[re.Match[str]]) -> str:
    """The one order of day, month and year that fits all the dates."""
    if any(match[2] == "." for match in matches):
        return "dmy"
    first, second, last = (max(int(match[k]) for match in matches) for k in (1, 3, 4))
    two_digits = all(len(match[1]) == len(match[4]) == 2 for match in matches)
    fits = {
        "dmy": first <= 31 and second <= 12,
        "mdy": first <= 12 and second <= 31,
        "ymd": two_digits and second <= 12 and last <= 31,
    }
    orders = [order for order, fit in fits.items() if fit] or ["dmy" if first > 12 else "mdy"]
    if len(orders) > 1:
        raise InputError(
            f"A date such as {matches[-1][0]} can be read in several orders. Say which: "
            f"{' or '.join(f'--date-order {order}' for order in orders)}."
        )
    return orders[0]


def with_centuries(short: set[str]) -> dict[str, int]:
    """Years of two digits, as the shortest run of years that ends from 1969 to 2068."""
    if not short:
        return {}
    years = np.unique([*map(int, short)])
    last = int(years[np.diff(years, append=years[0] + 100).argmax()])
    last += 2000 if last < 69 else 1900
    full = {year: last - (last - int(year)) % 100 for year in short}
    note(
        f"years of two digits stand for {' to '.join(map(str, sorted({min(full.values()), last})))}"
    )
    return full
