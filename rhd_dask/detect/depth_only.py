"""The rule ``none``: depths and ranks alone. Nothing is flagged."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections, Directions
from rhd_dask.detect.detector import Evidence, Explanation, JudgedCurve, unit_norm
from rhd_dask.detect.flags import Ellipsoid, Flags
from rhd_dask.detect.folds import Timeline
from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.engine.tasks import Lazy
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import BlockResiduals
from rhd_dask.options import MethodOptions


@dataclass(frozen=True, eq=False)
class NoRule:
    """Its outlyingness is one less the depth, which never exceeds the threshold of 1."""

    per_curve = ()

    @staticmethod
    def unused_options(options: MethodOptions) -> dict[str, str]:
        names = "factor", "factor_criterion", "false_flag_rate", "false_discovery_rate", "clean"
        return dict.fromkeys(names, "under rule none. Pass another rule")

    @staticmethod
    def uses_seed(options: MethodOptions) -> bool:
        return False

    @staticmethod
    def pilot(*_: object) -> None:
        return None

    @classmethod
    def fit(cls, sample: Evidence, options: MethodOptions) -> tuple[Self, list[Lazy[Flags]]]:
        return cls(), cls().apply(sample)

    def apply(self, curves: Evidence) -> list[Lazy[Flags]]:
        return curves.flags_by(partial(_unflagged, curves.basis.n_used), curves.refined_counts)

    def explain(
        self,
        curves: Sequence[JudgedCurve],
        basis: Basis,
        directions: AcceptedDirections,
        timeline: Timeline | None,
    ) -> list[Explanation]:
        """The accepted direction on which a curve lies the most standard deviations out.

        For Gaussian curves, that is the direction which attains its depth.
        """
        ellipsoid = Ellipsoid.of_sample(basis.eigenvalues)
        explanations = []
        for curve in curves:
            vectors = directions.vectors[directions.level <= curve.level]
            standardized = vectors @ curve.scores / np.sqrt(vectors**2 @ basis.eigenvalues)
            worst = np.abs(standardized).argmax()
            function = np.copysign(1, standardized[worst]) * vectors[worst] @ basis.eigenfunctions
            kind = ellipsoid.kind_of(curve.scores)
            explanations.append(Explanation(unit_norm(function, basis), "depth", kind))
        return explanations

    def save(self, directions: Directions, basis: Basis) -> Saved:
        return Saved({}, {"rule": "none"})

    @classmethod
    def load(cls, stored: Stored, directions: Directions, basis: Basis) -> Self:
        return cls()


def _unflagged(
    n: int, block: Block, _: BlockResiduals, counts: np.ndarray, directions: AcceptedDirections
) -> Flags:
    outlyingness = block.per_row(1 - counts / n, np.nan)
    return Flags(outlyingness, np.zeros(outlyingness.shape, np.int8))
