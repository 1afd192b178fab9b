"""Plots of a result, with matplotlib (the extra ``plot``).

Each function takes a result or its path, draws on ``ax`` (by default new axes), and returns the
axes. ``quantile_level`` is by default the highest, and ``cmap`` colours a map.
"""

from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rhd_dask.aliases import CurveKey, DataLike, ResultLike
from rhd_dask.api.drift import scored_against
from rhd_dask.api.explain import explain
from rhd_dask.api.results import as_result, as_sample
from rhd_dask.curves.axes import Axes as InputAxes
from rhd_dask.curves.curves import VARIABLE, VARIABLE_UNITS
from rhd_dask.curves.labels import label_texts
from rhd_dask.errors import InputError
from rhd_dask.model.mutual_depths import mutual_depths
from rhd_dask.results.accessors import curve_dims
from rhd_dask.results.arrangement import in_declared_order
from rhd_dask.results.examples import with_examples_found
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import (
    level_index,
    names_of,
    pick,
    strangest,
    timeline_dim,
)
from rhd_dask.view.drawing import (
    EVENT_COLOURS,
    KIND_COLOURS,
    MEDIAN_COLOUR,
    SUSPECT_COLOUR,
    Raster,
    analysed_name,
    per_cell,
    quantity_name,
    raster_of,
    worst_per_cell,
)
from rhd_dask.view.events import Events
from rhd_dask.view.reasons import BASELINE_WORDS

try:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

    from rhd_dask.view.figures import (
        add_legend,
        axes_or_new,
        draw_map,
        kind_styles,
        line_axes,
        mark_flagged,
        plain_text,
        variable_panels,
        with_shared_labels,
    )
except ImportError:
    raise ImportError("rhd_dask.plot needs matplotlib. Install the extra 'plot'.") from None

__all__ = [
    "curves",
    "dd",
    "depth_map",
    "depth_over_time",
    "eigenfunctions",
    "explanation",
    "outlier_map",
    "rank_by_level",
    "timeline",
    "variance",
]

_CYCLE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"]
_PIXELS = 2_000_000
_MOST_EVENTS = _MOST_NAMED = 5


def curves(
    result: ResultLike,
    *,
    ax: Axes | None = None,
    quantile_level: float | None = None,
    variable: str | None = None,
) -> Axes:
    """The functional boxplot: the median, the central regions, and up to 30 of the most outlying
    flagged curves, of which the first five are named. Without ``ax`` and ``variable``, each of
    several variables gets a panel, and the first is returned."""
    result = with_examples_found(as_result(result))
    level, picked = level_index(result, quantile_level), pick(result, strangest(result))
    kinds = picked["outlier_kind"].isel({LEVEL: level}).values
    flagged, panels = np.flatnonzero(kinds)[:30], variable_panels(result, ax, variable)
    for ax, name in panels:
        shown = _one_variable(result, name).isel({LEVEL: level})
        ax, x = line_axes(ax, shown["mean_curve"])
        _central_regions(ax, x, shown)
        for code, (kind, colour) in kind_styles():
            for number, k in enumerate(flagged[kinds[flagged] == code]):
                label = None if number else f"outlier: {kind}"
                ax.plot(x, shown["example_curve"][k], color=colour, lw=0.9, label=label)
        ax.plot(x, shown["median_curve"], color=MEDIAN_COLOUR, lw=2.2, label="median")
        _number(ax, x, shown["example_curve"].values[flagged[:_MOST_NAMED]], shown["median_curve"])
        ax.set_ylabel(analysed_name(result, _quantity(shown)))
    names = names_of(result, picked.isel(picked=flagged[:_MOST_NAMED]))
    key = "\n".join(f"{k}  {plain_text(name[:60])}" for k, name in enumerate(names, 1))
    first = panels[0][0]
    first.annotate(key, (1.02, 1), xycoords="axes fraction", va="top", fontsize="small")
    add_legend(first)
    return with_shared_labels(panels)


def _central_regions(ax: Axes, x: np.ndarray, shown: xr.Dataset) -> None:
    for share, alpha in zip(shown["central_share"].values[::-1], (0.13, 0.22), strict=True):
        lower, upper = (
            shown[name].sel(central_share=share) for name in ("central_lower", "central_upper")
        )
        label = f"deepest {share:.0%}"
        ax.fill_between(x, lower, upper, color=MEDIAN_COLOUR, alpha=alpha, lw=0, label=label)


def _number(ax: Axes, x: np.ndarray, curves: np.ndarray, median: xr.DataArray) -> None:
    """Write each curve's number where it is farthest from the median, and clear of the others."""
    is_free = np.ones(len(x), bool)
    for number, curve in enumerate(curves, 1):
        k = np.nan_to_num(np.abs(curve - median.values) * (1 + 9 * is_free)).argmax()
        is_free &= np.abs(x - x[k]) > np.ptp(x) / 30
        box = {"boxstyle": "circle,pad=0.15", "fc": "w", "ec": "0.4", "lw": 0.5}
        ax.text(x[k], curve[k], str(number), ha="center", va="center", size="x-small", bbox=box)


