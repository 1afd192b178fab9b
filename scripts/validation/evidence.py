"""The p-values, the false discovery rate, and how many outliers the bulk rule bears."""

import warnings

import numpy as np
from scipy.ndimage import gaussian_filter

import rhd_dask
from validation.flags import SEEDS, analyze
from validation.generators import LAWS, clean_curves, fdaoutlier_model
from validation.study import Setting, sample, table

LEVELS = (0.001, 0.01, 0.05, 0.2, 0.5)
_N, _PLANTED = 200_000, 200


def p_value_shares(law: str, n: int, seed: int) -> list[float]:
    """The share of new clean curves under each level."""
    fitted, new = np.split(clean_curves(law, n + 5000, 50, seed), [n])
    p_values = rhd_dask.score(analyze(fitted), new).p_value.values
    return [(p_values <= level).mean() for level in LEVELS]


def p_values(setting: Setting) -> str:
    rows = [
        [
            f"{law}, n = {n:,}",
            *(f"{s:.2%}" for s in setting.repeat(SEEDS, p_value_shares, law, n).mean(axis=0)),
        ]
        for law in LAWS
        for n in (50, 5000)
    ]
    return table(["New clean curves with p at most", *LEVELS], rows)


def discoveries(law: str, seed: int) -> list[int]:
    """Flags among clean curves; then the found and the false ones, with outliers planted."""
    correlated = law not in LAWS
    curves = clean_curves("Gaussian" if correlated else law, _N, 50, seed)
    if correlated:
        cells = gaussian_filter(curves.reshape(400, 500, -1), (3, 3, 0), mode="wrap")
        curves = (cells * (curves.std() / cells.std())).reshape(_N, -1)
    clean = int(analyze(curves, false_discovery_rate=0.05).outlier.sum())
    rng = np.random.default_rng(seed)
    rows = rng.choice(_N, _PLANTED, replace=False)
    for row, start in zip(rows, rng.integers(0, 45, _PLANTED), strict=True):
        curves[row, start : start + 5] += 8
    flagged = analyze(curves, false_discovery_rate=0.05).outlier.values[0]
    return [clean, flagged[rows].sum(), flagged.sum() - flagged[rows].sum()]


def false_discoveries(setting: Setting) -> str:
    rows = [
        [law, *(f"{count:.1f}" for count in setting.repeat(SEEDS, discoveries, law).mean(axis=0))]
        for law in (*LAWS, "Gaussian, correlated cells")
    ]
    return table(["200,000 curves", "Flags if clean", "Found of 200", "False beside them"], rows)


def contaminated(model: int, share: float, seed: int) -> list[float]:
    """The share found among 2,000, and whether a warning came. Model 0 is the paper's."""
    if model:
        curves, outlier = fdaoutlier_model(model, 2000, seed, share)
    else:
        data = sample(2000, seed, outlier_fraction=share)
        curves, outlier = data.curves.values, data.true_outlier.values
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rhd_dask.DataWarning)
        flagged = rhd_dask.analyze(curves).outlier.values[0]
    return [flagged[outlier].mean(), any("stand apart" in str(w.message) for w in caught)]


def breakdown(setting: Setting) -> str:
    shares, rows = (0.05, 0.12, 0.2, 0.3), []
    for model in range(10):
        means = [setting.repeat(SEEDS, contaminated, model, share).mean(axis=0) for share in shares]
        cells = [f"{found:.0%}" + (f" ({warned:.0%})" if warned else "") for found, warned in means]
        rows.append([f"Model {model}" if model else "The paper's eight kinds", *cells])
    return table(["Found (runs that warn)", *(f"{share:.0%} outliers" for share in shares)], rows)


STUDIES = {study.__name__: study for study in (p_values, false_discoveries, breakdown)}
