"""Counting where one component dwarfs the rest, as it does after one enormous value.

All directions then lie in a narrow cone about the first axis, a curve has nearly the same count
in hundreds of them, and no shared histogram can rule those out. Instead the curves are cut into
slabs by their first score, and only those in or near a slab are compared (``slabs.py``).
"""

import math
import operator
from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.cone import rounding, sway
from rhd_dask.kernels.packing import Block
from rhd_dask.stages.depth.directions import Nested
from rhd_dask.stages.depth.slabs import Cone, Slab, slab_counts
from rhd_dask.stages.fpca.scores import Scored
from rhd_dask.stages.plan import Plan
from rhd_dask.stages.tasks import Lazy, fetch, keep, shared, task

_GAP = 32  # sample curves over which a density is taken


class _Part(NamedTuple):
    """What one block gives to a slab, and the slots of the curves that the slab owns."""

    slab: Slab
    slots: np.ndarray


def counts_in_cone(
    reference: Scored, queries: Scored | None, directions: Nested, sample: np.ndarray, plan: Plan
) -> list[Lazy] | None:
    """As ``least_counts``; or None where too many neighbours are in doubt for this to pay."""
    vectors = directions.vectors
    if not (np.abs(vectors[:, 0]) > 0.99).all():
        return None
    tilt = np.abs(vectors / vectors[:, :1]).max(axis=0) * (1 + 1e-9)
    tilt[0] = 0
    n = reference.n_used + (queries.n_used if queries else 0)
    in_doubt = n * _share_in_doubt(sample, tilt)
    if not in_doubt < plan.most_in_doubt:
        return None

    asking = (queries or reference).blocks
    n_slabs = math.ceil(n / min(plan.block_rows // 2, plan.batch_pairs))
    cuts = np.unique(np.quantile(sample[:, 0], np.linspace(0, 1, n_slabs + 1)[1:-1]))
    edges = np.array([-np.inf, *cuts, np.inf])
    extents = fetch([task(_extents, block, tilt, cuts) for block in asking])
    lows, highs = np.min(extents, axis=0)[0], np.max(extents, axis=0)[1]
    if (lows[2:] < cuts[:-1]).any() or (highs[:-2] > cuts[1:]).any():
        return None  # a slab would have to hold more than its two neighbours

    cone = shared(Cone(vectors, directions.level, tilt, in_doubt))
    sources = [(block, True, queries is None) for block in reference.blocks]
    sources += [(block, False, True) for block in (queries.blocks if queries else [])]
    parts = [(block, task(_intervals, block, tilt), *roles) for block, *roles in sources]
    slabs = [
        task(_count_slab, [task(_part, *p, edges[k : k + 2], extent) for p in parts], cone)
        for k, extent in enumerate(zip(lows, highs, strict=True))
    ]
    return keep(
        [
            task(_gather, block, [task(operator.getitem, slab, k - len(asking)) for slab in slabs])
            for k, block in enumerate(asking)
        ]
    )


def _share_in_doubt(sample: np.ndarray, tilt: np.ndarray) -> float:
    """The share of the curves whose order with a given one depends on the direction."""
    distinct = np.unique(sample, axis=0)
    gap = min(_GAP, len(distinct) - 1)
    widths = distinct[gap:, 0] - distinct[: len(distinct) - gap, 0]
    if not widths.all():
        return 1.0
    apart = np.abs(np.diff(distinct, axis=0)[gap - 1 :]) @ tilt + 2 * rounding(distinct[gap:], tilt)
    return float(np.mean(np.minimum(2 * apart / widths * gap / len(sample), 1)))


def _intervals(block: Block, tilt: np.ndarray) -> tuple[np.ndarray, ...]:
    """Per slot, the first score and the least and greatest projection in its units."""
    first = block.points[:, 0].ravel()
    parts = np.array_split(block.points, len(block.points) // 256 + 1)
    reach = np.concatenate([sway(part.transpose(0, 2, 1), tilt).ravel() for part in parts])
    return first, first - reach, first + reach


def _extents(block: Block, tilt: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(2, slabs): the least and greatest projection of each slab's curves."""
    first, least, most = _intervals(block, tilt)
    slab = cuts.searchsorted(first, "right")
    out = np.tile([[np.inf], [-np.inf]], len(cuts) + 1)
    np.minimum.at(out[0], slab, least)
    np.maximum.at(out[1], slab, most)
    return out


def _part(
    block: Block,
    intervals: tuple[np.ndarray, ...],
    counted: bool,
    asking: bool,
    edges: np.ndarray,
    extent: tuple[float, float],
) -> _Part:
    first, least, most = intervals
    copies = block.multiplicity * counted
    under, over = most < extent[0], least > extent[1]
    slots = np.flatnonzero(~(under | over) & (block.multiplicity > 0))
    own = asking & (first[slots] >= edges[0]) & (first[slots] < edges[1])
    slab = Slab(block.at(slots), copies[slots], own, int(copies @ under), int(copies @ over))
    return _Part(slab, slots[own])


def _count_slab(parts: list[_Part], cone: Cone) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each part, the slots that the slab owns and their counts."""
    scores, copies, own, below, above = zip(*(part.slab for part in parts), strict=True)
    slab = Slab(
        np.concatenate(scores), np.concatenate(copies), np.concatenate(own), sum(below), sum(above)
    )
    ends = np.cumsum([len(part.slots) for part in parts])
    pieces = np.split(slab_counts(slab, cone), ends[:-1], axis=1)
    return [(part.slots, piece) for part, piece in zip(parts, pieces, strict=True)]


def _gather(block: Block, pieces: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    out = np.empty((len(pieces[0][1]), len(block.multiplicity)), np.int32)
    for slots, counts in pieces:
        out[:, slots] = counts
    return block.fill_padding(out)
