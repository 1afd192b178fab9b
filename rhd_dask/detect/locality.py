"""Where a curve departs from the bulk rule's models."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rhd_dask.detect.coarse import CoarseGrid
from rhd_dask.detect.folds import Timeline
from rhd_dask.detect.held_out import HeldOut, local_statistic
from rhd_dask.detect.windows import Windows
from rhd_dask.fpca.basis import Basis


class HeldOutResidual(NamedTuple):
    """What its fold's model leaves of one curve."""

    residual: np.ndarray  # (p,) in the data's units; NaN at a point of weight 0
    window: np.ndarray  # (p,) bool: the points of its worst window
    is_local: bool  # whether that window is beyond the local test's limit


@dataclass(frozen=True, eq=False)
class Locator:
    """Finds the held-out residuals of the curves of one result."""

    held_out: HeldOut
    basis: Basis
    timeline: Timeline | None

    @cached_property
    def _grid(self) -> CoarseGrid:
        return CoarseGrid.of(self.held_out.layout, self.held_out.step, self.basis)

    @cached_property
    def _windows(self) -> Windows:
        return Windows.of(self._grid)

    def residual(
        self, curve: np.ndarray, row: int, first_score: float, local_limit: float
    ) -> HeldOutResidual:
        """The residual of the (p,) curve in that row."""
        models, terms, rows = self.held_out.models, self._grid.terms, np.array([row])
        of_rows = self.held_out.folds.on(self.timeline)
        fold = of_rows.folds(rows, np.array([first_score]))[0]
        used = terms.columns >= 0
        columns = terms.columns[used]
        coarse = np.bincount(columns, ((curve - terms.centres) * terms.gains)[used])
        residual = models.residuals(coarse[None] * of_rows.gains(rows), fold)
        heights = np.abs(self._windows.sums(residual)[:, 0]) / models.scales[fold]
        pointwise = np.sqrt(np.mean(heights[: len(coarse)] ** 2))
        is_local = bool(local_statistic(heights.max(), pointwise) > local_limit)

        at_points = np.full(len(curve), np.nan)
        at_points[used] = (residual[0] / np.bincount(columns, terms.gains[used]))[columns]
        window = np.isin(terms.columns, self._windows.points(self._extent(heights)))
        return HeldOutResidual(at_points, window, is_local)

    def _extent(self, heights: np.ndarray) -> int:
        """The window that shows a fault's extent.

        The highest may be a point less its neighbours, on the fault's edge. Then it is the highest
        sum that reaches those three points.
        """
        windows, highest = self._windows, int(heights.argmax())
        is_sum = np.concatenate([np.ones(windows.n_points, bool), windows.signs > 0])
        if is_sum[highest]:
            return highest
        edge = np.zeros((1, windows.n_points))
        edge[0, windows.parts[highest - windows.n_points]] = 1
        return int(np.argmax(heights * (is_sum & (windows.sums(edge)[:, 0] > 0))))
