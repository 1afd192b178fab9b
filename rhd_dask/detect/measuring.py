"""The pass that measures every curve under the models of its fold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rhd_dask.detect.coarse import CoarseGrid, Terms, View
from rhd_dask.detect.fold_models import FoldModels
from rhd_dask.detect.folds import FOLDS, RowFolds
from rhd_dask.detect.kernels import held_out as kernel
from rhd_dask.detect.texture import Texture, Values
from rhd_dask.detect.windows import Windows
from rhd_dask.engine.chunking import resliced
from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import read_only
from rhd_dask.engine.kernels.lanes import Rows
from rhd_dask.engine.kernels.vectors import padded
from rhd_dask.engine.stripe import Stripe, Stripes, trimmed
from rhd_dask.engine.tasks import Lazy, literal, persist, task
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import ScoreBlocks

PANEL_VALUES = 2**20


class Statistics(NamedTuple):
    """The held-out statistics of some curves in one view.

    The workers hold those of all views as the rows of one float32 array, the whole curve's first.
    """

    magnitude: np.ndarray  # the size of the first score, in standard deviations
    ellipsoid: np.ndarray  # Mahalanobis' distance of the scores
    residual: np.ndarray  # the norm of the rest, over the root of the sample's total variance
    local: np.ndarray  # the greatest standardized window of it, against the curve's own noise
    texture: np.ndarray  # the distance of its texture from the nearest; 0 where there is no model
    distance: np.ndarray  # from the mean, halfway between the plain one and Mahalanobis'

    @classmethod
    def of(cls, array: np.ndarray, view: int = 0) -> "Statistics":
        """Name the rows of one view."""
        return cls(*array[view * len(cls._fields) :][: len(cls._fields)].astype(float))


class Isolation(NamedTuple):
    """The last rows of that array, under the models of a result of format 2."""

    nearest: np.ndarray  # the distance to the fifth nearest neighbour
    remainder: np.ndarray  # the part of the residual that this distance does not see
    pointwise: np.ndarray  # the distance from the mean, in each point's standard deviations
    gain: np.ndarray  # what the curve was multiplied by


def texture_values(grid: CoarseGrid, view: View) -> Values:
    """Where the plain values of a view lie among the coarse points."""
    gains, offsets = grid.plain
    return Values(view.columns.astype(np.uint32), gains[view.columns], offsets[view.columns])


def local_statistic(peak: np.ndarray, pointwise: np.ndarray) -> np.ndarray:
    """The greatest standardized window, over a blend of the usual noise and the curve's own.

    A curve that is noisy throughout is the residual test's to find.
    """
    return peak * np.sqrt(2 / (1 + pointwise * pointwise))


@dataclass(frozen=True, eq=False)
class _Models:
    """Some models as the kernel takes them, with the columns that they see and their windows."""

    folds: list[kernel.FoldArrays]
    columns: np.ndarray
    slots: np.ndarray
    signs: np.ndarray
    resolution: float
    n_neighbours: int

    @classmethod
    def of(cls, models: FoldModels, view: View | None) -> "_Models":
        """Without a view they see every column, and have no windows."""
        columns, slots, signs = np.arange(models.mean.shape[1]), np.empty((0, 4), int), np.empty(0)
        if view is not None:
            windows = Windows.of(view)
            columns, slots, signs = view.columns, windows.slots, windows.signs
        folds = [models.arrays(fold) for fold in range(len(models.mean))]
        return cls(folds, columns, slots, signs, models.resolution, models.n_neighbours)

    def measure(
        self,
        panel: np.ndarray,
        rows: np.ndarray,
        folds: np.ndarray,
        gains: np.ndarray,
        points: np.ndarray,
        point_gains: np.ndarray,
    ) -> np.ndarray:
        """The kernel's (statistics, rows). Column k is ``panel[:, points[k]] * point_gains[k]``."""
        n_slots = self.slots.max(initial=len(self.columns)) + 1
        buffers = kernel.Buffers.of(n_slots, len(self.folds[0].components), self.n_neighbours)
        columns = points[self.columns].astype(np.uint32), point_gains[self.columns]
        found = np.empty((kernel.N_STATISTICS, len(rows)))
        for fold, arrays in enumerate(self.folds):
            if not len(own := np.flatnonzero(folds == fold)):
                continue
            # One layout of the arrays, whoever sent them, so that the kernel is compiled once.
            model = kernel.FoldArrays(*map(read_only, arrays))
            lanes = padded(own, own[0])
            groups = np.zeros((len(lanes) // LANES, kernel.N_STATISTICS, LANES))
            curves = Rows.of(panel), rows[lanes].astype(np.uint32), gains[lanes], *columns
            kernel.measure(*curves, model, self.slots, self.signs, buffers, (groups,))
            found[:, own] = groups.transpose(1, 0, 2).reshape(len(found), -1)[:, : len(own)]
        return found.clip(None, 1e150)


@dataclass(frozen=True, eq=False)
class Measure:
    """The models of every view, as a ``Gauge`` that measures panels."""

    views: list[_Models]
    textures: dict[int, tuple[Texture, Values, _Models]]  # by the view that they belong to
    terms: Terms
    folds: RowFolds
    spread: float

    @classmethod
    def of(
        cls,
        models: Sequence[FoldModels],
        views: Sequence[View],
        textures: Sequence[Texture],
        values: Sequence[Values],
        terms: Terms,
        folds: RowFolds,
        spread: float,
    ) -> "Measure":
        """Made on a worker, since it is twice the size of its parts."""
        first = len(views) - len(textures)  # several variables have no texture as a whole
        of_textures = {
            k: (texture, own, _Models.of(texture.models, None))
            for k, (texture, own) in enumerate(zip(textures, values, strict=True), first)
        }
        return cls([*map(_Models.of, models, views)], of_textures, terms, folds, spread)

    @property
    def has_isolation(self) -> bool:
        return bool(self.views[0].n_neighbours)

    @property
    def n_statistics(self) -> int:
        n_isolation = len(Isolation._fields) if self.has_isolation else 0
        return len(Statistics._fields) * len(self.views) + n_isolation

    @cached_property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each coarse point lies in a panel, and its gain."""
        n_points = len(self.views[0].columns)
        if self.terms.rounder:
            return np.arange(n_points), np.ones(n_points)
        # Each coarse point is one point, which the kernels pick out.
        points = np.argsort(self.terms.columns)[-n_points:]
        return points, self.terms.gains[points]

    def panel_rows(self, width: int) -> int:
        """Few enough for the cache, and enough that each fold fills most of its lanes."""
        most = max(PANEL_VALUES // width, 1)
        return min(max(most // 2, 2 * FOLDS * LANES), most, 8192)

    def __call__(self, panel: np.ndarray, first_row: int, first_scores: np.ndarray) -> np.ndarray:
        """The rows of ``Statistics`` for a panel's curves; NaN where the first score is."""
        out = np.full((self.n_statistics, len(first_scores)), np.nan, np.float32)
        if len(used := np.flatnonzero(~np.isnan(first_scores))):
            rows = first_row + used
            folds, gains = self.folds.folds(rows, first_scores[used]), self.folds.gains(rows)
            if self.terms.rounder:
                panel = self.terms.sum(panel.T).T
            curves = np.ascontiguousarray(panel), used, folds, gains
            out[:, used] = _measure_panel(self, *curves, *self.points)
        return out


def measure_of(
    grid: CoarseGrid,
    terms: Lazy[Terms],
    models: list[Lazy[FoldModels]],
    textures: list[Lazy[Texture]],
    folds: RowFolds,
    spread: float,
) -> Lazy[Measure]:
    """``models`` are those of each view, and ``terms`` make coarse curves of a panel's rows."""
    views = [grid.whole, *grid.variables][: len(models)]
    values = [texture_values(grid, view) for view in views[len(views) - len(textures) :]]
    fields = models, literal(views), textures, literal(values), terms, literal(folds), spread
    return task(Measure.of, *fields)


def measure_stripes(
    stripes: Stripes, measure: Lazy[Measure], scored: ScoreBlocks
) -> list[Lazy[np.ndarray]]:
    """Persist an array of ``Statistics`` for each block."""
    first_scores = [task(_first_scores, block) for block in scored.blocks]
    parts = [
        stripes.task(k, _measure_stripe, own, measure)
        for k, own in enumerate(resliced(first_scores, scored.sizes, stripes.sizes))
    ]
    return persist(resliced(parts, stripes.sizes, scored.sizes))


def _first_scores(block: Block) -> np.ndarray:
    return block.per_row(block.slot_scores[:, 0].ravel(), np.nan)


def _measure_stripe(stripe: Stripe, first_scores: np.ndarray, measure: Measure) -> np.ndarray:
    out = np.full((measure.n_statistics, len(first_scores)), np.nan, np.float32)
    is_used = ~np.isnan(first_scores)
    for first, last in stripe.spans(measure.panel_rows(stripe.width)):
        # Land needs no decoding.
        first, last = trimmed(first, is_used[first - stripe.start : last - stripe.start])
        own = slice(first - stripe.start, last - stripe.start)
        if is_used[own.start]:
            out[:, own] = measure(stripe.rows(first, last), first, first_scores[own])
    return out


def _measure_panel(
    measure: Measure,
    panel: np.ndarray,
    rows: np.ndarray,
    folds: np.ndarray,
    gains: np.ndarray,
    points: np.ndarray,
    point_gains: np.ndarray,
) -> np.ndarray:
    """The statistics of some rows of a panel, in every view."""
    out: list[np.ndarray] = []
    for view, models in enumerate(measure.views):
        found = models.measure(panel, rows, folds, gains, points, point_gains)
        apart = np.zeros(len(rows))
        if view in measure.textures:
            texture, (columns, to_plain, offsets), of_texture = measure.textures[view]
            in_panel = points[columns].astype(np.uint32), point_gains[columns] * to_plain, offsets
            features = texture.features.of(panel, rows, gains, Values(*in_panel))
            each = np.arange(len(rows)), folds, np.ones(len(rows))
            scaled = of_texture.columns, 1 / texture.spreads
            apart = of_texture.measure(features, *each, *scaled)[kernel.APART] + 1e-6
        statistics = Statistics(
            magnitude=found[kernel.ALONG].clip(1e-37),
            ellipsoid=found[kernel.WHOLE].clip(1e-37),
            residual=((found[kernel.RESIDUAL] + models.resolution) / measure.spread).clip(1e-37),
            local=local_statistic(found[kernel.WINDOW], found[kernel.POINTWISE]).clip(1e-37),
            texture=apart,
            distance=found[kernel.CENTRE].clip(1e-37),
        )
        out += statistics
    if measure.has_isolation:
        remaining = np.sqrt(np.maximum(found[kernel.RESIDUAL] ** 2 - found[kernel.FURTHER] ** 2, 0))
        out += Isolation(
            nearest=found[kernel.NEAREST] + 1e-6,
            remainder=((remaining + models.resolution) / measure.spread).clip(1e-37),
            pointwise=found[kernel.DISTANCE] + 1e-6,
            gain=gains,
        )
    return np.minimum(out, 1e38)
