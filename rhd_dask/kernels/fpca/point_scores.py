"""Scores and residuals in parts, each over a panel of points of every curve.

A panel is (points, curves), and ``table`` has a row for each of its points: the mean, the weight,
the scale, and the J eigenfunctions. Points of weight 0 are passed over. Every curve takes the same
operations in the same order, so its bits do not depend on its neighbours.
"""

import numpy as np

from rhd_dask.kernels.jit import helper, kernel
from rhd_dask.kernels.projection import project_leaf
from rhd_dask.kernels.simd.intrinsics import LANES
from rhd_dask.kernels.simd.vectors import prefetch

MEAN, WEIGHT, SCALE, FUNCTIONS = range(4)
_GROUPS = 4  # of LANES curves, whose residuals are taken together, in longer vector loops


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
    for first in range(0, n if len(points) else 0, LANES):
        size = min(LANES, n - first)
        for k in range(len(points)):
            values, mean = panel[points[k], first:], table[points[k], MEAN]
            out_row = buffer[0, k]
            for lane in range(size):
                out_row[lane] = values[lane] - mean
            for ahead in range(LANES, 2 * LANES, 8):  # rows lie too far apart for the processor
                prefetch(values, ahead)
        for j in range(n_components):
            project_leaf(buffer, 0, LANES, loadings, j, part)
            for lane in range(size):
                out[j, first + lane] = part[lane]
        for lane in range(size):
            for k in range(0 if abs(part[lane]) < np.inf else len(points)):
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
