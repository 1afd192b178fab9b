"""Models that judge every curve without having seen it.

A fit lies closer to its own curves than to new ones, the more so where points outnumber curves.
Limits that are set on held-out statistics hold for both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rhd_dask.detect.coarse import CoarseGrid, PointLayout, Terms, choose_step, coarse_stripes
from rhd_dask.detect.fold_models import FoldModels, Training, evenly, fit_to_values
from rhd_dask.detect.folds import Climatology, Folds, Timeline, Trend
from rhd_dask.detect.measuring import PANEL_VALUES, measure_stripes, texture_values
from rhd_dask.detect.texture import FEWEST_POINTS, Features, Texture
from rhd_dask.detect.traits import Traits
from rhd_dask.detect.windows import Windows
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.engine.stripe import Stripe, rows_at
from rhd_dask.engine.tasks import Lazy, compute, literal, persist, task
from rhd_dask.errors import InputError
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.score_blocks import ScoreBlocks, Subsample

_TRAINING_CURVES = (512, 1024)  # the most, for the longest curves and for short ones
_TRAINING_VALUES = 2**21
_MOST_COMPONENTS = 50
_VARIABLE_COMPONENTS = 20  # the most that a variable alone would get; the curve's J is too few
_MOST_VARIABLES = 64  # that get models of their own; each costs a fit, and 20 bytes for each curve
_ARRAYS = ("mean", "components", "deviations", "scales", "neighbours", "spreads")


class Structure(NamedTuple):
    """What the bulk rule needs to know of the curves besides their values."""

    layout: PointLayout
    timeline: Timeline | None = None
    climatology: Climatology = Climatology()
    is_ordered: bool = False  # whether the points follow each other along one axis
    traits: Traits = Traits()


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The folds, and their models of the whole curve, of each variable, and of its texture."""

    layout: PointLayout
    step: int
    folds: Folds
    models: FoldModels
    variables: Sequence[FoldModels] = ()  # none unless there are several
    textures: Sequence[Texture] = ()  # one for each variable, or none

    def grid(self, basis: Basis) -> CoarseGrid:
        return CoarseGrid.of(self.layout, self.step, basis)

    def measure(
        self, matrix: Matrix, basis: Basis, scored: ScoreBlocks, timeline: Timeline | None
    ) -> list[Lazy[np.ndarray]]:
        """Read curves, and persist the statistics of every block."""
        grid, spread = self.grid(basis), math.sqrt(basis.total_variance)
        models = [literal(each) for each in (self.models, *self.variables)]
        textures, folds = [literal(each) for each in self.textures], self.folds.on(timeline)
        stripes, terms = coarse_stripes(matrix, grid)
        return measure_stripes(stripes, terms, scored, grid, models, textures, folds, spread)

    def save(self) -> Saved:
        whole, (whole_numbers,) = _packed("held_out", [self.models])
        of_variables, variable_numbers = _packed("variable", self.variables)
        of_textures, texture_numbers = _packed("texture", [t.models for t in self.textures])
        if self.textures:
            of_textures["texture_spread"] = np.concatenate([t.spreads for t in self.textures])
        variables = {
            **whole,
            **of_variables,
            **of_textures,
            "held_out_point": self.layout.positions,
            "held_out_edges": self.folds.edges,
            "climatology_times": self.folds.climatology.times,
        }
        numbers = {
            "shape": self.layout.shape,
            "axes": self.layout.axes,
            "step": self.step,
            **whole_numbers,
            "variables": variable_numbers,
            "textures": texture_numbers,
            "texture_features": [texture.features._asdict() for texture in self.textures],
            "period": self.folds.period.tolist(),
            "climatology_years": self.folds.climatology.n_years,
        }
        if self.folds.trend:
            numbers["trend"] = [*self.folds.trend]
        return Saved(variables, numbers)

    @classmethod
    def load(cls, stored: Stored) -> "HeldOut":
        """The models, on the result's points in whatever order xarray has since put them."""
        read, numbers = stored
        layout = PointLayout(tuple(numbers["shape"]), numbers["axes"], read("held_out_point"))
        if len(layout.positions) != math.prod(layout.shape):
            raise InputError("The result has been cut along its points. Pass it whole.")
        (models,) = _unpacked("held_out", stored, [numbers])
        climatology = Climatology(read("climatology_times"), numbers["climatology_years"])
        period = np.array(numbers["period"])
        trend = Trend(*numbers["trend"]) if "trend" in numbers else None
        folds = Folds(len(models.mean), read("held_out_edges"), period, climatology, trend)
        textures = []
        if of_textures := _unpacked("texture", stored, numbers["textures"]):
            ends = np.cumsum([each.mean.shape[1] for each in of_textures])
            features = (Features(**each) for each in numbers["texture_features"])
            textures = [
                *map(Texture, features, np.split(read("texture_spread"), ends), of_textures)
            ]
        variables = _unpacked("variable", stored, numbers["variables"])
        return cls(layout, numbers["step"], folds, models, variables, textures)


