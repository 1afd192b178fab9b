"""Upper bounds on the least counts of a block's curves, and the candidate pairs under them.

A first sweep guesses each curve's best direction, which gives an upper bound. Curves with similar
bounds then share one cutoff per direction, and a second sweep looks up only what exceeds it.

Exact because a pair (direction, curve) is dropped only if its lower bound is at least an upper
bound on that curve's least count. A poor guess lists more candidates, and loses none. Float32
decides only which pairs to skip, with its error bound taken off the cutoff. Every bound that is
kept, and every projection that is listed, comes from float64.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.depth.kernels.histogram import HistogramTable, class_limits, linear_counts
from rhd_dask.depth.kernels.positions import (
    OCTET,
    RoundedDirections,
    approximate,
    bin_of,
    position_of,
    round_directions,
    round_group,
    tolerance,
)
from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import kernel
from rhd_dask.engine.kernels.projection import LEAF, box_ranges, project_slot
from rhd_dask.engine.kernels.vectors import (
    aligned,
    bits,
    broadcast,
    lane_max,
    load,
    lowest_bit,
    maximum,
    multiply_add,
    padded,
    store,
    store_bits,
    where,
)
from rhd_dask.fpca.kernels.blocks import Block

NO_COUNT = np.iinfo(np.int32).max
_SWEEP_BYTES = 2**20  # of scores, which stay in the cache while they are read in sorted order
_FEWEST_LEAVES = 24  # in a sweep


class FoundPairs(NamedTuple):
    """Pairs in the order found. Those that overflow are all written to the last place."""

    sizes: np.ndarray
    direction: np.ndarray
    slot: np.ndarray
    projection: np.ndarray


class SearchBuffers(NamedTuple):
    """Buffers for one group of ``LANES`` curves, and the bounds that the kernels lower."""

    best: np.ndarray  # (slots,)
    slot_scores: np.ndarray  # (1, J, LANES)
    rounded: np.ndarray  # the same in float32
    positions: np.ndarray  # (OCTET, LANES)
    lowered_cutoffs: np.ndarray  # (directions,) float32
    hits: np.ndarray  # (3, directions * LANES) int32
    projections: np.ndarray  # (directions * LANES,)
    masks: np.ndarray  # (directions,)
    peaks: np.ndarray  # (directions,) float32, a position that no curve in the leaves exceeds
    reached: np.ndarray  # (directions / OCTET,) bits for the directions that are worth a look
    guessed: np.ndarray  # (directions / OCTET,) whether one of the directions was a guess lately


@kernel
def guess_directions(
    slot_scores: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    directions: RoundedDirections,
    above: np.ndarray,
    allowed: float,
    counts: np.ndarray,
    gain: np.ndarray,
    shift: np.ndarray,
    work: SearchBuffers,
) -> None:
    """Lower each slot's bound to that of the direction where it seems to lie farthest out.

    A leaf's first group tries all directions, and the others only those guessed before.
    """
    best, hits, n_bins = work.best, work.hits, above.shape[1] - 2
    near, leaf = len(counts) // 4, 0
    for group in range(starts[0] // LANES, starts[-1] // LANES):
        begins_leaf = group * LANES == starts[leaf]
        if begins_leaf:
            for m in range(0, len(work.peaks), LANES):
                high = box_ranges(boxes, leaf, directions.columns, m // LANES)[1]
                peak = position_of(high, load(directions.floor, m), load(directions.scale, m))
                store(work.peaks, m, maximum(peak, load(work.peaks, m)))
                store_bits(work.reached, m // OCTET, peak > 1)
            leaf += 1
        round_group(slot_scores, group, directions.centring, work.rounded, 0)
        record, chosen = broadcast(np.float32(-np.inf)), broadcast(np.int32(0))
        for octet in range((len(above) + OCTET - 1) // OCTET):
            if not (work.reached[octet] and (begins_leaf or work.guessed[octet])):
                continue
            approximate(work.rounded, 0, directions.coefficients, octet, work.positions, 0)
            for row in range(OCTET):
                m = octet * OCTET + row
                height = multiply_add(
                    load(work.positions, row * LANES), gain[near, m], shift[near, m]
                )
                chosen = where(height > record, m, chosen)
                record = maximum(height, record)
        store(hits, 0, chosen)
        total = 0
        for lane in range(LANES):
            slot, m = group * LANES + lane, min(hits[0, lane], len(above) - 1)
            projection = project_slot(slot_scores, slot, directions.vectors, m)
            position = position_of(projection, directions.floor[m], directions.scale[m])
            best[slot] = min(best[slot], above[m, bin_of(position - allowed, n_bins) + 1])
            work.guessed[m // OCTET] = True
            total += best[slot]
        near = 0  # the next group's curves are neighbours of these, and about as deep
        while near + 1 < len(counts) and counts[near + 1] * LANES > total:
            near += 1


@kernel
def list_pairs(
    slot_scores: np.ndarray,
    slots: np.ndarray,
    classes: np.ndarray,
    directions: RoundedDirections,
    above: np.ndarray,
    allowed: float,
    cutoffs: np.ndarray,
    self_count: int,
    first_direction: int,
    total: int,
    work: SearchBuffers,
    found: FoundPairs,
) -> None:
    """Add the candidate pairs of some slots to the ``total`` found so far.

    The slots come sorted by bound, and each group of ``LANES`` has the class of its greatest.
    """
    best, own, rounded, positions, lowered_cutoffs, hits, projections, masks, peaks, reached, _ = (
        work
    )
    n_bins = above.shape[1] - 2
    for group in range(len(classes)):
        first = group * LANES
        size = min(LANES, len(slots) - first)
        for lane in range(LANES):
            slot = np.uint32(slots[first + min(lane, size - 1)])
            for j in range(slot_scores.shape[1]):
                own[0, j, lane] = slot_scores[slot // LANES, j, slot % LANES]
        radius = lane_max(round_group(own, 0, directions.centring, rounded, 0))
        for m in range(0, len(lowered_cutoffs), LANES):
            margin = load(directions.slope, m) * radius + load(directions.intercept, m)
            cutoff = load(cutoffs, classes[group] * len(lowered_cutoffs) + m)
            store(lowered_cutoffs, m, cutoff - margin)
            store_bits(reached, m // OCTET, load(peaks, m) >= cutoff)
        n_masks = 0
        for octet in range((len(above) + OCTET - 1) // OCTET):
            if not reached[octet]:
                continue
            approximate(rounded, 0, directions.coefficients, octet, positions, 0)
            for row in range(OCTET):
                m = octet * OCTET + row
                below = bits(load(positions, row * LANES) < lowered_cutoffs[m])
                masks[np.uint64(n_masks)] = m << LANES | below
                n_masks += below != 2**LANES - 1
        n_hits = 0
        for k in range(n_masks):
            m = masks[k] >> LANES
            lanes = ~masks[k] & ((1 << size) - 1) if m < len(above) else 0
            while lanes:
                hits[0, n_hits], hits[1, n_hits] = m, lowest_bit(lanes)
                n_hits += 1
                lanes &= lanes - 1
        for k in range(n_hits):
            projections[k] = project_slot(own, hits[1, k], directions.vectors, hits[0, k])
        for k in range(n_hits):
            m, slot = hits[0, k], slots[first + hits[1, k]]
            position = position_of(projections[k], directions.floor[m], directions.scale[m])
            hits[2, k] = above[m, bin_of(position + allowed, n_bins)]
            best[slot] = min(best[slot], above[m, bin_of(position - allowed, n_bins) + 1])
        for k in range(n_hits):
            m, slot = first_direction + hits[0, k], slots[first + hits[1, k]]
            place = min(total, len(found.slot) - 1)
            found.direction[place], found.slot[place] = m, slot
            found.projection[place] = projections[k]
            is_open = hits[2, k] + self_count < best[slot]
            found.sizes[m] += is_open
            total += is_open


class Pairs(NamedTuple):
    """Pairs (direction, curve), in the order of the directions."""

    sizes: np.ndarray  # pairs per direction
    slots: np.ndarray
    projections: np.ndarray


def candidate_pairs(
    block: Block, table: HistogramTable, known: np.ndarray, self_count: int, room: int
) -> tuple[np.ndarray, Pairs]:
    """Lower the ``known`` upper bounds (levels, slots), and list the pairs that may lie below them.

    ``self_count`` is 1 for curves of the sample, which count themselves. If there are more than
    ``room`` pairs, only their sizes are returned. Slots that pad a leaf are left out.
    """
    known = known.copy()
    found = FoundPairs(
        np.zeros(len(table.vectors), np.int64),
        np.empty(room + 1, np.uint16),
        np.empty(room + 1, np.int32),
        np.empty(room + 1),
    )
    for level, best in enumerate(known):
        np.minimum(best, known[max(level - 1, 0)], out=best)
        first, last = table.level.searchsorted([level, level + 1]).tolist()
        if first < last:
            _search(block, table[first:last], first, best, self_count, found)
    total = found.sizes.sum()
    size = total if total <= room else 0
    pairs = Pairs(found.sizes, np.empty(size, np.int32), np.empty(size))
    _group_by_direction(found, (np.cumsum(found.sizes) - found.sizes, *pairs[1:]))
    return known, pairs


@kernel
def _group_by_direction(found: FoundPairs, out: tuple[np.ndarray, ...]) -> None:
    """Sort the pairs found by direction, given where each direction's begin."""
    places, slots, projections = out
    for k in range(len(slots)):
        place = np.uint64(places[found.direction[k]])
        slots[place], projections[place] = found.slot[k], found.projection[k]
        places[found.direction[k]] += 1


