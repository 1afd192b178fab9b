import numpy as np
import pytest
from support import walks

import rhd_dask


def test_the_statistic_is_the_share_of_pairs_in_which_the_new_curve_is_deeper():
    result = rhd_dask.analyze(walks(150), factor=3)
    scored = rhd_dask.score(result, walks(80, seed=1))
    old, new = np.rint(result.depth.values * 150) - 1, np.rint(scored.depth.values.T * 150)
    expected = (old < new).mean() + (old == new).mean() / 2
    assert rhd_dask.drift_test(result, scored).statistic.item() == pytest.approx(expected)


def test_it_holds_its_level_and_sees_a_change_of_shape():
    null, changed = [], []
    for seed in range(60):
        curves = rhd_dask.simulate(300, seed=seed).curves.values
        result = rhd_dask.analyze(curves[:200], factor=3, n_directions=200)
        null.append(rhd_dask.drift_test(result, curves[200:]))
        if seed < 10:
            tilted = curves[200:] + np.linspace(-1, 1, 50)
            changed.append(rhd_dask.drift_test(result, tilted).p_value.item())
    assert np.mean([test.statistic for test in null]) == pytest.approx(0.5, abs=0.015)
    assert sum(test.p_value.item() < 0.05 for test in null) <= 7
    assert np.mean(np.array(changed) < 0.05) >= 0.9


def test_a_batch_scored_against_another_sample_is_refused():
    one, other = (rhd_dask.analyze(walks(50, seed=seed), factor=3) for seed in (0, 1))
    with pytest.raises(rhd_dask.InputError, match="not scored against this"):
        rhd_dask.drift_test(one, rhd_dask.score(other, walks(20)))
