"""Ranks of the counts: 1 is the least deep, and ties take the lowest rank.

Counts are small integers, so ranking is a tally and a running sum. The counts are cut into ranges
of bounded width and population, and one task tallies each range.
"""

import operator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.kernels.tallies import lowest_ranks
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.tasks import Lazy, compute, persist, task
from rhd_dask.fpca.score_blocks import ScoreBlocks

_STRIDE = 509  # between the counts of the subsample; a prime, so no period of the leaves shows


@dataclass(frozen=True, eq=False)
class CountRange:
    """The least and greatest counts, per level and block, and a thin subsample of them."""

    least: np.ndarray  # (levels, blocks)
    most: np.ndarray
    subsample: np.ndarray  # (levels, k)


def count_range(counts: list[Lazy[np.ndarray]]) -> CountRange:
    """Compute the range of (levels, slots) counts, block by block."""
    least, most, subsamples = zip(*compute([task(_extremes, part) for part in counts]), strict=True)
    return CountRange(np.transpose(least), np.transpose(most), np.concatenate(subsamples, axis=1))


def _extremes(counts: np.ndarray) -> tuple[np.ndarray, ...]:
    return (
        counts.min(axis=1, initial=np.iinfo(np.int32).max),
        counts.max(axis=1, initial=-1),
        counts[:, ::_STRIDE].copy(),
    )


def multiplicities(scored: ScoreBlocks) -> list[Lazy[np.ndarray]]:
    """For each block, the number of curves in each slot."""
    return [task(getattr, block, "multiplicity") for block in scored.blocks]


def rank_counts(
    parts: list[Lazy[np.ndarray]],
    slot_multiplicities: list[Lazy[np.ndarray]],
    extent: CountRange,
    plan: Plan,
) -> list[Lazy[np.ndarray]]:
    """Rank (levels, slots) counts, block by block. A slot stands for its multiplicity in curves."""
    if plan.group > 1:
        groups = plan.groups(parts)
        joined = [task(np.hstack, group) for group in groups]
        joined_multiplicities = [
            task(np.hstack, group) for group in plan.groups(slot_multiplicities)
        ]
        ranks = rank_counts(joined, joined_multiplicities, extent, replace(plan, group=1))
        return persist(
            [
                task(_block_of, whole, group, k)
                for whole, group in zip(ranks, groups, strict=True)
                for k in range(len(group))
            ]
        )
    by_level = []
    for level, subsample in enumerate(extent.subsample):
        edges = _edges(subsample, int(extent.most[level].max()), 4 * plan.batch_pairs)
        split = [
            task(_split, *pair, level, edges)
            for pair in zip(parts, slot_multiplicities, strict=True)
        ]
        answers = [
            task(
                _rank_range, [task(operator.getitem, part, r) for part in split], *edges[r : r + 2]
            )
            for r in range(len(edges) - 1)
        ]
        by_level.append(
            [
                task(_rejoin, counts, level, edges, [task(operator.getitem, a, k) for a in answers])
                for k, counts in enumerate(parts)
            ]
        )
    return persist([task(np.stack, list(levels)) for levels in zip(*by_level, strict=True)])


def _block_of(ranks: np.ndarray, group: list[np.ndarray], k: int) -> np.ndarray:
    first = sum(part.shape[1] for part in group[:k])
    return ranks[:, first : first + group[k].shape[1]].copy()


def _edges(subsample: np.ndarray, greatest: int, most: int) -> np.ndarray:
    step = max(most // _STRIDE, 1)
    by_population = np.sort(subsample)[step::step]
    return np.unique([*range(0, greatest + 1, 2 * most), *by_population, greatest + 1])


def _members(counts: np.ndarray, edges: np.ndarray) -> list[np.ndarray | slice]:
    if len(edges) == 2:
        return [slice(None)]
    which = np.searchsorted(edges[1:-1], counts, side="right").astype(np.uint16)
    ends = np.cumsum(np.bincount(which, minlength=len(edges) - 1))
    return list(np.split(np.argsort(which, kind="stable"), ends[:-1]))


class _InRange(NamedTuple):
    """The counts of one block that lie in one range."""

    counts: np.ndarray
    multiplicity: np.ndarray
    n_below: int  # curves of the block in the lower ranges


def _split(
    counts: np.ndarray, multiplicity: np.ndarray, level: int, edges: np.ndarray
) -> list[_InRange]:
    """Split a block's counts at one level by range."""
    ranges, n_below = [], 0
    for members in _members(counts[level], edges):
        ranges.append(_InRange(counts[level, members], multiplicity[members], n_below))
        n_below += int(ranges[-1].multiplicity.sum())
    return ranges


def _rank_range(blocks: list[_InRange], first: int, last: int) -> list[np.ndarray]:
    """For each block, the ranks of its counts from ``first`` to just under ``last``."""
    counts, multiplicity, n_below = zip(*blocks, strict=True)
    start = 1 + sum(n_below)
    ranks = lowest_ranks(np.concatenate(counts), np.concatenate(multiplicity), first, last, start)
    return np.split(ranks, np.cumsum([len(part) for part in counts])[:-1])


def _rejoin(
    counts: np.ndarray, level: int, edges: np.ndarray, answers: list[np.ndarray]
) -> np.ndarray:
    out = np.empty(counts.shape[1], np.int32)
    for members, ranks in zip(_members(counts[level], edges), answers, strict=True):
        out[members] = ranks
    return out