def _packed(
    prefix: str, models: Sequence[FoldModels]
) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
    """The arrays of some models, joined along their last axis; and the numbers of each model."""
    names = [name for name in _ARRAYS if models and getattr(models[0], name).size]
    arrays = {
        f"{prefix}_{name}": np.concatenate([getattr(each, name) for each in models], axis=-1)
        for name in names
    }
    numbers = [
        {
            "widths": {name: getattr(each, name).shape[-1] for name in names},
            "tested": each.tested,
            "resolution": each.resolution,
            "n_neighbours": each.n_neighbours,
        }
        for each in models
    ]
    return arrays, numbers


def _unpacked(prefix: str, stored: Stored, numbers: Sequence[Any]) -> list[FoldModels]:
    parts = {}
    for name in numbers[0]["widths"] if numbers else ():
        ends = np.cumsum([each["widths"][name] for each in numbers])
        parts[name] = np.split(stored.read(f"{prefix}_{name}"), ends[:-1], axis=-1)
    models = []
    for k, each in enumerate(numbers):
        n_folds, size = parts["deviations"][k].shape
        arrays: dict[str, Any] = dict.fromkeys(["scales", "spreads"], np.empty((n_folds, 0)))
        arrays["neighbours"] = np.empty((n_folds, 0, size))
        arrays |= {name: part[k] for name, part in parts.items()}
        singles = {name: each[name] for name in ("tested", "resolution", "n_neighbours")}
        models.append(FoldModels(**arrays, **singles))
    return models


def fit_held_out(
    matrix: Matrix,
    basis: Basis,
    scored: ScoreBlocks,
    distinct: Subsample,
    structure: Structure,
    clean: bool,
) -> tuple[HeldOut, list[Lazy[np.ndarray]]]:
    """Fit the models to some ``distinct`` curves, and persist the statistics of every block."""
    layout, timeline, climatology, is_ordered, _ = structure
    grid = CoarseGrid.of(layout, choose_step(layout, basis), basis)
    stripes, terms = coarse_stripes(matrix, grid)
    chosen = _training_curves(distinct, timeline, grid.size)
    rows, first_scores = chosen.rows, chosen.scores[:, 0]
    parts = [
        stripes.task(k, _coarse_rows, own, terms) for k, own in stripes.split(np.sort(rows)).items()
    ]
    values = task(_in_order, parts, np.argsort(np.argsort(rows)))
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
    if is_ordered and has_parts:
        fits += [
            task(Texture.fit, values, literal(texture_values(grid, view)), training)
            for view in lines
        ]
    fits = persist(fits)  # the pass below takes them where they are
    found = compute(fits)
    (whole, *variables), textures = found[: len(views)], found[len(views) :]
    held_out = HeldOut(layout, grid.step, folds, whole, variables, textures)
    on_workers = fits[: len(views)], fits[len(views) :]
    return held_out, measure_stripes(stripes, terms, scored, grid, *on_workers, of_rows, spread)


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
