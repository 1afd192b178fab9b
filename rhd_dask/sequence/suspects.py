"""Which maps of a series are to blame for the breaks between them.

A map that breaks with the one before it begins a fault. Those after it are compared with the last
sound map, so the first sound one is not blamed, and a fault that lasts stays one run. A fault may
fade among the real changes; if a later break undoes it, the run is completed up to there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.sequence.breaks import COVERAGE, STILLNESS, TESTS, BreakLimits, repeats
from rhd_dask.sequence.reasons import SuspectReason

_USUAL_MAPS = 16


class Blame(NamedTuple):
    """The constants of the search. They are stored with the model; docs/quality.md has each."""

    repeats_back: int = 8  # maps among which a repeated one is sought
    clear: float = 1.5  # times the limit, from which a break is no longer taken for weather
    kept: float = 0.7  # of a clear break, that later maps must keep to stay suspect
    unclear_reach: float = 0.125  # of the longest lag, within which another break is undone
    calm: int = 4  # unbroken maps in a row that are taken as sound, at the start of a series


def suspect_reasons(
    limits: BreakLimits, blame: Blame, sketches: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The ``SuspectReason`` of each map, from (features, maps) sketches at rising times."""
    reasons = np.zeros(len(times), np.int8)
    probes = limits.tiling.split(sketches).probes
    reasons[repeats(probes, limits.probe_tolerance, blame.repeats_back)] = SuspectReason.REPEATED
    own = np.flatnonzero(reasons == 0)
    series = _Series.of(limits, blame, sketches[:, own], times[own])
    # Nothing comes before the first maps, so they are judged backwards from the first calm ones.
    is_broken = series.steps.max(axis=0) > 1
    first = next(k for k in range(len(own) + 1) if not is_broken[k + 1 : k + blame.calm].any())
    reasons[own[first:]] = series.reasons(first)[first:]
    if first:
        own = own[first::-1]
        reasons[own[1:]] = _Series.of(limits, blame, sketches[:, own], times[own]).reasons(0)[1:]
    return reasons


class _Break(NamedTuple):
    """How a map differs from the one before it."""

    at: int
    reason: SuspectReason
    size: float  # over the limit
    part: str  # of the ``Changes``
    change: np.ndarray  # of that part's features that broke most; 0 for the others


