"""Exact counts for the pairs (curve, direction) that the histograms left open.

The pairs are gathered by direction into batches, each batch is counted against every block of the
reference, and the counts go back to the blocks that the pairs came from. However many pairs there
are, a batch has a bounded size and only a few batches are under way at once.
"""

import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rhd_dask.kernels import bounds
from rhd_dask.kernels.exact import Marks, count_at_marks, make_marks
from rhd_dask.kernels.packing import Block
from rhd_dask.kernels.tallies import lowered
from rhd_dask.stages.plan import Plan
from rhd_dask.stages.tasks import Lazy, fetch, keep, reduce_tree, task

_SMALL_ROOM = 2**16

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Pairs per direction, then their slots and projections in the order of the directions."""


@dataclass(frozen=True, eq=False)
class Tile:
    """A block of directions, with its bins and its cumulated histogram."""

    vectors: np.ndarray
    level: np.ndarray
    floor: np.ndarray
    scale: np.ndarray
    above: np.ndarray

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.vectors, self.level, self.floor, self.scale, self.above

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in self.arrays)


@dataclass(frozen=True)
class _Batch:
    tile: int
    span: slice  # of the tile's directions
    sources: list[int]  # blocks of queries
    size: int


def settle(
    reference: list[Lazy],
    queries: list[Lazy],
    known: list[Lazy],
    tiles: list[Lazy],
    in_sample: bool,
    plan: Plan,
) -> list[Lazy]:
    """Turn the upper bounds ``known``, one array per block of queries, into least counts."""
    sweeps = {
        (t, source): (block, tile, known[source], int(in_sample))
        for t, tile in enumerate(tiles)
        for source, block in enumerate(queries)
    }
    per_slot = min(4, 16 / len(tiles))
    kept = keep([task(_list_pairs, *sweep, per_slot) for sweep in sweeps.values()])
    listed = dict(zip(sweeps, kept, strict=True))
    found = dict(zip(sweeps, fetch([task(_outline, pairs) for pairs in kept]), strict=True))
    batches = [
        batch
        for t in range(len(tiles))
        for batch in _batches(t, np.array([found[t, s][0] for s in range(len(queries))]), plan)
    ]

    def cut(batch: _Batch, sources: Sequence[int]) -> Lazy:
        pairs, spans = [], []
        for source in sources:
            sizes, complete = found[batch.tile, source]
            again = *sweeps[batch.tile, source], batch.span, int(sizes[batch.span].sum())
            pairs.append(listed[batch.tile, source] if complete else task(_list_again, *again))
            spans.append(batch.span if complete else slice(0, None))
        return task(_cut, pairs, spans)

    for wave in _waves(batches, 4 * plan.threads * plan.batch_pairs):
        answers: list[list[list[Any]]] = [[] for _ in queries]
        for batch in wave:
            groups = plan.groups(batch.sources)
            pieces = [cut(batch, sources) for sources in groups]
            heading = task(_heading, tiles[batch.tile], batch.span)
            indexed = task(_index, pieces)
            marks, places = (task(operator.getitem, indexed, k) for k in (0, 1))
            tallies = [task(_count, blocks, heading, marks) for blocks in plan.groups(reference)]
            dealt = task(_deal, reduce_tree(sum, tallies, 4), places)
            for g, sources in enumerate(groups):
                counts = task(operator.getitem, dealt, g)
                for k, source in enumerate(sources):
                    answers[source].append([heading, pieces[g], counts, k])
        known = keep([task(_lower, *pair) for pair in zip(known, answers, strict=True)])
    return known


def _batches(tile: int, sizes: np.ndarray, plan: Plan) -> Iterator[_Batch]:
    """Cut a tile's (blocks, directions) numbers of pairs into batches."""
    for span in _runs(sizes.sum(axis=0), plan.batch_pairs):
        per_block = sizes[:, span].sum(axis=1)
        for blocks in _runs(per_block, plan.batch_pairs):  # several where one direction overflows
            sources = blocks.start + np.flatnonzero(per_block[blocks])
            if len(sources):
                yield _Batch(tile, span, sources.tolist(), int(per_block[blocks].sum()))


def _waves(batches: list[_Batch], most: int) -> list[list[_Batch]]:
    return [batches[run] for run in _runs(np.array([batch.size for batch in batches]), most)]


def _runs(sizes: np.ndarray, most: int) -> Iterator[slice]:
    """Consecutive runs whose sum is at most ``most``, or that have one member."""
    totals = np.concatenate([[0], np.cumsum(sizes)])
    first = 0
    while first < len(sizes):
        last = max(int(np.searchsorted(totals, totals[first] + most, "right")) - 1, first + 1)
        yield slice(first, last)
        first = last


def _list_pairs(block: Block, tile: Tile, known: np.ndarray, itself: int, per_slot: float) -> Pairs:
    room = int(per_slot * len(block.multiplicity)) + _SMALL_ROOM
    return bounds.contenders(*block.geometry, *tile.arrays, known, itself, room)


def _outline(pairs: Pairs) -> tuple[np.ndarray, bool]:
    return pairs[0], pairs[0].sum() == len(pairs[1])


def _list_again(
    block: Block, tile: Tile, known: np.ndarray, itself: int, span: slice, room: int
) -> Pairs:
    """Some directions of a tile that had too many pairs to keep."""
    return bounds.contenders(*block.geometry, *(a[span] for a in tile.arrays), known, itself, room)


def _cut(group: list[Pairs], spans: list[slice]) -> list[Pairs]:
    out = []
    for (sizes, slots, values), span in zip(group, spans, strict=True):
        where = slice(sizes[: span.start].sum(), sizes[: span.stop].sum())
        out.append((sizes[span], slots[where], values[where]))
    return out


def _heading(tile: Tile, span: slice) -> tuple[np.ndarray, np.ndarray]:
    return tile.vectors[span], tile.level[span]


def _index(groups: list[list[Pairs]]) -> tuple[Marks, list[list[np.ndarray]]]:
    """The marks, and for each piece of each group where its values are among them."""
    pieces = [piece for group in groups for piece in group]
    sizes = np.array([piece[0] for piece in pieces])
    marks, places = make_marks(np.concatenate([piece[2] for piece in pieces]), sizes)
    each = iter(np.split(places, np.cumsum(sizes.sum(axis=1))[:-1]))
    return marks, [[next(each) for _ in group] for group in groups]


def _count(blocks: list[Block], heading: tuple[np.ndarray, np.ndarray], marks: Marks) -> np.ndarray:
    tallies = (count_at_marks(*block.leaves, heading[0], *marks.arrays) for block in blocks)
    return functools.reduce(operator.iadd, tallies)


def _deal(counts: np.ndarray, places: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
    return [[counts[where] for where in group] for group in places]


def _lower(known: np.ndarray, answers: list[list[Any]]) -> np.ndarray:
    if not answers:
        return known
    parts = [
        (np.repeat(level.astype(np.int32), pieces[k][0]), pieces[k][1], counts[k])
        for (_, level), pieces, counts, k in answers
    ]
    return lowered(known, *(np.concatenate(part) for part in zip(*parts, strict=True)))
