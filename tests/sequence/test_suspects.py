import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from support import assert_same, retune

import rhd_dask
from rhd_dask.sequence.base_period import BasePeriod
from rhd_dask.sequence.reasons import SuspectReason
from rhd_dask.sequence.suspects import Blame

MAPS = {"along": "lat,lon", "n_directions": 20, "anomalies": True}
N_FITTED = 4 * 365 + 1


def sound_maps(n_maps=N_FITTED + 200, freq="D", seed=0):
    time, rng = xr.date_range("2000-01-01", periods=n_maps, freq=freq), np.random.default_rng(seed)
    noise = gaussian_filter(rng.normal(size=(100 + n_maps, 12, 16)), (0, 1, 1), mode="wrap")
    values = lfilter([0.15 / noise.std()], [1, -0.95], noise, axis=0)[100:]
    values += 15 + 3 * np.sin(2 * np.pi * time.day_of_year.values / 365)[:, None, None]
    coords = {"time": time, "lat": np.arange(12.0), "lon": np.arange(16.0)}
    return xr.DataArray(values, coords, name="sst")


@pytest.fixture(scope="module")
def fitted():
    return rhd_dask.analyze(sound_maps()[:N_FITTED], **MAPS)


@pytest.fixture
def later():
    return sound_maps()[N_FITTED:]


def found(result):
    reasons = result.suspect_reason.values
    assert (result.suspect.values == (reasons > 0)).all()
    return {int(k): SuspectReason(reasons[k]).name.lower() for k in np.flatnonzero(reasons)}


def with_faults(maps):
    values = maps.values
    values[20] -= 2
    values[40] = values[39]
    values[60] = values[5]
    values[80, 6] += 1.5
    values[100] = gaussian_filter(values[100], 1.5, mode="wrap")
    values[120] += np.random.default_rng(0).normal(0, 0.2, values[120].shape)
    values[140, :3, :4] = np.nan
    return maps


FAULTS = {20: "jump", 40: "repeated", 60: "repeated", 80: "edge_or_stripe", 100: "too_smooth"}
FAULTS |= {120: "too_rough", 140: "lost_coverage"}


def test_each_fault_gets_its_reason_and_the_day_after_is_not_blamed(fitted, later):
    assert fitted.suspect.mean() < 0.005
    result = rhd_dask.score(fitted, with_faults(later))
    assert found(result) == FAULTS
    attrs = result.suspect_reason.attrs
    meanings = dict(zip(attrs["flag_values"], attrs["flag_meanings"].split(), strict=True))
    assert meanings[result.suspect_reason.values[100]] == "too_smooth"


def test_an_archive_is_audited_with_its_faults_in_it():
    maps = sound_maps()
    maps[0] += 2
    with_faults(maps)
    result = found(rhd_dask.analyze(maps, **MAPS))
    assert result.items() >= (FAULTS | {0: "jump"}).items()
    assert len(result) <= len(FAULTS) + 4 and not {k + 1 for k in (0, *FAULTS)} & {*result}


@pytest.mark.parametrize("length", [2, 10, 40])
def test_a_lasting_fault_is_one_run(fitted, later, length):
    later[50 : 50 + length] += 2
    assert [*found(rhd_dask.score(fitted, later))] == [*range(50, 50 + length)]
    assert [*found(rhd_dask.score(fitted, later[:52]))] == [50, 51]


def test_a_departure_that_builds_up_is_not_suspect(fitted, later):
    later += np.interp(np.arange(200), [20, 80, 120, 180], [0, 4, 4, 0])[:, None, None]
    result = rhd_dask.score(fitted, later)
    assert not found(result) and result.outlier[0, 80:120].all()


def test_the_first_new_map_is_compared_with_the_samples_last(fitted, later):
    assert found(rhd_dask.score(fitted, later[:1] + 2)) == {0: "jump"}
    later[0] = sound_maps()[N_FITTED - 1].values
    assert found(rhd_dask.score(fitted, later[:1])) == {0: "repeated"}


def test_days_far_apart_may_differ_more(fitted, later):
    later[150] += 3
    assert found(rhd_dask.score(fitted, later[[0, 1, 2, 9, 10, 40, 41, 149, 150, 151]])) == {
        8: "jump"
    }


