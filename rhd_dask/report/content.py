"""What the page says and shows, as plain data."""

import json
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import horizontal_dimensions, time_dimension
from rhd_dask.report import drawing
from rhd_dask.results import views
from rhd_dask.results.extremes import names_of, pick, require_whole, strangest, top_level
from rhd_dask.results.layout import LEVEL, along_dims, curve_dims
from rhd_dask.results.model import flat_values, stored_model
from rhd_dask.results.summary import dropped, left_out
from rhd_dask.stages.outliers.verdict import Kind
from rhd_dask.stages.reasons import exposing_direction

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
    require_whole(result)
    rising = np.argsort(result["regularization"].values)
    levels = rising[np.unique(np.linspace(0, len(rising) - 1, _MOST_LEVELS).round().astype(int))]
    listed = strangest(result)
    panels = drawing.panels_of(result, min(_EXAMPLE_PIXELS // (max(len(listed), 1) * 2), 20_000))
    raster = views.raster_of(result["status"], _MAP_PIXELS)
    timeline = _timeline(result)
    median = flat_values(result, "median_curve")[top_level(result)]
    envelopes = [flat_values(result, name) for name in ("central_lower", "central_upper")]
    random = flat_values(result, "example_curve")[result["example_is_random"].values]
    for_lines = [
        {}
        if panel.raster
        else {
            "median": panel.show(median, median),
            "bands": [[panel.show(edge[k], median) for edge in envelopes] for k in (1, 0)],
            "random": [panel.show(curve, median) for curve in random[:30]],
        }
        for panel in panels
    ]
    return {
        "title": views.quantity(result),
        "colours": {**views.KIND_COLOURS, "median": views.MEDIAN_COLOUR, "land": views.LAND_COLOUR},
        "panels": [panel.describe() | more for panel, more in zip(panels, for_lines, strict=True)],
        "map": drawing.described_raster(raster) if raster else None,
        "timeline": drawing.described_line(timeline, drawing.buckets(len(timeline.texts), 2000))
        if timeline
        else None,
        "levels": [_level(result, k, raster, timeline) for k in levels],
        "rows": _rows(result, levels, panels, median, raster, timeline),
        "leftOut": _left_out(result),
        "sampled": _sampled(result, len(levels), panels, raster),
        "settings": _settings(result),
    }


def _timeline(result: xr.Dataset) -> views.Line | None:
    (dim, *others) = curve_dims(result)
    timed = not others and dim in ("year", time_dimension(result["status"]))
    return views.line_of(result[dim]) if timed else None


def _noun(result: xr.Dataset) -> str:
    if views.raster_of(result["mean_curve"], 4) is not None:
        return "maps"
    if "fold" in json.loads(result.attrs["preparation"]):
        return "years" if curve_dims(result) == ("year",) else "yearly curves"
    return (
        "cells" if {*curve_dims(result)} == {*horizontal_dimensions(result["status"])} else "curves"
    )


def _level(
    result: xr.Dataset, k: int, raster: views.Raster | None, timeline: views.Line | None
) -> dict[str, Any]:
    at = result.isel({LEVEL: k})
    kinds = at["outlier_kind"].values
    counts = {kind.name.lower(): int((kinds == kind).sum()) for kind in Kind if kind}
    n, total, noun = result.attrs["n_used"], sum(counts.values()), _noun(result)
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
        cells = views.per_cell(at["outlier_kind"], raster, "max")
        flagged = np.flatnonzero(cells * np.isfinite(raster.latitude + raster.longitude))
        row = ((raster.latitude[flagged] - south) / (north - south) * rows).astype(int)
        column = ((raster.longitude[flagged] - west) / (east - west) * columns).astype(int)
        marks = np.zeros(raster.cell.shape, np.uint8)
        marks[row, column] = cells[flagged]
        level["depth"] = drawing.packed(raster.paint(views.per_cell(at["depth"], raster, "min")))
        level["marks"] = drawing.packed(marks)
    if timeline is not None:
        starts = drawing.buckets(len(timeline.texts), 2000)
        level["series"] = drawing.packed(
            np.fmax.reduceat(at["outlyingness"].values, starts), fine=True
        )
    return level


def _rows(
    result: xr.Dataset,
    levels: np.ndarray,
    panels: list[drawing.Panel],
    median: np.ndarray,
    raster: views.Raster | None,
    timeline: views.Line | None,
) -> list[dict[str, Any]]:
    """The strangest curves. The direction is that of the highest level."""
    listed, model = strangest(result), stored_model(result)
    names = [
        "depth",
        "depth_rank",
        "outlyingness",
        "outlier_kind",
        "scores",
        "residual",
        "residual_peak",
    ]
    picked = pick(result[[*names, "status"]], listed).compute()
    examples = flat_values(result, "example_curve")
    where = dict(
        zip(curve_dims(result), np.unravel_index(listed, result["status"].shape), strict=True)
    )
    rows = []
    for k, label in enumerate(names_of(result, picked)):
        own, curve = picked.isel(picked=k), examples[k]
        residual = np.array([own["residual"], own["residual_peak"]])
        direction, _, kind = exposing_direction(
            model, top_level(result), own["scores"].values, residual, curve
        )
        assert direction is not None
        fit = model.basis.mean + own["scores"].values @ model.basis.eigenfunctions
        row = {
            "label": label[:_LONGEST_LABEL],
            "depth": own["depth"].values[levels].tolist(),
            "rank": own["depth_rank"].values[levels].tolist(),
            "score": own["outlyingness"].values[levels].tolist(),
            "kind": [
                Kind(code).name.lower() if code else ""
                for code in own["outlier_kind"].values[levels]
            ],
            "why": _REASONS[kind.name.lower()],
            "where": _where(
                panels,
                direction * np.sqrt(model.basis.weights),
                curve - (fit if kind == Kind.RESIDUAL else median),
                kind,
            ),
            "curve": [panel.show(curve, median) for panel in panels],
            "direction": [panel.show(direction) for panel in panels],
            "fit": [panel.show(fit, median) for panel in panels]
            if kind == Kind.RESIDUAL and not panels[0].raster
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


def _position(raster: views.Raster, cell: int) -> str:
    north, east = (round(float(values[cell]), 3) for values in (raster.latitude, raster.longitude))
    return f"{abs(north):g}°{'S' if north < 0 else 'N'}, {east:g}°E"


def _where(panels: list[drawing.Panel], direction: np.ndarray, gap: np.ndarray, kind: Kind) -> str:
    """The point that adds most to the curve's projection on the direction."""
    parts = [np.nan_to_num(direction * gap, nan=-np.inf)[panel.points] for panel in panels]
    panel, part = max(zip(panels, parts, strict=True), key=lambda pair: pair[1].max())
    k = int(part.argmax())
    if panel.raster is None:
        place = (
            f"{panel.line.name} {panel.line.texts[k]}"
            if panel.line.texts[k][:1].isdigit() and "-" not in panel.line.texts[k]
            else panel.line.texts[k]
        )
    else:
        place = _position(panel.raster, k)
    size = gap[panel.points[k]]
    against = "what the common patterns give" if kind == Kind.RESIDUAL else "the median"
    return (
        f"It departs most at {place[:_LONGEST_LABEL]}, where {panel.title} is {abs(size):.3g} "
        f"{'above' if size > 0 else 'below'} {against}."
    )


def _left_out(result: xr.Dataset) -> list[str]:
    points = int((result["weights"] > 0).sum())
    lines = [
        f"Curves: {result.attrs['n_used']:,} used, {left_out(result)}.",
        f"Points: {points:,} along {', '.join(along_dims(result))}{dropped(result)}.",
    ]
    years = result.attrs["partial_years"]
    return lines + [f"Partial years: {years}."] * bool(years)


def _sampled(
    result: xr.Dataset, n_levels: int, panels: list[drawing.Panel], raster: views.Raster | None
) -> list[str]:
    n, listed = result.attrs["n_used"], len(strangest(result))
    notes = {
        f"The table draws on the {listed} most outlying of {n:,}; rhd export has all.": listed < n,
        "Grey lines are curves picked at random.": result["example_is_random"].values.any()
        and not (raster or panels[0].raster),
        f"Curves are thinned to {drawing.MOST_POINTS} points, keeping their extremes.": any(
            not p.raster and len(p.points) > drawing.MOST_POINTS for p in panels
        ),
        "Maps are drawn at a lower resolution, each pixel from its nearest cell.": any(
            r and r.cell.size < 0.9 * len(r.latitude) for r in (raster, *(p.raster for p in panels))
        ),
        "A cell on the map shows its least deep curve.": bool(
            raster and len(raster.dims) < len(curve_dims(result))
        ),
        f"{n_levels} of the {result.sizes[LEVEL]} levels are shown.": n_levels
        < result.sizes[LEVEL],
        f"The first {len(panels)} variables are shown.": len(panels)
        < result.sizes.get("variable", 1),
        "The median, the bands and the directions are those of the highest level.": n_levels > 1,
    }
    return [note for note, applies in notes.items() if applies]


def _settings(result: xr.Dataset) -> list[tuple[str, str]]:
    attrs, inputs = result.attrs, json.loads(result.attrs["inputs"])
    steps = json.loads(attrs["preparation"])

    def each(name: str) -> str:
        return ", ".join(f"{value:.4g}" for value in result[name].values)

    share = float(result["explained_variance_ratio"].sum())
    bulk = f"bulk, with a false-flag rate of {attrs['false_flag_rate']:g}"
    return [
        (
            "Input",
            ", ".join(inputs[:3]) + f" and {len(inputs) - 3:,} more" * (len(inputs) > 3)
            or "an array",
        ),
        (
            "Preparation",
            "; ".join(k if v is True else f"{k} {v}" for k, v in steps.items()) or "none",
        ),
        (
            "Sample",
            f"{attrs['n_sample']:,} curves" + ", stored earlier" * (attrs["kind"] == "scored"),
        ),
        ("Components", f"{attrs['n_components']}, explaining {share:.1%} of the variance"),
        ("Directions", f"{attrs['n_directions_drawn']:,}, seed {attrs['seed']}"),
        ("Quantile levels", each(LEVEL)),
        ("Lambda", each("regularization")),
        ("Rule", bulk if attrs["rule"] == "bulk" else "the paper's"),
        ("Factor", each("factor")),
        ("Software", f"rhd-dask {attrs['software_version']}"),
    ]
