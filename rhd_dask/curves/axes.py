"""Which coordinates are time, positions and cell areas: by CF, and else by their usual names.

An input is described when it is opened, and the steps get its ``Axes`` with it. A result is
described again wherever it is read.
cf-xarray is not used: it needs the attributes, which arrays built by hand lack, and it takes
NEMO's dummy index for time.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cftime
import xarray as xr

CELL_AREA = "cell_area"
OWN_TIMES = "own_times"  # the coordinate that readers give the times of each curve in
Labelled = xr.DataArray | xr.Dataset
_POSITION_UNITS = {
    "latitude": {"degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"},
    "longitude": {"degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"},
}
_POSITION_NAMES = {
    "latitude": {"latitude", "lat", "nav_lat"},
    "longitude": {"longitude", "lon", "nav_lon"},
}

_TIME_NAMES = {"time", "times", "date", "dates", "datetime", "timestep", "time_step", "xtime", "t"}
_TIME_NAMES |= {"valid_time", "time_counter", "ocean_time"}
_VERTICAL = re.compile(
    r"(depth.?|z|z_t|[zp]?lev|(pressure_)?level|height|altitude|pres(sure)?|isobaric.*)(_input)?",
    re.I,
)


class Positions(NamedTuple):
    """Coordinates in degrees, of one dimension or two."""

    latitude: xr.DataArray
    longitude: xr.DataArray


@dataclass(frozen=True)
class Axes:
    """The names of an input's special coordinates.

    They are names, not values, so they hold for every selection of the input. The methods look
    them up in such a selection.
    """

    time: str | None  # the dimension
    time_coordinate: str | None  # along that dimension; it may be an auxiliary one
    calendar: str | None  # None unless the times are dates
    latitudes: tuple[str, ...]
    longitudes: tuple[str, ...]
    cell_area: str | None
    bounds: Mapping[str, str]  # for a coordinate, the variable that holds its cells' edges

    @classmethod
    def of(cls, data: Labelled) -> "Axes":
        """Describe data whose dates are decoded."""
        coords = {str(name): coordinate for name, coordinate in data.coords.items()}
        latitudes, longitudes = (_positions(coords, which) for which in ("latitude", "longitude"))
        time, calendar = _best_time(data), None
        if time is None:
            named = [str(dim) for dim in data.dims if str(dim).lower() == "time"]
            if latitudes and longitudes:  # else curves run along the last dimension, by any name
                named += [str(dim) for dim in data.dims if is_time_name(dim)]
            time_dim = next(iter(named), None)
        else:
            time_dim, calendar = str(time.dims[0]), _calendar(time)
        return cls(
            time=time_dim,
            time_coordinate=None if time is None else str(time.name),
            calendar=calendar,
            latitudes=latitudes,
            longitudes=longitudes,
            cell_area=_area_coordinate(data),
            bounds={
                name: str(c.attrs["bounds"]) for name, c in coords.items() if "bounds" in c.attrs
            },
        )

    def times(self, data: Labelled) -> xr.DataArray | None:
        """The time coordinate, if the data still has it."""
        return _first_coordinate(data, (self.time_coordinate, self.time))

    def positions(self, data: Labelled) -> Positions | None:
        """Latitude and longitude, if the data still has both."""
        latitude, longitude = (
            _first_coordinate(data, self.latitudes),
            _first_coordinate(data, self.longitudes),
        )
        return None if latitude is None or longitude is None else Positions(latitude, longitude)

    def areas(self, data: Labelled) -> xr.DataArray | None:
        """The coordinate of cell areas, if the data still has it."""
        return _first_coordinate(data, (self.cell_area,))

    def horizontal_dims(self, data: Labelled) -> list[str]:
        """The dimensions along which latitude or longitude varies, in the data's order."""
        found = [_first_coordinate(data, names) for names in (self.latitudes, self.longitudes)]
        return [str(d) for d in data.dims if any(c is not None and d in c.dims for c in found)]

    def is_position(self, name: object) -> bool:
        """Whether the coordinate of that name is a latitude or a longitude."""
        return name in self.latitudes or name in self.longitudes

    def with_time_named(self, name: str) -> "Axes":
        """The axes after the time dimension was renamed."""
        coordinate = name if self.time_coordinate == self.time else self.time_coordinate
        return replace(self, time=name, time_coordinate=coordinate)

    def without_time(self) -> "Axes":
        """The axes after time was folded into years."""
        return replace(self, time=None, time_coordinate=None, calendar=None)


