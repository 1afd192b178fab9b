"""A table as batches of rows, whatever its encoding, delimiter or title."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from fsspec.utils import infer_compression

from rhd_dask.curves.tables.parsing import looks_numeric
from rhd_dask.errors import DataWarning, InputError
from rhd_dask.files.locations import filesystem
from rhd_dask.options import InputOptions

SAMPLE_ROWS = 2000
_BATCH_CELLS = 2**18
_SAMPLE_CHARACTERS = 2**22
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ("\t", ";", "|", ",", "  ", " ")  # in order of precedence; "  " is two or more spaces
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}

Row = tuple[int, list[str]]
Batch = tuple[np.ndarray, list[Any]]
"""The rows' line numbers, and the columns: text, or from Parquet also arrays of numbers."""


@dataclass(frozen=True)
class TableRows:
    """A table's first rows, and the way to read all of them."""

    sample: list[list[str]]  # the first rows, the header among them if there is one
    batches: Callable[[int], Iterator[Batch]]  # all rows, less so many at the start
    delimiter: str | None  # None for Parquet, which always has a header


def text_rows(location: str, options: InputOptions) -> TableRows:
    """Open a text table: find its encoding and delimiter, and skip its titles."""
    encoding = options.encoding or _encoding(location)
    with _text(location, encoding) as stream:
        lines = stream.readlines(_SAMPLE_CHARACTERS)[: SAMPLE_ROWS + 50]
    if any(re.search(r"[\x00-\x08]", line) for line in lines):
        raise InputError(f"{location} is no table, NetCDF file, Zarr store, Parquet or .npy file.")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(lines))
    delimiter = _NAMED.get(delimiter, delimiter)
    sample = list(_split(lines, delimiter, location, strict=False))
    widths = Counter(len(cells) for _, cells in sample)
    width = max(widths, key=lambda w: (widths[w], w), default=0)
    if len(sample) < 2 or width < 2:
        raise InputError(
            f"{location} holds no table: it needs two columns and two rows at least. If it has "
            "them, name its delimiter (--delimiter)."
        )
    n_titles = sum(
        1 for _ in itertools.takewhile(lambda row: _is_title(row[1], width), sample[:-1])
    )
    # Empty columns at either end are left by spreadsheets, and by a delimiter that ends each line.
    filled = [k for k in range(width) if any(k < len(c) and c[k] for _, c in sample[n_titles:])]
    kept = slice(filled[0], filled[-1] + 1)

    def regular(rows: Iterable[Row]) -> Iterator[Row]:
        for number, (line, cells) in enumerate(itertools.islice(rows, n_titles, None)):
            if number == 0 and len(cells) == width - 1 and kept.stop == width:
                cells = ["", *cells]  # R writes no name over the row names
            if len(cells) < kept.stop or any(cells[kept.stop :]) or any(cells[: kept.start]):
                if len(cells) < kept.stop and cells[0].startswith("#"):
                    continue
                raise InputError(
                    f"{location}, row {line}: {len(cells)} columns, where the others have "
                    f"{kept.stop}; the row begins with {cells[0][:40]!r}. Mend or remove it."
                )
            yield line, cells[kept]

    def batches(skip: int) -> Iterator[Batch]:
        with _text(location, encoding) as stream:
            rows = itertools.islice(regular(_split(stream, delimiter, location)), skip, None)
            while batch := list(itertools.islice(rows, max(_BATCH_CELLS // width, 1))):
                numbers, cells = zip(*batch, strict=True)
                yield np.array(numbers), list(zip(*cells, strict=True))

    whole = sample if len(lines) < SAMPLE_ROWS else sample[:-1]  # the last may be cut in a quote
    return TableRows([cells for _, cells in regular(whole)], batches, delimiter)


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a row above the table is a title or a comment."""
    filled = [cell for cell in cells if cell]
    numbers = sum(map(looks_numeric, filled))
    if filled[0].startswith("#") and len(cells) != width:
        return True
    if len(filled) == 1:
        return not numbers
    names = len(cells) == width - 1 and len(set(cells)) == len(cells) and width > 3
    return len(cells) != width and 2 * numbers <= len(filled) and not names


@contextmanager
def _binary(location: str) -> Iterator[IO[bytes]]:
    system, path = filesystem(location)
    try:
        with system.open(path, "rb", compression=infer_compression(path)) as stream:
            yield stream
    except EOFError:
        raise InputError(f"{location} is truncated. Fetch it again.") from None


@contextmanager
def _text(location: str, encoding: str) -> Iterator[IO[str]]:
    """Open a file as text, and word the error of a wrong encoding."""
    try:
        with _binary(location) as stream:
            yield io.TextIOWrapper(stream, encoding, newline="")
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{location} cannot be read as {encoding} ({error}). Name its encoding (--encoding)."
        ) from None


def _encoding(location: str) -> str:
    """Guess the encoding: by a byte-order mark, then UTF-16, UTF-8, and cp1252 with a warning."""
    with _binary(location) as stream:
        block = stream.read(2**20)
        if marked := next((name for bom, name in _BOMS.items() if block.startswith(bom)), None):
            return marked
        for name, zeros in (("utf-16-le", block[1::2]), ("utf-16-be", block[::2])):
            if zeros.count(0) > 0.7 * len(zeros):
                return name
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = stream.read(2**20)
            return "utf-8"
        except UnicodeDecodeError:
            pass
    # Western text has its accents singly; runs of them are another script, or no text.
    # Nor does it pair them as UTF-8 does: that is UTF-8 with a stray byte.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]", block):
        raise InputError(
            f"{location} is neither UTF-8 nor Western (cp1252) text. If it is a table, name its "
            "encoding (--encoding), such as cp1251 or shift_jis."
        )
    warnings.warn(
        f"{location} is not UTF-8, and was read as cp1252. If its labels look wrong, name its "
        "encoding (--encoding).",
        DataWarning,
        stacklevel=2,
    )
    return "cp1252"


def _delimiter(lines: list[str]) -> str:
    """The one that gives the most rows the same number of columns."""

    def merit(delimiter: str) -> int:
        rows = _split(lines[:200], delimiter, "", strict=False)
        widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
        return max(widths.values(), default=0)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    # A few ragged rows must be reported, not be the reason to split at the decimal commas.
    near = [d for d in _DELIMITERS[:3] if merits[d] >= 0.8 * merits[best] > 0]
    return near[0] if near else best


def _split(
    lines: Iterable[str], delimiter: str, location: str, strict: bool = True
) -> Iterator[Row]:
    """Rows that are not empty, with their line numbers."""
    if delimiter == "  ":
        lines, delimiter = (re.sub(r"\s{2,}", "\t", line.strip()) for line in lines), "\t"
    elif delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and cells != ["\x1a"]:
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise InputError(
                f"{location}, row {reader.line_num}: {error}. Check the quotes."
            ) from None


def parquet_rows(location: str) -> TableRows:
    """Open a Parquet table."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError("Reading Parquet needs pyarrow. Install the extra 'parquet'.") from None
    system, path = filesystem(location)

    def column(values: Any) -> Any:
        if pa.types.is_floating(values.type) or (
            pa.types.is_integer(values.type) and not values.null_count
        ):
            return values.to_numpy(zero_copy_only=False)
        return ["" if value is None else str(value) for value in values.to_pylist()]

    def batches(_: int) -> Iterator[Batch]:
        first = 1
        with system.open(path) as stream:
            file = pq.ParquetFile(stream)
            size = max(_BATCH_CELLS // len(file.schema_arrow.names), 64)
            for batch in file.iter_batches(size):
                yield first + np.arange(len(batch)), [column(values) for values in batch.columns]
                first += len(batch)

    try:
        with system.open(path) as stream:
            names = pq.read_schema(stream).names
        columns = next(batches(0), (None, []))[1]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{location} cannot be read: {error}. Fetch it again.") from None
    sample = [[*map(str, row)] for row in zip(*(c[:SAMPLE_ROWS] for c in columns), strict=True)]
    return TableRows([names, *sample], batches, None)
