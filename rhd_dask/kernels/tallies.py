"""Scattered updates of integer arrays. NumPy's ``ufunc.at`` does the same, holding the GIL."""

import numpy as np

from rhd_dask.kernels.jit import kernel


@kernel
def lowered(
    known: np.ndarray, level: np.ndarray, slots: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """``known`` (levels, slots), lowered to each count at its level and all later ones."""
    out = known.copy()
    for k in range(len(slots)):
        out[level[k], slots[k]] = min(out[level[k], slots[k]], counts[k])
    for current in range(1, len(out)):
        for slot in range(out.shape[1]):
            out[current, slot] = min(out[current, slot], out[current - 1, slot])
    return out


@kernel
def lowest_ranks(
    counts: np.ndarray, copies: np.ndarray, first: int, last: int, start: int
) -> np.ndarray:
    """Ranks, from ``start``, of counts that lie from ``first`` to just under ``last``."""
    table = np.zeros(last - first + 1, np.int32)
    table[0] = start
    for k in range(len(counts)):
        table[counts[k] - first + 1] += copies[k]
    for k in range(1, len(table)):
        table[k] += table[k - 1]
    out = np.empty(len(counts), np.int32)
    for k in range(len(counts)):
        out[k] = table[counts[k] - first]
    return out
