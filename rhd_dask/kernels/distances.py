"""Distances of curves from a centre, in the units of some axes."""

import numpy as np

from rhd_dask.kernels.intrinsics import LANES
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.projection import project_group
from rhd_dask.kernels.vectors import absolute, broadcast, load, sqrt, store


def axis_distances(points: np.ndarray, centre: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(2, slots): the size of the projection on the first axis, and the norm of those on all.

    ``points`` is (slots / LANES, J, LANES), and ``axes`` is (J, J).
    """
    out = np.empty((2, len(points) * LANES))
    _measure(points, centre, axes, (out, np.empty((1, *points.shape[1:]))))
    return out


@kernel
def _measure(
    points: np.ndarray, centre: np.ndarray, axes: np.ndarray, work: tuple[np.ndarray, ...]
) -> None:
    out, centred = work
    for group in range(len(points)):
        for j in range(len(centre)):
            store(centred, j * LANES, load(points, (group * len(centre) + j) * LANES) - centre[j])
        squares = broadcast(0.0)
        for m in range(len(axes)):
            values = project_group(centred, 0, axes, m)
            squares = squares + values * values
            if m == 0:
                store(out, group * LANES, absolute(values))
        store(out, (len(points) + group) * LANES, sqrt(squares))
