"""Buffering all the rows of some tables, since an array's shape is known only once all are seen.

The client reads text, frames and small files. Tasks read large long Parquet, and send back only its
distinct labels. Large buffers go to scratch files, or stay with workers on other machines.
"""

import contextvars
import itertools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rhd_dask.engine.chunking import runs_up_to
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.scratch import Scratch, workers_share_scratch
from rhd_dask.engine.tasks import Items, Lazy, compute, persist, task
from rhd_dask.errors import AccessFault, InputError
from rhd_dask.files.locations import is_remote
from rhd_dask.io.tables import parquet
from rhd_dask.io.tables.labels import LabelEncoder
from rhd_dask.io.tables.layout import TableLayout
from rhd_dask.io.tables.numbers import NumberFormat
from rhd_dask.io.tables.segments import (
    CodeSet,
    Numbering,
    Rows,
    Saved,
    Segment,
    SpooledBatch,
    TableBatch,
    cell_error,
    column_types,
    read_segments,
)
from rhd_dask.io.tables.table import Batch, Table
from rhd_dask.log import advance
from rhd_dask.process import return_free_memory

HELD_BYTES = 2**27  # the client's buffered values beyond this size go to files
IN_MEMORY_BYTES = 2**28  # more values than these are read by tasks, and make a lazy array
_BATCHES_AHEAD = 6
_TASKS_PER_THREAD = 16  # run at once; the client holds their labels until it has merged them

StartWorkers = Callable[[int, int], None]
"""Told the number of files, and the bytes of values if known, before tasks read them."""


def is_large(n_values: int) -> bool:
    """Whether so many values are too many for the client to hold."""
    return 8 * n_values > IN_MEMORY_BYTES


