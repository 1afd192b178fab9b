"""The R of a QR factorization, for narrow matrices.

LAPACK factors these column by column through level-2 BLAS, where threads queue for a lock. Rows are
folded in at fixed places, so equal panels give equal bits.
"""

import numba
import numpy as np

from rhd_dask.engine.kernels.jit import kernel

WIDEST = 128
_ROWS = 96  # folded into R at a time


@numba.njit(fastmath={"reassoc", "contract"}, forceinline=True)
def _dot(buffer: np.ndarray, one: int, other: int) -> float:
    """Summed in vector lanes: an order that is the compiler's, but the same in every call."""
    total = 0.0
    for i in range(_ROWS):
        total += buffer[one, i] * buffer[other, i]
    return total


@kernel
def qr_r(rows: np.ndarray) -> np.ndarray:
    """An upper triangular R with ``R'R = rows'rows``, by Householder reflections."""
    n, width = rows.shape
    r = np.zeros((width, width))
    buffer = np.empty((width, _ROWS))
    vector = np.empty(_ROWS)
    for first in range(0, n, _ROWS):
        for i in range(_ROWS):
            for k in range(width):
                buffer[k, i] = rows[first + i, k] if first + i < n else 0.0
        for k in range(width):
            below = _dot(buffer, k, k)
            if below < 1e-300:
                continue
            pivot = -np.copysign(np.sqrt(r[k, k] ** 2 + below), r[k, k])
            strength, shrink = (pivot - r[k, k]) / pivot, 1 / (r[k, k] - pivot)
            r[k, k] = pivot
            for i in range(_ROWS):
                vector[i] = buffer[k, i] * shrink
            for later in range(k + 1, width):
                column = np.uint64(later)
                step = strength * (r[k, column] + shrink * _dot(buffer, k, later))
                r[k, column] -= step
                for i in range(_ROWS):
                    buffer[column, i] -= step * vector[i]
    return r
