"""What the page shows at one level: the headline, the map, the timeline and the lists."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.detect.flags import OutlierKind
from rhd_dask.results.accessors import preparation_of
from rhd_dask.results.schema import LEVEL
from rhd_dask.view.drawing import Raster, per_cell, strangeness, worst_per_cell
from rhd_dask.view.lines import year_text
from rhd_dask.view.regions import FlaggedRegions, has_regions, size_text
from rhd_dask.view.report.packing import LONGEST_LABEL, Axis, exact, quantized
from rhd_dask.view.words import by_chance, most_central, noun_of

_MOST_LISTED = 20
_SHADES, _MOST_SHADED = 240, 1.2  # of outlyingness on the map; higher codes are the kinds
_KIND_WORDS = {"magnitude": "magnitude", "shape": "shape", "residual": "a new pattern"}


@dataclass(frozen=True, eq=False)
class Overview:
    """That of level ``k``."""

    result: xr.Dataset
    k: int

    def _flat(self, name: str) -> np.ndarray:
        return self.result[name].isel({LEVEL: self.k}, missing_dims="ignore").values.ravel()

    def described(
        self,
        raster: Raster | None,
        time: Axis | None,
        variables: tuple[np.ndarray, list[str]] | None,
    ) -> dict[str, Any]:
        """``variables`` are a code for each curve, and their names; 0 is the whole curve."""
        level = {"u": f"{float(self.result[LEVEL][self.k]):.4g}", **self._headline()}
        level |= {"regions": self._regions(), "groups": self._groups()}
        if variables is not None:
            counts = np.bincount(variables[0][self._flat("outlier")])
            level["variables"] = _leading(counts, lambda code: [variables[1][code]])
        if raster is not None:
            level["map"] = self._map(raster)
        if time is not None:
            outlyingness, kinds = self._flat("outlyingness"), self._flat("outlier_kind")
            shown = time.shown(strangeness(outlyingness, kinds > 0))
            level["timeline"] = {
                "positions": exact(shown, "u4"),
                "values": exact(outlyingness[shown], "f4"),
                "kinds": exact(kinds[shown], "u1"),
            }
        return level

    def _headline(self) -> dict[str, Any]:
        result, kinds, noun = self.result, self._flat("outlier_kind"), noun_of(self.result)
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
        elif chance := by_chance(result, self.k):
            detail += f" Among as many ordinary {noun}, {chance} on average."
            if total <= 1.5 * float(result["p_value_limit"][self.k]) * n:
                detail += " So the count alone says little; an outlyingness well over 1 does."
        if result.attrs["rule"] == "paper":
            detail += " The paper's rule flags a curve beyond the threshold only if its rank is 1."
        central = most_central(result, self.k)
        return {"total": total, "finding": finding, "detail": detail, "central": central}

    def _regions(self) -> dict[str, Any] | None:
        """The leading regions, each with the position of its most outlying curve."""
        if not has_regions(self.result):
            return None
        found, steps = FlaggedRegions(self.result, self.k), preparation_of(self.result)
        rows = []
        for row in found.table(_MOST_LISTED).itertuples():
            name = row.name
            if steps.fold == "year" and hasattr(row, "year"):
                name = name.replace(f"year={row.year}", year_text(row.year, steps.first_month))
            cells = [name[:LONGEST_LABEL], size_text(row, noun_of(self.result))]
            rows.append({"cells": cells, "position": int(row.position)})
        n, word = len(found.found.peak), "region" if found.is_spatial else "run"
        title = f"They form {n:,} {word}{'s' * (n > 1)}"
        title += f"; these are the first {len(rows)}" if n > len(rows) else ""
        return {"rows": rows, "title": title} if rows else None

    def _groups(self) -> dict[str, Any] | None:
        """Those with the most flags."""
        if "peer_group" not in self.result:
            return None
        groups, names = self._flat("peer_group").astype(int), self.result["peer_name"].values
        sizes = np.bincount(groups[self._flat("status") == 0])
        counts = np.bincount(groups[self._flat("outlier")])
        return _leading(counts, lambda code: [str(names[code])[:LONGEST_LABEL], f"{sizes[code]:,}"])

    def _map(self, raster: Raster) -> dict[str, Any]:
        """Each pixel shows its nearest cell, or the most outlying flagged one within it."""
        at = self.result.isel({LEVEL: self.k})
        outlyingness, kinds = worst_per_cell(at, raster)
        flagged = np.flatnonzero(kinds)
        shown = raster.showing(flagged[np.argsort(outlyingness[flagged])])
        shades = 1 + np.rint((outlyingness / _MOST_SHADED).clip(0, 1) * (_SHADES - 1))
        codes = np.nan_to_num(shown.paint(np.where(kinds, _SHADES + kinds, shades)))
        depth = shown.paint(per_cell(at["depth"], raster, "min"))
        return {"codes": exact(codes, "u1"), "shades": _SHADES, "depth": quantized(depth, False)}


def _leading(counts: np.ndarray, described: Callable[[int], list[str]]) -> dict[str, Any] | None:
    """The codes with the highest counts, as rows."""
    codes = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    rows = [{"cells": described(code), "count": int(counts[code])} for code in codes[:_MOST_LISTED]]
    return {"rows": rows, "total": len(codes)} if rows else None
