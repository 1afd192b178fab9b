"""Steps on whole series: arrays whose last axis is time. Each series is summed alone and in
order, so that equal series stay equal, in any chunking."""

from typing import NamedTuple

import numpy as np

from rhd_dask.engine.stripe import as_rows
from rhd_dask.prepare.kernels import seasons


class Window(NamedTuple):
    """A centred running mean over the seasons of a climatology, round the year."""

    ring: np.ndarray  # the season at each step of the year, or -1; continued at both ends
    places: np.ndarray  # the step of the year of each season
    weights: np.ndarray  # of the neighbours 1, 2, ... steps away: their share inside the window

    @classmethod
    def of(cls, width: float, places: np.ndarray, n_places: int) -> "Window":
        """A window of ``width`` steps, in a year of ``n_places``."""
        weights = np.minimum(np.arange((width - 1) / 2, 0, -1), 1)
        year = np.full(n_places, -1)
        year[places] = np.arange(len(places))
        return cls(np.pad(year, len(weights), "wrap"), places.astype(np.int64), weights)


def _total(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values, axis=-1, dtype=float)[..., -1]


def group_runs(group: np.ndarray) -> np.ndarray:
    """Each time's group, counted from 0 and -1 for none, in the form that the steps below take."""
    return seasons.runs_of(group)


def group_means(values: np.ndarray, runs: np.ndarray, fewest: np.ndarray) -> np.ndarray:
    """The mean of each group of times, where at least ``fewest`` of them have a value."""
    means = seasons.group_means(as_rows(values, values.shape[-1]), runs, fewest.astype(float))
    return means.reshape(*values.shape[:-1], len(fewest))


def own_climatology(
    values: np.ndarray, base_runs: np.ndarray, fewest: np.ndarray, window: Window | None
) -> np.ndarray:
    """Each series' seasonal means over the times of ``base_runs``, smoothed by the window."""
    means = group_means(values, base_runs, fewest)
    if window is None:
        return means
    return seasons.running_means(means.reshape(-1, len(fewest)), *window).reshape(means.shape)


def less_climatology(values: np.ndarray, climatology: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Subtract a given climatology, of shape (..., seasons), which is broadcast."""
    if climatology.shape[:-1] != values.shape[:-1]:
        out = np.empty(values.shape)
        shared = [k for k, size in enumerate(climatology.shape[:-1]) if size == 1]
        front = range(len(shared))
        each, into = np.moveaxis(values, shared, front), np.moveaxis(out, shared, front)
        own = np.ascontiguousarray(climatology.squeeze(tuple(shared)), float)
        for index in np.ndindex(each.shape[: len(shared)]):
            into[index] = less_climatology(each[index], own, runs)
        return out
    means = climatology.astype(float, copy=False).reshape(-1, climatology.shape[-1])
    left = seasons.less_group_means(as_rows(values, values.shape[-1]), means, runs)
    return left.reshape(values.shape)


def less_own_climatology(
    values: np.ndarray,
    base_runs: np.ndarray,
    fewest: np.ndarray,
    window: Window | None,
    runs: np.ndarray,
) -> np.ndarray:
    """Subtract ``own_climatology``."""
    if window is not None:
        return less_climatology(values, own_climatology(values, base_runs, fewest, window), runs)
    rows = as_rows(values, values.shape[-1])
    return seasons.less_own_means(rows, base_runs, fewest, runs).reshape(values.shape)


def trend(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The least-squares line of each series, as (..., 2): its value at day 0, and its slope."""
    valid = np.isfinite(values)
    count = np.maximum(valid.sum(axis=-1), 1)
    middle, level = _total(valid * days) / count, _total(np.where(valid, values, 0)) / count
    offset = valid * (days - middle[..., None])
    rise = _total(offset * np.where(valid, values - level[..., None], 0))
    slope = rise / np.maximum(_total(offset * offset), np.finfo(float).tiny)
    return np.stack([level - slope * middle, slope], axis=-1)


def less_trend(values: np.ndarray, line: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Subtract given lines, as ``trend`` returns them."""
    return values - (line[..., :1] + line[..., 1:] * days)


def less_own_trend(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Subtract each series' own least-squares line."""
    return less_trend(values, trend(values, days), days)


def take_or_missing(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Take the times at ``index``, with NaN where that is -1."""
    return np.where(index >= 0, values[..., index], np.nan).astype(float)


def interpolate(values: np.ndarray, positions: np.ndarray, longest: int) -> np.ndarray:
    """Bridge gaps of up to ``longest`` steps by straight lines. The ends are not extended."""
    out = values.astype(float).reshape(-1, values.shape[-1])
    valid, steps = np.isfinite(out), np.arange(values.shape[-1], dtype=np.int32)
    before = np.maximum.accumulate(np.where(valid, steps, -1), axis=1)
    after = np.minimum.accumulate(np.where(valid, steps, len(steps))[:, ::-1], axis=1)[:, ::-1]
    row, k = np.nonzero(
        ~valid & (before >= 0) & (after < len(steps)) & (after - before <= longest + 1)
    )
    first, last = before[row, k], after[row, k]
    share = (positions[k] - positions[first]) / (positions[last] - positions[first])
    out[row, k] = out[row, first] + share * (out[row, last] - out[row, first])
    return out.reshape(values.shape)
