"""Agreement with R's alr package, and with the example of SAS's manual."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg


def fitted(reference_dir, name, **controls):
    reference = json.loads((reference_dir / "extensions" / "reference.json").read_text("utf-8"))
    case = next(case for case in reference["cases"] if case["id"] == f"alr-{name}")
    data = pd.read_csv(reference_dir / "data" / case["data"])
    fit = pg.alr(
        case["formula"], data=data, subset=case.get("subset"), **case["arguments"], **controls
    )
    return fit, case, reference["meta"]["abs_tolerance"]["default"]


def assert_equals(fit, estimates, errors, atol):
    for ours, theirs in (
        (fit.coefficients, estimates["coefficients"]),
        (fit.alpha, estimates["association"]["log_odds_ratios"]),
        (fit.tidy()["std.error"], errors["robust_se"]),
        (fit.odds_ratios()["std.error"], errors["association"]["robust_se"]),
        (np.sqrt(np.diag(fit.alpha_variance)), errors["association"]["robust_se"]),
    ):
        assert_allclose(ours, theirs, rtol=0, atol=atol)


@pytest.mark.parametrize("name", ["fullclust", "exchangeable", "toeplitz", "unbalanced"])
def test_equals_the_alr_package(reference_dir, name):
    fit, case, atol = fitted(reference_dir, name, tol=1e-10)
    assert list(fit.coefficients.index) == case["names"]
    assert (fit.nobs, fit.n_clusters) == (case["n_rows"], case["n_clusters"])
    assert_equals(fit, case, case.get("corrected", case), atol)


def test_equals_what_sas_prints(reference_dir):
    fit, case, _ = fitted(reference_dir, "fullclust", tol=1e-10)
    assert_equals(fit, case["published"], case["published"], case["published"]["abs_tolerance"])


@pytest.mark.parametrize("name", ["fullclust", "exchangeable", "toeplitz", "unbalanced"])
def test_the_default_controls_stop_within_their_tolerance(reference_dir, name):
    fit, case, _ = fitted(reference_dir, name)
    assert_equals(fit, case, case.get("corrected", case), 1e-3)
