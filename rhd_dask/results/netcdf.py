"""Writing a dataset as a NetCDF file, also where it has names that NetCDF forbids."""

import json
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import xarray as xr

from rhd_dask.errors import JobError
from rhd_dask.files.faults import writing

_OWN_NAMES = "own_names"  # the attribute that maps each stand-in to the name that it stands for
_ALLOWED = re.compile(r"[\w\x80-\U0010ffff][^/\x00-\x1f\x7f]*(?<! )")
_LONGEST_BYTES = 255


def write_netcdf(dataset: xr.Dataset, path: str, known_as: str) -> None:
    """Write a variable at a time, from this process: HDF5 takes one writer."""
    dataset = _with_stand_ins(dataset)
    lazy = [name for name, variable in dataset.data_vars.items() if variable.chunks]
    _write(dataset.drop_vars(lazy), path, "w", known_as)
    for name in lazy:
        _write(dataset[[name]].compute(), path, "a", known_as)


def _write(dataset: xr.Dataset, path: str, mode: Any, known_as: str) -> None:
    with writing(known_as):
        try:
            dataset.to_netcdf(path, mode=mode, engine="netcdf4")
        except JobError:  # of a coordinate that the workers compute
            raise
        except (RuntimeError, OSError) as error:  # the library's, which hides the system's
            with open(path, "ab") as file:
                file.write(bytes(2**20))
            raise OSError(f"{known_as} cannot be written: {error}. Is the disk full?") from None


def _with_stand_ins(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with an allowed name in the place of each forbidden one."""
    names = {*dataset.dims, *dataset.variables, *dataset.attrs}
    names.update(name for variable in dataset.variables.values() for name in variable.attrs)
    stand_ins = {}
    for name in sorted(filter(_is_forbidden, map(str, names))):
        stand_in = re.sub(r"\W", "_", name, flags=re.ASCII)[:200] or "_"
        while stand_in in names:
            stand_in += "_"
        names.add(stand_in)
        stand_ins[name] = stand_in
    if not stand_ins:
        return dataset
    own_names = json.dumps({stand_in: name for name, stand_in in stand_ins.items()})
    return _renamed(dataset, stand_ins).assign_attrs({_OWN_NAMES: own_names})


def _is_forbidden(name: str) -> bool:
    is_kept = unicodedata.is_normalized("NFC", name) and len(name.encode()) <= _LONGEST_BYTES
    return not (is_kept and _ALLOWED.fullmatch(name))


def with_own_names(dataset: xr.Dataset) -> xr.Dataset:
    """A dataset that was read from such a file, with the names that it had."""
    own_names = json.loads(dataset.attrs.pop(_OWN_NAMES, "{}"))
    return _renamed(dataset, own_names) if own_names else dataset


def _renamed(dataset: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    taken = {*dataset.dims, *dataset.variables}
    dataset = dataset.rename({old: new for old, new in names.items() if old in taken}).copy()
    owners: list[Any] = [dataset, *dataset.variables.values()]
    for owner in owners:
        owner.attrs = {names.get(name, name): value for name, value in owner.attrs.items()}
    return dataset
