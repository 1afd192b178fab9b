"""Replay a year of monitoring on a small grid, after a reference of three years.

Each day a preliminary file comes, and two weeks later its final twin. Some come late, some are
half written when the job runs, ten days are bad, and some runs are killed at a random moment.
Only processes that this script starts are killed.
"""

import argparse
import io
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr
from validation.generators import daily_maps

import rhd_dask
from rhd_dask.cli.main import main as rhd

JOB = """
input: {path: data/*.nc, var: sst, along: [lat, lon]}
preparation: {time_range: [2001, 2003], anomalies: true}
output: {path: out, mode: monitor, keep: 3, report: true, alert: true}
"""
COMPARED = ["depth", "outlyingness", "p_value", "outlier", "outlier_kind", "status"]
LAND = np.s_[:6, :5]


def _changed(values: np.ndarray, where: object, change: float) -> np.ndarray:
    values = values.copy()
    values[where] += change
    return values


FAULTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "in kelvin, with a missing cell": lambda a: _changed(a + 273.15, (10, 10), np.nan),
    "no values": lambda a: a * np.nan,
    "half of the map missing": lambda a: _changed(a, np.s_[len(a) // 2 :], np.nan),
    "values on land": lambda a: np.where(np.isnan(a), np.nanmean(a), a),
    "a patch of +5 K": lambda a: _changed(a, np.s_[10:16, 20:26], 5),
    "one cell of +10 K": lambda a: _changed(a, (12, 9), 10),
    "an undeclared fill value": lambda a: _changed(a, np.s_[8, 12:15], -999),
    "all zero": lambda a: a * 0,
    "a wrong scale factor": lambda a: a * 10,
    "a warm stripe, and a hole": lambda a: _changed(_changed(a, 15, 3), np.s_[8:11, 8:11], np.nan),
}


@dataclass
class Operation:
    """A job, and what it has printed."""

    folder: Path
    alerts: list[str] = field(default_factory=list)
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
        assert status == (3 if lines else 0), lines
        self.alerts += lines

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
        self.alerts += [line.strip() for line in lines if line.startswith("rhd: ")]


def replay(folder: Path, n_days: int, delay: int, n_kills: int, seed: int) -> dict[str, int]:
    """Replay so many days, whose final files come after ``delay``; check, and return the counts."""
    rng = np.random.default_rng(seed)
    maps = daily_maps(4, 0.93, seed).rename("sst")
    maps.values[:, *LAND] = np.nan
    job, final = Operation(folder), maps.sel(time="2004")[:n_days].copy()
    (folder / "data").mkdir()
    (folder / "job.yaml").write_text(JOB)
    for year in ("2001", "2002", "2003"):
        job.put(f"sst.{year}.nc", maps.sel(time=year))
    job.run()
    reference, job.alerts = rhd_dask.open_result(folder / "out").load(), []

    preliminary = final + 0.02 * rng.normal(size=final.shape)
    bad = dict(zip(rng.permutation(n_days).tolist(), FAULTS.values(), strict=False))
    for day, fault in bad.items():
        final.values[day], preliminary.values[day] = (
            fault(a.values[day]) for a in (final, preliminary)
        )
    for day in rng.permutation(sorted({*range(n_days)} - {*bad}))[: n_days // 12 + 1]:
        south, west = rng.integers(6, 18, 2)  # an ordinary day with a few cells missing
        final.values[day, south : south + rng.integers(1, 6), west : west + 4] = np.nan
    dates = final.time.dt.strftime("%Y-%m-%d").values.tolist()
    arrivals, removals, n_torn = defaultdict(list), defaultdict(list), 0
    for day, date in enumerate(dates):
        late = min(rng.integers(1, 4), delay - 1) * (rng.random() < 0.1)
        names = f"sst.{date}_preliminary.nc", f"sst.{date}.nc"
        for name, when, data in zip(names, (late, delay), (preliminary, final), strict=True):
            torn = rng.random() < 10 / (n_days + 60)
            arrivals[day + when].append((name, data[[day]], not torn))
            arrivals[day + when + 1] += [(name, data[[day]], True)] * torn
            n_torn += torn
        removals[day + delay + rng.choice([0, 2])].append(names[0])

    killed = {*[*bad][: (n_kills + 1) // 2]}
    killed |= {*rng.permutation(sorted({*range(n_days)} - killed))[: n_kills - len(killed)]}
    for today in range(n_days + delay + 3):
        for arrival in arrivals[today]:
            job.put(*arrival)
        for name in removals[today]:
            (folder / "data" / name).unlink()
        job.run_and_kill(rng.uniform(0, 1)) if today in killed else job.run()

    assert all(line.startswith("rhd: alert: ") for line in job.alerts), job.alerts
    days = Counter(re.findall(r"alert: time=([\d-]+)", "\n".join(job.alerts)))
    files = Counter(re.findall(r"alert: \S+/(sst\S+) cannot", "\n".join(job.alerts)))
    assert max(files.values(), default=0) <= 1 and files.total() + days.total() == len(job.alerts)
    assert [days[dates[day]] for day in bad] == [1] * len(FAULTS), job.alerts
    history = rhd_dask.open_result(folder / "out", history=True)
    scored = rhd_dask.score(reference, folder / "data/sst.2004-*.nc")
    xr.testing.assert_equal(history[COMPARED], scored[COMPARED].reset_coords(drop=True))
    return {
        "Days": n_days,
        "Runs killed": job.kills,
        "Half-written files": n_torn,
        "... alerted, each once": len(files),
        "Bad days, each alerted once": len(bad),
        "Ordinary days alerted": len(days) - len(bad),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    with tempfile.TemporaryDirectory() as folder:
        counts = replay(Path(folder), 365, 14, 40, parser.parse_args().seed)
    print("\n".join(f"{name:30}{count:4}" for name, count in counts.items()))
    print("The history equals one score of the final files.")
    share = counts["Ordinary days alerted"] / (counts["Days"] - len(FAULTS))
    sys.exit(f"{share:.1%} of the ordinary days were alerted." if share > 0.015 else 0)


if __name__ == "__main__":
    main()
