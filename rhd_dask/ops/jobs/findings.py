"""The words of the alerts about curves: what, when and where."""

import numpy as np
import xarray as xr

from rhd_dask.detect.flags import OutlierKind
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.ops.jobs.alerts import MAX_ALERT_LINES
from rhd_dask.results.history import Reason
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import names_of, pick, top_level
from rhd_dask.view.reasons import Reasons


def curve_alerts(result: xr.Dataset, entries: xr.Dataset | None, reasons: np.ndarray) -> list[str]:
    """A sentence for each curve that has some bits of ``Reason``; of many, for the gravest.

    ``entries`` are the curves' history, which tells of their missing points.
    """
    level, rows = top_level(result), np.flatnonzero(reasons)
    if not len(rows):
        return []
    outlyingness = result["outlyingness"].isel({LEVEL: level}).values.ravel()[rows]
    shown = rows[
        np.argsort(-np.nan_to_num(outlyingness, nan=np.inf), kind="stable")[:MAX_ALERT_LINES]
    ]
    shown.sort()
    names = [name for name in ("status", "outlier_kind", "outlyingness") if name in result]
    picked = pick(result[names], shown).isel({LEVEL: level}).compute()
    flagged = shown[reasons.ravel()[shown] & Reason.OUTLIER > 0]
    found = Reasons(result).of_examples(flagged, level)
    places = {row: compared.text for row, compared in found.items()}
    n_points = int((result["weights"] > 0).sum())
    alerts = []
    for k, (row, name) in enumerate(zip(shown, names_of(result, picked), strict=True)):
        own, reason, clauses = picked.isel(picked=k), int(reasons.flat[row]), []
        missing, on_land = (
            0 if entries is None else int(entries[count].values.flat[row])
            for count in ("missing_points", "points_on_land")
        )
        if reason & Reason.OUTLIER:
            clauses.append(_outlier(own, places.get(row), missing))
        if reason & Reason.NOT_JUDGED:
            clauses.append(_not_judged(Status(int(own["status"])), missing, n_points))
        if reason & Reason.ON_LAND:
            cells = f" in {on_land:,} {'cell' if on_land == 1 else 'cells'}" if on_land else ""
            clauses.append(f"has values{cells} where the reference has land")
        alerts.append(f"{name} {', and '.join(clauses)}.")
    if len(rows) > len(shown):
        alerts.append(f"{len(rows) - len(shown):,} more curves have an alert.")
    return alerts


def _outlier(curve: xr.Dataset, place: str | None, missing: int) -> str:
    facts = [
        OutlierKind(int(curve["outlier_kind"])).name.lower(),
        f"outlyingness {float(curve['outlyingness']):.3g}",
        *([f"{missing:,} of its points missing"] if missing else []),
    ]
    return f"is an outlier ({', '.join(facts)}){f': {place}' if place else ''}"


def _not_judged(status: Status, missing: int, n_points: int) -> str:
    causes = {
        Status.ALL_MISSING: "it has no values",
        Status.CONSTANT: "it is constant",
        Status.HAS_GAPS: f"it lacks {missing:,} of {n_points:,} points"
        if missing
        else "it has gaps",
    }
    return f"was not judged: {causes[status]}"


def file_alerts(reasons: dict[str, str]) -> list[str]:
    """A sentence or two for each file that cannot be used."""
    alerts = [
        reason if reason.startswith(name) else f"{name} cannot be used. {reason}"
        for name, reason in list(reasons.items())[:MAX_ALERT_LINES]
    ]
    if len(reasons) > len(alerts):
        alerts.append(f"{len(reasons) - len(alerts):,} more files cannot be used.")
    return alerts
