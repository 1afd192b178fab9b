"""Counting where one component dwarfs the rest, as it does after one enormous value.

All directions then lie in a narrow cone about the first axis, a curve has nearly the same count
in hundreds of them, and no shared histogram can rule those out. Instead the curves are cut into
slabs by their first score, and only those in or near a slab are compared (``slabs.py``).
"""

import math
import operator
from typing import NamedTuple

import numpy as np

from rhd_dask.graphs.tasks import Lazy, compute, literal, persist, task
from rhd_dask.kernels.blocks import Block
from rhd_dask.kernels.counting.cone import max_offset, rounding_bound
from rhd_dask.stages.depth.directions import AcceptedDirections
from rhd_dask.stages.depth.slabs import Cone, Slab, slab_counts
from rhd_dask.stages.fpca.score_blocks import ScoreBlocks
from rhd_dask.stages.plan import Plan

_GAP = 32  # curves of the subsample over which a density is taken


class _Intervals(NamedTuple):
    """For each slot, its first score and the range of its projections in the same units."""

    first: np.ndarray
    least: np.ndarray
    most: np.ndarray


class _Source(NamedTuple):
    """A block whose curves are dealt to the slabs."""

    block: Lazy[Block]
    intervals: Lazy[_Intervals]
    in_sample: bool  # its curves are counted
    is_query: bool  # its curves' counts are wanted


class _Part(NamedTuple):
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
    sources = [
        _Source(block, task(_intervals, block, max_slope), in_sample, not (in_sample and queries))
        for in_sample, scored in ((True, sample), (False, queries))
        for block in (scored.blocks if scored else [])
    ]
    slabs = [
        task(
            _count_slab,
            [task(_part, *source, edges[k : k + 2], extent) for source in sources],
            cone,
        )
        for k, extent in enumerate(zip(lows, highs, strict=True))
    ]
    return persist(
        [
            task(
                _gather,
                block,
                [task(operator.getitem, slab, k - len(query_blocks)) for slab in slabs],
            )
            for k, block in enumerate(query_blocks)
        ]
    )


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
) -> _Part:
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
    return _Part(slab, slots[own])


def _count_slab(parts: list[_Part], cone: Cone) -> list[tuple[np.ndarray, np.ndarray]]:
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