def explanation(
    result: ResultLike,
    which: CurveKey | None = None,
    *,
    ax: Axes | None = None,
    quantile_level: float | None = None,
    variable: str | None = None,
    curve: ArrayLike | None = None,
    data: DataLike | None = None,
    cmap: str | Colormap = "RdBu_r",
) -> Axes:
    """One curve over the central regions and its baseline, with its departure shaded and the
    direction that exposed it in a strip below. For a map, its difference from the baseline.
    ``variable`` is by default the one that departs. The other arguments are ``explain``'s."""
    result = as_result(result)
    why = explain(result, which, curve=curve, data=data, quantile_level=quantile_level)
    if "curve" not in why:
        raise InputError(f"{why.attrs['departs']} Pass them as curve=, or the raw data as data=.")
    variable = variable or why.attrs["variable"] or None
    why, baseline = _one_variable(why, variable), BASELINE_WORDS[why.attrs["against"]]
    quantity = _quantity(_one_variable(result, variable))
    finding = f"{why.attrs['kind']} outlier" if why.attrs["outlier"] else "not flagged"
    raster = _raster_of_map(why["curve"])
    if raster is not None:
        gap = per_cell(why["curve"] - why["baseline"], raster, "max")
        limit = np.nanmax(np.abs(gap))
        ax = draw_map(
            ax, raster, gap, f"{quantity}, less {baseline}", cmap=cmap, vmin=-limit, vmax=limit
        )
    else:
        ax, x = line_axes(ax, why["curve"])
        colour = KIND_COLOURS[why.attrs["kind"]]
        centre = plain_text(f"mean of {why.attrs['group']}") if "group" in why.attrs else "median"
        ax.plot(x, why["median_curve"], color=MEDIAN_COLOUR, lw=2, label=centre)
        if "group_spread" in why:
            lower, upper = (why["median_curve"] + reach * why["group_spread"] for reach in (-2, 2))
            band: dict[str, Any] = {"color": MEDIAN_COLOUR, "alpha": 0.13, "lw": 0}
            ax.fill_between(x, lower, upper, label="2 standard deviations", **band)
        else:
            _central_regions(ax, x, _one_variable(result, variable))
        if not why["baseline"].equals(why["median_curve"]):
            ax.plot(x, why["baseline"], "--", color=MEDIAN_COLOUR, lw=1, label=baseline)
        if len(inside := x[why["extent"].values]):
            margin = np.ptp(x) / len(x) / 2
            ax.axvspan(inside.min() - margin, inside.max() + margin, color=colour, alpha=0.12, lw=0)
        ax.plot(x, why["curve"], color=colour, lw=1.6, label="this curve")
        low, high = ax.get_ylim()
        middle, reach = (
            low - (high - low) / 6,
            (high - low) / 7 / (np.abs(why["direction"]).max().item() or 1),
        )
        ax.fill_between(
            x,
            middle,
            middle + reach * why["direction"],
            color="0.55",
            lw=0,
            label="exposing direction (own scale)",
        )
        ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
        ax.set_ylabel(quantity)
        add_legend(ax)
    ax.set_title(plain_text(f"{why.attrs['label']}: {finding}"), pad=6 if raster else 38)
    return ax


def depth_map(
    result: ResultLike,
    *,
    ax: Axes | None = None,
    quantile_level: float | None = None,
    cmap: str | Colormap = "viridis_r",
) -> Axes:
    """Depth on the grid, with land in grey. Over further dimensions, such as years, the least."""
    at, raster = _gridded(result, quantile_level)
    return draw_map(ax, raster, per_cell(at["depth"], raster, "min"), "depth", cmap=cmap, vmin=0)


def outlier_map(
    result: ResultLike,
    *,
    ax: Axes | None = None,
    quantile_level: float | None = None,
    cmap: str | Colormap = "Blues",
) -> Axes:
    """Outlyingness on the grid, with the flagged cells marked by kind."""
    at, raster = _gridded(result, quantile_level)
    outlyingness, kinds = worst_per_cell(at, raster)
    ax = draw_map(ax, raster, outlyingness, "outlyingness", cmap=cmap, vmin=-0.1, vmax=1.2)
    mark_flagged(ax, raster.longitude, raster.latitude, kinds)
    return ax


