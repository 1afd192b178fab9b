"""Maps that were sent before, found by their values at the probes."""

import numpy as np

from rhd_dask.sequence.sketch import PROBE_RUNS

_NEIGHBOURS = 8


def repeats(probes: np.ndarray, tolerance: float) -> np.ndarray:
    """Which maps have the (probes, maps) values of an earlier one.

    Probes that are alike, as where it is dry or frozen, prove little. A few must differ to show
    that a recent map is repeated, and half of them for one among all the earlier maps.
    """
    n_steps = np.sum(np.abs(np.diff(probes, axis=0)) > tolerance, axis=0)
    # Equal maps have equal sums. These weights keep other maps' rounded values from a tie.
    sums = np.sqrt(np.arange(len(probes)) + 2) @ np.nan_to_num(probes)
    recent = _equal_to_a_neighbour(probes, tolerance, np.arange(len(sums)))
    older = _equal_to_a_neighbour(probes, tolerance, np.argsort(sums, kind="stable"))
    return (n_steps >= PROBE_RUNS) & (recent | (older & (n_steps >= len(probes) / 2)))


def _equal_to_a_neighbour(probes: np.ndarray, tolerance: float, order: np.ndarray) -> np.ndarray:
    """Which maps equal an earlier one that lies near them in that order."""
    found, ordered = np.zeros(len(order), bool), probes[:, order]
    for apart in range(1, min(_NEIGHBOURS + 1, len(order))):
        change = np.abs(ordered[:, apart:] - ordered[:, :-apart])
        is_same = (change < tolerance).sum(axis=0) > len(probes) / 2
        is_same &= ~(change >= tolerance).any(axis=0)
        found[np.maximum(order[apart:], order[:-apart])[is_same]] = True
    return found
