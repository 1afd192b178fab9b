"""The curves whose values a result keeps: each as sentences, and as lines or maps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.labels import number_text, position_text
from rhd_dask.detect.detector import Explanation
from rhd_dask.results.accessors import flat_values, preparation_of
from rhd_dask.results.selection import pick, strangest, top_level
from rhd_dask.view.lines import dated
from rhd_dask.view.reasons import Comparison, Reasons, place_text
from rhd_dask.view.report.charts import MOST_PANELS, Charts
from rhd_dask.view.report.packing import LONGEST_LABEL

_TEMPERATURES = {"k", "kelvin", "degc", "degreec", "degreesc", "celsius", "degreescelsius", "°c"}
_SWINGS = 0.3  # a mean departure under this share of the largest says little of it


@dataclass(frozen=True, eq=False)
class Examples:
    """They are explained at the highest level."""

    result: xr.Dataset
    charts: Charts

    @cached_property
    def _median(self) -> np.ndarray:
        return flat_values(self.result, "median_curve")[top_level(self.result)]

    @cached_property
    def described(self) -> list[dict[str, Any]]:
        """The outlying examples, the most outlying first."""
        listed, level, reasons = (
            strangest(self.result),
            top_level(self.result),
            Reasons(self.result),
        )
        curves = [*flat_values(self.result, "example_curve")[: len(listed)]]
        found = reasons.of(listed, level, [*curves])
        years: list[Any] = [None] * len(listed)
        if preparation_of(self.result).fold == "year":
            years = pick(self.result[["status"]], listed)["year"].values.tolist()
        each = curves, found, reasons.compare(listed, curves, found, level), years
        return [
            {"position": position, **example}
            for position, example in zip(listed.tolist(), map(self._example, *each), strict=True)
        ]

    def _example(
        self, analysed: np.ndarray, reason: Explanation, compared: Comparison, year: int | None
    ) -> dict[str, Any]:
        charts, group = self.charts, compared.group
        variable, is_told = charts.variable_of(compared.where), not compared.words
        centre = group.mean if group else self._median
        centre_name = f"the mean of {group.name[:LONGEST_LABEL]}" if group else "the median"
        against = self._baseline_name(reason, compared) if is_told else None
        others = range(min(len(charts.names), MOST_PANELS))
        return {
            "variable": variable,
            "largest": self._largest(variable, compared.curve - centre, centre_name, year),
            "reason": self._reason(variable, reason, compared, against or centre_name, year),
            "centre": centre_name,
            "against": against,
            "extent": charts.extent_of(compared.where) if is_told else None,
            "panels": [
                self._panel(k, analysed, reason, compared, bool(against) and k == variable)
                for k in dict.fromkeys([variable, *others])
            ],
        }

    def _panel(
        self, k: int, analysed: np.ndarray, reason: Explanation, compared: Comparison, both: bool
    ) -> dict[str, Any]:
        """One variable. ``both`` adds the baseline to the centre."""
        charts, group, curve = self.charts, compared.group, compared.curve
        gap, series = curve - (group.mean if group else self._median), {}
        if k == charts.variable_of(compared.where) and reason.direction is not None:
            series["direction"] = reason.direction
        if charts.raster:
            series |= {"gap": gap} | ({"baselineGap": curve - compared.baseline} if both else {})
            fields = {
                name: charts.field(k, own, name != "direction") for name, own in series.items()
            }
            return {"variable": k, **fields}
        series |= {"curve": curve} | ({"baseline": compared.baseline} if both else {})
        if group:
            series |= {"mean": group.mean, "spread": group.spread, "analysed": analysed}
        most = charts.most_marks // 2 if group else charts.most_marks
        return {"variable": k, **charts.lines(k, gap, most, **series)}

    def _baseline_name(self, reason: Explanation, compared: Comparison) -> str | None:
        """None if the baseline is the median, or the group's mean."""
        noun = "map" if self.charts.raster else "curve"
        if compared.departure.against == "curves of its magnitude":
            return "typical curves of its overall size"
        if compared.departure.against != "its fit":
            return None
        if reason.where is None:
            return "the nearest mix of the common patterns"
        return f"what the rest of the {noun} leads one to expect"

    def _largest(self, variable: int, gap: np.ndarray, centre: str, year: int | None) -> str:
        points = self.charts.points[variable]
        point = points[np.nan_to_num(np.abs(gap[points])).argmax()]
        place = self._place(np.arange(len(gap)) == point, year)
        subject = self.charts.names[variable][:LONGEST_LABEL]
        size = self._amount(variable, gap[point], "+")
        whose = f"The largest departure of {subject}" if subject else "Its largest departure"
        return f"{whose} from {centre} is {size}, {place}."

    def _reason(
        self, variable: int, reason: Explanation, compared: Comparison, name: str, year: int | None
    ) -> str:
        """What the rule saw."""
        if words := compared.words:
            return f"I{words[1:]}." if words.startswith(("it ", "its ")) else f"It is {words}."
        subject = self.charts.names[variable][:LONGEST_LABEL] or "It"
        size, where = compared.departure.size, compared.where
        gap = (compared.curve - compared.baseline)[self.charts.points[variable]]
        if abs(size) < _SWINGS * np.nanmax(np.abs(gap)) and np.nanmin(gap) < 0 < np.nanmax(gap):
            low, high = (self._amount(variable, end(gap), "+") for end in (np.nanmin, np.nanmax))
            swing = f", and swings from {low} to {high} about that"
        else:
            swing = ""
        units = self.charts.units[variable].lower().replace("_", "").replace(" ", "")
        is_heat = units in _TEMPERATURES and not preparation_of(self.result).transform
        side = (("below", "above"), ("colder than", "warmer than"))[is_heat][size > 0]
        mean = " on average" * bool(where.sum() > 1)
        amount, place = self._amount(variable, abs(size)), self._place(where, year)
        return f"{subject} is{mean} {amount} {side} {name}, {place}{swing}."

    def _amount(self, variable: int, value: float, sign: str = "") -> str:
        return f"{number_text(value, sign)} {self.charts.units[variable][:LONGEST_LABEL]}".strip()

    def _place(self, where: np.ndarray, year: int | None) -> str:
        """A cell or some cells; a point or a stretch of a line."""
        charts, own = self.charts, where[self.charts.points].any(axis=0)
        if raster := charts.raster:
            first, last = (
                position_text(
                    end(raster.latitude[own]), raster.given[own][at(raster.longitude[own])]
                )
                for end, at in ((np.min, np.argmin), (np.max, np.argmax))
            )
            return (
                f"over {own.sum():,} cells from {first} to {last}"
                if own.sum() > 1
                else f"at {first}"
            )
        assert charts.axis is not None
        line = charts.axis.line
        if line.name == "point":
            return f"at {place_text(self.result['mean_curve'], where)[:LONGEST_LABEL]}"
        ends = [line.texts[k][:LONGEST_LABEL] for k in dict.fromkeys(np.flatnonzero(own)[[0, -1]])]
        if year is not None:
            ends = [dated(text, year, preparation_of(self.result).first_month) for text in ends]
        name = f"{line.name} " if line.tick_sets is None else ""
        return f"at {name}{ends[0]}" if len(ends) == 1 else f"from {name}{ends[0]} to {ends[1]}"
