"""Grouping table files that form one table, and reading a frame as a table or an array."""

import os
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote

import pandas as pd
import xarray as xr

from rhd_dask.curves.labels import is_name_of_ids
from rhd_dask.curves.notes import note, warn_data
from rhd_dask.errors import InputError
from rhd_dask.io.conversion import frame_dims
from rhd_dask.io.discovery import form_of
from rhd_dask.io.grids.overlaps import PRELIMINARY, file_labels
from rhd_dask.io.tables import parquet
from rhd_dask.io.tables.assembly import read_tables
from rhd_dask.io.tables.dates import UnreadableLabel, is_date, is_duration
from rhd_dask.io.tables.evidence import warn_of_label_columns
from rhd_dask.io.tables.frames import as_arrow, frame_table, is_dask_frame, starts_of_spans
from rhd_dask.io.tables.layout import find_layout
from rhd_dask.io.tables.names import is_axis_name, is_id_name, is_time_column_name
from rhd_dask.io.tables.numbers import is_number
from rhd_dask.io.tables.sample import Sample
from rhd_dask.io.tables.spool import StartWorkers
from rhd_dask.io.tables.table import Table
from rhd_dask.io.tables.text import text_table
from rhd_dask.io.tables.times import axis_of_header
from rhd_dask.io.tables.workbooks import sheet_table
from rhd_dask.io.unpacking import InputFile
from rhd_dask.options import InputOptions

_SAMPLE_ROWS = 200  # of a frame


def _open_tables(
    files: Sequence[InputFile], options: InputOptions, start_workers: StartWorkers | None
) -> Iterator[Table]:
    plain = [file for file in files if file.form == "parquet" and file.path == file.origin]
    footers = {}
    if len(plain) >= parquet.MANY_FILES:
        if start_workers:
            start_workers(len(plain), 0)
        footers = dict(zip(plain, parquet.read_footers(plain), strict=True))
    for file in files:
        if footer := footers.pop(file, None):
            yield parquet.parquet_table(file, footer)
        elif file.form == "workbook":
            yield sheet_table(file.path, options)
        elif file.form == "text" or form_of(file.path) == "text":  # Parquet may be only its name
            yield text_table(file._replace(form="text"), options)
        else:
            yield parquet.parquet_table(file)


def table_groups(
    files: Sequence[InputFile],
    options: InputOptions,
    usual: Sequence[str],
    start_workers: StartWorkers | None = None,
) -> list[list[Table]]:
    """Open the files, in groups that are each one table.

    The parts of a long table may be cut anywhere, and those of a partitioned one lack the columns
    that their paths give. Any other file stands alone, and is joined with the rest as grids are.
    """
    by_columns: dict[object, list[Table]] = {}
    for table in _open_tables(files, options, start_workers):
        by_columns.setdefault((*(table.header or ()), table.width), []).append(table)
    groups = []
    for tables in by_columns.values():
        added = _partition_keys([table.location for table in tables], tables[0].header)
        if len(tables) == 1 or not (added[0] or _may_be_long(tables[0], options, usual)):
            groups += [[table] for table in tables]
            continue
        if options.overlap == "stack":
            labels = file_labels([table.location for table in tables])
            added = [own | {"file": label} for own, label in zip(added, labels, strict=True)]
        for k, own in enumerate(added):  # in place, since there may be very many
            tables[k] = tables[k].with_keys(own) if own else tables[k]
        if options.overlap == "last":
            tables = tables[::-1]
        groups.append(sorted(tables, key=lambda t: PRELIMINARY in os.path.basename(t.location)))
    return groups


def _may_be_long(table: Table, options: InputOptions, usual: Sequence[str]) -> bool:
    try:
        return find_layout(Sample.of([table]), options, usual).form == "long"
    except InputError:  # a part may have too few rows to tell
        return True


