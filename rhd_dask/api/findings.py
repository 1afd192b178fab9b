"""``outliers``, ``regions``, ``events`` and ``summary``."""

import pandas as pd
import xarray as xr

from rhd_dask.aliases import ResultLike
from rhd_dask.api.results import as_result, as_result_or_comparison
from rhd_dask.errors import InputError
from rhd_dask.results.accessors import curve_dims, is_comparison, is_history
from rhd_dask.results.arrangement import in_declared_order
from rhd_dask.results.examples import with_examples_found
from rhd_dask.results.history import at_highest_level
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import level_index, require_whole
from rhd_dask.view.events import Events
from rhd_dask.view.reasons import departure_columns
from rhd_dask.view.regions import FlaggedRegions, has_regions
from rhd_dask.view.summary import summarize
from rhd_dask.view.table import outlier_table


def outliers(result: ResultLike, *, quantile_level: float | None = None) -> pd.DataFrame:
    """The flagged curves with their labels, the most outlying first.

    >>> import rhd_dask
    >>> curves = rhd_dask.simulate(200).curves
    >>> curves[7] += 30
    >>> rhd_dask.outliers(rhd_dask.analyze(curves))[["curve", "outlier_kind"]].head(1)
       curve outlier_kind
    0      7    magnitude

    Args:
        result: A result or its path; or a job's history.
        quantile_level: One of the result's levels; by default the highest.

    Returns:
        The columns of ``rhd export``. Where curves have neighbours, ``region`` is a row of
        ``regions``. Of several variables, ``variable`` is the one that departs. For the examples,
        which are up to 200 of the most outlying, ``departs_at``, ``departure`` and ``against``
        tell the stretch, its mean departure and the baseline; ``explain`` tells those of the rest.
    """
    if isinstance(result, xr.Dataset) and is_history(result):
        if quantile_level is None:
            return outlier_table(at_highest_level(result))
        return outlier_table(result.isel({LEVEL: level_index(result, quantile_level)}))
    result = in_declared_order(as_result(result))
    level = level_index(result, quantile_level)
    return outlier_table(result.isel({LEVEL: level}), departure_columns(result, level))


def regions(result: ResultLike, *, quantile_level: float | None = None) -> pd.DataFrame:
    """Patches of neighbouring flagged cells, or runs of flagged times.

    Cells that share an edge or a corner are neighbours, across the seam too. The regions are
    numbered from 1, by the sum of outlyingness times area.

    Args:
        result: A result, or its path.
        quantile_level: One of the result's levels; by default the highest.

    Returns:
        ``name`` and ``n_cells``. For a patch ``area_km2``, its centre ``latitude`` and
        ``longitude``, and its outermost cells ``south``, ``north``, ``west`` and ``east``; for
        a run ``start`` and ``end``. The rest is of its most outlying curve: ``kind``,
        ``outlyingness``, where or when it ``departs_at`` most, that ``departure`` and what it is
        measured ``against``, and the ``position`` that ``explain`` takes. The departure is
        missing for a curve that is no example.
    """
    result = with_examples_found(as_result(result))
    if not has_regions(result):
        raise InputError(
            f"The curves are enumerated by {', '.join(curve_dims(result))}, with no positions or "
            "times, so they have no neighbours. List the outliers instead."
        )
    return FlaggedRegions(result, level_index(result, quantile_level)).table()


def events(result: ResultLike) -> pd.DataFrame:
    """Stretches of time that are unusual because they last, the strongest first.

    It needs curves that follow each other in time, such as daily maps. Suspect maps take no part.
    Scored maps are judged against their sample. This is no catalogue of marine heatwaves by
    Hobday's definition.

    Args:
        result: A result, or its path. Of several series, such as members, select one.

    Returns:
        The 20 strongest, and any others with a ``p_value`` under 0.05, numbered from 1. That is the
        chance that an ordinary record as long, whose neighbouring times are as alike, holds such an
        event anywhere. ``start``, ``end`` and ``peak`` are times, and ``n_times`` counts the sound
        ones. ``mean_departure`` and ``peak_departure`` are signed means over the footprint, in the
        data's unit. ``footprint`` says where that is, and ``area_share`` how large; maps also have
        the columns of ``regions`` for its centre and extent. ``strength`` gives the order.
    """
    return Events(in_declared_order(as_result(result))).table()


def summary(result: ResultLike) -> str:
    """The text that ``rhd run`` prints: what was read, how sure the ranking is, and the findings.

    Args:
        result: A result, or its path.
    """
    result = as_result_or_comparison(result)
    return summarize(
        result if is_comparison(result) else with_examples_found(require_whole(result))
    )
