"""Compressed files and zip archives, unpacked into a scratch folder, within limits."""

import bz2
import fnmatch
import gzip
import lzma
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import nullcontext
from typing import IO, Any, NamedTuple

from dask.utils import format_bytes

from rhd_dask.curves.notes import listed, note
from rhd_dask.engine.scratch import Scratch
from rhd_dask.errors import InputError, without_secrets
from rhd_dask.files.faults import reading, writing
from rhd_dask.files.locations import filesystem, is_remote
from rhd_dask.io.discovery import (
    BACKEND,
    PACKED_FORMS,
    TABLE_SUFFIXES,
    ZARR_METADATA,
    expand,
    form_of,
    has_netcdf_suffix,
    zip_member,
)

ANY_RATIO_BYTES, MAX_RATIO = 2**30, 200
"""A file may unpack to ANY_RATIO_BYTES, or to MAX_RATIO times its own size if that is more."""
MAX_MEMBERS = 100_000

_DECOMPRESSORS: dict[str, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_DECOMPRESSORS[BACKEND] = nullcontext  # ecCodes reads local files only, so a remote one is copied
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)


class InputFile(NamedTuple):
    """A file or store that is ready to read, after any unpacking."""

    path: str
    name: str  # in messages
    origin: str  # its location before unpacking
    form: str | None = None  # None until its first bytes are read


class Unpacker:
    """Unpacks inputs into ``scratch``, which is deleted once nothing refers to it."""

    def __init__(self, member: str | None) -> None:
        self._member = member
        self.scratch: Scratch | None = None

    def files(self, locations: Sequence[str]) -> list[InputFile]:
        """The readable files at some locations, with archives unpacked.

        If the first file is not packed, later files with a NetCDF suffix are not opened here; nor
        are those named as Parquet, if the first is Parquet. There may be thousands, and the workers
        read their headers.
        """
        files: list[InputFile] = []
        for location in locations:
            is_plain = bool(files) and files[0].path == files[0].origin
            if is_plain and has_netcdf_suffix(location):
                files.append(InputFile(location, location, location))
            elif is_plain and files[0].form == "parquet" and _is_named_as_parquet(location):
                files.append(InputFile(location, location, location, "parquet"))
            else:
                files += self._files_at(location)
        return files

    def _files_at(self, location: str) -> list[InputFile]:
        archive, member = zip_member(location)
        form = form_of(archive)
        if form not in PACKED_FORMS and not (form == BACKEND and is_remote(archive)):
            return [InputFile(archive, archive, location, form)]
        system, path = filesystem(archive)
        with reading(archive, _DAMAGE, _unpack_error), system.open(path, "rb") as stream:
            limit = max(ANY_RATIO_BYTES, MAX_RATIO * (system.size(path) or 0))
            if form == "zip":
                names = self._unzip(stream, archive, member or self._member, limit)
            else:
                names = {self._decompress(stream, archive, form, limit): archive}
        if not names:
            return [InputFile(archive, archive, location, "workbook")]
        return [
            InputFile(own, name, location, _inner_form(own, name)) for own, name in names.items()
        ]

    def _new_folder(self) -> str:
        self.scratch = self.scratch or Scratch()
        return tempfile.mkdtemp(dir=self.scratch.path)

    def _decompress(self, stream: IO[bytes], location: str, form: str, limit: int) -> str:
        folder, name = self._new_folder(), os.path.basename(without_secrets(location))
        stem, suffix = os.path.splitext(name)
        path = os.path.join(folder, stem if suffix in (".gz", ".bz2", ".xz") else name)
        free = shutil.disk_usage(folder).free
        with writing(path), _DECOMPRESSORS[form](stream) as source, open(path, "wb") as target:
            while block := source.read(2**22):
                _check_unpacked_size(location, target.tell() + len(block), limit, free)
                target.write(block)
        return path

    def _unzip(
        self, stream: IO[bytes], location: str, member: str | None, limit: int
    ) -> dict[str, str]:
        """Extract the wanted members, and map their paths to names. Empty for an Excel workbook."""
        with zipfile.ZipFile(stream) as archive:
            sizes = {info.filename: info.file_size for info in archive.infolist()}
            if len(sizes) > MAX_MEMBERS:
                raise InputError(
                    f"{location} has over {MAX_MEMBERS:,} members, which is the limit. Unpack "
                    "it, and pass the folder."
                )
            if "xl/workbook.xml" in sizes:
                _check_unpacked_size(location, sum(sizes.values()), limit, limit)
                return {}
            if "xl/workbook.bin" in sizes or {"mimetype", "content.xml"} <= sizes.keys():
                raise InputError(f"{location} is an .xlsb or .ods file. Save it as .xlsx or CSV.")
            chosen, folder = _choose_members(archive, location, member), self._new_folder()
            total = sum(sizes[name] for name in chosen)  # zipfile reads no more than is declared
            _check_unpacked_size(location, total, limit, shutil.disk_usage(folder).free)
            with writing(folder):
                paths = [archive.extract(name, folder) for name in chosen]
        if _holds_zarr(chosen):
            paths = [*expand([folder])]
        return {path: without_secrets(location) + path.removeprefix(folder) for path in paths}


