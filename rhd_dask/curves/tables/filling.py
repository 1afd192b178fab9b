"""Putting a table's values in their places, in memory or in a scratch file."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rhd_dask.curves.clock_changes import REPEATED_HOUR
from rhd_dask.curves.grids.overlaps import Overlap, replaces
from rhd_dask.curves.grids.stored import NpyArray
from rhd_dask.curves.notes import note
from rhd_dask.curves.tables.spool import LINE_BITS, Rows, Spool
from rhd_dask.curves.tables.times import TimeAxis
from rhd_dask.graphs.scratch import Scratch

IN_MEMORY_BYTES = 2**28


def fill(spool: Spool, axis: TimeAxis, overlap: str) -> Any:
    """(variables, curves, points), with the last two swapped for a transposed table.

    Where ``overlap`` allows two tables to hold one value, the earlier table wins.
    """
    form, n_points, n_columns = spool.layout.form, len(axis.values), len(spool.layout.values)
    shape = {
        "wide": (1, spool.n_rows, n_points),
        "transposed": (1, n_points, n_columns),
        "long": (n_columns, len(spool.ids), n_points),
    }[form]
    scratch = Scratch() if 8 * math.prod(shape) > IN_MEMORY_BYTES else None

    def new(name: str, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        if scratch is None:
            return np.zeros(shape, dtype)
        return np.lib.format.open_memmap(os.path.join(scratch.path, name), "w+", dtype, shape)

    out = new("values.npy", shape, float)
    if form == "wide":
        is_sorted = (np.diff(axis.places) == 1).all()
        start, order = 0, slice(None) if is_sorted else np.argsort(axis.places)
        for rows in spool.replay():
            out[0, start : start + len(rows.values)] = rows.values[:, order]
            start += len(rows.values)
    else:
        out[:] = np.nan
        slots = out[0] if form == "transposed" else out.reshape(n_columns, -1).T
        _scatter(spool, axis, overlap, slots, new)
    if scratch is None:
        return out
    stored = NpyArray.open(os.path.join(scratch.path, "values.npy"))
    return replace(stored, scratch=scratch).to_dask((1, 1, shape[2]))


def _scatter(
    spool: Spool, axis: TimeAxis, overlap: str, out: np.ndarray, new: Callable[..., np.ndarray]
) -> None:
    """Write each row to the slot of its curve and time, a row of ``out``."""
    taken = new("addresses.npy", (len(out),), np.int64)
    averaged: set[int] = set()
    for rows in spool.replay():
        slots = rows.curves * np.int64(len(axis.values)) + axis.places[rows.stamps]
        before = taken[slots]
        taken[slots] = rows.addresses
        if not before.any() and (taken[slots] == rows.addresses).all():
            out[slots] = rows.values
            continue
        taken[slots] = before
        is_first = np.zeros(len(slots), bool)
        is_first[np.unique(slots, return_index=True)[1]] = True
        is_first &= before == 0
        taken[slots[is_first]], out[slots[is_first]] = (
            rows.addresses[is_first],
            rows.values[is_first],
        )
        for k in np.flatnonzero(~is_first).tolist():
            slot, earlier = int(slots[k]), int(taken[slots[k]])
            if earlier >> LINE_BITS != rows.addresses[k] >> LINE_BITS:
                _require_overlap_allowed(spool, earlier, rows, k, overlap)
            elif axis.twice is None or not axis.twice[slot % len(axis.values)] or slot in averaged:
                problem = f"these repeat {spool.row_name(earlier, earlier)}. Remove one of the two."
                raise spool.error(rows.addresses[k], spool.layout.ids + spool.layout.times, problem)
            else:
                note(REPEATED_HOUR)
                averaged.add(slot)
                one, other = out[slot], rows.values[k]
                out[slot] = (np.fmin(one, other) + np.fmax(one, other)) / 2


def _require_overlap_allowed(spool: Spool, earlier: int, rows: Rows, k: int, overlap: str) -> None:
    address = rows.addresses[k]
    files = spool.table_at(earlier).location, spool.table_at(address).location
    if overlap not in ("first", "last") and not replaces(*files):
        error = spool.error(
            address,
            spool.layout.ids + spool.layout.times,
            f"these repeat {spool.row_name(earlier, address)}. Choose with overlap (--overlap "
            "first or last); or, if each file has its own curves, pass --overlap stack.",
        )
        raise Overlap(str(error), files)
