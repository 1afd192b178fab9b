"""``simulate``."""

import xarray as xr

from rhd_dask.engine.plan import MOST_CURVES
from rhd_dask.errors import InputError
from rhd_dask.options import SimulationOptions, split_options
from rhd_dask.options.declaring import with_options
from rhd_dask.simulation import simulated


@with_options(SimulationOptions)
def simulate(n: int, **options: object) -> xr.Dataset:
    """Random curves with planted outliers, lazily. The values depend on the seed, not the chunks.

    >>> import rhd_dask
    >>> data = rhd_dask.simulate(1000, outlier_fraction=0.02)
    >>> data.curves.shape, int(data.true_outlier.sum())
    ((1000, 50), 20)

    Returns:
        ``curves`` (curve, time), and the labels ``true_outlier`` and ``true_kind`` (CF flags).

    Args:
        n: Number of curves, outliers included.
    """
    if not (hasattr(n, "__index__") and 0 < n <= MOST_CURVES):
        raise InputError(f"n={n!r} cannot be used: give a whole number from 1 to {MOST_CURVES:,}.")
    return simulated(int(n), *split_options(options, SimulationOptions))
