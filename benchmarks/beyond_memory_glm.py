"""A logistic model of a folder of Parquet files, beside dask-glm and a bare scan."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import pygeesel as pg
from benchmarks.gee import binary_trial
from benchmarks.harness import Row, best_time, require_agreement
from pygeesel.inference.fit import any_analysis
from pygeesel.regression.partitioned import Point, SpreadProblem

_SOLVERS = ("newton", "lbfgs")


def _dask_glm(frame: Any, slopes: list[str], solver: str) -> np.ndarray:
    """It reads the files in each pass, as it must if they do not fit in memory.

    So does pygeesel, but for the few that it can hold: all of the 4 files, and 5 of the slow 20.
    """
    from dask_glm import algorithms, families

    both = frame[["y", *slopes]].assign(one=1.0).optimize().to_dask_array().compute_chunk_sizes()
    options = {"tol": 1e-8} if solver == "newton" else {"tol": 1e-4}
    found = getattr(algorithms, solver)(
        both[:, 1:], both[:, 0], family=families.Logistic, **options
    )
    return np.roll(np.asarray(found), 1)


def measured(clusters: int, files: int, repeats: int) -> Iterator[Row]:
    import dask.dataframe as dd

    data, formula = binary_trial(clusters, 5)
    slopes = formula.partition(" ~ ")[2].split(" + ")
    expected = pg.glm(formula, "binomial", data).tidy()[["estimate", "std.error"]]
    with tempfile.TemporaryDirectory() as folder:
        for i in range(files):
            data.to_parquet(Path(folder, f"part.{i}.parquet"))
        frame = dd.read_parquet(folder)
        work = f"GLM of {files * len(data):,} rows in {files} Parquet files"

        def ours() -> pg.GlmFit:
            str((fit := pg.glm(formula, "binomial", frame)).summary())
            return fit

        seconds, fit = best_time(ours, repeats)
        require_agreement(work, fit.coefficients, expected["estimate"], 1e-9)
        require_agreement(work, fit.tidy()["std.error"] * files**0.5, expected["std.error"], 1e-9)
        peers = {}
        for solver in _SOLVERS:
            peers[solver], theirs = best_time(lambda s=solver: _dask_glm(frame, slopes, s), 1)
            require_agreement(f"{work}, by {solver}", fit.coefficients, theirs, 1e-4)
        best = min(peers, key=peers.__getitem__)
        work += f", {fit.traffic.passes} passes"
        yield Row(work, seconds, f"dask-glm ({best})", peers[best], at_least=5)

        model, beta = any_analysis(fit).model, fit.coefficients.to_numpy()
        problem, columns = SpreadProblem.of(model), frame[["y", *slopes]]
        scoring = best_time(lambda: problem.working(Point(problem.arrays)).evaluate(beta), repeats)
        scan = best_time(lambda: columns.map_partitions(_touched, meta=(0, int)).compute(), repeats)
        target, met = "at most 1.5 times as long", scoring[0] <= 1.5 * scan[0]
        yield Row("One of those passes", scoring[0], "a bare scan", scan[0], target=target, met=met)


def _touched(partition: Any) -> int:
    return len(partition)


def cases(slow: bool) -> Iterator[Row]:
    yield from measured(100_000, 20 if slow else 4, 3)
