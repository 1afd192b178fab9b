import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import rhd_dask
from rhd_dask.estimator import RHDClassifier, RHDOutlierDetector


@pytest.mark.filterwarnings("ignore:About .* stand apart")  # as a species of iris does
@parametrize_with_checks([RHDOutlierDetector(n_directions=50)])
@pytest.mark.slow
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


@pytest.mark.slow
@parametrize_with_checks([RHDClassifier(quantile_levels=(0.5, 1.0), cv=2, n_directions=50)])
def test_scikit_learns_checks_of_the_classifier(estimator, check):
    check(estimator)


def narrow_and_wide(n, seed):
    """Two classes with one mean, which no linear rule can tell apart."""
    labels = np.arange(n) % 2
    curves = rhd_dask.simulate(n, model="gaussian", seed=seed).curves.values
    return curves * (1 + 2 * labels[:, None]), np.array(["narrow", "wide"])[labels]


def test_depth_tells_classes_of_one_mean_and_two_spreads_apart():
    classifier = RHDClassifier(outsiders="lda", quantile_levels=[0.5, 0.9])
    classifier.fit(*narrow_and_wide(600, 0))
    assert classifier.score(*narrow_and_wide(400, 1)) > 0.8


def tilted(n, seed):
    labels = np.arange(n) % 3
    curves = rhd_dask.simulate(n, seed=seed).curves.values
    return curves + labels[:, None] * np.linspace(-1, 1, 50), labels


def test_classes_that_differ_in_shape_get_a_high_level_and_an_honest_accuracy():
    classifier = RHDClassifier(quantile_levels=[1, 0.1]).fit(*tilted(450, 0))
    assert classifier.quantile_level_ == 1
    assert classifier.cv_accuracy_[0] > classifier.cv_accuracy_[1] + 0.2
    assert classifier.score(*tilted(600, 1)) == pytest.approx(classifier.cv_accuracy_[0], abs=0.05)


@pytest.mark.parametrize("rule", ["lda", "nearest"])
def test_a_curve_outside_every_class_is_classified_by_its_scores(rule):
    classifier = RHDClassifier(outsiders=rule, quantile_levels=1, cv=2).fit(*tilted(90, 0))
    far = np.outer([-30, 30], np.linspace(-1, 1, 50))
    assert not classifier.depth(far).any()
    assert classifier.predict(far).tolist() == [0, 2]


@pytest.mark.filterwarnings("ignore:Only one sample")
def test_a_class_of_one_curve_or_of_equal_curves_is_learned():
    curves, labels = tilted(30, 0)
    curves[labels == 0], curves[1], labels[1] = 20.0, -20.0, 3
    classifier = RHDClassifier(quantile_levels=[0.5, 1]).fit(curves, labels)
    np.testing.assert_array_equal(classifier.depth(curves[:2])[[0, 1], [0, 3]], 1)


@pytest.mark.parametrize("bad", [{"outsiders": "qda"}, {"cv": 1}, {"quantile_levels": [2]}])
def test_bad_arguments_of_the_classifier_are_named(bad):
    with pytest.raises(rhd_dask.InputError, match=next(iter(bad))):
        RHDClassifier(**bad).fit(*tilted(30, 0))
