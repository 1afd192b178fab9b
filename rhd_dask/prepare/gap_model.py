"""Fitting the model of a sample's gaps, and filling curves by it, in tasks of bounded size.

The factors are fitted to a part of the matrix, spread evenly over curves and points. Every point is
then regressed on them, and every curve gets its factors from its own values.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from rhd_dask.engine.chunking import resliced, run_chunks, run_sizes
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.stripe import Stripe, Stripes, rows_at
from rhd_dask.engine.tasks import (
    Lazy,
    as_array,
    chunks_of,
    compute,
    literal,
    persist,
    reduce_tree,
    task,
)
from rhd_dask.errors import InputError
from rhd_dask.fpca.basis import FEWEST_CURVES
from rhd_dask.prepare.factors import Factors, PointFit, fit_factors, fit_points
from rhd_dask.prepare.kernels import gaps as kernel

LEAST_OF_CURVES, LEAST_OF_POINTS = 0.05, 0.2
"""A point is used if that share of the curves has it, and a curve if it has that of the points."""

FIT_BYTES = 160 * 2**20
"""What the one task that fits the factors may take, whatever the size of the data."""

_TRAINING_CURVES = (2048, 8192)  # the most, for long curves and for short ones
_TRAINING_VALUES, _TRAINING_POINTS = 2**21, 8192
_BLOCK_POINTS = 1024
_PANEL_VALUES = 2**20
_CHUNK_BYTES = 2**24
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_MOST_COUPLING = 0.495  # summed over the axes; at a half the residuals would have no mean


@dataclass(frozen=True, eq=False)
class GapModel:
    """What ``kernels.gaps.GapArrays`` describes."""

    mean: np.ndarray
    noise: np.ndarray
    loadings: np.ndarray
    shape: tuple[int, ...]
    coupling: np.ndarray
    least_share: float = LEAST_OF_POINTS  # of the points, that a curve needs for an estimate

    @property
    def used(self) -> np.ndarray:
        return ~np.isnan(self.mean)

    def arrays(self) -> kernel.GapArrays:
        """The model as the kernel takes it."""
        loadings = np.array(self.loadings, float, order="C")
        precision = np.eye(loadings.shape[1]) + np.einsum("ka,kb->ab", loadings, loadings)
        mean, noise, coupling = (np.array(a, float) for a in (self.mean, self.noise, self.coupling))
        return kernel.GapArrays(mean, noise, loadings, precision, np.array(self.shape), coupling)


class Fitted(NamedTuple):
    """The model of a sample."""

    model: GapModel
    shares: np.ndarray  # (n,) of the used points that each curve has
    n_rare: int  # points that are not used, though some curve has them


def fit_gap_model(matrix: Matrix, neighbouring: list[bool]) -> Fitted:
    """Fit the model. ``neighbouring`` says along which axes of a curve points have neighbours."""
    stripes, shape = matrix.rows, matrix.array.shape[matrix.n_curve_axes :]
    counts, n_curves = _summed(stripes.map(_count_by_point))
    used = counts >= max(LEAST_OF_CURVES * n_curves, FEWEST_CURVES)
    shares = observed_shares(stripes, used)
    rows = np.flatnonzero(shares >= LEAST_OF_POINTS)
    if len(rows) < FEWEST_CURVES or used.sum() < 2:
        raise InputError(
            f"Too few values to estimate gaps: {len(rows)} of {len(shares):,} curves have "
            f"{LEAST_OF_POINTS:.0%} of the points. Narrow the times (--time-range), average them "
            "(--monthly), or cut a single series into curves (--fold)."
        )
    points = np.flatnonzero(used)
    rows = _spread(rows, int(np.clip(_TRAINING_VALUES // len(points), *_TRAINING_CURVES)))
    core = _spread(points, min(_TRAINING_VALUES // len(rows), _TRAINING_POINTS))
    picks = stripes.split(rows)
    parts = [stripes.task(k, _values_at, own, literal(core)) for k, own in picks.items()]
    (values,) = persist([task(np.concatenate, parts)])
    (factors,) = persist([task(fit_factors, values)])
    if len(core) == len(points):
        fits = [task(_fit_block, values, factors)]
    else:
        fits = _fit_by_points(matrix.columns, used, rows, factors)
    fit = PointFit(*map(np.concatenate, zip(*compute(fits), strict=True)))

    mean, noise = np.full((2, len(used)), np.nan)
    loadings = np.zeros((len(used), fit.loadings.shape[1]))
    mean[used], noise[used], loadings[used] = fit
    # Residuals need whole curves, so fewer of them are read.
    some = stripes.split(_spread(rows, max(_TRAINING_VALUES // len(used), 4)))
    shared = literal(PointFit(mean, noise, loadings))
    parts = [stripes.task(k, _values_at, own, slice(None)) for k, own in some.items()]
    coupling = compute([task(_coupling, parts, shared, shape, tuple(neighbouring))])[0]
    n_rare = int((counts[~used] > 0).sum())
    return Fitted(GapModel(mean, noise, loadings, shape, coupling), shares, n_rare)


def observed_shares(stripes: Stripes, used: np.ndarray) -> np.ndarray:
    """For each curve, the share of the ``used`` points at which it has a value."""
    counts = np.concatenate(compute(stripes.map(_count_by_curve, literal(used))))
    return counts / max(used.sum(), 1)


def filled(matrix: Matrix, model: GapModel, usual_gaps: float | None = None) -> Any:
    """The matrix's array with its gaps filled. It is lazy if that is.

    With ``usual_gaps``, the share that a gappy curve lacks, the gaps get random draws; and curves
    that lack much less are given such gaps first.
    """
    stripes, array = matrix.rows, matrix.array
    fewest = int(np.ceil(model.least_share * model.used.sum() - 1e-9))
    whole = stripes.to_array(array.shape, matrix.n_curve_axes, _CHUNK_BYTES)
    starts = itertools.accumulate([0, *run_sizes(whole.chunks[: matrix.n_curve_axes])])
    shared = literal(model.arrays())
    parts = [
        task(_fill_chunk, chunk, shared, fewest, start, usual_gaps)
        for chunk, start in zip(chunks_of(whole), starts, strict=False)
    ]
    if isinstance(array, da.Array):
        return as_array(parts, whole.chunks, whole.dtype)
    return np.concatenate([part.ravel() for part in compute(parts)]).reshape(array.shape)


def _fill_chunk(
    chunk: np.ndarray, model: kernel.GapArrays, fewest: int, start: int, usual_gaps: float | None
) -> np.ndarray:
    rows, seeds = chunk.reshape(-1, len(model.mean)), np.empty(0, np.uint64)
    if usual_gaps is not None:  # all follows from a row's number, so any chunking gives the same
        numbers = start + np.arange(len(rows))
        rows = _with_more_gaps(rows, numbers, ~np.isnan(model.mean), usual_gaps, fewest)
        seeds = numbers.astype(np.uint64) << np.uint64(32)
    writable = kernel.GapArrays(*(np.require(array, None, ["C", "W"]) for array in model))
    return kernel.fill(rows, writable, fewest, seeds).reshape(chunk.shape)


def _with_more_gaps(
    rows: np.ndarray, numbers: np.ndarray, used: np.ndarray, share: float, fewest: int
) -> np.ndarray:
    """Take that share, in three runs, out of the rows that lack under half of it."""
    seen = np.isfinite(rows) & used
    phases = (numbers * _GOLDEN_RATIO % 1).astype(np.float32)[:, None]
    holes = ((3 * np.cumsum(used) / used.sum()).astype(np.float32) + phases) % 1 < share
    is_chosen = (seen.sum(axis=1) > (1 - share / 2) * used.sum()) & (
        (seen & ~holes).sum(axis=1) >= fewest
    )
    return np.where(holes & is_chosen[:, None], np.nan, rows)


def _spread(items: np.ndarray, most: int) -> np.ndarray:
    """Some of the items, in order. A stride could fall into step with a season."""
    if len(items) <= most:
        return items
    return items[np.sort(np.random.default_rng(0).choice(len(items), most, replace=False))]


def _summed(parts: list[Lazy[np.ndarray]]) -> tuple[np.ndarray, int]:
    total = compute([reduce_tree(_sum, parts)])[0]
    return total[:-1], int(total[-1])


def _sum(parts: list[np.ndarray]) -> np.ndarray:
    return np.sum(parts, axis=0)


def _finite_panels(stripe: Stripe) -> Iterator[np.ndarray]:
    return (np.isfinite(panel) for _, panel in stripe.panels(_PANEL_VALUES // stripe.width + 1))


def _count_by_point(stripe: Stripe) -> np.ndarray:
    """How many curves have each point; and last, how many have any."""
    counts = np.zeros(stripe.width + 1, np.int64)
    for seen in _finite_panels(stripe):
        counts += np.append(seen.sum(axis=0), seen.any(axis=1).sum())
    return counts


def _count_by_curve(stripe: Stripe, used: np.ndarray) -> np.ndarray:
    return np.concatenate([(seen & used).sum(axis=1) for seen in _finite_panels(stripe)])


def _values_at(stripe: Stripe, rows: np.ndarray, columns: np.ndarray | slice) -> np.ndarray:
    batches = np.array_split(rows, min(len(rows) * stripe.width // _PANEL_VALUES + 1, len(rows)))
    values = np.concatenate([rows_at(stripe, batch)[:, columns] for batch in batches])
    return np.ascontiguousarray(values, float)


def _fit_block(values: np.ndarray, fitted: tuple[Factors, float]) -> PointFit:
    return fit_points(values, *fitted)


def _fit_by_points(
    columns: Stripes, used: np.ndarray, rows: np.ndarray, factors: Lazy[tuple[Factors, float]]
) -> list[Lazy[PointFit]]:
    """The model at every used point, in fixed blocks, so that any chunking gives the same bits."""
    points, shared = np.flatnonzero(used), literal(rows)
    picks = columns.split(points)
    parts = [columns.task(k, _values_at, own, shared) for k, own in picks.items()]
    sizes = [*run_chunks((len(points),), _BLOCK_POINTS)[0]]
    blocks = resliced([task(np.transpose, p) for p in parts], [*map(len, picks.values())], sizes)
    return [task(_fit_block, task(np.ascontiguousarray, block), factors) for block in blocks]


def _coupling(
    parts: list[np.ndarray], fit: PointFit, shape: tuple[int, ...], neighbouring: tuple[bool, ...]
) -> np.ndarray:
    """The regression of a residual on its neighbours along each axis, where all are observed."""
    residuals = (np.concatenate(parts) - fit.mean) / np.where(fit.noise > 0, fit.noise, np.inf)
    for row in residuals:
        seen = np.isfinite(row)
        own = fit.loadings[seen]
        row -= fit.loadings @ np.linalg.solve(own.T @ own + np.eye(own.shape[1]), row[seen] @ own)
        row /= np.sqrt(np.mean(row[seen] ** 2)) or 1  # so that no rough curve has the say
    fields = residuals.reshape(-1, *shape)
    axes = [k for k, size in enumerate(shape) if neighbouring[k] and size > 2]
    inner = (slice(None), *(slice(1, -1) if k in axes else slice(None) for k in range(len(shape))))
    sums = [(np.roll(fields, 1, k + 1) + np.roll(fields, -1, k + 1))[inner].ravel() for k in axes]
    table = np.array([fields[inner].ravel(), *sums])
    table = table[:, np.isfinite(table).all(axis=0)]
    coupling = np.zeros(len(shape))
    if axes and table.shape[1] > 10:
        coupling[axes] = np.linalg.lstsq(table[1:].T, table[0])[0].clip(0)
    return coupling * min(_MOST_COUPLING / (coupling.sum() or 1), 1)
