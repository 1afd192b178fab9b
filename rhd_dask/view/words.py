"""What the summary and the report both say of a result: its noun and its certainty."""

import math

import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.depth.stability import LOW_SHARE
from rhd_dask.results.accessors import curve_dims, preparation_of
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import top_level


def noun_of(result: xr.Dataset) -> str:
    """What to call the curves: maps, years, cells or curves."""
    axes = Axes.of(result)
    if axes.positions(result["mean_curve"]) is not None:
        return "maps"
    if unit := preparation_of(result).fold:
        kind = {"year": "yearly", "week": "weekly", "day": "daily"}[unit]
        return f"{unit}s" if len(curve_dims(result)) == 1 else f"{kind} curves"
    is_grid = len(curve_dims(result)) == 2 or axes.areas(result) is not None
    is_grid &= {*curve_dims(result)} == {*axes.horizontal_dims(result["status"])}
    return "cells" if is_grid else "curves"


def most_central(result: xr.Dataset, level: int) -> int | None:
    """The position of a sample's last curve in ``depth_order``."""
    if "depth_order" not in result or result.attrs["kind"] != "sample":
        return None
    return int(result["depth_order"].isel({LEVEL: level}).data.argmax())


def by_chance(result: xr.Dataset, level: int) -> str:
    """The most flags that ordinary curves would get on average; nothing under the paper's rule."""
    if "p_value_limit" not in result:
        return ""
    expected = float(result["p_value_limit"].isel({LEVEL: level})) * result.attrs["n_used"]
    return f"chance would give up to {expected:{',.0f' if expected >= 10 else '.2g'}}"


_LEAST_CORRELATION = 0.98
_LEAST_OVERLAP = 0.8
_MOST_TIED = 0.2


def certainty(result: xr.Dataset) -> list[str]:
    """Figures for the highest level, then any advice. Scored curves have their sample's figures."""
    if "tied_share" not in result:
        return []
    at = result.isel({LEVEL: top_level(result)})
    tied, correlation, overlap = (
        float(at[name]) for name in ("tied_share", "seed_correlation", "seed_overlap")
    )
    figures = [f"{tied:.1%} of the sample tie at the least depth"]
    if not math.isnan(correlation):
        about = "over 0.999" if correlation > 0.999 else f"about {correlation:.3f}"
        figures.append(
            f"another seed would correlate at {about}, and keep about "
            f"{overlap:.0%} of the least deep {LOW_SHARE:.0%}"
        )
    n_refined = int(at["refined"].sum()) if "refined" in at else 0
    if "refined" in at:
        figures.append(f"{n_refined:,} refined")
    lines = ["; ".join(figures)]
    if correlation < _LEAST_CORRELATION or overlap < _LEAST_OVERLAP:
        remedy = "Raise --directions tenfold, or try --refine."
        if n_refined == result.attrs["n_used"]:
            remedy = "It moves lambda; fix that with --regularization."
        elif n_refined:
            remedy = "Raise --directions tenfold."
        lines.append(f"The ranking depends on the seed. {remedy}")
    if tied > _MOST_TIED:
        instead = "Use outlyingness, or lower --quantile-levels."
        if "depth_order" in result:
            instead = "depth_order does, by their distance from the median."
        lines.append(f"Depth cannot order the tied curves. {instead}")
    return lines