def _is_named_as_parquet(location: str) -> bool:
    return location.endswith(".parquet") and not location.startswith("zip://")


def _unpack_error(location: str, error: Exception) -> InputError:
    return InputError(
        f"{location} cannot be unpacked: {error}. If it is truncated or damaged, fetch it again."
    )


def with_original_names(text: str, files: Sequence[InputFile]) -> str:
    """A message with the names of unpacked files in place of their paths."""
    for file in files:
        if file.path != file.name:
            text = text.replace(file.path, file.name)
    return text


def _inner_form(path: str, name: str) -> str:
    try:
        form = form_of(path)
    except InputError as error:
        raise InputError(str(error).replace(path, name)) from None
    if form in PACKED_FORMS:
        raise InputError(f"{name} is a workbook or an archive inside an archive. Unpack the outer.")
    return form


def _check_unpacked_size(location: str, size: int, limit: int, free: int) -> None:
    if size > limit:
        raise InputError(
            f"{location} unpacks to over {format_bytes(limit)}; the limit is "
            f"{format_bytes(ANY_RATIO_BYTES)}, or {MAX_RATIO} times its size. If you trust it, "
            "unpack it yourself."
        )
    if size > free:
        raise InputError(
            f"{location} unpacks to more than the {format_bytes(free)} that the scratch folder "
            "has free. Name another with DASK_TEMPORARY_DIRECTORY."
        )


def _holds_zarr(names: Sequence[str]) -> bool:
    return any(os.path.basename(name) in ZARR_METADATA for name in names)


def _choose_members(archive: zipfile.ZipFile, location: str, member: str | None) -> list[str]:
    """The members asked for; else the grids, or else the tables if they have one header."""
    names = sorted({n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n})
    chosen = names
    if member:
        chosen = [n for n in names if member in (n, os.path.basename(n))] or [
            n for n in names if fnmatch.fnmatch(n, member) or n.startswith(member.rstrip("/") + "/")
        ]
    if _holds_zarr(chosen):
        return chosen
    chosen = [name for name in chosen if not os.path.basename(name).startswith(".")]
    if not member and len(chosen) > 1:
        tables = [name for name in chosen if name.lower().endswith(TABLE_SUFFIXES)]
        is_one_table = len({_header(archive, name) for name in tables}) == 1
        chosen = [*filter(has_netcdf_suffix, chosen)] or (tables if is_one_table else [])
    if not chosen:
        problem = f"has no member {member}" if member else "holds several files, or none"
        raise InputError(
            f"{location} {problem}. Choose with --member, by name or by a pattern such as "
            f"'*.csv', from: {listed(names, 30, 200)}."
        )
    if others := sorted({*names} - {*chosen}):
        note(f"left out the members {listed(others, 4)}")
    return chosen


def _header(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:
        return member.readline(2**16) if name.lower().endswith("sv") else member.read(4)