def depth_over_time(
    result: ResultLike, *, ax: Axes | None = None, quantile_level: float | None = None
) -> Axes:
    """The depth of each map, or year, with the outliers marked."""
    result = _in_time(result)
    at = result.isel({LEVEL: level_index(result, quantile_level)})
    ax, x = line_axes(ax, at["depth"])
    ax.plot(x, at["depth"], color=MEDIAN_COLOUR, lw=1.2)
    mark_flagged(ax, x, at["depth"].values, at["outlier_kind"].values)
    ax.set_ylabel("depth")
    return ax


def timeline(
    result: ResultLike,
    *,
    y: Literal["departure", "outlyingness"] = "departure",
    ax: Axes | None = None,
    quantile_level: float | None = None,
    variable: str | None = None,
) -> Axes:
    """The mean departure of each map from the usual, or its outlyingness, against time. The first
    five ``events`` are shaded and numbered, and suspect maps are ticked at the foot."""
    if y not in ("departure", "outlyingness"):
        raise InputError(f"y={y!r} cannot be used. Give 'departure' or 'outlyingness'.")
    result = in_declared_order(_in_time(result))
    at, events = result.isel({LEVEL: level_index(result, quantile_level)}), Events(result)
    found, values, label = events.found[:_MOST_EVENTS], at["outlyingness"].values, str(y)
    if y == "departure":
        values = events.by_row(events.grid.whole(_variable_index(result, variable)))
        label = f"mean departure of {_quantity(_one_variable(result, variable))}"
    ax, x = line_axes(ax, at["depth"])
    rows = events.chronology.rows
    ax.plot(x[rows], values[rows], color="0.25", lw=0.6 if len(x) > 1000 else 1.2)
    ax.axhline(int(y == "outlyingness"), color="0.5", lw=0.8, ls="--")
    foot, named = ax.get_xaxis_transform(), set()
    for number, event in enumerate(found, 1):
        side, ends = "above" if events.footprint(event).sign > 0 else "below", x[events.rows(event)]
        name = None if side in named else f"event: {side} the usual"
        named.add(side)
        ax.axvspan(*ends, color=EVENT_COLOURS[side], alpha=0.25, lw=0, label=name)
        ax.text(
            ends.mean(), 0.98, str(number), transform=foot, ha="center", va="top", weight="bold"
        )
    if len(suspect := x[rows[events.chronology.is_suspect]]):
        ax.vlines(suspect, 0, 0.04, SUSPECT_COLOUR, transform=foot, lw=1, label="suspect")
    if y == "outlyingness":
        mark_flagged(ax, x, values, at["outlier_kind"].values)
    ax.margins(y=0.1)
    ax.set_ylabel(label)
    if ax.get_legend_handles_labels()[0]:
        add_legend(ax)
    return ax


def dd(
    result: ResultLike,
    new_data: DataLike,
    *,
    ax: Axes | None = None,
    quantile_level: float | None = None,
) -> Axes:
    """The depth of each curve in the sample against its depth among the new curves. Two samples
    of one kind lie along the diagonal. ``new_data`` is as for ``drift_test``. Up to 2,000 curves of
    each are used, on the result's components; a curve is left out of its own sample."""
    result = as_sample(result)
    u = float(result[LEVEL][level_index(result, quantile_level)])
    depths, ax = mutual_depths(result, scored_against(result, new_data), u), axes_or_new(ax, (5, 5))
    for own, name, colour, marker in zip(depths, ("sample", "new"), _CYCLE, "o^", strict=False):
        size = 22 if len(own) < 300 else 6
        ax.scatter(own[:, 0], own[:, 1], size, colour, marker=marker, alpha=0.6, lw=0, label=name)
    if (np.vstack(depths).max(axis=1) == 0).mean() > 0.5:
        hint = "Most curves have depth 0 in both.\nFit fewer components, such as 2."
        ax.text(0.04, 0.96, hint, transform=ax.transAxes, va="top")
    reach = max(own.max() for own in depths) or 0.5
    ax.axline((0, 0), slope=1, color="0.5", lw=0.8, ls="--")
    ax.set(xlabel="depth in the sample", ylabel="depth among the new curves", aspect="equal")
    ax.set(xlim=(-0.03 * reach, 1.05 * reach), ylim=(-0.03 * reach, 1.05 * reach))
    add_legend(ax)
    return ax


def eigenfunctions(
    result: ResultLike,
    *,
    ax: Axes | None = None,
    components: ArrayLike | None = None,
    variable: str | None = None,
    cmap: str | Colormap = "RdBu_r",
) -> Axes:
    """Some components, numbered from 1; by default the first four. For maps, the first of them.
    Several variables get panels, as in ``curves``."""
    result = as_result(result)
    panels = variable_panels(result, ax, variable)
    for own, name in panels:
        _eigenfunctions(_one_variable(result, name), own, components, cmap)
        if len(panels) > 1:
            own.set_title(plain_text(str(name)), loc="right", fontsize="small")
    if panels[0][0].lines:
        add_legend(panels[0][0])
    return with_shared_labels(panels)


