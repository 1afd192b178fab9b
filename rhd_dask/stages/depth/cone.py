"""Counting where one component dwarfs the rest, as it does after one enormous value.

All directions then lie in a narrow cone about the first axis, a curve has nearly the same count
in hundreds of them, and no histogram can rule those out. Instead the curves are sorted by their
first score, in slabs, and only near neighbours are compared direction by direction.
"""

import math
import operator
from dataclasses import dataclass

import numpy as np

from rhd_dask.kernels.cone import cone_counts, neighbours, rounding, sway
from rhd_dask.kernels.packing import Block
from rhd_dask.stages.depth.directions import Nested
from rhd_dask.stages.fpca.scores import Scored
from rhd_dask.stages.plan import Plan
from rhd_dask.stages.tasks import Lazy, fetch, keep, shared, task

_GAP = 8  # sample curves over which a density is taken


@dataclass(frozen=True, eq=False)
class _Cone:
    tilt: np.ndarray
    columns: np.ndarray
    ends: np.ndarray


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
    rows = min(plan.block_rows // 2, 8 * plan.batch_pairs / max(in_doubt, 1))
    cuts = np.quantile(sample[:, 0], np.linspace(0, 1, math.ceil(n / rows) + 1)[1:-1])
    edges = [-np.inf, *np.unique(cuts).tolist(), np.inf]
    halo = 2 * max(fetch([task(_greatest_sway, block, tilt) for block in asking]))
    if len(edges) > 2 and halo > np.diff(edges).min():
        return None

    run = 2 * directions.level + (vectors[:, 0] < 0)
    ends = np.cumsum([0, *np.bincount(run, minlength=2 * directions.n_levels)])
    cone = shared(_Cone(tilt, vectors[np.argsort(run, kind="stable")].T, ends))
    sources = [(block, True, queries is None) for block in reference.blocks]
    sources += [(block, False, True) for block in (queries.blocks if queries else [])]
    slabs = [
        task(_count_slab, [task(_part, *s, tilt, *edges[k : k + 2], halo) for s in sources], cone)
        for k in range(len(edges) - 1)
    ]
    return keep(
        [
            task(_gather, block, [task(operator.getitem, slab, k - len(asking)) for slab in slabs])
            for k, block in enumerate(asking)
        ]
    )


def _share_in_doubt(sample: np.ndarray, tilt: np.ndarray) -> float:
    distinct = np.unique(sample, axis=0)
    gap = min(_GAP, len(distinct) - 1)
    widths = distinct[gap:, 0] - distinct[: len(distinct) - gap, 0]
    if not widths.all():
        return 1.0
    return float(np.mean(3 * sway(distinct[gap:], tilt) / widths)) * gap / len(sample)


def _greatest_sway(block: Block, tilt: np.ndarray) -> float:
    return float(sway(np.abs(block.boxes).max(axis=1), tilt).max(initial=0))


def _part(
    block: Block,
    counted: bool,
    asking: bool,
    tilt: np.ndarray,
    low: float,
    high: float,
    halo: float,
) -> tuple:
    """A block's curves that are in a slab or near it, and the numbers that are well beyond."""
    first = block.points[:, 0].ravel()
    copies = block.multiplicity * counted
    reach = halo + 2 * _greatest_sway(block, tilt)
    under, over = first < low - reach, first > high + reach
    slots = np.flatnonzero(~(under | over))
    own = asking & (first[slots] >= low) & (first[slots] < high)
    # Padding repeats a curve, and would only be in doubt with it.
    real = block.multiplicity[slots] > 0
    slots, own = slots[real], own[real]
    return block.at(slots), copies[slots], own, slots[own], copies[under].sum(), copies[over].sum()


def _count_slab(parts: list[tuple], cone: _Cone) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each part, the slots that the slab owns and their counts."""
    scores, copies, own = (np.concatenate([part[k] for part in parts]) for k in range(3))
    counts = np.empty((len(cone.ends) // 2, len(own)), np.int32)
    if own.any():
        order = np.argsort(scores[:, 0])
        scores, wanted = scores[order], np.flatnonzero(own[order])
        doubts = neighbours(scores, sway(scores, cone.tilt), rounding(scores, cone.tilt), cone.tilt)
        beyond = (int(sum(part[k] for part in parts)) for k in (4, 5))
        counts[:, order[wanted]] = cone_counts(
            scores, copies[order], wanted, *doubts, cone.columns, cone.ends, *beyond
        )
    pieces = np.split(counts[:, own], np.cumsum([len(part[3]) for part in parts])[:-1], axis=1)
    return [(part[3], piece) for part, piece in zip(parts, pieces, strict=True)]


def _gather(block: Block, pieces: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    out = np.empty((len(pieces[0][1]), len(block.multiplicity)), np.int32)
    for slots, counts in pieces:
        out[:, slots] = counts
    last_real = np.maximum.accumulate(np.arange(out.shape[1]) * (block.multiplicity > 0))
    return out.take(last_real, axis=1)
