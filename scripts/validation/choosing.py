"""Choosing lambda as section 2.5 proposes: by classification, and by the rank test's power."""

import warnings

import numpy as np
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier

import rhd_dask
from rhd_dask.estimator import RHDClassifier
from validation.drift import by_batch
from validation.real_data import DATA
from validation.study import Setting, sample, table

LEVELS = [0.2, 0.5, 0.7, 0.9, 0.95, 1]
CHANGES = ["Raised by 1.5", "Tilt of ±0.3", "Shape 1.5 times as strong"]


def accuracies(name: str, seed: int) -> list[float]:
    """Of four classifiers on half of a set; then the level picked, and the share of outsiders."""
    warnings.filterwarnings("ignore", "Only one sample")
    with np.load(DATA / "labelled" / f"{name}.npz") as file:
        curves, labels = file["X"].astype(float), file["cls"]
    old, new, known, truth = train_test_split(
        curves, labels, test_size=0.5, stratify=labels, random_state=seed
    )
    ours = [RHDClassifier(outsiders=rule).fit(old, known) for rule in ("auto", "lda")]
    explained = np.cumsum(PCA().fit(old).explained_variance_ratio_)
    pca = PCA(np.clip(explained.searchsorted(0.95) + 1, 6, 20), svd_solver="full").fit(old)
    peers = LinearDiscriminantAnalysis(), KNeighborsClassifier(1)
    return [
        *(each.score(new, truth) for each in ours),
        *(each.fit(pca.transform(old), known).score(pca.transform(new), truth) for each in peers),
        ours[0].quantile_level_,
        1 - ours[0].depth(new).any(axis=1).mean(),
    ]


def classification(setting: Setting) -> str:
    if not DATA.exists():
        return "Skipped: ../shared/data is absent."
    names = sorted(path.stem for path in (DATA / "labelled").glob("*.npz"))
    found = np.array([setting.repeat(6, accuracies, name) for name in names])
    rows = [
        [
            name,
            *(f"{accuracy:.1%}" for accuracy in own[:, :4].mean(axis=0)),
            f"{np.quantile(own[:, 4], 0.5, method='lower'):g}",
            f"{own[:, 5].mean():.0%}",
        ]
        for name, own in zip([*names, "Mean"], [*found, np.vstack(found)], strict=True)
    ]
    header = ["Accuracy", "`RHDClassifier`", '`outsiders="lda"`', "LDA", "1-NN", "u", "Outsiders"]
    return table(header, rows)


def powers(change: int, seed: int) -> np.ndarray:
    """For each level: is it picked, its estimated power, and its power on 20 other batches."""
    new = sample(1200, 10**6 + seed).curves.values
    level = new.mean(axis=1, keepdims=True)
    new = [new + 1.5, new + np.linspace(-0.3, 0.3, 50), level + 1.5 * (new - level)][change]
    result = rhd_dask.analyze(sample(500, seed).curves.values, quantile_levels=LEVELS)
    choice = rhd_dask.choose_quantile_level(result, new[:200], batch_size=50)
    power = (by_batch(result, rhd_dask.score(result, new[200:]), 50) < 0.05).mean(axis=0)
    return np.array([choice.quantile_level == choice.best, choice.power, power])


def power(setting: Setting) -> str:
    rows = []
    for change, name in enumerate(CHANGES):
        picked, estimated, real = setting.repeat(30, powers, change).transpose(1, 0, 2)
        pairs = zip(estimated.mean(axis=0), real.mean(axis=0), strict=True)
        cells = [f"{guess:.0%} / {truth:.0%}" for guess, truth in pairs]
        rows.append([name, *cells, f"{real[picked > 0].mean():.0%}"])
    return table(
        ["Power: estimated / real", *(f"u = {u}" for u in LEVELS), "At the u picked"], rows
    )


STUDIES = {"classification": classification, "power": power}
