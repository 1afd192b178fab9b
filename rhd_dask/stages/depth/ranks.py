"""Ranks of the counts: 1 is the least deep, and ties take the lowest rank.

Counts are small integers, so ranking is a tally and a running sum. The counts are cut into ranges
of bounded width and population, and one task tallies each range.
"""

import operator
from dataclasses import dataclass, replace

import numpy as np

from rhd_dask.kernels.tallies import lowest_ranks
from rhd_dask.stages.fpca.scores import Scored
from rhd_dask.stages.plan import Plan
from rhd_dask.stages.tasks import Lazy, fetch, keep, task


@dataclass(frozen=True, eq=False)
class CountRange:
    """The least and greatest counts, per level and block, and a thin sample of them."""

    least: np.ndarray  # (levels, blocks)
    most: np.ndarray
    sample: np.ndarray  # (levels, k)


def count_range(counts: list[Lazy]) -> CountRange:
    least, most, samples = zip(*fetch([task(_outline, part) for part in counts]), strict=True)
    return CountRange(np.transpose(least), np.transpose(most), np.concatenate(samples, axis=1))


def _outline(counts: np.ndarray) -> tuple[np.ndarray, ...]:
    return (
        counts.min(axis=1, initial=np.iinfo(np.int32).max),
        counts.max(axis=1, initial=-1),
        counts[:, ::509].copy(),
    )


def multiplicities(scored: Scored) -> list[Lazy]:
    return [task(getattr, block, "multiplicity") for block in scored.blocks]


def rank_counts(
    parts: list[Lazy], weights: list[Lazy], spread: CountRange, plan: Plan
) -> list[Lazy]:
    """Ranks of (levels, slots) counts, where each slot stands for ``weights`` curves."""
    if plan.group > 1:
        groups = plan.groups(parts)
        joined = [task(np.hstack, group) for group in groups]
        copies = [task(np.hstack, group) for group in plan.groups(weights)]
        ranks = rank_counts(joined, copies, spread, replace(plan, group=1))
        return keep(
            [
                task(_share, whole, group, k)
                for whole, group in zip(ranks, groups, strict=True)
                for k in range(len(group))
            ]
        )
    by_level = []
    for level, sample in enumerate(spread.sample):
        edges = _edges(sample, int(spread.most[level].max()), 4 * plan.batch_pairs)
        split = [task(_split, *pair, level, edges) for pair in zip(parts, weights, strict=True)]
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
    return keep([task(np.stack, list(levels)) for levels in zip(*by_level, strict=True)])


def _share(ranks: np.ndarray, group: list[np.ndarray], k: int) -> np.ndarray:
    first = sum(part.shape[1] for part in group[:k])
    return ranks[:, first : first + group[k].shape[1]].copy()


def _edges(sample: np.ndarray, greatest: int, most: int) -> np.ndarray:
    step = max(most // 509, 1)
    by_population = np.sort(sample)[step::step]
    return np.unique([*range(0, greatest + 1, 2 * most), *by_population, greatest + 1])


def _members(counts: np.ndarray, edges: np.ndarray) -> list[np.ndarray | slice]:
    if len(edges) == 2:
        return [slice(None)]
    which = np.searchsorted(edges[1:-1], counts, side="right").astype(np.uint16)
    ends = np.cumsum(np.bincount(which, minlength=len(edges) - 1))
    return list(np.split(np.argsort(which, kind="stable"), ends[:-1]))


def _split(counts: np.ndarray, copies: np.ndarray, level: int, edges: np.ndarray) -> list[tuple]:
    """Per range: the counts in it, their multiplicities, and the number of curves below it."""
    pieces, below = [], 0
    for members in _members(counts[level], edges):
        pieces.append((counts[level, members], copies[members], below))
        below += int(pieces[-1][1].sum())
    return pieces


def _rank_range(pieces: list[tuple], first: int, last: int) -> list[np.ndarray]:
    counts, copies, below = zip(*pieces, strict=True)
    start = 1 + sum(below)
    ranks = lowest_ranks(np.concatenate(counts), np.concatenate(copies), first, last, start)
    return np.split(ranks, np.cumsum([len(part) for part in counts])[:-1])


def _rejoin(
    counts: np.ndarray, level: int, edges: np.ndarray, answers: list[np.ndarray]
) -> np.ndarray:
    out = np.empty(counts.shape[1], np.int32)
    for members, ranks in zip(_members(counts[level], edges), answers, strict=True):
        out[members] = ranks
    return out
