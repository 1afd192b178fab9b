"""Dimensions besides time and place: selecting on them, ERA5's expver, and a file per member."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.alignment import align_points, require_same_units
from rhd_dask.curves.axes import Axes
from rhd_dask.curves.labels import label_texts
from rhd_dask.curves.notes import listed, note
from rhd_dask.errors import InputError
from rhd_dask.io.grids.combining import Part, combine, with_time_dimension
from rhd_dask.io.grids.overlaps import OverlapRule, file_labels
from rhd_dask.io.group_labels import scalar_labels

_MEMBER_NAMES = (
    "realization",
    "member",
    "member_id",
    "ensemble",
    "ensemble_member",
    "ens",
    "number",
)
_MEMBER_ATTRS = ("variant_label", "realization")  # of CMIP6 and CMIP5


def member_label(dataset: xr.Dataset) -> tuple[str, Any] | None:
    """The name and value of the label that identifies a file's ensemble member, if any."""
    for name, coordinate in dataset.coords.items():
        named = name in _MEMBER_NAMES or coordinate.attrs.get("standard_name") == "realization"
        if named and coordinate.size == 1:
            return str(name), coordinate.values.item()
    return next(
        ((key, str(dataset.attrs[key])) for key in _MEMBER_ATTRS if key in dataset.attrs), None
    )


def selected_parts(parts: Sequence[Part], wanted: Mapping[str, str] | None) -> list[Part]:
    """Apply ``selected`` to each part, and drop the files of members that are not wanted."""
    wanted, members = dict(wanted or {}), [part.member for part in parts if part.member]
    if len(members) == len(parts) and (name := members[0][0]) in wanted:
        labels = xr.DataArray([value for _, value in members], name=name)
        label = labels.values[_label_index(labels, wanted.pop(name))]
        parts = [part for part, (_, own) in zip(parts, members, strict=True) if own == label]
    return [replace(part, array=selected(part.array, wanted)) for part in parts]


def selected(array: xr.DataArray, wanted: Mapping[str, str] | None) -> xr.DataArray:
    """The data at one label of each dimension named, and with ERA5's versions merged."""
    for name, text in (wanted or {}).items():
        if name not in array.dims and not (name in array.coords and array[name].ndim <= 1):
            raise InputError(
                f"There is no dimension {name!r} to select on. The dimensions are: "
                f"{listed(array.dims)}."
            )
        place = _label_index(array[name], text)
        note(f"selected {name} = {label_texts(array[name])[place]}")
        array = array.isel(dict.fromkeys(array[name].dims, place))
    return _merge_expver(array) if array.sizes.get("expver", 0) > 1 else array


def _label_index(labels: xr.DataArray, text: str) -> int:
    """The index of a label given as text. A number may be rounded if it stays unambiguous."""
    texts = label_texts(labels)
    if text in texts:
        return texts.index(text)
    number = pd.to_numeric(text, errors="coerce")
    if labels.dtype.kind in "fiu" and np.isfinite(number):
        distances = np.abs(labels.values.ravel() - float(number))
        digits = len(text.partition(".")[2]) if "e" not in text.lower() else 12
        near = np.flatnonzero(distances <= max(0.5 * 10.0**-digits, 1e-7 * abs(number)))
        if len(near) == 1 or (len(near) and not distances.min()):
            return int(distances.argmin())
    raise InputError(
        f"No {labels.name} is {text!r}. Select one of: {listed([*dict.fromkeys(texts)], 40)}."
    )


def _merge_expver(array: xr.DataArray) -> xr.DataArray:
    """Merge ERA5's final values (expver 1) and recent ones (expver 5). Each time has only one."""
    note("the versions along expver were merged, the final one first")
    first, *others = (array.isel(expver=k, drop=True) for k in np.argsort(array["expver"].values))
    values = first.data
    for other in others:
        values = np.where(np.isnan(values), other.data, values)
    return first.copy(deep=False, data=values)


def combine_members(parts: Sequence[Part], overlaps: OverlapRule) -> xr.DataArray:
    """Join the parts of each member, and stack the members if there are several."""
    dim, members = _group_by_member(parts, overlaps.prefer)
    if len(members) < 2:
        return combine(parts, overlaps)
    note(f"the files were stacked along {dim}: {listed([*members], 6)}")
    arrays = [combine([*map(with_time_dimension, own)], overlaps) for own in members.values()]
    arrays = [a.squeeze(dim, drop=True) if dim in a.dims else a for a in arrays]
    first, axes = arrays[0].drop_vars(dim, errors="ignore"), Axes.of(arrays[0])
    remedy, layers = "All members need the same grid and times.", []
    for label, array in zip(members, arrays, strict=True):
        what = f"The {dim} {label}"
        if set(array.dims) != set(first.dims):
            raise InputError(f"{what} has the dimensions {array.dims}, not {first.dims}. {remedy}")
        require_same_units(first.attrs.get("units"), array.attrs.get("units"), what)
        array = align_points(array, first, axes, [*map(str, first.dims)], what, remedy)
        layers.append(array.transpose(*first.dims).data)
    coords = {**first.coords, dim: pd.Index([*members]).to_numpy(), **scalar_labels(arrays, dim)}
    return xr.DataArray(np.stack(layers), coords, (dim, *first.dims), first.name, first.attrs)


def _group_by_member(parts: Sequence[Part], overlap: str) -> tuple[str, dict[Any, list[Part]]]:
    """The members' dimension and each member's parts; empty if the files are one record."""
    labels = [part.member for part in parts if part.member]
    members: dict[Any, list[Part]] = {}
    if len(labels) == len(parts) and len({*labels}) > 1 and overlap in ("refuse", "stack"):
        for (_, label), part in zip(labels, parts, strict=True):
            members.setdefault(label, []).append(part)
        first, *others = (_times(own) for own in members.values())
        if any(first & other for other in others):
            return labels[0][0], members
    if overlap != "stack" or len(parts) < 2:
        return "", {}
    # Each folder is a member if there are several folders; otherwise each file is one.
    paths = [part.sources[0] for part in parts]
    folders = [*map(os.path.dirname, paths)]
    members = {}
    for label, part in zip(
        file_labels(folders if len({*folders}) > 1 else paths), parts, strict=True
    ):
        members.setdefault(label, []).append(part)
    return "file", members


def _times(parts: Sequence[Part]) -> set[str]:
    return {time for part in parts for own in part.times_by_file().values() for time in own}
