"""Stripes out of chunks that cut across all of them, as one chunk per day does.

Each chunk is read once and packed. On one machine it goes to a scratch file, from which each stripe
reads its records. Workers on several machines exchange the records in rounds, and keep the stripes,
spilling them as they must. Either way a task holds about one chunk or one stripe. Data no larger
than a stripe is kept in memory.
"""

import itertools
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.utils import format_bytes

from rhd_dask.errors import InputError
from rhd_dask.log import stage
from rhd_dask.stages.packed import Cutting, pack_chunk
from rhd_dask.stages.scratch import Scratch, free_space, workers_share_scratch
from rhd_dask.stages.tasks import Lazy, chunks_of, fetch, hold, keep, task

_MOST_WAYS = 16  # into which a round of the exchange splits what a task holds
_PROBES = 3  # chunks from which the size of a copy is estimated

Records = dict[int, np.ndarray]
"""A buffer of records for each of some stripes."""


@dataclass(frozen=True, eq=False)
class ScratchStripe:
    """Where the records of one stripe are. A file has a table of offsets, and then its records."""

    scratch: Scratch
    files: tuple[tuple[int, int], ...]  # the number of a chunk, and the stripe's place in its table

    def load(self) -> np.ndarray:
        spans = []
        for chunk, place in self.files:
            with open(_path(self.scratch, chunk), "rb", buffering=0) as file:
                file.seek(8 * place)
                spans.append(np.frombuffer(file.read(16), np.int64).tolist())
        out = np.empty(sum(end - start for start, end in spans), np.uint8)
        view, at = out.data, 0
        for (chunk, _), (start, end) in zip(self.files, spans, strict=True):
            with open(_path(self.scratch, chunk), "rb", buffering=0) as file:
                file.seek(start)
                if file.readinto(view[at : at + end - start]) != end - start:
                    raise OSError(f"The scratch file {file.name} is cut short. Run again.")
            at += end - start
        return out


def most_scratch_bytes(cutting: Cutting) -> int:
    """The size of a copy in which no cell is land or constant."""
    return math.prod(cutting.shape) * (2 if cutting.packings else cutting.dtype.itemsize)


def require_room(array: da.Array, cutting: Cutting) -> None:
    """Refuse a copy that the disk cannot hold. If the most it could take is too much, a few
    chunks are read to see how much of it is land."""
    (free, where), needed = free_space(), most_scratch_bytes(cutting)
    if needed > free:
        chunks = _chunks(array)
        probes = [chunks[k] for k in np.unique(np.linspace(0, len(chunks) - 1, _PROBES, dtype=int))]
        sizes = fetch([task(_packed_size, *probe, cutting) for probe in probes])
        packed, values = np.sum(sizes, axis=0)
        needed = math.ceil(array.size * packed / values)
    if needed > free:
        raise InputError(
            f"The input must be copied into whole series, which needs {format_bytes(needed)} of "
            f"scratch space, and there are {format_bytes(free)} free in {where}. Set TMPDIR to a "
            "disk that has the room, or select less of the data."
        )


def _packed_size(chunk: np.ndarray, region: tuple[slice, ...], cutting: Cutting) -> tuple[int, int]:
    return sum(map(len, pack_chunk(chunk, region, cutting).values())), chunk.size


def regroup(array: da.Array, cutting: Cutting, stripe_bytes: int) -> list[Lazy | ScratchStripe]:
    """For each stripe, its buffer of records or the way to it. The input is read once."""
    require_room(array, cutting)
    chunks = _chunks(array)
    n_stripes = math.ceil(math.prod(cutting.shape[: cutting.n_row_axes]) / cutting.stripe_rows)
    value_bytes = most_scratch_bytes(cutting) / array.size
    sizes = list(_bytes_by_stripe([region for _, region in chunks], cutting, value_bytes))
    with stage("Reading"):
        if most_scratch_bytes(cutting) <= stripe_bytes or not workers_share_scratch():
            packed = [task(pack_chunk, *chunk, cutting) for chunk in chunks]
            holders = list(zip(packed, sizes, strict=True))
            return [*keep(_exchange(holders, range(n_stripes), stripe_bytes))]
        scratch = Scratch()
        hold(scratch)
        fetch([task(_save, *chunk, cutting, _path(scratch, k)) for k, chunk in enumerate(chunks)])
    files: list[list[tuple[int, int]]] = [[] for _ in range(n_stripes)]
    for chunk, reached in enumerate(sizes):
        for place, stripe in enumerate(reached):
            files[stripe].append((chunk, place))
    return [ScratchStripe(scratch, tuple(own)) for own in files]


