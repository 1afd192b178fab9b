"""Sums of neighbouring points.

Exact in any order: each term is rounded to a multiple of one power of two, so no sum rounds.
"""

import numpy as np

from rhd_dask.engine.kernels.jit import kernel


@kernel
def add_points(
    panel: np.ndarray,
    columns: np.ndarray,
    centres: np.ndarray,
    gains: np.ndarray,
    rounder: float,
    work: tuple[np.ndarray],
) -> None:
    """Add ``(row - centre) * gain`` for each row of a (points, curves) panel to its column's sums.

    A column of -1 is passed over. Adding and subtracting ``rounder`` rounds a term; 0 leaves it.
    """
    (sums,) = work
    for k in range(len(panel)):
        if columns[k] >= 0:
            values, out, centre, gain = panel[k], sums[columns[k]], centres[k], gains[k]
            for i in range(len(values)):
                out[i] += ((values[i] - centre) * gain + rounder) - rounder
