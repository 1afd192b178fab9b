"""The option ``by``: real meters with planted faults, taxis, and made-up fleets without faults."""

import runpy
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr
from sklearn.metrics import roc_auc_score

import rhd_dask
from rhd_dask.detect import calibration, habits
from rhd_dask.detect.outlier_tests import TESTS
from rhd_dask.prepare.peers import model, spreads
from validation.real_data import DATA, or_skip
from validation.study import Setting, table

SIZES = [5, 10, 20, 50, 500]
EVENTS = ["2014-11-02", "2014-11-27", "2014-12-25", "2015-01-01", "2015-01-27"]


def _without(name: str) -> AbstractContextManager[Any]:
    return mock.patch.dict(TESTS, {name: replace(TESTS[name], n_shares=0)})


CHANGES = {
    "None": nullcontext,
    "No test of the texture": lambda: _without("group_texture"),
    "No test of the distance": lambda: _without("group"),
    "Tails as without `by`": lambda: mock.patch.object(calibration, "_GROUPS_WEIGHT", np.inf),
    "A fifth of a group may be set aside": lambda: mock.patch.object(model, "_MOST_ASIDE", 0.2),
    "Members are set aside alike in small groups": lambda: mock.patch.object(model, "_UNSURE", 0),
    "No profile of a group's own": lambda: mock.patch.object(spreads, "_OWN_PROFILE", 0.0),
    "No leeway for small groups": lambda: mock.patch.object(spreads, "_FAR", 0.5),
    "No allowance for habits": lambda: mock.patch.object(habits, "_ERRORS", 1e9),
}


def planted(is_held_out: bool, seed: int) -> tuple[xr.DataArray, np.ndarray]:
    """The first 150 live meters, or the other 107, with each day's fault."""
    kwh = xr.load_dataset(DATA / "fleets/meters.nc").kwh
    live = np.flatnonzero((kwh.values.reshape(len(kwh), -1, 96).sum(axis=2) > 0.5).all(axis=1))
    plant = runpy.run_path(str(DATA.parent / "tools/meter_faults.py"))["plant"]
    return plant(kwh if is_held_out else kwh[live[150:]], seed)


def meter_trial(method: str, is_held_out: bool, seed: int) -> list[float]:
    """The AUC; the shares found, of all faults and of each kind; and of the other days flagged."""
    series, kinds = planted(is_held_out, seed)
    if method == "NumPy":
        days = series.values.reshape(*kinds.shape, -1)
        distance = np.linalg.norm(days - np.median(days, axis=1, keepdims=True), axis=2)
        score = distance / np.median(distance, axis=1, keepdims=True)
        flags = score > np.quantile(score[kinds == ""], 0.99)
    else:
        with warnings.catch_warnings(action="ignore"):
            result = rhd_dask.analyze(series, fold="day", by=method or None)
        score, flags = result.outlyingness.values[0], result.outlier.values[0]
    by_kind = [flags[kinds == kind].mean() for kind in np.unique(kinds)]
    auc = roc_auc_score(kinds.ravel() != "", score.ravel())
    return [auc, flags[kinds != ""].mean(), *by_kind]


def clean_fleet(sizes: list[int], scatter: float, seed: int) -> np.ndarray:
    """(2, sizes): the shares flagged of a sample of the paper's curves, and of new ones.

    There are 3,000 curves for each size. Each group has a mean of its own, and a lognormal scale.
    """
    counts = np.repeat(sizes, [3000 // size for size in sizes])
    group, rng = np.repeat(np.arange(len(counts)), counts), np.random.default_rng(seed)
    means = 5 * rhd_dask.simulate(len(counts), seed=seed + 2000).curves.values
    scales = rng.lognormal(0, scatter, (len(counts), 1))
    sample, new = (
        ((rhd_dask.simulate(len(group), seed=own).curves + means[group]) * scales[group])
        .assign_coords(group=("curve", group))
        .compute()
        for own in (seed, seed + 1000)
    )
    result = rhd_dask.analyze(sample, by="group", n_directions=50)
    flags = [each.outlier.values for each in (result, rhd_dask.score(result, new))]
    return np.reshape(flags, (2, len(sizes), -1)).mean(axis=2)


def changed_trial(change: str, seed: int) -> list[float]:
    with CHANGES[change](), warnings.catch_warnings(action="ignore"):
        auc, found, false, *_ = meter_trial("household", False, seed)
        return [auc, found, false, *clean_fleet([5, 500], 0.7, seed)[:, 0]]


def meters(setting: Setting) -> str:
    methods = {
        "`by=household`": ("household", True),
        "... on the meters that it was tuned on": ("household", False),
        "`by=[household, dayofweek]`": ("household,dayofweek", True),
        "Without `by`": ("", True),
        "NumPy: the distance from the meter's median day, over its median": ("NumPy", True),
    }
    rows = []
    for name, arguments in methods.items():
        auc, found, false, *kinds = setting.repeat(5, meter_trial, *arguments).mean(axis=0)
        of_kinds = " / ".join(f"{share:.0%}" for share in kinds)
        rows.append([name, f"{auc:.3f}", f"{found:.0%}", of_kinds, f"{false:.1%}"])
    header = ["Method", "AUC", "Found", "Dead / stuck / tripled / late", "Other days flagged"]
    result = rhd_dask.analyze(DATA / "fleets/nyc_taxi.csv", fold="day", by="dayofweek")
    flagged = {*rhd_dask.outliers(result).date.dt.strftime("%Y-%m-%d")}
    taxis = f"Taxis: {len(flagged)} flags; events missed: {sorted({*EVENTS} - flagged)}"
    return f"{table(header, rows)}\n\n{taxis}"


def group_sizes(setting: Setting) -> str:
    rows = []
    for scatter in (0, 0.7):
        alone = [setting.repeat(5, clean_fleet, [size], scatter) for size in SIZES]
        mixed = setting.repeat(5, clean_fleet, SIZES, scatter)
        for name, found in (("One size", np.concatenate(alone, axis=2)), ("All sizes", mixed)):
            cells = [f"{old:.1%} / {new:.1%}" for old, new in found.mean(axis=0).T]
            rows.append([name, "Unequal" if scatter else "Equal", *cells])
    return table(["In one fleet", "Scales", *SIZES], rows)


def parts_of_by(setting: Setting) -> str:
    rows = []
    for change in CHANGES:
        auc, found, false, old, new = setting.repeat(4, changed_trial, change).mean(axis=0)
        rows.append(
            [change, f"{auc:.3f}", f"{found:.0%}", f"{false:.1%}", f"{old:.1%} / {new:.1%}"]
        )
    return table(["Change", "AUC", "Found", "Other days", "Groups of 5: sample / new"], rows)


STUDIES = {
    "meters": or_skip(meters),
    "group_sizes": group_sizes,
    "parts_of_by": or_skip(parts_of_by),
}
