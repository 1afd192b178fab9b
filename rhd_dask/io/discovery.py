"""Expanding paths, globs, folders and URLs into files and stores, and detecting their formats.

A remote file's metadata comes from the listing of its folder, which saves a request per file. A
format is detected from a file's first bytes; the name counts only if those are not recognized.
"""

import glob
import os
import re
import stat
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from rhd_dask.errors import AccessFailed, AccessFault, AccessRefused, InputError
from rhd_dask.files.faults import reading
from rhd_dask.files.locations import (
    absolute,
    explaining_access_errors,
    filesystem,
    is_remote,
    is_web,
    with_options_of,
)

ZARR_METADATA = (".zmetadata", ".zgroup", ".zarray", "zarr.json")
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
TABLE_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".npy")
_PACKED_GRIDS = (".nc.gz", ".nc.bz2")
_FALLBACK_SUFFIXES = (".xlsx", ".zip")
_OF_ICECHUNK = ("snapshots", "manifests")
_BACKEND_SUFFIXES = (".grib", ".grb", ".grib1", ".grib2", ".grb2", ".tif", ".tiff")

Info = dict[str, Any]
"""What a listing says of a file or a folder: at least its ``type``."""

NETCDF_FORMS = ("netcdf3", "netcdf4")
TABLE_FORMS = ("text", "parquet", "workbook")
BACKEND = "backend"  # read through xarray: GRIB, or whatever the option ``engine`` is for
PACKED_FORMS = ("zip", "gzip", "bz2", "xz")

_SIGNATURE_BYTES = 264
_SUPPORTED_SIGNATURES = {
    rb"CDF[\x01\x02\x05]": "netcdf3",
    rb"\x89HDF": "netcdf4",
    rb"(?s)(\x01\r\r\n.{0,60})?GRIB.*[\x00-\x08]": BACKEND,  # perhaps after a bulletin's header
    rb"PAR1": "parquet",
    rb"\x93NUM": "npy",
    rb"PK(\x03\x04|\x05\x06)": "zip",
    rb"\x1f\x8b": "gzip",
    rb"BZh\d1AY": "bz2",
    rb"\xfd7zXZ": "xz",
}
_UNSUPPORTED_SIGNATURES = {
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it to NetCDF: h4tonccf_nc4 IN OUT.nc",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind, or locked. Save it as .xlsx or CSV",
    rb".{257}ustar[\x00 ]": "a tar archive. Unpack it (tar -xf IN), and pass the folder",
    rb"\x1f\x9d": "compressed as .Z. Unpack it: gzip -d IN",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it: zstd -d IN",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive. Unpack it, and pass the folder",
    rb"II[*+]\x00|MM\x00[*+]": "a TIFF image. Install rioxarray, and pass --engine rasterio",
    rb"MATLAB \d": "a MATLAB file. Save the matrix with writematrix, as CSV",
    rb"ARROW1\x00": "an Arrow (Feather) file. Save it as Parquet",
    rb"\x80[\x02-\x05]": "a Python pickle, which is never opened. Save it as Parquet or .npy",
}


def expand(locations: Sequence[str]) -> dict[str, Info]:
    """Expand absolute locations into files and stores, in order and without duplicates."""
    found: dict[str, Info] = {}
    for location in locations:
        archive, member = zip_member(location)
        if member:
            found |= {f"zip://{member}::{match}": info for match, info in expand([archive]).items()}
            continue
        system, path = filesystem(location)
        with explaining_access_errors(location):
            matches = _matches(system, path, location)
            members = {
                m: i for match in matches.items() for m, i in _members(system, *match).items()
            }
        if is_remote(location):
            members = {
                with_options_of(location, system.unstrip_protocol(m)): i for m, i in members.items()
            }
        found |= members
    return found


def zip_member(location: str) -> tuple[str, str | None]:
    """Split fsspec's zip://MEMBER::ARCHIVE into (archive, member); otherwise (location, None)."""
    match = re.fullmatch(r"zip://(?:options=[^@]*@)?(.*?)::(.+)", location)
    return (absolute(match[2]), match[1] or "*") if match else (location, None)


def is_web_store(location: str) -> bool:
    """Whether a location is a Zarr store on a web server, found by probing for its metadata."""
    if (
        not is_web(location)
        or "?" in location
        or location.endswith(NETCDF_SUFFIXES + TABLE_SUFFIXES)
    ):
        return False
    system, path = filesystem(location)
    fault: AccessFault | None = None
    for name in ZARR_METADATA:
        try:
            if system.exists(f"{path}/{name}"):
                return True
        except AccessRefused as error:  # some servers refuse, rather than answer "not found"
            fault = error
        except AccessFailed as error:
            fault = error
            break
    if fault:  # irrelevant if the location turns out to be a file
        with suppress(FileNotFoundError):
            if system.info(path).get("mimetype") != "text/html":
                return False
        if isinstance(fault, AccessFailed) or not glob.has_magic(path):
            raise fault
    return False


