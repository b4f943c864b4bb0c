"""--output and --csv write the format that the name promises, and users' text stays text."""

import hashlib
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import pygeesel as pg

GEE = "trial.csv 'y ~ lbase + trt' --id subject --family poisson --waves period"
COMMANDS = [
    "demo",
    "describe trial.csv --id subject --waves period",
    "glm trial.csv 'y ~ lbase + trt + I(2 * lbase)' --family poisson",
    f"geeglm {GEE} --corstr unstructured --vcov CR2 --exponentiate",
    f"select {GEE} --stability 5",
    "spatial survey.csv 'cbind(cases, 10 - cases) ~ age' --se none",
    "study selection --set n=30 --reps 3 --workers 1",
]
HOSTILE = [
    "<script>alert(1)</script>",
    r"\input{/nowhere} \end{verbatim} 50% & $x_1$ #^~",
    '=HYPERLINK("x")',
    "#N/A",
    "_x000A_ \x07 -- ''",
    "[\u03b1 \u2265 5 \u00b5g \u0141\u00f3d\u017a \u4e2d",
]
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts += [data] if data.strip() else []

    def after(self, text, count):
        place = self.texts.index(text) + 1
        return self.texts[place : place + count]


def compiled(name):
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", name]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    return Path(name).with_suffix(".log").read_text(errors="replace")


@pytest.fixture
def hostile(run):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"y": rng.normal(size=60), "=g<b>": HOSTILE * 10})
    frame.to_parquet("odd.parquet")
    return "glm odd.parquet 'y ~ 0 + `=g<b>`'"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_writes_every_report(run, survey, command):
    for extension in ("html", "docx", "xlsx"):
        assert run(f"{command} -o out.{extension}").stdout == ""
    page = Page("out.html")
    assert "table" in page.tags
    assert all(source.startswith("data:image/png") for source in page.sources)
    assert bool(page.sources) != command.startswith("describe")
    assert len(docx.Document("out.docx").inline_shapes) == len(page.sources)
    assert openpyxl.load_workbook("out.xlsx").sheetnames[1] == "Notes"


@needs_latex
@pytest.mark.parametrize("command", COMMANDS)
def test_the_latex_compiles_and_fits_the_page(run, survey, command):
    run(f"{command} -o out.tex")
    assert "Overfull \\hbox" not in compiled("out.tex")


@needs_latex
def test_latex_prints_hostile_text(run, hostile):
    run(f"{hostile} -o out.tex")
    assert "Missing character" not in compiled("out.tex")
    assert r"\input" not in Path("out.tex").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:Glyph")
def test_hostile_text_stays_text(run, hostile):
    for extension in ("html", "docx", "xlsx"):
        run(f"{hostile} -o out.{extension} --csv table.xlsx")
    page, terms = Page("out.html"), {f"`=g<b>`{level}" for level in HOSTILE}
    visible = {term.replace("\x07", r"\a") for term in terms}
    assert not page.tags & {"script", "b"}
    assert visible <= set(page.texts)
    tables = docx.Document("out.docx").tables
    assert visible <= {cell.text for table in tables for cell in table.columns[0].cells}
    for name in ("out.xlsx", "table.xlsx"):
        cells = [cell for sheet in openpyxl.load_workbook(name) for row in sheet for cell in row]
        assert {cell.data_type for cell in cells} <= {"s", "n"}
    assert set(pg.read_data("table.xlsx")["term"]) == terms


def test_a_report_has_the_numbers_of_the_options(run, epilepsy):
    line = f"geeglm {GEE} --corstr ar1 --vcov CR2 --exponentiate --level 0.9"
    run(f"{line} -o out.xlsx")
    run(f"{line} -o out.html")
    fit = pg.geeglm("y ~ lbase + trt", "poisson", epilepsy, "subject", "period", corstr="ar1")
    wanted = np.exp(np.column_stack([fit.coefficients, fit.confint(0.9, "CR2")]))
    table = pd.read_excel("out.xlsx", index_col=0)
    assert list(table)[:3] == ["Ratio of means", "Lower 90%", "Upper 90%"]
    np.testing.assert_allclose(table.iloc[:, :3], wanted, rtol=1e-14)
    shown = Page("out.html").after("trtprogabide", 3)
    np.testing.assert_allclose(list(map(float, shown)), wanted[2], rtol=5e-4)


