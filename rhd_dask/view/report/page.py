"""Putting the page together. Users' text travels as JSON and is shown only as text."""

import base64
import hashlib
import json
from importlib.resources import files
from string import Template

import xarray as xr

from rhd_dask.view.report.content import content

_SCRIPTS = "charts.js", "views.js", "maps.js", "state.js", "overview.js", "in_time.js", "page.js"


def render(result: xr.Dataset) -> bytes:
    """The whole page, with its style, script and data inside it."""
    page, style, *scripts = (
        (files("rhd_dask.view.report") / name).read_text("utf-8")
        for name in ("page.html", "page.css", *_SCRIPTS)
    )
    script = "\n".join(scripts)
    data = json.dumps(content(result), separators=(",", ":"), allow_nan=False)
    return (
        Template(page)
        .substitute(
            style=style,
            script=script,
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            data=data.replace("<", "\\u003c"),
        )
        .encode()
    )
