"""The mean and the spread of each group, and how far a curve lies from them.

The same model serves one variable's values and the features of its texture. A group's variance is
shrunk towards that of the other groups, by empirical Bayes. A curve that its group was learnt from
is first taken out again, so that it is judged as a new one would be.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-9  # of a mean: a smaller spread is none

# detect/__init__.py, "The constants", gives the source of each.
_OWN_PROFILE = 0.75  # the most say that a group has in how its variance runs along the curve
_HALF_SAY = 8  # degrees of freedom at which it has half of that
_MOST_SHRUNK = 2.0  # standard errors by which the other groups may move a variance
_FAR = 0.001  # the chance at which small groups and large ones are made to agree
_LEAST_SCALE = 0.1  # of the spread with the outliers in, lest one of them fill the FPCA


class Moments(NamedTuple):
    """What the members of some groups show. Each array has a row for each group."""

    mean: np.ndarray  # (groups, q) of the ordinary members
    spread: np.ndarray  # (groups, q) their standard deviation
    concentration: np.ndarray  # the sum of the squares of their shares in the variance
    whole: np.ndarray  # the root mean square departure of all the members
    reach: np.ndarray  # the departure of the farthest hundredth, over the spread

    @classmethod
    def of(cls, values: np.ndarray, is_ordinary: np.ndarray) -> "Moments":
        """From (groups, members, q) values, and a (groups, members) mask."""
        mean, squares = departures(values, is_ordinary)
        weights = is_ordinary / (is_ordinary.sum(axis=1, keepdims=True) - 1)
        variance = np.einsum("gm,gmq->gq", weights, squares)
        variance[variance <= (_ROUNDING * mean) ** 2] = 0
        lengths = squares.mean(axis=2)
        with np.errstate(invalid="ignore", divide="ignore"):  # where the members are identical
            relative = lengths / variance.mean(axis=1, keepdims=True)
            concentration = np.sum((relative * weights) ** 2, axis=1)
        reach = np.sqrt(np.sort(relative)[:, -1 - values.shape[1] // 100])
        spread, whole = np.sqrt(variance).astype(np.float32), np.sqrt(lengths.mean(axis=1))
        return cls(mean, spread, concentration, whole, reach)


def departures(values: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the ``counted`` members of each group, and all squared departures from it."""
    mean = np.einsum("gm,gmq->gq", counted / counted.sum(axis=1, keepdims=True), values)
    squares = values - mean[:, None]
    return mean, np.square(squares, out=squares)


class Pooled(NamedTuple):
    """The single numbers of a model: what all groups show together, and the constants."""

    shape: float  # of the gamma distribution of one curve's squared departure
    between: float  # the variance of the groups' true log variances about their priors
    leeway_of_all: float  # how much farther curves reach from group 0 than from their own groups
    own_profile: float
    half_say: float
    most_shrunk: float
    far: float


