"""Whether a table has a row per curve, a column per curve, or a row per value."""

import numpy as np

from rhd_dask.errors import InputError
from rhd_dask.io.tables.names import DATE_PARTS, PointColumns, is_axis_name, is_id_name, is_unnamed
from rhd_dask.io.tables.sample import Sample


def table_form(
    sample: Sample,
    points: PointColumns,
    ids: list[int] | None,
    times: list[int] | None,
    chosen: list[int] | None,
    names_variable: bool,
) -> str:
    """Whether the table is "wide", "transposed" or "long", given the columns that options name."""
    value_columns = {*(chosen or points.columns)}
    others = [k for k in range(sample.width) if k not in value_columns and k not in (ids or [])]
    time_like = [k for k in others if sample.is_time(k)] if times is None else times
    if times is None and _begins_with_month_and_day(sample):
        return "transposed"
    labels = [k for k in others if k not in time_like and sample.is_id(k)] if ids is None else ids
    if points.columns and times is None:
        if ids or points.kind in ("month", "clock"):
            return "wide"
        if not time_like:
            return _wide_or_transposed(sample, points, others if ids is None else [])
        is_labelled = not all(map(sample.is_row_numbers, labels))
        if is_labelled and (points.are_times or points.kind == "number"):
            return "wide"
        by_year = any(sample.names[k].lower() in DATE_PARTS[0] for k in time_like)
        by_day = any(map(sample.is_dates, time_like)) and sample.fill_a_day(value_columns)
        if points.are_times or (points.kind == "number" and (by_year or by_day)):
            raise _unclear_layout_error(sample)
    if sample.header is None and not time_like and ids is None and not chosen:
        _refuse_date_parts(sample)
    if not time_like and sample.header and not chosen:
        time_like = [k for k in others[:-1] if is_axis_name(sample.names[k])]
        if time_like and labels and not _labels_fit_long_table(sample, labels):
            time_like = []
        if not time_like and not labels and others and _is_axis(sample, others[0]):
            time_like = others[:1]
    if time_like:
        labels = [k for k in labels if ids is not None or not sample.is_row_numbers(k)]
        n_others = sum(k not in time_like and not sample.is_row_numbers(k) for k in others)
        one_series = len(chosen) == 1 if chosen else n_others + len(value_columns) == 1
        is_long = (
            labels or names_variable or one_series or not sample.are_nearly_distinct(time_like)
        )
        return "long" if is_long else "transposed"
    if chosen or (ids is not None and sample.width > 3):
        return "wide"
    could_be_long = labels and sample.width <= 8 and not sample.are_distinct(labels)
    if sample.header is None and sample.width > 3 and not could_be_long:
        return "wide"
    raise _unclear_layout_error(sample)


def is_year_by_month(sample: Sample) -> bool:
    """Whether a table with no header has a year, and then twelve values, in each row."""
    has_years = sample.is_years(0) and sample.is_counter(0) and len(sample.values) > 1
    return sample.header is None and sample.width == 13 and has_years


def smoothness(sample: Sample, columns: list[int]) -> tuple[float, float]:
    """The lag-1 correlations of the cells down the columns, and along the rows.

    Row and column means are removed first. Both are 0 if there are too few cells to tell.
    """
    values = sample.values[:, columns]
    values = values[np.isfinite(values).all(axis=1)]
    if min(values.shape) < 6:
        return 0.0, 0.0
    rest = values / (np.abs(values).max() or 1)
    rest -= rest.mean(axis=0)
    rest -= rest.mean(axis=1, keepdims=True)
    total = np.vdot(rest, rest) + 1e-20
    return np.vdot(rest[1:], rest[:-1]) / total, np.vdot(rest[:, 1:], rest[:, :-1]) / total


def _unclear_layout_error(sample: Sample) -> InputError:
    return sample.error(
        f"the layout of the columns {sample.listed()} is not clear. Pass --layout wide (a row per "
        "curve), transposed (a column per curve) or long (id, time, value)."
    )


def _begins_with_month_and_day(sample: Sample) -> bool:
    """Whether the rows are the days of no particular year."""
    is_month = sample.is_months(0) or sample.names[0].lower() in DATE_PARTS[1]
    is_day = sample.width > 3 and sample.is_whole(1) and sample.is_between(1, 1, 31)
    has_year = any(name.lower() in DATE_PARTS[0] for name in sample.names[:8])
    return is_month and is_day and not has_year and sample.values[:, 1].max() >= 28


def _labels_fit_long_table(sample: Sample, labels: list[int]) -> bool:
    """Whether the labels repeat, as the ids of a long table do, or merely number the rows."""
    return all(map(sample.is_row_numbers, labels)) or not sample.are_nearly_distinct(labels)


def _is_axis(sample: Sample, k: int) -> bool:
    """Whether a column looks like an axis rather than ids.

    It must be ordered, and either hold fractions or have a constant step other than 1.
    """
    if len(sample.values) < 5 or not sample.is_ordered(k):
        return False
    steps = np.diff(sample.values[:, k])
    return not sample.is_whole(k) or (np.ptp(steps) == 0 and steps[0] != 1)


def _wide_or_transposed(sample: Sample, points: PointColumns, others: list[int]) -> str:
    """Names such as S1, S2 may number points or curves. The column beside them tells which."""
    others = [k for k in others if len(others) == 1 or not sample.is_row_numbers(k)]
    if len(others) != 1 or points.are_times or not sample.is_ordered(first := others[0]):
        return "wide"
    name = sample.names[first]
    if is_id_name(name) and not is_unnamed(name):
        return "wide"
    down, along = smoothness(sample, points.columns)
    looks_like_axis = is_axis_name(name) or _is_axis(sample, first)
    if along > down + 0.3:
        return "wide"
    if looks_like_axis and (points.kind == "stem" or down > along + 0.3):
        return "transposed"
    if looks_like_axis or (down > 0.5 and along < 0.2):
        raise _unclear_layout_error(sample)
    return "wide"


def _refuse_date_parts(sample: Sample) -> None:
    """Ask about a table with no header whose first columns are years, months and perhaps days."""
    has_months = sample.is_whole(1) and sample.is_between(1, 1, 12)
    if sample.width > 2 and sample.is_years(0) and has_months and not sample.are_distinct([0]):
        has_days = sample.is_whole(2) and sample.is_between(2, 1, 31)
        parts = "1,2,3" if has_days and not sample.are_distinct([0, 1]) else "1,2"
        after_date = range(parts.count(",") + 1, sample.width)
        not_years = (k for k in after_date if not sample.is_between(k, 1500, 2500))
        first = next(not_years, sample.width - 1)
        raise sample.error(
            f"the columns {parts} look like the parts of a date. For one series pass "
            f"--time-columns {parts} --var {first + 1}, with the number of its column; or, for a "
            "curve in each row, --layout wide."
        )
