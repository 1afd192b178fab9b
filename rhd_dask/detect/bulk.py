"""The bulk rule: several tests, one p-value. It is this project's own, not the paper's.

``training.py`` fits models that have not seen a curve, ``measuring.py`` applies them,
``outlier_tests.py`` lists the tests, ``calibration.py`` fits their tails, and ``p_values.py`` joins
them.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections, Directions
from rhd_dask.detect.calibration import calibrate, discovery_limit
from rhd_dask.detect.detector import Evidence, Explanation, JudgedCurve
from rhd_dask.detect.flags import DETAILS, Boxplots, Ellipsoid, Flags
from rhd_dask.detect.folds import Timeline
from rhd_dask.detect.geometry import distinct_curves, fit_geometry
from rhd_dask.detect.held_out import HeldOut, Structure
from rhd_dask.detect.locality import Locator
from rhd_dask.detect.outlier_tests import TESTS, ResidualScales, explain_curves
from rhd_dask.detect.p_values import Battery, Calibration, Sizes, SizeSurvival
from rhd_dask.detect.tails import EmpiricalSurvival, Tail
from rhd_dask.detect.training import HeadStart, Pilot, train
from rhd_dask.detect.traits import UsualLength
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.plan import SUBSAMPLE_SIZE
from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.engine.tasks import Lazy
from rhd_dask.errors import InputError
from rhd_dask.fpca.basis import Basis
from rhd_dask.options import MethodOptions

_FEWEST_PER_COMPONENT = 3  # with fewer curves, a sample's own residuals say too little of spikes
_FENCE_UP_TO = 200  # distinct curves


@dataclass(frozen=True, eq=False)
class BulkRule:
    """The calibrated tests, with the models that give their statistics."""

    calibration: Calibration
    held_out: HeldOut
    ellipsoid: Ellipsoid  # in the sample's scores; it gives ``explain`` its directions

    @property
    def per_curve(self) -> tuple[str, ...]:
        names = "p_value", "decisive_test"
        return (*names, "decisive_variable") if self.held_out.variables else names

    @staticmethod
    def unused_options(options: MethodOptions) -> dict[str, str]:
        return {"factor_criterion": "under the bulk rule. Pass rule paper"}

    @staticmethod
    def uses_seed(options: MethodOptions) -> bool:
        return False

    @staticmethod
    def pilot(matrix: Matrix, structure: Structure, options: MethodOptions) -> Pilot:
        return Pilot.of(matrix, structure, options.clean)

    @classmethod
    def fit(cls, sample: Evidence, options: MethodOptions) -> tuple[Self, list[Lazy[Flags]]]:
        """The models and the limits come from the curves ``at_random``, if there are such.

        Those get no model of texture: an estimate is smoother than the values that it stands for.
        """
        basis, scored, structure = sample.basis, sample.scored, sample.structure
        distinct, common, _ = found = distinct_curves(scored.subsample(SUBSAMPLE_SIZE), basis)
        found.warn()
        boxplots, ellipsoid = fit_geometry(
            distinct.scores, basis, sample.directions, sample.matrix.plan
        )
        if sample.at_random:
            structure = structure._replace(is_ordered=False)
        matrix, traits = sample.at_random or sample.matrix, structure.traits
        coarsening, trained = sample.head_start or HeadStart.of(matrix, basis, structure.layout)
        trained = trained or train(coarsening, basis, distinct, structure, options.clean)
        held_out, statistics = trained.held_out, trained.statistics(scored)
        has_enough = basis.n_used >= _FEWEST_PER_COMPONENT * len(basis.eigenvalues)
        scales = ResidualScales.of(basis, held_out.step > 1 and has_enough, boxplots.resolution)
        views = [held_out.models, *held_out.variables]
        # Quartiles of the sample's own scores cannot allow for means that have seen it.
        is_centred = structure.climatology.n_years or traits.group is not None
        is_small = len(distinct.rows) <= _FENCE_UP_TO and not is_centred
        takes_fence = is_small and options.factor == "auto" and not options.clean
        left_out = {"fence": not takes_fence, "spike": not scales.spike}
        counts = {
            name: 0 if left_out.get(name) else test.n_shares
            for name, test in TESTS.items()
            if test.trait is None or traits.has(test.trait)
        }
        length = None if traits.length is None else UsualLength.of(traits.length[distinct.rows])
        shares = {name: n / sum(counts.values()) / len(views) for name, n in counts.items()}
        fence = None
        if takes_fence:
            fence = boxplots.of_scores(distinct.scores, sample.directions)[-1]
        sizes, survival = calibrate(
            Battery(shares, len(views), scales, length),
            sample,
            distinct,
            statistics,
            fence,
            rounding=[models.resolution / scales.spread for models in views],
            clean=options.clean,
        )
        calibration = Calibration(sizes, survival, boxplots, common, options.false_flag_rate)
        if sample.at_random:
            statistics = held_out.measure(sample.matrix, basis, scored, structure.timeline)
        if (rate := options.false_discovery_rate) is not None:
            flags = sample.flags_by(calibration.flag, statistics, sample.traits)
            calibration = replace(calibration, p_limit=discovery_limit(flags, scored.n_used, rate))
        if options.factor != "auto":
            calibration = replace(calibration, factor=float(options.factor))
        rule = cls(calibration, held_out, ellipsoid)
        return rule, sample.flags_by(calibration.flag, statistics, sample.traits)

    def apply(self, curves: Evidence) -> list[Lazy[Flags]]:
        statistics = self.held_out.measure(
            curves.matrix, curves.basis, curves.scored, curves.structure.timeline
        )
        return curves.flags_by(self.calibration.flag, statistics, curves.traits)

    def explain(
        self,
        curves: Sequence[JudgedCurve],
        basis: Basis,
        directions: AcceptedDirections,
        timeline: Timeline | None,
    ) -> list[Explanation]:
        fitted, locator = self.calibration, Locator(self.held_out, basis, timeline)
        limits = fitted.sizes.limits(fitted.size_limit)[:, fitted.sizes.battery.place("local")]
        return explain_curves(curves, locator, directions, fitted.boxplots, self.ellipsoid, limits)

    def save(self, directions: Directions, basis: Basis) -> Saved:
        fitted, sizes, held_out = self.calibration, self.calibration.sizes, self.held_out.save()
        limits = sizes.limits(fitted.size_limit)[0]
        fence = sizes.battery.place("fence")
        limits[fence] = fitted.factor or limits[fence]
        at_every_level = {
            "factor": limits[fence],
            "test_median": sizes.medians[0],
            "test_limit": limits,
            "test_tail": sizes.tails[0],
            "p_value_knots": fitted.survival.ranks.knots,
            "p_value_limit": fitted.p_limit,
        }
        n_levels = directions.accepted.n_levels
        variables = {
            **fitted.boxplots.save(directions),
            **self.ellipsoid.save(),
            **held_out.variables,
            **{name: np.array([values] * n_levels) for name, values in at_every_level.items()},
            "outlier_test": np.array([*sizes.battery.shares], object),
            "common_scores": fitted.common,
        }
        if self.held_out.variables:
            variables["variable_test_median"] = sizes.medians[1:]
            variables["variable_test_tail"] = sizes.tails[1:]
        if sizes.battery.habits is not None:
            variables["peer_habit"] = sizes.battery.habits
        details = {
            **held_out.attrs,
            "shares": sizes.battery.shares,
            "outer": sizes.outer,
            "powers": sizes.powers,
            "takes_spike_test": bool(sizes.battery.scales.spike),
            "ranked": fitted.survival.ranks.size,
            "size_tail": [*map(float, fitted.survival.tail)],
        }
        if sizes.battery.usual_length:
            details["usual_length"] = [*sizes.battery.usual_length]
        return Saved(variables, {"rule": "bulk", DETAILS: json.dumps(details)})

    @classmethod
    def load(cls, stored: Stored, directions: Directions, basis: Basis) -> Self:
        details, factor = json.loads(stored.attrs[DETAILS]), stored.attrs["factor"]
        if unknown := details["shares"].keys() - TESTS.keys():
            raise InputError(
                f"The result uses the outlier test {min(unknown)!r}, which this rhd-dask lacks. "
                "Upgrade rhd-dask."
            )
        held_out = HeldOut.load(Stored(stored.read, details))
        boxplots = Boxplots.load(stored, directions)
        medians, tails = stored.read("test_median")[:1], stored.read("test_tail")[:1]
        if held_out.variables:
            medians = np.concatenate([medians, stored.read("variable_test_median")])
            tails = np.concatenate([tails, stored.read("variable_test_tail")])
        scales = ResidualScales.of(basis, details["takes_spike_test"], boxplots.resolution)
        length = UsualLength(*details["usual_length"]) if "usual_length" in details else None
        habits = stored.read("peer_habit") if "group" in details["shares"] else None
        battery = Battery(details["shares"], len(medians), scales, length, habits)
        ranks = EmpiricalSurvival(stored.read("p_value_knots")[0], details["ranked"])
        calibration = Calibration(
            Sizes(battery, medians, tails, details["outer"], details["powers"]),
            SizeSurvival(Tail(*details["size_tail"]), ranks),
            boxplots,
            common=stored.read("common_scores"),
            p_limit=float(stored.read("p_value_limit")[0]),
            factor=None if factor == "auto" else float(factor),
        )
        return cls(calibration, held_out, Ellipsoid.load(stored))