def _matches(system: Any, path: str, location: str) -> dict[str, Info]:
    """The entry at a path if there is one; otherwise the entries that match it as a glob."""
    if is_web_store(location):
        return {path: {"type": "directory"}}
    with suppress(FileNotFoundError, NotADirectoryError):
        return {path: system.info(path)}
    if not glob.has_magic(path):
        raise InputError(f"{location} does not exist. Check the path.")
    if is_remote(location):
        matches = system.glob(path, detail=True)
    else:  # fsspec's glob is slow: it stats each file
        paths = glob.glob(path, recursive=True, include_hidden=True)
        matches = {p: {"type": "directory" if os.path.isdir(p) else "file"} for p in paths}
    if not (visible := sorted(p for p in matches if not _name(p).startswith("."))):
        raise InputError(f"Nothing matches {location}. Check the pattern.")
    return {p: matches[p] for p in visible}


def _name(path: str) -> str:
    return path.rstrip("/").rpartition("/")[2]


def _is_zarr(system: Any, path: str) -> bool:
    return any(system.exists(f"{path}/{name}") for name in ZARR_METADATA)


def _members(system: Any, path: str, info: Info) -> dict[str, Info]:
    """Expand a folder to its grids; failing that, its tables; workbooks and zips; GRIB or TIFF."""
    if info["type"] != "directory" or _is_zarr(system, path):
        return {path: info}
    grids: dict[str, Info] = {}
    tables: dict[str, Info] = {}
    last_resort: dict[str, Info] = {}
    for_backends: dict[str, Info] = {}
    pending = [path]
    while pending:
        folder = pending.pop()
        entries = {entry["name"].rstrip("/"): entry for entry in system.ls(folder, detail=True)}
        if any(f"{folder}/{name}" in entries for name in ZARR_METADATA):
            grids[folder] = {"type": "directory"}
            continue
        for name, entry in entries.items():
            if _name(name).startswith(".") or name == folder:
                continue
            if entry["type"] == "directory" or (entry.get("islink") and system.isdir(name)):
                pending.append(name)
            elif name.lower().endswith(NETCDF_SUFFIXES + TABLE_SUFFIXES):
                (grids if name.lower().endswith(NETCDF_SUFFIXES) else tables)[name] = entry
            elif name.lower().endswith(_PACKED_GRIDS) and name.rpartition(".")[0] not in entries:
                grids[name] = entry
            elif name.lower().endswith(_FALLBACK_SUFFIXES) and not _name(name).startswith("~$"):
                last_resort[name] = entry
            elif name.lower().endswith(_BACKEND_SUFFIXES):
                for_backends[name] = entry
    if not (grids or tables) and all(system.exists(f"{path}/{own}") for own in _OF_ICECHUNK):
        raise InputError(
            f"{path} is an Icechunk repository. Open a session's store with xarray.open_zarr, and "
            "pass the dataset to rhd_dask.analyze."
        )
    if not (found := grids or tables or last_resort or for_backends):
        raise InputError(
            f"The folder {path} is no Zarr store, and holds no NetCDF file or table. For files of "
            "other names, pass a glob."
        )
    return dict(sorted(found.items()))


def form_of(location: str) -> str:
    """The format: one of the ``*_FORMS``, ``BACKEND``, "npy" or "zarr". Raises for some others."""
    with reading(location, (OSError,)):
        start = _first_bytes(location)
    if start is None:
        return "zarr"
    if not start:
        raise InputError(f"{location} is empty. Fetch it again, or remove it.")
    for signature, form in _SUPPORTED_SIGNATURES.items():
        if re.match(signature, start):
            return form
    for signature, advice in _UNSUPPORTED_SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{location} is {advice}.")
    return "netcdf4" if has_netcdf_suffix(location) else "text"


def has_netcdf_suffix(location: str) -> bool:
    """Whether a file has a suffix of NetCDF."""
    return location.lower().partition("?")[0].endswith(NETCDF_SUFFIXES)


def _first_bytes(location: str) -> bytes | None:
    """The start of a file; None for a folder or a store."""
    if not is_remote(location):  # fsspec would cost a tenth of the time that a catalogue takes
        if not stat.S_ISREG(os.stat(location).st_mode):
            return None
        with open(location, "rb", buffering=0) as file:
            return file.read(_SIGNATURE_BYTES)
    system, path = filesystem(location)
    if is_web_store(location) or not system.isfile(path):
        return None
    size = system.size(path)
    end = min(size or _SIGNATURE_BYTES, _SIGNATURE_BYTES)
    return system.cat_file(path, start=0, end=end) if size != 0 else b""
