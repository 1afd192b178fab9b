"""What a file holds, told by its first bytes and not by its name."""

import os
import re
import stat

from rhd_dask.errors import InputError
from rhd_dask.files.faults import reading
from rhd_dask.files.locations import filesystem, is_remote
from rhd_dask.io.discovery import NETCDF_SUFFIXES, is_web_store

NETCDF_FORMS = ("netcdf3", "netcdf4")
TABLE_FORMS = ("text", "parquet", "workbook")
PACKED_FORMS = ("zip", "gzip", "bz2", "xz")

_JUDGED_BYTES = 264
_READ = {
    rb"CDF[\x01\x02\x05]": "netcdf3",
    rb"\x89HDF": "netcdf4",
    rb"PAR1": "parquet",
    rb"\x93NUM": "npy",
    rb"PK(\x03\x04|\x05\x06)": "zip",
    rb"\x1f\x8b": "gzip",
    rb"BZh\d1AY": "bz2",
    rb"\xfd7zXZ": "xz",
}
_NOT_READ = {
    rb"GRIB.*[\x00-\x08]": "a GRIB file. Convert it to NetCDF: cdo -f nc4 copy IN OUT.nc",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it to NetCDF: h4tonccf_nc4 IN OUT.nc",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind, or locked. Save it as .xlsx or CSV",
    rb".{257}ustar[\x00 ]": "a tar archive. Unpack it (tar -xf IN), and pass the folder",
    rb"\x1f\x9d": "compressed as .Z. Unpack it: gzip -d IN",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it: zstd -d IN",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive. Unpack it, and pass the folder",
    rb"II[*+]\x00|MM\x00[*+]": "a TIFF image. Convert it: gdal_translate -of netCDF IN OUT.nc",
    rb"MATLAB \d": "a MATLAB file. Save the matrix with writematrix, as CSV",
    rb"ARROW1\x00": "an Arrow (Feather) file. Save it as Parquet",
    rb"\x80[\x02-\x05]": "a Python pickle, which is never opened. Save it as Parquet or .npy",
}


def form_of(location: str) -> str:
    """One of the forms above, "npy" or "zarr". A format that is not read is named in an error."""
    with reading(location, (OSError,)):
        start = _first_bytes(location)
    if start is None:
        return "zarr"
    if not start:
        raise InputError(f"{location} is empty. Fetch it again, or remove it.")
    for signature, form in _READ.items():
        if re.match(signature, start):
            return form
    for signature, advice in _NOT_READ.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{location} is {advice}.")
    return "netcdf4" if is_named_netcdf(location) else "text"


def is_named_netcdf(location: str) -> bool:
    """Whether a file has a suffix of NetCDF."""
    return location.lower().partition("?")[0].endswith(NETCDF_SUFFIXES)


def _first_bytes(location: str) -> bytes | None:
    """The start of a file; None for a folder or a store."""
    if not is_remote(location):  # fsspec would cost a tenth of the time that a catalogue takes
        if not stat.S_ISREG(os.stat(location).st_mode):
            return None
        with open(location, "rb", buffering=0) as file:
            return file.read(_JUDGED_BYTES)
    system, path = filesystem(location)
    if is_web_store(location) or not system.isfile(path):
        return None
    size = system.size(path)
    end = min(size or _JUDGED_BYTES, _JUDGED_BYTES)
    return system.cat_file(path, start=0, end=end) if size != 0 else b""
