"""What the page shows at one level: the headline, the map, the timeline and the regions."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.detect.flags import OutlierKind
from rhd_dask.results.schema import LEVEL
from rhd_dask.view.drawing import Line, Raster, per_cell
from rhd_dask.view.regions import FlaggedRegions, has_regions, size_text
from rhd_dask.view.report import charts
from rhd_dask.view.words import by_chance, most_central, noun_of

MOST_TIMES = 2000
_MOST_REGIONS = 20
_MOST_OUTLYINGNESS = 2.54  # on the map, which then holds hundredths in a byte
_KIND_WORDS = {"magnitude": "magnitude", "shape": "shape", "residual": "a new pattern"}


def overview(
    result: xr.Dataset, k: int, raster: Raster | None, time: Line | None
) -> dict[str, Any]:
    """The data of level ``k``."""
    at = result.isel({LEVEL: k})
    level = {"u": f"{float(at[LEVEL]):.4g}", **_headline(result, k), **_regions(result, k)}
    if raster is not None:
        level |= _map(at, raster)
    if time is not None:
        worst = np.fmax.reduceat(
            at["outlyingness"].values, charts.buckets(len(time.texts), MOST_TIMES)
        )
        level["series"] = charts.quantized(worst, fine=True)
    return level


def _headline(result: xr.Dataset, k: int) -> dict[str, Any]:
    kinds, noun = result["outlier_kind"].isel({LEVEL: k}).values, noun_of(result)
    counts = {kind.name.lower(): int((kinds == kind).sum()) for kind in OutlierKind if kind}
    n, total = result.attrs["n_used"], sum(counts.values())
    parts = ", ".join(
        f"{count:,} for {_KIND_WORDS[kind]}" for kind, count in counts.items() if count
    )
    finding = f"{total:,} of {n:,} {noun} {'is' if total == 1 else 'are'} unusual"
    detail = f"Flagged: {parts}."
    if result.attrs["rule"] == "none":
        finding = f"The {n:,} {noun} are ranked by depth"
        detail = "No outlier rule was applied. The least deep are listed first."
    elif not total:
        finding = f"None of the {n:,} {noun} is flagged as unusual"
        detail = "The strangest are listed all the same."
    elif chance := by_chance(result, k):
        detail += f" Among as many ordinary {noun}, {chance} on average."
        if total <= 1.5 * float(result["p_value_limit"][k]) * n:
            detail += " So the count alone says little; an outlyingness well over 1 does."
    if result.attrs["rule"] == "paper":
        detail += " The paper's rule flags a curve beyond the threshold only if its rank is 1."
    for name in most_central(result, k):
        detail += f" The most central is {name[: charts.LONGEST_LABEL]}."
    return {"total": total, "finding": finding, "detail": detail}


def _regions(result: xr.Dataset, k: int) -> dict[str, Any]:
    """The leading regions. Each names its peak by its position, as the table's rows do."""
    if not has_regions(result):
        return {"regions": []}
    found, noun = FlaggedRegions(result, k), noun_of(result)
    regions = [
        {
            "name": row.name[: charts.LONGEST_LABEL],
            "size": size_text(row, noun),
            "kind": row.kind,
            "position": int(row.position),
        }
        for row in found.table(_MOST_REGIONS).itertuples()
    ]
    n, word = len(found.found.peak), "region" if found.is_spatial else "run"
    title = f"They form {n:,} {word}{'s' * (n > 1)}"
    title += f"; these are the first {len(regions)}" if n > len(regions) else ""
    return {"regions": regions, "regionsTitle": title}


def _map(at: xr.Dataset, raster: Raster) -> dict[str, Any]:
    """Each pixel shows its nearest cell, or the most outlying flagged one within it."""
    west, east, south, north = raster.extent
    rows, columns = raster.cell.shape
    kinds, outlyingness = (
        per_cell(at[name], raster, "max") for name in ("outlier_kind", "outlyingness")
    )
    flagged = np.flatnonzero(kinds * np.isfinite(raster.latitude + raster.longitude))
    flagged = flagged[np.argsort(outlyingness[flagged])]
    row = ((raster.latitude[flagged] - south) / (north - south) * rows).astype(int)
    column = ((raster.longitude[flagged] - west) / (east - west) * columns).astype(int)
    cells = raster.cell.copy()
    cells[row, column] = flagged
    shown = replace(raster, cell=cells)
    return {
        "outlyingness": charts.quantized(shown.paint(outlyingness.clip(0, _MOST_OUTLYINGNESS))),
        "outlyingnessCap": _MOST_OUTLYINGNESS,
        "rootOfDepth": charts.quantized(shown.paint(per_cell(at["depth"], raster, "min")) ** 0.5),
        "marks": charts.quantized(np.nan_to_num(shown.paint(kinds))),
    }
