"""``drift_test``, and ``choose_quantile_level`` by its power."""

from typing import Literal

import numpy as np
import xarray as xr

from rhd_dask.aliases import DataLike, ResultLike
from rhd_dask.api.analysis import score
from rhd_dask.api.results import as_sample
from rhd_dask.depth.rank_test import (
    count_frequencies,
    rank_test,
    rank_test_power,
)
from rhd_dask.errors import InputError
from rhd_dask.model.drift import drift_statistics
from rhd_dask.results.accessors import is_result, with_level_dimension
from rhd_dask.results.schema import LEVEL


def drift_test(
    result: ResultLike,
    new_data: DataLike,
    *,
    serial: bool | None = None,
    alternative: Literal["one-sided", "two-sided"] = "one-sided",
) -> xr.Dataset:
    """Has a new batch drifted from the stored sample? The depth rank test of Liu and Singh (1993).

    The statistic Q is the chance that a curve of the sample is less deep than a new one, ties
    counting half. It is 1/2 without drift, and less when the new curves lie further out. The test
    uses Wilcoxon's normal approximation. A sample curve counts itself in its own depth, so it is
    compared by its count less one.

    Consecutive curves are alike, and a fit lies closer to them than to later ones. The serial form
    measures the variance of Q on the sample's own stretches. It orders dated curves by their
    held-out ``p_value`` in place of their depth, where the bulk rule gave one.

    >>> import rhd_dask
    >>> result = rhd_dask.analyze(rhd_dask.simulate(2000).curves)
    >>> wider = 1.5 * rhd_dask.simulate(300, seed=1).curves
    >>> bool(rhd_dask.drift_test(result, wider).p_value.item() < 0.001)
    True

    Args:
        result: What ``analyze`` returned, or its path.
        new_data: New curves, or what ``score`` returned for them.
        serial: Whether to use the serial form. By default it is used for curves along one
            dimension that has dates, or whose neighbours have correlated depths.
        alternative: ``"two-sided"`` also tells a batch that is too narrow, such as an ensemble's
            mean, by adding Levene's test on the distances from the sample's mean. The p-value is
            then twice the lesser of the two tests'.

    Returns:
        ``statistic`` and ``p_value`` for each quantile level. The attributes ``form`` and
        ``ordered_by`` say which test was made. A two-sided test adds ``spread_ratio``: the batch's
        mean distance from the sample's mean, over the sample's own.
    """
    if alternative not in ("one-sided", "two-sided"):
        raise InputError(
            f"alternative={alternative!r} cannot be used. Give 'one-sided' or 'two-sided'."
        )
    result = as_sample(result)
    scored = scored_against(result, new_data)
    return drift_statistics(result, scored, serial, two_sided=alternative == "two-sided")


def choose_quantile_level(
    result: ResultLike, changed: DataLike, *, batch_size: int | None = None, alpha: float = 0.05
) -> xr.Dataset:
    """The level u at which the depth rank test best tells a known change from the sample.

    The power is that for independent curves, by the normal approximation. Levels of equal power
    are told apart by Q.

    >>> import numpy as np, rhd_dask
    >>> usual, other = (rhd_dask.simulate(500, seed=seed).curves for seed in (0, 1))
    >>> result = rhd_dask.analyze(usual, quantile_levels=[0.2, 0.5, 0.95])
    >>> rhd_dask.choose_quantile_level(result, other + np.linspace(-0.5, 0.5, 50)).best.item()
    0.95

    Args:
        result: What ``analyze`` returned for ordinary curves at several levels, or its path.
        changed: Training curves that show the change, or what ``score`` returned for them.
        batch_size: The size of the batches that will be tested; by default that of ``changed``.
        alpha: The level of significance at which they will be.

    Returns:
        ``power`` and ``statistic`` for each quantile level, and the ``best`` level.
    """
    result = as_sample(result)
    if result.sizes[LEVEL] < 2:
        raise InputError(
            "The result has one quantile level, so there is no choice. Analyse the sample with "
            "several, such as quantile_levels=[0.5, 0.7, 0.9, 0.95, 1]."
        )
    if not 0 < alpha < 1:
        raise InputError(f"alpha={alpha!r} cannot be used. Give a share, such as 0.05.")
    if batch_size is not None and not batch_size >= 1:
        raise InputError(f"batch_size={batch_size!r} cannot be used. Give a number of curves.")
    scored, found = scored_against(result, changed), []
    for level in range(result.sizes[LEVEL]):
        old, new = (each["depth"].isel({LEVEL: level}) for each in (result, scored))
        sample, batch = (count_frequencies(d.data, result.attrs["n_sample"]) for d in (old, new))
        pair, size = (sample.less_own(), batch), batch_size or int(batch.frequencies.sum())
        found.append((rank_test(*pair)[0], rank_test_power(*pair, size, alpha)))
    statistic, power = np.transpose(found)
    best = result[LEVEL].values[np.lexsort((statistic, -power))[0]]
    variables = {"power": (LEVEL, power), "statistic": (LEVEL, statistic), "best": best}
    return xr.Dataset(variables, {LEVEL: result[LEVEL].variable})


def scored_against(result: xr.Dataset, new_data: DataLike) -> xr.Dataset:
    """Score new curves; or check that they were scored against this sample."""
    if isinstance(new_data, xr.Dataset) and is_result(new_data):
        scored = with_level_dimension(new_data)
    else:
        scored = score(result, new_data)
    same = all(
        scored[k].variable.equals(result[k].variable) for k in ("directions", "regularization")
    )
    same &= bool(scored.attrs.get("refine")) == bool(result.attrs.get("refine"))
    if scored.attrs["kind"] != "scored" or not same:
        raise InputError("The new batch was not scored against this result. Pass its curves.")
    return scored
