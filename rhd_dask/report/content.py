"""What the page says and shows, as plain data."""

import json
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.notes import READING
from rhd_dask.drawing.legends import KIND_COLOURS, LAND_COLOUR, MEDIAN_COLOUR, quantity_name
from rhd_dask.drawing.lines import Line, line_of
from rhd_dask.drawing.rasters import Raster, per_cell, raster_of
from rhd_dask.report import charts
from rhd_dask.results.model import flat_values
from rhd_dask.results.reasons import Reasons
from rhd_dask.results.schema import LEVEL, along_dims, curve_dims
from rhd_dask.results.selection import (
    names_of,
    pick,
    require_whole,
    strangest,
    timeline_dim,
    top_level,
)
from rhd_dask.results.summary import dropped, left_out
from rhd_dask.stages.outliers.flags import OutlierKind

_MOST_LEVELS = 6
_MAP_PIXELS = 50_000
_EXAMPLE_PIXELS = 1_200_000  # of all the maps of the listed observations together
_LONGEST_LABEL = 200
_REASONS = {
    "magnitude": "It has the commonest pattern, but far more or far less of it than the rest.",
    "shape": "Its mix of the common patterns is one that hardly any other curve has.",
    "residual": "It has a pattern of its own, which the common patterns do not account for.",
}


