"""The stages in order: fitting a sample, and scoring new curves against it."""

from dataclasses import dataclass

import numpy as np

from rhd_dask.errors import InputError
from rhd_dask.kernels.packing import Block
from rhd_dask.options import MethodOptions
from rhd_dask.stages.depth import directions as drawing
from rhd_dask.stages.depth.counting import least_counts
from rhd_dask.stages.depth.directions import Directions, Nested
from rhd_dask.stages.depth.median import depth_median
from rhd_dask.stages.depth.ranks import count_range, multiplicities, rank_counts
from rhd_dask.stages.fpca.basis import Basis, Weigh, fit_basis
from rhd_dask.stages.fpca.scores import Scored, compute_scores, restore_scores
from rhd_dask.stages.fpca.spectrum import Truncation
from rhd_dask.stages.outliers.paper import PaperRule, fit_paper_rule
from rhd_dask.stages.stripes import Matrix, Stripes
from rhd_dask.stages.tasks import Lazy, keep, shared, stage, task


@dataclass(frozen=True, eq=False)
class Model:
    """All that a fit learns which is not per curve."""

    basis: Basis
    directions: Directions
    rule: PaperRule
    median: np.ndarray  # (levels as given, p)


@dataclass(frozen=True)
class PerCurve:
    """For each result variable, one array per block of curves, with the rows on its last axis."""

    parts: dict[str, list[Lazy]]
    sizes: list[int]
    tallies: np.ndarray  # curves of each status


def fit(
    matrix: Matrix, weigh: Weigh, options: MethodOptions, given: np.ndarray | None
) -> tuple[Model, PerCurve]:
    """Analyse a sample. ``given`` are directions to use in place of a draw."""
    plan = matrix.plan
    n_components = options.n_components if given is None else given.shape[1]
    with stage("FPCA"):
        basis = fit_basis(matrix, weigh, Truncation(n_components, options.variance_fraction))
    directions = _directions(basis.eigenvalues, options, given)
    nested = directions.nested
    with stage("Scores"):
        scored = compute_scores(matrix.rows, basis, plan.block_rows)
    with stage("Counting"):
        counts = least_counts(scored, None, nested, plan)
    with stage("Ranks and median"):
        spread = count_range(counts)
        ranks = rank_counts(counts, multiplicities(scored), spread, plan)
        median = depth_median(matrix.rows, scored, counts, spread)
        median[:, basis.weights == 0] = np.nan
    with stage("Outliers"):
        factor = np.full(nested.n_levels, options.factor)
        rule = fit_paper_rule(scored, nested, spread.least.min(axis=1), factor, plan)
    model = Model(basis, directions, rule, median[nested.position])
    return model, _per_curve(model, scored, counts, ranks)


def score(matrix: Matrix, model: Model, stored_scores: Stripes, stored_depth: Stripes) -> PerCurve:
    """Depth, rank and flags of new curves, against a sample's (n, J) scores and (n, levels) depths.

    A new curve's rank is the one that its depth has in the sample.
    """
    plan, basis, nested = matrix.plan, model.basis, model.directions.nested
    with stage("Scores"):
        queries = compute_scores(matrix.rows, basis, plan.block_rows)
        reference = restore_scores(stored_scores, basis, plan.block_rows)
    if reference.n_used != basis.n_used:
        raise InputError(
            f"The result holds {reference.n_used:,} of the {basis.n_used:,} curves that it was "
            "fitted to. Pass it whole, not a selection."
        )
    with stage("Counting"):
        counts = least_counts(reference, queries, nested, plan)
    with stage("Ranks"):
        sample = keep(
            [task(_stored_counts, p, nested.rising, basis.n_used) for p in stored_depth.parts]
        )
        everyone = [*counts, *sample]
        weights = [task(_weigh, part, int(k >= len(counts))) for k, part in enumerate(everyone)]
        ranks = rank_counts(everyone, weights, count_range(everyone), plan)[: len(counts)]
    return _per_curve(model, queries, counts, ranks)


def _stored_counts(depth: np.ndarray, levels: np.ndarray, n: int) -> np.ndarray:
    rows = depth.reshape(-1, depth.shape[-1])[:, levels]
    return np.ascontiguousarray(np.rint(rows[~np.isnan(rows[:, 0])].T * n), np.int32)


def _weigh(counts: np.ndarray, weight: int) -> np.ndarray:
    return np.full(counts.shape[1], weight, np.int32)


def _per_curve(model: Model, scored: Scored, counts: list[Lazy], ranks: list[Lazy]) -> PerCurve:
    nested, blocks = model.directions.nested, scored.blocks
    judge = shared((model.rule, nested))
    flags = keep([task(_flag, judge, *pair) for pair in zip(blocks, counts, strict=True)])

    def by_level(values: list[Lazy], fill: float) -> list[Lazy]:
        pairs = zip(blocks, values, strict=True)
        return [task(_to_rows, *pair, nested.position, fill) for pair in pairs]

    parts = {
        "depth": by_level([task(np.divide, c, model.basis.n_used) for c in counts], np.nan),
        "depth_rank": by_level(ranks, 0),
        "outlier": by_level(flags, False),
        "status": [task(getattr, rows, "status") for rows in scored.rows],
        "scores": [task(Block.scores, block) for block in blocks],
    }
    return PerCurve(parts, scored.sizes, scored.tallies.sum(axis=0))


def _flag(judge: tuple[PaperRule, Nested], block: Block, counts: np.ndarray) -> np.ndarray:
    return judge[0].flag(block, counts, judge[1])


def _to_rows(block: Block, values: np.ndarray, position: np.ndarray, fill: float) -> np.ndarray:
    return block.per_row(values[position], fill)


def _directions(
    eigenvalues: np.ndarray, options: MethodOptions, drawn: np.ndarray | None
) -> Directions:
    rng = np.random.default_rng(options.seed)
    levels, lambdas, size = options.quantile_levels, options.regularization, options.n_directions
    if drawn is None and options.count_directions == "drawn":
        drawn = drawing.draw(eigenvalues, size, rng)
    elif drawn is None and lambdas is None:
        drawn = drawing.draw(eigenvalues, drawing.draws_for(size, min(levels)), rng)
    elif drawn is None:
        drawn = drawing.draw_until_accepted(eigenvalues, size, min(lambdas or ()), rng)
    return drawing.regularize(drawn, eigenvalues, levels, lambdas)
