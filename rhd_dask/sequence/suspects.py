"""Which maps of a series are to blame for the breaks between them.

A map that breaks with the one before it begins a fault. Those after it are compared with the last
sound map, so the first sound one is not blamed, and a fault that lasts stays one run. A fault may
fade among the real changes; if a later break undoes it, the run is completed up to there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.sequence.base_period import BasePeriod
from rhd_dask.sequence.breaks import COVERAGE, STILLNESS, TESTS, BreakLimits
from rhd_dask.sequence.reasons import SuspectReason
from rhd_dask.sequence.repeats import repeats


class Blame(NamedTuple):
    """The constants of the search. They are stored with the model; ``__init__.py`` has each."""

    clear: float = 1.5  # times the limit, from which a break is no longer taken for weather
    clear_locally: float = 2  # the same for one tile or row, where an eddy or ice can jump
    soon: float = 0.04  # of the longest lag; only a clear break can be undone later than this
    calm: int = 4  # unbroken maps in a row that are taken as sound, at the start of a series
    usual: int = 16  # earlier maps that tell what is usual


def suspect_reasons(
    limits: BreakLimits, blame: Blame, sketches: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The ``SuspectReason`` of each map, from (features, maps) sketches at rising times."""
    reasons = np.zeros(len(times), np.int8)
    probes = limits.tiling.split(sketches).probes
    reasons[repeats(probes, limits.probe_tolerance)] = SuspectReason.REPEATED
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
    part: str  # of the ``Changes``
    change: np.ndarray  # of that part's features that broke most; 0 for the others
    is_clear: bool = False
    may_last: bool = True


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
            faded = [old for old in faded if self._apart(at, old.at) <= self.limits.lags[-1]]
            if undone := next((old for old in faded[::-1] if self._undoes(found, old)), None):
                run = reasons[undone.at : at]
                run[run == 0] = undone.reason
                faded = [old for old in faded if old.at < undone.at]
            elif at - 2 >= first and self._share(found, at - 2, at - 1) > 0.5:
                # The map before was the odd one, though it stayed within the limits.
                odd = self._break(at - 1, at, self.steps[:, at])
                reasons[at - 1] = reasons[at - 1] or odd.reason
            else:
                if self._returns_to_usual(found, at):
                    # It takes back what had built up, as when ice melts. The map before it is
                    # no measure of those that follow.
                    found = found._replace(is_clear=False, may_last=False)
                judged, has_ended = self._follow(found, reasons)
                faded += [] if has_ended else [found]
        return reasons

    def _follow(self, fault: _Break, reasons: np.ndarray) -> tuple[int, bool]:
        """Mark the maps of a fault. Returns the first one after it, and whether that undid it."""
        sound, reason = fault.at - 1, fault.reason
        reasons[fault.at] = reason
        for at in range(fault.at + 1, len(self.times)):
            if self._apart(at, sound) > self.limits.lags[-1]:
                return at, False
            pair = np.array([at]), np.array([sound])
            sizes = self.limits.sizes(self.sketches, self.times, *pair)[:, 0]
            is_break = self.steps[:, at].max() > 1
            is_near = sizes.max() <= (self.blame.clear if is_break else 1)
            if is_near and self._share(fault, at - 1, at) > 0.5:
                return at, True
            if sizes.max() <= 1:
                if not fault.is_clear or self._share(fault, at, sound) < 0.5:
                    return at, False
            elif is_break or (reason == SuspectReason.LOST_COVERAGE) != (sizes[COVERAGE] > 1):
                reason = self._break(at, sound, sizes).reason
            elif not fault.may_last:
                return at, False
            reasons[at] = reason
        return len(self.times), False

    def _returns_to_usual(self, found: _Break, until: int) -> bool:
        """Whether a break leads nearer to what was usual before the map ``until``."""
        before = np.flatnonzero(self._apart(np.arange(until), until) <= self.limits.lags[-1])
        if self.limits.base == BasePeriod():  # the seasons are in, so only recent maps will do
            before = before[-self.blame.usual :]
        some = before[:: len(before) // self.blame.usual + 1]
        shares = [self._share(found, other, found.at - 1) for other in some]
        return bool(shares and np.median(shares) > 0.5)

    def _undoes(self, new: _Break, old: _Break) -> bool:
        """Whether a break takes back an earlier one, and is itself there to stay."""
        if new.at + 1 < len(self.times) and self._share(new, new.at, new.at + 1) > 0.5:
            return False
        if min(self._share(old, new.at - 1, new.at), self._share(new, old.at - 1, old.at)) < 0.5:
            return False
        if self._apart(new.at, old.at) <= self.blame.soon * self.limits.lags[-1]:
            return True
        return old.is_clear and self._returns_to_usual(new, old.at)

    def _apart(self, one: int | np.ndarray, other: int) -> np.ndarray:
        return np.abs(self.times[one] - self.times[other])

    def _break(self, at: int, other: int, sizes: np.ndarray) -> _Break:
        """How one map differs from another, by the sizes of the tests."""
        if sizes[COVERAGE] > 1 or sizes[STILLNESS] > 1:  # these make no change that could be undone
            test = TESTS[COVERAGE if sizes[COVERAGE] > 1 else STILLNESS]
            return _Break(at, test.reason, test.part, np.zeros(1))
        test = TESTS[int(sizes[:-1].argmax()) if sizes[:-1].max() > 1 else -1]
        change = self._change(test.part, at, other)
        change[np.abs(change) < np.abs(change).max() / 2] = 0
        is_smoother = test.reason == SuspectReason.TOO_ROUGH and change.sum() < 0
        reason = SuspectReason.TOO_SMOOTH if is_smoother else test.reason
        clear = [self.blame.clear_locally if each.is_local else self.blame.clear for each in TESTS]
        return _Break(at, reason, test.part, change, bool((sizes >= clear).any()))

    def _share(self, found: _Break, one: int, other: int) -> float:
        """How much of a break's change lies in the difference of one map from another."""
        if not found.change.any():
            return 0.0
        change = self._change(found.part, one, other)
        return float(change @ found.change / (found.change @ found.change))

    def _change(self, part: str, one: int, other: int) -> np.ndarray:
        changes = self.limits.scaled(self.sketches[:, [one]], self.sketches[:, [other]])
        return np.nan_to_num(getattr(changes, part)[:, 0].astype(float), posinf=1e30, neginf=-1e30)
