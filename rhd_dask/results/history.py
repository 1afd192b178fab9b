"""The history of a monitoring job: the last verdict on every curve that it has judged.

It is a Dataset on the curves' own dimensions. A place that no run has judged has the status
``UNCHANGED``.
"""

import enum
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import Axes, holds_dates
from rhd_dask.curves.labels import curve_keys, label_kind, label_texts, with_positions
from rhd_dask.files.small_files import write_bytes
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.results.accessors import curve_dims
from rhd_dask.results.formats import FORMAT_VERSION
from rhd_dask.results.netcdf import with_own_names, write_netcdf
from rhd_dask.results.schema import HISTORY, LEVEL, SOFTWARE, VARIABLES
from rhd_dask.results.selection import top_level
from rhd_dask.sequence.reasons import SuspectReason

SUSPECTS = "suspect", "suspect_reason"
_OF_RESULT = (
    "depth",
    "depth_rank",
    "depth_order",
    "outlier",
    "outlyingness",
    "outlier_kind",
    "status",
    "p_value",
    *SUSPECTS,
)
OWN_VARIABLES = {
    "alert": "reasons for an alert",
    "missing_points": "points of the reference that a map lacks",
    "points_on_land": "points with values where the reference has none",
    "run": "number of the run that judged it",
}


class Reason(enum.IntFlag):
    """Why a curve deserves an alert. The values are stored in histories."""

    OUTLIER = 1  # at the highest level
    NOT_JUDGED = 2
    ON_LAND = 4
    SUSPECT = 8  # in the values that it has
    LOST_CELLS = 16


def suspect_bits(result: xr.Dataset) -> np.ndarray:
    """The bits of ``Reason`` for the suspect maps among those that a result has judged."""
    if "suspect" not in result:
        return np.zeros(result["status"].shape, np.int32)
    is_lost = result["suspect_reason"].values == SuspectReason.LOST_COVERAGE
    is_suspect = result["suspect"].values & (result["status"].values == Status.USED)
    return is_suspect * np.where(is_lost, Reason.LOST_CELLS, Reason.SUSPECT)


def history_of(
    batch: xr.Dataset, reasons: Any = 0, missing: Any = 0, on_land: Any = 0
) -> xr.Dataset:
    """The entries of scored curves. ``reasons`` are those besides the batch's own flags."""
    taken = {
        name: f"{name}_input" for name in OWN_VARIABLES if name in {*batch.coords, *batch.dims}
    }
    batch = batch.rename(taken)
    dims, shape = curve_dims(batch), batch["status"].shape
    entries = with_positions(batch[[name for name in _OF_RESULT if name in batch]], dims).compute()
    if "p_value" not in entries:  # against a reference of format version 1
        entries["p_value"] = xr.full_like(entries["depth"], np.nan)
        entries["p_value"].attrs = {"long_name": VARIABLES["p_value"].long_name}
    entries = _with_order(entries)
    flagged = entries["outlier"].values[top_level(batch)]
    own = (reasons | suspect_bits(batch) | Reason.OUTLIER * flagged, missing, on_land, 0)
    for (name, long_name), values in zip(OWN_VARIABLES.items(), own, strict=True):
        entries[name] = dims, np.full(shape, values, np.int32), {"long_name": long_name}
    entries["alert"].attrs |= {
        "flag_masks": np.array([*Reason], np.int32),
        "flag_meanings": " ".join(str(reason.name).lower() for reason in Reason),
    }
    # Scalar coordinates, such as a forecast step, do not apply to the curves of other runs.
    entries = entries.drop_vars([name for name, c in entries.coords.items() if not c.ndim])
    entries.attrs = {"software": SOFTWARE, "kind": HISTORY, "format_version": FORMAT_VERSION}
    return entries.drop_encoding()


def _with_order(history: xr.Dataset) -> xr.Dataset:
    """Curves that an earlier release judged have no place in the order, and get 0."""
    if "depth_order" in history:
        return history
    unknown = xr.zeros_like(history["depth_rank"])
    unknown.attrs = {"long_name": VARIABLES["depth_order"].long_name}
    return history.assign(depth_order=unknown)


def time_dim(history: xr.Dataset) -> str | None:
    """The dimension along which the curves of a history or a result follow each other, if any."""
    named = "year", Axes.of(history["status"]).time
    dims = [dim for dim in curve_dims(history) if dim in named or holds_dates(history[dim])]
    return dims[0] if dims else None


def keys_of(history: xr.Dataset) -> np.ndarray:
    """The key of each curve of a history or a result."""
    return curve_keys(history, curve_dims(history))


def rows_in(history: xr.Dataset, part: xr.Dataset) -> np.ndarray:
    """Shaped as some of a history's curves: their flat positions in it."""
    keys = keys_of(part)
    return pd.Index(keys_of(history).ravel()).get_indexer(keys.ravel()).reshape(keys.shape)


def can_join(history: xr.Dataset, entries: xr.Dataset) -> bool:
    """Whether two histories name their curves in the same way."""
    one, other = ({d: label_kind(h[d]) for d in curve_dims(h)} for h in (history, entries))
    return one == other


