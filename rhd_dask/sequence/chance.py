"""How often a stationary Gaussian series has a stretch as strong as a given one."""

from typing import NamedTuple

import numpy as np
from scipy import fft

# Rice's formula counts stretches of one length, and the search tries all. Without this factor, up
# to 13% of the Gaussian records of the study ``false_events`` have an event with p < 0.05.
_FREE_LENGTH = 2.5
_LENGTHS = 32


class Persistence(NamedTuple):
    """How the sums of consecutive values of a series vary. The arrays are (lengths,)."""

    lengths: np.ndarray
    variance: np.ndarray  # of a sum
    roughness: np.ndarray  # the variance of its change from one step to the next, over that
    freedom: np.ndarray  # the degrees of freedom of the variance

    @classmethod
    def of(cls, series: np.ndarray, n_known: int, shortest: int, free: float) -> "Persistence":
        """From values about 0, of which ``n_known`` count and the others are 0.

        ``free`` is the share of their degrees of freedom that the climatology has left them.
        """
        n = len(series)
        spaced = np.geomspace(shortest, max(n // 2, shortest), _LENGTHS)
        lengths = np.unique(spaced.round().astype(int))
        size = fft.next_fast_len(n + int(lengths[-1]), real=True)
        covariance = fft.irfft(np.abs(fft.rfft(series, size)) ** 2, size)[: lengths[-1] + 1]
        covariance /= max(n_known, 1)
        covariance[0] += 1e-9  # for a series of which nothing is left
        variance = np.cumsum(2 * np.cumsum(covariance) - covariance[0])[lengths - 1]
        roughness = 2 * (covariance[0] - covariance[lengths]) / variance
        # A sum is like its neighbours for as long as it takes to change by its own size.
        # For independent values this is the 1.5 n / length of Meketon and Schmeiser (1984).
        span = np.maximum(lengths / 1.5, np.sqrt(np.pi / roughness))
        return cls(lengths, variance, roughness, np.maximum(free * n_known / span - 1, 1))

    def expected_number(
        self, excess: np.ndarray, length: np.ndarray, allowance: float, n_times: int
    ) -> np.ndarray:
        """For each stretch, how many of either sign with its ``excess`` ``n_times`` would hold.

        It is Rice's rate of upcrossings for a Student process, at the length that reaches the
        excess most easily, up to twice the stretch's own.
        """
        squared = (excess[:, None] + allowance * self.lengths) ** 2 / self.variance
        tail = np.exp((1 - self.freedom) / 2 * np.log1p(squared / self.freedom))
        starts = np.maximum(n_times - self.lengths, 0)
        tries = 0.5 + _FREE_LENGTH * starts * np.sqrt(self.roughness) / (2 * np.pi)
        return 2 * np.where(self.lengths <= 2 * length[:, None], tries * tail, 0).max(axis=1)
