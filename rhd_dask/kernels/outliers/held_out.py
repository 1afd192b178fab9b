"""The statistics of curves under a model that was fitted to other curves.

Each curve has a lane of its own and takes the same operations in the same order, so its bits depend
on neither its neighbours nor its place in a stripe.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.jit import helper, kernel
from rhd_dask.kernels.projection import project_group
from rhd_dask.kernels.simd.buffers import aligned
from rhd_dask.kernels.simd.intrinsics import LANES
from rhd_dask.kernels.simd.vectors import absolute, broadcast, load, maximum, minimum, sqrt, store

NEIGHBOURS = 5
ALONG, WHOLE, RESIDUAL, WINDOW, POINTWISE, NEAREST = range(6)
"""The rows of the output. See ``measure``."""


class FoldArrays(NamedTuple):
    """One fold's model of curves of q points, with J components."""

    mean: np.ndarray  # (q,)
    components: np.ndarray  # (J, q) orthonormal rows
    transposed: np.ndarray  # (q, J) the same
    per_deviation: np.ndarray  # (J,) one over each score's standard deviation
    per_scale: np.ndarray  # (q + windows,) the same for the residual's points and windows
    neighbours: np.ndarray  # (k, J) scores of training curves


class Buffers(NamedTuple):
    """The work space of ``measure``, for LANES curves at a time."""

    values: np.ndarray  # (1, slots, LANES) the points, then a zero, then sums over windows
    scores: np.ndarray  # (1, J, LANES)
    nearest: np.ndarray  # (NEIGHBOURS, LANES) the least squared distances, rising

    @classmethod
    def of(cls, n_slots: int, n_components: int) -> "Buffers":
        """New buffers of that size."""
        shapes = (1, n_slots, LANES), (1, n_components, LANES), (NEIGHBOURS, LANES)
        return cls(*(aligned(shape, np.float64) for shape in shapes))


@helper
def _split(model: FoldArrays, buffers: Buffers, out: np.ndarray) -> None:
    """Turn centred curves into scores and residuals, and measure both."""
    values, scores = buffers.values, buffers.scores
    squares = broadcast(0.0)
    for j in range(len(model.components)):
        score = project_group(values, 0, model.components, j)
        store(scores, j * LANES, score)
        standard = score * model.per_deviation[j]
        squares = squares + standard * standard
        if j == 0:
            store(out, ALONG * LANES, absolute(standard))
    store(out, WHOLE * LANES, sqrt(squares))
    squares = standard_squares = peak = broadcast(0.0)
    for k in range(len(model.mean)):
        residual = load(values, k * LANES) - project_group(scores, 0, model.transposed, k)
        store(values, k * LANES, residual)
        standard = absolute(residual) * model.per_scale[k]
        squares = squares + residual * residual
        standard_squares = standard_squares + standard * standard
        peak = maximum(standard, peak)
    store(out, RESIDUAL * LANES, sqrt(squares))
    store(out, POINTWISE * LANES, sqrt(standard_squares * (1 / len(model.mean))))
    store(out, WINDOW * LANES, peak)


@helper
def _scan_windows(
    slots: np.ndarray, signs: np.ndarray, model: FoldArrays, values: np.ndarray, out: np.ndarray
) -> None:
    """Raise the peak of the standardized residual by that of each window."""
    n_points, peak = len(model.mean), load(out, WINDOW * LANES)
    store(values, n_points * LANES, broadcast(0.0))
    for w in range(len(slots)):
        others = load(values, slots[w, 1] * LANES) + load(values, slots[w, 2] * LANES)
        total = load(values, slots[w, 0] * LANES) + others * signs[w]
        store(values, slots[w, 3] * LANES, total)
        peak = maximum(absolute(total) * model.per_scale[n_points + w], peak)
    store(out, WINDOW * LANES, peak)


@helper
def _mean_nearest(neighbours: np.ndarray, buffers: Buffers, out: np.ndarray) -> None:
    """The mean distance from the scores to their nearest neighbours."""
    scores, nearest = buffers.scores, buffers.nearest
    for place in range(NEIGHBOURS):
        store(nearest, place * LANES, broadcast(np.inf))
    for i in range(len(neighbours)):
        squares = broadcast(0.0)
        for j in range(neighbours.shape[1]):
            gap = load(scores, j * LANES) - neighbours[i, j]
            squares = squares + gap * gap
        for place in range(NEIGHBOURS):
            held = load(nearest, place * LANES)
            store(nearest, place * LANES, minimum(squares, held))
            squares = maximum(squares, held)
    total = broadcast(0.0)
    for place in range(NEIGHBOURS):
        total = total + sqrt(load(nearest, place * LANES))
    store(out, NEAREST * LANES, total * (1 / NEIGHBOURS))


@kernel
def measure(
    curves: np.ndarray,
    rows: np.ndarray,
    row_gains: np.ndarray,
    points: np.ndarray,
    point_gains: np.ndarray,
    model: FoldArrays,
    slots: np.ndarray,
    signs: np.ndarray,
    buffers: Buffers,
    work: tuple[np.ndarray],
) -> None:
    """Write six statistics of ``curves[rows][:, points]`` times both gains, as (groups, 6, LANES).

    They are the size of the first standardized score, the norm of them all, the norm of the
    residual, the greatest standardized residual of a point or window, the root mean square of those
    of the points, and the mean distance to the nearest neighbours. ``rows`` and ``points`` are
    uint32, and the rows are padded to a multiple of LANES. ``slots`` and ``signs`` are those of
    ``Windows``.
    """
    (out,) = work
    for group in range(len(out)):
        own, gains = rows[group * LANES :], row_gains[group * LANES :]
        for k in range(len(points)):
            point, gain, mean = points[k], point_gains[k], model.mean[k]
            lanes = buffers.values[0, k]
            for lane in range(len(lanes)):
                lanes[lane] = curves[own[lane], point] * gain * gains[lane] - mean
        _split(model, buffers, out[group])
        _scan_windows(slots, signs, model, buffers.values, out[group])
        _mean_nearest(model.neighbours, buffers, out[group])
