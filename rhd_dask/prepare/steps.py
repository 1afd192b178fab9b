"""The preparation: which steps the options call for, in their fixed order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import xarray as xr

from rhd_dask.curves.curves import Curves, Workload
from rhd_dask.errors import InputError
from rhd_dask.options import PreparationOptions
from rhd_dask.prepare.anomalies import Anomalies, BaseBeyondRange, Detrend
from rhd_dask.prepare.arranging import Arrange, RestoreOrder
from rhd_dask.prepare.common_points import CommonPoints
from rhd_dask.prepare.differences.step import Subtract
from rhd_dask.prepare.estimating import EstimateGaps
from rhd_dask.prepare.monthly import MonthlyMeans
from rhd_dask.prepare.new_maps import FillMaps
from rhd_dask.prepare.peers.step import CompareWithPeers
from rhd_dask.prepare.periods import PERIOD_DAYS, CutIntoPeriods
from rhd_dask.prepare.region import REGIONS, Box, RegionalMean
from rhd_dask.prepare.selecting import DropConstant, FillValues, TimeRange
from rhd_dask.prepare.step import Step, apply_steps
from rhd_dask.prepare.transforms import Derivative, Log, Standardize, TransformUnits
from rhd_dask.prepare.whole_series import GatherSeries, Interpolate
from rhd_dask.results.accessors import along_dims, preparation_of

_OWN_TO_NEW_DATA = {"time_range", "fill_values"}


@dataclass(frozen=True, eq=False)
class Preparation:
    """The fitted steps of a model."""

    options: PreparationOptions
    listed: Sequence[Step]  # fitted, or else to be loaded from ``result``
    along: tuple[str, ...] = ()  # of new curves; none for time alone, which may have any name
    result: xr.Dataset | None = None

    @classmethod
    def load(cls, result: xr.Dataset, given: PreparationOptions) -> "Preparation":
        """The steps of a result in the current format, for new data with the ``given`` options."""
        options, along = options_for_new_data(given, result), along_dims(result)
        omits_gaps = "gaps" in given.model_fields_set and given.gaps == "omit"
        unfitted = shaping_steps(options) + gap_steps(options, Workload.of(result), omits_gaps)
        if result.attrs["runs_along_time"] and not options.fold and len(along) == 1:
            along = ()
        return cls(options, unfitted, along, result)

    @cached_property
    def steps(self) -> Sequence[Step]:
        """Loaded on first use: a summary applies none, and the gap loadings can be large."""
        if self.result is None:
            return self.listed
        return [step.load(self.result) for step in self.listed]

    @property
    def score_fills_maps(self) -> bool:
        """Whether ``score`` fills the gaps of new maps, as a monitor does."""
        if self.result is None or not self.result.attrs["score_fills_maps"]:
            return False
        return any(isinstance(s, FillMaps) and s.fills and s.is_of_maps for s in self.steps)

    def apply(self, opened: Curves, *, seeks_map_gaps: bool) -> Curves:
        """New curves on the sample's grid. Seeking the gaps of maps costs a pass over them."""
        steps = [s for s in self.steps if seeks_map_gaps or not isinstance(s, FillMaps)]
        return apply_steps(steps, replace(opened, along=self.along))

    def with_maps_filled(self, prepared: Curves) -> Curves:
        """Apply the step that ``apply`` left out. Where it fills gaps, it is the last one."""
        return apply_steps([step for step in self.steps if isinstance(step, FillMaps)], prepared)


