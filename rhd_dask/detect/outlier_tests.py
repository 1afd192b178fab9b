"""The tests of the bulk rule. Each is one record: its statistic, and how it explains a curve.

To add a test, write its two functions and append its record to ``TESTS``. A result stores the
names and the shares of the tests that it was fitted with, and goes on using those.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.detect.detector import Explanation, JudgedCurve, unit_norm
from rhd_dask.detect.flags import Boxplots, Ellipsoid, OutlierKind
from rhd_dask.detect.locality import HeldOutFit, Locator
from rhd_dask.detect.measuring import Statistics
from rhd_dask.detect.tails import TailSearch
from rhd_dask.fpca.basis import Basis

DAMPED = 6
"""The power of a test for one kind of outlier, which counts in the ranking only near its limit."""


class ResidualScales(NamedTuple):
    """What relates the residuals of the sample's FPCA to the tests."""

    spread: float  # the root of the total variance
    spike: float  # turns a norm into a root mean square; 0 where the spike test is not taken
    resolution: float  # lengths below this are rounding

    @classmethod
    def of(cls, basis: Basis, takes_spike_test: bool, resolution: float) -> "ResidualScales":
        used = basis.weights > 0
        width = math.sqrt(np.sum(basis.weights[used] / basis.scales[used] ** 2))
        return cls(math.sqrt(basis.total_variance), width if takes_spike_test else 0.0, resolution)


class Measurements(NamedTuple):
    """What the tests may use of some curves, in one view."""

    held_out: Statistics
    # The rest is of the whole curve, and 0 in the view of one variable.
    residual: np.ndarray  # (rows, 2) the norm and the peak of what the sample's FPCA leaves
    fence: np.ndarray  # IQRs beyond the box, on the worst direction; 0 where the test is not taken
    scales: ResidualScales
    length: np.ndarray  # how unusual the recorded length is; 0 without ``align``
    group_distance: np.ndarray  # from the curve's group; 0 without ``by``
    group_texture: np.ndarray  # the same, of its texture


class Suspect(NamedTuple):
    """One curve, with the parts of the model that can explain it."""

    curve: JudgedCurve
    basis: Basis
    directions: AcceptedDirections
    boxplots: Boxplots
    ellipsoid: Ellipsoid
    held_out: HeldOutFit | None = None  # if the rule has held-out models, and the curve values

    def fpca_residual(self) -> np.ndarray:
        """What the sample's FPCA leaves of the curve's values."""
        curve, basis = self.curve, self.basis
        return curve.values - basis.mean - curve.scores @ basis.eigenfunctions


@dataclass(frozen=True)
class OutlierTest:
    """A statistic that is large for one kind of outlier. It is 0 where the test is not taken."""

    name: str
    statistic: Callable[[Measurements], np.ndarray]
    direction: Callable[[Suspect], np.ndarray]  # the (p,) function on which a curve stands out
    within_components: bool  # if not, its outliers are of the kind "residual", and need values
    fault: Callable[[Suspect], HeldOutFit] | None = None  # if it sees what the models do not
    trait: str | None = None  # the field of ``Traits`` without which a model lacks the test
    is_cause: bool = False  # if so it is the reason wherever it flags: the rest follows from it
    n_shares: int = 1  # of the false flags
    ordinary_share: float = TailSearch.start  # where the search for its tail starts
    has_units: bool = False  # if so, only rounding bounds the scale of its tail from below
    power: float = DAMPED  # of its sizes under 1: the lower, the more say it has in the ranking

    def explain(self, suspect: Suspect) -> Explanation:
        """The explanation of a curve for which this test is decisive."""
        curve = suspect.curve
        if self.within_components:
            kind = curve.kind or suspect.ellipsoid.kind_of(curve.scores)
        else:
            kind = curve.kind or OutlierKind.RESIDUAL
            if curve.values is None:
                return Explanation(None, self.name, kind)
        if self.fault:
            suspect = suspect._replace(held_out=self.fault(suspect))
        fit = suspect.held_out
        if fit is None:
            return Explanation(unit_norm(self.direction(suspect), suspect.basis), self.name, kind)
        is_against_fit = fit.fault is not None or not self.within_components
        return Explanation(
            unit_norm(self.direction(suspect) * fit.points, suspect.basis),
            self.name,
            kind,
            where=fit.fault,
            expected=fit.expected if is_against_fit else None,
            points=fit.points,
            texture=fit.texture,
        )


def _leading_axis(suspect: Suspect) -> np.ndarray:
    standardized = suspect.ellipsoid.standardize(suspect.curve.scores[None])[:, 0]
    axis = suspect.ellipsoid.axes[0] * np.copysign(1, standardized[0])
    return axis @ suspect.basis.eigenfunctions


def _worst_direction(suspect: Suspect) -> np.ndarray:
    curve = suspect.curve
    _, vector = suspect.boxplots.worst_direction(curve.scores, suspect.directions, curve.level)
    return vector @ suspect.basis.eigenfunctions


