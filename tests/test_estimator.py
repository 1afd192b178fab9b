import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import rhd_dask
from rhd_dask.estimator import RHDOutlierDetector


@pytest.mark.filterwarnings("ignore:About .* stand apart")  # as a species of iris does
@parametrize_with_checks([RHDOutlierDetector()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("rule", ["paper", "bulk"])
def test_auto_gives_the_flags_of_analyze(rule):
    curves = rhd_dask.simulate(2000, outlier_fraction=0.02).curves.values
    detector = RHDOutlierDetector(contamination="auto", rule=rule, factor=2.5)
    expected = rhd_dask.analyze(curves, rule=rule, factor=2.5).outlier[0]
    assert expected.any()
    np.testing.assert_array_equal(detector.fit_predict(curves) == -1, expected)


def test_in_a_pipeline():
    old, new = (rhd_dask.simulate(3000, outlier_fraction=0.01, seed=s).compute() for s in (0, 1))
    pipeline = make_pipeline(StandardScaler(), RHDOutlierDetector()).fit(old.curves.values)
    assert ((pipeline.predict(new.curves.values) == -1) == new.true_outlier).mean() > 0.995
