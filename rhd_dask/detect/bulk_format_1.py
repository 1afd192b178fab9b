"""The bulk rule of results in format version 1, which score new curves as they always did.

Its five statistics are taken from the sample's own FPCA, and each has a stored limit.
"""

from dataclasses import dataclass

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.detect.flags import (
    Boxplots,
    Ellipsoid,
    Flags,
    OutlierKind,
    among_common,
    magnitude_or_shape,
)
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import BlockResiduals

TESTS = ("magnitude", "fence", "ellipsoid", "residual", "spike")


@dataclass(frozen=True, eq=False)
class StoredBulkRule:
    """What the five tests need, as read from a result."""

    boxplots: Boxplots
    ellipsoid: Ellipsoid
    typical: np.ndarray  # (levels, tests) the median of each statistic
    limit: np.ndarray  # (levels, tests)
    common: np.ndarray  # (k, J) scores that so many curves share that they are no outliers

    @property
    def factor(self) -> np.ndarray:
        return self.limit[:, TESTS.index("fence")]

    def statistics(
        self, block: Block, residual: np.ndarray, directions: AcceptedDirections
    ) -> list[np.ndarray]:
        """One array for each test, (rows,) or (levels, rows)."""
        along, whole = block.per_row(self.ellipsoid.slot_distances(block.slot_scores), np.nan)
        fence = block.per_row(self.boxplots.distance(block, directions), np.nan)
        return [along, fence, whole, *residual.T]

    def scaled(self, statistic: np.ndarray, test: int) -> np.ndarray:
        """0 for the median curve, and 1 at the limit. Only the fence test differs by level."""
        levels = np.s_[:, None] if TESTS[test] == "fence" else 0
        typical, limit = self.typical[:, test][levels], self.limit[:, test][levels]
        return (statistic - typical) / (limit - typical)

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
