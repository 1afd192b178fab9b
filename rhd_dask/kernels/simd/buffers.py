"""Arrays laid out for the vectors of ``vectors.py``.

Kernels get their buffers from NumPy, inside a tuple so that they stay writable: allocating in a
kernel takes long to compile.
"""

import math
from typing import Any

import numpy as np

from rhd_dask.kernels.simd.intrinsics import LANES


def padded(values: np.ndarray, fill: float = 0) -> np.ndarray:
    """A copy whose first axis is extended to a multiple of ``LANES``."""
    padding = np.full((-len(values) % LANES, *values.shape[1:]), fill, values.dtype)
    return np.concatenate([values, padding])


def in_groups(rows: np.ndarray, size: int) -> np.ndarray:
    """(rows / size, columns, size) from (rows, columns)."""
    return rows.reshape(-1, size, rows.shape[1]).transpose(0, 2, 1).copy()


def aligned(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
