"""Print the studies that docs/validation.md sums up, and draw its figure."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from validation import (
    choosing,
    detection,
    drift,
    events,
    evidence,
    flags,
    fleets,
    gaps,
    paper,
    parts,
    ranking,
    real_data,
    recorded,
    refining,
    suspects,
)
from validation.study import Setting, use_one_thread

STUDIES = {
    **paper.STUDIES,
    **real_data.STUDIES,
    **flags.STUDIES,
    **ranking.STUDIES,
    **parts.STUDIES,
    **detection.STUDIES,
    **evidence.STUDIES,
    **drift.STUDIES,
    **events.STUDIES,
    **fleets.STUDIES,
    **gaps.STUDIES,
    **recorded.STUDIES,
    **refining.STUDIES,
    **choosing.STUDIES,
    **suspects.STUDIES,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/validate", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of: {', '.join(STUDIES)}")
    parser.add_argument("--effort", type=float, default=1, help="Share of the repeats to run.")
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[2] / "docs/figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no study {', '.join(unknown)}")
    with ProcessPoolExecutor(None, get_context("spawn"), use_one_thread) as pool:
        setting = Setting(arguments.effort, arguments.figures, pool)
        for name in arguments.studies or STUDIES:
            print(f"## {name}\n\n{STUDIES[name](setting)}\n", flush=True)


if __name__ == "__main__":
    main()
