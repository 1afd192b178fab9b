"""A result that xarray has sorted, transposed or cut, back in its declared layout."""

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.detect.outlier_tests import TESTS
from rhd_dask.errors import InputError
from rhd_dask.results.accessors import along_dims, curve_dims
from rhd_dask.results.schema import ALONG, COMPONENT, CURVES, SHARE, SUBTRACTED, TEST, VARIABLES


def in_declared_order(result: xr.Dataset) -> xr.Dataset:
    """Give each variable its declared order of dimensions, or refuse one that has other ones.

    The order of the curves and of their points is the user's, and stays.
    """
    stacked = [dim for dim in result.dims if isinstance(result.indexes.get(dim), pd.MultiIndex)]
    result = result.reset_index(stacked) if stacked else result
    own, changed = {CURVES: curve_dims(result), ALONG: along_dims(result)}, {}
    for name, spec in VARIABLES.items():
        if name not in result.data_vars:
            continue
        variable = result.variables[name]
        dims = tuple(each for dim in spec.dims for each in own.get(dim, [dim]))
        is_same_kind = (variable.dtype.kind == "f") == (np.dtype(spec.dtype).kind == "f")
        if sorted(map(str, variable.dims)) != sorted(dims) or not is_same_kind or not own[CURVES]:
            raise InputError(
                f"The result's {name!r} is no longer as it was computed: it has the dimensions "
                f"{variable.dims} and the type {variable.dtype}. Pass the result as it was, or "
                "sorted, transposed or sliced; mask or reduce its variables one by one."
            )
        if variable.dims != dims:
            changed[name] = variable.transpose(*dims)
    for name, last in SUBTRACTED.items():
        if name in result.data_vars and result[name].dims[-1] != last:
            changed[name] = result.variables[name].transpose(..., last)
    return _with_own_labels_sorted(result.assign(changed) if changed else result)


def _with_own_labels_sorted(result: xr.Dataset) -> xr.Dataset:
    """Code finds components, shares, tests, seasons and terms by their place."""
    for dim in (COMPONENT, SHARE, TEST, *SUBTRACTED.values()):
        if dim in result.indexes:
            labels = result.indexes[dim].to_numpy()
            if dim == TEST:  # an unknown one is refused when the model is loaded
                labels = np.array([[*TESTS, name].index(name) for name in labels])
            order = np.argsort(labels)[:: -1 if dim == "trend_term" else 1]
            if (np.diff(order) < 0).any():
                result = result.isel({dim: order})
    return result


def whole_sample(result: xr.Dataset) -> xr.Dataset:
    """A result in its declared order. One of scored curves is refused: it lacks its sample."""
    if result.attrs["kind"] != "sample":
        raise InputError(
            "This result holds scored curves, not the sample that they were scored against. "
            "Pass the result of analyze or `rhd run`."
        )
    return in_declared_order(result)
