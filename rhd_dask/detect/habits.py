"""Under ``by``: the allowance for a group whose ordinary curves all have large statistics.

The models are fitted to the departures of all groups together. A noisy meter among smooth ones
would leave a large residual every day, and none of its days is strange for that.
"""

import numpy as np

from rhd_dask.detect.traits import Traits
from rhd_dask.engine.tasks import Lazy, compute, task

_ERRORS = 2.0  # standard errors, within which a group's mean is taken for chance
_LEAST, _MOST = -2.0, 10.0  # of a logarithm: those of values near 0 would swamp a mean
_UNITS = 4096  # logarithms are summed as whole numbers, so that the blocks change no bit


def fit_habits(
    statistics: list[Lazy[np.ndarray]], traits: list[Lazy[Traits]], some: np.ndarray, n_groups: int
) -> np.ndarray:
    """(groups, statistics): what each is divided by. ``some`` are those of a subsample."""
    medians = np.maximum(np.median(some, axis=1, keepdims=True), 1e-30)
    deviations = 1.4826 * np.median(np.abs(_logs(some, medians)), axis=1)
    sums, counts = np.zeros((n_groups, len(some))), np.zeros((n_groups, 1))
    parts = [task(_sums, *pair, medians) for pair in zip(statistics, traits, strict=True)]
    for groups, own_counts, own_sums in compute(parts):
        sums[groups] += own_sums
        counts[groups, 0] += own_counts
    means, chance = sums / _UNITS / counts.clip(1), _ERRORS * deviations / np.sqrt(counts.clip(1))
    # Breiman's garrote: nothing within chance, and nearly all of a mean far beyond it.
    excess = np.where(means > chance, means - chance**2 / np.maximum(means, 1e-30), 0)
    return np.exp(excess).astype(np.float32)


def _logs(statistics: np.ndarray, medians: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(statistics / medians, 1e-30)).clip(_LEAST, _MOST)


def _sums(statistics: np.ndarray, traits: Traits, medians: np.ndarray) -> tuple[np.ndarray, ...]:
    """The groups of a block, with their numbers of curves and their sums of logarithms."""
    assert traits.gain is not None and traits.group is not None
    rows = np.flatnonzero(~np.isnan(statistics[0]) & (traits.gain > 0))
    groups, places, counts = np.unique(traits.group[rows], return_inverse=True, return_counts=True)
    logs = np.rint(_UNITS * _logs(statistics[:, rows] * traits.gain[rows], medians))
    return groups, counts, np.transpose([np.bincount(places, own) for own in logs])
