"""Whether a table's first row names its columns, and which name belongs to which."""

import numpy as np

from rhd_dask.curves.notes import listed
from rhd_dask.errors import InputError
from rhd_dask.io.tables.dates import is_clock, is_date
from rhd_dask.io.tables.names import is_id_name, is_time_column_name, is_unnamed
from rhd_dask.io.tables.numbers import as_number, is_number, is_word
from rhd_dask.io.tables.sample import Sample
from rhd_dask.io.tables.table import Cells, Row
from rhd_dask.options import InputOptions


def find_header(
    location: str,
    above: Row | None,
    first: Row,
    regular: list[Row],
    is_aligned: bool,
    options: InputOptions,
) -> tuple[list[str] | None, int]:
    """The column names and their line. Without a header: None, and the last line before values.

    ``first`` is the first row below the titles, and ``above`` is the last title. ``regular`` are
    the first rows that are as wide as the table.
    """
    if not regular:
        return None, 0
    width = len(regular[0].cells)
    if first.line < regular[0].line:
        if len(first.cells) != width - 1:
            return None, 0  # a ragged row, which is refused when it is read
        if options.header == "no":
            return None, first.line if any(map(is_word, first.cells[1:])) else 0
        return _header_with_row_names(
            location, first, _sample(location, regular), options
        ), first.line
    if options.header == "no":
        return None, 0
    commented = _commented_names(above, width)
    begins_with_values = not _is_clearly_header(location, regular) if commented or above else False
    if commented and begins_with_values:
        return commented, above.line if above else 0
    if options.header == "yes" or _is_header(location, regular):
        return regular[0].cells, regular[0].line
    if above and not is_aligned and len(above.filled) > 2 and not above.filled[0].startswith("#"):
        raise _unmatched_names_error(location, above, width)
    return None, 0


def row_of_names(titles: list[Row], width: int, options: InputOptions) -> Row | None:
    """The last title; or the one before it, where both are comments and the last gives units."""
    found = [_commented_names(row, width) for row in titles[-2:]]
    if len(found) == 2 and found[0] and found[1]:
        names, units = {*found[0]}, {*found[1]}
        asked = {*(options.var or ()), *(options.time_columns or ())}
        has_signs = [any(sign in "".join(own) for sign in "/%°") for own in (names, units)]
        look_like_units = len(units) < len(names) == width or has_signs == [False, True]
        has_keys = [any(map(is_time_column_name, own)) for own in (names, units)]
        if has_keys[0] != has_keys[1]:  # a title, like a row of units, names no time
            look_like_units = has_keys[0]
        if (asked - units and asked <= names) or (look_like_units and not asked & (units - names)):
            return titles[-2]
    return titles[-1] if titles else None


def is_units_row(row: Row, holds_numbers: list[bool]) -> bool:
    """Whether a row below the header has words, and only words, over the columns of numbers."""
    cells = [c for c, numeric in zip(row.cells, holds_numbers, strict=True) if numeric and c]
    if not cells or not all(is_word(c) and not is_date(c) and not is_clock(c) for c in cells):
        return False
    has_unit = any(character.isalpha() or character in "%°" for c in cells for character in c)
    return has_unit and (len(cells) > 1 or len(row.filled) == 1)


def _sample(location: str, rows: list[Row]) -> Sample:
    width = len(rows[0].cells)
    return Sample(location, None, width, [Cells.of_rows(rows)])


def _commented_names(above: Row | None, width: int) -> list[str] | None:
    """The names in a comment that has one for each column, as NumPy writes it."""
    if above is None or not above.filled or not above.filled[0].startswith("#"):
        return None
    names = [above.cells[0].lstrip("# "), *above.cells[1:]]
    names = names[1:] if len(names) == width + 1 and not names[0] else names
    return names if len(names) == width and all(names[1:]) else None


def _header_with_row_names(
    location: str, first: Row, body: Sample, options: InputOptions
) -> list[str]:
    """Complete a header that is one name short: R writes none above the row names."""
    names_first = is_id_name(first.cells[0]) or is_time_column_name(first.cells[0])
    second_is_label = body.is_text(1) or body.is_whole(1)
    is_declared = options.header == "yes" or bool(options.id_columns)
    looks_right = not names_first or (body.is_counter(0) and second_is_label)
    holds_names = body.is_text(0) or body.is_whole(0)
    if body.are_distinct([0]) and (is_declared or (looks_right and holds_names)):
        return ["", *first.cells]
    raise _unmatched_names_error(location, first, body.width)


def _unmatched_names_error(location: str, row: Row, width: int) -> InputError:
    return InputError(
        f"{location}, row {row.line}: {len(row.filled)} names ({listed(row.filled, 4)}) cannot be "
        f"matched to {width} columns. Give each column a name; or pass --header no, and choose "
        "the columns by number."
    )


def _numeric_and_worded_columns(location: str, rows: list[Row]) -> tuple[list[int], list[int]]:
    """The columns that hold numbers, and those of them that have a word in the first row."""
    first = rows[0].cells
    body = _sample(location, rows[1:]) if len(rows) > 1 else None
    numeric = [k for k in range(len(first)) if body is None or not body.is_text(k)]
    return numeric, [k for k in numeric if is_word(first[k])]


def _is_clearly_header(location: str, rows: list[Row]) -> bool:
    """Whether the first row is clearly one of names, whatever a comment above it says."""
    names = [cell for cell in rows[0].filled if not is_unnamed(cell)]
    return bool(_numeric_and_worded_columns(location, rows)[1]) or any(
        is_id_name(name) for name in names[:5]
    )


def _is_header(location: str, rows: list[Row]) -> bool:
    first = rows[0].cells
    if is_time_column_name(first[0]) or (not first[0] and all(first[1:])):
        return True
    if any(cell and is_id_name(cell) and not is_number(cell) for cell in first):
        return True
    numeric, words = _numeric_and_worded_columns(location, rows)
    if words[:1] == [0] or 2 * len(words) >= len(numeric) > 0:
        return True
    if is_date(first[0]):
        return False
    values = np.array([as_number(first[k]) for k in numeric], float)
    values = values[~np.isnan(values)] if not first[0] else values
    steps = np.diff(np.sort(values))
    if len(steps) >= 4 and steps.min() > 0 and np.ptp(steps) <= 0.011 * steps.mean():
        return True
    steps = np.diff(values[len(values) // 4 :])
    if words or not numeric or (steps > 0).all() or (steps < 0).all():
        raise InputError(
            f"{location}: the first row ({listed(first, 4)}) may be a header or a curve. "
            "Say which: --header yes or --header no."
        )
    return False
