"""Texture: its features against NumPy, what it finds, and what it says."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import uniform_filter1d
from support import assert_same, planned, sst_grid, walks
from validation.generators import clean_curves

import rhd_dask
from rhd_dask.detect.texture import Features, Values


def responses(curve):
    yield curve - curve.mean()
    width = 1
    while 4 * width <= len(curve):
        means = np.convolve(curve, np.ones(width) / width, "valid")[:: max(width // 2, 1)]
        lag = min(width, 2)
        slopes = means[lag:] - means[:-lag]
        yield from (slopes, slopes[lag:] - slopes[:-lag])
        width *= 2


def plain_features(curve, floor, own_floor):
    sizes = []
    for response in responses(curve):
        sides = np.maximum([response, -response], 0)
        own = [sides.max(1), np.sqrt(sides).mean(1) ** 2, np.sqrt((sides**2).mean(1))]
        sizes += [*np.ravel(own) + floor + own_floor * np.sqrt(np.mean(response**2))]
    return [*np.array(sizes) ** (1 / 16), curve.mean()]


@pytest.mark.parametrize("p", [4, 7, 8, 16, 37, 130])
def test_the_features_are_those_of_numpy(p):
    curves, rows, gains = 290 + walks(50, p + 2), np.arange(3, 43), np.linspace(0.9, 1.1, 40)
    values = Values(np.arange(1, p + 1, dtype=np.uint32), np.full(p, 2.0), np.arange(p) / 3)
    plain = (curves[rows, 1:-1] * 2 * gains[:, None] + values.offsets - 580) / 3
    features = Features(580, 3, [0.01] * len([*responses(plain[0])]), 0.1)
    expected = [plain_features(curve, 0.01, 0.1) for curve in plain]
    np.testing.assert_allclose(features.of(curves, rows, gains, values), expected, 1e-4, 1e-5)


CHANGES = {
    "flatter": lambda curves: uniform_filter1d(curves, 5),
    "rougher": lambda curves: curves + np.random.default_rng(0).normal(0, 0.7, curves.shape),
}


@pytest.mark.parametrize("word", CHANGES)
def test_too_flat_and_too_rough_are_flagged_and_named_even_where_many_are_alike(word):
    curves = clean_curves("Gaussian", 600, 100, 0)
    curves[:30] = CHANGES[word](curves[:30])
    result = rhd_dask.analyze(curves, n_directions=50)
    assert result.outlier[0, :30].mean() > 0.9 and result.outlier[0, 30:].mean() < 0.012
    assert all(rhd_dask.explain(result, k).attrs["texture"].startswith(word) for k in range(5))


def test_a_dead_curve_at_the_centre_is_the_strangest_and_the_summary_says_why():
    curves = np.random.default_rng(0).normal(size=(300, 60))
    curves[7] *= 0.1
    result = rhd_dask.analyze(curves, n_directions=50)
    assert result.depth[0].argmax("curve") == result.outlyingness[0].argmax("curve") == 7
    why = rhd_dask.explain(result).attrs
    assert why["test"] == "texture" and why["outlier"] and why["texture"] in why["departs"]
    assert float(why["texture"].split("about ")[-1].split()[0]) == pytest.approx(0.1, abs=0.06)
    assert "outlier (shape): flatter than the most similar curves" in rhd_dask.summary(result)


def test_a_pattern_counts_wherever_it_lies():
    """Every curve has one bump, at a place of its own. A few have a dip in its place."""
    rng, points = np.random.default_rng(0), np.arange(200)
    curves = np.exp(-(((points - rng.uniform(20, 180, (200, 1))) / 2) ** 2))
    curves[:4] = np.abs(curves[:4] * np.cos(points * np.pi / 2))
    result = rhd_dask.analyze(curves + rng.normal(0, 0.02, curves.shape), n_directions=50)
    assert {*np.argsort(-result.outlyingness.values[0])[:4]} == {0, 1, 2, 3}


def test_units_offsets_and_chunks_change_nothing():
    curves = walks(200, 40)
    whole = rhd_dask.analyze(curves, n_directions=50)
    other = rhd_dask.analyze(273 + 1e-3 * curves, n_directions=50)
    np.testing.assert_allclose(other.outlyingness, whole.outlyingness, atol=1e-4)
    with planned(transposed=True, stripe_bytes=9000):
        np.testing.assert_allclose(
            rhd_dask.score(whole, curves).outlyingness, whole.outlyingness, 1e-5
        )
    with planned(block_rows=70):
        assert_same(rhd_dask.analyze(xr.DataArray(curves).chunk(33), n_directions=50), whole)


def test_curves_too_long_for_the_models_have_the_texture_of_their_means():
    curves = walks(60, 9000)
    curves[5] = uniform_filter1d(curves[5], 40)
    result = rhd_dask.analyze(curves, n_directions=50)
    why = rhd_dask.explain(result).attrs
    assert why["label"] == "curve=5" and "flatter" in why["departs"]
    assert "over 3 points" in why["texture"]


def test_only_points_along_one_ordered_axis_have_a_texture():
    grid = sst_grid(40)
    cells = grid.stack(cell=["lat", "lon"]).reset_index("cell")
    gappy = grid.where(np.random.default_rng(0).random(grid.shape) > 0.1)
    for data, options, expected in [
        (grid, {}, True),
        (grid.isel(lat=0), {"along": "lon"}, True),
        (grid, {"along": ["lat", "lon"]}, False),
        (cells, {"along": "cell", "weights": np.ones(48)}, False),
        (gappy, {"gaps": "estimate"}, False),
        (walks(30, 3), {}, False),
    ]:
        assert ("texture_mean" in rhd_dask.analyze(data, n_directions=50, **options)) == expected
