"""Statistics of every curve under a model that has not seen it.

A fit lies closer to its own curves than to new ones, the more so where points outnumber curves.
Limits that are set on held-out statistics hold for both.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.detect.coarse import CoarseGrid, PointLayout, Terms, choose_step, coarse_stripes
from rhd_dask.detect.fold_models import FoldModels, Training, evenly, fit_fold_models
from rhd_dask.detect.folds import Climatology, Folds, RowFolds, Timeline
from rhd_dask.detect.kernels import held_out as kernel
from rhd_dask.detect.windows import Windows
from rhd_dask.engine.chunking import resliced
from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.vectors import padded
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.engine.stripe import Stripe, Stripes, rows_at
from rhd_dask.engine.tasks import Lazy, compute, literal, persist, task
from rhd_dask.errors import InputError
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import ScoreBlocks, Subsample

_TRAINING_CURVES = (512, 1024)  # the most, for the longest curves and for short ones
_TRAINING_VALUES = 2**21
_MOST_COMPONENTS = 50
_PANEL_VALUES = 2**20
_MODEL_ARRAYS = ("mean", "components", "deviations", "spreads", "scales", "neighbours")


class Structure(NamedTuple):
    """What the bulk rule needs to know of the curves besides their values."""

    layout: PointLayout
    timeline: Timeline | None = None
    climatology: Climatology = Climatology()


class Statistics(NamedTuple):
    """The held-out statistics of some curves. The workers hold them as one float32 array."""

    magnitude: np.ndarray  # the size of the first score, in standard deviations
    ellipsoid: np.ndarray  # Mahalanobis' distance of the scores
    residual: np.ndarray  # the norm of the rest, over the root of the sample's total variance
    local: np.ndarray  # the greatest standardized window of it, against the curve's own noise
    nearest: np.ndarray  # the distance to the fifth nearest neighbour
    remainder: np.ndarray  # the part of the residual that this distance does not see
    distance: np.ndarray  # from the mean, in each point's standard deviations
    gain: np.ndarray  # what the curve was multiplied by

    @classmethod
    def of(cls, array: np.ndarray) -> "Statistics":
        """Name the rows of a (statistics, curves) array."""
        return cls(*array.astype(float))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The folds, and a model for each."""

    layout: PointLayout
    step: int
    folds: Folds
    models: FoldModels

    def save(self) -> Saved:
        variables = {
            **{f"held_out_{name}": getattr(self.models, name) for name in _MODEL_ARRAYS},
            "held_out_point": self.layout.positions,
            "held_out_edges": self.folds.edges,
            "climatology_times": self.folds.climatology.times,
        }
        numbers = {
            "shape": self.layout.shape,
            "axes": self.layout.axes,
            "step": self.step,
            "tested": self.models.tested,
            "resolution": self.models.resolution,
            "n_neighbours": self.models.n_neighbours,
            "period": self.folds.period.tolist(),
            "climatology_years": self.folds.climatology.n_years,
        }
        return Saved(variables, numbers)

    @classmethod
    def load(cls, stored: Stored) -> "HeldOut":
        """The models, on the result's points in whatever order xarray has since put them."""
        read, numbers = stored
        layout = PointLayout(tuple(numbers["shape"]), numbers["axes"], read("held_out_point"))
        if len(layout.positions) != math.prod(layout.shape):
            raise InputError("The result has been cut along its points. Pass it whole.")
        models = FoldModels(
            **{name: read(f"held_out_{name}") for name in _MODEL_ARRAYS},
            tested=numbers["tested"],
            resolution=numbers["resolution"],
            n_neighbours=numbers["n_neighbours"],
        )
        climatology = Climatology(read("climatology_times"), numbers["climatology_years"])
        period = np.array(numbers["period"])
        folds = Folds(len(models.mean), read("held_out_edges"), period, climatology)
        return cls(layout, numbers["step"], folds, models)