def shaping_steps(options: PreparationOptions) -> list[Step]:
    """The steps from an opened input to curves that may still have gaps."""
    steps: list[Step] = []
    is_recorded = bool(options.align or options.resample)
    if options.box or options.region:  # first, so that the rest of each map is never read
        steps.append(Box(options.box or REGIONS[str(options.region)]))
    if options.fill_values:
        steps.append(FillValues(options.fill_values))
    if options.time_range or options.regional_mean or options.gaps == "estimate":
        is_needed = bool(options.time_range or options.regional_mean)
        steps.append(TimeRange(options.time_range, is_needed, is_recorded))
    steps.append(Subtract(tuple(steps)))
    if options.time_range and options.base_period:
        steps.insert(0, BaseBeyondRange(options.time_range, options.base_period, _to_base(options)))
    if options.regional_mean:
        steps.append(RegionalMean())
    if is_recorded:
        steps.append(CommonPoints(options.align, options.resample, options.gaps == "estimate"))

    # Anomalies and trends are those of the logarithms, and so are the estimates in gaps.
    first_log: list[Step] = [Log(0)] if _begins_with_log(options) else []
    along_time: list[Step] = [MonthlyMeans()] if options.monthly else []
    if not _adjusts_after_gaps(options) and (adjustments := _adjustments(options)):
        along_time, first_log = [*along_time, *first_log, *adjustments], []
    # Means and differences would hide an undeclared fill value. A regional mean has sought them.
    seeks_fill_values = bool(along_time) and not options.regional_mean
    longest_gap = options.max_gap if options.gaps == "interpolate" else 0
    if options.fold:
        along_time.append(CutIntoPeriods(options.fold, options.first_month, longest_gap))
    elif options.gaps == "interpolate":
        along_time.append(Interpolate(longest_gap))
    if along_time:
        period_days = PERIOD_DAYS[options.fold] if options.fold else None
        steps += [GatherSeries(seeks_fill_values, period_days), *along_time]

    steps.append(Arrange(keeps_unadjusted=options.drop_constant))
    if options.drop_constant:
        steps.append(DropConstant())
    return steps + first_log + ([] if options.gaps == "estimate" else _transforms(options))


def _to_base(options: PreparationOptions) -> tuple[Step, ...]:
    """The steps up to the anomalies, for the base period. Its gaps are left as they are."""
    changes = {"time_range": options.base_period, "base_period": None, "gaps": "omit"}
    steps = shaping_steps(options.model_copy(update=changes))
    last = next(k for k, step in enumerate(steps) if isinstance(step, Anomalies))
    return (*steps[:last], Anomalies(options.base_period, options.climatology_window))


def gap_steps(
    options: PreparationOptions, workload: Workload, omits_gaps: bool = False
) -> list[Step]:
    """The steps that follow those: filling gaps, and what must come after that."""
    fills_maps = options.gaps not in ("fail", "estimate") and not omits_gaps
    peers: list[Step] = [CompareWithPeers(tuple(options.by), workload)] if options.by else []
    if options.gaps != "estimate":  # maps are filled by the components, which see departures
        return [*peers, FillMaps(fills_maps)]
    steps = [FillMaps(fills_maps), EstimateGaps(workload)]
    if _adjusts_after_gaps(options) and (adjustments := _adjustments(options)):
        steps += [GatherSeries(seeks_fill_values=True), *adjustments, RestoreOrder()]
    return steps + _transforms(options) + peers


def _begins_with_log(options: PreparationOptions) -> bool:
    return bool(options.transform and options.transform[0] == "log")


def _transforms(options: PreparationOptions) -> list[Step]:
    """The transforms that come last: all but a logarithm at their head."""
    if not options.transform:
        return []
    steps = [
        {"log": Log(place), "standardize": Standardize(), "derivative": Derivative()}[name]
        for place, name in enumerate(options.transform)
    ]
    return [*(steps[1:] if _begins_with_log(options) else steps), TransformUnits(options.transform)]


def _adjusts_after_gaps(options: PreparationOptions) -> bool:
    """Missing values bias a climatology and a trend, so gaps are estimated first.

    With ``fold``, anomalies and trends come first: they need whole series, and it cuts those up.
    """
    return options.gaps == "estimate" and not options.fold


def _adjustments(options: PreparationOptions) -> list[Step]:
    steps: list[Step] = []
    if options.anomalies:
        steps.append(Anomalies(options.base_period, options.climatology_window))
    if options.detrend:
        steps.append(Detrend(is_cut_into_periods=bool(options.fold)))
    return steps


def options_for_new_data(given: PreparationOptions, sample: xr.Dataset) -> PreparationOptions:
    """The sample's preparation, with those of the given options that may differ from it."""
    stored = preparation_of(sample)
    for name in given.model_fields_set - _OWN_TO_NEW_DATA:
        if getattr(given, name) != getattr(stored, name):
            raise InputError(
                f"{name}={getattr(given, name)} differs from the sample's {getattr(stored, name)}. "
                "New curves are prepared as the sample was; leave the option out."
            )
    # A time range that chose the sample's years or maps is no limit on new ones.
    points_are_times = not stored.fold and sample.attrs["runs_along_time"]
    changes = {"time_range": stored.time_range if points_are_times else None}
    changes |= given.model_dump(include=given.model_fields_set & _OWN_TO_NEW_DATA)
    return stored.model_copy(update=changes)