def _partition_keys(locations: Sequence[str], header: list[str] | None) -> list[dict[str, str]]:
    """For each file, the folders named KEY=VALUE in its path that give a column it lacks."""
    found = [
        dict(unquote(folder).split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
        for path in file_labels(locations)
    ]
    shared = [key for key in found[0] if all(key in own for own in found)]
    return [{key: own[key] for key in shared if header and key not in header} for own in found]


def read_frame(
    frame: Any, options: InputOptions, usual: Sequence[str], sample: xr.Dataset | None
) -> Any:
    """Read a frame as the dataset that the same table in a file would give.

    A frame that holds only values, and comes with no option for tables, is returned as an array
    with a curve per row. Its columns stay texts if those of the ``sample`` are.
    """
    lazy = is_dask_frame(frame)
    frame = frame if lazy or isinstance(frame, pd.DataFrame) else as_arrow(frame)
    if lazy:
        head = frame.partitions[0].compute().head(_SAMPLE_ROWS)
    elif hasattr(frame, "schema"):
        head = frame[:_SAMPLE_ROWS].to_pandas()
    else:
        head = frame.iloc[:_SAMPLE_ROWS]
    has_index = hasattr(frame, "schema") and head.shape[1] < frame.num_columns
    if (
        _asks_for_table(options, head)
        or has_index
        or _is_long(head)
        or not _holds_only_values(head)
    ):
        return read_tables([frame_table(frame)], options, usual).dataset
    note("a frame of values alone")
    warn_of_label_columns(head.to_numpy(float, na_value=float("nan")), [*head.columns])
    if not (lazy or isinstance(frame, pd.DataFrame)):
        return frame.to_pandas().to_numpy(float)
    index, columns = starts_of_spans(frame.index.compute() if lazy else frame.index), head.columns
    if is_name_of_ids(str(index.name)) and not index.is_unique:
        warn_data(
            f"The {index.name} {index[index.duplicated()][0]!r} is repeated, and each row was "
            f"taken for a curve. To count exact copies once, pass id_columns={index.name!r}."
        )
    dims = frame_dims(index, columns)
    if sample is None or dims[1] not in sample.coords or sample[dims[1]].dtype.kind not in "OUT":
        is_known = sample is not None and dims[1] in sample.coords
        columns = _as_times(columns, options, is_known) if dims[0] != "time" else columns
    if not lazy:
        return frame.set_axis(index).set_axis(columns, axis=1)
    coords = {dims[1]: columns} | ({dims[0]: index} if index.is_unique else {})
    return xr.DataArray(frame.astype(float).to_dask_array(lengths=True), coords, dims)


def _as_times(columns: pd.Index, options: InputOptions, are_times: bool) -> pd.Index:
    """Names that are all numbers, dates or durations, as the header of a file would give them.

    ``are_times`` says that they are so by any spelling, such as t1 or 06:00.
    """
    names = [name for name in columns if isinstance(name, str)]
    kinds = [bool] if are_times else [is_number, is_date, is_duration]
    if len(names) < len(columns) or not any(all(map(is_so, names)) for is_so in kinds):
        return starts_of_spans(columns)
    try:
        axis = axis_of_header(names, options.decimal or ".", options.date_order)
    except (UnreadableLabel, InputError):  # such as dates of an unclear order
        return columns
    is_distinct = len(axis.values) == len(names)
    return pd.Index(axis.values[axis.places], name=columns.name) if is_distinct else columns


def _is_long(head: pd.DataFrame) -> bool:
    """Whether the index holds both the ids and the times of the values."""
    return head.index.nlevels > 1 and (head.shape[1] == 1 or "time" in head.index.names)


def _asks_for_table(options: InputOptions, head: pd.DataFrame) -> bool:
    columns = options.id_columns, options.time_columns, options.value_columns
    named = (*(options.var or ()), *options.labels)
    names_column = any(name in map(str, head.columns) for name in named)
    return options.layout != "auto" or any(columns) or names_column


def _holds_only_values(head: pd.DataFrame) -> bool:
    """Whether every column holds numbers, and none is ids or times by both name and content."""
    if any(kind.kind not in "fiub" for kind in head.dtypes):
        return False
    for k, name in enumerate(head.columns):
        if isinstance(name, str) and name and (is_id_name(name) or is_axis_name(name)):
            column = head.iloc[:, k].astype(float)
            is_ordered = len(column) > 4 and (
                column.is_monotonic_increasing or column.is_monotonic_decreasing
            )
            is_whole = (column % 1 == 0).all()
            repeats = len(column) > 4 and 2 * column.nunique() <= len(column)
            if is_ordered or (
                (is_whole or repeats) and (is_id_name(name) or is_time_column_name(name))
            ):
                return False
    return True
