"""Arithmetic on the chunks of an array, and cutting lazy parts to new sizes."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from rhd_dask.engine.tasks import Lazy, task

Chunks = tuple[tuple[int, ...], ...]
Region = tuple[slice, ...]
"""One slice for each axis, with a start, a stop and no step."""


def run_chunks(shape: tuple[int, ...], most: int, given: Chunks | None = None) -> Chunks:
    """Chunks that are unbroken runs in C order, of about ``most`` elements.

    The cuts follow those ``given`` where they can, and are even otherwise.
    """
    axis = next(k for k in range(len(shape)) if math.prod(shape[k + 1 :]) <= most)
    step = most // math.prod(shape[axis + 1 :])
    if given is None:
        cuts = tuple(min(step, shape[axis] - start) for start in range(0, shape[axis], step))
    else:
        cuts = _resized(given[axis], step)
    return (*((1,) * size for size in shape[:axis]), cuts, *((size,) for size in shape[axis + 1 :]))


def _resized(sizes: tuple[int, ...], step: int) -> tuple[int, ...]:
    """Join small neighbours up to ``step``, and split what is more than twice that."""
    out: list[int] = []
    for size in filter(None, sizes):
        if out and out[-1] + size <= step:
            out[-1] += size
        else:
            n_parts = math.ceil(size / step) if size > 2 * step else 1
            out += [size // n_parts + (k < size % n_parts) for k in range(n_parts)]
    return tuple(out)


def split_chunks(chunks: Chunks, most: int) -> Chunks:
    """With chunks of more than twice ``most`` elements split, from the first axis to the last."""
    out = list(chunks)
    for axis in range(len(out)):
        if (size := math.prod(map(max, out))) > 2 * most:
            out[axis] = _resized(out[axis], max(most * max(out[axis]) // size, 1))
    return tuple(out)


def run_sizes(chunks: Chunks) -> list[int]:
    """The number of elements in each chunk, in C order."""
    return [math.prod(block) for block in itertools.product(*chunks)]


def runs_up_to(
    sizes: Sequence[float] | np.ndarray, most: int, longest: int | None = None
) -> Iterator[slice]:
    """Cut items into runs whose sizes sum to at most ``most``; a larger item is a run of its own.

    No run has more than ``longest`` items.
    """
    totals, first = np.concatenate([[0], np.cumsum(sizes)]), 0
    while first < len(sizes):
        last = max(int(np.searchsorted(totals, totals[first] + most, "right")) - 1, first + 1)
        last = min(last, first + (longest or last))
        yield slice(first, last)
        first = last


def resliced(
    parts: Sequence[Lazy[np.ndarray]], sizes: Sequence[int], new_sizes: Sequence[int]
) -> list[Lazy[np.ndarray]]:
    """The values of ``parts``, which have those ``sizes``, in parts of ``new_sizes``."""
    starts, out, start = np.cumsum([0, *sizes]), [], 0
    for size in new_sizes:
        first, last = np.searchsorted(starts, [start, start + size - 1], side="right") - 1
        offset = int(start - starts[first])
        out.append(task(_slice, list(parts[first : last + 1]), slice(offset, offset + size)))
        start += size
    return out


def _slice(parts: list[np.ndarray], where: slice) -> np.ndarray:
    starts = itertools.accumulate((part.shape[-1] for part in parts), initial=0)
    cut = [
        part[..., max(where.start - start, 0) : where.stop - start]
        for part, start in zip(parts, starts, strict=False)
    ]
    return np.ascontiguousarray(np.concatenate(cut, axis=-1))
