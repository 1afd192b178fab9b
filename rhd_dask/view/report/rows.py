"""The rows of the page's table: the examples with their curves, and others for its search."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.labels import number_text, position_text
from rhd_dask.detect.detector import Explanation
from rhd_dask.results.accessors import curve_dims, flat_values
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import names_of, pick, strangest, top_level
from rhd_dask.view.drawing import Line, Raster
from rhd_dask.view.peers import Group
from rhd_dask.view.reasons import BASELINE_WORDS, Comparison, Reasons, place_text
from rhd_dask.view.report.charts import LONGEST_LABEL, Chart

_SEARCH_BYTES = 700_000
_REASONS = {
    "magnitude": "It has the commonest pattern, but far more or far less of it than the rest.",
    "shape": "Its mix of the common patterns is one that hardly any other curve has.",
    "residual": "It has a pattern that the other curves lack.",
}


@dataclass(frozen=True, eq=False)
class ReportRows:
    """Makes the rows of one result."""

    result: xr.Dataset
    levels: np.ndarray
    charts: list[Chart]
    raster: Raster | None
    timeline: Line | None

    @cached_property
    def _reasons(self) -> Reasons:
        return Reasons(self.result)

    def explained(self) -> list[dict[str, Any]]:
        """The outlying examples, each explained at the highest level."""
        listed = strangest(self.result)
        curves = [*flat_values(self.result, "example_curve")[: len(listed)]]
        reasons = self._reasons.of(listed, top_level(self.result), [*curves])
        compared = self._reasons.compare(listed, curves, reasons, top_level(self.result))
        explanations = map(self._explanation, curves, reasons, compared)
        return [row | more for row, more in zip(self._figures(listed), explanations, strict=True)]

    def others(self) -> list[dict[str, Any]]:
        """As many of the next most outlying curves as there is room for, without their values."""
        outlyingness = (
            self.result["outlyingness"].isel({LEVEL: top_level(self.result)}).values.ravel()
        )
        keys = np.nan_to_num(-outlyingness, nan=np.inf)
        keys[strangest(self.result)] = np.inf
        most = min(_SEARCH_BYTES // 100, len(keys) - 1)
        first = np.argpartition(keys, most)[: most + 1]
        first = first[np.lexsort((first, keys[first]))]
        rows = self._figures(first[np.isfinite(keys[first])])
        sizes = np.cumsum([len(json.dumps(row)) for row in rows])
        return rows[: sizes.searchsorted(_SEARCH_BYTES)]

    def _figures(self, flat: np.ndarray) -> list[dict[str, Any]]:
        """The label, the figures at each level, and the place on the map and the timeline."""
        names = ["depth", "depth_rank", "outlyingness", "outlier_kind", "status"]
        picked = pick(self.result[names], flat).isel({LEVEL: self.levels}).compute()
        columns = {
            "label": names_of(self.result, picked),
            "position": flat.tolist(),
            "depth": _rounded(picked["depth"].values.T),
            "rank": picked["depth_rank"].values.T.tolist(),
            "score": _rounded(picked["outlyingness"].values.T),
            "kind": picked["outlier_kind"].values.T.tolist(),
        }
        if (raster := self.raster) is not None:
            dims, sizes = curve_dims(self.result), self.result.sizes
            where = dict(
                zip(dims, np.unravel_index(flat, self.result["status"].shape), strict=True)
            )
            cells = np.ravel_multi_index(
                [where[d] for d in raster.dims], [sizes[d] for d in raster.dims]
            )
            places = np.nan_to_num([raster.longitude[cells], raster.latitude[cells]]).T
            columns["place"] = places.round(4).tolist()
            if len(raster.dims) == len(dims) == 2:
                columns["label"] = [position_text(north, east) for east, north in places]
        if self.timeline is not None:
            columns["time"] = self.timeline.positions[flat].tolist()
        columns["label"] = [label[:LONGEST_LABEL] for label in columns["label"]]
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _explanation(
        self, curve: np.ndarray, reason: Explanation, compared: Comparison
    ) -> dict[str, Any]:
        assert reason.direction is not None
        level = top_level(self.result)
        median = flat_values(self.result, "median_curve")[level]
        (_, size, against), shown, usual, where, _, words, group = compared
        assert against is not None
        why = _REASONS[reason.kind.name.lower()]
        if reason.test == "texture" and reason.texture:
            why = f"Its texture is unusual: {reason.texture}."
        elif words:
            why = f"{words[0].upper()}{words[1:]}."
        elif group is not None:
            why = f"It lies far from {group.against}."
        chart = next((each for each in self.charts if where[each.points].any()), None)
        side = (
            f"{number_text(abs(size))} {'above' if size > 0 else 'below'} {BASELINE_WORDS[against]}"
        )
        is_wide = where.sum() > 1
        has_own_measure = against != "the median" and not self.charts[0].raster
        among_peers = {}
        if group is not None:
            has_own_measure &= against != group.against
            among_peers = {"group": self._among(group, shown)}
        return {
            "why": why,
            "where": f"It departs most at {self._place(chart, where)[:LONGEST_LABEL]}, where "
            f"{chart.title if chart else 'it'} is {side}{' on average' if is_wide else ''}.",
            "curve": [each.show(curve, median) for each in self.charts],
            "direction": [each.show(reason.direction) for each in self.charts],
            "usual": [each.show(usual, group.mean if group else median) for each in self.charts]
            if has_own_measure
            else None,
            "against": BASELINE_WORDS[against],
            "extent": [each.extent_of(where) for each in self.charts],
            **among_peers,
        }

    def _among(self, group: Group, curve: np.ndarray) -> dict[str, Any]:
        """A curve with its group's mean and spread, in the data's units."""
        panels = [
            {"curve": each.show(curve, group.mean)}
            if each.raster
            else {
                "curve": each.show(curve, group.mean),
                "mean": each.show(group.mean, group.mean),
                "spread": each.show(group.spread),
            }
            for each in self.charts
        ]
        return {"name": group.name[:LONGEST_LABEL], "panels": panels}

    def _place(self, chart: Chart | None, where: np.ndarray) -> str:
        """One cell, or a stretch of a line, as the chart labels it; a box by its coordinates."""
        if chart is None or chart.line.name == "point" or (chart.raster and where.sum() > 1):
            return place_text(self.result["mean_curve"], where)
        first, last = np.flatnonzero(where[chart.points])[[0, -1]]
        if chart.raster is not None:
            return position_text(chart.raster.latitude[first], chart.raster.longitude[first])
        text = " to ".join(dict.fromkeys(chart.line.texts[k] for k in (first, last)))
        return f"{chart.line.name} {text}" if text[:1].isdigit() and "-" not in text else text


def _rounded(values: np.ndarray) -> list[list[float]]:
    return [[float(f"{value:.5g}") for value in row] for row in values.clip(max=1e300)]
