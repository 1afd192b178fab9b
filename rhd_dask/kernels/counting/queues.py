"""Curves that wait to be placed among a direction's thresholds, and their look-up.

Many are looked up together, so that the processor can overlap their cache misses.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.counting.thresholds import ThresholdIndex
from rhd_dask.kernels.jit import helper
from rhd_dask.kernels.positions import bin_of
from rhd_dask.kernels.projection import LEAF, project_slot
from rhd_dask.kernels.simd.intrinsics import LANES
from rhd_dask.kernels.simd.vectors import (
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
REPLICAS = 4  # of each tally, so that increments do not wait for each other


class Queues(NamedTuple):
    """For each of ``LANES`` directions, the curves that wait to be looked up."""

    positions: np.ndarray  # (LANES, WIDTH)
    slots: np.ndarray
    sizes: np.ndarray  # (LANES,)
    margins: np.ndarray  # (LANES,) the greatest error bound in each queue


class Buffers(NamedTuple):
    """What the exact count writes to."""

    tally: np.ndarray  # (thresholds * REPLICAS,) curves that first reach each threshold
    positions: np.ndarray  # (OCTET, LEAF) float32, of one leaf
    scratch: np.ndarray  # (4, WIDTH) int32
    projections: np.ndarray  # (WIDTH,)


@helper
def look_up(
    slot_scores: np.ndarray,
    multiplicity: np.ndarray,
    vectors: np.ndarray,
    thresholds: ThresholdIndex,
    m: int,
    queues: Queues,
    work: Buffers,
) -> None:
    """Tally the queue of direction ``m`` and empty it.

    A curve in a bin that no threshold is near takes the bin's place. The others are placed by
    bisection on the positions and, within the error bound of a threshold, by their float64
    projections, which makes the place exact.
    """
    tally, scratch, projections = work.tally, work.scratch, work.projections
    lane, width = m % LANES, thresholds.by_bin.shape[1]
    start, size, margin = lane * WIDTH, queues.sizes[lane], queues.margins[lane]
    queues.sizes[lane], queues.margins[lane] = 0, 0
    places, near, doubts = 0, WIDTH, 2 * WIDTH  # where these rows of ``scratch`` begin

    near_end = near
    for k in range(0, size, LANES):
        bins = bin_of(load(queues.positions, start + k), width - 3) + m * width
        entry = gather(thresholds.by_bin, bins)
        store(scratch, places + k, (entry >> 1) * REPLICAS + (lane_numbers() & REPLICAS - 1))
        index = lane_numbers() + k
        near_end = append(scratch, near_end, index, (entry & 1 > 0) & (index < size))

    doubts_end = doubts
    store(scratch, near_end, 0)
    for k in range(near, near_end, LANES):
        index = load(scratch, k)
        position = gather(queues.positions, index + start)
        bins = bin_of(position, width - 3) + m * width
        low, high = gather(thresholds.by_bin, bins) >> 1, gather(thresholds.by_bin, bins + 2) >> 1
        found = gather(thresholds.positions, low)
        while bits(found > position + margin):
            middle = (low + high) >> 1
            passed = gather(thresholds.positions, middle) > position + margin
            low, high = where(passed, middle + 1, low), where(passed, high, middle)
            found = gather(thresholds.positions, low)
        scatter(scratch, index + places, low * REPLICAS)
        in_doubt = (found >= position - margin) & (lane_numbers() + k < near_end)
        doubts_end = append(scratch, doubts_end, index, in_doubt)

    for k in range(doubts_end - doubts):
        projections[k] = project_slot(slot_scores, queues.slots[lane, scratch[2, k]], vectors, m)
    for k in range(doubts_end - doubts):
        low, high = np.int64(scratch[0, scratch[2, k]]) // REPLICAS, thresholds.offsets[m + 1] - 1
        low += thresholds.values[low] > projections[k]
        reach = 1  # the right place is usually near, so the steps grow from here
        while thresholds.values[low] > projections[k]:
            ahead = min(low + reach, high)
            if thresholds.values[ahead] > projections[k]:
                low, reach = ahead, 2 * reach
            else:
                low, reach = low + 1, reach // 2 + 1
        scratch[0, scratch[2, k]] = low * REPLICAS

    for k in range(size):
        tally[np.uint32(scratch[0, k])] += multiplicity[np.uint32(queues.slots[lane, k])]
