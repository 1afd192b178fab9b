"""Counting where one component dwarfs the rest, as it does after one enormous value.

All directions then lie in a narrow cone about the first axis, a curve has nearly the same count
in hundreds of them, and no shared histogram can rule those out. Instead the curves are cut into
slabs by their first score, and only those in or near a slab are compared (``kernels/slabs.py``).
"""

import math
import operator
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.depth.kernels.bounds import NO_COUNT
from rhd_dask.depth.kernels.slabs import (
    cone_counts,
    max_offset,
    neighbours,
    rounding_bound,
    window_counts,
)
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.tasks import Lazy, compute, literal, persist, task
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import ScoreBlocks

_FEW_IN_DOUBT = 2  # neighbours per curve up to which comparing them beats sorting
_WINDOW = 4096, 32768  # the least and most curves in a window
_WINDOW_PER_DOUBT = 4
_GAP = 32  # curves of the subsample over which a density is taken


class Cone(NamedTuple):
    """Directions near the first axis. See ``kernels/slabs.py`` for ``max_slope``."""

    vectors: np.ndarray
    level: np.ndarray
    max_slope: np.ndarray
    in_doubt: float  # about how many neighbours may change places with a curve


class Slab(NamedTuple):
    """The curves in a range of the first score, and those that may change places with them."""

    scores: np.ndarray  # (curves, J)
    multiplicity: np.ndarray  # 0 for a new curve
    own: np.ndarray  # whether the curve's counts are wanted
    below: int  # other curves, below all the wanted ones on every direction with a_0 > 0
    above: int

    def take(self, rows: np.ndarray) -> "Slab":
        """A slab of some of the curves."""
        scores = self.scores.take(rows, axis=0)
        return self._replace(
            scores=scores, multiplicity=self.multiplicity[rows], own=self.own[rows]
        )


def slab_counts(slab: Slab, cone: Cone) -> np.ndarray:
    """(levels, own curves) least counts."""
    counts = np.empty((cone.level[-1] + 1, len(slab.own)), np.int32)
    if slab.own.any():
        order = np.argsort(slab.scores[:, 0])
        ordered = slab.take(order)
        count = _by_neighbours if cone.in_doubt < _FEW_IN_DOUBT else _by_windows
        counts[:, order[ordered.own]] = count(ordered, cone)
    return counts[:, slab.own]


def _by_neighbours(slab: Slab, cone: Cone) -> np.ndarray:
    """Count sorted curves by comparing each with its few neighbours in doubt."""
    run = 2 * cone.level + (cone.vectors[:, 0] < 0)
    ends = np.cumsum([0, *np.bincount(run, minlength=2 * cone.level[-1] + 2)])
    columns = cone.vectors[np.argsort(run, kind="stable")].T
    scores, max_slope = slab.scores, cone.max_slope
    doubts = neighbours(
        scores, max_offset(scores, max_slope), rounding_bound(scores, max_slope), max_slope
    )
    wanted = np.flatnonzero(slab.own)
    return cone_counts(
        scores, slab.multiplicity, wanted, *doubts, columns, ends, slab.below, slab.above
    )


def _by_windows(slab: Slab, cone: Cone) -> np.ndarray:
    """Count sorted curves a window at a time, each with the curves that may come near it."""
    wanted = np.flatnonzero(slab.own)
    first, reach = slab.scores[:, 0], max_offset(slab.scores, cone.max_slope)
    # Both rise along the curves, so bisection finds those that can come near a window.
    highest = np.maximum.accumulate(first + reach)
    lowest = np.minimum.accumulate((first - reach)[::-1])[::-1].copy()
    before = np.concatenate([[0], np.cumsum(slab.multiplicity)])
    size = int(np.clip(_WINDOW_PER_DOUBT * cone.in_doubt, *_WINDOW))
    counts = []
    for window in np.array_split(wanted, math.ceil(len(wanted) / size)):
        begin = highest.searchsorted((first[window] - reach[window]).min())
        end = lowest.searchsorted((first[window] + reach[window]).max(), "right")
        own = np.zeros(end - begin, bool)
        own[window - begin] = True
        beyond = slab.below + before[begin], slab.above + before[-1] - before[end]
        near = Slab(slab.scores[begin:end], slab.multiplicity[begin:end], own, *beyond)
        counts.append(_counts_by_level(_narrowed(near, cone.max_slope), cone))
    return np.hstack(counts)


