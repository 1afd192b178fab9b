"""The two sweeps of ``bounds.py``, over a chunk of leaves and the directions of one level."""

from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.intrinsics import LANES
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.positions import (
    OCTET,
    Axes,
    approximate,
    bin_of,
    position_of,
    round_group,
)
from rhd_dask.kernels.projection import box_ranges, project_slot
from rhd_dask.kernels.vectors import (
    bits,
    broadcast,
    lane_max,
    load,
    lowest_bit,
    maximum,
    multiply_add,
    store,
    store_bits,
    where,
)


class Found(NamedTuple):
    """Pairs in the order found. Those that overflow are all written to the last place."""

    sizes: np.ndarray
    direction: np.ndarray
    slot: np.ndarray
    projection: np.ndarray


class Work(NamedTuple):
    """Buffers for one group of ``LANES`` curves, and the bounds that the kernels lower."""

    best: np.ndarray  # (slots,)
    points: np.ndarray  # (1, J, LANES)
    rounded: np.ndarray  # the same in float32
    positions: np.ndarray  # (OCTET, LANES)
    limits: np.ndarray  # (directions,) float32
    hits: np.ndarray  # (3, directions * LANES) int32
    projections: np.ndarray  # (directions * LANES,)
    masks: np.ndarray  # (directions,)
    peaks: np.ndarray  # (directions,) float32, a position that no curve of the chunk exceeds
    reached: np.ndarray  # (directions / OCTET,) bits for the directions that are worth a look
    guessed: np.ndarray  # (directions / OCTET,) whether one of the directions was a guess lately


@kernel
def guess_directions(
    points: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    axes: Axes,
    above: np.ndarray,
    allowed: float,
    counts: np.ndarray,
    gain: np.ndarray,
    shift: np.ndarray,
    work: Work,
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
                high = box_ranges(boxes, leaf, axes.columns, m // LANES)[1]
                peak = position_of(high, load(axes.floor, m), load(axes.scale, m))
                store(work.peaks, m, maximum(peak, load(work.peaks, m)))
                store_bits(work.reached, m // OCTET, peak > 1)
            leaf += 1
        round_group(points, group, axes.centring, work.rounded, 0)
        record, chosen = broadcast(np.float32(-np.inf)), broadcast(np.int32(0))
        for octet in range((len(above) + OCTET - 1) // OCTET):
            if not (work.reached[octet] and (begins_leaf or work.guessed[octet])):
                continue
            approximate(work.rounded, 0, axes.coefficients, octet, work.positions, 0)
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
            projection = project_slot(points, slot, axes.vectors, m)
            position = position_of(projection, axes.floor[m], axes.scale[m])
            best[slot] = min(best[slot], above[m, bin_of(position - allowed, n_bins) + 1])
            work.guessed[m // OCTET] = True
            total += best[slot]
        near = 0  # the next group's curves are neighbours of these, and about as deep
        while near + 1 < len(counts) and counts[near + 1] * LANES > total:
            near += 1


@kernel
def list_pairs(
    points: np.ndarray,
    slots: np.ndarray,
    classes: np.ndarray,
    axes: Axes,
    above: np.ndarray,
    allowed: float,
    thresholds: np.ndarray,
    itself: int,
    first_direction: int,
    total: int,
    work: Work,
    found: Found,
) -> None:
    """Add the open pairs of some slots to the ``total`` found. Each group has a class of counts."""
    best, own, rounded, positions, limits, hits, projections, masks, peaks, reached, _ = work
    n_bins = above.shape[1] - 2
    for group in range(len(classes)):
        first = group * LANES
        size = min(LANES, len(slots) - first)
        for lane in range(LANES):
            slot = np.uint32(slots[first + min(lane, size - 1)])
            for j in range(points.shape[1]):
                own[0, j, lane] = points[slot // LANES, j, slot % LANES]
        radius = lane_max(round_group(own, 0, axes.centring, rounded, 0))
        for m in range(0, len(limits), LANES):
            margin = load(axes.slope, m) * radius + load(axes.intercept, m)
            threshold = load(thresholds, classes[group] * len(limits) + m)
            store(limits, m, threshold - margin)
            store_bits(reached, m // OCTET, load(peaks, m) >= threshold)
        n_masks = 0
        for octet in range((len(above) + OCTET - 1) // OCTET):
            if not reached[octet]:
                continue
            approximate(rounded, 0, axes.coefficients, octet, positions, 0)
            for row in range(OCTET):
                m = octet * OCTET + row
                below = bits(load(positions, row * LANES) < limits[m])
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
            projections[k] = project_slot(own, hits[1, k], axes.vectors, hits[0, k])
        for k in range(n_hits):
            m, slot = hits[0, k], slots[first + hits[1, k]]
            position = position_of(projections[k], axes.floor[m], axes.scale[m])
            hits[2, k] = above[m, bin_of(position + allowed, n_bins)]
            best[slot] = min(best[slot], above[m, bin_of(position - allowed, n_bins) + 1])
        for k in range(n_hits):
            m, slot = first_direction + hits[0, k], slots[first + hits[1, k]]
            place = min(total, len(found.slot) - 1)
            found.direction[place], found.slot[place] = m, slot
            found.projection[place] = projections[k]
            is_open = hits[2, k] + itself < best[slot]
            found.sizes[m] += is_open
            total += is_open
