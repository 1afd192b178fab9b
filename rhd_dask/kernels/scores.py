"""Principal component scores, computed so that a curve's bits do not depend on its neighbours."""

import numpy as np

from rhd_dask.kernels.jit import helper, kernel
from rhd_dask.kernels.projection import LANES, project_leaf

SEGMENT = 64
"""Points summed at a time. It fixes the order of the sums, so stored scores depend on it."""


@helper
def _load(
    curves: np.ndarray,
    first: int,
    columns: np.ndarray,
    mean: np.ndarray,
    segment: int,
    tile: np.ndarray,
) -> int:
    """Put a segment of LANES centred curves in ``tile``, transposed. Returns its length."""
    begin = segment * SEGMENT
    size = min(SEGMENT, len(columns) - begin)
    where, centre = columns[begin:], mean[begin:]
    for lane in range(LANES):
        curve = curves[min(first + lane, len(curves) - 1)]
        for k in range(size):
            tile[0, k, lane] = curve[where[k]] - centre[k]
    for k in range(size, SEGMENT):
        for lane in range(LANES):
            tile[0, k, lane] = 0.0
    return size


@kernel
def score_curves(
    curves: np.ndarray,
    columns: np.ndarray,
    mean: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
    loadings: np.ndarray,
    functions: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scores (n, J), the norm and peak of what they leave out (n, 2), and the missing points.

    Only ``columns`` (uint32) of the curves are read. ``functions`` is (points, J), and
    ``loadings`` is (segments, J, SEGMENT): weight times eigenfunction, padded with zeros.
    """
    n, n_components = len(curves), functions.shape[1]
    scores, residual, missing = np.empty((n, n_components)), np.empty((n, 2)), np.zeros(n, np.int32)
    tile = np.empty((1, SEGMENT, LANES))
    totals = np.empty((1, n_components, LANES))
    part, squares, peak = np.empty(LANES), np.empty(LANES), np.empty(LANES)
    for first in range(0, n, LANES):
        totals[:] = 0.0
        squares[:] = 0.0
        peak[:] = 0.0
        size = 0
        for segment in range(len(loadings)):
            size = _load(curves, first, columns, mean, segment, tile)
            for j in range(n_components):
                project_leaf(tile, 0, LANES, loadings[segment], j, part)
                for lane in range(len(part)):
                    totals[0, j, lane] += part[lane]
        for segment in range(len(loadings)):
            if len(loadings) > 1:
                size = _load(curves, first, columns, mean, segment, tile)
            for k in range(size):
                project_leaf(totals, 0, LANES, functions, segment * SEGMENT + k, part)
                weight, scale = weights[segment * SEGMENT + k], scales[segment * SEGMENT + k]
                for lane in range(len(part)):
                    gap = tile[0, k, lane] - part[lane]
                    squares[lane] += weight * gap * gap
                    height = abs(gap) * scale
                    peak[lane] = height if height > peak[lane] else peak[lane]
        for i in range(first, min(first + LANES, n)):
            residual[i, 0], residual[i, 1] = np.sqrt(squares[i - first]), peak[i - first]
            for j in range(n_components):
                scores[i, j] = totals[0, j, i - first]
            if not np.isfinite(residual[i, 0]):
                for column in columns:
                    missing[i] += not np.isfinite(curves[i, column])
                if missing[i]:
                    scores[i], residual[i] = np.nan, np.nan
    return scores, residual, missing
