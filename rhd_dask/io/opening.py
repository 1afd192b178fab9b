"""Whatever a user passes as data, opened lazily and described."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import replace

import pandas as pd
import xarray as xr

from rhd_dask.aliases import DataLike
from rhd_dask.curves.axes import Axes
from rhd_dask.curves.curves import VARIABLE, VARIABLE_UNITS, Curves, Provenance
from rhd_dask.curves.labels import label_texts
from rhd_dask.curves.notes import taking_notes
from rhd_dask.curves.pairing import paired
from rhd_dask.curves.shaping import require_values, without_levels
from rhd_dask.engine.view import Storage
from rhd_dask.errors import InputError, without_secrets
from rhd_dask.files.locations import absolute
from rhd_dask.io.conversion import as_data_array, is_list_of_curves, padded
from rhd_dask.io.dating import Conventions, with_decoded_times
from rhd_dask.io.grids.combining import Part, stack_variables, with_time_dimension
from rhd_dask.io.grids.decoding import packings_of, without_invalid
from rhd_dask.io.grids.members import selected
from rhd_dask.io.grids.opening import with_checked_stores
from rhd_dask.io.grids.repeats import (
    HALO,
    halo_of,
    seam_repeats,
    without_halo,
    without_seam_repeats,
)
from rhd_dask.io.grids.variables import (
    choose_variables,
    take_variable,
    with_own_positions,
)
from rhd_dask.io.group_labels import with_labels, with_one_label_each
from rhd_dask.io.reading import read
from rhd_dask.io.tables.frames import is_frame
from rhd_dask.io.tables.opening import read_frame
from rhd_dask.io.tables.serial_dates import with_serial_dates
from rhd_dask.options import InputOptions, PreparationOptions
from rhd_dask.results.accessors import along_dims, preparation_of
from rhd_dask.results.formats import is_read_literally
from rhd_dask.results.schema import MINUS, avoid_reserved_name, avoid_reserved_names


def open_curves(
    data: DataLike,
    reading: InputOptions,
    sample: xr.Dataset | None = None,
    before_catalogue: Callable[[int, int], None] | None = None,
    *,
    preparation: PreparationOptions | None = None,
    as_series: bool = False,
    keeps_seam: bool = False,
) -> Curves:
    """Open the data. New curves are by default the variables that ``sample`` was fitted to.

    ``before_catalogue`` is told the number of files, and their values' bytes, before tasks run.
    ``preparation`` holds the options that were given for the steps that follow; new curves are read
    for the sample's steps. ``as_series`` makes the scalar time of a single file a dimension, as
    that of several is. ``keeps_seam`` keeps both 0 and 360 degrees east. The option ``minus`` is
    opened alike, and a step subtracts it.
    """
    minus = reading.minus

    def opened(data: DataLike, usual: Sequence[str]) -> Curves:
        settings = before_catalogue, preparation, as_series or minus is not None, keeps_seam
        return _open_one(data, reading, usual, sample, *settings)

    first = opened(data, [] if sample is None else json.loads(sample.attrs["variables"]))
    if minus is None:
        return first
    try:
        names = json.loads(first.provenance.attrs["variables"])
        second = opened(reading.minus_paths or minus.data, names)
    except InputError as error:
        hint = " var holds for both inputs. If their names differ, pass two DataArrays."
        error.args = (f"minus: {error}{hint * bool(reading.var and '(--var)' in str(error))}",)
        raise
    with taking_notes() as notes:
        both = paired(first, second)
    of_second = [f"minus: {t}" for t in second.provenance.notes if t not in first.provenance.notes]
    both = both.with_provenance(notes=[*first.provenance.notes, *of_second, *notes])
    return both.with_attrs(**{MINUS: second.provenance.attrs["inputs"]})


def _open_one(
    data: DataLike,
    reading: InputOptions,
    usual: Sequence[str],
    sample: xr.Dataset | None,
    before_catalogue: Callable[[int, int], None] | None,
    preparation: PreparationOptions | None,
    as_series: bool,
    keeps_seam: bool,
) -> Curves:
    is_literal = sample is not None and is_read_literally(sample)
    conventions = Conventions(reading.time_units, is_literal)
    inputs, provenance = _locations(data), Provenance()
    periods = _periods_used(preparation or PreparationOptions())
    steps = (preparation or PreparationOptions()) if sample is None else preparation_of(sample)
    reading = reading.before(steps)
    with taking_notes() as notes:
        if inputs:
            found = read(inputs, reading, usual, conventions, periods, before_catalogue)
            array, storage, provenance = found.data, found.storage, found.provenance
            if as_series:
                array = with_time_dimension(Part(array, found.axes, inputs)).array
            array = as_data_array(array)
        else:
            if isinstance(data, pd.Series) and sample is not None and _is_one_curve(sample):
                data = _as_one_curve(data, reading)
            if reading.takes_own_times and is_list_of_curves(data):
                data = padded(data, will_be_aligned=bool(steps.align))
            data = read_frame(data, reading, usual, sample) if is_frame(data) else data
            array, storage = _from_memory(data, reading, usual, conventions)
            if as_series:
                array = with_time_dimension(Part(array, Axes.of(array), inputs)).array
        array = with_serial_dates(array, sample, steps, is_told=bool(reading.time_units))
        array, axes = with_decoded_times(avoid_reserved_names(array), "the data", conventions)
        if not (keeps_seam or (sample is not None and seam_repeats(sample, Axes.of(sample)))):
            array = without_seam_repeats(array, axes)
        keeps_halo = keeps_seam if sample is None else HALO not in sample.attrs
        if (halo := None if keeps_halo else halo_of(array, axes)) is not None:
            array = without_halo(array, halo)
    require_values(array)
    along = tuple(avoid_reserved_name(dim) for dim in reading.along or ())
    if steps.by:
        runs = along if sample is None or steps.fold else along_dims(sample)
        labels = [*map(avoid_reserved_name, steps.by)]
        array = with_one_label_each(array, axes, labels, runs, is_folded=bool(steps.fold))
    array = without_levels(array, axes, along)
    attrs = {
        "inputs": json.dumps([*map(without_secrets, inputs)]),
        "input_options": reading.model_dump_json(exclude_defaults=True, exclude={"minus"}),
        "variables": json.dumps(_variable_names(array)),
        **({} if halo is None else {HALO: 1}),
    }
    return Curves(array, axes, along, storage, replace(provenance, attrs=attrs, notes=notes))


def _periods_used(options: PreparationOptions) -> dict[str, tuple[str, ...]]:
    """The periods that the steps will keep, by their option; none if they keep every time."""
    periods = {"time_range": options.time_range, "base_period": options.base_period}
    return {name: ends for name, ends in periods.items() if ends} if options.time_range else {}


def _is_one_curve(sample: xr.Dataset) -> bool:
    """Whether a Series is one new curve, point by point, and no record that is to be prepared."""
    options = preparation_of(sample)
    return not (options.fold or options.monthly or options.anomalies)


def _as_one_curve(series: pd.Series, reading: InputOptions) -> DataLike:
    if not reading.takes_own_times:
        return series.to_numpy()
    return series if is_list_of_curves(series) else [series]


def _locations(data: object) -> list[str]:
    """The absolute locations that the argument names; none where it holds values."""
    if isinstance(data, str | os.PathLike):
        return [absolute(data)]
    if isinstance(data, list | tuple) and data and isinstance(data[0], str | os.PathLike):
        return [absolute(path) for path in data]
    return []


def _from_memory(
    data: object, reading: InputOptions, usual: Sequence[str], conventions: Conventions
) -> tuple[xr.DataArray, Storage]:
    """The array of a Dataset, or an array of any kind."""
    if isinstance(data, xr.Dataset):
        data = with_labels(data, reading)
        names = choose_variables(data, reading.var, usual, "The dataset")
        arrays = [take_variable(data, name, "The dataset", conventions)[0] for name in names]
    else:
        array = data if isinstance(data, xr.DataArray) else as_data_array(data, conventions.literal)
        arrays = [array if conventions.literal else with_own_positions(array)]
    arrays = [*map(with_checked_stores, arrays)]
    storage = Storage(tuple(packing for array in arrays for packing in packings_of(array)))
    arrays = [
        without_invalid(as_data_array(array, conventions.literal), reading.valid_range)
        for array in arrays
    ]
    arrays = [selected(array, reading.select) for array in arrays]
    return stack_variables(arrays, Axes.of(arrays[0]), reading.takes_own_times), storage


def _variable_names(array: xr.DataArray) -> list[str]:
    if VARIABLE_UNITS in array.coords:
        return label_texts(array[VARIABLE])
    return [str(array.name)] if array.name else []