def joined(history: xr.Dataset, entries: xr.Dataset) -> tuple[xr.Dataset, np.ndarray]:
    """The history with entries added or put in place of older ones.

    Also returns, shaped as the entries, the reasons for an alert that the older ones had.
    """
    dims = curve_dims(entries)
    history, entries = _with_suspects_of(history, entries), _with_suspects_of(entries, history)
    old_at, new_at, sizes = {}, {}, {}
    for dim in (LEVEL, *dims):
        old_at[dim], new_at[dim], sizes[dim] = _places(history[dim], entries[dim])

    def spread(variable: xr.Variable, at: dict[str, np.ndarray], fill: Any) -> xr.Variable:
        names = [str(dim) for dim in variable.dims]
        values = np.full([sizes[dim] for dim in names], fill, _type_for(variable))
        values[np.ix_(*(at[dim] for dim in names))] = variable.values
        return xr.Variable(names, values, variable.attrs)

    is_new = spread(entries["status"].variable != Status.UNCHANGED, new_at, False)
    variables = {}
    for name, array in entries.data_vars.items():
        fill = Status.UNCHANGED if name == "status" else _blank(array.variable)
        new = spread(array.variable, new_at, fill)
        old = spread(history[name].variable.transpose(*new.dims), old_at, fill)
        variables[name] = new.copy(data=np.where(is_new.values, new.values, old.values))
    coords = {}
    for name, array in entries.coords.items():
        if name in history.coords and {*history[name].dims} == {*array.dims}:
            own = array.variable
            coords[name] = spread(history[name].variable.transpose(*own.dims), old_at, _blank(own))
            coords[name].values[np.ix_(*(new_at[str(dim)] for dim in own.dims))] = own.values
    earlier = spread(history["alert"].variable.transpose(*dims), old_at, 0).values
    return xr.Dataset(variables, coords, entries.attrs), earlier[np.ix_(*(new_at[d] for d in dims))]


def _with_suspects_of(history: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """Where only one reference has sought suspect maps, those of the other are not suspect."""
    lacking = [other[name] for name in SUSPECTS if name in other and name not in history]
    blank = history["status"].variable
    return history.assign(
        {own.name: (blank.dims, np.zeros(blank.shape, own.dtype), own.attrs) for own in lacking}
    )


def follows_an_outlier(history: xr.Dataset, entries: xr.Dataset, time: str) -> np.ndarray:
    """For each of the entries in a history, whether its series was flagged when last judged."""
    dims = curve_dims(entries)
    places = {dim: np.empty(history.sizes[dim], int) for dim in dims}
    for dim in dims:
        old, new, _ = _places(history[dim], entries[dim])
        places[dim][old] = np.arange(len(old))
        places[dim] = places[dim][new]
    flagged = (history["alert"] & Reason.OUTLIER > 0).transpose(*dims).values
    is_judged, axis = (history["status"] == Status.USED).transpose(*dims).values, dims.index(time)
    follows, last = np.zeros_like(flagged), np.zeros_like(flagged.take(0, axis))
    for k in np.argsort(history[time].values):
        at = (slice(None),) * axis + (k,)
        follows[at], last = last, np.where(is_judged[at], flagged[at], last)
    return follows[np.ix_(*places.values())]


def _places(old: xr.DataArray, new: xr.DataArray) -> tuple[np.ndarray, np.ndarray, int]:
    """Where the labels of each lie among those of both, and how many these are.

    Labels are equal if they read the same, as in the ledger. Dates and numbers come out sorted.
    """
    values = np.concatenate([old.values, new.values])
    texts = values if values.dtype.kind in "iu" else np.array(label_texts(old) + label_texts(new))
    codes, distinct = pd.factorize(texts)
    if holds_dates(new) or values.dtype.kind in "fiu":
        firsts = np.unique(codes, return_index=True)[1]
        codes = np.argsort(np.argsort(values[firsts], kind="stable"))[codes]
    return codes[: old.size], codes[old.size :], len(distinct)


def _type_for(variable: xr.Variable) -> Any:
    """A type that the labels of a later run fit too."""
    return object if variable.dtype.kind in "UST" else variable.dtype


def _blank(variable: xr.Variable) -> Any:
    return {"f": np.nan, "M": np.datetime64("NaT"), "O": "", "U": ""}.get(variable.dtype.kind, 0)


def at_highest_level(history: xr.Dataset) -> xr.Dataset:
    """Each curve at the highest level that it was judged at. A new reference may have others."""
    rising = history.sortby(LEVEL)
    judged = rising["depth"].notnull().values
    top = len(judged) - 1 - judged[::-1].argmax(axis=0)
    return rising.isel({LEVEL: xr.Variable(curve_dims(history), top)}).drop_vars(LEVEL)


def to_bytes(history: xr.Dataset) -> bytes:
    """A history as one NetCDF file, which an object store takes in one request."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "history.nc")
        write_netcdf(history.drop_encoding(), str(path), str(path))
        return path.read_bytes()


def from_bytes(content: bytes) -> xr.Dataset:
    """The history in the content of such a file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "history.nc")
        write_bytes(str(path), content)
        history = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
        return _with_order(with_own_names(history)).drop_encoding()
