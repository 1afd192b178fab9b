"""Every option, declared once. Keywords, command-line flags and config keys follow from here."""

from rhd_dask.options.data import InputOptions, PreparationOptions
from rhd_dask.options.declaring import EXCLUSIVE_OPTIONS, Options, no_such_option, split_options
from rhd_dask.options.jobs import ClusterOptions, JobOptions
from rhd_dask.options.method import MethodOptions
from rhd_dask.options.simulation import OUTLIER_KINDS, SimulationOptions

ANALYSIS_OPTIONS = (MethodOptions, InputOptions, PreparationOptions)

__all__ = [
    "ANALYSIS_OPTIONS",
    "EXCLUSIVE_OPTIONS",
    "OUTLIER_KINDS",
    "ClusterOptions",
    "InputOptions",
    "JobOptions",
    "MethodOptions",
    "Options",
    "PreparationOptions",
    "SimulationOptions",
    "no_such_option",
    "split_options",
]
