"""The bulk of the curves in the space of the scores: its boxplots, its axes and its duplicates."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.detect.flags import Boxplots, Ellipsoid
from rhd_dask.detect.fold_models import CORE, evenly
from rhd_dask.engine.kernels.projection import order_statistics
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.tasks import Lazy, compute, literal, task
from rhd_dask.errors import DataWarning
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.score_blocks import Subsample

_BOXPLOT_CURVES = 2048
_FEWEST_DISTINCT = 20
_NEARLY_ALL = 0.8  # the rest is then no more than the rule can set aside


class Distinct(NamedTuple):
    """What is left of a subsample when equal curves are taken once."""

    curves: Subsample
    common: np.ndarray  # the scores of the very common ones
    merged_share: float  # of the most common one, if it was taken once

    def warn(self) -> None:
        """Warn if most of the curves now count as one."""
        if self.merged_share > 0.5:
            warnings.warn(
                f"{self.merged_share:.0%} of the curves are equal. They count as one, so the "
                "others are judged among themselves, and not flagged for differing from them. To "
                "leave constant curves out, pass drop_constant (--drop-constant).",
                DataWarning,
                stacklevel=2,
            )


def distinct_curves(subsample: Subsample, basis: Basis) -> Distinct:
    """Take equal curves once.

    Copies of an outlier then weigh no more than one, and a mass of ice-covered cells cannot shrink
    the boxes to nothing. But where nearly all curves are 0, as in the difference of two versions,
    those are the bulk. The curves are sorted by first score, so the input's order plays no part.
    """
    rows = np.column_stack([subsample.scores, subsample.residual])
    _, first, multiplicity = np.unique(rows.view(f"V{8 * rows.shape[1]}"), True, return_counts=True)
    share = multiplicity / len(rows)
    common = ((share > 0.01) & (share * basis.n_used > 100)) | ((share > 0.1) & (multiplicity > 2))
    common |= (share >= 0.2) & (multiplicity == 2)
    enough = len(first) >= min(_FEWEST_DISTINCT, max(len(rows) / 2, 3))
    if share.max() >= _NEARLY_ALL and _is_zero(subsample.scores[first[share.argmax()]], basis):
        enough = False
    keep = first if enough else np.arange(len(rows))
    order = np.argsort(subsample.scores[keep, 0], kind="stable")
    merged_share = float(share.max()) if enough else 0.0
    return Distinct(subsample.take(keep[order]), subsample.scores[first[common]], merged_share)


def _is_zero(scores: np.ndarray, basis: Basis) -> bool:
    """Whether these are the scores of the curve that is 0 throughout."""
    of_zero = -np.nansum(basis.weights * basis.mean * basis.eigenfunctions, axis=1)
    return bool(np.abs(scores - of_zero).max() <= 1e-9 * np.sqrt(basis.eigenvalues[0]))


def fit_geometry(
    scores: np.ndarray, basis: Basis, directions: AcceptedDirections, plan: Plan
) -> tuple[Boxplots, Ellipsoid]:
    """The boxplot on each direction, and the bulk's axes, from scores sorted by their first."""
    resolution = _resolution(scores, basis)
    few = literal(_thinned(scores, _BOXPLOT_CURVES))
    many = _thinned(scores, max(10_000, 50 * scores.shape[1]))
    parts: list[Lazy[Any]] = [task(_core_ellipsoid, many, resolution)]
    parts += [
        task(_quartiles, few, directions.vectors[span])
        for span in plan.spans(len(directions.vectors))
    ]
    ellipsoid, *quartiles = compute(parts)
    return Boxplots(np.hstack(quartiles), resolution), ellipsoid


def _thinned(scores: np.ndarray, most: int) -> np.ndarray:
    return scores[evenly(len(scores), min(most, len(scores)))]


def _resolution(scores: np.ndarray, basis: Basis) -> float:
    """Lengths below this are rounding: a millionth of the bulk's width, or lost in the mean."""
    width = np.median(np.linalg.norm(scores - np.median(scores, axis=0), axis=1))
    offset = np.sqrt(np.nansum(basis.weights * basis.mean**2) + basis.eigenvalues[0])
    return float(1e-6 * width + 1e-13 * offset)


def _quartiles(scores: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(2, directions) quartiles by Hazen's definition."""
    below, fraction = np.divmod(len(scores) * np.array([0.25, 0.75]) - 0.5, 1)
    ranks = np.column_stack([below, below + 1]).astype(int)
    low, high = order_statistics(scores, vectors, ranks).transpose(2, 1, 0)
    return low + (high - low) * fraction[:, None]


def _core_ellipsoid(scores: np.ndarray, resolution: float) -> Ellipsoid:
    """The mean and axes of the most concentrated curves, by Rousseeuw and Van Driessen's C-steps
    from the coordinatewise median."""
    centre = np.median(scores, axis=0)
    ellipsoid = Ellipsoid(
        centre, np.diag(1 / (np.median(np.abs(scores - centre), axis=0) + resolution))
    )
    for _ in range(6):
        distance = (((scores - ellipsoid.centre) @ ellipsoid.axes.T) ** 2).sum(axis=1)
        core = scores[distance <= np.quantile(distance, CORE, method="higher")]
        centred = core - core.mean(axis=0)
        variances, axes = np.linalg.eigh(centred.T @ centred / len(core))
        deviations = np.sqrt(variances.clip(0) + resolution**2)
        ellipsoid = Ellipsoid(core.mean(axis=0), (axes / deviations).T[::-1].copy())
    return ellipsoid
