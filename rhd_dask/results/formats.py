"""The stored formats. No other module asks which one a result has.

A result keeps its format when it is opened or saved, and scored curves get their sample's. What an
earlier release had in its code, and the current format has in the result, is supplied here.
"""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from rhd_dask.curves.notes import READING
from rhd_dask.detect.flags import DETAILS
from rhd_dask.errors import InputError
from rhd_dask.results.accessors import is_comparison, is_history, is_result
from rhd_dask.results.schema import VARIABLES

FORMAT_VERSION = 3


def check_result(result: Any, name: str = "The result") -> None:
    """Refuse what is no whole result that this version can read."""
    if not is_result(result):
        raise InputError(f"{name} is no result of rhd-dask. Pass what analyze or `rhd run` gave.")
    if is_history(result):
        raise InputError(f"{name} is a job's history, which holds no model. Pass one of its runs.")
    version = result.attrs.get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{name} has format version {version}, and this rhd-dask reads versions up to "
            f"{FORMAT_VERSION}. Upgrade rhd-dask."
        )
    for variable, spec in {} if is_comparison(result) else VARIABLES.items():
        of_its_rule = spec.rules is None or result.attrs.get("rule") in spec.rules
        of_its_format = spec.since <= version <= (spec.until or version)
        if of_its_rule and of_its_format and not (spec.optional or variable in result):
            raise InputError(
                f"{name} is incomplete: it lacks {variable!r}. Run the analysis again."
            )


def is_read_literally(result: xr.Dataset) -> bool:
    """Before results had notes on their reading, times and positions were taken as they stood."""
    return READING not in result.attrs


def upgraded(result: xr.Dataset) -> xr.Dataset:
    """A view of a result in the current format, to load its model from. It is never stored."""
    attrs = {"score_fills_maps": True, "box_keeps_areas": False, **result.attrs}
    if attrs["format_version"] == 1:
        attrs |= _since_format_1(attrs)
    if attrs["format_version"] == 2:
        attrs |= _since_format_2(attrs)
    return result.assign_attrs(attrs)


def _since_format_1(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "format_version": 2,
        "score_fills_maps": False,  # only a monitor judges new maps that have gaps
        "summed_points": 0,
        "rule": "fixed-limits" if attrs["rule"] == "bulk" else attrs["rule"],
        DETAILS: json.dumps({"ranked": 0}),  # there are no p-values
    }


def _since_format_2(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The constants of that release. They must never follow the constants of a new fit."""
    details, rule = json.loads(attrs[DETAILS]), attrs["rule"]
    if rule == "bulk":
        rule, arrays = "tuned-shares", "mean components deviations scales neighbours spreads"
        names = "magnitude", "fence", "ellipsoid", "residual", "spike", "local"
        has_enough_curves = bool(attrs["n_sample"] >= 3 * attrs["n_components"])
        details |= {
            "shares": dict(zip(names, (0.1, 0.35, 0.2, 0.13, 0.02, 0.2), strict=True)),
            "outer": 0.01,
            "n_neighbours": 5,
            "widths": dict.fromkeys(arrays.split(), 0),  # one model alone needs none
            "variables": [],
            "textures": [],
            "takes_spike_test": details["step"] > 1 and has_enough_curves,
        }
    return {
        "format_version": 3,
        "rule": rule,
        DETAILS: json.dumps(details),
        "least_share_of_month": 0.8,
        "least_share_of_region": 0.8,
        "least_share_of_curve": 0.2,
        "map_filling": json.dumps({"most_missing": 0.25, "rounds": 3, "iterations": 200}),
    }
