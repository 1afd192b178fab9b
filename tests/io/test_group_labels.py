"""The columns and variables that ``by`` names become coordinates along the curves."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import prepared, walks

import rhd_dask
from rhd_dask.io.opening import open_curves
from rhd_dask.options import InputOptions

VALUES = walks(12, 8)
KINDS = {"text": np.array([*"ab"] * 6), "numbers": np.arange(12) % 2}


def long_table(kinds, id_name="run"):
    run, step = np.divmod(np.arange(VALUES.size), 8)
    return pd.DataFrame({id_name: run, "kind": kinds[run], "step": step, "load": VALUES.ravel()})


def wide_table(kinds, place=0):
    table = pd.DataFrame(VALUES, columns=[f"t{k}" for k in range(8)])
    table.insert(place, "kind", kinds)
    return table


def dataset(kinds):
    variables = {"load": (("run", "time"), VALUES), "kind": ("run", kinds)}
    return xr.Dataset(variables, {"run": np.arange(12), "time": np.arange(8)})


def assert_labelled(curves, kinds, dim):
    np.testing.assert_allclose(curves.values, VALUES[: len(kinds)])
    assert curves.kind.dims == (dim,) == curves.dims[:1]
    assert curves.kind.values.astype(str).tolist() == kinds.astype(str).tolist()


@pytest.mark.parametrize("kinds", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
def test_a_column_of_a_table(kinds, form, tmp_path):
    for table, dim in [
        (long_table(kinds), "run"),
        (long_table(kinds, "id"), "id"),
        (long_table(kinds)[["kind", "step", "run", "load"]], "run"),
        (wide_table(kinds), "curve"),
        (wide_table(kinds, 4), "curve"),
        (wide_table(kinds[:12], 8).assign(name=[*"ABCDEFGHIJKL"]), "name"),
    ]:
        if form != "frame":
            getattr(table, f"to_{form}")(tmp_path / f"table.{form}", index=False)
        data = table if form == "frame" else tmp_path / f"table.{form}"
        assert_labelled(prepared(data, by="kind"), kinds, dim)


@pytest.mark.parametrize("kinds", KINDS.values(), ids=KINDS)
def test_a_variable_of_a_dataset(kinds, tmp_path):
    data = dataset(kinds)
    repeated = data.assign(kind=data.kind.broadcast_like(data["load"]))
    for k, part in enumerate([data.isel(run=slice(5)), data.isel(run=slice(5, None))]):
        part.to_netcdf(tmp_path / f"{k}.nc")
    for each in (data, repeated, repeated.chunk(run=5), tmp_path):
        assert_labelled(prepared(each, by="kind"), kinds, "run")


def test_a_label_for_each_file(tmp_path):
    for k in range(8):
        dataset(KINDS["text"]).isel(run=k, drop=True).to_netcdf(tmp_path / f"{k}.nc")
    curves = prepared(tmp_path, {"overlap": "stack"}, by="kind")
    assert_labelled(curves, KINDS["text"][:8], "file")


def test_a_label_that_changes_within_a_curve_is_refused():
    table, data = long_table(KINDS["text"]), dataset(KINDS["numbers"])
    table.loc[20, "kind"] = "c"
    with pytest.raises(rhd_dask.InputError, match=r"run=2 has several.*--id-columns run,kind"):
        prepared(table, by="kind")
    assert len(prepared(table, {"id_columns": "run,kind"}, by="kind")) == 13
    with pytest.raises(rhd_dask.InputError, match="kind, which changes along time"):
        prepared(data.assign(kind=data["load"] > 0), by="kind")


def test_a_label_may_be_an_id_too():
    table = long_table(KINDS["numbers"])
    assert prepared(table.drop(columns="kind"), by="run").dims == ("run", "step")
    assert_labelled(
        prepared(table.assign(run=(table.run // 2).map("r{}".format)), by="kind"),
        KINDS["numbers"],
        "curve",
    )


def test_series_keep_their_labels_when_they_are_folded():
    table = long_table(KINDS["text"])
    table["step"] = pd.Timestamp("2020-01-06") + pd.to_timedelta(6 * table.step, "h")
    curves = prepared(table, fold="day", by=["kind", "dayofweek"])
    assert curves.dims == ("run", "date", "time_of_day") and curves.kind.dims == ("run",)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_new_curves_are_read_with_the_stored_names(n):
    kinds = KINDS["numbers"]
    sample = rhd_dask.analyze(wide_table(kinds), by="kind", rule="none")
    new = open_curves(wide_table(kinds)[:n], InputOptions(), sample).data
    assert_labelled(new, kinds[:n], "curve")
