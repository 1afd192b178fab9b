"""The tests of the bulk rule. Each is one record: its statistic, and how it explains a curve.

To add a test, write its two functions and append its record to ``TESTS``. A result stores the
names and the shares of the tests that it was fitted with, and goes on using those.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.detect.detector import Explanation, JudgedCurve, unit_norm
from rhd_dask.detect.flags import Boxplots, Ellipsoid, OutlierKind
from rhd_dask.detect.held_out import Statistics
from rhd_dask.detect.locality import HeldOutResidual
from rhd_dask.detect.tails import TailSearch
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.kernels.blocks import Block


class ResidualScales(NamedTuple):
    """What relates the residuals of the sample's FPCA to the tests."""

    spread: float  # the root of the total variance
    spike: float  # turns a norm into a root mean square; 0 where the spike test is not taken

    @classmethod
    def of(cls, basis: Basis, takes_spike_test: bool) -> "ResidualScales":
        used = basis.weights > 0
        width = math.sqrt(np.sum(basis.weights[used] / basis.scales[used] ** 2))
        return cls(math.sqrt(basis.total_variance), width if takes_spike_test else 0.0)


class Measurements(NamedTuple):
    """What the tests may use of a block of curves."""

    block: Block  # the scores
    residual: np.ndarray  # (rows, 2) the norm and the peak of what the sample's FPCA leaves
    held_out: Statistics
    directions: AcceptedDirections
    boxplots: Boxplots
    scales: ResidualScales


class Suspect(NamedTuple):
    """One curve, with the parts of the model that can explain it."""

    curve: JudgedCurve
    basis: Basis
    directions: AcceptedDirections
    boxplots: Boxplots
    ellipsoid: Ellipsoid
    held_out: HeldOutResidual | None = None  # if the rule has held-out models, and the curve values

    def fpca_residual(self) -> np.ndarray:
        """What the sample's FPCA leaves of the curve's values."""
        curve, basis = self.curve, self.basis
        return curve.values - basis.mean - curve.scores @ basis.eigenfunctions


@dataclass(frozen=True)
class OutlierTest:
    """A statistic that is large for one kind of outlier."""

    name: str
    share: float  # of the false flags
    statistic: Callable[[Measurements], np.ndarray]  # (levels, rows) if ``by_level``, else (rows,)
    direction: Callable[[Suspect], np.ndarray]  # the (p,) function on which a curve stands out
    within_components: bool  # if not, its outliers are of the kind "residual", and need values
    where: Callable[[Suspect], np.ndarray | None] | None = None  # (p,) bool: the fault's points
    by_level: bool = False  # whether the statistic depends on the quantile level
    ordinary_share: float = TailSearch.start  # where the search for its tail starts
    has_units: bool = False  # if so, only rounding bounds the scale of its tail from below

    def explain(self, suspect: Suspect) -> Explanation:
        """The explanation of a curve for which this test is decisive."""
        curve, held_out = suspect.curve, suspect.held_out
        if not self.within_components:
            kind = curve.kind or OutlierKind.RESIDUAL
            if curve.values is None:
                return Explanation(None, self.name, kind)
        else:
            kind = curve.kind or suspect.ellipsoid.kind_of(curve.scores)
        if self.where:
            where = self.where(suspect)
        else:
            where = held_out.window if held_out and held_out.is_local else None
        return Explanation(
            unit_norm(self.direction(suspect), suspect.basis), self.name, kind, where
        )


def _leading_axis(suspect: Suspect) -> np.ndarray:
    standardized = suspect.ellipsoid.standardize(suspect.curve.scores[None])[:, 0]
    axis = suspect.ellipsoid.axes[0] * np.copysign(1, standardized[0])
    return axis @ suspect.basis.eigenfunctions


def _fence_distance(found: Measurements) -> np.ndarray:
    beyond = found.block.per_row(found.boxplots.distance(found.block, found.directions), np.nan)
    return (
        beyond + 0.5
    ) * found.held_out.gain - 0.5  # the gain scales the distance from the middle


def _worst_direction(suspect: Suspect) -> np.ndarray:
    curve = suspect.curve
    _, vector = suspect.boxplots.worst_direction(curve.scores, suspect.directions, curve.level)
    return vector @ suspect.basis.eigenfunctions


def _mahalanobis_direction(suspect: Suspect) -> np.ndarray:
    standardized = suspect.ellipsoid.standardize(suspect.curve.scores[None])[:, 0]
    return standardized @ suspect.ellipsoid.axes @ suspect.basis.eigenfunctions


def _residual(suspect: Suspect) -> np.ndarray:
    return suspect.held_out.residual if suspect.held_out else suspect.fpca_residual()


def _peak_over_rms(found: Measurements) -> np.ndarray:
    norm, peak = found.residual.T
    return found.scales.spike * peak / (norm + found.boxplots.resolution)


def _peak_point(suspect: Suspect) -> np.ndarray:
    sizes = np.abs(suspect.fpca_residual()) * suspect.basis.scales
    return np.arange(len(sizes)) == np.nanargmax(sizes)


def _worst_window(suspect: Suspect) -> np.ndarray | None:
    return suspect.held_out.window if suspect.held_out else None


def _residual_in_window(suspect: Suspect) -> np.ndarray:
    return _residual(suspect) * _worst_window(suspect)


_RECORDS = (
    # The distance along the bulk's leading axis. A skewed score has its tail on one side, and
    # would lose it if the search began by setting a fifth of the curves aside.
    OutlierTest(
        "magnitude",
        share=0.1,
        statistic=lambda found: found.held_out.magnitude,
        direction=_leading_axis,
        within_components=True,
        ordinary_share=0.99,
    ),
    # The paper's boxplot distance, on the worst accepted direction.
    OutlierTest(
        "fence",
        share=0.35,
        statistic=_fence_distance,
        direction=_worst_direction,
        within_components=True,
        by_level=True,
    ),
    # Mahalanobis' distance of the scores from the bulk.
    OutlierTest(
        "ellipsoid",
        share=0.2,
        statistic=lambda found: found.held_out.ellipsoid,
        direction=_mahalanobis_direction,
        within_components=True,
    ),
    # The norm of what the components leave out.
    OutlierTest(
        "residual",
        share=0.13,
        statistic=lambda found: found.held_out.residual,
        direction=_residual,
        within_components=False,
        has_units=True,
    ),
    # The residual's worst point, for curves so long that the windows see only coarse points.
    OutlierTest(
        "spike",
        share=0.02,
        statistic=_peak_over_rms,
        direction=Suspect.fpca_residual,
        within_components=False,
        where=_peak_point,
    ),
    # The residual's worst window.
    OutlierTest(
        "local",
        share=0.2,
        statistic=lambda found: found.held_out.local,
        direction=_residual_in_window,
        within_components=False,
        where=_worst_window,
    ),
)

TESTS = {test.name: test for test in _RECORDS}
"""Append only: a result that was sorted by the tests' names is put back in this order."""
