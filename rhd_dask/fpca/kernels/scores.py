"""Principal component scores, and the residuals beyond them.

``score_curves`` takes whole curves, and keeps one running sum over segments of their points.

``partial_scores`` and ``partial_residuals`` take a (points, curves) panel, and return its part of
each sum. Their ``table`` has a row for each point: the mean, the weight, the scale, and the J
eigenfunctions. Points of weight 0 are skipped.

Either way every curve has a vector lane of its own and takes the same operations in the same order,
so its bits depend on neither its neighbours nor its place in a stripe.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import helper, kernel
from rhd_dask.engine.kernels.lanes import Rows, put_in_lanes
from rhd_dask.engine.kernels.projection import project_group, project_leaf
from rhd_dask.engine.kernels.vectors import (
    absolute,
    aligned,
    broadcast,
    fmax,
    load,
    maximum,
    padded,
    prefetch,
    sqrt,
    store,
)

SEGMENT = 64
"""Points summed at a time. It fixes the order of the sums, so stored scores depend on it."""

_HELD_SEGMENTS = 64  # up to so many, the curves are transposed once for both sweeps
MEAN, WEIGHT, SCALE, FUNCTIONS = range(4)  # the columns of ``table``
_GROUPS = 4  # of LANES curves, whose residuals are taken together, in longer vector loops


class KernelBasis(NamedTuple):
    """A basis at its points of positive weight."""

    columns: np.ndarray  # uint32: where those points are
    mean: np.ndarray
    weights: np.ndarray
    scales: np.ndarray
    loadings: np.ndarray  # (segments, J, SEGMENT) weight times eigenfunction, padded with zeros
    functions: np.ndarray  # (points, J)


def score_curves(curves: np.ndarray, basis: KernelBasis) -> tuple[np.ndarray, np.ndarray]:
    """Each curve's J scores with the norm and peak of what they leave; and its missing points.

    The first array is (n, J + 2), and NaN for a curve that lacks a point.
    """
    n_segments, n_components, _ = basis.loadings.shape
    out = np.full((len(curves), n_components + 2), np.nan)
    # A curve that lacks its first point, such as land, gets no lane.
    rows = np.flatnonzero(np.isfinite(curves[:, basis.columns[0]])).astype(np.uint32)
    held = aligned((n_segments if n_segments <= _HELD_SEGMENTS else 1, SEGMENT, LANES), float)
    missing = np.zeros(len(curves), np.int32)
    work = out, missing, held, aligned((1, n_components + 2, LANES), float)
    _score_rows(Rows.of(curves), padded(rows, rows[0] if len(rows) else 0), *basis, work)
    return out, missing


@helper
def _load(
    curves: Rows,
    rows: np.ndarray,
    first_row: int,
    columns: np.ndarray,
    mean: np.ndarray,
    segment: int,
    held: np.ndarray,
) -> None:
    """Put a segment of LANES centred curves in its place in ``held``, padded with zeros."""
    begin, at = segment * SEGMENT, segment % len(held) * SEGMENT
    size = min(SEGMENT, len(columns) - begin)
    put_in_lanes(curves, rows, first_row, columns, begin, begin + size, held, at)
    for k in range(size):
        store(held, (at + k) * LANES, load(held, (at + k) * LANES) - mean[begin + k])
    for k in range(size, SEGMENT):
        store(held, (at + k) * LANES, broadcast(0.0))


@helper
def _n_missing(curves: np.ndarray, i: int, columns: np.ndarray) -> int:
    count = 0
    for k in range(len(columns)):
        count += not abs(curves[i, columns[k]]) < np.inf
    return count


@kernel
def _score_rows(
    curves: Rows,
    rows: np.ndarray,
    columns: np.ndarray,
    mean: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
    loadings: np.ndarray,
    functions: np.ndarray,
    work: tuple[np.ndarray, ...],
) -> None:
    out, missing, held, totals = work
    n_components = functions.shape[1]
    for first in range(0, len(rows), LANES):
        for j in range(n_components):
            store(totals, j * LANES, broadcast(0.0))
        for segment in range(len(loadings)):
            _load(curves, rows, first, columns, mean, segment, held)
            for j in range(n_components):
                part = project_group(held, segment % len(held), loadings[segment], j)
                store(totals, j * LANES, load(totals, j * LANES) + part)
        squares = peak = broadcast(0.0)
        for segment in range(len(loadings)):
            if len(held) < len(loadings):
                _load(curves, rows, first, columns, mean, segment, held)
            begin = segment * SEGMENT
            shift = segment % len(held) * SEGMENT - begin
            for k in range(begin, min(begin + SEGMENT, len(columns))):
                gap = load(held, (k + shift) * LANES) - project_group(totals, 0, functions, k)
                squares = squares + gap * weights[k] * gap
                peak = maximum(absolute(gap) * scales[k], peak)
        store(totals, n_components * LANES, sqrt(squares))
        store(totals, (n_components + 1) * LANES, peak)
        for lane in range(LANES):
            for j in range(n_components + 2):
                out[rows[first + lane], j] = totals[0, j, lane]
    single, double = curves
    for i in range(len(out)):
        if not out[i, n_components] < np.inf:
            count = (
                _n_missing(single, i, columns) if len(single) else _n_missing(double, i, columns)
            )
            missing[i] = count
            for j in range(n_components + 2 if count else 0):
                out[i, j] = np.nan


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
                peak[i] = fmax(peak[i], abs(gap) * scale)
    return out
