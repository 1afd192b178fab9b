"""The columns and variables that ``by`` names, as coordinates along the curves.

Readers mark them as covariates: they describe a curve, and play no part in naming it.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import Axes, is_time_name
from rhd_dask.curves.labels import COVARIATE, label_texts
from rhd_dask.errors import InputError
from rhd_dask.options import InputOptions

_OF_DATES = ("dayofweek", "month", "season")


def with_labels(dataset: xr.Dataset, options: InputOptions) -> xr.Dataset:
    """A dataset with the labels as coordinates, and likewise any times of each curve's own."""
    names = options.labels
    if options.takes_own_times:
        times = [k for k, v in dataset.data_vars.items() if is_time_name(k) and v.ndim > 1]
        dataset = dataset.set_coords([k for k in times if k not in (options.var or ())])
    dataset = _named_by_ids(dataset, names)
    found = {name: dataset[name] for name in names if name in dataset.data_vars}
    return dataset.assign_coords(
        {name: (v.dims, v.data, {**v.attrs, COVARIATE: 1}) for name, v in found.items()}
    )


def scalar_labels(arrays: Sequence[xr.DataArray], dim: str) -> dict[Hashable, xr.Variable]:
    """The labels that each array has once, along the dimension on which the arrays are joined."""
    names = [str(k) for k, c in arrays[0].coords.items() if COVARIATE in c.attrs and not c.ndim]
    sizes = [array.sizes.get(dim, 1) for array in arrays]
    for name in names:
        if not all(name in array.coords and not array[name].ndim for array in arrays):
            raise InputError(f"Only some of the files have one {name}. Give it to all of them.")
    return {
        name: xr.Variable(dim, np.repeat([a[name].values for a in arrays], sizes), {COVARIATE: 1})
        for name in names
    }


def with_one_label_each(
    array: xr.DataArray, axes: Axes, names: Sequence[str], along: Sequence[str], is_folded: bool
) -> xr.DataArray:
    """The array with its labels in memory, and one of each for a curve or a series.

    ``along`` are the dimensions that the curves are said to run along, if any are.
    """
    within = [*along] or [axes.time or str(array.dims[-1])]
    within += [axes.time] if is_folded and axes.time else []
    names = [name for name in names if name in array.coords]
    for name in [name for name in names if name not in array.dims]:
        label = array[name].variable.compute()
        label = label.astype(str) if label.dtype.kind == "S" else label
        first = label.isel({dim: 0 for dim in within if dim in label.dims})
        if first.broadcast_equals(label):
            array = array.assign_coords({name: first})
        elif not (is_folded and name in _OF_DATES):
            raise InputError(
                f"by names {name}, which changes along {', '.join(dict.fromkeys(within))}. It "
                f"needs one value for each {'series' if is_folded else 'curve'}."
            )
    return array


def _named_by_ids(dataset: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Name a table's curves as they would be without the columns of labels."""
    labels = [n for n in names if n in dataset.coords and COVARIATE in dataset[n].attrs]
    if not labels or dataset[labels[0]].ndim != 1:
        return dataset
    dim = str(dataset[labels[0]].dims[0])
    if dim in labels:  # the table has no ids
        return dataset.swap_dims({dim: "curve"})
    ids = [str(k) for k, c in dataset.coords.items() if c.dims == (dim,) and k not in labels]
    if dim in dataset.indexes or not ids or any(COVARIATE in dataset[k].attrs for k in ids):
        return dataset
    repeats = pd.DataFrame({k: dataset[k].values for k in ids}).duplicated().to_numpy()
    if repeats.any():
        curve = ", ".join(f"{k}={label_texts(dataset[k][[repeats.argmax()]])[0]}" for k in ids)
        raise InputError(
            f"by needs one {' and one '.join(labels)} for each id, and {curve} has several. Mend "
            "the table; or, to make a curve or a series of each, pass --id-columns "
            f"{','.join([*ids, *labels])}."
        )
    return dataset.swap_dims({dim: ids[0]}) if len(ids) == 1 else dataset
