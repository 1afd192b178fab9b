"""Writing a chunk's values compactly, and reading rows back from them.

A *record* holds some consecutive columns of some rows of a matrix, as 16-bit codes or as floats.
Its rows come in runs, and a run whose values are all one (land, ice) holds that value once. Codes
are used only where decoding them gives every value back, so nothing is lost.

In a buffer, records follow each other. Each is a header of ``HEADER`` float64 numbers, then its
runs as int32 (first row, end row, index of the first value), and then its values, row by row.
The index of a constant run is stored as its bitwise complement.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from rhd_dask.engine.kernels.jit import helper, kernel
from rhd_dask.engine.kernels.numba_private import intp_t, raw_memcpy
from rhd_dask.engine.kernels.vectors import prefetch

HEADER = 10
BYTES, N_RUNS, VALUES_AT, FIRST_COLUMN, N_COLUMNS, IS_CODED, SCALE, OFFSET, LOWEST, MISSING = range(
    HEADER
)
_SHORTEST_RUN = 32  # bytes; a constant run of fewer saves less than its entry in the table costs
_ROWS_AT_ONCE = 256  # rows decoded at a time
_BAND_BYTES = 2**18  # of rows, which stay in the cache while every record adds its columns
_MOVE = 32  # bytes copied by one instruction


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
                for start in range(first, last, _ROWS_AT_ONCE):
                    size = min(_ROWS_AT_ONCE, last - start)
                    for k in range(width):
                        column = columns[k, start:]
                        for i in range(size):
                            values[np.uint64(used + i * width + k)] = column[i]
                    used += size * width
            runs[n_runs - 1, 1] = rows[last - 1] + 1
            first = last
    return runs[:n_runs], values[:used]


@intrinsic
def _move(_: Any, target: Any, to: Any, source: Any, start: Any) -> Any:
    """Copy ``_MOVE`` bytes from ``source[start]`` to ``target[to]``, both taken as flat."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        destination, origin = (
            builder.gep(
                context.make_array(signature.args[k])(context, builder, args[k]).data, [args[k + 1]]
            )
            for k in (0, 2)
        )
        raw_memcpy(builder, destination, origin, intp_t(_MOVE), 1)
        return context.get_dummy_value()

    return types.void(target, types.intp, source, types.intp), generate


@helper
def _decode(codes: np.ndarray, header: np.ndarray, size: int, out: np.ndarray) -> None:
    """Decode ``size`` codes by the very operations that ``encode`` checked."""
    real = out.dtype.type
    scale, offset, bottom = real(header[SCALE]), real(header[OFFSET]), real(header[LOWEST])
    missing, nan = np.uint16(header[MISSING]), real(np.nan)
    for k in range(size):
        value = (real(np.int32(codes[k])) + bottom) * scale + offset
        out[k] = nan if codes[k] == missing else value


@kernel
def read_rows(
    headers: np.ndarray,
    runs: np.ndarray,
    codes: np.ndarray,
    floats: np.ndarray,
    first: int,
    last: int,
    width: int,
) -> tuple[np.ndarray, int]:
    """Rows ``first`` to ``last`` of the matrix, and the number of values that records gave them.

    The four arrays are views of one buffer of records; ``floats`` has the matrix's type.
    """
    out = np.empty((last - first, width), floats.dtype)
    n_records = at = 0
    while at < len(headers):
        n_records, at = n_records + 1, at + int(headers[at + BYTES]) // 8
    next_run = np.empty(n_records, np.int64)
    buffer = np.empty(max(width, 4096) + _MOVE, floats.dtype)
    n_filled, band = 0, max(_BAND_BYTES // (width * floats.itemsize), 8)
    for top in range(first, last, band):
        at, bottom = 0, min(top + band, last)
        for record in range(n_records):
            header, table = headers[at:], runs[2 * (at + HEADER) :]
            n_runs, n_columns = int(header[N_RUNS]), int(header[N_COLUMNS])
            left, values_at = int(header[FIRST_COLUMN]), 8 * at + int(header[VALUES_AT])
            at += int(header[BYTES]) // 8
            run = _first_run_after(table, n_runs, top) if top == first else next_run[record]
            while run < n_runs and table[3 * run] < bottom:
                begin, end, index = table[3 * run], table[3 * run + 1], table[3 * run + 2]
                stop, buffer_rows = min(end, bottom), (len(buffer) - _MOVE) // n_columns
                for row in range(max(begin, top), stop, buffer_rows):
                    n_rows = min(buffer_rows, stop - row)
                    size = 1 if index < 0 else n_rows * n_columns
                    place = ~index if index < 0 else index + (row - begin) * n_columns
                    if header[IS_CODED]:
                        _decode(codes[values_at // 2 + place :], header, size, buffer)
                        for k in range(size, 2 * size, 32):
                            prefetch(codes, values_at // 2 + place + k)
                    else:
                        source = floats[values_at // floats.itemsize + place :]
                        for k in range(size):
                            buffer[k] = source[k]
                    if index < 0:  # a constant run
                        for k in range(1, n_columns):
                            buffer[k] = buffer[0]
                    for i in range(n_rows):
                        start = 0 if index < 0 else i * n_columns
                        _copy(buffer, start, n_columns, out, row - first + i, left)
                    n_filled += n_rows * n_columns
                if end > bottom:
                    break
                run += 1
            next_run[record] = run
    return out, n_filled


@helper
def _first_run_after(table: np.ndarray, n_runs: int, row: int) -> int:
    """The first run that ends after ``row``, by bisection."""
    low, high = 0, n_runs
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if table[3 * middle + 1] <= row else (low, middle)
    return low


@helper
def _copy(source: np.ndarray, start: int, size: int, out: np.ndarray, row: int, left: int) -> None:
    """``out[row, left : left + size] = source[start : start + size]``, without a call."""
    step, to = _MOVE // source.itemsize, row * out.shape[1] + left
    if size < step:
        for k in range(size):
            out[np.uint64(row), np.uint64(left + k)] = source[np.uint64(start + k)]
        return
    k = 0
    while k < size:
        at = min(k, size - step)  # the last move overlaps the one before
        _move(out, to + at, source, start + at)  # type: ignore[call-arg]
        k += step
