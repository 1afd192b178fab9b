"""Read-only Zarr stores that raise an error when a chunk is unexpectedly missing.

Zarr does not store a chunk that holds only the fill value. So it silently returns fill values for a
chunk that is missing for another reason, such as a disk that is not mounted.
"""

import asyncio
import math
import os
import re
import uuid
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, StorePath

from rhd_dask import process
from rhd_dask.errors import AccessRefused
from rhd_dask.files.faults import input_changed_error, reading
from rhd_dask.files.locations import filesystem, is_remote, is_web

MAX_LISTED_CHUNKS = 20_000
"""An array of more chunks is not listed: S3 takes a request for each thousand."""

_METADATA = (".zmetadata", ".zgroup", ".zarray", ".zattrs", "zarr.json")
_CHUNK_NAME = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")


@dataclass(frozen=True)
class _ChunkListing:
    """Which chunks of an array existed when it was opened. It is sent with each task."""

    prefix: str
    grid: tuple[int, ...]
    absent: bytes  # a bit for each chunk; empty if all were stored

    @classmethod
    def of(cls, prefix: str, grid: tuple[int, ...], names: Iterable[str]) -> "_ChunkListing":
        absent = np.ones(math.prod(grid), bool)
        absent[[k for name in names if (k := _chunk_number(name, grid)) is not None]] = False
        return cls(prefix, grid, np.packbits(absent).tobytes() if absent.any() else b"")

    def lacks(self, key: str) -> bool:
        k = _chunk_number(key.removeprefix(self.prefix), self.grid)
        return bool(self.absent and k is not None and self.absent[k // 8] >> (7 - k % 8) & 1)


def _chunk_number(name: str, grid: tuple[int, ...]) -> int | None:
    """A chunk's flat index in C order; None for a file that is not a chunk of this grid."""
    found = _CHUNK_NAME.fullmatch(name)
    index = [*map(int, re.split("[./]", found[1]))] if found else []
    if len(index) != len(grid):
        return None
    number = 0
    for k, size in zip(index, grid, strict=True):
        if k >= size:
            return None
        number = number * size + k
    return number


class CheckedStore(Store):
    """A read-only store that allows a missing chunk only if it is known to be unwritten.

    In a ``complete`` store no chunk may be missing. Otherwise ``listing`` says which may. Without a
    listing, a missing chunk is accepted as long as the metadata can still be read.

    It does not derive from ``WrapperStore``, which would forward, unchecked, any read methods that
    later versions of Zarr add.
    """

    supports_writes = supports_deletes = supports_partial_writes = False  # type: ignore[assignment]

    def __init__(
        self,
        store: Store,
        location: str,
        listing: _ChunkListing | None = None,
        metadata_key: str | None = None,
    ) -> None:
        super().__init__(read_only=True)
        self._store, self._location = store, location
        self._listing, self._metadata_key, self.complete = listing, metadata_key, False
        self._token = uuid.uuid4().hex  # so Dask never reuses results from before a rewrite

    @property
    def supports_listing(self) -> bool:
        return self._store.supports_listing

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and self._store == other._store

    def __dask_tokenize__(self) -> str:
        return self._token

    def __str__(self) -> str:
        return str(self._store)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        process.count_read()
        if key.rpartition("/")[2] in _METADATA:
            self._metadata_key = self._metadata_key if value is None else key
            return value
        if value is not None or (self._listing and self._listing.lacks(key)):
            return value
        if self.complete or self._listing:
            evidence = f"its chunk {key} is not there"
        elif (
            self._metadata_key is None
            or await self._store.get(self._metadata_key, prototype) is None
        ):
            evidence = "it is not there"
        else:
            return await self._store.get(key, prototype, byte_range)  # it may just have come back
        with reading(self._location):
            raise input_changed_error(self._location, evidence)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await self._store.exists(key)

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._store.list_dir(prefix)

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self._store.list_prefix(prefix)

    def list(self) -> AsyncIterator[str]:
        return self._store.list()


def plain_store(location: str, read_only: bool = True) -> Store:
    """Zarr's own store for a location, which may carry storage options."""
    if not is_remote(location):
        return LocalStore(location, read_only=read_only)
    is_azure = location.startswith(("az:", "abfs"))  # adlfs cannot close an asynchronous instance
    system, path = filesystem(location, asynchronous=not is_azure)
    if is_azure or not system.async_impl:
        from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

        system = AsyncFileSystemWrapper(system, asynchronous=True)
    return FsspecStore(system, read_only, path)


def checked_store(location: str) -> CheckedStore:
    """Open a location as a ``CheckedStore``."""
    return CheckedStore(plain_store(location), location)


def checked_array(array: zarr.Array, location: str) -> zarr.Array:
    """The same array, but reading it fails if a chunk that exists now has gone missing."""
    store = array.store._store if isinstance(array.store, CheckedStore) else array.store
    prefix = f"{array.path}/" if array.path else ""
    steps = array.shards or array.chunks
    grid = tuple(-(-size // max(step, 1)) for size, step in zip(array.shape, steps, strict=True))
    listing = None
    if grid and math.prod(grid) <= MAX_LISTED_CHUNKS and not is_web(location):
        try:
            names = zarr.core.sync.sync(_names_under(store, prefix))
            listing = _ChunkListing.of(prefix, grid, names) if {*names} & {*_METADATA} else None
        except (PermissionError, AccessRefused):  # a bucket may allow reads but no listing
            pass
    metadata_key = prefix + ("zarr.json" if array.metadata.zarr_format == 3 else ".zarray")
    checked = CheckedStore(store, location, listing=listing, metadata_key=metadata_key)
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(checked, array.path)))


async def _names_under(store: Store, prefix: str) -> list[str]:
    """The keys under a prefix, relative to it. A broken link counts as a stored chunk."""
    if isinstance(store, LocalStore):  # its own listing is slow: it stats each file
        return _files_under(os.path.join(store.root, prefix))
    return [key.removeprefix(prefix) async for key in store.list_prefix(prefix)]


def _files_under(folder: str) -> list[str]:
    names = []
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                names += [f"{entry.name}/{name}" for name in _files_under(entry.path)]
            else:
                names.append(entry.name)
    return names
