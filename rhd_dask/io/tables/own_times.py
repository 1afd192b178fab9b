"""A long table whose curves share no times: each curve's rows side by side, with their times."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rhd_dask.engine.scratch import Scratch
from rhd_dask.io.grids.stored import NpyArray
from rhd_dask.io.tables import spool as spooling
from rhd_dask.io.tables.spool import Spool
from rhd_dask.io.tables.times import TimeAxis

_BLOCK_CELLS = 2**20


def padded_rows(spool: Spool, axis: TimeAxis) -> tuple[Any, Any]:
    """The values as (variables, curves, readings), and the times as (curves, readings).

    Readings come in the table's order, and NaN fills up the shorter curves.
    """
    counts = np.zeros(len(spool.ids), np.int64)
    for rows in spool.replay():
        np.add.at(counts, rows.curves, 1)
    shape = len(spool.layout.values), len(counts), int(counts.max())
    scratch = Scratch() if 8 * math.prod(shape) > spooling.IN_MEMORY_BYTES else None

    def new(name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        if scratch is None:
            return np.full(shape, np.array(None).astype(dtype))
        out = np.lib.format.open_memmap(os.path.join(scratch.path, name), "w+", dtype, shape)
        out[:] = np.array(None).astype(dtype)
        return out

    values = new("values.npy", shape, float)
    times = new(
        "times.npy", shape[1:], axis.values.dtype if axis.values.dtype.kind == "M" else float
    )
    counts[:] = 0
    for rows in spool.replay():
        places = counts[rows.curves] + pd.Series(rows.curves).groupby(rows.curves).cumcount().values
        values[:, rows.curves, places] = rows.values.T
        times[rows.curves, places] = axis.values[axis.places[rows.stamps]]
        np.add.at(counts, rows.curves, 1)
    _refuse_repeats(spool, axis, times)
    if scratch is None:
        return values, times
    stored = (NpyArray.open(os.path.join(scratch.path, f"{n}.npy")) for n in ("values", "times"))
    lazy_values, lazy_times = (replace(array, scratch=scratch) for array in stored)
    return lazy_values.to_dask((1, 1, shape[2])), lazy_times.to_dask((1, shape[2]))


def _refuse_repeats(spool: Spool, axis: TimeAxis, times: np.ndarray) -> None:
    step = max(_BLOCK_CELLS // times.shape[1], 1)
    for first in range(0, len(times), step):
        ordered = np.sort(times[first : first + step], axis=1)
        for curve, place in np.argwhere(ordered[:, 1:] == ordered[:, :-1])[:1]:
            earlier, later, *_ = (
                address
                for rows in spool.replay()
                for address in rows.addresses[
                    (rows.curves == first + curve)
                    & (axis.values[axis.places[rows.stamps]] == ordered[curve, place])
                ]
            )
            problem = f"these repeat {spool.row_name(earlier, later)}. Remove one of the two."
            raise spool.error(later, spool.layout.ids + spool.layout.times, problem)
