"""The depths of two samples' curves in both, for a DD-plot."""

import numpy as np
import xarray as xr

from rhd_dask.depth.classes import class_samples
from rhd_dask.errors import InputError
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.options import MethodOptions
from rhd_dask.results.schema import COMPONENT
from rhd_dask.results.selection import pick

_MOST_CURVES = 2000  # of each


def mutual_depths(sample: xr.Dataset, scored: xr.Dataset, u: float) -> list[np.ndarray]:
    """For the sample's curves, and for the scored ones: (curves, 2) depths in the two.

    They are the classifier's depths, so each sample has directions of its own.
    """
    old, new = _some_scores(sample), _some_scores(scored)
    if len(new) < 2:
        raise InputError(
            f"Depths among the new curves need two of them at least, and there are {len(new)}. "
            "For one curve, use score or drift_test."
        )
    scores, labels = np.vstack([old, new]), np.repeat([0, 1], [len(old), len(new)])
    options = MethodOptions.parse({"quantile_levels": [u], "seed": sample.attrs["seed"]})
    counts = np.transpose([own.counts(scores)[0] for own in class_samples(scores, labels, options)])
    itself = np.eye(2)[labels]
    return np.split((counts - itself) / (np.bincount(labels) - itself), [len(old)])


def _some_scores(result: xr.Dataset) -> np.ndarray:
    """The (curves, J) scores of the curves that were used, or of a random pick of them."""
    used = np.flatnonzero(result["status"].values == Status.USED)
    rows = np.random.default_rng(0).choice(used, min(len(used), _MOST_CURVES), replace=False)
    picked = pick(result[["scores", "status"]], np.sort(rows))
    return picked["scores"].transpose(..., COMPONENT).values
