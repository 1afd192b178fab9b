"""Cells that a grid has twice: at both 0 and 360 degrees east, or in a model's halo."""

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes, Labelled
from rhd_dask.curves.notes import note

HALO = "halo_left_out"
"""The attribute of a result whose input had a halo. New data for any other keeps its halo."""


def seam_repeats(data: Labelled, axes: Axes) -> dict[str, np.ndarray]:
    """The indices of longitudes that repeat another 360 degrees further west, by dimension."""
    positions = axes.positions(data)
    if positions is None or positions.longitude.ndim > 1 or positions.longitude.size < 3:
        return {}
    if positions.longitude.dims == positions.latitude.dims:
        return {}
    east = positions.longitude.values.astype(float)
    ordered, beyond = np.sort(east), np.flatnonzero(east - east.min() > 360 - 1e-3)
    twins = ordered[np.searchsorted(ordered, east[beyond] - 360 - 1e-3)]
    repeats = beyond[np.abs(east[beyond] - 360 - twins) < 1e-3]
    return {str(positions.longitude.dims[0]): repeats} if len(repeats) else {}


def without_seam_repeats(array: xr.DataArray, axes: Axes) -> xr.DataArray:
    """Count a cell once where a grid has it at both 0 and 360 degrees east."""
    for dim, repeats in seam_repeats(array, axes).items():
        note(f"left out {len(repeats)} of {dim}, which repeat the longitudes 360 degrees west")
        kept = np.setdiff1d(np.arange(array.sizes[dim]), repeats)
        is_run = (np.diff(kept) == 1).all()
        array = array.isel({dim: slice(kept[0], kept[-1] + 1) if is_run else kept})
    return array


def halo_of(array: xr.DataArray, axes: Axes) -> xr.Variable | None:
    """The cells on a curvilinear grid's border that repeat an inner or an earlier one, if any."""
    positions = axes.positions(array)
    if positions is None or positions.latitude.ndim != 2 or min(positions.latitude.shape) < 3:
        return None
    dims = positions.latitude.dims
    if {*dims} != {*positions.longitude.dims} or axes.time in dims:
        return None
    north, east = (own.transpose(*dims).values.astype(float) for own in positions)
    places = np.rint(north * 1e4) * 1e7 + np.rint(east * 1e4) % 3_600_000
    on_border = np.pad(np.zeros(np.subtract(north.shape, 2), bool), 1, constant_values=True)
    near = np.flatnonzero(np.isin(places, places[on_border]))
    near = near[np.argsort(on_border.flat[near], kind="stable")]
    _, first, which, counts = np.unique(places.flat[near], True, True, True)
    # A position that many cells share is a placeholder on land, or a pole.
    is_copy = (first[which] != np.arange(len(near))) & (counts[which] <= 4)
    halo = np.zeros(north.shape, bool)
    halo.flat[near[is_copy]] = True
    halo &= on_border
    return xr.Variable(dims, halo) if halo.sum() >= min(north.shape) / 2 else None


def without_halo(array: xr.DataArray, halo: xr.Variable) -> xr.DataArray:
    note(f"left out {int(halo.sum()):,} cells on the grid's border, which repeat others")
    return array.copy(deep=False, data=array.variable.where(~halo).data)
