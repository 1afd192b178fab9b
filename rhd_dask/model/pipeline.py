"""The stages in order: fitting a sample, and scoring new curves against it."""

import warnings
from dataclasses import replace

import numpy as np

from rhd_dask.depth.counting import least_counts
from rhd_dask.depth.directions import (
    Directions,
    choose_directions,
    of_another_seed,
)
from rhd_dask.depth.ranks import count_range, rank_counts
from rhd_dask.depth.refining import WHOLE_UP_TO, choose_bands, refine_counts, refined_marks
from rhd_dask.depth.stability import estimate_stability
from rhd_dask.depth.ties import block_distances, score_median
from rhd_dask.detect.detector import Evidence
from rhd_dask.detect.held_out import Structure
from rhd_dask.detect.rules import RULES, choose_rule, warn_of_unused_options
from rhd_dask.engine.chunking import resliced
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.stripe import Stripe, Stripes
from rhd_dask.engine.tasks import Lazy, persist, task
from rhd_dask.errors import DataWarning, InputError, InputLost
from rhd_dask.fpca.basis import Weighing, fit_basis
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import (
    ScoreBlocks,
    compute_scores,
    restore_scores,
)
from rhd_dask.fpca.scoring import oriented_for
from rhd_dask.fpca.spectrum import Truncation
from rhd_dask.log import stage
from rhd_dask.model import summary_curves
from rhd_dask.model.cache import StageCache
from rhd_dask.model.consecutive import MapsInTime
from rhd_dask.model.model import Model
from rhd_dask.model.per_curve import Depths, PerCurve, per_curve_of
from rhd_dask.options import MethodOptions
from rhd_dask.prepare.steps import Preparation
from rhd_dask.sequence.order import MapOrder

_BLOCK_FORMAT = 3  # raise it when a Block or its residuals change; older checkpoints then lapse


