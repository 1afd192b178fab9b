"""A result in a few lines of text."""

import numpy as np
import xarray as xr

from rhd_dask.curves.labels import label_texts
from rhd_dask.results.schema import LEVEL, along_dims, curve_dims
from rhd_dask.results.selection import names_of, pick, strangest, top_level
from rhd_dask.stages.outliers.flags import OutlierKind

_REASONS = {
    "n_all_missing": "with no values",
    "n_has_gaps": "with gaps",
    "n_constant": "constant",
    "n_unchanged": "scored before",
}


def summarize(result: xr.Dataset, most: int = 5) -> str:
    """The text that the commands print, with the ``most`` strangest curves."""
    attrs = result.attrs
    along = ", ".join(along_dims(result))
    lines = [f"Curves      {attrs['n_used']:,} used, {left_out(result)}"]
    if attrs["partial_years"]:
        lines.append(f"Years       {attrs['partial_years']} left out as partial")
    if attrs["kind"] == "scored":
        lines.append(f"Sample      {attrs['n_sample']:,} stored curves")
    lines += [
        f"Points      {int((result['weights'] > 0).sum()):,} along {along}{dropped(result)}",
        f"Components  {attrs['n_components']}, explaining "
        f"{float(result['explained_variance_ratio'].sum()):.1%} of the variance",
    ]
    flagged = result["outlier"].sum(curve_dims(result)).values
    columns = result[LEVEL].values, result["regularization"].values, result["factor"].values
    for count, level, regularization, factor in zip(flagged, *columns, strict=True):
        lines.append(
            f"Outliers    {count:,} at u = {level:.4g} (lambda {regularization:.4g}; "
            f"rule {attrs['rule']}, factor {factor:.3g})"
        )
    level = top_level(result)
    shown = ["depth", "outlyingness", "outlier_kind"]
    picked = (
        pick(result[[*shown, "status"]], strangest(result)[:most]).isel({LEVEL: level}).compute()
    )
    names = [printable(name) for name in names_of(result, picked)]
    if names:
        lines.append("Most outlying")
    values = (picked[name].values for name in shown)
    for name, depth, outlyingness, kind in zip(names, *values, strict=True):
        finding = f"outlier ({OutlierKind(kind).name.lower()})" if kind else "not flagged"
        figures = f"depth {depth:<8.3g} outlyingness {outlyingness:<6.3g}"
        lines.append(f"  {name:{max(map(len, names))}}  {figures} {finding}")
    return "\n".join(lines)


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


def printable(text: str) -> str:
    """Users' text with no control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
