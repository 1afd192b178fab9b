"""Lazy arrays in consecutive parts, cut anew along their last axis."""

from collections.abc import Sequence

import numpy as np

from rhd_dask.graphs.tasks import Lazy, task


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
    whole = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
    return whole[..., where].copy()
