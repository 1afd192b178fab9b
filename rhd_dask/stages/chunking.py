"""Arithmetic on the chunks of a Dask array."""

import itertools
import math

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
        cuts = (step,) * (shape[axis] // step) + (shape[axis] % step,) * (shape[axis] % step > 0)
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
            pieces = math.ceil(size / step) if size > 2 * step else 1
            out += [size // pieces + (k < size % pieces) for k in range(pieces)]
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
