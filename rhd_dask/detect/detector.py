"""What an outlier rule must provide, and what it is given."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections, Directions
from rhd_dask.detect.flags import Flags, OutlierKind
from rhd_dask.detect.folds import Timeline
from rhd_dask.detect.held_out import Structure
from rhd_dask.detect.training import HeadStart, Pilot
from rhd_dask.detect.traits import Traits
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.engine.tasks import Lazy, literal, persist, task
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.score_blocks import ScoreBlocks
from rhd_dask.options import MethodOptions


@dataclass(frozen=True, eq=False)
class Evidence:
    """Curves with their scores and halfspace counts: a sample, or new curves."""

    matrix: Matrix
    structure: Structure
    basis: Basis
    directions: AcceptedDirections
    scored: ScoreBlocks
    counts: list[Lazy[np.ndarray]]  # for each block, (levels, slots), on the drawn directions
    refined_counts: list[Lazy[np.ndarray]]  # the same as ``counts`` unless depths are refined
    at_random: Matrix | None = None  # a sample whose gaps were estimated, with random draws in them
    head_start: HeadStart | None = None  # what the rule's pilot gave

    def flags_by(
        self, flag: Callable[..., Flags], *per_block: Sequence[Lazy[Any]]
    ) -> list[Lazy[Flags]]:
        """Persist ``flag(block, residuals, ..., directions)``, with each block's own arguments."""
        function, directions = literal(flag), literal(self.directions)
        parts = zip(self.scored.blocks, self.scored.residuals, *per_block, strict=True)
        return persist([task(operator.call, function, *part, directions) for part in parts])

    @cached_property
    def traits(self) -> list[Lazy[Traits]]:
        """The traits of each block."""
        return self.structure.traits.in_blocks(self.scored.sizes)


class JudgedCurve(NamedTuple):
    """What a result holds of one curve, at one level."""

    row: int
    level: int  # counted in rising order
    scores: np.ndarray
    residual: np.ndarray  # (2,) the norm and the peak
    kind: OutlierKind
    test: str | None  # the decisive test, if the result names one
    values: np.ndarray | None  # (p,), if they are available
    variable: int = -1  # the one whose own test is decisive, by its place in the fit


class Explanation(NamedTuple):
    """Why a curve is as outlying as it is."""

    direction: np.ndarray | None  # (p,) of unit norm; None if it needs values that are lacking
    test: str
    kind: OutlierKind
    where: np.ndarray | None = None  # (p,) bool: the points of a local fault
    expected: np.ndarray | None = None  # (p,) what the decisive test compared the curve with
    points: np.ndarray | None = None  # (p,) bool: those of the variable that departs, if one does
    texture: str = ""  # how its texture differs from that of the most similar curves


class Detector(Protocol):
    """An outlier rule, fitted to a sample. ``detect/rules.py`` lists the rules."""

    @property
    def per_curve(self) -> tuple[str, ...]:
        """The optional fields of ``Flags`` that it fills. Each is a variable of the result."""

    def apply(self, curves: Evidence) -> list[Lazy[Flags]]:
        """The persisted flags of each block."""

    def explain(
        self,
        curves: Sequence[JudgedCurve],
        basis: Basis,
        directions: AcceptedDirections,
        timeline: Timeline | None,
    ) -> list[Explanation]:
        """For each curve, the function on which it projects above the rest."""

    def save(self, directions: Directions, basis: Basis) -> Saved:
        """All that ``apply`` depends on, constants included."""


class Rule(Protocol):
    """The class of a detector: it makes one from a sample, or from a result."""

    def pilot(self, matrix: Matrix, structure: Structure, options: MethodOptions) -> Pilot | None:
        """What it would begin with in the passes of the FPCA and of the scores, if anything."""

    def fit(self, sample: Evidence, options: MethodOptions) -> tuple[Detector, list[Lazy[Flags]]]:
        """The detector, and the sample's own flags."""

    def load(self, stored: Stored, directions: Directions, basis: Basis) -> Detector:
        """The detector that ``save`` stored."""

    def unused_options(self, options: MethodOptions) -> dict[str, str]:
        """The options that it ignores, each with the end of a warning."""

    def uses_seed(self, options: MethodOptions) -> bool:
        """Whether it draws random numbers from the seed."""


def unit_norm(function: np.ndarray, basis: Basis) -> np.ndarray:
    """A (p,) function over its norm in the basis's inner product."""
    return function / (np.sqrt(np.nansum(basis.weights * function**2)) or 1.0)
