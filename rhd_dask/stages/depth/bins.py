"""The histograms' bins, laid out from a subsample. They decide the speed, never a count.

Bins come from quantiles, so that no outlier can crowd the other curves into one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.graphs.tasks import compute, literal, task
from rhd_dask.kernels.projection import project_in_batches
from rhd_dask.stages.plan import Plan

_SHARES = np.array([0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.55, 1])
"""The upper parts of a direction that its bins may cover. The rest shares one bin."""

_COARSE_BINS = 2048  # enough where few directions resemble each other
_SPARE_SHARES = 3  # steps beyond the subsample's need, since the deepest curves are rare
_BEYOND_REACH = 0.55  # of the curves above the floor, the share beyond the finest bins


@dataclass(frozen=True, eq=False)
class Bins:
    """A block of directions and their bins; see ``kernels.positions``."""

    vectors: np.ndarray
    level: np.ndarray
    floor: np.ndarray
    scale: np.ndarray
    n_bins: int


class _Proposal(NamedTuple):
    """Bins for each of ``_SHARES`` on some directions, with what is needed to choose among them."""

    floors_and_scales: np.ndarray  # (shares, 2, directions) floors and scales
    covered: np.ndarray  # (shares, curves): is it above the floor in a first-level direction?
    agreement: np.ndarray  # of first-level directions with the next, from 0 (none) to 1 (parallel)


def lay_out_bins(
    subsample: np.ndarray, vectors: np.ndarray, level: np.ndarray, plan: Plan
) -> list[Bins]:
    """Bins for each of the plan's spans of directions.

    They reach a little past the subsample's deepest curve, and are finer where directions lie
    closer.
    """
    spans, curves = plan.spans(len(vectors)), literal(subsample)
    proposals = compute([task(_propose, curves, vectors[span], level[span]) for span in spans])
    covered = np.logical_or.reduce([proposal.covered for proposal in proposals]).mean(axis=1)
    # Only directions that all point one way leave curves much deeper than 1/2.
    choice = len(_SHARES) - (1 if covered[-2] < 0.99 else 2)
    choice = min(choice, int((covered < 1).sum()) + _SPARE_SHARES)
    agreement = np.concatenate([proposal.agreement for proposal in proposals])
    typical = agreement.mean() if len(agreement) else 0
    n_bins = 2 * plan.n_bins if typical > 0.97 else plan.n_bins
    n_bins = min(n_bins, _COARSE_BINS) if typical < 0.5 else n_bins
    floors_and_scales = [proposal.floors_and_scales[choice] for proposal in proposals]
    return [
        Bins(vectors[span], level[span], floor, scale, n_bins)
        for span, (floor, scale) in zip(spans, floors_and_scales, strict=True)
    ]


def _propose(subsample: np.ndarray, vectors: np.ndarray, level: np.ndarray) -> _Proposal:
    """Project the subsample on some directions, and propose their bins."""
    values = np.concatenate(list(project_in_batches(subsample, vectors)))
    ordered = np.sort(values)
    lag = len(subsample) // 64 + 1
    tied = ordered[:, lag:] == ordered[:, :-lag]
    highest_tie = ordered[:, lag:].max(axis=1, where=tied, initial=-np.inf)
    floors_and_scales = np.array(
        [_floor_and_scale(ordered, highest_tie, share) for share in _SHARES]
    )
    first = np.count_nonzero(level == 0)
    covered = [(values[:first] > floor[:first, None]).any(axis=0) for floor, _ in floors_and_scales]
    upper = values[:first] > ordered[:first, len(subsample) // 2, None]
    agreement = np.abs(2 * (upper[1:] == upper[:-1]).mean(axis=1) - 1)
    return _Proposal(floors_and_scales, np.array(covered), agreement)


def _floor_and_scale(ordered: np.ndarray, highest_tie: np.ndarray, share: float) -> np.ndarray:
    """The (2, directions) floors and scales of bins that cover the upper ``share`` of the curves.

    The floor lies under any ties, and the finest bins reach up to them: a curve that shares a bin
    with many equal curves has loose bounds on every direction.
    """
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
