"""Readings at times of their own, put on common points. Each row is computed by itself."""

from typing import NamedTuple

import numpy as np


class Readings(NamedTuple):
    """Rows of readings in the order of their times, each row filled up with its last one."""

    times: np.ndarray
    values: np.ndarray
    counts: np.ndarray  # (rows, 1); a row without readings holds zeros

    @classmethod
    def of(cls, values: np.ndarray, times: np.ndarray) -> "Readings":
        """From (rows, width) values with NaN for none, and times that broadcast against them."""
        seen = np.isfinite(values) & np.isfinite(times)
        counts, keys = seen.sum(axis=1, keepdims=True), np.where(seen, times, np.inf)
        places = np.minimum(np.arange(max(counts.max(), 2)), np.maximum(counts - 1, 0))
        order = _at(np.argsort(keys, axis=1, kind="stable"), places)
        own = (np.where(counts > 0, _at(array, order), 0).astype(float) for array in (keys, values))
        return cls(next(own), next(own), counts)

    def extents(self) -> np.ndarray:
        """(rows, 3): the first time, the last, and the usual step; NaN where there is none."""
        first, last, steps = self.times[:, :1], self.times[:, -1:], np.diff(self.times)
        n_steps = (steps > 0).sum(axis=1, keepdims=True)
        ordered = np.sort(np.where(steps > 0, steps, np.nan), axis=1)
        median = _at(ordered, np.maximum(n_steps - 1, 0) // 2)
        # A step that divides the whole span is free of the rounding in single times.
        step = (last - first) / np.rint((last - first) / median)
        return np.where(self.counts > 0, np.hstack([first, last, step]), np.nan)


class Points(NamedTuple):
    """Evenly spaced points, each of which stands for a cell of one spacing around it."""

    first: float
    spacing: float
    n: int

    @property
    def positions(self) -> np.ndarray:
        return self.first + self.spacing * np.arange(self.n)


def on_points(
    readings: Readings, points: Points, longest: np.ndarray, reach: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """(rows, n) values: the mean over each cell, or a straight line where readings are sparser.

    In a mean each reading lasts halfway to its neighbours. A point is missing if it lies in a step
    longer than ``longest``, with no reading within ``reach``. The first and the last value hold as
    far as ``longest``. Points beyond a row's two ``ends`` count as lying at those.
    """
    times, values, counts = readings
    positions = points.positions
    n_before = _n_up_to(times, positions)
    lower, upper = np.maximum(n_before - 1, 0), np.minimum(n_before, times.shape[1] - 1)
    start, end, level = _at(times, lower), _at(times, upper), _at(values, lower)
    step = end - start
    out = level + (positions - start) / np.where(step > 0, step, np.inf) * (
        _at(values, upper) - level
    )
    # Steps that equal the spacing but for rounding are interpolated, which keeps their values.
    is_dense = (step > 0) & (step * (1 + 1e-6) < points.spacing)
    if is_dense.any():
        out = np.where(is_dense, _cell_means(readings, points), out)
    inside = np.clip(positions, ends[:, :1], ends[:, 1:])
    distance = np.minimum(np.abs(inside - start), np.abs(end - inside))
    hole = np.where(step > 0, step, distance)
    return np.where((counts > 0) & ((hole <= longest) | (distance <= reach)), out, np.nan)


def _cell_means(readings: Readings, points: Points) -> np.ndarray:
    """Differences of the integral of the readings, less the first one, so that constants stay."""
    times, values, counts = readings
    edges = points.first + points.spacing * (np.arange(points.n + 1) - 0.5)
    starts = np.hstack([times[:, :1], (times[:, 1:] + times[:, :-1]) / 2])
    rises = values - values[:, :1]
    areas = np.pad(np.cumsum(rises[:, :-1] * np.diff(starts), axis=1), ((0, 0), (1, 0)))
    own = np.maximum(np.minimum(_n_up_to(starts, edges), counts) - 1, 0)
    integrals = _at(areas, own) + _at(rises, own) * (edges - _at(starts, own))
    return values[:, :1] + np.diff(integrals) / points.spacing


def _n_up_to(times: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """(rows, limits): how many of a row's times are at most each of the rising limits."""
    width = len(limits) + 1
    places = np.searchsorted(limits, times) + width * np.arange(len(times))[:, None]
    counts = np.bincount(places.ravel(), minlength=width * len(times)).reshape(-1, width)
    return np.cumsum(counts[:, :-1], axis=1)


def _at(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.take_along_axis(rows, places, axis=1)
