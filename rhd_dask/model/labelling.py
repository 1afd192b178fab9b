"""From the stages' arrays to a labelled result."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask import __version__
from rhd_dask.curves.curves import Curves
from rhd_dask.curves.notes import READING
from rhd_dask.engine.gathering import IN_MEMORY_BYTES, Parts, gathered
from rhd_dask.errors import InputError, without_secrets
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.model.model import Model
from rhd_dask.model.per_curve import PerCurve
from rhd_dask.model.summary_curves import CENTRAL_SHARES
from rhd_dask.options import PreparationOptions
from rhd_dask.results.accessors import needs_sample
from rhd_dask.results.formats import FORMAT_VERSION
from rhd_dask.results.record import sample_record_variables
from rhd_dask.results.schema import (
    ALONG,
    COMPARISON,
    COMPONENT,
    CURVES,
    LEVEL,
    NOT_RANKED,
    PEER,
    SAMPLE_IN_MEMORY,
    SAMPLE_ONLY,
    SHARE,
    SOFTWARE,
    SUBTRACTED,
    TEST,
    VARIABLES,
)
from rhd_dask.results.selection import names_of, pick
from rhd_dask.results.store import plain_coordinate

_SOFTWARE_ATTRS = {
    "Conventions": "CF-1.11",
    "software": SOFTWARE,
    "software_version": __version__,
    "format_version": FORMAT_VERSION,
}


def label(
    curves: Curves,
    model: Model,
    per_curve: PerCurve,
    settings: Mapping[str, Any] | None = None,
    sample: xr.Dataset | None = None,
) -> xr.Dataset:
    """The result as ``docs/results.md`` describes it.

    A fit gives its ``settings``. Scored curves take those, and the format, from their ``sample``.
    """
    saved = model.save()
    if sample is None:
        values = dict(saved.variables)
        attrs = {**_SOFTWARE_ATTRS, "kind": "sample", **(settings or {}), **saved.attrs}
    else:
        values = {name: v for name, v in saved.variables.items() if name not in SAMPLE_ONLY}
        values |= sample_record_variables(sample)
        attrs = {**sample.attrs, "kind": "scored"}
        if location := sample.encoding.get("source"):
            attrs["sample_location"] = without_secrets(location)
    sizes = {LEVEL: len(model.directions.regularization), COMPONENT: len(model.basis.eigenvalues)}
    examples, provenance = per_curve.examples, curves.provenance
    values |= _per_curve_arrays(curves, per_curve, sizes)
    values["example_curve"] = np.where(model.basis.weights > 0, examples.curves, np.nan)
    values["example_index"] = examples.index
    values["example_is_random"] = np.arange(len(examples.index)) >= examples.n_strangest
    values |= {**provenance.per_curve, **per_curve.whole}

    result = _dataset(values, curves, model.directions.quantile_levels)
    options = model.preparation.options
    result.attrs = {
        **attrs,
        "partial_years": "",
        **provenance.attrs,
        READING: json.dumps([*provenance.notes]),
        "preparation": json.dumps(options.model_dump(exclude_defaults=True)),
        "runs_along_time": int(curves.axes.time in curves.along),
        "along": ",".join(curves.along),
        **{status.count_attr: int(per_curve.tallies[status]) for status in Status},
    }
    if sample is not None and "source" not in sample.encoding and needs_sample(options):
        result.encoding[SAMPLE_IN_MEMORY] = sample
    if options.gaps == "fail":
        _require_no_gaps(result)
    _mark_masked(result, provenance.masked)
    for name in [name for name in SUBTRACTED if name in values]:
        _add_subtracted(result, name, values[name])
    if provenance.comparison is not None:
        _add_comparison(result, provenance.comparison)
    return result


def label_comparison(curves: Curves, options: PreparationOptions, reason: str) -> xr.Dataset:
    """The result for differences that cannot be ranked, for that reason."""
    result, provenance = xr.Dataset(), curves.provenance
    assert provenance.comparison is not None
    result.attrs = {
        **_SOFTWARE_ATTRS,
        "kind": COMPARISON,
        NOT_RANKED: reason,
        **provenance.attrs,
        READING: json.dumps([*provenance.notes]),
        "preparation": json.dumps(options.model_dump(exclude_defaults=True)),
        **{status.count_attr: 0 for status in Status},
    }
    _add_comparison(result, provenance.comparison)
    return result


def _add_comparison(result: xr.Dataset, comparison: xr.Dataset) -> None:
    """Add its variables, in place. New curves may have had their cells put in another order."""
    for dim in {*comparison.indexes} & {*result.indexes}:
        if not comparison.indexes[dim].equals(result.indexes[dim]):
            comparison = comparison.sel({dim: result.indexes[dim]})
    for name, coordinate in comparison.coords.items():
        if name not in result.coords:
            result.coords[name] = plain_coordinate(coordinate.variable)
    for name, own in comparison.data_vars.items():
        result[name] = xr.Variable(own.dims, own.values, own.attrs, {"write_empty_chunks": True})


def _dataset(values: Mapping[str, Any], curves: Curves, levels: np.ndarray) -> xr.Dataset:
    """The declared variables, on the curves' own dimensions and coordinates."""
    data, own, variables = curves.data, {CURVES: curves.dims, ALONG: curves.along}, {}
    for name, spec in VARIABLES.items():
        if name in values:
            array, dims = values[name], [d for dim in spec.dims for d in own.get(dim, [dim])]
            if ALONG in spec.dims:
                array = array.reshape(*array.shape[:-1], *data.shape[len(curves.dims) :])
            described = {"long_name": spec.long_name, **spec.attrs}
            is_departure = "peer_mean" in values and PEER not in spec.dims  # which has no units
            if spec.in_data_units and "units" in data.attrs and not is_departure:
                described["units"] = str(data.attrs["units"])
            variables[name] = xr.Variable(dims, array, described)
    components = np.arange(1, len(values["eigenvalue"]) + 1)
    coords = {
        **{name: plain_coordinate(coordinate.variable) for name, coordinate in data.coords.items()},
        LEVEL: (LEVEL, levels, {"long_name": "quantile level u"}),
        COMPONENT: (COMPONENT, components, {"long_name": "component"}),
        SHARE: (SHARE, list(CENTRAL_SHARES), {"long_name": "share of the curves"}),
    }
    if TEST in values:
        coords[TEST] = (TEST, values[TEST])
    result = xr.Dataset(variables, coords)
    for variable in result.variables.values():
        # With every chunk written, a missing one proves a store incomplete.
        variable.encoding["write_empty_chunks"] = True
    return result


