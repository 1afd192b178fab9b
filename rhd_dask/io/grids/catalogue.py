"""A catalogue of many NetCDF files, made by the workers: their times, packing and grid.

Files whose grids, units and variables are equal get the same *signature*. One of them is opened and
checked through xarray, and stands for the others, which differ from it in times and packing only.
"""

import hashlib
import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.curves.axes import is_position
from rhd_dask.curves.labels import is_name_of_ids
from rhd_dask.engine.chunking import runs_up_to
from rhd_dask.engine.tasks import compute, task
from rhd_dask.errors import AccessFault
from rhd_dask.files.faults import reading
from rhd_dask.io.dating import centre_on_bounds, decoded_times
from rhd_dask.io.discovery import NETCDF_FORMS, form_of
from rhd_dask.io.grids import stored
from rhd_dask.io.grids.combining import Part, names_record, valid_time_beside, with_time_dimension
from rhd_dask.io.grids.decoding import ATTRIBUTES, VALIDITY, Decoding, with_decoded_values
from rhd_dask.io.grids.netcdf import RawVariable, raw_variables
from rhd_dask.io.grids.opening import stored_chunks
from rhd_dask.io.grids.stored import NetcdfArray, NetcdfFile
from rhd_dask.io.group_labels import scalar_labels

_FILES_PER_TASK = 200
_DESCRIPTIVE = ("calendar", "standard_name", "axis", "coordinates")


@dataclass(frozen=True, eq=False)
class Entry:
    """What the catalogue knows of one file.

    A file without a signature is later opened on its own, and any error is reported then.
    """

    location: str
    signature: str | None = None
    variables: dict[str, NetcdfFile] = field(default_factory=dict)
    times: dict[str, np.ndarray] = field(default_factory=dict)  # coordinates along time, decoded


