"""Arranging the values of a spool as an array, and finding the rows that repeat another.

A long table is arranged in blocks of whole curves. On one machine each block reads its rows from
the segments' files; workers on several machines exchange the rows, and keep the blocks.
"""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rhd_dask.curves.calendars import REPEATED_HOUR
from rhd_dask.curves.notes import note
from rhd_dask.engine.regroup import LazyRecords, exchange
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.scratch import Scratch, workers_share_scratch
from rhd_dask.engine.tasks import Items, Lazy, as_array, compute, literal, persist, task
from rhd_dask.files.faults import writing
from rhd_dask.io.grids.overlaps import PRELIMINARY, Overlap, replaces
from rhd_dask.io.grids.stored import NpyArray
from rhd_dask.io.tables.segments import Numbering, Rows, Saved, SpooledBatch
from rhd_dask.io.tables.spool import Spool, is_large
from rhd_dask.io.tables.times import TimeAxis

COPIES = "rows that repeat an earlier one exactly were read once"


class _Rules(NamedTuple):
    """The array's layout, and which rows may have the curve and time of an earlier one."""

    n_columns: int
    n_points: int
    may_repeat: Callable[[np.ndarray], np.ndarray] | None  # the times that one table may hold twice
    table_starts: np.ndarray  # the address of each table's first row
    tables_may_overlap: bool
    may_be_copies: bool  # not where a column that is not read might tell two equal rows apart
    twins: list[int]  # final * len(table_starts) + preliminary, for the tables that are so


class _Repeats(NamedTuple):
    """What was found among some rows."""

    refused: tuple[int, int] | None  # the address of the first row at fault, and of the earlier one
    averaged: bool  # whether an hour that a clock showed twice was averaged
    copied: bool  # whether a row was an exact copy of an earlier one


def build_array(spool: Spool, axis: TimeAxis, overlap: str) -> Any:
    """The values as (variables, curves, points); (1, points, curves) for a transposed table.

    Where ``overlap`` allows two tables to hold one value, the earlier table wins.
    """
    form, n_points, n_columns = spool.layout.form, len(axis.values), len(spool.layout.values)
    shape = {
        "wide": (1, spool.n_rows, n_points),
        "transposed": (1, n_points, n_columns),
        "long": (n_columns, len(spool.ids), n_points),
    }[form]
    may_overlap = overlap in ("first", "last")
    starts, may_copy = spool.table_starts, not spool.layout.may_lack_ids
    rules = _Rules(
        n_columns, n_points, axis.may_repeat, starts, may_overlap, may_copy, _twins(spool)
    )
    is_lazy = is_large(math.prod(shape))
    if spool.by_tasks and not workers_share_scratch():
        values, repeats = _on_workers(spool, axis, rules)
    elif is_lazy or spool.by_tasks:
        scratch = Scratch()
        path = os.path.join(scratch.path, "values.npy")
        with writing(path):
            out = np.lib.format.open_memmap(path, "w+", float, shape)
        stored = replace(NpyArray.open(path), scratch=scratch)
        if form == "long":
            repeats = _into_file(spool, axis, rules, stored)
        else:
            repeats = _into_array(spool, axis, rules, out)
        values = stored.to_dask((1, 1, shape[2])) if is_lazy else np.array(out)
    else:
        values = np.empty(shape)
        repeats = _into_array(spool, axis, rules, values)
    _report(spool, repeats)
    return values if is_lazy else np.asarray(values)


def _twins(spool: Spool) -> list[int]:
    names = [table.location for table in spool.tables]
    preliminary = [k for k, name in enumerate(names) if PRELIMINARY in os.path.basename(name)]
    return [
        final * len(spool.table_starts) + k
        for k in preliminary
        for final, name in enumerate(names)
        if replaces(name, names[k])
    ]


def _report(spool: Spool, repeats: Sequence[_Repeats]) -> None:
    """Raise the error for the first row that may not repeat another, if there is one."""
    if any(own.averaged for own in repeats):
        note(REPEATED_HOUR)
    if any(own.copied for own in repeats):
        note(COPIES)
    if not (refused := [own.refused for own in repeats if own.refused]):
        return
    (address, earlier), columns = min(refused), spool.layout.ids + spool.layout.times
    problem = f"these repeat {spool.row_name(earlier, address)}."
    one, other = spool.table_at(earlier), spool.table_at(address)
    if one is other:
        remedy = "Remove one of the two."
        if len({*columns, *spool.layout.values}) < one.width and spool.layout.form == "long":
            remedy += " If another column tells their curves apart, name the ids with --id-columns."
        raise spool.error(address, columns, f"{problem} {remedy}")
    remedy = (
        "Choose with overlap (--overlap first or last); or, if each file has its own curves, pass "
        "--overlap stack."
    )
    error = spool.error(address, columns, f"{problem} {remedy}")
    raise Overlap(str(error), (one.location, other.location))


