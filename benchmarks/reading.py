"""``read_data`` beside ``pandas.read_csv``, on clean files of a million rows."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.harness import Row, best_time, require_agreement

ROWS = 1_000_000
MOST = 1.5

# In a process of its own, since tracemalloc sees neither pandas' parser nor Arrow's strings.
_PEAK = """
import sys, pandas, pygeesel
read = pygeesel.read_data if sys.argv[1] == "ours" else pandas.read_csv
def status(key):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if key in line)
before = status("VmRSS")
read(sys.argv[2])
print(1024 * (status("VmHWM") - before))
"""


def _trial() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(ROWS, 6)).round(6)).add_prefix("x")
    frame.insert(0, "id", np.arange(ROWS) // 5)
    frame.insert(1, "visit", np.arange(ROWS) % 5)
    frame.insert(2, "arm", rng.choice(["placebo", "low dose", "high dose"], ROWS))
    frame["y"] = np.where(rng.random(ROWS) < 0.02, np.nan, rng.poisson(3, ROWS))
    return frame


def _with_text_ids(frame: pd.DataFrame) -> pd.DataFrame:
    dates = (
        np.datetime64("2024-01-01") + frame["id"].to_numpy() % 300 + 14 * frame["visit"].to_numpy()
    )
    return frame.assign(id="P" + frame["id"].astype(str), visit=dates.astype(str))


def _peak(who: str, path: Path) -> float | None:
    if sys.platform != "linux":
        return None
    return float(subprocess.check_output([sys.executable, "-c", _PEAK, who, str(path)]))


def cases(slow: bool) -> Iterator[Row]:
    trial = _trial()
    files = {"numbers and a factor": trial, "text ids and dates": _with_text_ids(trial)}
    if slow:
        files["zero-padded ids"] = trial.assign(id=trial["id"].astype(str).str.zfill(7))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trial.csv")
        for content, frame in files.items():
            work = f"Read a CSV of 1,000,000 rows by 10: {content}"
            frame.to_csv(path, index=False)
            seconds, ours = best_time(partial(pg.read_data, path), 3)
            peer_seconds, theirs = best_time(partial(pd.read_csv, path), 3)
            numbers = theirs.select_dtypes("number").columns
            require_agreement(work, ours[numbers].fillna(-1), theirs[numbers].fillna(-1), 1e-15)
            peak, peer_peak = _peak("ours", path), _peak("pandas", path)
            yield Row(
                work,
                seconds,
                "pandas.read_csv",
                peer_seconds,
                peak=peak,
                peer_peak=peer_peak,
                target=f"at most {MOST}x its time and memory",
                met=seconds <= MOST * peer_seconds and (peak or 0) <= MOST * (peer_peak or 0),
            )
