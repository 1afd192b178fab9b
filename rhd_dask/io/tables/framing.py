"""Finding the table among rows of cells: below titles and comments, and above a footer."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from rhd_dask.curves.notes import listed, note
from rhd_dask.errors import InputError
from rhd_dask.io.tables.dates import is_clock, is_date
from rhd_dask.io.tables.headers import find_header, is_units_row, row_of_names
from rhd_dask.io.tables.numbers import as_number, is_missing, is_number, is_word
from rhd_dask.io.tables.table import Cells, Columns, ColumnTypes, Row, Table
from rhd_dask.options import InputOptions

_HEAD_ROWS, _HEAD_CELLS = 200, 2**13
_FOOTER_CELLS = 2**12  # a smaller block joins the one before it, so that a footer is in one piece


@dataclass(frozen=True)
class _ValueRows:
    """Where the rows of values lie."""

    location: str
    first_line: int
    columns: range  # spreadsheets leave empty ones at either end
    holds_numbers: list[bool]  # per column: whether it holds numbers or dates
    is_aligned: bool  # columns are separated by spaces, so a sentence splits into many cells
    has_year_range: bool  # NOAA PSL's format: the years on top, and the fill value below


class FastPath(NamedTuple):
    """What Arrow's CSV reader needs to parse a block that holds nothing but rows of values."""

    first_line: int
    width: int
    expected: ColumnTypes


def find_table(
    location: str,
    blocks: Callable[[FastPath | None], Iterator[Cells | Columns]],
    delimiter: str | None,
    options: InputOptions,
) -> Table:
    """Find the table among the rows of a file or sheet, and note the rows that are skipped."""
    head = _first_rows(block for block in blocks(None) if isinstance(block, Cells))
    width = _usual_width(head)
    if len(head) < 2 or width < 2:
        raise InputError(
            f"{location} holds no table: it needs two columns and two rows at least. If it has "
            "them, name its delimiter (--delimiter) or its rows (--rows)."
        )
    is_aligned = delimiter in (" ", "  ")
    n_titles = next(k for k in range(len(head)) if not _is_title(head, k, width))
    titles, rows = head[:n_titles], head[n_titles:]
    rows = [rows[0], *(row for row in rows[1:] if not _is_comment(row, width))]
    whole = [row.cells for row in rows if len(row.cells) >= width] or [rows[0].cells]
    filled = [k for k in range(width) if any(k < len(cells) and cells[k] for cells in whole)]
    columns = range(filled[0], filled[-1] + 1)

    regular = [_slice_row(row, columns) for row in rows if len(row.cells) >= columns.stop]
    last_titles = [_slice_row(row, range(columns.start, width + 1)) for row in titles[-2:]]
    above = row_of_names(last_titles, len(columns), options)
    header, names_line = find_header(location, above, rows[0], regular, is_aligned, options)
    body = [row for row in regular if row.line > names_line]
    holds_numbers = _which_hold_numbers(body, len(columns))
    skipped = [row for row in titles if row.line != names_line]
    last_skipped = max([names_line, *(row.line for row in skipped)])
    while header and len(body) > 1 and is_units_row(body[0], holds_numbers):
        skipped.append(body.pop(0))
        last_skipped = skipped[-1].line
    _note_skipped(skipped, "above")

    has_year_range = any(_is_year_range(head, k) for k in range(n_titles))
    extent = _ValueRows(
        location, last_skipped + 1, columns, holds_numbers, is_aligned, has_year_range
    )
    missing: list[float] = []

    def batches(expected: ColumnTypes | None) -> Iterator[Cells | Columns]:
        is_plain = expected is not None and len(columns) == width
        fast_path = FastPath(extent.first_line, width, expected) if expected and is_plain else None
        return _batches(blocks(fast_path), extent, missing)

    return Table(location, header, len(columns), batches, delimiter, missing=missing)


