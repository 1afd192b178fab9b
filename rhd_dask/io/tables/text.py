"""A text file as blocks of cells, whatever its encoding and delimiter."""

import codecs
import csv
import functools
import io
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rhd_dask.curves.notes import warn_data
from rhd_dask.errors import InputError
from rhd_dask.files.faults import reading
from rhd_dask.files.locations import filesystem
from rhd_dask.io.tables.framing import FastPath, find_table
from rhd_dask.io.tables.table import Cells, Columns, ColumnTypes, Row, Table
from rhd_dask.io.unpacking import InputFile
from rhd_dask.options import InputOptions

LONGEST_LINE = 2**25
BLOCK_CHARACTERS = 2**21
_TAIL_BYTES = 2**17  # the end of a file, where a footer may be, is never parsed by the fast path
_SAMPLE_LINES = 200  # from which the delimiter is found
_MAX_ARROW_COLUMNS = 2000  # beyond, the reader's cost for each column outweighs its speed
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ("\t", ";", "|", ",", "  ", " ")  # in order of precedence; "  " is two or more spaces
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def text_table(file: InputFile, options: InputOptions) -> Table:
    """Open a text table."""
    location, encoding = file.name, options.encoding or _guess_encoding(file)
    first_row, last_row = options.row_range
    system, path = filesystem(file.path)
    with reading(file.path):
        n_bytes = system.size(path) or 0

    @contextmanager
    def opened() -> Iterator[_Lines]:
        with _open_text(file, encoding) as stream:
            lines = _Lines(stream, location)
            while lines.count < first_row - 1 and lines.next_line() is not None:
                pass
            yield lines

    with opened() as lines:
        head = _first_lines(lines, last_row)
    if any(re.search(r"[\x00-\x08]", line) for line in head):
        raise InputError(
            f"{location} is no table, NetCDF file, Zarr store, Parquet or .npy file. Convert it "
            "to one of those."
        )
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0]) if head else None
    delimiter = options.delimiter or (declared[1] if declared else _guess_delimiter(head))
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)

    def blocks(fast_path: FastPath | None) -> Iterator[Cells | Columns]:
        size = max(BLOCK_CHARACTERS // 32, 1)  # the first rows are read more than once
        with opened() as lines:
            while (first := lines.count + 1) <= last_row and (block := lines.block(size)):
                size, parsed = min(2 * size, BLOCK_CHARACTERS), None
                is_inside = lines.count < last_row and lines.bytes_read < n_bytes - _TAIL_BYTES
                if (
                    fast_path
                    and first >= fast_path.first_line
                    and is_inside
                    and " " not in delimiter
                ):
                    numbers = np.arange(first, lines.count + 1)
                    parsed = _parse_with_arrow(
                        block, numbers, delimiter, fast_path.width, fast_path.expected
                    )
                if parsed:
                    yield parsed
                    continue
                cells = _split(block, first, delimiter, lines.next_line, location)
                yield cells.take(cells.lines <= last_row) if lines.count > last_row else cells

    return find_table(location, blocks, delimiter, options)


class _Lines:
    """The lines of a stream, counted. None may be longer than ``LONGEST_LINE``."""

    def __init__(self, stream: TextIO, location: str) -> None:
        self._stream, self._location, self.count = stream, location, 0

    @property
    def bytes_read(self) -> int:
        return int(self._stream.buffer.tell())

    def next_line(self) -> str | None:
        """The next line, without its end; None after the last."""
        return block[:-1] if (block := self.block(0)) else None

    def block(self, size: int) -> str:
        """Whole lines, each with its end, of at least that size if the file has as much."""
        start, rest = self._stream.read(size), self._stream.readline(LONGEST_LINE)
        # Several times as fast as ``str.count``.
        self.count += int(np.count_nonzero(np.frombuffer(start.encode(), np.uint8) == ord("\n")))
        if len(rest) == LONGEST_LINE:
            raise InputError(
                f"{self._location}, row {self.count + 1}: the line has over {LONGEST_LINE:,} "
                "characters, which is the limit. Save such long curves as NetCDF, Zarr or .npy."
            )
        block = start + rest
        self.count += bool(rest) or (bool(start) and not start.endswith("\n"))
        return block if not block or block.endswith("\n") else block + "\n"


def _first_lines(lines: _Lines, last_row: int) -> list[str]:
    """Enough lines to judge the delimiter by. Comments count only where there is nothing else."""
    plain: list[str] = []
    comments: list[str] = []
    size = 0
    while lines.count < last_row and (line := lines.next_line()) is not None:
        if line.lstrip(' "').startswith("#"):
            comments = [*comments[-_SAMPLE_LINES:], line]
        elif line.strip():
            plain.append(line)
            size += len(line)
        if len(plain) == _SAMPLE_LINES or (size > 2**16 and len(plain) > 8):
            break
    return plain if len(plain) > 1 else plain + comments


@contextmanager
def _open_text(file: InputFile, encoding: str) -> Iterator[TextIO]:
    """Open a file as text, and turn decoding errors into an ``InputError``."""
    system, path = filesystem(file.path)
    try:
        with (
            reading(file.path),
            system.open(path, "rb") as stream,
            closing(io.TextIOWrapper(stream, encoding)) as text,
        ):
            yield text
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{file.name} cannot be read as {encoding} ({error}). Name its encoding (--encoding)."
        ) from None


