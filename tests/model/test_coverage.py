"""New maps with gaps are judged on the cells that they have."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from support import assert_same, shared, sst_grid

import rhd_dask


def with_holes(maps, side):
    maps, rng = maps.copy(), np.random.default_rng(0)
    for values in maps.values:
        south, west = rng.integers(0, np.subtract(values.shape, side))
        values[south : south + side, west : west + side] = np.nan
    return maps


def fields(smoothness):
    grid = sst_grid(500, 20, 24, freq="D")
    noise = gaussian_filter(
        np.random.default_rng(1).normal(size=grid.shape), (0, *[smoothness] * 2)
    )
    return grid.copy(data=grid.values * 0 + noise / noise.std())


@pytest.mark.parametrize("smoothness", [0, 1, 3])
def test_a_hole_neither_raises_a_flag_nor_hides_a_fault(smoothness):
    maps = fields(smoothness)
    result, new = rhd_dask.analyze(maps[:400], along="lat,lon"), maps[400:]
    whole = rhd_dask.score(result, new)
    for side in (1, 6):
        holed = rhd_dask.score(result, with_holes(new, side))
        assert holed.attrs["n_used"] == 100 and holed.outlier.sum() <= whole.outlier.sum() + 1
        assert np.corrcoef(holed.scores[0], whole.scores[0])[0, 1] > 0.9
    new[:, 4:16, 10] += 8
    assert rhd_dask.score(result, with_holes(new, 6)).outlier.all()


def test_chunks_and_company_change_nothing_and_gaps_omit_still_omits():
    maps = fields(1)
    result, new = rhd_dask.analyze(maps[:100], along="lat,lon"), maps[100:106]
    new[1, 3, 3] = new[2, :5] = new[4, :6] = np.nan
    scored = rhd_dask.score(result, new)
    assert scored.status.values.tolist() == [0, 0, 0, 0, 2, 0] and scored.attrs["n_filled"] == 2
    assert np.isnan(new[1, 3, 3])  # the caller's array is left alone
    assert_same(rhd_dask.score(result, new.chunk(time=4, lat=7)), scored)
    assert_same(rhd_dask.score(result, new[[2]]), scored.isel(time=[2]))
    assert rhd_dask.score(result, new, gaps="omit").status.values.tolist() == [0, 2, 2, 0, 2, 0]


def test_holes_in_real_anomalies():
    sst = xr.load_dataset(shared("data/cobe_atlantic.nc")).sst.squeeze(drop=True)
    odd = sst.time.dt.year % 2 == 1
    result = rhd_dask.analyze(sst[odd], along="lat,lon", anomalies=True)
    holed = rhd_dask.score(result, with_holes(sst[~odd], 8))
    assert holed.attrs["n_used"] == 180 and holed.outlier.mean() <= 0.04
