"""Quick, seeded versions of the studies in scripts/validation."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score
from support import shared
from validation import detection, flags, fleets, paper, real_data, suspects

import rhd_dask

pytestmark = pytest.mark.slow


def test_tukeys_depth_degenerates_and_the_rhd_does_not():
    low, high, _, tukey = (paper.fresh_depths(300, 20, 3000) == 0).mean(axis=1)
    assert low < high < 0.4 and tukey > 0.75


def test_shape_outliers_rank_last_only_at_high_levels():
    magnitude, linear = (
        np.mean([paper.outlier_ranks(kind, seed)[2] for seed in range(3)], axis=0)
        for kind in ("magnitude", "linear")
    )
    assert (magnitude == 1 / 400).all()
    assert linear[0] > 0.1 and linear[-1] == 1 / 400


def test_one_jump_is_found_at_a_high_level_only():
    found, false = np.mean([paper.detection_rates(400, 1, "jump", s) for s in range(10)], axis=0)
    assert found[0, 2] == 0 and found[-1, 2] >= 0.9 and false[-1, 2] < 0.04


@pytest.mark.parametrize("kind", ["pure", "magnitude"])
def test_table_1(kind):
    errors = np.array([paper.squared_errors(kind, {}, seed) for seed in range(60)])
    margin = 3 * errors.std(axis=0) / np.sqrt(60)
    assert (np.abs(errors.mean(axis=0) - paper.PRINTED[kind]) < margin).all()


def test_medfly_subsets_are_like_the_papers():
    shared("data/medfly25.csv")
    share, regularization, *_ = np.median([real_data.medfly_subset(s) for s in range(9)], axis=0)
    assert share == pytest.approx(87.61, abs=2) and regularization == pytest.approx(0.0507, 0.06)


def test_the_great_el_ninos():
    shared("data/nino_indices.txt")
    result = rhd_dask.analyze(real_data.nino_years(), n_components=6, factor=2.5)
    assert {1983, 1997} <= set(result.YR.values[result.outlier[0]]) <= {1982, 1983, 1997, 1998}


@pytest.mark.parametrize("case", [detection.seasons, detection.growth, detection.ostia])
def test_the_bulk_rule_on_other_models(case):
    curves, kinds = case(0)
    flagged = rhd_dask.analyze(curves, n_components=6).outlier.values[0]
    assert flagged[kinds > 0].mean() > 0.5 and flagged[kinds == 0].mean() < 0.015


def test_the_default_flags_of_the_nino_years_and_of_octane():
    shared("data/labelled")
    result = rhd_dask.analyze(real_data.nino_years())
    flagged = set(result.YR.values[result.outlier[0]])
    assert {1983, 1997} <= flagged and len(flagged) <= 6
    curves, alcohol = flags.labelled_set("Octane", 0)
    np.testing.assert_array_equal(rhd_dask.analyze(curves).outlier[0], alcohol)


def test_real_curves_are_ranked_as_well_as_by_nearest_neighbours():
    found = []
    for path in sorted(shared("data/labelled").glob("*.npz")):
        curves, abnormal = flags.labelled_set(path.stem, 0)
        result, nearest = flags.analyze(curves), np.sort(cdist(curves, curves))[:, 5]
        areas = [roc_auc_score(abnormal, score) for score in (result.outlyingness[0], nearest)]
        found.append([*areas, result.outlier[0, ~abnormal].mean()])
    ours, theirs, false = np.mean(found, axis=0)
    assert ours > theirs - 0.01 and false <= 0.025


def test_faulty_days_of_real_meters_are_found_among_their_own():
    shared("data/fleets")
    auc, found, false, *_ = fleets.meter_trial("household", True, 0)
    assert auc >= 0.93 and found >= 0.6 and false <= 0.015


def test_planted_faults_in_real_days_are_suspect_and_sound_days_are_not():
    shared("data/oisst_tasman.nc")
    shares = {name: row[0] for name, row in suspects.fault_shares(1).items()}
    after, other, _ = (shares.pop(name) for name in [*shares][-3:])
    assert shares["All faults"] >= 0.97 and min(shares.values()) >= 0.85
    assert after <= 0.05 and other <= 0.01


def test_each_part_that_a_study_takes_out_is_there():
    from validation import parts

    for name, taken_out in parts.PARTS.items():
        with taken_out() as change:
            assert (change is None) == (name == "Nothing")