def _chunks(array: da.Array) -> list[tuple[Lazy, tuple[slice, ...]]]:
    pairs = zip(chunks_of(array), da.core.slices_from_chunks(array.chunks), strict=True)
    return [(chunk, region) for chunk, region in pairs if all(s.stop > s.start for s in region)]


def _bytes_by_stripe(
    regions: Sequence[tuple[slice, ...]], cutting: Cutting, value_bytes: float
) -> Iterator[dict[int, float]]:
    """For each chunk, the most bytes that it gives to each stripe that it reaches."""
    split = cutting.n_row_axes
    for _, same_rows in itertools.groupby(regions, key=lambda region: region[:split]):
        own = list(same_rows)
        stripes, counts = cutting.stripes_of(cutting.rows_of(own[0]))
        for region in own:
            width = math.prod(axis.stop - axis.start for axis in region[split:])
            yield dict(zip(stripes.tolist(), (counts * width * value_bytes).tolist(), strict=True))


def _path(scratch: Scratch, chunk: int) -> str:
    return os.path.join(scratch.path, f"{chunk}.records")


def _save(chunk: np.ndarray, region: tuple[slice, ...], cutting: Cutting, path: str) -> None:
    buffers = list(pack_chunk(chunk, region, cutting).values())
    offsets = np.cumsum([8 * (len(buffers) + 1), *map(len, buffers)], dtype=np.int64)
    try:
        with open(path, "wb") as file:
            file.writelines([offsets.data, *(buffer.data for buffer in buffers)])
    except OSError as error:
        raise OSError(
            f"Cannot write the scratch file {path} ({error}). Set TMPDIR to a disk with more room."
        ) from None


def _exchange(
    holders: list[tuple[Lazy, dict[int, float]]], stripes: range, most_bytes: int
) -> list[Lazy]:
    """The buffers of some stripes, from tasks that each hold ``Records`` of the sizes given.

    A round splits every holder by ranges of stripes and joins the pieces up to ``most_bytes``.
    So the tasks grow as n log n with the data, where one for each chunk and stripe would be n².
    """
    rounds = max(math.ceil(math.log(len(stripes), _MOST_WAYS) - 1e-9), 1)
    step = math.ceil(len(stripes) ** (1 - 1 / rounds) - 1e-9)
    out = []
    for first in range(0, len(stripes), step):
        part = stripes[first : first + step]
        pieces = [
            (task(_select, holder, part), own)
            for holder, sizes in holders
            if (own := {k: sizes[k] for k in part if k in sizes})
        ]
        if len(part) == 1:
            out.append(task(_one_buffer, [piece for piece, _ in pieces]))
            continue
        groups: list[tuple[list[Lazy], dict[int, float]]] = []
        for piece, own in pieces:
            if not groups or sum(groups[-1][1].values()) + sum(own.values()) > most_bytes:
                groups.append(([], {}))
            members, total = groups[-1]
            members.append(piece)
            total.update({k: total.get(k, 0) + size for k, size in own.items()})
        out += _exchange([(task(_join, group), total) for group, total in groups], part, most_bytes)
    return out


def _select(records: Records, stripes: range) -> Records:
    return {k: records[k] for k in stripes if k in records}


def _join(pieces: list[Records]) -> Records:
    stripes = sorted({k for piece in pieces for k in piece})
    return {k: np.concatenate([piece[k] for piece in pieces if k in piece]) for k in stripes}


def _one_buffer(pieces: list[Records]) -> np.ndarray:
    (buffer,) = _join(pieces).values()
    return buffer
