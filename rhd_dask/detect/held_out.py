"""Models that judge every curve without having seen it.

A fit lies closer to its own curves than to new ones, the more so where points outnumber curves.
Limits that are set on held-out statistics hold for both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rhd_dask.detect.coarse import CoarseGrid, Coarsening, PointLayout
from rhd_dask.detect.fold_models import FoldModels
from rhd_dask.detect.folds import Climatology, Folds, Timeline, Trend
from rhd_dask.detect.measuring import measure_of, measure_stripes
from rhd_dask.detect.texture import Features, Texture
from rhd_dask.detect.traits import Traits
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.engine.tasks import Lazy, literal
from rhd_dask.errors import InputError
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.score_blocks import ScoreBlocks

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
        coarsening = Coarsening(matrix, grid)
        measure = measure_of(grid, coarsening.terms, models, textures, folds, spread)
        return measure_stripes(coarsening.stripes, measure, scored)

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
        f"{prefix}_{name}": _side_by_side([getattr(each, name) for each in models])
        for name in names
    }
    numbers = [
        {
            "widths": {name: getattr(each, name).shape[-1] for name in names},
            "heights": {name: getattr(each, name).shape[1] for name in names},
            "tested": each.tested,
            "resolution": each.resolution,
            "n_neighbours": each.n_neighbours,
        }
        for each in models
    ]
    return arrays, numbers


def _side_by_side(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Models may differ in their number of neighbours, so the second axis is filled with zeros."""
    if arrays[0].ndim == 3:
        height = max(own.shape[1] for own in arrays)
        arrays = [np.pad(own, [(0, 0), (0, height - own.shape[1]), (0, 0)]) for own in arrays]
    return np.concatenate(arrays, axis=-1)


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
        heights = each.get("heights", {})
        arrays |= {name: part[k][:, : heights.get(name)] for name, part in parts.items()}
        singles = {name: each[name] for name in ("tested", "resolution", "n_neighbours")}
        models.append(FoldModels(**arrays, **singles))
    return models
