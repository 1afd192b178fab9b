"""Tables, read as they were saved, and results written as tables."""

import csv
import gzip
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import shared, walks

import rhd_dask
from rhd_dask import InputError
from rhd_dask.io.tables import framing, spool
from rhd_dask.io.tables import text as text_files

IDS = ["007", "Åse", "New Guinea", "=1+1", "<script>", "12"]
DATES = pd.to_datetime(["2001-01-05", "2001-01-13", "2001-02-01", "2001-03-20", "2001-03-21"])
WIDE = pd.DataFrame(
    (100 * walks(6, 5)).round(2), pd.Index(IDS, name="site"), DATES.strftime("%Y-%m-%d")
)
LONG = WIDE.rename_axis(columns="date").stack().rename("depth").reset_index()
TABLES = {
    "wide": WIDE.reset_index(),
    "long": LONG,
    "transposed": WIDE.T.rename_axis("date").reset_index(),
}


def assert_clean(array):
    (time,) = (dim for dim in array.dims if array[dim].dtype.kind == "M")
    (curve,) = set(array.dims) - {time}
    assert sorted(array[curve].values) == sorted(IDS)
    np.testing.assert_array_equal(array[time], DATES)
    np.testing.assert_array_equal(array.sel({curve: IDS}).transpose(curve, time), WIDE)


def text(frame, **settings):
    return frame.to_csv(index=False, lineterminator="\n", **settings)


def dates_as(pattern):
    return lambda f: re.sub(
        r"\d{4}-\d\d-\d\d", lambda m: pd.Timestamp(m[0]).strftime(pattern), text(f, sep=";")
    )


def aligned(frame):
    return "\n".join(
        "".join(f"{cell:>13}" for cell in row) for row in csv.reader(text(frame).splitlines())
    )


