"""The stages in order: fitting a sample, and scoring new curves against it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rhd_dask.errors import InputError
from rhd_dask.kernels.packing import Block
from rhd_dask.log import stage
from rhd_dask.options import MethodOptions
from rhd_dask.stages import portrait
from rhd_dask.stages.depth import directions as drawing
from rhd_dask.stages.depth.counting import least_counts
from rhd_dask.stages.depth.directions import Directions, Nested
from rhd_dask.stages.depth.ranks import count_range, multiplicities, rank_counts
from rhd_dask.stages.fpca.basis import Basis, Weigh, fit_basis
from rhd_dask.stages.fpca.scores import Rows, Scored, compute_scores, restore_scores
from rhd_dask.stages.fpca.scoring import reads_by_points
from rhd_dask.stages.fpca.spectrum import Truncation
from rhd_dask.stages.matrix import Matrix
from rhd_dask.stages.memory import Memory
from rhd_dask.stages.outliers.bulk import BulkRule, fit_bulk_rule
from rhd_dask.stages.outliers.factor import choose_factor
from rhd_dask.stages.outliers.paper import PaperRule, fit_paper_rule
from rhd_dask.stages.outliers.verdict import Verdict
from rhd_dask.stages.plan import Plan
from rhd_dask.stages.stripes import Stripe, Stripes
from rhd_dask.stages.tasks import Lazy, keep, shared, task

Rule = PaperRule | BulkRule
PAPER_RULE_UP_TO = 1000
_BLOCK_LAYOUT = 2  # raise it when a Block changes, so that no older checkpoint of one is used


@dataclass(frozen=True, eq=False)
class Model:
    """All that a fit learns which is not per curve."""

    basis: Basis
    directions: Directions
    rule: Rule
    centre: portrait.Centre


@dataclass(frozen=True)
class PerCurve:
    """For each result variable, one array per block of curves, with the rows on its last axis."""

    parts: dict[str, list[Lazy]]
    sizes: list[int]
    tallies: np.ndarray  # curves of each status
    examples: portrait.Examples


def fit(
    matrix: Matrix, weigh: Weigh, options: MethodOptions, given: np.ndarray | None, memory: Memory
) -> tuple[Model, PerCurve]:
    """Analyse a sample. ``given`` are directions to use in place of a draw."""
    plan = matrix.plan
    n_components = options.n_components if given is None else given.shape[1]
    stripes = matrix.columns if plan.transposed else matrix.rows  # a copy is a stage of its own
    with stage("FPCA"):
        truncation = Truncation(n_components, options.variance_fraction)
        basis = memory.basis(truncation, lambda: fit_basis(matrix, weigh, truncation))
    directions = _directions(basis.eigenvalues, options, given)
    nested = directions.nested
    with stage("Scores"):
        sizes = [_BLOCK_LAYOUT, basis.summed_points, plan.block_rows, *stripes.sizes]
        layout = basis.eigenfunctions, np.array(sizes)
        kept = memory.blocks("scores", layout, lambda: compute_scores(matrix, basis).parts)
        scored = Scored.of(kept)
    if scored.n_used != basis.n_used:
        raise InputError("The input changed while it was being read. Run again once it is at rest.")
    with stage("Counting"):
        question = *layout, nested.vectors, nested.level
        counts = memory.blocks("counts", question, lambda: least_counts(scored, None, nested, plan))
    with stage("Ranks"):
        spread = count_range(counts)
        ranks = rank_counts(counts, multiplicities(scored), spread, plan)
    with stage("Outliers"):
        rule = fit_rule(scored, basis, nested, spread.least.min(axis=1), options, plan)
        verdicts = judge(rule, nested, scored, counts)
    with stage("Median and examples"):
        roles = keep(
            [
                task(portrait.roles, *part, spread.most.max(axis=1), basis.n_used)
                for part in zip(scored.blocks, counts, ranks, verdicts, strict=True)
            ]
        )
        chosen = portrait.choose_examples(scored, verdicts, len(basis.mean))
        by_points = reads_by_points(matrix, basis)
        centre, examples = portrait.read_portrait(matrix, by_points, scored, roles, *chosen)
    model = Model(basis, directions, rule, centre)
    return model, _per_curve(model, scored, counts, ranks, verdicts, examples)


def score(matrix: Matrix, model: Model, stored_scores: Stripes, stored_depth: Stripes) -> PerCurve:
    """Depth, rank and flags of new curves, against a sample's (n, J) scores and (n, levels) depths.

    A new curve's rank is the one that its depth has in the sample.
    """
    plan, basis, nested = matrix.plan, model.basis, model.directions.nested
    with stage("Scores"):
        queries = compute_scores(matrix, basis)
        reference = restore_scores(stored_scores, basis, plan.block_rows)
    if reference.n_used != basis.n_used:
        raise InputError(
            f"The result holds {reference.n_used:,} of the {basis.n_used:,} curves that it was "
            "fitted to. Pass it whole, not a selection."
        )
    with stage("Counting"):
        counts = least_counts(reference, queries, nested, plan)
    with stage("Ranks"):
        sample = keep(stored_depth.map(_stored_counts, nested.rising, basis.n_used))
        everyone = [*counts, *sample]
        weights = [task(_weigh, part, int(k >= len(counts))) for k, part in enumerate(everyone)]
        ranks = rank_counts(everyone, weights, count_range(everyone), plan)[: len(counts)]
    with stage("Outliers"):
        verdicts = judge(model.rule, nested, queries, counts)
        chosen = portrait.choose_examples(queries, verdicts, len(basis.mean))
        examples = portrait.read_examples(matrix, reads_by_points(matrix, basis), *chosen)
    return _per_curve(model, queries, counts, ranks, verdicts, examples)


def _stored_counts(depth: Stripe, levels: np.ndarray, n: int) -> np.ndarray:
    rows = depth.rows(depth.start, depth.stop)[:, levels]
    return np.ascontiguousarray(np.rint(rows[~np.isnan(rows[:, 0])].T * n), np.int32)


def _weigh(counts: np.ndarray, weight: int) -> np.ndarray:
    return np.full(counts.shape[1], weight, np.int32)


def fit_rule(
    scored: Scored,
    basis: Basis,
    directions: Nested,
    least_count: np.ndarray,
    options: MethodOptions,
    plan: Plan,
) -> Rule:
    n, factor = basis.n_used, None if options.factor == "auto" else float(options.factor)
    if options.rule == "bulk" or (options.rule == "auto" and n > PAPER_RULE_UP_TO):
        return fit_bulk_rule(scored, basis, directions, options.false_flag_rate, factor, plan)
    factors = (
        choose_factor(n, basis.eigenvalues, directions, options.factor_criterion, options.seed)
        if factor is None
        else np.full(directions.n_levels, factor)
    )
    return fit_paper_rule(scored, basis.eigenvalues, directions, least_count, factors, plan)


def judge(rule: Rule, directions: Nested, scored: Scored, counts: list[Lazy]) -> list[Lazy]:
    fixed = shared(rule), shared(directions)
    parts = zip(scored.blocks, scored.rows, counts, strict=True)
    return keep([task(_verdict, *fixed, *part) for part in parts])


def _verdict(
    rule: Rule, directions: Nested, block: Block, rows: Rows, counts: np.ndarray
) -> Verdict:
    return rule.judge(block, rows, counts, directions)


def _per_curve(
    model: Model,
    scored: Scored,
    counts: list[Lazy],
    ranks: list[Lazy],
    verdicts: list[Lazy],
    examples: portrait.Examples,
) -> PerCurve:
    position, blocks = model.directions.nested.position, scored.blocks

    def from_slots(values: list[Lazy], fill: float) -> list[Lazy]:
        return [task(_to_rows, *pair, position, fill) for pair in zip(blocks, values, strict=True)]

    kinds = [task(_field, verdict, "kind", position) for verdict in verdicts]
    parts = {
        "depth": [task(_depth, part, model.basis.n_used) for part in from_slots(counts, -1)],
        "depth_rank": from_slots(ranks, 0),
        "outlier": [task(np.not_equal, kind, 0) for kind in kinds],
        "outlier_kind": kinds,
        "outlyingness": [task(_field, verdict, "outlyingness", position) for verdict in verdicts],
        "status": [task(getattr, rows, "status") for rows in scored.rows],
        "scores": [task(Block.scores, block) for block in blocks],
        "residual": [task(_field, rows, "residual", np.s_[:, 0]) for rows in scored.rows],
        "residual_peak": [task(_field, rows, "residual", np.s_[:, 1]) for rows in scored.rows],
    }
    return PerCurve(parts, scored.sizes, scored.tallies.sum(axis=0), examples)


def _depth(counts: np.ndarray, n: int) -> np.ndarray:
    depth = counts / n
    depth[:, counts[0] < 0] = np.nan
    return depth


def _field(holder: Verdict | Rows, name: str, where: Any) -> np.ndarray:
    return getattr(holder, name)[where]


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
