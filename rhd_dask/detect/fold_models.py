"""A model of the ordinary curves for each fold, fitted to training curves of the other folds."""

from typing import NamedTuple

import numpy as np

from rhd_dask.detect.kernels.held_out import FoldArrays
from rhd_dask.detect.tails import TailSearch
from rhd_dask.detect.windows import Windows

CORE = 0.75
"""The share of the curves that a robust fit starts from."""

_DIRECT_POINTS, _DIRECT_CURVES = 256, 420  # up to these, a Gram matrix is quicker than iterating
_BATCH_VALUES = 2**18


class FoldModels(NamedTuple):
    """K models of curves of q points, with J components each. An unused array is empty."""

    mean: np.ndarray  # (K, q)
    components: np.ndarray  # (K, J, q) orthonormal rows; zeros beyond the rank of the curves
    deviations: np.ndarray  # (K, J) of the scores
    scales: np.ndarray  # (K, q + windows) the usual size of the residual in each
    neighbours: np.ndarray  # (K, k, J) scores of training curves
    spreads: np.ndarray  # (K, q) the standard deviation of each point, in results of format 2
    tested: int  # the tests use so many components, and the neighbours all
    resolution: float  # lengths below this are rounding
    n_neighbours: int = 0

    def arrays(self, fold: int) -> FoldArrays:
        """One fold's model, as the kernel takes it."""
        components, stretch = self.components[fold], self._stretch(fold)
        tested = components[: self.tested].T.copy()
        scales = self.scales[fold] if self.scales.size else np.ones(len(tested))
        standard = 1 / self.deviations[fold], 1 / self.spreads[fold], 1 / scales
        neighbours = (self.neighbours[fold] * stretch).clip(-1e18, 1e18).astype(np.float32)
        return FoldArrays(self.mean[fold], components, tested, *standard, stretch, neighbours)

    def residuals(self, curves: np.ndarray, fold: int) -> np.ndarray:
        """What one fold's model leaves of (k, q) curves."""
        centred, tested = curves - self.mean[fold], self.components[fold, : self.tested]
        return centred - centred @ tested.T @ tested

    def nearest_mean(self, curve: np.ndarray, fold: int) -> np.ndarray:
        """The mean of a (q,) curve's nearest neighbours, as far as the components show them."""
        components, neighbours = self.components[fold], self.neighbours[fold]
        gaps = (neighbours - components @ (curve - self.mean[fold])) * self._stretch(fold)
        nearest = neighbours[np.argsort(_norms(gaps))[: self.n_neighbours]]
        return self.mean[fold] + nearest.mean(axis=0) @ components

    def _stretch(self, fold: int) -> np.ndarray:
        """Distances are taken halfway between the plain scores and the standardized ones."""
        return 1 / np.sqrt(self.deviations[fold, 0]) / np.sqrt(self.deviations[fold])


class Training(NamedTuple):
    """What is known of the training curves besides their values."""

    folds: np.ndarray
    n_folds: int
    gains: np.ndarray
    cycles: np.ndarray | None  # curves of one cycle have lost the same mean of a climatology
    lines: np.ndarray | None  # (2, N) the series whose trend each has lost, and its time
    clean: bool  # whether all are known to be ordinary


def fit_to_values(
    values: np.ndarray,
    columns: np.ndarray,
    training: Training,
    size: int,
    windows: Windows,
    spread: float,
) -> FoldModels:
    """Models of ``size`` components, for some columns of the (N, q) coarse training curves.

    ``spread`` is the root of the sample's total variance.
    """
    curves = values.take(columns, axis=1)
    curves *= training.gains[:, None]
    distances = _norms(curves - np.median(curves, axis=0))
    resolution = 1e-6 * np.median(distances) + 1e-13 * (np.median(_norms(curves)) or spread)
    ordinary = np.ones(len(curves), bool)
    if not training.clean:
        ordinary = _ordinary(curves, distances, size, resolution)
    models = fit_fold_models(curves, training, ordinary, size, float(resolution))
    return models._replace(scales=_window_scales(curves, training.folds, ordinary, models, windows))


