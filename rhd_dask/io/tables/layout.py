"""Deciding which columns hold ids, times and values. An ambiguous table raises an error."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rhd_dask.errors import InputError
from rhd_dask.io.tables.names import (
    DATE_PARTS,
    DAY_OF_YEAR,
    PointColumns,
    is_axis_name,
    is_bucket_name,
    is_id_name,
    is_statistic_name,
    point_columns,
)
from rhd_dask.io.tables.orientation import is_year_by_month, table_form
from rhd_dask.io.tables.sample import Sample
from rhd_dask.options import InputOptions


@dataclass(frozen=True)
class TableLayout:
    """Which columns, by position, hold ids, times and values.

    In a transposed table each column of values is a curve, and in a long one a variable.
    """

    form: str
    has_header: bool
    names: list[str]
    ids: list[int]  # in a wide table, all that is kept beside the values
    times: list[int]  # one column, or the parts of a date
    values: list[int]
    labels: list[int] = field(default_factory=list)  # those of ``ids`` that only serve ``by``
    may_lack_ids: bool = False  # whether the ids were inferred, and a column of labels is unread


def find_layout(sample: Sample, options: InputOptions, usual: Sequence[str]) -> TableLayout:
    """Work out the layout from the options and the first rows, or say which option is needed."""
    ids, times = sample.find(options.id_columns), sample.find(options.time_columns)
    chosen = sample.find(options.value_columns)
    variables = options.var or (usual if usual and set(usual) <= set(sample.names) else None)
    named = {*(ids or []), *(times or [])}
    by = [k for k in range(sample.width) if sample.names[k] in options.labels and k not in named]
    by = [k for k in by if sample.names[k] not in (variables or ())]
    chosen = chosen and [k for k in chosen if k not in by]
    free = [k for k in range(sample.width) if k not in named]
    declared = replace(sample, index=sample.index | {*by}) if by else sample
    points = PointColumns([])
    if sample.header:
        points = point_columns(
            sample.given_names, chosen or [k for k in free if k not in declared.index]
        )
    form: str = options.layout
    if form == "auto":
        form = table_form(declared, points, ids, times, chosen, bool(variables))

    if form == "wide":
        times = []
        free = [k for k in free if k not in by]
        ids, values = _wide_columns(sample, free, points, ids, chosen)
    else:
        times = _time_columns(sample, free, form) if times is None else times
        free = [k for k in free if k not in times]
        by = [k for k in by if k not in times and form == "long"]
        if form == "long":
            given = sample.find(variables) or chosen
            ids, values = _long_columns(sample, free, ids, times, given, by)
        else:
            ids, values = [], chosen or _curve_columns(declared, free, points)
    occurrences = Counter(sample.given_names[k] for k in values)
    repeat = next((name for name, count in occurrences.items() if count > 1), None)
    if form != "long" and repeat is not None:
        raise sample.error(
            f"the column {repeat!r} is repeated. Choose one series with var (--var), or the "
            f"columns to keep with --value-columns, from: {sample.listed(values)}."
        )
    if not values:
        raise sample.error("no column holds values. Check the layout (--layout) and the header.")
    labels = [k for k in by if not _names_curves(sample, k, form, ids, times)]
    ids = [*ids, *by] if options.id_columns else sorted([*ids, *by])
    unread = {*range(sample.width)} - {*ids, *times, *values}
    may_lack_ids = options.id_columns is None and any(
        sample.is_id(k) and not sample.is_row_numbers(k) for k in unread
    )
    has_header = sample.header is not None
    return TableLayout(form, has_header, sample.names, ids, times, values, labels, may_lack_ids)


def _names_curves(sample: Sample, k: int, form: str, ids: list[int], times: list[int]) -> bool:
    """Whether a column that ``by`` names is an id too: the ``ids`` do not tell the rows apart."""
    if not ids:
        return form == "long"
    if sample.n_distinct([*ids, *times, k]) > sample.n_distinct(ids + times):
        return True
    # The first rows may all be of one site, and each site may number its own units.
    return form == "long" and (k in sample.index or is_id_name(sample.names[k]))


def _wide_columns(
    sample: Sample,
    free: list[int],
    points: PointColumns,
    ids: list[int] | None,
    chosen: list[int] | None,
) -> tuple[list[int], list[int]]:
    """The columns of labels and of values in a wide table."""
    if chosen:
        values = chosen
    elif points.columns:  # a numeric column between points is a point too, whatever its name
        family, first, last = {*points.columns}, points.columns[0], points.columns[-1]
        between = [k for k in free if first <= k <= last]
        is_amid = len(between) <= 1.5 * len(family)
        values = [
            k
            for k in between
            if k in family
            or (is_amid and _is_plain_values(sample, k) and not is_statistic_name(sample.names[k]))
        ]
    else:
        values = [k for k in free if not _is_label(sample, k, guess=ids is None)]
    kept = {*values}
    others = [k for k in free if k not in kept and (sample.names[k] or not sample.is_empty(k))]
    if ids is None and not chosen and not others and 0 in values:
        return _resolve_first_column(sample, values, points)
    return [*(ids or []), *others], values


def _is_plain_values(sample: Sample, k: int) -> bool:
    return not sample.is_empty(k) and not sample.is_id(k)


def _is_label(sample: Sample, k: int, guess: bool) -> bool:
    """Whether a column of a wide table whose names follow no pattern holds no values."""
    if sample.header is None:
        at_an_end = k < sample.width // 2 or (k == sample.width - 1 and sample.is_text(k))
        return at_an_end and (sample.is_id(k) if guess else sample.is_text(k))
    return (sample.is_id(k) or sample.is_time(k)) if guess else sample.is_text(k)


def _resolve_first_column(
    sample: Sample, values: list[int], points: PointColumns
) -> tuple[list[int], list[int]]:
    """Split into labels and values when only its numbers could mark column 0 as labels."""
    if is_year_by_month(sample):
        return [0], values[1:]
    # Generated names such as V1, V2 cover all columns, so the first may still hold labels.
    is_numbered = points.stem.lower() in ("v", "x", "col", "column", "field")
    if points.columns and not is_numbered and sample.names[0] not in ("0", "1"):
        return [], values
    varies = sample.n_distinct([0]) > 1
    whole_alone = varies and sample.is_whole(0) and sample.whole.mean() <= 0.5
    whole_and_distinct = sample.header is None and sample.is_whole(0) and sample.are_distinct([0])
    rises = len(sample.values) > 1 and (np.diff(sample.values[:, 0]) > 0).all()
    if whole_alone or (varies and whole_and_distinct) or rises:
        raise sample.error(
            "the first column may hold ids, classes, times or values. Pass --id-columns 1, "
            "--id-columns none, or --layout transposed."
        )
    return [], values


def _curve_columns(sample: Sample, free: list[int], points: PointColumns) -> list[int]:
    """The columns of a transposed table that are curves."""
    by_year = points.kind == "number" and len(points.columns) > 0.8 * len(free)
    return [
        k
        for k in free
        if (sample.given_names[k] or not sample.is_empty(k))
        and k not in sample.index
        and not sample.is_row_numbers(k)
        and not (sample.is_time(k) and (sample.is_text(k) or sample.is_whole(k)))
        and not (by_year and is_statistic_name(sample.names[k]))
    ]


def _time_columns(sample: Sample, free: list[int], form: str) -> list[int]:
    """The one column of times, or those of the parts of a date."""

    def named(names: set[str]) -> list[int]:
        return [k for k in free if sample.names[k].lower() in names][:1]

    year, month, day, hour, minute = map(named, DATE_PARTS)
    hour = hour or [k for k in named({"he"}) if _counts_hours(sample.values[:, k])]  # hour ending
    minute = minute or [k for k in free if sample.names[k] == "mm" and hour and k > hour[0]][:1]
    clock = [k for k in free if sample.is_clocks(k)][:1] or (hour and hour + minute)
    choices = []
    if year and month:
        choices.append(year + month + (day and day + clock))
    elif year and named(DAY_OF_YEAR):
        choices.append(year + named(DAY_OF_YEAR) + clock)
    elif not year and free[1:] and sample.is_months(free[0]) and sample.is_between(free[1], 1, 31):
        choices.append(free[:2])
    dates = [k for k in free if sample.is_dates(k)]
    dates = [k for k in dates if not any(_is_day_of(sample, k, other) for other in dates)]
    if len(dates) == 1:
        has_clock = any(":" in text and "00:00:00" not in text for text in sample.texts(dates[0]))
        choices.append(dates if has_clock else dates + clock)
    if choices:
        # The first rows may all be of one time. A column is then finer than the partitions' keys.
        choices.sort(key=sample.index.issuperset)
        return max(choices, key=sample.n_distinct)
    time_like = [k for k in free if sample.is_time(k)]
    time_like = time_like or [k for k in free[:-1] if is_axis_name(sample.names[k])][: sample.width]
    if form == "transposed" and not (len(time_like) == 1 or any(map(sample.is_time, time_like))):
        return [k for k in free if not sample.is_row_numbers(k) or not time_like][:1]
    if len(time_like) == 1:
        return time_like
    raise sample.error(
        f"it is not clear which of the columns {sample.listed(time_like or free)} holds the time. "
        "Name it with --time-columns."
    )


def _counts_hours(values: np.ndarray) -> bool:
    return {*range(1, 24)} <= {*values} <= {*range(1, 26)} and np.median(np.diff(values)) in (0, 1)


def _is_day_of(sample: Sample, k: int, other: int) -> bool:
    """Whether a partition's key, or an index, only repeats the day of the times in a column."""
    pairs = zip(sample.texts(k), sample.texts(other), strict=True)
    is_key = k in sample.index and other not in sample.index
    return is_key and all(time.startswith(day) for day, time in pairs)


