"""The reasons for the flags of a result, and the place of a local fault in words."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.labels import label_texts, number_text, with_positions
from rhd_dask.detect.detector import Explanation, JudgedCurve
from rhd_dask.detect.flags import OutlierKind
from rhd_dask.detect.folds import Timeline
from rhd_dask.model.model import Model
from rhd_dask.model.structure import timeline
from rhd_dask.results.schema import EXAMPLE, LEVEL, TEST, along_dims, curve_dims, flat_values
from rhd_dask.results.selection import pick

_PER_CURVE = ["scores", "residual", "residual_peak", "outlier_kind", "status", "decisive_test"]

BASELINE_WORDS = {
    "the median": "the median",
    "its fit": "the expected curve",
    "curves of its magnitude": "similar curves",
}
"""From the values of the column ``against``, which programs read, to the words that people read."""


class Departure(NamedTuple):
    """Where a curve lies farthest from what is usual."""

    place: str | None
    size: float
    against: str | None


@dataclass(frozen=True, eq=False)
class Reasons:
    """Explains the curves of one result."""

    result: xr.Dataset

    @cached_property
    def model(self) -> Model:
        return Model.of(self.result)

    @cached_property
    def _timeline(self) -> Timeline | None:
        status = self.result["status"]
        return timeline(status, curve_dims(self.result), Axes.of(status))

    def example(self, row: int) -> np.ndarray | None:
        """The flat values of the curve in that row, if the result keeps them."""
        stored = np.flatnonzero(self.result["example_index"].values == row)
        if not len(stored):
            return None
        curve = self.result["example_curve"].variable.isel({EXAMPLE: stored[0]})
        return curve.transpose(*along_dims(self.result)).values.ravel()

    def of(
        self, rows: np.ndarray, level: int, values: list[np.ndarray | None]
    ) -> list[Explanation]:
        """The reason of each curve in those rows, whose flat ``values`` may be at hand."""
        per_curve = self.result[[name for name in _PER_CURVE if name in self.result]]
        picked = pick(per_curve, rows).isel({LEVEL: level}).transpose("picked", ...).compute()
        scores, kinds = picked["scores"].values, picked["outlier_kind"].values
        residuals = np.column_stack([picked["residual"], picked["residual_peak"]])
        tests = picked["decisive_test"].values if "decisive_test" in picked else [-1] * len(rows)
        names = [self.result[TEST].values[test] if test >= 0 else None for test in tests]
        curves = zip(rows, scores, residuals, map(OutlierKind, kinds), names, values, strict=True)
        basis, directions = self.model.basis, self.model.directions.accepted
        judged = [JudgedCurve(row, directions.level_rank[level], *rest) for row, *rest in curves]
        return self.model.detector.explain(judged, basis, directions, self._timeline)

    def departures(self, rows: np.ndarray, level: int) -> list[Departure]:
        """The departure of each curve in those rows; empty for one that is no example."""
        kept = rows[np.isin(rows, self.result["example_index"].values)]
        curves = [*map(self.example, kept)]
        reasons = self.of(kept, level, curves) if len(kept) else []
        found = {
            row: self.departure(curve, reason, level)
            for row, curve, reason in zip(kept, curves, reasons, strict=True)
            if curve is not None
        }
        return [found.get(row, Departure(None, np.nan, None)) for row in rows]

    def departure(self, curve: np.ndarray, reason: Explanation, level: int) -> Departure:
        """Where a curve departs most from ``usual``, and by how much on average there."""
        usual, against = self.usual(curve, reason.kind, level)
        gap = curve - usual
        where = self.departing_points(gap, reason)
        place = place_text(self.result["mean_curve"], where)
        return Departure(place, float(np.nanmean(gap[where])), against)

    def departing_points(self, gap: np.ndarray, reason: Explanation) -> np.ndarray:
        """A mask of a local fault, or else of the point where the gap is widest."""
        if reason.where is not None:
            return reason.where
        return np.arange(len(gap)) == np.nanargmax(np.abs(gap) * self.model.basis.scales)

    def usual(self, curve: np.ndarray, kind: OutlierKind, level: int) -> tuple[np.ndarray, str]:
        """The baseline that a curve of that kind is compared with, and its name.

        The median cannot show where a cold cell's shape is odd, since the cell lies below it
        throughout. Maps always get the median: each one influences the components too much.
        """
        basis, median = self.model.basis, flat_values(self.result, "median_curve")[level]
        if kind == OutlierKind.MAGNITUDE or Axes.of(self.result).positions(self.result["weights"]):
            return median, "the median"
        if kind == OutlierKind.RESIDUAL:
            fit = self._fit(curve, basis.mean, basis.eigenfunctions)
            if np.nanmax(np.abs(curve - fit)) > 1e-6 * np.nanmax(np.abs(curve - basis.mean)):
                return fit, "its fit"  # else the components span the curves
        return self._fit(curve, median, basis.eigenfunctions[:1]), "curves of its magnitude"

    def _fit(self, curve: np.ndarray, centre: np.ndarray, functions: np.ndarray) -> np.ndarray:
        scores = np.nansum(functions * self.model.basis.weights * (curve - centre), axis=1)
        return centre + scores @ functions

    def places(self, rows: np.ndarray, level: int, *, local_only: bool) -> dict[int, str]:
        """Where the examples among those rows have a local fault, as in "at lat=10 to 15".

        Unless ``local_only``, the others get the point where they lie farthest from the median,
        and all are told by how much.
        """
        if not len(rows) or (local_only and self.result.attrs["rule"] == "paper"):
            return {}
        grid, curves, places = self.result["mean_curve"], [*map(self.example, rows)], {}
        for row, curve, reason in zip(rows, curves, self.of(rows, level, curves), strict=True):
            where = reason.where
            if local_only and where is not None:
                places[row] = f"at {place_text(grid, where)}"
            elif not local_only and curve is not None:
                gap = curve - flat_values(self.result, "median_curve")[level]
                words = "most at" if where is None else "at"
                where = self.departing_points(gap, reason)
                size = np.nanmean(gap[where])
                places[row] = f"{size:+.3g} from the median, {words} {place_text(grid, where)}"
        return places


def place_text(grid: xr.DataArray, where: np.ndarray) -> str:
    """Name the stretch or the cells of a flat mask, as in "lat=10 to 15, lon=20 to 25"."""
    mask, axes = where.reshape(grid.shape), Axes.of(grid)
    positions = [name for name in grid.coords if axes.is_position(name) and grid[name].ndim]
    texts, covered = {}, set()
    for name in positions:
        if name not in grid.dims:  # a curvilinear or unstructured grid
            values = grid[name].variable.set_dims(grid.sizes).transpose(*grid.dims).values[mask]
            texts[name] = label_texts(xr.DataArray([values.min(), values.max()]))
            covered |= {*grid[name].dims}
    labelled = with_positions(grid, [*map(str, grid.dims)])
    for dim, places in zip(grid.dims, np.nonzero(mask), strict=True):
        if dim not in covered:
            texts[dim] = label_texts(labelled[dim][[places.min(), places.max()]])
    return ", ".join(f"{name}={' to '.join(dict.fromkeys(ends))}" for name, ends in texts.items())


def departure_text(departure: Departure) -> str:
    """As in "+2.1 against the median at time=2007-11-16"."""
    if not isinstance(departure.place, str):
        return ""
    baseline = BASELINE_WORDS[str(departure.against)]
    return f"{number_text(departure.size, '+')} against {baseline} at {departure.place}"
