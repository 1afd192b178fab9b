"""The texture of curves: how large their values, slopes and bends are, wherever they occur.

Each curve has a lane of its own, and only exactly rounded operations are used, so its bits depend
on neither its neighbours nor the processor.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import helper, kernel, subroutine
from rhd_dask.engine.kernels.lanes import RUN, Rows, put_in_lanes
from rhd_dask.engine.kernels.vectors import (
    absolute,
    broadcast,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    to_float32,
    where,
)

N_SIZES = 6
"""Of each response: the largest, the typical and the root mean square; each up and then down."""

POWER = 16
"""A feature is this root of a size. Like a logarithm, it treats half and double alike."""


class Scaling(NamedTuple):
    """How the values of curves become features."""

    gains: np.ndarray  # (p,) value * gain + offset is about 1 from the curve's mean
    offsets: np.ndarray  # (p,)
    floors: np.ndarray  # (responses,) float32, added to each size
    own_floor: float  # so is this share of the response's root mean square


@subroutine
def _measure_response(
    means: np.ndarray, n: int, lag: int, order: int, floor: float, own_floor: float, out: np.ndarray
) -> None:
    """Write the (N_SIZES, LANES) features of the differences of that order, at that lag."""
    zero = broadcast(np.float32(0))
    top_up = top_down = roots_up = roots_down = squares_up = squares_down = zero
    count = n - order * lag
    for i in range(count):
        value = load(means, i * LANES)
        if order:
            middle = load(means, (i + lag) * LANES)
            value = middle - value
            if order == 2:
                value = load(means, (i + 2 * lag) * LANES) - middle - value
        up = maximum(value, zero)
        down, root = up - value, sqrt(absolute(value))
        root_up = where(zero < value, root, zero)
        top_up, top_down = maximum(up, top_up), maximum(down, top_down)
        roots_up, roots_down = roots_up + root_up, roots_down + (root - root_up)
        squares_up, squares_down = squares_up + up * up, squares_down + down * down
    share = np.float32(1 / count)
    roots_up, roots_down = roots_up * share, roots_down * share
    store(out, 0, top_up)
    store(out, LANES, top_down)
    store(out, 2 * LANES, roots_up * roots_up)
    store(out, 3 * LANES, roots_down * roots_down)
    store(out, 4 * LANES, sqrt(squares_up * share))
    store(out, 5 * LANES, sqrt(squares_down * share))
    least = sqrt((squares_up + squares_down) * share) * np.float32(own_floor) + np.float32(floor)
    for k in range(N_SIZES):
        store(out, k * LANES, sqrt(sqrt(sqrt(sqrt(load(out, k * LANES) + least)))))


@helper
def _widen(means: np.ndarray, n: int, lag: int) -> int:
    """Make the means twice as wide, and return their number. They overlap by half."""
    count = (n - 1) // lag
    for i in range(count):
        first = i * lag
        both = load(means, first * LANES) + load(means, (first + lag) * LANES)
        store(means, i * LANES, both * np.float32(0.5))
    return count


@kernel
def describe(
    curves: Rows,
    rows: np.ndarray,
    row_gains: np.ndarray,
    points: np.ndarray,
    scaling: Scaling,
    work: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Write the features of ``curves[rows][:, points]``: those of each response, then the mean.

    The responses are the curve less its mean, and then the slopes and the bends of its means over
    1, 2, 4, ... points. ``rows`` and ``points`` are uint32, and the rows are padded to a multiple
    of LANES. ``work`` is the (rows, features) output, and buffers for the (p, LANES) means, the
    (responses, N_SIZES, LANES) features and a (1, RUN, LANES) run of values.
    """
    out, means, features, run = work
    gains, offsets, floors, own_floor = scaling
    for start in range(0, len(rows), LANES):
        own_gains, firsts, total = load(row_gains, start), broadcast(0.0), broadcast(np.float32(0))
        for first in range(0, len(points), RUN):
            last = min(first + RUN, len(points))
            put_in_lanes(curves, rows, start, points, first, last, run, 0)
            for k in range(first, last):
                value = load(run, (k - first) * LANES) * gains[k] * own_gains + offsets[k]
                if k == 0:  # it is taken off, so that float32 loses no detail
                    firsts = value
                rounded = to_float32(minimum(maximum(value - firsts, -1e15), 1e15))
                store(means, k * LANES, rounded)
                total = total + rounded
        mean = total * np.float32(1 / len(points))
        for k in range(len(points)):
            store(means, k * LANES, load(means, k * LANES) - mean)
        store(run, 0, firsts)
        for lane in range(LANES):
            out[start + lane, -1] = run[0, 0, lane] - means[0, lane]

        n = len(points)
        for response in range(len(floors)):
            order, lag = 2 - response % 2 if response else 0, 1 if response < 3 else 2
            _measure_response(means, n, lag, order, floors[response], own_floor, features[response])
            if order == 2:
                n = _widen(means, n, lag)
        flat = features.reshape(-1, LANES)
        for lane in range(LANES):
            for k in range(len(flat)):
                out[start + lane, k] = flat[k, lane]
