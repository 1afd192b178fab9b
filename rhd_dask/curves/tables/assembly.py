"""A table's rows, put together as an array of curves. The values pass through scratch files, so
memory holds only the labels."""

import math
import os
import re
import tempfile
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
import xarray as xr

from rhd_dask.curves.grids.stored import NpyArray
from rhd_dask.curves.tables import parsing
from rhd_dask.curves.tables.layout import TableLayout, find_layout
from rhd_dask.curves.tables.rows import TableRows, parquet_rows, text_rows
from rhd_dask.errors import InputError
from rhd_dask.graphs.scratch import Scratch
from rhd_dask.options import InputOptions

IN_MEMORY_BYTES = 2**28
Labels = dict[tuple[str, ...], int]
"""Labels in the order of their codes, each with the row where it first stands."""


def read_table(location: str, form: str, options: InputOptions, usual: Sequence[str]) -> xr.Dataset:
    """Read a text or Parquet table as a dataset of curves."""
    rows = parquet_rows(location) if form == "parquet" else text_rows(location, options)
    layout = find_layout(rows, options, usual, location)
    sample = [row[k] for row in rows.sample[layout.n_header_rows :] for k in layout.values]
    decimal = options.decimal or (
        "." if form == "parquet" else parsing.decimal_mark(sample, rows.delimiter, location)
    )
    with tempfile.TemporaryFile() as spool:
        ids, stamps, n_rows = _spool(rows, layout, decimal, spool, location)
        if layout.form == "wide":
            stamps = {(layout.names[k],): 1 for k in layout.values}
        elif layout.form == "transposed":
            ids = {(layout.names[k],): 1 for k in layout.values}
        if options.id_columns is None:
            _check_ids(ids, layout, location)
        time, place = _time_axis(stamps, layout, decimal, options.date_order, location)
        n_curves = n_rows if layout.form == "wide" else len(ids)
        n_points = int(place.max()) + 1
        if layout.form == "long" and n_curves * n_points > 20 * n_rows:
            raise InputError(
                f"{location}: {n_rows:,} rows for {n_curves:,} curves at {n_points:,} times, so "
                "the curves share no grid. Check the id and time columns, or round the times."
            )
        values = _fill(spool, layout, (n_curves, n_points), place, location)

    curve, coords = _curve_labels(ids, layout)
    point = (
        _plain_name(layout.names[layout.times[0]])
        if len(layout.times) == 1 and layout.has_header
        else ""
    )
    point = point if point and point not in coords and point != curve else "time"
    if time is not None:
        coords[point] = (point, time, {"axis": "T"})
    if layout.form == "long":
        asked = options.var or [_plain_name(layout.names[k]) or "value" for k in layout.values]
        arrays = {name: ((curve, point), values[k]) for k, name in enumerate(asked)}
    else:
        arrays = {
            "value": ((point, curve) if layout.form == "transposed" else (curve, point), values[0])
        }
    dataset = xr.Dataset(arrays, coords)
    return dataset.squeeze(curve) if layout.form == "long" and not layout.ids else dataset


def _spool(
    rows: TableRows, layout: TableLayout, decimal: str, spool: IO[bytes], location: str
) -> tuple[Labels, Labels, int]:
    """Write each batch as its line numbers, codes of ids and times, and values."""
    labels: tuple[Labels, Labels] = ({}, {})
    codes: tuple[dict[tuple[str, ...], int], ...] = ({}, {})
    n_rows = 0
    for lines, columns in rows.batches(layout.n_header_rows):
        keys = [lines]
        for where, first_lines, known in zip(
            (layout.ids, layout.times), labels, codes, strict=True
        ):
            texts = [_texts(columns[k]) for k in where]
            found = list(zip(*texts, strict=True)) if where else [()] * len(lines)
            for label, line in zip(found, lines.tolist(), strict=True):
                if label not in known:
                    if where and not any(label):
                        problem = "the cell is empty. Fill it in, or remove the row."
                        raise _at(location, line, layout, where, problem)
                    known[label], first_lines[label] = len(known), line
                elif where and layout.form == "wide":
                    problem = (
                        f"the id {', '.join(label)!r} repeats that of row {first_lines[label]}."
                    )
                    raise _at(location, line, layout, where, problem + " Give each curve one row.")
            keys.append(np.array([known[label] for label in found]))
        values = np.empty((len(lines), len(layout.values)))
        for place, k in enumerate(layout.values):
            values[:, place], bad = parsing.numbers(columns[k], decimal)
            if bad is not None:
                problem = f"{columns[k][bad]!r} is no number (the decimal mark is {decimal!r})."
                raise _at(location, lines[bad], layout, [k], problem + " Mend it, or empty it.")
        np.save(spool, np.array(keys))
        np.save(spool, values)
        n_rows += len(lines)
    return *labels, n_rows


def _at(
    location: str, line: int, layout: TableLayout, columns: list[int], problem: str
) -> InputError:
    names = " and ".join(repr(layout.names[k]) for k in columns)
    return InputError(f"{location}, row {line}, column {names}: {problem}")


