"""Choosing the outlier rule, and applying any of them."""

import warnings

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.detect.bulk import BulkRule
from rhd_dask.detect.bulk_format_1 import StoredBulkRule
from rhd_dask.detect.flags import Flags
from rhd_dask.detect.paper import PaperRule
from rhd_dask.engine.tasks import Lazy, literal, persist, task
from rhd_dask.errors import DataWarning
from rhd_dask.fpca.score_blocks import ScoreBlocks
from rhd_dask.options import MethodOptions

Rule = PaperRule | BulkRule | StoredBulkRule
PAPER_RULE_UP_TO = 1000


def choose_rule(options: MethodOptions, n: int) -> str:
    """The name of the outlier rule for a sample of ``n`` curves."""
    if options.rule == "auto":
        return "paper" if options.names_factor and n <= PAPER_RULE_UP_TO else "bulk"
    return options.rule


def warn_of_idle_options(options: MethodOptions, rule: str, own_directions: bool) -> None:
    """Warn of each option that was given, and has no effect under that rule."""
    if rule == "paper":
        reason = "under the paper's rule"
        if options.rule == "auto":
            reason += (
                f", which factor or factor_criterion chooses up to {PAPER_RULE_UP_TO:,} curves"
            )
        idle = dict.fromkeys(
            ["false_flag_rate", "false_discovery_rate"], f"{reason}. Pass rule bulk"
        )
        if options.factor != "auto":
            idle["factor_criterion"] = "with a given factor. Pass factor auto"
    else:
        idle = {"factor_criterion": "under the bulk rule. Pass rule paper"}
    if own_directions:
        idle["count_directions"] = "with given directions. Leave them out"
        if rule == "bulk" or options.factor != "auto":
            idle["seed"] = idle["count_directions"]
    for name in sorted(options.model_fields_set & idle.keys()):
        message = f"{name} has no effect {idle[name]}, or leave {name} out."
        warnings.warn(message, DataWarning, stacklevel=2)


def flag_curves(
    rule: Rule,
    directions: AcceptedDirections,
    scored: ScoreBlocks,
    evidence: list[Lazy[np.ndarray]],
) -> list[Lazy[Flags]]:
    """Apply a rule to every block, and persist the flags.

    A block's ``evidence`` is its held-out statistics for the bulk rule, and else its counts.
    """
    tests = rule.tests if isinstance(rule, BulkRule) else rule
    fixed, accepted = literal(tests), literal(directions)
    parts = zip(scored.blocks, scored.residuals, evidence, strict=True)
    return persist([task(type(tests).flag, fixed, *part, accepted) for part in parts])


def gives_p_values(rule: Rule) -> bool:
    """Whether a rule's flags have p-values, as all do but those read from format version 1."""
    return bool(rule.rankings) if isinstance(rule, PaperRule) else isinstance(rule, BulkRule)
