"""Principal component scores of whole curves.

Each curve has a lane of its own and is summed segment by segment, so its bits depend on neither its
neighbours nor its place in a stripe.
"""

import numpy as np

from rhd_dask.kernels.jit import helper, kernel
from rhd_dask.kernels.projection import project_leaf
from rhd_dask.kernels.simd.intrinsics import LANES

SEGMENT = 64
"""Points summed at a time. It fixes the order of the sums, so stored scores depend on it."""

_HELD_SEGMENTS = 64  # up to so many, the curves are transposed once for both sweeps


@helper
def _load(
    curves: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    mean: np.ndarray,
    segment: int,
    buffer: np.ndarray,
) -> None:
    """Put a segment of LANES centred curves in the (SEGMENT, LANES) buffer, padded with zeros."""
    begin = segment * SEGMENT
    size = min(SEGMENT, len(columns) - begin)
    for k in range(size):
        column, centre, out = np.uint64(columns[begin + k]), mean[begin + k], buffer[k]
        for lane in range(len(out)):
            out[lane] = curves[rows[lane], column] - centre
    for k in range(size, SEGMENT):
        for lane in range(LANES):
            buffer[k, lane] = 0.0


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
    n, n_components, n_segments = len(curves), functions.shape[1], len(loadings)
    scores, residual, missing = np.empty((n, n_components)), np.empty((n, 2)), np.zeros(n, np.int32)
    rows, n_rows = np.zeros(n + LANES, np.uint32), 0
    for i in range(n):  # land is known by its first point, and takes no lane
        rows[n_rows] = i
        n_rows += abs(curves[i, columns[0]]) < np.inf
        residual[i, 0] = np.nan
    n_buffers = n_segments if n_segments <= _HELD_SEGMENTS else 1
    buffers, totals = np.empty((n_buffers, 1, SEGMENT, LANES)), np.empty((1, n_components, LANES))
    part, squares, peak = np.empty(LANES), np.empty(LANES), np.empty(LANES)
    for first in range(0, n_rows, LANES):
        own = rows[first:]
        for lane in range(LANES):
            squares[lane] = peak[lane] = 0.0
            for j in range(n_components):
                totals[0, j, lane] = 0.0
        for segment in range(n_segments):
            buffer = buffers[segment % n_buffers]
            _load(curves, own, columns, mean, segment, buffer[0])
            for j in range(n_components):
                project_leaf(buffer, 0, LANES, loadings[segment], j, part)
                for lane in range(len(part)):
                    totals[0, j, lane] += part[lane]
        for segment in range(n_segments):
            buffer = buffers[segment % n_buffers]
            if n_buffers < n_segments:
                _load(curves, own, columns, mean, segment, buffer[0])
            for k in range(min(SEGMENT, len(columns) - segment * SEGMENT)):
                project_leaf(totals, 0, LANES, functions, segment * SEGMENT + k, part)
                weight, scale = weights[segment * SEGMENT + k], scales[segment * SEGMENT + k]
                for lane in range(len(part)):
                    gap = buffer[0, k, lane] - part[lane]
                    squares[lane] += weight * gap * gap
                    height = abs(gap) * scale
                    peak[lane] = height if height > peak[lane] else peak[lane]
        for lane in range(min(LANES, n_rows - first)):
            residual[own[lane], 0], residual[own[lane], 1] = np.sqrt(squares[lane]), peak[lane]
            for j in range(n_components):
                scores[own[lane], j] = totals[0, j, lane]
    for i in range(n):
        if not residual[i, 0] < np.inf:
            curve, count = curves[i], 0
            for k in range(len(columns)):
                count += not abs(curve[columns[k]]) < np.inf
            missing[i] = count
            if count:
                residual[i, 0] = residual[i, 1] = np.nan
                for j in range(n_components):
                    scores[i, j] = np.nan
    return scores, residual, missing
