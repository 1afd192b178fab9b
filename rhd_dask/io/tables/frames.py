"""Parquet files, and the frames of pandas, polars, Arrow and Dask, as tables."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rhd_dask.dask_private import meta_of
from rhd_dask.errors import InputError
from rhd_dask.files.faults import reading
from rhd_dask.files.locations import filesystem
from rhd_dask.io.tables.table import Columns, ColumnTypes, Table
from rhd_dask.io.unpacking import InputFile

_BATCH_CELLS, _MIN_ROWS = 2**20, 256
_FRAME = "The frame"


def _table(
    location: str, names: list[str], n_index: int, parts: Callable[[], Iterator[list[pa.Array]]]
) -> Table:
    """The table whose first ``n_index`` columns are labels."""

    def batches(_: ColumnTypes | None) -> Iterator[Columns]:
        first = 1
        for columns in parts():
            if n := len(columns[0]):
                yield Columns(first + np.arange(n), columns)
                first += n

    if len(names) < 2:
        raise InputError(f"{location} holds no table: it needs two columns at least.")
    names = [name.strip() for name in names]
    return Table(location, names, len(names), batches, index=frozenset(range(n_index)))


def _batch_rows(width: int) -> int:
    return max(_BATCH_CELLS // width, _MIN_ROWS)


def _arrow_table(
    location: str, schema: pa.Schema, batches: Callable[[int], Iterator[pa.RecordBatch]]
) -> Table:
    """Arrow's batches, with the index that pandas keeps in the metadata in front."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    # A plain count of the rows is no label, and starts anew in each part of a data set.
    ranges = [
        i for i in index if isinstance(i, dict) and (i["name"] or i["start"] or i["step"] != 1)
    ]
    stored = [schema.names.index(name) for name in index if name in schema.names]
    order = stored + [k for k in range(len(schema.names)) if k not in stored]

    def parts() -> Iterator[list[pa.Array]]:
        done = 0
        for batch in batches(_batch_rows(len(order))):
            rows, columns = np.arange(done, done + len(batch)), batch.columns
            done += len(batch)
            counted = [pa.array(r["start"] + r["step"] * rows) for r in ranges]
            yield counted + [columns[k] for k in order]

    given = schema.names
    names = [str(r["name"] or "") for r in ranges] + [given[k] for k in order]
    return _table(location, names, len(ranges) + len(stored), parts)


def parquet_table(file: InputFile) -> Table:
    """Open a Parquet file."""
    import pyarrow.parquet as pq

    (system, path), location = filesystem(file.path), file.name

    def unreadable(_: str, error: Exception) -> InputError:
        return InputError(f"{location} cannot be read: {error}. Fetch it again.")

    def batches(size: int) -> Iterator[pa.RecordBatch]:
        with reading(file.path, damage, unreadable), system.open(path) as stream:
            yield from pq.ParquetFile(stream).iter_batches(size)

    damage = (pa.ArrowException, OSError)
    with reading(file.path, damage, unreadable), system.open(path) as stream:
        return _arrow_table(location, pq.read_schema(stream), batches)


def is_frame(data: Any) -> bool:
    """Whether something is a table in memory, or a lazy one."""
    library, kind = type(data).__module__.partition(".")[0], type(data).__name__
    return isinstance(data, pd.DataFrame | pa.Table | pa.RecordBatch) or (
        library in ("polars", "dask", "dask_expr") and kind in ("DataFrame", "LazyFrame")
    )


def is_dask_frame(frame: Any) -> bool:
    """Whether a frame is Dask's."""
    return hasattr(type(frame), "npartitions")


def as_arrow(frame: Any) -> pa.Table:
    """A frame of polars or Arrow as Arrow's table."""
    frame = frame.collect() if type(frame).__name__ == "LazyFrame" else frame
    return frame.to_arrow() if hasattr(frame, "to_arrow") else pa.table(frame)


def frame_table(frame: Any) -> Table:
    """Open a frame. Dask's is computed a partition at a time, on the client."""
    if not isinstance(frame, pd.DataFrame) and not is_dask_frame(frame):
        arrow = as_arrow(frame)
        return _arrow_table(_FRAME, arrow.schema, lambda size: iter(arrow.to_batches(size)))
    template = meta_of(frame) if is_dask_frame(frame) else frame
    if template.columns.nlevels > 1:
        raise InputError("The frame's columns have several levels. Keep one, or stack the others.")
    counts_rows = isinstance(template.index, pd.RangeIndex) and template.index.name is None
    levels = [] if counts_rows else [str(name or "") for name in template.index.names]
    levels = ["" if name in template.columns else name for name in levels]
    size = _batch_rows(template.shape[1] + 1)

    def parts() -> Iterator[list[pa.Array]]:
        partitions = (p.compute() for p in frame.partitions) if is_dask_frame(frame) else [frame]
        for partition in partitions:
            for first in range(0, len(partition), size):
                part = partition.iloc[first : first + size]
                index = [part.index.get_level_values(k) for k in range(len(levels))]
                yield [*map(_from_pandas, [*index, *(column for _, column in part.items())])]

    return _table(_FRAME, [*levels, *map(str, template.columns)], len(levels), parts)


def _from_pandas(column: pd.Series | pd.Index) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # of mixed types
        array = pa.array([None if pd.isna(value) is True else str(value) for value in column])
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
