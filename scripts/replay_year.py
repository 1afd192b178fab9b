"""Replay a year of monitoring on real daily SST, with faults planted.

The maps are those of ../shared/data/oisst_tasman.nc. Each day a preliminary file comes, and two
weeks later its final twin. Some files are half written when the job runs, and some runs are killed
at a random moment. Only processes that this script starts are killed.
"""

import argparse
import io
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from validation.ranking import shared_tool
from validation.real_data import DATA

import rhd_dask
from rhd_dask.cli.main import main as rhd

JOB = """
input: {{path: data/*.nc, var: sst, along: [lat, lon]}}
preparation: {{time_range: [{first}, {last}], anomalies: true}}
output: {{path: out, mode: monitor, keep: 3, report: true, alert: true}}
"""
ALERT = "rhd: alert: "
COMPARED = [
    "depth",
    "outlyingness",
    "p_value",
    "outlier",
    "outlier_kind",
    "status",
    "suspect",
    "suspect_reason",
]
PRELIMINARY, FINAL = 0, 1

Spoil = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From all the (time, lat, lon) maps and some of their positions, what comes in place of those."""


class Fault(NamedTuple):
    spoil: Spoil = lambda maps, at: maps[at]
    n_days: int = 1
    versions: tuple[int, ...] = (PRELIMINARY, FINAL)  # those that are spoilt
    days_late: int | None = 0  # None for a day that never comes


def _raised(change: float, *where: Any) -> Spoil:
    def spoil(maps: np.ndarray, at: np.ndarray) -> np.ndarray:
        spoilt = maps[at]
        spoilt[:, *where] += change
        return spoilt

    return spoil


FAULTS = {
    "in kelvin": Fault(_raised(273.15)),
    "no values": Fault(_raised(np.nan)),
    "half of the map missing": Fault(_raised(np.nan, slice(12, None))),
    "values on land": Fault(lambda maps, at: np.nan_to_num(maps[at], nan=15)),
    "an undeclared fill value": Fault(_raised(-999, 8, slice(22, 25))),
    "+2 K for 8 days": Fault(_raised(2), n_days=8),
    "one map for 4 more days": Fault(lambda maps, at: maps[at * 0 + at[0] - 1], n_days=4),
    "36 cells lost for 8 days": Fault(_raised(np.nan, slice(8, 14), slice(20, 26)), n_days=8),
    "a day that never comes": Fault(days_late=None),
    "a day that comes 3 days late": Fault(days_late=3),
    "-2 K in the final file only": Fault(_raised(-2), versions=(FINAL,)),
    "+2 K in the preliminary file only": Fault(_raised(2), versions=(PRELIMINARY,)),
}


@dataclass
class Operation:
    """A job, and what it has printed."""

    folder: Path
    lines: list[str] = field(default_factory=list)
    kills: int = 0
    seconds: float = 0.5  # that the last run took

    def put(self, name: str, maps: xr.DataArray, whole: bool = True) -> None:
        path = self.folder / "data" / name
        maps.astype("f4").expand_dims(zlev=[0.0], axis=1).to_netcdf(path)
        if not whole:
            path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])

    def run(self) -> None:
        start = time.monotonic()
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as printed:
            status = rhd(["reprocess", str(self.folder / "job.yaml"), "--quiet"])
        self.seconds, lines = time.monotonic() - start, printed.getvalue().splitlines()
        assert status == (3 if any(line.startswith(ALERT) for line in lines) else 0), lines
        self.lines += lines

    def run_and_kill(self, share: float) -> None:
        """Kill it after that share of a run's time. A new process first has to load its kernels."""
        command = [sys.executable, "-m", "rhd_dask", "reprocess", str(self.folder / "job.yaml")]
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as job:
            assert job.stderr
            lines = []
            while (line := job.stderr.readline()) and "Outliers" not in line:
                lines.append(line)
            time.sleep(share * self.seconds)
            job.kill()
            lines += job.stderr.readlines()
        self.kills += job.returncode < 0
        self.lines += [line.strip() for line in lines if line.startswith("rhd: ")]


class Outcome(NamedTuple):
    planted: dict[str, list[str]]  # the alerts on the days of each fault
    other: list[str]  # those on other days
    notes: list[str]
    counts: dict[str, int]


