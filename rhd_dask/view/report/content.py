"""What the page says and shows, as plain data."""

import json
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.notes import READING
from rhd_dask.results.accessors import along_dims, curve_dims, flat_values, preparation_of
from rhd_dask.results.examples import with_examples_found
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import require_whole, strangest, timeline_dim, top_level
from rhd_dask.view.advice import advice
from rhd_dask.view.differences import comparison_sentences
from rhd_dask.view.drawing import (
    EVENT_COLOURS,
    KIND_COLOURS,
    LAND_COLOUR,
    MEDIAN_COLOUR,
    SUSPECT_COLOUR,
    Raster,
    analysed_name,
    line_of,
    quantity_name,
    raster_of,
)
from rhd_dask.view.peers import group_lines
from rhd_dask.view.report import charts
from rhd_dask.view.report.in_time import in_time
from rhd_dask.view.report.overview import MOST_TIMES, overview
from rhd_dask.view.report.rows import ReportRows
from rhd_dask.view.summary import dropped, left_out
from rhd_dask.view.words import certainty

_MOST_LEVELS = 6
_MOST_COMPONENTS = 4
_MAP_PIXELS = 280_000  # of the maps of all the levels together
_EXAMPLE_PIXELS = 1_200_000  # of all the maps of the listed observations together
_COLOURS = {"median": MEDIAN_COLOUR, "land": LAND_COLOUR, "suspect": SUSPECT_COLOUR}
_COLOURS |= KIND_COLOURS | EVENT_COLOURS


