"""Print the figures of docs/performance.md, and more, each beside its target."""

import argparse
import functools
import platform
import tempfile
from pathlib import Path

import psutil

from benchmarks import (
    archives,
    commands,
    fleet,
    in_process,
    machines,
    monitoring,
    refining,
    tables,
    task_count,
)
from benchmarks.rivals import CORES

CASES = {
    **in_process.CASES,
    **refining.CASES,
    **tables.CASES,
    **commands.CASES,
    **archives.CASES,
    **fleet.CASES,
    **machines.CASES,
    **monitoring.CASES,
    **task_count.CASES,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of: {', '.join(CASES)}")
    parser.add_argument("--data", type=Path, help="Keep the generated stores (30 GB) here.")
    parser.add_argument("--meters", type=int, default=fleet.METERS, help="The size of the fleet.")
    arguments = parser.parse_args()
    cases = CASES | {"fleet": functools.partial(fleet.fleet, n_meters=arguments.meters)}
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {', '.join(unknown)}")
    if hasattr(psutil.Process, "cpu_affinity"):
        psutil.Process().cpu_affinity(psutil.Process().cpu_affinity()[:CORES])
    print(f"{CORES} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Case | Measured | Target | Met |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.data or Path(scratch)
        folder.mkdir(exist_ok=True)
        for name in arguments.cases or CASES:
            for case, measured, target, met in cases[name](folder):
                verdict = "" if met is None else ("yes" if met else "**no**")
                print(f"| {case} | {measured} | {target} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
