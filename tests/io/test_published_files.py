"""Files as their producers publish them, against readings by netCDF4, pandas and NumPy."""

import io
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
from support import opened, prepared, shared

from rhd_dask import DataWarning, InputError


def table(name):
    return shared(f"data/tables/{name}")


@pytest.mark.parametrize(
    ("name", "variable", "kept"),
    [
        ("Tstorm.cdf", "t", ...),
        ("sstdata_netcdf.nc", "sst", np.s_[..., :-1]),  # has 0 and 360 east
        ("tas_Amon_HadGEM2-ES_rcp85_r1i1p1_208012-209912.nc", "tas", ...),
        ("tas_Amon_HadGEM2-ES_rcp85_r1i1p1_209912-212411.nc", "tas", ...),
        ("timeseries.nc", "pr", ...),
        ("tos_Omon_IITM-ESM_1pctCO2_r1i1p1f1_gn_193001-193412.nc", "tos", ...),
        ("triangular_grid_ICON.nc", "S", ...),
    ],
)
def test_grids(name, variable, kept):
    path = shared(f"data/grids/{name}")
    with netCDF4.Dataset(path) as file:
        expected = np.ma.filled(file[variable][:].astype(float), np.nan)[kept]
    np.testing.assert_array_equal(opened(path), expected)


def test_the_icon_mesh_covers_the_sphere():
    mesh = opened(shared("data/grids/triangular_grid_ICON.nc"))
    assert float(mesh.cell_area.sum()) == pytest.approx(4 * np.pi, rel=1e-3)
    assert 85 < mesh.clat.max() <= 90


def test_covid():
    expected = pd.read_csv(table("covid.csv")).iloc[:, 4:]
    found = opened(table("covid.csv"))
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(found.time, pd.to_datetime(expected.columns, format="%m/%d/%y"))


def test_gistemp():
    skipped = not table("gistemp.csv").read_text().startswith("Year")
    expected = pd.read_csv(table("gistemp.csv"), skiprows=int(skipped), na_values="***")
    with pytest.warns(DataWarning, match="J-D, D-N, DJF, MAM, JJA, SON hold numbers"):
        found = opened(table("gistemp.csv"))
    np.testing.assert_array_equal(found, expected.loc[:, "Jan":"Dec"])
    np.testing.assert_array_equal(opened(table("gistemp.csv"), value_columns="Jan:Dec"), found)


def test_household_load():
    load = pd.read_csv(table("household_load.csv"), parse_dates=["timestamp"])
    times = load.timestamp.dt
    expected = load.pivot_table("Total", times.date, times.time).dropna()
    np.testing.assert_allclose(prepared(table("household_load.csv"), fold="day"), expected, 1e-14)


def test_life_expectancy():
    rows = pd.read_csv(table("life_expectancy.csv"))
    expected = rows.pivot(index="Entity", columns="Year", values=rows.columns[-1])
    found = opened(table("life_expectancy.csv"))
    np.testing.assert_allclose(found, expected.loc[found.Entity.values], 1e-14)
    np.testing.assert_array_equal(found.Year, expected.columns)


def test_mauna_loa():
    with pytest.raises(InputError, match="--time-columns 1,2 --var 4"):
        opened(table("mauna_loa.txt"))
    rows = np.loadtxt(table("mauna_loa.txt"))
    found = opened(table("mauna_loa.txt"), time_columns="1,2", var="4")
    np.testing.assert_array_equal(
        [found.time.dt.year, found.time.dt.month, found], rows.T[[0, 1, 3]]
    )


def test_nino_34():
    rows = np.loadtxt(table("nina34.data"), skiprows=1, max_rows=71)
    found = opened(table("nina34.data"))
    np.testing.assert_array_equal(found, np.where(rows == -99.99, np.nan, rows)[:, 1:])
    np.testing.assert_array_equal(found.curve.astype(int), rows[:, 0])


def test_soi():
    expected = pd.read_csv(table("soi.txt"), sep=r"\s+", index_col=0)
    np.testing.assert_array_equal(opened(table("soi.txt")), expected)


def test_sea_ice():
    rows = pd.read_csv(table("sea_ice.csv"), skiprows=[1], skipinitialspace=True)
    found = opened(table("sea_ice.csv"), var="Extent")
    np.testing.assert_array_equal(found, rows.Extent)
    np.testing.assert_array_equal(found.time, pd.to_datetime(rows[["Year", "Month", "Day"]]))


def test_sea_ice_workbook():
    sheet = pd.read_excel(table("sea_ice.xlsx"), "NH-Daily-Extent")
    expected = sheet.loc[:, 1978:2023].drop(index=59)  # 29 February
    with pytest.warns(DataWarning, match="1981-2010 mean"):
        found = opened(table("sea_ice.xlsx"), sheet="NH-Daily-Extent")
    np.testing.assert_array_equal(found, expected)


def test_world_bank_and_its_labels_in_a_stored_result(rhd):
    path, member = table("world_bank.zip"), "API_SP.POP.GROW_DS2_en_csv_v2.csv"
    assert member in rhd("run", path, "-o", "out", status=2).err
    with zipfile.ZipFile(path) as archive:
        expected = pd.read_csv(io.BytesIO(archive.read(member)), skiprows=4)
    np.testing.assert_allclose(opened(path, member=member), expected.loc[:, "1960":"2017"], 1e-13)
    rhd("run", path, "--member", "API*", "-o", "out.nc", "--factor", 3)
    rhd("export", "out.nc", "-o", "out.csv")
    assert "Aruba" in pd.read_csv("out.csv")["Country Name"].values
