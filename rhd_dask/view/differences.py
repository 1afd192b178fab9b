"""How two inputs differ, in words: when, where and by how much."""

import json

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.labels import label_texts, number_text, position_text
from rhd_dask.curves.notes import listed
from rhd_dask.results.schema import COMPARED, COMPARISON_VARIABLES, MINUS, NOT_RANKED, Agreement

_MOST_STRETCHES = 5


def comparison_lines(result: xr.Dataset) -> list[str]:
    """The lines of the summary; none unless the result is of differences."""
    if "compared_status" not in result:
        return []
    names = [name for name, spec in COMPARISON_VARIABLES.items() if COMPARED in spec.dims]
    times = result[[name for name in names if name in result]].compute()
    status, texts = times["compared_status"].values, np.array(label_texts(times["compared_time"]))
    in_both, differs = status <= Agreement.DIFFERS, status == Agreement.DIFFERS
    second = listed(json.loads(result.attrs[MINUS]), 2, 200) or "an array"
    n, n_differing = int(in_both.sum()), int(differs.sum())
    verdict = (
        f"{n_differing:,} of the {_count(n, 'time')} in both {'differ' + 's' * (n_differing == 1)}"
    )
    if not n_differing:
        verdict = f"the two are identical at {'all ' * (n > 1)}{_count(n, 'time')} that both have"
    lines = [f"the input minus {second}: {verdict}"]
    if n_differing:
        lines += _differing(result, times.isel({COMPARED: in_both}), texts[in_both])
    for words, chosen in (
        ("identical at", (status == Agreement.IDENTICAL) & bool(n_differing)),
        ("only the input has", status == Agreement.ONLY_FIRST),
        ("only minus has", status == Agreement.ONLY_SECOND),
    ):
        if chosen.any():
            spans = [_span(texts[run]) for run in _runs(chosen)]
            lines.append(
                f"{words} {_count(chosen.sum(), 'time')}: {listed(spans, _MOST_STRETCHES)}"
            )
    if NOT_RANKED in result.attrs:
        return [*lines, f"nothing was ranked, as {result.attrs[NOT_RANKED]}"]
    if result.attrs["kind"] == "scored":
        return [*lines, "below, the differences are judged against those of the sample"]
    return [
        *lines,
        "below, the differences are ranked; a change that most curves share is no outlier",
    ]


def comparison_sentences(result: xr.Dataset) -> list[str]:
    """The same for the report."""
    return [f"{text[0].upper()}{text[1:]}." for text in comparison_lines(result)]


def _differing(result: xr.Dataset, times: xr.Dataset, texts: np.ndarray) -> list[str]:
    """A line for each of the largest stretches of times that differ, and for the peak."""
    noun = "curve" if Axes.of(result).positions(result["cell_difference_count"]) is None else "cell"
    differs = times["compared_status"].values == Agreement.DIFFERS
    changed = np.sum([times[f"{k}_count"] for k in ("difference", "only_first", "only_second")], 0)
    runs = _runs(differs)

    def line(run: np.ndarray) -> str:
        span = _span(texts[run]) + (f" ({_count(len(run), 'time')})" if len(run) > 1 else "")
        return f"{span}: {_how(times.isel({COMPARED: run}), noun)}"

    lines = []
    if len(runs) > _MOST_STRETCHES:
        lines.append(f"in {len(runs):,} stretches, from {line(np.flatnonzero(differs))}")
        lines.append(f"the {_MOST_STRETCHES} with the most changed values:")
        largest = np.argsort([-changed[run].sum() for run in runs], kind="stable")
        runs = [runs[k] for k in np.sort(largest[:_MOST_STRETCHES])]
    lines += [f"  {line(run)}" for run in runs]
    if times["difference_count"].any():
        lines.append(_peak(result, times, texts))
    return lines


def _how(times: xr.Dataset, noun: str) -> str:
    """How many cells differ in one stretch, by how much, and where."""
    facts, counts = [], times["difference_count"].values
    if counts.any():
        own = times.isel({COMPARED: counts > 0})
        mean = float(np.average(own["difference_mean"], weights=own["difference_count"]))
        ends = float(own["difference_min"].min()), float(own["difference_max"].max())
        least, most = (number_text(end, "+") for end in ends)
        rms = np.sqrt(np.average(own["difference_rms"] ** 2, weights=own["difference_count"]))
        spread = "" if least == most else f" on average (rms {number_text(rms)}, {least} to {most})"
        among = _count(times["common_count"].values.max(), noun)
        facts.append(f"{_range(counts)} of {among} by {_amount(mean, times)}{spread}")
    for name, whose in (("only_first_count", "minus"), ("only_second_count", "the input")):
        if (counts := times[name].values).any():
            facts.append(f"{_range(counts)} {noun}{'s' * int(counts.max() > 1)} missing in {whose}")
    if "difference_box" in times and np.isfinite(box := _box(times)).all():
        south, north, west, east = box
        corners = dict.fromkeys([position_text(south, west), position_text(north, east)])
        facts.append(f"{'at' if len(corners) == 1 else 'from'} {' to '.join(corners)}")
    return "; ".join(facts)


def _box(times: xr.Dataset) -> list[float]:
    south, north, west, east = times["difference_box"].transpose(..., COMPARED)
    return [float(edge) for edge in (south.min(), north.max(), west.min(), east.max())]


def _peak(result: xr.Dataset, times: xr.Dataset, texts: np.ndarray) -> str:
    peaks = result["cell_difference_peak"].compute()
    place = np.unravel_index(np.nanargmax(np.abs(peaks.values)), peaks.shape)
    at = peaks[place]
    when = texts[
        np.argmax(times["difference_max" if at > 0 else "difference_min"].values == at.item())
    ]
    axes, labels = Axes.of(result), []
    positions = axes.positions(peaks)
    for dim, k in zip(peaks.dims, place, strict=True):
        if not (positions and dim in axes.horizontal_dims(peaks)):
            labels.append(f"{dim} {label_texts(peaks[dim][k])[0]}")
    if positions:
        latitude, longitude = (float(at[each.name]) for each in positions)
        labels.append(position_text(latitude, longitude))
    return f"the largest difference is {_amount(at.item(), times)}, at {', '.join([when, *labels])}"


def _runs(chosen: np.ndarray) -> list[np.ndarray]:
    places = np.flatnonzero(chosen)
    return np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)


def _span(texts: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(texts[[0, -1]]))


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * int(n != 1)}"


def _range(counts: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{n:,}" for n in (counts.min(), counts.max())))


def _amount(value: float, times: xr.Dataset) -> str:
    return f"{number_text(value, '+')} {times['difference_mean'].attrs.get('units', '')}".rstrip()
