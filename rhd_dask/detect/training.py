"""Fitting the held-out models to some training curves.

Where it can, the rule takes them from a *pilot*: curves that the FPCA's pass has kept. The models
are then ready before the scores are, and one pass gives both scores and statistics. Otherwise the
training curves are chosen by the scores of the whole sample, and read in a pass of their own.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rhd_dask.detect.coarse import CoarseGrid, Coarsening, PointLayout, Terms, choose_step
from rhd_dask.detect.fold_models import Training, evenly, fit_to_values
from rhd_dask.detect.folds import Folds, Timeline
from rhd_dask.detect.geometry import distinct_curves
from rhd_dask.detect.held_out import HeldOut, Structure
from rhd_dask.detect.measuring import (
    PANEL_VALUES,
    Measure,
    measure_of,
    measure_stripes,
    texture_values,
)
from rhd_dask.detect.texture import FEWEST_POINTS, Texture
from rhd_dask.detect.windows import Windows
from rhd_dask.engine.matrix import Excerpt, Matrix
from rhd_dask.engine.plan import EXCERPT_VALUES, SUBSAMPLE_SIZE
from rhd_dask.engine.stripe import Stripe, Stripes, rows_at
from rhd_dask.engine.tasks import Lazy, compute, literal, persist, task
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.score_blocks import ScoreBlocks, Subsample, subsample_of
from rhd_dask.fpca.scoring import oriented_for

_TRAINING_CURVES = (512, 1024)  # the most, for the longest curves and for short ones
_TRAINING_VALUES = 2**21
_MOST_COMPONENTS = 50
_VARIABLE_COMPONENTS = 20  # the most that a variable alone would get; the curve's J is too few
_MOST_VARIABLES = 64  # that get models of their own; each costs a fit, and 20 bytes for each curve


class Trained(NamedTuple):
    """The models; the same on a worker, ready to measure; and the stripes that they take."""

    held_out: HeldOut
    measure: Lazy[Measure]
    stripes: Stripes

    def statistics(self, scored: ScoreBlocks) -> list[Lazy[np.ndarray]]:
        """Those of every block, from a pass of their own unless they came with the scores."""
        return scored.measured or measure_stripes(self.stripes, self.measure, scored)


class HeadStart(NamedTuple):
    """What the rule has before the scores: the coarse curves, and the models if a pilot served."""

    coarsening: Coarsening
    trained: Trained | None = None

    @classmethod
    def of(cls, matrix: Matrix, basis: Basis, layout: PointLayout) -> "HeadStart":
        return cls(Coarsening(matrix, CoarseGrid.of(layout, choose_step(layout, basis), basis)))


@dataclass(frozen=True, eq=False)
class Pilot:
    """Curves picked by their row numbers alone, so before anything is known of them."""

    matrix: Matrix
    excerpt: Excerpt | None  # None where curves are too long to keep, or must be in whole cycles
    structure: Structure
    clean: bool

    @classmethod
    def of(cls, matrix: Matrix, structure: Structure, clean: bool) -> "Pilot":
        n, timeline, excerpt = matrix.view.n_rows, structure.timeline, None
        size = min(n, SUBSAMPLE_SIZE, EXCERPT_VALUES // matrix.view.width)
        breaks_cycles = size < n and timeline is not None and timeline.seasons is not None
        if not (matrix.plan.transposed or breaks_cycles) and matrix.plan.solver == "direct":
            rows = np.random.default_rng(0).choice(n, size, replace=False)
            excerpt = Excerpt(matrix, np.sort(rows))
        return cls(matrix, excerpt, structure, clean)

    def start(self, basis: Basis) -> HeadStart:
        """It has no models if land, gaps or repeats have left too few curves to choose from."""
        start = HeadStart.of(oriented_for(self.matrix, basis), basis, self.structure.layout)
        if self.excerpt is None:
            return start
        used = subsample_of(self.excerpt, basis)
        if len(used.rows) < min(basis.n_used, 2 * _TRAINING_CURVES[1]):
            return start
        distinct = distinct_curves(used, basis).curves
        is_whole = len(used.rows) == basis.n_used
        if not is_whole and len(np.unique(distinct.scores[:, 0])) < 2 * _TRAINING_CURVES[1]:
            return start
        trained = train(start.coarsening, basis, distinct, self.structure, self.clean, self.excerpt)
        return start._replace(trained=trained)


def _coarse_values(
    coarsening: Coarsening, excerpt: Excerpt | None, rows: np.ndarray
) -> Lazy[np.ndarray]:
    """Of some curves: from the excerpt, or else from the stripes that hold them."""
    if excerpt:
        return task(_coarse_of, excerpt.curves, excerpt.index.searchsorted(rows), coarsening.terms)
    stripes, terms = coarsening.stripes, coarsening.terms
    parts = [
        stripes.task(k, _coarse_rows, own, terms) for k, own in stripes.split(np.sort(rows)).items()
    ]
    return task(_in_order, parts, np.argsort(np.argsort(rows)))


def _coarse_of(curves: np.ndarray, rows: np.ndarray, terms: Terms) -> np.ndarray:
    return terms.sum(curves[rows].T).T.copy()


def train(
    coarsening: Coarsening,
    basis: Basis,
    distinct: Subsample,
    structure: Structure,
    clean: bool,
    excerpt: Excerpt | None = None,
) -> Trained:
    """Fit the models to some of the ``distinct`` curves. The ``excerpt``, if any, holds them all.

    Departures from groups get no model of texture, since their own textures have been compared.
    """
    layout, timeline, climatology, is_ordered, traits = structure
    grid = coarsening.grid
    chosen = _training_curves(distinct, timeline, grid.size)
    rows, first_scores = chosen.rows, chosen.scores[:, 0]
    values = _coarse_values(coarsening, excerpt, rows)
    folds = Folds.of(first_scores, rows, timeline, climatology)
    cycles, trends = (timeline.cycles(rows), timeline.lines(rows)) if timeline else (None, None)
    if timeline and (climatology.is_smoothed or timeline.is_detrended):
        (values,) = persist([values])
        (folds,) = compute([task(Folds.measured, literal(folds), values, rows, literal(timeline))])
    of_rows = folds.on(timeline)
    own_folds, gains = of_rows.folds(rows, first_scores), of_rows.gains(rows)
    training = literal(Training(own_folds, folds.n, gains, cycles, trends, clean))

    lines = grid.variables or [grid.whole]
    shortest = min(len(view.columns) for view in lines)
    has_parts = len(lines) <= _MOST_VARIABLES and shortest >= FEWEST_POINTS
    views = [grid.whole, *(grid.variables if has_parts else [])]
    wanted = [min(len(basis.eigenvalues), _MOST_COMPONENTS, grid.size // 2)]
    wanted += [min(_VARIABLE_COMPONENTS, shortest // 3)] * (len(views) - 1)
    sizes = [max(min(size, len(rows) // 4), 1) for size in wanted]
    spread = math.sqrt(basis.total_variance)
    fits: list[Lazy[Any]] = [
        task(fit_to_values, values, view.columns, training, size, Windows.of(view), spread)
        for view, size in zip(views, sizes, strict=True)
    ]
    if is_ordered and has_parts and traits.group is None:
        fits += [
            task(Texture.fit, values, literal(texture_values(grid, view)), training)
            for view in lines
        ]
    fits = persist(fits)  # the pass that measures takes them where they are
    found = compute(fits)
    (whole, *variables), textures = found[: len(views)], found[len(views) :]
    held_out = HeldOut(layout, grid.step, folds, whole, variables, textures)
    on_workers = fits[: len(views)], fits[len(views) :]
    measure = measure_of(grid, coarsening.terms, *on_workers, of_rows, spread)
    return Trained(held_out, measure, coarsening.stripes)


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
    batches = np.array_split(rows, min(len(rows) * stripe.width // PANEL_VALUES + 1, len(rows)))
    return np.concatenate([terms.sum(rows_at(stripe, batch).T).T for batch in batches])


def _in_order(parts: list[np.ndarray], order: np.ndarray) -> np.ndarray:
    return np.concatenate(parts)[order]
