"""The list of the outlier rules, and the choice among them."""

import warnings
from typing import Any

from rhd_dask.depth.directions import Directions
from rhd_dask.detect.bulk import BulkRule
from rhd_dask.detect.depth_only import NoRule
from rhd_dask.detect.detector import Detector, Rule
from rhd_dask.detect.fixed_limits import FixedLimitsRule
from rhd_dask.detect.paper import PAPER_RULE_UP_TO, PaperRule
from rhd_dask.detect.tuned_shares import TunedSharesRule
from rhd_dask.engine.storing import Stored
from rhd_dask.errors import DataWarning
from rhd_dask.fpca.basis import Basis
from rhd_dask.options import MethodOptions

RULES: dict[str, Rule] = {"paper": PaperRule, "bulk": BulkRule, "none": NoRule}

# These are loaded from old results, and never fitted.
_RETIRED: dict[str, Any] = {"fixed-limits": FixedLimitsRule, "tuned-shares": TunedSharesRule}


def choose_rule(options: MethodOptions, n: int) -> str:
    """The name of the outlier rule for a sample of ``n`` curves."""
    if options.rule == "auto":
        return "paper" if options.names_factor and n <= PAPER_RULE_UP_TO else "bulk"
    return options.rule


def load_detector(stored: Stored, directions: Directions, basis: Basis) -> Detector:
    """The detector of a result."""
    name = stored.attrs["rule"]
    return (_RETIRED.get(name) or RULES[name]).load(stored, directions, basis)


def warn_of_unused_options(options: MethodOptions, rule: Rule, directions_given: bool) -> None:
    """Warn of each option that was given, and has no effect under that rule."""
    unused = rule.unused_options(options)
    if directions_given:
        unused["count_directions"] = "with given directions. Leave them out"
        if not rule.uses_seed(options):
            unused["seed"] = unused["count_directions"]
    for name in sorted(options.model_fields_set & unused.keys()):
        message = f"{name} has no effect {unused[name]}, or leave {name} out."
        warnings.warn(message, DataWarning, stacklevel=2)
