"""Principal component scores, and the residuals beyond them.

``score_curves`` takes whole curves, and keeps one running sum over segments of their points.

``partial_scores`` and ``partial_residuals`` take a (points, curves) panel, and return its part of
each sum. Their ``table`` has a row for each point: the mean, the weight, the scale, and the J
eigenfunctions. Points of weight 0 are skipped.

Either way every curve has a vector lane of its own and takes the same operations in the same order,
so its bits depend on neither its neighbours nor its place in a stripe.
"""

import numpy as np

from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import helper, kernel
from rhd_dask.engine.kernels.projection import project_leaf
from rhd_dask.engine.kernels.vectors import prefetch

SEGMENT = 64
"""Points summed at a time. It fixes the order of the sums, so stored scores depend on it."""

_HELD_SEGMENTS = 64  # up to so many, the curves are transposed once for both sweeps
MEAN, WEIGHT, SCALE, FUNCTIONS = range(4)  # the columns of ``table``
_GROUPS = 4  # of LANES curves, whose residuals are taken together, in longer vector loops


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
    for i in range(n):  # a curve that lacks its first point, such as land, gets no lane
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


@helper
def _weighted_points(table: np.ndarray) -> np.ndarray:
    points, size = np.empty(len(table), np.int64), 0
    for k in range(len(table)):
        points[size] = k
        size += table[k, WEIGHT] > 0
    return points[:size]


@kernel
def partial_scores(panel: np.ndarray, table: np.ndarray) -> np.ndarray:
    """(J + 1, curves): the panel's part of each score, and the number of its missing values."""
    n, n_components, points = panel.shape[1], table.shape[1] - FUNCTIONS, _weighted_points(table)
    out = np.zeros((n_components + 1, n))
    loadings = np.empty((n_components, len(points)))
    for k in range(len(points)):
        for j in range(n_components):
            loadings[j, k] = table[points[k], FUNCTIONS + j] * table[points[k], WEIGHT]
    buffer, part = np.zeros((1, len(points), LANES)), np.empty(LANES)
    if not len(points):
        return out
    for first in range(0, n, LANES):
        size = min(LANES, n - first)
        for k in range(len(points)):
            values, mean = panel[points[k], first:], table[points[k], MEAN]
            out_row = buffer[0, k]
            for lane in range(size):
                out_row[lane] = values[lane] - mean
            for ahead in range(LANES, 2 * LANES, 8):  # the hardware does not prefetch across rows
                prefetch(values, ahead)
        for j in range(n_components):
            project_leaf(buffer, 0, LANES, loadings, j, part)
            for lane in range(size):
                out[j, first + lane] = part[lane]
        for lane in range(size):
            if not abs(part[lane]) < np.inf:
                for k in range(len(points)):
                    out[-1, first + lane] += not abs(panel[points[k], first + lane]) < np.inf
    return out


@kernel
def partial_residuals(panel: np.ndarray, table: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(2, curves): the weighted sum of squares, and the peak, of what (J, curves) scores leave."""
    (n_components, n), points = scores.shape, _weighted_points(table)
    out = np.zeros((2, n))
    functions = np.empty((len(points), n_components))
    for k in range(len(points)):
        for j in range(n_components):
            functions[k, j] = table[points[k], FUNCTIONS + j]
    buffers, fitted = np.zeros((_GROUPS, n_components, LANES)), np.empty(_GROUPS * LANES)
    for first in range(0, n, len(fitted)):
        size = min(len(fitted), n - first)
        squares, peak = out[0, first:], out[1, first:]
        for j in range(n_components):
            for i in range(size):
                buffers[i // LANES, j, i % LANES] = scores[j, first + i]
        for k in range(len(points)):
            project_leaf(buffers, 0, size + -size % LANES, functions, k, fitted)
            values, own = panel[points[k], first:], table[points[k]]
            mean, weight, scale = own[MEAN], own[WEIGHT], own[SCALE]
            for ahead in range(2 * n, 2 * n + size, 8):
                prefetch(values, ahead)
            for i in range(size):
                gap = (values[i] - mean) - fitted[i]
                squares[i] += weight * gap * gap
                height = abs(gap) * scale
                peak[i] = height if height > peak[i] else peak[i]
    return out
