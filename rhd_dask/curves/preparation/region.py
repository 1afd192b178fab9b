"""Selecting a box on the globe."""

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.notes import doubt
from rhd_dask.errors import InputError

REGIONS = {  # south, north, west, east
    "nino12": (-10, 0, 270, 280),
    "nino3": (-5, 5, 210, 270),
    "nino34": (-5, 5, 190, 240),
    "nino4": (-5, 5, 160, 210),
}
_EDGE = 1e-4  # degrees; a centre on the edge counts, however it was rounded


def required_positions(
    data: xr.DataArray, axes: Axes, purpose: str
) -> tuple[xr.Variable, xr.Variable]:
    """Latitude and longitude as floats in memory, or an error that names the ``purpose``."""
    positions = axes.positions(data)
    if positions is None:
        raise InputError(
            f"{purpose} needs latitude and longitude, and the data has the coordinates: "
            f"{', '.join(map(str, data.coords))}. Give them CF units, or name them lat and lon."
        )
    north, east = positions
    if all(not c.attrs and np.array_equal(c, range(c.size)) and c.size > 2 for c in positions):
        doubt(f"{north.name} and {east.name} count 0, 1, 2 and on, and were taken as degrees.")
    return north.variable.astype(float).compute(), east.variable.astype(float).compute()


def select_box(data: xr.DataArray, axes: Axes, box: tuple[float, ...]) -> xr.DataArray:
    """The cells whose centres lie in the box, which runs eastwards from its west edge."""
    south, north, west, east = box
    latitude, longitude = required_positions(data, axes, "A box")
    eastward = (longitude - west + _EDGE) % 360
    width = 360 if east - west >= 360 else (east - west) % 360
    inside = (
        (latitude >= south - _EDGE) & (latitude <= north + _EDGE) & (eastward <= width + 2 * _EDGE)
    )
    if not inside.any():
        raise InputError(
            f"No cell lies in the box from {south:g} to {north:g} north and {west:g} to {east:g} "
            f"east. The data covers {float(latitude.min()):g} to {float(latitude.max()):g} north "
            f"and {float(longitude.min()):g} to {float(longitude.max()):g} east."
        )
    picks = {}
    for dim in inside.dims:
        found = np.flatnonzero(inside.any([other for other in inside.dims if other != dim]))
        if longitude.dims == (dim,) != latitude.dims:
            found = found[np.argsort(eastward.values[found], kind="stable")]
        picks[dim] = slice(found[0], found[-1] + 1) if (np.diff(found) == 1).all() else found
    inside = inside.isel(picks)
    return data.isel(picks) if inside.all() else data.isel(picks).where(inside)