def _eigenfunctions(
    result: xr.Dataset, ax: Axes, components: ArrayLike | None, cmap: str | Colormap
) -> None:
    numbers = result["component"].values[:4] if components is None else np.atleast_1d(components)
    if not np.isin(numbers, result["component"]).all():
        raise InputError(f"The components are numbered 1 to {result.sizes['component']}.")
    functions = [result["eigenfunction"].sel(component=k) for k in numbers]
    shares = result["explained_variance_ratio"].sel(component=numbers).values
    labels = [f"component {k} ({share:.1%})" for k, share in zip(numbers, shares, strict=True)]
    raster = _raster_of_map(functions[0])
    if raster is not None:
        values = per_cell(functions[0], raster, "max")
        limit = np.nanmax(np.abs(values))
        draw_map(ax, raster, values, labels[0], cmap=cmap, vmin=-limit, vmax=limit)
        return
    ax, x = line_axes(ax, functions[0])
    for k, (function, label) in enumerate(zip(functions, labels, strict=True)):
        ax.plot(x, function, color=_CYCLE[k % len(_CYCLE)], label=label)
    ax.set_ylabel("eigenfunction")


def variance(result: ResultLike, *, ax: Axes | None = None) -> Axes:
    """The variance that each component explains, and the running total."""
    shares = 100 * as_result(result)["explained_variance_ratio"]
    ax = axes_or_new(ax)
    ax.bar(shares["component"], shares, color=_CYCLE[0], label="each")
    ax.plot(shares["component"], shares.cumsum(), "o-", color=_CYCLE[1], label="together")
    ax.set(xlabel="component", ylabel="variance explained (%)", ylim=(0, 102))
    ax.set_xticks(shares["component"][:: len(shares) // 21 + 1])
    add_legend(ax)
    return ax


def rank_by_level(result: ResultLike, *, ax: Axes | None = None) -> Axes:
    """The ranks of the twelve most outlying curves at each level. A magnitude outlier is low
    throughout; a shape outlier falls as the level rises."""
    result = with_examples_found(as_result(result))
    if result.sizes[LEVEL] < 2:
        raise InputError(
            "This plot needs several levels, such as quantile_levels=[0.5, 0.9, 0.95]."
        )
    picked = pick(result, strangest(result)[:12]).sortby(LEVEL)
    ax = axes_or_new(ax)
    for k, name in enumerate(names_of(result, picked)):
        ranks = picked["depth_rank"].isel(picked=k) / result.attrs["n_sample"]
        style = "o-" if k < len(_CYCLE) else "s--"
        ax.plot(
            picked[LEVEL], ranks, style, color=_CYCLE[k % len(_CYCLE)], ms=4, label=plain_text(name)
        )
    ax.set(xlabel="quantile level u", ylabel="rank / n (low is strange)", ylim=(-0.03, 1.03))
    ax.legend(fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _one_variable(data: xr.Dataset, variable: str | None) -> xr.Dataset:
    return data.isel({VARIABLE: _variable_index(data, variable)}, missing_dims="ignore")


def _variable_index(data: xr.Dataset, variable: str | None) -> int:
    if VARIABLE not in data.dims:
        return 0
    names = label_texts(data[VARIABLE])
    if variable is not None and variable not in names:
        raise InputError(f"The variables are {', '.join(names)}, not {variable}.")
    return names.index(variable) if variable else 0


def _in_time(result: ResultLike) -> xr.Dataset:
    result = as_result(result)
    if timeline_dim(result) is None:
        raise InputError(
            f"The curves are enumerated by {', '.join(curve_dims(result))}, not by time alone. "
            "Select, or use depth_map."
        )
    return result


def _quantity(result: xr.Dataset) -> str:
    if VARIABLE_UNITS in result.coords:
        return plain_text(
            quantity_name(result, result[VARIABLE].item(), result[VARIABLE_UNITS].item())
        )
    return plain_text(quantity_name(result))


def _raster_of_map(curve: xr.DataArray) -> Raster | None:
    """The raster of one curve's points, if they form a map."""
    return raster_of(curve, InputAxes.of(curve), _PIXELS) if curve.ndim > 1 else None


def _gridded(result: ResultLike, quantile_level: float | None) -> tuple[xr.Dataset, Raster]:
    """The result at one level, and the raster of its cells."""
    result = as_result(result)
    raster = raster_of(result["status"], InputAxes.of(result), _PIXELS)
    if raster is None:
        raise InputError(
            f"The curves are enumerated by {', '.join(curve_dims(result))}, with no latitude and "
            "longitude. Use curves or depth_over_time."
        )
    return result.isel({LEVEL: level_index(result, quantile_level)}), raster
