"""``read_data`` beside ``pandas.read_csv`` on long and wide files, and an .rds beside its CSV."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.harness import Row, best_time, require_agreement, run_r

ROWS = 1_000_000
MOST = 1.5
COLUMNS, MOST_SECONDS = 100_000, 5
RDS_ROWS, RDS_MOST = 100_000, 5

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


def _wide(path: Path, content: str, cells: list[str]) -> Row:
    places = np.random.default_rng(0).integers(len(cells), size=(5, COLUMNS))
    rows = [[f"x{i}" for i in range(COLUMNS)], *np.array(cells)[places].tolist()]
    path.write_text("".join(",".join(row) + "\n" for row in rows), encoding="utf-8")
    work = f"Read a CSV of 5 rows by 100,000: {content}"
    seconds, ours = best_time(partial(pg.read_data, path), 1)
    peer_seconds, theirs = best_time(partial(pd.read_csv, path), 1)
    _require_same(work, ours.iloc[:, ::100], theirs.iloc[:, ::100])
    target, met = f"within {MOST_SECONDS} s", seconds <= MOST_SECONDS
    return Row(work, seconds, "pandas.read_csv", peer_seconds, target=target, met=met)


def _rds(trial: pd.DataFrame, path: Path) -> Row:
    _with_text_ids(trial[:RDS_ROWS]).assign(visit="seen").to_csv(path, index=False)
    saved = path.with_suffix(".rds")
    run_r(f"saveRDS(read.csv({json.dumps(str(path))}), {json.dumps(str(saved))}); 0")
    work = "Read an .rds of 100,000 rows by 10, with 3 columns of text"
    seconds, ours = best_time(partial(pg.read_data, saved), 3)
    peer_seconds, theirs = best_time(partial(pg.read_data, path), 3)
    _require_same(work, ours, theirs)
    target, met = f"at most {RDS_MOST}x its time", seconds <= RDS_MOST * peer_seconds
    return Row(work, seconds, "read_data on the same CSV", peer_seconds, target=target, met=met)


def _require_same(work: str, ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-14, atol=0, obj=work)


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
        yield _wide(path, "numbers", ["0", "1", "2", "0.5", "NA"])
        yield _wide(path, "text", ["AA", "AB", "BB"])
        yield _rds(trial, path)
