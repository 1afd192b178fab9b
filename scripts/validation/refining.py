"""Refined depths against exact ones, and how far a ranking depends on the seed, on M and on J."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import spearmanr

import rhd_dask
from validation.exact import exact_counts
from validation.gaps import ostia
from validation.real_data import DATA
from validation.study import Setting, sample, table

SETTINGS: dict[str, dict[str, Any]] = {
    "M = 1,000": {},
    "M = 10,000": {"n_directions": 10_000},
    "Refined": {"refine": True},
    "u = 0.5": {"quantile_levels": 0.5},
}


@functools.cache
def data_sets() -> dict[str, np.ndarray]:
    sst = ostia().groupby("time.month")
    cells = (sst - sst.mean()).values.reshape(54, -1).T
    sets = {
        "The paper's inliers": sample(3000, 0).curves.values,
        "Rough curves": sample(3000, 0, model="rough").curves.values,
        "OSTIA anomalies": cells[~np.isnan(cells[:, 0])][::2],
    }
    for name in ("ItalyPower", "Wafer") if DATA.exists() else ():
        sets[name] = np.load(DATA / "labelled" / f"{name}.npz")["X"]
    return sets


def analyze(curves: np.ndarray, **options: Any) -> xr.Dataset:
    """The flags play no part here, so they are the cheapest."""
    return rhd_dask.analyze(curves, rule="paper", factor=3, **options)


def against_exact(name: str, n_components: int, n: int, seed: int) -> np.ndarray:
    """Shares of the counts that are equal to the exact ones and lower, unrefined and refined."""
    curves = np.random.default_rng(seed).permutation(data_sets()[name])[:n]
    options = {"n_components": n_components, "quantile_levels": [0.5, 0.95]}
    results = [analyze(curves, refine=refine, **options) for refine in (False, True)]
    scores, eigenvalues = results[0].scores.values.T, results[0].eigenvalue.values
    exact = [exact_counts(scores, scores, eigenvalues, x) for x in results[0].regularization.values]
    excess = np.array([np.rint(result.depth.values * n) - exact for result in results])
    return np.array([(excess == 0).mean(axis=(1, 2)), (excess < 0).mean(axis=(1, 2))])


def exactness(setting: Setting) -> str:
    rows = []
    for n_components, n in [(2, 1000), (3, 150)]:
        found = [setting.repeat(2, against_exact, name, n_components, n) for name in data_sets()]
        equal, lower = np.mean(found, axis=(0, 1))
        cells = [f"{same:.2%} / {less:.2%}" for same, less in zip(equal, lower, strict=True)]
        rows.append([f"J = {n_components}, n = {n:,}", *cells])
    return table(["Counts equal / lower", "M = 1,000", "Refined"], rows)


def _agreement(one: np.ndarray, two: np.ndarray) -> list[float]:
    """Spearman's correlation, and the share of the least deep 5% in common, ties included."""
    low = [depth <= np.quantile(depth, 0.05, method="lower") for depth in (one, two)]
    return [spearmanr(one, two).statistic, (low[0] & low[1]).sum() / np.sum(low, axis=1).mean()]


def two_seeds(name: str, options: dict[str, Any], seed: int) -> list[float]:
    """Mean depth, tied share; the estimated and the real agreement of ``depth_order``."""
    one, two = (analyze(data_sets()[name], seed=s, **options) for s in (seed, 1000 + seed))
    own = [one.depth.mean(), one.tied_share, one.seed_correlation, one.seed_overlap]
    real = _agreement(one.depth_order.values[0], two.depth_order.values[0])
    return [*(each.item() for each in own), *real]


def stability(setting: Setting) -> str:
    depths, agreements = [], []
    for name, curves in data_sets().items():
        found = [
            setting.repeat(6, two_seeds, name, options).mean(axis=0)
            for options in SETTINGS.values()
        ]
        label = f"{name}, n = {len(curves):,}, J = {analyze(curves).attrs['n_components']}"
        depths.append([label, *(f"{f[0]:.4f} / {f[1]:.0%}" for f in found)])
        agreements += [
            [f"{name}: correlation", *(f"{f[2]:.3f} / {f[4]:.3f}" for f in found)],
            ["... least deep 5%", *(f"{f[3]:.0%} / {f[5]:.0%}" for f in found)],
        ]
    curves = data_sets()["The paper's inliers"]
    fixed = {"refine": True, "regularization": analyze(curves).regularization.values}
    correlation = setting.repeat(6, two_seeds, "The paper's inliers", fixed)[:, 4].min()
    parts = (
        table(["Mean depth / tied at the least", *SETTINGS], depths),
        table(["Estimated / real", *SETTINGS], agreements),
        f"Refined at a given lambda, the paper's inliers: at least {correlation:.5f}.",
    )
    return "\n\n".join(parts)


def components(_: Setting) -> str:
    """The default J against others, with so many directions that the seed adds little."""
    rows, others = [], (2, 4, 6, 10, 14)
    for name, curves in data_sets().items():
        usual, *depths = (
            analyze(curves, n_components=j, n_directions=10_000).depth.values[0]
            for j in (None, *others)
        )
        cells = ["{:.2f} / {:.0%}".format(*_agreement(usual, depth)) for depth in depths]
        rows.append([name, *cells])
    return table(["Correlation / least deep 5%", *(f"J = {j}" for j in others)], rows)


STUDIES = {study.__name__: study for study in (exactness, stability, components)}
