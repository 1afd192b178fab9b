"""Ranks of the counts, and the order that breaks their ties. In both, 1 is the least deep.

Equal counts take the lowest rank. The order goes by count, then by falling distance (``ties.py``),
then by position. It is cut into ranges of bounded width and population, and one task sorts each
range. An edge is a whole key, so it can part curves of equal count, and even equal curves.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.kernels.ordering import Keys, edges_passed, ranks_and_places
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.tasks import Lazy, compute, persist, task

_STRIDE = 509  # between the curves of the subsample; a prime, so no period of the input shows
_COUNTS_PER_CURVE = 8  # the greatest width of a range, over its greatest population


@dataclass(frozen=True, eq=False)
class CountRange:
    """The least and greatest counts, per level and block."""

    least: np.ndarray  # (levels, blocks)
    most: np.ndarray


def count_range(counts: list[Lazy[np.ndarray]]) -> CountRange:
    """Compute the range of (levels, slots) counts, block by block."""
    least, most = zip(*compute([task(_extremes, part) for part in counts]), strict=True)
    return CountRange(np.transpose(least), np.transpose(most))


def _extremes(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return counts.min(axis=1, initial=np.iinfo(np.int32).max), counts.max(axis=1, initial=-1)


class _Rows(NamedTuple):
    """Consecutive curves. One that is left out has the count -1."""

    counts: np.ndarray  # (levels, rows)
    distances: np.ndarray
    start: int  # the position of the first; those of new curves are negative


def rank_counts(
    counts: list[Lazy[np.ndarray]],
    distances: list[Lazy[np.ndarray]],
    sizes: Sequence[int],
    plan: Plan,
    n_new_blocks: int = 0,
) -> list[Lazy[np.ndarray]]:
    """For each block, (2, levels, rows) ranks and places in the order; 0 where the count is -1.

    Counts and distances are (levels, rows). If the first blocks are of new curves, only those are
    answered. A new curve goes before the sample's curves that equal it, and moves no other.
    """
    sizes = list(sizes)
    starts = (np.cumsum([0, *sizes]) - sum(sizes[:n_new_blocks])).tolist()
    numbers = range(len(sizes))
    asked = plan.groups(numbers[: n_new_blocks or None])
    groups = asked + plan.groups(numbers[n_new_blocks:]) if n_new_blocks else asked
    parts = persist(
        [
            task(
                _joined, [counts[k] for k in group], [distances[k] for k in group], starts[group[0]]
            )
            for group in groups
        ]
    )
    by_level = [
        _rank_level(parts, len(asked), level, edges)
        for level, edges in enumerate(_edges_by_level(parts, plan.batch_pairs))
    ]
    return persist(
        [
            task(_block_of, levels, starts[k] - starts[group[0]], sizes[k])
            for group, *levels in zip(asked, *by_level, strict=True)
            for k in group
        ]
    )


def _joined(counts: list[np.ndarray], distances: list[np.ndarray], start: int) -> _Rows:
    if len(counts) == 1:
        return _Rows(counts[0], distances[0], start)
    return _Rows(np.hstack(counts), np.hstack(distances), start)


def _block_of(levels: list[np.ndarray], first: int, size: int) -> np.ndarray:
    return np.stack([level[:, first : first + size] for level in levels], axis=1)


def _edges_by_level(parts: list[Lazy[_Rows]], most: int) -> list[Keys]:
    """The first key of each range, for ranges of about ``most`` curves or fewer."""
    *found, greatest = zip(*compute([task(_survey, part) for part in parts]), strict=True)
    counts, distances, positions = map(np.hstack, found)
    return [
        _edges(Keys(own, distances[level], positions), int(np.max(greatest, axis=0)[level]), most)
        for level, own in enumerate(counts)
    ]


def _survey(rows: _Rows) -> tuple[np.ndarray, ...]:
    """The keys of a thin subsample, and the greatest counts."""
    picks = np.arange(0, rows.counts.shape[1], _STRIDE)
    greatest = rows.counts.max(axis=1, initial=0)
    return rows.counts[:, picks], rows.distances[:, picks], rows.start + picks, greatest


def _edges(subsample: Keys, greatest: int, most: int) -> Keys:
    used = _sorted(subsample, subsample.counts >= 0)
    n_ranges = max(-(-len(used.counts) // max(most // _STRIDE, 1)), 1)
    even = np.arange(1, n_ranges) * len(used.counts) // n_ranges
    lows = np.arange(0, greatest + 1, _COUNTS_PER_CURVE * most, dtype=np.int32)
    by_width = lows, np.full(len(lows), np.inf), np.full(len(lows), np.iinfo(np.int64).min)
    both = (np.concatenate([one, other[even]]) for one, other in zip(by_width, used, strict=True))
    return _sorted(Keys(*both), slice(None))


def _sorted(keys: Keys, which: np.ndarray | slice) -> Keys:
    counts, distances, positions = (each[which] for each in keys)
    order = np.lexsort((positions, -distances, counts))
    return Keys(counts[order], distances[order], positions[order])


def _rank_level(
    parts: list[Lazy[_Rows]], n_asked: int, level: int, edges: Keys
) -> list[Lazy[np.ndarray]]:
    """The (2, rows) ranks and places of each of the first ``n_asked`` parts."""
    members = [task(_members, part, level, edges) for part in parts]
    split = [task(_split, *pair, level, edges.counts) for pair in zip(parts, members, strict=True)]
    answers = [
        task(_rank_range, [task(operator.getitem, each, r) for each in split], first, n_asked)
        for r, first in enumerate(edges.counts.tolist())
    ]
    return [
        task(_rejoin, own, [task(operator.getitem, answer, k) for answer in answers])
        for k, own in enumerate(members[:n_asked])
    ]


def _members(rows: _Rows, level: int, edges: Keys) -> list[np.ndarray]:
    """The rows that are left out, and then those of each range."""
    which = edges_passed(rows.counts[level], rows.distances[level], rows.start, edges)
    order = np.argsort(which, kind="stable")
    ends = np.arange(len(edges.counts), dtype=which.dtype)
    return np.split(order, np.searchsorted(which, ends, "right", sorter=order))


class _InRange(NamedTuple):
    """The curves of one part that lie in one range."""

    counts: np.ndarray
    distances: np.ndarray
    is_new: bool
    n_before: int  # the part's curves in the lower ranges
    n_less_deep: int  # those of them whose count is under the first of this range


def _split(
    rows: _Rows, members: list[np.ndarray], level: int, first_counts: np.ndarray
) -> list[_InRange]:
    """Split a part's keys at one level by range."""
    ranges, n_before, n_less_deep = [], 0, 0
    for r, own in enumerate(members[1:]):
        counts = rows.counts[level].take(own)
        distances = rows.distances[level].take(own)
        ranges.append(_InRange(counts, distances, rows.start < 0, n_before, n_less_deep))
        if r + 1 < len(first_counts) and first_counts[r + 1] > first_counts[r]:
            n_less_deep = n_before + int(np.count_nonzero(counts < first_counts[r + 1]))
        n_before += len(own)
    return ranges


