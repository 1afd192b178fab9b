"""Exact halfspace counts at *thresholds*: the projections at which counts are wanted.

Each direction's thresholds are sorted in float64 and indexed by bin. The index only says where a
search starts, and flags every bin within the tolerance of a threshold. Curves are queued by
direction and looked up together, so that their cache misses overlap.

Exact because float32 places a curve among the thresholds only where its position differs from
theirs by more than the error bound. The other curves are in doubt, and are projected in float64.
"""

import itertools
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.kernels.positions import (
    OCTET,
    RoundedBlock,
    RoundedDirections,
    approximate,
    bin_of,
    position_of,
    round_block,
    round_directions,
    tolerance,
)
from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import helper, kernel
from rhd_dask.engine.kernels.projection import LEAF, box_ranges, project_group, project_slot
from rhd_dask.engine.kernels.vectors import (
    aligned,
    append,
    bits,
    broadcast,
    gather,
    lane_numbers,
    lane_sum,
    load,
    padded,
    scatter,
    store,
    where,
)
from rhd_dask.fpca.kernels.blocks import Block

_BINS_PER_THRESHOLD = 8
_MOST_BINS = 8192
QUEUE = 768  # curves that wait on a direction before they are looked up together
WIDTH = QUEUE + LEAF + LANES
REPLICAS = 4  # of each tally, so that increments do not wait for each other
_FEW_THRESHOLDS = 16  # in a leaf; up to this many, comparing with each beats a look-up


class ThresholdIndex(NamedTuple):
    """For each direction, thresholds in falling order that end in -inf, and an index into them.

    ``by_bin[m, b] >> 1`` is the place of the first threshold that is not more than ``tolerance``
    above bin ``b``. The lowest bit says whether any threshold is that near the bin. Directions are
    padded to a multiple of ``LANES``.
    """

    values: np.ndarray
    positions: np.ndarray  # float32, of the values; see ``kernels.positions``
    offsets: np.ndarray  # (directions + 1,) where each direction's values begin
    floor: np.ndarray
    scale: np.ndarray
    by_bin: np.ndarray  # (directions, n_bins + 3)
    tolerance: np.float32


def index_thresholds(
    values: np.ndarray, runs: np.ndarray, floor: np.ndarray, scale: np.ndarray
) -> tuple[ThresholdIndex, np.ndarray]:
    """Sort and index ``values``; also return where each went in ``ThresholdIndex.values``.

    They come block by block, in runs of lengths (blocks, directions). ``floor`` and ``scale`` are
    those of the histograms, and are moved to begin at the least threshold.
    """
    sizes = padded(runs.sum(axis=0))
    offsets = np.concatenate([[0], np.cumsum(sizes + 1)])
    starts, lengths = offsets[: runs.shape[1]] + np.cumsum(runs, axis=0) - runs, runs.ravel()
    shifts = starts.ravel() - (np.cumsum(lengths) - lengths)
    grouped = np.repeat(shifts, lengths) + np.arange(len(values))
    negated = np.full(offsets[-1], np.inf)
    negated[grouped] = -values
    order = np.arange(len(negated))
    for first, last in itertools.pairwise(offsets.tolist()):
        if last - first > 2:
            np.add(negated[first : last - 1].argsort(), first, out=order[first : last - 1])
    falling, places = -negated.take(order), np.empty(len(order), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)

    floor, unit = padded(floor), 1 / padded(scale, 1)
    start = np.maximum(falling[offsets[1:] - 2], floor - 8 * unit)
    n_bins = min(_BINS_PER_THRESHOLD * len(values) // len(sizes) + 64, _MOST_BINS)
    thresholds = ThresholdIndex(
        falling,
        np.empty(len(falling), np.float32),
        offsets,
        start,
        1 / (unit + np.maximum(floor - start, 0)),
        np.zeros((len(sizes), n_bins + 3), np.int32),
        tolerance(n_bins),
    )
    _fill_bins(thresholds)
    return thresholds, places.take(grouped)


@kernel
def _fill_bins(thresholds: ThresholdIndex) -> None:
    """Fill in the thresholds' positions, and the index by bin."""
    by_bin, n_bins = thresholds.by_bin, thresholds.by_bin.shape[1] - 3
    for m in range(len(by_bin)):
        first, last = thresholds.offsets[m], thresholds.offsets[m + 1] - 1
        thresholds.positions[last] = -np.inf
        for k in range(first, last):
            position = position_of(thresholds.values[k], thresholds.floor[m], thresholds.scale[m])
            thresholds.positions[k] = position
            lowest = bin_of(position - thresholds.tolerance, n_bins)
            by_bin[m, lowest + 1] += 2
            by_bin[m, lowest] |= 1
            by_bin[m, bin_of(position + thresholds.tolerance, n_bins)] |= 1
        total = 2 * first
        for b in range(n_bins + 3):
            entry = by_bin[m, b]
            by_bin[m, b] = total + entry
            total += entry & ~1


class Queues(NamedTuple):
    """For each of ``LANES`` directions, the curves that wait to be looked up."""

    positions: np.ndarray  # (LANES, WIDTH)
    slots: np.ndarray
    sizes: np.ndarray  # (LANES,)
    margins: np.ndarray  # (LANES,) the greatest error bound in each queue


class CountBuffers(NamedTuple):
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
    work: CountBuffers,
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
    work = CountBuffers(
        tally, aligned((OCTET, LEAF)), aligned((4, WIDTH), np.int32), np.empty(WIDTH)
    )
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
    work: CountBuffers,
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

                if bottom - top <= _FEW_THRESHOLDS:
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
