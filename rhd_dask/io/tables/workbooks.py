"""A sheet of an Excel workbook as blocks of cells."""

import datetime
import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rhd_dask.curves.notes import listed, note
from rhd_dask.errors import InputError
from rhd_dask.files.faults import reading
from rhd_dask.files.locations import filesystem
from rhd_dask.io.tables.framing import FastPath, find_table
from rhd_dask.io.tables.table import Cells, Row, Table
from rhd_dask.options import InputOptions

_FIRST_ROWS, _BLOCK_CELLS = 250, 2**16


def sheet_table(location: str, options: InputOptions) -> Table:
    """Open the sheet that the options name, or the only one that holds anything."""
    with _workbook(location) as book:
        filled = [sheet.title for sheet in book.worksheets if any(_rows(sheet, 1, _FIRST_ROWS))]
    chosen = [name for name in filled if options.sheet in (None, name)]
    if len(chosen) != 1:
        problem = "has several sheets" if chosen else f"has no sheet {options.sheet or 'of values'}"
        raise InputError(f"{location} {problem}. Choose with --sheet from: {listed(filled, 30)}.")
    note(f"the sheet {chosen[0]}")

    def blocks(_: FastPath | None) -> Iterator[Cells]:
        with _workbook(location) as book:
            rows = _rows(book[chosen[0]], *options.row_range)
            block = [*itertools.islice(rows, _FIRST_ROWS)]
            width = max((len(row.cells) for row in block), default=1)
            while block:  # a sheet does not hold the empty cells at the end of a row
                yield Cells.of_rows([Row(k, c + [""] * (width - len(c))) for k, c in block])
                block = [*itertools.islice(rows, _BLOCK_CELLS // width + 1)]

    return find_table(location, blocks, None, options)


@contextmanager
def _workbook(location: str) -> Iterator[Any]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{location} is an Excel workbook. Install the extra 'excel', or save it as CSV."
        ) from None
    system, path = filesystem(location)
    # The zip, the XML and the library each have their own errors.
    with reading(location, (Exception,), _workbook_error), system.open(path, "rb") as stream:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that it does not read
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        yield book


def _workbook_error(location: str, error: Exception) -> InputError:
    return InputError(
        f"{location} is an Excel workbook that cannot be read: {error}. Save it again, or as CSV."
    )


def _rows(sheet: Any, first: int, last: int) -> Iterator[Row]:
    """The rows that are not empty, without the empty cells at their ends."""
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the rows short
    for line, values in itertools.islice(enumerate(sheet.values, 1), first - 1, last):
        cells = [*map(_cell_text, values)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells)


def _cell_text(value: object) -> str:
    if isinstance(value, float):  # with an exponent, 1.234 cannot be taken for a thousand
        text = repr(value)
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text.removesuffix(".0")
    if isinstance(value, datetime.datetime):  # Excel's fractions of a day are a little off
        rounded = value + datetime.timedelta(microseconds=500)
        return rounded.isoformat(" ", "milliseconds").removesuffix(".000").removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()
