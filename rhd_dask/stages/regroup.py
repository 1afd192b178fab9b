"""Stripes out of chunks that cut across all of them, as one chunk per day does.

On one machine the chunks are written once to scratch files, from which each stripe reads its
slices; that takes no memory to speak of. Workers on several machines exchange the slices through
Dask's peer-to-peer rechunking, and keep the stripes, spilling them as they must.
"""

import os
import tempfile
import weakref
from typing import Any

import dask
import dask.array as da
import numpy as np

from rhd_dask.stages.tasks import Lazy, active_client, chunks_of, fetch, hold, keep, shared, task

Region = tuple[slice, ...]


def regroup(array: da.Array, target: tuple[tuple[int, ...], ...]) -> list[Lazy]:
    """The chunks of ``array.rechunk(target)``. The input is read once."""
    client = active_client()
    if client is not None and not _on_this_machine(client):
        return keep(chunks_of(array.rechunk(target, method="p2p")))
    scratch = Scratch()
    hold(scratch)
    regions = da.core.slices_from_chunks(array.chunks)
    paths = [os.path.join(scratch.path, f"{k}.npy") for k in range(len(regions))]
    fetch([task(_save, *pair) for pair in zip(chunks_of(array), paths, strict=True)])
    files = shared(tuple(zip(paths, regions, strict=True)))
    return [task(_load, files, want, array.dtype) for want in da.core.slices_from_chunks(target)]


def _on_this_machine(client: Any) -> bool:
    return type(client.cluster).__name__ == "LocalCluster"


class Scratch:
    """A folder that goes when nothing refers to it; one left by a killed run goes with the next."""

    def __init__(self) -> None:
        from distributed.diskutils import WorkSpace

        parent = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        space = WorkSpace(os.path.join(parent, "dask-scratch-space"))
        folder = space.new_work_dir(prefix="rhd-")
        self.path = folder.dir_path
        weakref.finalize(self, folder.release)


def _save(chunk: np.ndarray, path: str) -> None:
    try:
        np.save(path, np.ascontiguousarray(chunk), allow_pickle=False)
    except OSError as error:
        raise OSError(
            f"Cannot write the scratch file {path} ({error}). Regrouping the chunks needs as much "
            "room as the data, uncompressed; set TMPDIR to a disk that has it."
        ) from None


def _load(files: tuple[tuple[str, Region], ...], want: Region, dtype: np.dtype) -> np.ndarray:
    out = np.empty([axis.stop - axis.start for axis in want], dtype)
    for path, have in files:
        both = [
            (max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(want, have, strict=True)
        ]
        if all(first < last for first, last in both):
            out[_within(both, want)] = np.load(path, mmap_mode="r")[_within(both, have)]
    return out


def _within(ranges: list[tuple[int, int]], region: Region) -> Region:
    pairs = zip(ranges, region, strict=True)
    return tuple(slice(first - axis.start, last - axis.start) for (first, last), axis in pairs)
