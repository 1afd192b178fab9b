"""The bulk rule: several tests, one p-value. It is this project's own, not the paper's.

``held_out.py`` measures each curve under a model that has not seen it, ``outlier_tests.py`` lists
the tests, ``calibration.py`` fits their tails, and ``p_values.py`` joins them.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections, Directions
from rhd_dask.detect.calibration import calibrate, discovery_limit
from rhd_dask.detect.detector import Evidence, Explanation, JudgedCurve
from rhd_dask.detect.flags import DETAILS, SUBSAMPLE_SIZE, Boxplots, Ellipsoid, Flags
from rhd_dask.detect.folds import Timeline
from rhd_dask.detect.geometry import distinct_curves, fit_geometry
from rhd_dask.detect.held_out import HeldOut, fit_held_out, measure_curves
from rhd_dask.detect.locality import Locator
from rhd_dask.detect.outlier_tests import TESTS, ResidualScales, Suspect
from rhd_dask.detect.p_values import OUTER, Battery, Calibration
from rhd_dask.detect.tails import EmpiricalSurvival
from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.engine.tasks import Lazy
from rhd_dask.errors import InputError
from rhd_dask.fpca.basis import Basis
from rhd_dask.options import MethodOptions

_FEWEST_PER_COMPONENT = 3  # with fewer curves, a sample's own residuals say too little of spikes


@dataclass(frozen=True, eq=False)
class BulkRule:
    """The calibrated tests, with the models that give their statistics."""

    calibration: Calibration
    held_out: HeldOut
    ellipsoid: Ellipsoid  # in the sample's scores; it gives ``explain`` its directions

    per_curve = ("p_value", "decisive_test")

    @staticmethod
    def unused_options(options: MethodOptions) -> dict[str, str]:
        return {"factor_criterion": "under the bulk rule. Pass rule paper"}

    @staticmethod
    def uses_seed(options: MethodOptions) -> bool:
        return False

    @classmethod
    def fit(cls, sample: Evidence, options: MethodOptions) -> tuple[Self, list[Lazy[Flags]]]:
        """The models and the limits come from the curves ``at_random``, if there are such."""
        basis, scored, structure = sample.basis, sample.scored, sample.structure
        distinct, common = distinct_curves(scored.subsample(SUBSAMPLE_SIZE), scored.n_used)
        boxplots, ellipsoid = fit_geometry(
            distinct.scores, basis, sample.directions, sample.matrix.plan
        )
        training = sample.at_random or sample.matrix
        held_out, statistics = fit_held_out(training, basis, scored, distinct, structure)
        has_enough = basis.n_used >= _FEWEST_PER_COMPONENT * len(basis.eigenvalues)
        scales = ResidualScales.of(basis, takes_spike_test=held_out.step > 1 and has_enough)
        shares = {name: test.share for name, test in TESTS.items()}
        calibration = calibrate(
            Battery(shares, OUTER, boxplots, scales),
            sample,
            distinct,
            statistics,
            common=common,
            rounding=held_out.models.resolution / scales.spread,
            false_flag_rate=options.false_flag_rate,
        )
        if sample.at_random:
            statistics = measure_curves(held_out, sample.matrix, basis, scored, structure.timeline)
        if (rate := options.false_discovery_rate) is not None:
            flags = sample.flags_by(calibration.flag, statistics)
            calibration = replace(calibration, p_limit=discovery_limit(flags, scored.n_used, rate))
        if options.factor != "auto":
            calibration = replace(calibration, given_factor=float(options.factor))
        return cls(calibration, held_out, ellipsoid), sample.flags_by(calibration.flag, statistics)

    def apply(self, curves: Evidence) -> list[Lazy[Flags]]:
        statistics = measure_curves(
            self.held_out, curves.matrix, curves.basis, curves.scored, curves.structure.timeline
        )
        return curves.flags_by(self.calibration.flag, statistics)

    def explain(
        self,
        curves: Sequence[JudgedCurve],
        basis: Basis,
        directions: AcceptedDirections,
        timeline: Timeline | None,
    ) -> list[Explanation]:
        battery, locator = self.calibration.battery, Locator(self.held_out, basis, timeline)
        local_limits = self.calibration.limits[:, battery.place("local")]
        explanations = []
        for curve in curves:
            left = None
            if curve.values is not None:
                limit = local_limits[curve.level]
                left = locator.residual(curve.values, curve.row, curve.scores[0], limit)
            suspect = Suspect(curve, basis, directions, battery.boxplots, self.ellipsoid, left)
            explanations.append(TESTS[curve.test or "fence"].explain(suspect))
        return explanations

    def save(self, directions: Directions, basis: Basis) -> Saved:
        fitted, battery = self.calibration, self.calibration.battery
        as_given, held_out = directions.accepted.level_rank, self.held_out.save()
        variables = {
            **battery.boxplots.save(directions),
            **self.ellipsoid.save(),
            **held_out.variables,
            "outlier_test": np.array([*battery.shares], object),
            "factor": fitted.limits[as_given, battery.place("fence")],
            "test_median": fitted.medians[as_given],
            "test_limit": fitted.limits[as_given],
            "test_tail": fitted.tails[as_given],
            "common_scores": fitted.common,
            "p_value_knots": np.array([fitted.isolations.knots] * len(as_given)),
            "p_value_limit": fitted.p_limit[as_given],
        }
        details = {
            **held_out.attrs,
            "shares": battery.shares,
            "outer": battery.outer,
            "takes_spike_test": bool(battery.scales.spike),
            "ranked": fitted.isolations.size,
            "isolation_weights": fitted.isolation_weights.tolist(),
        }
        return Saved(variables, {"rule": "bulk", DETAILS: json.dumps(details)})

    @classmethod
    def load(cls, stored: Stored, directions: Directions, basis: Basis) -> Self:
        rising, details = directions.accepted.level_order, json.loads(stored.attrs[DETAILS])
        if unknown := details["shares"].keys() - TESTS.keys():
            raise InputError(
                f"The result uses the outlier test {min(unknown)!r}, which this rhd-dask lacks. "
                "Upgrade rhd-dask."
            )
        scales, factor = (
            ResidualScales.of(basis, details["takes_spike_test"]),
            stored.attrs["factor"],
        )
        calibration = Calibration(
            Battery(details["shares"], details["outer"], Boxplots.load(stored, directions), scales),
            medians=stored.read("test_median")[rising],
            tails=stored.read("test_tail")[rising],
            isolation_weights=np.array(details["isolation_weights"]),
            isolations=EmpiricalSurvival(stored.read("p_value_knots")[0], details["ranked"]),
            common=stored.read("common_scores"),
            p_limit=stored.read("p_value_limit")[rising],
            given_factor=None if factor == "auto" else float(factor),
        )
        return cls(calibration, HeldOut.load(Stored(stored.read, details)), Ellipsoid.load(stored))