def _check_ids(ids: Labels, layout: TableLayout, location: str) -> None:
    """Catch a spreadsheet's row of totals, and one id typed in two ways."""
    spellings: dict[tuple[str, ...], tuple[str, ...]] = {}
    for label, line in ids.items() if layout.ids else ():
        plain = tuple(unicodedata.normalize("NFKC", part).casefold().rstrip(".") for part in label)
        if layout.form == "wide" and plain[0] in (
            "total",
            "totals",
            "grand total",
            "sum",
            "average",
        ):
            problem = f"{label[0]!r} looks like no curve. Remove the row, or name --id-columns."
            raise _at(location, line, layout, layout.ids, problem)
        if layout.form == "long" and spellings.setdefault(plain, label) != label:
            problem = (
                f"{', '.join(label)!r} is nearly the id {', '.join(spellings[plain])!r}. Spell "
                "them alike or, if they are two curves, name --id-columns."
            )
            raise _at(location, line, layout, layout.ids, problem)


def _texts(column: Sequence[str] | np.ndarray) -> Sequence[str]:
    return [*map(str, column.tolist())] if isinstance(column, np.ndarray) else column


def _replay(spool: IO[bytes]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    end = spool.seek(0, os.SEEK_END)
    spool.seek(0)
    while spool.tell() < end:
        yield np.load(spool), np.load(spool)


def _time_axis(
    stamps: Labels, layout: TableLayout, decimal: str, date_order: str | None, location: str
) -> tuple[np.ndarray | None, np.ndarray]:
    """The sorted times, and the place of each label among them."""
    wide = layout.form == "wide"
    if wide and not layout.has_header:
        return None, np.arange(len(stamps))
    labels = [
        "-".join([str(parsing.month_number(part) or part) for part in stamp])
        if len(stamp) > 1
        else stamp[0]
        for stamp in stamps
    ]
    name = "" if wide else layout.names[layout.times[0]]
    by_name = wide and all(map(parsing.month_number, labels))  # a year may begin in any month
    found = labels[0] if by_name else parsing.times(labels, name, decimal, date_order)
    if isinstance(found, str):
        if wide and not parsing.looks_like_date(found):  # plain names, in the order given
            return np.array(labels, object), np.arange(len(labels))
        k = labels.index(found) if found in labels else 0
        problem = f"{found!r} is no number or date like the other times. Mend it."
        where = layout.times or [layout.values[k]]
        raise _at(location, list(stamps.values())[k], layout, where, problem)
    time, place = np.unique(found, return_inverse=True)
    if wide and len(time) < len(labels):
        twice = [labels[k] for k in np.flatnonzero(place == np.bincount(place).argmax())]
        raise InputError(
            f"{location}: the columns {' and '.join(twice)} are the same time. Remove one."
        )
    return time, place


def _fill(
    spool: IO[bytes], layout: TableLayout, shape: tuple[int, int], place: np.ndarray, location: str
) -> Any:
    """(variables, curves, points), with the last two swapped for a transposed table."""
    long = layout.form == "long"
    full = (
        len(layout.values) if long else 1,
        *(shape[::-1] if layout.form == "transposed" else shape),
    )
    scratch = Scratch() if 8 * math.prod(full) > IN_MEMORY_BYTES else None

    def new(name: str, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        if scratch is None:
            return np.zeros(shape, dtype)
        return np.lib.format.open_memmap(os.path.join(scratch.path, name), "w+", dtype, shape)

    out, start = new("values.npy", full, float), 0
    if layout.form != "wide":
        out[:] = np.nan
        taken = new("rows.npy", (shape[0] if long else 1, shape[1]), np.uint32)
    for (lines, curve, stamp), values in _replay(spool):
        if layout.form == "wide":
            out[0, start : start + len(values)] = values[:, np.argsort(place)]
            start += len(values)
            continue
        where = curve, place[stamp]
        before = taken[where]
        taken[where] = lines
        for k in np.flatnonzero((before > 0) | (taken[where] != lines))[:1]:
            one, other = sorted([lines[k], before[k] or taken[where][k]])
            problem = f"these repeat row {one}. Remove one of the two."
            raise _at(location, other, layout, layout.ids + layout.times, problem)
        if long:
            out[:, curve, place[stamp]] = values.T
        else:
            out[0, place[stamp]] = values
    if scratch is None:
        return out
    stored = NpyArray.open(os.path.join(scratch.path, "values.npy"))
    return replace(stored, scratch=scratch).to_dask((1, 1, full[2]))


def _curve_labels(ids: Labels, layout: TableLayout) -> tuple[str, dict[str, Any]]:
    """The dimension of the curves, and their ids as they were typed."""
    names = [_plain_name(layout.names[k]) if layout.has_header else "" for k in layout.ids]
    if layout.form == "transposed":
        names = ["curve"] if layout.has_header else []
    names = [
        name or ("curve" if len(names) == 1 else f"id_{k + 1}") for k, name in enumerate(names)
    ]
    curve = names[0] if len(names) == 1 else ("row" if "curve" in names else "curve")
    columns = zip(*ids, strict=True) if names else []
    return curve, {
        name: (curve, np.array(c, object)) for name, c in zip(names, columns, strict=True)
    }


def _plain_name(name: str) -> str:
    """A column's name as one that Zarr and NetCDF take for a variable."""
    if name.startswith(("__", "Unnamed: ", "#")):
        return ""
    return re.sub(r"[^\w .+()-]", "_", name).strip("_ .+()-")