def _mahalanobis_direction(suspect: Suspect) -> np.ndarray:
    standardized = suspect.ellipsoid.standardize(suspect.curve.scores[None])[:, 0]
    return standardized @ suspect.ellipsoid.axes @ suspect.basis.eigenfunctions


def _damped_direction(suspect: Suspect) -> np.ndarray:
    scores, basis = suspect.curve.scores - suspect.ellipsoid.centre, suspect.basis
    return scores / np.sqrt(basis.eigenvalues) @ basis.eigenfunctions


def _residual(suspect: Suspect) -> np.ndarray:
    return suspect.held_out.residual if suspect.held_out else suspect.fpca_residual()


def _residual_in_fault(suspect: Suspect) -> np.ndarray:
    fault = suspect.held_out and suspect.held_out.fault
    return _residual(suspect) * (1 if fault is None else fault)


def _peak_over_rms(found: Measurements) -> np.ndarray:
    norm, peak = found.residual.T
    return found.scales.spike * peak / (norm + found.scales.resolution)


def _peak_point(suspect: Suspect) -> HeldOutFit:
    residual = suspect.fpca_residual()
    peak = np.arange(len(residual)) == np.nanargmax(np.abs(residual) * suspect.basis.scales)
    return HeldOutFit(
        residual, suspect.curve.values - residual, suspect.basis.weights > 0, peak, ""
    )


_RECORDS = (
    # The distance along the bulk's leading axis. A skewed score has its tail on one side, and
    # would lose it if the search began by setting a fifth of the curves aside.
    OutlierTest(
        "magnitude",
        statistic=lambda found: found.held_out.magnitude,
        direction=_leading_axis,
        within_components=True,
        ordinary_share=0.99,
    ),
    # The paper's boxplot distance, on the worst accepted direction. Small samples take it, as
    # quartiles need few curves. It also explains the curves that no test finds far out.
    OutlierTest(
        "fence",
        statistic=lambda found: found.fence,
        direction=_worst_direction,
        within_components=True,
        n_shares=2,
    ),
    # Mahalanobis' distance of the scores from the bulk.
    OutlierTest(
        "ellipsoid",
        statistic=lambda found: found.held_out.ellipsoid,
        direction=_mahalanobis_direction,
        within_components=True,
    ),
    # The norm of what the components leave out.
    OutlierTest(
        "residual",
        statistic=lambda found: found.held_out.residual,
        direction=_residual,
        within_components=False,
        has_units=True,
    ),
    # The residual's worst point, for curves so long that the windows see only coarse points.
    OutlierTest(
        "spike",
        statistic=_peak_over_rms,
        direction=_residual,
        within_components=False,
        fault=_peak_point,
    ),
    # The residual's worst window.
    OutlierTest(
        "local",
        statistic=lambda found: found.held_out.local,
        direction=_residual_in_fault,
        within_components=False,
    ),
    # The distance of the texture from that of the nearest curves.
    OutlierTest(
        "texture",
        statistic=lambda found: found.held_out.texture,
        direction=_mahalanobis_direction,
        within_components=True,
        power=1,
    ),
    # The distance from the mean, in which the leading components count the most.
    OutlierTest(
        "distance",
        statistic=lambda found: found.held_out.distance,
        direction=_damped_direction,
        within_components=True,
        power=1.25,
    ),
    # The length that the curve had before it was aligned.
    OutlierTest(
        "length",
        statistic=lambda found: found.length,
        direction=_damped_direction,
        within_components=True,
        trait="length",
        is_cause=True,
        power=1,
    ),
    # The distance from the curve's group, in that group's own deviations at each point. Real
    # groups differ in their tails, and the logarithm brings their mixture nearer an exponential.
    OutlierTest(
        "group",
        statistic=lambda found: np.log1p(found.group_distance),
        direction=_damped_direction,
        within_components=True,
        trait="distance",
        power=1,
    ),
    # The same of its texture. It finds what is too calm for its group, as a dead meter is.
    OutlierTest(
        "group_texture",
        statistic=lambda found: np.log1p(found.group_texture),
        direction=_damped_direction,
        within_components=True,
        trait="texture",
        power=1,
    ),
)

TESTS = {test.name: test for test in _RECORDS}
"""Append only: a result that was sorted by the tests' names is put back in this order."""


def explain_curves(
    curves: Sequence[JudgedCurve],
    locator: Locator,
    directions: AcceptedDirections,
    boxplots: Boxplots,
    ellipsoid: Ellipsoid,
    local_limits: np.ndarray,
) -> list[Explanation]:
    """Explain curves by their decisive tests. ``local_limits`` has one for each view."""
    explanations = []
    for curve in curves:
        fit, view = None, curve.variable + 1
        if curve.values is not None:
            limit = 0 if curve.test == "local" else local_limits[view]
            fit = locator.fit(curve.values, curve.row, curve.scores[0], view, limit)
        suspect = Suspect(curve, locator.basis, directions, boxplots, ellipsoid, fit)
        explanations.append(TESTS[curve.test or "fence"].explain(suspect))
    return explanations