def replay(
    folder: Path,
    sample: xr.DataArray,
    days: xr.DataArray,
    faults: Mapping[str, Fault],
    delay: int,
    n_kills: int,
    seed: int,
) -> Outcome:
    """Monitor ``days`` against a ``sample`` of whole years. Final files come after ``delay``."""
    rng, job, n_days = np.random.default_rng(seed), Operation(folder), len(days)
    first, last = sample.time.dt.year.values[[0, -1]]
    (folder / "data").mkdir()
    (folder / "job.yaml").write_text(JOB.format(first=first, last=last))
    job.put("reference.nc", sample)
    job.run()
    assert not job.lines, job.lines
    reference = rhd_dask.open_result(folder / "out").load()

    starts = 3 + rng.permutation(len(faults)) * (n_days - 3) // max(len(faults), 1)
    planted = {name: int(start) for name, start in zip(faults, starts, strict=True)}
    by_start = {planted[name]: fault for name, fault in faults.items()}
    arrivals, removals, n_torn = _schedule(_versions(sample, days, by_start), by_start, delay, rng)
    killed = {*[*by_start][: (n_kills + 1) // 2]}
    killed |= {*rng.permutation(sorted({*range(n_days)} - killed))[: n_kills - len(killed)]}
    for today in range(n_days + delay + 3):
        for arrival in arrivals[today]:
            job.put(*arrival)
        for name in removals[today]:
            (folder / "data" / name).unlink()
        job.run_and_kill(rng.uniform(0, 1)) if today in killed else job.run()

    history = rhd_dask.open_result(folder / "out", history=True)
    scored = rhd_dask.score(reference, folder / "data/sst.*.nc")
    xr.testing.assert_equal(history[COMPARED], scored[COMPARED].reset_coords(drop=True))
    fault_on = {
        date: name
        for name, start in planted.items()
        for date in _dates(days)[start : start + faults[name].n_days]
    }
    outcome, files = Outcome({name: [] for name in faults}, [], [], {}), Counter[str]()
    for line in job.lines:
        text = line.removeprefix(ALERT).partition(" See ")[0]
        if text == line:
            outcome.notes.append(line)
        elif file := re.match(r"\S+/(sst\S+) cannot", text):
            files[file[1]] += 1
        else:
            date = text.removeprefix("time=")[:10]
            outcome.planted.get(fault_on.get(date, ""), outcome.other).append(text)
    assert max(files.values(), default=0) <= 1, files
    counts = {"Days": n_days, "Runs killed": job.kills, "Half-written files": n_torn}
    return outcome._replace(counts=counts | {"... alerted, each once": len(files)})


def _versions(
    sample: xr.DataArray, days: xr.DataArray, faults: Mapping[int, Fault]
) -> list[xr.DataArray]:
    """The preliminary maps and the final ones. A preliminary one lags a tenth of a day behind."""
    final = np.concatenate([sample.values, days.values])
    preliminary, versions = final.copy(), []
    preliminary[len(sample) :] -= 0.1 * np.diff(final[len(sample) - 1 :], axis=0)
    for version, maps in enumerate((preliminary, final)):
        own = maps[len(sample) :].copy()
        for start, fault in faults.items():
            if version in fault.versions:
                at = start + np.arange(fault.n_days)
                own[at] = fault.spoil(maps, len(sample) + at)
        versions.append(days.copy(data=own))
    return versions


def _schedule(
    versions: list[xr.DataArray], faults: Mapping[int, Fault], delay: int, rng: np.random.Generator
) -> tuple[dict[int, list[Any]], dict[int, list[str]], int]:
    """The files that come on each day, those that go, and how many come half written at first."""
    arrivals, removals, n_torn = defaultdict(list), defaultdict(list), 0
    for day, date in enumerate(_dates(versions[FINAL])):
        if (late := faults.get(day, Fault()).days_late) is None:
            continue
        names = f"sst.{date}_preliminary.nc", f"sst.{date}.nc"
        for name, when, maps in zip(names, (late, max(delay, late)), versions, strict=True):
            torn = rng.random() < 10 / (len(maps) + 60)
            arrivals[day + when].append((name, maps[[day]], not torn))
            arrivals[day + when + 1] += [(name, maps[[day]], True)] * torn
            n_torn += torn
        removals[day + max(delay, late + 1) + rng.choice([0, 2])].append(names[PRELIMINARY])
    return arrivals, removals, n_torn


def _dates(maps: xr.DataArray) -> list[str]:
    return maps.time.dt.strftime("%Y-%m-%d").values.tolist()


def _shared_faults(maps: np.ndarray) -> dict[str, Fault]:
    """Those of ../shared/tools/map_faults.py."""
    make = shared_tool("map_faults").faults

    def spoil(name: str) -> Spoil:
        return lambda maps, at: make(maps, at)[name]

    return {name: Fault(spoil(name)) for name in make(maps, np.array([len(maps) - 1]))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--year", type=int, default=2006, help="all before it are the reference")
    parser.add_argument("--kills", type=int, default=40, help="how many runs to kill")
    parser.add_argument("--no-faults", action="store_true", help="plant none")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not (file := DATA / "oisst_tasman.nc").exists():
        sys.exit("../shared/data/oisst_tasman.nc is absent; it is not part of the repository.")
    sst = xr.load_dataset(file)["sst"].drop_encoding()
    sample, days = sst.sel(time=slice(str(options.year - 1))), sst.sel(time=str(options.year))
    faults = {} if options.no_faults else _shared_faults(sample.values) | FAULTS
    with tempfile.TemporaryDirectory() as folder:
        outcome = replay(Path(folder), sample, days, faults, 14, options.kills, options.seed)
    sections = outcome.planted | {"Other alerts": outcome.other, "Notes": outcome.notes}
    for name, lines in sections.items():
        print(f"{name}: {len(lines)}", *lines, sep="\n    ")
    once = [alerts[0] for alerts in outcome.planted.values() if len(alerts) == 1]
    counts = outcome.counts | {
        "Faults planted": len(faults),
        "... alerted once": len(once),
        "... and as broken data": sum(text.endswith("[broken data]") for text in once),
        "Other alerts": len(outcome.other),
        "... as broken data": sum(text.endswith("[broken data]") for text in outcome.other),
    }
    print("", *(f"{name:30}{count:4}" for name, count in counts.items()), sep="\n")
    print("The history equals one score of the final files.")
    sys.exit("Not every fault was alerted once." if len(once) < len(faults) else 0)


if __name__ == "__main__":
    main()
