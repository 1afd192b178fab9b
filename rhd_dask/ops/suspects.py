"""Which maps of a monitor's history are suspect, once a run has added its own.

A map's verdict depends on those before and after it, so those near a new or revised one are judged
again. The verdicts are those that ``score`` would give to all the monitored maps at once.
"""

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.calendars import days_since_1970
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.model.consecutive import suspect_variables, with_any_time
from rhd_dask.ops.changes import has_lost_cells
from rhd_dask.ops.state.sketches import Sketches
from rhd_dask.results.accessors import curve_dims
from rhd_dask.results.history import SUSPECTS, Reason, keys_of, rows_in
from rhd_dask.results.schema import SKETCH
from rhd_dask.sequence.order import MapOrder
from rhd_dask.sequence.reasons import SuspectReason

_READ = 3
"""Maps are read within so many times the model's reach, and judged again within one. A fault that
the edge cuts through can misplace the blame for two."""


def with_suspects(
    history: xr.Dataset,
    batch: xr.Dataset,
    reference: xr.Dataset,
    order: MapOrder,
    sketches: Sketches,
    time: str,
) -> tuple[xr.Dataset, xr.Dataset]:
    """A history that holds the batch, and the batch, with the verdicts as they are now.

    The batch's sketches are added to ``sketches``.
    """
    dims, keys = curve_dims(history), keys_of(history)
    days = days_since_1970(history[time])
    steps = np.indices(keys.shape)[dims.index(time)]
    blocks = np.floor(days / order.reach).astype(int)[steps]
    rows, is_new = rows_in(history, batch), batch["status"].values != Status.UNCHANGED
    own = batch["map_sketch"].transpose(..., SKETCH).values
    for row, sketch in zip(rows[is_new], own[is_new], strict=True):
        sketches.put(int(blocks.flat[row]), int(keys.flat[row]), sketch)

    apart = _distances(days, np.unique(days[steps.flat[rows[is_new]]])) / order.reach
    near = {time: np.flatnonzero(apart <= _READ)}
    part = np.flatnonzero(apart[steps] <= _READ)
    values = np.full((len(part), own.shape[-1]), np.nan, np.float32)
    for k, row in enumerate(part):
        if (stored := sketches.get(int(blocks.flat[row]), int(keys.flat[row]))) is not None:
            values[k] = stored
    status = history["status"].isel(near)
    window = xr.DataArray(values.T.reshape(-1, *status.shape), status.coords, (SKETCH, *dims))
    reasons, breaks = _verdicts(order, window, status, reference["map_sketch"], time)

    # A map without a sketch was judged against an earlier reference, and keeps that verdict.
    again = (apart[steps.flat[part]] <= 1) & ~np.isnan(values[:, -1])
    history = _with_verdicts(history, reference, part[again], reasons[again], breaks[again])
    now = {name: np.where(is_new, history[name].values.flat[rows], 0) for name in SUSPECTS}
    return history, batch.assign(
        {name: batch[name].copy(data=now[name].astype(batch[name].dtype)) for name in SUSPECTS}
    )


def _distances(times: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """From each time to the nearest of some others."""
    after = rising.searchsorted(times)
    return np.abs(rising.take([after - 1, after], mode="clip") - times).min(axis=0)


def _verdicts(
    order: MapOrder, maps: xr.DataArray, status: xr.DataArray, known: xr.DataArray, time: str
) -> tuple[np.ndarray, np.ndarray]:
    """The flat ``SuspectReason`` of some sketches; and which break in the values that they have."""
    series = [dim for dim in maps.dims if dim != time and dim in {*maps.indexes} & {*known.indexes}]
    known = known.reindex({dim: maps.indexes[dim] for dim in series})
    axes = with_any_time(Axes.of(maps), maps)
    has_sketch = maps.isel({SKETCH: -1}).notnull()
    at = {time: has_sketch.any([dim for dim in status.dims if dim != time]).values}

    def reasons_of(sketches: xr.DataArray) -> np.ndarray:
        found = xr.zeros_like(status, np.int8)
        found[at] = suspect_variables(order, sketches.isel(at), axes, known)["suspect_reason"]
        return found.values.ravel()

    reasons = reasons_of(maps)
    is_lost = reasons == SuspectReason.LOST_COVERAGE
    if not is_lost.any():
        return reasons, reasons > 0
    # Cells may stay lost for months, and must not hide the other faults of that time.
    as_whole = maps.copy()
    as_whole[{SKETCH: -1}] *= 0
    return reasons, np.where(
        is_lost, reasons_of(as_whole.where(status == Status.USED)), reasons
    ) > 0


def _with_verdicts(
    history: xr.Dataset,
    reference: xr.Dataset,
    rows: np.ndarray,
    reasons: np.ndarray,
    breaks: np.ndarray,
) -> xr.Dataset:
    missing = history["missing_points"].values.flat[rows]
    is_lost = (reasons == SuspectReason.LOST_COVERAGE) & (missing > 0)
    is_lost |= has_lost_cells(reference, missing)
    is_judged = history["status"].values.flat[rows] == Status.USED
    others = history["alert"].values.flat[rows] & ~int(Reason.SUSPECT | Reason.LOST_CELLS)
    alert = others | is_judged * (Reason.SUSPECT * breaks + Reason.LOST_CELLS * is_lost)
    changed = {name: history[name].copy() for name in (*SUSPECTS, "alert")}
    for array, values in zip(changed.values(), (reasons > 0, reasons, alert), strict=True):
        array.values.flat[rows] = values
    return history.assign(changed)
