"""Opening one NetCDF file or Zarr store lazily, and choosing its variables."""

import math
import uuid
import warnings
import zlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from rhd_dask.curves.axes import horizontal, is_horizontal
from rhd_dask.curves.calendars import with_real_time
from rhd_dask.curves.grids.classic import expected_length
from rhd_dask.curves.locations import filesystem, is_remote
from rhd_dask.curves.weights import CELL_AREA, area_named_in, on_sphere
from rhd_dask.errors import InputError

READ_BYTES = 2**25
_SETTINGS: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}


def open_grid(location: str, form: str) -> xr.Dataset:
    """``form`` is "zarr", "netcdf3" or "netcdf4". Each file is unpacked by its own scale."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dataset = _open_zarr(location) if form == "zarr" else _open_netcdf(location, form)
    except InputError:
        raise
    except Exception as error:  # each library has its own for a damaged file
        raise _damaged(location, error) from None
    positions = [
        name
        for name, variable in dataset.data_vars.items()
        if is_horizontal(variable, "latitude") or is_horizontal(variable, "longitude")
    ]
    return dataset.set_coords(positions)


def _open_zarr(location: str) -> xr.Dataset:
    node = zarr.open(location, mode="r")
    if isinstance(node, zarr.Group):
        # Consolidated metadata can be stale, so it is used only where nothing can be listed.
        unlistable = location.startswith(("http:", "https:"))
        return xr.open_zarr(
            location,
            chunks=None,
            consolidated=unlistable,
            **{k: v for k, v in _SETTINGS.items() if k != "cache"},
        )
    return xr.Dataset({"curves": plain_array(node, location, node.chunks)})


def plain_array(array: Any, location: str, stored_chunks: Sequence[int]) -> xr.DataArray:
    """A stored (n, p) array that has no labels."""
    if array.ndim != 2:
        raise InputError(f"{location} holds an array of shape {array.shape}, not curves by points.")
    return xr.DataArray(_lazily(array, stored_chunks), dims=("curve", "time"))


def _lazily(array: Any, stored_chunks: Sequence[int]) -> da.Array:
    steps = _read_steps(array.shape, stored_chunks, array.dtype.itemsize)
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(array, steps, name=_fresh_name(), meta=meta, fancy=False)


def _open_netcdf(location: str, form: str) -> xr.Dataset:
    system, path = filesystem(location)
    if form == "netcdf3":
        with system.open(path) as stream:
            expected = expected_length(stream)
        if system.size(path) < expected:
            raise ValueError(f"it has {system.size(path):,} of its {expected:,} bytes")
    if not is_remote(location):
        return xr.open_dataset(location, engine="netcdf4", **_SETTINGS)
    dataset = _open_remote(location, form)
    for name, variable in dataset.data_vars.items():
        if variable.ndim and variable.size:
            array = _Stored(
                location,
                variable.shape,
                variable.dtype,
                partial(_remote_part, location, form, name),
            )
            stored = variable.encoding.get("chunksizes") or (1,) * variable.ndim
            dataset.variables[name].data = _lazily(array, stored)
    return dataset


def _open_remote(location: str, form: str) -> xr.Dataset:
    system, path = filesystem(location)
    engine = "scipy" if form == "netcdf3" else "h5netcdf"
    return xr.open_dataset(system.open(path), engine=engine, **_SETTINGS)


def _remote_part(location: str, form: str, name: Hashable, where: Any) -> np.ndarray:
    """Opened anew by whoever reads it: an open remote file cannot travel in a Dask graph."""
    with _open_remote(location, form) as dataset:
        return _part_of(dataset.variables[name], where)


@dataclass(frozen=True, eq=False)
class _Stored:
    """An array for Dask to read, which names its source if a chunk is damaged."""

    source: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Any], np.ndarray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, where: Any) -> np.ndarray:
        try:
            return self.read(where)
        except (RuntimeError, ValueError, EOFError, zlib.error) as error:  # of the decompressors
            raise _damaged(self.source, error) from None


def _damaged(source: str, error: Exception) -> InputError:
    return InputError(
        f"{source} cannot be read: {error}. If it is truncated or damaged, fetch it again."
    )


def variables_in(dataset: xr.Dataset) -> list[str]:
    """The variables that could be curves: no bounds, cell areas, text or scalars."""
    helpers = {
        word
        for variable in dataset.variables.values()
        for key in ("bounds", "climatology", "cell_measures")
        for word in str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
    }
    return [
        str(name)
        for name, variable in dataset.data_vars.items()
        if variable.ndim
        and variable.dtype.kind in "fiub"
        and name not in helpers
        and not str(name).endswith(("_bnds", "_bounds"))
        and variable.attrs.get("standard_name") != CELL_AREA
    ]


def choose_variables(
    dataset: xr.Dataset, asked: Sequence[str] | None, usual: Sequence[str], source: str
) -> list[str]:
    """Those ``asked`` for; else the ``usual`` ones; else the only one of the most dimensions."""
    if asked:
        return list(asked)
    choices = variables_in(dataset)
    if usual and (len(usual) > 1 or usual[0] in choices):
        return list(usual)
    fullest = [n for n in choices if dataset[n].ndim == max(dataset[c].ndim for c in choices)]
    if not fullest:
        raise InputError(f"{source} holds no variable of numbers. Check the path.")
    if len(fullest) > 1:
        along = next((d for d in dataset[fullest[0]].dims if str(d).lower() == "time"), None)
        single = along is not None and dataset.sizes[along] == 1
        raise InputError(
            f"{source} holds several variables: {', '.join(choices)}. Choose with var (--var)."
            + " Note too that one time step makes no curve: pass several files." * single
        )
    return fullest


def take_variable(dataset: xr.Dataset, name: str, source: str, areas: bool = True) -> xr.DataArray:
    """A variable with its dates decoded and, where the dataset gives them, its cells' areas."""
    if name not in dataset.data_vars:
        raise InputError(
            f"{source} has no variable {name!r}. Choose with var (--var) from: "
            f"{', '.join(variables_in(dataset))}."
        )
    array = dataset[name]
    area = _cell_area(dataset, array) if areas else None
    if area is not None and set(area.dims) <= set(array.dims):
        array = array.assign_coords({CELL_AREA: area})
    return with_real_time(array, source)