def _first_rows(blocks: Iterator[Cells]) -> list[Row]:
    """The first non-empty rows. Comments do not count towards the limit, unless very many."""
    rows: list[Row] = []
    n_plain = n_cells = 0
    for block in blocks:
        for k in np.flatnonzero(block.n_filled()):
            rows.append(block.row(k))
            if not _starts_with_hash(rows[-1]) or len(rows) > 50 * _HEAD_ROWS:
                n_plain, n_cells = n_plain + 1, n_cells + len(rows[-1].cells)
            if n_plain == _HEAD_ROWS or (n_cells > _HEAD_CELLS and n_plain > 8):
                return rows
    return rows


def _usual_width(rows: list[Row]) -> int:
    """The most common row width. Rows that end in a number weigh most, and comments least."""
    votes = Counter[int]()
    for row in rows:
        weight = 1 if _starts_with_hash(row) else 100
        votes[len(row.cells)] += weight * (2 if is_number(row.filled[-1]) else 1)
    return max(votes, key=lambda width: (votes[width], width), default=0)


def _slice_row(row: Row, columns: range) -> Row:
    return Row(row.line, row.cells[columns.start : columns.stop])


def _starts_with_hash(row: Row) -> bool:
    return row.filled[0].startswith("#") and not is_missing(row.filled[0])


def _is_comment(row: Row, width: int) -> bool:
    """Whether a row is a comment, and not one of values with an id such as #7."""
    rest = row.filled[1:20]
    has_values = len(row.cells) == width and 2 * sum(map(is_number, rest)) >= len(rest) > 0
    return _starts_with_hash(row) and (not has_values or row.filled[0].startswith("# "))


def _is_title(rows: list[Row], k: int, width: int) -> bool:
    """Whether the row at ``k``, with only titles above it, is one too."""
    if k == len(rows) - 1:
        return False
    row, below = rows[k], rows[k + 1]
    if _starts_with_hash(row):
        return _is_comment(row, width) or not _starts_with_hash(below)
    n_filled, n_numbers = len(row.filled), sum(map(is_number, row.filled[:50]))
    if n_filled == 1 or _is_year_range(rows, k):
        return not n_numbers or n_filled == 2
    if len(row.cells) == width:  # a spreadsheet pads a title to the table's width
        fullest = max(len(later.filled) for later in rows[k:])
        return n_filled == 2 and not n_numbers and fullest > 4 and not is_number(below.filled[-1])
    lacks_one_name = len(row.cells) == width - 1 and len(set(row.cells)) == width - 1 and width > 3
    return 2 * n_numbers <= min(n_filled, 50) and not lacks_one_name


def _is_year_range(rows: list[Row], k: int) -> bool:
    """Whether a row gives the first and the last year of the rows below it."""
    years, below = rows[k].filled, rows[k + 1].filled
    are_years = len(years) == 2 and all(re.fullmatch(r"\d{4}", year) for year in years)
    return are_years and len(below) > 3 and below[0] == years[0] <= years[1]


