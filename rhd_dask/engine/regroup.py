"""Stripes out of chunks that cut across all of them, as one chunk per day does.

Each chunk is read once and packed. On one machine it goes to a scratch file, from which each stripe
reads its records. Workers on several machines exchange the records in rounds, and keep the stripes,
spilling them as they must. Either way a task holds about one chunk or one stripe. Data no larger
than a stripe is kept in memory.
"""

import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.utils import format_bytes

from rhd_dask.engine.chunking import Region, runs_up_to, split_chunks
from rhd_dask.engine.records import Striping, pack_chunks
from rhd_dask.engine.scratch import Scratch, free_space, workers_share_scratch
from rhd_dask.engine.tasks import Lazy, chunks_of, compute, inlined, keep_alive, persist, task
from rhd_dask.errors import InputError
from rhd_dask.log import stage

_MOST_WAYS = 16  # into which a round of the exchange splits what a task holds
_PACKING_TASKS = 64  # beyond so many, each packs more than one stripe's size
_PROBES = 3  # chunks from which the size of a copy is estimated

Records = dict[int, np.ndarray]
"""A buffer of records for each of some stripes."""


@dataclass(frozen=True, eq=False)
class ScratchStripe:
    """Where the records of one stripe are."""

    scratch: Scratch
    extents: np.ndarray  # (files, 3) a file's number, and the first and end byte in it

    def load(self) -> np.ndarray:
        """The stripe's records, one after another."""
        out = np.empty((self.extents[:, 2] - self.extents[:, 1]).sum(), np.uint8)
        view, at = out.data, 0
        for number, start, end in self.extents.tolist():
            with open(_path(self.scratch, number), "rb", buffering=0) as file:
                file.seek(start)
                if file.readinto(view[at : at + end - start]) != end - start:
                    raise OSError(f"The scratch file {file.name} is cut short. Run again.")
            at += end - start
        return out


def most_scratch_bytes(striping: Striping) -> int:
    """The size of a copy in which no cell is land or constant."""
    return math.prod(striping.shape) * (2 if striping.packings else striping.dtype.itemsize)


def require_room(array: da.Array, striping: Striping) -> None:
    """Refuse a copy that the disk cannot hold.

    If its greatest possible size does not fit, a few chunks are packed to estimate the real one.
    """
    (free, where), needed = free_space(), most_scratch_bytes(striping)
    if free is None or needed <= striping.stripe_bytes:
        return
    if needed > free:
        groups = _groups(array, striping, striping.stripe_bytes)
        probes = np.unique(np.linspace(0, len(groups) - 1, _PROBES, dtype=int))
        sizes = compute([task(_packed_size, *groups[k], striping) for k in probes])
        packed, values = np.sum(sizes, axis=0)
        needed = math.ceil(array.size * packed / values)
    if needed > free:
        raise InputError(
            f"The input must be copied into whole series, which needs {format_bytes(needed)} of "
            f"scratch space, and there are {format_bytes(free)} free in {where}. Set TMPDIR to a "
            "disk that has the room, or select less of the data."
        )


def _packed_size(
    chunks: list[np.ndarray], regions: list[Region], striping: Striping
) -> tuple[int, int]:
    buffers = pack_chunks(chunks, regions, striping).values()
    return sum(map(len, buffers)), sum(chunk.size for chunk in chunks)


def regroup(array: da.Array, striping: Striping) -> Sequence[Lazy[np.ndarray] | ScratchStripe]:
    """For each stripe, its buffer of records or its place in the files. The input is read once."""
    require_room(array, striping)
    most = striping.stripe_bytes
    in_files = most_scratch_bytes(striping) > most and workers_share_scratch()
    groups = _groups(array, striping, pack_bytes(array.size, most) if in_files else most)
    sizes = [_bytes_by_stripe(group.regions, striping) for group in groups]
    n_stripes = math.ceil(math.prod(striping.shape[: striping.n_row_axes]) / striping.stripe_rows)
    with stage("Reading"):
        if not in_files:
            packed = [task(pack_chunks, *group, striping) for group in groups]
            return persist(exchange([*map(LazyRecords, packed, sizes)], range(n_stripes), most))
        scratch = Scratch()
        keep_alive(scratch)
        saving = [
            task(_save, *group, striping, _path(scratch, k)) for k, group in enumerate(groups)
        ]
        offsets = compute(saving)
    extents: list[list[tuple[int, int, int]]] = [[] for _ in range(n_stripes)]
    for number, reached in enumerate(sizes):
        for stripe, (start, end) in zip(reached, itertools.pairwise(offsets[number]), strict=True):
            extents[stripe].append((number, start, end))
    return [ScratchStripe(scratch, np.array(own)) for own in extents]


