"""Exact halfspace counts at the thresholds of each direction.

Exact because float32 places a curve among the thresholds only where its position differs from
theirs by more than the error bound. The other curves are in doubt, and are projected in float64.
"""

import numpy as np

from rhd_dask.kernels.blocks import Block
from rhd_dask.kernels.counting.queues import QUEUE, REPLICAS, WIDTH, Buffers, Queues, look_up
from rhd_dask.kernels.counting.thresholds import ThresholdIndex
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.positions import (
    OCTET,
    RoundedDirections,
    approximate,
    bin_of,
    position_of,
    round_directions,
)
from rhd_dask.kernels.projection import LEAF, box_ranges, project_group
from rhd_dask.kernels.rounded import RoundedBlock, round_block
from rhd_dask.kernels.simd.buffers import aligned
from rhd_dask.kernels.simd.intrinsics import LANES
from rhd_dask.kernels.simd.vectors import (
    append,
    bits,
    broadcast,
    gather,
    lane_numbers,
    lane_sum,
    load,
    store,
    where,
)

_FEW = 16  # up to this many thresholds in a leaf, one vector comparison each beats a look-up


def count_at_thresholds(
    block: Block, vectors: np.ndarray, thresholds: ThresholdIndex
) -> np.ndarray:
    """For each threshold, the number of the block's curves that project on it or beyond."""
    size = len(vectors)
    directions = round_directions(
        block.boxes, vectors, thresholds.floor[:size], thresholds.scale[:size]
    )
    tally = np.zeros(len(thresholds.values) * REPLICAS, np.int32)
    queues = Queues(
        aligned((LANES, WIDTH)),
        aligned((LANES, WIDTH), np.int32),
        np.zeros(LANES, np.int64),
        np.zeros(LANES, np.float32),
    )
    work = Buffers(tally, aligned((OCTET, LEAF)), aligned((4, WIDTH), np.int32), np.empty(WIDTH))
    _sweep(*block.leaves, round_block(block, directions), directions, thresholds, queues, work)
    return tally[: len(thresholds.values)].copy()


@kernel
def _sweep(
    slot_scores: np.ndarray,
    multiplicity: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    rounded: RoundedBlock,
    directions: RoundedDirections,
    thresholds: ThresholdIndex,
    queues: Queues,
    work: Buffers,
) -> None:
    """Tally each curve at the first threshold that it reaches, and cumulate the tallies."""
    tally, positions, scratch = work.tally, work.positions, work.scratch
    width = thresholds.by_bin.shape[1]
    for base in range(0, len(directions.floor), LANES):
        for leaf in range(len(boxes)):
            first, last = starts[leaf], starts[leaf + 1]
            lane_multiplicity = broadcast(np.int32(0))
            for slot in range(first, last, LANES):
                lane_multiplicity = lane_multiplicity + load(multiplicity, slot)
            n_curves = lane_sum(lane_multiplicity)

            # On each direction, only the thresholds from top to bottom can lie inside the leaf.
            low, high = box_ranges(boxes, leaf, directions.columns, base // LANES)
            floor, scale = load(thresholds.floor, base), load(thresholds.scale, base)
            rows = (lane_numbers() + base) * width
            top_bins = rows + bin_of(position_of(high, floor, scale), width - 3)
            bottom_bins = rows + bin_of(position_of(low, floor, scale), width - 3) + 2
            tops = gather(thresholds.by_bin, top_bins) >> 1
            bottoms = gather(thresholds.by_bin, bottom_bins) >> 1
            lowest = gather(thresholds.values, where(tops < bottoms, bottoms - 1, bottoms))
            tops = where(high < lowest, bottoms, tops)
            store(scratch, 3 * WIDTH, tops)
            store(scratch, 3 * WIDTH + LANES, bottoms)
            crossed = bits(tops < bottoms)

            for m in range(base, min(base + LANES, len(directions.vectors))):
                lane, row = m - base, m % OCTET
                top, bottom = np.int64(scratch[3, lane]), np.int64(scratch[3, LANES + lane])
                if row == 0 and (crossed >> lane) % 2**OCTET:
                    for slot in range(first, last, LANES):
                        group, octet, at = slot // LANES, m // OCTET, slot - first
                        approximate(
                            rounded.slot_scores,
                            group,
                            directions.coefficients,
                            octet,
                            positions,
                            at,
                        )
                shift = row * LEAF - first
                margin = rounded.radius[leaf] * directions.slope[m] + directions.intercept[m]
                if top < bottom and not margin <= thresholds.tolerance:
                    margin = np.float32(0)
                    for slot in range(first, last, LANES):
                        exact = project_group(slot_scores, slot // LANES, directions.vectors, m)
                        position = position_of(exact, directions.floor[m], directions.scale[m])
                        store(positions, shift + slot, position)

                if bottom - top <= _FEW:
                    before = 0
                    for k in range(top, bottom):
                        under, over = (
                            thresholds.positions[k] - margin,
                            thresholds.positions[k] + margin,
                        )
                        surely = possibly = broadcast(np.int32(0))
                        for slot in range(first, last, LANES):
                            position = load(positions, shift + slot)
                            lane_multiplicity = load(multiplicity, slot)
                            surely = where(position > over, surely + lane_multiplicity, surely)
                            possibly = where(
                                position >= under, possibly + lane_multiplicity, possibly
                            )
                        if bits(surely < possibly):
                            surely = broadcast(np.int32(0))
                            for slot in range(first, last, LANES):
                                exact = project_group(
                                    slot_scores, slot // LANES, directions.vectors, m
                                )
                                lane_multiplicity = load(multiplicity, slot)
                                surely = where(
                                    exact >= thresholds.values[k],
                                    surely + lane_multiplicity,
                                    surely,
                                )
                        beyond = lane_sum(surely)
                        tally[k * REPLICAS] += beyond - before
                        before = beyond
                    tally[bottom * REPLICAS] += n_curves - before
                else:
                    least = thresholds.positions[thresholds.offsets[m + 1] - 2] - margin
                    end = lane * WIDTH + queues.sizes[lane]
                    for slot in range(first, last, LANES):
                        position = load(positions, shift + slot)
                        reaches = (position >= least) & (load(multiplicity, slot) > 0)
                        append(queues.positions, end, position, reaches)
                        end = append(queues.slots, end, lane_numbers() + slot, reaches)
                    queues.sizes[lane] = end - lane * WIDTH
                    queues.margins[lane] = max(queues.margins[lane], margin)
                if queues.sizes[lane] > (QUEUE if leaf + 1 < len(boxes) else 0):
                    look_up(
                        slot_scores, multiplicity, directions.vectors, thresholds, m, queues, work
                    )
    for m in range(len(thresholds.floor)):
        total = 0
        for k in range(thresholds.offsets[m], thresholds.offsets[m + 1]):
            for replica in range(REPLICAS):
                total += tally[k * REPLICAS + replica]
            tally[k] = total
