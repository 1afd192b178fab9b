"""Re-exports from ``rhd_dask.simulation.dataset``."""

from rhd_dask.simulation.dataset import PAPER_EIGENVALUES

__all__ = ["PAPER_EIGENVALUES"]
