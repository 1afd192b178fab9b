"""What the page says and shows, as plain data."""

import json
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.curves import VARIABLE
from rhd_dask.curves.notes import READING
from rhd_dask.results.accessors import along_dims, curve_dims, flat_values, preparation_of
from rhd_dask.results.examples import with_examples_found
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import require_whole, strangest, timeline_dim, top_level
from rhd_dask.view.advice import advice
from rhd_dask.view.differences import comparison_sentences
from rhd_dask.view.drawing import COLOURS, analysed_name, quantity_name, raster_of
from rhd_dask.view.lines import line_of
from rhd_dask.view.peers import group_lines
from rhd_dask.view.reasons import Reasons
from rhd_dask.view.report.catalogue import Catalogue
from rhd_dask.view.report.charts import Charts, described_raster
from rhd_dask.view.report.examples import Examples
from rhd_dask.view.report.in_time import in_time
from rhd_dask.view.report.overview import Overview
from rhd_dask.view.report.packing import Axis
from rhd_dask.view.summary import dropped, left_out
from rhd_dask.view.words import certainty, noun_of

_MOST_LEVELS = 6
_MOST_COMPONENTS = 4
_MOST_RANDOM = 30
_MAP_PIXELS = 280_000  # of the maps of all the levels together
_MOST_TIMES = 20_000


def content(result: xr.Dataset, room: float) -> dict[str, Any]:
    """Everything that the page's script needs. What is thinned shrinks with ``room``, from 1."""
    result = with_examples_found(require_whole(result))
    rising = np.argsort(result["regularization"].values)
    levels = rising[np.unique(np.linspace(0, len(rising) - 1, _MOST_LEVELS).round().astype(int))]
    charts, dim = Charts.of(result, len(strangest(result)), room), timeline_dim(result)
    raster = raster_of(result["status"], Axes.of(result), int(_MAP_PIXELS * room) // len(levels))
    time = None if dim is None else Axis(line_of(result[dim]), int(_MOST_TIMES * room))
    examples = Examples(result, charts).described
    variables = _departing_variables(result, charts, examples)
    named = None if variables is None else (variables, ["", *charts.names])
    overviews = [Overview(result, k).described(raster, time, named) for k in levels]
    peaks = [row["position"] for own in overviews for row in (own["regions"] or {}).get("rows", ())]
    peaks += [own["central"] for own in overviews if own["central"] is not None]
    catalogue = Catalogue(result, levels, np.union1d(strangest(result), np.array(peaks, int)), room)
    shown = {panel["variable"] for own in examples for panel in own["panels"]} | {0}
    shares = result["explained_variance_ratio"][:_MOST_COMPONENTS]
    return {
        "title": quantity_name(result),
        "noun": noun_of(result),
        "rule": result.attrs["rule"],
        "nSample": int(result.attrs["n_sample"]),
        "nUsed": int(result.attrs["n_used"]),
        "nComponents": int(result.attrs["n_components"]),
        "nLevels": len(rising),
        "nVariables": len(charts.names),
        "firstMonth": preparation_of(result).first_month,
        "hasLayers": bool(raster and len(raster.dims) < len(curve_dims(result))),
        "colours": COLOURS,
        "advice": [
            *comparison_sentences(result),
            *(f"Groups: {text}." for text in group_lines(result)),
            *advice(result),
        ],
        "axis": charts.axis and charts.axis.described(),
        "raster": charts.raster and described_raster(charts.raster),
        "panels": {k: _panel(result, charts, k) for k in sorted(shown)},
        "components": [f"pattern {int(s['component'])} ({float(s):.1%})" for s in shares],
        "map": raster and described_raster(raster),
        "timeline": time and time.described(),
        "inTime": in_time(result, charts, time),
        "levels": overviews,
        "examples": examples,
        "catalogue": catalogue.described(variables),
        "leftOut": _left_out(result),
        "settings": _settings(result),
    }


def _departing_variables(
    result: xr.Dataset, charts: Charts, examples: list[dict[str, Any]]
) -> np.ndarray | None:
    """For each flagged curve, 1 + the place of the variable that ``outliers`` names; else 0."""
    if VARIABLE not in result.dims:
        return None
    level, codes = top_level(result), np.zeros(result["status"].size, np.int32)
    rows = np.flatnonzero(result["outlier"].isel({LEVEL: level}).values)
    places = {name: k for k, name in enumerate(["", *charts.names])}
    codes[rows] = [places[name] for name in Reasons(result).decisive_variables(rows, level)]
    for example in examples:
        if example["position"] in rows:
            codes[example["position"]] = 1 + example["variable"]
    return codes


def _panel(result: xr.Dataset, charts: Charts, k: int) -> dict[str, Any]:
    """One variable's eigenfunctions; for lines also the bulk that the curves are drawn on."""
    functions = flat_values(result, "eigenfunction")[:_MOST_COMPONENTS]
    panel = {"title": charts.titles[k], "analysed": analysed_name(result, charts.titles[k])}
    if charts.raster:
        return panel | {"functions": [charts.field(k, own) for own in functions]}
    median, most = flat_values(result, "median_curve")[top_level(result)], charts.most_marks
    lower, upper = (flat_values(result, name) for name in ("central_lower", "central_upper"))
    random = flat_values(result, "example_curve")[result["example_is_random"].values]
    return panel | {
        "functions": [charts.lines(k, own, curve=own) for own in functions],
        "median": charts.lines(k, median - np.nanmean(median[charts.points[k]]), curve=median),
        "bands": [
            [charts.lines(k, edge[band] - median, curve=edge[band]) for edge in (lower, upper)]
            for band in (1, 0)
        ],
        "random": [charts.lines(k, own - median, most, curve=own) for own in random[:_MOST_RANDOM]],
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


def _settings(result: xr.Dataset) -> list[tuple[str, str]]:
    """The run's settings, as names and values."""
    attrs, inputs = result.attrs, json.loads(result.attrs["inputs"])
    steps = preparation_of(result).model_dump(mode="json", exclude_defaults=True)
    steps = {k: ",".join(map(str, v)) if isinstance(v, list) else v for k, v in steps.items()}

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
