"""A second input, on the dimensions and the grid of the first."""

from dataclasses import replace

import xarray as xr

from rhd_dask.curves.alignment import align_points
from rhd_dask.curves.axes import own_times
from rhd_dask.curves.curves import VARIABLE_UNITS, Curves
from rhd_dask.curves.notes import listed, note, warn_data
from rhd_dask.errors import InputError

_REMEDY = "Cut or regrid one of the two, so that they have the same cells or curves."


def paired(first: Curves, second: Curves) -> Curves:
    """The first input with the second as its ``minus``. Their times may still differ."""
    for curves in (first, second):
        if VARIABLE_UNITS in curves.data.coords:
            raise InputError("minus compares one variable at a time. Choose it with var (--var).")
        if own_times(curves.data) is not None:
            raise InputError(
                "minus needs curves that share their times, and these have times of their own. "
                "Put both inputs on common times first."
            )
    own, its = first.data.name, second.data.name
    if own and its and own != its:
        note(f"{its} of minus was subtracted from {own}")
    time, data = first.axes.time, _renamed(first, second)
    is_matched = time in first.data.indexes and time in data.indexes
    fixed = [str(dim) for dim in first.data.dims if dim != time or not is_matched]
    data = align_points(data, first.data, first.axes, fixed, "minus", _REMEDY)
    if unlabelled := [
        dim for dim in fixed if _is_labelled(first.data, dim) != _is_labelled(data, dim)
    ]:
        warn_data(
            f"Only one of the two inputs has labels along {listed(unlabelled)}, so they were "
            "matched by position. Label both, to have that checked."
        )
    coords = {k: c.variable for k, c in first.data.coords.items() if {*c.dims} <= {*fixed}}
    if is_matched:
        coords[time] = data[time].variable
    data = xr.DataArray(data.variable.transpose(*first.data.dims), coords, attrs=data.attrs)
    if data.chunks and not first.data.chunks:  # so that the steps stay lazy
        first = first.with_data(first.data.chunk("auto"))
    return replace(first, minus=replace(second.with_data(data), axes=first.axes))


def _is_labelled(data: xr.DataArray, dim: str) -> bool:
    return any(dim in coordinate.dims for coordinate in data.coords.values())


def _renamed(first: Curves, second: Curves) -> xr.DataArray:
    """The second input under the first one's names of time, positions and other dimensions."""
    data, names = second.data, {}
    refusal = InputError(
        f"minus lies on another grid: it has sizes {dict(data.sizes)}, and the input has "
        f"{dict(first.data.sizes)}. {_REMEDY}"
    )
    if first.axes.time and second.axes.time:
        names[second.axes.time] = first.axes.time
    own, its = first.axes.positions(first.data), second.axes.positions(data)
    for wanted, found in zip(own or (), its or (), strict=False):
        if found.ndim != wanted.ndim:
            raise refusal
        names[str(found.name)] = str(wanted.name)
        if {*found.dims} != {*wanted.dims}:
            names |= dict(zip(map(str, found.dims), map(str, wanted.dims), strict=True))
    dims = [names.get(str(dim), str(dim)) for dim in data.dims]
    spare = [dim for dim in dims if dim not in first.data.dims]
    lacking = [str(dim) for dim in first.data.dims if dim not in dims]
    if len(spare) == len(lacking) == 1:
        names[spare[0]] = lacking[0]
    elif spare or lacking:
        raise refusal
    names = {old: new for old, new in names.items() if old != new}
    return data.drop_vars({*names.values()} - {*names}, errors="ignore").rename(names)
