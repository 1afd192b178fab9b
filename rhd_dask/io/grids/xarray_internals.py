"""Every use of xarray's non-public API, so that a change in xarray is fixed in one place."""

import copy
from collections.abc import Callable
from typing import Any

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

NETCDF_LOCK = NETCDF4_PYTHON_LOCK
"""The lock that xarray holds while it calls the NetCDF and HDF5 libraries, which are not
thread-safe. Direct calls to those libraries must hold it too."""


def mask_and_scale(variable: xr.Variable) -> xr.Variable:
    """Apply a variable's CF fill values, scale and offset. Times are not decoded."""
    return xr.conventions.decode_cf_variable(
        "values", variable, decode_times=False, decode_timedelta=False
    )


def replace_wrapped_array(source: Any, replace: Callable[[Any], Any]) -> Any:
    """Apply ``replace`` to the array inside xarray's lazy-indexing wrappers, or to a bare array.

    The wrappers are copied, not modified. If ``replace`` returns its argument, so does this.
    """
    if not type(source).__module__.startswith("xarray."):
        return replace(source)
    for name in ("array", "_array"):
        inner = getattr(source, name, None)
        if inner is not None and (replaced := replace_wrapped_array(inner, replace)) is not inner:
            wrapper = copy.copy(source)
            setattr(wrapper, name, replaced)
            return wrapper
    return source
