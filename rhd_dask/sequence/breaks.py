"""How far two maps lie apart, against what is usual for maps that far apart in time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.detect.tails import TailSearch
from rhd_dask.sequence.base_period import BasePeriod
from rhd_dask.sequence.reasons import SuspectReason
from rhd_dask.sequence.repeats import repeats
from rhd_dask.sequence.sketch import Tiling

FEWEST_MAPS = 24

# __init__.py gives the source of each.
_CHANCE = 1e-4  # that a sound pair exceeds the limit of one test
_OFFSETS = 1, 2, 4, 8, 16, 64, 256  # between the maps of the pairs that limits are learnt from
_PAIRS_AT_LONGER_LAGS = 2048
_USUAL = 0.8  # the quantile of a feature's changes that is its scale: faults may hold the rest
_LEAST_SCALE = 0.3  # of the median of its kind: a tile under ice hardly changes for most of a year
_HABIT = 0.25  # with more repeats than this share, the product repeats its maps by design
_BATCH = 2048  # pairs that are compared at once


def tolerated_loss(n_cells: int) -> float:
    """How many of its cells a map may lose before that is a fault."""
    return min(0.01 * n_cells, 100)


class Changes(NamedTuple):
    """From one map to another. Each is (features, pairs), and NaN where either map has a gap."""

    mean: np.ndarray  # of each layer
    tiles: np.ndarray  # of their means
    contrast: np.ndarray  # the same, less that of the tiles around
    rows: np.ndarray  # of the second differences of the rows' means
    roughness: np.ndarray  # of the tiles
    log_roughness: np.ndarray  # of each layer
    missing: np.ndarray

    @classmethod
    def between(
        cls,
        tiling: Tiling,
        later: np.ndarray,
        earlier: np.ndarray,
        widening: np.ndarray | int = 1,
        roughness_step: float = 0,
    ) -> "Changes":
        """Of the (features, pairs) sketches of some pairs of maps.

        As much as ``roughness_step`` in the logarithm of a layer's roughness is no change.
        """
        with np.errstate(all="ignore"):
            change = tiling.split((later - earlier) / widening)
            padded = np.pad(change.means, [(0, 0), (1, 1), (1, 1), (0, 0)], constant_values=np.nan)
            around = [padded[:, 2:, 1:-1], padded[:, :-2, 1:-1]]
            around += [padded[:, 1:-1, 2:], padded[:, 1:-1, :-2]]
            in_both = np.isfinite(change.roughness)
            now, before = (
                np.where(in_both, tiling.split(each).roughness, 0).sum(axis=(1, 2))
                for each in (later, earlier)
            )
            ratio = np.log(now / before).clip(-20, 20)
            allowed = np.nan_to_num(ratio).clip(-roughness_step, roughness_step)
            if roughness_step:
                excused = tiling.split(later).roughness * -np.expm1(-allowed[:, None, None])
                change.roughness[:] -= excused / widening
            parts = (
                _mean(change.means, (1, 2)),
                change.means,
                change.means - _mean(np.array(around), 0),
                change.rows[:, 2:] - 2 * change.rows[:, 1:-1] + change.rows[:, :-2],
                change.roughness,
                ratio - allowed,
                later[-1] - earlier[-1],
            )
        return cls(*(part.reshape(math.prod(part.shape[:-1]), later.shape[1]) for part in parts))

    def over(self, scales: np.ndarray) -> "Changes":
        """Divided by a scale for each feature."""
        parts = np.split(scales, np.cumsum([len(part) for part in self]))
        with np.errstate(all="ignore"):
            return Changes(*(own / scale[:, None] for own, scale in zip(self, parts, strict=False)))


def _mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """``np.nanmean``, without its warning where there are no values."""
    known = ~np.isnan(values)
    with np.errstate(all="ignore"):
        return np.where(known, values, 0).sum(axis) / known.sum(axis, values.dtype)


def _greatest(changes: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(np.abs(changes), axis=0, initial=0)


def _typical(changes: np.ndarray) -> np.ndarray:
    return np.sqrt(_mean(np.square(changes, dtype=float), 0))


def _stillness(changes: np.ndarray) -> np.ndarray:
    return 1 - np.log(np.maximum(_typical(changes), 1e-9))


def _rise(changes: np.ndarray) -> np.ndarray:
    return changes[0]


class BreakTest(NamedTuple):
    """One way to measure a pair of maps."""

    part: str  # of the ``Changes``, over their scales
    statistic: Callable[[np.ndarray], np.ndarray]
    reason: SuspectReason

    @property
    def is_local(self) -> bool:
        """Whether one tile or row decides it."""
        return self.statistic is _greatest and self.part not in ("mean", "log_roughness")


TESTS = (
    BreakTest("missing", _rise, SuspectReason.LOST_COVERAGE),
    BreakTest("contrast", _stillness, SuspectReason.REPEATED),
    BreakTest("mean", _greatest, SuspectReason.JUMP),
    BreakTest("tiles", _typical, SuspectReason.JUMP),
    BreakTest("contrast", _typical, SuspectReason.JUMP),
    BreakTest("contrast", _greatest, SuspectReason.JUMP),
    BreakTest("rows", _greatest, SuspectReason.EDGE_OR_STRIPE),
    BreakTest("roughness", _greatest, SuspectReason.EDGE_OR_STRIPE),
    BreakTest("log_roughness", _greatest, SuspectReason.TOO_ROUGH),  # or too smooth, by its sign
    BreakTest("roughness", _typical, SuspectReason.EDGE_OR_STRIPE),
)
"""Their order is that of the stored limits. The last explains a break only if no other finds it."""

COVERAGE, STILLNESS = 0, 1


def _statistics(scaled: Changes) -> np.ndarray:
    """(tests, pairs); 0 where a test cannot be taken."""
    found = np.array([test.statistic(getattr(scaled, test.part)) for test in TESTS], float)
    return np.nan_to_num(found, posinf=1e30).clip(0, 1e30)


@dataclass(frozen=True, eq=False)
class BreakLimits:
    """The usual changes of the sample's maps, at a few lags."""

    tiling: Tiling
    base: BasePeriod
    lags: np.ndarray  # the longest time between the maps that each row below is for
    scales: np.ndarray  # (lags, features of the ``Changes``)
    limits: np.ndarray  # (lags, tests)
    probe_tolerance: float  # within which a map repeats another; 0 where that is the habit

    @classmethod
    def fit(
        cls, tiling: Tiling, base: BasePeriod, sketches: np.ndarray, times: np.ndarray, n_cells: int
    ) -> "BreakLimits | None":
        """From (features, series, times) sketches in the order of time. None if too few differ."""
        n_series, n_times = sketches.shape[1:]
        flat, rng = sketches.reshape(len(sketches), -1), np.random.default_rng(0)
        probes = tiling.split(flat).probes.reshape(-1, n_series, n_times)
        steps = np.abs(np.diff(probes))
        if not (steps > 0).any():
            return None
        tolerance = 0.01 * float(np.quantile(steps[steps > 0], 0.95))
        is_repeat = np.concatenate([repeats(each, tolerance) for each in probes.swapaxes(0, 1)])
        lags, scales, limits = [], [], []
        for shortest, longest in zip((0, *_OFFSETS), _OFFSETS, strict=False):
            later = np.flatnonzero((np.arange(flat.shape[1]) % n_times >= longest) & ~is_repeat)
            if len(later) < FEWEST_MAPS - 4 or 3 * longest > n_times:
                break
            most = _PAIRS_AT_LONGER_LAGS * (8 if longest == 1 else 1)
            later = np.sort(rng.permutation(later)[:most])
            earlier = later - rng.integers(shortest, longest, len(later)) - 1
            lag = 1.2 * float(np.median(times[longest:] - times[:-longest]))
            near = times[later % n_times] - times[earlier % n_times] <= lag
            is_plain = ~base.has_seam_between(times[later % n_times], times[earlier % n_times])
            near &= is_plain | (is_plain.mean() < 0.75)
            later, earlier = later[near], earlier[near]
            widening = base.widening(times[later % n_times], times[earlier % n_times])
            changes = Changes.between(tiling, flat[:, later], flat[:, earlier], widening)
            lags.append(lag)
            scales.append(_scales(changes, n_cells))
            search = TailSearch(0.02, run_length=min(longest, 8))
            found = _statistics(changes.over(scales[-1]))
            limits.append([search.fit(values).limit(_CHANCE) for values in found])
        if not lags:
            return None
        table = np.array(limits)
        table[:, COVERAGE] = np.maximum(table[:, COVERAGE], 1)
        if is_repeat.mean() > _HABIT:
            table[:, STILLNESS], tolerance = np.inf, 0.0
        return cls(tiling, base, np.array(lags), np.array(scales), table, tolerance)

    def scaled(self, later: np.ndarray, earlier: np.ndarray) -> Changes:
        """The changes between (features, pairs) sketches, in the scales of the shortest lag."""
        return Changes.between(self.tiling, later, earlier).over(self.scales[0])

    def sizes(
        self, sketches: np.ndarray, times: np.ndarray, later: np.ndarray, earlier: np.ndarray
    ) -> np.ndarray:
        """(tests, pairs) statistics over their limits, for the maps at two arrays of positions.

        Beyond the longest lag only the coverage is compared.
        """
        lags = self.lags.searchsorted(np.abs(times[later] - times[earlier]))
        widening = self.base.widening(times[later], times[earlier])
        at_seam = self.base.has_seam_between(times[later], times[earlier])
        sizes = np.zeros((len(TESTS), len(later)))
        for number, is_at_seam in {*zip(lags.tolist(), at_seam.tolist(), strict=True)}:
            own = np.flatnonzero((lags == number) & (at_seam == is_at_seam))
            lag = min(number, len(self.lags) - 1)
            scales, step = self.scales[lag].copy(), 0.0
            if is_at_seam:  # one year of the mean gives way to another, as unlike as any two maps
                scales[:-1] = np.hypot(scales, self.scales[-1] / (self.base.n_years - 1))[:-1]
                step = self.base.roughness_step
            for pairs in np.split(own, range(_BATCH, len(own), _BATCH)):
                maps = sketches[:, later[pairs]], sketches[:, earlier[pairs]]
                scaled = Changes.between(self.tiling, *maps, widening[pairs], step).over(scales)
                sizes[:, pairs] = _statistics(scaled) / self.limits[lag, :, None]
        sizes[STILLNESS, at_seam] = 0
        sizes[COVERAGE + 1 :, lags == len(self.lags)] = 0
        return sizes


def _scales(changes: Changes, n_cells: int) -> np.ndarray:
    """The usual size of each feature's change; NaN for one that no pair has."""
    scales = []
    for part in changes[:-1]:
        ordered, n_known = np.sort(np.abs(part), axis=1), np.isfinite(part).sum(axis=1)
        own = ordered[np.arange(len(part)), (_USUAL * n_known).astype(int)].astype(float)
        # Layers may have other units, and each has as many features of a kind.
        for layer in np.split(own, len(changes.mean)):
            if (layer > 0).any():
                np.maximum(layer, _LEAST_SCALE * np.median(layer[layer > 0]), out=layer)
        scales.append(np.where(own > 0, own, np.nan))
    return np.concatenate([*scales, [max(tolerated_loss(n_cells), 0.5)]])
