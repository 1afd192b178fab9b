"""Matching the coordinates and units of two arrays, allowing for rounding in storage."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import Axes, holds_dates
from rhd_dask.curves.labels import COVARIATE, is_name_of_ids, label_texts
from rhd_dask.curves.notes import note, warn_data
from rhd_dask.errors import InputError, without_secrets

_UNITS = {"kelvin": "k", "kelvins": "k", "celsius": "c", "centigrade": "c", "fahrenheit": "f"}


def align_points(
    data: xr.DataArray,
    expected: xr.DataArray,
    axes: Axes,
    dims: Sequence[str],
    what: str,
    remedy: str,
) -> xr.DataArray:
    """Put ``data`` in the order of ``expected`` along ``dims``, or refuse it if the points differ.

    ``axes`` are those of ``expected``. In the error, ``what`` names the data and ``remedy`` says
    what to do.
    """
    for dim in dims:
        if data.sizes.get(dim) != expected.sizes[dim]:
            raise InputError(
                f"{what} lies on another grid: it has sizes {dict(data.sizes)}, where "
                f"{expected.sizes[dim]} points along {dim!r} are expected. {remedy}"
            )
        if dim in data.indexes and dim in expected.indexes:
            data = _in_stored_order(data, expected[dim], axes)
        data = _in_order_of_names(data, expected, dim, what, remedy)
    for name, old in expected.coords.items():
        placed = name in dims or axes.is_position(name)
        if (
            placed
            and name in data.coords
            and old.ndim
            and set(old.dims) == set(data[name].dims) <= set(dims)
        ):
            values = data[name].transpose(*old.dims).values
            if not same_values(old.values, _in_stored_longitudes(values, old, axes)):
                raise InputError(
                    f"{what} lies on another grid: {name} runs {_extent(values)}, where the "
                    f"expected one runs {_extent(old.values)}. {remedy}"
                )
    return data


def differing_scalar(
    data: xr.DataArray, expected: xr.DataArray, matters: Callable[[xr.DataArray], bool]
) -> str | None:
    """The first scalar coordinate that matters and differs, as "depth = 100, against 5"."""
    for name, old in expected.coords.items():
        new = data[name] if name in data.coords else None
        if new is None or old.ndim or new.ndim or not matters(old):
            continue
        if not same_values(old.values, new.values):
            as_given = str(name).removesuffix("_input")
            return f"{as_given} = {label_texts(new)[0]}, against {label_texts(old)[0]}"
    return None


def _in_order_of_names(
    data: xr.DataArray, expected: xr.DataArray, dim: str, what: str, remedy: str
) -> xr.DataArray:
    """Where stations are named by a coordinate other than their dimension's, follow the names.

    The surest names decide, and of equally sure ones those that agree. Any others that have
    changed places get a warning.
    """
    names = [own for own in _names_along(data, expected, dim) if not own.are_counts]
    names.sort(key=lambda own: (own.doubt, not own.agree))
    surest = next((own for own in names if own.may_decide), None)
    order = np.arange(expected.sizes[dim])
    if surest and not surest.agree:
        if surest.found.is_unique and surest.wanted.isin(surest.found).all():
            order = surest.found.get_indexer(surest.wanted)
            note(f"the points along {dim} were matched by their {surest.name}")
        elif surest.are_needed and len(lacking := surest.wanted.difference(surest.found)):
            raise InputError(f"{what} lacks the {surest.name} {lacking[0]!r}. {remedy}")
    for own in names:
        if sorted(own.found) == sorted(own.wanted) and not own.found[order].equals(own.wanted):
            by = f"their {surest.name}" if surest else "position"
            warn_data(
                without_secrets(
                    f"{what} has its {own.name} in another order, and its points along {dim} were "
                    f"matched by {by}. If that is wrong, make the right ids the index of {dim}."
                )
            )
    if (np.diff(order) == 1).all():
        return data
    index = {dim: expected[dim].variable} if dim in expected.indexes else {}
    return data.isel({dim: order}).assign_coords(index)


class _Names(NamedTuple):
    """A coordinate that may name the points along a dimension, as two arrays have it."""

    name: str
    wanted: pd.Index
    found: pd.Index
    doubt: int  # 0 if CF says that they are ids; up to 3, if they are not even named so
    may_decide: bool  # not if they repeat, or may as well be ranks
    are_needed: bool  # whether points with other names are other points
    are_counts: bool  # 0, 1, 2, ... in both, which says nothing

    @property
    def agree(self) -> bool:
        return self.wanted.equals(self.found)


def _names_along(data: xr.DataArray, expected: xr.DataArray, dim: str) -> Iterator[_Names]:
    if all(name == dim or old.dims != (dim,) for name, old in expected.coords.items()):
        return
    is_numbered = dim not in expected.indexes or _are_counts(expected[dim].values)
    for name, old in expected.coords.items():
        if name not in data.coords or not old.dims == data[name].dims == (dim,):
            continue
        is_text, has_role = old.dtype.kind in "SUOT", "cf_role" in old.attrs
        is_number = old.dtype.kind in "iu" or (old.dtype.kind == "f" and COVARIATE in old.attrs)
        if name == dim and is_numbered:
            continue
        if holds_dates(old) or not (is_text or has_role or (is_number and is_numbered)):
            continue
        wanted, found = (_as_texts(c) for c in (old, data[name]))
        doubt = 1 if COVARIATE not in old.attrs else 2 if is_name_of_ids(str(name)) else 3
        have_moved = is_numbered and (found.isin(wanted) & (found != wanted)).any()
        are_needed = is_text and doubt < 3 and (have_moved or dim not in expected.indexes)
        are_ranks = is_number and _are_counts(np.sort(old.values)) and old.values.min() in (0, 1)
        yield _Names(
            str(name),
            wanted,
            found,
            doubt=0 if has_role else doubt,
            may_decide=wanted.is_unique and not (are_ranks and doubt == 3),
            are_needed=has_role or are_needed,
            are_counts=are_ranks and _are_counts(old.values) and wanted.equals(found),
        )


def _as_texts(coordinate: xr.DataArray) -> pd.Index:
    values = coordinate.values.tolist()
    texts = (own.decode(errors="replace") if isinstance(own, bytes) else str(own) for own in values)
    return pd.Index([text.strip() for text in texts])


def _are_counts(values: np.ndarray) -> bool:
    return values.dtype.kind in "fiu" and bool((np.diff(values) == 1).all())


def select_cells(stored: xr.DataArray, data: xr.DataArray, axes: Axes) -> xr.DataArray:
    """Select a result's climatology or trend at the cells of new series. Time is last in both.

    The new series may have further dimensions, such as members, but no further horizontal ones.
    """
    what, stored_axes = stored.name, Axes.of(stored)
    error = InputError(
        f"The stored {what} does not cover the new data's cells, {dict(data.sizes)}. Pass data on "
        "the sample's grid."
    )
    own, further = {*stored.dims[:-1]}, {*data.dims[:-1]} - {*stored.dims[:-1]}
    if not own <= {*data.dims[:-1]} or further & {*axes.horizontal_dims(data)}:
        raise error
    for dim in stored.dims[:-1]:
        if dim in stored.indexes and dim in data.indexes:
            old, new = (
                stored[dim].values,
                _in_stored_longitudes(data[dim].values, stored[dim], stored_axes),
            )
            order = np.argsort(old)
            near = (
                {"method": "nearest", "tolerance": coordinate_tolerance(old)}
                if old.dtype.kind == "f"
                else {}
            )
            places = pd.Index(old[order]).get_indexer(new, **near)
            if (places < 0).any():
                raise error
            if not np.array_equal(order[places], range(len(old))):
                stored = stored.isel({dim: order[places]})
    others = [str(dim) for dim in stored.dims[:-1]]
    return align_points(
        stored, data, axes, others, f"The stored {what}", "Pass data on the sample's grid."
    )


def _in_stored_longitudes(values: np.ndarray, stored: xr.DataArray, axes: Axes) -> np.ndarray:
    """Shift longitudes by whole turns into the range of ``stored``. Other values stay."""
    if stored.name not in axes.longitudes or values.dtype.kind not in "fiu":
        return values
    if same_values(stored.values, values):  # they may hold both 0 and 360
        return values
    west = float(stored.min()) - 1e-3
    return (values.astype(float) - west) % 360 + west


def _in_stored_order(data: xr.DataArray, stored: xr.DataArray, axes: Axes) -> xr.DataArray:
    new = data[stored.name].values
    if not (new.dtype.kind in "fiu" and same_values(np.sort(stored.values), np.sort(new))):
        new = _in_stored_longitudes(new, stored, axes)  # which would take 360 for 0
    if same_values(stored.values, new):
        return data
    order = np.argsort(new, kind="stable")[np.argsort(np.argsort(stored.values, kind="stable"))]
    return data if (np.diff(order) == 1).all() else data.isel({stored.name: order})


def _extent(values: np.ndarray) -> str:
    return f"from {values.flat[0]} to {values.flat[-1]}"


def normalized_units(units: object) -> str:
    """One spelling for the many of a unit; for temperatures it is "k", "c" or "f"."""
    text = str(units).lower().replace("°", "").replace("_", "").replace(" ", "")
    text = text.removeprefix("degrees").removeprefix("degree").removeprefix("deg")
    return _UNITS.get(text, text)


def require_same_units(expected: object, found: object, what: str) -> None:
    """Refuse kelvin against Celsius, and accept the many spellings of either."""
    if expected and found and normalized_units(expected) != normalized_units(found):
        raise InputError(
            f"{what}: the units are {found!r}, where {expected!r} is expected. Convert them."
        )


def coordinate_tolerance(coordinate: np.ndarray) -> float:
    """The tolerance for comparing a coordinate's values: a hundredth of its typical step."""
    finite = coordinate[np.isfinite(coordinate)].astype(float)
    if len(finite) < 2:
        return 1e-4
    if coordinate.ndim == 1:
        step = np.median(np.diff(np.sort(finite)))
    else:
        step = np.ptp(finite) / len(coordinate)
    return float(step) / 100


def same_values(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two coordinates agree, within ``coordinate_tolerance`` if they are floats."""
    if one.shape != other.shape:
        return False
    if one.dtype.kind in "fiu" and other.dtype.kind in "fiu":
        if "f" not in (one.dtype.kind, other.dtype.kind):
            return bool((one == other).all())
        return bool(np.allclose(one, other, rtol=0, atol=coordinate_tolerance(one), equal_nan=True))
    if one.dtype.kind == other.dtype.kind == "M":  # they may be a rounding error apart
        one, other = (own.astype("M8[us]").astype(float) / 1e6 for own in (one, other))
        return bool((np.abs(one - other) <= min(10 * coordinate_tolerance(one), 300)).all())
    return [*map(str, one.flat)] == [*map(str, other.flat)]
