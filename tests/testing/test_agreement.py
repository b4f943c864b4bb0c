"""R's answers to the scripts agree with the fits, and a gap is never passed over."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import pygeesel as pg
from pygeesel.inference.fit import r_script
from pygeesel.inference.rscript import differences
from pygeesel.io.notes import add_note
from pygeesel.testing import RComparison
from tests.manual import DOCS, prose
from tests.testing.batch import answers_of, generated_fit, quietly
from tests.testing.cases import CASES, MISSED, SINGLES, ZCOR, D, R, gee, geeglm, glm


@cache
def results():
    fits = {name: quietly(make) for name, (make, _) in CASES.items()}
    scripts = list(map(r_script, fits.values()))
    return dict(
        zip(fits, zip(fits.values(), scripts, answers_of(scripts), strict=True), strict=True)
    )


def test_every_case_agrees_and_names_just_its_own_differences(rscript):
    # One test, so that parallel workers do not each run all the scripts.
    faults = []
    for name, (fit, script, answers) in results().items():
        if isinstance(answers, str):
            faults.append(f"{name}: {answers}")
        elif not (comparison := quietly(RComparison, fit, script, answers)):
            faults.append(f"{name}: {comparison}")
        elif set(comparison.differences) != {found.case for found in CASES[name][1]}:
            faults.append(f"{name}: {comparison.differences}")
    assert not faults, "\n".join(faults)

    for name in (
        "zero weights",
        "glm_nb",
        "lm",
        "gee offset",
        "geeglm singles",
        "no start",
        "geese",
    ):
        fit, script, answers = results()[name]
        for quantity, values in answers.values.items():
            moved = values.copy()
            moved[-1] += 30 * script.tolerance * max(1, abs(moved[-1]))
            for wrong in (moved, values[:-1], values * np.nan):
                planted = replace(answers, values=answers.values | {quantity: wrong})
                table = RComparison(fit, script, planted).tidy().query("~agrees")
                assert quantity in set(table.quantity), (name, quantity)
                assert set(table.difference) == {""}
        assert not RComparison(fit, script, replace(answers, terms=answers.terms[::-1]))


def test_generated_models_agree(rscript):
    fits = [generated_fit(1, number) for number in range(2, 9)]
    scripts = list(map(r_script, fits))
    for parts in zip(fits, scripts, answers_of(scripts), strict=True):
        assert RComparison(*parts)


def test_contrasts_and_codes_that_came_with_a_file(rscript):
    data = D.copy()
    stored = {"name": "contr.helmert", "levels": list(D.g.cat.categories)}
    add_note(data, "g", "contrasts", stored)
    add_note(data, "g", "codes", {"mid": 5, "lo": 1, "hi": 9})
    fit = pg.glm("y ~ g", data=data, subset="g != 'lo' | x > 0")
    assert list(fit.coefficients.index) == ["(Intercept)", "g1", "g2"]
    pg.testing.assert_matches_r(fit)
    with pytest.raises(pg.DataError, match="codes behind a file's value labels"):
        pg.testing.compare_with_r(fit.update(". ~ x", subset="g > 2"))


def test_every_difference_that_can_be_named_is_in_the_manual():
    page = "".join(map(prose, DOCS.glob("*.md"))).replace("`", "")
    known = [d for d in vars(differences).values() if isinstance(d, differences.Difference)]
    assert [d.case for d in known if f"| {d.case}" not in page] == []


@pytest.mark.parametrize(
    ("case", "what"),
    [
        (gee("y ~ x", estimator="pseudolikelihood"), "the pseudolikelihood estimator"),
        (glm("y ~ log(t)", env={"log": np.log2}), r"the Python function env\['log'\]"),
        (glm("y ~ x", weights="f(t)", env={"f": np.sqrt}), "the Python function"),
        (gee("y ~ x", weights="w"), "weights"),
        (gee("y ~ x", corstr="userdefined", zcor=ZCOR), "zcor"),
        (gee("y ~ x", data=MISSED, waves="visit", corstr="fixed", R=R), ".*missed"),
        (gee("y ~ x", data=SINGLES, corstr="ar1"), ".*a cluster of 1 row"),
        (geeglm("y ~ x", corstr="AR-M", Mv=2), "AR-M"),
        (geeglm("y ~ x", std_err="CR2"), "the CR2 covariance"),
        (geeglm("size ~ x", family="inverse.gaussian(log)"), "a GEE of the inverse"),
        (glm("y ~ stamp + format(stamp, '%u')"), "stamp as both"),
        (glm("y ~ x", subset="id != 9007199254740993"), "the integer"),
        ((lambda: pg.spatial_logit("binary ~ x", D, ("t", "y"), se="none"), ()), "spatial_logit"),
    ],
)
def test_what_r_cannot_fit_is_refused(case, what, tmp_path):
    fit = quietly(case[0])
    for check in (pg.testing.assert_matches_r, lambda fit: fit.to_r(tmp_path)):
        with pytest.raises(pg.DataError, match=f"R has no counterpart of {what}"):
            check(fit)
    assert list(tmp_path.iterdir()) == []


def test_an_argument_that_the_script_would_ignore_is_refused():
    fit = pg.glm("y ~ x", data=D)
    fit._call = replace(fit._call, arguments={**fit._call.arguments, "penalty": 1})
    with pytest.raises(pg.DataError, match="no counterpart of the argument penalty"):
        pg.testing.compare_with_r(fit)
