"""Curves as they were recorded: sparse times, machine cycles, and spectra."""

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

    with mock.patch.object(common_points, "SHARE_COVERED", share):
        together = rhd_dask.analyze(of(runs), align=align)
        references = [rhd_dask.analyze(of(sound), align=align, clean=c) for c in (False, True)]
    rest = of(np.setdiff1d(runs, sound))
    results = [together, *(rhd_dask.score(reference, rest) for reference in references)]
    cells = [figures(result, faulty[result.run.values.astype(int)]) for result in results]
    ends = np.array([np.pad(r, (700, 0), "edge")[-700:] for _, r in of(runs).groupby("run").torque])
    return [*cells, by_numpy(ends, ends, faulty[runs])]


def figures(result: xr.Dataset, truth: np.ndarray) -> str:
    """The AUC, and the shares of the abnormal and of the other curves that are flagged."""
    flags, auc = result.outlier.values[0], roc_auc_score(truth, result.outlyingness.values[0])
    return f"{auc:.3f}; {flags[truth].mean():.0%}; {flags[~truth].mean():.1%}"


def by_numpy(sample: np.ndarray, new: np.ndarray, truth: np.ndarray) -> str:
    """The AUC of the distance from the sample's pointwise median."""
    distance = ((new - np.median(sample, axis=0)) ** 2).reshape(len(new), -1).sum(axis=1)
    return f"{roc_auc_score(truth, distance):.3f}"


def hydraulic() -> list[list[str]]:
    """Fitted to two thirds of the healthy cycles."""
    rig = xr.load_dataset(DATA / "fleets/hydraulic.nc")
    sensors, healthy = [*map(str, rig)], ((rig.pump_leak == 0) & (rig.valve == 100)).values
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(healthy))
    fitted = np.sort(shuffled[: len(shuffled) * 2 // 3])
    rest = np.setdiff1d(np.arange(len(healthy)), fitted)
    slow = rig.assign({name: rig[name][:, ::5].rename(second="slow") for name in sensors[:4]})
    values = rig.to_dataarray().values.swapaxes(0, 1)
    values = values / values[fitted].std(axis=(0, 2), keepdims=True)
    rows = []
    for name, data, points in (("Hydraulic", rig, None), ("Four sensors slower", slow, 60)):
        reference = rhd_dask.analyze(data.isel(cycle=fitted), var=sensors, resample=points)
        found = figures(rhd_dask.score(reference, data.isel(cycle=rest)), ~healthy[rest])
        rows.append([name, found, by_numpy(values[fitted], values[rest], ~healthy[rest])])
    rows[1][2] = ""
    return rows


def tablets() -> list[list[str]]:
    spectra, other_dose = np.load(DATA / "fleets/tablets.npz")["X"], np.arange(90) >= 70
    return [
        [
            f"Tablets, {transform or 'as they are'}",
            figures(rhd_dask.analyze(spectra, transform=transform), other_dose),
            "" if transform else by_numpy(spectra, spectra, other_dose),
        ]
        for transform in (None, "standardize", "derivative")
    ]


def glass() -> str:
    spectra, lines = np.load(DATA / "fleets/glass.npz")["X"], []
    for transform in (None, "standardize"):
        flagged = np.flatnonzero(rhd_dask.analyze(spectra, transform=transform).outlier[0])
        lines.append(f"Glass, {transform or 'as it is'}: rows {flagged.tolist()} are flagged.")
    return "\n".join(lines)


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
    cycles = table([*header, "With clean", "NumPy, ends aligned"], rows)
    others = table(["Data", "AUC; found; false", "NumPy"], hydraulic() + tablets())
    return "\n\n".join([text, cycles, others, glass()])


STUDIES = {"recorded": recorded}
