import numpy as np
import pytest
import xarray as xr

import rhd_dask
from rhd_dask.simulation import PAPER_EIGENVALUES


def test_values_depend_on_the_seed_and_not_on_the_chunks():
    one, other = (
        rhd_dask.simulate(9000, outlier_fraction=0.08, chunk_size=size) for size in (700, 9000)
    )
    assert one.curves.chunks[0][0] == 700
    xr.testing.assert_equal(one, other)
    assert np.bincount(one.true_kind).tolist() == [8280, *[90] * 8]
    assert not (rhd_dask.simulate(9000, seed=1).curves == one.curves).any()


@pytest.mark.parametrize("model", ["paper", "gaussian", "t5"])
def test_inliers_have_the_papers_eigenvalues(model):
    curves = rhd_dask.simulate(30_000, model=model, n_points=200).curves.values
    values = np.linalg.eigvalsh(np.cov(curves.T))[::-1] / 200
    np.testing.assert_allclose(values[:6], PAPER_EIGENVALUES[:6], rtol=0.07)
    assert PAPER_EIGENVALUES[0] == pytest.approx(2 * 1.0369277551)  # twice zeta(5)


def test_shape_outliers_have_the_stated_amplitude():
    data = rhd_dask.simulate(800, outlier_fraction=1, n_points=2001)
    peak = np.abs(data.curves).max("time").values / np.where(data.true_kind == 1, 2, 1)
    share = peak / (0.75 * 3 * np.sqrt(PAPER_EIGENVALUES.sum()))
    assert 0.74 < share.min() < 0.76 and 0.99 < share.max() <= 1


def test_a_billion_curves_stay_lazy():
    assert rhd_dask.simulate(10**9, chunk_size=10**6).curves[-1].values.shape == (50,)


def test_the_command_writes_what_run_reads(rhd):
    rhd("simulate", 3000, "-o", "sim.zarr", "--model", "bumps", "--outlier-fraction", 0.01)
    assert "rule bulk" in rhd("run", "sim.zarr", "-o", "out.zarr").out
    truth = xr.open_zarr("sim.zarr").true_outlier.values
    assert rhd_dask.open_result("out.zarr").outlier.values[0, truth].mean() > 0.9
    rhd("simulate", 10, "-o", "out.zarr", "--overwrite", status=2)
    rhd("simulate", 10, "-o", "sim.zarr", "--overwrite")
    assert "use model bumps" in rhd("simulate", 10, "-o", "x", "--outliers", "phase", status=2).err
