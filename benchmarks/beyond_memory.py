"""A GEE on Parquet files that would not fit in the memory allowed.

Each file holds the same 500,000 rows under new ids. The estimates must then be those of one file
in memory, and the variances that file's over the number of files.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import pygeesel as pg
from benchmarks.gee import binary_trial
from benchmarks.harness import Row, require_agreement

_CLUSTERS, _SIZE = 100_000, 5
_CAP = 2e9
_MOST_THREADS = 4  # Each holds a partition, so the peak grows with them.


def _gee(formula: str, data: Any) -> pg.GeeFit:
    return pg.geeglm(formula, "binomial", data, id="id", corstr="exchangeable")


def _child(formula: str, *paths: str) -> None:
    import dask.dataframe as dd

    pg.set_threads(min(pg.get_threads(), _MOST_THREADS))
    start = time.perf_counter()
    fit = _gee(formula, dd.read_parquet(list(paths)))
    table = fit.tidy()[["estimate", "std.error"]].to_numpy().T.tolist()
    seconds, traffic = time.perf_counter() - start, fit.traffic
    peak = 0
    with suppress(OSError):  # Linux keeps the highest mark, which polling could miss.
        peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    found = {"table": table, "seconds": seconds, "peak": peak, "passes": traffic.passes}
    print(json.dumps(found | {"bytes": traffic.bytes_back / traffic.passes / len(paths)}))


def _capped(formula: str, paths: list[str]) -> dict[str, Any]:
    """Fit in a child process, which is stopped if its resident memory passes the cap."""
    command = [sys.executable, "-m", "benchmarks.beyond_memory", formula, *paths]
    settings, peak = os.environ | {"PYGEESEL_MEMORY_GB": str(_CAP / 1e9)}, 0
    with psutil.Popen(command, env=settings, stdout=subprocess.PIPE) as child:
        while child.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, child.memory_info().rss)
            if peak > _CAP:
                child.kill()
                raise SystemExit(f"The GEE on {len(paths)} files passed {_CAP / 1e9:g} GB.")
            time.sleep(0.05)
        if child.returncode:
            raise SystemExit(f"The GEE on {len(paths)} files failed.")
        found = json.load(child.stdout)
    return found | {"peak": max(peak, found["peak"])}


def _written(data: pd.DataFrame, folder: str, files: int) -> list[str]:
    paths = [str(Path(folder, f"{number:04}.parquet")) for number in range(files)]
    for number, path in enumerate(paths):
        data.assign(id=data["id"] + number * _CLUSTERS).to_parquet(path, index=False)
    return paths


def cases(slow: bool) -> Iterator[Row]:
    data, formula = binary_trial(_CLUSTERS, _SIZE)
    data = data.astype(dict.fromkeys(data.select_dtypes(float), np.float32))  # Halves the disk.
    estimates, errors = _gee(formula, data).tidy()[["estimate", "std.error"]].to_numpy().T
    fewer, before = (10 if slow else 2), None
    with tempfile.TemporaryDirectory() as folder:
        paths = _written(data, folder, 10 * fewer)
        for files in (fewer, 10 * fewer):
            work = f"GEE on {files * len(data) / 1e6:g} million rows of Parquet"
            found = _capped(formula, paths[:files])
            require_agreement(work, found["table"][0], estimates, 1e-9)
            require_agreement(work, found["table"][1], errors / np.sqrt(files), 1e-9)
            seconds, met = found["seconds"], found["peak"] < _CAP
            target = (
                f"under 2 GB ({found['passes']} passes of {found['bytes'] / 1e3:.1f} kB a file)"
            )
            if before is not None:
                target += f"; at most 12 times a tenth of the rows (takes {seconds / before:.1f})"
                met = met and seconds <= 12 * before
            yield Row(work, seconds, peak=found["peak"], target=target, met=met)
            before = seconds


if __name__ == "__main__":
    _child(*sys.argv[1:])
