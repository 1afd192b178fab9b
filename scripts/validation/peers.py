"""The detectors that ours is compared with.

kNN is the distance to the fifth nearest curve. It and IsolationForest give scores alone, so they
flag what lies beyond the upper whisker of a boxplot of the sample's scores.
"""

import numpy as np
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import NearestNeighbors

NAMES = ["kNN", "IsolationForest", "MUOD", "TVD-MSS"]


def general_scores(sample: np.ndarray, batches: list[np.ndarray]) -> list[np.ndarray]:
    """(2, curves) scores by kNN and IsolationForest: for the sample, and then for each batch."""
    nearest = NearestNeighbors(n_neighbors=5, algorithm="brute").fit(sample)
    forest = IsolationForest(random_state=0).fit(sample)
    own = np.array([nearest.kneighbors()[0][:, -1], -forest.score_samples(sample)])
    return [own] + [
        own
        if batch is sample
        else np.array([nearest.kneighbors(batch)[0][:, -1], -forest.score_samples(batch)])
        for batch in batches
    ]


def general_flags(sample: np.ndarray, batches: list[np.ndarray]) -> list[np.ndarray]:
    """(2, curves) flags by kNN and IsolationForest, for each batch. One may be the sample."""
    own, *scores = general_scores(sample, batches)
    first, third = np.quantile(own, [0.25, 0.75], axis=1, keepdims=True)
    return [batch > third + 1.5 * (third - first) for batch in scores]


def functional_flags(curves: np.ndarray) -> np.ndarray:
    """(2, curves) flags by MUOD and TVD-MSS of the package fdars. They cannot judge new curves."""
    from fdars.outliers import muod, tvdmss

    flags = np.zeros((2, len(curves)), bool)
    for row, found in zip(flags, (muod(curves), tvdmss(curves)), strict=True):
        row[[k for name, rows in found.items() if name.endswith("_outliers") for k in rows]] = True
    return flags


def neighbours_score(curves: np.ndarray, n: int) -> np.ndarray:
    """The mean distance from five of the first ``n`` curves: of the others, or else of those."""
    nearest = NearestNeighbors(n_neighbors=5, algorithm="brute").fit(curves[:n])
    return nearest.kneighbors(curves[n:] if len(curves) > n else None)[0].mean(axis=1)


def rocket(curves: np.ndarray, n: int) -> np.ndarray:
    """The features of 1,000 ROCKET kernels by the package pyts, scaled by the first ``n`` curves.

    Each spread gets a tenth of the mean one of its kind, which ranked best of five scalings.
    """
    from pyts.transformation import ROCKET

    scaled = (curves - curves[:n].mean()) / curves[:n].std()
    features = ROCKET(n_kernels=1000, random_state=0).fit(scaled[:n]).transform(scaled)
    spreads = features[:n].std(axis=0).reshape(-1, 2)  # each kernel gives two kinds
    return features / (spreads + 0.1 * spreads.mean(axis=0)).ravel()