def fit_held_out(
    matrix: Matrix, basis: Basis, scored: ScoreBlocks, distinct: Subsample, structure: Structure
) -> tuple[HeldOut, list[Lazy[np.ndarray]]]:
    """Fit the models to some ``distinct`` curves, and persist the statistics of every block."""
    layout, timeline, climatology = structure
    grid = CoarseGrid.of(layout, choose_step(layout, basis), basis)
    (stripes, terms), windows = coarse_stripes(matrix, grid), Windows.of(grid)
    chosen = _training_curves(distinct, timeline, grid.size)
    rows, first_scores = chosen.rows, chosen.scores[:, 0]
    folds = Folds.of(first_scores, rows, timeline, climatology)
    of_rows = folds.on(timeline)
    cycles = timeline.cycles(rows) if timeline else None
    training = Training(of_rows.folds(rows, first_scores), folds.n, of_rows.gains(rows), cycles)
    parts = [
        stripes.task(k, _coarse_rows, own, terms) for k, own in stripes.split(np.sort(rows)).items()
    ]
    order, size = np.argsort(np.argsort(rows)), min(len(basis.eigenvalues), _MOST_COMPONENTS)
    values, spread = task(_in_order, parts, order), np.sqrt(basis.total_variance)
    fit = task(fit_fold_models, values, literal(training), size, windows, spread)
    (models,) = persist([fit])
    held_out = HeldOut(layout, grid.step, folds, compute([models])[0])
    measure = task(_prepare_measure, models, windows, literal(of_rows), spread)
    return held_out, _measure_all(stripes, terms, measure, scored)


def measure_curves(
    held_out: HeldOut, matrix: Matrix, basis: Basis, scored: ScoreBlocks, timeline: Timeline | None
) -> list[Lazy[np.ndarray]]:
    """Read new curves, and persist the statistics of every block."""
    grid = CoarseGrid.of(held_out.layout, held_out.step, basis)
    models, folds = literal(held_out.models), literal(held_out.folds.on(timeline))
    measure = task(_prepare_measure, models, Windows.of(grid), folds, np.sqrt(basis.total_variance))
    return _measure_all(*coarse_stripes(matrix, grid), measure, scored)


