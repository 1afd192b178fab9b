"""Writing a chunk's values compactly, and reading rows back from them.

A *record* holds some consecutive columns of some rows of a matrix, as 16-bit codes or as floats.
Its rows come in runs, and a run whose values are all one (land, ice) holds that value once. Codes
are used only where decoding them gives every value back, so nothing is lost.

In a buffer, records follow each other. Each is a header of ``HEADER`` float64 numbers, then its
runs as int32 (first row, end row, index of the first value), and then its values, row by row.
The index of a constant run is stored as its bitwise complement.
"""

import numpy as np
from numba import types

from rhd_dask.engine.kernels.intrinsics import Code, Operand, operation
from rhd_dask.engine.kernels.jit import helper, kernel
from rhd_dask.engine.kernels.lanes import SIDE, load_row, transposed
from rhd_dask.engine.kernels.vectors import prefetch

HEADER = 10
BYTES, N_RUNS, VALUES_AT, FIRST_COLUMN, N_COLUMNS, IS_CODED, SCALE, OFFSET, LOWEST, MISSING = range(
    HEADER
)
_SHORTEST_RUN = 32  # bytes; a constant run of fewer saves less than its entry in the table costs
_ROWS_AT_ONCE = 256  # that are interleaved
_BAND_BYTES = 2**18  # of rows, which stay in the cache while every record adds its columns
_FEWEST_ROWS = 8  # in a band


@kernel
def encode(
    values: np.ndarray, affine: np.ndarray, lowest: int, missing: int
) -> tuple[np.ndarray, bool]:
    """Return 16-bit codes for flat values, and whether every code decodes to its value exactly.

    ``affine`` is (scale, offset), in the type of the values.
    """
    real = affine.dtype.type
    scale, offset, inverse = affine[0], affine[1], real(1) / affine[0]
    bottom, top, gap = real(lowest), real(lowest + 0xFFFF), real(lowest + missing)
    codes = np.empty(len(values), np.uint16)
    for first in range(0, len(values), 4096):  # in steps, to give up early on a wrong packing
        part, out, wrong = values[first : first + 4096], codes[first : first + 4096], False
        for k in range(len(part)):
            value = part[k]
            number = np.floor((value - offset) * inverse + real(0.5))
            known = (number >= bottom) & (number <= top) & (number != gap)
            wrong |= (value == value) & ~(known & (number * scale + offset == value))
            out[k] = np.int32((number if known else gap) - bottom)
        if wrong:
            return codes, False
    return codes, True