@dataclass(frozen=True, eq=False)
class _Series:
    limits: BreakLimits
    blame: Blame
    sketches: np.ndarray
    times: np.ndarray  # rising or falling
    steps: np.ndarray  # (tests, maps) sizes of each map against the one before

    @classmethod
    def of(
        cls, limits: BreakLimits, blame: Blame, sketches: np.ndarray, times: np.ndarray
    ) -> "_Series":
        later = np.arange(1, len(times))
        steps = limits.sizes(sketches, times, later, later - 1)
        return cls(limits, blame, sketches, times, np.pad(steps, [(0, 0), (1, 0)]))

    def reasons(self, first: int) -> np.ndarray:
        """The reason of each map, where the map ``first`` is sound."""
        reasons, faded, judged = np.zeros(len(self.times), np.int8), list[_Break](), first
        for at in np.flatnonzero((self.steps > 1).any(axis=0)).tolist():
            if at <= judged:
                continue
            found = self._break(at, at - 1, self.steps[:, at])
            if undone := next((old for old in faded[::-1] if self._undoes(found, old)), None):
                run = reasons[undone.at : at]
                run[run == 0] = undone.reason
                faded.remove(undone)
            elif at - 2 >= first and self._share(found, at - 2, at - 1) > 0.5:
                # The map before was the odd one, though it stayed within the limits.
                odd = self._break(at - 1, at, self.steps[:, at])
                reasons[at - 1] = reasons[at - 1] or odd.reason
            else:
                judged, has_ended = self._follow(found, reasons)
                faded = [old for old in faded if self._is_within_reach(old, at)]
                faded += [] if has_ended else [found]
        return reasons

    def _follow(self, fault: _Break, reasons: np.ndarray) -> tuple[int, bool]:
        """Mark the maps of a fault. Returns the first one after it, and whether that undid it."""
        sound, reason = fault.at - 1, fault.reason
        reasons[fault.at] = reason
        may_last = not self._returns_to_usual(fault, reasons)
        for at in range(fault.at + 1, len(self.times)):
            if self._apart(at, sound) > self.reach:
                return at, False
            pair = np.array([at]), np.array([sound])
            sizes = self.limits.sizes(self.sketches, self.times, *pair)[:, 0]
            if sizes.max() > 1 and not may_last and self.steps[:, at].max() <= 1:
                return at, False
            if sizes.max() <= 1:
                if self._share(fault, at - 1, at) > 0.5:
                    return at, True
                is_clear = may_last and fault.size >= self.blame.clear
                if not is_clear or self._share(fault, at, sound) < self.blame.kept:
                    return at, False
            elif self.steps[:, at].max() > 1:
                reason = self._break(at, sound, sizes).reason
            reasons[at] = reason
        return len(self.times), False

    def _returns_to_usual(self, found: _Break, reasons: np.ndarray) -> bool:
        """Whether a break takes back what had built up before it, as when ice melts.

        The map before it is then no measure of those that follow.
        """
        before = np.arange(found.at)
        before = before[(reasons[before] == 0) & (self._apart(before, found.at) <= self.reach)]
        some = before[:: len(before) // _USUAL_MAPS + 1]
        shares = [self._share(found, other, found.at - 1) for other in some]
        return bool(shares and np.median(shares) > self.blame.kept)

    def _apart(self, one: int | np.ndarray, other: int) -> np.ndarray:
        return np.abs(self.times[one] - self.times[other])

    @property
    def reach(self) -> float:
        return float(self.limits.lags[-1])

    def _undoes(self, new: _Break, old: _Break) -> bool:
        """Whether a break takes back an earlier one, and is itself there to stay."""
        if not self._is_within_reach(old, new.at):
            return False
        if new.at + 1 < len(self.times) and self._share(new, new.at, new.at + 1) > 0.5:
            return False
        shares = self._share(old, new.at - 1, new.at), self._share(new, old.at - 1, old.at)
        return min(shares) > self.blame.kept

    def _is_within_reach(self, old: _Break, at: int) -> bool:
        share = 1 if old.size >= self.blame.clear else self.blame.unclear_reach
        return bool(self._apart(at, old.at) <= share * self.reach)

    def _break(self, at: int, other: int, sizes: np.ndarray) -> _Break:
        """How one map differs from another, by the sizes of the tests."""
        if sizes[COVERAGE] > 1 or sizes[STILLNESS] > 1:  # these make no change that could be undone
            test = TESTS[COVERAGE if sizes[COVERAGE] > 1 else STILLNESS]
            return _Break(at, test.reason, 1.0, test.part, np.zeros(1))
        test = TESTS[int(sizes[:-1].argmax()) if sizes[:-1].max() > 1 else -1]
        change = self._change(test.part, at, other)
        change[np.abs(change) < np.abs(change).max() / 2] = 0
        is_smoother = test.reason == SuspectReason.TOO_ROUGH and change.sum() < 0
        reason = SuspectReason.TOO_SMOOTH if is_smoother else test.reason
        return _Break(at, reason, float(sizes.max()), test.part, change)

    def _share(self, found: _Break, one: int, other: int) -> float:
        """How much of a break's change lies in the difference of one map from another."""
        if not found.change.any():
            return 0.0
        change = self._change(found.part, one, other)
        return float(change @ found.change / (found.change @ found.change))

    def _change(self, part: str, one: int, other: int) -> np.ndarray:
        changes = self.limits.scaled(self.sketches[:, [one]], self.sketches[:, [other]])
        return np.nan_to_num(getattr(changes, part)[:, 0].astype(float), posinf=1e30, neginf=-1e30)
