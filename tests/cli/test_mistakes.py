"""A mistake gets a message in the command line's own terms, and an exit code."""

import os
import sys
from pathlib import Path

import pytest

import pygeesel as pg

GLM = "glm trial.csv 'y ~ trt'"
GEE = "gee trial.csv 'y ~ trt' --id subject"


@pytest.mark.parametrize(
    ("line", "code", "advice"),
    [
        ("select trial.csv 'y ~ trt'", 2, "--id"),
        (f"{GLM} --plot-kind qq", 2, "--plot FILE"),
        (f"{GLM} --level 95", 2, "--level"),
        ("select trial.csv 'y ~ trt' --id subject --seed 1", 2, "--stability"),
        ("study selection --set n", 2, "NAME=VALUE"),
        ("study selection --set reps=3", 2, "--reps"),
        ("study selection --set n=3 --set n=4", 2, "set twice"),
        ("study --reps 3", 2, "Name a study"),
        ("study selektion", 3, "'selection'"),
        ("study selection --set alfa=0.3", 3, "'alpha'"),
        ("study selection --set n=1.5", 3, "whole number"),
        ("glm trail.csv 'y ~ trt'", 3, "Did you mean trial.csv"),
        ("glm - 'y ~ trt'", 3, "is empty"),
        ("glm trial.csv 'y ~ (trt'", 3, "y ~ (trt"),
        ("glm trial.csv 'y ~ trtt'", 3, "'trt'"),
        (f"{GLM} --family poison", 3, "'poisson'"),
        (f"{GLM} --sheet a", 3, "--table a does not apply"),
        (f"{GLM} --sep ';;'", 3, "--sep ';'"),
        (f"{GLM} --plot p.txt", 3, ".png"),
        (f"{GLM} --csv absent/t.csv", 3, "does not exist"),
        (f"{GLM} --csv t --output t", 3, "would replace"),
        (f"{GLM} --csv -", 3, "name of a file"),
        (f"{GEE} --corstr exchangable", 3, "'exchangeable'"),
        (f"{GEE} --corstr fixed --fixed absent.csv", 3, "--fixed"),
        (f"{GEE} --corstr stat_M_dep --family poisson", 4, "--corstr"),
    ],
)
def test_a_mistake_is_explained_and_prints_no_result(run, line, code, advice):
    result = run(line, code)
    assert advice in result.stderr
    assert result.stdout == ""


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("y,x\n1,2\n2,4\n3,n.d.\n4,5\n6,6\n", "--na n.d."),
        ("y,x\n1,01/02/2024\n2,01/03/2024\n4,01/05/2024\n", "--date-order mdy"),
        ('y,x\n1,"1,250"\n2,3\n4,5\n', "--decimal ,"),
        ("y,x\nkg,cm\n1,2\n2,4\n4,5\n", "--skip 1"),
    ],
)
def test_the_option_that_the_reader_names_settles_the_matter(run, text, advice):
    Path("odd.csv").write_text(text)
    assert advice in run("glm odd.csv 'y ~ .'", 3).stderr
    formula = "kg ~ cm" if "skip" in advice else "y ~ x"
    assert "Coefficients" in run(f"glm odd.csv '{formula}' {advice}").stdout


def test_an_oddity_in_a_column_that_the_model_does_not_use_is_no_obstacle(run):
    Path("odd.csv").write_text("y,x,x2\n1,2,1\n2,4,2\n4,5,?\n5,7,3\n")
    assert run("glm odd.csv 'y ~ x'").stderr == ""
    assert "'?' on line 4" in run("glm odd.csv 'y ~ x' --weights 'sqrt(x2)'", 3).stderr


def test_a_warning_is_plain_names_options_and_reaches_the_json(run, run_json, epilepsy):
    epilepsy.sort_values("period").to_csv("trial.csv", index=False)
    warning = run(GEE).stderr
    assert warning.startswith("Warning: ")
    assert "--id-runs" in warning
    assert run_json(GEE)["warnings"] == [warning.removeprefix("Warning: ").rstrip()]


def test_a_fit_that_did_not_converge_is_shown_but_is_no_success(run_json):
    assert run_json(f"{GLM} --family poisson --maxit 1", code=5)["converged"] is False


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize("flag", ["--output", "--csv", "--plot"])
def test_the_input_is_never_written_over(run, link, flag):
    before = Path("trial.csv").read_bytes()
    link("trial.csv", "alias.png")
    for name in ("./trial.csv", "alias.png"):
        assert "would replace an input file" in run(f"{GLM} {flag} {name}", 3).stderr
    assert Path("trial.csv").read_bytes() == before


def test_a_failed_run_leaves_an_earlier_output_alone(run):
    Path("fit.txt").write_text("earlier")
    run("glm trial.csv 'y ~ absent' -o fit.txt", 3)
    assert Path("fit.txt").read_text() == "earlier"


def test_a_missing_extra_is_named_before_any_work(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert '".[plot]"' in run("glm absent.csv 'y ~ x' --plot p.png", 6).stderr


def test_an_interrupt_says_where_the_work_is(run, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt("The finished work is in run.json.")

    monkeypatch.setattr(pg.studies, "run", interrupted)
    assert "is in run.json" in run("study selection", 130).stderr
