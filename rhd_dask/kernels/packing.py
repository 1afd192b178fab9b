"""A block of scores, laid out for counting.

Equal rows are kept once, with a multiplicity. The rest are split into leaves of near neighbours,
each with a bounding box, so that a whole leaf can be skipped for a direction.
"""

from dataclasses import dataclass, fields

import numpy as np

from rhd_dask.kernels.jit import helper, kernel
from rhd_dask.kernels.projection import LANES, LEAF

_PROBES = 31


@dataclass(frozen=True, eq=False)
class Block:
    """Distinct rows sit in *slots*. Slots that pad a leaf repeat a row, with multiplicity 0."""

    points: np.ndarray  # (slots / LANES, J, LANES) float64
    multiplicity: np.ndarray  # (slots,) int32
    starts: np.ndarray  # (leaves + 1,) the first slot of each leaf
    boxes: np.ndarray  # (leaves, 2, J) least and greatest score
    slot: np.ndarray  # (rows,) int32 the slot of each row; -1 for a row that is left out

    @property
    def leaves(self) -> tuple[np.ndarray, ...]:
        """The leading arguments of a kernel that counts the block's curves."""
        return self.points, self.multiplicity, self.starts, self.boxes

    @property
    def geometry(self) -> tuple[np.ndarray, ...]:
        """The leading arguments of a kernel that finds a value for each slot."""
        return self.points, self.starts, self.boxes

    def per_row(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Turn values per slot (the last axis) into values per row."""
        padding = np.full((*values.shape[:-1], 1), fill, values.dtype)
        return np.concatenate([values, padding], axis=-1).take(self.slot, axis=-1)

    def at(self, slots: np.ndarray) -> np.ndarray:
        """The scores (len(slots), J) in some slots."""
        return self.points[slots // LANES, :, slots % LANES]

    def scores(self) -> np.ndarray:
        """The rows again, as (J, rows), with NaN where left out."""
        return _unpack(self.points, self.slot)

    def __sizeof__(self) -> int:
        return sum(getattr(self, field.name).nbytes for field in fields(self))


def pack(scores: np.ndarray, importance: np.ndarray) -> Block:
    """Pack (rows, J) scores, leaving out rows of NaN.

    ``importance`` (J,) is the typical size of each coefficient in the directions. It steers the
    shape of the leaves, hence the speed, and never the counts.
    """
    scores = np.ascontiguousarray(scores, np.float64)
    twin, copies = _find_twins(scores, scores.view(np.uint64))
    order, ends = _split(scores, np.flatnonzero(copies).astype(np.int32), importance)
    return Block(*_lay_out(scores, order, ends, twin, copies))


@kernel
def _find_twins(scores: np.ndarray, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row the first row equal to it, and for each such first row its copies."""
    n, n_components = bits.shape
    width = 1
    while 1 << width < 3 * n:
        width += 1
    codes = np.empty(n, np.uint32)
    for i in range(n):
        code = np.uint64(0)
        for j in range(n_components):
            code = (code ^ (code >> np.uint64(29)) ^ bits[i, j]) * np.uint64(0x9E3779B97F4A7C15)
        codes[i] = code >> np.uint64(64 - width)
    table = np.full(1 << width, -1, np.int32)
    twin = np.full(n, -1, np.int32)
    copies = np.zeros(n, np.int32)
    for i in range(n):
        if np.isnan(scores[i, 0]):
            continue
        cell = np.int64(codes[i])
        while table[cell] >= 0 and not _same(bits, i, table[cell]):
            cell = (cell + 1) & ((1 << width) - 1)
        if table[cell] < 0:
            table[cell] = i
        twin[i] = table[cell]
        copies[twin[i]] += 1
    return twin, copies


@helper
def _same(bits: np.ndarray, one: int, other: int) -> bool:
    same = True
    for j in range(bits.shape[1]):
        same &= bits[one, j] == bits[other, j]
    return same


@kernel
def _split(
    scores: np.ndarray, rows: np.ndarray, importance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Order the rows as the leaves of a k-d tree. Returns the order and where each leaf ends."""
    order = rows.copy()
    spare = np.empty_like(order)
    ends = np.empty(len(order), np.int64)
    probes = np.empty(_PROBES)
    n_leaves = 0
    pending = [(0, len(order))]
    while pending:
        first, last = pending.pop()
        size = last - first
        if size <= LEAF:
            if size > 0:
                ends[n_leaves] = last
                n_leaves += 1
            continue
        axis, widest = 0, -1.0
        for j in range(scores.shape[1]):
            _probe(scores, order, first, size, j, probes)
            spread = (probes[-3] - probes[2]) * importance[j]
            if spread > widest:
                axis, widest = j, spread
        _probe(scores, order, first, size, axis, probes)
        pivot = probes[_PROBES // 2]
        middle, n_above = first, 0
        for k in range(first, last):  # without branches, which would be mispredicted
            row = order[np.uint64(k)]
            below = scores[np.uint32(row), np.uint64(axis)] < pivot
            order[np.uint64(middle)] = row
            spare[np.uint64(n_above)] = row
            middle += below
            n_above += 1 - below
        for k in range(n_above):
            order[middle + k] = spare[k]
        if min(middle - first, last - middle) < size // 16:
            middle = first + size // 2
        pending.append((middle, last))
        pending.append((first, middle))
    return order, ends[:n_leaves].copy()


@helper
def _probe(
    scores: np.ndarray, order: np.ndarray, first: int, size: int, axis: int, out: np.ndarray
) -> None:
    """Fill ``out`` with evenly spaced values of one score, sorted."""
    for k in range(_PROBES):
        value = scores[order[first + k * size // _PROBES], axis]
        for place in range(k):
            out[place], value = min(out[place], value), max(out[place], value)
        out[k] = value


@kernel
def _lay_out(
    scores: np.ndarray, order: np.ndarray, ends: np.ndarray, twin: np.ndarray, copies: np.ndarray
) -> tuple[np.ndarray, ...]:
    n_components = scores.shape[1]
    starts = np.zeros(len(ends) + 1, np.int64)
    for leaf in range(len(ends)):
        size = ends[leaf] - (ends[leaf - 1] if leaf else 0)
        starts[leaf + 1] = starts[leaf] + (size + LANES - 1) // LANES * LANES
    points = np.empty((starts[-1] // LANES, n_components, LANES))
    multiplicity = np.zeros(starts[-1], np.int32)
    boxes = np.empty((len(ends), 2, n_components))
    slot = np.full(len(twin), -1, np.int32)
    for leaf in range(len(ends)):
        first = ends[leaf - 1] if leaf else 0
        for place in range(starts[leaf], starts[leaf + 1]):
            k = first + place - starts[leaf]
            row = order[min(k, ends[leaf] - 1)]
            if k < ends[leaf]:
                multiplicity[place] = copies[row]
                slot[row] = place
            for j in range(n_components):
                points[place // LANES, j, place % LANES] = scores[row, j]
        for j in range(n_components):
            low, high = np.inf, -np.inf
            for group in range(starts[leaf] // LANES, starts[leaf + 1] // LANES):
                for lane in range(LANES):
                    low = min(low, points[group, j, lane])
                    high = max(high, points[group, j, lane])
            boxes[leaf, 0, j], boxes[leaf, 1, j] = low, high
    for row in range(len(twin)):
        if twin[row] >= 0:
            slot[row] = slot[twin[row]]
    return points, multiplicity, starts, boxes, slot


@kernel
def _unpack(points: np.ndarray, slot: np.ndarray) -> np.ndarray:
    out = np.full((points.shape[1], len(slot)), np.nan)
    for row in range(len(slot)):
        if slot[row] >= 0:
            for j in range(points.shape[1]):
                out[j, row] = points[slot[row] // LANES, j, slot[row] % LANES]
    return out
