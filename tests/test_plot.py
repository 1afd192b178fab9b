import io

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from support import IRIS, eventful_maps, fleet, sst_grid, walks

import rhd_dask
from rhd_dask import InputError, plot


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())


@pytest.fixture(scope="module")
def data():
    data = sst_grid()
    data[:, 1, 5] += 40
    return data


@pytest.fixture(scope="module")
def cells(data):
    return rhd_dask.analyze(data, quantile_levels=[0.95, 0.5], factor=3)


def lines(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def test_curves_and_explanation(ax, cells, data):
    assert plot.curves(cells, ax=ax) is ax and ax.get_ylabel() == "sst (K)"
    np.testing.assert_array_equal(lines(ax)["median"], cells.median_curve[0])
    np.testing.assert_array_equal(lines(ax)["outlier: magnitude"], data[:, 1, 5])
    ax.clear()
    plot.explanation(cells, {"lat": -31, "lon": 224}, ax=ax)
    assert ax.get_title() == "lat=-30, lon=225: magnitude outlier"
    np.testing.assert_array_equal(lines(ax)["this curve"], data[:, 1, 5])


def test_maps_mask_land_whatever_the_order_of_the_grid(ax, cells):
    flipped = cells.transpose("lon", "lat", ...).isel(lat=slice(None, None, -1))
    image = plot.depth_map(flipped, ax=ax).images[0]
    np.testing.assert_array_equal(image.get_array().filled(np.nan), cells.depth[0])
    assert plot.outlier_map(cells, ax=ax).collections[0].get_offsets().tolist() == [[225, -30]]


def test_a_box_across_the_seam_is_drawn_in_one_piece(ax):
    result = rhd_dask.analyze(sst_grid(), box=(-90, 90, 270, 45), factor=3)
    image = plot.depth_map(result, ax=ax).images[0]
    np.testing.assert_allclose(image.get_extent()[:2], [-112.5, 67.5])
    np.testing.assert_array_equal(image.get_array(), result.depth[0])


def test_a_curvilinear_grid_has_its_continents_in_place(ax):
    image = plot.depth_map(rhd_dask.analyze(IRIS / "NEMO", n_directions=50), ax=ax).images[0]
    (west, east, south, north), land = image.get_extent(), image.get_array().mask

    def is_land(lat, lon):
        return land[
            int((lat - south) / (north - south) * len(land)),
            int((lon - west) / (east - west) * land.shape[1]),
        ]

    assert is_land(20, 10) and is_land(-25, 135) and not is_land(0, -150) and not is_land(30, -40)


def test_maps_as_observations(ax, data):
    result = rhd_dask.analyze(data, along="lat,lon", factor=3)
    np.testing.assert_array_equal(
        plot.depth_over_time(result, ax=ax).lines[0].get_ydata(), result.depth[0]
    )
    image = plot.eigenfunctions(result, ax=ax, components=2).images[0]
    np.testing.assert_array_equal(image.get_array().filled(np.nan), result.eigenfunction[1])
    image = plot.explanation(result, 3, ax=ax).images[1]
    np.testing.assert_array_equal(
        image.get_array().filled(np.nan), data[3] - result.median_curve[0]
    )
    for function, message in [
        (plot.curves, "run along lat, lon"),
        (plot.depth_map, "no latitude and longitude"),
        (plot.rank_by_level, "needs several levels"),
    ]:
        with pytest.raises(InputError, match=message):
            function(result, ax=ax)


def test_components_and_ranks(ax, cells):
    np.testing.assert_array_equal(
        plot.eigenfunctions(cells, ax=ax).lines[1].get_ydata(), cells.eigenfunction[1]
    )
    heights = [bar.get_height() for bar in plot.variance(cells, ax=ax).patches]
    np.testing.assert_allclose(heights, 100 * cells.explained_variance_ratio)
    np.testing.assert_allclose(lines(ax)["together"], np.cumsum(heights))
    assert lines(plot.rank_by_level(cells, ax=ax))["lat=-30, lon=225"].tolist() == [1 / 42] * 2


def test_labels_are_not_read_as_mathematics(ax):
    data = xr.DataArray(walks(9), {"id": [rf"$\nope{k}$" for k in range(9)]}, ("id", "time"))
    assert "nope" in plot.explanation(rhd_dask.analyze(data, factor=3), ax=ax).get_title()


def test_legends_lie_outside_the_axes_and_maps_take_colours(cells):
    for function in (plot.curves, plot.explanation, plot.outlier_map, plot.rank_by_level):
        ax = function(cells, ax=Figure(layout="constrained").subplots())
        ax.figure.draw_without_rendering()
        assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
    ax = plot.depth_map(cells, ax=Figure().subplots(), cmap="magma")
    assert ax.images[0].get_cmap().name == "magma"


def test_the_timeline_shows_departures_events_and_suspect_maps(ax):
    maps = eventful_maps().loc["1982"]
    result = rhd_dask.analyze(maps[::-1], along="lat,lon", n_components=64, n_directions=20)
    mean = maps.weighted(np.cos(np.radians(maps.lat))).mean(["lat", "lon"]).where(~result.suspect)
    drawn = plot.timeline(result, ax=ax).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, (mean - mean.mean()).sortby("time"), atol=0.01)
    assert len(ax.collections[0].get_segments()) == result.suspect.sum() >= 20
    assert len(ax.patches) == len(rhd_dask.events(result)[:5]) > 0
    ax.clear()
    drawn = plot.timeline(result, y="outlyingness", ax=ax).lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, result.outlyingness[0, ::-1])
    with pytest.raises(InputError, match="'departure' or 'outlyingness'"):
        plot.timeline(result, y="depth")