SAVED_AS = {
    "clean": text,
    "shuffled": lambda f: text(f.sample(frac=1, random_state=0)),
    "bom": lambda f: text(f).encode("utf-8-sig"),
    "utf-16": lambda f: text(f, sep="\t").encode("utf-16"),
    "utf-16 without a mark": lambda f: text(f).encode("utf-16-le"),
    "cp1252": lambda f: text(f).encode("cp1252"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "tabs": lambda f: text(f, sep="\t"),
    "aligned": aligned,
    "quoted": lambda f: text(f, quoting=csv.QUOTE_ALL),
    "title": lambda f: "Soundings, spring 2001\n\n" + text(f),
    "padded title": lambda f: "Soundings" + "," * (f.shape[1] - 1) + "\n" + text(f),
    "empty rows": lambda f: text(f).replace("\n", "\r\n\r\n,,\r\n"),
    "trailing delimiter": lambda f: text(f).replace("\n", ",\n"),
    "sep line": lambda f: "sep=;\n" + text(f, sep=";"),
    **{
        pattern: dates_as(pattern)
        for pattern in [
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%Y/%m/%d",
            "%d %b %Y",
            "%B %d, %Y",
            "%Y%m%d",
            "%Y-%m-%dT00:00:00Z",
        ]
    },
}


@pytest.mark.filterwarnings("ignore:.*read as cp1252")
@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("layout", TABLES)
def test_every_way_of_saving_reads_as_the_clean_file(read, layout, way):
    assert_clean(read(SAVED_AS[way](TABLES[layout])))


@pytest.mark.parametrize("layout", TABLES)
def test_parquet_gzip_and_streaming(read, layout, monkeypatch):
    assert_clean(read(TABLES[layout].to_parquet(), "table.parquet"))
    assert_clean(read(gzip.compress(text(TABLES[layout]).encode()), "table.csv.gz"))
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(text_files, "BLOCK_CHARACTERS", 40)
    monkeypatch.setattr(framing, "_FOOTER_CELLS", 1)
    streamed = read(text(TABLES[layout]))
    assert streamed.chunks is not None
    assert_clean(streamed)


@pytest.mark.parametrize(
    ("content", "options", "values", "labels"),
    [
        (
            "id,t1,t2,t10\n1,5,6,7\n2,8,9,1\n",
            {},
            [[5, 6, 7], [8, 9, 1]],
            {"id": ["1", "2"], "time": [1, 2, 10]},
        ),
        ("plot,3,1,2\n11,5,6,7\n12,8,9,1\n", {}, [[6, 7, 5], [9, 1, 8]], {"plot": ["11", "12"]}),
        (",0,1,2\n0,5,6,7\n1,8,9,1\n", {}, [[5, 6, 7], [8, 9, 1]], {"curve": ["0", "1"]}),
        (
            '"X1" "X2" "X3"\n"a" 5 6 7\n"b" 8 9 1\n',
            {},
            [[5, 6, 7], [8, 9, 1]],
            {"curve": ["a", "b"]},
        ),
        (
            "id,lat,1,2,3\na,50,5,6,7\nb,51,8,9,1\n",
            {},
            [[5, 6, 7], [8, 9, 1]],
            {"lat": ["50", "51"]},
        ),
        (
            "year,Dec,Jan,Feb\n1990,5,6,7\n1991,8,9,1\n",
            {},
            [[5, 6, 7], [8, 9, 1]],
            {"time": ["Dec", "Jan", "Feb"]},
        ),
        (
            "1.5,0.2,3.1,2\n0.4,1.2,,7\n0.9,1,1,1\n",
            {},
            [[1.5, 0.2, 3.1, 2], [0.4, 1.2, np.nan, 7], [0.9, 1, 1, 1]],
            {},
        ),
        ("a,5,2,7,1\nb,8,NA,1,3\n", {}, [[5, 2, 7, 1], [8, np.nan, 1, 3]], {"curve": ["a", "b"]}),
        ("1,5,2,7\n2,8,9,1\n", {"id_columns": 1}, [[5, 2, 7], [8, 9, 1]], {"curve": ["1", "2"]}),
        ("1,5,2,7\n2,8,9,1\n", {"id_columns": "none"}, [[1, 5, 2, 7], [2, 8, 9, 1]], {}),
        (
            "plot,day,y\n7,1,5\n7,2,6\n9,1,8\n9,2,1\n",
            {},
            [[5, 6], [8, 1]],
            {"plot": ["7", "9"], "day": [1, 2]},
        ),
        (",id,t,y\n0,a,1,5\n1,a,2,6\n2,b,1,8\n", {}, [[5, 6], [8, np.nan]], {"id": ["a", "b"]}),
        ("a,1,5\na,2,6\nb,1,8\nb,2,1\n", {"header": "no", "time_columns": 2}, [[5, 6], [8, 1]], {}),
        ('id,1,2\na,"1,234.5",2\nb,3,"4,000"\n', {}, [[1234.5, 2], [3, 4000]], {}),
        ("id;1;2\na;1.234;2\nb;3;4\n", {"decimal": ","}, [[1234, 2], [3, 4]], {}),
        ("id,t,y,note\na,1,5,ok\na,2,6,wet\nb,1,8,ok\n", {}, [[5, 6], [8, np.nan]], {}),
        ("id,1,2\nNA,1,2\nnull,3,4\n", {}, [[1, 2], [3, 4]], {"id": ["NA", "null"]}),
    ],
)
def test_layouts(read, content, options, values, labels):
    array = read(content, **options)
    np.testing.assert_array_equal(array, values)
    assert {name: array[name].values.tolist() for name in labels} == labels


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "id,t,y\na,1,5\na,2,6\nb,1,8\na,1.0,7\n",
            "row 5, column 'id' and 't': these repeat row 2",
        ),
        ("id,1,2\na,1,2\nb,1,2\n\na,3,4\n", "row 5, column 'id': the id 'a' repeats that of row 2"),
        ("id,1,2,3\na,1,2,3\nb,1,2\nc,1,2,3\n", "row 3: 3 columns, where the others have 4"),
        ("id,1,2,3\na,1,2,3,4\nb,1,2,3\nc,1,2,3\n", "row 2: 5 columns"),
        ("id,1,2,3\na,1,2,3\nb,1,oops,3\n", "row 3, column '2': 'oops' is no number"),
        ("id,t,y\na,1,5\na,2,?\nb,1,8\n", "row 3, column 'y': '\\?' is no number"),
        ("id,t,y\na,1,5\na,soon,6\nb,1,8\n", "row 3, column 't': 'soon' is no number or date"),
        ("id,t,y\na,1,5\n,2,6\na,3,8\n", "row 3, column 'id': the cell is empty"),
        ("id,1,2\na,1,2\nb,1,2\nTotal,2,4\n", "row 4, column 'id': 'Total' looks like no curve"),
        ("id,t,y\nAnn,1,5\nANN,2,6\nAnn,3,8\n", "'ANN' is nearly the id 'Ann'"),
        ("id,1,2\nZoë,1,2\nb".encode() + b"\xe9,3,4\n", "--encoding"),
        ("id,1,1.0\na,1,2\nb,1,2\n", "1 and 1.0 are the same time"),
        ("1,5,2,7\n2,8,9,1\n3,1,1,1\n", "--id-columns 1"),
        ("V1,V2,V3\n1,5,2\n2,8,9\n", "--id-columns 1"),
        ("a,1,2,4,8\nb,5,6,7,9\n", "--header yes"),
        ("id,a,b,c\nx,1,2,3\ny,4,5,6\n", "--layout"),
        ("year,1,2,3\n1990,1,2,3\n1991,4,5,6\n", "--layout"),
        ("id,t,y,z\na,1,5,1\na,2,6,1\n", "several columns hold values: y, z"),
        ("id,date,y\na,01/02/2003,5\na,02/03/2003,6\n", "--date-order"),
        ("id,date,y\na,13/02/03,5\na,14/02/03,6\n", "--date-order"),
        ("id,date,y\na,2003-02-30,5\na,2003-03-01,6\n", "'2003-02-30' is no number or date"),
        ("id;1;2\na;1,234;2\nb;3;4\n", "--decimal"),
        ("id;1;2\na;1.234;2\nb;3;4\n", "--decimal"),
        ("id,1,2\nМосква,1,2\nb,3,4\n".encode("cp1251"), "--encoding"),  # noqa: RUF001
        ("id,1,2\n", "holds no table"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(("name", "n"), [("medfly25.csv", 789), ("world_population.csv", 105)])
def test_the_papers_tables(rhd, name, n):
    assert f"{n} used, none left out" in rhd("run", shared(f"data/{name}"), "-o", "out").out


def test_ingest_run_score_and_export(rhd, tmp_path):
    (tmp_path / "long.csv").write_text(text(LONG))
    (tmp_path / "wide.csv").write_text(text(TABLES["wide"]))
    rhd("ingest", "long.csv", "-o", "curves.zarr")
    assert_clean(xr.open_zarr("curves.zarr").depth)
    rhd("run", "curves.zarr", "-o", "result.zarr", "--factor", 0.5)
    result = rhd_dask.open_result("result.zarr").isel(quantile_level=0)
    np.testing.assert_allclose(result.weights, np.array([8, 13.5, 33, 24, 1]) / 79.5)
    rhd("score", "result.zarr", "wide.csv", "-o", "scored.zarr")
    np.testing.assert_array_equal(rhd_dask.open_result("scored.zarr").depth[0], result.depth)

    rhd("export", "result.zarr", "-o", "all.csv")
    table = pd.read_csv("all.csv", dtype={"site": str})
    assert table.site.tolist() == ["007", "Åse", "New Guinea", "'=1+1", "<script>", "12"]
    for name in ("depth", "depth_rank", "outlier", "outlyingness"):
        np.testing.assert_allclose(table[name], result[name], rtol=1e-14)
    rhd("export", "result.zarr", "-o", "few.parquet", "--outliers-only")
    few = pd.read_parquet("few.parquet")
    assert set(few.site) == set(result.site.values[result.outlier]) != set()
    assert few.outlyingness.is_monotonic_decreasing and set(few.outlier_kind) <= {
        "magnitude",
        "shape",
    }
    assert "--overwrite" in rhd("export", "result.zarr", "-o", "all.csv", status=2).err
    assert "overlaps" in rhd("export", "scored.zarr", "-o", "wide.csv", "--overwrite", status=2).err


def test_a_first_row_of_a_date_and_numbers_is_data(read):
    content = "2001-01-05,1.5,2.5\n2001-01-06,3.5,0.5\n2001-01-07,4.5,7.5\n"
    found = read(content, layout="transposed")
    assert found.values.tolist() == [[1.5, 2.5], [3.5, 0.5], [4.5, 7.5]]


def test_two_named_points_make_a_wide_table(read):
    found = read("site,Jan,Feb\na,1.5,2.5\nb,3.5,0.5\nc,4.5,7.5\n")
    assert found.sel(site="b").values.tolist() == [3.5, 0.5]
    assert found.time.values.tolist() == ["Jan", "Feb"]


@pytest.mark.parametrize("delimiter", ",;| ")
def test_the_delimiter_of_two_columns_is_found(read, delimiter):
    content = "date,sst\n2001-01-05,1.5\n2001-01-06,3.5\n".replace(",", delimiter)
    assert read(content).values.tolist() == [1.5, 3.5]
