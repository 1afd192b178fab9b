"""The statistics of curves under a model that was fitted to other curves.

Each curve has a lane of its own and takes the same operations in the same order, so its bits depend
on neither its neighbours nor its place in a stripe.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import helper, kernel
from rhd_dask.engine.kernels.lanes import RUN, Rows, put_in_lanes
from rhd_dask.engine.kernels.projection import project_group
from rhd_dask.engine.kernels.vectors import (
    absolute,
    aligned,
    broadcast,
    fmin,
    load,
    maximum,
    sqrt,
    store,
    to_float32,
)

N_STATISTICS = 10
ALONG, WHOLE, RESIDUAL, WINDOW, POINTWISE, CENTRE, APART, NEAREST, FURTHER, DISTANCE = range(10)
"""The rows of the output. See ``measure``."""


class FoldArrays(NamedTuple):
    """One fold's model of curves of q points, with J components, the first T of them tested."""

    mean: np.ndarray  # (q,)
    components: np.ndarray  # (J, q) orthonormal rows
    tested: np.ndarray  # (q, T) the first of them, as columns
    per_deviation: np.ndarray  # (J,) one over each score's standard deviation
    per_spread: np.ndarray  # (q,) the same for each point; or empty
    per_scale: np.ndarray  # (q + windows,) and for the residual's points and windows
    stretch: np.ndarray  # (J,) what the scores are multiplied by in CENTRE and to seek neighbours
    neighbours: np.ndarray  # (k, J) float32: stretched scores of training curves; or empty


class Buffers(NamedTuple):
    """The work space of ``measure``, for LANES curves at a time."""

    values: np.ndarray  # (1, slots, LANES) the points, then a zero, then sums over windows
    scores: np.ndarray  # (1, J, LANES)
    stretched: np.ndarray  # (J, LANES) float32
    nearest: np.ndarray  # (neighbours, LANES) float32: the least squared distances, rising

    @classmethod
    def of(cls, n_slots: int, n_components: int, n_neighbours: int) -> "Buffers":
        """New buffers of that size."""
        return cls(
            aligned((1, n_slots, LANES), np.float64),
            aligned((1, n_components, LANES), np.float64),
            aligned((n_components, LANES)),
            aligned((n_neighbours, LANES)),
        )


@helper
def _add_to_scores(components: np.ndarray, first: int, last: int, buffers: Buffers) -> None:
    """Go on with each score's running sum, over some points that are in the first cache."""
    for j in range(len(components)):
        score = load(buffers.scores, j * LANES) if first else broadcast(0.0)
        for k in range(first, last):
            score = score + load(buffers.values, k * LANES) * components[j, np.uint64(k)]
        store(buffers.scores, j * LANES, score)


@helper
def _split(model: FoldArrays, buffers: Buffers, out: np.ndarray) -> None:
    """Turn centred curves into residuals, and measure those and the scores."""
    values, scores = buffers.values, buffers.scores
    squares = further = stretched = broadcast(0.0)
    for j in range(len(model.components)):
        score = load(scores, j * LANES)
        standard, halfway = score * model.per_deviation[j], score * model.stretch[j]
        stretched = stretched + halfway * halfway
        if j < model.tested.shape[1]:
            squares = squares + standard * standard
        else:
            further = further + score * score
        if j == 0:
            store(out, ALONG * LANES, absolute(standard))
    store(out, WHOLE * LANES, sqrt(squares))
    store(out, FURTHER * LANES, sqrt(further))
    squares = standard_squares = peak = distance = broadcast(0.0)
    for k in range(len(model.per_spread)):
        standard = load(values, k * LANES) * model.per_spread[k]
        distance = distance + standard * standard
    for k in range(len(model.mean)):
        residual = load(values, k * LANES) - project_group(scores, 0, model.tested, k)
        store(values, k * LANES, residual)
        standard = absolute(residual) * model.per_scale[k]
        squares = squares + residual * residual
        standard_squares = standard_squares + standard * standard
        peak = maximum(standard, peak)
    store(out, DISTANCE * LANES, sqrt(distance * (1 / len(model.mean))))
    store(out, RESIDUAL * LANES, sqrt(squares))
    store(out, CENTRE * LANES, sqrt(stretched + squares * model.stretch[-1] ** 2))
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
def _nearest(model: FoldArrays, buffers: Buffers, out: np.ndarray) -> None:
    """The distances from the stretched scores to their nearest neighbours, in float32."""
    scores, nearest, neighbours = buffers.stretched, buffers.nearest, model.neighbours
    for j in range(len(model.stretch)):
        store(scores, j * LANES, to_float32(load(buffers.scores, j * LANES) * model.stretch[j]))
    for place in range(len(nearest)):
        store(nearest, place * LANES, broadcast(np.float32(np.inf)))
    for i in range(len(neighbours)):
        squares = broadcast(np.float32(0))
        for j in range(neighbours.shape[1]):
            gap = load(scores, j * LANES) - neighbours[i, j]
            squares = squares + gap * gap
        for place in range(len(nearest)):
            held = load(nearest, place * LANES)
            store(nearest, place * LANES, fmin(held, squares))
            squares = maximum(squares, held)
    for lane in range(LANES):
        out[NEAREST, lane] = np.sqrt(nearest[len(nearest) - 1, lane])
        rest, total = out[RESIDUAL, lane] * model.stretch[-1], 0.0
        for place in range(len(nearest)):
            total += np.sqrt(nearest[place, lane] + rest * rest)
        out[APART, lane] = total / len(nearest)


@kernel
def measure(
    curves: Rows,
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
    """Write the (groups, 10, LANES) statistics of ``curves[rows][:, points]`` times both gains.

    - ALONG, WHOLE: the size of the first standardized score, and the norm of the tested ones.
    - RESIDUAL, FURTHER: the norm of what the tested components leave, and of the other scores.
    - WINDOW: the greatest standardized residual of a point or a window.
    - POINTWISE, DISTANCE: the root mean square of the residual and of the centred curve, each
      standardized point by point.
    - CENTRE: the norm of the stretched scores, with the residual as one more axis.
    - APART: the mean distance from the nearest neighbours, in the same terms.
    - NEAREST: the distance to the farthest of them, without it.

    NEAREST, FURTHER and DISTANCE serve results of format 2 alone.

    ``rows`` and ``points`` are uint32, and the rows are padded to a multiple of LANES. ``slots``
    and ``signs`` are those of ``Windows``.
    """
    (out,), values = work, buffers.values
    for group in range(len(out)):
        gains = load(row_gains, group * LANES)
        for first in range(0, len(points), RUN):
            last = min(first + RUN, len(points))
            put_in_lanes(curves, rows, group * LANES, points, first, last, values, first)
            for k in range(first, last):
                value = load(values, k * LANES) * point_gains[k] * gains
                store(values, k * LANES, value - model.mean[k])
            _add_to_scores(model.components, first, last, buffers)
        _split(model, buffers, out[group])
        _scan_windows(slots, signs, model, values, out[group])
        if len(model.neighbours):
            _nearest(model, buffers, out[group])
