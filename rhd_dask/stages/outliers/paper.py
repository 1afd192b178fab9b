"""Algorithm 2 of the paper.

The candidates are the curves of least depth. A candidate is an outlier if it lies strictly outside
the boxplot's fence on a direction where any candidate attains that depth. Those are the directions
whose greatest projection is shared by exactly that many curves, so no second count is needed.
"""

from dataclasses import dataclass

import numpy as np

from rhd_dask.kernels.fences import excess, greatest
from rhd_dask.kernels.packing import Block, pack
from rhd_dask.stages.depth.directions import Nested
from rhd_dask.stages.fpca.scores import Scored
from rhd_dask.stages.outliers.quartiles import exact_quartiles
from rhd_dask.stages.plan import Plan
from rhd_dask.stages.tasks import fetch, reduce_tree, task


@dataclass(frozen=True, eq=False)
class PaperRule:
    """Levels and directions are those of ``Nested``."""

    quartiles: np.ndarray  # (2, directions)
    attained: np.ndarray  # (levels, directions) bool: does a candidate attain its depth there?
    least_count: np.ndarray  # (levels,)
    factor: np.ndarray  # (levels,)

    def flag(self, block: Block, counts: np.ndarray, directions: Nested) -> np.ndarray:
        """(levels, slots) flags. A new curve is a candidate if no sample curve is less deep."""
        out = np.zeros(counts.shape, bool)
        for level, attained in enumerate(self.attained):
            slots = np.flatnonzero(counts[level] <= self.least_count[level])
            few = pack(block.at(slots), np.ones(directions.vectors.shape[1]))
            first, third = self.quartiles[:, attained]
            reach = self.factor[level] * (third - first)
            beyond = excess(
                *few.geometry,
                directions.vectors[attained],
                first - reach,
                third + reach,
                np.ones(len(reach)),
                np.zeros(len(few.multiplicity)),
            )
            out[level, slots] = beyond[few.slot] > 0
        return out


def fit_paper_rule(
    scored: Scored, directions: Nested, least_count: np.ndarray, factor: np.ndarray, plan: Plan
) -> PaperRule:
    tops = [
        reduce_tree(_merge, [task(_top, b, directions.vectors[span]) for b in scored.blocks])
        for span in plan.spans(len(directions.vectors))
    ]
    ties = np.concatenate([ties for _, ties in fetch(tops)])
    accepted = directions.level <= np.arange(directions.n_levels)[:, None]
    attained = accepted & (ties == least_count[:, None])
    return PaperRule(
        exact_quartiles(scored, directions.vectors, plan), attained, least_count, factor
    )


def _top(block: Block, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return greatest(*block.leaves, vectors)


def _merge(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    tops, ties = (np.array(part) for part in zip(*parts, strict=True))
    return tops.max(axis=0), (ties * (tops == tops.max(axis=0))).sum(axis=0)
