"""``drift_test``."""

import math
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.api.analysis import score
from rhd_dask.api.arguments import as_sample
from rhd_dask.errors import InputError
from rhd_dask.results.layout import LEVEL, is_result, with_level_dimension
from rhd_dask.stages.tasks import chunks_of, fetch, task


def drift_test(result: Any, new_data: Any) -> xr.Dataset:
    """Has a new batch drifted from the stored sample? The depth rank test of Liu and Singh (1993).

    The statistic Q is the chance that a curve of the sample is less deep than a new one, ties
    counting half. It is 1/2 without drift, and less when the new curves lie further out. The test
    is one-sided, with Wilcoxon's normal approximation. A sample curve counts itself in its own
    depth, so it is compared by its count less one. The curves are taken to be independent.

    >>> import rhd_dask
    >>> result = rhd_dask.analyze(rhd_dask.simulate(2000).curves)
    >>> wider = 1.5 * rhd_dask.simulate(300, seed=1).curves
    >>> bool(rhd_dask.drift_test(result, wider).p_value.item() < 0.001)
    True

    Args:
        result: What ``analyze`` returned, or its path.
        new_data: New curves, or what ``score`` returned for them.

    Returns:
        ``statistic`` and ``p_value`` for each quantile level.
    """
    result = as_sample(result)
    scored = with_level_dimension(new_data) if is_result(new_data) else score(result, new_data)
    same = all(
        scored[k].variable.equals(result[k].variable) for k in ("directions", "regularization")
    )
    if scored.attrs["kind"] != "scored" or not same:
        raise InputError("The new batch was not scored against this result. Pass its curves.")
    n = result.attrs["n_sample"]
    found = []
    for level in range(result.sizes[LEVEL]):
        (ours, n_ours), (theirs, n_theirs) = (
            _tally(r["depth"][level], n) for r in (result, scored)
        )
        found.append(_rank_test(ours - 1, n_ours, theirs, n_theirs))
    statistic, p_value = np.transpose(found)
    variables = {"statistic": (LEVEL, statistic), "p_value": (LEVEL, p_value)}
    return xr.Dataset(variables, {LEVEL: result[LEVEL].variable})


def _tally(depth: xr.DataArray, n: int) -> list[np.ndarray]:
    """The counts that occur, and how often; a count may be listed more than once."""
    chunks = chunks_of(depth.data) if isinstance(depth.data, da.Array) else [depth.values]
    parts = fetch([task(_distinct, chunk, n) for chunk in chunks])
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def _distinct(depth: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(np.rint(depth[~np.isnan(depth)] * n).astype(np.int32), return_counts=True)


def _rank_test(
    ours: np.ndarray, n_ours: np.ndarray, theirs: np.ndarray, n_theirs: np.ndarray
) -> tuple[float, float]:
    if not len(theirs):
        raise InputError("The new batch has no curve without missing values, so there is no test.")
    size = max(ours.max(), theirs.max()) + 1
    old, new = np.bincount(ours, n_ours, size), np.bincount(theirs, n_theirs, size)
    n, m = old.sum(), new.sum()
    statistic = float((new * (np.cumsum(old) - old / 2)).sum() / (n * m))
    ties, total = ((old + new) ** 3 - (old + new)).sum(), n + m
    variance = (total + 1 - ties / (total * (total - 1))) / (12 * n * m)
    if variance <= 0:
        return statistic, 1.0
    return statistic, math.erfc((0.5 - statistic) / math.sqrt(2 * variance)) / 2
