"""``align`` and ``resample``, against NumPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import PER_CURVE, assert_same, prepared, retune, uneven_chunks, walks

import rhd_dask
from rhd_dask.io.tables import spool

QUICK = {"rule": "none", "n_directions": 50}
LENGTHS = np.random.default_rng(0).integers(10, 30, 60)
CYCLES = [row[:length] for row, length in zip(walks(60, 30), LENGTHS, strict=True)]
PADDED = np.where(np.arange(30) < LENGTHS[:, None], walks(60, 30), np.nan)
WIDTH = int(np.quantile(LENGTHS, 0.9, method="higher"))


def lined_up(curves, align, width=WIDTH):
    if align == "stretch":
        at = np.linspace(0, 1, width)
        return np.array([np.interp(at, np.linspace(0, 1, len(c)), c) for c in curves])
    if align == "end":
        return lined_up([c[::-1] for c in curves], "start", width)[:, ::-1]
    return np.array([np.pad(c, (0, width), "edge")[:width] for c in curves])


def long_table(times, curves):
    ids = np.repeat([f"c{k:03}" for k in range(len(curves))], [*map(len, curves)])
    return pd.DataFrame({"id": ids, "time": np.concatenate(times), "x": np.concatenate(curves)})


def sparse(n=60, seed=0):
    rng = np.random.default_rng(seed)
    times = [(np.arange(k) + rng.random(k)) / k for k in rng.integers(8, 16, n)]
    return times, [rng.normal() * np.sin(3 * t) + rng.normal() * t for t in times]


@pytest.mark.parametrize("align", ["start", "end", "stretch"])
def test_every_form_of_unequal_curves(align):
    rng, steps = np.random.default_rng(0), [np.arange(length) for length in LENGTHS]
    chunks = {"time": uneven_chunks(30, rng), "curve": uneven_chunks(60, rng)}
    starts = np.datetime64("2020-01-01") + np.arange(60) * np.timedelta64(1, "h")
    stamps = [start + 250 * own.astype("m8[ms]") for start, own in zip(starts, steps, strict=True)]
    forms = [
        CYCLES,
        [pd.Series(c, t) for c, t in zip(CYCLES, stamps, strict=True)],
        np.pad(PADDED, ((0, 0), (2, 0)), constant_values=np.nan),
        xr.DataArray(PADDED.T, dims=("time", "curve")).chunk(chunks),
        long_table([0.1 * own for own in steps], CYCLES),
        long_table(stamps, CYCLES).sort_values(["id", "x"]),
    ]
    # Stretching averages the curves that are longer than the points.
    rows = np.flatnonzero(np.less_equal(LENGTHS, WIDTH) | (align != "stretch"))
    for form in forms:
        found = prepared(form, align=align).values
        np.testing.assert_allclose(found[rows], lined_up(CYCLES, align)[rows], atol=1e-4)


@pytest.mark.parametrize("options", [{"align": "end"}, {"resample": 10}])
def test_a_row_of_totals_is_no_curve(options):
    table = long_table([np.arange(length) for length in LENGTHS], CYCLES)
    table.loc[len(table)] = "Total", table.time.sum(), table.x.sum()
    with pytest.raises(ValueError, match="'Total' looks like no curve"):
        rhd_dask.analyze(table, **options, **QUICK)


def test_new_curves_of_any_length_get_the_stored_points_and_their_lengths(monkeypatch):
    result = rhd_dask.analyze(CYCLES, align="end", **QUICK)
    np.testing.assert_array_equal(result.recorded_length, LENGTHS)
    np.testing.assert_array_equal(result.time, np.arange(1 - WIDTH, 1))
    assert f"start was cut off: {(LENGTHS > WIDTH).sum()}" in rhd_dask.summary(result)
    retune(monkeypatch)
    new = [walks(1, 90)[0], np.ones(3), np.ones(1), np.ones(0)]
    scored = rhd_dask.score(result, new)
    np.testing.assert_array_equal(scored.recorded_length, [90, 3, 1, np.nan])
    by_hand = rhd_dask.analyze(lined_up(CYCLES, "end"), weights=result.weights.values, **QUICK)
    expected = rhd_dask.score(by_hand, lined_up(new[:3], "end")).scores
    np.testing.assert_allclose(scored.scores[:, :3], expected, atol=1e-9)
    assert scored.attrs["n_all_missing"] == 1
    assert_same(rhd_dask.score(result, PADDED), result, [*PER_CURVE, "recorded_length"])
    assert rhd_dask.score(result, CYCLES[0]).depth.item() == result.depth[0, 0]


def test_a_missing_reading_stays_a_gap():
    table = long_table([np.arange(length) for length in LENGTHS], CYCLES).drop(index=4)
    assert np.argwhere(prepared(table, align="start").isnull().values).tolist() == [[0, 4]]
    bridged = prepared(table, align="start", gaps="interpolate")
    assert bridged[0, 4] == pytest.approx(CYCLES[0][[3, 5]].mean())


def test_the_variables_of_a_curve_are_shifted_together():
    stopped = PADDED.copy()
    stopped[0, LENGTHS[0] - 4 :] = np.nan
    data = xr.Dataset({"a": (("run", "time"), PADDED), "b": (("run", "time"), stopped)})
    a, b = prepared(data.chunk(run=25), {"var": "a,b"}, align="end").values.swapaxes(0, 1)
    np.testing.assert_array_equal(a, lined_up(CYCLES, "end"))
    np.testing.assert_array_equal(b[0, :-4], a[0, :-4])
    assert np.isnan(b[0, -3:]).all()


def test_dense_curves_are_averaged_and_never_smoothed_without_need():
    x = walks(5, 60)
    np.testing.assert_array_equal(prepared(x, resample=60), x)
    np.testing.assert_allclose(prepared(x, resample=12), x.reshape(5, 12, 5).mean(2), atol=1e-9)
    np.testing.assert_allclose(prepared(x, resample=25).mean("time"), x.mean(1), atol=1e-9)
    np.testing.assert_allclose(prepared(x, resample=119)[:, ::2], x, atol=1e-9)
    hum = np.sin(2 * np.pi * np.arange(1000) / 20 + np.arange(5)[:, None])
    assert abs(prepared(hum, resample=50)).max() < 1e-9


@pytest.mark.parametrize("is_large", [False, True])
def test_sparse_curves_in_every_form(is_large, monkeypatch, tmp_path):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0 if is_large else 2**28)
    times, curves = sparse()
    long_table(times, curves).to_csv(tmp_path / "long.csv", index=False)
    stacked = [[np.pad(a, (0, 15 - len(a)), constant_values=np.nan) for a in k] for k in sparse()]
    dataset = xr.Dataset(
        dict(zip(["time", "x"], ((("id", "obs"), k) for k in stacked), strict=True))
    )
    series = [pd.Series(c, t) for c, t in zip(curves, times, strict=True)]
    for form in (
        tmp_path / "long.csv",
        dataset.chunk(id=7, obs=4) if is_large else dataset,
        series,
    ):
        found = prepared(form, resample=400)
        at = found[found.dims[1]].values
        expected = [np.interp(at, t, c) for t, c in zip(times, curves, strict=True)]
        np.testing.assert_allclose(found, expected, atol=5e-3)
    assert at[[0, -1]] == pytest.approx([min(map(min, times)), max(map(max, times))])


def test_a_long_outage_is_a_gap_and_empty_cells_can_be_estimated():
    x = walks(5, 200)
    x[0, 40:80], x[1, 100:], x[2, 7:10] = np.nan, np.nan, np.nan
    missing = prepared(x, resample=20).isnull().values
    assert [np.flatnonzero(row).tolist() for row in missing[::2]] == [[4, 5, 6, 7], [], []]
    assert missing[1].tolist() == [False] * 11 + [True] * 9
    times, curves = sparse()
    cells = prepared(long_table(times, curves), resample=20, gaps="estimate")
    for own, row in zip(times, cells, strict=True):
        nearest = np.abs(own[:, None] - cells.time.values).argmin(axis=1)
        assert np.flatnonzero(row.notnull()).tolist() == sorted({*nearest})


def test_variables_at_different_rates(tmp_path):
    fast, slow = walks(8, 40), walks(8, 10, 1)
    data = xr.Dataset(
        {"fast": (("cycle", "tick"), fast), "slow": (("cycle", "second"), slow)},
        {"tick": np.arange(40) / 4 - 0.375, "second": np.arange(10)},
    )
    data.to_netcdf(tmp_path / "rates.nc")
    for form in (data, tmp_path / "rates.nc"):
        found = prepared(form, {"var": "fast,slow"}, resample=10)
        np.testing.assert_allclose(found[:, 0], fast.reshape(8, 10, 4).mean(2), atol=1e-9)
        np.testing.assert_allclose(found[:, 1], slow, atol=1e-9)
    with pytest.raises(rhd_dask.InputError, match="--resample N"):
        prepared(data, {"var": "fast,slow"})
    with pytest.raises(rhd_dask.InputError, match="slow needs distinct times along second"):
        prepared(data.drop_vars("second"), {"var": "fast,slow"}, resample=10)


def test_new_times_must_be_in_the_samples_units():
    def timed(units):
        return xr.DataArray(PADDED, {"t": ("t", np.arange(30), {"units": units})}, ("run", "t"))

    result = rhd_dask.analyze(timed("s"), align="stretch", **QUICK)
    assert_same(rhd_dask.score(result, timed("s").T), result)
    with pytest.raises(rhd_dask.InputError, match="'ms', where 's' is expected"):
        rhd_dask.score(result, timed("ms"))


def test_own_times_can_be_dated():
    reading = {"time_units": "days since 2020-01-01"}
    days = prepared(long_table(*sparse()), reading, resample=5).time.dt.floor("D")
    assert (days == np.datetime64("2020-01-01")).all()


def test_aligning_alone_does_not_bridge_uneven_times():
    with pytest.warns(rhd_dask.DataWarning, match="have gaps.*--resample N"):
        rhd_dask.analyze(long_table(*sparse()), align="start", **QUICK)


def test_a_time_range_applies_to_each_curves_own_times():
    at = prepared(long_table(*sparse()), resample=9, time_range="0.25,0.75").time.values
    assert at[[0, -1]] == pytest.approx([0.25, 0.75], abs=0.04)


def test_commands_store_score_and_explain(rhd, monkeypatch):
    times, curves = sparse(300)
    dates = [np.datetime64("2020-01-01") + (1e6 * own).astype("m8[s]") for own in times]
    table = long_table(dates, curves).drop_duplicates(["id", "time"])
    table.to_parquet("a.parquet")
    rhd("run", "a.parquet", "-o", "out", "--resample", "15", "--transform", "standardize")
    result = rhd_dask.open_result("out")
    assert result.time.dtype.kind == "M"
    retune(monkeypatch)
    few = rhd_dask.score(result, table[table.id < "c003"])
    np.testing.assert_array_equal(few.scores, result.scores[:, :3])
    row = int(np.setdiff1d(np.arange(300), result.example_index)[0])
    assert rhd_dask.explain(result, row, data="a.parquet").curve.std() == pytest.approx(1)
    with pytest.raises(rhd_dask.InputError, match="times are numbers, and the sample's were dates"):
        rhd_dask.score(result, long_table(times, curves))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CYCLES, {}, 'align="start"'),
        (CYCLES, {"resample": 9}, 'align="start"'),
        ([walks(1, 5 + k)[0] for k in range(9)], {"resample": 5, "fold": "day"}, "give one"),
        (np.where(np.tri(9, 12, 3), walks(9), np.nan), {}, "--align start"),
        (long_table(*sparse()), {}, "--resample N"),
        (long_table(*sparse(10)), {}, "--resample N"),
        (long_table(*sparse()).iloc[[*range(500), 3]], {"resample": 9}, "row 501.*repeat row 4"),
        (np.ones((4, 1)) * [1, np.nan], {"align": "end"}, "No curve has values at two times"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(rhd_dask.InputError, match=message):
        rhd_dask.analyze(data, **options, **QUICK)