def _rank_range(parts: list[_InRange], first_count: int, n_asked: int) -> list[np.ndarray]:
    """The (2, curves) ranks and places of the first parts' curves in one range."""
    ends = np.cumsum([len(part.counts) for part in parts[:n_asked]])
    if not ends[-1]:
        return [np.empty((2, 0), np.int32)] * n_asked
    sample = [part for part in parts if not part.is_new]
    counts = np.concatenate([part.counts for part in parts]) - np.int32(first_count)
    order = _farthest_first(np.concatenate([part.distances for part in parts]))
    n_new = sum(len(part.counts) for part in parts if part.is_new)
    out = ranks_and_places(counts, order, n_new, 1 + sum(part.n_before for part in sample))
    out[0, counts == 0] = 1 + sum(part.n_less_deep for part in sample)  # its ties may begin earlier
    return [each.copy() for each in np.split(out, ends, axis=1)[:-1]]


def _farthest_first(distances: np.ndarray) -> np.ndarray:
    """A stable ``argsort(-distances)``. NumPy's unstable sort is several times as fast."""
    order = np.argsort(distances)[::-1]
    ordered = np.sort(distances)[::-1]
    as_before = np.concatenate([[False], ordered[1:] == ordered[:-1]])
    tied = np.flatnonzero(as_before | np.roll(as_before, -1))
    runs = np.cumsum(~as_before[tied]) * len(order)
    order[tied] = np.sort(runs + order[tied]) - runs
    return order


def _rejoin(members: list[np.ndarray], answers: list[np.ndarray]) -> np.ndarray:
    out = np.zeros((2, sum(map(len, members))), np.int32)
    for own, (ranks, places) in zip(members[1:], answers, strict=True):
        out[0][own], out[1][own] = ranks, places
    return out
