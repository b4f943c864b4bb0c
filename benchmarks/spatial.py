"""The spatial logistic fit beside the R code of Panizza (2019), and on 10,000 sites."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import pygeesel as pg
from benchmarks.harness import Row, best_time, peak_memory, reference_dir, require_agreement, run_r
from pygeesel.spatial.thesis_designs import ThesisDesign

GRID_FORMULA = "case ~ trend + x2"
GAMBIA_FORMULA = "pos ~ age + netuse + treated + green + I(green^2) + phc"
_WAVES = 300


def grid() -> pd.DataFrame:
    """One sample of the thesis's regular design: 144 sites of 5 people."""
    rng = np.random.default_rng(1)
    x, case, points = ThesisDesign("regular", rng).draw(rng)
    return pd.DataFrame(
        {"case": case, "trend": x[:, 1], "x2": x[:, 2], "x": points[:, 0], "y": points[:, 1]}
    )


def large_survey(sites: int, rows_per_site: int = 5) -> pd.DataFrame:
    """Sites as dense as the thesis's. Random waves make the field, with no dense matrix."""
    rng = np.random.default_rng(2)
    points = rng.uniform(0, np.sqrt(sites / 144), (sites, 2))
    # Cauchy frequencies give an exponential covariance, here of range 0.07.
    frequencies = rng.standard_normal((2, _WAVES)) / np.abs(rng.standard_normal(_WAVES)) / 0.07
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    field = np.sqrt(2 / _WAVES) * np.cos(points @ frequencies + phases).sum(axis=1)
    frame = pd.DataFrame(points.repeat(rows_per_site, axis=0), columns=["x", "y"])
    frame["trend"] = frame["x"] / frame["x"].max() - 0.5
    frame["x2"] = rng.standard_normal(len(frame))
    logit = -0.5 + 1.5 * frame["trend"] + frame["x2"] + 1.3 * field.repeat(rows_per_site)
    return frame.assign(case=rng.binomial(1, expit(logit)))


def against_r(
    work: str,
    folder: Path,
    formula: str,
    frame: pd.DataFrame,
    dmax: float,
    start: tuple[float, float],
    at_least: float,
) -> Row:
    """Time both from the data frame to the estimates, with the original's offset and start."""
    settings = {"model": "exponential", "dmax": dmax, "alpha_start": start, "p00_offset": 1e-3}
    fit = partial(pg.spatial_logit, formula, frame, se="none", **settings)
    seconds, ours = best_time(fit, 15)
    script = f"""
        source({json.dumps(str(folder / "original_r" / "panizza_pairwise.R"))})
        library(Matrix); library(numDeriv)
        timed(function() {{
            fit <- lor.r(d${formula.split()[0]}, model.matrix({formula}, d), "exponential",
                         alpha.start = c{start}, dmat = as.matrix(dist(d[c("x", "y")])),
                         dmax = {dmax})
            unname(c(fit$alpha, fit$beta))
        }})
    """
    theirs = run_r(script, d=frame)
    estimates = np.append(ours.alpha.iloc[1:], ours.coefficients)
    require_agreement(work, estimates / theirs["value"], np.ones(len(estimates)), 1e-3)
    peaks = {"peak": peak_memory(fit), "peer_peak": theirs["peak"]}
    return Row(work, seconds, "the original R", theirs["seconds"], at_least, **peaks)


def cases(slow: bool) -> Iterator[Row]:
    frame, folder = grid(), reference_dir()
    seconds, _ = best_time(partial(pg.spatial_logit, GRID_FORMULA, frame), 7)
    work = "Spatial fit with default standard errors, 720-row grid"
    yield Row(work, seconds, target="under 0.3 s", met=seconds < 0.3)
    if folder is not None:
        work = "Pairwise fit without standard errors, 720-row grid"
        yield against_r(work, folder, GRID_FORMULA, frame, 0.21, (1.0, 0.07), 500)
    if folder is not None and slow:
        gambia = pd.read_csv(folder / "data" / "gambia.csv")
        gambia[["x", "y"]] /= 1000
        work = "Pairwise fit without standard errors, Gambia"
        yield against_r(work, folder, GAMBIA_FORMULA, gambia, 15.73, (0.41, 7.47), 2000)

    times = {}
    for sites in (10_000, 40_000) if slow else (10_000,):
        fit = partial(pg.spatial_logit, GRID_FORMULA, large_survey(sites))
        times[sites], peak = best_time(fit, 1)[0], peak_memory(fit)
        work = f"Spatial fit with default standard errors, {sites:,} sites of 5"
        if sites == 10_000:
            target, met = "under 60 s and 2 GB", times[sites] < 60 and peak < 2e9
        else:
            target, met = "under 6x the time of 10,000", times[sites] < 6 * times[10_000]
        yield Row(work, times[sites], peak=peak, target=target, met=met)
