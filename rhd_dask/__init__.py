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
    from rhd_dask.api.findings import events, outliers, regions, summary
    from rhd_dask.api.report import write_report
    from rhd_dask.api.results import open_result, save_result
    from rhd_dask.api.simulate import simulate

__version__ = "0.4.0"
__all__ = [
    "DataWarning",
    "InputError",
    "analyze",
    "choose_quantile_level",
    "drift_test",
    "events",
    "explain",
    "open_result",
    "outliers",
    "regions",
    "save_result",
    "score",
    "simulate",
    "summary",
    "write_report",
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
    "events": "api.findings",
    "outliers": "api.findings",
    "regions": "api.findings",
    "summary": "api.findings",
    "save_result": "api.results",
    "write_report": "api.report",
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "estimator"):
        return importlib.import_module(f"rhd_dask.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'rhd_dask' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rhd_dask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