def _cell_area(dataset: xr.Dataset, array: xr.DataArray) -> xr.Variable | None:
    named = area_named_in({**array.encoding, **array.attrs})
    for name, variable in dataset.variables.items():
        if name in named or variable.attrs.get("standard_name") == CELL_AREA:
            return variable.to_base_variable()
    axes = [horizontal(array, which) for which in ("latitude", "longitude")]
    corners = [dataset.variables.get(c.attrs.get("bounds")) for c in axes if c is not None]
    if len(corners) < 2 or not all(c is not None and c.shape[2:] == (4,) for c in corners):
        return None
    north, east = (np.asarray(c) for c in corners)
    points = on_sphere(north, east)
    across = np.cross(points[:, :, 2] - points[:, :, 0], points[:, :, 3] - points[:, :, 1])
    area = np.linalg.norm(across, axis=-1) / 2
    attrs = {"standard_name": CELL_AREA, "units": "sr"}
    return xr.Variable(corners[0].dims[:2], area.clip(1e-6 * np.nanmedian(area)), attrs)  # type: ignore[union-attr]


def in_chunks(array: xr.DataArray, source: str) -> xr.DataArray:
    """Have Dask read whole stored chunks, enough of them at a time to be worth a task."""
    if array.chunks is not None:
        return array
    stored = array.encoding.get("preferred_chunks", {})
    variable = _Stored(source, array.shape, array.dtype, partial(_part_of, array.variable))
    return array.copy(deep=False, data=_lazily(variable, [stored.get(d, 1) for d in array.dims]))


def _part_of(variable: xr.Variable, where: Any) -> np.ndarray:
    return variable[where].values


def _read_steps(shape: Sequence[int], stored: Sequence[int], itemsize: int) -> tuple[int, ...]:
    steps = [max(min(step, size), 1) for step, size in zip(stored, shape, strict=True)]
    for axis in reversed(range(len(shape))):
        room = max(READ_BYTES // (math.prod(steps) * itemsize), 1)
        steps[axis] = max(min(steps[axis] * room, shape[axis]), 1)
    return tuple(steps)


def _fresh_name() -> str:
    """A file that was rewritten must not be taken for what the cluster still holds."""
    return f"read-{uuid.uuid4().hex}"