def content(result: xr.Dataset) -> dict[str, Any]:
    """Everything that the page's script needs, as plain data of a bounded size."""
    result = with_examples_found(require_whole(result))
    rising = np.argsort(result["regularization"].values)
    levels = rising[np.unique(np.linspace(0, len(rising) - 1, _MOST_LEVELS).round().astype(int))]
    listed, axes, time = strangest(result), Axes.of(result), timeline_dim(result)
    variable_charts = charts.charts_of(
        result, axes, min(_EXAMPLE_PIXELS // (max(len(listed), 1) * 2), 20_000)
    )
    raster = raster_of(result["status"], axes, _MAP_PIXELS // len(levels))
    timeline = None if time is None else line_of(result[time])
    rows = ReportRows(result, levels, variable_charts, raster, timeline)
    others, shares = rows.others(), result["explained_variance_ratio"][:_MOST_COMPONENTS]
    return {
        "title": quantity_name(result),
        "colours": _COLOURS,
        "advice": [
            *comparison_sentences(result),
            *(f"Groups: {text}." for text in group_lines(result)),
            *advice(result),
        ],
        "panels": [_panel(result, chart) for chart in variable_charts],
        "components": [f"component {int(s['component'])} ({float(s):.1%})" for s in shares],
        "map": charts.described_raster(raster) if raster else None,
        "timeline": charts.described_line(timeline, charts.buckets(len(timeline.texts), MOST_TIMES))
        if timeline
        else None,
        "inTime": in_time(result, variable_charts, timeline),
        "levels": [overview(result, k, raster, timeline) for k in levels],
        "rows": rows.explained(),
        "others": others,
        "leftOut": _left_out(result),
        "sampled": _sampled(result, len(levels), len(others), variable_charts, raster),
        "settings": _settings(result),
    }


def _panel(result: xr.Dataset, chart: charts.Chart) -> dict[str, Any]:
    """One variable's axes and eigenfunctions; for lines also the bulk that they are drawn on."""
    functions = flat_values(result, "eigenfunction")[:_MOST_COMPONENTS]
    panel = chart.describe() | {"functions": [*map(chart.show, functions)]}
    panel["analysed"] = analysed_name(result, chart.title)
    if chart.raster:
        return panel
    median = flat_values(result, "median_curve")[top_level(result)]
    envelopes = [flat_values(result, name) for name in ("central_lower", "central_upper")]
    random = flat_values(result, "example_curve")[result["example_is_random"].values]
    return panel | {
        "median": chart.show(median, median),
        "bands": [[chart.show(edge[k], median) for edge in envelopes] for k in (1, 0)],
        "random": [chart.show(curve, median) for curve in random[:30]],
    }


def _left_out(result: xr.Dataset) -> list[str]:
    """Sentences on the curves, points and years that were left out."""
    points = int((result["weights"] > 0).sum())
    lines = [
        f"Curves: {result.attrs['n_used']:,} used, {left_out(result)}.",
        f"Points: {points:,} along {', '.join(along_dims(result))}{dropped(result)}.",
    ]
    years = result.attrs["partial_years"]
    if years:
        lines.append(f"Partial years: {years}.")
    notes = json.loads(result.attrs.get(READING, "[]"))
    return lines + [f"{text[0].upper()}{text[1:]}." for text in notes]


def _sampled(
    result: xr.Dataset,
    n_levels: int,
    n_others: int,
    variable_charts: list[charts.Chart],
    raster: Raster | None,
) -> list[str]:
    """Sentences on what the page shows only in part."""
    n, listed = result.attrs["n_used"], len(strangest(result))
    notes = {
        f"The table lists {listed} of the {n:,}: the most outlying, with the peaks of any leading "
        "regions. rhd export has all.": listed < n,
        f"The search covers the {listed + n_others:,} most outlying.": listed + n_others < n,
        "Grey lines are curves picked at random.": result["example_is_random"].values.any()
        and not (raster or variable_charts[0].raster),
        f"Curves are thinned to {charts.MOST_POINTS} points, keeping their extremes.": any(
            not p.raster and len(p.points) > charts.MOST_POINTS for p in variable_charts
        ),
        "Maps are drawn at a lower resolution, each pixel from one cell.": any(
            r and r.cell.size < 0.9 * len(r.latitude)
            for r in (raster, *(p.raster for p in variable_charts))
        ),
        "A cell on the map shows its most outlying curve, or its least depth.": bool(
            raster and len(raster.dims) < len(curve_dims(result))
        ),
        f"{n_levels} of the {result.sizes[LEVEL]} levels are shown.": n_levels
        < result.sizes[LEVEL],
        f"The first {len(variable_charts)} variables are shown.": len(variable_charts)
        < result.sizes.get("variable", 1),
        "The median, the bands and the directions are those of the highest level.": n_levels > 1,
    }
    return [note for note, applies in notes.items() if applies]


def _settings(result: xr.Dataset) -> list[tuple[str, str]]:
    """The run's settings, as names and values."""
    attrs, inputs = result.attrs, json.loads(result.attrs["inputs"])
    steps = preparation_of(result).model_dump(mode="json", exclude_defaults=True)

    def each(name: str) -> str:
        return ", ".join(f"{value:.4g}" for value in result[name].values)

    share = float(result["explained_variance_ratio"].sum())
    rate = "discovery" if "false_discovery_rate" in attrs else "flag"
    bulk = f"bulk, with a false-{rate} rate of {attrs[f'false_{rate}_rate']:g}"
    named = ", ".join(inputs[:3]) + (f" and {len(inputs) - 3:,} more" if len(inputs) > 3 else "")
    bulk += ", on a sample known to be clean" if attrs.get("clean") else ""
    has_fence = "factor" in result and not result["factor"].isnull().all()
    earlier = ", stored earlier" if attrs["kind"] == "scored" else ""
    return [
        ("Input", named or "an array"),
        (
            "Preparation",
            "; ".join(k if v is True else f"{k} {v}" for k, v in steps.items()) or "none",
        ),
        ("Sample", f"{attrs['n_sample']:,} curves{earlier}"),
        ("Components", f"{attrs['n_components']}, explaining {share:.1%} of the variance"),
        ("Directions", f"{attrs['n_directions_drawn']:,}, seed {attrs['seed']}"),
        *(
            [("Ranking", ". ".join(t.rstrip(".") for t in sure))]
            if (sure := certainty(result))
            else []
        ),
        ("Quantile levels", each(LEVEL)),
        ("Lambda", each("regularization")),
        ("Rule", {"bulk": bulk, "paper": "the paper's"}.get(attrs["rule"], attrs["rule"])),
        *([("Factor", each("factor"))] if has_fence else []),
        ("Software", f"rhd-dask {attrs['software_version']}"),
    ]
