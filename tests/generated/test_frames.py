"""A frame, its CSV and its Parquet give the same labelled curves."""

import numpy as np
import pandas as pd
from drawing import doubts, drawn
from support import opened

from rhd_dask import InputError

N, P = 7, 9
NAMES = ["007", "Åse", "New Guinea", "=1+1", "a,b", "O'Neil", "x 7"]
IDS = {
    "text": lambda: pd.Index(NAMES),
    "arrow text": lambda: pd.Index(NAMES, dtype="string[pyarrow]"),
    "category": lambda: pd.CategoricalIndex(NAMES, ["unused", *NAMES[::-1]]),
    "integers": lambda: pd.Index([40, 7, 1003, 12, 5, 66, 8]),
    "nullable": lambda: pd.Index([40, 7, 1003, 12, 5, 66, 8], dtype="Int32"),
    "range": lambda: pd.RangeIndex(100, 100 + 3 * N, 3),
    "large": lambda: pd.Index(2**60 + np.arange(N) * 3),
}
TIMES = {
    "days": lambda: pd.date_range("2021-02-25", periods=P),
    "seconds": lambda: pd.date_range("2021-02-25", periods=P, freq="90s", unit="s"),
    "zoned": lambda: pd.date_range("2021-03-27", periods=P, freq="6h", tz="Europe/Paris"),
    "utc": lambda: pd.date_range("2021-03-27", periods=P, freq="6h", tz="UTC"),
    "dates": lambda: pd.Index(pd.date_range("2021-02-25", periods=P).date),
    "months": lambda: pd.period_range("2020-08", periods=P, freq="M"),
    "quarters": lambda: pd.period_range("2020Q3", periods=P, freq="Q"),
    "weeks": lambda: pd.period_range("2020-08-03", periods=P, freq="W"),
    "durations": lambda: pd.timedelta_range(0, periods=P, freq="5h"),
    "years": lambda: pd.RangeIndex(1995, 1995 + P),
    "floats": lambda: pd.Index(np.arange(P) * 0.25 + 0.5),
    "intervals": lambda: pd.interval_range(pd.Timestamp("2021-02-25"), periods=P, closed="left"),
}


def instants(times):
    """Times as comparable numbers: on the local clock, and a period by its start."""
    times = pd.Index(times)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.IntervalIndex):
        times = times.left
    if times.dtype.kind == "m":
        return times.total_seconds().tolist()
    if times.dtype.kind in "fiu":
        return times.tolist()
    return pd.DatetimeIndex(times).tz_localize(None).tolist()


def drawn_frame(draw):
    """A frame in some layout, and the curves that it holds."""
    kinds = draw.choice([*IDS]), draw.choice([*TIMES])
    ids, times = IDS[kinds[0]]().rename("site"), TIMES[kinds[1]]().rename("time")
    values = (draw.numbers.normal(size=(N, P)).cumsum(axis=1) * 8).round() / 8
    values[draw.numbers.random(values.shape) < draw.one(0, 0.05)] = np.nan
    curves = pd.DataFrame(values, ids, times)
    layout = draw.one("wide", "transposed", "long", "long")
    dtype = draw.one(float, "float32", "Float64", "float64[pyarrow]")
    if layout == "long":
        index = pd.MultiIndex.from_product([ids, times])
        frame = pd.DataFrame({"load": values.ravel()}, index).astype(dtype).reset_index()
        if draw.chance():
            frame = frame.sample(frac=1, random_state=0)
        extra = draw.one(None, None, "ok", True, b"\0", [1, 2])
        frame = frame if extra is None else frame.assign(remark=[extra] * len(frame))
        index = draw.one([], [], ["time"], ["site"], ["site", "time"], ["time", "site"])
        frame = frame.set_index(index) if index else frame
    else:
        frame = (curves if layout == "wide" else curves.T).astype(dtype)
        frame = frame.set_axis(frame.columns.map(str), axis=1).rename_axis(columns=None)
        frame = frame.reset_index() if draw.chance() else frame
    return frame, curves, (layout, *kinds)


def as_curves(found, ids):
    (labels,) = (c for c in found.coords.values() if {*map(str, c.values.tolist())} == {*ids})
    found = found.transpose(labels.dims[0], ...)
    return found[[[*map(str, labels.values.tolist())].index(name) for name in ids]]


@drawn(80)
def test_a_frame_and_its_files(draw, tmp_path):
    frame, curves, case = drawn_frame(draw)
    frame.to_csv(tmp_path / "a.csv", index=any(frame.index.names) or draw.chance())
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, tmp_path / "a.csv", tmp_path / "a.parquet"):
        with doubts():
            try:
                found = opened(source)
            except InputError as error:  # numbers as both ids and times can be read either way
                assert "--layout" in str(error) and curves.index.dtype.kind == "i", (case, source)
                found = opened(source, layout=case[0])
        found = as_curves(found, [*map(str, curves.index)])
        np.testing.assert_array_equal(found, curves, err_msg=f"{case} {source}")
        assert instants(found[found.dims[1]].values) == instants(curves.columns), (case, source)
