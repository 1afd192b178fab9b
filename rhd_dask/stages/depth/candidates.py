"""Exact counts for the pairs (curve, direction) that the histograms left open.

The pairs are gathered by direction into batches, each batch is counted against every block of the
reference, and the counts go back to the blocks that the pairs came from. However many pairs there
are, a batch has a bounded size and only a few batches are under way at once.
"""

import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rhd_dask.kernels.bounds import NO_COUNT, Pairs, open_pairs
from rhd_dask.kernels.exact import count_at_marks
from rhd_dask.kernels.marks import Marks, make_marks
from rhd_dask.kernels.packing import Block
from rhd_dask.kernels.tallies import scatter_min
from rhd_dask.kernels.tiles import Tile
from rhd_dask.log import advance
from rhd_dask.stages.plan import Plan
from rhd_dask.stages.tasks import Lazy, fetch, keep, reduce_tree, task

_SMALL_ROOM = 2**16
_BOUNDS_SHARE = 0.55  # of the time that counting takes


@dataclass(frozen=True)
class _Batch:
    tile: int
    span: slice  # of the tile's directions
    sources: list[int]  # blocks of queries
    size: int


class _Directions(NamedTuple):
    """A batch's part of a tile, without the histograms."""

    vectors: np.ndarray
    level: np.ndarray
    floor: np.ndarray
    scale: np.ndarray


def exact_counts(
    reference: list[Lazy],
    queries: list[Lazy],
    tiles: list[Lazy],
    n_levels: int,
    in_sample: bool,
    plan: Plan,
) -> list[Lazy]:
    """Per block of queries, (levels, slots) least counts over the tiles' directions."""
    per_slot = min(8, 16 / len(tiles))
    known: list[Lazy] = []
    lists = {}
    for source, block in enumerate(queries):
        bounds = task(_no_bounds, block, n_levels)
        for t, tile in enumerate(tiles):
            swept = task(_list_pairs, block, tile, bounds, int(in_sample), per_slot)
            bounds, lists[t, source] = (task(operator.getitem, swept, k) for k in (0, 1))
        known.append(bounds)
    advance(_BOUNDS_SHARE)
    kept = iter(keep([*tiles, *known, *lists.values()]))
    tiles, upper = [next(kept) for _ in tiles], [next(kept) for _ in queries]
    listed = dict(zip(lists, kept, strict=True))
    found = dict(zip(lists, fetch([task(_outline, p) for p in listed.values()]), strict=True))
    batches = [
        batch
        for t in range(len(tiles))
        for batch in _batches(t, np.array([found[t, s][0] for s in range(len(queries))]), plan)
    ]

    def cut(batch: _Batch, sources: Sequence[int]) -> Lazy:
        pairs, spans = [], []
        for source in sources:
            sizes, complete = found[batch.tile, source]
            sweep = queries[source], tiles[batch.tile], upper[source], int(in_sample)
            again = *sweep, batch.span, int(sizes[batch.span].sum())
            pairs.append(listed[batch.tile, source] if complete else task(_list_again, *again))
            spans.append(batch.span if complete else slice(0, None))
        return task(_cut, pairs, spans)

    known = upper
    waves = _waves(batches, 4 * plan.threads * plan.batch_pairs) or [[]]
    for number, wave in enumerate(waves, 1):
        advance(_BOUNDS_SHARE + (1 - _BOUNDS_SHARE) * number / len(waves))
        answers: list[list[list[Any]]] = [[] for _ in queries]
        for batch in wave:
            groups = plan.groups(batch.sources)
            pieces = [cut(batch, sources) for sources in groups]
            directions = task(_directions, tiles[batch.tile], batch.span)
            indexed = task(_index, pieces, directions)
            marks, places = (task(operator.getitem, indexed, k) for k in (0, 1))
            tallies = [task(_count, blocks, directions, marks) for blocks in plan.groups(reference)]
            per_piece = task(_per_piece, reduce_tree(sum, tallies, 4), places)
            for g, sources in enumerate(groups):
                counts = task(operator.getitem, per_piece, g)
                for k, source in enumerate(sources):
                    answers[source].append([directions, pieces[g], counts, k])
        known = keep([task(_lower, *each) for each in zip(queries, known, answers, strict=True)])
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


def _no_bounds(block: Block, n_levels: int) -> np.ndarray:
    return np.full((n_levels, len(block.multiplicity)), NO_COUNT, np.int32)


def _list_pairs(
    block: Block, tile: Tile, known: np.ndarray, itself: int, per_slot: float
) -> tuple[np.ndarray, Pairs]:
    room = int(per_slot * len(block.multiplicity)) + _SMALL_ROOM
    return open_pairs(block, tile, known, itself, room)


def _outline(pairs: Pairs) -> tuple[np.ndarray, bool]:
    return pairs.sizes, pairs.sizes.sum() == len(pairs.slots)


def _list_again(
    block: Block, tile: Tile, known: np.ndarray, itself: int, span: slice, room: int
) -> Pairs:
    """Some directions of a tile that had too many pairs to keep."""
    return open_pairs(block, tile[span], known, itself, room)[1]


def _cut(group: list[Pairs], spans: list[slice]) -> list[Pairs]:
    out = []
    for (sizes, slots, values), span in zip(group, spans, strict=True):
        where = slice(sizes[: span.start].sum(), sizes[: span.stop].sum())
        out.append(Pairs(sizes[span], slots[where], values[where]))
    return out


def _directions(tile: Tile, span: slice) -> _Directions:
    return _Directions(tile.vectors[span], tile.level[span], tile.floor[span], tile.scale[span])


def _index(
    groups: list[list[Pairs]], directions: _Directions
) -> tuple[Marks, list[list[np.ndarray]]]:
    """The marks, and for each piece of each group where its values are among them."""
    pieces = [piece for group in groups for piece in group]
    sizes = np.array([piece.sizes for piece in pieces])
    marks, places = make_marks(
        np.concatenate([piece.projections for piece in pieces]),
        sizes,
        directions.floor,
        directions.scale,
    )
    each = iter(np.split(places, np.cumsum(sizes.sum(axis=1))[:-1]))
    return marks, [[next(each) for _ in group] for group in groups]


def _count(blocks: list[Block], directions: _Directions, marks: Marks) -> np.ndarray:
    tallies = (count_at_marks(block, directions.vectors, marks) for block in blocks)
    return functools.reduce(operator.iadd, tallies)


def _per_piece(counts: np.ndarray, places: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
    return [[counts[where] for where in group] for group in places]


def _lower(block: Block, known: np.ndarray, answers: list[list[Any]]) -> np.ndarray:
    """The bounds, lowered to each count at its level and all later ones."""
    out = known.copy()
    for directions, pieces, counts, k in answers:
        scatter_min(pieces[k].sizes, directions.level, pieces[k].slots, counts[k], (out,))
    for level in range(1, len(out)):
        np.minimum(out[level], out[level - 1], out=out[level])
    return block.fill_padding(out)