def _which_hold_numbers(body: list[Row], width: int) -> list[bool]:
    """For each column, whether most of a few rows have a number or a time there, or nothing."""
    rows = [row.cells for row in body[: max(min(_HEAD_CELLS // width, 20), 3)]]
    return [2 * sum(map(_is_prose, column)) <= len(rows) for column in zip(*rows, strict=True)]


def _is_prose(cell: str) -> bool:
    return is_word(cell) and not is_date(cell) and not is_clock(cell)


def _note_skipped(rows: list[Row], side: str) -> None:
    if rows := [row for row in rows if not row.filled[0].startswith("sep=")]:
        text = listed([" ".join(rows[0].filled)])
        count = "1 row" if len(rows) == 1 else f"{len(rows):,} rows"
        note(f"skipped {count} {side} the values, from row {rows[0].line}: {text}")


def _batches(
    blocks: Iterator[Cells | Columns], extent: _ValueRows, missing: list[float]
) -> Iterator[Cells | Columns]:
    """The rows of values. A missing value that the footer declares is added to ``missing``."""
    pending = None
    for block in blocks:
        if isinstance(block, Columns):
            if pending is not None and len((regular := _regular_rows(pending, extent)).lines):
                yield regular
            pending = None
            yield block
            continue
        block = block.take((block.lines >= extent.first_line) & (block.n_filled() > 0))
        if pending is not None and block.widths.sum() < _FOOTER_CELLS:
            block = pending.merged(block)
        elif pending is not None and len((regular := _regular_rows(pending, extent)).lines):
            yield regular
        pending = block
    if pending is not None:
        last = _regular_rows(_without_footer(pending, extent, missing), extent)
        if len(last.lines):
            yield last


def _regular_rows(block: Cells, extent: _ValueRows) -> Cells:
    """The rows, cut to the table's columns, without comments. A ragged one is an error."""
    columns = extent.columns
    fits = block.widths == columns.stop
    if columns.start or not fits.all():
        fits = (block.widths >= columns.stop) & (block.n_filled(columns) == block.n_filled())
    marked = pc.starts_with(block.texts(0), "#").to_numpy(zero_copy_only=False)
    repaired = []
    for k in np.flatnonzero(~fits | marked):
        row = block.row(k)
        if _is_comment(row, len(row.cells) if fits[k] else -1):
            fits[k] = False
        elif not fits[k]:
            repaired.append(_repair_row(row, extent))
    if not fits.all():
        block = block.take(fits).merged(Cells.of_rows(repaired))
    return replace(block, starts=block.starts + columns.start)


def _repair_row(row: Row, extent: _ValueRows) -> Row:
    """Split fixed-width numbers that run together, as in 0.3-999.9; or refuse a ragged row."""
    cells = re.sub(r"(\.\d+)-(?=\d)", r"\1 -", " ".join(row.cells)).split()
    if extent.is_aligned and len(cells) == extent.columns.stop:
        return Row(row.line, cells)
    raise InputError(
        f"{extent.location}, row {row.line}: {len(row.cells)} columns, where the others have "
        f"{extent.columns.stop}; the row begins with {row.filled[0][:40]!r}. Mend or remove it; "
        f"or, if the table ends there, pass --rows ,{row.line - 1}."
    )


def _without_footer(block: Cells, extent: _ValueRows, missing: list[float]) -> Cells:
    """Drop the notes at the end of the last block, and pad an incomplete last year."""
    end, footer = len(block.lines), list[Row]()
    while end > 1 and _is_footer(row := block.row(end - 1), extent):
        end, footer = end - 1, [row, *footer]
    if extent.has_year_range and footer and (value := as_number(footer[0].filled[0])) is not None:
        note(f"{footer.pop(0).filled[0]} means missing, as the footer declares")
        missing[:] = [value]
    _note_skipped(footer, "below")
    if end < 2 or block.widths[end - 1] >= extent.columns.stop:
        return block.head(end)
    before, last = block.row(end - 2), block.row(end - 1)
    years = before.filled[0], last.filled[0]
    if not all(re.fullmatch(r"\d{4}", y) for y in years) or int(years[1]) != int(years[0]) + 1:
        return block.head(end)
    cells = " ".join(last.cells).replace("-", " -").split() if extent.is_aligned else last.cells
    if len(cells) < extent.columns.stop:
        note(f"the last row, of {years[1]}, is short; the rest of it is missing")
    padded = Row(last.line, cells + [""] * (extent.columns.stop - len(cells)))
    return block.head(end - 1).merged(Cells.of_rows([padded]))


def _is_footer(row: Row, extent: _ValueRows) -> bool:
    """Whether a trailing row is a note. A doubtful row counts as values, so it may raise later."""
    filled, is_whole = row.filled, len(row.cells) >= extent.columns.stop
    if _starts_with_hash(row):
        return _is_comment(row, len(row.cells) if is_whole else -1)
    if len(filled) == 1 and is_number(filled[0]):
        return extent.has_year_range
    if extent.is_aligned:
        cells = row.cells
        if is_whole:
            cells = [c for c, numeric in zip(cells, extent.holds_numbers, strict=False) if numeric]
        return 2 * sum(_is_prose(c) and any(map(str.isalpha, c)) for c in cells) > len(cells)
    if not all(map(_is_prose, filled)):
        return False
    if not is_whole:
        return True
    # A spreadsheet pads a note to the table's width, which looks like a curve with no values.
    is_sentence = re.search(r":|^(source|note|\*)|(\S+ ){5}", filled[0], re.I)
    return len(filled) <= 2 and (extent.holds_numbers[0] or bool(is_sentence))
