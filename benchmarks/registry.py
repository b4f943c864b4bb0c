"""Designs as registries have them: factors of thousands of levels, and powers of the year."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.gee import binary_trial
from benchmarks.harness import Row, best_time, peak_memory, require_agreement, run_r

_YEARS = " + year + I(year^2)"


def with_hospitals(data: pd.DataFrame, levels: int, moving: bool) -> pd.DataFrame:
    """Give each patient a hospital, or each visit if the patients are ``moving``."""
    rng = np.random.default_rng(levels)
    units = np.arange(len(data)) if moving else data["id"].to_numpy()
    codes = (rng.permutation(units.max() + 1) % levels)[units]
    names = [f"h{k:05}" for k in range(levels)]
    return data.assign(hospital=pd.Categorical.from_codes(codes, names))


def _gee(data: pd.DataFrame, formula: str) -> pg.GeeFit:
    return pg.geeglm(formula, "binomial", data, id="id", corstr="exchangeable")


def _check_against_r(data: pd.DataFrame, formula: str) -> None:
    """R needs the dense design, so it gets the same code path at a size that it can manage."""
    for moving, levels in ((False, 150), (True, 420)):
        few = with_hospitals(data.head(levels * 40), levels, moving)
        model = formula + " + hospital"
        theirs = run_r(
            f"""f <- geepack::geeglm({model}, binomial, d, id = id, corstr = "exchangeable")
                unname(c(coef(f), sqrt(diag(vcov(f)))))""",
            d=few,
        )
        ours = _gee(few, model).tidy()[["estimate", "std.error"]].to_numpy().T
        require_agreement("GEE with a large factor", ours, theirs, 1e-6)


def _glm_beside_peers(data: pd.DataFrame, formula: str) -> Iterator[Row]:
    import pyfixest
    from glum import GeneralizedLinearRegressor

    work, slopes = "GLM with 2,000 hospitals", formula.partition(" ~ ")[2].split(" + ")

    def ours() -> pd.DataFrame:
        return pg.glm(formula + " + hospital", "binomial", data).summary().coefficients

    def fixest() -> np.ndarray:
        return pyfixest.feglm(formula + " | hospital", data, family="logit").coef()[slopes]

    def glum() -> np.ndarray:
        model = GeneralizedLinearRegressor(
            family="binomial", alpha=0, drop_first=True, gradient_tol=1e-8
        )
        return model.fit(data[[*slopes, "hospital"]], data["y"]).coef_[: len(slopes)]

    (seconds, table), peak = best_time(ours), peak_memory(ours)
    for peer, fit in (("pyfixest", fixest), ("glum", glum)):
        peer_seconds, theirs = best_time(fit, 3)
        require_agreement(f"{work}, {peer}", table["Estimate"][slopes], theirs, 1e-5)
        memory = {"peak": peak, "peer_peak": peak_memory(fit), "met": peak < 0.5e9}
        yield Row(work, seconds, peer, peer_seconds, 3, target="under 0.5 GB", **memory)


def _beside_plain(work: str, fit: partial, base: partial, most: float | None) -> Row:
    # In turns, so that a slow spell of the machine strikes both alike.
    turns = [[best_time(each, 2)[0] for each in (fit, base)] for _ in range(5 if most else 1)]
    (seconds, plain), peak = np.min(turns, axis=0).tolist(), peak_memory(fit)
    target = f"under 2 GB (takes {seconds / plain:.1f} times the plain fit)"
    if most:
        target = f"at most {most:g} times the plain fit (takes {seconds / plain:.1f}); under 2 GB"
    met = peak < 2e9 and (most is None or seconds <= most * plain)
    return Row(work, seconds, peak=peak, target=target, met=met)


def cases(slow: bool) -> Iterator[Row]:
    data, formula = binary_trial(100_000, 5)
    data["year"] = np.random.default_rng(3).integers(2005, 2021, len(data)).astype(float)
    _check_against_r(data, formula)
    yield from _glm_beside_peers(with_hospitals(data, 2000, moving=True), formula)

    def fit(frame: pd.DataFrame, terms: str, errors: bool = True) -> object:
        found = _gee(frame, formula + terms)
        return found.tidy() if errors else found.coefficients

    centred = fit(data, " + I(year - 2012) + I((year - 2012)^2)")
    require_agreement(_YEARS, fit(data, _YEARS).iloc[-1, 1:3], centred.iloc[-1, 1:3], 1e-5)
    plain = partial(fit, data, "")
    yield _beside_plain("GEE with year and its square", partial(fit, data, _YEARS), plain, 1.5)
    for levels in (2000, 10_000):
        for moving in (False, True):
            frame = with_hospitals(data, levels, moving)
            work = f"GEE with {levels:,} hospitals" + ", patients moving between them" * moving
            alone = partial(fit, frame, " + hospital", not moving)
            yield _beside_plain(work, alone, plain, 4)
            if levels == 2000:
                both = partial(fit, frame, " + hospital" + _YEARS, not moving)
                yield _beside_plain("The same, with year and its square", both, alone, 1.5)
            if moving and (slow or levels == 2000):
                errors = partial(fit, frame, " + hospital")
                yield _beside_plain(f"{work}, and every standard error", errors, plain, None)