def test_maps_are_judged_in_the_order_of_their_times(fitted, later):
    shuffled = with_faults(later)[np.random.default_rng(0).permutation(200)]
    assert found(rhd_dask.score(fitted, shuffled).sortby("time")) == FAULTS


@pytest.mark.parametrize("freq", ["6h", "MS"])
def test_any_time_step(freq):
    maps = sound_maps(200, freq)
    maps[100] += 3
    result = rhd_dask.analyze(maps, **MAPS | {"anomalies": freq == "MS"})
    assert found(result)[100] == "jump" and result.suspect.sum() <= 2


def test_each_member_is_a_series_of_its_own():
    members = xr.concat([sound_maps(100, seed=k) + 3 * k for k in range(3)], "member")
    members[1, 50] += 2
    result = rhd_dask.analyze(members, **MAPS | {"anomalies": False})
    assert result.suspect[1, 50] and result.suspect.sum() <= 2


def test_a_product_that_repeats_its_maps_by_design_is_not_blamed():
    maps = sound_maps(300)
    maps[:] = np.repeat(maps.values[::3], 3, axis=0)
    assert not found(rhd_dask.analyze(maps, **MAPS | {"anomalies": False}))


def test_there_is_no_verdict_without_enough_maps_in_time():
    maps = sound_maps(30)
    assert "suspect" not in rhd_dask.analyze(maps[:20], along="lat,lon", n_directions=20)
    assert "suspect" not in rhd_dask.analyze(maps, along="time", n_directions=20)


def test_the_widening_is_that_of_anomalies_outside_their_base_period():
    years = np.random.default_rng(0).normal(size=(4, 100_000))
    anomalies = years - years[:3].mean(axis=0)
    inside, outside = BasePeriod(0, 10, 3).widening(np.array([5, 11]), np.array([4, 10]))
    assert inside == 1 and outside == pytest.approx(anomalies[3].std() / anomalies[0].std(), 0.01)


def test_a_stored_model_keeps_its_constants(fitted, later, tmp_path, monkeypatch):
    later[160:180] += 1
    before = rhd_dask.score(fitted, with_faults(later))
    rhd_dask.save_result(fitted, tmp_path / "fitted.nc")
    retune(monkeypatch)
    monkeypatch.setattr(Blame.__new__, "__defaults__", (99,) * len(Blame._fields))
    after = rhd_dask.score(tmp_path / "fitted.nc", later)
    assert_same(after, before, ["suspect_reason", "map_sketch"])


@pytest.mark.filterwarnings("ignore:About .* of the curves stand apart")
@pytest.mark.parametrize("window", [None, 31])
def test_a_gross_fault_is_not_blamed_on_its_date_in_other_years(window, later, tmp_path):
    maps = sound_maps()[:N_FITTED]
    maps[400:405] += 273.15
    maps[800, 3, 4:7] = -500
    result = rhd_dask.analyze(maps, climatology_window=window, **MAPS)
    assert found(result).keys() >= {*range(400, 405), 800} and result.suspect.mean() < 0.01
    rhd_dask.save_result(result, tmp_path / "fitted.nc")
    later[36] += 2
    assert found(rhd_dask.score(tmp_path / "fitted.nc", later)) == {36: "jump"}


@pytest.mark.parametrize(
    ("start", "calendar"), [("2001-01-01", "standard"), ("2001-07-01", "360_day")]
)
def test_the_steps_of_a_short_climatology_are_no_breaks(start, calendar):
    """So many cells, changing so slowly, have a roughness that is nearly constant."""
    time = xr.date_range(start, "2005-12-30", calendar=calendar)
    noise = np.random.default_rng(0).normal(size=(200 + len(time), 32, 40))
    values = lfilter([0.1], [1, -0.98], noise, axis=0)[200:]
    maps = xr.DataArray(values, {"time": time, "lat": np.arange(32.0), "lon": np.arange(40.0)})
    fitted = rhd_dask.analyze(maps.sel(time=slice("2003")), **MAPS)
    later = maps.sel(time=slice("2004", None))
    assert fitted.suspect.sum() + rhd_dask.score(fitted, later).suspect.sum() <= 5
    later[0] += 1
    assert found(rhd_dask.score(fitted, later[:5])) == {0: "jump"}
