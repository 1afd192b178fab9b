"""From paths, globs, folders and URLs to one lazy array."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from rhd_dask.curves.discovery import expand
from rhd_dask.curves.grids.catalogue import Entry, catalogue, joined
from rhd_dask.curves.grids.combining import Part, combine, stack_variables, with_time_dimension
from rhd_dask.curves.grids.decoding import packings_of
from rhd_dask.curves.grids.opening import (
    NETCDF_FORMS,
    choose_variables,
    form_of,
    open_grid,
    open_npy,
    take_variable,
    with_dask_values,
)
from rhd_dask.curves.grids.overlaps import OverlapRule
from rhd_dask.curves.tables.assembly import read_table
from rhd_dask.files.locations import with_storage_options
from rhd_dask.log import advance, stage
from rhd_dask.options import InputOptions
from rhd_dask.stripes.records import Packing
from rhd_dask.stripes.view import Storage


def read(
    inputs: Sequence[str],
    options: InputOptions,
    usual: Sequence[str],
    before_catalogue: Callable[[int], None] | None = None,
) -> tuple[xr.DataArray, Storage, list[Part]]:
    """The array that some paths, globs, folders or URLs hold, how it is stored, and its parts.

    ``usual`` are the variables to take where the options name none and the files have them.
    """
    with stage("Opening"):
        locations = [*expand([with_storage_options(p, options.storage_options) for p in inputs])]
        reader = _Reader(locations[0], options, usual)
        time = reader.time_of_first() if len(locations) > 1 else None
        if time is not None and before_catalogue:
            before_catalogue(len(locations))
        return _read_all(reader, locations, time, options.overlap)


def _read_all(
    reader: "_Reader", locations: Sequence[str], time: str | None, overlap: str
) -> tuple[xr.DataArray, Storage, list[Part]]:
    """Read and join all the locations, through a catalogue if ``time`` is given."""
    groups = [] if time is None else catalogue(locations, reader.names, time)
    if time is None or _share_their_times(groups, time):
        groups = [[Entry(location)] for location in locations]
    for k, group in enumerate(groups, 1):
        advance(k / len(groups))
        if time is None or len(group) == 1 or not reader.add_joined(group, time):
            for entry in group:
                reader.add(entry.location)
    for name in set(reader.names) - set(reader.parts):
        take_variable(reader.first, name, "The input")
    place = {location: k for k, location in enumerate(locations)}
    for parts in reader.parts.values():  # batches of curves are joined in the order given
        parts.sort(key=lambda part: min(map(place.__getitem__, part.sources)))
    variables = [reader.parts[name] for name in reader.names]
    overlaps = OverlapRule(overlap, place)
    array = stack_variables([combine(parts, overlaps) for parts in variables], variables[0][0].axes)
    storage = Storage(tuple(reader.packings), read_once=time is not None)
    return array, storage, [part for parts in variables for part in parts]


def _share_their_times(groups: list[list[Entry]], time: str) -> bool:
    """Whether the files may be batches of curves, which are joined in the order given."""
    first, *others = (entry.times.get(time, ()) for group in groups for entry in group)
    return len(first) > 1 and all(np.array_equal(first, times) for times in others)


class _Reader:
    """Collects the parts of each variable. The first file decides which variables are read."""

    def __init__(self, first: str, options: InputOptions, usual: Sequence[str]) -> None:
        self._options, self._usual = options, usual
        self._first_location, self._first_form = first, form_of(first)
        self.first = self._open(first, self._first_form)
        self.names = choose_variables(self.first, options.var, usual, first)
        self.parts: dict[str, list[Part]] = {}
        self.packings: dict[Packing, None] = {}

    def time_of_first(self) -> str | None:
        """The time dimension, if the first file is NetCDF."""
        if self._first_form not in NETCDF_FORMS:
            return None
        _, part = next(self._variables(self._first_location, areas=False))
        return with_time_dimension(part).axes.time

    def add(self, location: str) -> None:
        for form, part in self._variables(location):
            self.packings |= dict.fromkeys(packings_of(part.array))
            if form in (*NETCDF_FORMS, "zarr"):
                part = replace(part, array=with_dask_values(part.array, location, form))
            self.parts.setdefault(str(part.array.name), []).append(part)

    def add_joined(self, entries: list[Entry], time: str) -> bool:
        """Add files of one signature by opening one of them; false if that does not suffice."""
        firsts = [first for _, first in self._variables(entries[0].location)]
        parts = [part for first in firsts if (part := joined(first, entries, time))]
        if len(parts) < len(firsts):
            return False
        for first, part in zip(firsts, parts, strict=True):
            name, stored = str(first.array.name), np.dtype(first.array.encoding["dtype"])
            self.parts.setdefault(name, []).append(part)
            decodings = dict.fromkeys(entry.variables[name].decoding for entry in entries)
            self.packings |= dict.fromkeys(filter(None, (d.packing(stored) for d in decodings)))
        return True

    def _variables(self, location: str, areas: bool = True) -> Iterator[tuple[str, Part]]:
        """The file's form, with each variable wanted. Of several, each may have its own files."""
        is_first = location == self._first_location
        form = self._first_form if is_first else form_of(location)
        dataset = self.first if is_first else self._open(location, form)
        for name in [name for name in self.names if name in dataset.data_vars] or self.names:
            array, axes = take_variable(dataset, name, location, areas and name not in self.parts)
            yield form, Part(array, axes, [location])

    def _open(self, location: str, form: str) -> xr.Dataset:
        if form in ("text", "parquet"):
            return read_table(location, form, self._options, self._usual)
        return open_npy(location) if form == "npy" else open_grid(location, form)
