"""``select_corstr`` beside three of our own fits, on the large GEE data."""

from collections.abc import Iterator

import pygeesel as pg
from benchmarks.gee import binary_trial
from benchmarks.harness import Row, best_time, peak_memory, require_agreement

CANDIDATES = ("independence", "exchangeable", "ar1")


def cases(slow: bool) -> Iterator[Row]:
    data, formula = binary_trial(100_000, 5)
    model = (formula, "id", data, "binomial")
    seconds, chosen = best_time(lambda: pg.select_corstr(*model, CANDIDATES))
    alone, fits = best_time(lambda: [pg.gee(*model, corstr) for corstr in CANDIDATES])
    work = "`select_corstr`, 3 candidates and 17 criteria, 100,000 clusters of 5"
    for ours, theirs in zip(chosen.fits.values(), fits, strict=True):
        require_agreement(work, ours.coefficients, theirs.coefficients, 1e-4)
    yield Row(
        work,
        seconds,
        "three `gee` fits of ours",
        alone,
        peak=peak_memory(lambda: pg.select_corstr(*model, CANDIDATES)),
        target="at most 3 times their time",
        met=seconds <= 3 * alone,
    )
