"""What to try when too few curves are complete, and why differences may not be ranked."""

import dask
import numpy as np
import xarray as xr

from rhd_dask.curves.axes import holds_dates
from rhd_dask.curves.calendars import days_since_1970
from rhd_dask.curves.curves import VARIABLE, Curves
from rhd_dask.curves.labels import label_texts
from rhd_dask.curves.notes import warn_data
from rhd_dask.fpca.basis import FEWEST_CURVES, TooFewCurves
from rhd_dask.options import PreparationOptions
from rhd_dask.results.accessors import along_dims, preparation_of

_FOR_GAPS = "estimate the gaps (--gaps estimate), or bridge short ones (--gaps interpolate)"


def advice_on_too_few(curves: Curves, options: PreparationOptions) -> str:
    """How many curves were read, and the options that would give enough."""
    (n, p), notes = curves.shape, curves.provenance.notes
    read = (
        f"{n:,} {'was' if n == 1 else 'were'} read, of {p:,} points along {', '.join(curves.along)}"
    )
    read += f" ({'; '.join(notes)})." if notes else "."
    if n < FEWEST_CURVES:
        return f"{read} {_to_make_more(curves)}"
    has_value = np.isfinite(curves.data.data)
    (counts,) = dask.compute(has_value.sum(axis=tuple(range(len(curves.dims)))))
    recorded = _for_curves_as_recorded(options, is_line=len({*curves.along} - {VARIABLE}) == 1)
    if counts.max() < FEWEST_CURVES:
        return f"{read} Nearly all values are missing. Check the variable and the box.{recorded}"
    if curves.along == (curves.axes.time,) and (span := _common_span(curves, counts)):
        return (
            f"{read} Outside {span[0]} to {span[1]}, times are held by few of them. Keep those "
            f"(--time-range {span[0]},{span[1]}), {_FOR_GAPS}.{recorded}"
        )
    return f"{read} To keep those with holes, {_FOR_GAPS}.{recorded}"


def _for_curves_as_recorded(options: PreparationOptions, is_line: bool) -> str:
    """The sentences on ``align`` and ``resample``, where those could be added."""
    if not is_line or options.fold or options.monthly or options.anomalies:
        return ""
    align = " If the curves differ in length or start, pass --align start, end or stretch."
    resample = " If curves or variables have times of their own, pass --resample N."
    return ("" if options.align else align) + ("" if options.resample else resample)


def _to_make_more(curves: Curves) -> str:
    time = curves.axes.times(curves.grid)
    if time is None or not holds_dates(time):
        return (
            "Check which dimension the curves run along (--along), or a table's layout (--layout). "
            "A series with dates can be cut into curves (--fold year, week or day)."
        )
    days = days_since_1970(time)
    step = np.median(np.diff(days))
    unit = "day" if step < 0.9 else "week" if step < 2 and np.ptp(days) < 3 * 365 else "year"
    return f"To cut a series into a curve for each {unit}, pass --fold {unit}."


def _common_span(curves: Curves, counts: np.ndarray) -> list[str] | None:
    """The ends of the longest run of times that nearly all curves have, if that leaves some out."""
    time = curves.axes.times(curves.grid)
    held = np.flatnonzero(counts)
    is_common = counts[held] >= 0.9 * counts.max()
    run = np.cumsum(~is_common)
    longest = held[is_common & (run == np.bincount(run, is_common).argmax())]
    if time is None or is_common.all() or len(longest) < max(len(held) // 10, 2):
        return None
    if not (holds_dates(time) or time.dtype.kind in "fiu"):
        return None
    return [text.partition(" ")[0] for text in label_texts(time[longest[[0, -1]]])]


def warn_most_left_out(result: xr.Dataset) -> None:
    """Warn if more curves have gaps than were ranked."""
    n_gappy, n_used = result.attrs["n_has_gaps"], result.attrs["n_used"]
    if n_gappy > n_used and (options := preparation_of(result)).gaps == "omit":
        recorded = _for_curves_as_recorded(options, len({*along_dims(result)} - {VARIABLE}) == 1)
        warn_data(
            f"{n_gappy:,} of {n_gappy + n_used:,} curves have gaps, and were left out. To rank "
            f"them, narrow the times (--time-range), {_FOR_GAPS}.{recorded}"
        )


def nothing_to_rank(comparison: xr.Dataset) -> str:
    """Why the differences of two inputs have no order; empty if they may have one."""
    n_differing = int(comparison["difference_count"].sum())
    if not n_differing:
        return "no two values differ"
    least, most = (
        float(comparison["difference_min"].min()),
        float(comparison["difference_max"].max()),
    )
    if n_differing == comparison["common_count"].sum() and most - least <= 1e-3 * abs(most):
        return "all values differ by the same amount"  # the rest is rounding
    return ""


def not_ranked_for(error: Exception) -> str:
    """The same, where the FPCA has refused them."""
    if isinstance(error, TooFewCurves):
        return f"fewer than {FEWEST_CURVES} curves are complete in both inputs"
    return "the differences do not vary from curve to curve"
