"""A result in a few lines of text."""

import json
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from rhd_dask.curves.labels import label_texts
from rhd_dask.curves.notes import READING
from rhd_dask.detect.flags import OutlierKind
from rhd_dask.log import printable
from rhd_dask.results.accessors import curve_dims, is_comparison
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import names_of, pick, strangest, top_level
from rhd_dask.view.advice import advice
from rhd_dask.view.differences import comparison_lines
from rhd_dask.view.faults import Faults
from rhd_dask.view.in_time import event_words, events_of_maps, events_text, fault_words, faults_text
from rhd_dask.view.peers import group_lines
from rhd_dask.view.reasons import Reasons
from rhd_dask.view.regions import FlaggedRegions, has_regions, size_text
from rhd_dask.view.words import by_chance, certainty, most_central, noun_of

_REASONS = {
    "n_all_missing": "with no values",
    "n_has_gaps": "with gaps",
    "n_constant": "constant",
    "n_unchanged": "scored before",
}


def summarize(result: xr.Dataset, most: int = 5) -> str:
    """The text that the commands print, with the ``most`` strangest curves."""
    attrs = result.attrs
    lines = reading_lines(json.loads(attrs.get(READING, "[]")))
    lines += _headed("Compared", comparison_lines(result))
    if is_comparison(result):
        return "\n".join(lines)
    each = printable(", ".join(curve_dims(result)))
    each = "" if each == "curve" else f"; one for each {each}"
    lines.append(f"Curves      {attrs['n_used']:,} used, {left_out(result)}{each}")
    if attrs.get("n_filled"):
        lines.append(f"Gaps        {attrs['n_filled']:,} judged on the points that they have")
    if attrs["partial_years"]:
        lines.append(f"Years       {attrs['partial_years']} left out as partial")
    if attrs["kind"] == "scored":
        lines.append(f"Sample      {attrs['n_sample']:,} stored curves")
    lines += _headed("Groups", group_lines(result))
    used = result["weights"] > 0
    n_points, grid = int(used.sum()), used[used.values] if used.ndim == 1 else used
    lines.append(f"Points      {n_points:,} along {extent(grid)}{dropped(result)}")
    if "weights_origin" in attrs:
        lines.append(f"Weights     {printable(attrs['weights_origin'])}")
    row = most_central(result, top_level(result))
    central = [] if row is None else names_of(result, pick(result[["status"]], np.array([row])))
    lines += [
        f"Components  {attrs['n_components']}, explaining "
        f"{float(result['explained_variance_ratio'].sum()):.1%} of the variance",
        *_in_time(result, most),
        *_headed("Ranking", certainty(result)),
        *_headed("Central", [f"{name} is the most central" for name in central]),
    ]
    lines += [*_outlier_counts(result), *_headed("Advice", advice(result))]
    return "\n".join([*lines, *_leading_regions(result, most), *_most_outlying(result, most)])


def reading_lines(notes: Sequence[str]) -> list[str]:
    """A line for each thing that was decided as the input was read."""
    return _headed("Read", notes)


def _headed(heading: str, texts: Sequence[str]) -> list[str]:
    return [f"{'' if k else heading:12}{printable(text)}" for k, text in enumerate(texts)]


def extent(grid: xr.DataArray) -> str:
    """The dimensions along a curve, each with its first and last label."""
    parts = []
    for dim in grid.dims:
        labels = [c for c in grid.coords.values() if c.dims == (dim,)]
        labels.sort(key=lambda coordinate: coordinate.name != dim)
        is_named = dim in grid.coords or (labels and grid.ndim > 1)
        parts.append(
            f"{dim} ({' to '.join(label_texts(labels[0][[0, -1]]))})" if is_named else str(dim)
        )
    return printable(", ".join(parts))


def _in_time(result: xr.Dataset, most: int) -> Iterator[str]:
    """For maps in time: the first events and faults."""
    if (events := events_of_maps(result)) is not None:
        yield f"Events      {events_text(events, most)}"
        yield from _listed(event_words(events, most))
    if (faults := Faults.of(result)) is not None:
        yield f"Suspect     {faults_text(faults, most)}"
        yield from _listed(fault_words(faults, most))


