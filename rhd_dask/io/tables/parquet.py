"""Parquet files as tables. The footers of many files are read by the workers."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from rhd_dask.engine.chunking import runs_up_to
from rhd_dask.engine.tasks import Items, compute, task
from rhd_dask.errors import AccessFault, InputError
from rhd_dask.files.faults import input_changed_error, reading
from rhd_dask.files.locations import filesystem, is_remote
from rhd_dask.io.tables.frames import ArrowColumns, batch_rows, typed_table
from rhd_dask.io.tables.table import Columns, ColumnTypes, Table
from rhd_dask.io.unpacking import InputFile

MANY_FILES = 100
"""From so many files on, tasks read their footers."""

FILES_PER_TASK = 1000
_DAMAGE = (pa.ArrowException, OSError)


class Footer(NamedTuple):
    """What a file's footer says, without its statistics."""

    columns: ArrowColumns
    row_groups: tuple[int, ...]  # the rows in each
    n_bytes: int  # its own size, by which most changes to the file show


def read_footers(files: Sequence[InputFile]) -> list[Footer | None]:
    """The footers, read by tasks. None where that fails: the client then tries, and reports."""
    step = min(max(len(files) // 16, 16), FILES_PER_TASK)
    paths = [Items(file.path for file in files[k : k + step]) for k in range(0, len(files), step)]
    return [*itertools.chain(*compute([task(_read_footers, own) for own in paths]))]


def _read_footers(paths: Items[str]) -> list[Footer | None]:
    footers: list[Footer | None] = []
    distinct: dict[ArrowColumns, ArrowColumns] = {}  # equal ones are sent and held once
    for path in paths:
        try:
            footer = _read_footer(path, path)
            columns = distinct.setdefault(footer.columns, footer.columns)
            footers.append(footer._replace(columns=columns))
        except (InputError, AccessFault):
            footers.append(None)
    return footers


@contextmanager
def _opened(path: str, name: str) -> Iterator[IO[bytes]]:
    def unreadable(_: str, error: Exception) -> InputError:
        return InputError(f"{name} cannot be read: {error}. Fetch it again.")

    system, own = filesystem(path)
    with reading(path, _DAMAGE, unreadable), system.open(own) as stream:
        yield stream


def _read_footer(path: str, name: str) -> Footer:
    import pyarrow.parquet as pq

    with _opened(path, name) as stream:
        file = pq.ParquetFile(stream)
        columns = ArrowColumns.of(file.schema_arrow, file.metadata.num_rows)
        return Footer(columns, _row_groups(file.metadata), file.metadata.serialized_size)


def _row_groups(metadata: Any) -> tuple[int, ...]:
    return tuple(metadata.row_group(k).num_rows for k in range(metadata.num_row_groups))


def parquet_table(file: InputFile, footer: Footer | None = None) -> Table:
    """Open a Parquet file, whose footer may be known already."""
    footer = footer or _read_footer(file.path, file.name)
    read = partial(_batches, file.path, file.name, footer)
    row_groups = footer.row_groups if file.path == file.origin else None  # else on the client only
    return typed_table(file.name, footer.columns.names, footer.columns.n_index, read, row_groups)


def _batches(
    path: str, name: str, footer: Footer, known: ColumnTypes | None, groups: range | None = None
) -> Iterator[Columns]:
    """The rows of some row groups, or of all. Only the columns that ``known`` names are read."""
    import pyarrow.parquet as pq

    columns = footer.columns
    groups = range(len(footer.row_groups)) if groups is None else groups
    wanted = None if known is None else columns.stored_names([*known.numeric, *known.labels])
    # Labels of text are stored as a dictionary, and are numbered fastest if they stay one.
    coded = [name for name in wanted or () if name in columns.texts]
    done, size = sum(footer.row_groups[: groups.start]), batch_rows(len(wanted or columns.names))
    with _opened(path, name) as stream:
        file = pq.ParquetFile(stream, read_dictionary=coded or None, pre_buffer=is_remote(path))
        if (_row_groups(file.metadata), file.metadata.serialized_size) != footer[1:]:
            raise input_changed_error(name, "its footer has changed")
        # Arrow fetches all the row groups that it is asked for before it gives a batch.
        for run in _runs(footer.row_groups, groups, size):
            for batch in file.iter_batches(size, run, wanted, use_threads=False):
                if n := len(batch):
                    arrays = columns.arranged(batch, done, is_partial=wanted is not None)
                    yield Columns(np.arange(done + 1, done + n + 1), arrays)
                    done += n


def _runs(sizes: Sequence[int], groups: range, most_rows: int) -> list[list[int]]:
    if len(groups) == 1:
        return [[*groups]]
    return [[*groups[run]] for run in runs_up_to(sizes[groups.start : groups.stop], most_rows)]