def _narrowed(slab: Slab, max_slope: np.ndarray) -> Slab:
    """The own curves, and then only the others that may change places with them.

    Order depends on differences alone, so the later scores are measured from the own curves' mean.
    """
    first = slab.scores[:, 0]
    reach = np.abs(slab.scores - slab.scores[slab.own].mean(axis=0)) @ max_slope * (1 + 1e-9)
    reach += rounding_bound(slab.scores, max_slope)
    least, most = first - reach, first + reach
    under, over = most < least[slab.own].min(), least > most[slab.own].max()
    kept = np.concatenate([np.flatnonzero(slab.own), np.flatnonzero(~(slab.own | under | over))])
    below, above = (
        slab.below + int(slab.multiplicity @ under),
        slab.above + int(slab.multiplicity @ over),
    )
    return slab.take(kept)._replace(below=below, above=above)


def _counts_by_level(window: Slab, cone: Cone) -> np.ndarray:
    """The (levels, own curves) least counts within one window."""
    beyond = np.where(cone.vectors[:, 0] > 0, window.above, window.below)
    best, counts = np.full(np.count_nonzero(window.own), NO_COUNT, np.int32), []
    for level in range(cone.level[-1] + 1):
        most = beyond[cone.level <= level].min() + window.multiplicity.sum()
        # The last directions are the most varied, and leave the least for the others to do.
        useful = np.flatnonzero((cone.level == level) & (beyond <= most))[::-1]
        best = window_counts(
            window.scores, window.multiplicity, cone.vectors[useful], beyond[useful], best
        )
        counts.append(best)
    return np.array(counts)


class _Intervals(NamedTuple):
    """For each slot, its first score and the range of its projections in the same units."""

    first: np.ndarray
    least: np.ndarray
    most: np.ndarray


class _SlabSource(NamedTuple):
    """A block whose curves are dealt to the slabs."""

    block: Lazy[Block]
    intervals: Lazy[_Intervals]
    in_sample: bool  # its curves are counted
    is_query: bool  # its curves' counts are wanted


class _SlabPart(NamedTuple):
    """What one block gives to a slab, and the slots of the curves that the slab owns."""

    slab: Slab
    slots: np.ndarray


