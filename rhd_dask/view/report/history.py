"""The page of a monitoring job's history: a timeline, and the alerts."""

import json
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.detect.flags import OutlierKind
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.results.accessors import curve_dims
from rhd_dask.results.history import Reason, at_highest_level, time_dim
from rhd_dask.results.selection import names_of, pick
from rhd_dask.sequence.reasons import SuspectReason
from rhd_dask.view.drawing import COLOURS
from rhd_dask.view.lines import line_of
from rhd_dask.view.report.packing import LONGEST_LABEL, Axis, exact
from rhd_dask.view.report.page import CHART_SCRIPTS, assembled

_MOST_ROWS, _MOST_TIMES = 500, 20_000
_ALERT_FIELDS = "raised", "cause", "text", "end"  # earlier releases stored no cause or end
_MARKS = {  # the words and the colour of each reason
    Reason.OUTLIER: ("outlier", COLOURS["magnitude"]),
    Reason.NOT_JUDGED: ("not judged", "#000000"),
    Reason.ON_LAND: ("values on land", COLOURS["residual"]),
    Reason.SUSPECT: ("suspect", COLOURS["suspect"]),
    Reason.LOST_CELLS: ("lost cells", "#777777"),
}
_KINDS = {
    OutlierKind.MAGNITUDE: "far too high or too low as a whole",
    OutlierKind.SHAPE: "an unusual shape",
    OutlierKind.RESIDUAL: "a pattern that the reference lacks",
}


def render_history(history: xr.Dataset) -> bytes:
    """The whole page."""
    top = at_highest_level(history)
    judged, alerted = int((top["status"] == Status.USED).sum()), int((top["alert"] > 0).sum())
    raised = json.loads(history.attrs["alerts"])[::-1]
    picked = pick(top, np.flatnonzero(top["alert"].values)[::-1][:_MOST_ROWS])
    figures = [picked[name].values for name in ("outlyingness", "p_value", "depth", "run")]
    curves = [
        [name, why, *("" if pd.isna(v) else f"{v:.3g}" for v in values), str(run)]
        for name, why, *values, run in zip(
            names_of(top, picked), _reasons(picked), *figures, strict=True
        )
    ]
    messages = [[alert.get(key) or "" for key in _ALERT_FIELDS] for alert in raised[:_MOST_ROWS]]
    keys = [
        [colour, f"{words}: {int((top['alert'] & int(reason) > 0).sum()):,}"]
        for reason, (words, colour) in _MARKS.items()
    ]
    data = {"colours": COLOURS, "keys": keys, "timeline": _timeline(top)}
    return assembled(
        "history.html",
        [*CHART_SCRIPTS, "history.js"],
        data,
        job=escape(history.attrs.get("job", "A monitoring job")),
        finding=f"{judged:,} judged, {alerted:,} with an alert",
        curves=_table_rows(curves),
        curves_cut=_cut(alerted, "rhd export --history has all"),
        messages=_table_rows(messages),
        messages_cut=_cut(len(raised), "the history's attribute alerts has all"),
    )


def _cut(total: int, remedy: str) -> str:
    return f"These are the last {_MOST_ROWS} of {total:,}; {remedy}." if total > _MOST_ROWS else ""


def _timeline(top: xr.Dataset) -> dict[str, Any] | None:
    """At each time, or else in each run, the most outlying curve; one with an alert comes first."""
    status, dims, time = top["status"].values, curve_dims(top), time_dim(top)
    rows = np.flatnonzero(status != Status.UNCHANGED)
    if not len(rows):
        return None
    if time is None:
        runs, steps = np.unique(top["run"].values.flat[rows], return_inverse=True)
        axis = Axis(line_of(xr.DataArray(runs, name="run")), _MOST_TIMES)
    else:
        steps = np.unravel_index(rows, status.shape)[dims.index(time)]
        axis = Axis(line_of(top[time]), _MOST_TIMES)
    marks, described = steps // axis.run, axis.described()
    outlyingness, alerts = (top[name].values.flat[rows] for name in ("outlyingness", "alert"))
    order = np.lexsort((-np.nan_to_num(outlyingness), alerts == 0, marks))
    shown = order[np.unique(marks[order], return_index=True)[1]]
    values = np.full(len(described["texts"]), np.nan)
    values[marks[shown]] = outlyingness[shown]
    shown = shown[alerts[shown] > 0]
    picked, counts = pick(top, rows[shown]), np.bincount(marks[alerts > 0])
    words = zip(shown, names_of(top, picked), _reasons(picked), strict=True)
    return {
        "axis": described,
        "values": exact(values, "f4"),
        "isShared": len(rows) > len(np.unique(marks)),
        "alerts": [
            {
                "mark": int(marks[k]),
                "colour": _MARKS[max(Reason(int(alerts[k])))][1],  # an outlier's if nothing broke
                "name": name[:LONGEST_LABEL],
                "reason": reason,
                "count": int(counts[marks[k]]),
            }
            for k, name, reason in words
        ],
    }


def _reasons(picked: xr.Dataset) -> list[str]:
    """Why each of some curves has an alert."""
    names = "alert", "outlier_kind", "missing_points", "points_on_land", "suspect_reason"
    columns = [picked.get(name, 0 * picked["alert"]).values.tolist() for name in names]
    texts = []
    for alert, kind, missing, on_land, suspect in zip(*columns, strict=True):
        details = {
            Reason.OUTLIER: _KINDS.get(kind),
            Reason.NOT_JUDGED: f"it lacks {missing:,} cells" if missing else "it lacks values",
            Reason.ON_LAND: f"{on_land:,} cell{'s' * (on_land > 1)}",
            Reason.SUSPECT: SuspectReason(suspect).words,
            Reason.LOST_CELLS: missing and f"it lacks {missing:,}",
        }
        parts = ((_MARKS[reason][0], details[reason]) for reason in Reason(alert))
        texts.append("; ".join(f"{name}: {more}" if more else name for name, more in parts))
    return texts


def _table_rows(rows: list[list[str]]) -> str:
    return "\n".join(f"<tr>{''.join(f'<td>{escape(c)}</td>' for c in row)}</tr>" for row in rows)
