"""Finding time, latitude and longitude, by the CF conventions and else by their usual names.

cf-xarray is not used: it needs the attributes, which arrays built by hand lack, and it takes
NEMO's dummy index for time.
"""

from collections.abc import Sequence
from typing import TypeVar

import cftime
import numpy as np
import xarray as xr

Labelled = xr.DataArray | xr.Dataset
T_Xarray = TypeVar("T_Xarray", xr.DataArray, xr.Dataset)

_MARKS = {
    "latitude": ({"degrees_north", "degree_north", "degrees_n", "degree_n"}, {"lat", "nav_lat"}),
    "longitude": ({"degrees_east", "degree_east", "degrees_e", "degree_e"}, {"lon", "nav_lon"}),
}


def holds_dates(variable: xr.DataArray | xr.Variable) -> bool:
    if variable.dtype.kind == "M":
        return True
    return (
        variable.dtype == object
        and variable.size > 0
        and isinstance(variable.values.flat[0], cftime.datetime)
    )


def time_coordinate(data: Labelled) -> xr.DataArray | None:
    """The one-dimensional coordinate that best stands for time; dates come before numbers."""

    def merit(coordinate: xr.DataArray) -> tuple[bool, ...]:
        attrs = coordinate.attrs
        named = attrs.get("standard_name") == "time" or str(coordinate.name).lower() == "time"
        return holds_dates(coordinate), named, attrs.get("axis") == "T"

    candidates = [c for c in data.coords.values() if c.ndim == 1 and any(merit(c))]
    # Dates that merely label the curves, such as a day of birth, are no time axis.
    candidates = [c for c in candidates if c.name in data.dims or any(merit(c)[1:])]
    return max(candidates, key=lambda c: (*merit(c), c.name in data.dims), default=None)


def time_dimension(data: Labelled) -> str | None:
    coordinate = time_coordinate(data)
    if coordinate is not None:
        return str(coordinate.dims[0])
    return next((str(dim) for dim in data.dims if str(dim).lower() == "time"), None)


def is_horizontal(variable: xr.DataArray, which: str) -> bool:
    """Whether a variable is "latitude" or "longitude"."""
    units, names = _MARKS[which]
    return variable.dtype.kind in "fiu" and (
        variable.attrs.get("standard_name") == which
        or str(variable.attrs.get("units", "")).lower() in units
        or str(variable.name).lower() in {which, *names}
    )


def horizontal(data: Labelled, which: str) -> xr.DataArray | None:
    """The coordinate of "latitude" or "longitude", of one or two dimensions."""
    return next((c for c in data.coords.values() if c.ndim and is_horizontal(c, which)), None)


def horizontal_dimensions(data: Labelled) -> list[str]:
    found = [horizontal(data, which) for which in _MARKS]
    return [str(d) for d in data.dims if any(c is not None and d in c.dims for c in found)]


def with_positions(data: T_Xarray, dims: Sequence[str]) -> T_Xarray:
    """Give dimensions that have no labels their positions, which then survive a selection."""
    return data.assign_coords({d: np.arange(data.sizes[d]) for d in dims if d not in data.coords})


def jitter(coordinate: np.ndarray) -> float:
    """How far numbers may be off and still be this coordinate: a hundredth of its step."""
    finite = coordinate[np.isfinite(coordinate)].astype(float)
    if len(finite) < 2:
        return 1e-4
    flat = coordinate.ndim == 1
    return (
        float(np.median(np.diff(np.sort(finite))) if flat else np.ptp(finite) / len(coordinate))
        / 100
    )


def same_values(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two coordinates agree, but for the jitter that storing them brings."""
    if one.shape != other.shape:
        return False
    if one.dtype.kind in "fiu" and other.dtype.kind in "fiu":
        if "f" not in (one.dtype.kind, other.dtype.kind):
            return bool((one == other).all())
        return bool(np.allclose(one, other, rtol=0, atol=jitter(one), equal_nan=True))
    if one.dtype.kind == other.dtype.kind == "M":
        return bool((one == other).all())
    return bool((one.astype(str) == other.astype(str)).all())


def label_texts(coordinate: xr.DataArray) -> list[str]:
    """Labels as a person would write them."""
    values = coordinate.values.ravel()
    if holds_dates(coordinate):
        stamps = np.datetime_as_string(values, "s") if values.dtype.kind == "M" else values
        texts = [str(stamp).replace("T", " ") for stamp in stamps]
        return [text.removesuffix(":00").removesuffix(" 00:00") for text in texts]
    if values.dtype.kind == "f":
        return [
            np.format_float_positional(v, 4, trim="-") if abs(v) > 0.01 else f"{v:.4g}"
            for v in values
        ]
    return [str(value) for value in values]
