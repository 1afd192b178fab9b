"""Rows whose columns have types: those of a frame, and text that Arrow's CSV reader has parsed."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rhd_dask.io.tables.numbers import NumberFormat
from rhd_dask.io.tables.table import Expected

_MOST_PARSED_COLUMNS = 2000  # beyond, the reader's cost for each column outweighs its speed


@dataclass(frozen=True, eq=False)
class Columns:
    """A ``Batch`` of typed columns."""

    lines: np.ndarray
    columns: list[pa.Array]
    is_trimmed: bool = False  # its texts have no nulls, and no spaces around them

    def head(self, n: int) -> "Columns":
        return Columns(self.lines[:n], [column[:n] for column in self.columns])

    def texts(self, column: int) -> pa.StringArray:
        own = self.columns[column]
        return own if self.is_trimmed and own.type == pa.string() else _as_text(own)

    def written(self, columns: Sequence[int]) -> pa.StringArray:
        texts = [self.texts(k) for k in columns if not _is_numeric(self.columns[k].type)]
        return pa.concat_arrays(texts or [pa.array([], pa.string())])

    def numbers(self, columns: Sequence[int], form: NumberFormat) -> tuple[np.ndarray, np.ndarray]:
        values, is_word = (np.zeros((len(columns), len(self.lines)), t) for t in (float, bool))
        for place, k in enumerate(columns):
            if _is_numeric(self.columns[k].type):
                values[place] = self.columns[k].to_numpy(zero_copy_only=False)
            else:
                values[place], is_word[place] = form.numbers(self.texts(k))
        return values.T, is_word.T


def _is_numeric(kind: pa.DataType) -> bool:
    types = pa.types
    return any(
        f(kind) for f in (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal)
    )


def _as_text(column: pa.Array) -> pa.StringArray:
    """A column as a text file would have it."""
    if pa.types.is_dictionary(column.type):
        return _as_text(column.dictionary_decode())
    if pa.types.is_duration(column.type):
        column = pa.array(column.to_pandas().dt.total_seconds())
    try:
        texts = column.cast(pa.string())
    except pa.ArrowException:  # lists and the like, which are refused if they are needed
        texts = pa.array([None if value is None else str(value) for value in column.to_pylist()])
    if pa.types.is_timestamp(column.type) or pa.types.is_time(column.type):
        texts = pc.replace_substring(texts, ".000000000", "")
        texts = pc.replace_substring_regex(texts, r"\.0+($|[Z+-])", r"\1")
    return pc.utf8_trim_whitespace(texts.fill_null(""))


def parsed_block(
    block: str, lines: np.ndarray, delimiter: str, width: int, expected: Expected
) -> Columns | None:
    """Lines of text by Arrow's CSV reader, which is several times as fast as splitting them.

    None unless each line is a plain row of what is expected. The rest is for ``Cells`` to judge.
    """
    has_quotes = '"' in block
    if (
        width > _MOST_PARSED_COLUMNS
        or not delimiter.isascii()
        or (has_quotes and block.count('"') % 2)
    ):
        return None
    numeric, form = {*expected.numeric}, expected.form
    types = {str(k): pa.float64() if k in numeric else pa.string() for k in range(width)}
    parse = functools.partial(
        pyarrow.csv.read_csv,
        # With its own threads the reader loses a chunk now and then, and fails.
        read_options=pyarrow.csv.ReadOptions(
            column_names=[*types], use_threads=False, block_size=2**23
        ),
        parse_options=pyarrow.csv.ParseOptions(delimiter=delimiter),
        convert_options=pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=types,
            null_values=form.spellings_of_missing,
            decimal_point=form.decimal,
        ),
    )
    try:
        with ThreadPoolExecutor(2) as threads:
            table = pa.concat_tables(threads.map(parse, _halves(block.encode())))
    except pa.ArrowInvalid:
        return None
    if len(table) != len(lines):
        return None
    is_padded = " " in block or not block.isascii() or (delimiter != "\t" and "\t" in block)
    columns = [column.combine_chunks() for column in table.columns]
    texts = [k for k in range(width) if k not in numeric]
    for k in texts:
        columns[k] = pc.utf8_trim_whitespace(columns[k]) if is_padded else columns[k]
        if has_quotes and pc.starts_with(columns[k], '"').true_count:
            return None
    if "#" in block and 0 in texts and pc.starts_with(columns[0], "#").true_count:
        return None
    # A row may be empty unless some column is filled in all of them.
    is_filled = (
        not column.null_count if k in numeric else pc.min(pc.binary_length(column)).as_py()
        for k, column in enumerate(columns)
    )
    return Columns(lines, columns, is_trimmed=True) if any(is_filled) else None


def _halves(text: bytes) -> list[pa.Buffer]:
    """Whole lines in two parts; in one where the cut would lie within quotes."""
    cut, whole = text.index(b"\n", len(text) // 2) + 1, pa.py_buffer(text)
    if cut == len(text) or (b'"' in text and text.count(b'"', 0, cut) % 2):
        return [whole]
    return [whole[:cut], whole[cut:]]
