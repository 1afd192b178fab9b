"""Putting a page together. Users' text travels as JSON and is shown only as text."""

import base64
import hashlib
import json
from collections.abc import Sequence
from importlib.resources import files
from string import Template
from typing import Any

import xarray as xr

from rhd_dask.view.report.content import content

CHART_SCRIPTS = "charts.js", "views.js", "timeline.js"
_SCRIPTS = ["maps.js", "catalogue.js", "state.js", "search.js", "overview.js", "in_time.js"]
_SCRIPTS += ["chosen.js", "page.js"]
_MOST_BYTES = 5_000_000


def render(result: xr.Dataset) -> bytes:
    """The page of a result, thinned as far as it must be to stay small."""
    for room in (1, 0.6, 0.3, 0.1):
        page = assembled("page.html", [*CHART_SCRIPTS, *_SCRIPTS], content(result, room))
        if len(page) < _MOST_BYTES:
            break
    return page


def assembled(template: str, scripts: Sequence[str], data: Any, **fields: object) -> bytes:
    """A whole page, with its style, script and data inside it. ``fields`` must be escaped."""
    page, style, *parts = (
        (files("rhd_dask.view.report") / name).read_text("utf-8")
        for name in (template, "page.css", *scripts)
    )
    script, text = "\n".join(parts), json.dumps(data, separators=(",", ":"), allow_nan=False)
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    fields |= {"style": style, "script": script, "script_hash": script_hash}
    return Template(page).substitute(fields, data=text.replace("<", "\\u003c")).encode()
