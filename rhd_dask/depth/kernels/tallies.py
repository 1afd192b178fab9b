"""Scattered updates of integer arrays, whose order cannot matter.

NumPy's ``ufunc.at`` does the same, holding the GIL.
"""

import numpy as np

from rhd_dask.engine.kernels.jit import kernel


@kernel
def scatter_min(
    sizes: np.ndarray,
    rows: np.ndarray,
    slots: np.ndarray,
    counts: np.ndarray,
    out: tuple[np.ndarray],
) -> None:
    """Lower ``out[0][row, slot]`` to each count. The counts come in runs of one row each."""
    known, end = out[0], 0
    for run in range(len(sizes)):
        for k in range(end, end + sizes[run]):
            known[rows[run], slots[k]] = min(known[rows[run], slots[k]], counts[k])
        end += sizes[run]


def lowest_ranks(
    counts: np.ndarray, multiplicity: np.ndarray, first: int, last: int, start: int
) -> np.ndarray:
    """Ranks, from ``start``, of counts that lie from ``first`` to just under ``last``."""
    lookup, places = np.zeros(last - first + 1, np.int32), counts - np.int32(first)
    _scatter_add(places, multiplicity, (lookup[1:],))
    lookup[0] = start
    return np.cumsum(lookup, out=lookup).take(places)


@kernel
def _scatter_add(places: np.ndarray, multiplicity: np.ndarray, out: tuple[np.ndarray]) -> None:
    for k in range(len(places)):
        out[0][places[k]] += multiplicity[k]
