"""Which columns hold ids, times and values. What is ambiguous is asked, never guessed."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rhd_dask.curves.tables import parsing
from rhd_dask.curves.tables.rows import TableRows
from rhd_dask.errors import InputError
from rhd_dask.options import InputOptions

_ID = re.compile(
    r"|unnamed: 0|__index_level_\d+__|(.*[\W_])?(id|ids|name|code|key|label)"
    r"|index|curve|subject|station|site|country|sample|cell|patient|sensor|series|unit|individual"
)
_YEAR, _MONTH, _DAY = {"year", "yr", "yyyy"}, {"month", "mon", "mo", "mm"}, {"day", "dy", "dd"}
_TIME = re.compile(
    r"(t|time|times|date|datetime|timestamp|years?|yr|months?|mon|weeks?|days?|hours?|minutes?"
    r"|seconds?|step|age|wavelength)(\s*[(\[].*)?"
)


@dataclass(frozen=True)
class TableLayout:
    """Which columns, by position, hold ids, times and values.

    In a transposed table each column of values is a curve, and in a long one a variable.
    """

    form: str
    has_header: bool
    names: list[str]
    ids: list[int]
    times: list[int]  # one column, or year, month and perhaps day
    values: list[int]

    @property
    def n_header_rows(self) -> int:
        return int(self.has_header)


@dataclass(frozen=True)
class _Columns:
    """The first rows of a table, and what each column looks like."""

    location: str
    names: list[str]
    rows: list[list[str]]

    @cached_property
    def cells(self) -> list[list[str]]:
        return [
            [c for c in column if not parsing.is_missing(c)]
            for column in zip(*self.rows, strict=True)
        ]

    def is_text(self, k: int) -> bool:
        """Whether most cells are words. A stray word among numbers is an error, not a label."""
        return 2 * sum(map(parsing.looks_numeric, self.cells[k][:50])) < len(self.cells[k][:50])

    def is_dates(self, k: int) -> bool:
        return bool(self.cells[k]) and all(map(parsing.looks_like_date, self.cells[k][:5]))

    def is_whole(self, k: int) -> bool:
        return all(re.fullmatch(r"[+-]?\d+", cell) for cell in self.cells[k])

    def is_id(self, k: int) -> bool:
        """Whether a column is named like ids, holds text, or holds numbers with leading zeros."""
        name = self.names[k]
        padded = any(re.fullmatch(r"0\d+", cell) for cell in self.cells[k][:50])
        return (
            bool(_ID.fullmatch(name.lower()) or re.search(r"[a-z]I[dD]$", name))
            or self.is_text(k)
            or padded
        )

    def is_time(self, k: int) -> bool:
        return bool(_TIME.fullmatch(self.names[k].lower())) or self.is_dates(k)

    def are_distinct(self, columns: Sequence[int]) -> bool:
        return len({tuple(row[k] for k in columns) for row in self.rows}) == len(self.rows)

    def find(self, wanted: Sequence[str] | None) -> list[int] | None:
        """Columns by name, or by number from 1."""
        if wanted is None or list(wanted) == ["none"]:
            return None if wanted is None else []
        folded = [name.lower() for name in self.names]
        found = []
        for name in wanted:
            if name in self.names or folded.count(name.lower()) == 1:
                found.append(
                    self.names.index(name) if name in self.names else folded.index(name.lower())
                )
            elif name.isdigit() and 1 <= int(name) <= len(self.names):
                found.append(int(name) - 1)
            else:
                raise self.error(f"there is no column {name!r}. The columns are: {self.listed()}.")
        return found

    def listed(self, columns: Sequence[int] | None = None) -> str:
        names = self.names if columns is None else [self.names[k] for k in columns]
        return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")

    def error(self, text: str) -> InputError:
        return InputError(f"{self.location}: {text}")


def find_layout(
    rows: TableRows, options: InputOptions, usual: Sequence[str], location: str
) -> TableLayout:
    """Work out the layout from the options and the first rows, or ask for what is unclear."""
    has_header = rows.delimiter is None or _has_header(rows.sample, options, location)
    given = rows.sample[0] if has_header else [f"#{k + 1}" for k in range(len(rows.sample[0]))]
    table = _Columns(location, _numbered_repeats(given), rows.sample[1 if has_header else 0 :])
    if not table.rows:
        raise table.error("the table has a header and no rows.")
    ids, times = table.find(options.id_columns), table.find(options.time_columns)
    variables = options.var or (usual if usual and set(usual) <= set(table.names) else None)
    free = [k for k in range(len(given)) if k not in (ids or []) + (times or [])]
    points = _point_columns(given, free) if has_header else []
    form: str = options.layout
    if form == "auto":
        form = _form(table, has_header, points, ids, times, bool(variables))

    if form == "wide":
        if ids is None:
            ids = _wide_ids(table, has_header, points)
        values = points or [k for k in free if k not in ids]
        if not options.id_columns or points:
            ids = [*ids, *(k for k in free if k not in ids and k not in values)]
        values = [k for k in values if k not in ids]
        layout = TableLayout(form, has_header, table.names, ids, [], values)
    else:
        times = _time_columns(table, free, form) if times is None else times
        free = [k for k in free if k not in times]
        if form == "long":
            ids, values = _long_columns(table, free, ids, times, table.find(variables))
        else:
            ids, values = [], [k for k in free if given[k] or table.cells[k]]
        layout = TableLayout(form, has_header, table.names, ids, times, values)
    occurrences = Counter(given[k] for k in layout.values)
    repeat = next((name for name, count in occurrences.items() if count > 1), None)
    if form != "long" and repeat is not None:
        raise table.error(
            f"the column {repeat!r} is repeated. Remove the repeat, or choose one series with "
            f"var (--var) from: {table.listed(layout.values)}."
        )
    if not layout.values:
        raise table.error("no column holds values. Check the layout (--layout) and the header.")
    return layout


def _numbered_repeats(names: list[str]) -> list[str]:
    """ANOM, ANOM become ANOM.1, ANOM.2, so that the bare name picks neither."""
    totals, seen = Counter(names), Counter[str]()
    out = []
    for name in names:
        seen[name] += 1
        out.append(f"{name}.{seen[name]}" if totals[name] > 1 else name)
    return out


def _has_header(sample: list[list[str]], options: InputOptions, location: str) -> bool:
    """Whether the first row names the columns."""
    if options.header != "auto":
        return options.header == "yes"
    first, body = sample[0], _Columns(location, sample[0], sample[1:])
    numeric = [k for k in range(len(first)) if not body.is_text(k)]
    words = [
        k for k in numeric if not (parsing.looks_numeric(first[k]) or parsing.is_missing(first[k]))
    ]
    lead = first[0].lower()
    if words[:1] == [0] or 2 * len(words) >= len(numeric) > 0 or _TIME.fullmatch(lead):
        return True
    if any(cell and _ID.fullmatch(cell.lower()) for cell in first) or (not lead and all(first[1:])):
        return True
    if body.is_dates(0) and parsing.looks_like_date(first[0]):
        return False
    values = np.array([parsing.number(first[k].replace(",", "."), ".") for k in numeric], float)
    steps = np.diff(np.sort(values))
    if len(steps) >= 4 and steps.min() > 0 and np.ptp(steps) <= 0.011 * steps.mean():
        return True
    steps = np.diff(values[len(values) // 4 :])
    if words or not numeric or (steps > 0).all() or (steps < 0).all():
        raise InputError(
            f"{location}: the first row ({', '.join(first[:4])}, ...) may be a header or a curve. "
            "Say which: --header yes or --header no."
        )
    return False


def _point_columns(names: list[str], free: list[int]) -> list[int]:
    """The columns that are named like the points of a curve."""
    for named_so in (parsing.looks_numeric, parsing.looks_like_date, parsing.month_number):
        if len(found := [k for k in free if named_so(names[k])]) > 1:
            return found
    stems = {
        k: re.sub(r"\d+\.?\d*", "#", names[k], count=1) for k in free if re.search(r"\d", names[k])
    }
    stem, count = (Counter(stems.values()).most_common(1) or [("", 0)])[0]
    return [k for k in stems if stems[k] == stem] if count > 1 and 2 * count >= len(free) else []


def _form(
    table: _Columns,
    has_header: bool,
    points: list[int],
    ids: list[int] | None,
    times: list[int] | None,
    chosen: bool,
) -> str:
    """Whether the table is "wide", "transposed" or "long"."""
    others = [k for k in range(len(table.names)) if k not in points]
    clocks = [k for k in others if table.is_time(k)] if times is None else times
    labels = [k for k in others if k not in clocks and table.is_id(k)] if ids is None else ids
    question = table.error(
        f"the layout of the columns {table.listed()} is not clear. Pass --layout wide (a row per "
        "curve), transposed (a column per curve) or long (id, time, value)."
    )
    if points and times is None:
        name = table.names[points[0]]
        if not clocks or ids or parsing.month_number(name):
            return "wide"
        by_year = any(table.names[k].lower() in _YEAR for k in clocks) and parsing.looks_numeric(
            name
        )
        timed = _TIME.fullmatch(re.sub(r"[\W\d_]+$", "", name).lower()) or parsing.looks_like_date(
            name
        )
        if labels and (timed or parsing.looks_numeric(name)):
            return "wide"
        if by_year or timed:
            raise question
    if clocks:
        one_series = len(table.names) == len(clocks) + 1
        return (
            "long"
            if labels or chosen or one_series or not table.are_distinct(clocks)
            else "transposed"
        )
    if ids is not None and len(table.names) > 3:
        return "wide"
    if not has_header and len(table.names) > 3 and (not labels or table.are_distinct(labels)):
        return "wide"
    raise question


def _wide_ids(table: _Columns, has_header: bool, points: list[int]) -> list[int]:
    """The columns that name the curves of a wide table."""
    others = [k for k in range(len(table.names)) if k not in points]
    ids = (
        others
        if points
        else [
            k for k in others if table.is_id(k) and (has_header or k == 0 or k < len(others) // 2)
        ]
    )
    named_points = points and not re.match(r"(?i)v|x|col|field|[01]$", table.names[0])
    if ids or named_points or not table.are_distinct([0]):
        return ids
    values = np.array([parsing.number(c.replace(",", "."), ".") for c in table.cells[0]], float)
    whole_alone = table.is_whole(0) and (not has_header or not table.is_whole(len(table.names) - 1))
    if whole_alone or (np.diff(values) > 0).all():
        raise table.error(
            "the first column may hold ids, times or values. Pass --id-columns 1, "
            "--id-columns none, or --layout transposed."
        )
    return []


def _time_columns(table: _Columns, free: list[int], form: str) -> list[int]:
    """The one column of times, or those of year, month and perhaps day."""
    parts = [
        [k for k in free if table.names[k].lower() in names] for names in (_YEAR, _MONTH, _DAY)
    ]
    if parts[0] and parts[1]:
        return [found[0] for found in parts if found]
    clocks = [k for k in free if table.is_time(k)]
    if len(clocks) == 1 or (form == "transposed" and not clocks):
        return clocks or free[:1]
    raise table.error(
        f"it is not clear which of the columns {table.listed(clocks or free)} holds the time. "
        "Name it with --time-columns."
    )


def _long_columns(
    table: _Columns,
    free: list[int],
    ids: list[int] | None,
    times: list[int],
    values: list[int] | None,
) -> tuple[list[int], list[int]]:
    """The columns of ids and of values in a long table."""
    free = [k for k in free if k not in (values or [])]
    if ids is None:
        ids = [k for k in free if table.is_id(k) and table.cells[k]]
        # A column of row numbers, as R and pandas write, names rows and not curves.
        ids = [k for k in ids if not table.are_distinct([k])]
        named = [k for k in ids if _ID.fullmatch(table.names[k].lower())]
        if named and table.are_distinct(named + times):  # the other text is notes
            ids = named
        if not ids and not table.are_distinct(times):
            ids = [
                k
                for k in free
                if table.is_whole(k)
                and not table.are_distinct([k])
                and table.are_distinct([k, *times])
            ]
            if len(ids) != 1 or len(free) > 2 - bool(values):
                raise table.error(
                    f"times are repeated, and it is not clear which of the columns "
                    f"{table.listed(free)} names the curves. Name it with --id-columns, or remove "
                    "the repeats."
                )
    if values is None:
        values = [k for k in free if k not in ids and table.cells[k] and not table.is_id(k)]
        if len(values) > 1:
            raise table.error(
                f"several columns hold values: {table.listed(values)}. Choose with var (--var)."
            )
    return ids, values
