"""The rank test for drift, from the result of a sample and that of a scored batch.

``alternative="two-sided"`` also tells a batch that is too narrow, such as an ensemble's mean passed
as a run. Depths cannot tell that, since any new curve has smaller scores on components that were
fitted without it. So it adds Levene's test on the whole distances from the sample's mean, and
doubles the lesser p-value.

Consecutive days are alike, so a batch of them varies more than the test assumes; and the fit lies
closer to its own days than to later ones. For curves along dates, or whose neighbours have
correlated depths, it takes a serial form. That measures the statistic's variance on the sample's
own stretches of the batch's length, and orders dated curves by their held-out ``p_value``, which
also sees beyond the components. A series without dates or under the paper's rule is still ordered
by depth, and is rejected too often if its record is short.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from rhd_dask.curves.axes import holds_dates
from rhd_dask.depth.rank_test import (
    count_frequencies,
    independent_p_value,
    is_serial,
    rank_test,
    serial_p_value,
    spread_test,
)
from rhd_dask.errors import InputError
from rhd_dask.results.accessors import curve_dims, preparation_of
from rhd_dask.results.schema import COMPONENT, LEVEL

_P_VALUE_STEPS = 2**20  # p-values are tabulated as counts out of this
_LONGEST_SERIES = 2**20


def drift_statistics(
    result: xr.Dataset, scored: xr.Dataset, serial: bool | None = None, two_sided: bool = False
) -> xr.Dataset:
    """The statistic and the p-value at each level, as ``rhd_dask.drift_test`` returns them."""
    dims = curve_dims(result)
    if serial and len(dims) > 1:
        raise InputError(
            f"The sample's curves lie along {', '.join(dims)}, and a series has one dimension. "
            "Leave serial out."
        )
    is_dated = len(dims) == 1 and holds_dates(result[dims[0]])
    if serial is None:
        serial = len(dims) == 1 and (is_dated or is_serial(_series(result["depth"][-1])))
    name = "p_value" if serial and is_dated and "p_value_limit" in result else "depth"
    found = [
        _test(result[name][level], scored[name][level], result.attrs["n_sample"], serial)
        for level in range(result.sizes[LEVEL])
    ]
    statistic, p_value = np.transpose(found)
    variables: dict[str, Any] = {"statistic": (LEVEL, statistic), "p_value": (LEVEL, p_value)}
    if two_sided:
        variables["spread_ratio"], of_spread = _spread(result, scored, serial)
        variables["p_value"] = LEVEL, (2 * np.minimum(p_value, of_spread)).clip(max=1)
    attrs = {"form": "serial" if serial else "independent", "ordered_by": name}
    return xr.Dataset(variables, {LEVEL: result[LEVEL].variable}, attrs)


def _test(old: xr.DataArray, new: xr.DataArray, n: int, serial: bool) -> tuple[float, float]:
    """Q and the p-value, from the depths or the p-values of the sample and of the batch."""
    is_depth = old.name == "depth"
    sample, batch = (
        count_frequencies(each.data, n if is_depth else _P_VALUE_STEPS) for each in (old, new)
    )
    statistic, z = rank_test(sample.less_own() if is_depth else sample, batch)
    if serial:
        return statistic, serial_p_value(z, _series(old), int(batch.frequencies.sum()))
    return statistic, independent_p_value(z)


def _spread(result: xr.Dataset, scored: xr.Dataset, serial: bool) -> tuple[float, float]:
    """The batch's mean distance from the sample's mean, over the sample's; and the p-value.

    Depths cannot tell this. The components are fitted to the sample, so any new curve has smaller
    scores, and seems deeper. Its whole distance does not depend on them.
    """
    n = result.attrs["n_sample"]
    old, new = (
        ((each["scores"] ** 2).sum(COMPONENT, skipna=False) + each["residual"] ** 2) ** 0.5
        for each in (result, scored)
    )
    old = old.compute() * n / (n - 1)  # from the mean of the others
    sample, batch = (values[~np.isnan(values)] for values in (old.values, new.values))
    t, freedom = spread_test(sample, batch)
    steps = preparation_of(result)
    # A sample lies closer to means that were fitted to it, so there only a narrower batch counts.
    t, n_sides = (t, 1) if steps.anomalies or steps.detrend or steps.by else (-abs(t), 2)
    p_value = float(special.stdtr(freedom, t))
    if serial:
        p_value = max(p_value, serial_p_value(t, _series(old), len(batch)))
    return float(batch.mean() / sample.mean()), n_sides * p_value


def _series(values: xr.DataArray) -> np.ndarray:
    """The last values along the one dimension, in the order of its dates if it has any."""
    last = values[-_LONGEST_SERIES:]
    labels = last[last.dims[0]]
    series = last.values[np.argsort(labels.values)] if holds_dates(labels) else last.values
    return series[~np.isnan(series)]
