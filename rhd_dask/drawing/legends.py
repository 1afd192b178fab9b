"""The colours and captions of the pictures."""

import json

import xarray as xr

# From Okabe and Ito's palette, which stays distinct under colour blindness.
KIND_COLOURS = {"magnitude": "#D55E00", "shape": "#CC79A7", "residual": "#E69F00"}
MEDIAN_COLOUR = "#0072B2"
LAND_COLOUR = "#c8c1b6"


def quantity_name(result: xr.Dataset, name: str | None = None, units: str | None = None) -> str:
    """What the curves' values are, with their units; of one variable, if it is named."""
    name = name or ", ".join(json.loads(result.attrs["variables"])) or "value"
    if "anomalies" in json.loads(result.attrs["preparation"]):
        name += " anomaly"
    units = units or result["mean_curve"].attrs.get("units")
    return f"{name} ({units})" if units else name
