"""From paths, globs, folders and URLs to one lazy array."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.curves import Curves, Provenance
from rhd_dask.curves.notes import listed, note, warn_data
from rhd_dask.engine.records import Packing
from rhd_dask.engine.view import Storage
from rhd_dask.errors import AccessFault, InputError, without_secrets
from rhd_dask.files.locations import is_web, with_storage_options
from rhd_dask.io.dating import Conventions
from rhd_dask.io.discovery import BACKEND, NETCDF_FORMS, PACKED_FORMS, TABLE_FORMS, expand, form_of
from rhd_dask.io.grids.backends import open_by_backend, with_backend_values
from rhd_dask.io.grids.catalogue import Entry, catalogue, joined
from rhd_dask.io.grids.combining import Part, stack_variables, times_by_file, with_time_dimension
from rhd_dask.io.grids.decoding import packings_of, without_invalid
from rhd_dask.io.grids.members import combine_members, member_label, selected_parts
from rhd_dask.io.grids.opening import (
    open_grid,
    open_npy,
    with_dask_values,
    with_places_as_coordinates,
)
from rhd_dask.io.grids.overlaps import Overlap, OverlapRule
from rhd_dask.io.grids.variables import candidate_variables, choose_variables, take_variable
from rhd_dask.io.group_labels import with_labels
from rhd_dask.io.tables.assembly import read_tables
from rhd_dask.io.tables.opening import table_groups
from rhd_dask.io.tables.spool import StartWorkers
from rhd_dask.io.unpacking import InputFile, Unpacker, with_original_names
from rhd_dask.log import advance, stage
from rhd_dask.options import InputOptions

_HELD_BYTES = 2**28  # an unpacked input up to this size is loaded, and needs no shared folder


def read(
    inputs: Sequence[str],
    options: InputOptions,
    usual: Sequence[str],
    conventions: Conventions,
    periods: Mapping[str, tuple[str, ...]] | None = None,
    before_catalogue: StartWorkers | None = None,
) -> Curves:
    """Open some paths, globs, folders or URLs.

    ``usual`` are the variables to take where the options name none and the files have them. Files
    may overlap outside the ``periods``.
    """
    with stage("Opening"):
        locations = [with_storage_options(path, options.storage_options) for path in inputs]
        unpacker = Unpacker(options.member)
        if options.engine:  # a service, such as OPeNDAP, answers only to its backend
            paths = [p for own in locations for p in ([own] if is_web(own) else expand([own]))]
            files = [InputFile(path, path, path, BACKEND) for path in dict.fromkeys(paths)]
        else:
            files = unpacker.files([*expand(locations)])
        _warn_of_unused_options(options, files, any_unpacked=unpacker.scratch is not None)
        origins = {file.path: file.origin for file in files}
        try:
            reader = _Reader(files, options, usual, conventions, before_catalogue)
            time = reader.time_of_first() if len(files) > 1 and not unpacker.scratch else None
            if time is not None and before_catalogue:
                before_catalogue(len(files), 0)
            _add_all(reader, time, options)
            places = {file.path: k for k, file in enumerate(files)}
            overlaps = OverlapRule(options.overlap, places, periods or {})
            array, parts = _combined(reader, options, overlaps)
            is_held = unpacker.scratch is not None and array.nbytes <= _HELD_BYTES
            array = array.compute(scheduler="synchronous") if is_held else array
        except (InputError, AccessFault) as error:
            error.args = (with_original_names(str(error), files),)
            if isinstance(error, Overlap):
                origins |= {file.name: file.origin for file in files}
                error.files = tuple(origins[file] for file in error.files)
            raise
    parts = [replace(part, sources=[origins[path] for path in part.sources]) for part in parts]
    storage = Storage(
        tuple(reader.packings), read_once=time is not None or files[0].form == BACKEND
    )
    provenance = Provenance(
        times_by_file=partial(times_by_file, parts), unpacked=None if is_held else unpacker.scratch
    )
    return Curves(array, Axes.of(array), storage=storage, provenance=provenance)


def _warn_of_unused_options(
    options: InputOptions, files: Sequence[InputFile], any_unpacked: bool
) -> None:
    """Warn of each option that selects a part of another kind of file, and so selects nothing."""
    forms = {file.form for file in files}
    kinds = {
        "member": ("a zip", any_unpacked),
        "sheet": ("a workbook", "workbook" in forms),
        "group": ("NetCDF or Zarr", bool(forms - {*TABLE_FORMS, "npy"})),
        "rows": ("a text table or a workbook", bool(forms & {"text", "workbook"})),
    }
    for name, (kind, is_there) in kinds.items():
        if getattr(options, name) is not None and not is_there:
            warn_data(
                f"--{name} has no effect, since the input is not {kind}. To keep one label of a "
                "dimension, such as an ensemble's member, give --select DIM=LABEL."
            )


def _add_all(reader: "_Reader", time: str | None, options: InputOptions) -> None:
    """Open all the files, through a catalogue if ``time`` is given."""
    groups = (
        [] if time is None else catalogue(reader.paths, reader.names, time, options.valid_range)
    )
    stacks = options.overlap == "stack"
    if time is None or stacks or _share_their_times(groups, time, reader.has_member):
        groups = [[Entry(path)] for path in reader.paths]
    for k, group in enumerate(groups, 1):
        advance(k / len(groups))
        if time is None or len(group) == 1 or not reader.add_joined(group, time):
            for entry in group:
                reader.add(entry.location)
    for name in set(reader.names) - set(reader.parts):
        take_variable(reader.first, name, "The input")
    reader.check_files_of_other_variables()


def _combined(
    reader: "_Reader", options: InputOptions, overlaps: OverlapRule
) -> tuple[xr.DataArray, list[Part]]:
    """The variables as one array, and the parts that it was made of."""
    for parts in reader.parts.values():  # batches of curves are joined in the order given
        parts.sort(key=lambda part: min(map(overlaps.places.__getitem__, part.sources)))
    variables = [selected_parts(reader.parts[name], options.select) for name in reader.names]
    arrays = [combine_members(parts, overlaps) for parts in variables]
    array = stack_variables(arrays, variables[0][0].axes, options.takes_own_times)
    return array, [part for parts in variables for part in parts]


def _share_their_times(groups: list[list[Entry]], time: str, are_members: bool) -> bool:
    """Whether the files may be batches of curves, or several members of an ensemble."""
    first, *others = (entry.times.get(time, np.empty(0)) for group in groups for entry in group)
    if len(first) > 1 and all(_are_equal(first, own) for own in others):
        return True
    if not (are_members and len(first)):
        return False
    alike = [own for own in (first, *others) if own.dtype == first.dtype]
    return pd.Index(np.concatenate(alike).astype(str)).duplicated(keep=False).mean() > 0.5


def _are_equal(times: np.ndarray, other: np.ndarray) -> bool:
    """Dates of two calendars cannot be compared."""
    is_alike = times.shape == other.shape and type(times[0]) is type(other[0])
    return is_alike and bool((times == other).all())


def _other_variables(dataset: xr.Dataset) -> list[str]:
    """Those that a file holds, its cell areas if it has no other."""
    return candidate_variables(dataset) or [str(k) for k, v in dataset.data_vars.items() if v.ndim]


class _Reader:
    """Collects the parts of each variable. The first file decides which variables are read."""

    def __init__(
        self,
        files: Sequence[InputFile],
        options: InputOptions,
        usual: Sequence[str],
        conventions: Conventions,
        start_workers: StartWorkers | None,
    ) -> None:
        self._start_workers = start_workers
        self._options, self._usual, self._conventions = options, usual, conventions
        self._forms = {file.path: file.form for file in files if file.form}
        self._table_paths = {file.name: file.path for file in files if file.form in TABLE_FORMS}
        tables = [file for file in files if file.form in TABLE_FORMS]
        self._tables = {
            min(self._table_paths[table.location] for table in group): group
            for group in table_groups(tables, options, usual, start_workers)
        }
        self._places: dict[str, tuple[list[str], Sequence[np.ndarray]]] = {}
        self.paths = [f.path for f in files if f.form not in TABLE_FORMS or f.path in self._tables]
        self._first_path, self.first = self._first_of_use(options.var or usual)
        self.names = choose_variables(self.first, options.var, usual, self._first_path)
        self._of_others: dict[str, tuple[list[str], list[str]]] = {}  # their variables and times
        self.has_member = member_label(self.first) is not None
        self.parts: dict[str, list[Part]] = {}
        self.packings: dict[Packing, None] = {}

    def _first_of_use(self, wanted: Sequence[str]) -> tuple[str, xr.Dataset]:
        """The first file that has a variable wanted, or any at all; failing that, the very first.

        Of files whose names differ in digits alone, one is tried first, and then a few more.
        """
        kinds = {re.sub(r"\d", "", path): path for path in reversed(self.paths)}
        first = None
        for path in dict.fromkeys(
            [*filter({*kinds.values()}.__contains__, self.paths), *self.paths[:20]]
        ):
            dataset = with_labels(self._open(path), self._options)
            first = first or (path, dataset)
            if {*dataset.data_vars} & {*wanted} if wanted else candidate_variables(dataset):
                return path, dataset
        assert first is not None
        return first

    def check_files_of_other_variables(self) -> None:
        """Such a file is passed over if a variable was named.

        Where it has times that ours lacks, it may hold ours under another name.
        """
        if not self._of_others:
            return
        parts = [*itertools.chain(*self.parts.values())]
        days = {time[:10] for own in times_by_file(parts).values() for time in own}
        is_monthly = len({day[:7] for day in days}) == len(days) > 2
        length = 7 if is_monthly else 10  # a month may be stamped on any of its days
        held = {day[:length] for day in days}
        others = {
            path: (names, {time[:length] for time in times})
            for path, (names, times) in self._of_others.items()
        }
        beside = {name for names, times in others.values() if times & held for name in names}
        doubts = []
        for path, (names, times) in others.items():
            lacking = f"{path} has no variable {self.names[0]!r}"
            if times and not (self._options.var or self._usual):
                every = listed([*self.names, *names])
                raise InputError(f"{lacking}. The files hold: {every}. Choose with var (--var).")
            if times - held:
                doubts.append(
                    f"{lacking}, only {listed(names)}, and no other file has it for "
                    f"{min(times - held)}. If that is the same variable, rename it; else leave the "
                    "file out, with a glob or, in a zip, with --member."
                )
                if not beside & {*names}:
                    raise InputError(doubts[-1])
        if doubts:
            warn_data(without_secrets(doubts[0]))
        note(f"passed over {len(others):,} of the files, which hold other variables")

    def time_of_first(self) -> str | None:
        """The time dimension, if the first file is NetCDF and the catalogue can read the times."""
        if self._forms[self._first_path] not in NETCDF_FORMS:
            return None
        if self._options.group or self._options.time_units:
            return None
        return with_time_dimension(next(self._variables(self._first_path, areas=False))).axes.time

    def add(self, path: str) -> None:
        options = self._options
        for part in self._variables(path):
            self.packings |= dict.fromkeys(packings_of(part.array))
            if (form := self._forms[path]) in (*NETCDF_FORMS, "zarr"):
                array = with_dask_values(part.array, path, form, options.group, options.valid_range)
                part = replace(part, array=array)
            elif form == BACKEND:
                array = without_invalid(with_backend_values(part.array, path), options.valid_range)
                part = replace(part, array=array)
            self.parts.setdefault(str(part.array.name), []).append(part)

    def add_joined(self, entries: list[Entry], time: str) -> bool:
        """Add files of one signature by opening one of them; false if that does not suffice."""
        firsts = [*self._variables(entries[0].location)]
        valid_range = self._options.valid_range
        parts = [part for first in firsts if (part := joined(first, entries, time, valid_range))]
        if not firsts or len(parts) < len(firsts):
            return False
        for first, part in zip(firsts, parts, strict=True):
            name, stored = str(first.array.name), np.dtype(first.array.encoding["dtype"])
            self.parts.setdefault(name, []).append(part)
            decodings = dict.fromkeys(entry.variables[name].decoding for entry in entries)
            self.packings |= dict.fromkeys(filter(None, (d.packing(stored) for d in decodings)))
        return True

    def _variables(self, path: str, areas: bool = True) -> Iterator[Part]:
        """Each variable wanted. Of several, each may have its own files."""
        options = self._options
        dataset = self.first if path == self._first_path else with_labels(self._open(path), options)
        sources, places = self._places.get(path, ([path], None))
        held = [name for name in self.names if name in dataset.data_vars]
        if not held and path != self._first_path and (others := _other_variables(dataset)):
            array, axes = take_variable(dataset, others[0], path, self._conventions, areas=False)
            times = times_by_file([Part(array, axes, [path])])[path]
            self._of_others[path] = others, times
            return
        for name in held or self.names:
            wants_areas = areas and name not in self.parts
            array, axes = take_variable(dataset, name, path, self._conventions, wants_areas)
            member = member_label(dataset)
            yield Part(array, axes, sources, places, member)

    def _open(self, path: str) -> xr.Dataset:
        if path in self._tables:
            tables = self._tables[path]
            dataset, places = read_tables(tables, self._options, self._usual, self._start_workers)
            if places:
                self._places[path] = [self._table_paths[t.location] for t in tables], places
            return dataset
        form = self._forms[path] = self._forms.get(path) or form_of(path)
        if form in (*PACKED_FORMS, *TABLE_FORMS):
            raise InputError(f"{path} is named as NetCDF, and is {form}. Unpack it, or rename it.")
        if form == BACKEND:
            return with_places_as_coordinates(open_by_backend(path, self._options))
        return open_npy(path) if form == "npy" else open_grid(path, form, self._options.group)
