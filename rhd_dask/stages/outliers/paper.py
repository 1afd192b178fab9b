"""Algorithm 2 of the paper.

The candidates are the curves of least depth. A candidate is an outlier if it lies strictly outside
the boxplot's fence on a direction where any candidate attains that depth. Those are the directions
whose greatest projection is shared by exactly that many curves, so no second count is needed.
"""

from dataclasses import dataclass

import numpy as np

from rhd_dask.kernels.excess import excess
from rhd_dask.kernels.fences import greatest
from rhd_dask.kernels.packing import Block, pack
from rhd_dask.stages.depth.directions import Nested
from rhd_dask.stages.fpca.scores import Rows, Scored
from rhd_dask.stages.outliers.quartiles import exact_quartiles
from rhd_dask.stages.outliers.verdict import Boxes, Spread, Verdict, kind_within
from rhd_dask.stages.plan import Plan
from rhd_dask.stages.tasks import fetch, reduce_tree, task


@dataclass(frozen=True, eq=False)
class PaperRule:
    """Levels and directions are those of ``Nested``."""

    boxes: Boxes
    spread: Spread  # of the whole sample; it tells magnitude from shape
    attained: np.ndarray  # (levels, directions) bool: does a candidate attain its depth there?
    least_count: np.ndarray  # (levels,)
    factor: np.ndarray  # (levels,)

    def judge(self, block: Block, _: Rows, counts: np.ndarray, directions: Nested) -> Verdict:
        """A new curve is a candidate if no curve of the sample is less deep."""
        kind = np.zeros(counts.shape, np.int8)
        for level, attained in enumerate(self.attained):
            slots = np.flatnonzero(counts[level] <= self.least_count[level])
            few = pack(block.at(slots), np.ones(directions.vectors.shape[1]))
            first, third = self.boxes.quartiles[:, attained]
            reach = self.factor[level] * (third - first)
            fences = first - reach, third + reach, np.ones(len(reach))
            inside = np.zeros(len(few.multiplicity))
            beyond = excess(few, directions.vectors[attained], *fences, inside)
            slots = slots[beyond[few.slot] > 0]
            kind[level, slots] = kind_within(*self.spread.distances(block.at(slots)))
        outlyingness = self.boxes.distance(block, directions) / self.factor[:, None]
        return Verdict(block.per_row(outlyingness, np.nan), block.per_row(kind, 0))


def fit_paper_rule(
    scored: Scored,
    eigenvalues: np.ndarray,
    directions: Nested,
    least_count: np.ndarray,
    factor: np.ndarray,
    plan: Plan,
) -> PaperRule:
    tops = [
        reduce_tree(_merge, [task(_top, b, directions.vectors[span]) for b in scored.blocks])
        for span in plan.spans(len(directions.vectors))
    ]
    ties = np.concatenate([ties for _, ties in fetch(tops)])
    accepted = directions.level <= np.arange(directions.n_levels)[:, None]
    attained = accepted & (ties == least_count[:, None])
    quartiles = exact_quartiles(scored, directions.vectors, plan)
    boxes = Boxes(quartiles, 1e-12 * np.sqrt(eigenvalues[0]))
    spread = Spread(np.zeros(len(eigenvalues)), np.diag(eigenvalues**-0.5))
    return PaperRule(boxes, spread, attained, least_count, factor)


def _top(block: Block, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return greatest(*block.leaves, vectors)


def _merge(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    tops, ties = (np.array(part) for part in zip(*parts, strict=True))
    return tops.max(axis=0), (ties * (tops == tops.max(axis=0))).sum(axis=0)
