"""What a gross fault in one year does, through the climatology, to that date in all the others."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rhd_dask.sequence.breaks import COVERAGE, STILLNESS, BreakLimits

_FEWEST_YEARS = 3  # of two, neither can be told from the other's echo
_HEARD = 0.5  # of a limit: a weaker echo is left in
_DROWNS = 0.25  # of a tile's own roughness: with a rougher echo, that is not known


class Echoes(NamedTuple):
    """What faults have added to the sketches of sound anomalies."""

    seasons: np.ndarray  # the places in the climatology that have an echo, rising
    sketches: np.ndarray  # (features, those); NaN for a feature that the echo drowns

    def removed(self, sketches: np.ndarray, seasons: np.ndarray) -> np.ndarray:
        """(features, maps) sketches less the echoes at the maps' seasons."""
        sketches, own = sketches.copy(), np.isin(seasons, self.seasons)
        sketches[:, own] -= self.sketches[:, self.seasons.searchsorted(seasons[own])]
        return sketches


def find_echoes(
    limits: BreakLimits,
    sketches: np.ndarray,
    times: np.ndarray,
    seasons: np.ndarray,
    is_suspect: np.ndarray,
) -> tuple[Echoes, np.ndarray] | None:
    """The echoes in a series at rising times, and which maps cause them. None if it has none."""
    is_known = ~np.isnan(sketches[-1])
    in_base = is_known & (times >= limits.base.first) & (times <= limits.base.last)
    n_years = np.bincount(seasons[in_base], minlength=seasons.max() + 1)
    odd = np.flatnonzero(is_suspect & in_base & (n_years[seasons] >= _FEWEST_YEARS))
    sound = np.flatnonzero(is_known & ~is_suspect)
    if not len(odd) or not len(sound):
        return None
    expected = np.array([np.interp(times[odd], times[sound], row[sound]) for row in sketches])
    both, pairs = np.hstack([sketches[:, odd], expected]), np.arange(len(odd))
    sizes = limits.sizes(both, np.tile(times[odd], 2), pairs, pairs + len(odd))
    sizes = np.delete(sizes, [COVERAGE, STILLNESS], axis=0).max(axis=0)
    window, own = max(limits.base.window / np.median(np.diff(times)).clip(1), 1), seasons[odd]
    greatest = np.zeros(len(n_years))
    np.maximum.at(greatest, own, sizes)
    # An echo may be suspect too, but in three years or more it is at most half of its cause.
    is_cause = (sizes > 0.75 * greatest[own]) & (sizes > _HEARD * (n_years[own] * window - 1))
    is_cause &= 2 * np.bincount(own, is_cause)[own] < n_years[own]
    if not is_cause.any():
        return None

    found, expected, own = sketches[:, odd[is_cause]], expected[:, is_cause], own[is_cause]
    departures, split = found - expected, limits.tiling.split
    roughness, usual_roughness = split(found).roughness, split(expected).roughness
    with np.errstate(all="ignore"):
        split(departures).roughness[:] = np.sqrt((roughness / usual_roughness) ** 2 - 1)
    departures[limits.tiling.starts[3] :] = 0  # probes and missing cells are of the values as read
    # A cause has lost its own share of the fault to the climatology.
    shares = 1 / (n_years[own] - np.bincount(own)[own] / window)
    echoes = np.zeros((len(n_years), len(sketches)))
    np.add.at(echoes, own, -(np.nan_to_num(departures, posinf=1e30, neginf=-1e30) * shares).T)
    apart = np.abs(np.arange(-round(window), round(window) + 1))
    weights = np.clip(window / 2 + 0.5 - apart, 0, 1)
    echoes = ndimage.convolve1d(echoes, weights / window, axis=0, mode="wrap").T
    heard = np.flatnonzero(echoes.any(axis=0))
    echoes = echoes[:, heard].astype(np.float32)
    split(echoes).roughness[:] = np.where(split(echoes).roughness < -_DROWNS, np.nan, 0)
    return Echoes(heard, echoes), odd[is_cause]
