import numpy as np
import pytest
from support import assert_same, planned, sst_grid

import rhd_dask
from rhd_dask.model.consecutive import MapsInTime
from rhd_dask.model.model import Model

MAPS = {"along": "lat,lon", "n_directions": 20}


@pytest.fixture(scope="module")
def maps():
    return sst_grid(40, 9, 14, freq="D")


@pytest.fixture(scope="module")
def result(maps):
    return rhd_dask.analyze(maps, **MAPS)


def features_of(result):
    tiling = Model.of(result).order.limits.tiling
    return tiling, tiling.split(result.map_sketch.transpose(..., "time").values)


def test_a_sketch_equals_brute_force(maps, result):
    tiling, features = features_of(result)
    values, (high, wide) = maps.values, tiling.tile
    bends = np.pad(np.diff(values, 2), [(0, 0), (0, 0), (1, 1)], constant_values=np.nan)
    for down, across in np.ndindex(features.means.shape[1:3]):
        rows, columns = (
            slice(down * high, (down + 1) * high),
            slice(across * wide, (across + 1) * wide),
        )
        means = np.nanmean(values[:, rows, columns], axis=(1, 2))
        np.testing.assert_allclose(features.means[0, down, across], means, rtol=1e-6)
        if np.isfinite(own := bends[:, rows, columns]).any():
            roughness = np.sqrt(np.nanmean(own**2, axis=(1, 2)))
            np.testing.assert_allclose(features.roughness[0, down, across], roughness, rtol=1e-5)
    np.testing.assert_allclose(features.rows[0].T, np.nanmean(values, axis=2), rtol=1e-6)
    np.testing.assert_allclose(features.probes.T, values.reshape(40, -1)[:, tiling.probes], 1e-6)
    assert not features.missing.any()


def test_a_lost_cell_is_counted_and_voids_its_tile_and_row(maps, result):
    new = maps[:1].copy()
    new[0, 0, 0] = np.nan
    sketch = rhd_dask.score(result, new).map_sketch.transpose(..., "time").values
    tiling, whole = features_of(result)
    features = tiling.split(sketch)
    assert features.missing == 1
    assert np.isnan(features.means[0, 0, 0, 0]) and np.isnan(features.rows[0, 0, 0])
    np.testing.assert_array_equal(features.means[0, 1:, :, 0], whole.means[0, 1:, :, 0])


def test_chunks_change_no_bit_of_a_sketch(maps, result):
    with planned(block_rows=16):
        chunked = rhd_dask.analyze(maps.chunk(time=7, lat=4, lon=5), **MAPS)
    assert_same(chunked, result, ["map_sketch", "suspect_reason", "break_limit"])


def test_a_grid_in_another_order_gets_the_same_sketches(maps, result):
    flipped = rhd_dask.score(result, maps[:, ::-1].transpose("time", "lon", "lat"))
    np.testing.assert_allclose(flipped.map_sketch, result.map_sketch, rtol=1e-6)


@pytest.mark.parametrize("anomalies", [False, True])
def test_sketches_cost_no_read_of_the_input(anomalies, monkeypatch):
    maps, reads = sst_grid(60), []

    def read(block):
        reads.append(block.size)
        return block

    def values_read():
        chunks = maps.chunk(time=10).data
        lazy = maps.copy(data=chunks.map_blocks(read, meta=chunks._meta))
        reads.clear()
        with planned(block_rows=16):
            fitted = rhd_dask.analyze(lazy[:50], anomalies=anomalies, **MAPS)
            scored = rhd_dask.score(fitted, lazy[50:])
        return sum(reads), "suspect" in scored

    with_sketches, has_verdict = values_read()
    monkeypatch.setattr(MapsInTime, "of", lambda *_: None)
    assert has_verdict and values_read() == (with_sketches, False)
