"""Exact counts for the candidates: the pairs (curve, direction) that may hold a least count.

The pairs are gathered by direction into batches, each batch is counted against every block of the
sample, and the counts go back to the blocks that the pairs came from. However many pairs there are,
a batch has a bounded size and only a few batches are under way at once.
"""

import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rhd_dask.depth.kernels.bounds import NO_COUNT, Pairs, candidate_pairs
from rhd_dask.depth.kernels.exact import ThresholdIndex, count_at_thresholds, index_thresholds
from rhd_dask.depth.kernels.histogram import HistogramTable
from rhd_dask.depth.kernels.tallies import scatter_min
from rhd_dask.engine.chunking import runs_up_to
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.tasks import Lazy, compute, persist, reduce_tree, task, within_reader
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.log import advance

_SPARE_PAIRS = 2**16  # that a block may list beyond its allowance per slot
_BOUNDS_SHARE = 0.55  # of the time that counting takes


Answer = list[Any]
"""A batch's directions, a group's pairs and their counts, and one block's place in the group.

It is a list because ``task`` replaces lazy values in lists only.
"""


@dataclass(frozen=True)
class _CandidateBatch:
    """Candidates that one task indexes: those of some blocks on some directions of one table."""

    table: int
    span: slice  # of the table's directions
    blocks: list[int]  # of queries
    size: int


class _BatchDirections(NamedTuple):
    """A batch's rows of a table, without the histograms."""

    vectors: np.ndarray
    level: np.ndarray
    floor: np.ndarray
    scale: np.ndarray


class _PairList(NamedTuple):
    """The candidates of one block of queries on the directions of one table."""

    pairs: Lazy[Pairs]
    sizes: np.ndarray  # pairs per direction
    complete: bool  # false where there were too many to keep, so that they must be listed again


@dataclass(frozen=True)
class _Candidates:
    """The candidates of all blocks of queries, held by the workers."""

    queries: list[Lazy[Block]]
    tables: list[Lazy[HistogramTable]]
    upper_bounds: list[Lazy[np.ndarray]]  # per block, (levels, slots)
    listed: dict[tuple[int, int], _PairList]  # by table and block
    self_count: int  # 1 for curves of the sample, which count themselves

    def batches(self, plan: Plan) -> Iterator[_CandidateBatch]:
        for table in range(len(self.tables)):
            sizes = [self.listed[table, block].sizes for block in range(len(self.queries))]
            yield from _batches(table, np.array(sizes), plan)

    def pairs_of(self, batch: _CandidateBatch, blocks: Sequence[int]) -> Lazy[list[Pairs]]:
        """The pairs that some blocks have in a batch."""
        pairs, spans = [], []
        for block in blocks:
            listed = self.listed[batch.table, block]
            if listed.complete:
                pairs.append(listed.pairs)
                spans.append(batch.span)
            else:
                search = self.queries[block], self.tables[batch.table], self.upper_bounds[block]
                room = int(listed.sizes[batch.span].sum())
                pairs.append(task(_list_again, *search, self.self_count, batch.span, room))
                spans.append(slice(0, None))
        return task(_cut, pairs, spans)


def count_candidates(
    sample: list[Lazy[Block]],
    queries: list[Lazy[Block]],
    tables: list[Lazy[HistogramTable]],
    n_levels: int,
    in_sample: bool,
    plan: Plan,
) -> list[Lazy[np.ndarray]]:
    """The least counts over the tables' directions, as (levels, slots) per block of queries."""
    advance(_BOUNDS_SHARE)
    candidates = _find_candidates(queries, tables, n_levels, int(in_sample))
    least = candidates.upper_bounds
    waves = _waves(list(candidates.batches(plan)), 4 * plan.threads * plan.batch_pairs) or [[]]
    for number, wave in enumerate(waves, 1):
        advance(_BOUNDS_SHARE + (1 - _BOUNDS_SHARE) * number / len(waves))
        answers: list[list[Answer]] = [[] for _ in queries]
        for batch in wave:
            for block, answer in _count_batch(batch, candidates, sample, plan):
                answers[block].append(answer)
        least = persist(
            [task(_apply_counts, *each) for each in zip(queries, least, answers, strict=True)]
        )
    return least


def _find_candidates(
    queries: list[Lazy[Block]], tables: list[Lazy[HistogramTable]], n_levels: int, self_count: int
) -> _Candidates:
    """Search each block table after table, so that later tables gain from the bounds so far."""
    per_slot = min(8, 16 / len(tables))
    upper_bounds: list[Lazy[Any]] = []
    lists: dict[tuple[int, int], Lazy[Any]] = {}
    for k, block in enumerate(queries):
        bounds: Lazy[Any] = within_reader(task(_no_bounds, block, n_levels))
        for t, table in enumerate(tables):
            found = task(_list_pairs, block, table, bounds, self_count, per_slot)
            bounds, lists[t, k] = (task(operator.getitem, found, item) for item in (0, 1))
        upper_bounds.append(bounds)
    everything: list[Lazy[Any]] = [*tables, *upper_bounds, *lists.values()]
    held = iter(persist(everything))
    tables, upper_bounds = [next(held) for _ in tables], [next(held) for _ in queries]
    pairs = list(held)
    sizes = compute([task(_sizes, each) for each in pairs])
    listed = {
        key: _PairList(each, *own) for key, each, own in zip(lists, pairs, sizes, strict=True)
    }
    return _Candidates(queries, tables, upper_bounds, listed, self_count)


