"""Training on the curves that the FPCA's pass keeps, and what is done where those are too few."""

import collections

import dask.array as da
import numpy as np
import pytest
from support import assert_same, planned, walks

import rhd_dask
from rhd_dask.detect import training

QUICK = {"n_directions": 50}
VERDICTS = ["outlier", "outlyingness", "p_value", "decisive_test"]


def analysis_and_reads(curves, **options):
    seen = collections.Counter()

    def read(chunk, block_id):
        seen[block_id] += 1
        return chunk

    lazy = da.from_array(curves, (1000, -1)).map_blocks(read, meta=curves[:0, :0])
    with planned(stripe_bytes=1000 * curves[0].nbytes):
        return rhd_dask.analyze(lazy, **QUICK, **options), max(seen.values())


def without_a_pilot(curves, monkeypatch):
    monkeypatch.setattr(training.Pilot, "of", lambda *_: None)
    return rhd_dask.analyze(curves, **QUICK)


@pytest.mark.parametrize("rule", ["bulk", "paper", "none"])
def test_a_fit_reads_the_curves_three_times(rule):
    assert analysis_and_reads(walks(4000, 12), rule=rule)[1] == 3


def test_a_pilot_of_all_the_curves_changes_no_verdict(monkeypatch):
    curves = walks(4000, 12)
    curves[::7], curves[5::11, 3], curves[1000:1400] = np.nan, np.nan, curves[1]
    result, reads = analysis_and_reads(curves)
    assert reads == 3
    assert_same(result, without_a_pilot(curves, monkeypatch), VERDICTS)


def test_a_pilot_of_some_gives_one_result_in_any_chunks_and_when_scored(monkeypatch):
    monkeypatch.setattr(training, "EXCERPT_VALUES", 3000 * 12)
    curves = walks(8000, 12)
    curves[17] += 100
    result, reads = analysis_and_reads(curves)
    assert reads == 3 and result.outlier[0, 17] and result.outlier.mean() < 0.01
    assert_same(result, rhd_dask.analyze(curves, **QUICK), VERDICTS)
    assert_same(result, rhd_dask.score(result, curves), VERDICTS)


@pytest.mark.parametrize("filler", [np.nan, 0.0], ids=["land", "ice"])
def test_a_pilot_with_too_few_distinct_curves_is_not_used(filler, monkeypatch):
    monkeypatch.setattr(training, "EXCERPT_VALUES", 3000 * 12)
    curves = walks(8000, 12)
    curves[np.arange(8000) % 5 < 2] = filler
    result, reads = analysis_and_reads(curves)
    assert reads == 5
    assert_same(result, without_a_pilot(curves, monkeypatch), VERDICTS)
