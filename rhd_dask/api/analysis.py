"""``analyze`` and ``score``."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rhd_dask.aliases import DataLike, ResultLike
from rhd_dask.api.results import as_sample
from rhd_dask.errors import InputError
from rhd_dask.io.opening import open_curves
from rhd_dask.model.cache import NoCache
from rhd_dask.model.fitting import fit_sample
from rhd_dask.model.planning import Analysis
from rhd_dask.model.scoring import score_curves
from rhd_dask.options import (
    ANALYSIS_OPTIONS,
    InputOptions,
    MethodOptions,
    PreparationOptions,
    split_options,
)
from rhd_dask.options.declaring import with_options
from rhd_dask.results.schema import (
    COMPONENT,
)


@with_options(*ANALYSIS_OPTIONS)
def analyze(
    data: DataLike,
    *,
    directions: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    **options: object,
) -> xr.Dataset:
    """Rank curves by regularized halfspace depth, and flag the outliers.

    The depth of a curve x is the least, over the accepted directions a, of the share of curves
    whose projection on a is at least that of x (Yeon, Dai and Lopez-Pintado 2025, Algorithm 1).
    The active Dask client is used, or else this process's threads.
    Data of over 4 million values is never held whole by one task.

    >>> import numpy as np, rhd_dask
    >>> curves = np.random.default_rng(0).normal(size=(200, 30)).cumsum(axis=1)
    >>> curves[7] += 60
    >>> result = rhd_dask.analyze(curves, factor=3)
    >>> np.flatnonzero(result.outlier).tolist()
    [7]

    Returns:
        A Dataset with ``depth``, ``depth_rank``, ``depth_order`` (the rank with ties broken) and
        ``outlier`` on the input's own dimensions, and the fitted model. Large results of
        Dask-backed data stay on the active cluster.

    Raises:
        InputError: The data or an option cannot be used.

    Args:
        data: A DataArray or Dataset (NumPy- or Dask-backed), an (n, p) array; a frame of pandas,
            polars, Arrow or Dask; or one or more paths, globs, folders or URLs.
        directions: (M, J) coefficients to use in place of the random draw.
        weights: One weight per point of a curve, for the inner product; 0 leaves a point out.
    """
    method, reading, preparation = split_options(options, *ANALYSIS_OPTIONS)
    given = given_directions(directions, method)
    source = open_curves(data, reading, preparation=preparation, keeps_seam=weights is not None)
    analysis = Analysis.of(source, preparation, method, given)
    return fit_sample(analysis, NoCache(), weights)


@with_options(InputOptions, PreparationOptions)
def score(result: ResultLike, new_data: DataLike, **options: object) -> xr.Dataset:
    """Depth, rank and flags of new curves against the sample in a result. Nothing is refitted.

    A new curve does not count itself, so its depth can be 0. Its rank and its ``depth_order``
    are the places that it would take in the sample, before any curves that tie with it. A curve
    of the sample gets its stored values again, and a duplicate the place of its first copy. The
    sample's preparation is applied; of its options only ``time_range`` and ``fill_values`` may
    differ.

    Returns:
        A Dataset laid out as that of ``analyze``, on the new curves' dimensions.

    Args:
        result: What ``analyze`` returned, or the path of a stored result.
        new_data: Curves on the sample's grid, in any form that ``analyze`` takes.
    """
    reading, preparation = split_options(options, InputOptions, PreparationOptions)
    sample = as_sample(result)
    source = open_curves(new_data, reading, sample, preparation=preparation)
    return score_curves(sample, source, preparation)


def given_directions(directions: ArrayLike | None, method: MethodOptions) -> np.ndarray | None:
    """Return them as (M, J) unit vectors, or refuse them and the options that contradict them."""
    if directions is None:
        return None
    if isinstance(directions, xr.DataArray) and COMPONENT in directions.dims:
        directions = directions.transpose(..., COMPONENT)
    try:
        given = np.array(directions, float, order="C")
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.ndim != 2 or not given.size:
        raise InputError(
            "directions must be an (M, J) array of coefficients. For the number of random "
            "directions, use n_directions."
        )
    lengths = np.linalg.norm(given, axis=1, keepdims=True)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError("Every row of directions must be finite and not zero.")
    implied = {"n_directions": len(given), "n_components": given.shape[1]}
    for name in method.model_fields_set & {*implied, "variance_fraction"}:
        if getattr(method, name) != implied.get(name):
            raise InputError(
                f"{name}={getattr(method, name)} contradicts directions, of shape {given.shape}. "
                f"Leave {name} out."
            )
    # Unit vectors keep their bits, so that a result's own directions reproduce it.
    return np.where(np.abs(lengths - 1) < 1e-12, given, given / lengths)
