"""Reductions on a Matrix: against NumPy, in both orientations, and how often they read."""

import collections
import pickle
from dataclasses import replace
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
from support import uneven_chunks, walks

from rhd_dask.engine.chunking import resliced
from rhd_dask.engine.matrix import Matrix, chosen_curves
from rhd_dask.engine.plan import make_plan
from rhd_dask.engine.point_tables import table_parts
from rhd_dask.engine.reduction import Reduction
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.tasks import compute, graph_of, literal, run_context, task
from rhd_dask.fpca.fill_values import VALUE_RANGE

SHAPES = {"tall": (3000, 40), "wide": (40, 3000)}
reads = collections.Counter()


@pytest.fixture(autouse=True)
def in_a_run():
    reads.clear()
    with dask.config.set(scheduler="sync"), run_context(0):
        yield


def counted(chunk, block_id=None):
    reads[block_id] += 1
    return chunk


def matrix_of(values, chunks, **changes):
    array = da.from_array(values, chunks).map_blocks(counted, meta=values[:0, :0])
    plan = make_plan(values.shape, 4, 50, 0, Resources(1, 2**30))
    return Matrix(array, 1, replace(plan, **{"stripe_bytes": 40_000, **changes}))


def once_each(matrix, times=1):
    return dict.fromkeys(np.ndindex(matrix.array.numblocks), times)


def as_table(values):
    return partial(resliced, [literal(values)], [values.shape[-1]])


def weighted_sum(panel, axis):
    terms = np.moveaxis(panel.values, axis, 0) * panel.table[:, None]
    return terms.cumsum(axis=0)[-1]  # in order, whatever the layout


def peak(panel):
    return panel.values.max(axis=1)


def peak_over_sum(panel, sums):
    return peak(panel) - sums


@pytest.mark.parametrize("chunks", [(130, 40), (40, 130)], ids=["by curves", "by points"])
@pytest.mark.parametrize("name", SHAPES)
def test_reductions_that_share_a_pass_read_each_chunk_once(name, chunks):
    values = walks(*SHAPES[name])
    weights, index = np.linspace(1, 2, len(values)), np.array([len(values) - 1, 0, 17])
    matrix = matrix_of(values, chunks)
    assert matrix.plan.transposed == (name == "wide")
    over_curves = Reduction("curves", weighted_sum, np.add, args=(0,), table=as_table(weights))

    mean, total, peaks, extremes, chosen = matrix.reduce(
        replace(over_curves, finalize=lambda sums: sums / weights.sum()),
        replace(over_curves, panel_size=16),
        Reduction("points", peak, np.maximum),
        VALUE_RANGE,
        chosen_curves(index),
    )
    assert len(matrix.stripes.sizes) > 16 and reads == once_each(matrix)
    np.testing.assert_allclose(mean, np.average(values, 0, weights), atol=1e-12)
    np.testing.assert_allclose(total, weights @ values, atol=1e-9)
    np.testing.assert_array_equal(peaks, values.max(axis=1))
    np.testing.assert_array_equal(chosen, values[index])
    assert extremes[:2] == (values.min(), values.max())


@pytest.mark.parametrize("axis", [0, 1])
def test_a_fixed_panel_size_gives_the_same_bits_in_any_chunks_and_orientation(axis):
    rng, values = np.random.default_rng(0), walks(203, 187)
    table = as_table(rng.uniform(size=values.shape[axis]))
    over = ["curves", "points"][axis]
    reduction = Reduction(over, weighted_sum, np.add, args=(axis,), table=table, panel_size=16)
    results = []
    for transposed in (False, True) * 3:
        chunks = tuple(uneven_chunks(size, rng) for size in values.shape)
        stripe_bytes = int(rng.integers(5_000, 200_000))
        matrix = matrix_of(values, chunks, transposed=transposed, stripe_bytes=stripe_bytes)
        results += matrix.reduce(reduction)
    assert len({result.tobytes() for result in results}) == 1


@pytest.mark.parametrize(
    ("name", "chunks", "n_reads"), [("tall", (130, 40), 1), ("wide", (40, 130), 2)]
)
def test_a_reduction_of_each_curve_gets_the_totals_before_it(name, chunks, n_reads):
    values = walks(*SHAPES[name])
    matrix = matrix_of(values, chunks)
    table = as_table(np.ones(values.shape[1]))
    reductions = [
        Reduction("points", weighted_sum, np.add, args=(1,), table=table),
        Reduction("points", peak_over_sum, np.maximum),
    ]
    parts, sizes = matrix.reduce_each_curve(reductions, lambda _, last: last)
    found = compute(parts)
    assert [len(part) for part in found] == sizes and reads == once_each(matrix, n_reads)
    np.testing.assert_allclose(np.concatenate(found), values.max(1) - values.sum(1), atol=1e-8)


def test_a_reduction_that_waits_shares_the_next_read_or_gets_its_own():
    values = walks(*SHAPES["wide"])
    matrix = matrix_of(values, (40, 130))
    rider = matrix.with_next_pass(Reduction("points", peak, np.maximum))
    assert not reads and matrix.reduce(VALUE_RANGE) == [(values.min(), values.max(), values.max())]
    np.testing.assert_array_equal(rider.result, values.max(axis=1))
    assert reads == once_each(matrix)
    assert matrix.with_next_pass(VALUE_RANGE).result[:2] == (values.min(), values.max())
    assert reads == once_each(matrix, 2)


def test_a_reduction_may_take_its_table_from_the_first_of_its_pass():
    values = walks(*SHAPES["wide"])
    matrix = matrix_of(values, (40, 130))
    means = Reduction(
        "points",
        lambda panel: panel.values.mean(axis=0),
        None,
        lambda by_stripe: [task(np.concatenate, own) for own in by_stripe],
    )
    products = Reduction("points", weighted_sum, np.add, None, (1,), 64, table_from=np.square)
    parts, total = matrix.reduce(means, products)
    assert reads == once_each(matrix)
    np.testing.assert_allclose(np.concatenate(compute(parts)), values.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(total, values @ values.mean(axis=0) ** 2, rtol=1e-10)


def test_taking_curves_reads_only_the_stripes_that_hold_them():
    values = walks(*SHAPES["tall"])
    np.testing.assert_array_equal(
        matrix_of(values, (100, 40)).take(np.array([2950, 3])), values[[2950, 3]]
    )
    assert reads == {(0, 0): 1, (29, 0): 1}


def test_a_wide_matrix_makes_one_copy_in_whole_curves():
    values = walks(*SHAPES["wide"])
    matrix = matrix_of(values, (40, 130))
    for _ in range(2):
        whole = matrix.in_whole_curves()
        assert whole.stripes.width == 3000
        np.testing.assert_array_equal(whole.take(np.array([5])), values[[5]])
    assert reads == once_each(matrix)


@pytest.mark.slow
def test_a_large_table_reaches_local_workers_outside_the_graph(tmp_path):
    from distributed import Client

    fields, sizes = [walks(3, 200_000), np.arange(200_000)], [150_000, 1, 49_999]
    local = {"processes": False, "n_workers": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        Client(**local) as client,
        dask.config.set(scheduler=client, temporary_directory=str(tmp_path)),
    ):
        copies = [task(np.copy, part) for part in table_parts(fields, sizes)]
        assert len(pickle.dumps(graph_of(copies))) < 10_000
        np.testing.assert_array_equal(np.hstack(compute(copies)), np.vstack(fields))