def _count_batch(
    batch: _CandidateBatch, candidates: _Candidates, sample: list[Lazy[Block]], plan: Plan
) -> Iterator[tuple[int, Answer]]:
    """The tasks that count a batch against the whole sample, and each block's share of them."""
    groups = plan.groups(batch.blocks)
    pairs = [candidates.pairs_of(batch, blocks) for blocks in groups]
    directions = task(_directions, candidates.tables[batch.table], batch.span)
    indexed = task(_index, pairs, directions)
    thresholds, places = (task(operator.getitem, indexed, item) for item in (0, 1))
    tallies = [task(_count, blocks, directions, thresholds) for blocks in plan.groups(sample)]
    per_group = task(_per_group, reduce_tree(sum, tallies, 4), places)
    for g, blocks in enumerate(groups):
        counts = task(operator.getitem, per_group, g)
        for k, block in enumerate(blocks):
            yield block, [directions, pairs[g], counts, k]


def _batches(table: int, sizes: np.ndarray, plan: Plan) -> Iterator[_CandidateBatch]:
    """Cut a table's candidates into batches, given their numbers as (blocks, directions)."""
    for span in runs_up_to(sizes.sum(axis=0), plan.batch_pairs):
        per_block = sizes[:, span].sum(axis=1)
        for run in runs_up_to(per_block, plan.batch_pairs):  # several where one direction overflows
            blocks = run.start + np.flatnonzero(per_block[run])
            if len(blocks):
                yield _CandidateBatch(table, span, blocks.tolist(), int(per_block[run].sum()))


def _waves(batches: list[_CandidateBatch], most: int) -> list[list[_CandidateBatch]]:
    return [batches[run] for run in runs_up_to([batch.size for batch in batches], most)]


def _no_bounds(block: Block, n_levels: int) -> np.ndarray:
    return np.full((n_levels, len(block.multiplicity)), NO_COUNT, np.int32)


def _list_pairs(
    block: Block, table: HistogramTable, bounds: np.ndarray, self_count: int, per_slot: float
) -> tuple[np.ndarray, Pairs]:
    room = int(per_slot * len(block.multiplicity)) + _SPARE_PAIRS
    return candidate_pairs(block, table, bounds, self_count, room)


def _sizes(pairs: Pairs) -> tuple[np.ndarray, bool]:
    return pairs.sizes, pairs.sizes.sum() == len(pairs.slots)


def _list_again(
    block: Block, table: HistogramTable, bounds: np.ndarray, self_count: int, span: slice, room: int
) -> Pairs:
    """List the candidates on some directions of a table that had too many to keep."""
    return candidate_pairs(block, table[span], bounds, self_count, room)[1]


def _cut(group: list[Pairs], spans: list[slice]) -> list[Pairs]:
    """Take a span of directions from each block's pairs."""
    out = []
    for (sizes, slots, values), span in zip(group, spans, strict=True):
        where = slice(sizes[: span.start].sum(), sizes[: span.stop].sum())
        out.append(Pairs(sizes[span], slots[where], values[where]))
    return out


def _directions(table: HistogramTable, span: slice) -> _BatchDirections:
    return _BatchDirections(
        table.vectors[span], table.level[span], table.floor[span], table.scale[span]
    )


def _index(
    groups: list[list[Pairs]], directions: _BatchDirections
) -> tuple[ThresholdIndex, list[list[np.ndarray]]]:
    """Index a batch's projections as thresholds; also return each block's places among them."""
    pairs = [own for group in groups for own in group]
    sizes = np.array([own.sizes for own in pairs])
    thresholds, places = index_thresholds(
        np.concatenate([own.projections for own in pairs]),
        sizes,
        directions.floor,
        directions.scale,
    )
    each = iter(np.split(places, np.cumsum(sizes.sum(axis=1))[:-1]))
    return thresholds, [[next(each) for _ in group] for group in groups]


def _count(
    blocks: list[Block], directions: _BatchDirections, thresholds: ThresholdIndex
) -> np.ndarray:
    tallies = (count_at_thresholds(block, directions.vectors, thresholds) for block in blocks)
    return functools.reduce(operator.iadd, tallies)


def _per_group(counts: np.ndarray, places: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
    return [[counts[where] for where in group] for group in places]


def _apply_counts(block: Block, bounds: np.ndarray, answers: list[Answer]) -> np.ndarray:
    """Lower a block's bounds to each exact count, at its level and all later ones."""
    out = bounds.copy()
    for directions, pairs, counts, k in answers:
        scatter_min(pairs[k].sizes, directions.level, pairs[k].slots, counts[k], (out,))
    for level in range(1, len(out)):
        np.minimum(out[level], out[level - 1], out=out[level])
    return block.fill_padding(out)
