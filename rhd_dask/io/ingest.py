"""Any input as a dataset in the chunks that an analysis reads best."""

import json
import math

import dask.array as da
import xarray as xr

from rhd_dask.curves.curves import VARIABLE, VARIABLE_UNITS, Curves
from rhd_dask.curves.notes import READING
from rhd_dask.curves.shaping import as_curves
from rhd_dask.engine.chunking import run_chunks
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.tasks import run_context
from rhd_dask.engine.view import RowView, Storage
from rhd_dask.errors import InputError
from rhd_dask.io.grids.stored import READ_BYTES
from rhd_dask.log import stage
from rhd_dask.results.schema import SOFTWARE
from rhd_dask.results.store import plain_attrs, plain_coordinate, write_store


def ingest(source: Curves, output: str, overwrite: bool) -> None:
    """Write a store in which each chunk holds whole curves."""
    if source.minus is not None:
        raise InputError("ingest converts one input. Leave --minus out, and give it to `rhd run`.")
    with run_context(source.data.size):
        dataset = _well_chunked(source)
        with stage("Writing"):
            write_store(dataset, output, overwrite)


def _well_chunked(source: Curves) -> xr.Dataset:
    """The input as a lazy dataset of plain variables, in chunks of whole curves."""
    array = source.data
    if array.ndim > 1:
        curves = as_curves(array, source.axes, source.along)
        array, split = curves.data, len(curves.dims)
        most = max(READ_BYTES // (math.prod(array.shape[split:]) * array.dtype.itemsize), 1)
        target = (*run_chunks(array.shape[:split], most), *((n,) for n in array.shape[split:]))
        values = array.data if array.chunks else da.from_array(array.data, target, name=False)
        stripe_bytes, storage = Resources.available().stripe_bytes, Storage(source.storage.packings)
        view = RowView(values, split, stripe_bytes, storage=storage)
        if view.striping:
            values = view.stripes.to_array(array.shape, split, READ_BYTES).astype(array.dtype)
        array = array.copy(deep=False, data=values.rechunk(target, method="tasks"))
    coords = {name: plain_coordinate(c.variable) for name, c in array.coords.items()}
    if VARIABLE_UNITS in coords:
        names, units = coords.pop(VARIABLE).values, coords.pop(VARIABLE_UNITS).values
        layers = {name: array.variable.isel({VARIABLE: k}) for k, name in enumerate(names)}
        described = [{"units": text} if text else {} for text in units]
    else:
        layers, described = {array.name or "value": array.variable}, [plain_attrs(array.attrs)]
    variables = {
        str(name).replace("/", "_"): (layer.dims, layer.data, attrs)
        for (name, layer), attrs in zip(layers.items(), described, strict=True)
    }
    attrs = {
        "software": SOFTWARE,
        "kind": "curves",
        READING: json.dumps([*source.provenance.notes]),
    }
    return xr.Dataset(variables, coords, {**attrs, **source.provenance.attrs})
