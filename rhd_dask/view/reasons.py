"""The reasons for the flags of a result, and their departures in words."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.curves import VARIABLE
from rhd_dask.curves.labels import label_texts, number_text, with_positions
from rhd_dask.detect.detector import Explanation, JudgedCurve
from rhd_dask.detect.extent import widest_departure
from rhd_dask.detect.flags import DETAILS, OutlierKind
from rhd_dask.detect.folds import Timeline
from rhd_dask.errors import InputError
from rhd_dask.model.model import Model
from rhd_dask.model.structure import point_layout, timeline
from rhd_dask.results.accessors import curve_dims, flat_values
from rhd_dask.results.examples import has_all_points, with_examples_found
from rhd_dask.results.schema import LEVEL, TEST
from rhd_dask.results.selection import pick
from rhd_dask.view.peers import Group, groups_of

_PER_CURVE = ["scores", "residual", "residual_peak", "outlier_kind", "status"]
_PER_CURVE += ["decisive_test", "decisive_variable"]

BASELINE_WORDS = {
    "the median": "the median",
    "its fit": "the expected curve",
    "curves of its magnitude": "similar curves",
    "its group": "its group",
    "all curves": "all curves",
}
"""From the values of the column ``against``, which programs read, to the words that people read."""


class Departure(NamedTuple):
    """Where a curve departs, by how much on average there, and from what."""

    place: str | None
    size: float
    against: str | None


_UNKNOWN = Departure(None, np.nan, None)


class Comparison(NamedTuple):
    """A departure, with the (p,) arrays that it was taken from."""

    departure: Departure
    curve: np.ndarray  # in the data's units, as the baseline is
    baseline: np.ndarray
    where: np.ndarray  # bool
    variable: str  # that holds it; empty unless there are several
    words: str  # what stands out, where that is no departure: its length or its texture
    group: Group | None

    @property
    def text(self) -> str:
        """What stands out, in words."""
        return self.words or departure_text(self.departure)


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

    @cached_property
    def _grid(self) -> xr.DataArray:
        return self.result["mean_curve"]

    @cached_property
    def _is_of_maps(self) -> bool:
        return bool(Axes.of(self.result).positions(self._grid))

    @cached_property
    def _medians(self) -> np.ndarray:
        return flat_values(self.result, "median_curve")

    @cached_property
    def _example_rows(self) -> np.ndarray:
        return self.result["example_index"].values

    @cached_property
    def _examples(self) -> np.ndarray:
        return flat_values(self.result, "example_curve")

    def example(self, row: int) -> np.ndarray | None:
        """The flat values of the curve in that row, if the result keeps them."""
        stored = np.flatnonzero(self._example_rows == row)
        return self._examples[stored[0]] if len(stored) else None

    def of(
        self, rows: np.ndarray, level: int, values: list[np.ndarray | None]
    ) -> list[Explanation]:
        """The reason of each curve in those rows, whose flat ``values`` may be at hand."""
        per_curve = self.result[[name for name in _PER_CURVE if name in self.result]]
        picked = pick(per_curve, rows).isel({LEVEL: level}).transpose("picked", ...).compute()
        scores, kinds = picked["scores"].values, picked["outlier_kind"].values
        residuals = np.column_stack([picked["residual"], picked["residual_peak"]])
        tests, variables = (
            picked[name].values.tolist() if name in picked else [-1] * len(rows)
            for name in ("decisive_test", "decisive_variable")
        )
        names = [self.result[TEST].values[test] if test >= 0 else None for test in tests]
        findings = map(OutlierKind, kinds), names, values, variables
        curves = zip(rows, scores, residuals, *findings, strict=True)
        basis, directions = self.model.basis, self.model.directions.accepted
        judged = [JudgedCurve(row, directions.level_rank[level], *rest) for row, *rest in curves]
        return self.model.detector.explain(judged, basis, directions, self._timeline)

    def of_examples(self, rows: np.ndarray, level: int) -> dict[int, Comparison]:
        """The comparison of those curves in these rows that the result keeps."""
        kept = rows[np.isin(rows, self._example_rows)]
        curves = [curve for row in kept if (curve := self.example(row)) is not None]
        reasons = self.of(kept, level, [*curves]) if len(kept) else []
        return dict(zip(kept, self.compare(kept, curves, reasons, level), strict=True))

    def compare(
        self, rows: np.ndarray, curves: list[np.ndarray], reasons: list[Explanation], level: int
    ) -> list[Comparison]:
        """Each curve against its baseline. ``curves`` are the values that were analysed."""
        groups, lengths = groups_of(self.result, rows), np.ones(len(rows))
        if any(reason.test == "length" for reason in reasons):
            lengths = pick(self.result[["recorded_length", "status"]], rows)[
                "recorded_length"
            ].values
        return [
            self._compare(*each, level)
            for each in zip(curves, reasons, groups, lengths, strict=True)
        ]

    def _compare(
        self, curve: np.ndarray, reason: Explanation, group: Group | None, length: float, level: int
    ) -> Comparison:
        """The departure lies in the curve's local fault, or else where it differs most."""
        grid, weights, points = self._grid, self.model.basis.weights, reason.points
        if group is None or (reason.where is not None and reason.expected is not None):
            baseline, against = self._baseline(curve, reason, level)
        else:
            baseline, against = np.zeros(len(curve)), group.against
        gap, words = curve - baseline, ""
        if group is not None:
            curve, baseline = group.restored(curve), group.restored(baseline)
            if reason.test == "group_texture" and group.textures:
                words, columns = group.texture_words(curve)
                points = np.isin(np.arange(len(curve)), columns)
        elif reason.test == "texture" and reason.where is None:
            words = reason.texture
        if (where := reason.where) is None or words:
            own = weights if points is None else weights * points
            arrays = gap.reshape(grid.shape), own.reshape(grid.shape)
            where = widest_departure(*arrays, point_layout(grid).axes).ravel()
        if group is not None and not words:
            used = weights > 0 if points is None else points & (weights > 0)
            words = group.constant_words(curve, np.flatnonzero(used))
        if (variable := self._variable_of(where)) and words:
            words += f", in {VARIABLE}={variable}"
        if reason.test == "length":
            usual = math.exp(json.loads(self.result.attrs[DETAILS])["usual_length"][0])
            usual *= 1 if group is None else group.length
            words = f"its length is {length:,.6g}, against a usual {number_text(usual)}"
        size = float(np.average((curve - baseline)[where], weights=weights[where]))
        departure = Departure(place_text(grid, where), size, against)
        return Comparison(departure, curve, baseline, where, variable, words, group)

    def _baseline(
        self, curve: np.ndarray, reason: Explanation, level: int
    ) -> tuple[np.ndarray, str]:
        """What a curve is compared with, and its name.

        The median cannot show where a cold cell's shape is odd, since the cell lies below it
        throughout. Maps get no fit of the sample's own components: each one bends them too much.
        """
        if reason.expected is not None:
            return reason.expected, "its fit"
        basis, median = self.model.basis, self._medians[level]
        if reason.kind == OutlierKind.MAGNITUDE or self._is_of_maps:
            return median, "the median"
        if reason.kind == OutlierKind.RESIDUAL:
            fit = self._fit(curve, basis.mean, basis.eigenfunctions)
            if np.nanmax(np.abs(curve - fit)) > 1e-6 * np.nanmax(np.abs(curve - basis.mean)):
                return fit, "its fit"  # else the components span the curves
        return self._fit(curve, median, basis.eigenfunctions[:1]), "curves of its magnitude"

    def _fit(self, curve: np.ndarray, centre: np.ndarray, functions: np.ndarray) -> np.ndarray:
        scores = np.nansum(functions * self.model.basis.weights * (curve - centre), axis=1)
        return centre + scores @ functions

    def _variable_of(self, where: np.ndarray) -> str:
        """The name of the variable that holds a flat mask; empty unless there are several."""
        if VARIABLE not in self._grid.dims:
            return ""
        place = np.unravel_index(where.argmax(), self._grid.shape)[self._grid.dims.index(VARIABLE)]
        return label_texts(self._grid[VARIABLE])[place]

    def decisive_variables(self, rows: np.ndarray, level: int) -> list[str]:
        """The variable whose own test flags each curve in those rows; empty where none does."""
        if self.result.sizes.get("fitted_variable") != self.result.sizes[VARIABLE]:
            return [""] * len(rows)
        places = self.result["held_out_point"]  # the variables may have been sorted since the fit
        firsts = places.min([dim for dim in places.dims if dim != VARIABLE]).values
        names = [*label_texts(places[VARIABLE][firsts.argsort()]), ""]
        picked = pick(self.result[["decisive_variable", "status"]].isel({LEVEL: level}), rows)
        return [names[k] for k in picked["decisive_variable"].values]


