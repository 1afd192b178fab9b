"""Distances of curves from a centre, in the units of some axes.

Each lane takes the same operations in the same order, so equal curves get equal bits.
"""

import numpy as np

from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import kernel
from rhd_dask.engine.kernels.projection import project_group
from rhd_dask.engine.kernels.vectors import absolute, broadcast, load, sqrt, store


def axis_distances(slot_scores: np.ndarray, centre: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(2, slots): the size of the projection on the first axis, and the norm of those on all.

    ``slot_scores`` is (slots / LANES, J, LANES), and ``axes`` is (J, J).
    """
    out = np.empty((2, len(slot_scores) * LANES))
    _measure(slot_scores, centre, axes, (out, np.empty((1, *slot_scores.shape[1:]))))
    return out


@kernel
def _measure(
    slot_scores: np.ndarray, centre: np.ndarray, axes: np.ndarray, work: tuple[np.ndarray, ...]
) -> None:
    """Write both distances of each slot."""
    out, centred = work
    for group in range(len(slot_scores)):
        for j in range(len(centre)):
            store(
                centred, j * LANES, load(slot_scores, (group * len(centre) + j) * LANES) - centre[j]
            )
        squares = broadcast(0.0)
        for m in range(len(axes)):
            values = project_group(centred, 0, axes, m)
            squares = squares + values * values
            if m == 0:
                store(out, group * LANES, absolute(values))
        store(out, (len(slot_scores) + group) * LANES, sqrt(squares))
