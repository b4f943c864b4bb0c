"""multgee's recorded answers, or the corrected ones where it is at fault."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg

TIGHT = {"tolerance": 1e-10, "maxiter": 200}


@pytest.fixture(scope="module")
def cases(reference_dir):
    every = json.loads((reference_dir / "extensions/reference.json").read_text("utf-8"))["cases"]
    return [
        {**case, "data": pd.read_csv(reference_dir / "data" / case["data"])}
        for case in every
        if case["function"].startswith("multgee::")
    ]


def having(cases, key):
    found = [case for case in cases if key in case]
    assert found
    return found


def fitted(case, **controls):
    arguments = dict(case["arguments"])
    if ratios := arguments.pop("local_odds_ratios", None):
        table = np.exp(np.pad(np.log(ratios).cumsum(axis=0).cumsum(axis=1), (1, 0)))
        pairs = len(case["association"]["local_odds_ratios"])
        arguments["LORterm"] = np.tile(table.ravel("F"), (pairs, 1))
    function = getattr(pg, case["function"].removeprefix("multgee::"))
    return function(case["formula"], case["data"], **arguments, **controls)


def errors(fit, type=None):
    return np.sqrt(np.diag(fit.vcov(type)))


def test_every_link_and_structure_gives_multgees_numbers(cases):
    assert len(cases) == 14
    for case in cases:
        fit, wanted = fitted(case, **TIGHT), case.get("corrected", case)
        close = {"rtol": 0, "atol": 1e-7, "err_msg": case["id"]}
        assert fit.coefficients.index.tolist() == case["names"]
        assert (fit.nobs, fit.n_clusters) == (case["n_rows"], case["n_clusters"])
        assert_allclose(fit.coefficients, wanted["coefficients"], **close)
        assert_allclose(errors(fit), wanted["robust_se"], **close)
        if "naive_se" in wanted:
            assert_allclose(errors(fit, "naive"), wanted["naive_se"], **close)
        ratios = fit.local_odds_ratios
        visits = ratios.index.unique("visit")
        for pair, block in wanted["association"]["local_odds_ratios"].items():
            first, second = (visits[int(number) - 1] for number in pair.split("-"))
            assert_allclose(ratios.loc[first, second], block, **close)


def test_the_default_controls_stop_where_multgee_stops(cases):
    for case in having(cases, "default_control"):
        fit, wanted = fitted(case), case["default_control"]
        assert fit.iter == wanted["iterations"]
        assert_allclose(fit.coefficients, wanted["coefficients"], rtol=0, atol=1e-5)
        assert_allclose(errors(fit), wanted["robust_se"], rtol=0, atol=1e-5)


def test_the_summary_is_multgees_but_for_the_call_and_the_p_values(cases):
    (case,) = having(cases, "waldts")
    ours, theirs = str(fitted(case).summary()).split("\n"), case["default_control"]["summary"]
    for line in theirs:
        if line.startswith(("beta", "factor(")):
            assert line.split()[:4] in [own.split()[:4] for own in ours]
        elif not any(word in line for word in ("formula", "data =", "LORstr", "san.se")):
            assert line in ours


def test_intrinsic_parameters(cases):
    for case in having(cases, "intrinsic_pars"):
        scale = "ordinal" if case["id"].startswith("ord") else "nominal"
        found = pg.intrinsic_pars("y", case["data"], "id", "time", scale)
        assert_allclose(found, case["intrinsic_pars"], rtol=0, atol=1e-5)


def test_anova_of_two_fits_is_waldts(cases):
    (case,) = having(cases, "waldts")
    small, wanted = fitted(case, **TIGHT), case["waldts"]
    found = small.anova(small.update(wanted["larger_formula"])).iloc[0]
    assert_allclose(found, [wanted["df"], wanted["statistic"], wanted["p_value"]], atol=1e-7)


def test_criteria(cases):
    for case in having(cases, "criteria_numpy"):
        fit, wanted = fitted(case, **TIGHT), case["criteria_numpy"]
        theirs = [wanted[name] for name in ("QIC", "QICu", "CIC", "RJC", "quasi_loglik")]
        assert_allclose(pg.criteria(fit)[["QIC", "QICu", "CIC", "RJ"]], theirs[:4], atol=1e-7)
        assert_allclose(pg.QIC(fit)[["QIC", "Quasi Lik"]], theirs[::4], rtol=0, atol=1e-7)


def test_the_pairs_keep_their_odds_ratios_if_the_first_row_is_a_later_visit(cases):
    data = cases[0]["data"].iloc[1:]
    found = pg.intrinsic_pars("y", data, "id", "time")
    assert found.round(3).to_dict() == {"1-3": 0.649, "1-5": 0.907, "3-5": 0.902}
