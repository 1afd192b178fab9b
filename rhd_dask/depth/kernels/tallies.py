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