def _into_array(spool: Spool, axis: TimeAxis, rules: _Rules, out: np.ndarray) -> list[_Repeats]:
    """Fill the whole array, on the client."""
    if spool.layout.form == "wide":
        is_sorted = (np.diff(axis.places) == 1).all()
        order = slice(None) if is_sorted else np.argsort(axis.places)
        for span, rows in zip(spool.spans, spool.replay(), strict=True):
            out[0, span.start - 1 : span.stop - 1] = rows.values[:, order]
        return []
    slots = out[0] if spool.layout.form == "transposed" else out.reshape(len(out), -1).T
    batches = (rows._replace(stamps=axis.places[rows.stamps]) for rows in spool.replay())
    return [_scatter(batches, 0, rules, slots)]


def _blocks(spool: Spool, rules: _Rules) -> tuple[list[range], list[dict[int, int]]]:
    """The curves of each block; and how many each segment has in each block that it reaches."""
    n_curves, curve_bytes = len(spool.ids), 8 * rules.n_columns * rules.n_points
    step = max(Resources.available().stripe_bytes // curve_bytes, 1)
    counts = (np.bincount(codes // step) for codes in spool.ids.codes)
    reached = [{k: int(own[k]) for k in np.flatnonzero(own).tolist()} for own in counts]
    return [range(k, min(k + step, n_curves)) for k in range(0, n_curves, step)], reached


def _into_file(spool: Spool, axis: TimeAxis, rules: _Rules, file: NpyArray) -> list[_Repeats]:
    """Fill a long table's array in a scratch file, a block at a time."""
    blocks, reached = _blocks(spool, rules)
    sources: list[list[tuple[Numbering, Rows | Saved]]] = [[] for _ in blocks]
    for k, (rows, own) in enumerate(zip(spool.rows, reached, strict=True)):
        assert not isinstance(rows, Lazy)
        numbering = spool.numbering(k, axis.places)
        if spool.by_tasks:  # in the graph, the codes would go to every block
            path = os.path.join(spool.scratch.path, f"{k}.codes")
            codes = spool.ids.codes[k], axis.places[spool.stamps.codes[k]]
            numbering = numbering._replace(codes=Saved.of(codes, path))
        for block in own:
            sources[block].append((numbering, rows))
    pairs = zip(sources, blocks, strict=True)
    if not spool.by_tasks:
        return [_write_block(*pair, rules, file) for pair in pairs]
    shared = literal(rules)
    return compute([task(_write_block, Items(own), block, shared, file) for own, block in pairs])


def _write_block(
    sources: Iterable[tuple[Numbering, Rows | Saved]], curves: range, rules: _Rules, file: NpyArray
) -> _Repeats:
    batches = (numbering.read(rows, curves) for numbering, rows in sources)
    values, repeats = _block(batches, curves, rules)
    with writing(file.location), open(file.location, "r+b") as stream:
        for k, variable in enumerate(values):
            stream.seek(file.begin + 8 * rules.n_points * (k * file.shape[1] + curves.start))
            stream.write(variable.data)
    return repeats


def _on_workers(spool: Spool, axis: TimeAxis, rules: _Rules) -> tuple[Any, list[_Repeats]]:
    """Make a long table's array of blocks that stay with the workers."""
    blocks, reached = _blocks(spool, rules)
    holders = []
    for k, (rows, own) in enumerate(zip(spool.rows, reached, strict=True)):
        curve_bytes = (
            _record_type(rules.n_columns).itemsize * len(spool.spans[k]) / sum(own.values())
        )
        wanted = {block: blocks[block] for block in own}
        records = task(_records_by_block, spool.numbering(k, axis.places), rows, wanted)
        holders.append(LazyRecords(records, {block: n * curve_bytes for block, n in own.items()}))
    gathered = exchange(holders, range(len(blocks)), Resources.available().stripe_bytes)
    shared = literal(rules)
    pairs = zip(gathered, blocks, strict=True)
    made = persist([task(_block_of_records, *pair, shared) for pair in pairs])
    repeats = compute([task(_repeats_of, block) for block in made])
    chunks = (rules.n_columns,), tuple(map(len, blocks)), (rules.n_points,)
    return as_array([task(_values_of, block) for block in made], chunks, float), repeats


def _record_type(n_columns: int) -> np.dtype:
    kinds = "i8", "i4", "i4", ("f8", (n_columns,))
    return np.dtype([*zip(SpooledBatch._fields, kinds, strict=True)])


def _records_by_block(
    numbering: Numbering, rows: Rows, blocks: dict[int, range]
) -> dict[int, np.ndarray]:
    records = {}
    for block, curves in blocks.items():
        batch = numbering.read(rows, curves)
        records[block] = np.empty(len(batch.values), _record_type(batch.values.shape[1]))
        for name, column in batch._asdict().items():
            records[block][name] = column
    return records


def _block_of_records(
    records: np.ndarray, curves: range, rules: _Rules
) -> tuple[np.ndarray, _Repeats]:
    return _block([SpooledBatch(*(records[name] for name in SpooledBatch._fields))], curves, rules)


def _values_of(block: tuple[np.ndarray, _Repeats]) -> np.ndarray:
    return block[0]


def _repeats_of(block: tuple[np.ndarray, _Repeats]) -> _Repeats:
    return block[1]


def _block(
    batches: Iterable[SpooledBatch], curves: range, rules: _Rules
) -> tuple[np.ndarray, _Repeats]:
    """The (variables, curves, points) values of some curves."""
    out = np.empty((rules.n_columns, len(curves), rules.n_points))
    return out, _scatter(batches, curves.start, rules, out.reshape(len(out), -1).T)


def _scatter(
    batches: Iterable[SpooledBatch], first_curve: int, rules: _Rules, out: np.ndarray
) -> _Repeats:
    """Write each row to the slot of its curve and time, a row of ``out``.

    The batches are in the order of the tables, and their stamps are places on the time axis.
    """
    out[:] = np.nan
    taken, copied = np.zeros(len(out), np.int64), False
    twice, second = np.empty(0, np.int64), out[:0]  # the slots of a repeated hour, in rising order
    for rows in batches:
        slots = (rows.curves - first_curve) * np.int64(rules.n_points) + rows.stamps
        before = taken.take(slots)
        taken[slots] = rows.addresses
        if not before.any() and (taken.take(slots) == rows.addresses).all():
            if rules.n_columns == 1:  # which NumPy does several times faster
                out[:, 0][slots] = rows.values[:, 0]
            else:
                out[slots] = rows.values
            continue
        taken[slots] = before
        is_first = _is_first(slots) & (before == 0)
        taken[slots[is_first]] = rows.addresses[is_first]
        out[slots[is_first]] = rows.values[is_first]

        slots, addresses, values = (own[~is_first] for own in (slots, rows.addresses, rows.values))
        one, other = np.searchsorted(rules.table_starts, [taken[slots], addresses], "right") - 1
        are_twins = np.isin(one * len(rules.table_starts) + other, rules.twins)
        is_allowed = (one != other) & (rules.tables_may_overlap | are_twins)
        is_copy = rules.may_be_copies & ~is_allowed & are_equal(values, out[slots])
        if rules.may_repeat and len(hour := np.flatnonzero((one == other) & ~is_copy)):
            hour = hour[rules.may_repeat(slots[hour] % rules.n_points)]
            twice, first = np.unique(np.append(twice, slots[hour]), return_index=True)
            second = np.concatenate([second, values[hour]])[first]
            is_allowed[hour] = are_equal(values[hour], second[twice.searchsorted(slots[hour])])
        copied |= bool(is_copy.any())
        if len(wrong := np.flatnonzero(~is_allowed & ~is_copy)):
            k = wrong[addresses[wrong].argmin()]
            return _Repeats((int(addresses[k]), int(taken[slots[k]])), False, False)
    out[twice] = (np.fmin(out[twice], second) + np.fmax(out[twice], second)) / 2
    return _Repeats(None, bool(len(twice)), copied)


def are_equal(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Row by row; a missing value equals another."""
    return ((one == other) | (np.isnan(one) & np.isnan(other))).all(axis=1)


def _is_first(slots: np.ndarray) -> np.ndarray:
    is_first = np.zeros(len(slots), bool)
    is_first[np.unique(slots, return_index=True)[1]] = True
    return is_first
