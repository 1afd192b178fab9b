"""Exact halfspace counts at the marks of each direction.

Float32 positions place a curve among the marks wherever they differ from every mark's by more
than their error bound. The other curves are in doubt, and are projected in float64.
"""

import numpy as np

from rhd_dask.kernels.buffers import aligned
from rhd_dask.kernels.intrinsics import LANES
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.marks import Marks
from rhd_dask.kernels.packing import Block
from rhd_dask.kernels.positions import OCTET, Axes, approximate, bin_of, make_axes, position_of
from rhd_dask.kernels.projection import LEAF, box_ranges, project_group
from rhd_dask.kernels.queues import COPIES, QUEUE, WIDTH, Queues, look_up
from rhd_dask.kernels.rounded import Rounded, round_block
from rhd_dask.kernels.vectors import (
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

_FEW = 16  # up to this many marks inside a leaf, one vector comparison each beats a look-up


def count_at_marks(block: Block, vectors: np.ndarray, marks: Marks) -> np.ndarray:
    """For each mark, the number of the block's curves that project on it or beyond."""
    size = len(vectors)
    axes = make_axes(block.boxes, vectors, marks.floor[:size], marks.scale[:size])
    tally = np.zeros(len(marks.values) * COPIES, np.int32)
    queues = Queues(
        aligned((LANES, WIDTH)),
        aligned((LANES, WIDTH), np.int32),
        np.zeros(LANES, np.int64),
        np.zeros(LANES, np.float32),
    )
    work = tally, aligned((OCTET, LEAF)), aligned((4, WIDTH), np.int32), np.empty(WIDTH)
    _sweep(*block.leaves, round_block(block, axes), axes, marks, queues, work)
    return tally[: len(marks.values)].copy()


@kernel
def _sweep(
    points: np.ndarray,
    multiplicity: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    rounded: Rounded,
    axes: Axes,
    marks: Marks,
    queues: Queues,
    work: tuple[np.ndarray, ...],
) -> None:
    """Tally each curve at the first mark that it reaches, and cumulate the tallies."""
    tally, positions, scratch = work[0], work[1], work[2]
    width = marks.cells.shape[1]
    for base in range(0, len(axes.floor), LANES):
        for leaf in range(len(boxes)):
            first, last = starts[leaf], starts[leaf + 1]
            copies = broadcast(np.int32(0))
            for slot in range(first, last, LANES):
                copies = copies + load(multiplicity, slot)
            n_curves = lane_sum(copies)

            # On each direction, only the marks from its top to its bottom can lie inside the leaf.
            low, high = box_ranges(boxes, leaf, axes.columns, base // LANES)
            floor, scale = load(marks.floor, base), load(marks.scale, base)
            rows = (lane_numbers() + base) * width
            top_cells = rows + bin_of(position_of(high, floor, scale), width - 3)
            bottom_cells = rows + bin_of(position_of(low, floor, scale), width - 3) + 2
            tops = gather(marks.cells, top_cells) >> 1
            bottoms = gather(marks.cells, bottom_cells) >> 1
            lowest = gather(marks.values, where(tops < bottoms, bottoms - 1, bottoms))
            tops = where(high < lowest, bottoms, tops)
            store(scratch, 3 * WIDTH, tops)
            store(scratch, 3 * WIDTH + LANES, bottoms)
            crossed = bits(tops < bottoms)

            for m in range(base, min(base + LANES, len(axes.vectors))):
                lane, row = m - base, m % OCTET
                top, bottom = np.int64(scratch[3, lane]), np.int64(scratch[3, LANES + lane])
                if row == 0 and (crossed >> lane) % 2**OCTET:
                    for slot in range(first, last, LANES):
                        group, octet, at = slot // LANES, m // OCTET, slot - first
                        approximate(rounded.points, group, axes.coefficients, octet, positions, at)
                shift = row * LEAF - first
                margin = rounded.radius[leaf] * axes.slope[m] + axes.intercept[m]
                if top < bottom and not margin <= marks.tolerance:
                    margin = np.float32(0)
                    for slot in range(first, last, LANES):
                        exact = project_group(points, slot // LANES, axes.vectors, m)
                        position = position_of(exact, axes.floor[m], axes.scale[m])
                        store(positions, shift + slot, position)

                if bottom - top <= _FEW:
                    before = 0
                    for k in range(top, bottom):
                        under, over = marks.positions[k] - margin, marks.positions[k] + margin
                        surely = possibly = broadcast(np.int32(0))
                        for slot in range(first, last, LANES):
                            position = load(positions, shift + slot)
                            copies = load(multiplicity, slot)
                            surely = where(position > over, surely + copies, surely)
                            possibly = where(position >= under, possibly + copies, possibly)
                        if bits(surely < possibly):
                            surely = broadcast(np.int32(0))
                            for slot in range(first, last, LANES):
                                exact = project_group(points, slot // LANES, axes.vectors, m)
                                copies = load(multiplicity, slot)
                                surely = where(exact >= marks.values[k], surely + copies, surely)
                        beyond = lane_sum(surely)
                        tally[k * COPIES] += beyond - before
                        before = beyond
                    tally[bottom * COPIES] += n_curves - before
                else:
                    least = marks.positions[marks.offsets[m + 1] - 2] - margin
                    end = lane * WIDTH + queues.sizes[lane]
                    for slot in range(first, last, LANES):
                        position = load(positions, shift + slot)
                        reaches = (position >= least) & (load(multiplicity, slot) > 0)
                        append(queues.positions, end, position, reaches)
                        end = append(queues.slots, end, lane_numbers() + slot, reaches)
                    queues.sizes[lane] = end - lane * WIDTH
                    queues.margins[lane] = max(queues.margins[lane], margin)
                if queues.sizes[lane] > (QUEUE if leaf + 1 < len(boxes) else 0):
                    look_up(points, multiplicity, axes.vectors, marks, m, queues, work)
    for m in range(len(marks.floor)):
        total = 0
        for k in range(marks.offsets[m], marks.offsets[m + 1]):
            for copy in range(COPIES):
                total += tally[k * COPIES + copy]
            tally[k] = total