def _search(
    block: Block,
    table: HistogramTable,
    first_direction: int,
    best: np.ndarray,
    self_count: int,
    found: FoundPairs,
) -> None:
    """``candidate_pairs`` for the directions of one level."""
    directions = round_directions(block.boxes, table.vectors, table.floor, table.scale)
    size, shape = len(directions.floor), (1, block.slot_scores.shape[1], LANES)
    work = SearchBuffers(
        best,
        aligned(shape, np.float64),
        aligned(shape),
        aligned((OCTET, LANES)),
        aligned((size,)),
        np.empty((3, size * LANES), np.int32),
        np.empty(size * LANES),
        np.empty(size + 1, np.int64),
        aligned((size,)),
        np.empty(size // OCTET, np.uint8),
        np.zeros(size // OCTET, bool),
    )
    cutoffs = padded(table.cutoffs, np.inf).T.copy()
    limits = class_limits(table.above[0, -1], len(cutoffs))
    linear = linear_counts(cutoffs, limits, table.above)
    lookup = directions, table.above, tolerance(table.above.shape[1] - 2)
    step = max(_SWEEP_BYTES // (8 * shape[1] * LEAF), _FEWEST_LEAVES)
    for leaf in range(0, len(block.boxes), step):
        starts, total = block.starts[leaf : leaf + step + 1], int(found.sizes.sum())
        work.peaks[:] = -np.inf
        if work.guessed.mean() < 0.5:  # a few directions serve each part of the block
            work.guessed[:] = False
        boxes = block.boxes[leaf : leaf + step]
        guess_directions(block.slot_scores, starts, boxes, *lookup, *linear, work)
        slots = starts[0] + np.flatnonzero(block.multiplicity[starts[0] : starts[-1]])
        # Sort the slots by bound. One sort of joint keys is 14 times as fast as a stable argsort.
        keys = np.sort(best.take(slots).astype(np.int64) << 32 | slots)
        greatest = np.append(keys[LANES - 1 : -1 : LANES], keys[-1]) >> 32
        groups = keys & 0xFFFFFFFF, limits.searchsorted(greatest)
        list_pairs(
            block.slot_scores,
            *groups,
            *lookup,
            cutoffs,
            self_count,
            first_direction,
            total,
            work,
            found,
        )
