"""``drift_test``."""

import numpy as np
import xarray as xr

from rhd_dask.aliases import DataLike, ResultLike
from rhd_dask.api.analysis import score
from rhd_dask.api.results import as_sample
from rhd_dask.errors import InputError
from rhd_dask.results.schema import LEVEL, is_result, with_level_dimension
from rhd_dask.stages.rank_test import count_frequencies, rank_test


def drift_test(result: ResultLike, new_data: DataLike) -> xr.Dataset:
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
    if isinstance(new_data, xr.Dataset) and is_result(new_data):
        scored = with_level_dimension(new_data)
    else:
        scored = score(result, new_data)
    same = all(
        scored[k].variable.equals(result[k].variable) for k in ("directions", "regularization")
    )
    if scored.attrs["kind"] != "scored" or not same:
        raise InputError("The new batch was not scored against this result. Pass its curves.")
    n = result.attrs["n_sample"]
    found = [
        rank_test(*(count_frequencies(each["depth"][level].data, n) for each in (result, scored)))
        for level in range(result.sizes[LEVEL])
    ]
    statistic, p_value = np.transpose(found)
    variables = {"statistic": (LEVEL, statistic), "p_value": (LEVEL, p_value)}
    return xr.Dataset(variables, {LEVEL: result[LEVEL].variable})
