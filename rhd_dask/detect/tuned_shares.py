"""The bulk rule of versions 0.2 and 0.3, which their results still score new curves by.

Six tests with tuned shares, the fence among them, are joined by Bonferroni's bound. Curves that the
bound does not put in the outer hundredth are ranked by their isolation.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections, Directions
from rhd_dask.detect.detector import Evidence, Explanation, JudgedCurve
from rhd_dask.detect.flags import (
    DETAILS,
    Boxplots,
    Ellipsoid,
    Flags,
    OutlierKind,
    among_common,
    magnitude_or_shape,
)
from rhd_dask.detect.folds import Timeline
from rhd_dask.detect.held_out import HeldOut
from rhd_dask.detect.locality import Locator
from rhd_dask.detect.measuring import Isolation, Statistics
from rhd_dask.detect.outlier_tests import ResidualScales, explain_curves
from rhd_dask.detect.p_values import Battery, Observed
from rhd_dask.detect.tails import EmpiricalSurvival, Tail
from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.engine.tasks import Lazy
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import BlockResiduals

_BY_LEVEL = "factor", "test_median", "test_limit", "test_tail", "p_value_knots", "p_value_limit"


@dataclass(frozen=True, eq=False)
class _Calibration:
    """What turns the statistics of curves into flags."""

    battery: Battery
    boxplots: Boxplots
    by_level: dict[str, np.ndarray]  # the result's variables, with the levels rising
    outer: float  # p-values up to this come from the tests
    isolation_weights: np.ndarray  # (3,)
    isolations: EmpiricalSurvival  # of the curves that are not in the outer hundredth
    common: np.ndarray  # (k, J) scores that so many curves share that they are no outliers
    has_given_factor: bool  # it replaces the fence test's own limit

    def flag(
        self,
        block: Block,
        residuals: BlockResiduals,
        array: np.ndarray,
        directions: AcceptedDirections,
    ) -> Flags:
        """Flag a block's curves. The outlyingness is 0 at a p-value of 1/2, and 1 at the limit."""
        battery, fence = self.battery, self.battery.place("fence")
        held_out, isolation = Statistics.of(array), Isolation(*array[-4:].astype(float))
        beyond = block.per_row(self.boxplots.distance(block, directions), np.nan)
        distance = (beyond + 0.5) * isolation.gain - 0.5  # the gain scales it from the middle
        observed = Observed(array, residuals.residual, distance[-1])
        statistics = {k: own[None] for (_, k), own in battery.statistics(observed)}
        statistics[fence], tails = distance, self.by_level["test_tail"]
        of_tests = [
            np.array([Tail(*tails[level, k]).logsf(row) for level, row in enumerate(statistics[k])])
            - math.log(share)
            for k, share in enumerate(battery.shares.values())
        ]
        log_limit = np.log(2 * self.by_level["p_value_limit"])[:, None]
        if self.has_given_factor:
            factor = self.by_level["factor"][:, None]
            median = np.minimum(self.by_level["test_median"][:, fence, None], factor / 2)
            scaled = (distance - median) / (factor - median)
            of_tests[fence] = np.where(distance > factor, scaled * log_limit - math.log(2), 0)
        is_within = np.array([test.within_components for test in battery.tests])
        inside, inside_test = _least(of_tests, np.flatnonzero(is_within))
        outside, outside_test = _least(of_tests, np.flatnonzero(~is_within))

        tested = np.minimum(inside, outside)
        is_outer = tested <= math.log(self.outer)
        rank = self.isolations.sf((np.log(isolation[:3]) * self.isolation_weights[:, None]).sum(0))
        log_p = np.where(is_outer, tested, np.log(self.outer + (1 - self.outer) * rank))
        if self.has_given_factor:
            np.minimum(log_p, of_tests[fence], out=log_p)
        log_p[:, among_common(block, self.common)] = 0
        outlyingness = (log_p + math.log(2)) / log_limit

        half = math.sqrt(0.5) * battery.scales.spread * held_out.residual
        absorbed = residuals.residual[:, 0] < half  # by the sample's own components
        within = (inside <= outside) | (absorbed & (inside + math.log(2) < log_limit))
        test = np.where(within, inside_test, outside_test)
        level, row = np.nonzero(outlyingness > 1)
        kind = np.zeros(log_p.shape, np.int8)
        of_scores = magnitude_or_shape(held_out.magnitude[row], held_out.ellipsoid[row])
        kind[level, row] = np.where(within[level, row], of_scores, OutlierKind.RESIDUAL)
        test[~is_outer & (kind == 0)] = -1
        return Flags(outlyingness, kind, np.exp(log_p), test)


def _least(log_p: list[np.ndarray], tests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least p-value of some tests, and the test that gives it."""
    least, which = log_p[tests[0]], np.full((1, 1), tests[0], np.int8)
    for test in tests[1:]:
        which = np.where(log_p[test] < least, np.int8(test), which)
        least = np.minimum(log_p[test], least)
    return least, which


@dataclass(frozen=True, eq=False)
class TunedSharesRule:
    """The calibrated tests and their models, as read from a result."""

    calibration: _Calibration
    held_out: HeldOut
    ellipsoid: Ellipsoid

    per_curve = ("p_value", "decisive_test")

    def apply(self, curves: Evidence) -> list[Lazy[Flags]]:
        statistics = self.held_out.measure(
            curves.matrix, curves.basis, curves.scored, curves.structure.timeline
        )
        return curves.flags_by(self.calibration.flag, statistics)

    def explain(
        self,
        curves: Sequence[JudgedCurve],
        basis: Basis,
        directions: AcceptedDirections,
        timeline: Timeline | None,
    ) -> list[Explanation]:
        fitted, locator = self.calibration, Locator(self.held_out, basis, timeline)
        limits = fitted.by_level["test_limit"][:1, fitted.battery.place("local")]
        return explain_curves(curves, locator, directions, fitted.boxplots, self.ellipsoid, limits)

    def save(self, directions: Directions, basis: Basis) -> Saved:
        fitted, as_given = self.calibration, directions.accepted.level_rank
        variables = {
            **fitted.boxplots.save(directions),
            **self.ellipsoid.save(),
            **self.held_out.save().variables,
            **{name: values[as_given] for name, values in fitted.by_level.items()},
            "outlier_test": np.array([*fitted.battery.shares], object),
            "common_scores": fitted.common,
        }
        return Saved(variables)

    @classmethod
    def load(cls, stored: Stored, directions: Directions, basis: Basis) -> Self:
        details, boxplots = json.loads(stored.attrs[DETAILS]), Boxplots.load(stored, directions)
        by_level = {name: stored.read(name)[directions.accepted.level_order] for name in _BY_LEVEL}
        scales = ResidualScales.of(basis, details["takes_spike_test"], boxplots.resolution)
        calibration = _Calibration(
            Battery(details["shares"], 1, scales),
            boxplots,
            by_level,
            details["outer"],
            isolation_weights=np.array(details["isolation_weights"]),
            isolations=EmpiricalSurvival(by_level["p_value_knots"][0], details["ranked"]),
            common=stored.read("common_scores"),
            has_given_factor=stored.attrs["factor"] != "auto",
        )
        return cls(calibration, HeldOut.load(Stored(stored.read, details)), Ellipsoid.load(stored))
