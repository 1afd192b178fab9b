"""The report page, in a headless browser."""

import json
import re

import numpy as np
import pytest
import xarray as xr
from support import IRIS, OSTIA, day_of, eventful_maps, fleet, sst_grid, walks

import rhd_dask
from rhd_dask.view.report.page import render

pytestmark = pytest.mark.slow

HOSTILE = '</script><img src=x onerror="document.title=1">$x &amp;'


def column(page, number):
    return page.locator(f"#rows td:nth-child({number})").all_inner_texts()


def test_choosing_sorting_and_switching(show):
    result = rhd_dask.analyze(OSTIA, quantile_levels=[0.95, 0.5], factor=1.7)
    high, low = result.outlier.sum(["latitude", "longitude"]).values
    page = show(result)
    assert page.inner_text("h1") == f"{high} of 5,721 cells are unusual"
    assert "2,055 with no values" in page.inner_text("#left-out")

    drawn = page.inner_html("#chosen-charts")
    page.locator("#rows tr").nth(3).click()
    assert page.inner_text("#chosen-label") == column(page, 1)[3]
    assert "largest departure" in page.inner_text("#why")
    assert page.inner_html("#chosen-charts") != drawn

    page.get_by_role("button", name="Rank").click()
    ranks = [int(text.replace(",", "")) for text in column(page, 5)]
    assert ranks == sorted(ranks) and ranks[0] < ranks[-1]

    page.get_by_label("u = 0.5").check()
    assert low != high and page.inner_text("h1").startswith(f"{low} of")


def test_labels_stay_text(show):
    curves = walks(40)
    curves[0] += 50
    coords = {"id": [HOSTILE, *map(str, range(39))], "time": [f"{HOSTILE}{k}" for k in range(12)]}
    data = xr.DataArray(curves, coords, name=HOSTILE, attrs={"units": HOSTILE})
    page = show(rhd_dask.analyze(data, factor=3))
    assert page.inner_text("#chosen-label") == f"id={HOSTILE}"
    assert page.locator("img").count() == 0 and page.title() == "1 of 40 curves is unusual"


def test_maps_in_time_lead_with_events_and_faults(show):
    maps = eventful_maps().rename(HOSTILE).assign_attrs(units=HOSTILE)
    result = rhd_dask.analyze(maps, along="lat,lon", anomalies=True, n_directions=50)
    page, first = show(result), rhd_dask.events(result).loc[1]
    assert page.inner_text("h1").startswith(f"Strongest event: {first.start:%F} to {first.end:%F};")
    assert page.title() == page.inner_text("h1") and HOSTILE in page.inner_text("#lead-detail")
    assert page.locator("#faults td").all_inner_texts()[:2] == [
        "1982-06-01 to 1982-06-20",
        "20 maps",
    ]
    drawn = page.inner_html("#event-map")
    page.locator("#events tr").nth(1).click()
    assert page.inner_html("#event-map") != drawn and "event 2" in page.inner_text("#event-series")
    assert "NaN" not in page.inner_html("#in-time") and page.locator("img").count() == 0


CASES = {
    "maps": lambda: rhd_dask.analyze(sst_grid(), along="lat,lon", factor=1),
    "years": lambda: rhd_dask.analyze(sst_grid(240), regional_mean=True, fold="year", factor=99),
    "cell years": lambda: rhd_dask.analyze(sst_grid(800, freq="D"), fold="year", factor=1),
    "curvilinear": lambda: rhd_dask.analyze(IRIS / "NEMO", n_directions=50),
    "variables": lambda: rhd_dask.analyze(
        xr.Dataset({"a": sst_grid(), "b": sst_grid(seed=1)}), var="a,b", factor=1
    ),
    "one new curve": lambda: rhd_dask.score(rhd_dask.analyze(walks(30), factor=3), walks(1)),
    "no usable curve": lambda: rhd_dask.score(
        rhd_dask.analyze(walks(30), factor=3), walks(1) * np.nan
    ),
}


NOUNS = {
    "maps": "maps",
    "years": "years",
    "cell years": "yearly curves",
    "curvilinear": "cells",
    "variables": "cells",
}


@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_result_is_drawn(show, case):
    result = CASES[case]()
    page, n, flagged = show(result), result.attrs["n_used"], int(result.outlier.sum())
    noun = NOUNS.get(case, "curves")
    if flagged:
        headline = f"{flagged:,} of {n:,} {noun} {'is' if flagged == 1 else 'are'} unusual"
    else:
        headline = f"None of the {n:,} {noun} is flagged as unusual"
    assert page.inner_text("#finding") == headline and page.locator("#overview svg").count()
    drawn = page.inner_html("#overview") + page.inner_html("#chosen")
    assert "NaN" not in re.sub(r"base64,[\w+/=]+", "", drawn)


def test_long_curves_are_thinned_without_losing_a_spike():
    curves = walks(300, 3000)
    curves[7, 1234] = 900
    page = render(rhd_dask.analyze(curves, rule="bulk", n_directions=50)).decode()
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    curve = data["examples"][0]["panels"][0]["curve"]
    assert curve["low"] + curve["step"] * (2**16 - 2) == pytest.approx(900)


