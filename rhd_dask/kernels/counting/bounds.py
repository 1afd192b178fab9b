"""Upper bounds on the least counts of a block's curves, and the candidate pairs under them.

A first sweep guesses each curve's best direction, which gives an upper bound. Curves with similar
bounds then share one cutoff per direction, and a second sweep looks up only what exceeds it.

Exact because a pair (direction, curve) is dropped only if its lower bound is at least an upper
bound on that curve's least count. A poor guess lists more candidates, and loses none.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.blocks import Block
from rhd_dask.kernels.counting.cutoffs import HistogramTable, class_limits, linear_counts
from rhd_dask.kernels.counting.search import FoundPairs, SearchBuffers, guess_directions, list_pairs
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.positions import (
    OCTET,
    round_directions,
    tolerance,
)
from rhd_dask.kernels.projection import LEAF
from rhd_dask.kernels.simd.buffers import aligned, padded
from rhd_dask.kernels.simd.intrinsics import LANES

NO_COUNT = np.iinfo(np.int32).max
_SWEEP_BYTES = 2**20  # of scores, which stay in the cache while they are read in sorted order
_FEWEST_LEAVES = 24  # leaves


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
