"""Several variables: each has its say, and is named."""

import matplotlib
import numpy as np
import pytest
import xarray as xr
from support import PER_CURVE, assert_same, planned, shared, sst_grid, walks
from validation import ranking

import rhd_dask
from rhd_dask import plot

pytestmark = pytest.mark.filterwarnings("ignore:About .* stand apart")  # the regimes do
NAMES = ["temp", "efficiency", "flow"]


def cycles(n, seed):
    """A quiet sensor with three regimes, one that drops out at times, and one like the first."""
    rng = np.random.default_rng(seed)
    level = rng.choice([35.0, 45, 55], (n, 1)) + rng.normal(size=(n, 1))
    temp, efficiency, flow = rng.normal(0, 0.05, (3, n, 40)) + np.array(
        [level, 0 * level + 60, level / 5]
    )
    for row in np.flatnonzero(rng.random(n) < 0.4):
        efficiency[row, rng.integers(35) :][: rng.integers(1, 15)] = 0
    arrays = {
        k: (("cycle", "second"), v) for k, v in zip(NAMES, (temp, efficiency, flow), strict=True)
    }
    labels = {"cycle": 100 + np.arange(n), "operator": ("cycle", rng.choice(["day", "night"], n))}
    return xr.Dataset(arrays, {**labels, "second": np.arange(40)})


@pytest.fixture(scope="module")
def reference():
    return rhd_dask.analyze(cycles(300, 0), var=NAMES, n_directions=50)


def test_a_step_in_a_quiet_variable_is_flagged_placed_and_measured(reference):
    new = cycles(400, 1)
    new.flow[:250, 20:28] -= 1
    scored = rhd_dask.score(reference, new)
    assert scored.outlier[0, :250].all() and scored.outlier[0, 250:].mean() < 0.02
    table = rhd_dask.outliers(scored).query("cycle < 350")
    assert (table.variable == "flow").all()
    assert table.operator.tolist() == new.operator.sel(cycle=table.cycle.values).values.tolist()
    kept = table.dropna(subset="departure")
    assert len(kept) >= 195 and (kept.departs_at == "variable=flow, second=20 to 27").all()
    np.testing.assert_allclose(kept.departure, -1, atol=0.1)

    why = rhd_dask.explain(scored, {"cycle": 103}, data=new)
    assert (why.attrs["variable"], why.cycle, why.operator) == ("flow", 103, new.operator[3])
    matplotlib.use("agg")
    assert "flow" in plot.explanation(scored, 3, data=new).get_ylabel()

    turned = rhd_dask.score(reference.sortby("variable"), new)
    assert (rhd_dask.outliers(turned).query("cycle < 350").variable == "flow").all()


def test_a_frozen_variable_and_a_broken_relation_are_flagged(reference):
    new = cycles(40, 2)
    new.temp[0] = new.temp[0].mean()
    new.flow[1] += 4 if new.flow[1, 0] < 9 else -4  # usual by itself, but not with that temp
    scored = rhd_dask.score(reference, new)
    assert scored.outlier[0, :2].all()
    why = rhd_dask.explain(scored, 0).attrs
    assert (why["variable"], why["test"]) == ("temp", "texture") and "flatter" in why["departs"]
    assert scored.decisive_variable[0, 1] == -1


def test_the_models_of_variables_are_stored_and_do_not_depend_on_chunks(reference, tmp_path):
    data, names = cycles(300, 0), [*PER_CURVE, "p_value", "decisive_test", "decisive_variable"]
    rhd_dask.save_result(reference, tmp_path / "out.nc")
    assert_same(rhd_dask.score(tmp_path / "out.nc", data), reference, names)
    with planned(block_rows=70):
        chunked = rhd_dask.analyze(data.chunk(cycle=41), var=NAMES, n_directions=50)
    assert_same(chunked, reference, names)


def test_a_patch_in_one_of_two_maps_is_placed():
    wind = sst_grid(120, 10, 12, seed=1)
    data = xr.Dataset({"wind": wind, "calm": 0.01 * sst_grid(120, 10, 12).assign_attrs(units="K")})
    data.calm[60, 3:6, 5:9] += 1
    result = rhd_dask.analyze(data, var=["wind", "calm"], along=["lat", "lon"], n_directions=50)
    why = rhd_dask.explain(result, 60)
    assert why.attrs["outlier"] and why.attrs["size"] == pytest.approx(1, abs=0.1)
    assert why.extent.sum() == why.extent.sel(variable="calm")[3:6, 5:9].sum() == 12


def test_real_sensors():
    shared("data/fleets/hydraulic.nc")
    healthy, *steps = ranking.sensor_trial(False, 0)
    assert healthy < 0.035 and min(steps) >= 0.95


@pytest.mark.parametrize("n", [12, 40, 150])
def test_variables_of_a_small_sample_may_differ_in_their_ordinary_curves(n):
    data = xr.Dataset({name: (("id", "time"), walks(n, 20, k)) for k, name in enumerate("abc")})
    data.b[3, 5:9] += 40
    data.c[:, 12:] = np.nan
    result = rhd_dask.analyze(data, var="a,b,c", n_directions=50)
    np.testing.assert_array_equal(rhd_dask.score(result, data).outlyingness, result.outlyingness)
    assert result.outlyingness[0].argmax("id") == 3