def test_the_commands(rhd, tmp_path):
    sst_grid().to_netcdf("in.nc")
    assert rhd("run", "in.nc", "-o", "out.zarr", "--factor", 3, "--report").out.endswith(
        "out.html\n"
    )
    (tmp_path / "job.yaml").write_text(
        "input: in.nc\noutput: {path: job, report: true}\nmethod: {factor: 3}"
    )
    rhd("reprocess", "job.yaml")
    (tmp_path / "in.nc").unlink()
    rhd("report", "job", "-o", "job/again.html")
    pages = [path.read_bytes() for path in tmp_path.rglob("*.html")]
    assert len(pages) == 3 and len(set(pages)) == 1
    assert "--overwrite" in rhd("report", "out.zarr", "-o", "out.html", status=2).err


def test_the_map_zooms_tells_values_and_switches_to_depth(show):
    page = show(result := rhd_dask.analyze(OSTIA))
    assert page.locator("#regions tr").count() == len(rhd_dask.regions(result))
    assert "chance would" in page.inner_text("#detail")
    assert "--anomalies" in page.inner_text("#advice") and page.locator("#components svg").count()
    page.locator("#regions tr").nth(2).click()
    assert page.inner_text("#why").endswith(page.locator("#regions td").nth(11).inner_text()[1:])

    image = page.locator("#overview image")
    width, picture = (image.get_attribute(name) for name in ("width", "href"))
    image.scroll_into_view_if_needed()
    box = image.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    assert re.match(r".*, 1[78][\d.]+°E: outlyingness 0\.\d\d, depth", page.inner_text("#tip"))
    page.get_by_role("button", name="Zoom in").click()
    page.get_by_label("depth", exact=True).check()
    assert float(image.get_attribute("width")) == pytest.approx(2 * float(width))
    assert image.get_attribute("href") != picture
    before = float(image.get_attribute("x"))
    page.mouse.move(box["x"] + 500, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 400, box["y"] + 50, steps=4)
    page.mouse.up()
    assert float(image.get_attribute("x")) == pytest.approx(before - 100, abs=5)


def test_a_table_has_all_its_rows_and_curves_and_can_be_searched(show):
    page = show(rhd_dask.analyze(walks(105), factor=99))
    assert len(column(page, 1)) == page.locator("#overview .other").count() == 105
    assert page.inner_text("#listed") == "All the curves" and page.is_hidden("#more")
    page = show(rhd_dask.analyze(walks(1500)))
    page.get_by_label("Search by label").fill("CURVE=149")
    assert sorted(column(page, 1)) == [f"curve=149{k}" for k in ["", *range(10)]]
    for text in ("curve 14", "curve = 14", "14"):
        page.fill("#search", text)
        page.press("#search", "Enter")
        assert page.inner_text("#chosen-label") == column(page, 1)[0] == "curve=14"


def test_a_curve_is_drawn_against_its_own_group_in_the_datas_units(show):
    series = fleet().assign_coords(meter=[HOSTILE, *range(19)])
    series[0, day_of(10)] = 0
    page = show(rhd_dask.analyze(series, fold="day", by="meter"))
    assert "20 by meter" in page.inner_text("#advice") and "0 throughout" in page.inner_text("#why")
    assert f"mean of meter={HOSTILE}" in page.inner_text("#chosen-charts")
    page.locator("#chosen svg").first.hover()
    hour, value, mean = re.match(
        r"(\d\d):00: this curve (\S+), .*group's mean (\S+)", page.inner_text("#tip")
    ).groups()
    usual = np.delete(series.values[0, int(hour) :: 24], 10).mean()
    assert (float(value), float(mean)) == pytest.approx((0, usual), abs=1e-3 * usual)


def test_a_flagged_map_is_outlined_and_dates_do_not_overprint(show):
    data = sst_grid(400, freq="D").assign_coords(
        time=xr.date_range("2003-01-01 12:00", periods=400)
    )
    data[77, 2, 4] += 50
    page = show(rhd_dask.analyze(data, along="lat,lon"))
    assert page.locator("#chosen .departure").count() == 1 and "2003-03-19" in page.inner_text(
        "#regions"
    )
    ticks = show(rhd_dask.analyze(data)).locator("#chosen svg").first.locator(".tick").all()
    edges = [
        b["x"] + side * b["width"] for b in (t.bounding_box() for t in ticks) for side in (0, 1)
    ]
    assert len(ticks) > 3 and edges == sorted(edges)


def test_the_page_of_a_large_grid_of_four_variables_is_under_5_mb():
    """Noise compresses worst. Two strong components spare the solver its 40 passes over noise."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((4, 420, 200, 300), np.float32)
    patterns = rng.standard_normal((4, 420, 2), np.float32)
    values += np.tensordot(patterns, rng.standard_normal((2, 200, 300), np.float32), 1)
    coords = sst_grid(420, 200, 300).coords
    data = xr.Dataset(
        {k: (tuple(coords), own) for k, own in zip("abcd", values, strict=True)}, coords
    )
    options = {
        "var": "a,b,c,d",
        "n_components": 2,
        "n_directions": 20,
        "quantile_levels": [0.5, 0.7, 0.8, 0.9, 0.95, 1],
    }
    assert len(render(rhd_dask.analyze(data, **options))) < 5e6
