"""The histograms' bins, laid out from a sample. They decide the speed of counting, never a count.

Bins come from quantiles, so that no outlier can crowd the other curves into one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.projection import in_batches
from rhd_dask.stages.plan import Plan
from rhd_dask.stages.tasks import fetch, shared, task

_SHARES = np.array([0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.55, 1])
"""The upper parts of a direction that its bins may cover. The rest shares one bin."""

_COARSE_BINS = 2048  # enough where few directions resemble each other
_SPARE_SHARES = 3  # steps beyond the sample's need, since the deepest curves are rare
_BEYOND_REACH = 0.55  # of the curves above the floor, the share beyond the finest bins


@dataclass(frozen=True, eq=False)
class Bins:
    """A block of directions and their bins; see ``kernels.positions``."""

    vectors: np.ndarray
    level: np.ndarray
    floor: np.ndarray
    scale: np.ndarray
    n_bins: int


class _Survey(NamedTuple):
    """What a sample shows about some directions."""

    layouts: np.ndarray  # (shares, 2, directions) floors and scales
    covered: np.ndarray  # (shares, curves): is it above the floor in a first-level direction?
    agreement: np.ndarray  # of first-level directions with the next, from 0 (none) to 1 (parallel)


def lay_out_bins(
    sample: np.ndarray, vectors: np.ndarray, level: np.ndarray, plan: Plan
) -> list[Bins]:
    """Bins for each of the plan's spans of directions.

    They reach a little past the sample's deepest curve, and are finer where directions lie closer.
    """
    spans, curves = plan.spans(len(vectors)), shared(sample)
    surveys = fetch([task(_survey, curves, vectors[span], level[span]) for span in spans])
    covered = np.logical_or.reduce([survey.covered for survey in surveys]).mean(axis=1)
    # Only directions that all point one way leave curves much deeper than 1/2.
    choice = len(_SHARES) - (1 if covered[-2] < 0.99 else 2)
    choice = min(choice, int((covered < 1).sum()) + _SPARE_SHARES)
    agreement = np.concatenate([survey.agreement for survey in surveys])
    typical = agreement.mean() if len(agreement) else 0
    n_bins = 2 * plan.n_bins if typical > 0.97 else plan.n_bins
    n_bins = min(n_bins, _COARSE_BINS) if typical < 0.5 else n_bins
    layouts = [survey.layouts[choice] for survey in surveys]
    return [
        Bins(vectors[span], level[span], floor, scale, n_bins)
        for span, (floor, scale) in zip(spans, layouts, strict=True)
    ]


def _survey(sample: np.ndarray, vectors: np.ndarray, level: np.ndarray) -> _Survey:
    values = np.concatenate(list(in_batches(sample, vectors)))
    ordered = np.sort(values)
    lag = len(sample) // 64 + 1
    tied = ordered[:, lag:] == ordered[:, :-lag]
    highest_tie = ordered[:, lag:].max(axis=1, where=tied, initial=-np.inf)
    layouts = np.array([_floor_and_scale(ordered, highest_tie, share) for share in _SHARES])
    first = np.count_nonzero(level == 0)
    covered = [(values[:first] > floor[:first, None]).any(axis=0) for floor, _ in layouts]
    upper = values[:first] > ordered[:first, len(sample) // 2, None]
    agreement = np.abs(2 * (upper[1:] == upper[:-1]).mean(axis=1) - 1)
    return _Survey(layouts, np.array(covered), agreement)


def _floor_and_scale(ordered: np.ndarray, highest_tie: np.ndarray, share: float) -> np.ndarray:
    """The floor lies under any ties, and the finest bins reach up to them: a curve that shares a
    bin with many equal curves has loose bounds on every direction."""
    rows, size = np.arange(len(ordered)), ordered.shape[1]
    k = int((1 - share) * size)
    n_under = np.full(len(ordered), k)
    tied = np.flatnonzero(ordered[:, k - 1] == ordered[:, k])
    n_under[tied] = np.count_nonzero(ordered[tied, :k] < ordered[tied, k, None], axis=1)
    floor = np.nextafter(ordered[rows, np.maximum(n_under - 1, 0)], -np.inf)
    near, far = (
        ordered[rows, size - 1 - ((size - n_under) * beyond).astype(int)] - floor
        for beyond in (_BEYOND_REACH, _BEYOND_REACH / 3)
    )
    reach = np.maximum(near, far / 3)  # a cluster just above the floor must not take all the bins
    reach = np.clip(highest_tie - floor, reach, 4 * reach)
    return np.array([floor, 1 / np.maximum(reach, 1e-300)])
