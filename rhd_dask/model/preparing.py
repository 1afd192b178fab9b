"""From an opened input to the curves of a sample, or to new curves on a sample's grid."""

import json
from collections.abc import Callable
from dataclasses import replace

import xarray as xr

from rhd_dask.curves.notes import READING, taking_notes
from rhd_dask.curves.shaping import Curves, as_curves, doubt_pooled_levels, onto_grid
from rhd_dask.curves.source import PreparedCurves, Source
from rhd_dask.errors import InputError
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.io.opening import along_dims_asked
from rhd_dask.options import InputOptions, PreparationOptions
from rhd_dask.prepare.steps import PreparedSeries, prepare
from rhd_dask.prepare.whole_series import WholeSeries
from rhd_dask.results.schema import along_dims

_OWN_TO_NEW_DATA = {"time_range", "fill_values"}


def prepare_sample(
    source: Source, reading: InputOptions, options: PreparationOptions, *, dry_run: bool = False
) -> PreparedCurves:
    """Prepare the curves of a fit. A dry run reads no values, and gives the shapes alone."""
    steps = options if dry_run else _before_gaps(options)
    with taking_notes() as notes:
        prepared = prepare(source, along_dims_asked(reading), steps, dry_run=dry_run)
    source = replace(source, notes=[*source.notes, *notes])

    def to_curves(data: xr.DataArray) -> Curves:
        return as_curves(data, prepared.axes, prepared.along)

    curves = _with_stripes(to_curves(prepared.data), prepared.series)
    if not reading.along or len(reading.along) > 1:
        doubt_pooled_levels(curves)
    return _finish(source, prepared, options, curves, to_curves, dry_run=dry_run)


def options_for_new_data(given: PreparationOptions, sample: xr.Dataset) -> PreparationOptions:
    """The sample's preparation, with those of the given options that may differ from it."""
    stored = PreparationOptions.parse(json.loads(sample.attrs["preparation"]))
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


def prepare_new_data(
    source: Source, given: PreparationOptions, sample: xr.Dataset
) -> PreparedCurves:
    """Apply the sample's preparation, with its climatology and trend."""
    options, along = options_for_new_data(given, sample), along_dims(sample)
    points_are_times = not options.fold and sample.attrs["runs_along_time"]
    # The new data may give its time another name.
    with taking_notes() as notes:
        prepared = prepare(
            source,
            () if points_are_times and len(along) == 1 else along,
            _before_gaps(options),
            sample,
        )
    source = replace(source, notes=[*source.notes, *notes])

    def to_curves(data: xr.DataArray) -> Curves:
        return onto_grid(data, prepared.axes, sample["mean_curve"])

    # The series' stripes are of no use here: the points may have been put in another order.
    curves = _finish(source, prepared, options, to_curves(prepared.data), to_curves)
    if prepared.unadjusted is None or points_are_times or options.fold:
        return curves
    return replace(curves, unadjusted=to_curves(prepared.unadjusted.data))


def _before_gaps(options: PreparationOptions) -> PreparationOptions:
    """The steps that come before gaps are estimated.

    A climatology or a trend of gappy series is off by what they lack, so those wait. Folded curves
    cannot wait: they are series no more.
    """
    if options.gaps != "estimate" or options.fold:
        return options
    return options.model_copy(update={"anomalies": False, "detrend": False})


def after_gaps(prepared: PreparedCurves, sample: xr.Dataset | None = None) -> PreparedCurves:
    """Apply the steps that waited until the gaps were filled."""
    options = PreparationOptions.parse(json.loads(prepared.attrs["preparation"]))
    if _before_gaps(options) == options:
        return prepared
    curves = prepared.curves
    steps = PreparationOptions(
        **options.model_dump(include={"anomalies", "base_period", "detrend"})
    )
    with taking_notes() as notes:
        series = prepare(
            Source(curves.data, curves.axes, curves.storage), curves.along, steps, sample
        )
    adjusted = Curves(
        series.data.transpose(*curves.data.dims), curves.axes, curves.along, series.storage
    )
    return replace(
        prepared.with_notes(notes),
        curves=_with_stripes(adjusted, series.series),
        subtracted=series.subtracted,
        base=series.base,
    )


def _finish(
    source: Source,
    prepared: PreparedSeries,
    options: PreparationOptions,
    curves: Curves,
    to_curves: Callable[[xr.DataArray], Curves],
    *,
    dry_run: bool = False,
) -> PreparedCurves:
    """Mask the constant curves, if that is asked for, and note what was done."""
    curves, masked = replace(curves, storage=prepared.storage), {}
    if options.drop_constant and not dry_run:
        unadjusted = curves if prepared.unadjusted is None else to_curves(prepared.unadjusted.data)
        masked[Status.CONSTANT] = unadjusted.constant()
        curves = curves.without(masked[Status.CONSTANT])
    attrs = {
        **source.attrs,
        READING: json.dumps([*source.notes]),
        "preparation": json.dumps(options.model_dump(exclude_defaults=True)),
        "partial_years": ", ".join(map(str, prepared.partial_years)),
    }
    return PreparedCurves(
        curves, attrs, prepared.subtracted, masked, prepared.view, prepared.base, prepared.stored
    )


def _with_stripes(curves: Curves, series: WholeSeries) -> Curves:
    """Attach the series' stripes, if each of their rows is one curve or one point of the curves."""
    cells, time = series.data.dims[:-1], series.data.dims[-1:]
    if (curves.dims, curves.along) == (cells, time):
        return replace(curves, rows=series.stripes)
    if (curves.dims, curves.along) == (time, cells):
        return replace(curves, columns=series.stripes)
    return curves
