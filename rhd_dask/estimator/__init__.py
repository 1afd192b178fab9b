"""An outlier detector and a classifier for scikit-learn (the extra ``sklearn``)."""

try:
    import sklearn  # noqa: F401
except ImportError:
    raise ImportError(
        "rhd_dask.estimator needs scikit-learn. Install the extra 'sklearn'."
    ) from None

from rhd_dask.estimator.classifier import RHDClassifier
from rhd_dask.estimator.detector import RHDOutlierDetector

__all__ = ["RHDClassifier", "RHDOutlierDetector"]