def fit(
    matrix: Matrix,
    preparation: Preparation,
    weighing: Weighing,
    structure: Structure,
    options: MethodOptions,
    given: np.ndarray | None,
    cache: StageCache,
    at_random: Matrix | None = None,
    peaks: summary_curves.RegionPeaks | None = None,
    maps: MapsInTime | None = None,
) -> tuple[Model, PerCurve]:
    """Analyse a sample. ``given`` are directions to use in place of a draw.

    Where gaps were estimated, ``at_random`` has the same curves with random draws in them.
    """
    plan = matrix.plan
    n_components = options.n_components if given is None else given.shape[1]
    stripes = matrix.stripes  # here, so that a scratch copy is a stage of its own
    expected = RULES[choose_rule(options, matrix.by_curves.n_rows)]  # should all curves be used
    pilot = None if at_random else expected.pilot(matrix, structure, options)
    with stage("FPCA"):
        truncation = Truncation(n_components, options.variance_fraction)
        basis, sums = cache.find_basis(truncation), None
        if basis is None:
            basis, sums = fit_basis(matrix, weighing, truncation)
            cache.save_basis(truncation, basis)
    matrix, at_random = oriented_for(matrix, basis), at_random and oriented_for(at_random, basis)
    rule = RULES[choose_rule(options, basis.n_used)]
    warn_of_unused_options(options, rule, given is not None)
    directions = choose_directions(basis.eigenvalues, options, given)
    accepted = directions.accepted
    if len(accepted.vectors) > plan.most_directions:
        raise InputError(
            f"The highest level accepts {len(accepted.vectors):,} directions, and the workers' "
            f"memory has room to count on {plan.most_directions:,}. Raise the memory limit, or ask "
            "for fewer directions or for levels closer together."
        )
    with stage("Scores"):
        sizes = [_BLOCK_FORMAT, basis.summed_points, plan.block_rows, *stripes.sizes]
        scores_key = basis.eigenfunctions, np.array(sizes)
        start = pilot.start(basis) if pilot and rule is expected else None
        del pilot  # and with it the curves that a worker has kept
        gauge = start.trained.measure if start and start.trained else None
        if stored := cache.find_blocks("scores", scores_key):  # without the gauge's measurements
            scored = ScoreBlocks.of(stored)
        else:
            scored = compute_scores(matrix, basis, gauge, sums)
            cache.save_blocks("scores", scores_key, scored.parts)
    if scored.n_used != basis.n_used:
        cache.discard()
        raise InputLost(
            "The input changed while it was being read, or the workers do not all see the same. "
            "Run again once it is at rest."
        )
    with stage("Counting"):
        counts_key = *scores_key, accepted.vectors, accepted.level
        if not (counts := cache.find_blocks("counts", counts_key)):
            counts = least_counts(scored, None, accepted, plan)
            cache.save_blocks("counts", counts_key, counts)
    depths = Depths(counts, None)
    if options.refine:
        with stage("Refining"):
            bands = choose_bands(scored, directions, lambda: counts)
            refined_key = *counts_key, np.array(directions.lambdas)
            if not (refined := cache.find_blocks("refined", refined_key)):
                refined = refine_counts(scored, None, counts, bands, plan)
                cache.save_blocks("refined", refined_key, refined)
            depths = Depths(refined, refined_marks(counts, bands))
    with stage("Ranks"):
        extent, median = count_range(depths.counts), score_median(scored)
        distances = block_distances(scored, median, directions)
        ranks = rank_counts(_row_counts(scored, depths), distances, scored.sizes, plan)
        other = None if given is not None else of_another_seed(basis.eigenvalues, options)
        all_refined = options.refine and basis.n_used <= WHOLE_UP_TO
        least = extent.least.min(axis=1)
        stability = estimate_stability(
            scored, depths.counts, least, median, directions, other, all_refined, plan
        )
    with stage("Outliers"):
        evidence = Evidence(
            matrix, structure, basis, accepted, scored, counts, depths.counts, at_random, start
        )
        detector, block_flags = rule.fit(evidence, options)
    with stage("Median and examples"):
        candidates, greatest = _median_candidates(depths, extent.most.max(axis=1))
        memberships = persist(
            [
                task(summary_curves.band_membership, *part, greatest, basis.n_used)
                for part in zip(scored.blocks, candidates, ranks, block_flags, strict=True)
            ]
        )
        chosen = summary_curves.choose_examples(scored, block_flags, len(basis.mean), peaks)
        sketcher = maps and maps.sketcher(basis)
        central, examples, sketches = summary_curves.read_summary_curves(
            matrix, scored, memberships, *chosen, *([sketcher.reduction()] if sketcher else [])
        )
    order, suspects = None, dict[str, np.ndarray]()
    if maps and sketcher:
        with stage("Suspect maps"):
            order, suspects = maps.fit(sketcher, *sketches)
    directions = replace(directions, score_median=median)
    model = Model(
        basis, directions, detector, central, options.refine, stability, preparation, order
    )
    per_curve = per_curve_of(model, scored, depths, ranks, block_flags, examples)
    return model, replace(per_curve, whole=suspects)


def _median_candidates(
    depths: Depths, greatest: np.ndarray
) -> tuple[list[Lazy[np.ndarray]], np.ndarray]:
    """The counts that choose the median, and their greatest: the refined ones, if there are any."""
    if depths.marks is None:
        return depths.counts, greatest
    refined = [task(np.multiply, *pair) for pair in zip(depths.counts, depths.marks, strict=True)]
    greatest_refined = count_range(refined).most.max(axis=1)
    if (greatest_refined < greatest).any():
        warnings.warn(
            "Refining lowered the deepest curves below some that were not refined, so the top of "
            "the ranking mixes the two. The median is the deepest refined curve. Lower the "
            f"quantile level, or refine a sample of {WHOLE_UP_TO:,} curves and score the rest "
            "against it.",
            DataWarning,
            stacklevel=2,
        )
    return refined, greatest_refined


