"""Algorithm 2 of the paper.

The candidates are the curves of least depth. A candidate is an outlier if it lies strictly outside
the boxplot's fence on a direction where any candidate attains that depth. Those are the directions
whose greatest projection is shared by exactly that many curves, so no second count is needed.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections, Directions
from rhd_dask.depth.ranks import count_range
from rhd_dask.detect.detector import Evidence, Explanation, JudgedCurve
from rhd_dask.detect.factor import choose_factor
from rhd_dask.detect.flags import (
    DETAILS,
    Boxplots,
    Ellipsoid,
    Flags,
    magnitude_or_shape,
    per_draw,
)
from rhd_dask.detect.folds import Timeline
from rhd_dask.detect.kernels.boxplots import excess, greatest
from rhd_dask.detect.outlier_tests import TESTS, Suspect
from rhd_dask.detect.quartiles import exact_quartiles
from rhd_dask.detect.tails import EmpiricalSurvival
from rhd_dask.engine.plan import SUBSAMPLE_SIZE
from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.engine.tasks import Lazy, compute, reduce_tree, task
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.kernels.blocks import Block, build_block
from rhd_dask.fpca.score_blocks import BlockResiduals
from rhd_dask.options import MethodOptions

PAPER_RULE_UP_TO = 1000
"""Up to so many curves, naming a factor chooses this rule."""


@dataclass(frozen=True, eq=False)
class PaperRule:
    """What Algorithm 2 needs, on the levels and directions of ``AcceptedDirections``."""

    boxplots: Boxplots
    ellipsoid: Ellipsoid  # of the whole sample; it tells magnitude from shape
    attained: np.ndarray  # (levels, directions) bool: does a candidate attain its depth there?
    least_count: np.ndarray  # (levels,)
    factor: np.ndarray  # (levels,)
    survivals: list[
        EmpiricalSurvival
    ]  # of the fence distances at each level; without them, no p-values

    @staticmethod
    def unused_options(options: MethodOptions) -> dict[str, str]:
        reason = "under the paper's rule"
        if options.rule == "auto":
            reason += (
                f", which factor or factor_criterion chooses up to {PAPER_RULE_UP_TO:,} curves"
            )
        unused = dict.fromkeys(
            ["false_flag_rate", "false_discovery_rate", "clean"], f"{reason}. Pass rule bulk"
        )
        if options.factor != "auto":
            unused["factor_criterion"] = "with a given factor. Pass factor auto"
        return unused

    @staticmethod
    def uses_seed(options: MethodOptions) -> bool:
        return options.factor == "auto"

    @staticmethod
    def pilot(*_: object) -> None:
        return None

    @classmethod
    def fit(cls, sample: Evidence, options: MethodOptions) -> tuple[Self, list[Lazy[Flags]]]:
        """Find the factor, the exact quartiles, and where the least depth is attained."""
        scored, directions, plan = sample.scored, sample.directions, sample.matrix.plan
        eigenvalues, least_count = sample.basis.eigenvalues, count_range(sample.counts).least.min(1)
        if options.factor == "auto":
            n, criterion = sample.basis.n_used, options.factor_criterion
            factor = choose_factor(n, eigenvalues, directions, criterion, options.seed)
        else:
            factor = np.full(directions.n_levels, float(options.factor))
        tops = [
            reduce_tree(_merge, [task(_top, b, directions.vectors[span]) for b in scored.blocks])
            for span in plan.spans(len(directions.vectors))
        ]
        ties = np.concatenate([ties for _, ties in compute(tops)])
        in_level = directions.level <= np.arange(directions.n_levels)[:, None]
        attained = in_level & (ties == least_count[:, None])
        quartiles = exact_quartiles(scored, directions.vectors, plan)
        boxplots = Boxplots(quartiles, 1e-12 * np.sqrt(eigenvalues[0]))
        ellipsoid = Ellipsoid.of_sample(eigenvalues)
        scores = scored.subsample(SUBSAMPLE_SIZE).scores
        (survivals,) = compute([task(_survivals, boxplots, scores, directions)])
        rule = cls(boxplots, ellipsoid, attained, least_count, factor, survivals)
        return rule, rule.apply(sample)

    @property
    def per_curve(self) -> tuple[str, ...]:
        return ("p_value",) if self.survivals else ()

    def apply(self, curves: Evidence) -> list[Lazy[Flags]]:
        return curves.flags_by(self.flag, curves.counts)

    def flag(
        self, block: Block, _: BlockResiduals, counts: np.ndarray, directions: AcceptedDirections
    ) -> Flags:
        """Flag a block's curves. A new curve is a candidate if none of the sample is less deep."""
        kind = np.zeros(counts.shape, np.int8)
        for level, attained in enumerate(self.attained):
            slots = np.flatnonzero(counts[level] <= self.least_count[level])
            few = build_block(block.at(slots), np.ones(directions.vectors.shape[1]))
            first, third = self.boxplots.quartiles[:, attained]
            reach = self.factor[level] * (third - first)
            fences = first - reach, third + reach, np.ones(len(reach))
            inside = np.zeros(len(few.multiplicity))
            beyond = excess(few, directions.vectors[attained], *fences, inside)
            slots = slots[beyond[few.slot] > 0]
            kind[level, slots] = magnitude_or_shape(*self.ellipsoid.distances(block.at(slots)))
        distance = block.per_row(self.boxplots.distance(block, directions), np.nan)
        p_values = [each.sf(distance[level]) for level, each in enumerate(self.survivals)]
        p_value = np.array(p_values) if p_values else None
        return Flags(distance / self.factor[:, None], block.per_row(kind, 0), p_value)

    def explain(
        self,
        curves: Sequence[JudgedCurve],
        basis: Basis,
        directions: AcceptedDirections,
        timeline: Timeline | None,
    ) -> list[Explanation]:
        suspects = (Suspect(c, basis, directions, self.boxplots, self.ellipsoid) for c in curves)
        return [TESTS["fence"].explain(suspect) for suspect in suspects]

    def save(self, directions: Directions, basis: Basis) -> Saved:
        as_given = directions.accepted.level_rank
        variables = {
            **self.boxplots.save(directions),
            **self.ellipsoid.save(),
            "factor": self.factor[as_given],
            "fence_direction": per_draw(self.attained[as_given], directions, False),
            "least_depth": self.least_count[as_given] / basis.n_used,
        }
        if self.survivals:
            variables["p_value_knots"] = np.array([each.knots for each in self.survivals])[as_given]
        details = {"ranked": self.survivals[0].size if self.survivals else 0}
        return Saved(variables, {"rule": "paper", DETAILS: json.dumps(details)})

    @classmethod
    def load(cls, stored: Stored, directions: Directions, basis: Basis) -> Self:
        rising, n_ranked = (
            directions.accepted.level_order,
            json.loads(stored.attrs[DETAILS])["ranked"],
        )
        all_knots = stored.read("p_value_knots")[rising] if n_ranked else ()
        return cls(
            boxplots=Boxplots.load(stored, directions),
            ellipsoid=Ellipsoid.load(stored),
            attained=stored.read("fence_direction")[rising][:, directions.accepted.draw_index],
            least_count=np.rint(stored.read("least_depth")[rising] * basis.n_used),
            factor=stored.read("factor")[rising],
            survivals=[EmpiricalSurvival(knots, n_ranked) for knots in all_knots],
        )


def _survivals(
    boxplots: Boxplots, scores: np.ndarray, directions: AcceptedDirections
) -> list[EmpiricalSurvival]:
    return [*map(EmpiricalSurvival.of, boxplots.of_scores(scores, directions))]


def _top(block: Block, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return greatest(*block.leaves, vectors)


def _merge(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    tops, ties = (np.array(part) for part in zip(*parts, strict=True))
    return tops.max(axis=0), (ties * (tops == tops.max(axis=0))).sum(axis=0)
