"""Few curves of many points: how often they are read, and that sharing a read changes no bit."""

import collections

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from support import assert_same, planned, sst_grid, walks

import rhd_dask

MAPS = {"along": "lat,lon", "n_directions": 50}


def analysis_and_reads(data, **options):
    seen = collections.Counter()

    def read(chunk, block_id):
        seen[block_id] += 1
        return chunk

    chunked = da.from_array(data.values, (-1, 10, *[-1] * (data.ndim - 2)))
    lazy = data.copy(data=chunked.map_blocks(read, meta=np.empty((0,) * data.ndim)))
    with planned(stripe_bytes=8 * 40 * 10 * 120):
        return rhd_dask.analyze(lazy, **options), max(seen.values())


def eigenvalues(curves, weights):
    used = weights > 0
    centred = (curves[:, used] - curves[:, used].mean(axis=0)) * np.sqrt(weights[used])
    return np.linalg.svd(centred, compute_uv=False) ** 2 / (len(curves) - 1)


def check(result, curves):
    expected = eigenvalues(curves.reshape(len(curves), -1), result.weights.values.ravel())
    np.testing.assert_allclose(result.eigenvalue, expected[: result.sizes["component"]], rtol=1e-10)


@pytest.mark.parametrize("rule", [{}, {"rule": "paper", "factor": 3}, {"rule": "none"}], ids=str)
def test_a_fit_reads_maps_four_times(rule):
    maps = sst_grid(40, 50, 120)
    maps[:, :3] = np.nan
    result, reads = analysis_and_reads(maps, **rule, **MAPS)
    assert reads == 4
    check(result, maps.values)
    scored = rhd_dask.score(result, maps)
    assert_same(scored, result, ["scores", "residual", "residual_peak", "depth", "outlier"])


def test_maps_with_gaps_take_one_more_read():
    maps = sst_grid(40, 50, 120)
    maps[7, 20, 30] = np.nan
    result, reads = analysis_and_reads(maps, **MAPS)
    assert reads == 5 and result.attrs["n_has_gaps"] == 1
    check(result, np.delete(maps.values, 7, axis=0))


def test_so_do_weights_that_the_absent_points_change():
    times = np.cumsum(np.random.default_rng(0).uniform(1, 2, 1100))
    curves = xr.DataArray(walks(40, 1100), {"time": times}, ("curve", "time"))
    curves[:, 500:503] = np.nan
    result, reads = analysis_and_reads(curves, n_directions=50)
    assert reads == 5 and result.weights[499] > 1.2 * result.weights.median()
    check(result, curves.values)


def test_weights_of_any_size_serve_the_first_read():
    maps, weights = sst_grid(40, 50, 120), np.random.default_rng(0).uniform(1, 9, (50, 120))
    for size in (1e-200, 1e200):
        result, reads = analysis_and_reads(maps, weights=weights * size, rule="none", **MAPS)
        assert reads == 4
        check(result, maps.values)
