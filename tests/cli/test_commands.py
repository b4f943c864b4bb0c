"""Each command gives what the library gives."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.cli import main

MODEL = "trial.csv 'y ~ lbase + trt' --family poisson"
SPATIAL = "spatial survey.csv 'cbind(cases, 10 - cases) ~ age' --model exponential --dmax 300"


def test_a_model_of_a_wide_file_has_its_columns(run_json):
    others = "".join(f",f{i}" for i in range(1000))
    rows = [f"{y},{arm}{',text' * 1000}" for y, arm in zip([1, 3, 6, 8], "aabb", strict=True)]
    Path("wide.csv").write_text("\n".join([f"y,arm{others}", *rows]))
    shown = run_json("glm wide.csv 'y ~ arm'")
    assert shown["coefficients"] == pytest.approx({"(Intercept)": 2, "armb": 5})


def test_the_demo_prints_a_command_that_repeats_it(run):
    _, middle, closing = re.split(r"left out\.\n\n|\nTo run this", run("demo").stdout)
    save, select = re.findall(r"pygeesel (.*)", closing)
    assert not set(save + select) & set("'\\`^%$")  # Each is special in only some shells.
    Path("trial.csv").unlink()
    run(save)
    assert run(select).stdout == middle
    assert "Best by GBIC: exchangeable" in middle


@pytest.mark.filterwarnings("ignore:Of 5 resamples")
def test_select_passes_its_options_on(run_json, epilepsy):
    options = "--candidates ar1,unstructured --candidates AR-M --mv 2 --criterion CIC"
    shown = run_json(f"select {MODEL} --id subject --waves period {options} --stability 5 --seed 3")
    candidates = ["ar1", "unstructured", "AR-M"]
    chosen = pg.select_corstr(
        "y ~ lbase + trt", "subject", epilepsy, "poisson", candidates, "CIC", "period", Mv=2
    )
    assert shown["best"] == chosen.best
    assert shown["coefficients"] == pytest.approx(chosen.fit.coefficients.to_dict(), rel=1e-12)
    assert shown["criteria"]["CIC"] == pytest.approx(chosen.table.loc["CIC"].to_dict(), rel=1e-12)
    assert shown["criteria"]["EAIC"]["unstructured"] is None
    assert shown["stability"] == chosen.stability(5, seed=3).to_dict()


@pytest.mark.parametrize(
    ("command", "options", "keywords"),
    [
        ("glm", "", {}),
        (
            "glm",
            "--offset lage --weights age --subset 'age < 40'",
            {"offset": "lage", "weights": "age", "subset": "age < 40"},
        ),
        (
            "gee",
            "--id subject --corstr AR-M --mv 2 --tol 1e-8",
            {"id": "subject", "corstr": "AR-M", "Mv": 2, "tol": 1e-8},
        ),
        (
            "gee",
            "--id subject --scale-fix --scale-value 2",
            {"id": "subject", "scale_fix": True, "scale_value": 2},
        ),
        (
            "geeglm",
            "--id trt --id subject --corstr ar1 --std-err j1s",
            {"id": ["trt", "subject"], "corstr": "ar1", "std_err": "j1s"},
        ),
    ],
)
def test_a_model_command_prints_the_summary(run, epilepsy, command, options, keywords):
    fit = getattr(pg, command)("y ~ lbase + trt", family="poisson", data=epilepsy, **keywords)
    printed, expected = run(f"{command} {MODEL} {options}").stdout, str(fit.summary())
    # Only the Call line, which may name the data, can differ.
    assert (
        printed.partition("Coefficients")[2].rstrip()
        == expected.partition("Coefficients")[2].rstrip()
        != ""
    )


def test_intervals_ratios_and_covariances_reach_the_text_the_json_and_the_csv(
    run, run_json, epilepsy
):
    line = f"glm {MODEL} --cluster subject --vcov HC1 --exponentiate --level 0.9"
    fit = pg.glm("y ~ lbase + trt", "poisson", epilepsy)
    expected = fit.tidy(True, 0.9, True, vcov="HC1", cluster="subject")
    shown = run_json(f"{line} --csv table.csv")
    pd.testing.assert_frame_equal(pd.read_csv("table.csv"), expected)
    assert_allclose(list(shown["conf_low"].values()), expected["conf.low"], rtol=1e-12)
    assert re.search(r"90% confidence intervals:\n +exp\(Estimate\)", run(line).stdout)


def test_a_fixed_correlation_comes_from_a_file(run_json, epilepsy):
    correlation = 0.6 * np.eye(4) + 0.4
    np.savetxt("R.txt", correlation)
    fit = pg.gee("y ~ lbase + trt", "subject", epilepsy, "poisson", "fixed", R=correlation)
    shown = run_json(f"gee {MODEL} --id subject --corstr fixed --fixed R.txt")
    assert_allclose(list(shown["standard_errors"].values()), fit.tidy()["std.error"], rtol=1e-12)


def test_spatial_passes_its_options_on(run, run_json, survey):
    fit = pg.spatial_logit(
        "cbind(cases, 10 - cases) ~ age", survey, model="exponential", dmax=300, seed=2
    )
    shown = run_json(f"{SPATIAL} --seed 2")
    assert shown["alpha"] == pytest.approx(fit.alpha.to_dict())
    assert_allclose(list(shown["standard_errors"].values()), fit.tidy()["std.error"], rtol=1e-8)
    assert run_json(f"{SPATIAL} --se none")["coefficients"] == shown["coefficients"]
    assert (
        "(Intercept)" in run(f"{SPATIAL} --coords y x --plot map.png --plot-kind residuals").stdout
    )


def test_a_study_takes_settings_and_resumes_from_its_checkpoint(run, run_json):
    line = (
        "study selection --set n=20,30 --set truth=ar1 --set alpha=0.5 --reps 3 --checkpoint c.json"
    )
    run(f"{line} --seed 1 --csv table.csv")
    expected = pg.studies.run("selection", n=[20, 30], truth="ar1", alpha=0.5, reps=3, seed=1).table
    assert_allclose(pd.read_csv("table.csv")["correct"], expected["correct"])
    resumed = run_json(line)
    assert resumed["seed"] == "1"
    assert [row["correct"] for row in resumed["table"]] == expected["correct"].tolist()


def test_study_alone_lists_the_studies(run, run_json):
    names = pg.studies.presets()["name"].tolist()
    assert re.findall(r"^\S+", run("study").stdout, re.MULTILINE) == names
    assert [study["name"] for study in run_json("study")["studies"]] == names


def test_standard_input_is_read_like_a_file(run_json, epilepsy):
    piped = epilepsy.to_csv(sep=";", decimal=",").encode("utf-16")
    line = "glm {} 'y ~ lbase + trt'"
    assert run_json(line.format("-"), input=piped) == run_json(line.format("trial.csv"))


@pytest.mark.parametrize(
    ("name", "start"), [("p.png", b"\x89PNG"), ("p.PDF", b"%PDF"), ("p.svg", b"<?xml")]
)
def test_a_plot_is_saved_in_the_format_of_its_name(run, name, start):
    run(f"gee {MODEL} --id subject --plot {name} --plot-kind coefficients")
    assert Path(name).read_bytes().startswith(start)


def test_output_goes_to_a_file_instead_of_the_screen(run):
    assert run(f"glm {MODEL} -o fit.txt").stdout == ""
    assert Path("fit.txt").read_text(encoding="utf-8") == run(f"glm {MODEL}").stdout


@pytest.mark.parametrize(
    "command", ["glm", "gee", "geeglm", "select", "ordLORgee", "nomLORgee", "alr"]
)
def test_the_first_example_in_the_help_runs(run, command):
    examples = run(f"{command} --help").stdout.partition("Examples:")[2].replace("\\\n", " ")
    assert "trtprogabide" in run(re.findall(r"pygeesel (.*)", examples)[0]).stdout


def test_help_has_examples_and_imports_no_numerical_library():
    code = (
        "import sys; from pygeesel.cli import main\n"
        "for name in ([], *([name] for name in main.commands)):\n"
        "    main([*name, '--help'], standalone_mode=False)\n"
        "assert not {'numpy', 'pandas', 'scipy', 'matplotlib'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.count("Examples:") == len(main.commands) + 1


def test_the_package_runs_as_a_module():
    printed = subprocess.check_output([sys.executable, "-m", "pygeesel", "--version"], text=True)
    assert printed == f"pygeesel, version {pg.__version__}\n"


def test_a_study_passes_on_its_scheduler_and_typed_settings(run, monkeypatch):
    received = {}

    def record(name, **changes):
        received.update(changes)
        raise pg.FitError("Stopped.")

    monkeypatch.setattr(pg.studies, "run", record)
    settings = "--set 'family=quasi(log, mu),poisson' --set alpha=0,0.5 --set dmax=none"
    run(f"study selection --scheduler ADDRESS --seed 0 --no-progress {settings}", 4)
    assert received == {
        "executor": "ADDRESS",
        "seed": 0,
        "progress": False,
        "family": ["quasi(log, mu)", "poisson"],
        "alpha": [0, 0.5],
        "dmax": None,
    }
