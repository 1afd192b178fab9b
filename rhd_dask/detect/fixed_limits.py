"""The bulk rule of version 0.1, which its results still score new curves by.

Its five statistics are taken from the sample's own FPCA, and each has a stored limit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections, Directions
from rhd_dask.detect.detector import Evidence, Explanation, JudgedCurve
from rhd_dask.detect.flags import (
    Boxplots,
    Ellipsoid,
    Flags,
    OutlierKind,
    among_common,
    magnitude_or_shape,
)
from rhd_dask.detect.folds import Timeline
from rhd_dask.detect.outlier_tests import TESTS, Suspect
from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.engine.tasks import Lazy
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import BlockResiduals

_NAMES = ("magnitude", "fence", "ellipsoid", "residual", "spike")


@dataclass(frozen=True, eq=False)
class FixedLimitsRule:
    """What the five tests need, as read from a result."""

    boxplots: Boxplots
    ellipsoid: Ellipsoid
    medians: np.ndarray  # (levels, tests) the median of each statistic
    limit: np.ndarray  # (levels, tests)
    common: np.ndarray  # (k, J) scores that so many curves share that they are no outliers

    per_curve = ()

    def apply(self, curves: Evidence) -> list[Lazy[Flags]]:
        return curves.flags_by(self.flag, curves.counts)

    def statistics(
        self, block: Block, residual: np.ndarray, directions: AcceptedDirections
    ) -> list[np.ndarray]:
        """One array for each test, (rows,) or (levels, rows)."""
        along, whole = block.per_row(self.ellipsoid.slot_distances(block.slot_scores), np.nan)
        fence = block.per_row(self.boxplots.distance(block, directions), np.nan)
        return [along, fence, whole, *residual.T]

    def scaled(self, statistic: np.ndarray, test: int) -> np.ndarray:
        """0 for the median curve, and 1 at the limit. Only the fence test differs by level."""
        levels = np.s_[:, None] if _NAMES[test] == "fence" else 0
        medians, limit = self.medians[:, test][levels], self.limit[:, test][levels]
        return (statistic - medians) / (limit - medians)

    def flag(
        self, block: Block, residuals: BlockResiduals, _: np.ndarray, directions: AcceptedDirections
    ) -> Flags:
        """Flag a block's curves. The outlyingness is the greatest of the scaled statistics."""
        statistics = self.statistics(block, residuals.residual, directions)
        magnitude, fence, ellipsoid, *beyond = (self.scaled(s, k) for k, s in enumerate(statistics))
        inside = np.maximum(fence, np.maximum(magnitude, ellipsoid).clip(0), out=fence)
        worst = np.maximum(inside, np.maximum(*beyond))
        if len(self.common):
            worst[:, among_common(block, self.common)] = 0
        level, row = np.nonzero(worst > 1)
        kind = np.zeros(worst.shape, np.int8)
        within = magnitude_or_shape(statistics[0][row], statistics[2][row])
        kind[level, row] = np.where(
            worst[level, row] > inside[level, row], OutlierKind.RESIDUAL, within
        )
        return Flags(worst, kind)

    def explain(
        self,
        curves: Sequence[JudgedCurve],
        basis: Basis,
        directions: AcceptedDirections,
        timeline: Timeline | None,
    ) -> list[Explanation]:
        """The decisive test is the one with the greatest scaled statistic."""
        explanations = []
        for curve in curves:
            distance, _ = self.boxplots.worst_direction(curve.scores, directions, curve.level)
            along, whole = self.ellipsoid.distances(curve.scores[None])
            scaled = [
                self.scaled(np.full((directions.n_levels, 1), statistic), k)[curve.level]
                for k, statistic in enumerate([along, distance, whole, *curve.residual])
            ]
            suspect = Suspect(curve, basis, directions, self.boxplots, self.ellipsoid)
            explanations.append(TESTS[_NAMES[np.argmax(scaled)]].explain(suspect))
        return explanations

    def save(self, directions: Directions, basis: Basis) -> Saved:
        as_given = directions.accepted.level_rank
        variables = {
            **self.boxplots.save(directions),
            **self.ellipsoid.save(),
            "outlier_test": np.array(_NAMES, object),
            "factor": self.limit[as_given, _NAMES.index("fence")],
            "test_median": self.medians[as_given],
            "test_limit": self.limit[as_given],
            "common_scores": self.common,
        }
        return Saved(variables)

    @classmethod
    def load(cls, stored: Stored, directions: Directions, basis: Basis) -> Self:
        rising = directions.accepted.level_order
        return cls(
            boxplots=Boxplots.load(stored, directions),
            ellipsoid=Ellipsoid.load(stored),
            medians=stored.read("test_median")[rising],
            limit=stored.read("test_limit")[rising],
            common=stored.read("common_scores"),
        )
