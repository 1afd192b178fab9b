"""Rank curves from typical to strange, and find the outliers, by regularized halfspace depth.

The public interface is ``__all__`` here, in ``plot`` and in ``estimator``. All else is internal.
``__init__.pyi`` spells out the functions' options for type checkers and editors.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rhd_dask.errors import DataWarning, InputError

if TYPE_CHECKING:
    from rhd_dask.api.analysis import analyze, score
    from rhd_dask.api.drift import choose_quantile_level, drift_test
    from rhd_dask.api.explain import explain
    from rhd_dask.api.results import open_result
    from rhd_dask.api.simulate import simulate

__version__ = "0.2.0"
__all__ = [
    "DataWarning",
    "InputError",
    "analyze",
    "choose_quantile_level",
    "drift_test",
    "explain",
    "open_result",
    "score",
    "simulate",
]

# Imported on first use, so that `rhd --help` loads neither NumPy nor Dask.
_HOMES = {
    "analyze": "api.analysis",
    "score": "api.analysis",
    "simulate": "api.simulate",
    "explain": "api.explain",
    "drift_test": "api.drift",
    "choose_quantile_level": "api.drift",
    "open_result": "api.results",
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "estimator"):
        return importlib.import_module(f"rhd_dask.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'rhd_dask' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rhd_dask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