class Spool:
    """The buffered rows of tables of one layout. The constructor reads them all."""

    def __init__(
        self,
        tables: Sequence[Table],
        layout: TableLayout,
        form: NumberFormat,
        start_workers: StartWorkers | None = None,
    ) -> None:
        self.tables, self.layout, self.n_rows = tables, layout, 0
        self.ids = LabelEncoder(layout.ids)
        self.stamps = LabelEncoder(layout.times, carry_down=True)
        self.rows: list[Rows | Saved | Lazy[Rows]] = []  # of each segment
        self.spans: list[range] = []  # the addresses in each segment
        self.stamps_by_table: list[dict[int, CodeSet]] = []  # in each segment's own numbers
        self.by_tasks = _is_for_tasks(tables, layout, start_workers)
        lines = []
        for segment, rows in self._read_by_tasks(form) if self.by_tasks else self._read(form):
            first = self.n_rows + 1
            self.ids.add(segment.ids, first)
            self.stamps.add(segment.stamps, first)
            self.rows.append(rows)
            self.spans.append(range(first, first + segment.n_rows))
            self.stamps_by_table.append(segment.stamps_by_table)
            lines.append(segment.lines + np.array([first, 0, 0]))
            self.n_rows += segment.n_rows
        self.ids.merge()
        self.stamps.merge()
        self._lines = np.concatenate(lines)
        firsts = np.searchsorted(self._lines[:, 1], np.arange(len(tables) + 1))
        self.table_starts = np.append(self._lines[:, 0], self.n_rows + 1)[firsts]  # and the end

    @cached_property
    def scratch(self) -> Scratch:
        """The folder of the segments' files, which goes when the spool does."""
        return Scratch()

    def _read(self, form: NumberFormat) -> Iterator[tuple[Segment, Rows | Saved]]:
        known, n_bytes = column_types(self.layout, form), 0
        batches = (
            TableBatch(number, table.location, batch)
            for number, table in enumerate(self.tables)
            for batch in table.batches(known)
        )
        segments = read_segments(_read_ahead(batches), self.layout, form, HELD_BYTES // 8)
        for k, (segment, rows) in enumerate(segments):
            n_bytes += rows.values.nbytes
            if n_bytes <= HELD_BYTES:
                yield segment, rows
            else:
                yield segment, Saved.of(rows, os.path.join(self.scratch.path, str(k)))

    def _read_by_tasks(
        self, form: NumberFormat
    ) -> Iterator[tuple[Segment, Rows | Saved | Lazy[Rows]]]:
        resources, in_files = Resources.available(), workers_share_scratch()
        most_rows = max(resources.stripe_bytes // (8 * len(self.layout.values)), 1)
        shares = _shares(self.tables, most_rows)
        step = _TASKS_PER_THREAD * resources.threads
        for first in range(0, len(shares), step):
            scans = []
            for k, share in enumerate(shares[first : first + step], first):
                path = os.path.join(self.scratch.path, str(k)) if in_files else None
                scans.append(task(_scan, share, self.layout, form, resources.stripe_bytes, path))
            advance((first + len(scans)) / len(shares))
            scans = scans if in_files else persist(scans)
            for scan, found in zip(scans, compute([task(_report, s) for s in scans]), strict=True):
                if isinstance(found, InputError):
                    raise found
                for k, (segment, saved) in enumerate(found):
                    yield segment, saved or task(_rows_of, scan, k)
            return_free_memory()

    def numbering(self, k: int, places: np.ndarray | None = None) -> Numbering:
        """That of segment ``k``. ``places``, if given, are the numbers to give the stamps."""
        stamps, starts = self.stamps.codes[k], self.table_starts
        missing = [
            (range(starts[table], starts[table + 1]), self.tables[table].missing)
            for table in self.stamps_by_table[k]
            if self.tables[table].missing
        ]
        codes = self.ids.codes[k], stamps if places is None else places[stamps]
        return Numbering(self.spans[k].start, codes, missing)

    def replay(self) -> Iterator[SpooledBatch]:
        """Iterate over the segments' rows on the client. A long table's may be sorted by curve."""
        for k, rows in enumerate(self.rows):
            held = compute([rows])[0] if isinstance(rows, Lazy) else rows
            yield self.numbering(k).read(held, range(len(self.ids)))

    def first_address(self, labels: LabelEncoder, code: int) -> int:
        """The address of the first row that has a label of ``ids`` or of ``stamps``."""
        return int(labels.first_addresses[code])

    def _place_of(self, address: int) -> tuple[Table, int]:
        first, table, line = self._lines[np.searchsorted(self._lines[:, 0], address, "right") - 1]
        return self.tables[table], int(line + address - first)

    def table_at(self, address: int) -> Table:
        """The table that holds a row."""
        return self._place_of(address)[0]

    def row_name(self, address: int, seen_from: int) -> str:
        """A row in words, with its table if that is another than the one of ``seen_from``."""
        table, line = self._place_of(address)
        return f"row {line}" + (
            "" if table is self.table_at(seen_from) else f" of {table.location}"
        )

    def error(self, address: int, columns: Sequence[int], problem: str) -> InputError:
        """The error for some cells of a row."""
        table, line = self._place_of(address)
        return cell_error(table.location, line, [self.layout.names[k] for k in columns], problem)


def _read_ahead(batches: Iterator[TableBatch]) -> Iterator[TableBatch]:
    """Yield the batches, while a thread prefetches the next few."""
    context = contextvars.copy_context()  # for the notes

    def read_one() -> TableBatch | None:
        return context.run(lambda: next(batches, None))

    with ThreadPoolExecutor(1) as thread:
        asked = (thread.submit(read_one) for _ in itertools.count())
        coming = deque(itertools.islice(asked, _BATCHES_AHEAD))
        while (batch := coming.popleft().result()) is not None:
            coming.append(next(asked))
            yield batch


def _is_for_tasks(
    tables: Sequence[Table], layout: TableLayout, start_workers: StartWorkers | None
) -> bool:
    """Whether tasks are to read the tables. If these are large, the workers are started."""
    if layout.form != "long" or any(table.row_groups is None for table in tables):
        return False
    n_values = len(layout.values) * sum(sum(table.row_groups or ()) for table in tables)
    if is_large(n_values):
        if start_workers:
            start_workers(len(tables), 8 * n_values)
        return True
    # Small files on the client's own disk need not be visible from other machines.
    are_visible = workers_share_scratch() or all(is_remote(table.location) for table in tables)
    return len(tables) >= parquet.MANY_FILES and are_visible


class _RowGroups(NamedTuple):
    """Consecutive row groups of one table."""

    table: int
    location: str
    batches: Callable[..., Iterator[Batch]]
    groups: range


def _shares(tables: Sequence[Table], most_rows: int) -> list[Items[_RowGroups]]:
    """What each task reads: consecutive row groups, of up to ``most_rows`` rows in all."""
    groups = [(k, g) for k, table in enumerate(tables) for g in range(len(table.row_groups or ()))]
    sizes = [size for table in tables for size in table.row_groups or ()]
    shares = []
    for run in runs_up_to(sizes, most_rows, parquet.FILES_PER_TASK):
        share = []
        for k, own in itertools.groupby(groups[run], lambda group: group[0]):
            numbers = [number for _, number in own]
            span = range(numbers[0], numbers[-1] + 1)
            share.append(_RowGroups(k, tables[k].location, tables[k].batches, span))
        shares.append(Items(share))
    return shares


_Scan = list[tuple[Segment, Rows | Saved]] | InputError


def _scan(
    share: Items[_RowGroups],
    layout: TableLayout,
    form: NumberFormat,
    value_bytes: int,
    path: str | None,
) -> _Scan:
    """Read some row groups into segments, and save their rows if there is a ``path``.

    A fault in the data is returned, so that the client reports the first one in the tables.
    """
    known = column_types(layout, form)
    batches = (
        TableBatch(own.table, own.location, batch)
        for own in share
        for batch in own.batches(known, own.groups)
    )
    try:
        return [
            (segment, Saved.of(rows, f"{path}-{k}") if path else rows)
            for k, (segment, rows) in enumerate(read_segments(batches, layout, form, value_bytes))
        ]
    except AccessFault:
        raise
    except InputError as error:
        return error
    finally:
        pa.default_memory_pool().release_unused()  # the later stages make no use of that pool


def _report(scan: _Scan) -> list[tuple[Segment, Saved | None]] | InputError:
    """A scan without the rows that it holds in memory."""
    if isinstance(scan, InputError):
        return scan
    return [(segment, rows if isinstance(rows, Saved) else None) for segment, rows in scan]


def _rows_of(scan: list[tuple[Segment, Rows]], k: int) -> Rows:
    return scan[k][1]