def test_the_dd_plot_has_tukeys_depths_on_one_component(ax):
    result = rhd_dask.analyze(walks(30), n_components=1, n_directions=20)
    scored = rhd_dask.score(result, walks(20, seed=1) + 1)
    both = [each.scores.values[0] for each in (result, scored)]
    for own, points in zip(both, plot.dd(result, scored, ax=ax).collections, strict=True):
        for other, drawn in zip(both, points.get_offsets().T, strict=True):
            counts = np.minimum((other > own[:, None]).sum(1), (other < own[:, None]).sum(1))
            np.testing.assert_allclose(drawn, counts / (len(other) - (other is own)))
    assert not ax.texts
    plot.dd(rhd_dask.analyze(walks(12), n_components=8, n_directions=200), walks(5, seed=1), ax=ax)
    assert "fewer components" in ax.texts[0].get_text()
    with pytest.raises(InputError, match="two of them at least"):
        plot.dd(result, walks(1))


def test_the_boxplot_names_its_outliers_and_a_chosen_curve_lies_over_the_bands(ax, cells):
    texts = [text.get_text() for text in plot.curves(cells, ax=ax).texts]
    assert texts[0] == "1" and texts[-1].startswith("1  lat=-30, lon=225")
    ax.clear()
    bands = {each.get_label(): each for each in plot.explanation(cells, ax=ax).collections}
    heights = bands["deepest 90%"].get_paths()[0].vertices[:, 1]
    assert heights.max() == cells.central_upper.max()


def test_each_variable_gets_a_panel():
    mpl.use("agg")
    data = xr.Dataset({name: (("id", "time"), walks(30, seed=k)) for k, name in enumerate("abc")})
    result = rhd_dask.analyze(data, var="a,b,c", n_directions=20)
    panels = plot.curves(result).figure.axes
    assert [own.get_ylabel() for own in panels] == ["a", "b", "c"]
    np.testing.assert_array_equal(lines(panels[2])["median"], result.median_curve[0, 2])
    assert len(plot.eigenfunctions(result).figure.axes) == 3


@pytest.mark.parametrize(
    ("options", "ticks"),
    [
        ({"fold": "day"}, [f"{hour:02}:00" for hour in range(0, 24, 3)]),
        ({"fold": "week"}, ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]),
        ({}, ["2024-01-01", "2024-01-08", "2024-01-15", "2024-01-22"]),
    ],
)
def test_ticks_stand_at_round_times(options, ticks):
    result = rhd_dask.analyze(fleet(), rule="none", n_directions=20, **options)
    ax = plot.curves(result, ax=Figure((9, 4)).subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ticks