class _Group(NamedTuple):
    """Chunks of the same rows, which one task packs."""

    chunks: list[Lazy[np.ndarray]]
    regions: list[Region]


def _groups(array: da.Array, striping: Striping, most_bytes: int) -> list[_Group]:
    """Group the chunks for packing. Joining them in Dask would transpose the values twice."""
    most, split = most_bytes // array.dtype.itemsize, striping.n_row_axes
    array = array.rechunk(split_chunks(array.chunks, most), method="tasks")
    groups: list[_Group] = []
    total = 0
    for chunk, region in zip(
        chunks_of(array), da.core.slices_from_chunks(array.chunks), strict=True
    ):
        if size := _size(region):
            total += size
            if not groups or total > most or groups[-1].regions[0][:split] != region[:split]:
                groups.append(_Group([], []))
                total = size
            groups[-1].chunks.append(inlined(chunk))
            groups[-1].regions.append(region)
    return groups


def _size(region: Region) -> int:
    return math.prod(axis.stop - axis.start for axis in region)


def _bytes_by_stripe(regions: list[Region], striping: Striping) -> dict[int, float]:
    """The most bytes that a group gives to each stripe that it reaches."""
    stripes, counts = striping.stripes_of(striping.rows_of(regions[0]))
    width = sum(_size(region[striping.n_row_axes :]) for region in regions)
    row_bytes = width * most_scratch_bytes(striping) / math.prod(striping.shape)
    return dict(zip(stripes.tolist(), (counts * row_bytes).tolist(), strict=True))


def _path(scratch: Scratch, number: int) -> str:
    return os.path.join(scratch.path, f"{number}.records")


def _save(
    chunks: list[np.ndarray], regions: list[Region], striping: Striping, path: str
) -> list[int]:
    """Write a group's records, stripe by stripe. Returns the offsets between the stripes."""
    buffers = pack_chunks(chunks, regions, striping).values()
    try:
        with open(path, "wb") as file:
            file.writelines(buffer.data for buffer in buffers)
    except OSError as error:
        raise OSError(
            f"Cannot write the scratch file {path} ({error}). Set TMPDIR to a disk with more room."
        ) from None
    return [0, *itertools.accumulate(map(len, buffers))]


class LazyRecords(NamedTuple):
    """A task's records, and the most bytes that they can have for each stripe."""

    records: Lazy[Records]
    sizes: dict[int, float]


def exchange(holders: list[LazyRecords], stripes: range, most_bytes: int) -> list[Lazy[np.ndarray]]:
    """The buffers of some stripes, from tasks that each hold ``Records`` of the sizes given.

    A round splits every holder by ranges of stripes and joins the parts up to ``most_bytes``.
    So the tasks grow as n log n with the data, where one for each chunk and stripe would be n².
    """
    rounds = max(math.ceil(math.log(len(stripes), _MOST_WAYS) - 1e-9), 1)
    step = math.ceil(len(stripes) ** (1 - 1 / rounds) - 1e-9)
    out = []
    for first in range(0, len(stripes), step):
        part = stripes[first : first + step]
        selected = [
            LazyRecords(task(_select, holder.records, part), sizes)
            for holder in holders
            if (sizes := {k: holder.sizes[k] for k in part if k in holder.sizes})
        ]
        if len(part) == 1:
            out.append(task(_one_buffer, [holder.records for holder in selected]))
        else:
            runs = runs_up_to([sum(holder.sizes.values()) for holder in selected], most_bytes)
            out += exchange([_joined(selected[run]) for run in runs], part, most_bytes)
    return out


def _joined(holders: list[LazyRecords]) -> LazyRecords:
    sizes: dict[int, float] = {}
    for holder in holders:
        sizes.update({k: sizes.get(k, 0) + size for k, size in holder.sizes.items()})
    return LazyRecords(task(_join, [holder.records for holder in holders]), sizes)


def _select(records: Records, stripes: range) -> Records:
    return {k: records[k] for k in stripes if k in records}


def _join(parts: list[Records]) -> Records:
    stripes = sorted({k for part in parts for k in part})
    return {k: np.concatenate([part[k] for part in parts if k in part]) for k in stripes}


def _one_buffer(parts: list[Records]) -> np.ndarray:
    (buffer,) = _join(parts).values()
    return buffer


def pack_bytes(n_values: int, stripe_bytes: int) -> int:
    """The bytes of input that one task packs for a scratch copy.

    Every stripe reads a record from each such task. To keep those reads few, the tasks of a long
    archive take up to four times a stripe's size.
    """
    input_bytes = 4 * n_values  # as float32
    return stripe_bytes * min(max(input_bytes // (_PACKING_TASKS * stripe_bytes), 1), 4)