def catalogue(
    locations: Sequence[str], names: Sequence[str], time: str, valid_range: str
) -> list[list[Entry]]:
    """Scan the files on the workers, and group them by signature.

    ``names`` are the variables wanted. ``time`` is the dimension, or scalar coordinate, along which
    the files differ.
    """
    step = min(max(len(locations) // 16, 16), _FILES_PER_TASK)
    batches = [tuple(locations[k : k + step]) for k in range(0, len(locations), step)]
    groups: dict[str, list[Entry]] = {}
    scans = [task(_scan, batch, tuple(names), time, valid_range) for batch in batches]
    for entry in itertools.chain(*compute(scans)):
        groups.setdefault(entry.signature or entry.location, []).append(entry)
    return list(groups.values())


def _scan(
    locations: Sequence[str], names: Sequence[str], time: str, valid_range: str
) -> list[Entry]:
    """Read the entries of some files. This is one task."""
    entries: list[Entry] = []
    undecoded: dict[tuple[str, Decoding, str, str], list[int]] = {}
    for location in locations:
        try:
            with reading(location):
                entry, rules = _read_entry(location, names, time, valid_range)
        except Exception as error:  # each library has its own errors for a damaged file
            if isinstance(error, AccessFault) and not os.path.islink(location):
                raise
            entry, rules = Entry(location), {}
        for name, rule in rules.items():
            undecoded.setdefault((name, *rule), []).append(len(entries))
        entries.append(entry)

    # Decoding has a fixed cost, so the files that share their units share one call.
    for (name, decoding, units, calendar), members in undecoded.items():
        raw = [entries[k].times[name] for k in members]
        try:
            values = _decode_times(np.concatenate(raw), decoding, units, calendar)
        except ValueError:
            values = None
        ends = np.cumsum([len(part) for part in raw])
        for k, part, end in zip(members, raw, ends, strict=True):
            if values is None or (signature := entries[k].signature) is None:
                entries[k] = replace(entries[k], signature=None)
            else:
                entries[k].times[name] = values[end - len(part) : end]
                entries[k] = replace(entries[k], signature=signature + values.dtype.kind)
    return entries


def _decode_times(raw: np.ndarray, decoding: Decoding, units: str, calendar: str) -> np.ndarray:
    """Decode stored times. Raises ValueError where some are missing."""
    values = decoding.apply(raw)
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise ValueError("some times are missing")
    if " since " not in units:
        return values
    attrs = {"units": units, "calendar": calendar}
    return decoded_times(xr.Variable("time", values, attrs)).values


def _read_entry(
    location: str, names: Sequence[str], time: str, valid_range: str
) -> tuple[Entry, dict[str, tuple[Decoding, str, str]]]:
    """A file's entry, with undecoded times; and each time's decoding, units and calendar."""
    form = form_of(location)
    if form not in NETCDF_FORMS:
        return Entry(location), {}
    variables, times, rules = {}, {}, {}
    signature = hashlib.sha256(form.encode())
    with raw_variables(location, form) as found:
        labels = {n for v in found.values() for n in str(v.attrs.get("coordinates", "")).split()}
        dims = {dim for name in names if name in found for dim in found[name].dims}
        scalars = {name: raw.attrs for name, raw in found.items() if not raw.dims}
        if time in scalars and (valid := valid_time_beside(time, scalars)):
            found[time] = replace(found.pop(valid), name=time)
        for name, raw in found.items():
            signature.update(repr(_description(raw, time)).encode())
            if name in names:
                decoding = Decoding.of_values(raw.attrs, raw.dtype, True, valid_range)
                variables[name] = NetcdfFile(location, form, raw.shape, decoding)
            elif raw.dims == (time,) or (name == time and not raw.dims):
                if (name == time or name in labels) and raw.dtype.kind in "fiu":
                    times[name] = raw.values.ravel()
                    if bounds := found.get(raw.attrs.get("bounds", "")):
                        times[name] = centre_on_bounds(times[name], bounds.values)
                    units = str(raw.attrs.get("units", ""))
                    calendar = str(raw.attrs.get("calendar", "standard"))
                    rules[name] = Decoding.of(raw.attrs), units, calendar
            elif (time not in raw.dims and _names_points(raw, labels, dims)) or is_position(raw):
                # WRF repeats its positions at every time.
                values = np.unique(raw.values, axis=0) if raw.dims[:1] == (time,) else raw.values
                text = repr((Decoding.of(raw.attrs), values.tolist() if raw.dtype.hasobject else 0))
                signature.update(text.encode() + (b"" if raw.dtype.hasobject else values.tobytes()))
    return Entry(location, signature.hexdigest(), variables, times), rules


def _names_points(raw: RawVariable, labels: set[str], dims: set[str]) -> bool:
    """Whether a variable may label the values, so that files in which it differs are compared.

    ``labels`` are declared as coordinates, and ``dims`` are those of the variables wanted.
    """
    is_label = raw.name in labels or "cf_role" in raw.attrs
    n_dims = len(raw.dims) - (raw.dtype == "S1")  # the last is that of the letters
    if n_dims < 1:
        return is_label and names_record(raw)
    may_be_ids = is_label or raw.dtype.kind != "f" or is_name_of_ids(raw.name)
    return raw.dims[0] == raw.name or (n_dims == 1 and raw.dims[0] in dims and may_be_ids)


def _description(raw: RawVariable, time: str) -> tuple[Any, ...]:
    """Everything that determines how a variable is read, except its length, epoch and packing."""
    sizes = [size for dim, size in zip(raw.dims, raw.shape, strict=True) if dim != time]
    units = str(raw.attrs.get("units"))
    texts = [str(raw.attrs.get(key)) for key in _DESCRIPTIVE]
    decoded_as = [type(raw.attrs.get(key)).__name__ for key in (*ATTRIBUTES, *VALIDITY)]
    return raw.name, raw.dims, sizes, raw.dtype.str, " since " in units or units, texts, decoded_as


def joined(first: Part, entries: Sequence[Entry], time: str, valid_range: str) -> Part | None:
    """The variable in all the files of one signature, given its part in the first of them.

    None where the catalogue lacks something that varies with time, such as moving positions.
    """
    first = with_time_dimension(first)
    array = first.array
    name = str(array.name)
    if first.axes.time != time or time not in array.coords:
        return None
    if scalar_labels([array], time):  # each file may have its own
        return None
    varying = [str(k) for k, c in array.coords.items() if time in c.dims]
    origins = {
        key: origin for key in varying if (origin := _source_coordinate(array[key].values, entries))
    }
    if len(origins) < len(varying) or not all(len(e.times[origins[time]]) for e in entries):
        return None

    entries = sorted(entries, key=lambda entry: entry.times[origins[time]].min())
    lengths = [len(entry.times[origins[time]]) for entry in entries]
    coords = {key: c.variable for key, c in array.coords.items() if key not in varying}
    for key, origin in origins.items():
        values = np.concatenate([entry.times[origin] for entry in entries])
        coords[key] = xr.Variable(time, values, array[key].attrs)
    axis, parts = array.dims.index(time), []
    dtype = entries[0].variables[name].decoding.dtype(np.dtype(array.encoding["dtype"]))
    most_steps = stored.READ_BYTES * array.shape[axis] // max(array.size * dtype.itemsize, 1)
    for run in runs_up_to(lengths, most_steps, _FILES_PER_TASK):
        shape = (*array.shape[:axis], sum(lengths[run]), *array.shape[axis + 1 :])
        files = tuple(entry.variables[name] for entry in entries[run])
        parts.append(NetcdfArray(shape, dtype, name, files, axis).to_dask(stored_chunks(array)))
    whole = xr.DataArray(da.concatenate(parts, axis), coords, array.dims, name, array.attrs)
    places = np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
    whole.attrs = with_decoded_values(array, np.broadcast_to(0, array.shape), valid_range).attrs
    return Part(whole, first.axes, [entry.location for entry in entries], places)


def _source_coordinate(values: np.ndarray, entries: Sequence[Entry]) -> str | None:
    """The name of the catalogued coordinate that has these values in the first file.

    None if there is none, or if several match and differ in later files. The name has to be looked
    up because, where the real time is an auxiliary coordinate, the dimension is indexed by a copy
    of it.
    """
    names = [
        name
        for name, found in entries[0].times.items()
        if found.dtype.kind == values.dtype.kind and np.array_equal(found, values)
    ]
    agree = all(np.array_equal(e.times[k], e.times[names[0]]) for k in names[1:] for e in entries)
    return names[0] if names and agree else None