def _listed(findings: Sequence[Sequence[str]]) -> Iterator[str]:
    """A line for each finding: its name, and then its facts."""
    for name, *facts in findings:
        width = max(len(other[0]) for other in findings)
        yield printable(f"  {name:{width}}  {'; '.join(filter(None, facts))}")


def _outlier_counts(result: xr.Dataset) -> Iterator[str]:
    """A line for each level."""
    flagged, rule = result["outlier"].sum(curve_dims(result)).values, result.attrs["rule"]
    for k, count in enumerate(flagged):
        u, regularization = float(result[LEVEL][k]), float(result["regularization"][k])
        if rule == "none":
            yield f"Outliers    not sought at u = {u:.4g} (lambda {regularization:.4g}; rule none)"
            continue
        chance = f"; {words}" if (words := by_chance(result, k)) else ""
        settings = f"lambda {regularization:.4g}; rule {rule}"
        if not np.isnan(factor := float(result["factor"][k])):
            settings += f", factor {factor:.3g}"
        if rule == "bulk" and result.attrs.get("clean"):
            settings += ", clean sample"
        yield f"Outliers    {count:,} at u = {u:.4g} ({settings}){chance}"


def _leading_regions(result: xr.Dataset, most: int) -> Iterator[str]:
    """A line for each of the first regions, unless all are single curves."""
    if not has_regions(result):
        return
    regions = FlaggedRegions(result, top_level(result))
    if (n_regions := len(regions.found.peak)) == len(regions.rows):
        return
    yield f"Regions     {n_regions:,}{f'; the first {most}' if n_regions > most else ''}"
    table, peaks, findings = regions.table(most), regions.compared(most), []
    for row in table.itertuples():
        departure = peaks[row.position].text if row.position in peaks else ""
        findings.append([row.name, size_text(row, noun_of(result)), row.kind, departure])
    yield from _listed(findings)


def _most_outlying(result: xr.Dataset, most: int) -> Iterator[str]:
    """A line for each of the strangest curves, which says how a flagged one departs."""
    level, rows = top_level(result), strangest(result)[:most]
    shown = ["depth", "outlyingness", "outlier_kind"]
    picked = pick(result[[*shown, "status"]], rows).isel({LEVEL: level}).compute()
    names = [printable(name) for name in names_of(result, picked)]
    if names:
        yield "Most outlying"
    found = Reasons(result).of_examples(rows[picked["outlier_kind"].values > 0], level)
    values = (picked[name].values for name in shown)
    for row, name, depth, outlyingness, kind in zip(rows, names, *values, strict=True):
        finding = f"outlier ({OutlierKind(kind).name.lower()})" if kind else "not flagged"
        if row in found:
            finding += f": {printable(found[row].text)}"
        if "suspect" in result and result["suspect"].values.flat[row]:
            finding = f"suspect; {finding}"
        figures = f"depth {depth:<8.3g} outlyingness {outlyingness:<6.3g}"
        yield f"  {name:{max(map(len, names))}}  {figures} {finding}"


def left_out(result: xr.Dataset) -> str:
    """How many curves were left out, and why."""
    counts = {reason: result.attrs[key] for key, reason in _REASONS.items() if result.attrs[key]}
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
    return f"{sum(counts.values()):,} left out ({reasons})" if counts else "none left out"


def dropped(result: xr.Dataset) -> str:
    """The points that no curve has; named, where a curve has one dimension."""
    weights = result["weights"]
    absent = np.flatnonzero(weights.values == 0)
    if not len(absent):
        return ""
    if weights.ndim > 1:
        return f"; {len(absent):,} dropped as missing everywhere"
    names = label_texts(weights[weights.dims[0]][absent[:5]])
    if len(absent) > 5:
        names.append("...")
    return f"; {len(absent):,} dropped as missing everywhere: {printable(', '.join(names))}"
