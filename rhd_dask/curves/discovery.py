"""The files and stores that paths, globs, folders and URLs stand for."""

import glob
from collections.abc import Sequence
from typing import Any

from rhd_dask.errors import InputError
from rhd_dask.files.locations import filesystem, is_remote

_ZARR_METADATA = (".zgroup", ".zarray", "zarr.json", ".zmetadata")
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_OTHERS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".npy")


def expand(locations: Sequence[str]) -> list[str]:
    """The files and stores that some absolute locations stand for, each once."""
    found: list[str] = []
    for location in locations:
        system, path = filesystem(location)
        if system.exists(path):
            paths = [path]
        elif glob.has_magic(path):
            paths = sorted(p for p in system.glob(path) if not _hidden(p))
            if not paths:
                raise InputError(f"Nothing matches {location}. Check the pattern.")
        else:
            raise InputError(f"{location} does not exist. Check the path.")
        members = [member for p in paths for member in _members(system, p)]
        found += [system.unstrip_protocol(m) if is_remote(location) else m for m in members]
    return list(dict.fromkeys(found))


def _hidden(path: str) -> bool:
    return path.rstrip("/").rpartition("/")[2].startswith(".")


def _is_zarr(system: Any, path: str) -> bool:
    return any(system.exists(f"{path}/{name}") for name in _ZARR_METADATA)


def _members(system: Any, path: str) -> list[str]:
    """A folder stands for the grids under it or, if it has none, for its tables."""
    if system.isfile(path) or _is_zarr(system, path):
        return [path]
    grids: list[str] = []
    others: list[str] = []
    pending = [path]
    while pending:
        folder = pending.pop()
        for entry in system.ls(folder, detail=True):
            name = entry["name"].rstrip("/")
            if _hidden(name) or name == folder:
                continue
            if entry["type"] == "directory" or (entry.get("islink") and system.isdir(name)):
                (grids if _is_zarr(system, name) else pending).append(name)
            elif name.lower().endswith(NETCDF_SUFFIXES + _OTHERS):
                (grids if name.lower().endswith(NETCDF_SUFFIXES) else others).append(name)
    if not grids and not others:
        raise InputError(f"The folder {path} is no Zarr store, and holds no NetCDF file or table.")
    return sorted(grids or others)
