"""Reporting how a table was read, and warning of signs that it was misread."""

import numpy as np

from rhd_dask.curves.notes import listed, note, warn_data
from rhd_dask.io.tables.layout import TableLayout
from rhd_dask.io.tables.names import DATE_PARTS, is_location_name
from rhd_dask.io.tables.orientation import smoothness
from rhd_dask.io.tables.sample import Sample
from rhd_dask.options import InputOptions


def explain_layout(sample: Sample, layout: TableLayout, options: InputOptions) -> None:
    """Note the layout and the unused columns, and warn where the layout looks doubtful."""
    ids, times, values = map(sample.listed, (layout.ids, layout.times, layout.values))
    span = f"the columns {sample.label(layout.values[0])} to {sample.label(layout.values[-1])}"
    if layout.form == "wide":
        note(f"a row per curve, with values in {span}" + (f"; labels: {ids}" if ids else ""))
    elif layout.form == "transposed":
        note(f"a curve in each of {span}; times: {times}")
    else:
        ids = sample.listed([k for k in layout.ids if k not in layout.labels])
        labels = f"; labels: {sample.listed(layout.labels)}" if layout.labels else ""
        ids = ids or "none, so one series"
        note(f"a row per value of {values}; times: {times}; ids: {ids}{labels}")
    used = {*layout.ids, *layout.times, *layout.values}
    unused = [k for k in range(sample.width) if k not in used]
    if unused := [k for k in unused if sample.names[k] or not sample.is_empty(k)]:
        note(f"left out the columns {sample.listed(unused)}")
    if layout.form == "long" or options.value_columns:
        return

    named = [*(sample.find(options.id_columns) or []), *layout.labels]
    if numeric := [k for k in covariates(sample, layout) if k not in named]:
        warn_data(
            f"{sample.location}: the columns {sample.listed(numeric)} hold numbers, and are no "
            f"part of the curves, which lie in {span}. To settle which are, pass --value-columns "
            "FIRST:LAST."
        )
    if options.id_columns != ("none",) and (
        odd := label_like_columns(sample.values[:, layout.values])
    ):
        warn_data(
            f"{sample.location}: the columns {sample.listed([layout.values[k] for k in odd])} "
            "look like years, classes or row numbers, and were taken as values. Set them aside "
            "with --id-columns, or name the values with --value-columns FIRST:LAST."
        )
    if layout.form == "transposed" and options.layout == "auto" and not options.time_columns:
        _warn_if_rows_look_like_curves(sample, layout)


def covariates(sample: Sample, layout: TableLayout) -> list[int]:
    """The labels for ``by``, and the numeric columns that are no values, ids, times or places."""
    taken = {*layout.values, *layout.times, *layout.labels}
    taken |= {*layout.ids} if layout.form == "long" else set()
    return layout.labels + [
        k
        for k in range(sample.width)
        if k not in taken
        and not (k == 0 and sample.is_whole(k))
        and sample.n_numbers[k]
        and not (sample.is_id(k) or sample.is_time(k) or is_location_name(sample.names[k]))
    ]


def label_like_columns(values: np.ndarray) -> list[int]:
    """The columns at either end of some rows of values that look like labels.

    They hold whole numbers among columns that do not, or count the rows, or give their years.
    """
    n, width = values.shape
    if n < 5 or width < 4:
        return []
    with np.errstate(invalid="ignore"):
        whole = (values == np.rint(values)).all(axis=0)
        steps = np.diff(values, axis=0)
        is_years = ((values >= 1500) & (values <= 2500)).all(axis=0) & (steps >= 0).all(axis=0)
        is_even = (steps[0] != 0) & np.isclose(steps, steps[0], rtol=1e-6, atol=0).all(axis=0)
    fractional = (np.abs(values - np.rint(values)) > 0).any(axis=0)
    odd = np.zeros(width, bool)
    for kind in (whole & (fractional.mean() >= 0.7), is_even, is_years):
        odd |= kind & (kind.mean() < 0.5)
    odd &= (values != values[0]).any(axis=0)
    leading, trailing = np.logical_and.accumulate(odd), np.logical_and.accumulate(odd[::-1])[::-1]
    return np.flatnonzero(leading | trailing).tolist()


def warn_of_label_columns(values: np.ndarray, names: list[object]) -> None:
    """Warn of columns that look like labels in a frame that is read as a curve per row."""
    if odd := label_like_columns(values):
        warn_data(
            f"The frame's columns {listed([names[k] for k in odd])} look like years, classes or "
            "row numbers, and were taken as points. Set them aside with id_columns, or pass "
            'id_columns="none".'
        )


def _warn_if_rows_look_like_curves(sample: Sample, layout: TableLayout) -> None:
    down, along = smoothness(sample, layout.values)
    by_year = [sample.names[k].lower() in DATE_PARTS[0] for k in layout.times] == [True]
    by_date = any(map(sample.is_dates, layout.times)) and sample.fill_a_day(layout.values)
    by_day = by_date and not any(":" in text for text in sample.texts(layout.times[0])[:5])
    if (along > 0.5 and along > down + 0.3) or (by_year and len(layout.values) == 12) or by_day:
        warn_data(
            f"{sample.location}: each column was taken as a curve, but the rows look like curves "
            "too. Say which are: --layout transposed (columns) or --layout wide (rows)."
        )