def content(result: xr.Dataset) -> dict[str, Any]:
    """Everything that the page's script needs, as plain data of a bounded size."""
    require_whole(result)
    rising = np.argsort(result["regularization"].values)
    levels = rising[np.unique(np.linspace(0, len(rising) - 1, _MOST_LEVELS).round().astype(int))]
    listed, axes, time = strangest(result), Axes.of(result), timeline_dim(result)
    variable_charts = charts.charts_of(
        result, axes, min(_EXAMPLE_PIXELS // (max(len(listed), 1) * 2), 20_000)
    )
    raster = raster_of(result["status"], axes, _MAP_PIXELS)
    timeline = None if time is None else line_of(result[time])
    median = flat_values(result, "median_curve")[top_level(result)]
    envelopes = [flat_values(result, name) for name in ("central_lower", "central_upper")]
    random = flat_values(result, "example_curve")[result["example_is_random"].values]
    for_lines = [
        {}
        if chart.raster
        else {
            "median": chart.show(median, median),
            "bands": [[chart.show(edge[k], median) for edge in envelopes] for k in (1, 0)],
            "random": [chart.show(curve, median) for curve in random[:30]],
        }
        for chart in variable_charts
    ]
    return {
        "title": quantity_name(result),
        "colours": {**KIND_COLOURS, "median": MEDIAN_COLOUR, "land": LAND_COLOUR},
        "panels": [
            chart.describe() | more for chart, more in zip(variable_charts, for_lines, strict=True)
        ],
        "map": charts.described_raster(raster) if raster else None,
        "timeline": charts.described_line(timeline, charts.buckets(len(timeline.texts), 2000))
        if timeline
        else None,
        "levels": [_level(result, k, _noun(result, axes), raster, timeline) for k in levels],
        "rows": _rows(result, levels, variable_charts, median, raster, timeline),
        "leftOut": _left_out(result),
        "sampled": _sampled(result, len(levels), variable_charts, raster),
        "settings": _settings(result),
    }


def _noun(result: xr.Dataset, axes: Axes) -> str:
    """What to call the curves: maps, years, cells or curves."""
    if axes.positions(result["mean_curve"]) is not None:
        return "maps"
    if unit := json.loads(result.attrs["preparation"]).get("fold"):
        kind = {"year": "yearly", "week": "weekly", "day": "daily"}[unit]
        return f"{unit}s" if len(curve_dims(result)) == 1 else f"{kind} curves"
    return (
        "cells" if {*curve_dims(result)} == {*axes.horizontal_dims(result["status"])} else "curves"
    )


def _level(
    result: xr.Dataset, k: int, noun: str, raster: Raster | None, timeline: Line | None
) -> dict[str, Any]:
    """The headline, the map and the timeline at level ``k``."""
    at = result.isel({LEVEL: k})
    kinds = at["outlier_kind"].values
    counts = {kind.name.lower(): int((kinds == kind).sum()) for kind in OutlierKind if kind}
    n, total = result.attrs["n_used"], sum(counts.values())
    words = {"magnitude": "magnitude", "shape": "shape", "residual": "a pattern of their own"}
    parts = ", ".join(f"{count:,} for {words[kind]}" for kind, count in counts.items() if count)
    detail = f"Flagged: {parts}." if total else "The strangest are listed all the same."
    if result.attrs["rule"] == "paper":
        detail += " The paper's rule flags a curve beyond the threshold only if its rank is 1."
    level = {
        "u": f"{float(at[LEVEL]):.4g}",
        "total": total,
        "finding": f"{total:,} of {n:,} {noun} {'is' if total == 1 else 'are'} unusual"
        if total
        else f"None of the {n:,} {noun} is flagged as unusual",
        "detail": detail,
    }
    if raster is not None:
        west, east, south, north = raster.extent
        rows, columns = raster.cell.shape
        cells = per_cell(at["outlier_kind"], raster, "max")
        flagged = np.flatnonzero(cells * np.isfinite(raster.latitude + raster.longitude))
        row = ((raster.latitude[flagged] - south) / (north - south) * rows).astype(int)
        column = ((raster.longitude[flagged] - west) / (east - west) * columns).astype(int)
        marks = np.zeros(raster.cell.shape, np.uint8)
        marks[row, column] = cells[flagged]
        level["depth"] = charts.quantized(raster.paint(per_cell(at["depth"], raster, "min")))
        level["marks"] = charts.quantized(marks)
    if timeline is not None:
        starts = charts.buckets(len(timeline.texts), 2000)
        level["series"] = charts.quantized(
            np.fmax.reduceat(at["outlyingness"].values, starts), fine=True
        )
    return level


def _rows(
    result: xr.Dataset,
    levels: np.ndarray,
    variable_charts: list[charts.Chart],
    median: np.ndarray,
    raster: Raster | None,
    timeline: Line | None,
) -> list[dict[str, Any]]:
    """The table's rows: the most outlying curves, each explained at the highest level."""
    listed, reasons = strangest(result), Reasons(result)
    model, examples = reasons.model, flat_values(result, "example_curve")
    names = ["depth", "depth_rank", "outlyingness", "outlier_kind", "scores", "status"]
    picked = pick(result[names], listed).compute()
    found = reasons.of(listed, top_level(result), [*examples[: len(listed)]])
    where = dict(
        zip(curve_dims(result), np.unravel_index(listed, result["status"].shape), strict=True)
    )
    rows = []
    for k, label in enumerate(names_of(result, picked)):
        own, curve = picked.isel(picked=k), examples[k]
        direction, _, kind, _ = found[k]
        assert direction is not None
        fit = model.basis.mean + own["scores"].values @ model.basis.eigenfunctions
        row = {
            "label": label[:_LONGEST_LABEL],
            "depth": own["depth"].values[levels].tolist(),
            "rank": own["depth_rank"].values[levels].tolist(),
            "score": own["outlyingness"].values[levels].tolist(),
            "kind": [
                OutlierKind(code).name.lower() if code else ""
                for code in own["outlier_kind"].values[levels]
            ],
            "why": _REASONS[kind.name.lower()],
            "where": _where(
                variable_charts,
                direction * np.sqrt(model.basis.weights),
                curve - (fit if kind == OutlierKind.RESIDUAL else median),
                kind,
            ),
            "curve": [chart.show(curve, median) for chart in variable_charts],
            "direction": [chart.show(direction) for chart in variable_charts],
            "fit": [chart.show(fit, median) for chart in variable_charts]
            if kind == OutlierKind.RESIDUAL and not variable_charts[0].raster
            else None,
        }
        if raster is not None:
            cell = np.ravel_multi_index(
                [where[d][k] for d in raster.dims], [result.sizes[d] for d in raster.dims]
            )
            if set(raster.dims) == set(curve_dims(result)) and len(raster.dims) == 2:
                row["label"] = _position(raster, int(cell))
            row["place"] = np.nan_to_num([raster.longitude[cell], raster.latitude[cell]]).tolist()
        if timeline is not None:
            row["time"] = float(timeline.positions[listed[k]])
        rows.append(row)
    return rows


def _position(raster: Raster, cell: int) -> str:
    north, east = (round(float(values[cell]), 3) for values in (raster.latitude, raster.longitude))
    return f"{abs(north):g}°{'S' if north < 0 else 'N'}, {east:g}°E"


def _where(
    variable_charts: list[charts.Chart], direction: np.ndarray, gap: np.ndarray, kind: OutlierKind
) -> str:
    """A sentence on the point that adds most to the curve's projection on the direction."""
    parts = [np.nan_to_num(direction * gap, nan=-np.inf)[chart.points] for chart in variable_charts]
    chart, part = max(zip(variable_charts, parts, strict=True), key=lambda pair: pair[1].max())
    k = int(part.argmax())
    if chart.raster is None:
        place = (
            f"{chart.line.name} {chart.line.texts[k]}"
            if chart.line.texts[k][:1].isdigit() and "-" not in chart.line.texts[k]
            else chart.line.texts[k]
        )
    else:
        place = _position(chart.raster, k)
    size = gap[chart.points[k]]
    against = "what the common patterns give" if kind == OutlierKind.RESIDUAL else "the median"
    return (
        f"It departs most at {place[:_LONGEST_LABEL]}, where {chart.title} is {abs(size):.3g} "
        f"{'above' if size > 0 else 'below'} {against}."
    )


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
    result: xr.Dataset, n_levels: int, variable_charts: list[charts.Chart], raster: Raster | None
) -> list[str]:
    """Sentences on what the page shows only in part."""
    n, listed = result.attrs["n_used"], len(strangest(result))
    notes = {
        f"The table draws on the {listed} most outlying of {n:,}; rhd export has all.": listed < n,
        "Grey lines are curves picked at random.": result["example_is_random"].values.any()
        and not (raster or variable_charts[0].raster),
        f"Curves are thinned to {charts.MOST_POINTS} points, keeping their extremes.": any(
            not p.raster and len(p.points) > charts.MOST_POINTS for p in variable_charts
        ),
        "Maps are drawn at a lower resolution, each pixel from its nearest cell.": any(
            r and r.cell.size < 0.9 * len(r.latitude)
            for r in (raster, *(p.raster for p in variable_charts))
        ),
        "A cell on the map shows its least deep curve.": bool(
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
    steps = json.loads(attrs["preparation"])

    def each(name: str) -> str:
        return ", ".join(f"{value:.4g}" for value in result[name].values)

    share = float(result["explained_variance_ratio"].sum())
    rate = "discovery" if "false_discovery_rate" in attrs else "flag"
    bulk = f"bulk, with a false-{rate} rate of {attrs[f'false_{rate}_rate']:g}"
    named = ", ".join(inputs[:3]) + (f" and {len(inputs) - 3:,} more" if len(inputs) > 3 else "")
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
        ("Quantile levels", each(LEVEL)),
        ("Lambda", each("regularization")),
        ("Rule", bulk if attrs["rule"] == "bulk" else "the paper's"),
        ("Factor", each("factor")),
        ("Software", f"rhd-dask {attrs['software_version']}"),
    ]