def _guess_encoding(file: InputFile) -> str:
    """Guess the encoding: by a byte-order mark, then UTF-16, UTF-8, and cp1252 with a warning."""
    (system, path), location = filesystem(file.path), file.name
    with reading(file.path), system.open(path, "rb") as stream:
        block = stream.read(2**20)
        if marked := next((name for bom, name in _BOMS.items() if block.startswith(bom)), None):
            return marked
        for name, zeros in (("utf-16-le", block[1:4096:2]), ("utf-16-be", block[:4096:2])):
            if zeros.count(0) > 0.7 * len(zeros):
                return name
        if re.search(rb"[\x00-\x08]", block[:4096]):
            return "latin-1"  # which reads anything, so that the file is refused as no text
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = stream.read(2**20)
            return "utf-8"
        except UnicodeDecodeError:
            pass
    # In Western text, non-ASCII bytes come singly. Runs of them mean another script or binary
    # data, and valid UTF-8 pairs mean UTF-8 with a stray byte.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]", block):
        raise InputError(
            f"{location} is neither UTF-8 nor Western (cp1252) text. If it is a table, name its "
            "encoding (--encoding), such as cp1251 or shift_jis."
        )
    warn_data(
        f"{location} is not UTF-8, and was read as cp1252. If its labels look wrong, name its "
        "encoding (--encoding)."
    )
    return "cp1252"


def _guess_delimiter(lines: list[str]) -> str:
    """The delimiter that gives the most rows the same number of columns."""
    block = "".join(f"{line}\n" for line in lines)

    def score(delimiter: str) -> int:
        if delimiter not in block.replace("\t", " " if delimiter == " " else "\t"):
            return 0
        try:
            widths = _split(block, 1, delimiter, lambda: None, "").widths
        except InputError:
            return 0
        return int(np.bincount(widths)[2:].max(initial=0))

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    # A few ragged rows must be reported, not be the reason to split at the decimal commas.
    near = [d for d in _DELIMITERS[:3] if scores[d] >= 0.8 * scores[best] > 0]
    return near[0] if near else best


