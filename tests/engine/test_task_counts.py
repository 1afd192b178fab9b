"""How the tasks of a fit grow with its blocks."""

import math

import dask
from dask.callbacks import Callback
from support import planned, walks

import rhd_dask
from rhd_dask.engine.plan import make_plan
from rhd_dask.engine.resources import Resources


def n_tasks(n_blocks, rows=100):
    """With a stripe to a block, in one group."""
    keys, sizes = [], {"block_rows": rows, "stripe_bytes": rows * 8 * 8, "group": n_blocks}
    with (
        planned(**sizes, most_in_doubt=0),
        dask.config.set(scheduler="sync"),
        Callback(pretask=lambda key, *_: keys.append(key)),
    ):
        rhd_dask.analyze(walks(n_blocks * rows, 8), n_directions=50)
    return len(keys)


def test_each_block_adds_a_fixed_number_of_tasks():
    few, more, most = map(n_tasks, (8, 16, 32))
    assert 0 < (more - few) / 8 <= 80 and 0 < (most - more) / 16 <= 80


def test_a_billion_curves_are_counted_in_few_batches_and_groups():
    plan = make_plan((10**9, 50), 6, 1000, 0, Resources(1000, 4 * 10**9))
    n_groups = math.ceil(10**9 / plan.block_rows / plan.group)
    assert n_groups * 10**9 / plan.batch_pairs < 16_000
