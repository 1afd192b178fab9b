"""Against the results of the authors' R package."""

from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr
from support import shared, small_tiles

import rhd_dask


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("name", ["medfly", "nino12", "population", "simulated"])
def test_counts_ranks_and_flags_equal_the_r_package(name, tiled):
    expected = xr.load_dataset(shared(f"reference/{name}.nc"))
    n = expected.sizes["curve"]
    for factor in expected.factor.values[2:3] if tiled else expected.factor.values:
        with (
            small_tiles(block_rows=80, tile_directions=400, batch_pairs=4096)
            if tiled
            else nullcontext()
        ):
            result = rhd_dask.analyze(
                expected.curves,
                directions=expected.directions,
                quantile_levels=expected.quantile_level,
                factor=factor,
                rule="paper",
            )
        np.testing.assert_array_equal(np.rint(result.depth * n), np.rint(expected.depth * n))
        np.testing.assert_array_equal(result.depth_rank, expected.depth_rank)
        np.testing.assert_array_equal(result.outlier, expected.outlier.sel(factor=factor))
    np.testing.assert_allclose(result.eigenvalue, expected.eigenvalue, rtol=1e-9)
    np.testing.assert_allclose(result.regularization, expected.regularization, rtol=1e-9)
    np.testing.assert_allclose(result.eigenfunction, expected.eigenfunction, atol=1e-8)
