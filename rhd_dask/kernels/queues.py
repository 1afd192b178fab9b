"""Curves that wait to be placed among a direction's marks, and their look-up.

Many are looked up together, so that the processor can overlap their cache misses.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.intrinsics import LANES
from rhd_dask.kernels.jit import helper
from rhd_dask.kernels.marks import Marks
from rhd_dask.kernels.positions import bin_of
from rhd_dask.kernels.projection import LEAF, project_slot
from rhd_dask.kernels.vectors import (
    append,
    bits,
    gather,
    lane_numbers,
    load,
    scatter,
    store,
    where,
)

QUEUE = 768  # curves that wait on a direction before they are looked up together
WIDTH = QUEUE + LEAF + LANES
COPIES = 4  # of each tally, so that increments do not wait for each other


class Queues(NamedTuple):
    """For each of ``LANES`` directions, the curves that wait to be looked up."""

    positions: np.ndarray  # (LANES, WIDTH)
    slots: np.ndarray
    sizes: np.ndarray  # (LANES,)
    margins: np.ndarray  # (LANES,) the greatest error bound in each queue


@helper
def look_up(
    points: np.ndarray,
    multiplicity: np.ndarray,
    vectors: np.ndarray,
    marks: Marks,
    m: int,
    queues: Queues,
    work: tuple[np.ndarray, ...],
) -> None:
    """Tally the queue of direction ``m`` and empty it.

    A curve in a cell that no mark is near takes the cell's place. The others are placed by
    bisection on the positions, and then by their projections if they are still in doubt.
    """
    tally, scratch, projections = work[0], work[2], work[3]
    lane, width = m % LANES, marks.cells.shape[1]
    start, size, margin = lane * WIDTH, queues.sizes[lane], queues.margins[lane]
    queues.sizes[lane], queues.margins[lane] = 0, 0
    places, near, doubts = 0, WIDTH, 2 * WIDTH  # where these rows of ``scratch`` begin

    near_end = near
    for k in range(0, size, LANES):
        cell = bin_of(load(queues.positions, start + k), width - 3) + m * width
        entry = gather(marks.cells, cell)
        store(scratch, places + k, (entry >> 1) * COPIES + (lane_numbers() & COPIES - 1))
        index = lane_numbers() + k
        near_end = append(scratch, near_end, index, (entry & 1 > 0) & (index < size))

    doubts_end = doubts
    store(scratch, near_end, 0)
    for k in range(near, near_end, LANES):
        index = load(scratch, k)
        position = gather(queues.positions, index + start)
        cell = bin_of(position, width - 3) + m * width
        low, high = gather(marks.cells, cell) >> 1, gather(marks.cells, cell + 2) >> 1
        found = gather(marks.positions, low)
        while bits(found > position + margin):
            middle = (low + high) >> 1
            passed = gather(marks.positions, middle) > position + margin
            low, high = where(passed, middle + 1, low), where(passed, high, middle)
            found = gather(marks.positions, low)
        scatter(scratch, index + places, low * COPIES)
        in_doubt = (found >= position - margin) & (lane_numbers() + k < near_end)
        doubts_end = append(scratch, doubts_end, index, in_doubt)

    for k in range(doubts_end - doubts):
        projections[k] = project_slot(points, queues.slots[lane, scratch[2, k]], vectors, m)
    for k in range(doubts_end - doubts):
        low, high = np.int64(scratch[0, scratch[2, k]]) // COPIES, marks.offsets[m + 1] - 1
        low += marks.values[low] > projections[k]
        reach = 1  # the right place is usually near, so the steps grow from here
        while marks.values[low] > projections[k]:
            ahead = min(low + reach, high)
            if marks.values[ahead] > projections[k]:
                low, reach = ahead, 2 * reach
            else:
                low, reach = low + 1, reach // 2 + 1
        scratch[0, scratch[2, k]] = low * COPIES

    for k in range(size):
        tally[np.uint32(scratch[0, k])] += multiplicity[np.uint32(queues.slots[lane, k])]
