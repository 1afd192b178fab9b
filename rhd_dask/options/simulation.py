"""The options of simulated curves."""

import typing
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from rhd_dask.options.declaring import Count, Options, Seed, Several, option

PlantedKind = Literal[
    "magnitude",
    "jump",
    "peak",
    "wiggle",
    "nondifferentiable",
    "linear",
    "quadratic",
    "cubic",
    "phase",
]
OUTLIER_KINDS: tuple[str, ...] = typing.get_args(PlantedKind)


class SimulationOptions(Options):
    """Simulation"""

    model: Literal["paper", "gaussian", "t5", "rough", "bumps"] = option(
        "paper",
        None,
        "The inliers: the paper's; Gaussian or t(5) with the same covariance; a rough Gaussian "
        "process; or two bumps that vary in phase.",
    )
    outlier_fraction: Annotated[float, Field(ge=0, le=1)] = option(
        0.0, "SHARE", "Share of the curves that are outliers."
    )
    outliers: Several[PlantedKind] | None = option(
        None,
        "KIND[,KIND]",
        f"Kinds of outlier, in equal parts, from: {', '.join(OUTLIER_KINDS)}. By default the "
        "paper's eight, or phase for the bumps.",
    )
    random_signs: bool = option(True, None, "Flip each outlier with probability one half.")
    n_points: Annotated[Count, Field(ge=2, le=10_000)] = option(
        50, "P", "Points per curve.", "points"
    )
    chunk_size: Count | None = option(None, "N", "Curves per chunk.")
    seed: Seed = option(0, "S", "Seed of the curves.")

    @property
    def kinds(self) -> tuple[str, ...]:
        return self.outliers or (("phase",) if self.model == "bumps" else OUTLIER_KINDS[:-1])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if "phase" in self.kinds and self.model != "bumps":
            raise ValueError("phase outliers need inliers that have a phase; use model bumps")
        if self.outliers and "outlier_fraction" not in self.model_fields_set:
            raise ValueError("kinds of outlier are given, but no outlier_fraction; give it too")
        return self
