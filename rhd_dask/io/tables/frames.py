"""The frames of pandas, polars, Arrow and Dask, as tables."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rhd_dask.dask_private import meta_of
from rhd_dask.errors import InputError
from rhd_dask.io.tables.table import Columns, ColumnTypes, Table, shared_columns

_BATCH_CELLS, _MIN_ROWS = 2**20, 256
_FRAME = "The frame"
_TEXT = (pa.string(), pa.large_string())


def typed_table(
    location: str,
    names: Sequence[str],
    n_index: int,
    batches: Callable[..., Iterator[Columns]],
    row_groups: tuple[int, ...] | None = None,
) -> Table:
    """The table whose first ``n_index`` columns are labels."""
    if len(names) < 2:
        raise InputError(f"{location} holds no table: it needs two columns at least.")
    header, index = shared_columns((*map(str.strip, names),), frozenset(range(n_index)))
    return Table(location, header, len(names), batches, index=index, row_groups=row_groups)


def _frame_table(
    names: Sequence[str], n_index: int, parts: Callable[[], Iterator[list[pa.Array]]]
) -> Table:
    def batches(_: ColumnTypes | None) -> Iterator[Columns]:
        first = 1
        for columns in parts():
            if n := len(columns[0]):
                yield Columns(first + np.arange(n), columns)
                first += n

    return typed_table(_FRAME, names, n_index, batches)


def batch_rows(width: int) -> int:
    """The rows in a batch of so many columns."""
    return max(_BATCH_CELLS // width, _MIN_ROWS)


class ArrowColumns(NamedTuple):
    """An Arrow schema as a table's columns, with the index that pandas keeps in it in front."""

    stored: tuple[str, ...]  # the names in the schema
    ranges: tuple[tuple[str, int, int], ...]  # the name, start and step of an index of no column
    order: tuple[int, ...]  # of the stored columns, which follow those
    n_index: int
    texts: frozenset[str]  # the stored columns of text

    @classmethod
    def of(cls, schema: pa.Schema, n_rows: int) -> "ArrowColumns":
        index, names = (schema.pandas_metadata or {}).get("index_columns", []), schema.names
        # A plain count of the rows is no label, and starts anew in each part of a data set. A range
        # of another length than the table's is left over from before a filter or a partitioning.
        ranges = tuple(
            (str(i["name"] or ""), i["start"], i["step"])
            for i in index
            if isinstance(i, dict) and (i["name"] or i["start"] or i["step"] != 1)
            if len(range(i["start"], i["stop"], i["step"])) == n_rows
        )
        first = [names.index(name) for name in index if name in names]
        order = (*first, *(k for k in range(len(names)) if k not in first))
        texts = frozenset(n for n, kind in zip(names, schema.types, strict=True) if kind in _TEXT)
        return cls(tuple(names), ranges, order, len(ranges) + len(first), texts)

    @property
    def names(self) -> list[str]:
        return [name for name, _, _ in self.ranges] + [self.stored[k] for k in self.order]

    def stored_names(self, columns: Sequence[int]) -> list[str] | None:
        """The names by which to read some columns; None if the names do not tell them apart."""
        if len({*self.stored}) < len(self.stored) or any("." in name for name in self.stored):
            return None  # Arrow takes a dot for the path of a nested field
        names, stored = self.names, range(len(self.ranges), len(self.ranges) + len(self.order))
        return [names[k] for k in sorted({*columns}) if k in stored] or None

    def arranged(
        self, batch: pa.RecordBatch, done: int, is_partial: bool = False
    ) -> list[pa.Array]:
        """The columns of a batch that follows ``done`` rows. Any that it lacks are all null."""
        n, columns = len(batch), [*map(_without_pandas_type, batch.columns, batch.schema)]
        if is_partial:
            found = dict(zip(batch.schema.names, columns, strict=True))
            columns = [found[name] if name in found else pa.nulls(n) for name in self.stored]
        counted = [pa.array(at + step * np.arange(done, done + n)) for _, at, step in self.ranges]
        return counted + [columns[k] for k in self.order]


def _without_pandas_type(column: pa.Array, field: pa.Field) -> pa.Array:
    """The starts of pandas' periods and intervals, which Arrow holds as counts and as pairs."""
    kind, said = field.type, field.metadata or {}
    if isinstance(kind, pa.ExtensionType):  # only if this process has pandas' types registered
        name, settings, stored = kind.extension_name, kind.__arrow_ext_serialize__(), column.storage
    else:
        name = said.get(b"ARROW:extension:name", b"").decode(errors="replace")
        settings, stored = said.get(b"ARROW:extension:metadata"), column
    if name == "pandas.interval" and pa.types.is_temporal(stored.type[0].type):
        return pc.struct_field(stored, "left")
    if name != "pandas.period":
        return column
    counts = stored.fill_null(pd.NaT.value).to_numpy()
    return _from_pandas(pd.PeriodIndex.from_ordinals(counts, freq=json.loads(settings)["freq"]))


def _arrow_table(arrow: pa.Table) -> Table:
    columns = ArrowColumns.of(arrow.schema, arrow.num_rows)

    def parts() -> Iterator[list[pa.Array]]:
        done = 0
        for batch in arrow.to_batches(batch_rows(arrow.num_columns)):
            yield columns.arranged(batch, done)
            done += len(batch)

    return _frame_table(columns.names, columns.n_index, parts)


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
        return _arrow_table(as_arrow(frame))
    template = meta_of(frame) if is_dask_frame(frame) else frame
    if template.columns.nlevels > 1:
        raise InputError("The frame's columns have several levels. Keep one, or stack the others.")
    counts_rows = isinstance(template.index, pd.RangeIndex) and template.index.name is None
    levels = [] if counts_rows else [str(name or "") for name in template.index.names]
    levels = ["" if name in template.columns else name for name in levels]
    size = batch_rows(template.shape[1] + 1)

    def parts() -> Iterator[list[pa.Array]]:
        partitions = (p.compute() for p in frame.partitions) if is_dask_frame(frame) else [frame]
        for partition in partitions:
            for first in range(0, len(partition), size):
                part = partition.iloc[first : first + size]
                index = [part.index.get_level_values(k) for k in range(len(levels))]
                yield [*map(_from_pandas, [*index, *(column for _, column in part.items())])]

    return _frame_table([*levels, *map(str, template.columns)], len(levels), parts)


def starts_of_spans(column: Any) -> Any:
    """Periods, and intervals of time, as their starts. Any other column or index as it is."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp()
    if isinstance(column.dtype, pd.IntervalDtype) and column.dtype.subtype.kind in "Mm":
        return pd.IntervalIndex(column).left.rename(column.name)
    return column


def _from_pandas(column: pd.Series | pd.Index) -> pa.Array:
    column = starts_of_spans(column)
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # of mixed types
        array = pa.array([None if pd.isna(value) is True else str(value) for value in column])
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
