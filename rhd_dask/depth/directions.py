"""The random directions, and which of them each level of regularization accepts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rhd_dask.engine.plan import MOST_DIRECTIONS
from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.errors import InputError
from rhd_dask.options import MethodOptions


@dataclass(frozen=True, eq=False)
class AcceptedDirections:
    """The distinct accepted directions, ordered so that each level's set is a prefix."""

    vectors: np.ndarray  # (K, J)
    level: np.ndarray  # (K,) the first level that accepts each
    draw_index: np.ndarray  # (K,) its index among the directions drawn
    level_rank: np.ndarray  # for each level as the user gave them, its place in rising order

    @property
    def n_levels(self) -> int:
        return int(self.level_rank.max()) + 1

    @property
    def level_order(self) -> np.ndarray:
        """For each level in rising order, its place among those that the user gave."""
        return np.unique(self.level_rank, return_index=True)[1]


@dataclass(frozen=True, eq=False)
class Directions:
    """The directions as drawn, and the levels of regularization as the user gave them."""

    drawn: np.ndarray  # (M, J) unit vectors
    eigenvalues: np.ndarray
    regularization: np.ndarray  # lambda of each level
    quantile_levels: np.ndarray  # u of each level, or the share that its lambda accepts
    score_median: np.ndarray | None = None  # where ties are measured from; earlier formats lack it

    @cached_property
    def accepted(self) -> AcceptedDirections:
        """The distinct directions that some level accepts, in the order of their RKHS norms."""
        norms = rkhs_norms(self.drawn, self.eigenvalues)
        order = np.lexsort((*self.drawn.T, norms))
        repeated = (np.diff(self.drawn[order], axis=0) == 0).all(axis=1)
        order = order[np.concatenate([[True], ~repeated])]
        accepted = np.searchsorted(norms[order], self.regularization, side="right")
        sizes, level_rank = np.unique(accepted, return_inverse=True)
        order = order[: sizes[-1]]
        level = np.searchsorted(sizes, np.arange(len(order)), side="right")
        return AcceptedDirections(self.drawn[order], level, order, level_rank)

    @property
    def lambdas(self) -> list[float]:
        """Lambda at each level of ``accepted``: the least of those that accept its directions."""
        level_rank = self.accepted.level_rank
        return [self.regularization[level_rank == k].min() for k in range(level_rank.max() + 1)]

    def save(self) -> Saved:
        variables = {"directions": self.drawn, "regularization": self.regularization}
        if self.score_median is not None:
            variables["score_median"] = self.score_median
        return Saved(variables, {"n_directions_drawn": len(self.drawn)})

    @classmethod
    def load(cls, stored: Stored) -> "Directions":
        drawn = stored.read("directions")
        if drawn.shape != (stored.attrs["n_directions_drawn"], stored.attrs["n_components"]):
            raise InputError(
                "The result has been cut along its directions or components. Pass it whole."
            )
        names = "eigenvalue", "regularization", "quantile_level"
        directions = cls(drawn, *map(stored.read, names))
        try:
            return replace(directions, score_median=stored.read("score_median"))
        except KeyError:
            return directions


def choose_directions(
    eigenvalues: np.ndarray, options: MethodOptions, drawn: np.ndarray | None = None
) -> Directions:
    """Draw the directions, unless they are given, and set the levels of regularization."""
    rng = np.random.default_rng(options.seed)
    levels, lambdas, size = options.quantile_levels, options.regularization, options.n_directions
    if drawn is None and options.count_directions == "drawn":
        drawn = draw(eigenvalues, size, rng)
    elif drawn is None and lambdas is None:
        drawn = draw(eigenvalues, draws_for(size, min(levels)), rng)
    elif drawn is None:
        drawn = draw_until_accepted(eigenvalues, size, min(lambdas or ()), rng)
    return regularize(drawn, eigenvalues, levels, lambdas)


def planned_directions(options: MethodOptions) -> int:
    """How many directions to plan for. Of several lambdas, the higher may yet accept more."""
    if options.count_directions == "drawn" or options.regularization is not None:
        return options.n_directions
    levels = options.quantile_levels
    return math.floor(draws_for(options.n_directions, min(levels)) * max(levels) + 0.5)


def of_another_seed(eigenvalues: np.ndarray, options: MethodOptions) -> Directions | None:
    """The directions of the next seed; None if a given lambda is too small for them."""
    try:
        return choose_directions(eigenvalues, options.model_copy(update={"seed": options.seed + 1}))
    except InputError:
        return None


def rkhs_norms(vectors: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """``sqrt(sum_j a_j^2 / eigenvalue_j)`` of each direction."""
    return np.sqrt((np.ascontiguousarray(vectors) ** 2 / eigenvalues).sum(axis=1))


def draw(eigenvalues: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """``z / |z|`` for ``z ~ N(0, diag(eigenvalues))``."""
    z = rng.standard_normal((size, len(eigenvalues))) * np.sqrt(eigenvalues / eigenvalues[0])
    return z / np.linalg.norm(z, axis=1, keepdims=True)


def draws_for(n_accepted: int, level: float) -> int:
    """The fewest draws of which Hazen's ``level``-quantile accepts ``n_accepted``."""
    draws = (n_accepted - 0.5) / level + 1e-6
    if draws > MOST_DIRECTIONS:
        raise InputError(
            f"To accept {n_accepted:,} directions at the quantile level {level:g}, {draws:,.0f} "
            f"would be drawn; the limit is {MOST_DIRECTIONS:,}. Raise the level, or ask for fewer."
        )
    return max(math.ceil(draws), n_accepted)


def draw_until_accepted(
    eigenvalues: np.ndarray, n_accepted: int, regularization: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw until ``regularization`` has accepted ``n_accepted`` directions."""
    most = min(1000 * n_accepted, MOST_DIRECTIONS)
    drawn = draw(eigenvalues, n_accepted, rng)
    while True:
        norms = rkhs_norms(drawn, eigenvalues)
        accepted = np.flatnonzero(norms <= regularization)
        if len(accepted) >= n_accepted:
            return drawn[: accepted[n_accepted - 1] + 1]
        if len(drawn) >= most:
            raise InputError(
                f"regularization={regularization:g} accepted {len(accepted):,} of {most:,} "
                f"directions drawn, not the {n_accepted:,} asked for. {_usable_range(norms)}"
            )
        drawn = np.vstack([drawn, draw(eigenvalues, min(len(drawn), most - len(drawn)), rng)])


def regularize(
    drawn: np.ndarray,
    eigenvalues: np.ndarray,
    quantile_levels: Sequence[float],
    regularization: Sequence[float] | None,
) -> Directions:
    """Set lambda from the quantile levels, unless it is given."""
    norms = rkhs_norms(drawn, eigenvalues)
    if regularization is None:
        levels = np.array(quantile_levels, float)
        return Directions(drawn, eigenvalues, np.quantile(norms, levels, method="hazen"), levels)
    if min(regularization) < norms.min():
        raise InputError(
            f"regularization={min(regularization):g} accepts none of the {len(drawn):,} "
            f"directions. {_usable_range(norms)}"
        )
    lambdas = np.array(regularization, float)
    return Directions(drawn, eigenvalues, lambdas, (norms <= lambdas[:, None]).mean(axis=1))


def _usable_range(norms: np.ndarray) -> str:
    return (
        f"For these curves it is usable from {norms.min():.6g} (one direction) to "
        f"{norms.max():.6g} (all). Raise it, or give a quantile level instead."
    )