def _training_curves(distinct: Subsample, timeline: Timeline | None, n_points: int) -> Subsample:
    """Curves spread evenly over the first score; or whole cycles, spread evenly over the year."""
    n, most = len(distinct.rows), int(np.clip(_TRAINING_VALUES // n_points, *_TRAINING_CURVES))
    if n <= most:
        return distinct
    cycles = timeline.cycles(distinct.rows) if timeline else None
    if cycles is not None:
        known = np.unique(cycles)
        chosen = known[evenly(len(known), max(len(known) * most // n, 1))]
        distinct = distinct.take(np.flatnonzero(np.isin(cycles, chosen)))
    return distinct.take(evenly(len(distinct.rows), min(most, len(distinct.rows))))


def _coarse_rows(stripe: Stripe, rows: np.ndarray, terms: Terms) -> np.ndarray:
    batches = np.array_split(rows, min(len(rows) * stripe.width // _PANEL_VALUES + 1, len(rows)))
    return np.concatenate([terms.sum(rows_at(stripe, batch).T).T for batch in batches])


def _in_order(parts: list[np.ndarray], order: np.ndarray) -> np.ndarray:
    return np.concatenate(parts)[order]


@dataclass(frozen=True, eq=False)
class _Measure:
    """What the task of every stripe needs."""

    models: list[kernel.FoldArrays]
    slots: np.ndarray
    signs: np.ndarray
    folds: RowFolds
    resolution: float
    spread: float
    n_neighbours: int


def _prepare_measure(
    models: FoldModels, windows: Windows, folds: RowFolds, spread: float
) -> _Measure:
    arrays = [models.arrays(fold) for fold in range(folds.n)]
    return _Measure(
        arrays, windows.slots, windows.signs, folds, models.resolution, spread, models.n_neighbours
    )


def _measure_all(
    stripes: Stripes, terms: Lazy[Terms], measure: Lazy[_Measure], scored: ScoreBlocks
) -> list[Lazy[np.ndarray]]:
    """Persist an array of ``Statistics`` for each block."""
    first_scores = [task(_first_scores, block) for block in scored.blocks]
    parts = [
        stripes.task(k, _measure_stripe, own, measure, terms)
        for k, own in enumerate(resliced(first_scores, scored.sizes, stripes.sizes))
    ]
    return persist(resliced(parts, stripes.sizes, scored.sizes))


def _first_scores(block: Block) -> np.ndarray:
    return block.per_row(block.slot_scores[:, 0].ravel(), np.nan)


def _measure_stripe(
    stripe: Stripe, first_scores: np.ndarray, measure: _Measure, terms: Terms
) -> np.ndarray:
    """The rows of ``Statistics``; NaN for a curve that is left out."""
    rows = np.arange(stripe.start, stripe.stop)
    folds, gains = measure.folds.folds(rows, first_scores), measure.folds.gains(rows)
    # One layout of the arrays, whoever sent them, so that the kernel is compiled once.
    models = [kernel.FoldArrays(*(np.array(a, order="C") for a in m)) for m in measure.models]
    n_components, n_points = models[0].components.shape
    n_slots = measure.slots.max(initial=n_points) + 1
    buffers = kernel.Buffers.of(n_slots, n_components, measure.n_neighbours)
    if terms.rounder:
        points, point_gains = np.arange(n_points, dtype=np.uint32), np.ones(n_points)
    else:  # each coarse point is one point, which the kernel picks out
        points = np.argsort(terms.columns)[-n_points:].astype(np.uint32)
        point_gains = terms.gains[points]

    out = np.full((len(Statistics._fields), len(rows)), np.nan, np.float32)
    size = int(np.clip(_PANEL_VALUES // stripe.width, 1, 8192))
    for first in range(0, len(rows), size):
        used = first + np.flatnonzero(folds[first : first + size] >= 0)
        if not len(used):  # land needs no decoding
            continue
        panel = stripe.rows(stripe.start + int(used[0]), stripe.start + int(used[-1]) + 1)
        panel = np.ascontiguousarray(terms.sum(panel.T).T) if terms.rounder else panel
        found = np.full((kernel.N_STATISTICS, len(panel)), np.nan)
        for fold, model in enumerate(models):
            if not len(own := used[folds[used] == fold]):
                continue
            lanes = padded(own, own[0])
            groups = np.empty((len(lanes) // LANES, kernel.N_STATISTICS, LANES))
            curves = panel, (lanes - used[0]).astype(np.uint32), gains[lanes], points, point_gains
            kernel.measure(*curves, model, measure.slots, measure.signs, buffers, (groups,))
            flat = groups.transpose(1, 0, 2).reshape(kernel.N_STATISTICS, -1)
            found[:, own - used[0]] = flat[:, : len(own)]
        span = slice(used[0], used[-1] + 1)
        out[:, span] = _statistics(found, gains[span], measure.resolution, measure.spread)
    return out


def _statistics(
    found: np.ndarray, gains: np.ndarray, resolution: float, spread: float
) -> np.ndarray:
    """The kernel's output as ``Statistics`` in float32."""
    found = found.clip(None, 1e150)
    remaining = found[kernel.RESIDUAL] ** 2 - found[kernel.FURTHER] ** 2
    statistics = Statistics(
        magnitude=found[kernel.ALONG],
        ellipsoid=found[kernel.WHOLE],
        residual=(found[kernel.RESIDUAL] + resolution) / spread,
        local=local_statistic(found[kernel.WINDOW], found[kernel.POINTWISE]),
        nearest=found[kernel.NEAREST] + 1e-6,
        remainder=(np.sqrt(np.maximum(remaining, 0)) + resolution) / spread,
        distance=found[kernel.DISTANCE] + 1e-6,
        gain=gains,
    )
    return np.clip(statistics, 1e-37, 1e38).astype(np.float32)


def local_statistic(peak: np.ndarray, pointwise: np.ndarray) -> np.ndarray:
    """The greatest standardized window, over a blend of the usual noise and the curve's own.

    A curve that is noisy throughout is the residual test's to find.
    """
    return peak * np.sqrt(2 / (1 + pointwise * pointwise))