def _long_columns(
    sample: Sample,
    free: list[int],
    ids: list[int] | None,
    times: list[int],
    values: list[int] | None,
    by: list[int],
) -> tuple[list[int], list[int]]:
    """The columns of ids and of values in a long table, without those of ``by``."""
    free = [k for k in free if k not in (values or []) and k not in by]
    if ids is None:
        try:
            ids = _long_ids(sample, free, times, has_values=values is not None)
        except InputError:
            if not (by and sample.are_nearly_distinct(by + times)):
                raise
            ids = []
    if values is None:
        values = [k for k in free if k not in ids and _is_plain_values(sample, k)]
        values = [k for k in values if not (sample.is_time(k) and sample.is_whole(k))] or values
        values = [k for k in values if {*sample.texts(k)} - {"true", "false", ""}] or values
        if len(values) > 1:
            raise sample.error(
                f"several columns hold values: {sample.listed(values)}. Choose with var (--var)."
            )
    return ids, values


def _long_ids(sample: Sample, free: list[int], times: list[int], has_values: bool) -> list[int]:
    """The columns that name the curves of a long table; none if it holds one series."""
    labels = [k for k in free if sample.is_id(k) and not sample.is_empty(k)]
    time_like = [
        k for k in labels if sample.is_time(k) and (k in sample.index or sample.is_clocks(k))
    ]
    labels = [k for k in labels if k not in time_like]
    one_series = sample.are_nearly_distinct(times)
    # A column that is unique per row identifies rows, not curves, unless all are of one time.
    too_many = (0.9 if one_series else 1) * len(sample.values)
    ids = [k for k in labels if sample.n_distinct([k]) < too_many]
    if not ids and not one_series:
        ids = [k for k in labels if not sample.is_row_numbers(k)]
    named = [k for k in ids if k in sample.index or is_id_name(sample.names[k])]
    named = [k for k in named if not is_bucket_name(sample.names[k])]
    if named and _suffice_as_ids(sample, named, ids, times):
        return named  # the other text is notes
    others = [k for k in free if k not in labels]
    if ids or one_series or len(others) <= 1 - has_values:
        return ids
    ids = [
        k
        for k in others
        if sample.is_whole(k) and not sample.are_distinct([k]) and sample.are_distinct([k, *times])
    ]
    if len(ids) != 1 or len(others) > 2 - has_values:
        raise sample.error(
            f"times are repeated, and it is not clear which of the columns {sample.listed(free)} "
            "names the curves. Name it with --id-columns, or remove the repeats."
        )
    return ids


def _suffice_as_ids(sample: Sample, named: list[int], ids: list[int], times: list[int]) -> bool:
    """Whether the ``named`` columns are filled in, and tell rows apart as well as ``ids`` do."""
    are_filled = all(map(any, zip(*map(sample.texts, named), strict=True)))
    do_as_much = sample.n_distinct(named + times) == sample.n_distinct(ids + times)
    return are_filled and do_as_much and sample.are_nearly_distinct(named + times)
