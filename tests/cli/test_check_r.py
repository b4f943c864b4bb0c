"""--check-r."""

import json
from pathlib import Path

import openpyxl
import pytest

import pygeesel as pg
from tests.testing.conftest import rscript, stand_in  # noqa: F401

pytestmark = pytest.mark.usefixtures("rscript")
GLM = "glm trial.csv 'y ~ lbase' --family poisson --check-r"
GEE = "trial.csv 'y ~ lbase' --id subject --family poisson --check-r"


def test_the_text_ends_with_the_comparison(run):
    printed = run(f"gee {GEE} --offset lage --vcov CR2").stdout
    assert "Every quantity agrees with R's" in printed
    assert "Documented difference: An offset in gee" in printed
    assert "--vcov or --cluster are not among those checked" in printed


def test_the_json_has_the_table(run_json):
    found = run_json(f"select {GEE}")
    assert found["r_check"]["matches"] is True
    rows = [row for row in found["r_check"]["table"] if row["quantity"] == "coefficients"]
    assert {row["term"]: row["r"] for row in rows} == pytest.approx(found["coefficients"])
    assert "r_check" not in run_json(GLM.removesuffix("--check-r"))


def test_reports_have_the_comparison(run):
    run(f"geeglm {GEE} -o report.tex")
    assert "Every quantity agrees" in Path("report.tex").read_text(encoding="utf-8")
    run(f"{GLM} -o report.xlsx")
    assert "Check against R" in openpyxl.load_workbook("report.xlsx").sheetnames


def test_a_gap_has_its_own_exit_code(run, monkeypatch):
    monkeypatch.setattr(pg.GlmFit, "null_deviance", 1.0)
    assert "no documented reason: null deviance" in run(GLM, code=7).stdout


def test_a_fit_that_cannot_be_checked_is_still_shown(run):
    result = run(f"select {GEE} --estimator pseudolikelihood --json", code=8)
    assert "with --estimator gee or --estimator geepack" in result.stderr
    assert json.loads(result.stdout)["r_check"]["matches"] is None


def test_a_missing_or_hung_r(run, stand_in, monkeypatch, tmp_path):  # noqa: F811
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    assert run(GLM, code=6).stdout == ""
    stand_in("import time; time.sleep(60)")
    assert "raise --r-timeout." in run(f"{GLM} --r-timeout 0.2", code=8).stderr
    assert "goes with --check-r" in run("glm trial.csv 'y ~ 1' --r-timeout 1", code=2).stderr
