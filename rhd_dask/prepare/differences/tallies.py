"""The pass that says where and by how much two inputs differ, for each time and for each cell.

It reads the series of ``Subtraction.marked``: a cell to a row.
"""

import itertools
from functools import partial

import numpy as np

from rhd_dask.engine.reduction import Panel, Reduction, reduce_stripes
from rhd_dask.engine.stripe import Stripes
from rhd_dask.engine.tasks import Lazy, literal

_PANEL_VALUES = 2**16  # a panel that spans two stripes travels whole
_COUNTS = "difference_count", "common_count", "only_first_count", "only_second_count"
_N_SUMS = len(_COUNTS) + 2  # the other rows of a partial result are maxima


def tally(
    marked: Stripes, positions: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The result's variables for each time, and for each cell.

    ``positions`` are (2, cells) latitudes and longitudes, or (0, cells) where there are none.
    """
    if has_positions := len(positions):
        latitude, longitude = positions
        positions = np.array([latitude, longitude % 360, (longitude + 180) % 360 - 180])
    per_time = Reduction(
        "curves",
        _of_times,
        _combined,
        panel_size=max(_PANEL_VALUES // marked.width, 1),
        table=partial(_in_parts, positions),
    )
    times, cells = reduce_stripes(
        marked, "curves", per_time, Reduction("points", _of_cells, np.add)
    )
    sums, extremes = times[:_N_SUMS], np.where(np.isinf(times[_N_SUMS:]), np.nan, times[_N_SUMS:])
    n = np.maximum(sums[0], 1)
    of_times = dict(zip(_COUNTS, sums, strict=False)) | {
        "difference_mean": sums[-2] / n,
        "difference_rms": np.sqrt(sums[-1] / n),
        "difference_min": np.nan_to_num(-extremes[0]),
        "difference_max": np.nan_to_num(extremes[1]),
    }
    if has_positions:
        of_times["difference_box"] = _boxes(-extremes[2::2], extremes[3::2], (longitude < 0).any())
    names = "cell_difference_count", "cell_difference_mean", "cell_difference_peak"
    return of_times, dict(zip(names, cells, strict=True))


def _in_parts(table: np.ndarray, sizes: tuple[int, ...]) -> list[Lazy[np.ndarray]]:
    edges = itertools.pairwise(np.cumsum([0, *sizes]))
    return [literal(table[:, first:last]) for first, last in edges]


def _of_times(panel: Panel) -> np.ndarray:
    """(rows, times): the sums, and then the greatest of -x and of x for each quantity x."""
    values = panel.values
    common = np.isfinite(values)
    differs, plain = common & (values != 0), np.where(common, values, 0.0)
    masks = differs, common, values == np.inf, values == -np.inf
    rows = [*(mask.sum(axis=0) for mask in masks), plain.sum(axis=0), (plain**2).sum(axis=0)]
    changed = differs | np.isinf(values)
    quantities = [(plain, differs), *((own[:, None], changed) for own in panel.table)]
    for (quantity, where), sign in itertools.product(quantities, (-1, 1)):
        spread = np.broadcast_to(sign * quantity, values.shape)
        rows.append(np.fmax.reduce(spread, axis=0, where=where, initial=-np.inf))
    return np.array(rows, float)


def _combined(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.vstack([(one + other)[:_N_SUMS], np.maximum(one, other)[_N_SUMS:]])


def _of_cells(panel: Panel) -> np.ndarray:
    """(3, cells): how often a cell differs in any way; its mean and greatest difference."""
    values = panel.values
    common = np.isfinite(values)
    plain = np.where(common, values, 0.0)
    n_differing, has_common = np.count_nonzero(plain, axis=1), common.any(axis=1)
    mean = plain.sum(axis=1) / np.maximum(n_differing, 1)
    peak = plain[np.arange(len(plain)), np.abs(plain).argmax(axis=1)]
    count = n_differing + np.isinf(values).sum(axis=1)
    return np.array([count, *np.where(has_common, [mean, peak], np.nan)])


def _boxes(least: np.ndarray, greatest: np.ndarray, prefers_signed: bool) -> np.ndarray:
    """(times, 4) edges, with longitudes from 0 or from -180: whichever keeps the boxes narrower."""
    from_0, signed = np.nansum(greatest[1:] - least[1:], axis=1)
    k = 1 + (prefers_signed if np.isclose(from_0, signed) else signed < from_0)
    return np.column_stack([least[0], greatest[0], least[k], greatest[k]])
