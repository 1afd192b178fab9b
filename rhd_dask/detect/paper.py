"""Algorithm 2 of the paper.

The candidates are the curves of least depth. A candidate is an outlier if it lies strictly outside
the boxplot's fence on a direction where any candidate attains that depth. Those are the directions
whose greatest projection is shared by exactly that many curves, so no second count is needed.
"""

from dataclasses import dataclass

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.detect.flags import (
    SUBSAMPLE_SIZE,
    Boxplots,
    Ellipsoid,
    Flags,
    magnitude_or_shape,
)
from rhd_dask.detect.kernels.boxplots import excess, greatest
from rhd_dask.detect.quartiles import exact_quartiles
from rhd_dask.detect.tails import Ranking
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.tasks import compute, reduce_tree, task
from rhd_dask.fpca.kernels.blocks import Block, build_block
from rhd_dask.fpca.score_blocks import BlockResiduals, ScoreBlocks


@dataclass(frozen=True, eq=False)
class PaperRule:
    """What Algorithm 2 needs, on the levels and directions of ``AcceptedDirections``."""

    boxplots: Boxplots
    ellipsoid: Ellipsoid  # of the whole sample; it tells magnitude from shape
    attained: np.ndarray  # (levels, directions) bool: does a candidate attain its depth there?
    least_count: np.ndarray  # (levels,)
    factor: np.ndarray  # (levels,)
    rankings: list[Ranking]  # of the sample's fence distances at each level; none in format 1

    def flag(
        self, block: Block, _: BlockResiduals, counts: np.ndarray, directions: AcceptedDirections
    ) -> Flags:
        """Flag a block's curves. A new curve is a candidate if none of the sample is less deep."""
        kind = np.zeros(counts.shape, np.int8)
        for level, attained in enumerate(self.attained):
            slots = np.flatnonzero(counts[level] <= self.least_count[level])
            few = build_block(block.at(slots), np.ones(directions.vectors.shape[1]))
            first, third = self.boxplots.quartiles[:, attained]
            reach = self.factor[level] * (third - first)
            fences = first - reach, third + reach, np.ones(len(reach))
            inside = np.zeros(len(few.multiplicity))
            beyond = excess(few, directions.vectors[attained], *fences, inside)
            slots = slots[beyond[few.slot] > 0]
            kind[level, slots] = magnitude_or_shape(*self.ellipsoid.distances(block.at(slots)))
        distance = block.per_row(self.boxplots.distance(block, directions), np.nan)
        chances = [ranking.chance(distance[level]) for level, ranking in enumerate(self.rankings)]
        p_value = np.array(chances) if chances else None
        return Flags(distance / self.factor[:, None], block.per_row(kind, 0), p_value)


def fit_paper_rule(
    scored: ScoreBlocks,
    eigenvalues: np.ndarray,
    directions: AcceptedDirections,
    least_count: np.ndarray,
    factor: np.ndarray,
    plan: Plan,
) -> PaperRule:
    """Find the exact quartiles, and the directions on which the least depth is attained."""
    tops = [
        reduce_tree(_merge, [task(_top, b, directions.vectors[span]) for b in scored.blocks])
        for span in plan.spans(len(directions.vectors))
    ]
    ties = np.concatenate([ties for _, ties in compute(tops)])
    in_level = directions.level <= np.arange(directions.n_levels)[:, None]
    attained = in_level & (ties == least_count[:, None])
    quartiles = exact_quartiles(scored, directions.vectors, plan)
    boxplots = Boxplots(quartiles, 1e-12 * np.sqrt(eigenvalues[0]))
    ellipsoid = Ellipsoid(np.zeros(len(eigenvalues)), np.diag(eigenvalues**-0.5))
    scores = scored.subsample(SUBSAMPLE_SIZE).scores
    (rankings,) = compute([task(_rankings, boxplots, scores, directions)])
    return PaperRule(boxplots, ellipsoid, attained, least_count, factor, rankings)


def _rankings(
    boxplots: Boxplots, scores: np.ndarray, directions: AcceptedDirections
) -> list[Ranking]:
    block = build_block(scores, np.abs(directions.vectors).mean(axis=0))
    return [*map(Ranking.of, block.per_row(boxplots.distance(block, directions), np.nan))]


def _top(block: Block, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return greatest(*block.leaves, vectors)


def _merge(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    tops, ties = (np.array(part) for part in zip(*parts, strict=True))
    return tops.max(axis=0), (ties * (tops == tops.max(axis=0))).sum(axis=0)