def counts_in_cone(
    sample: ScoreBlocks,
    queries: ScoreBlocks | None,
    directions: AcceptedDirections,
    subsample: np.ndarray,
    plan: Plan,
) -> list[Lazy[np.ndarray]] | None:
    """As ``least_counts``; or None where too many neighbours are in doubt for this to pay."""
    vectors = directions.vectors
    if not (np.abs(vectors[:, 0]) > 0.99).all():
        return None
    max_slope = np.abs(vectors / vectors[:, :1]).max(axis=0) * (1 + 1e-9)
    max_slope[0] = 0
    n = sample.n_used + (queries.n_used if queries else 0)
    in_doubt = n * _share_in_doubt(subsample, max_slope)
    if not in_doubt < plan.most_in_doubt:
        return None

    query_blocks = (queries or sample).blocks
    n_slabs = math.ceil(n / min(plan.block_rows // 2, plan.batch_pairs))
    cuts = np.unique(np.quantile(subsample[:, 0], np.linspace(0, 1, n_slabs + 1)[1:-1]))
    edges = np.array([-np.inf, *cuts, np.inf])
    extents = compute([task(_extents, block, max_slope, cuts) for block in query_blocks])
    lows, highs = np.min(extents, axis=0)[0], np.max(extents, axis=0)[1]
    if (lows[2:] < cuts[:-1]).any() or (highs[:-2] > cuts[1:]).any():
        return None  # a slab would have to hold more than its two neighbours

    cone = literal(Cone(vectors, directions.level, max_slope, in_doubt))
    roles = [(block, True, queries is None) for block in sample.blocks]
    if queries:
        roles += [(block, False, True) for block in queries.blocks]
    sources = [
        _SlabSource(block, task(_intervals, block, max_slope), in_sample, is_query)
        for block, in_sample, is_query in roles
    ]
    slabs = [
        task(
            _count_slab,
            [task(_part, *source, edges[k : k + 2], extent) for source in sources],
            cone,
        )
        for k, extent in enumerate(zip(lows, highs, strict=True))
    ]
    counts = []
    for k, block in enumerate(query_blocks, len(sources) - len(query_blocks)):  # the last sources
        counts.append(task(_gather, block, [task(operator.getitem, slab, k) for slab in slabs]))
    return persist(counts)


def _share_in_doubt(subsample: np.ndarray, max_slope: np.ndarray) -> float:
    """The share of the curves whose order with a given one depends on the direction."""
    distinct = np.unique(subsample, axis=0)
    gap = min(_GAP, len(distinct) - 1)
    widths = distinct[gap:, 0] - distinct[: len(distinct) - gap, 0]
    if not widths.all():
        return 1.0
    apart = np.abs(np.diff(distinct, axis=0)[gap - 1 :]) @ max_slope + 2 * rounding_bound(
        distinct[gap:], max_slope
    )
    return float(np.mean(np.minimum(2 * apart / widths * gap / len(subsample), 1)))


def _intervals(block: Block, max_slope: np.ndarray) -> _Intervals:
    first = block.slot_scores[:, 0].ravel()
    parts = np.array_split(block.slot_scores, len(block.slot_scores) // 256 + 1)
    reach = np.concatenate(
        [max_offset(part.transpose(0, 2, 1), max_slope).ravel() for part in parts]
    )
    return _Intervals(first, first - reach, first + reach)


def _extents(block: Block, max_slope: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(2, slabs): the least and greatest projection of each slab's curves."""
    first, least, most = _intervals(block, max_slope)
    slab = cuts.searchsorted(first, "right")
    out = np.tile([[np.inf], [-np.inf]], len(cuts) + 1)
    np.minimum.at(out[0], slab, least)
    np.maximum.at(out[1], slab, most)
    return out


def _part(
    block: Block,
    intervals: _Intervals,
    in_sample: bool,
    is_query: bool,
    edges: np.ndarray,
    extent: tuple[float, float],
) -> _SlabPart:
    """Take from a block the curves in or near a slab, and count those wholly below and above it."""
    first, least, most = intervals
    multiplicity = block.multiplicity if in_sample else np.zeros_like(block.multiplicity)
    under, over = most < extent[0], least > extent[1]
    slots = np.flatnonzero(~(under | over) & (block.multiplicity > 0))
    own = is_query & (first[slots] >= edges[0]) & (first[slots] < edges[1])
    slab = Slab(
        block.at(slots),
        multiplicity[slots],
        own,
        int(multiplicity @ under),
        int(multiplicity @ over),
    )
    return _SlabPart(slab, slots[own])


def _count_slab(parts: list[_SlabPart], cone: Cone) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each part, the slots that the slab owns and their counts."""
    scores, multiplicity, own, below, above = zip(*(part.slab for part in parts), strict=True)
    slab = Slab(
        np.concatenate(scores),
        np.concatenate(multiplicity),
        np.concatenate(own),
        sum(below),
        sum(above),
    )
    ends = np.cumsum([len(part.slots) for part in parts])
    per_part = np.split(slab_counts(slab, cone), ends[:-1], axis=1)
    return [(part.slots, counts) for part, counts in zip(parts, per_part, strict=True)]


def _gather(block: Block, per_slab: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    out = np.empty((len(per_slab[0][1]), len(block.multiplicity)), np.int32)
    for slots, counts in per_slab:
        out[:, slots] = counts
    return block.fill_padding(out)
