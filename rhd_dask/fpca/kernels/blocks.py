"""A block of scores, laid out for counting.

Equal rows are kept once, with a multiplicity. The rest are split into leaves of near neighbours,
each with a bounding box, so that a whole leaf can be skipped for a direction.

Exact because the scores are copied bit for bit, the multiplicities sum to the number of rows, and a
box holds the least and greatest score of its leaf. The shape of the tree affects speed alone.
"""

from dataclasses import dataclass, fields

import numpy as np

from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import kernel
from rhd_dask.engine.kernels.projection import LEAF
from rhd_dask.engine.kernels.vectors import aligned, broadcast, lane_max, load, maximum, where

_MOST_DEPTH = 512  # of the tree; each split takes off at least a sixteenth


@dataclass(frozen=True, eq=False)
class Block:
    """The scores of some curves. Each distinct row sits in a *slot*.

    Slots that pad a leaf to a multiple of ``LANES`` repeat a row, with multiplicity 0.
    """

    slot_scores: np.ndarray  # (slots / LANES, J, LANES) float64
    multiplicity: np.ndarray  # (slots,) int32
    starts: np.ndarray  # (leaves + 1,) the first slot of each leaf
    boxes: np.ndarray  # (leaves, 2, J) least and greatest score
    slot: np.ndarray  # (rows,) int32 the slot of each row; -1 for a row that is left out

    @property
    def leaves(self) -> tuple[np.ndarray, ...]:
        """The leading arguments of a kernel that counts the block's curves."""
        return self.slot_scores, self.multiplicity, self.starts, self.boxes

    def per_row(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Turn values per slot (the last axis) into values per row."""
        padding = np.full((*values.shape[:-1], 1), fill, values.dtype)
        return np.concatenate([values, padding], axis=-1).take(self.slot, axis=-1)

    def fill_padding(self, values: np.ndarray) -> np.ndarray:
        """Give each slot that pads a leaf the value (last axis) of the row it repeats, in place."""
        padding = np.flatnonzero(self.multiplicity == 0)
        begins = np.diff(padding, prepend=-2) > 1
        values[..., padding] = values[..., np.maximum.accumulate(padding * begins) - 1]
        return values

    def at(self, slots: np.ndarray) -> np.ndarray:
        """The scores (len(slots), J) in some slots."""
        return self.slot_scores[slots // LANES, :, slots % LANES]

    def row_scores(self) -> np.ndarray:
        """The rows again, as (J, rows), with NaN where left out."""
        out = np.empty((self.slot_scores.shape[1], len(self.slot)))
        column = np.full(len(self.multiplicity) + 1, np.nan)
        for j, row in enumerate(out):
            column[:-1].reshape(-1, LANES)[:] = self.slot_scores[:, j]
            column.take(self.slot, out=row, mode="wrap")
        return out

    def __sizeof__(self) -> int:
        return sum(getattr(self, field.name).nbytes for field in fields(self))


def build_block(row_scores: np.ndarray, importance: np.ndarray) -> Block:
    """Build the block of (rows, J) scores, leaving out rows of NaN.

    ``importance`` (J,) is the typical size of each coefficient in the directions. It steers the
    shape of the leaves, hence the speed, and never the counts.
    """
    row_scores = np.ascontiguousarray(row_scores, np.float64)
    n, n_components = row_scores.shape
    first_equal, row_multiplicity = np.full(n, -1, np.int32), np.zeros(n, np.int32)
    table = np.full(2 << (3 * n // 2).bit_length(), -1, np.int32)
    present = ~np.isnan(row_scores[:, 0])
    _find_duplicates(
        row_scores.view(np.uint64),
        present,
        (first_equal, row_multiplicity, table, np.empty(n, np.uint32)),
    )

    order = np.flatnonzero(row_multiplicity).astype(np.int32)
    ends, stack = np.zeros(len(order) + 1, np.int64), np.empty(_MOST_DEPTH, np.int64)
    work = order, ends, np.empty_like(order), stack, np.empty(LANES)
    ends = ends[: _split(row_scores, importance, work) + 1]

    starts = np.concatenate([[0], np.cumsum(-(-np.diff(ends) // LANES) * LANES)])
    slot_scores = aligned((starts[-1] // LANES, n_components, LANES), np.float64)
    multiplicity, boxes = np.zeros(starts[-1], np.int32), np.empty((len(ends) - 1, 2, n_components))
    slot = np.full(n + 1, -1, np.int32)
    _fill_slots(
        row_scores, order, row_multiplicity, ends, starts, (slot_scores, multiplicity, boxes, slot)
    )
    return Block(slot_scores, multiplicity, starts, boxes, slot.take(first_equal))


@kernel
def _find_duplicates(bits: np.ndarray, present: np.ndarray, work: tuple[np.ndarray, ...]) -> None:
    """Find each row's first equal row, and count the rows equal to each such first one.

    Rows of equal hash are compared bit by bit, so a collision merges nothing.
    """
    first_equal, row_multiplicity, table, codes = work
    for i in range(len(bits)):
        code = np.uint64(0)
        for j in range(bits.shape[1]):
            code = (code ^ (code >> np.uint64(29)) ^ bits[i, j]) * np.uint64(0x9E3779B97F4A7C15)
        codes[i] = code >> np.uint64(32)
    for i in range(len(bits)):
        bucket = np.int64(codes[i])
        while present[i]:
            bucket = (bucket + 1) & (len(table) - 1)
            if table[bucket] < 0:
                table[bucket] = i
            first = table[bucket]
            same = codes[first] == codes[i]
            if same and first != i:
                for j in range(bits.shape[1]):
                    same &= bits[first, j] == bits[i, j]
            if same:
                first_equal[i] = first
                row_multiplicity[first] += 1
                break


@kernel
def _split(row_scores: np.ndarray, importance: np.ndarray, work: tuple[np.ndarray, ...]) -> int:
    """Order the rows as the leaves of a k-d tree, note where each ends, and count them."""
    order, ends, spare, stack, probes = work
    n_leaves, depth = 0, 0
    stack[0] = len(order)
    while ends[n_leaves] < len(order):
        first, last = ends[n_leaves], stack[depth]
        size = last - first
        if size <= LEAF:
            n_leaves, depth = n_leaves + 1, depth - 1
            ends[n_leaves] = last
            continue
        axis, pivot, widest = 0, 0.0, -1.0
        for j in range(row_scores.shape[1]):
            for k in range(LANES):
                probes[k] = row_scores[order[first + k * size // LANES], j]
            values, n_less = load(probes, 0), broadcast(np.int32(0))
            for k in range(LANES):
                n_less = where(values > probes[k], n_less + 1, n_less)
            high = lane_max(where(n_less < LANES - 2, values, -np.inf))
            spread = (high - lane_max(where(n_less <= 2, values, -np.inf))) * importance[j]
            if spread > widest:
                axis, widest = j, spread
                pivot = lane_max(where(n_less <= LANES // 2, values, -np.inf))
        middle, n_above = first, 0
        for k in range(first, last):  # without branches, which would be mispredicted
            row = order[np.uint64(k)]
            below = row_scores[np.uint32(row), np.uint64(axis)] < pivot
            order[np.uint64(middle)] = row
            spare[np.uint64(n_above)] = row
            middle += below
            n_above += 1 - below
        for k in range(n_above):
            order[np.uint64(middle + k)] = spare[k]
        depth += 1
        stack[depth] = (
            middle if min(middle - first, last - middle) >= size // 16 else first + size // 2
        )
    return n_leaves


@kernel
def _fill_slots(
    row_scores: np.ndarray,
    order: np.ndarray,
    row_multiplicity: np.ndarray,
    ends: np.ndarray,
    starts: np.ndarray,
    out: tuple[np.ndarray, ...],
) -> None:
    """Copy the ordered rows into their slots, pad each leaf, and take its bounding box."""
    slot_scores, multiplicity, boxes, slot = out
    n_components = row_scores.shape[1]
    for leaf in range(len(boxes)):
        for place in range(starts[leaf], starts[leaf + 1]):
            k = ends[leaf] + place - starts[leaf]
            row = order[min(k, ends[leaf + 1] - 1)]
            if k < ends[leaf + 1]:
                multiplicity[place], slot[row] = row_multiplicity[row], place
            for j in range(n_components):
                slot_scores[place // LANES, j, place % LANES] = row_scores[row, j]
        for j in range(n_components):
            high = negated = broadcast(-np.inf)
            for group in range(starts[leaf] // LANES, starts[leaf + 1] // LANES):
                values = load(slot_scores, (group * n_components + j) * LANES)
                high, negated = maximum(values, high), maximum(values * -1, negated)
            boxes[leaf, 0, j], boxes[leaf, 1, j] = -lane_max(negated), lane_max(high)
