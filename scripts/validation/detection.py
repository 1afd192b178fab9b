"""The bulk rule beside the paper's rule and the peers, with J = 6."""

from typing import Any

import iris_sample_data
import numpy as np
import xarray as xr

import rhd_dask
from validation.peers import functional_flags, general_flags
from validation.study import Setting, sample, table

N = 20_000
PEERS_UP_TO = 20_000
Case = tuple[np.ndarray, np.ndarray]  # curves, and the kind of each: 0 for an inlier


def simulated(seed: int, n: int = N, **options: Any) -> Case:
    data = sample(n, seed, **options)
    return data.curves.values, data.true_kind.values


def copies(seed: int) -> Case:
    curves, kinds = simulated(seed)
    curves[:50], kinds[:50] = sample(1, seed, outlier_fraction=1, outliers="quadratic").curves, 1
    return curves, kinds


def _plant(curves: np.ndarray, changes: list[np.ndarray], rng: np.random.Generator) -> Case:
    """Add the changes, in equal parts and with random signs, to 1% of the curves."""
    rows = rng.choice(len(curves), len(curves) // 100, replace=False)
    kinds = np.zeros(len(curves), int)
    kinds[rows] = 1 + np.arange(len(rows)) % len(changes)
    curves[rows] += rng.choice([-1, 1], (len(rows), 1)) * np.array(changes)[kinds[rows] - 1]
    return curves, kinds


def seasons(seed: int) -> Case:
    """Seasonal cycles of skewed size with red noise; a step, a spike, a drift or a second cycle."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 2, 72)
    noise = rng.normal(0, 0.15, (N, len(t)))
    for k in range(1, len(t)):
        noise[:, k] += 0.6 * noise[:, k - 1]
    cycle = rng.gamma(4, 0.5, (N, 1)) * np.sin(2 * np.pi * (t + rng.normal(0, 0.03, (N, 1))))
    changes = [
        1.0 * (t > 1.2),
        2.0 * (np.arange(len(t)) == 20),
        0.75 * t,
        0.5 * np.sin(4 * np.pi * t),
    ]
    return _plant(rng.normal(0, 1, (N, 1)) + cycle + noise, changes, rng)


def growth(seed: int) -> Case:
    """Logistic growth, a curved family; a dip, a late fall, or a ripple."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 1, 40)
    height, rate, middle = rng.lognormal([0, 2.3, -0.7], [0.2, 0.2, 0.15], (N, 3)).T[..., None]
    curves = height / (1 + np.exp(-rate * (t - middle))) + rng.normal(0, 0.01, (N, len(t)))
    changes = [
        0.1 * np.exp(-(((t - 0.6) / 0.05) ** 2)),
        0.5 * (t - 0.7).clip(0),
        0.03 * np.sin(40 * t),
    ]
    return _plant(curves, changes, rng)


def ostia(seed: int) -> Case:
    """Real SST; 3 K for three months, a step of 2 K, 4 K for one month, or a shift of 7 K."""
    sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature.values
    curves = sst.reshape(len(sst), -1).T.astype(float)
    month = np.arange(len(sst))
    changes = [3.0 * (abs(month - 20) < 2), 2.0 * (month > 30), 4.0 * (month == 9), 7.0 + 0 * month]
    return _plant(curves[~np.isnan(curves[:, 0])], changes, np.random.default_rng(seed))


CASES: dict[str, tuple[Any, dict[str, Any], str]] = {
    "Benchmark, 1% outliers": (simulated, {"outlier_fraction": 0.01}, "≥ 90% (≥ 50%) / ≤ 0.7%"),
    "Benchmark, 0.1%": (simulated, {"outlier_fraction": 0.001}, "≥ 85% / ≤ 0.7%"),
    "Benchmark, 5%": (simulated, {"outlier_fraction": 0.05}, "≥ 85% / ≤ 0.7%"),
    **{
        f"Clean {name}, n = {n:,}": (simulated, {"model": model, "n": n}, target)
        for name, model, sizes, target in [
            ("smooth Gaussian", "gaussian", (2000, N, 1_000_000), "0.3% to 1%"),
            ("rough Gaussian", "rough", (2000, N, 1_000_000), "0.3% to 1%"),
            ("t(5)", "t5", (2000, N), "≤ 1.5%"),
        ]
        for n in sizes
    },
    "50 copies of one outlier": (copies, {}, "100%"),
    "Phase outliers": (simulated, {"model": "bumps", "outlier_fraction": 0.01}, ""),
    "The eight kinds among rough curves": (
        simulated,
        {"model": "rough", "outlier_fraction": 0.01},
        "",
    ),
    "Seasonal cycles": (seasons, {}, ""),
    "Growth curves": (growth, {}, ""),
    "Planted in OSTIA": (ostia, {}, ""),
}


def trial(name: str, seed: int) -> np.ndarray:
    """Per detector, the shares flagged of the inliers, of all outliers, and of each kind."""
    make, options, _ = CASES[name]
    curves, kinds = make(seed, **options)
    rules = [{}, {"rule": "paper", "factor": 3}][: 1 + (len(curves) <= PEERS_UP_TO)]
    flags = [
        rhd_dask.analyze(curves, n_components=6, seed=seed, **r).outlier.values[0] for r in rules
    ]
    if len(curves) <= PEERS_UP_TO:
        flags += [*functional_flags(curves), *general_flags(curves, [curves])[0]]
    groups = [kinds == 0, kinds > 0, *(kinds == kind for kind in np.unique(kinds[kinds > 0]))]
    return np.array([[flag[group].mean() for group in groups if group.any()] for flag in flags])


def _cell(shares: np.ndarray) -> str:
    false, *found = shares
    worst = f" ({min(found[1:]):.0%})" if len(found) > 2 else ""
    return (f"{found[0]:.0%}{worst} / " if found else "") + f"{false:.2%}"


def detection(setting: Setting) -> str:
    rows = []
    for name, (*_, target) in CASES.items():
        cells = [_cell(shares) for shares in setting.repeat(10, trial, name).mean(axis=0)]
        rows.append([name, target, *cells, *["not run"] * (6 - len(cells))])
    header = [
        "Found (worst kind) / false",
        "Target",
        "Bulk rule",
        "Paper's, f = 3",
        "MUOD",
        "TVD-MSS",
        "kNN",
        "IsolationForest",
    ]
    return table(header, rows)


STUDIES = {"detection": detection}
