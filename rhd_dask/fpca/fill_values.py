"""A warning about values that look like undeclared fill values."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from rhd_dask.engine.reduction import Panel, Reduction, reduce_stripes
from rhd_dask.engine.stripe import Stripes
from rhd_dask.errors import DataWarning

_USUAL = (-99, -99.9, -99.99, -999, -999.9, -999.99, -1000, -8888, -9999, -9999.9, -99999, -999999)
_USUAL_HIGH = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_NINES = (99, 99.9, 99.99)
_OF_INTEGERS = (-127, -32767, -32768, 32767, 65535, -(2**31), 1 - 2**31)
_HUGE = (1e20, 1e30, 1e34, 1e36, 9.97e36, 3.4e38)


Extremes = tuple[float, float, float]
"""The least and the greatest value, and ``_below_nines``."""


def _below_nines(values: np.ndarray, highest: float) -> float:
    """The greatest value under 99, if the ``highest`` may be 99, 99.9 or 99.99; else that."""
    if not 99 <= highest < 100:
        return highest
    under = values[values < 99]
    return float(under.max()) if len(under) else math.nan


def extremes_of(values: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> Extremes:
    """Those of the finite values, given the least and the greatest of each column."""
    lowest, highest = float(lows.min()), float(highs.max())
    if lowest > highest:
        return math.nan, math.nan, math.nan
    return lowest, highest, max(_below_nines(values, highest), lowest)


def warn_of_fill_values(lowest: float, highest: float, below: float) -> None:
    """Warn if the least or the greatest value of the data is a usual fill value.

    Percentages reach 99, so that counts only where it lies well above the other values.
    """
    stands_apart = lowest <= below < highest - (below - lowest) / 2
    usual = _USUAL + _USUAL_HIGH + _OF_INTEGERS + (_NINES if stands_apart else ())
    for value in {lowest, highest}:
        is_usual = np.isclose(value, usual, rtol=1e-7, atol=0).any()
        if is_usual or np.isclose(abs(value), _HUGE, rtol=1e-3).any():
            text = f"{value:g}" if abs(value) > 1e10 else f"{value:.7g}"
            warnings.warn(
                f"The data holds {text}, which is often a fill value, and was used as a number. If "
                f"it means missing, declare it: fill_values=[{text}] or --fill-values={text}.",
                DataWarning,
                stacklevel=1,
            )


def check_fill_values(values: Stripes | np.ndarray) -> None:
    """Warn of fill values. Call it before a step, such as averaging, that would hide them."""
    if isinstance(values, Stripes):
        warn_of_fill_values(*reduce_stripes(values, "curves", VALUE_RANGE)[0])
    else:
        warn_of_fill_values(*value_range(values))


def value_range(values: np.ndarray | Sequence[Extremes]) -> Extremes:
    """Those of some values, or of the ``Extremes`` of their parts; NaN if there are none."""
    lowest, highest = (float(each.reduce(values, axis=None)) for each in (np.fmin, np.fmax))
    return lowest, highest, _below_nines(np.asarray(values), highest)


def _range_of_panel(panel: Panel) -> Extremes:
    return value_range(panel.values)


def _joint_range(one: Extremes, other: Extremes) -> Extremes:
    return value_range([one, other])


VALUE_RANGE = Reduction("both", _range_of_panel, _joint_range)