@dataclass(frozen=True, eq=False)
class Spreads:
    """The model of one variable's values, or of its texture. Group 0 is that of all curves."""

    mean: np.ndarray  # (groups, q)
    spread: np.ndarray  # (groups, q)
    scale: np.ndarray  # (groups,) what departures are divided by
    prior: np.ndarray  # (groups,) the scale that the other groups suggest
    profile: np.ndarray  # (q,) the usual variance along the curve, with a mean of 1
    pooled: Pooled

    @classmethod
    def fit(cls, moments: Moments, counts: np.ndarray, families: np.ndarray) -> "Spreads":
        """``counts`` are the numbers of ordinary members."""
        variance = np.einsum("gq,gq->g", moments.spread, moments.spread, dtype=float)
        variance /= moments.spread.shape[1]
        varies = variance > 0
        telling = np.flatnonzero(varies[1:]) + 1 if varies[1:].any() else np.flatnonzero(varies)
        shape, between, log_prior = 1.0, 0.0, np.zeros(len(counts))
        profile, leeway = np.ones(moments.spread.shape[1]), 1.0
        if len(telling):
            # Shares of a sum of gamma variables follow Dirichlet's distribution, which gives this.
            own, n = moments.concentration[telling], counts[telling]
            shape = float(np.clip(np.sum(1 - own) / max(np.sum(n * own - 1), 1e-9), 0.25, 1e3))
            bias, noise = _log_moments(shape * (n - 1))
            logs = np.log(variance[telling]) - bias
            log_prior = _mean_of_others(logs, telling, families)
            between = max(float(np.mean((logs - log_prior[telling]) ** 2 - noise)), 1e-6)
            shares = np.divide(1 / len(telling), variance, out=np.zeros(len(counts)), where=varies)
            shares[0] *= telling[0] == 0
            usual = np.einsum("g,gq,gq->q", shares, moments.spread, moments.spread, dtype=float)
            profile = 0.99 * usual + 0.01  # a point may never vary in the sample
        if varies[0]:
            log_prior[0] = np.log(variance[0])
            leeway = max(float(moments.reach[0] / np.median(moments.reach[telling])), 1.0)
        pooled = Pooled(shape, between, leeway, _OWN_PROFILE, _HALF_SAY, _MOST_SHRUNK, _FAR)
        prior = np.exp(log_prior / 2)
        model = cls(moments.mean, moments.spread, prior, prior, profile, pooled)
        shrunk = prior * np.sqrt(model._shrunk(variance / prior**2, counts - 1)[0])
        return replace(model, scale=np.maximum(shrunk, _LEAST_SCALE * moments.whole))

    def standardized(self, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Each row less its group's mean, over its scale."""
        with np.errstate(over="ignore"):
            return ((values - self.mean[groups]) / self.scale[groups, None]).astype(np.float32)

    def judge(
        self, values: np.ndarray, groups: np.ndarray, counts: np.ndarray, is_member: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's distance from the other members of its group, and its gain.

        The gain turns the standardized row into a departure from those members, on a scale that
        means the same in groups of any size.
        """
        squares = np.square(self.standardized(values, groups).clip(-1e15, 1e15))
        others, scale = counts - is_member, self.scale[groups]
        sums = np.square(self.spread[groups] / scale[:, None].astype(np.float32))
        sums *= (counts - 1).astype(np.float32)[:, None]
        sums -= squares * (is_member * counts / others).astype(np.float32)[:, None]
        total = np.maximum(sums, 0, out=sums).mean(axis=1).astype(float)
        prior = (self.prior[groups] / scale) ** 2
        variance, shape = self._shrunk(total / (others - 1) / prior, others - 1)
        leeway = np.interp(1 / shape, *self._leeways)
        gain = counts / others / np.sqrt(variance * prior * (1 + 1 / others) * leeway)

        say = self.pooled.own_profile * (others - 1) / (others - 1 + self.pooled.half_say)
        say[total < 1e-30] = 0
        sums *= (say / (1 - say) / np.maximum(total, 1e-30)).astype(np.float32)[:, None]
        sums += self.profile.astype(np.float32)
        distance = np.sqrt(np.divide(squares, sums, out=squares).mean(axis=1) / (1 - say)) * gain
        return np.where(groups, distance, distance / self.pooled.leeway_of_all), gain

    def _shrunk(self, variance: np.ndarray, freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Variances over their priors, shrunk towards 1; and the gamma shape of their certainty.

        A group that never varies takes the prior.
        """
        shape = self.pooled.shape * freedom
        bias, noise = _log_moments(shape)
        logs = np.log(variance, out=bias.copy(), where=variance > 0) - bias
        share = noise / (noise + self.pooled.between)
        most = self.pooled.most_shrunk * np.sqrt(noise)
        shift = np.clip(share * logs, -most, most)
        shape = np.where(np.abs(shift) < most, shape / (1 - share), shape)
        return np.exp(logs - shift + _log_moments(shape)[0]), shape

    @cached_property
    def _leeways(self) -> tuple[np.ndarray, np.ndarray]:
        """By 1 over that shape: how much larger a far squared departure is than at a known scale.

        It is a ratio of quantiles of Fisher's F.
        """
        from scipy.special import fdtri

        inverse = np.geomspace(1e-6, 2, 128)
        quantiles = fdtri(2 * self.pooled.shape, 2 / inverse, 1 - self.pooled.far)
        return inverse, quantiles / quantiles[0]


def _log_moments(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of the logarithm of a gamma variable of mean 1, by their series."""
    return -1 / (2 * shape) - 1 / (12 * shape**2), 1 / shape + 1 / (2 * shape**2)


def _mean_of_others(values: np.ndarray, groups: np.ndarray, families: np.ndarray) -> np.ndarray:
    """For every group, the mean of the values that other ``groups`` of its family have; or all."""
    own, has = np.zeros(len(families)), np.zeros(len(families))
    own[groups], has[groups] = values, 1
    sums, counts = (np.bincount(families + 1, each)[families + 1] - each for each in (own, has))
    return np.divide(sums, counts, out=np.full(len(own), values.mean()), where=counts > 0)
