"""Upper bounds on the least counts of a block's curves, and the pairs that they leave open.

A first sweep guesses each curve's best direction, which gives an upper bound. Curves with similar
bounds then share one threshold per direction, and a second sweep looks up only what exceeds it.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.buffers import aligned, padded
from rhd_dask.kernels.intrinsics import LANES
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.packing import Block
from rhd_dask.kernels.positions import (
    OCTET,
    make_axes,
    tolerance,
)
from rhd_dask.kernels.projection import LEAF
from rhd_dask.kernels.search import Found, Work, guess_directions, list_pairs
from rhd_dask.kernels.tiles import Tile, class_limits, linear_counts

NO_COUNT = np.iinfo(np.int32).max
_CHUNK_BYTES = 2**20  # of scores, which stay in the cache while they are read in sorted order
_LEAST_CHUNK = 24  # leaves


class Pairs(NamedTuple):
    """Pairs (direction, curve), in the order of the directions."""

    sizes: np.ndarray  # pairs per direction
    slots: np.ndarray
    projections: np.ndarray


def open_pairs(
    block: Block, tile: Tile, known: np.ndarray, itself: int, room: int
) -> tuple[np.ndarray, Pairs]:
    """The ``known`` upper bounds (levels, slots) lowered, and the pairs that may lie below them.

    ``itself`` is 1 for curves of the sample, which count themselves. If there are more than
    ``room`` pairs, only their sizes are returned. Slots that pad a leaf are left out.
    """
    known = known.copy()
    found = Found(
        np.zeros(len(tile.vectors), np.int64),
        np.empty(room + 1, np.uint16),
        np.empty(room + 1, np.int32),
        np.empty(room + 1),
    )
    for level, best in enumerate(known):
        np.minimum(best, known[max(level - 1, 0)], out=best)
        first, last = tile.level.searchsorted([level, level + 1]).tolist()
        if first < last:
            _search(block, tile[first:last], first, best, itself, found)
    total = found.sizes.sum()
    size = total if total <= room else 0
    pairs = Pairs(found.sizes, np.empty(size, np.int32), np.empty(size))
    _group_by_direction(found, (np.cumsum(found.sizes) - found.sizes, *pairs[1:]))
    return known, pairs


@kernel
def _group_by_direction(found: Found, out: tuple[np.ndarray, ...]) -> None:
    places, slots, projections = out
    for k in range(len(slots)):
        place = np.uint64(places[found.direction[k]])
        slots[place], projections[place] = found.slot[k], found.projection[k]
        places[found.direction[k]] += 1


def _search(
    block: Block, tile: Tile, first_direction: int, best: np.ndarray, itself: int, found: Found
) -> None:
    """``open_pairs`` for the directions of one level."""
    axes = make_axes(block.boxes, tile.vectors, tile.floor, tile.scale)
    size, shape = len(axes.floor), (1, block.points.shape[1], LANES)
    work = Work(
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
    thresholds = padded(tile.thresholds, np.inf).T.copy()
    limits = class_limits(tile.above[0, -1], len(thresholds))
    linear = linear_counts(thresholds, limits, tile.above)
    table = axes, tile.above, tolerance(tile.above.shape[1] - 2)
    step = max(_CHUNK_BYTES // (8 * shape[1] * LEAF), _LEAST_CHUNK)
    for leaf in range(0, len(block.boxes), step):
        starts, total = block.starts[leaf : leaf + step + 1], int(found.sizes.sum())
        work.peaks[:] = -np.inf
        if work.guessed.mean() < 0.5:  # a few directions serve each part of the block
            work.guessed[:] = False
        boxes = block.boxes[leaf : leaf + step]
        guess_directions(block.points, starts, boxes, *table, *linear, work)
        slots = starts[0] + np.flatnonzero(block.multiplicity[starts[0] : starts[-1]])
        keys = np.sort(best.take(slots).astype(np.int64) << 32 | slots)
        greatest = np.append(keys[LANES - 1 : -1 : LANES], keys[-1]) >> 32
        groups = keys & 0xFFFFFFFF, limits.searchsorted(greatest)
        list_pairs(
            block.points, *groups, *table, thresholds, itself, first_direction, total, work, found
        )
