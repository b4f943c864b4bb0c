"""The commands for categories, dropout, odds ratios, subclusters and Firth's penalty."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.cli import main
from pygeesel.cli.command import warnings_so_far
from pygeesel.cli.fit_options import FitOptions
from pygeesel.cli.fit_view import FitView
from pygeesel.cli.inputs import Data
from tests.cli.test_json import MANUAL
from tests.cli.test_reports import Page

GRADE, BINARY, DROPOUT = "grade ~ lbase + trt", "I(y > 4) ~ lbase + trt", "seen ~ trt | lag(seen)"
TABLE = [[0.2, 0.1, 0.05, 0.1, 0.15, 0.1, 0.05, 0.1, 0.15]]
LAGS = [[1, 0], [1, 1], [1, 2], [1, 0], [1, 1], [1, 0]]
FIXED = 0.6 * np.eye(4) + 0.4
CASES = [
    ("ordLORgee", GRADE, "--repeated period --link acl", {"repeated": "period", "link": "acl"}),
    ("ordLORgee", GRADE, "--LORstr fixed --lorterm table", {"LORstr": "fixed", "LORterm": TABLE}),
    (
        "nomLORgee",
        GRADE,
        "--waves period --no-homogeneous --lorem 2way --add 0.5 --tolerance 1e-6",
        {"repeated": "period", "homogeneous": False, "LORem": "2way", "add": 0.5}
        | {"tolerance": 1e-6},
    ),
    (
        "wglmgee",
        DROPOUT,
        "--family poisson --weight-level clusters --corstr ar1 --waves period",
        {"family": "poisson", "level": "clusters", "corstr": "ar1", "waves": "period"},
    ),
    ("wglmgee", DROPOUT, "--corstr fixed --fixed square", {"corstr": "fixed", "corr": FIXED}),
    ("alr", BINARY, "--logor nested --subcluster half", {"logor": "nested", "subcluster": "half"}),
    ("alr", BINARY, "--logor-matrix lags", {"logor": np.array(LAGS)}),
    ("gee", GRADE, "--corstr nested --subcluster half", {"corstr": "nested", "subcluster": "half"}),
]


@pytest.mark.parametrize(("command", "formula", "options", "keywords"), CASES)
def test_a_command_gives_the_fit_of_the_library(
    run, run_json, graded, command, formula, options, keywords
):
    for name, matrix in {"table": TABLE, "lags": LAGS, "square": FIXED}.items():
        np.savetxt(name, matrix)
    fit = getattr(pg, command)(formula, id="subject", data=graded, **keywords)
    line = f"{command} graded.csv '{formula}' --id subject {options} --vcov morel"
    shown = run_json(f"{line} --level 0.9 --csv out.csv")
    expected = fit.tidy(True, 0.9, vcov="morel")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), expected, check_dtype=False)
    assert_allclose(list(shown["conf_low"].values()), expected["conf.low"], rtol=1e-9)
    assert shown.keys() <= set(re.findall(r"`(\w+)`", MANUAL.read_text(encoding="utf-8")))
    ending = str(fit.summary(vcov="morel")).strip().splitlines()[-8:]
    assert run(line).stdout.strip().splitlines()[-8:] == ending


def test_the_json_has_what_is_special_to_each_model(run_json, graded):
    shown = run_json(f"ordlorgee graded.csv '{GRADE}' --id subject")
    ratios = pg.ordLORgee(GRADE, graded, "subject").local_odds_ratios
    assert (shown["command"], shown["categories"]) == ("ordLORgee", ["1", "2", "3"])
    assert_allclose(shown["local_odds_ratios"]["values"], ratios)
    assert shown["local_odds_ratios"]["labels"][3] == ["2", "2|3"]

    shown = run_json(f"wglmgee graded.csv '{DROPOUT}' --id subject")
    fit = pg.wglmgee(DROPOUT, "subject", graded)
    assert shown["n_dropouts"] == graded.query("period == 4").seen.isna().sum() > 0
    staying = shown["dropout_model"]["coefficients"]
    assert staying == pytest.approx(fit.dropout_model.coefficients.to_dict())
    assert shown["dropout_weights"]["Max"] == pytest.approx(fit.dropout_weights.max())
    assert run_json("wglmgee graded.csv 'y ~ trt' --id subject")["dropout_model"] is None

    shown = run_json(f"alr graded.csv '{BINARY}' --id subject")["log_odds_ratios"]
    variance = pg.alr(BINARY, "subject", graded).alpha_variance.iloc[0, 0]
    assert shown["standard_errors"] == pytest.approx({"alpha": variance**0.5})


def test_firth_adds_a_half_to_each_cell_of_a_separated_table(run, run_json):
    line = "glm trial.csv 'I(y > 80) ~ trt' --family binomial"
    assert "use --method firth" in run(line).stderr
    shown = run_json(f"{line} --method firth")
    odds = [0.5 / 112.5, 1.5 / 123.5]
    assert_allclose(np.cumsum(list(shown["coefficients"].values())), np.log(odds), rtol=1e-7)
    assert (shown["method"], run_json(line)["method"]) == ("firth", None)


def test_select_chooses_among_local_odds_ratios_and_takes_subclusters(run, run_json, graded):
    line = f"select graded.csv '{GRADE}' --id subject"
    options = "--family ordinal --link probit --candidates uniform,RC --add 0.5"
    chosen = pg.select_corstr(
        GRADE, "subject", graded, "ordinal", ["uniform", "RC"], link="probit", add=0.5
    )
    shown = run_json(f"{line} {options}")
    assert shown["coefficients"] == pytest.approx(chosen.fit.coefficients.to_dict())
    assert "A positive slope favours the low categories." in run(f"{line} {options}").stdout
    shown = run_json(f"{line} --candidates nested,ar1 --subcluster half")
    assert shown["criteria"]["GBIC"]["nested"] is not None


@pytest.mark.parametrize(
    ("line", "text", "pictures"),
    [
        (f"ordLORgee graded.csv '{GRADE}' --repeated period", "the low categories", 4),
        (f"wglmgee graded.csv '{DROPOUT}'", "Log odds of staying", 4),
        (f"alr graded.csv '{BINARY}'", "Log odds ratios", 3),
    ],
)
def test_a_report_has_the_parts_of_its_model(run, graded, line, text, pictures):
    run(f"{line} --id subject --exponentiate -o out.html")
    page = Page("out.html")
    assert {text, "XXXX"} <= set(page.texts)
    assert len(page.sources) == pictures
    run(f"{line} --id subject -o out.xlsx")
    assert openpyxl.load_workbook("out.xlsx").sheetnames[0] == "Coefficients"


def test_a_report_has_the_hint_of_few_clusters_and_leaves_the_warnings_alone(epilepsy):
    fit = pg.gee("y ~ lbase", "subject", few := epilepsy.query("subject < 12"))
    view = FitView(fit, FitOptions(None, None, False, {}), Data(few, None, ["y"]), {})
    with main.commands["gee"].make_context("gee", ["few.csv", "y ~ lbase", "--id", "subject"]):
        pages = [view.report([]).content("tex") for _ in range(2)]
        assert warnings_so_far() == []
    assert pages[0] == pages[1]
    assert "With only 11 clusters" in pages[0].partition("Formula")[0]


@pytest.mark.parametrize(
    ("command", "formula", "options", "code", "message"),
    [
        ("ordLORgee", GRADE, "--lorstr fixed", 3, "--lorstr fixed and --lorterm go together"),
        ("ordLORgee", GRADE, "--lorstr ar1", 3, "Unknown --lorstr 'ar1'"),
        ("ordLORgee", GRADE, "--repeated half", 3, "leave out --repeated."),
        ("ordLORgee", GRADE, "--maxiter 1", 5, "Raise --maxiter, or try a simpler --lorstr."),
        ("ordLORgee", "half ~ trt", "", 3, "with geeglm --family binomial"),
        ("ordLORgee", GRADE, "--lorterm trial.csv", 3, "--lorterm takes a table of numbers"),
        ("ordLORgee", GRADE, "--lorterm trial.csv --csv trial.csv", 3, "replace an input file"),
        ("nomLORgee", "pmin(y, 9) ~ trt", "--lorstr RC", 4, "with --add 0.5, or use --lorstr"),
        ("wglmgee", DROPOUT, "--weight-level x", 3, "Unknown --weight-level 'x'"),
        ("wglmgee", DROPOUT, "--corstr fixed", 3, "and --fixed, its correlation matrix"),
        ("wglmgee", "cbind(seen, 3) ~ 1", "--family binomial", 3, "Use --weight-level clusters"),
        ("alr", BINARY, "--logor nested", 3, "--logor nested needs --subcluster"),
        ("alr", BINARY, "--logor toeplitz --logor-matrix trial.csv", 2, "not both"),
        ("gee", GRADE, "--subcluster half", 3, "--subcluster is used only with --corstr nested"),
        ("select", GRADE, "--link probit", 3, "--link goes with --family ordinal or nominal"),
    ],
)
def test_a_mistake_is_worded_in_options(run, graded, command, formula, options, code, message):
    assert message in run(f"{command} graded.csv '{formula}' --id subject {options}", code).stderr


def test_the_example_of_dropout_in_the_help_runs(run, graded):
    graded.assign(y=graded.seen).to_csv("dropout.csv", index=False)
    example = run("wglmgee --help").stdout.partition("  pygeesel ")[2].replace("\\\n", " ")
    assert "log1p(lag(y))" in run(example).stdout


@pytest.mark.parametrize("command", ["gee", "geeglm"])
def test_a_gee_takes_firths_penalty(run, run_json, epilepsy, command):
    formula = BINARY
    line = f"{command} trial.csv '{formula}' --id subject --family binomial --method firth"
    options = {"id": "subject", "data": epilepsy, "family": "binomial", "method": "firth"}
    expected = getattr(pg, command)(formula, **options).coefficients.to_dict()
    shown = run_json(line)
    assert (shown["coefficients"], shown["method"]) == (pytest.approx(expected), "firth")
    run(f"{line} -o out.tex")
    assert "bias reduction" in Path("out.tex").read_text(encoding="utf-8")
