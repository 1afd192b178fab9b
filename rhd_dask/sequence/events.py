"""Lasting departures in the scores of consecutive maps. ``__init__.py`` gives the method."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rhd_dask.sequence.background import Seasons, SpreadCycle, spread_of
from rhd_dask.sequence.chance import Persistence
from rhd_dask.sequence.patterns import Patterns
from rhd_dask.sequence.stretches import strongest_stretches

# In standard deviations: a tenth of ordinary times lie beyond it, on either side together. It puts
# the events of the study ``planted_events`` first more often than 1.0 or 1.28 does.
ALLOWANCE = 1.645
SIGNIFICANT = 0.05
FEWEST_USUAL = 12  # maps that tell what is usual
MOST_EVENTS = 20  # besides the significant ones


class Record(NamedTuple):
    """Sound maps, in the order of time."""

    scores: np.ndarray  # (J, n)
    years: np.ndarray | None  # (n,) the dates, as years with a fraction


class Event(NamedTuple):
    """The maps ``start:stop`` of a record."""

    start: int
    stop: int
    strength: float  # the squared norm of the departure less the allowance's, summed over the maps
    p_value: float


@dataclass(frozen=True, eq=False)
class Departures:
    """A record's scores less what is usual at their time of the year; and those of the sample."""

    own: Record
    usual: Record  # the same object, if the record is judged against itself
    gains: tuple[np.ndarray, np.ndarray]  # for both: factors that give their maps one variance
    free: float  # the share of the usual maps' degrees of freedom that the means have left
    less_seasons: bool  # or else less one mean

    @classmethod
    def of(cls, record: Record, sample: Record | None) -> "Departures":
        """The seasons are the ``sample``'s; without one, the record's own.

        They are taken of anomalies too, since suspect maps had a part in the stored climatology.
        """
        base = sample or record
        seasons = Seasons.of(*base)
        scores, error = seasons.removed(*base)
        usual, gain, free = Record(scores, base.years), (1 - error) ** -0.5, 1 - error.mean()
        less_seasons = len(seasons.n_values) > 1
        if sample is None:
            return cls(usual, usual, (gain, gain), free, less_seasons)
        scores, error = seasons.removed(*record)
        return cls(
            Record(scores, record.years), usual, ((1 + error) ** -0.5, gain), free, less_seasons
        )

    @classmethod
    def as_given(cls, record: Record) -> "Departures":
        """The scores themselves."""
        gain = np.ones(record.scores.shape[1])
        return cls(record, record, (gain, gain), 1, False)


def find_events(
    departures: Departures, patterns: Patterns, after_gap: np.ndarray, shortest: int
) -> list[Event]:
    """Events of ``shortest`` maps or more that do not overlap, the strongest first.

    None runs on into a map that comes ``after_gap``.
    """
    found = [*_in_each_series(departures, patterns, after_gap, shortest)]
    if not found:
        return []
    start, stop, strength, p_value = map(np.array, zip(*found, strict=True))
    events, is_free, length = list[Event](), np.ones(len(found), bool), stop - start
    while is_free.any():
        k = int(np.where(is_free, strength, -np.inf).argmax())
        common = np.minimum(stop, stop[k]) - np.maximum(start, start[k])
        # Stretches that share most of their maps are one event. Each p-value allows for them all.
        is_same = 2 * common >= length + length[k] - common
        events.append(found[k]._replace(p_value=float(p_value[is_same].min())))
        is_free &= common <= 0
        if len(events) >= MOST_EVENTS:
            is_free &= p_value < SIGNIFICANT
    return events


def _in_each_series(
    departures: Departures, patterns: Patterns, after_gap: np.ndarray, shortest: int
) -> Iterator[Event]:
    is_own = departures.own is departures.usual
    cycle = SpreadCycle.of(departures.usual.years, departures.own.years)
    scores = departures.own.scores * departures.gains[0]
    usual_scores = scores if is_own else departures.usual.scores * departures.gains[1]
    rounding = 1e-6 * np.sqrt(patterns.variances)
    for k, contrast in enumerate(patterns.contrasts):
        # The running median keeps a wild map or two from making an event, or ending one.
        own = ndimage.median_filter(contrast @ scores, shortest, mode="mirror")
        usual = ndimage.median_filter(contrast @ usual_scores, shortest, mode="mirror")
        spread = spread_of(usual)
        if spread <= rounding[k]:
            continue
        spread = min(spread, float(np.sqrt(patterns.variances[k] / departures.free)))
        own, usual = own / spread, usual / spread
        # The norm of the map that goes with one standard deviation of this series.
        size = np.full(len(own), np.linalg.norm(usual_scores @ usual) / (usual @ usual))
        if cycle is not None:
            usual_factors, own_factors = cycle.factors(usual)
            own, usual, size = own / own_factors, usual / usual_factors, size * own_factors
        stretches = [
            stretch
            for signed in (own, -own)
            for stretch in strongest_stretches(signed, ALLOWANCE, after_gap, shortest, MOST_EVENTS)
        ]
        if not stretches:
            continue
        start, stop, excess = map(np.array, zip(*stretches, strict=True))
        n_known = len(usual)
        if is_own:  # else an event would be its own evidence that such things happen
            top = excess.argmax()
            usual[start[top] : stop[top]] = 0
            n_known -= int(stop[top] - start[top])
        persistence = Persistence.of(usual, n_known, shortest, departures.free)
        expected = persistence.expected_number(excess, stop - start, ALLOWANCE, len(own))
        p_values = -np.expm1(-expected / patterns.shares[k])
        for first, end, p_value in zip(start.tolist(), stop.tolist(), p_values, strict=True):
            # Squares, since by plain sums a long mild stretch outranks a far less likely short one.
            beyond = (np.sign(own[first]) * own[first:end]).clip(0) ** 2 - ALLOWANCE**2
            yield Event(first, end, float(size[first:end] ** 2 @ beyond), p_value)