def score(
    matrix: Matrix,
    structure: Structure,
    model: Model,
    stored_scores: Stripes,
    stored_depth: Stripes,
    peaks: summary_curves.RegionPeaks | None = None,
    maps: MapsInTime | None = None,
) -> PerCurve:
    """Depth, rank and flags of new curves, against a sample's (n, J) scores and (n, levels) depths.

    A new curve's rank and place in the order are those that it would take among the sample's.
    """
    plan, basis, accepted = matrix.plan, model.basis, model.directions.accepted
    matrix = oriented_for(matrix, basis)
    with stage("Scores"):
        queries = compute_scores(matrix, basis)
        sample = restore_scores(stored_scores, basis, plan.block_rows)
    if sample.n_used != basis.n_used:
        raise InputError(
            f"The result holds {sample.n_used:,} of the {basis.n_used:,} curves that it was "
            "fitted to. Pass it whole, not a selection."
        )
    with stage("Counting"):
        counts = least_counts(sample, queries, accepted, plan)
    depths = Depths(counts, None)
    if model.refines:
        with stage("Refining"):
            bands = choose_bands(
                sample, model.directions, lambda: least_counts(sample, None, accepted, plan)
            )
            refined = refine_counts(sample, queries, counts, bands, plan)
            depths = Depths(refined, refined_marks(counts, bands))
    with stage("Ranks"):
        ranks = _rank_new_curves(queries, depths, sample, stored_depth, model.directions, plan)
    with stage("Outliers"):
        evidence = Evidence(matrix, structure, basis, accepted, queries, counts, depths.counts)
        block_flags = model.detector.apply(evidence)
        chosen = summary_curves.choose_examples(queries, block_flags, len(basis.mean), peaks)
        examples, suspects = _examples_and_suspects(matrix, chosen, model.order, maps)
    per_curve = per_curve_of(model, queries, depths, ranks, block_flags, examples)
    return replace(per_curve, whole=suspects)


def _examples_and_suspects(
    matrix: Matrix, chosen: tuple[np.ndarray, int], order: MapOrder | None, maps: MapsInTime | None
) -> tuple[summary_curves.Examples, dict[str, np.ndarray]]:
    """Both come from one read, unless gaps were filled: a sketch must not see what was made up."""
    if not (order and maps):
        return summary_curves.read_examples(matrix, *chosen)[0], {}
    sketching = order.sketcher.reduction()
    if unfilled := maps.curves.unfilled:
        examples, _ = summary_curves.read_examples(matrix, *chosen)
        as_read = Matrix(unfilled.data.data, matrix.n_curve_axes, matrix.plan, unfilled.storage)
        sketches = as_read.reduce(sketching)
    else:
        examples, sketches = summary_curves.read_examples(matrix, *chosen, sketching)
    return examples, maps.judge(order, *sketches)


def _rank_new_curves(
    queries: ScoreBlocks,
    depths: Depths,
    sample: ScoreBlocks,
    stored_depth: Stripes,
    directions: Directions,
    plan: Plan,
) -> list[Lazy[np.ndarray]]:
    median = score_median(sample) if directions.score_median is None else directions.score_median
    stored = stored_depth.map(_stored_counts, directions.accepted.level_order, sample.n_used)
    return rank_counts(
        _row_counts(queries, depths) + resliced(stored, stored_depth.sizes, sample.sizes),
        block_distances(queries, median, directions) + block_distances(sample, median, directions),
        queries.sizes + sample.sizes,
        plan,
        n_new_blocks=len(queries.blocks),
    )


def _row_counts(scored: ScoreBlocks, depths: Depths) -> list[Lazy[np.ndarray]]:
    pairs = zip(scored.blocks, depths.counts, strict=True)
    return [task(Block.per_row, *pair, -1) for pair in pairs]


def _stored_counts(depth: Stripe, levels: np.ndarray, n: int) -> np.ndarray:
    counts = np.rint(depth.rows(depth.start, depth.stop)[:, levels].T * n)
    return np.ascontiguousarray(np.nan_to_num(counts, nan=-1), np.int32)