def test_a_small_coefficient_is_not_shown_as_zero(run, epilepsy):
    run("glm trial.csv 'y ~ I(base * 1e6)' -o out.html")
    slope = np.polyfit(epilepsy["base"] * 1e6, epilepsy["y"], 1)[0]
    assert float(Page("out.html").after("I(base * 1e+06)", 1)[0]) == pytest.approx(slope, rel=5e-4)


@pytest.mark.parametrize(
    "command", [f"select {GEE} --subset 'age < 30' --stability 9", COMMANDS[-1]]
)
def test_the_command_in_a_report_makes_it_again(run, command):
    run(f"{command} -o out.html")
    first = Page("out.html").texts
    run(next(text for text in first if text.startswith("pygeesel ")).removeprefix("pygeesel"))
    assert Page("out.html").texts == first


def test_a_report_opens_with_its_warnings_and_names_its_data(run):
    run("glm trial.csv 'I(y > 3) ~ y' --family binomial --maxit 3 -o out.html", code=5)
    page = Page("out.html")
    assert "Separation" in page.after("Warnings", 1)[0]
    assert page.texts.index("Warnings") < page.texts.index("Model")
    assert hashlib.sha256(Path("trial.csv").read_bytes()).hexdigest() in page.texts


def test_a_report_without_matplotlib_says_that_it_has_no_plots(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "plots are left out" in run("glm trial.csv 'y ~ trt' -o out.html").stderr
    assert not Page("out.html").sources


@pytest.mark.parametrize(
    "options", ["-o a.doc", "-o a.XLS", "-o a.odt", "-o a.pptx", "--csv a.docx", "--json -o a.xlsx"]
)
def test_an_office_name_never_gets_plain_text(run, options):
    assert re.search("cannot write .* End the name in", run(f"demo {options}", code=3).stderr)
    assert not list(Path().glob("a.*"))


@pytest.mark.parametrize(("options", "name"), [("", "a.md"), ("", "a"), ("--json", "a.html")])
def test_other_names_get_what_would_be_printed(run, options, name):
    run(f"demo {options} -o {name}")
    assert Path(name).read_text(encoding="utf-8") == run(f"demo {options}").stdout


def test_saved_data_open_as_a_workbook(run, epilepsy):
    run("demo --save-data trial.xlsx")
    np.testing.assert_allclose(pd.read_excel("trial.xlsx")["lbase"], epilepsy["lbase"], rtol=1e-14)


def test_select_reports_its_fit_as_the_other_commands_do(run, run_json):
    options = "--vcov CR2 --level 0.9 --exponentiate"
    chosen = run_json(f"select {GEE} {options} --plot a.png --plot-kind coefficients")
    alone = run_json(f"gee {GEE} {options} --corstr {chosen['best']} --tol 1e-8")
    for key in ("coefficients", "standard_errors", "conf_low", "p_values"):
        assert chosen[key] == pytest.approx(alone[key], rel=1e-6)
    text = run(f"select {GEE} {options}").stdout
    assert "Covariance: CR2" in text
    assert "90% confidence intervals" in text


def test_a_ratio_near_one_keeps_its_digits_and_few_clusters_are_warned_of(run):
    line = "geeglm trial.csv 'y ~ I(base * 1e3)' --id period --family poisson --exponentiate"
    run(f"{line} -o out.html")
    page = Page("out.html")
    value, low, high = map(float, page.after("I(base * 1000)", 3))
    assert 1 < low < value < high
    assert "only 4 clusters" in page.after("Warnings", 2)[1]


def test_csv_text_is_not_saved_under_a_binary_format(run):
    assert "only CSV" in run("demo --save-data a.dta", code=3).stderr


@pytest.mark.parametrize(("link", "method"), [("logit", "penalised profile"), ("probit", "Wald")])
def test_a_report_names_the_intervals_that_a_penalised_fit_has(run, tmp_path, link, method):
    family = f"--family 'binomial({link})' --method firth"
    run(f"glm trial.csv 'I(y > 4) ~ trt' {family} --output report.tex")
    note = (tmp_path / "report.tex").read_text("utf-8").partition("the intervals are ")[2]
    assert note.removeprefix("from the ").startswith(method)
