"""Imported by the fork server, so that every local worker begins with all that it needs."""

import importlib
import signal

from rhd_dask.process import importing

signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the client, which ends the workers
with importing():
    importlib.import_module("distributed")
    importlib.import_module("rhd_dask.api.analysis")
    importlib.import_module("rhd_dask.engine.kernels.numba_private").load_cpu_target()