def departure_columns(result: xr.Dataset, level: int) -> dict[str, list[Any]]:
    """Columns on how the flagged curves depart, in the order of the curves."""
    rows = np.flatnonzero(result["outlier"].isel({LEVEL: level}).values)
    reasons, found = Reasons(result), {}
    if len(rows) and has_all_points(result):
        with suppress(InputError):  # what is left of a result that was cut still lists its flags
            found = Reasons(with_examples_found(result)).of_examples(rows, level)
    columns: dict[str, list[Any]] = {}
    if VARIABLE in result.dims:
        columns["variable"] = [
            found[row].variable if row in found else name
            for row, name in zip(
                rows.tolist(), reasons.decisive_variables(rows, level), strict=True
            )
        ]
    departures = [found[row].departure if row in found else _UNKNOWN for row in rows.tolist()]
    for k, name in enumerate(("departs_at", "departure", "against")):
        columns[name] = [departure[k] for departure in departures]
    if "peer_group" in result or "recorded_length" in result:
        columns["reason"] = [found[row].text if row in found else None for row in rows.tolist()]
    return columns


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
            order = -1 if labelled[dim].to_index().is_monotonic_decreasing else 1
            texts[dim] = label_texts(labelled[dim][[places.min(), places.max()][::order]])
    return ", ".join(f"{name}={' to '.join(dict.fromkeys(ends))}" for name, ends in texts.items())


def departure_text(departure: Departure) -> str:
    """As in "+2.1 against the median at time=2007-11-16 to 2008-02-15"."""
    if not isinstance(departure.place, str):
        return ""
    baseline = BASELINE_WORDS[str(departure.against)]
    return f"{number_text(departure.size, '+')} against {baseline} at {departure.place}"


def departure_of(compared: dict[int, Comparison], row: int) -> Departure:
    """That of a row; empty if it is not among those compared."""
    return compared[row].departure if row in compared else _UNKNOWN