def fit_fold_models(
    curves: np.ndarray,
    training: Training,
    ordinary: np.ndarray,
    size: int,
    resolution: float,
    n_reference: int = 0,
) -> FoldModels:
    """A PCA of the ordinary curves outside each fold, and the scores of ``n_reference`` of them."""
    fits = []
    for fold in range(training.n_folds):
        others, kept = _other_folds(curves, training, ordinary, fold, size + 1)
        centred = others[kept]
        mean, components, deviations = _pca(centred, size)
        components[deviations < resolution] = 0
        scores = centred[: len(centred) if n_reference else 0] @ components.T
        fits.append((mean, components, deviations + resolution, scores))
    *arrays, all_scores = zip(*fits, strict=True)
    k = min(n_reference, *map(len, all_scores))
    neighbours = [s[np.argsort(s[:, 0], kind="stable")[evenly(len(s), k)]] for s in all_scores]
    mean, components, deviations = map(np.array, arrays)
    unused = np.empty((training.n_folds, 0))
    return FoldModels(
        mean, components, deviations, unused, np.array(neighbours), unused, size, resolution
    )


def evenly(n: int, k: int) -> np.ndarray:
    """``k`` places spread evenly over ``n``."""
    return ((np.arange(k) + 0.5) * n / max(k, 1)).astype(int)


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def _pca(curves: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, leading components and their deviations. ``curves`` are centred in place.

    Large problems take three rounds of subspace iteration: any fixed axes give a valid test.
    """
    mean = curves.mean(axis=0)
    curves -= mean
    if curves.shape[1] <= min(len(curves), _DIRECT_POINTS):
        axes = _leading(curves, size)
    elif len(curves) <= min(curves.shape[1], _DIRECT_CURVES):
        axes = np.linalg.qr(curves.T @ _leading(curves.T, size))[0]
    else:
        axes = np.random.default_rng(0).normal(size=(curves.shape[1], 2 * size + 10))
        for _ in range(3):
            axes = np.linalg.qr(curves.T @ (curves @ axes))[0]
        axes = axes @ _leading(curves @ axes, size)
    return mean, axes.T.copy(), _norms((curves @ axes).T) / np.sqrt(max(len(curves) - 1, 1))


def _leading(rows: np.ndarray, size: int) -> np.ndarray:
    """The leading right singular vectors, as columns."""
    return np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :size]


def _ordinary(
    curves: np.ndarray, distances: np.ndarray, size: int, resolution: float
) -> np.ndarray:
    """Which curves are fit to train on: all but those clear of a PCA of the most concentrated.

    It starts from the least ``distances``, and refits to the closest curves a few times, as the
    C-steps of Rousseeuw and Van Driessen do.
    """
    n_core = int(np.ceil(CORE * len(curves)))
    for _ in range(4):
        core = np.argsort(distances, kind="stable")[:n_core]
        mean, components, _ = _pca(curves[core], size)
        residuals = curves - mean
        scores = residuals @ components.T
        residuals -= scores @ components
        scores = np.abs(scores - np.median(scores[core], axis=0))
        scores /= np.median(scores[core], axis=0) + resolution
        measures = _standardized(_norms(scores), 1e-3), _standardized(_norms(residuals), resolution)
        distances = np.max(measures, axis=0)
    limits = [TailSearch(0.1).greatest_ordinary(values) for values in measures]
    ordinary = np.logical_and.reduce(np.transpose(measures) <= limits, axis=1)
    ordinary[np.argsort(distances, kind="stable")[:n_core]] = True
    return ordinary


def _standardized(norms: np.ndarray, resolution: float) -> np.ndarray:
    """Norms as about standard normal values, judged by their lower part, which outliers spare."""
    values = norms ** (2 / 3)  # Wilson and Hilferty's transform
    low, middle = np.quantile(values, [0.1, 0.4])
    return (values - middle) / (0.9 * (middle - low) + 0.02 * middle + resolution ** (2 / 3))


def _other_folds(
    curves: np.ndarray, training: Training, ordinary: np.ndarray, fold: int, fewest: int
) -> tuple[np.ndarray, np.ndarray]:
    """The curves of the other folds, and which of them to fit to: at least ``fewest``.

    The anomalies of one cycle sum to zero, so the others give a held-out curve away. Taking their
    own mean out of them refits the climatology without it. The same goes for a trend.
    """
    outside = training.folds != fold
    if (outside & ordinary).sum() < fewest:  # as where one fold holds a mass of equal curves
        outside[:] = True
    others, kept = curves[outside], ordinary[outside]
    if kept.sum() < fewest:
        kept[:] = True
    paired, lines = np.ones(len(others), bool), None
    if training.lines is not None:
        lines = training.lines[:, outside]
    if training.cycles is not None:
        paired = _refit_climatology(others, kept, training.cycles[outside], fewest)
        if lines is not None:  # a slope is fitted to what the climatology leaves of the times too
            _refit_climatology(lines[1], kept, training.cycles[outside], fewest)
    if lines is not None:
        _refit_trends(others, kept & paired, *lines)
    return (others, kept) if paired.all() else (others[paired], kept[paired])


def _refit_climatology(
    values: np.ndarray, kept: np.ndarray, cycles: np.ndarray, fewest: int
) -> np.ndarray:
    """Take the mean of its ``kept`` rows out of each cycle, in place. Returns the rows to use."""
    _, cycle = np.unique(cycles, return_inverse=True)
    sizes = np.bincount(cycle, kept)
    paired = sizes[cycle] > 1
    if (paired & kept).sum() < fewest:
        return np.ones(len(values), bool)
    for number in np.flatnonzero(sizes > 1):
        own = cycle == number
        values[own] -= values[own & kept].mean(axis=0)
        values[own] *= np.sqrt(sizes[number] / (sizes[number] - 1))
    return paired


def _refit_trends(
    curves: np.ndarray, kept: np.ndarray, series: np.ndarray, times: np.ndarray
) -> None:
    """Take the slope of its ``kept`` curves out of each series, in place."""
    for number in np.unique(series):
        own = series == number
        fitted = own & kept
        if fitted.sum() > 2 and np.ptp(times[fitted]) > 0:
            offsets = times - times[fitted].mean()
            slope = offsets[fitted] @ curves[fitted] / (offsets[fitted] @ offsets[fitted])
            curves[own] -= offsets[own, None] * slope


def _window_scales(
    curves: np.ndarray,
    folds: np.ndarray,
    ordinary: np.ndarray,
    models: FoldModels,
    windows: Windows,
) -> np.ndarray:
    """For each fold, the root mean square in each window of the other folds' held-out residuals.

    No curve weighs more than the median one. Some of the mean over windows of the same size is
    added, which keeps a window that never varied, as under
    ice, from flagging the least change.
    """
    squares = np.zeros((len(models.mean), windows.ends[-1]))
    step = max(_BATCH_VALUES // windows.ends[-1], 1)
    for fold, total in enumerate(squares):
        residuals = models.residuals(curves[ordinary & (folds == fold)], fold)
        if len(residuals):
            norms = _norms(residuals) + models.resolution
            residuals *= np.minimum(np.median(norms) / norms, 1)[:, None]
        for first in range(0, len(residuals), step):
            sums = windows.sums(residuals[first : first + step])
            total += np.einsum("ij,ij->i", sums, sums)
    others = 1 - np.eye(len(squares))
    sizes = others @ np.bincount(folds[ordinary], minlength=len(squares))[:, None]
    variances = others @ squares / np.maximum(sizes, 1)
    for family in np.split(variances, windows.ends[:-1], axis=1):
        family += 0.1 * family.mean(axis=1, keepdims=True)
    return np.sqrt(variances) + models.resolution
