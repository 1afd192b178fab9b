"""Curves as they were recorded: screws of unequal length, sparse times, and the log of meters."""

from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.metrics import roc_auc_score

import rhd_dask
from rhd_dask.prepare import common_points
from validation.real_data import DATA
from validation.study import Setting, sample, table


def sparse_trial(options: dict[str, object], noise: float, seed: int) -> list[float]:
    """The depths' correlation with the whole curves', and the shares flagged and left out."""
    curves, rng = sample(1000, seed, n_points=200).curves, np.random.default_rng(seed)
    at, rows = curves[curves.dims[1]].values, []
    for k, curve in enumerate(curves.values):
        times = rng.uniform(at[0], at[-1], rng.integers(8, 16))
        values = np.interp(times, at, curve) + noise * rng.normal(size=len(times))
        rows.append(pd.DataFrame({"id": k, "time": times, "value": values}))
    whole = rhd_dask.analyze(curves, quantile_levels=0.5)
    result = rhd_dask.analyze(pd.concat(rows, ignore_index=True), quantile_levels=0.5, **options)
    used = result.status.values == 0
    correlation = np.corrcoef(whole.depth.values[0, used], result.depth.values[0, used])[0, 1]
    return [correlation, result.outlier.values[0, used].mean(), 1 - used.mean()]


def sparse(setting: Setting) -> str:
    rows = []
    for noise in (0, 0.2):
        for options in ({"resample": 25}, {"resample": 100}, {"resample": 25, "gaps": "estimate"}):
            found = setting.repeat(5, sparse_trial, options, noise)
            named = ", ".join(f"{name}={value}" for name, value in options.items())
            shares = (f"{share:.1%}" for share in found[:, 1:].mean(axis=0))
            rows.append([named, noise, f"{found[:, 0].min():.3f}", *shares])
    header = ["8 to 15 random times", "Noise", "Least correlation", "Flagged", "Left out"]
    return table(header, rows)


def screws(half: int, align: str, share: float) -> list[str]:
    """Fitted to all the runs of one half; and to half of its sound ones, to score the rest."""
    readings = pd.read_parquet(DATA / "fleets/screws.parquet")
    faulty = pd.read_csv(DATA / "fleets/screws_verdicts.csv").faulty.values == 1
    runs = np.sort(np.random.default_rng(0).permutation(len(faulty)).reshape(2, -1)[half])
    sound = runs[~faulty[runs]][::2]

    def of(chosen: np.ndarray) -> pd.DataFrame:
        return readings[readings.run.isin(chosen)].reset_index(drop=True)

    def figures(result: xr.Dataset) -> str:
        truth, flags = faulty[result.run.values.astype(int)], result.outlier.values[0]
        auc = roc_auc_score(truth, result.outlyingness.values[0])
        return f"{auc:.3f}; {flags[truth].mean():.0%}; {flags[~truth].mean():.1%}"

    with mock.patch.object(common_points, "SHARE_COVERED", share):
        together, reference = (rhd_dask.analyze(of(k), align=align) for k in (runs, sound))
    return [figures(together), figures(rhd_dask.score(reference, of(np.setdiff1d(runs, sound))))]


def recorded(setting: Setting) -> str:
    text = sparse(setting)
    if not (DATA / "fleets").exists():
        return text
    usual = common_points.SHARE_COVERED
    cases = [(0, "end", share) for share in (0.5, usual, 1)]
    cases += [(1, align, usual) for align in ("end", "start", "stretch")]
    rows = [
        [("Tuned on", "Held out")[half], align, share, *found]
        for (half, align, share), found in zip(
            cases, setting.pool.map(screws, *zip(*cases, strict=True)), strict=True
        )
    ]
    header = ["Screws", "align", "Share covered", "One fit: AUC; found; false", "Fit to sound runs"]
    return f"{text}\n\n{table(header, rows)}"


STUDIES = {"recorded": recorded}
