"""How often the 95% intervals of ``spatial_logit`` cover, on surveys with a known truth.

Run ``python -m benchmarks.spatial_coverage [SAMPLES [NAME ...]]``. It prints the rows of the tables
in docs/spatial-errors.md, and takes about an hour on one core. A name is a design or a study of
tests.

A score or likelihood-ratio interval covers where its test does not reject the truth, so one test
stands for the search for both ends.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.surveys import FORMULA, PLACES, households, survey
from pygeesel.spatial.thesis_designs import ThesisDesign

FIRST_SEED = 100_000  # The method was tuned on seeds below 1,000.
TWO_SCALES = {"spatial": 0.1, "scale": 5, "long": 0.06, "nugget": 0.03}
Sample = tuple[dict[str, Any], pd.Series]


def villages(seed: int, *, by_house: bool = False, **settings: Any) -> Sample:
    """Return the arguments of a fit, and the truth."""
    counts, beta = survey(seed, **settings)
    call = {"formula": FORMULA, "data": households(counts, seed) if by_house else counts, **PLACES}
    return call, pd.Series(beta, ["(Intercept)", "env", "vil", "net"])


def thesis(layout: str, seed: int, **options: Any) -> Sample:
    """The same for the thesis's design, with new sites and covariates in each sample."""
    rng = np.random.default_rng(seed)
    design = ThesisDesign(layout, rng)
    x, case, points = design.draw(rng)
    data = {"case": case, "trend": x[:, 1], "x2": x[:, 2]}
    call = {"formula": "case ~ trend + x2", "data": data, "coords": points, **options}
    truth = [*design.beta, *design.alpha[1:]]
    return call, pd.Series(truth, ["(Intercept)", "trend", "x2", "sill", "range"])


DESIGNS: dict[str, Callable[[int], Sample]] = {
    "two-scales": partial(villages, **TWO_SCALES),
    "village-effect": partial(villages, spatial=0.1, nugget=0.1),
    "one-scale": villages,
    "strong-region": partial(villages, spatial=0.05, scale=3, long=0.15, long_scale=100),
    "rare": partial(villages, sites=50, prev=0.05, nugget=0.03),
    "logit": partial(villages, link="logit", towns=0, spatial=0.6, scale=40, nugget=0.3),
    "households": partial(villages, by_house=True, sites=60, sizes=(10, 80), **TWO_SCALES),
    "wide-region": partial(villages, spatial=0.1, scale=5, long=0.15, long_scale=500),
    "small-equal": partial(villages, towns=0, sizes=(10, 10), **TWO_SCALES),
}
TESTED: dict[str, Callable[[int], Sample]] = {
    "tests-two-scales": DESIGNS["two-scales"],
    "tests-scattered": partial(thesis, "irregular", model="exponential"),
    "tests-scattered-sparse": partial(thesis, "irregular", model="exponential", se="sparse"),
}


def fits(
    draw: Callable[[int], Sample], samples: int, method: str
) -> Iterator[tuple[pg.SpatialFit, pd.Series, bool]]:
    """Yield each fit that does not raise an error, the truth, and whether the fit warned."""
    for seed in range(FIRST_SEED, FIRST_SEED + samples):
        call, truth = draw(seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pg.PygeeselWarning)
            try:
                fit = pg.spatial_logit(**call, method=method)
            except pg.FitError:
                continue
        yield fit, truth, bool(caught)


def wald_row(name: str, samples: int, method: str) -> list[str]:
    """Coverage, the estimates' standard deviations, and median widths over those that these ask."""
    errors, halves, warned, unconverged = [], [], 0, 0
    for fit, truth, warns in fits(DESIGNS[name], samples, method):
        errors.append(fit.coefficients - truth)
        halves.append(np.diff(fit.confint()).ravel() / 2)
        warned, unconverged = warned + warns, unconverged + (not fit.converged)
    spread = np.std(errors, axis=0)
    widths = np.median(halves, axis=0) / (1.96 * spread)
    return [
        name,
        method,
        *(f"{100 * share:.1f}" for share in (np.abs(errors) <= halves).mean(axis=0)),
        "widths " + " ".join(f"{width:.2f}" for width in widths),
        "sd " + " ".join(f"{value:.3f}" for value in spread),
        f"{warned} warned, {unconverged} unconverged, {samples - len(errors)} failed",
    ]


def test_rows(name: str, samples: int, method: str) -> Iterator[list[str]]:
    """The coverage of each kind of interval. A test that fails leaves the interval unbounded."""
    types = ("wald", "score", "lr") if method == "pairwise" else ("wald", "score")
    p_values = []
    for fit, truth, _ in fits(TESTED[name], samples, method):
        hypotheses = [f"{term} = {value!r}" for term, value in truth.items()]
        p_values.append([[_p_value(fit, text, type) for text in hypotheses] for type in types])
    for type, found in zip(types, np.transpose(p_values, (1, 0, 2)), strict=True):
        shares = (f"{100 - 100 * share:.1f}" for share in (found < 0.05).mean(axis=0))
        yield [name, method, type, *shares, f"{np.isnan(found).sum()} tests failed"]


def _p_value(fit: pg.SpatialFit, hypothesis: str, type: str) -> float:
    try:
        return fit.test(hypothesis, type).p_value
    except pg.FitError:
        return np.nan


def main(samples: int = 500, *names: str) -> None:
    for name in names or (*DESIGNS, *TESTED):
        for method in ("pairwise",) if "scattered" in name else ("pairwise", "hybrid"):
            rows = test_rows(name, samples, method) if name in TESTED else None
            for row in rows or [wald_row(name, samples, method)]:
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:])
