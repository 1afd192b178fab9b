"""A random table in a random style is read back or refused, and never misread."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from hypothesis import event, given, settings
from hypothesis import strategies as st
from support import opened

from rhd_dask import InputError
from rhd_dask.io.tables import text as text_files

SMALL_BLOCKS = {"BLOCK_CHARACTERS": 100, "_TAIL_BYTES": -1}
IDS = ["007", "Åse", "New Guinea", "=1+1", 'say "hi"', "a,b", "x;y", "NA", "#7", "O'Neil", "1e3"]
TIMES = {
    "years": [str(year) for year in range(1990, 2002)],
    "iso": pd.date_range("2001-01-10", periods=12, freq="3D").strftime("%Y-%m-%d"),
    "us": pd.date_range("2001-01-14", periods=12, freq="3D").strftime("%m/%d/%Y"),
    "german": pd.date_range("2001-01-01", periods=12, freq="9D").strftime("%d.%m.%Y"),
    "clock": [f"{hour}:30" for hour in range(6, 18)],
    "months": "Jan Feb Mär Apr Mai Juni Juli Aug Sept Okt Nov Dez".split(),  # noqa: SIM905
    "stem": [f"t{k}" for k in range(1, 13)],
}


@st.composite
def tables(draw):
    ids = draw(st.lists(st.sampled_from(IDS), min_size=3, max_size=8, unique=True))
    times = [*TIMES[draw(st.sampled_from([*TIMES]))]][: draw(st.integers(6, 12))]
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    values = draw(st.sampled_from([0.01, 1, 5000])) * rng.normal(size=(len(ids), len(times)))
    values = values.round(draw(st.sampled_from([0, 2, 3, 6])))
    values[rng.random(values.shape) < draw(st.sampled_from([0, 0.1]))] = np.nan
    return pd.DataFrame(values, pd.Index(ids, name="site"), pd.Index(times, name="time"))


@st.composite
def saved(draw, wide):
    frame = draw(
        st.sampled_from(
            [
                wide.reset_index(),
                wide.T.reset_index(),
                wide.reset_index().melt("site", value_name="y"),
            ]
        )
    )
    separator = draw(st.sampled_from(",;\t|"))
    text = frame.to_csv(
        sep=separator,
        decimal=draw(st.sampled_from(".," if separator != "," else ".")),
        na_rep=draw(st.sampled_from(["", "NA", "NaN", "***"])),
        quoting=draw(st.sampled_from([0, 1])),
        index=draw(st.booleans()),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\n\n"])),
    )
    above = draw(st.sampled_from(["", "A title\n", "# made on 3 May, by hand\n# twice\n"]))
    below = draw(st.sampled_from(["", "\n", "Source: a survey\n"]))
    return (above + text + below).encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))


@settings(max_examples=100)
@given(st.data())
def test_read_back_or_refused(tmp_path_factory, data):
    wide, path = data.draw(tables()), tmp_path_factory.getbasetemp() / "random.csv"
    path.write_bytes(data.draw(saved(wide)))
    # Small blocks take the path of a large file, through Arrow's reader.
    sizes = data.draw(st.sampled_from([{"BLOCK_CHARACTERS": 2**21}, SMALL_BLOCKS]))
    try:
        with warnings.catch_warnings(), mock.patch.multiple(text_files, **sizes):
            warnings.simplefilter("ignore")
            found = opened(path)
    except InputError as error:
        event("refused")
        assert "--" in str(error), "a refusal names an option"
        return
    (labels,) = (c for c in found.coords.values() if {*c.values.tolist()} == {*wide.index})
    found = found.transpose(labels.dims[0], ...)
    np.testing.assert_array_equal(found, wide.loc[labels.values])
