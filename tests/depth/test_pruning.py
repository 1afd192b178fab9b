"""The kernels that prune in float32, on scores that float32 cannot tell apart or hold."""

import os
import subprocess
import sys

import brute_force
import numpy as np
import pytest
from support import ROOT

from rhd_dask.depth.kernels.bounds import NO_COUNT, candidate_pairs
from rhd_dask.depth.kernels.exact import count_at_thresholds, index_thresholds
from rhd_dask.depth.kernels.histogram import HistogramTable, class_cutoffs, histogram
from rhd_dask.depth.kernels.slabs import window_counts
from rhd_dask.detect.kernels.boxplots import excess
from rhd_dask.engine.kernels.numba_private import get_host_cpu_features
from rhd_dask.fpca.kernels.blocks import build_block

KINDS = ["plain", "near_ties", "offset", "tiny", "huge", "far", "cluster", "lattice", "many_scores"]


def awkward(kind, n=3000, n_directions=41):
    """Scores, unit directions, and the projections (curves, directions)."""
    rng = np.random.default_rng(KINDS.index(kind))
    n_components = 40 if kind == "many_scores" else 3
    scores = rng.normal(size=(n, n_components)) / np.arange(1, n_components + 1)
    vectors = rng.normal(size=(n_directions, n_components))
    if kind in ("near_ties", "many_scores"):
        gaps = 10 ** rng.uniform(-16, -6, (n, 1))
        scores = scores[rng.integers(0, 100, n)] + gaps * scores
        vectors = vectors[rng.integers(0, 8, n_directions)] + 1e-8 * vectors
    elif kind == "offset":
        scores += 1e13
    elif kind in ("tiny", "huge"):
        scores *= 1e-310 if kind == "tiny" else 1e150
    elif kind == "far":
        scores[:60] *= 10 ** rng.uniform(0, 100, (60, 1))
    elif kind == "cluster":
        scores[n // 10 :] = 1 + 1e-12 * scores[n // 10 :]
    elif kind == "lattice":
        scores, vectors = np.round(4 * scores), np.sign(vectors)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return scores, vectors, brute_force.project(scores, vectors)


def packed(scores):
    return build_block(scores, np.ones(scores.shape[1]))


def all_counts(values):
    return np.column_stack([len(v) - np.sort(v).searchsorted(v) for v in values.T])


def floor_and_scale(values):
    floor, upper = np.quantile(values, [0.4, 0.8], axis=0)
    return floor, 1 / np.maximum(upper - floor, 1e-300)


@pytest.mark.parametrize("n_bins", [7, 16384])
@pytest.mark.parametrize("kind", KINDS)
def test_bounds_and_open_pairs_hold_the_least_count(kind, n_bins):
    scores, vectors, values = awkward(kind)
    block, bins, counts = packed(scores), floor_and_scale(values), all_counts(values)
    above = sum(histogram(packed(part), vectors, *bins, n_bins) for part in np.split(scores, 2))
    tile = HistogramTable(vectors, np.zeros(len(vectors), int), *bins, above, class_cutoffs(above))
    unknown = np.full((1, len(block.multiplicity)), NO_COUNT, np.int32)
    (least,), pairs = candidate_pairs(block, tile, unknown, 1, values.size)

    row = np.zeros(len(least), int)
    row[block.slot] = np.arange(len(scores))
    where = row[pairs.slots], np.repeat(np.arange(len(vectors)), pairs.sizes)
    np.testing.assert_array_equal(pairs.projections, values[where])
    np.minimum.at(least, pairs.slots, counts[where])
    np.testing.assert_array_equal(least[block.slot], counts.min(axis=1))


@pytest.mark.parametrize("most_thresholds", [10, 3000])
@pytest.mark.parametrize("kind", KINDS)
def test_counts_at_thresholds_are_exact(kind, most_thresholds):
    scores, vectors, values = awkward(kind)
    rng = np.random.default_rng(0)
    runs = rng.integers(0, most_thresholds, (2, len(vectors))) * (np.arange(len(vectors)) != 3)
    columns = np.repeat(np.tile(np.arange(len(vectors)), 2), runs.ravel())
    where = rng.integers(0, len(scores), len(columns)), columns
    thresholds, places = index_thresholds(values[where], runs, *floor_and_scale(values))
    found = count_at_thresholds(packed(scores), vectors, thresholds)
    np.testing.assert_array_equal(found[places], all_counts(values)[where])


@pytest.mark.parametrize("kind", KINDS)
def test_excess_keeps_every_bit(kind):
    scores, vectors, values = awkward(kind, n_directions=100)
    block, (low, high) = packed(scores), np.quantile(values, [0.25, 0.75], axis=0)
    per_unit = 1 / np.maximum(high - low, 1e-200)
    found = excess(block, vectors, low, high, per_unit, np.zeros(len(block.multiplicity)))
    expected = (np.maximum(values - high, low - values) * per_unit).max(axis=1, initial=0)
    np.testing.assert_array_equal(found[block.slot], expected)


@pytest.mark.parametrize("kind", KINDS)
def test_windows_are_counted_exactly(kind):
    scores, vectors, values = awkward(kind)
    beyond, known = np.arange(len(vectors)), np.full(1001, NO_COUNT, np.int32)
    found = window_counts(scores, np.ones(len(scores), np.int32), vectors, beyond, known)
    np.testing.assert_array_equal(found, (all_counts(values) + beyond).min(axis=1)[:1001])


@pytest.mark.slow
@pytest.mark.parametrize("features", ["", "+avx2"])
def test_a_processor_with_narrower_vectors_gives_the_same(features, tmp_path):
    if features not in get_host_cpu_features():
        pytest.skip(f"this processor lacks {features}")
    generic = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": features,
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "thresholds and near_ties"]
    subprocess.run(command, env=os.environ | generic, cwd=ROOT, check=True, capture_output=True)