def holds_dates(variable: xr.DataArray | xr.Variable) -> bool:
    """Whether the values are dates, of NumPy or of cftime."""
    if variable.dtype.kind == "M":
        return True
    return (
        variable.dtype == object
        and variable.size > 0
        and isinstance(variable.values.flat[0], cftime.datetime)
    )


def is_position(variable: Any) -> bool:
    """Whether a variable of a file (anything with a name, dtype and attrs) gives positions."""
    return _holds_position(variable, "latitude") or _holds_position(variable, "longitude")


def is_vertical(variable: Any) -> bool:
    """Whether a variable (anything with a name and attrs) gives depths, heights or levels."""
    is_declared = variable.attrs.get("axis") == "Z" or "positive" in variable.attrs
    is_declared |= variable.attrs.get("standard_name") in ("air_pressure", "sea_water_pressure")
    return bool(is_declared or _VERTICAL.fullmatch(str(variable.name)))


def is_time_name(name: object) -> bool:
    """Whether a dimension or variable has one of the usual names of time."""
    return str(name).lower() in _TIME_NAMES


def own_times(data: xr.DataArray) -> xr.DataArray | None:
    """The coordinate that gives each curve times of its own, if there is one."""
    named = (c for name, c in data.coords.items() if name == OWN_TIMES or is_time_name(name))
    return next((coordinate for coordinate in named if coordinate.ndim > 1), None)


def cell_measure_area(attrs: Mapping[Any, Any]) -> list[str]:
    """The variable, if any, that CF's ``cell_measures`` names as the cells' area."""
    return str(attrs.get("cell_measures", "")).partition("area:")[2].split()[:1]


def _first_coordinate(data: Labelled, names: tuple[str | None, ...]) -> xr.DataArray | None:
    """The first of the named coordinates that the data has, and that is not a scalar."""
    present = (data.coords[name] for name in names if name in data.coords)
    return next((coordinate for coordinate in present if coordinate.ndim), None)


def _best_time(data: Labelled) -> xr.DataArray | None:
    """The one-dimensional coordinate that best stands for time; dates come before numbers."""

    def evidence(coordinate: xr.DataArray) -> tuple[bool, ...]:
        attrs = coordinate.attrs
        named = attrs.get("standard_name") == "time" or str(coordinate.name).lower() == "time"
        return holds_dates(coordinate), named, attrs.get("axis") == "T"

    candidates = [c for c in data.coords.values() if c.ndim == 1 and any(evidence(c))]
    # Dates that merely label the curves, such as a day of birth, are no time axis.
    candidates = [
        c
        for c in candidates
        if c.name in data.dims or any(evidence(c)[1:]) or is_time_name(c.dims[0])
    ]
    return max(candidates, key=lambda c: (*evidence(c), c.name in data.dims), default=None)


def _calendar(time: xr.DataArray) -> str | None:
    if not holds_dates(time):
        return None
    return "proleptic_gregorian" if time.dtype.kind == "M" else time.values[0].calendar


def _holds_position(variable: Any, which: str) -> bool:
    """Whether a variable holds ``which``, "latitude" or "longitude", by name or attributes."""
    is_named = str(variable.name).lower() in _POSITION_NAMES[which]
    return variable.dtype.kind in "fiu" and (is_named or _is_declared(variable, which))


def _is_declared(variable: Any, which: str) -> bool:
    units = str(variable.attrs.get("units", "")).lower()
    return variable.attrs.get("standard_name") == which or units in _POSITION_UNITS[which]


def _positions(coords: Mapping[str, xr.DataArray], which: str) -> tuple[str, ...]:
    """Names of the latitude or longitude coordinates, the likeliest first.

    An index that only has such a name, and whose values are out of range, is left out.
    """
    found = {name: c for name, c in coords.items() if _holds_position(c, which)}
    for name, c in [*found.items()]:
        is_index = c.dims == (name,) and c.size and not _is_declared(c, which)
        if is_index and abs(c.values).max() > (90 if which == "latitude" else 720):
            del found[name]
    return tuple(sorted(found, key=lambda k: (not _is_declared(found[k], which), -found[k].ndim)))


def _area_coordinate(data: Labelled) -> str | None:
    measure = cell_measure_area(data.attrs)
    for name, coordinate in data.coords.items():
        marked = CELL_AREA in (name, coordinate.attrs.get("standard_name")) or name in measure
        if marked and coordinate.ndim:
            return str(name)
    return None