def _require_no_gaps(result: xr.Dataset) -> None:
    if result.attrs["n_has_gaps"]:
        first = np.argmax(result["status"].values.reshape(1, -1) == Status.HAS_GAPS, axis=1)
        raise InputError(
            f"{result.attrs['n_has_gaps']:,} curves have gaps, the first at "
            f"{names_of(result, pick(result, first))[0]}. Pass gaps omit, interpolate or estimate."
        )


def _mark_masked(result: xr.Dataset, masked: Mapping[Status, np.ndarray]) -> None:
    """Give the masked curves their reason, in place."""
    for reason, mask in masked.items():
        status = result["status"].variable
        result["status"] = status.copy(data=np.where(mask, np.int8(reason), status.data))
        result.attrs[reason.count_attr] = int(mask.sum())
        result.attrs["n_all_missing"] -= int(mask.sum())


def _add_subtracted(result: xr.Dataset, name: str, array: xr.DataArray) -> None:
    """Add the climatology or the trend, in place."""
    stays_lazy = result["status"].chunks or array.nbytes > IN_MEMORY_BYTES
    values = array.data if stays_lazy else array.values
    attrs = {"long_name": f"{name} that was subtracted"}
    result[name] = xr.Variable(array.dims, values, attrs, {"write_empty_chunks": True})
    result.coords[array.dims[-1]] = plain_coordinate(array[array.dims[-1]].variable)


def _per_curve_arrays(curves: Curves, per_curve: PerCurve, sizes: dict[str, int]) -> dict[str, Any]:
    variables = [
        Parts(parts, [sizes[dim] for dim in VARIABLES[name].dims[:-1]], VARIABLES[name].dtype)
        for name, parts in per_curve.parts.items()
    ]
    shape, may_stay = curves.data.shape[: len(curves.dims)], curves.data.chunks is not None
    arrays = gathered(variables, per_curve.sizes, shape, may_stay)
    return dict(zip(per_curve.parts, arrays, strict=True))
