"""What a page says, against its result: by mouse, finger and keyboard, in a headless browser."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from playwright.sync_api import expect
from support import IRIS, OSTIA, day_of, eventful_maps, fleet, shared, sst_grid, walks

import rhd_dask
from rhd_dask.view.report import catalogue, content

pytestmark = pytest.mark.slow

VERDICTS = ["not flagged", "magnitude", "shape", "new pattern"]
NUMBER = r"[-+]?[\d,]*\.?\d+(?:e[-+]?\d+)?"


def number(text):
    return float(text.replace(",", ""))


def rows(page):
    return page.locator("#rows tr").evaluate_all(
        "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    )


def found(page, text):
    page.fill("#search", text)
    return rows(page)


def assert_row(row, own):
    """``own`` is the result at one curve and level."""
    assert row[1].split(";")[0] == VERDICTS[int(own.outlier_kind)]
    assert number(row[2]) == pytest.approx(float(own.outlyingness), abs=0.0051)
    assert number(row[3]) == pytest.approx(float(own.depth), rel=0.05)
    assert number(row[4]) == own.depth_rank


def frame(page, part):
    box = page.locator(f"{part} .frame").first
    box.scroll_into_view_if_needed()
    return box.bounding_box()


def tips(page, part, n):
    """What a mouse is told at n places across a chart."""
    box = frame(page, part)
    for share in np.linspace(0.02, 0.98, n):
        page.mouse.move(box["x"] + share * box["width"], box["y"] + 0.6 * box["height"])
        yield page.inner_text("#tip")


def centre(page, selector):
    box = page.locator(selector).first.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


@pytest.fixture(scope="module", params=["made up", "real"])
def maps(request):
    data = eventful_maps()
    if request.param == "real":
        data = xr.load_dataset(shared("data/oisst_tasman.nc")).sst
    return rhd_dask.analyze(data, along="lat,lon", anomalies=True, n_directions=100)


def test_each_day_of_a_long_record_has_its_own_date_and_value(show, maps):
    page, top = show(maps), maps.isel(quantile_level=0)
    for _ in range(2):
        for tip in tips(page, "#overview", 9):
            day, value, verdict = re.match(
                r"(\S+): outlyingness (\S+), \S+ \S+ ([^;]+)", tip
            ).groups()
            assert float(value) == pytest.approx(float(top.outlyingness.loc[day]), abs=0.0051)
            assert verdict == VERDICTS[int(top.outlier_kind.loc[day])]
        for _ in range(9):
            page.locator("#overview").get_by_role("button", name="Zoom in").click()
    days = pd.DatetimeIndex(sorted({tip[:10] for tip in tips(page, "#overview", 30)}))
    assert (np.diff(days) == pd.Timedelta(days=1)).all()

    first = rhd_dask.events(maps).loc[1]
    assert page.locator("#events td").first.inner_text() == f"1. {first.start:%F} to {first.end:%F}"
    assert f"{first.mean_departure:+.3g}" in page.inner_text("#lead-detail")


def test_any_day_is_found_and_all_are_sorted(show, maps):
    page, top = show(maps), maps.isel(quantile_level=0)
    suspect = str(top.time[top.suspect].values[0])[:10]
    for day in ("1985-07-04", suspect):
        (row,) = found(page, day)
        assert row[0] == day and ("suspect" in row[1]) == (day == suspect)
        assert_row(row, top.sel(time=day))
    for text in ("1985-7-4", "4 July 1985", "Jul 4, 1985", "04.07.1985", "1985/07/04T12:00"):
        assert [row[0] for row in found(page, text)] == ["1985-07-04"], text
    for text in ("1985-13-45", "1985 xyz"):
        assert not found(page, text) and "Nothing has all" in page.inner_text("#remark")
    assert len(found(page, "flagged")) == top.outlier.sum()
    assert len(found(page, "suspect")) == top.suspect.sum()
    assert not found(page, "2031-01-01") and "outside the record" in page.inner_text("#remark")
    found(page, "198")
    page.get_by_role("button", name="Curve").click()
    days = top.time.sel(time=slice("1989")).dt.strftime("%F").values.tolist()
    assert [row[0] for row in rows(page)] == days[:200]
    assert page.inner_text("#listed") == f"{len(days):,} found"
    page.click("#more")
    assert [row[0] for row in rows(page)] == days[:400]


def test_a_map_opens_with_its_largest_departure(show, maps):
    page, why = show(maps), rhd_dask.explain(maps)
    gap = (why.curve - why.median_curve).stack(cell=[...])
    largest = gap[int(abs(gap).argmax("cell"))]
    assert re.match(rf"Its largest .* is {re.escape(f'{largest:+.3g}')} ", page.inner_text("#why"))
    assert f"{abs(why.attrs['size']):.3g} " in page.inner_text("#why")
    for tip in tips(page, "#chosen", 5):
        north, side, east, value = re.match(r"(\S+)°(.), (\S+)°E: (.*)", tip).groups()
        own = gap.unstack().sel(lat=float(north) * (-1) ** (side == "S"), lon=float(east))
        assert own.isnull() if value == "no value" else abs(float(value) - own) < 0.001


@pytest.mark.filterwarnings("ignore:About .* of the curves stand apart")
def test_years_that_begin_in_july(show):
    data = eventful_maps()
    data.loc["1984-04-19":"1984-04-23", 5, 5] += 6
    data.loc["1985-07-01":"1986-06-30", 5, 5] += 5
    result = rhd_dask.analyze(data, fold="year", first_month=7, n_directions=100)
    page, cell = show(result), result.isel(quantile_level=0).sel(lat=5, lon=5)
    (row,) = found(page, "5N 5E 1984-04-21")
    assert row[0] == "5°N, 5°E, 1983/84"
    assert_row(row, cell.sel(year=1983))
    page.press("#search", "Enter")
    assert "from 1984-04-19 to 1984-04-23" in page.inner_text("#why")
    for tip in tips(page, "#chosen", 5):
        day, value = re.match(rf"(\S+): this curve ({NUMBER})", tip).groups()
        assert "1983-07" < day < "1984-07" and abs(float(value) - data.loc[day, 5, 5]) < 0.006

    frame(page, "#overview")
    page.mouse.move(*centre(page, "#overview .ring"))
    for line in page.inner_text("#tip").splitlines():
        year, value, verdict = re.match(r".*, (\d+)/.*ness (\S+), \S+ \S+ (.*)", line).groups()
        own = cell.sel(year=int(year))
        assert (value, verdict) == (f"{own.outlyingness:.2f}", VERDICTS[int(own.outlier_kind)])
    assert int(year) == cell.outlyingness.idxmax()


def test_a_long_curve_is_drawn_through_its_own_points(show):
    time = xr.date_range("1990-01-01", periods=9000)
    data = xr.DataArray(walks(250, 9000), {"time": time}, ("curve", "time"))
    result = rhd_dask.analyze(data, n_directions=20, n_components=2, rule="none")
    page = show(result)
    curve = data[int(page.inner_text("#chosen-label").removeprefix("curve="))]
    assert "the highest and the lowest of each stretch" in page.inner_text("#chosen")
    for tip in tips(page, "#chosen", 9):
        day, value, median = re.match(r"(\S+): this curve (\S+),.* median (\S+)", tip).groups()
        assert abs(float(value) - curve.loc[day]) < 0.06
        assert abs(float(median) - result.median_curve[0].loc[day]) < 0.06


def test_the_variable_that_departs_is_drawn_first(show):
    data = xr.Dataset({f"v{k}": (("cycle", "time"), walks(150, 20, k)) for k in range(12)})
    data.v11[3, 5:9] += 40
    data.v9[8, 10:] -= 40
    result = rhd_dask.analyze(data, var=[*data], n_directions=50)
    page, table = show(result), rhd_dask.outliers(result)
    assert {"v11", "v9"} <= {*table.variable}
    cells = page.locator("#variables td").all_inner_texts()
    assert dict(zip(cells[::2], map(int, cells[1::2]), strict=True)) == dict(
        table.variable.value_counts()
    )
    for cycle, name in zip(table.cycle, table.variable, strict=True):
        page.fill("#search", str(cycle))
        page.press("#search", "Enter")
        assert page.locator("#chosen svg").first.get_attribute("aria-label") == name
        step, value = re.match(
            rf"(\d+): this curve ({NUMBER})", next(tips(page, "#chosen", 1))
        ).groups()
        assert abs(float(value) - data[name][cycle, int(step)]) < 0.01
    assert re.search(r"[89] of the 12 variables", page.inner_text("#chosen"))


def test_groups_are_counted_and_listed(show):
    series = fleet()
    series[4, day_of(10)] = series[4, day_of(20)] = series[7, day_of(3)] = 0
    result = rhd_dask.analyze(series, fold="day", by="meter", n_directions=50)
    page, counts = show(result), rhd_dask.outliers(result).peer_group.value_counts()
    assert page.locator("#groups td").all_inner_texts()[:3] == ["meter=m4", str(counts.max()), "30"]
    page.locator("#groups tr").first.click()
    assert [row[0][:9] for row in rows(page)] == ["meter=m4,"] * counts.max()
    assert "06:00" in page.locator("#chosen .tick").all_text_contents()


@pytest.fixture(scope="module")
def cells():
    return rhd_dask.analyze(OSTIA, quantile_levels=[0.5, 0.95], factor=1.7)


def test_a_cell_is_found_by_its_position_at_each_level(show, cells):
    page, odd = show(cells), ["-2.3S 277.5E", "2,3S 277,5E", "(-2.3, 277.5)", "S2.3 W82.5"]
    for level in (0.95, 0.5):
        page.get_by_label(f"u = {level}").check()
        own = cells.sel(quantile_level=level).sel(latitude=-2.3, longitude=277.5, method="nearest")
        for text in ("2.222°S, 277.5°E", "2.3S 82.5W", "-2.3, 277.5", "lon=277.5 lat=-2.3", *odd):
            (row,) = found(page, text)
            assert row[0] == "2.222°S, 277.5°E"
            assert_row(row, own)
    assert found(page, "50N 180E") and "outside the grid" in page.inner_text("#remark")
    nearest, land = found(page, "0N 12E")
    assert land[:2] == ["0°N, 11.667°E", "left out: no values"] and " km " in page.inner_text(
        "#remark"
    )
    assert 8 < float(re.search(r"(\S+)°E", nearest[0])[1]) < 10


def test_a_curvilinear_grid(show):
    result = rhd_dask.analyze(IRIS / "NEMO", n_directions=50).isel(quantile_level=0)
    page, own = show(result), rhd_dask.outliers(result).iloc[3]
    (row,) = found(page, f"{own.nav_lat:.3f}, {own.nav_lon:.3f}")
    assert_row(row, result.isel(y=own.y, x=own.x))


def test_the_view_follows_and_a_click_in_a_cell_chooses_it(show, cells):
    page = show(cells)
    for _ in range(5):
        page.get_by_role("button", name="Zoom in").click()
    page.locator("#regions tr", has_text="32.").first.click()
    box, (x, y) = frame(page, "#overview"), centre(page, "#overview .ring")
    assert box["x"] < x < box["x"] + box["width"] and box["y"] < y < box["y"] + box["height"]
    label = page.inner_text("#chosen-label")
    page.mouse.click(x + 0.7 * box["width"] * 32 / 432, y)  # well off the next cell's centre
    east = [float(re.search(r"(\S+)°E", t)[1]) for t in (label, page.inner_text("#chosen-label"))]
    assert east[1] - east[0] == pytest.approx(360 / 432, abs=0.002)


def test_the_address_keeps_the_choice_and_keys_make_one(show, cells):
    page = show(cells)
    page.get_by_label("u = 0.5").check()
    page.locator("#rows tr").first.focus()
    for key in ("ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    label = rows(page)[2][0]
    page.locator("#rows tr").nth(5).click()
    page.go_back()
    expect(page.locator("#chosen-label")).to_have_text(label)
    page.reload()
    assert page.inner_text("#chosen-label") == label and page.get_by_label("u = 0.5").is_checked()
    page.goto(page.url.partition("#")[0] + "#find=0N 180E")
    page.locator("#overview .zoomable").focus()
    for key in ("+", "ArrowRight", "ArrowUp"):
        page.keyboard.press(key)
    assert page.inner_text("#chosen-label") == "0.556°N, 180.833°E"


def test_a_deep_outlier_is_explained(show):
    result = rhd_dask.analyze(OSTIA, anomalies=True, false_discovery_rate=0.05)
    page, first = show(result), rhd_dask.outliers(result).iloc[0]
    assert f"{(first.depth_rank - 1) / 5721:.0%} of the sample are less" in page.inner_text("#deep")
    assert "flatter than" in page.inner_text("#why") and not page.locator(".departure").count()


def test_a_phone(show, cells):
    page = show(cells, 390, has_touch=True, is_mobile=True)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert min(tick.bounding_box()["height"] for tick in page.locator(".tick").all()) >= 11
    box, fingers = frame(page, "#overview"), page.context.new_cdp_session(page)
    x, y, image = box["x"] + 150, box["y"] + 50, page.locator("#overview image")

    def touch(*paths):
        for k, xs in enumerate(zip(*paths, strict=True)):
            points = [{"x": own, "y": y, "id": n} for n, own in enumerate(xs)]
            kind = "touchMove" if k else "touchStart"
            fingers.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        fingers.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        return [float(image.get_attribute(name)) for name in ("x", "width")]

    left, width = touch(np.linspace(x - 20, x - 80, 6), np.linspace(x + 20, x + 80, 6))
    assert width == pytest.approx(4 * box["width"], rel=0.1)
    assert touch(np.linspace(x, x + 120, 8))[0] == pytest.approx(left + 120, abs=5)
    label = page.inner_text("#chosen-label")
    page.touchscreen.tap(x, y)
    assert page.inner_text("#chosen-label") not in (label, "")
    assert page.inner_text("#tip").startswith(page.inner_text("#chosen-label"))


def test_what_a_large_page_lacks_is_said_at_its_place(show, monkeypatch):
    monkeypatch.setattr(catalogue, "_BYTES", 6000)
    monkeypatch.setattr(content, "_MAP_PIXELS", 500)
    monkeypatch.setattr(content, "_MOST_TIMES", 300)
    result = rhd_dask.analyze(sst_grid(12, 40, 60), n_directions=50).isel(quantile_level=0)
    page = show(result)
    assert "each from one cell" in page.inner_text("#overview")
    assert "the figures of the 300 most outlying" in page.inner_text("#remark")
    usual = result.isel(result.outlyingness.argmin(...))
    page.fill("#search", f"{usual.lat:.2f} {usual.lon:.2f}")
    page.press("#search", "Enter")
    bound = re.search(rf"outlyingness over ({NUMBER})", page.inner_text("#verdict"))[1]
    assert float(bound) == pytest.approx(np.sort(-result.outlyingness.values, None)[300] * -1, 0.02)

    days = rhd_dask.analyze(eventful_maps(), along="lat,lon", n_directions=20).isel(
        quantile_level=0
    )
    page = show(days)
    assert "most extreme of 8 in a row" in page.inner_text("#overview")
    for tip in tips(page, "#overview", 5):
        day, value = re.match(r"(\S+): outlyingness (\S+),", tip).groups()
        assert value == f"{days.outlyingness.loc[day]:.2f}"


def test_a_history_tells_every_kind_of_alert(show, job):
    data = eventful_maps().loc["1985":].copy()
    data[:, 0, 0] = np.nan
    job.configure(input={"along": "lat,lon"}, method={}, output={"mode": "monitor"})
    job.put("a.nc", data[:700])
    job.run()
    new = data[700:].copy()
    new[3] = new[2]
    new[8, 3:5, 3:5] += 30
    new[13] = np.nan
    new[18, 0, 0] = 288
    new[23, 6] = np.nan
    job.put("b.nc", new)
    job.run()
    history = job.history.isel(quantile_level=0)
    page = show(job.history)
    assert (
        page.inner_text("#job") == "out"
        and page.locator(".mark").count() == (history.alert > 0).sum()
    )
    peak = history.isel(time=int(history.outlyingness.argmax("time")))
    told = f"{peak.time.dt.strftime('%F').item()}: outlyingness {peak.outlyingness:.3g}; outlier: "
    assert told in page.inner_text("#chosen-time")
    assert max(map(float, page.locator(".y-tick").all_text_contents())) >= peak.outlyingness / 2.5
    said = []
    for mark in page.locator(".mark").all():
        mark.hover(force=True)
        said.append(page.inner_text("#tip"))
    reasons = {3: "suspect: repeated", 13: "not judged", 18: "on land: 1 cell", 23: "it lacks 8"}
    for k, words in reasons.items():
        (tip,) = (tip for tip in said if tip.startswith(str(new.time.values[k])[:10]))
        assert words in tip and words in page.inner_text("#curves")