def _split(
    block: str, first: int, delimiter: str, more: Callable[[], str | None], location: str
) -> Cells:
    """The trimmed cells of a block whose first line has the number ``first``.

    Arrow splits the lines. Only those with a delimiter, a quote or a line's end inside quotes go
    through Python's ``csv``, which takes ``more`` lines if the block ends inside one.
    """
    lines = pc.split_pattern(pa.array([block[:-1].rstrip("\x1a")]), "\n").values
    numbers, quoted = first + np.arange(len(lines)), None
    if '"' in block:
        complex_lines = np.flatnonzero(~_has_simple_quotes(lines, delimiter))
        if len(complex_lines):
            quoted, is_left = _split_with_csv(
                lines.to_pylist(), complex_lines, first, delimiter, more, location
            )
            lines, numbers = lines.filter(is_left), numbers[is_left]
        lines = pc.replace_substring(lines, '"', "")
    if delimiter == " ":
        lists = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    elif delimiter == "  ":
        lines = pc.replace_substring(lines, "\t", "  ") if "\t" in block else lines
        lists = pc.split_pattern(lines, delimiter)
    else:
        lists = pc.split_pattern(lines, delimiter)
    cells = Cells.of_lists(numbers, lists)
    if delimiter != " " and (" " in block or not block.isascii() or "\t" in block):
        cells = Cells(numbers, pc.utf8_trim_whitespace(cells.flat), cells.starts, cells.widths)
    if delimiter == "  ":
        widths, flat = cells.n_filled(), cells.flat.filter(pc.not_equal(cells.flat, ""))
        cells = Cells(numbers, flat, np.cumsum(widths) - widths, widths)
    return cells if quoted is None else cells.merged(quoted)


def _has_simple_quotes(lines: pa.StringArray, delimiter: str) -> np.ndarray:
    """Which lines split at every delimiter, and lose nothing with their quotes."""
    mark = r" \t" if delimiter.startswith(" ") else rf"\x{{{ord(delimiter):x}}}"
    inside = rf'[^"{mark}]'
    cell = rf'(?: *"{inside}{"+" if delimiter.startswith(" ") else "*"}" *|{inside}*)'
    pattern = rf'^(?:{cell}(?:[{mark}]{cell})*|#[^"]*"[^"]*)$'  # a comment may have a lone quote
    return pc.match_substring_regex(lines, pattern).to_numpy(zero_copy_only=False)


def _split_with_csv(
    lines: list[str],
    complex_lines: np.ndarray,
    first: int,
    delimiter: str,
    more: Callable[[], str | None],
    location: str,
) -> tuple[Cells, np.ndarray]:
    """Parse the rows that begin at ``complex_lines``. Also return a mask of the unused lines."""
    place = 0

    def from_place() -> Iterator[str]:
        nonlocal place
        while (line := lines[place] if place < len(lines) else more()) is not None:
            place += 1
            if delimiter == "  ":
                line = re.sub(r"\s{2,}", "\t", line.strip())
            yield (line.strip().replace("\t", " ") if delimiter == " " else line) + "\n"
        raise csv.Error("a quote is never closed")

    mark = "\t" if delimiter == "  " else delimiter
    reader = csv.reader(from_place(), delimiter=mark, skipinitialspace=True)
    rows, is_left = [], np.ones(len(lines), bool)
    for start in complex_lines.tolist():
        if start >= place:
            place = start
            try:
                rows.append(Row(first + start, [cell.strip() for cell in next(reader)]))
            except csv.Error as error:
                raise InputError(
                    f"{location}, row {first + start}: {error}. Check the quotes."
                ) from None
            is_left[start:place] = False
    return Cells.of_rows(rows), is_left


def _parse_with_arrow(
    block: str, lines: np.ndarray, delimiter: str, width: int, expected: ColumnTypes
) -> Columns | None:
    """Parse lines with Arrow's CSV reader, which is several times as fast as ``_split``.

    None unless every line is a plain row of the expected types. The caller then uses ``_split``.
    """
    has_quotes = '"' in block
    if (
        width > _MAX_ARROW_COLUMNS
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
        if is_padded:
            columns[k] = pc.utf8_trim_whitespace(columns[k])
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
    """Split text in two at the end of a line; not at all if that would cut a quoted cell."""
    cut, whole = text.index(b"\n", len(text) // 2) + 1, pa.py_buffer(text)
    if cut == len(text) or (b'"' in text and text.count(b'"', 0, cut) % 2):
        return [whole]
    return [whole[:cut], whole[cut:]]
