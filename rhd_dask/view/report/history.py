"""The page of a monitoring job's history: a timeline with the alerts marked. It has no script."""

import json
from html import escape
from importlib.resources import files
from string import Template

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.results.accessors import curve_dims
from rhd_dask.results.history import Reason, at_highest_level
from rhd_dask.results.selection import names_of, pick
from rhd_dask.view.drawing import KIND_COLOURS, MEDIAN_COLOUR, Line, line_of
from rhd_dask.view.report.charts import buckets

_MOST_ROWS, _MOST_MARKS = 500, 2000
_ALERT_FIELDS = "raised", "cause", "text", "end"  # earlier releases stored no cause or end
_WIDTH, _LEFT, _TOP, _BOTTOM = 1180, 50, 26, 250
_MARKS = {  # the words and the colour of each reason
    Reason.OUTLIER: ("outlier", KIND_COLOURS["magnitude"]),
    Reason.NOT_JUDGED: ("not judged", "#000000"),
    Reason.ON_LAND: ("values on land", KIND_COLOURS["residual"]),
    Reason.SUSPECT: ("suspect", KIND_COLOURS["shape"]),
    Reason.LOST_CELLS: ("lost cells", "#777777"),
}


def render_history(history: xr.Dataset) -> bytes:
    """The whole page."""
    page, style = (
        (files("rhd_dask.view.report") / name).read_text("utf-8")
        for name in ("history.html", "page.css")
    )
    top = at_highest_level(history)
    judged, alerted = int((top["status"] == Status.USED).sum()), int((top["alert"] > 0).sum())
    counts = {words: int((top["alert"] & int(k) > 0).sum()) for k, (words, _) in _MARKS.items()}
    raised = json.loads(history.attrs["alerts"])[::-1][:_MOST_ROWS]
    return (
        Template(page)
        .substitute(
            style=style,
            finding=f"{judged:,} judged, {alerted:,} with an alert",
            key="".join(
                f'<span><span class="swatch" style="background:{colour}"></span>'
                f"{words}: {counts[words]:,}</span>"
                for words, colour in _MARKS.values()
            ),
            timeline=_timeline(*_series(top)) if top["status"].size else "",
            most=_MOST_ROWS,
            curves=_table_rows(_alerted_curves(top)),
            messages=_table_rows(
                [[alert.get(key) or "" for key in _ALERT_FIELDS] for alert in raised]
            ),
        )
        .encode()
    )


def _series(top: xr.Dataset) -> tuple[Line, np.ndarray, np.ndarray]:
    """The greatest outlyingness and all the reasons at each time; without times, in each run."""
    dims = curve_dims(top)
    time = next((dim for dim in dims if dim in ("year", Axes.of(top["status"]).time)), None)
    if time is None:
        seen = top["status"].values != Status.UNCHANGED
        runs, step = np.unique(top["run"].values[seen], return_inverse=True)
        line = line_of(xr.DataArray(runs, name="run"))
    else:
        seen, line = np.ones(top["status"].shape, bool), line_of(top[time])
        step = np.indices(seen.shape, sparse=True)[dims.index(time)]
        step = np.broadcast_to(step, seen.shape).ravel()
    worst, reasons = np.full(len(line.texts), np.nan), np.zeros(len(line.texts), np.int32)
    np.fmax.at(worst, step, top["outlyingness"].values[seen])
    np.bitwise_or.at(reasons, step, top["alert"].values[seen])
    return line, worst, reasons


def _timeline(line: Line, worst: np.ndarray, reasons: np.ndarray) -> str:
    """An SVG chart. The scale is linear up to the threshold, and logarithmic above it."""
    positions = line.positions
    span = np.ptp(positions) or 1

    def x_of(position: np.ndarray | float) -> np.ndarray:
        return _LEFT + 10 + (np.asarray(position) - positions.min()) / span * (_WIDTH - _LEFT - 60)

    def scaled(value: np.ndarray | float) -> np.ndarray:
        return np.clip(value, 0, 1) + np.log10(np.clip(value, 1, 1e300))

    highest = np.fmax.reduce(scaled(worst), initial=1.3)

    def y_of(value: np.ndarray | float) -> np.ndarray:
        return _BOTTOM - scaled(value) / highest * (_BOTTOM - _TOP)

    parts = []
    for value in [0, 0.5, 1, *np.unique(10 ** np.linspace(1, highest - 1, 3).round())]:
        if scaled(value) <= highest and (value <= 1 or value >= 10):
            y, dashes = y_of(value), ' stroke="#666" stroke-dasharray="4 4"'
            stroke = dashes if value == 1 else ' stroke="#e8e8e8"'
            parts.append(f'<path d="M{_LEFT} {y:.1f}H{_WIDTH}"{stroke}/>')
            parts.append(
                f'<text x="{_LEFT - 6}" y="{y + 4:.1f}" text-anchor="end">{value:g}</text>'
            )
    some = np.unique(np.linspace(0, len(positions) - 1, 6).round().astype(int))
    for position, text in line.ticks or [(positions[k], line.texts[k]) for k in some]:
        place = f'x="{x_of(position):.1f}" y="{_BOTTOM + 18}"'
        parts.append(f'<text {place} text-anchor="middle">{escape(text[:30])}</text>')
    starts = buckets(len(worst), _MOST_MARKS)
    thinned = zip(x_of(positions[starts]), y_of(np.fmax.reduceat(worst, starts)), strict=True)
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in thinned if np.isfinite(y))
    parts.append(f'<polyline points="{points}" fill="none" stroke="{MEDIAN_COLOUR}"/>')
    for k in np.flatnonzero(reasons)[-_MOST_MARKS:]:
        colour = _MARKS[max(Reason(int(reasons[k])))][1]  # an outlier's only if nothing broke
        height = y_of(worst[k]) if np.isfinite(worst[k]) else _TOP - 14
        parts.append(
            f'<circle class="alert" cx="{x_of(positions[k]):.1f}" cy="{height:.1f}" r="4.5" '
            f'fill="{colour}"><title>{escape(line.texts[k])}: {_words(reasons[k])}</title></circle>'
        )
    name = f'<text x="{_WIDTH // 2}" y="{_BOTTOM + 36}">{escape(line.name)}</text>'
    label = 'role="img" aria-label="Outlyingness over time"'
    return f'<svg viewBox="0 0 {_WIDTH} {_BOTTOM + 42}" {label}>{"".join(parts)}{name}</svg>'


def _words(reasons: int) -> str:
    return ", ".join(_MARKS[reason][0] for reason in Reason(int(reasons)))


def _alerted_curves(top: xr.Dataset) -> list[list[str]]:
    """The rows of the table, the last first."""
    picked = pick(top, np.flatnonzero(top["alert"].values)[::-1][:_MOST_ROWS])
    figures = [picked[name].values for name in ("outlyingness", "p_value", "depth")]
    columns = names_of(top, picked), picked["alert"].values, picked["run"].values, *figures
    return [
        [name, _words(reasons), *("" if pd.isna(v) else f"{v:.3g}" for v in values), str(run)]
        for name, reasons, run, *values in zip(*columns, strict=True)
    ]


def _table_rows(rows: list[list[str]]) -> str:
    return "\n".join(f"<tr>{''.join(f'<td>{escape(c)}</td>' for c in row)}</tr>" for row in rows)
