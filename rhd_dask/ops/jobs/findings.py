"""The words of the alerts: what, when and where."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.detect.flags import OutlierKind
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.ops.jobs.alerts import MAX_ALERT_LINES, Alert
from rhd_dask.ops.missing import Gap
from rhd_dask.results.history import Reason
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import names_of, pick, top_level
from rhd_dask.sequence.reasons import SuspectReason
from rhd_dask.view.reasons import Reasons

_GRAVEST_FIRST = (
    Reason.NOT_JUDGED,
    Reason.SUSPECT,
    Reason.LOST_CELLS,
    Reason.ON_LAND,
    Reason.OUTLIER,
)
_BREAKS = {
    SuspectReason.REPEATED: "it repeats an earlier map",
    SuspectReason.JUMP: "it jumps from the maps before it",
    SuspectReason.EDGE_OR_STRIPE: "it has a new edge or stripe",
    SuspectReason.TOO_SMOOTH: "it is smoother than the maps before it",
    SuspectReason.TOO_ROUGH: "it is rougher than the maps before it",
}
_FAULTS = {
    Reason.NOT_JUDGED: "not judged",
    Reason.SUSPECT: "suspect",
    Reason.LOST_CELLS: "lost cells",
    Reason.ON_LAND: "values on land",
}
_SHOWN = "status outlier_kind outlyingness missing_points points_on_land suspect_reason"


class Span(NamedTuple):
    """How far a fault reaches. Times are given by their labels."""

    start: str
    last: str
    n_maps: int
    is_over: bool


def kind_of(reasons: int) -> str:
    """The kind of an alert with these bits of ``Reason``."""
    return str(next(reason for reason in _GRAVEST_FIRST if reason & reasons).name).lower()


def curve_alerts(
    result: xr.Dataset,
    reasons: np.ndarray,
    verdicts: xr.Dataset | None = None,
    in_result: Callable[[np.ndarray], np.ndarray] = lambda rows: rows,
    spans: Mapping[int, Span] | None = None,
) -> list[Alert]:
    """An alert for each curve that has some bits of ``Reason``; of many, for the gravest.

    ``reasons`` are shaped as ``verdicts``, a history at one level, or else as the result.
    ``in_result`` gives the rows of the result for some of the history's, and -1 for none.
    """
    level, reasons, rows = top_level(result), reasons.ravel(), np.flatnonzero(reasons)
    if not len(rows):
        return []
    verdicts = result.isel({LEVEL: level}) if verdicts is None else verdicts
    outlyingness = np.nan_to_num(verdicts["outlyingness"].values.ravel()[rows], nan=np.inf)
    rows = rows[np.lexsort((-outlyingness, reasons[rows] == Reason.OUTLIER))]
    shown, rest = np.sort(rows[:MAX_ALERT_LINES]), rows[MAX_ALERT_LINES:]
    picked = pick(verdicts[[n for n in _SHOWN.split() if n in verdicts.data_vars]], shown).compute()
    own_rows = in_result(shown)
    flagged = own_rows[(reasons[shown] & Reason.OUTLIER > 0) & (own_rows >= 0)]
    places = {row: found.text for row, found in Reasons(result).of_examples(flagged, level).items()}
    n_points = int((result["weights"] > 0).sum())
    alerts = []
    for k, (row, name) in enumerate(zip(shown, names_of(verdicts, picked), strict=True)):
        reason, span = int(reasons[row]), (spans or {}).get(row)
        clauses = _clauses(picked.isel(picked=k), reason, places.get(own_rows[k]), n_points)
        text = f"{name} {', and '.join(clauses)}.{_lasting(span)}"
        start, end = (span.start, span.last if span.is_over else None) if span else (None, None)
        alerts.append(Alert(kind_of(reason), text, name, start, end))
    return alerts + counted(reasons[rest], "{:,} more curves have an alert.")


def counted(reasons: np.ndarray, sentence: str) -> list[Alert]:
    """One alert that counts the broken curves among some, and one that counts the unusual."""
    parts = reasons[reasons > Reason.OUTLIER], reasons[reasons == Reason.OUTLIER]
    return [
        Alert(kind_of(np.bitwise_or.reduce(own)), sentence.format(len(own)))
        for own in filter(len, parts)
    ]


def _clauses(curve: xr.Dataset, reason: int, place: str | None, n_points: int) -> list[str]:
    missing, on_land, how = (
        int(curve[name]) if name in curve.data_vars else 0
        for name in ("missing_points", "points_on_land", "suspect_reason")
    )
    clauses = []
    if reason & Reason.SUSPECT:
        words = _BREAKS.get(SuspectReason(how), "it breaks with the maps before it")
        clauses.append(f"is suspect: {words}")
    if reason & Reason.LOST_CELLS:
        clauses.append(f"has lost {missing:,} of its {n_points:,} cells")
    if reason & Reason.OUTLIER:
        clauses.append(_outlier(curve, place, missing))
    if reason & Reason.NOT_JUDGED:
        clauses.append(_not_judged(Status(int(curve["status"])), missing, n_points))
    if reason & Reason.ON_LAND:
        cells = f" in {on_land:,} {'cell' if on_land == 1 else 'cells'}" if on_land else ""
        clauses.append(f"has values{cells} where the reference has land")
    return clauses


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


def _lasting(span: Span | None) -> str:
    if span is None or span.n_maps == 1:
        return ""
    if span.is_over:
        return f" The fault lasted for {span.n_maps:,} maps, to {span.last}."
    return f" The fault has lasted for {span.n_maps:,} maps, and goes on."


def ending(reason: Reason, name: str, span: Span) -> Alert:
    """The end of a fault that was alerted before. ``name`` is that of its first map."""
    length = f"{span.n_maps:,} maps, to {span.last}" if span.n_maps > 1 else "one map"
    text = f"The fault that began at {name} ({_FAULTS[reason]}) is over. It lasted for {length}."
    return Alert(kind_of(reason), text, name, span.start, span.last)


def gap_alerts(gaps: Sequence[Gap], time: str) -> list[Alert]:
    """An alert for each gap in the times; of many, for the last."""
    alerts = []
    for first, last, n_steps, _ in gaps[-MAX_ALERT_LINES:]:
        more = f" to {last} ({n_steps:,} steps)" if n_steps > 1 else ""
        text = f"{time}={first}{more} never came, though later data did."
        alerts.append(Alert("missing", text, f"{time}={first}", first, last))
    if len(gaps) > len(alerts):
        alerts.append(Alert("missing", f"The times have {len(gaps) - len(alerts):,} more gaps."))
    return alerts


def file_alerts(now: Mapping[str, str], before: Mapping[str, str]) -> list[Alert]:
    """An alert for each file that is set aside now, with its reason, and was not before."""
    reasons = {name: reason for name, reason in now.items() if name not in before}
    alerts = [
        Alert("bad_file", why if why.startswith(name) else f"{name} cannot be used. {why}", name)
        for name, why in list(reasons.items())[:MAX_ALERT_LINES]
    ]
    if n_more := len(reasons) - len(alerts):
        alerts.append(Alert("bad_file", f"{n_more:,} more files cannot be used."))
    return alerts
