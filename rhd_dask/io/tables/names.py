"""What the names of columns say: ids, times, or the points of a curve."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from rhd_dask.curves.labels import is_name_of_ids
from rhd_dask.io.tables.dates import is_clock, is_date, month_number
from rhd_dask.io.tables.numbers import is_number

DATE_PARTS = (
    {"year", "yr", "yyyy", "yy"},
    {"month", "mon", "mo", "mm"},
    {"day", "dy", "dd"},
    {"hour", "hr", "hh", "hour ending", "hour_ending", "hourending"},
    {"minute", "min", "mi", "mn"},
)
DAY_OF_YEAR = {"doy", "dayofyear", "day_of_year", "yday", "jday"}

_UNNAMED = re.compile(r"|unnamed: \d+|__index_level_\d+__|index")
_TIME_WORDS = (
    r"t|time|times|date|datetime|timestamp|years?|yr|yy|yyyy|months?|mon|weeks?|days?|hours?|minutes?"
    r"|seconds?|step|age|wavelength"
)
_TIME = re.compile(rf"({_TIME_WORDS})(\s*[(\[].*)?")
_AXIS = re.compile(
    rf"({_TIME_WORDS}|wave ?numbers?|freq(uency)?|lambda|nm|hz|ppm|m/?z|energy|angle|2?theta"
    r"|raman ?shift|depth|distance|position|lag|x)([\W_]\D*|\W.*)?"
)
_BUCKET = re.compile(r"(.*[\W_])?(bucket|shard|partition|hash)")
_LOCATION = re.compile(r"lat(itude)?|lon(g|gitude)?_?|lng|elev(ation)?|alt(itude)?")
_STATISTIC = re.compile(r"(.*\W)?(mean|median|average|avg|total|sum|std|stdev|normal)(\W.*)?")
_FOOTNOTED = re.compile(r"(.*\d)\s*(\*+|[†‡]|\(\w{1,12}\.?\))")


def is_unnamed(name: str) -> bool:
    """Whether a name is empty, or one that pandas gives to an index."""
    return bool(_UNNAMED.fullmatch(name.lower()))


def is_id_name(name: str) -> bool:
    """Whether a column of that name would hold ids."""
    return is_unnamed(name) or is_name_of_ids(name)


def is_bucket_name(name: str) -> bool:
    """Whether a partition's key of that name would number folders that hold many curves each."""
    return bool(_BUCKET.fullmatch(name.lower()))


def is_time_column_name(name: str) -> bool:
    """Whether a column of that name would hold times."""
    return bool(_TIME.fullmatch(name.lower()))


def is_axis_name(name: str) -> bool:
    """Whether a curve could run along a column of that name. Values have such names too."""
    return bool(_AXIS.fullmatch(name.lower()))


def is_location_name(name: str) -> bool:
    """Whether a column of that name would say where a curve was observed."""
    return bool(_LOCATION.fullmatch(name.lower()))


def is_statistic_name(name: str) -> bool:
    """Whether a column of that name would sum up other columns."""
    return bool(_STATISTIC.fullmatch(name.lower()))


def without_footnote_mark(name: str) -> str:
    """A name without the mark of a footnote, as in 2022* or 2023 (p)."""
    return match[1] if (match := _FOOTNOTED.fullmatch(name)) else name


class PointColumns(NamedTuple):
    """The columns that are named like the points of a curve, and the kind of those names."""

    columns: list[int]
    kind: str = ""  # "number", "date", "clock", "month", or "stem" as in t1, t2
    stem: str = ""

    @property
    def are_times(self) -> bool:
        return self.kind in ("date", "clock", "month") or is_time_column_name(self.stem)


def point_columns(names: Sequence[str], free: Sequence[int]) -> PointColumns:
    """The family of columns, among the ``free`` ones, whose names follow a pattern."""
    bare = {k: without_footnote_mark(names[k]) for k in free}
    for kind, is_named_so in (("number", is_number), ("date", is_date), ("clock", is_clock)):
        if len(found := [k for k in free if is_named_so(bare[k])]) > 1:
            return PointColumns(found, kind)
    # Other languages have months such as Set and Out, so a few of those prove nothing.
    months = [k for k in free if month_number(bare[k])]
    if len(months) >= 6 or sum(bool(month_number(bare[k], english=True)) for k in months) > 1:
        return PointColumns(months, "month")
    stems = {k: re.sub(r"[+-]?\d+\.?\d*", "#", bare[k]) for k in free if re.search(r"\d", bare[k])}
    stem, count = (Counter(stems.values()).most_common(1) or [("", 0)])[0]
    if count < 2 or 2 * count < len(free):
        return PointColumns([])
    return PointColumns(
        [k for k in stems if stems[k] == stem], "stem", re.sub(r"[\W_]+$", "", stem)
    )


def numbers_in(names: Sequence[str]) -> list[str] | None:
    """The numbers in names that differ by a number alone, such as X1950 or t-3.

    A hyphen that every name has is not read as a minus sign.
    """
    for sign in ("", "[+-]?"):
        pattern = re.compile(rf"(\D*?)({sign}\d+\.?\d*)(\D*)")
        matches = [match for name in names if (match := pattern.fullmatch(name))]
        if len(matches) == len(names) and len({(m[1], m[3]) for m in matches}) == 1:
            return [match[2] for match in matches]
    return None


def with_repeats_numbered(names: Sequence[str]) -> list[str]:
    """ANOM, ANOM become ANOM.1, ANOM.2, so that the bare name picks neither."""
    totals, seen = Counter(names), Counter[str]()
    out = []
    for name in names:
        seen[name] += 1
        out.append(f"{name}.{seen[name]}" if totals[name] > 1 and name else name)
    return out


def variable_name(name: str) -> str:
    """Make a column's name valid for Zarr and NetCDF. Empty for an unnamed column."""
    if name.startswith(("__", "Unnamed: ", "#")):
        return ""
    return re.sub(r"[^\w .+()-]", "_", name).strip("_ .+()-")
