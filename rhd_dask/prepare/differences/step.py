"""The step that subtracts the second input.

Each input is regrouped into whole series by itself, so their chunks need not agree, and each is
read once. The subtraction is a step along time: every pass repeats it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from rhd_dask.curves.alignment import normalized_units
from rhd_dask.curves.curves import Curves
from rhd_dask.curves.notes import note, warn_data
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.view import RowView
from rhd_dask.errors import InputError
from rhd_dask.log import stage
from rhd_dask.prepare.differences.subtraction import ZERO_CELSIUS, Subtraction
from rhd_dask.prepare.differences.tallies import tally
from rhd_dask.prepare.differences.times import Matching, match_times
from rhd_dask.prepare.step import Step
from rhd_dask.prepare.whole_series import GatherSeries, along_time, sorted_by, time_dimension
from rhd_dask.results.schema import CELLS, COMPARISON_VARIABLES, MINUS, Agreement


@dataclass(frozen=True, eq=False)
class Subtract(Step):
    """Subtract ``Curves.minus``, if there is one, at the times that both inputs have."""

    earlier: Sequence[Step]  # they select values and learn nothing; the second input takes them too
    is_expected: bool = False  # whether the sample was of differences

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        fitted = replace(self, is_expected=sample.minus is not None)
        return fitted, fitted.apply(sample)

    def apply(self, curves: Curves) -> Curves:
        if (second := curves.minus) is None:
            if self.is_expected:
                raise InputError(
                    "The sample holds the differences of two inputs, so new data needs a second "
                    "input too. Pass it as minus (--minus)."
                )
            return curves
        if not self.is_expected:
            raise InputError(
                "The sample holds values, not differences. Leave minus out; or, to compare two "
                "inputs, pass them to analyze or `rhd run`."
            )
        second = replace(second, along=curves.along, dry_run=curves.dry_run)
        for step in self.earlier:
            second = step.apply(second)
        return _difference(replace(curves, minus=None), second)

    def load(self, result: xr.Dataset) -> Self:
        return replace(self, is_expected=MINUS in result.attrs)


def _difference(first: Curves, second: Curves) -> Curves:
    time, subtraction = time_dimension(first), Subtraction.of(first, second)
    if subtraction.relative:
        note(f"differences within the rounding of the stored values are 0{_bound(subtraction)}")
    first, second = (each.with_data(sorted_by(each.data, time)) for each in (first, second))
    matching = match_times(first.data[time], second.data[time])
    first, own = _whole_series(first, time, matching.first[matching.in_both])
    second, its = _whole_series(second, time, matching.second[matching.in_both])
    coords = first.data.coords.to_dataset().isel({time: own}, missing_dims="ignore").coords
    arguments, axis = (second.data, own, its, subtraction), xr.DataArray(own, dims=time)

    values = along_time(first, _differences, *arguments, axis=axis).data.data
    units = first.data.attrs.get("units") or second.data.attrs.get("units")
    name = first.data.attrs.get("long_name") or first.data.name
    attrs = {"long_name": f"difference in {name}" if name else "difference"}
    attrs |= {"units": units} if units else {}
    data = xr.DataArray(values, coords, first.data.dims, first.data.name, attrs)
    views = [*first.provenance.views, *second.provenance.views]
    curves = replace(first.with_data(data), unadjusted=None).with_provenance(views=views)
    if len(own) == 1 and not curves.along:  # two versions of one map are compared all the same
        curves = replace(curves, along=tuple(map(str, data.dims[:-1])))
    if curves.dry_run:
        return curves
    with stage("Comparing"):
        marked = along_time(first, _marked, *arguments, axis=axis).data.data
        comparison = _comparison(curves, marked, matching)
    _warn_of_wrong_units(comparison, units)
    return curves.with_provenance(comparison=comparison)


def _bound(subtraction: Subtraction) -> str:
    return f": up to about {subtraction.absolute:.2g}" if subtraction.absolute else ""


def _whole_series(curves: Curves, time: str, places: np.ndarray) -> tuple[Curves, np.ndarray]:
    """The series from the first to the last of some times, and the places of those in them."""
    span = curves.with_data(curves.data.isel({time: slice(places.min(), places.max() + 1)}))
    span = replace(span, storage=replace(span.storage, read_once=True))
    return GatherSeries(seeks_fill_values=False).apply(span), places - places.min()


def _marked(
    first: np.ndarray, second: np.ndarray, own: np.ndarray, its: np.ndarray, how: Subtraction
) -> np.ndarray:
    return how.marked(first.take(own, axis=-1), second.take(its, axis=-1))


def _differences(
    first: np.ndarray, second: np.ndarray, own: np.ndarray, its: np.ndarray, how: Subtraction
) -> np.ndarray:
    differences = _marked(first, second, own, its, how)
    differences[np.isinf(differences)] = np.nan
    return differences


def _comparison(curves: Curves, marked: np.ndarray, matching: Matching) -> xr.Dataset:
    """The variables that say how the inputs differ, from one pass over the marked differences."""
    cells = curves.data.isel({curves.data.dims[-1]: 0}, drop=True)
    found = curves.axes.positions(cells) or ()
    positions = np.array([c.variable.set_dims(cells.sizes).values.ravel() for c in found], float)
    stripes = RowView(marked, cells.ndim, Resources.available().stripe_bytes).stripes
    of_times, of_cells = tally(stripes, positions.reshape(len(found), math.prod(cells.shape)))

    counts = (of_times[f"{name}_count"] for name in ("difference", "only_first", "only_second"))
    status = np.where(matching.first < 0, Agreement.ONLY_SECOND, Agreement.ONLY_FIRST)
    status[matching.in_both] = np.where(sum(counts), Agreement.DIFFERS, Agreement.IDENTICAL)
    values = {"compared_time": matching.labels, "compared_status": status}
    for name, own in of_times.items():
        is_count = COMPARISON_VARIABLES[name].dtype is np.int64
        values[name] = np.full((len(status), *own.shape[1:]), 0 if is_count else np.nan)
        values[name][matching.in_both] = own
    values |= {name: own.reshape(cells.shape) for name, own in of_cells.items()}

    variables = {}
    for name, own in values.items():
        spec = COMPARISON_VARIABLES[name]
        attrs = {"long_name": spec.long_name, **spec.attrs}
        if spec.in_data_units and "units" in cells.attrs:
            attrs["units"] = str(cells.attrs["units"])
        dims = cells.dims if spec.dims == (CELLS,) else spec.dims
        variables[name] = dims, own if name == "compared_time" else own.astype(spec.dtype), attrs
    return xr.Dataset(variables, cells.coords)


def _warn_of_wrong_units(comparison: xr.Dataset, units: object) -> None:
    """Attributes outlive a conversion, and anomalies have the same numbers in either unit."""
    typical = float(abs(comparison["difference_mean"]).median())
    if normalized_units(units or "k") in ("k", "c") and abs(typical - ZERO_CELSIUS) < 10:
        warn_data(
            f"The two inputs lie about {typical:.0f} apart, as kelvin and Celsius do. Either a "
            "units attribute is wrong or absent, or they are anomalies, which need no conversion. "
            "Correct the attribute; give anomalies the same one."
        )
