"""The value that a given share of the bulk exceeds, judged from a sample that holds outliers too.

The search starts with the top tenth set aside. It extends the tail of the rest exponentially from
two of its quantiles, takes back what lies under the limit so found, and repeats. A real tail, light
or heavy, is taken back bit by bit; outliers that stand clear of it never are, so they cannot mask
each other.
"""

import numpy as np

_SET_ASIDE = 0.1
_ANCHOR = 5  # the two quantiles lie at this multiple of the rate, and at its square
_FEWEST_BEYOND = 12  # curves beyond the outer quantile


def tail_limit(values: np.ndarray, rate: float) -> float:
    """The value that the share ``rate`` of the ordinary values exceeds."""
    ordered = np.sort(values)
    size = max(int(len(ordered) * (1 - _SET_ASIDE)), 1)
    outer = min(max(_ANCHOR * rate, _FEWEST_BEYOND / len(ordered)), 0.15)
    inner = min(_ANCHOR * outer, 0.5)
    while True:
        places = (1 - np.array([inner, outer])) / (1 - rate) * size - 0.5
        low, high = np.interp(places, np.arange(size), ordered[:size])
        limit = high + (high - low) * np.log(outer / rate) / np.log(inner / outer)
        taken_back = int(np.searchsorted(ordered, limit, side="right"))
        if taken_back <= size:
            return float(limit)
        size = taken_back
