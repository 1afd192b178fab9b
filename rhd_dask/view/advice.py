"""Advice on a sample whose ranking mostly shows something that an option would take out."""

import shlex

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import Axes, holds_dates
from rhd_dask.curves.calendars import days_since_1970
from rhd_dask.curves.curves import VARIABLE
from rhd_dask.curves.labels import with_positions
from rhd_dask.prepare.peers.groups import label_choices, label_of
from rhd_dask.prepare.peers.model import FEWEST
from rhd_dask.results.accessors import along_dims, curve_dims, flat_values, preparation_of
from rhd_dask.results.schema import COMPONENT, LEVEL
from rhd_dask.results.selection import top_level

_MOST_CURVES = 40_000  # that are looked at
_FEWEST_CURVES = 30
_MOST_LABELS = 24
_MOSTLY_CLIMATE = 0.85

# In real data, households explain 69% and taxis' weekdays 63%; and 71% of the most outlying days
# of those households are among the largest tenth.
_MUCH = 0.4  # of the variance
_FOLLOWS = 0.6  # of the most outlying fiftieth
_SKEWED = 1.5  # times the median size, which the largest tenth must exceed


def advice(result: xr.Dataset) -> list[str]:
    """A sentence for each thing that is noticed, which names the option."""
    if result.attrs["kind"] != "sample" or preparation_of(result).by:
        return []
    if on_anomalies := _on_anomalies(result):
        return on_anomalies
    if Axes.of(result).positions(result["status"]) is not None and not preparation_of(result).fold:
        return []  # the cells of a map differ by nature
    some = _some_curves(result)
    if np.count_nonzero(some["status"].values == 0) < _FEWEST_CURVES:
        return []
    return [*_on_labels(some), *_on_size(result, some)]


def _on_anomalies(result: xr.Dataset) -> list[str]:
    """A sentence, where the means of the calendar months hold nearly all the scores' variance."""
    axes, steps = Axes.of(result), preparation_of(result)
    time = axes.times(result)
    if steps.anomalies or steps.fold or time is None:
        return []
    if not (holds_dates(time) and np.ptp(days_since_1970(time)) > 690):
        return []
    if time.dims == along_dims(result):
        series = flat_values(result, "eigenfunction") * result["eigenvalue"].values[:, None] ** 0.5
    elif time.dims == curve_dims(result):
        series = result["scores"].values
    else:
        return []
    known = ~np.isnan(series).any(axis=0)
    series, month = series[:, known], time.dt.month.values[known]
    months = [series[:, month == k] for k in np.unique(month)]
    within = sum(own.var(axis=1).sum() * own.shape[1] for own in months)
    # Means of few values would hold much of any variance.
    share = 1 - within * len(month) / max(len(month) - len(months), 1) / (series**2).sum()
    if share < _MOSTLY_CLIMATE or len(month) < 2 * len(months):
        return []
    return [
        f"The mean climate makes up {share:.1%} of what the depth sees. To rank the departures "
        "from it, add --anomalies."
    ]


def _some_curves(result: xr.Dataset) -> xr.Dataset:
    """Some places along each dimension of the curves, so that each label recurs."""
    dims, room, where = curve_dims(result), _MOST_CURVES, {}
    for k, dim in enumerate(sorted(dims, key=result.sizes.__getitem__)):
        count = min(result.sizes[dim], round(room ** (1 / (len(dims) - k))))
        chosen = np.random.default_rng(0).choice(result.sizes[dim], count, replace=False)
        where[dim], room = np.sort(chosen), room // count
    part = result[["scores", "outlyingness", "status"]].isel({LEVEL: top_level(result)})
    return with_positions(part, dims).isel(where).compute()


def _on_labels(some: xr.Dataset) -> list[str]:
    """The label whose groups' means hold the most of the scores' variance, if that is much."""
    each, shares = some["status"], {}
    axes, is_used = Axes.of(each), each.values.ravel() == 0
    scores = some["scores"].values.reshape(some.sizes[COMPONENT], -1)
    # Ranks, each with the spread of its component's bulk, so that a few wild curves hide nothing.
    spreads = np.subtract(*np.nanquantile(scores, [0.9, 0.1], axis=1))
    scores = pd.DataFrame(scores.T).rank().to_numpy().T * spreads[:, None]
    for name in label_choices(each, axes)[:_MOST_LABELS]:
        if axes.is_position(name) or (name in ("month", "season") and name not in each.coords):
            continue
        codes = label_of(each, axes, name).codes.set_dims(each.sizes).values.ravel()
        rows = is_used & (codes >= 0)
        codes, counts = np.unique(codes[rows], return_inverse=True, return_counts=True)[1:]
        if len(counts) < 2 or len(codes) < max(FEWEST * len(counts), _FEWEST_CURVES):
            continue
        centred = scores[:, rows] - scores[:, rows].mean(axis=1, keepdims=True)
        between = sum(np.sum(np.bincount(codes, own) ** 2 / counts) for own in centred)
        within = 1 - between / (np.sum(centred**2) or 1)
        # Means of few values would hold much of any variance.
        shares[name] = 1 - within * (len(codes) - 1) / (len(codes) - len(counts))
    if not shares or shares[best := max(shares, key=shares.__getitem__)] < _MUCH:
        return []
    what = "The weekday" if best == "dayofweek" else f"The label {best}"
    return [
        f"{what} explains {shares[best]:.0%} of what the depth sees. To judge each curve among "
        f"those that share it, add --by {shlex.quote(best)}."
    ]


def _on_size(result: xr.Dataset, some: xr.Dataset) -> list[str]:
    """Whether the larger curves are the more outlying."""
    weights = flat_values(result, "weights")
    if VARIABLE in result.dims or preparation_of(result).anomalies:
        return []
    scores = some["scores"].values.reshape(some.sizes[COMPONENT], -1)
    level = np.nansum(flat_values(result, "mean_curve") * weights)
    sums = [np.nansum(function * weights) for function in flat_values(result, "eigenfunction")]
    sizes = level + np.array(sums) @ scores
    is_used = some["status"].values.ravel() == 0
    sizes, outlyingness = sizes[is_used], some["outlyingness"].values.ravel()[is_used]
    least, usual, large = np.quantile(sizes, [0.1, 0.5, 0.9])
    strangest = np.argsort(-outlyingness)[: max(len(sizes) // 50, 10)]
    share = np.mean(sizes[strangest] >= large)
    if least < 0 or large <= _SKEWED * usual or share < _FOLLOWS:
        return []
    return [
        f"The ranking mostly follows size: {share:.0%} of the most outlying curves are among the "
        "largest tenth. To see past size, add --transform log or standardize, or --by."
    ]
