"""Time pygeesel and a peer on the same data, and refuse a ratio whose answers differ."""

import gc
import json
import os
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

_T = TypeVar("_T")

_R_PRELUDE = """
timed <- function(work, repeats = 1) {
    best <- Inf
    for (i in seq_len(repeats)) {
        if (i == 1) before <- sum(gc(reset = TRUE)[, 2])
        start <- Sys.time()
        value <- work()
        best <- min(best, as.numeric(Sys.time() - start, units = "secs"))
        if (i == 1) { after <- gc(); peak <- (sum(after[, ncol(after)]) - before) * 2^20 }
    }
    list(seconds = best, peak = peak, value = value)
}
"""


@dataclass(frozen=True)
class Row:
    """One comparison. Times are seconds and peaks are bytes.

    ``at_least`` is the target for peer time over ours. A target of another kind goes in
    ``target``, in words, with ``met``. Only a miss is marked.
    """

    work: str
    seconds: float
    peer: str = ""
    peer_seconds: float | None = None
    at_least: float | None = None
    peak: float | None = None
    peer_peak: float | None = None
    target: str = ""
    met: bool | None = None

    def cells(self) -> list[str]:
        ratio = None if self.peer_seconds is None else self.peer_seconds / self.seconds
        targets = [self.target] if self.target else []
        checks = [] if self.met is None else [self.met]
        if self.at_least is not None and ratio is not None:
            targets.insert(0, f"a speed-up of at least {self.at_least:,.4g}")
            checks.append(ratio >= self.at_least)
        shortfall = "" if all(checks) else " (**missed**)"
        return [
            self.work,
            _cost(self.seconds, self.peak),
            self.peer,
            _cost(self.peer_seconds, self.peer_peak),
            "" if ratio is None else f"{ratio:,.{0 if ratio >= 20 else 1 if ratio >= 2 else 2}f}x",
            "; ".join(targets) + shortfall,
        ]


HEADINGS = ["Work", "pygeesel", "Peer", "Peer's cost", "Speed-up", "Aim"]


def _cost(seconds: float | None, peak: float | None) -> str:
    if seconds is None:
        return ""
    scale, unit = next((s for s in ((1, "s"), (1e3, "ms")) if seconds * s[0] >= 1), (1e6, "µs"))
    text = f"{float(f'{seconds * scale:.3g}'):g} {unit}"
    return text if peak is None else f"{text}, {peak / 1e6:,.{0 if peak >= 1e7 else 1}f} MB"


def best_time(work: Callable[[], _T], repeats: int = 5) -> tuple[float, _T]:
    """Return the shortest of ``repeats`` runs, and the last result."""
    times = []
    for _ in range(repeats):
        result = None  # The previous result's memory is freed outside the timing.
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_memory(work: Callable[[], object]) -> int:
    """Return the most bytes that Python and NumPy held at once for ``work``, inputs aside."""
    gc.collect()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def require_agreement(work: str, ours: ArrayLike, theirs: ArrayLike, tolerance: float) -> None:
    """Stop unless the answers agree, relative to the peer's largest."""
    a, b = np.ravel(np.asarray(ours, dtype=float)), np.ravel(np.asarray(theirs, dtype=float))
    gap = np.abs(a - b).max() / np.abs(b).max() if a.shape == b.shape else np.inf
    if not gap <= tolerance:
        raise SystemExit(f"{work}: the answers differ by {gap:.2g}, more than {tolerance:g}.")


def reference_dir() -> Path | None:
    """Return the folder with the papers' data and R code, if there is one."""
    folder = os.environ.get("PYGEESEL_REFERENCE_DIR")
    return Path(folder).resolve() if folder else None


def run_r(script: str, **frames: pd.DataFrame) -> Any:
    """Run an R script on the frames, in its own process, and return its last value.

    The script may call ``timed(function() ..., repeats)``, which gives ``seconds``, ``peak``
    (R's heap only) and ``value``.
    """
    with tempfile.TemporaryDirectory() as folder:
        lines = [_R_PRELUDE]
        lines += [_hand_over(Path(folder), name, frame) for name, frame in frames.items()]
        lines += [
            f"answer <- {{\n{script}\n}}",
            'jsonlite::write_json(answer, "answer.json", digits = NA, auto_unbox = TRUE)',
        ]
        Path(folder, "script.R").write_text("\n".join(lines), encoding="utf-8")
        run = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True)
        if run.returncode:
            raise SystemExit(f"R failed:\n{run.stderr[-2000:]}")
        return json.loads(Path(folder, "answer.json").read_text(encoding="utf-8"))


def _hand_over(folder: Path, name: str, frame: pd.DataFrame) -> str:
    """Write the columns in binary, which is quick and exact, and return R code that reads them."""
    columns: Mapping[str, str] = {
        str(column): _column_code(folder / f"{name}{position}.bin", frame[column])
        for position, column in enumerate(frame)
    }
    listed = ", ".join(f"`{column}` = {code}" for column, code in columns.items())
    return f"{name} <- list2DF(list({listed}))"


def _column_code(path: Path, column: pd.Series) -> str:
    read = f'readBin("{path.name}", "double", {len(column)})'
    if pd.api.types.is_numeric_dtype(column):
        column.to_numpy(dtype=float).tofile(path)
        return read
    factor = pd.Categorical(column)
    (factor.codes + 1.0).tofile(path)
    levels = ", ".join(json.dumps(str(level)) for level in factor.categories)
    return f"structure(as.integer({read}), levels = c({levels}), class = 'factor')"
