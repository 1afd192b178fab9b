"""Any format that has an xarray backend. The backend decodes; the workers read through it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.notes import listed
from rhd_dask.engine.chunking import Region
from rhd_dask.errors import InputError
from rhd_dask.files.faults import reading
from rhd_dask.files.locations import split_location
from rhd_dask.io.grids.stored import StoredArray
from rhd_dask.options import InputOptions

GRIB_ENGINE = "cfgrib"
# By default cfgrib writes an index beside the file, and leaves out what does not fit one grid.
_SETTINGS: dict[str, dict[str, Any]] = {GRIB_ENGINE: {"indexpath": "", "errors": "raise"}}


@dataclass(frozen=True, eq=False)
class BackendArray(StoredArray):
    """A variable that a backend has opened, and not loaded. Its pickle opens the file again."""

    location: str
    variable: xr.Variable

    def read(self, region: Region) -> np.ndarray:
        with reading(self.location, (Exception,)):
            return self.variable[region].values


def open_by_backend(location: str, options: InputOptions) -> xr.Dataset:
    """The dataset that the option ``engine`` gives; without that, the location is GRIB."""
    engine = options.engine or GRIB_ENGINE
    _require_backend(engine, location)
    settings = {**_SETTINGS.get(engine, {}), **({"group": options.group} if options.group else {})}

    def opened(**more: Any) -> xr.Dataset:
        path = split_location(location)[0]
        return xr.open_dataset(path, engine=engine, cache=False, **settings, **more)

    def explain(_: str, error: Exception) -> InputError:
        return InputError(
            f"{location} cannot be read by the backend {engine}: {str(error)[:300]}. Check that "
            "the file is whole and of that format; or open it with xarray, and pass the dataset."
        )

    with reading(location, (Exception,), explain), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _with_degrees(opened())
        except ValueError as error:
            if type(error).__name__ != "DatasetBuildError":  # GRIB messages of several shapes
                raise
            if not options.var:
                raise InputError(
                    f"{location} holds variables on different levels, steps or grids. Choose with "
                    "var (--var), by the names that `grib_ls -p cfVarName` lists."
                ) from None
        parts = [opened(filter_by_keys={"cfVarName": name}) for name in options.var]
        return xr.merge(parts, compat="override", join="exact")


def _with_degrees(dataset: xr.Dataset) -> xr.Dataset:
    """Give y and x their units, where CF's grid mapping says that they are positions."""
    mappings = {variable.attrs.get("grid_mapping_name") for variable in dataset.variables.values()}
    if mappings - {None} == {"latitude_longitude"} and {"y", "x"} <= {*dataset.indexes}:
        dataset.y.attrs.setdefault("units", "degrees_north")
        dataset.x.attrs.setdefault("units", "degrees_east")
    return dataset


def _require_backend(engine: str, location: str) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of other backends, which fail to load
        installed = xr.backends.list_engines()
    if engine == GRIB_ENGINE and engine not in installed:
        raise InputError(
            f"{location} is a GRIB file, which needs the extra 'grib'. Install that; or convert "
            "the file: cdo -f nc4 copy IN OUT.nc."
        )
    if engine not in installed:
        raise InputError(
            f"xarray has no backend {engine!r}. Install its package, on the workers too; or "
            f"choose from: {listed([*installed])}."
        )


def with_backend_values(array: xr.DataArray, location: str) -> xr.DataArray:
    """A variable of ``open_by_backend``, with its values read by Dask's tasks."""
    if array.chunks is not None:
        return array
    preferred = array.encoding.get("preferred_chunks", {})
    chunks = [int(np.max(preferred.get(dim, 1))) for dim in array.dims]
    stored = BackendArray(array.shape, array.dtype, location, array.variable)
    return array.copy(deep=False, data=stored.to_dask(chunks))