@kernel
def find_runs(
    columns: np.ndarray, rows: np.ndarray, breaks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split (columns, rows) unsigned integers into runs of rows; return the runs and their values.

    ``rows`` are the rows' numbers. A run also ends at each of the rising places ``breaks``, the
    last being the end. A run is constant only if all its bits are equal, so nothing is lost.
    """
    width, n = columns.shape
    varies = np.zeros(n, np.uint8)
    leading = columns[0]
    for k in range(1, width):
        column = columns[k]
        for i in range(n):
            varies[i] |= column[i] != leading[i]
    runs, values = np.empty((n, 3), np.int32), np.empty(n * width, columns.dtype)
    n_runs = used = first = 0
    for stop in breaks:
        extends = False  # may the last run take in more varying rows?
        while first < stop:
            last = first + 1
            while (
                last < stop and rows[last] == rows[last - 1] + 1 and varies[last] == varies[first]
            ):
                if not varies[first] and leading[last] != leading[first]:
                    break
                last += 1
            if not varies[first] and (last - first) * width * columns.itemsize >= _SHORTEST_RUN:
                runs[n_runs, 0], runs[n_runs, 2] = rows[first], ~used
                values[used] = leading[first]
                n_runs, used, extends = n_runs + 1, used + 1, False
            else:
                if not (extends and runs[n_runs - 1, 1] == rows[first]):
                    runs[n_runs, 0], runs[n_runs, 2] = rows[first], used
                    n_runs, extends = n_runs + 1, True
                _interleave(columns, first, last, values, used)
                used += (last - first) * width
            runs[n_runs - 1, 1] = rows[last - 1] + 1
            first = last
    return runs[:n_runs], values[:used]


@operation(lambda *_: types.void)
def _interleave_square(
    code: Code, columns: Operand, column: Operand, row: Operand, out: Operand, at: Operand
) -> None:
    """``out[at + i * width + k] = columns[column + k, row + i]``, for a square of ``SIDE``."""
    builder = code.builder
    width, n = (builder.extract_value(code.array(columns).shape, axis) for axis in (0, 1))
    first = builder.add(builder.mul(code.scalar(column), n), code.scalar(row))
    starts = [builder.add(first, builder.mul(n, n.type(k))) for k in range(SIDE)]
    for i, values in enumerate(transposed(code, [load_row(code, columns, k) for k in starts])):
        code.store(out, builder.add(code.scalar(at), builder.mul(width, n.type(i))), values)


@helper
def _interleave(columns: np.ndarray, first: int, last: int, out: np.ndarray, at: int) -> None:
    """Put ``columns[:, first:last].T`` in ``out[at:]``. The last squares overlap those before."""
    width = len(columns)
    if min(width, last - first) < SIDE:
        for k in range(width):
            for i in range(last - first):
                out[np.uint64(at + i * width + k)] = columns[k, np.uint64(first + i)]
        return
    for band in range(first, last, _ROWS_AT_ONCE):
        for left in range(0, width, SIDE):
            for top in range(band, min(band + _ROWS_AT_ONCE, last), SIDE):
                k, row = min(left, width - SIDE), min(top, last - SIDE)
                _interleave_square(columns, k, row, out, at + (row - first) * width + k)


@operation(lambda *_: types.void)
def _move(code: Code, source: Operand, start: Operand, out: Operand, to: Operand) -> None:
    """Copy ``SIDE`` values from ``source.flat[start]`` to ``out.flat[to]``."""
    code.store(out, code.scalar(to), load_row(code, source, code.scalar(start)))


@operation(lambda *_: types.void)
def _decode_row(
    code: Code, codes: Operand, start: Operand, out: Operand, to: Operand, *packing: Operand
) -> None:
    """As ``_move``, with each code decoded as by ``_decoded``."""
    builder, found = code.builder, load_row(code, codes, code.scalar(start))
    scale, offset, bottom, missing = (
        code.lanes(code.broadcast(value), [0] * SIDE) for _, value in packing
    )
    values = builder.fmul(builder.fadd(builder.uitofp(found, scale.type), bottom), scale)
    is_missing, nan = builder.icmp_unsigned("==", found, missing), scale.type([np.nan] * SIDE)
    code.store(out, code.scalar(to), builder.select(is_missing, nan, builder.fadd(values, offset)))


@helper
def _decoded(code: int, scale: float, offset: float, bottom: float, missing: int) -> float:
    """By the very operations that ``encode`` checked."""
    return np.nan if code == missing else (type(scale)(code) + bottom) * scale + offset


@kernel
def look_up(table: np.ndarray, codes: np.ndarray, work: tuple[np.ndarray]) -> None:
    """Write the table's value for each of the flat codes."""
    (out,) = work
    for k in range(len(codes)):
        out[k] = table[codes[k]]


@kernel
def read_rows(
    headers: np.ndarray,
    runs: np.ndarray,
    codes: np.ndarray,
    floats: np.ndarray,
    first: int,
    work: tuple[np.ndarray, np.ndarray],
) -> int:
    """Write rows of the matrix from ``first`` on, and return the number of values written.

    The four arrays are views of one buffer of records; ``floats`` has the matrix's type. ``work``
    is the output, and a place for each record to note its next run.
    """
    out, next_run = work
    real, width, last = out.dtype.type, out.shape[1], first + len(out)
    n_filled, band = 0, max(_BAND_BYTES // (width * floats.itemsize), _FEWEST_ROWS)
    for top in range(first, last, band):
        at, record, bottom = 0, 0, min(top + band, last)
        while at < len(headers):
            n_runs, n_columns = int(headers[at + N_RUNS]), int(headers[at + N_COLUMNS])
            left, is_coded = int(headers[at + FIRST_COLUMN]), headers[at + IS_CODED] != 0
            values_at = (8 * at + int(headers[at + VALUES_AT])) // (2 if is_coded else out.itemsize)
            scale, offset = real(headers[at + SCALE]), real(headers[at + OFFSET])
            lowest, missing = real(headers[at + LOWEST]), np.uint16(headers[at + MISSING])
            table = 2 * (at + HEADER)
            run = _first_run_after(runs, table, n_runs, top) if top == first else next_run[record]
            while run < n_runs and runs[table + 3 * run] < bottom:
                entry = table + 3 * run
                begin, end, index = runs[entry], runs[entry + 1], runs[entry + 2]
                rows = range(max(begin, top) - first, min(end, bottom) - first)
                start = values_at + index + (rows.start + first - begin) * n_columns
                n_filled += len(rows) * n_columns
                if index < 0:  # a constant run
                    value = floats[0 if is_coded else values_at + ~index]
                    if is_coded:
                        value = real(
                            _decoded(codes[values_at + ~index], scale, offset, lowest, missing)
                        )
                    for row in rows:
                        for k in range(n_columns):
                            out[np.uint64(row), np.uint64(left + k)] = value
                elif n_columns < SIDE:
                    for row in rows:
                        for k in range(n_columns):
                            out[np.uint64(row), np.uint64(left + k)] = (
                                _decoded(codes[start + k], scale, offset, lowest, missing)
                                if is_coded
                                else floats[start + k]
                            )
                        start += n_columns
                else:
                    for row in rows:
                        for ahead in range(0, n_columns, SIDE):
                            k = min(ahead, n_columns - SIDE)  # the last overlaps the one before
                            to = row * width + left + k
                            if is_coded:
                                _decode_row(
                                    codes, start + k, out, to, scale, offset, lowest, missing
                                )
                            else:
                                _move(floats, start + k, out, to)
                        start += n_columns
                    if is_coded:  # the hardware cannot follow so many records
                        for k in range(0, len(rows) * n_columns, 32):
                            prefetch(codes, start + k)
                if end > bottom:
                    break
                run += 1
            next_run[record] = run
            at, record = at + int(headers[at + BYTES]) // 8, record + 1
    return n_filled


@helper
def _first_run_after(runs: np.ndarray, table: int, n_runs: int, row: int) -> int:
    """The first run that ends after ``row``, by bisection in the table that begins there."""
    low, high = 0, n_runs
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if runs[table + 3 * middle + 1] <= row else (low, middle)
    return low
