"""The R of a QR factorization, for narrow matrices.

LAPACK factors these column by column through level-2 BLAS, where threads queue for a lock.
"""

import numba
import numpy as np

from rhd_dask.kernels.jit import kernel

WIDEST = 128
_ROWS = 96  # folded into R at a time


@numba.njit(fastmath={"reassoc", "contract"}, forceinline=True)
def _dot(block: np.ndarray, one: int, other: int) -> float:
    """Summed in vector lanes: an order that is the compiler's, but the same in every call."""
    total = 0.0
    for i in range(_ROWS):
        total += block[one, i] * block[other, i]
    return total


@kernel
def triangle(rows: np.ndarray) -> np.ndarray:
    """An upper triangular R with ``R'R = rows'rows``, by Householder reflections."""
    n, width = rows.shape
    r = np.zeros((width, width))
    block = np.empty((width, _ROWS))
    vector = np.empty(_ROWS)
    for first in range(0, n, _ROWS):
        for i in range(_ROWS):
            for k in range(width):
                block[k, i] = rows[first + i, k] if first + i < n else 0.0
        for k in range(width):
            below = _dot(block, k, k)
            if below < 1e-300:
                continue
            pivot = -np.copysign(np.sqrt(r[k, k] ** 2 + below), r[k, k])
            strength, shrink = (pivot - r[k, k]) / pivot, 1 / (r[k, k] - pivot)
            r[k, k] = pivot
            for i in range(_ROWS):
                vector[i] = block[k, i] * shrink
            for later in range(k + 1, width):
                column = np.uint64(later)
                step = strength * (r[k, column] + shrink * _dot(block, k, later))
                r[k, column] -= step
                for i in range(_ROWS):
                    block[column, i] -= step * vector[i]
    return r
